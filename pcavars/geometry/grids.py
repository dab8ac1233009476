"""Regular grids as PLUMED lays them out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats, Ints

_ROWS_AT_ONCE = 1 << 15  # stay in the cache


class Axis(NamedTuple):
    """One axis of a regular grid.

    Attributes:
        low: the first point.
        step: the distance between neighbouring points.
        size: the number of points.
        periodic: whether the axis wraps around. It then has no point at its upper end, which is its lower one.
    """

    low: float
    step: float
    size: int
    periodic: bool

    @property
    def points(self) -> Floats:
        """The coordinates (size,) of the axis's points."""
        return self.low + self.step * np.arange(self.size)

    @property
    def high(self) -> float:
        """The upper end of the axis: its last point, or one step beyond that if it is periodic."""
        if self.periodic:
            return self.low + self.step * self.size
        return self.low + self.step * (self.size - 1)

    @classmethod
    def between(cls, low: float, high: float, bins: int, periodic: bool) -> "Axis":
        """Make the axis whose points divide the range from `low` to `high` into `bins` equal steps."""
        size = bins if periodic else bins + 1
        return cls(float(low), float(high - low) / bins, size, periodic)

    @classmethod
    def of_bins(cls, low: float, high: float, bins: int) -> "Axis":
        """Make the axis whose points are the centres of `bins` equal bins that hold all values from `low` to `high`."""
        step = float(high - low) * (1 + 1e-9) / bins  # a little wider, so that both ends lie inside
        first_centre = float(low + high - step * (bins - 1)) / 2
        return cls(first_centre, step, bins, periodic=False)


def cells_of(axes: Sequence[Axis], columns: Sequence[Floats]) -> Ints:
    """Return the flat index (T,) of the grid point nearest each of T samples.

    `columns` holds the samples' values (T,) along each axis. A sample off the grid gets the number of grid points.
    """
    all_cells = np.zeros(len(columns[0]), np.int32)
    for start in range(0, len(all_cells), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        cells = all_cells[rows]  # a view, which is filled in place
        is_off_grid = np.zeros(len(cells), bool)
        for axis, values in zip(axes, columns, strict=True):
            places = np.rint((values[rows] - axis.low) / axis.step)
            if axis.periodic:
                places = places % axis.size
            else:
                places = np.clip(places, -1, axis.size)
            is_off_grid |= (places < 0) | (places >= axis.size)
            cells[:] = cells * axis.size + places
        cells[is_off_grid] = np.prod([axis.size for axis in axes])
    return all_cells


def mesh(axes: Sequence[Axis]) -> Floats:
    """Return the coordinates (points, axes) of all points of a grid, in the order of their flat indices."""
    coordinates = np.meshgrid(*(axis.points for axis in axes), indexing="ij")
    return np.stack(coordinates, axis=-1).reshape(-1, len(axes))
