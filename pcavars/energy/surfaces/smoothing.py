"""Kernel density estimates: weights are tallied on a fine grid, and a Gaussian is laid on each of its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats

_REACH = 4.0  # widths
_CELLS_A_WIDTH = 4
_FEWEST_CELLS = 8  # along each axis
_MOST_CELLS = {1: 4000, 2: 400, 3: 64}  # along each axis, by the number of CVs


@dataclass(frozen=True)
class Smoother:
    """A linear map from weights that are tallied on a fine grid to a kernel density estimate on another.

    Attributes:
        fine: The axes on which the weights are tallied.
        axes: The axes at whose points the density is wanted.
        widths: The standard deviation of the Gaussian kernel along each axis.
    """

    fine: Sequence[Axis]
    axes: Sequence[Axis]
    widths: Sequence[float]

    @classmethod
    def onto(cls, axes: Sequence[Axis], widths: Sequence[float], whole: Sequence[Axis]) -> "Smoother":
        """Make the smoother onto these `axes` for kernels of these `widths`, choosing its fine grid.

        `whole` are axes that hold all frames, and know which CVs are periodic.
        """
        fine = []
        for axis, width, whole_axis in zip(axes, widths, whole, strict=True):
            if whole_axis.periodic:
                low = whole_axis.low
                high = whole_axis.high
            else:
                low = max(axis.low - _REACH * width, whole_axis.low - whole_axis.step)
                high = min(axis.high + _REACH * width, whole_axis.high + whole_axis.step)
                high = max(high, low + width)
            most = max(_MOST_CELLS[len(axes)], axis.size)
            bins = int(np.clip(_CELLS_A_WIDTH * (high - low) / width, _FEWEST_CELLS, most))
            fine.append(Axis.between(low, high, bins, whole_axis.periodic))
        return cls(fine, axes, widths)

    def __call__(self, tallies: Floats) -> Floats:
        """Return the unnormalised density (..., points) for `tallies` (..., fine points). Both grids are flat."""
        values = tallies.reshape(-1, *(axis.size for axis in self.fine))
        for fine, axis, width in zip(self.fine, self.axes, self.widths, strict=True):
            values = np.tensordot(values, _kernel_matrix(fine, axis, width), axes=(1, 0))
        return values.reshape(*tallies.shape[:-1], -1)


def _kernel_matrix(fine: Axis, axis: Axis, width: float) -> Floats:
    """Return a Gaussian of this `width` around each point of the `fine` axis (rows), at each point of the `axis`."""
    offsets = fine.points[:, None] - axis.points
    if fine.periodic:
        period = fine.high - fine.low
        offsets -= period * np.rint(offsets / period)
    # Tallying has already spread each frame over one fine step.
    variance_of_a_step = fine.step**2 / 12
    squares = offsets**2 / max(width**2 - variance_of_a_step, variance_of_a_step)
    return np.exp(-squares / 2) * (squares < _REACH**2)
