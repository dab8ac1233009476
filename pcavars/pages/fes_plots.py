"""Plots of what `free_energy` returns."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.energy.surfaces.surface import Surface, without_plateau
from pcavars.pages.canvas import WIDTH, matrix_figure, new_figure
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError


def free_energy(result: FreeEnergy) -> Figure:
    """The FES: a profile with its error band and any stages, a contour map, or the marginals of three CVs."""
    if len(result.variables) == 2:
        return marginal(result, (0, 1))
    if len(result.variables) == 3:
        figure = Figure(figsize=(3 * WIDTH, 4.0), layout="constrained")
        for panel, pair in zip(figure.subplots(1, 3), combinations(range(3), 2), strict=True):
            _draw_marginal(panel, result, pair)
        return figure
    free = without_plateau(result.free) if result.from_hills else result.free
    (figure, axes), (points,) = new_figure(), result.points
    for n, stage in enumerate(result.stages[:-1], 1):
        axes.plot(points, stage, color="C1", alpha=n / len(result.stages), linewidth=0.8)
    axes.fill_between(points, free - result.error, free + result.error, alpha=0.3, linewidth=0)
    axes.plot(points, free, "." if result.smoothed else "-", color="C0", markersize=3)
    if result.smoothed:
        axes.plot(result.smoothed.axes[0].points, result.smoothed.free, color="C0")
    axes.set_xlabel(result.variables[0], parse_math=False)
    axes.set_ylabel(f"free energy ({result.unit})")
    return figure


def marginal(result: FreeEnergy, slots: Sequence[int]) -> Figure:
    """The FES along two of its CVs."""
    figure, axes = new_figure(4.0)
    _draw_marginal(axes, result, slots)
    return figure


def free_energy_error(result: FreeEnergy) -> Figure:
    """The error of each point of an FES along two CVs."""
    if len(result.variables) != 2 or not np.isfinite(result.error).any():
        raise PcavarsError("a map of errors needs two CVs, and a result that has errors")
    figure, axes = new_figure(4.0)
    _draw_map(axes, result.surface, result.error, f"error ({result.unit})", "magma_r")
    return figure


def history(result: FreeEnergy) -> Figure:
    """The CVs and the bias against time, with one colour for each run."""
    names = list(result.variables)
    if not result.traces:
        raise PcavarsError("a history needs COLVAR or HILLS files, and a STATE file holds none")
    if any(trace.bias is not None for trace in result.traces):
        names.append(f"{'hill' if result.from_hills else 'bias'} ({result.unit})")
    figure = Figure(figsize=(WIDTH, max(1 + 1.2 * len(names), 3.0)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    thinned = slice(None, None, 1 + len(result.traces) // 8)
    for n, trace in enumerate(result.traces):
        for axes, values in zip(panels, [*trace.values.T, *([] if trace.bias is None else [trace.bias])], strict=False):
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
    axes.set(xlabel="time (as in the file)", ylabel=f"difference ({result.unit})")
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


def _draw_marginal(axes: Any, result: FreeEnergy, slots: Sequence[int]) -> None:
    if len(result.variables) > 2 and np.isnan(result.thermal_energy):
        raise PcavarsError("a plot of three CVs integrates one out, which needs the temperature. Pass --temperature")
    surface = (result.smoothed or result.surface).marginal(slots, result.thermal_energy)
    free = without_plateau(surface.free) if result.from_hills else surface.free
    _draw_map(axes, surface, free, f"free energy ({result.unit})", "viridis")
    levels = MaxNLocator(8).tick_values(0, float(np.nanmax(free)) + 1e-6)[1:]
    axes.contour(*(axis.points for axis in surface.axes), free.T, levels, colors="white", linewidths=0.5)


def _draw_map(axes: Any, surface: Surface, values: Floats, label: str, colours: str) -> None:
    image = axes.pcolormesh(*(axis.points for axis in surface.axes), values.T, cmap=colours, vmin=0)
    axes.figure.colorbar(image, label=label)
    axes.set_xlabel(surface.names[0], parse_math=False)
    axes.set_ylabel(surface.names[1], parse_math=False)
