"""A Model as files for PCAVARS and PCARMSD, in a form with exact forces. docs/exactness.md gives the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.meaning import WHOLE_MOLECULES_REMARK
from pcavars.cv.reference.repair import filling_columns
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError


class LinearForm(NamedTuple):
    """A linear function of the displacement from the anchor: ``length * (unit direction . displacement)``, plus,
    for a model without a fit, ``pull . (centre of the atoms - centre of the anchor)``."""

    direction: Floats  # as written to the file
    length: float
    pull: Floats  # (3,)


@dataclass(frozen=True, eq=False)
class Export:
    """PLUMED measures from an *anchor*, the first frame of the reference file; the model from its origin."""

    model: Model

    @cached_property
    def centre(self) -> Floats:
        """(3,) where the anchor's centre lies: zero, except for a model without a fit."""
        space = self.model.space
        if isinstance(space, Coordinates) and space.fit == "none":
            return space.shares @ space.scattered(self.model.origin)
        return np.zeros(3)

    @cached_property
    def anchor(self) -> Floats:
        """(D,)."""
        space = self.model.space
        if isinstance(space, Coordinates):
            return space.flattened(space.centred_target + self.centre)
        return np.array([float(f"{value:.6g}") for value in self.model.origin])  # all that PLUMED 2.10 keeps

    @cached_property
    def anchor_scores(self) -> Floats:
        """(k,) the model's scores of the anchor."""
        return projector_of(self.model).coefficients @ (self.anchor - self.model.origin)

    @cached_property
    def forms(self) -> list[LinearForm]:
        return [self._form(row) for row in projector_of(self.model).coefficients]

    @cached_property
    def offset(self) -> tuple[LinearForm, float] | None:
        """Where the anchor lies outside the subspace, by s: the form M s, and s . M s, which the residual needs."""
        model = self.model
        projector = projector_of(model)
        inside = self.anchor_scores @ projector.gram @ projector.coefficients / model.masses
        outside = self.anchor - model.origin - inside
        if np.abs(outside).max() < 1e-9 or self.spans_everything:
            return None
        return self._form(model.masses * outside), float(model.masses @ outside**2)

    @cached_property
    def spans_everything(self) -> bool:
        """Whether the vectors leave nothing for a residual, which PLUMED would compute as rounding noise."""
        model, space = self.model, self.model.space
        if model.n_components < space.size - 6:
            return False
        reachable = np.eye(space.size)
        if isinstance(space, Coordinates) and space.fit != "none" and space.analysed.all():
            # The fit removes these combinations of the coordinates.
            motions = [np.broadcast_to(axis, space.target.shape) for axis in np.eye(3)]
            motions += [np.cross(axis, space.centred_target) for axis in np.eye(3)] if space.fit == "optimal" else []
            fixed = np.array([(space.shares[:, None] * motion).ravel() for motion in motions])
            reachable -= np.linalg.pinv(fixed) @ fixed
        probes = np.vstack([reachable, self.anchor - model.origin]) if isinstance(space, Coordinates) else reachable
        residuals = np.nan_to_num(projector_of(model).values_at(probes)[:, -1])
        return bool((residuals < 1e-5 * np.sqrt(model.masses.max())).all())

    def atom_frames(self, forms: list[LinearForm]) -> list[Frame]:
        """For a model of coordinates: the anchor, then a DIRECTION frame for each form."""
        space = self.model.space
        assert isinstance(space, Coordinates)
        ones = np.ones(len(space.selection))
        first = replace(
            self.structure_frame(), beta=ones, occupancy=space.fit_weights if space.fit == "optimal" else ones
        )
        if space.periodic and not space.walks_in_order:
            first = replace(first, remarks=(WHOLE_MOLECULES_REMARK,))
        return [first, *(Frame(first.atoms, form.direction, ones, ones, "DIRECTION") for form in forms)]

    def structure_frame(self) -> Frame:
        """The anchor with the fit weights and the masses, for RMSD."""
        space = self.model.space
        assert isinstance(space, Coordinates)
        masses = space.scattered(self.model.masses)[:, 0]
        kind = "OPTIMAL" if space.fit == "optimal" else "SIMPLE"
        return Frame(space.selection.table, space.target, space.fit_weights, masses, kind)

    def _form(self, coefficients: Floats) -> LinearForm:
        space = self.model.space
        if not isinstance(space, Coordinates):
            length = float(np.linalg.norm(coefficients))
            return LinearForm(coefficients / length, length, np.zeros(3))
        vector = space.scattered(coefficients)
        pull = vector.sum(axis=0)
        # Summing to zero changes no value, since the weighted displacements do, and it makes PCAVARS's forces exact.
        balanced = vector - space.shares[:, None] * pull
        length = float(np.linalg.norm(balanced))
        if length < 1e-12 * np.linalg.norm(vector):  # a pure translation; PCAVARS still needs some direction
            balanced, length = np.eye(len(vector), 3), 0.0
        return LinearForm(filling_columns(balanced)[0], length, pull if space.fit == "none" else np.zeros(3))


def argument_frames(names: tuple[str, ...], anchor: Floats, directions: Sequence[Floats]) -> list[Frame]:
    """The frames of an argument file: the anchor (D,), then each direction (D,)."""

    def frame(kind: str, row: Floats) -> Frame:
        values = {name: (value,) for name, value in zip(names, row.tolist(), strict=True)}
        return Frame(type=kind, listed=names, values=values)

    return [frame("EUCLIDEAN", anchor), *(frame("DIRECTION", direction) for direction in directions)]


def rotationally_fitted(model: Model) -> Coordinates:
    """The model's space, for PCARMSD."""
    space = model.space
    if isinstance(space, Coordinates) and space.fit == "optimal":
        return space
    reason = "its features are not coordinates"
    if isinstance(space, Coordinates):
        reason = "it has no rotational fit, and PCARMSD always does one"
    raise PcavarsError(f"PCARMSD cannot express this model: {reason}. Use 'pcavars plumed --action stock'")
