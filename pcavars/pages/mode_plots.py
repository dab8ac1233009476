"""Plots of a model's modes: how large or slow they are, and which atoms they move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.cv.diagnostics.diagnostics import Diagnostics, mode_shares
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import variance_unit
from pcavars.cv.estimators.tica import scanned_timescales
from pcavars.cv.model.model import Model, coordinates_of, is_unitless, require_model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.pages.canvas import draw_matrix, figure_of, one_panel
from pcavars.pages.labels import MOST_CURVES, lacking_in_diagnostics, unit_label
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_MOST_NAMED_BARS = 24
_MOST_NAMED_ATOMS = 40
_FEWEST_RESIDUES = 8  # of a curve along the chain
_MOST_COMPARED_MODES = 20
_MOST_PRINTED_CELLS = 100


def spectrum(model: Model, most: int = 30, *, ax: Axes | None = None) -> Figure:
    """Plot the first `most` eigenvalues, with the kept ones marked, and the variance that they add up to."""
    require_model(model)
    values = model.spectrum[:most]
    if not len(model.spectrum):
        values = model.eigenvalues[:most]
    numbers = np.arange(1, len(values) + 1)
    if is_unitless(model):
        quantity = "eigenvalue (dimensionless)"
    else:
        unit = variance_unit(model).replace("^2", "²") or unit_label(model)
        quantity = f"variance ({unit})"

    axes = one_panel(ax)
    axes.bar(numbers, values, color=np.where(numbers <= model.n_components, "C0", "0.75").tolist())
    axes.set(xlabel="component (number)", ylabel=quantity)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if np.isfinite(model.explained_variance).all():
        right = axes.twinx()
        right.plot(numbers, 100 * values.cumsum() / model.total_variance, "C1.-")
        right.set_ylim(0, 102)
        right.set_ylabel("cumulative variance (%)", color="C1")
    return figure_of(axes)


def timescales(model: Model, *, ax: Axes | None = None) -> Figure:
    """Plot the implied timescales of a tICA model against the lag times that it scanned."""
    require_model(model)
    scan = scanned_timescales(model)
    if not scan:
        raise PcavarsError("implied timescales need a model from tICA")
    lags = np.array(list(scan)) * model.info["lag_time"] / model.info["lag"]
    curves = np.array(list(scan.values())).T
    unit = model.info["time_unit"]

    axes = one_panel(ax)
    for label, curve in zip(model.labels[: 2 * MOST_CURVES], curves, strict=False):
        axes.plot(lags, curve, "o-", label=label)
    span = np.linspace(0.8 * lags.min(), 1.1 * lags.max())
    axes.fill_between(span, 0.5 * span.min(), span, color="0.88", label="faster than the lag")
    axes.set(xlabel=f"lag ({unit})", ylabel=f"implied timescale ({unit})", yscale="log")
    axes.legend()
    return figure_of(axes)


def loadings(model: Model, *, ax: Axes | None = None) -> Figure:
    """Plot each residue's share of the first modes; or each feature's, for a model that is not of coordinates."""
    require_model(model)
    shares = 100 * mode_shares(model)[:MOST_CURVES]
    if isinstance(model.space, Coordinates):
        return _plot_along_chain(ax, model, shares, model.labels, "share of the mode (%)", average=False)

    largest = np.sort(np.argsort(-shares.max(axis=0))[:_MOST_NAMED_BARS])
    n_modes = len(shares)
    axes = one_panel(ax, height=1.5 + 0.12 * len(largest) * (1 + n_modes / 2))
    thickness = 0.8 / n_modes  # so that the bars of one feature fill 0.8 of its row
    for mode, mode_share in enumerate(shares):
        places = np.arange(len(largest)) + thickness * (mode + 0.5) - 0.4
        axes.barh(places, mode_share[largest], thickness, label=model.labels[mode])
    is_shown = np.isin(np.arange(model.space.size), largest)
    names = [name[:60] for name in model.space.names_of(is_shown)]
    axes.set_yticks(range(len(largest)), names, fontsize=8, parse_math=False)
    axes.yaxis.set_inverted(True)
    axes.set(xlabel="share of the mode (%)", ylabel="feature")
    axes.legend()
    return figure_of(axes)


def rmsf(model: Model, diagnostics: Diagnostics, *, ax: Axes | None = None) -> Figure:
    """Plot the root-mean-square fluctuation along the chain."""
    require_model(model)
    if diagnostics.rmsf is None:
        raise lacking_in_diagnostics("the RMSF")
    return _plot_along_chain(ax, model, diagnostics.rmsf[None], (), "RMSF (nm)", average=True)


def overlap(
    comparison: Comparison, names: tuple[str, str] = ("first model", "second model"), *, ax: Axes | None = None
) -> Figure:
    """Plot the absolute inner products of two sets of modes. `names` label the two sets."""
    products = np.abs(comparison.inner_products[:_MOST_COMPARED_MODES, :_MOST_COMPARED_MODES])
    axes = draw_matrix(ax, products, "|inner product| (dimensionless)", cmap="Blues", vmin=0, vmax=1)
    axes.set_ylabel(f"{names[0]} (component)", parse_math=False)
    axes.set_xlabel(f"{names[1]} (component)", parse_math=False)
    if products.size <= _MOST_PRINTED_CELLS:
        for (row, column), value in np.ndenumerate(products):
            colour = "white" if value > 0.6 else "black"
            axes.text(column + 1, row + 1, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
    return figure_of(axes)


def correlation(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Figure:
    """Plot the cross-correlation of the atoms' displacements."""
    values = diagnostics.cross_correlation
    if values is None:
        raise lacking_in_diagnostics("the cross-correlation")
    axes = draw_matrix(ax, values, "correlation (dimensionless)", cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set(xlabel="atom (position in the selection)", ylabel="atom (position in the selection)")
    return figure_of(axes)


def _plot_along_chain(
    ax: Axes | None, model: Model, curves: Floats, labels: Sequence[str], quantity: str, average: bool
) -> Figure:
    """Plot values of a model's atoms against the residue; or against the atom, for a molecule of a few residues.

    Args:
        ax: The caller's Axes, or None for a new figure.
        model: A model of the coordinates of N atoms.
        curves: (curves, N) values.
        labels: The name of each curve in the legend; empty for no legend.
        quantity: The label of the y axis.
        average: Whether a residue gets the mean of its atoms' values, and not their sum.
    """
    space = coordinates_of(model, "this plot")
    atoms = space.selection.table[space.analysed]
    residues = atoms[["chain", "resid", "icode"]]
    first_atoms = np.flatnonzero(np.concatenate([[True], residues[1:] != residues[:-1]]))

    axes = one_panel(ax)
    places: Any
    if len(first_atoms) < _FEWEST_RESIDUES and len(atoms) <= _MOST_NAMED_ATOMS:
        places = np.arange(len(atoms))
        axes.set_xticks(places, [f"{atom['name']} {atom['resid']}" for atom in atoms], rotation=90, parse_math=False)
        axes.set_xlabel("atom (name, residue)")
    else:
        curves = np.add.reduceat(curves, first_atoms, axis=1)
        if average:
            curves = curves / np.diff(first_atoms, append=len(atoms))
        places = atoms["resid"][first_atoms]
        if (np.diff(places) > 0).all():
            axes.set_xlabel("residue (number)")
        else:  # the numbers start again, as in a second chain
            places = np.arange(1, len(first_atoms) + 1)
            axes.set_xlabel("residue (position in the selection)")

    for number, curve in enumerate(curves):
        (line,) = axes.plot(places, curve, ".-", markersize=3, linewidth=1, label=labels[number] if labels else None)
        line.sticky_edges.y.append(0)
    # The axis starts at zero, and still grows with whatever is drawn into it later.
    axes.update_datalim([(places[0], 0)])
    axes.autoscale_view()
    axes.set_ylabel(quantity)
    if labels:
        axes.legend()
    return figure_of(axes)
