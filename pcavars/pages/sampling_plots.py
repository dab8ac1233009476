"""Plots of how the frames sample a model's components."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcavars.cv.diagnostics.diagnostics import Diagnostics
from pcavars.cv.model.model import Model, require_model
from pcavars.pages.canvas import Panels, figure_of, keep_as_text, new_figure, one_panel, stacked_panels
from pcavars.pages.labels import MOST_CURVES, column_of, lacking_in_diagnostics, score_label
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, require_positive
from pcavars.support.units import BOLTZMANN

_MOST_RUNS_IN_LEGEND = 6


def scores(
    model: Model,
    values: Floats,
    times: Floats | None = None,
    lengths: Sequence[int] = (),
    time_unit: str = "ps",
    *,
    ax: Panels | None = None,
) -> Figure:
    """Plot the scores against time, with a panel for each of the first four components.

    Args:
        model: The model that gave the scores.
        values: The scores (T, k).
        times: The time (T,) of each frame, in the `time_unit`; by default its number.
        lengths: The number of frames in each run, which then gets a colour of its own.
        time_unit: The unit of the `times`.
        ax: Your own Axes, one for each panel.
    """
    require_model(model)
    values = np.asarray(values)
    if times is None:
        times = np.arange(len(values), dtype=float)
        time_unit = "frames"
    times = np.asarray(times)
    rows_of_runs = np.split(np.arange(len(values)), np.cumsum(lengths, dtype=int)[:-1])

    count = min(model.n_components, MOST_CURVES)
    panels = stacked_panels(ax, count, height=1 + 1.2 * count)
    for column, axes in enumerate(panels):
        for number, rows in enumerate(rows_of_runs, 1):
            axes.plot(times[rows], values[rows, column], linewidth=0.6, label=f"run {number}")
        axes.set_ylabel(score_label(model, column))
    panels[-1].set_xlabel(f"time ({time_unit})")

    figure = figure_of(panels[0])
    if 1 < len(lengths) <= _MOST_RUNS_IN_LEGEND:
        if ax is None:
            lines, names = panels[0].get_legend_handles_labels()
            figure.legend(lines, names, loc="outside upper center", ncols=len(lengths), frameon=False)
        else:
            panels[0].legend(ncols=len(lengths))
    return figure


def landscape(
    model: Model,
    values: Floats,
    components: tuple[int, int] = (1, 2),
    weights: Floats | None = None,
    temperature: float | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot the histogram of two scores as a map, with its marginals.

    Args:
        model: The model that gave the scores.
        values: The scores (T, k).
        components: The two components to show.
        weights: The weight (T,) of each frame.
        temperature: In K. With it, the histogram is shown as a free energy.
        ax: Your own Axes, which get the map without the marginals.
    """
    require_model(model)
    require_positive(temperature=temperature)
    values = np.asarray(values)
    across, up = [column_of(model, component) for component in components]
    bins = int(np.clip(1.2 * np.sqrt(len(values)), 10, 70))
    counts, x_edges, y_edges = np.histogram2d(values[:, across], values[:, up], bins=bins, weights=weights)
    if temperature is None:
        quantity, unit, colours = "frames", "%", "viridis_r"
    else:
        quantity, unit, colours = "free energy", "kJ/mol", "viridis"

    if ax is None:
        panels = new_figure(height=4.2).subplot_mosaic(
            [["top", ".", "."], ["map", "side", "key"]], width_ratios=[5, 1.2, 0.22], height_ratios=[1.2, 5]
        )
        top = _shown_heights(counts.sum(axis=1), temperature)
        panels["top"].plot(_centres(x_edges), top, ".-", markersize=2)
        panels["top"].set(xlim=x_edges[[0, -1]], xticklabels=[], ylabel=unit)
        side = _shown_heights(counts.sum(axis=0), temperature)
        panels["side"].plot(side, _centres(y_edges), ".-", markersize=2)
        panels["side"].set(ylim=y_edges[[0, -1]], yticklabels=[], xlabel=unit)
    else:
        panels = {"map": one_panel(ax)}

    axes = panels["map"]
    mesh = axes.pcolormesh(x_edges, y_edges, _shown_heights(counts, temperature).T, cmap=colours)
    axes.set(xlabel=score_label(model, across), ylabel=score_label(model, up))
    axes.figure.colorbar(mesh, cax=panels.get("key"), ax=axes, label=f"{quantity} ({unit})")
    return figure_of(axes)


def separation(model: Model, values: Floats, *, ax: Axes | None = None) -> Figure:
    """Plot the histogram of a discriminant's first score in `values` (T, k), with the states' means."""
    require_model(model)
    if "states" not in model.info:
        raise PcavarsError("a plot of the states needs a model from LDA")
    axes = one_panel(ax)
    axes.hist(np.asarray(values)[:, 0], bins=100, color="0.6")
    for number, (name, means) in enumerate(zip(model.info["states"], model.info["state_means"], strict=True)):
        axes.axvline(means[0], color=f"C{number % 10}", label=f"state {name}")
    keep_as_text(axes.legend())
    axes.set(xlabel=score_label(model, 0), ylabel="frames (number)")
    return figure_of(axes)


def cosine(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Figure:
    """Plot the cosine content against the length of a slice, with its standard deviation, beside free diffusion."""
    curve = diagnostics.cosine_curve
    if curve is None:
        raise lacking_in_diagnostics("the cosine content of slices")
    axes = one_panel(ax)
    for column in range(curve.mean.shape[1]):
        colour = f"C{column}"
        label = f"PC{column + 1} of a slice"
        axes.errorbar(
            curve.lengths, curve.mean[:, column], curve.deviation[:, column], fmt=f"{colour}o-", capsize=3, label=label
        )
        (diffusion,) = axes.plot(curve.lengths, curve.diffusion[:, column], f"{colour}--")
        if column == 0:
            diffusion.set_label("free diffusion")
    axes.set(xlabel="length of a slice (frames)", xscale="log")
    axes.set(ylabel="cosine content (dimensionless)", ylim=(-0.03, 1.05))
    axes.set_xticks(curve.lengths, map(str, curve.lengths))
    axes.minorticks_off()
    axes.legend()
    return figure_of(axes)


def _shown_heights(counts: Floats, temperature: float | None) -> Floats:
    """Turn a histogram into percentages; or, at a `temperature` in K, into kJ/mol above its fullest bin.

    Empty bins become NaN, which a plot leaves blank.
    """
    filled = np.where(counts > 0, counts, np.nan)
    if temperature is None:
        return 100 * filled / counts.sum()
    return -BOLTZMANN * temperature * np.log(filled / counts.max())


def _centres(edges: Floats) -> Floats:
    """Return the centres (B,) of the bins that have these edges (B + 1,)."""
    return (edges[1:] + edges[:-1]) / 2
