"""A Model as files for PCAVARS and PCARMSD, in a form with exact forces. docs/exactness.md gives the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model, coordinates_of
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.meaning import WHOLE_MOLECULES_REMARK
from pcavars.cv.reference.repair import scaled_to_fill_columns
from pcavars.cv.spaces.coordinates import RIGID_MOTIONS, Coordinates
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_NO_OFFSET = 1e-9  # an anchor this close to the subspace lies in it
_NO_RESIDUAL = 1e-5  # of a unit displacement that the vectors span, without masses
_NO_LENGTH = 1e-12  # the share of a pure translation that rounding leaves, once its translation is taken out


class LinearForm(NamedTuple):
    """A linear function of the displacement from the anchor, in the terms in which PLUMED computes it.

    Its value is ``length * (unit direction . displacement) + pull . (centre of the atoms - centre of the anchor)``.

    Attributes:
        direction: The vector as the file holds it, (N, 3) for atoms or (D,) for arguments. PLUMED normalises it.
        length: The factor that undoes this normalisation.
        pull: The gradient (3,) by the atoms' centre. It is zero, except for a model of coordinates without a fit.
    """

    direction: Floats
    length: float
    pull: Floats


@dataclass(frozen=True, eq=False)
class _ArgumentFile:
    """How a file of arguments holds a model with this `origin` (D,), whose features other PLUMED actions compute."""

    origin: Floats

    def centre(self) -> Floats:
        """Give zeros (3,), since such a file has no atoms."""
        return np.zeros(3)

    def anchor(self) -> Floats:
        """Give the file's first frame (D,): the origin, rounded to the six digits that PLUMED 2.10 keeps."""
        return np.array([float(f"{value:.6g}") for value in self.origin])

    def form(self, coefficients: Floats) -> LinearForm:
        """Express the linear function with these `coefficients` (D,) as a unit direction and a length."""
        length = float(np.linalg.norm(coefficients))
        return LinearForm(coefficients / length, length, np.zeros(3))

    def possible_offsets(self) -> Floats:
        """Give vectors (D, D) that span all offsets from the origin that a frame can have."""
        return np.eye(len(self.origin))


@dataclass(frozen=True, eq=False)
class _AtomFile:
    """How a file of atoms holds a model with this `origin` (D,) in a `space` of coordinates."""

    origin: Floats
    space: Coordinates

    def centre(self) -> Floats:
        """Give the position (3,) of the anchor's centre: zero after a fit, and otherwise the origin's centre."""
        if self.space.is_fitted:
            return np.zeros(3)
        return self.space.shares @ self.space.scattered(self.origin)

    def anchor(self) -> Floats:
        """Give the features (D,) of the file's first frame, which is the fit target."""
        return self.space.flattened(self.space.centred_target + self.centre())

    def form(self, coefficients: Floats) -> LinearForm:
        """Express the linear function with these `coefficients` (D,) by a direction (N, 3) that sums to zero."""
        vector = self.space.scattered(coefficients)
        pull = vector.sum(axis=0)
        # Summing to zero changes no value, since the weighted displacements do, and it makes PCAVARS's forces exact.
        balanced = vector - self.space.shares[:, None] * pull
        length = float(np.linalg.norm(balanced))
        if length < _NO_LENGTH * np.linalg.norm(vector):  # a pure translation; PCAVARS still needs some direction
            balanced = np.eye(len(vector), 3)
            length = 0.0
        if self.space.is_fitted:
            pull = np.zeros(3)
        direction, _ = scaled_to_fill_columns(balanced)
        return LinearForm(direction, length, pull)

    def possible_offsets(self) -> Floats:
        """Give vectors (D + 1, D) that span all offsets from the origin that a frame can have after the fit."""
        reachable = np.eye(self.space.size)
        if self.space.is_fitted and self.space.analysed.all():
            removed = self._removed_by_fit()
            reachable -= np.linalg.pinv(removed) @ removed
        return np.vstack([reachable, self.anchor() - self.origin])

    def _removed_by_fit(self) -> Floats:
        """Give the combinations (3 or 6, D) of the coordinates that the fit holds fixed: translations and rotations."""
        space = self.space
        motions = [np.broadcast_to(axis, space.target.shape) for axis in np.eye(3)]
        if space.fit == "optimal":
            motions += [np.cross(axis, space.centred_target) for axis in np.eye(3)]
        return np.array([(space.shares[:, None] * motion).ravel() for motion in motions])


