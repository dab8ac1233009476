"""A free energy from HILLS files alone: minus the sum of the hills."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.core.timeline import elapsed, interleaved_walkers
from pcavars.formats.hills import Hills, merged
from pcavars.sampling import fes_verdict as verdicts
from pcavars.sampling.crossings import Path, count_crossings, links_to_first
from pcavars.sampling.fes_result import TRACE_ROWS, FreeEnergy, State, Trace
from pcavars.sampling.grid import Axis, Surface, cells_of
from pcavars.sampling.hill_sums import covering_axes, on_grid
from pcavars.sampling.hill_weights import implied_thermal_energy
from pcavars.sampling.run_bias import refuse_other_temperature
from pcavars.sampling.states import Basins, Partition, Ranges
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing
from pcavars.support.units import BOLTZMANN

_RUNNING = 20  # stages for the difference against time
_MOST_POINTS = {1: 100_000, 2: 1000, 3: 100}  # along each axis, by default


@dataclass(frozen=True, eq=False)
class HillSurface:
    """The hills of some `files`, along the variables `on`. `unit` is that of their heights, in kJ/mol."""

    files: Sequence[Hills]
    on: tuple[str, ...]
    temperature: float | None
    unit: float
    bins: Sequence[int] | None
    spans: Sequence[Sequence[float]] | None
    ranges: Ranges | None
    are_walkers: bool

    def result(self, stages: int) -> FreeEnergy:
        shares = np.arange(1, _RUNNING + 1) / _RUNNING, np.arange(1, stages + 1) / max(stages, 1)
        wanted = np.union1d(*shares)
        running, earlier = [], []
        for share, grids in zip(wanted, zip(*(self._sums(run, wanted) for run in self.runs), strict=True), strict=True):
            running += [np.mean(grids, axis=0)] if share in shares[0] else []
            earlier += [self._projected(np.mean(grids, axis=0))] if share in shares[1] else []
        free = self._projected(running[-1])
        surface = Surface(self.on, tuple(self.axes[slot] for slot in self.slots), free, self._scatter(grids, free))
        partition = self._partition(free)
        counts = self._crossings(partition)
        links = links_to_first(counts)
        differences = self._differences(partition, [*running, *grids])
        differences[:, 1:][:, links == 0] = np.nan
        own, differences = differences[_RUNNING:], differences[:_RUNNING]
        errors = own.std(axis=0, ddof=1) / np.sqrt(len(own)) if len(own) > 1 else np.nan * own[0]
        states = tuple(map(State, partition.names, differences[-1].tolist(), errors.tolist(), partition.places))
        converged, verdict = self._verdict(partition, states, links, differences)
        traces = tuple(map(self._trace, self.files))
        times = np.quantile(elapsed(self.runs[0].times), shares[0])
        crossings, table = int(counts.sum()) // 2, np.column_stack([times, differences])
        found = surface, states, crossings, np.nan, converged, verdict, self._method(), table, traces
        return FreeEnergy(*found, from_hills=True, stages=tuple(earlier))

    @cached_property
    def hills(self) -> Hills:
        hills = merged(list(self.files))
        if len(hills.names) > max(_MOST_POINTS):
            raise PcavarsError(
                f"hills in {len(hills.names)} variables fill no grid. Give the run's COLVAR file instead"
            )
        for name in (
            name for name in (*self.on, *(self.ranges.columns if self.ranges else ())) if name not in hills.names
        ):
            raise PcavarsError(
                f"{hills.files[0]} has hills on {listing(hills.names)}. For {name}, give the run's COLVAR"
            )
        return hills

    @cached_property
    def implied(self) -> list[float | None]:
        """For each file kT, if its hills shrink under their own bias alone."""
        return [implied_thermal_energy([hills]) for hills in self.files]

    @cached_property
    def runs(self) -> list[Hills]:
        """Walkers' hills add up. Those of repeats, which never felt each other, are averaged."""
        are_repeats = not self.are_walkers and None not in self.implied
        return list(self.files) if are_repeats and self.hills else [self.hills]

    @cached_property
    def thermal_energy(self) -> float:
        """In kJ/mol; NaN if nothing tells it."""
        implied = self.implied[0]
        if self.temperature is not None:
            refuse_other_temperature(self.files[0].files[0], implied, "its hills", self.temperature, self.unit)
            return BOLTZMANN * self.temperature
        if implied is None and (self.ranges or len(self.on) < len(self.hills.names)):
            raise PcavarsError("states, and leaving a variable out, need the run's temperature. Pass --temperature")
        return np.nan if implied is None else implied * self.unit

    @cached_property
    def slots(self) -> list[int]:
        return [self.hills.names.index(name) for name in self.on]

    @cached_property
    def axes(self) -> list[Axis]:
        axes = covering_axes(self.hills, most=_MOST_POINTS[len(self.hills.names)])
        for n, slot in enumerate(self.slots):
            usual = axes[slot]
            low, high = self.spans[n] if self.spans else (usual.low, usual.high)
            if usual.periodic and not np.allclose((low, high), (usual.low, usual.high), atol=0.002 * (high - low)):
                raise PcavarsError(f"{self.on[n]} is periodic, so its range is {usual.low:.6g} to {usual.high:.6g}")
            low, high = (usual.low, usual.high) if usual.periodic else (low, high)
            bins = self.bins[n] if self.bins else min(max(round((high - low) / usual.step), 1), 10 * usual.size)
            axes[slot] = Axis.between(low, high, bins, usual.periodic)
        return axes

    def _sums(self, run: Hills, shares: Floats) -> Iterator[Floats]:
        counts = np.ceil(shares * len(run.heights) - 1e-9).astype(int).tolist()
        return on_grid(run, -self.unit * run.heights, self.axes, counts)

    def _projected(self, free: Floats) -> Floats:
        """Along the variables in use, with its minimum at zero."""
        others = tuple(slot for slot in range(free.ndim) if slot not in self.slots)
        free = free.transpose(*self.slots, *others)
        if others:
            free = -self.thermal_energy * np.logaddexp.reduce(
                -free.reshape(*free.shape[: len(self.on)], -1) / self.thermal_energy, axis=-1
            )
        return free - free.min()

    def _scatter(self, grids: Sequence[Floats], free: Floats) -> Floats:
        if len(grids) < 2:
            return np.full(free.shape, np.nan)
        weights = np.exp(-free / self.thermal_energy)
        own = np.array([self._projected(grid) for grid in grids])
        levels = (own * weights).reshape(len(own), -1).sum(axis=1) / weights.sum()
        return (own.T - levels).T.std(axis=0, ddof=1) / np.sqrt(len(own))

    def _partition(self, free: Floats) -> Partition:
        if self.ranges is not None and self.thermal_energy:
            return self.ranges
        axes = [self.axes[slot] for slot in self.slots]
        visits = np.bincount(cells_of(axes, list(self.hills.centres.T[self.slots])), minlength=free.size + 1)
        scale = self.thermal_energy if np.isfinite(self.thermal_energy) else BOLTZMANN * 300
        return Basins.find(self.on, axes, free / scale, visits[:-1])

    def _assign(self, partition: Partition, columns: Sequence[Floats]) -> Ints:
        names = self.hills.names
        return partition.assign(
            dict(zip(names, columns, strict=True)), dict(zip(names, self.hills.domains, strict=True))
        )

    def _crossings(self, partition: Partition) -> Ints:
        slots = [self.hills.names.index(name) for name in partition.columns]
        paths = []
        for hills in self.files:
            labels = self._assign(partition, list(hills.centres.T))
            for rows in interleaved_walkers(hills.times):
                paths.append(Path(hills.centres[rows][:, slots], labels[rows], np.ones(len(rows)), rows[:0]))
        return count_crossings(paths, self.hills.periods[slots], len(partition.names)).sum(axis=0)

    def _differences(self, partition: Partition, grids: Sequence[Floats]) -> Floats:
        """(grids, states)."""
        points = [values.ravel() for values in np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")]
        labels, count = self._assign(partition, points), len(partition.names)
        weights = (np.exp((grid.min() - grid.ravel()) / self.thermal_energy) for grid in grids)
        totals = np.array([np.bincount(labels + 1, own, count + 1)[1:] for own in weights])
        totals[totals == 0] = np.nan
        return self.thermal_energy * np.log(totals[:, :1] / totals)

    def _verdict(self, partition: Partition, states: Sequence[State], links: Ints, running: Floats) -> tuple[bool, str]:
        labels = self._assign(partition, list(self.hills.centres.T))
        worries = list(verdicts.of_crossings(states, links, [bool((labels == n).any()) for n in range(len(states))]))
        if np.isnan(self.thermal_energy):
            worries.append("The differences between states need the run's temperature: pass --temperature.")
        elif not worries:
            late = running[_RUNNING // 2 - 1 :]
            furthest = late[np.nan_to_num(np.abs(late - late[-1])).argmax(axis=0), np.arange(len(states))]
            when = "in the second half and at the end"
            worries += verdicts.of_drift(states, furthest, late[-1], self.thermal_energy, when)
        remark = "Hills give no error bar: for one, give the run's COLVAR instead." * (len(self.runs) == 1)
        return verdicts.conclude(worries, "there are enough crossings, and the differences have levelled off", [remark])

    def _method(self) -> str:
        how = "the sum" if len(self.runs) == 1 else f"the mean, over {len(self.runs)} independent repeats, of the sum"
        unit = "" if self.unit == 1 else f", in units of {self.unit:g} kJ/mol"
        kelvin = f", at {self.thermal_energy / BOLTZMANN:.0f} K" if np.isfinite(self.thermal_energy) else ""
        return f"Minus {how} of {len(self.hills.heights):,} hills from {listing(self.hills.files)}{unit}{kelvin}"

    def _trace(self, hills: Hills) -> Trace:
        rows = slice(None, None, -(-len(hills.times) // TRACE_ROWS))
        times = elapsed(hills.times)[rows]
        return Trace(times, hills.centres[rows][:, self.slots], self.unit * hills.deposited[rows], float(times[0]))
