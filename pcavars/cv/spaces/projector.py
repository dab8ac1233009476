"""The one calculation behind Models and References: linear values, a residual, and their derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.atoms import NO_ATOMS, Selection
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats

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


@dataclass(frozen=True, eq=False)
class Projector:
    """With d = features - origin: values p = coefficients @ d, and residual^2 = metric @ d^2 - p @ gram @ p.

    The D features are those of `atomic`, then those of `arguments`. Shapes: origin and metric (D,),
    coefficients (k, D), gram (k, k).
    """

    atomic: Coordinates | Internal | None
    arguments: Arguments | None
    origin: Floats
    coefficients: Floats
    metric: Floats
    gram: Floats
    labels: tuple[str, ...]

    @property
    def selection(self) -> Selection:
        return NO_ATOMS if self.atomic is None else self.atomic.selection

    @property
    def argument_names(self) -> tuple[str, ...]:
        return () if self.arguments is None else self.arguments.names

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.labels, "residual")

    def without_box(self) -> "Projector":
        """The same for frames whose molecules are whole already."""
        return replace(self, atomic=self.atomic and self.atomic.without_box())

    def offsets(self, frames: Snapshots) -> Floats:
        """The features (T, D), less the origin."""
        parts = [space.features(frames) for space in (self.atomic, self.arguments) if space is not None]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)) - self.origin

    def values(self, frames: Snapshots) -> Floats:
        """Projections and residual (T, k + 1). The residual is NaN where its square is negative, as in PLUMED."""
        return self.values_at(self.offsets(frames))

    def values_at(self, offsets: Floats) -> Floats:
        scores = offsets @ self.coefficients.T
        return np.column_stack([scores, self.residuals(offsets**2 @ self.metric, scores)])

    def residuals(self, squared_distances: Floats, scores: Floats) -> Floats:
        squares = squared_distances - ((scores @ self.gram) * scores).sum(axis=1)
        squares[np.abs(squares) <= RELATIVE_NOISE * squared_distances + ABSOLUTE_NOISE] = 0.0
        return np.sqrt(np.where(squares < 0, np.nan, squares))

    def slopes(self, offsets: Floats, values: Floats) -> Floats:
        """Gradients by the features (T, k + 1, D). A residual that is zero or undefined gets a zero gradient."""
        residuals = np.where(values[:, -1:] > 0, values[:, -1:], np.inf)
        of_residual = (self.metric * offsets - values[:, :-1] @ self.gram @ self.coefficients) / residuals
        of_scores = np.broadcast_to(self.coefficients, (len(offsets), *self.coefficients.shape))
        return np.concatenate([of_scores, of_residual[:, None]], axis=1)

    def derivatives(self, frames: Snapshots) -> Derivatives:
        offsets = self.offsets(frames)
        values = self.values_at(offsets)
        slopes = self.slopes(offsets, values)
        atoms, box, arguments = (np.zeros((*values.shape, *shape)) for shape in ((0, 3), (3, 3), (0,)))
        if self.atomic is not None:
            atoms, box = self.atomic.pull_back(frames, slopes[..., : self.atomic.size])
        if self.arguments is not None:
            arguments = self.arguments.pull_back(frames, slopes[..., -self.arguments.size :])
        return Derivatives(values, atoms, box, arguments)

    def numerical_derivatives(self, frames: Snapshots) -> Derivatives:
        """The same by central differences, at a cost of O(N^2)."""
        values = self.values(frames)
        pairs = zip(self._nudged(frames, _STEP), self._nudged(frames, -_STEP), strict=True)
        slopes = np.stack([self.values(up) - self.values(down) for up, down in pairs], axis=-1) / (2 * _STEP)
        atoms, strain, arguments = np.split(np.nan_to_num(slopes), np.cumsum([3 * len(self.selection), 9]), axis=-1)
        shape = (*values.shape, len(self.selection), 3)
        return Derivatives(values, atoms.reshape(shape), -strain.reshape(*values.shape, 3, 3), arguments)

    def _nudged(self, frames: Snapshots, step: float) -> Iterator[Snapshots]:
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
    """As DUMPDERIVATIVES prints them: time, parameter, one column a value. Arguments, then atoms, then the box."""
    _, atoms, box, arguments = derivatives
    parts = [arguments, *(part.reshape(*part.shape[:2], -1) for part in (atoms, box) if atoms.size)]
    table = np.concatenate(parts, axis=2).swapaxes(1, 2)
    count = table.shape[1]
    return np.column_stack(
        [np.repeat(times, count), np.tile(np.arange(count), len(times)), table.reshape(-1, table.shape[2])]
    )
