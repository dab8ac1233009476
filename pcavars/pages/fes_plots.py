"""Plots of what `free_energy` returns."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.energy.surfaces.surface import Surface, without_plateau
from pcavars.pages.canvas import (
    WIDTH,
    Panels,
    draw_matrix,
    figure_of,
    given_panels,
    keep_as_text,
    new_figure,
    one_panel,
    stacked_panels,
)
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_MAP_HEIGHT = 4.0  # inches


def free_energy(result: FreeEnergy, *, ax: Panels | None = None) -> Figure:
    """Plot the FES: a profile with its error band for one CV, a contour map for two, or three maps for three.

    A profile from HILLS also shows the earlier `stages` of the run. Three maps need three Axes as `ax`.
    """
    if len(result.variables) == 1:
        axes = one_panel(ax)
        _draw_profile(axes, result)
        return figure_of(axes)
    if len(result.variables) == 2:
        return marginal(result, (0, 1), ax)

    if ax is None:
        panels = list(new_figure(_MAP_HEIGHT, width=3 * WIDTH).subplots(1, 3))
    else:
        panels = given_panels(ax, 3)
    for axes, pair in zip(panels, combinations(range(3), 2), strict=True):
        marginal(result, pair, axes)
    return figure_of(panels[0])


def marginal(result: FreeEnergy, pair: Sequence[int], ax: Panels | None = None) -> Figure:
    """Plot a contour map of the FES along a `pair` of its CVs, counted from 0. A third CV is integrated out."""
    if len(result.variables) > 2 and np.isnan(result.thermal_energy):
        raise PcavarsError("a plot of three CVs integrates one out, which needs the temperature. Pass --temperature")
    surface = (result.smoothed or result.surface).marginal(pair, result.thermal_energy)
    free = surface.free
    if result.from_hills:
        free = without_plateau(free)

    axes = one_panel(ax, _MAP_HEIGHT)
    _draw_map(axes, surface, free, f"free energy ({result.unit})", "viridis")
    levels = MaxNLocator(8).tick_values(0, float(np.nanmax(free)) + 1e-6)[1:]
    across, up = surface.axes
    axes.contour(across.points, up.points, free.T, levels, colors="white", linewidths=0.5)
    return figure_of(axes)


def free_energy_error(result: FreeEnergy, *, ax: Axes | None = None) -> Figure:
    """Plot the error of each point of an FES along two CVs."""
    if len(result.variables) != 2 or not np.isfinite(result.error).any():
        raise PcavarsError("a map of errors needs two CVs, and a result that has errors")
    axes = one_panel(ax, _MAP_HEIGHT)
    _draw_map(axes, result.surface, result.error, f"error ({result.unit})", "magma_r")
    return figure_of(axes)


def history(result: FreeEnergy, *, ax: Panels | None = None) -> Figure:
    """Plot each CV and any bias against time, each in a panel, with one colour for each run."""
    if not result.traces:
        raise PcavarsError("a history needs COLVAR or HILLS files, and a STATE file holds none")
    names = list(result.variables)
    if any(trace.bias is not None for trace in result.traces):
        quantity = "hill" if result.from_hills else "bias"
        names.append(f"{quantity} ({result.unit})")

    panels = stacked_panels(ax, len(names), height=max(1 + 1.2 * len(names), 3.0))
    stride = 1 + len(result.traces) // 8  # fewer dots of each run, if the runs are many
    for number, trace in enumerate(result.traces):
        curves = list(trace.values.T)
        if trace.bias is not None:
            curves.append(trace.bias)
        for axes, curve in zip(panels, curves, strict=False):
            axes.plot(trace.times[::stride], curve[::stride], ".", color=f"C{number % 10}", markersize=1)

    first = result.traces[0]
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name, parse_math=False)
        axes.axvspan(first.times[0], first.first_used, color="0.88", linewidth=0, zorder=0)
    panels[-1].set_xlabel("time (as in the file)")
    return figure_of(panels[0])


def running_difference(result: FreeEnergy, *, ax: Axes | None = None) -> Figure:
    """Plot each state's free energy from the data up to each time, with its final error as a band."""
    axes = one_panel(ax)
    for number, state in enumerate(result.states[1:]):
        colour = f"C{number % 10}"
        differences = result.running[:, number + 2]  # after the columns of the time and of the first state
        axes.plot(result.running[:, 0], differences, colour, label=f"{state.name} - {result.states[0].name}")
        if state.error > 0:
            low = state.free_energy - state.error
            high = state.free_energy + state.error
            axes.axhspan(low, high, color=colour, alpha=0.2, linewidth=0)
    axes.set(xlabel="time (as in the file)", ylabel=f"difference ({result.unit})")
    if len(result.states) > 1:
        keep_as_text(axes.legend())
    return figure_of(axes)


def window_overlap(result: FreeEnergy, *, ax: Axes | None = None) -> Figure:
    """Plot MBAR's overlap matrix of umbrella windows, in the order of their centres."""
    if result.overlap is None:
        raise PcavarsError("an overlap needs umbrella windows")
    centres = [list(window.centre.values()) for window in result.windows]
    order = sorted(range(len(centres)), key=lambda window: centres[window])
    axes = draw_matrix(ax, result.overlap[np.ix_(order, order)], "overlap (share)", cmap="Blues", vmin=0)
    axes.set(xlabel="window (by centre)", ylabel="window (by centre)")
    return figure_of(axes)


def _draw_profile(axes: Any, result: FreeEnergy) -> None:
    """Draw an FES along one CV, with its error band and its earlier stages."""
    (points,) = result.points
    free = result.free
    if result.from_hills:
        free = without_plateau(free)
    for number, stage in enumerate(result.stages[:-1], 1):
        axes.plot(points, stage, color="C1", alpha=number / len(result.stages), linewidth=0.8)
    (line,) = axes.plot(points, free, "." if result.smoothed else "-", markersize=3)
    colour = line.get_color()  # the next of the Axes, so that several profiles can share them
    axes.fill_between(points, free - result.error, free + result.error, color=colour, alpha=0.3, linewidth=0)
    if result.smoothed:
        axes.plot(result.smoothed.axes[0].points, result.smoothed.free, color=colour)
    axes.set_xlabel(result.variables[0], parse_math=False)
    axes.set_ylabel(f"free energy ({result.unit})")


def _draw_map(axes: Any, surface: Surface, values: Floats, label: str, colours: str) -> None:
    """Colour the grid of a `surface` of two CVs by these `values`. `label` is the title of the colour bar."""
    across, up = surface.axes
    image = axes.pcolormesh(across.points, up.points, values.T, cmap=colours, vmin=0)
    axes.figure.colorbar(image, ax=axes, label=label)
    axes.set_xlabel(surface.names[0], parse_math=False)
    axes.set_ylabel(surface.names[1], parse_math=False)
