"""What the Python CV does at each step."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of, scalar_names
from pcavars.cv.reference.reference import Reference
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.internal import typical_step
from pcavars.geometry.periodic import real_boxes
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_RESCALED = 4.0  # distances this many times those of the reference are in Angstrom or Bohr
_SHRUNK = 0.01  # and below this share, in micrometres


def step_function(source: Model | Reference, takes_atoms: bool, length: float = 1.0) -> "AtomStep | ArgumentStep":
    """`length` is the unit of PLUMED's positions and distances, in nm."""
    projector, names = projector_of(source), (*scalar_names(source), "residual")
    if not isinstance(projector.atomic, Coordinates):
        return ArgumentStep(projector, names, length)
    # The mean of unfitted frames is shrunken, and tells nothing about distances.
    spacing = typical_step(projector.atomic.target) if projector.atomic.fit != "none" else 0.0
    if isinstance(source, Model):
        return AtomStep(projector, names, source.info.get("typical_step", spacing), length)
    if projector.arguments is None:
        return AtomStep(projector, names, spacing, length)
    # Atoms and arguments together: one action gives the atoms' share of each sum, and a second one adds the rest.
    size, count = projector.atomic.size, len(projector.labels)
    origin, coefficients, metric = projector.origin, projector.coefficients, projector.metric
    if takes_atoms:
        share = replace(projector, arguments=None, origin=origin[:size], metric=metric[:size], gram=0 * projector.gram)
        return AtomStep(replace(share, coefficients=coefficients[:, :size]), names, spacing, length)
    total = replace(
        projector,
        origin=np.concatenate([np.zeros(count + 1), origin[size:]]),
        coefficients=np.hstack([np.eye(count, count + 1), coefficients[:, size:]]),
        metric=np.concatenate([np.zeros(count), [1.0], metric[size:]]),
    )
    return ArgumentStep(total, names, length)


class AtomStep:
    """PYCVINTERFACE: positions to values, gradients and box derivatives, in buffers that every step reuses."""

    def __init__(self, projector: Projector, names: tuple[str, ...], spacing: float, length: float) -> None:
        """`spacing` is the typical distance between consecutive atoms in nm, or zero where it is unknown."""
        from pcavars.pycv.step_kernel import FITS, evaluate

        space = projector.atomic
        assert isinstance(space, Coordinates)
        self.projector, self.space, self.names, self.evaluate = projector, space, names, evaluate
        self.values = np.zeros(len(names))
        gradients_by_axis = np.zeros((len(names), 3, len(space.selection.indices)))
        self.gradients = gradients_by_axis.swapaxes(1, 2)  # a view, which PYCV reads through its strides
        self.box_derivatives = np.zeros((len(names), 3, 3))
        self.result = {name: [0.0, self.gradients[n], self.box_derivatives[n]] for n, name in enumerate(names)}
        self.entries = list(self.result.values())

        def by_axis(array: Floats) -> Floats:
            return np.array(array.swapaxes(-1, -2), order="C")

        coefficients = space.scattered(projector.coefficients)
        self.constants = (
            np.array(space.walk, np.int64),
            FITS.index(space.fit),
            np.array(space.shares),
            by_axis(space.shares[:, None] * space.centred_target),
            by_axis(space.scattered(projector.origin)),
            by_axis(coefficients),
            coefficients.sum(axis=1) * (space.fit != "none"),
            np.array(space.scattered(projector.metric)[:, 0]),
            np.array(projector.gram, order="C"),
            np.zeros((6, len(space.selection.indices))),
            self.values,
            gradients_by_axis,
            self.box_derivatives,
        )
        self.compute(np.zeros(self.gradients.shape[1:]), np.zeros((3, 3)))  # compile now, not in the first step
        self.unchecked_spacing, self.length = spacing, length

    def __call__(self, action: Any) -> dict[str, list[Any]]:
        positions, box = action.getPositions(), action.getPbc().getBox()
        if self.length != 1:
            positions, box = self.length * positions, self.length * box
        if self.unchecked_spacing:
            _refuse_other_units(typical_step(self.space.whole(_frame(positions, box))[0]) / self.unchecked_spacing)
            self.unchecked_spacing = 0.0
        self.compute(positions, box)
        if self.length != 1:  # box derivatives, a position times a gradient, have no length unit
            self.gradients *= self.length
        for entry, value in zip(self.entries, self.values.tolist(), strict=True):
            entry[0] = value
        return self.result

    def compute(self, positions: Floats, box: Floats) -> None:
        if self.evaluate(positions, box, *self.constants):
            return
        # A step over half of a skewed box needs the search for its image, which only the plain path has.
        values, gradients, box_derivatives, _ = self.projector.derivatives(_frame(positions, box))
        self.values[:], self.box_derivatives[:] = np.nan_to_num(values[0]), box_derivatives[0]
        self.gradients[:, : gradients.shape[2]] = gradients[0]


class ArgumentStep:
    """PYFUNCTION: its arguments are the features, computed by PLUMED's own actions."""

    def __init__(self, projector: Projector, names: tuple[str, ...], length: float) -> None:
        self.projector, self.names = projector, names
        self.scales = projector.atomic.unit_scales(length) if isinstance(projector.atomic, Internal) else 1.0
        # A reference's arguments may be periodic, which only PLUMED knows.
        self.wrapped = projector.arguments is not None and len(projector.arguments.centre) > 0
        self.distances = int(projector.atomic.are_lengths.sum()) if isinstance(projector.atomic, Internal) else 0

    def __call__(self, action: Any) -> dict[str, tuple[float, Floats]]:
        features, origin = self.scales * action.arguments(), self.projector.origin
        if self.distances:
            _refuse_other_units(float(np.median(features[: self.distances] / origin[: self.distances])))
            self.distances = 0
        offsets = features - origin
        if self.wrapped:
            offsets = np.array(
                [action.difference(n, *pair) for n, pair in enumerate(zip(origin, features, strict=True))]
            )
        values = np.nan_to_num(self.projector.values_at(offsets[None]))
        slopes = self.scales * self.projector.slopes(offsets[None], values)
        return dict(zip(self.names, zip(values[0].tolist(), slopes[0], strict=True), strict=True))


def _frame(positions: Floats, box: Floats) -> Snapshots:
    return Snapshots.of(positions[None], real_boxes(box[None]))


def _refuse_other_units(ratio: float) -> None:
    """PYCV does not tell its units, so judge by the first step's distances over those of the reference."""
    if ratio > _RESCALED or 0 < ratio < _SHRUNK:
        error = PcavarsError(
            f"the atoms are {ratio:.3g} times as far apart as in the reference. Write the input with the --units of "
            "the run, or remove UNITS LENGTH from it; and give 'plumed driver' the right --length-units"
        )
        print(f"pcavars: {error}", file=sys.stderr, flush=True)  # an engine may show only PLUMED's outer message
        raise error
