"""Plots. Each function returns a matplotlib Figure, and none touches pyplot's state. Components count from 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.cv.diagnostics.diagnostics import Diagnostics, mode_shares
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import variance_unit
from pcavars.cv.estimators.tica import scanned_timescales
from pcavars.cv.model.model import Model, coordinates_of, is_unitless
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.pages.canvas import WIDTH, matrix_figure, new_figure
from pcavars.pages.fes_plots import free_energy, free_energy_error, history, running_difference, window_overlap
from pcavars.pages.skeleton import bonds_of
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, require_positive
from pcavars.support.units import BOLTZMANN

__all__ = [
    "correlation",
    "cosine",
    "free_energy",
    "free_energy_error",
    "history",
    "landscape",
    "loadings",
    "overlap",
    "porcupine",
    "rmsf",
    "running_difference",
    "scores",
    "separation",
    "spectrum",
    "timescales",
    "window_overlap",
]

_MOST_CURVES = 4
_MOST_NAMED_BARS = 24


def spectrum(model: Model, most: int = 30) -> Figure:
    """The eigenvalues, with the kept ones marked, and the variance that they add up to."""
    figure, axes = new_figure()
    values = (model.spectrum if len(model.spectrum) else model.eigenvalues)[:most]
    numbers = np.arange(1, len(values) + 1)
    axes.bar(numbers, values, color=np.where(numbers <= model.n_components, "C0", "0.75").tolist())
    unit = variance_unit(model).replace("^2", "²") or _unit(model)
    axes.set(
        xlabel="component (number)",
        ylabel="eigenvalue (dimensionless)" if is_unitless(model) else f"variance ({unit})",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if np.isfinite(model.explained_variance).all():
        right = axes.twinx()
        right.plot(numbers, 100 * values.cumsum() / model.total_variance, "C1.-")
        right.set_ylim(0, 102)
        right.set_ylabel("cumulative variance (%)", color="C1")
    return figure


def timescales(model: Model) -> Figure:
    """Implied timescales against the lag, for a tICA model and the lags that it scanned."""
    scan = scanned_timescales(model)
    if not scan:
        raise PcavarsError("implied timescales need a model from tICA")
    figure, axes = new_figure()
    lags, unit = np.array(list(scan)) * model.info["lag_time"] / model.info["lag"], model.info["time_unit"]
    for label, curve in zip(model.labels[: 2 * _MOST_CURVES], np.array(list(scan.values())).T, strict=False):
        axes.plot(lags, curve, "o-", label=label)
    span = np.linspace(0.8 * lags.min(), 1.1 * lags.max())
    axes.fill_between(span, 0.5 * span.min(), span, color="0.88", label="faster than the lag")
    axes.set(xlabel=f"lag ({unit})", ylabel=f"implied timescale ({unit})", yscale="log")
    axes.legend()
    return figure


def scores(
    model: Model, values: Floats, times: Floats | None = None, lengths: Sequence[int] = (), time_unit: str = "ps"
) -> Figure:
    """Scores (T, k) over time. `lengths` parts them into runs, one colour each."""
    count = min(model.n_components, _MOST_CURVES)
    figure = Figure(figsize=(WIDTH, 1 + 1.2 * count), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for run, rows in enumerate(np.split(np.arange(len(values)), np.cumsum(lengths, dtype=int)[:-1])):
        for column, axes in enumerate(panels):
            axes.plot(
                rows if times is None else times[rows], values[rows, column], linewidth=0.6, label=f"run {run + 1}"
            )
            axes.set_ylabel(_axis(model, column))
    panels[-1].set_xlabel(f"time ({'frames' if times is None else time_unit})")
    if 1 < len(lengths) <= 6:
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(lengths), frameon=False
        )
    return figure


def landscape(
    model: Model,
    values: Floats,
    components: tuple[int, int] = (1, 2),
    weights: Floats | None = None,
    temperature: float | None = None,
) -> Figure:
    """A histogram of two scores with its marginals; at a `temperature` in K, as a free energy."""
    require_positive(temperature=temperature)
    columns = [_column(model, component) for component in components]
    bins = int(np.clip(1.2 * np.sqrt(len(values)), 10, 70))
    counts, *edges = np.histogram2d(values[:, columns[0]], values[:, columns[1]], bins=bins, weights=weights)
    figure = Figure(figsize=(WIDTH, 4.2), layout="constrained")
    panels = figure.subplot_mosaic(
        [["top", ".", "."], ["map", "side", "key"]], width_ratios=[5, 1.2, 0.22], height_ratios=[1.2, 5]
    )

    def shown(amounts: Floats) -> Floats:
        present = np.where(amounts > 0, amounts, np.nan)
        return (
            100 * present / amounts.sum()
            if temperature is None
            else -BOLTZMANN * temperature * np.log(present / amounts.max())
        )

    name, unit = ("frames", "%") if temperature is None else ("free energy", "kJ/mol")
    mesh = panels["map"].pcolormesh(*edges, shown(counts).T, cmap="viridis_r" if temperature is None else "viridis")
    panels["map"].set(xlabel=_axis(model, columns[0]), ylabel=_axis(model, columns[1]))
    figure.colorbar(mesh, cax=panels["key"], label=f"{name} ({unit})")
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    panels["top"].plot(centres[0], shown(counts.sum(axis=1)), ".-", markersize=2)
    panels["side"].plot(shown(counts.sum(axis=0)), centres[1], ".-", markersize=2)
    panels["top"].set(xlim=edges[0][[0, -1]], xticklabels=[], ylabel=unit)
    panels["side"].set(ylim=edges[1][[0, -1]], yticklabels=[], xlabel=unit)
    return figure


def separation(model: Model, values: Floats) -> Figure:
    """The histogram of a discriminant's first score in `values` (T, k), with the states' means."""
    if "states" not in model.info:
        raise PcavarsError("a plot of the states needs a model from LDA")
    figure, axes = new_figure()
    axes.hist(values[:, 0], bins=100, color="0.6")
    for n, (name, means) in enumerate(zip(model.info["states"], model.info["state_means"], strict=True)):
        axes.axvline(means[0], color=f"C{n % 10}", label=f"state {name}")
    for text in axes.legend().get_texts():
        text.set_parse_math(False)
    axes.set(xlabel=_axis(model, 0), ylabel="frames (number)")
    return figure


def loadings(model: Model) -> Figure:
    """Each residue's share of the first modes; or each feature's, for a model that is not of coordinates."""
    shares = 100 * mode_shares(model)[:_MOST_CURVES]
    if isinstance(model.space, Coordinates):
        return _along_chain(model, shares, model.labels, "share of the mode (%)", average=False)
    largest = np.sort(np.argsort(-shares.max(axis=0))[:_MOST_NAMED_BARS])
    figure, axes = new_figure(height=1.5 + 0.12 * len(largest) * (1 + len(shares) / 2))
    for n, row in enumerate(shares):
        axes.barh(
            np.arange(len(largest)) + 0.8 * (n + 0.5) / len(shares) - 0.4,
            row[largest],
            0.8 / len(shares),
            label=model.labels[n],
        )
    names = [name[:60] for name in np.array(model.space.descriptions)[largest]]
    axes.set_yticks(range(len(largest)), names, fontsize=8, parse_math=False)
    axes.invert_yaxis()
    axes.set(xlabel="share of the mode (%)", ylabel="feature")
    axes.legend()
    return figure


def rmsf(model: Model, diagnostics: Diagnostics) -> Figure:
    """The root-mean-square fluctuation along the chain."""
    return _along_chain(model, _needed(diagnostics.rmsf, "the RMSF")[None], (), "RMSF (nm)", average=True)


def porcupine(model: Model, component: int = 1, frame: Floats | None = None) -> Figure:
    """A structure from two sides, with an arrow for each atom's motion along a mode.

    frame: (atoms, 3) fitted positions to draw in place of the mean, whose bonds a large motion distorts.
    """
    space, column = coordinates_of(model, "a porcupine plot"), _column(model, component)
    structure = np.reshape(model.origin if frame is None else frame, (-1, 3))
    structure = structure - structure.mean(axis=0)
    view_axes = np.linalg.eigh(structure.T @ structure)[1][:, ::-1]
    structure, arrows = structure @ view_axes, model.displacements[column].reshape(-1, 3) @ view_axes
    reach = 0.2 * max(np.ptp(structure[:, 0]), 0.1) / np.linalg.norm(arrows, axis=1).max()
    table = space.selection.table[space.analysed]
    alphas = table["name"] == "CA"
    if alphas.sum() > 10:
        table, structure, arrows = table[alphas], structure[alphas], arrows[alphas]
    bonds = structure[bonds_of(table, structure)]
    sizes, extents = np.linalg.norm(arrows, axis=1), np.ptp(np.vstack([structure, structure + reach * arrows]), axis=0)
    heights = np.maximum(extents[1:], 0.3 * extents.max())
    figure = Figure(figsize=(WIDTH, 1 + 0.85 * WIDTH * min(heights.sum() / extents.max(), 1.4)), layout="compressed")
    for axes, up in zip(figure.subplots(2, sharex=True, height_ratios=heights), (1, 2), strict=True):
        axes.add_collection(LineCollection(list(bonds[..., [0, up]]), color="0.6", linewidth=1, zorder=1))
        view, tips = structure[:, [0, up]], (structure + reach * arrows)[:, [0, up]]
        axes.scatter(*view.T, s=6, color="0.4")
        axes.quiver(
            *view.T,
            *(tips - view).T,
            sizes,
            cmap="plasma_r",
            clim=(-0.3 * sizes.max(), sizes.max()),
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.005,
        )
        middle = (min(view[:, 1].min(), tips[:, 1].min()) + max(view[:, 1].max(), tips[:, 1].max())) / 2
        axes.update_datalim(tips)
        axes.autoscale_view()
        axes.set(aspect="equal", ylim=middle + heights[up - 1] * np.array([-0.55, 0.55]))
        axes.set(ylabel=f"{'middle' if up == 1 else 'short'} axis (nm)")
    axes.set_xlabel("long axis (nm)")
    figure.suptitle(f"arrows: a change of {reach:.2g} in {_axis(model, column)}", fontsize=10)
    return figure


def overlap(comparison: Comparison, names: tuple[str, str] = ("first model", "second model")) -> Figure:
    """The absolute inner products of two sets of modes."""
    products = np.abs(comparison.inner_products[:20, :20])
    figure, axes = matrix_figure(products, "|inner product| (dimensionless)", cmap="Blues", vmin=0, vmax=1)
    axes.set_ylabel(f"{names[0]} (component)", parse_math=False)
    axes.set_xlabel(f"{names[1]} (component)", parse_math=False)
    for (row, column), value in np.ndenumerate(products if products.size <= 100 else ()):
        axes.text(
            column + 1,
            row + 1,
            f"{value:.2f}",
            ha="center",
            va="center",
            fontsize=8,
            color="white" if value > 0.6 else "black",
        )
    return figure


def correlation(diagnostics: Diagnostics) -> Figure:
    """The cross-correlation of the atoms' displacements."""
    values = _needed(diagnostics.cross_correlation, "the cross-correlation")
    figure, axes = matrix_figure(values, "correlation (dimensionless)", cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set(xlabel="atom (position in the selection)", ylabel="atom (position in the selection)")
    return figure


def cosine(diagnostics: Diagnostics) -> Figure:
    """Cosine content against the length of a slice, with its standard deviation, beside free diffusion."""
    curve = _needed(diagnostics.cosine_curve, "the cosine content of slices")
    figure, axes = new_figure()
    for n in range(curve.mean.shape[1]):
        axes.errorbar(
            curve.lengths,
            curve.mean[:, n],
            curve.deviation[:, n],
            fmt=f"C{n}o-",
            capsize=3,
            label=f"PC{n + 1} of a slice",
        )
        axes.plot(curve.lengths, curve.diffusion[:, n], f"C{n}--", label="free diffusion" if n == 0 else None)
    axes.set(
        xlabel="length of a slice (frames)", ylabel="cosine content (dimensionless)", xscale="log", ylim=(-0.03, 1.05)
    )
    axes.set_xticks(curve.lengths, map(str, curve.lengths))
    axes.minorticks_off()
    axes.legend()
    return figure


def _along_chain(model: Model, rows: Floats, labels: Sequence[str], quantity: str, average: bool) -> Figure:
    """Per-atom rows by residue; or by atom, for a molecule of a few residues."""
    space = coordinates_of(model, "this plot")
    table = space.selection.table[space.analysed]
    keys = table[["chain", "resid", "icode"]]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    figure, axes = new_figure()
    if len(starts) < 8 and len(table) <= 40:
        places = np.arange(len(table))
        axes.set_xticks(places, [f"{atom['name']} {atom['resid']}" for atom in table], rotation=90, parse_math=False)
        axes.set_xlabel("atom (name, residue)")
    else:
        rows = np.add.reduceat(rows, starts, axis=1) / (np.diff(starts, append=len(table)) if average else 1)
        ascending = (np.diff(table["resid"][starts]) > 0).all()
        places = table["resid"][starts] if ascending else np.arange(1, len(starts) + 1)
        axes.set_xlabel(f"residue ({'number' if ascending else 'position in the selection'})")
    for n, row in enumerate(rows):
        axes.plot(places, row, ".-", markersize=3, linewidth=1, label=labels[n] if labels else None)
    axes.set(ylabel=quantity, ylim=(0, None))
    if labels:
        axes.legend()
    return figure


def _unit(model: Model) -> str:
    if model.unit:
        return model.unit.replace("^1/2", "½")
    return "the columns' units" if not is_unitless(model) and not len(model.space.selection) else "dimensionless"


def _axis(model: Model, column: int) -> str:
    return f"{model.labels[column]} ({_unit(model)})"


def _column(model: Model, component: int) -> int:
    return model.truncated(component).n_components - 1


def _needed(value: Any, what: str) -> Any:
    if value is None:
        raise PcavarsError(
            f"these diagnostics lack {what}. Pass a trajectory to diagnose(), for a model of coordinates"
        )
    return value
