"""Plots of what `free_energy` returns."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.analysis.canvas import WIDTH, matrix_figure, new_figure
from pcavars.sampling.fes_result import FreeEnergy
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_ENERGY = "free energy (kJ/mol)"


def free_energy(result: FreeEnergy) -> Figure:
    """A profile with its error band and any stages, or a surface with contours."""
    free = _visited(result)
    if len(result.variables) > 1:
        figure, axes = _map(result, free, _ENERGY, "viridis")
        levels = MaxNLocator(8).tick_values(0, float(np.nanmax(free)) + 1e-6)[1:]
        axes.contour(*result.points, free.T, levels, colors="white", linewidths=0.5)
        return figure
    (figure, axes), (points,) = new_figure(), result.points
    for n, stage in enumerate(result.stages[:-1], 1):
        axes.plot(points, stage, color="C1", alpha=n / len(result.stages), linewidth=0.8)
    axes.fill_between(points, free - result.error, free + result.error, alpha=0.3, linewidth=0)
    axes.plot(points, free, ".-", markersize=2)
    axes.set_xlabel(result.variables[0], parse_math=False)
    axes.set_ylabel(_ENERGY)
    return figure


def free_energy_error(result: FreeEnergy) -> Figure:
    """The error of each point of a surface in two variables."""
    if len(result.variables) != 2 or not np.isfinite(result.error).any():
        raise PcavarsError("a map of errors needs two variables, and a result that has errors")
    return _map(result, result.error, "error (kJ/mol)", "magma_r")[0]


def history(result: FreeEnergy) -> Figure:
    """The variables and the bias against time, with one colour for each run."""
    names = list(result.variables)
    if result.traces[0].bias is not None:
        names.append("hill (kJ/mol)" if result.from_hills else "bias (kJ/mol)")
    figure = Figure(figsize=(WIDTH, max(1 + 1.2 * len(names), 3.0)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    thinned = slice(None, None, 1 + len(result.traces) // 8)
    for n, trace in enumerate(result.traces):
        for axes, values in zip(panels, [*trace.values.T, trace.bias], strict=False):
            assert values is not None
            axes.plot(trace.times[thinned], values[thinned], ".", color=f"C{n % 10}", markersize=1)
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name, parse_math=False)
        axes.axvspan(result.traces[0].times[0], result.traces[0].first_used, color="0.88", linewidth=0, zorder=0)
    panels[-1].set_xlabel("time (as in the file)")
    return figure


def running_difference(result: FreeEnergy) -> Figure:
    """Each state's free energy against time, with its final error as a band."""
    figure, axes = new_figure()
    for n, state in enumerate(result.states[1:]):
        axes.plot(
            result.running[:, 0],
            result.running[:, n + 2],
            f"C{n % 10}",
            label=f"{state.name} - {result.states[0].name}",
        )
        if state.error > 0:
            low, high = state.free_energy - state.error, state.free_energy + state.error
            axes.axhspan(low, high, color=f"C{n % 10}", alpha=0.2, linewidth=0)
    axes.set(xlabel="time (as in the file)", ylabel="difference (kJ/mol)")
    for text in axes.legend().get_texts() if len(result.states) > 1 else ():
        text.set_parse_math(False)
    return figure


def window_overlap(result: FreeEnergy) -> Figure:
    """MBAR's overlap of umbrella windows, in the order of their centres."""
    if result.overlap is None:
        raise PcavarsError("an overlap needs umbrella windows")
    order = np.array(sorted(range(len(result.windows)), key=lambda n: list(result.windows[n].centre.values())))
    figure, axes = matrix_figure(result.overlap[order[:, None], order], "overlap (share)", cmap="Blues", vmin=0)
    axes.set(xlabel="window (by centre)", ylabel="window (by centre)")
    return figure


def _visited(result: FreeEnergy) -> Floats:
    """Beyond all hills their sum is level, which is no free energy."""
    free = result.free
    is_level = free >= free.max() - 1e-9
    return np.where(is_level, np.nan, free) if result.from_hills and 1 < is_level.sum() < free.size else free


def _map(result: FreeEnergy, values: Floats, label: str, colours: str) -> tuple[Figure, Any]:
    if values.ndim > 2:
        raise PcavarsError("a plot shows one or two variables. Choose them with --on")
    figure, axes = new_figure(4.0)
    figure.colorbar(axes.pcolormesh(*result.points, values.T, cmap=colours, vmin=0), label=label)
    axes.set_xlabel(result.variables[0], parse_math=False)
    axes.set_ylabel(result.variables[1], parse_math=False)
    return figure, axes
