"""What PLUMED's own actions start from: atoms that are whole, or the scalars that are a model's features."""

from dataclasses import dataclass, field

import numpy as np

from pcavars.cv.reference.export import Export
from pcavars.cv.reference.feature_lines import feature_labels
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Script, numbers, serials
from pcavars.support.aliases import Floats


@dataclass(frozen=True)
class Basis:
    """An input in which a model's atoms or features stand ready, so that its projections can be added.

    Attributes:
        script: The input that is being written.
        export: The model, in the form that PLUMED's files take.
        kind: The TYPE of PCAVARS and RMSD.
        options: The further keywords that their lines need, with a leading space.
        features: The labels of the D features; none for a model of coordinates.
        scales: (D,) the factors from the input's units of those features to the model's.
        centre: The labels of x, y and z of the atoms' centre; only for a model of coordinates without a fit.
    """

    script: Script
    export: Export
    kind: str
    options: str
    features: tuple[str, ...] = ()
    scales: Floats = field(default_factory=lambda: np.zeros(0))
    centre: tuple[str, ...] = ()


def add_basis(script: Script, export: Export) -> Basis:
    """Add the lines that compute a model's features, or that prepare its atoms, and return what they define."""
    space = export.model.space
    if isinstance(space, Coordinates):
        return _add_atom_basis(script, export, space)
    features = feature_labels(script, export.model)
    # Columns are in whatever units the run that printed them had, and so is the model.
    scales = space.unit_scales(script.units.length)
    return Basis(script, export, "EUCLIDEAN", f" ARG={','.join(features)}", features, scales)


def _add_atom_basis(script: Script, export: Export, space: Coordinates) -> Basis:
    """Add what a model of coordinates needs before its projections: whole molecules, and without a fit the centre."""
    needs_whole_molecules = space.periodic and (space.fit == "none" or not space.walks_in_order)
    if needs_whole_molecules:
        space.add_whole_molecules(script)
    kind = "OPTIMAL" if space.fit == "optimal" else "SIMPLE"
    options = ""
    if needs_whole_molecules or not space.periodic:
        options = " NOPBC"
    if space.fit == "none":
        return Basis(script, export, kind, options, centre=_add_centre(script, space))
    return Basis(script, export, kind, options)


def _add_centre(script: Script, space: Coordinates) -> tuple[str, ...]:
    """Add the position of the atoms' centre, by their fit weights, and return the labels of its x, y and z."""
    script.comment("Without a fit the position of the atoms' centre counts too.")
    keywords = f"ATOMS={serials(space.selection.table['index'])}"
    if np.ptp(space.fit_weights) > 0:
        keywords += f" WEIGHTS={numbers(space.fit_weights)}"
    centre = script.action("centre", f"CENTER {keywords} NOPBC")
    position = script.action("at", f"POSITION ATOM={centre} NOPBC")
    return tuple(f"{position}.{axis}" for axis in "xyz")
