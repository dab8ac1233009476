"""The one calculation behind Models and References: linear values, a residual, and their derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.walked import AtomSpace
from pcavars.io.atoms import NO_ATOMS, Selection
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats
from pcavars.support.errors import number_of

# A squared residual is a difference of two sums. Below these bounds it is rounding noise, and counts as zero.
RELATIVE_NOISE = 1e-13
ABSOLUTE_NOISE = 1e-24
_STEP = 1e-6  # of central differences: nm, an argument's unit, or strain


class Derivatives(NamedTuple):
    """Values and derivatives for T frames and K columns, which are the projections and then the residual.

    Attributes:
        values: The values (T, K).
        atoms: The derivatives (T, K, N, 3) by the positions of the CV's atoms, per nm.
        box: PLUMED's box derivative (T, K, 3, 3), which is minus the sum of position (outer) gradient.
        arguments: The derivatives (T, K, m) by the named arguments.
    """

    values: Floats
    atoms: Floats
    box: Floats
    arguments: Floats

    def __repr__(self) -> str:
        n_frames, n_values = self.values.shape
        inputs = f"{number_of(self.atoms.shape[2], 'atom')} and {number_of(self.arguments.shape[2], 'argument')}"
        return f"<Derivatives: {number_of(n_values, 'value')} in {number_of(n_frames, 'frame')}, by {inputs}>"


@dataclass(frozen=True, eq=False)
class Projector:
    """A linear map from frames to k projections, with the residual that they leave.

    With the offsets d = features - origin, the projections are ``p = coefficients @ d``, and the squared residual is
    ``metric @ d^2 - p @ gram @ p``.

    Attributes:
        atomic: The space of the first features, which come from atoms; or None.
        arguments: The space of the remaining features, which are named values; or None.
        origin: The features (D,) at which all values are zero.
        coefficients: Each projection's gradient by the features (k, D).
        metric: Each feature's weight (D,) in the squared distance from the origin.
        gram: The matrix (k, k) that turns projections into the squared distance that they account for.
        labels: The names of the projections.
    """

    atomic: AtomSpace | None
    arguments: Arguments | None
    origin: Floats
    coefficients: Floats
    metric: Floats
    gram: Floats
    labels: tuple[str, ...]

    @property
    def selection(self) -> Selection:
        """The atoms that it reads from each frame."""
        return NO_ATOMS if self.atomic is None else self.atomic.selection

    @property
    def argument_names(self) -> tuple[str, ...]:
        """The names of the arguments that it reads from each frame."""
        return () if self.arguments is None else self.arguments.names

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its values: the projections, and then "residual"."""
        return (*self.labels, "residual")

    def without_box(self) -> "Projector":
        """Return the same projector for frames whose molecules are whole already."""
        if self.atomic is None:
            return self
        return replace(self, atomic=self.atomic.without_box())

    def offsets(self, frames: Snapshots) -> Floats:
        """Compute the frames' features (T, D), less the origin."""
        parts = [space.features(frames) for space in (self.atomic, self.arguments) if space is not None]
        if len(parts) == 1:  # saves a copy
            return parts[0] - self.origin
        return np.concatenate(parts, axis=1) - self.origin

    def values(self, frames: Snapshots) -> Floats:
        """Compute the projections and the residual (T, k + 1) of the frames."""
        return self.values_at(self.offsets(frames))

    def values_at(self, offsets: Floats) -> Floats:
        """Compute the projections and the residual (T, k + 1) from the features' `offsets` (T, D) from the origin."""
        scores = offsets @ self.coefficients.T
        squared_distances = offsets**2 @ self.metric
        return np.column_stack([scores, self.residuals(squared_distances, scores)])

    def residuals(self, squared_distances: Floats, scores: Floats) -> Floats:
        """Compute the residuals (T,) from the squared distances (T,) to the origin and the projections (T, k).

        A residual is NaN where its square is negative beyond rounding noise, as in PLUMED.
        """
        squares = squared_distances - ((scores @ self.gram) * scores).sum(axis=1)
        squares[np.abs(squares) <= RELATIVE_NOISE * squared_distances + ABSOLUTE_NOISE] = 0.0
        return np.sqrt(np.where(squares < 0, np.nan, squares))

    def slopes(self, offsets: Floats, values: Floats) -> Floats:
        """Give the gradients (T, k + 1, D) by the features of the `values` (T, k + 1) at these `offsets` (T, D).

        A residual that is zero or undefined gets a zero gradient.
        """
        scores = values[:, :-1]
        residuals = np.where(values[:, -1:] > 0, values[:, -1:], np.inf)
        of_residual = (self.metric * offsets - scores @ self.gram @ self.coefficients) / residuals
        of_scores = np.broadcast_to(self.coefficients, (len(offsets), *self.coefficients.shape))
        return np.concatenate([of_scores, of_residual[:, None]], axis=1)

    def derivatives(self, frames: Snapshots) -> Derivatives:
        """Compute the frames' values with their analytic derivatives by the atoms, the box and the arguments."""
        offsets = self.offsets(frames)
        values = self.values_at(offsets)
        slopes = self.slopes(offsets, values)
        by_atoms: Floats = np.zeros((*values.shape, 0, 3))
        by_box: Floats = np.zeros((*values.shape, 3, 3))
        by_arguments: Floats = np.zeros((*values.shape, 0))
        if self.atomic is not None:
            by_atoms, by_box = self.atomic.pull_back(frames, slopes[..., : self.atomic.size])
        if self.arguments is not None:
            by_arguments = self.arguments.pull_back(frames, slopes[..., -self.arguments.size :])
        return Derivatives(values, by_atoms, by_box, by_arguments)

    def numerical_derivatives(self, frames: Snapshots) -> Derivatives:
        """Compute the frames' values with their derivatives by central differences, at a cost of O(N^2) for N atoms."""
        values = self.values(frames)
        pairs = zip(self._nudged(frames, _STEP), self._nudged(frames, -_STEP), strict=True)
        slopes = np.stack([self.values(up) - self.values(down) for up, down in pairs], axis=-1) / (2 * _STEP)
        n_atoms = len(self.selection)
        by_atoms, by_strain, by_arguments = np.split(np.nan_to_num(slopes), [3 * n_atoms, 3 * n_atoms + 9], axis=-1)
        by_box = -by_strain.reshape(*values.shape, 3, 3)
        return Derivatives(values, by_atoms.reshape(*values.shape, n_atoms, 3), by_box, by_arguments)

    def _nudged(self, frames: Snapshots, step: float) -> Iterator[Snapshots]:
        """Yield the frames with one input at a time changed by `step`: each coordinate, nine strains, each argument."""
        for atom, axis in np.ndindex(len(self.selection), 3):
            positions = frames.positions.copy()
            positions[:, atom, axis] += step
            yield frames._replace(positions=positions)
        for strain in np.eye(3) + step * np.eye(9).reshape(9, 3, 3):
            boxes = None if frames.boxes is None else frames.boxes @ strain
            yield frames._replace(positions=frames.positions @ strain, boxes=boxes)
        for nudge in step * np.eye(len(self.argument_names)):
            yield frames._replace(arguments=frames.arguments + nudge)


def derivative_rows(times: Floats, derivatives: Derivatives) -> Floats:
    """Lay out the derivatives of frames with these `times` (T,) as PLUMED's DUMPDERIVATIVES prints them.

    A row holds the time, a parameter's number, and each value's derivative by that parameter. The parameters are the
    arguments, then the atoms' coordinates, and then the nine of the box if there are atoms.
    """
    n_frames, n_values = derivatives.values.shape
    parts = [derivatives.arguments]
    if derivatives.atoms.size:
        parts.append(derivatives.atoms.reshape(n_frames, n_values, -1))
        parts.append(derivatives.box.reshape(n_frames, n_values, -1))
    table = np.concatenate(parts, axis=2).swapaxes(1, 2)
    n_parameters = table.shape[1]
    parameters = np.tile(np.arange(n_parameters), len(times))
    return np.column_stack([np.repeat(times, n_parameters), parameters, table.reshape(-1, n_values)])
