"""Kernel density estimates: weights are tallied on a fine grid, and a Gaussian is laid on each of its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats

_REACH = 4.0  # widths
_MOST_CELLS = {1: 4000, 2: 400, 3: 64}  # along each axis


@dataclass(frozen=True)
class Smoother:
    """From tallies on the `fine` axes to densities at the points of the `axes`, with Gaussians of these `widths`."""

    fine: Sequence[Axis]
    axes: Sequence[Axis]
    widths: Sequence[float]

    @classmethod
    def onto(cls, axes: Sequence[Axis], widths: Sequence[float], whole: Sequence[Axis]) -> "Smoother":
        """`whole` are axes that hold all frames, and know which variables are periodic."""
        fine = []
        for axis, width, whole_axis in zip(axes, widths, whole, strict=True):
            if whole_axis.periodic:
                low, high = whole_axis.low, whole_axis.high
            else:
                low = max(axis.low - _REACH * width, whole_axis.low - whole_axis.step)
                high = max(min(axis.high + _REACH * width, whole_axis.high + whole_axis.step), low + width)
            bins = int(np.clip(4 * (high - low) / width, 8, max(_MOST_CELLS[len(axes)], axis.size)))
            fine.append(Axis.between(low, high, bins, whole_axis.periodic))
        return cls(fine, axes, widths)

    def __call__(self, tallies: Floats) -> Floats:
        """(..., points) from (..., fine points), both flat."""
        lead = tallies.shape[:-1]
        values = tallies.reshape(-1, *(axis.size for axis in self.fine))
        for fine, axis, width in zip(self.fine, self.axes, self.widths, strict=True):
            offsets = fine.points[:, None] - axis.points
            if fine.periodic:
                offsets -= (fine.high - fine.low) * np.rint(offsets / (fine.high - fine.low))
            # Tallying has already spread each frame over one fine step.
            squares = offsets**2 / max(width**2 - fine.step**2 / 12, fine.step**2 / 12)
            values = np.tensordot(values, np.exp(-squares / 2) * (squares < _REACH**2), axes=(1, 0))
        return values.reshape(*lead, -1)
