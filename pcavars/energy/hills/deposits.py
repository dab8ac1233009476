"""What metadynamics has deposited: the hills of all its walkers, on top of any grid from which it started."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.hills import sums as hill_sums
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.finding import FileCache
from pcavars.geometry.grids import Axis, mesh
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.grid_file import GridFile, as_grid
from pcavars.io.formats.tables.hills import Hills, as_hills, merge_hills
from pcavars.io.timeline import elapsed, spacing
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_HILLS_IN_FINGERPRINT = 20
_LEAST_BIAS = 1e-6  # a grid point with no more than this holds none
_MOST_PROBES = 200  # points at which a grid is compared with a sum of hills
_LOWEST_PROBE = 0.2  # of the grid's highest bias


@dataclass(frozen=True, eq=False)
class Deposit:
    """The bias of one metadynamics. Its energies are those that the run felt, in the run's own unit.

    Attributes:
        hills: the H hills of all walkers, on n variables.
        start: the grid of bias from which the run started, if any.
        absorbed: how many of the first hills that grid already holds.
    """

    hills: Hills
    start: GridFile | None = None
    absorbed: int = 0

    def __len__(self) -> int:
        return len(self.hills.heights)

    @property
    def files(self) -> list[str]:
        """The names of the files that hold this bias: that of the starting grid, if any, and those of the hills."""
        if self.start is None:
            return list(self.hills.files)
        return [self.start.file, *self.hills.files]

    @property
    def bias_factor(self) -> float:
        """The well-tempered bias factor of the last hill; at most 1 if it is not tempered."""
        return float(self.hills.bias_factors[-1])

    @cached_property
    def is_shared(self) -> bool:
        """Whether the hills are of walkers that read each other's files. Only those write wall-clock times."""
        return bool(self.hills.clocks.any())

    @cached_property
    def fingerprint(self) -> bytes:
        """A key made of the first hills' centres, which is the same for all walkers, even if each has its own copy."""
        times = self.hills.times
        last_time = times[min(len(self), _HILLS_IN_FINGERPRINT) - 1]
        return np.sort(self.hills.centres[:, 0][times <= last_time]).tobytes()

    @property
    def support(self) -> Floats:
        """The points (P, n) at which the starting grid holds any bias; none without such a grid."""
        if self.start is None:
            return self.hills.centres[:0]
        return mesh(self.start.axes)[self.start.values.ravel() > _LEAST_BIAS]

    @cached_property
    def by_wall_clock(self) -> "Deposit":
        """The same bias with its hills in the order of writing, which matters if walkers did not start together."""
        order = np.argsort(self.hills.clocks, kind="stable")
        return replace(self, hills=self.hills.take(order))

    @cached_property
    def elapsed_times(self) -> Floats:
        """The hills' times (H,) on one clock that never goes back."""
        return elapsed(self.hills.times)

    def as_parallel(self) -> "Deposit":
        """Return this bias as PBMETAD feels it, which never stretches its Gaussians although its files say so."""
        return replace(self, hills=self.hills._replace(stretched=False))

    def at(self, points: Floats, counts: Ints | None = None) -> Floats:
        """Return the bias (P,) at points (P, n): after all hills, or for each point after the first `counts` (P,)."""
        hills = self.hills
        total = hill_sums.at_points(hills, hills.deposited, points, counts)
        if self.start is None:
            return total
        already_in_start = hill_sums.at_points(hills, hills.deposited, points, np.full(len(points), self.absorbed))
        return total - already_in_start + self.start.at(points)

    def beneath(self, chosen: Ints) -> Floats:
        """Return the bias at the centre of each of the hills with the `chosen` numbers, just before it was laid.

        Walkers' hills of one time do not feel each other.
        """
        first_of_each_time = np.flatnonzero(np.diff(self.hills.times, prepend=np.nan))
        n_earlier_hills = first_of_each_time[np.searchsorted(first_of_each_time, chosen, side="right") - 1]
        return self.at(self.hills.centres[chosen], n_earlier_hills)

    def axes(self, per_reach: float = 10.0, most: int = 1 << 30) -> list[Axis]:
        """Return the axes of a grid that covers all hills, and the bias of the starting grid.

        Each has `per_reach` points from the narrowest hill's centre to its cutoff, within a budget of `most` an axis.
        """
        return hill_sums.covering_axes(self.hills, per_reach, most, self.support)

    def on_grid(self, axes: Sequence[Axis], counts: Sequence[int], as_free_energy: bool = False) -> Iterator[Floats]:
        """Yield the bias on a grid with these axes, after each of the rising `counts` of hills.

        `as_free_energy` includes the factor of well-tempering, so that the grids estimate minus the free energy.
        """
        hills = self.hills
        heights = hills.heights if as_free_energy else hills.deposited
        base = np.zeros(1)
        if self.start is not None:
            shape = [axis.size for axis in axes]
            base = self.start.at(mesh(axes)).reshape(shape) * heights[0] / hills.deposited[0]
            base -= next(hill_sums.on_grid(hills, heights, axes, [self.absorbed]))
        return (grid + base for grid in hill_sums.on_grid(hills, heights, axes, counts))


