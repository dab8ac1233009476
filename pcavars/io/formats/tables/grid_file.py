"""Functions on a grid, as METAD writes them and as GRID_RFILE and EXTERNAL read them."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pcavars.geometry.grids import Axis, cells_of
from pcavars.io.formats.tables.colvar import Colvar, parse_bound
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing


class GridFile(NamedTuple):
    """`values` with one dimension for each of the `names`, and their `slopes` (n, ...) along each."""

    file: str
    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    values: Floats
    slopes: Floats

    def at(self, points: Floats, spline: bool = True) -> Floats:
        """(P,) at points (P, n), by PLUMED's own spline, or else as at the grid point below. Level beyond the edges."""
        lows, shares = [], []
        for axis, column in zip(self.axes, points.T, strict=True):
            places = (column - axis.low) / axis.step
            places = places % axis.size if axis.periodic else np.clip(places, 0, axis.size - 1 - 1e-9)
            lows.append(np.floor(np.nan_to_num(places)).astype(np.int64))
            shares.append((places - lows[-1]) * spline)
        total = np.zeros(len(points))
        for corner in product((0, 1), repeat=len(self.axes)):
            index = tuple((low + up) % axis.size for low, up, axis in zip(lows, corner, self.axes, strict=True))
            value = term = self.values[index]
            for axis, share, up, slopes in zip(self.axes, shares, corner, self.slopes, strict=True):
                x = np.abs(share - up)
                rate = slopes[index] / np.where(np.abs(value) < 1e-7, np.inf, value)
                term = term * (1 - 3 * x**2 + 2 * x**3 + (1 - 2 * up) * rate * x * (1 - x) ** 2 * axis.step)
            total += term
        return total


def as_grid(table: Colvar) -> GridFile:
    """Points that a sparse grid leaves out are zero. Of several grids in one file, the last counts."""
    names, settings = tuple(name for name in table.names if f"nbins_{name}" in table.settings), table.settings
    try:
        axes = []
        for name in names:
            is_periodic = settings[f"periodic_{name}"] == "true"
            low, high = (parse_bound(settings[f"{end}_{name}"]) for end in ("min", "max"))
            axes.append(Axis.between(low, high, int(settings[f"nbins_{name}"]) - (not is_periodic), is_periodic))
        columns = [table.values[:, len(names)], *(table.column(f"der_{name}") for name in names)]
        size = int(np.prod([axis.size for axis in axes]))
        cells = cells_of(axes, [table.column(name) for name in names])
    except (IndexError, KeyError, ValueError, ZeroDivisionError):
        raise PcavarsError(
            f"{table.file}: expected a grid with its '#! SET' lines and derivatives, found {listing(table.names, 12)}"
        ) from None
    filled = np.zeros((len(columns), size + 1))
    filled[:, cells] = columns
    values, *slopes = filled[:, :-1].reshape(-1, *(axis.size for axis in axes))
    return GridFile(table.file, names, tuple(axes), values, np.array(slopes))
