"""A free energy on a grid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats

_SAME_END = 0.002  # of a range


class Surface(NamedTuple):
    """A free-energy surface on a grid.

    Attributes:
        names: Those of its CVs.
        axes: The grid along each CV.
        free: The free energy, with one dimension for each CV; NaN where it is unknown.
        error: One standard error of that, in the same shape; NaN where it is unknown.
    """

    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    free: Floats
    error: Floats

    def __repr__(self) -> str:
        return f"<Surface: {' x '.join(map(str, self.free.shape))} points along {', '.join(self.names)}>"

    def marginal(self, slots: Sequence[int], thermal_energy: float) -> "Surface":
        """Return the surface along the CVs with the numbers `slots`, with the others integrated out, and no errors."""
        free = marginal_free_energy(self.free, slots, thermal_energy)
        names = tuple(self.names[slot] for slot in slots)
        axes = tuple(self.axes[slot] for slot in slots)
        return Surface(names, axes, free, np.full(free.shape, np.nan))

    def lines(self) -> Iterator[str]:
        """Yield the text of a PLUMED grid: the first CV runs fastest, and a blank line follows each of its sweeps."""
        yield f"#! FIELDS {' '.join(self.names)} free error\n"
        for name, axis in zip(self.names, self.axes, strict=True):
            yield f"#! SET min_{name} {_bound_as_text(axis.low)}\n#! SET max_{name} {_bound_as_text(axis.high)}\n"
            yield f"#! SET nbins_{name} {axis.size}\n#! SET periodic_{name} {str(axis.periodic).lower()}\n"
        columns = [*np.meshgrid(*(axis.points for axis in self.axes), indexing="ij"), self.free, self.error]
        table = np.column_stack([column.ravel(order="F") for column in columns])
        rows_a_sweep = self.axes[0].size
        template = ("%.9g " * len(self.axes) + "%.6f %.6f\n") * rows_a_sweep
        if len(self.axes) > 1:
            template += "\n"
        for sweep in table.reshape(-1, rows_a_sweep * len(columns)):
            yield template % tuple(sweep.tolist())


def marginal_free_energy(free: Floats, slots: Sequence[int], thermal_energy: float) -> Floats:
    """Return a free energy on a grid along its dimensions `slots`, the others integrated out, and its minimum at 0."""
    others = [slot for slot in range(free.ndim) if slot not in slots]
    free = free.transpose(*slots, *others)
    if others:
        reduced = np.nan_to_num(free.reshape(*free.shape[: len(slots)], -1) / thermal_energy, nan=np.inf)
        free = -thermal_energy * np.logaddexp.reduce(-reduced, axis=-1)
        free[np.isinf(free)] = np.nan
    return free - np.nanmin(free)


def without_plateau(free: Floats) -> Floats:
    """Return a sum of hills or kernels with NaN beyond all of them. There it is level, which is no free energy."""
    is_level = free >= free.max() - 1e-9
    if 1 < is_level.sum() < free.size:
        return np.where(is_level, np.nan, free)
    return free


def is_whole_turn(span: tuple[float, float], domain: tuple[float, float], length: float) -> bool:
    """Return whether a `span` has the ends of a periodic CV's `domain`, to a small share of this `length`."""
    return bool(np.allclose(span, domain, atol=_SAME_END * length))


def _bound_as_text(value: float) -> str:
    """Write the end of an axis as PLUMED does: as a number, or as pi or -pi."""
    if abs(value - np.pi) < 1e-12:
        return "pi"
    if abs(value + np.pi) < 1e-12:
        return "-pi"
    return f"{value:.12g}"
