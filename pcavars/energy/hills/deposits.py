"""What metadynamics has deposited: the hills of all its walkers, on top of any grid from which it started."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.hills import sums as hill_sums
from pcavars.energy.records.description import Description
from pcavars.energy.records.finding import Files
from pcavars.geometry.grids import Axis, mesh
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.grid_file import GridFile, as_grid
from pcavars.io.formats.tables.hills import Hills, as_hills, merged
from pcavars.io.timeline import elapsed, spacing
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError


@dataclass(frozen=True, eq=False)
class Deposit:
    """Energies are those that the run felt, in its own unit. The `start` already holds the first `absorbed` hills."""

    hills: Hills
    start: GridFile | None = None
    absorbed: int = 0

    def __len__(self) -> int:
        return len(self.hills.heights)

    @property
    def files(self) -> list[str]:
        return [*([self.start.file] if self.start else []), *self.hills.files]

    @property
    def bias_factor(self) -> float:
        return float(self.hills.bias_factors[-1])

    @cached_property
    def is_shared(self) -> bool:
        """Whether walkers wrote it who read each other's files."""
        return bool(self.hills.clocks.any())

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for all walkers, also where each has a copy of the hills."""
        return np.sort(self.hills.centres[:, 0][self.hills.times <= self.hills.times[min(len(self), 20) - 1]]).tobytes()

    @property
    def support(self) -> Floats:
        """(P, n) the points at which the start holds any bias."""
        return self.hills.centres[:0] if self.start is None else mesh(self.start.axes)[self.start.values.ravel() > 1e-6]

    @cached_property
    def by_wall_clock(self) -> "Deposit":
        """In the order in which walkers who did not start together wrote their hills."""
        return replace(self, hills=self.hills.take(np.argsort(self.hills.clocks, kind="stable")))

    @cached_property
    def elapsed_times(self) -> Floats:
        """(H,) on one clock that never goes back."""
        return elapsed(self.hills.times)

    def as_parallel(self) -> "Deposit":
        """As PBMETAD feels it: that never stretches its Gaussians, although its files say so."""
        return replace(self, hills=self.hills._replace(stretched=False))

    def at(self, points: Floats, counts: Ints | None = None) -> Floats:
        """(P,) at points (P, n): of all hills, or for each point after its first `counts`."""
        hills = self.hills
        total = hill_sums.at_points(hills, hills.deposited, points, counts)
        if self.start is None:
            return total
        held = hill_sums.at_points(hills, hills.deposited, points, np.full(len(points), self.absorbed))
        return total - held + self.start.at(points)

    def beneath(self, chosen: Ints) -> Floats:
        """The bias on which these hills were laid. Walkers' hills of one time do not feel each other."""
        firsts = np.flatnonzero(np.diff(self.hills.times, prepend=np.nan))
        return self.at(self.hills.centres[chosen], firsts[np.searchsorted(firsts, chosen, side="right") - 1])

    def axes(self, per_reach: float = 10.0, most: int = 1 << 30) -> list[Axis]:
        """Axes that hold all of it."""
        return hill_sums.covering_axes(self.hills, per_reach, most, self.support)

    def on_grid(self, axes: Sequence[Axis], counts: Sequence[int], as_free_energy: bool = False) -> Iterator[Floats]:
        """After each of these rising counts of hills. `as_free_energy` adds the factor of well-tempering."""
        hills = self.hills
        heights, base = hills.heights if as_free_energy else hills.deposited, np.zeros(1)
        if self.start is not None:
            base = self.start.at(mesh(axes)).reshape([axis.size for axis in axes]) * heights[0] / hills.deposited[0]
            base -= next(hill_sums.on_grid(hills, heights, axes, [self.absorbed]))
        return (grid + base for grid in hill_sums.on_grid(hills, heights, axes, counts))


def parallel_bias(biases: Floats, thermal_energy: float) -> Floats:
    """(T,) what PBMETAD makes of the biases (n, T) of its variables. Of one it is that bias."""
    least = biases.min(axis=0)
    if len(biases) == 1:
        return least
    return least - thermal_energy * np.log(np.exp((least - biases) / thermal_energy).mean(axis=0))


def read_deposit(paths: Sequence[Path], files: Files) -> Deposit:
    """Of walkers' files. One that is only a copy of another counts once."""

    def read() -> Deposit:
        return Deposit(merged(without_copies([as_hills(files.table(path)) for path in paths])))

    return files.once(("deposit", *paths), read)


def without_copies(parts: Sequence[Hills]) -> list[Hills]:
    """A copy that was taken before the run ended is the start of its original."""
    kept: dict[bytes, list[Hills]] = {}  # by their first hill
    for part in sorted(parts, key=lambda hills: -len(hills.times)):
        alike = kept.setdefault(part.centres[:1].tobytes(), [])
        starts = (other.take(slice(len(part.times))) for other in alike)
        if not any(
            np.array_equal(part.centres, start.centres) and np.array_equal(part.factors, start.factors)
            for start in starts
        ):
            alike.append(part)
    return [part for part in parts if any(part is other for other in kept[part.centres[:1].tobytes()])]


def as_run(deposit: Deposit, action: Action, description: Description, slot: int, files: Files) -> Deposit:
    """With what only the input tells: its INTERVAL, and the grid that it started from. `slot` is as in PBMETAD."""
    if action.has("INTERVAL"):
        low, high = action.numbers("INTERVAL", count=2).tolist()
        deposit = Deposit(deposit.hills._replace(interval=(low, high)))
    state = action.facts.state
    assert state is not None
    read, written = ("".join(action.words(keyword)[slot : slot + 1]) for keyword in (state.read, state.write))
    if not read:
        return deposit
    path = next(description.places(read, Path(deposit.hills.files[0]).parent), None)
    if path is None:
        return deposit  # the hills may go back to the start, and their heights will tell
    grid = as_grid(files.table(path))
    if len(grid.axes) != len(deposit.hills.names):
        raise PcavarsError(f"{path}, the GRID_RFILE of {action.title}, is not on the CVs of {deposit.files[0]}")
    if holds(deposit, grid):
        return deposit
    return Deposit(deposit.hills, grid, _before_last_saving(deposit.hills, action) if read == written else 0)


def holds(deposit: Deposit, grid: GridFile) -> bool:
    """Whether the grid is just the sum of the first hills, as where a restart appended to their file."""
    points, values = mesh(grid.axes), grid.values.ravel()
    probes = np.flatnonzero(values >= 0.2 * values.max())
    probes = probes[:: len(probes) // 200 + 1]

    def sums(count: int) -> Floats:
        return deposit.at(points[probes], np.full(len(probes), count))

    count = bisect_left(range(len(deposit)), 0.9999 * values[probes].sum(), key=lambda count: sums(count).sum())
    slack = 0.002 * values.max() + 0.1 * deposit.hills.deposited[count - 1]
    return bool(np.abs(sums(count) - values[probes]).max() <= slack)


def _before_last_saving(hills: Hills, action: Action) -> int:
    """How many hills a run had laid when it last wrote over the grid that it started from."""
    interval = spacing(hills.times) * action.number("GRID_WSTRIDE") / action.number("PACE")
    if not interval > 0:
        return len(hills.times)
    # The run ended before its next hill, so it may have saved once more after its last.
    saved = np.floor(hills.times[-1] / interval + 1e-6) * interval
    return int(np.count_nonzero(hills.times <= saved + 1e-6 * interval))
