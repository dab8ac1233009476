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
    """kind: the TYPE of PCAVARS and RMSD.

    options: what else their lines need, with a leading space.
    features: the labels of features other than coordinates, and the `scales` (D,) from their units to the model's.
    centre: the labels of x, y and z of the atoms' centre, for a model without a fit.
    """

    script: Script
    export: Export
    kind: str
    options: str
    features: tuple[str, ...] = ()
    scales: Floats = field(default_factory=lambda: np.zeros(0))
    centre: tuple[str, ...] = ()


def add_basis(script: Script, export: Export) -> Basis:
    space = export.model.space
    if not isinstance(space, Coordinates):
        features = feature_labels(script, export.model)
        # Columns are in whatever units the run that printed them had, and so is the model.
        scales = space.unit_scales(script.units.length)
        return Basis(script, export, "EUCLIDEAN", f" ARG={','.join(features)}", features, scales)
    needs_walk = space.periodic and (space.fit == "none" or not space.walks_in_order)
    if needs_walk:
        space.add_whole_molecules(script)
    kind = "OPTIMAL" if space.fit == "optimal" else "SIMPLE"
    options = " NOPBC" if needs_walk or not space.periodic else ""
    centre = _add_centre(script, space) if space.fit == "none" else ()
    return Basis(script, export, kind, options, centre=centre)


def _add_centre(script: Script, space: Coordinates) -> tuple[str, ...]:
    script.comment("Without a fit the position of the atoms' centre counts too.")
    weights = f" WEIGHTS={numbers(space.fit_weights)}" if np.ptp(space.fit_weights) else ""
    centre = script.action("centre", f"CENTER ATOMS={serials(space.selection.table['index'])}{weights} NOPBC")
    position = script.action("at", f"POSITION ATOM={centre} NOPBC")
    return tuple(f"{position}.{axis}" for axis in "xyz")
