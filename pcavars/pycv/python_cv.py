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
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.internal import typical_step
from pcavars.geometry.periodic import real_boxes
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_LARGEST_RATIO = 4.0  # distances over this many times those of the reference are in Angstrom or Bohr
_SMALLEST_RATIO = 0.01  # and below this share, in micrometres


def step_function(source: Model | Reference, takes_atoms: bool, length: float = 1.0) -> "AtomStep | ArgumentStep":
    """Return the callable that gives one PLUMED action a CV's values and derivatives at each step.

    A reference with both atoms and arguments takes two actions. The first gives the atoms' share of each sum, and the
    second adds that of the arguments.

    Args:
        source: The CV.
        takes_atoms: Whether the action is a PYCVINTERFACE, which gets atoms, rather than a PYFUNCTION of arguments.
        length: The unit of PLUMED's positions and distances, in nm.
    """
    projector = projector_of(source)
    names = (*scalar_names(source), "residual")
    space = projector.atomic
    if not isinstance(space, Coordinates):
        return ArgumentStep(projector, names, length)
    spacing = 0.0
    if space.is_fitted:  # the mean of unfitted frames is shrunken, and tells nothing about distances
        spacing = typical_step(space.target)
    if isinstance(source, Model):
        return AtomStep(projector, space, names, source.info.get("typical_step", spacing), length)
    if projector.arguments is None:
        return AtomStep(projector, space, names, spacing, length)
    if takes_atoms:
        return AtomStep(_atoms_share(projector, space.size), space, names, spacing, length)
    return ArgumentStep(_sum_of_shares(projector, space.size), names, length)


def _atoms_share(projector: Projector, n_coordinates: int) -> Projector:
    """Cut a projector of atoms and arguments down to its first `n_coordinates` features, which are the atoms'.

    The result gives the atoms' share of each score, and in place of the residual their whole distance from the origin.
    """
    return replace(
        projector,
        arguments=None,
        origin=projector.origin[:n_coordinates],
        coefficients=projector.coefficients[:, :n_coordinates],
        metric=projector.metric[:n_coordinates],
        gram=0 * projector.gram,
    )


def _sum_of_shares(projector: Projector, n_coordinates: int) -> Projector:
    """Rewrite a projector of atoms and arguments, so that it starts from the atoms' shares and gives the same values.

    Its first `n_coordinates` features give way to k + 1 others: the atoms' share of each of the k scores, and their
    whole distance from the origin. The arguments stay.
    """
    n_scores = len(projector.labels)
    return replace(
        projector,
        atomic=None,
        origin=np.concatenate([np.zeros(n_scores + 1), projector.origin[n_coordinates:]]),
        coefficients=np.hstack([np.eye(n_scores, n_scores + 1), projector.coefficients[:, n_coordinates:]]),
        metric=np.concatenate([np.zeros(n_scores), [1.0], projector.metric[n_coordinates:]]),
    )


class AtomStep:
    """The step of a PYCVINTERFACE: from n positions to K values and their derivatives, in buffers that it reuses.

    Attributes:
        names: The names of the values: the scores, then "residual".
        values: (K,) the values of the last frame.
        gradients: (K, n, 3) their gradients by the positions.
        box_derivatives: (K, 3, 3) their box derivatives.
    """

    def __init__(
        self, projector: Projector, space: Coordinates, names: tuple[str, ...], spacing: float, length: float
    ) -> None:
        """Make the buffers, and compile the step.

        Args:
            projector: The CV.
            space: Its atoms and their fit.
            names: The names of its values.
            spacing: The typical distance between consecutive atoms in nm, by which the first step checks the units.
                It is zero where that is unknown.
            length: The unit of PLUMED's positions, in nm.
        """
        from pcavars.pycv.step_kernel import FITS, evaluate

        self.names = names
        self._projector = projector
        self._space = space
        self._unchecked_spacing = spacing
        self._length = length
        self._evaluate = evaluate

        n_atoms = len(space.selection.indices)
        self.values = np.zeros(len(names))
        gradients_by_axis = np.zeros((len(names), 3, n_atoms))
        self.gradients = gradients_by_axis.swapaxes(1, 2)  # a view, which PYCV reads through its strides
        self.box_derivatives = np.zeros((len(names), 3, 3))
        self._result = {name: [0.0, self.gradients[n], self.box_derivatives[n]] for n, name in enumerate(names)}
        self._result_entries = list(self._result.values())

        coefficients = space.scattered(projector.coefficients)
        net_coefficients = np.zeros((len(coefficients), 3))
        if space.is_fitted:
            net_coefficients = np.array(coefficients.sum(axis=1), order="C")
        # All that `evaluate` takes after the positions and the box, in its order.
        self._further_arguments = (
            np.array(space.walk, np.int64),
            FITS.index(space.fit),
            np.array(space.shares),
            _by_axis(space.shares[:, None] * space.centred_target),
            _by_axis(space.scattered(projector.origin)),
            _by_axis(coefficients),
            net_coefficients,
            np.array(space.scattered(projector.metric)[:, 0]),
            np.array(projector.gram, order="C"),
            np.zeros((6, n_atoms)),
            self.values,
            gradients_by_axis,
            self.box_derivatives,
        )
        self.compute(np.zeros((n_atoms, 3)), np.zeros((3, 3)))  # compile here, not in the first step

    def __call__(self, action: Any) -> dict[str, list[Any]]:
        """Return [value, gradient, box derivative] by name, for the atoms that PLUMED's `action` holds at this step."""
        positions = action.getPositions()
        box = action.getPbc().getBox()
        if self._length != 1:
            positions = self._length * positions
            box = self._length * box
        if self._unchecked_spacing:
            whole = self._space.whole(_as_frame(positions, box))[0]
            _refuse_other_units(typical_step(whole) / self._unchecked_spacing)
            self._unchecked_spacing = 0.0
        self.compute(positions, box)
        if self._length != 1:  # box derivatives, a position times a gradient, have no length unit
            self.gradients *= self._length
        for entry, value in zip(self._result_entries, self.values.tolist(), strict=True):
            entry[0] = value
        return self._result

    def compute(self, positions: Floats, box: Floats) -> None:
        """Fill `values`, `gradients` and `box_derivatives` for the `positions` (n, 3) and the `box` (3, 3), in nm."""
        if self._evaluate(positions, box, *self._further_arguments):
            return
        # A step over half of a skewed box needs the search for its image, which only the plain path has.
        values, gradients, box_derivatives, _ = self._projector.derivatives(_as_frame(positions, box))
        self.values[:] = np.nan_to_num(values[0])
        self.gradients[:, : gradients.shape[2]] = gradients[0]
        self.box_derivatives[:] = box_derivatives[0]


