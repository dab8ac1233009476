"""The porcupine plot: a structure with an arrow for each atom's motion along a mode."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pcavars.cv.diagnostics.skeleton import MOST_RESIDUES_IN_FULL, bonds_of
from pcavars.cv.model.model import Model, coordinates_of, require_model
from pcavars.pages.canvas import WIDTH, Panels, figure_of, given_panels, new_figure
from pcavars.pages.labels import column_of, score_label
from pcavars.support.aliases import Floats

_LONGEST_ARROW = 0.2  # as a share of the molecule's length


def porcupine(model: Model, component: int = 1, frame: Floats | None = None, *, ax: Panels | None = None) -> Figure:
    """Plot a structure from two sides, with an arrow for each atom's motion along a mode.

    Args:
        model: A model of coordinates.
        component: The mode to show.
        frame: Fitted positions (N, 3) to draw in place of the mean, whose bonds a large motion distorts.
        ax: Two Axes of your own, one for each side.
    """
    require_model(model)
    space = coordinates_of(model, "a porcupine plot")
    column = column_of(model, component)
    if frame is None:
        frame = model.origin
    structure = np.reshape(frame, (-1, 3))
    structure = structure - structure.mean(axis=0)

    # Turn the molecule so that x, y and z are its long, middle and short axis.
    principal_axes = np.linalg.eigh(structure.T @ structure).eigenvectors[:, ::-1]
    structure = structure @ principal_axes
    motion = model.displacements[column].reshape(-1, 3) @ principal_axes
    length = max(np.ptp(structure[:, 0]), 0.1)
    score_change = _LONGEST_ARROW * length / np.linalg.norm(motion, axis=1).max()

    atoms = space.selection.table[space.analysed]
    is_alpha = atoms["name"] == "CA"
    if is_alpha.sum() > MOST_RESIDUES_IN_FULL:
        atoms = atoms[is_alpha]
        structure = structure[is_alpha]
        motion = motion[is_alpha]
    arrows = score_change * motion
    bonds = structure[bonds_of(atoms, structure)]

    extents = np.ptp(np.vstack([structure, structure + arrows]), axis=0)
    heights = np.maximum(extents[1:], 0.3 * extents.max())
    title = f"arrows: a change of {score_change:.2g} in {score_label(model, column)}"
    if ax is None:
        figure = new_figure(1 + 0.85 * WIDTH * min(heights.sum() / extents.max(), 1.4), layout="compressed")
        figure.suptitle(title, fontsize=10)
        panels = list(figure.subplots(2, sharex=True, height_ratios=heights))
    else:
        panels = given_panels(ax, 2)
        panels[0].set_title(title, fontsize=10)

    for axes, up, name, height in zip(panels, (1, 2), ("middle", "short"), heights, strict=True):
        _draw_view(axes, structure, arrows, bonds, up, height)
        axes.set_ylabel(f"{name} axis (nm)")
    panels[-1].set_xlabel("long axis (nm)")
    return figure_of(panels[0])


def _draw_view(axes: Any, structure: Floats, arrows: Floats, bonds: Floats, up: int, height: float) -> None:
    """Draw the molecule and its arrows as seen from one side.

    Args:
        axes: Where to draw.
        structure: The atoms' positions (N, 3) in nm, of which x is drawn across.
        arrows: The vector (N, 3) to draw from each atom.
        bonds: The two ends (B, 2, 3) of each bond.
        up: The coordinate that is drawn upward, 1 or 2.
        height: How many nm the panel must span along that.
    """
    plane = [0, up]
    tails = structure[:, plane]
    tips = tails + arrows[:, plane]
    sizes = np.linalg.norm(arrows, axis=1)
    axes.add_collection(LineCollection(list(bonds[..., plane]), color="0.6", linewidth=1, zorder=1))
    axes.scatter(*tails.T, s=6, color="0.4")
    axes.quiver(
        *tails.T,
        *arrows[:, plane].T,
        sizes,
        cmap="plasma_r",
        clim=(-0.3 * sizes.max(), sizes.max()),
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.005,
    )
    axes.update_datalim(tips)
    axes.autoscale_view()
    ends = np.concatenate([tails[:, 1], tips[:, 1]])
    middle = (ends.min() + ends.max()) / 2
    axes.set(aspect="equal", ylim=(middle - 0.55 * height, middle + 0.55 * height))
