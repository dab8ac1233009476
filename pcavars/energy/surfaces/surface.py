"""A free energy on a grid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats


class Surface(NamedTuple):
    """`free` and its `error` with one dimension for each of the `names`; NaN where they are unknown."""

    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    free: Floats
    error: Floats

    def marginal(self, slots: Sequence[int], thermal_energy: float) -> "Surface":
        """Along these variables, with the others integrated out and its minimum at zero. It has no errors."""
        others = [slot for slot in range(self.free.ndim) if slot not in slots]
        free = self.free.transpose(*slots, *others)
        if others:
            reduced = np.nan_to_num(free.reshape(*free.shape[: len(slots)], -1) / thermal_energy, nan=np.inf)
            free = -thermal_energy * np.logaddexp.reduce(-reduced, axis=-1)
            free[np.isinf(free)] = np.nan
        names, axes = (tuple(entries[slot] for slot in slots if entries) for entries in (self.names, self.axes))
        return Surface(names, axes, free - np.nanmin(free), np.full(free.shape, np.nan))  # type: ignore[arg-type]

    def lines(self) -> Iterator[str]:
        """As PLUMED writes a grid: the first variable runs fastest, and a blank line follows each of its sweeps."""
        yield f"#! FIELDS {' '.join(self.names)} free error\n"
        for name, axis in zip(self.names, self.axes, strict=True):
            yield f"#! SET min_{name} {_bound(axis.low)}\n#! SET max_{name} {_bound(axis.high)}\n"
            yield f"#! SET nbins_{name} {axis.size}\n#! SET periodic_{name} {str(axis.periodic).lower()}\n"
        columns = [*np.meshgrid(*(axis.points for axis in self.axes), indexing="ij"), self.free, self.error]
        sweep = self.axes[0].size
        template = ("%.9g " * len(self.axes) + "%.6f %.6f\n") * sweep + "\n" * (len(self.axes) > 1)
        for rows in np.column_stack([column.ravel(order="F") for column in columns]).reshape(-1, sweep * len(columns)):
            yield template % tuple(rows.tolist())


def without_plateau(free: Floats) -> Floats:
    """Beyond all hills or kernels their sum is level, which is no free energy."""
    is_level = free >= free.max() - 1e-9
    return np.where(is_level, np.nan, free) if 1 < is_level.sum() < free.size else free


def _bound(value: float) -> str:
    return ("-pi" if value < 0 else "pi") if abs(abs(value) - np.pi) < 1e-12 else f"{value:.12g}"