@dataclass(frozen=True, eq=False)
class Export:
    """A `model` in PLUMED's terms.

    PLUMED measures from an *anchor*, the first frame of the reference file, whereas the model measures from its origin.
    """

    model: Model

    @cached_property
    def centre(self) -> Floats:
        """The position (3,) of the anchor's centre: zero, except for a model of coordinates without a fit."""
        return self._file.centre()

    @cached_property
    def anchor(self) -> Floats:
        """The features (D,) of the reference file's first frame."""
        return self._file.anchor()

    @cached_property
    def anchor_scores(self) -> Floats:
        """The model's scores (k,) of the anchor."""
        return projector_of(self.model).coefficients @ (self.anchor - self.model.origin)

    @cached_property
    def forms(self) -> list[LinearForm]:
        """For each of the model's scores, its change with the displacement from the anchor."""
        return [self._file.form(row) for row in projector_of(self.model).coefficients]

    @cached_property
    def offset(self) -> tuple[LinearForm, float] | None:
        """The terms that the residual needs if the anchor lies outside the model's subspace; otherwise None.

        With s for the anchor's displacement from the subspace and M for the masses, they are the form M s, and s . M s.
        """
        model = self.model
        projector = projector_of(model)
        inside = self.anchor_scores @ projector.gram @ projector.coefficients / model.masses
        outside = self.anchor - model.origin - inside
        if np.abs(outside).max() < _NO_OFFSET or self.spans_everything:
            return None
        return self._file.form(model.masses * outside), float(model.masses @ outside**2)

    @cached_property
    def spans_everything(self) -> bool:
        """Whether the vectors leave nothing for a residual, which PLUMED would compute as rounding noise."""
        model = self.model
        if model.n_components < model.space.size - RIGID_MOTIONS:
            return False
        values = projector_of(model).values_at(self._file.possible_offsets())
        residuals = np.nan_to_num(values[:, -1])
        return bool((residuals < _NO_RESIDUAL * np.sqrt(model.masses.max())).all())

    def atom_frames(self, forms: list[LinearForm]) -> list[Frame]:
        """Give the frames of a PCAVARS file for a model of coordinates: the anchor, then a DIRECTION for each form."""
        space = coordinates_of(self.model, "a reference file of atoms")
        ones = np.ones(len(space.selection))
        occupancy = space.fit_weights if space.fit == "optimal" else ones
        first = replace(self.structure_frame(), beta=ones, occupancy=occupancy)
        if space.periodic and not space.walks_in_order:
            first = replace(first, remarks=(WHOLE_MOLECULES_REMARK,))
        return [first, *(Frame(first.atoms, form.direction, ones, ones, "DIRECTION") for form in forms)]

    def structure_frame(self) -> Frame:
        """Give the anchor of a model of coordinates for RMSD, with the fit weights as occupancy and masses as beta."""
        space = coordinates_of(self.model, "a reference structure")
        masses = space.scattered(self.model.masses)[:, 0]
        fit_type = "OPTIMAL" if space.fit == "optimal" else "SIMPLE"
        return Frame(space.selection.table, space.target, space.fit_weights, masses, fit_type)

    @cached_property
    def _file(self) -> _AtomFile | _ArgumentFile:
        """The kind of reference file that holds the model: of atoms for coordinates, and otherwise of arguments."""
        if isinstance(self.model.space, Coordinates):
            return _AtomFile(self.model.origin, self.model.space)
        return _ArgumentFile(self.model.origin)


def argument_frames(names: tuple[str, ...], anchor: Floats, directions: Sequence[Floats]) -> list[Frame]:
    """Give the frames of a PCAVARS file of the arguments `names`: the anchor (D,), and then each direction (D,)."""
    frames = [_argument_frame("EUCLIDEAN", names, anchor)]
    frames += [_argument_frame("DIRECTION", names, direction) for direction in directions]
    return frames


def _argument_frame(frame_type: str, names: tuple[str, ...], row: Floats) -> Frame:
    """Make a frame with this TYPE= in which the arguments `names` have the values in `row`."""
    values = {name: (value,) for name, value in zip(names, row.tolist(), strict=True)}
    return Frame(type=frame_type, listed=names, values=values)


def rotationally_fitted(model: Model) -> Coordinates:
    """Return the model's space if it is of coordinates with a rotational fit, which PCARMSD needs; otherwise raise."""
    space = model.space
    if not isinstance(space, Coordinates):
        reason = "its features are not coordinates"
    elif space.fit != "optimal":
        reason = "it has no rotational fit, and PCARMSD always does one"
    else:
        return space
    raise PcavarsError(f"PCARMSD cannot express this model: {reason}. Use 'pcavars plumed --action stock'")