def parallel_bias(biases: Floats, thermal_energy: float) -> Floats:
    """Combine the biases (n, T) of n variables into the bias (T,) of PBMETAD, which is -kT ln mean(exp(-V / kT))."""
    least = biases.min(axis=0)
    if len(biases) == 1:
        return least
    return least - thermal_energy * np.log(np.exp((least - biases) / thermal_energy).mean(axis=0))


def read_deposit(paths: Sequence[Path], files: FileCache) -> Deposit:
    """Read and merge the HILLS files of walkers, through the cache `files`. A copy of another file counts once."""

    def read() -> Deposit:
        """Read the files, and merge their hills."""
        parts = [as_hills(files.table(path)) for path in paths]
        return Deposit(merge_hills(without_copies(parts)))

    return files.once(("deposit", *paths), read)


def without_copies(parts: Sequence[Hills]) -> list[Hills]:
    """Return these sets of hills in their order, without any that is a copy of another or of its beginning.

    A copy that was taken before the run ended is the beginning of its original.
    """
    originals_by_first_centre: dict[bytes, list[Hills]] = {}
    kept = set()
    for part in sorted(parts, key=lambda hills: -len(hills.times)):
        originals = originals_by_first_centre.setdefault(part.centres[:1].tobytes(), [])
        if not any(_begins_with(original, part) for original in originals):
            originals.append(part)
            kept.add(id(part))
    return [part for part in parts if id(part) in kept]


def _begins_with(hills: Hills, beginning: Hills) -> bool:
    """Return whether the first of `hills` have the centres and widths of all hills in `beginning`."""
    first = hills.take(slice(len(beginning.times)))
    return np.array_equal(beginning.centres, first.centres) and np.array_equal(beginning.factors, first.factors)


def with_input_settings(
    deposit: Deposit, action: Action, description: RunDescription, slot: int, files: FileCache
) -> Deposit:
    """Return the deposit with what only the PLUMED input tells: its INTERVAL, and the grid that it started from.

    Args:
        deposit: the hills as their files give them.
        action: the metadynamics action that wrote them.
        description: the input or log in which that action stands.
        slot: which of the action's grid files is of these hills. PBMETAD has one for each variable.
        files: the cache through which the grid is read.
    """
    if action.has("INTERVAL"):
        low, high = action.numbers("INTERVAL", count=2).tolist()
        deposit = Deposit(deposit.hills._replace(interval=(low, high)))
    state = action.facts.state
    assert state is not None
    grid_read = _file_in_slot(action, state.read, slot)
    grid_written = _file_in_slot(action, state.write, slot)
    if not grid_read:
        return deposit
    path = next(description.places(grid_read, Path(deposit.hills.files[0]).parent), None)
    if path is None:
        return deposit  # the hills may go back to the start, and their heights will tell
    grid = as_grid(files.table(path))
    if len(grid.axes) != len(deposit.hills.names):
        raise PcavarsError(f"{path}, the GRID_RFILE of {action.title}, is not on the CVs of {deposit.files[0]}")
    if sums_to_grid(deposit, grid):
        return deposit
    if grid_read == grid_written:
        return Deposit(deposit.hills, grid, absorbed=_hills_before_last_saving(deposit.hills, action))
    return Deposit(deposit.hills, grid)


def _file_in_slot(action: Action, keyword: str, slot: int) -> str:
    """Return the file name at the place `slot` in the list that a keyword of the action gives, or "" if none."""
    names = action.words(keyword)
    if slot < len(names):
        return names[slot]
    return ""


def sums_to_grid(deposit: Deposit, grid: GridFile) -> bool:
    """Return whether a grid of bias is just the sum of the deposit's first hills, as where a restart appended more."""
    points = mesh(grid.axes)
    values = grid.values.ravel()
    probes = np.flatnonzero(values >= _LOWEST_PROBE * values.max())
    probes = probes[:: len(probes) // _MOST_PROBES + 1]

    def bias_after(count: int) -> Floats:
        """Return the bias at the probed grid points after the first `count` hills."""
        return deposit.at(points[probes], np.full(len(probes), count))

    # The bias only grows, so bisection finds the number of hills at which it reaches the grid's.
    nearly_all = 0.9999 * values[probes].sum()
    count = bisect_left(range(len(deposit)), nearly_all, key=lambda count: bias_after(count).sum())
    tolerance = 0.002 * values.max() + 0.1 * deposit.hills.deposited[count - 1]
    return bool(np.abs(bias_after(count) - values[probes]).max() <= tolerance)


def _hills_before_last_saving(hills: Hills, action: Action) -> int:
    """Return how many hills the action had laid when it last wrote its grid, by its GRID_WSTRIDE and PACE."""
    saving_interval = spacing(hills.times) * action.number("GRID_WSTRIDE") / action.number("PACE")
    if not saving_interval > 0:
        return len(hills.times)
    # The run ended before its next hill, so it may have saved once more after its last.
    last_saving = np.floor(hills.times[-1] / saving_interval + 1e-6) * saving_interval
    return int(np.count_nonzero(hills.times <= last_saving + 1e-6 * saving_interval))