class ArgumentStep:
    """The step of a PYFUNCTION, whose arguments are the CV's features, computed by PLUMED's own actions.

    Attributes:
        names: The names of the values: the scores, then "residual".
    """

    def __init__(self, projector: Projector, names: tuple[str, ...], length: float) -> None:
        """Prepare the step of the CV `projector`, in an input whose unit of length is `length` nm."""
        self.names = names
        self._projector = projector
        # A reference's arguments may be periodic, which only PLUMED knows.
        self._may_be_periodic = projector.arguments is not None and len(projector.arguments.argument_centre) > 0
        self._scales: Floats | float = 1.0
        self._unchecked_lengths: list[int] = []  # the features by which the first step checks the units
        if projector.atomic is not None:
            self._scales = projector.atomic.unit_scales(length)
        if isinstance(projector.atomic, Internal):
            # The distances of atoms come first. That of two centres proves nothing: a ligand may start far away.
            self._unchecked_lengths = list(range(len(projector.atomic.part(PairDistances))))

    def __call__(self, action: Any) -> dict[str, tuple[float, Floats]]:
        """Return (value, gradient) by name, for the arguments that PLUMED's `action` holds at this step."""
        features = self._scales * action.arguments()
        origin = self._projector.origin
        if self._unchecked_lengths:
            ratios = features[self._unchecked_lengths] / origin[self._unchecked_lengths]
            _refuse_other_units(float(np.median(ratios)))
            self._unchecked_lengths = []
        if self._may_be_periodic:
            pairs = enumerate(zip(origin, features, strict=True))
            offsets = np.array([action.difference(n, start, feature) for n, (start, feature) in pairs])
        else:
            offsets = features - origin
        values = np.nan_to_num(self._projector.values_at(offsets[None]))
        gradients = self._scales * self._projector.slopes(offsets[None], values)
        results = zip(self.names, values[0].tolist(), gradients[0], strict=True)
        return {name: (value, gradient) for name, value, gradient in results}


def _by_axis(array: Floats) -> Floats:
    """Return a contiguous copy (..., 3, N) of an array over atoms (..., N, 3), as the compiled step wants it."""
    return np.array(array.swapaxes(-1, -2), order="C")


def _as_frame(positions: Floats, box: Floats) -> Snapshots:
    """Return PLUMED's `positions` (n, 3) and `box` (3, 3) as a trajectory of one frame."""
    return Snapshots.of(positions[None], real_boxes(box[None]))


def _refuse_other_units(ratio: float) -> None:
    """Raise if the `ratio` of the first step's distances to the reference's shows another unit of length.

    PYCV does not tell its units, so only the distances can show them.
    """
    if ratio > _LARGEST_RATIO or 0 < ratio < _SMALLEST_RATIO:
        error = PcavarsError(
            f"the atoms are {ratio:.3g} times as far apart as in the reference. Write the input with the --units of "
            "the run, or remove UNITS LENGTH from it; and give 'plumed driver' the right --length-units"
        )
        print(f"pcavars: {error}", file=sys.stderr, flush=True)  # an engine may show only PLUMED's outer message
        raise error
