"""Functions on a grid, as METAD writes them and as GRID_RFILE and EXTERNAL read them."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from pcavars.geometry.grids import Axis, cells_of
from pcavars.io.formats.tables.colvar import Colvar, parse_bound
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_NEGLIGIBLE_VALUE = 1e-7  # at a grid point whose value is smaller, the spline ignores the slopes


class GridFile(NamedTuple):
    """A function of n variables on a grid, as PLUMED stores it.

    Attributes:
        file: where it came from.
        names: the n variables.
        axes: the grid points along each.
        values: the function, with one dimension for each variable.
        slopes: (n, ...) its derivative along each variable, at the same points.
    """

    file: str
    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    values: Floats
    slopes: Floats

    def at(self, points: Floats, spline: bool = True) -> Floats:
        """Return the function's values (P,) at points (P, n). It stays level beyond the grid's edges.

        With `spline` they are interpolated by PLUMED's own spline, and else taken from the grid point below.
        """
        lower_indices: list[Ints] = []
        fractions = []  # of a step, from the grid point below
        for axis, coordinates in zip(self.axes, points.T, strict=True):
            steps = _steps_along(axis, coordinates)
            lower = np.floor(np.nan_to_num(steps)).astype(np.int64)
            lower_indices.append(lower)
            fractions.append((steps - lower) * float(spline))
        total = np.zeros(len(points))
        for corner in product((0, 1), repeat=len(self.axes)):
            total += self._corner_term(corner, lower_indices, fractions)
        return total

    def _corner_term(self, corner: tuple[int, ...], lower_indices: list[Ints], fractions: list[Floats]) -> Floats:
        """Return what one corner of their grid cells adds to the spline at P points: its value, times cubic weights.

        Args:
            corner: for each axis, 0 for the grid point below and 1 for that above.
            lower_indices: for each axis, the index (P,) of the grid point below.
            fractions: for each axis, how far (P,) the points lie above that one, in steps.
        """
        index = tuple(
            (lower + up) % axis.size for lower, up, axis in zip(lower_indices, corner, self.axes, strict=True)
        )
        value = self.values[index]
        divisor = np.where(np.abs(value) < _NEGLIGIBLE_VALUE, np.inf, value)
        term = value
        for axis, fraction, up, slopes in zip(self.axes, fractions, corner, self.slopes, strict=True):
            x = np.abs(fraction - up)  # the distance from the corner, in steps
            direction = 1 - 2 * up  # from the corner into the cell
            relative_slope = slopes[index] / divisor
            term = term * (1 - 3 * x**2 + 2 * x**3 + direction * relative_slope * x * (1 - x) ** 2 * axis.step)
        return term


def as_grid(table: Colvar) -> GridFile:
    """Interpret a table as one of PLUMED's grid files.

    Points that a sparse grid leaves out are zero. Of several grids in one file, the last counts.
    """
    names = tuple(name for name in table.names if f"nbins_{name}" in table.settings)
    try:
        axes = [_axis_from_settings(name, table.settings) for name in names]
        function = table.values[:, len(names)]
        derivatives = [table.column(f"der_{name}") for name in names]
        n_points = int(np.prod([axis.size for axis in axes]))
        cells = cells_of(axes, [table.column(name) for name in names])
    except (IndexError, KeyError, ValueError, ZeroDivisionError):
        raise PcavarsError(
            f"{table.file}: expected a grid with its '#! SET' lines and derivatives, found {listing(table.names, 12)}"
        ) from None
    filled = np.zeros((1 + len(names), n_points + 1))  # the last cell takes the rows that lie off the grid
    filled[:, cells] = [function, *derivatives]
    values, *slopes = filled[:, :-1].reshape(-1, *(axis.size for axis in axes))
    return GridFile(table.file, names, tuple(axes), values, np.array(slopes))


def _axis_from_settings(name: str, settings: Mapping[str, str]) -> Axis:
    """Make the axis of the variable `name` from the '#! SET' lines of a grid file."""
    is_periodic = settings[f"periodic_{name}"] == "true"
    low = parse_bound(settings[f"min_{name}"])
    high = parse_bound(settings[f"max_{name}"])
    n_steps = int(settings[f"nbins_{name}"])
    if not is_periodic:  # the file counts points, and both ends have one
        n_steps -= 1
    return Axis.between(low, high, n_steps, is_periodic)


def _steps_along(axis: Axis, coordinates: Floats) -> Floats:
    """Return how many steps coordinates (P,) lie above an axis's first point: wrapped if periodic, else clipped."""
    steps = (coordinates - axis.low) / axis.step
    if axis.periodic:
        return steps % axis.size
    return np.clip(steps, 0, axis.size - 1 - 1e-9)
