"""A free energy from a bias alone: minus the sum of the hills, or the kernels of an OPES state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.hills.sums import at_points, covering_axes, on_grid, steps_in_widths
from pcavars.energy.reweighting.accounts import TRACE_ROWS, Trace, listed_biases
from pcavars.energy.runs.summed import Summed
from pcavars.energy.surfaces import causes
from pcavars.energy.surfaces import verdict as verdicts
from pcavars.energy.surfaces.result import Barrier, FreeEnergy, State, barriers_of
from pcavars.energy.surfaces.states import Basins, Partition, Ranges
from pcavars.energy.surfaces.surface import Surface, without_plateau
from pcavars.energy.surfaces.transitions import StatePath, count_transitions, links_to_first
from pcavars.geometry.grids import Axis, cells_of, mesh
from pcavars.io.formats.tables.hills import Hills, OpesState, merged
from pcavars.io.timeline import elapsed, interleaved_walkers
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_RUNNING = 20  # stages for the difference against time
_MOST_POINTS = {1: 100_000, 2: 1000, 3: 100}  # along each axis, by default
_SUBCELLS = 16  # along each axis, where the border of a state cuts a cell
_EVEN_WIDTHS = 0.2  # of the logarithm of the hills' volumes, which is about the error of their sum in kT
_COARSE = 1.5  # widths of a hill, from point to point of a grid
_MISSED = 0.05  # of the sum at the hills' centres, that a coarse grid may miss
_BEYOND = 0.05  # of a state, beyond INTERVAL
_ADAPTIVE = "The hills have adaptive widths, so their sum is not a free energy. Give the run's COLVAR instead"


@dataclass(frozen=True, eq=False)
class HillSurface:
    """Along the variables `on`. `bins` and `spans` only choose what is shown: states have a grid of their own."""

    summed: Summed
    on: tuple[str, ...]
    bins: Sequence[int] | None
    spans: Sequence[Sequence[float]] | None
    ranges: Ranges | None

    def result(self, stages: int) -> FreeEnergy:
        self._refuse_what_cannot_be_had(stages)
        summed, written = self.summed, np.arange(1, stages + 1) / max(stages, 1)
        shares = np.arange(1, _RUNNING + 1) / _RUNNING if summed.walks else np.ones(1)
        is_shown_apart = bool(self.bins or self.spans)
        whole = self._stages(self.axes, np.union1d(shares, () if is_shown_apart else written))
        axes = self._axes(self.bins, self.spans) if is_shown_apart else self.axes
        shown = self._stages(axes, np.union1d(written, [1.0])) if is_shown_apart else whole
        surface = self._surface(self.axes, whole[1.0])
        partition = self._partition(surface.free)
        counts, members = self._transitions(partition), self._members(partition)
        links = links_to_first(counts)
        differences = self._differences(members, [*(np.mean(whole[share], axis=0) for share in shares), *whole[1.0]])
        flaws = [*self._of_narrow_hills(), *self._of_interval(partition, whole[1.0][0])]
        differences[:, 1:][:, ((links == 0) & bool(summed.walks)) | self.is_adaptive | bool(flaws)] = np.nan
        running, of_repeats = differences[: len(shares)], differences[len(shares) :]
        errors = (
            of_repeats.std(axis=0, ddof=1) / np.sqrt(len(of_repeats)) if len(of_repeats) > 1 else np.nan * of_repeats[0]
        )
        states = tuple(map(State, partition.names, running[-1].tolist(), errors.tolist(), partition.places))
        faults = [*summed.faults, *flaws, *causes.describe_stopped_runs(summed.stops, np.array([counts.sum() // 2]))]
        converged, verdict = (
            verdicts.conclude(faults, "") if faults else self._verdict(partition, states, links, running)
        )
        first = summed.repeats[0]
        times = np.quantile(elapsed((first.hills if isinstance(first, Deposit) else first.kernels).times), shares)
        return FreeEnergy(
            surface=self._surface(axes, shown[1.0]) if is_shown_apart else surface,
            states=states,
            crossings=int(counts.sum()) // 2,
            effective_frames=np.nan,
            converged=converged,
            verdict=verdict,
            method=self._method(),
            running=np.column_stack([times, running]),
            traces=tuple(map(self._trace, summed.walks)),
            from_hills=True,
            stages=tuple(self._projected(np.mean(shown[share], axis=0)) for share in written),
            biases=listed_biases([summed.biases]),
            assumptions=tuple(summed.assumptions),
            barriers=self._barriers(states, surface, members, np.mean(whole[1.0], axis=0)),
            unit=summed.unit.of_results,
            thermal_energy=self.thermal_energy,
        )

    @cached_property
    def hills(self) -> Hills:
        """Those of all repeats, or their kernels."""
        return merged(
            [repeat.hills if isinstance(repeat, Deposit) else repeat.kernels for repeat in self.summed.repeats]
        )

    @property
    def thermal_energy(self) -> float:
        """In the unit of the results; NaN if nothing tells it."""
        thermostat = self.summed.thermostat
        return np.nan if thermostat is None else thermostat.thermal_energy * self.summed.unit.size

    @cached_property
    def is_adaptive(self) -> bool:
        """Whether the widths follow the run, as under ADAPTIVE. A new SIGMA at a restart only changes them once."""
        volumes = [np.log(np.diagonal(walk.factors, axis1=1, axis2=2)).sum(axis=1) for walk in self.summed.walks]
        return any(
            np.mean(np.diff(logs) != 0) > 0.1 and np.ptp(np.quantile(logs, [0.05, 0.95])) > _EVEN_WIDTHS
            for logs in volumes
            if len(logs) > 1
        )

    @cached_property
    def slots(self) -> list[int]:
        return [self.hills.names.index(name) for name in self.on]

    @cached_property
    def axes(self) -> list[Axis]:
        return self._axes(None, None)

    def _refuse_what_cannot_be_had(self, stages: int) -> None:
        hills, is_state = self.hills, not self.summed.walks
        if len(hills.names) > max(_MOST_POINTS):
            raise PcavarsError(
                f"hills on {len(hills.names)} CVs need too large a grid. Give the run's COLVAR file instead"
            )
        for name in (*self.on, *(self.ranges.columns if self.ranges else ())):
            if name not in hills.names:
                raise PcavarsError(
                    f"{hills.files[0]} has hills on {listing(hills.names)}. For {name}, give the run's COLVAR"
                )
        if self.is_adaptive and self.ranges:
            raise PcavarsError(f"{hills.files[0]}: {_ADAPTIVE}")
        if is_state and stages:
            raise PcavarsError("--stages goes with HILLS. A STATE file holds only the last estimate")
        if np.isnan(self.thermal_energy) and (is_state or self.ranges or len(self.on) < len(hills.names)):
            what = "the kernels of OPES" if is_state else "states, and integrating a CV out,"
            raise PcavarsError(f"{what} need the run's temperature, which no file states. Pass --temperature")

    def _of_narrow_hills(self) -> Iterator[str]:
        """Name hills that fall between the points of the largest grid, and refuse to weigh given states by them."""
        coarse = [
            name
            for name, ratio in zip(self.hills.names, steps_in_widths(self.hills, self.axes), strict=True)
            if ratio > _COARSE
        ]
        if not coarse:
            return
        # Where hills lie densely their sum is smooth, and a coarse grid serves all the same.
        hills, lows = self.hills, np.array([axis.low for axis in self.axes])
        steps = np.array([axis.step for axis in self.axes])
        centres = hills.centres[:: len(hills.centres) // 300 + 1]
        at_centres, on_points = (
            at_points(hills, hills.heights, points)
            for points in (centres, lows + steps * np.rint((centres - lows) / steps))
        )
        if np.mean(at_centres - on_points) < _MISSED * np.mean(at_centres):
            return
        problem = (
            f"The hills are too narrow (SIGMA) for any grid that spans their range of {listing(coarse)}, so their sum "
            "cannot weigh states. Give the run's COLVAR instead"
        )
        if self.ranges:
            raise PcavarsError(f"{hills.files[0]}: {problem}")
        yield f"{problem}."

    def _of_interval(self, partition: Partition, free: Floats) -> Iterator[str]:
        """Name the states that reach beyond INTERVAL, where the bias is level whatever the free energy."""
        if self.hills.interval is None or np.isnan(self.thermal_energy):
            return
        (low, high), (axis,), centres = self.hills.interval, self.axes, self.hills.centres
        labels, is_outside = self._assign(partition, centres), (centres[:, 0] < low) | (centres[:, 0] > high)
        # The hills' centres are frames of the run, and the last bias reweights them.
        flattening = 1 - 1 / factor if (factor := self.hills.bias_factors[-1]) > 1 else 1.0
        logs = -flattening * np.interp(centres[:, 0], axis.points, free) / self.thermal_energy
        for number, name in enumerate(partition.names):
            if (is_inside := labels == number).any():
                weights = np.exp(logs[is_inside] - logs[is_inside].max())
                if (share := weights[is_outside[is_inside]].sum() / weights.sum()) > _BEYOND:
                    yield (
                        f"{share:.0%} of {name} lies beyond INTERVAL={low:g},{high:g}, where the bias is level, so the "
                        "hills do not give its free energy. Give the run's COLVAR instead, or a --state within that."
                    )

    def _axes(self, bins: Sequence[int] | None, spans: Sequence[Sequence[float]] | None) -> list[Axis]:
        starts = [repeat.support for repeat in self.summed.repeats if isinstance(repeat, Deposit) and repeat.start]
        axes = covering_axes(
            self.hills, most=_MOST_POINTS[len(self.hills.names)], also=np.concatenate(starts) if starts else None
        )
        for n, slot in enumerate(self.slots):
            usual = axes[slot]
            low, high = spans[n] if spans else (usual.low, usual.high)
            if usual.periodic and not np.allclose((low, high), (usual.low, usual.high), atol=0.002 * (high - low)):
                raise PcavarsError(f"{self.on[n]} is periodic, so its range is {usual.low:.6g} to {usual.high:.6g}")
            low, high = (usual.low, usual.high) if usual.periodic else (low, high)
            count = bins[n] if bins else min(max(round((high - low) / usual.step), 1), 10 * usual.size)
            axes[slot] = Axis.between(low, high, count, usual.periodic)
        return axes

    def _stages(self, axes: Sequence[Axis], shares: Floats) -> dict[float, tuple[Floats, ...]]:
        """After each of these shares of the run, each repeat's free energy in all its variables."""
        grids = zip(*(self._free_energies(repeat, axes, shares) for repeat in self.summed.repeats), strict=True)
        return dict(zip(shares.tolist(), grids, strict=True))

    def _free_energies(self, repeat: Deposit | OpesState, axes: Sequence[Axis], shares: Floats) -> Iterator[Floats]:
        if isinstance(repeat, Deposit):
            counts = np.ceil(shares * len(repeat) - 1e-9).astype(int).tolist()
            return (-self.summed.unit.size * grid for grid in repeat.on_grid(axes, counts, as_free_energy=True))
        # The kernels of OPES_METAD_EXPLORE estimate the sampled distribution, which is flatter by the bias factor.
        kernels, factor = repeat.kernels, repeat.bias_factor if repeat.explores else 1.0
        sums = on_grid(kernels, kernels.heights, axes, [len(kernels.heights)])
        return (-self.thermal_energy * factor * np.log(grid + repeat.epsilon) for grid in sums)

    def _projected(self, free: Floats) -> Floats:
        """Along the variables in use, with its minimum at zero."""
        return Surface(self.hills.names, (), free, free).marginal(self.slots, self.thermal_energy).free

    def _surface(self, axes: Sequence[Axis], repeats: Sequence[Floats]) -> Surface:
        free = self._projected(np.mean(repeats, axis=0))
        error = np.full(free.shape, np.nan)
        if len(repeats) > 1:
            weights, projected = (
                np.exp(-free / self.thermal_energy),
                np.array([self._projected(grid) for grid in repeats]),
            )
            levels = (projected * weights).reshape(len(projected), -1).sum(axis=1) / weights.sum()
            error = (projected.T - levels).T.std(axis=0, ddof=1) / np.sqrt(len(projected))
        return Surface(self.on, tuple(axes[slot] for slot in self.slots), free, error)

    def _barriers(
        self, states: Sequence[State], surface: Surface, members: Floats, free: Floats
    ) -> tuple[Barrier, ...]:
        """`free` is in all variables. Each state starts from the point below its own minimum."""
        lowest = np.unravel_index(np.where(members > 0, free.ravel(), np.inf).argmin(axis=1), free.shape)
        starts = np.ravel_multi_index([lowest[slot] for slot in self.slots], surface.free.shape)
        return barriers_of(states, surface._replace(free=without_plateau(surface.free)), np.array(starts))

    def _partition(self, free: Floats) -> Partition:
        if self.ranges is not None:
            return self.ranges
        axes = [self.axes[slot] for slot in self.slots]
        visits = np.bincount(cells_of(axes, list(self.hills.centres.T[self.slots])), minlength=free.size + 1)
        scale = (
            self.thermal_energy
            if np.isfinite(self.thermal_energy)
            else self.summed.unit.usual_thermal_energy * self.summed.unit.size
        )
        return Basins.find(self.on, axes, free / scale, visits[:-1])

    def _assign(self, partition: Partition, points: Floats) -> Ints:
        names = self.hills.names
        return partition.assign(
            dict(zip(names, points.T, strict=True)), dict(zip(names, self.hills.domains, strict=True))
        )

    def _transitions(self, partition: Partition) -> Ints:
        slots, count = [self.hills.names.index(name) for name in partition.columns], len(partition.names)
        paths = []
        for hills in self.summed.walks:
            labels = self._assign(partition, hills.centres)
            for rows in interleaved_walkers(hills.times):
                paths.append(StatePath(hills.centres[rows][:, slots], labels[rows], np.ones(len(rows)), rows[:0]))
        return (
            count_transitions(paths, self.hills.periods[slots], count).sum(axis=0)
            if paths
            else np.zeros((count, count), int)
        )

    def _members(self, partition: Partition) -> Floats:
        """(states, points) the share of each point's cell that lies in a state; none for one that no hill is in."""
        points, steps = mesh(self.axes), np.array([axis.step for axis in self.axes])
        shifts = (np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5 if self.ranges else np.zeros(1)
        numbers = np.arange(len(partition.names))[:, None]
        members = sum(self._assign(partition, points + shift * steps) == numbers for shift in shifts) / len(shifts)
        return members * np.isin(numbers, self._assign(partition, self.hills.centres))

    def _differences(self, members: Floats, grids: Sequence[Floats]) -> Floats:
        """(grids, states)."""
        totals = np.array([members @ np.exp((grid.min() - grid.ravel()) / self.thermal_energy) for grid in grids])
        totals[totals == 0] = np.nan
        return self.thermal_energy * np.log(totals[:, :1] / totals)

    def _verdict(self, partition: Partition, states: Sequence[State], links: Ints, running: Floats) -> tuple[bool, str]:
        if self.is_adaptive:
            return verdicts.conclude([f"{_ADAPTIVE}."], "")
        if not self.summed.walks:
            worry = (
                "A STATE file holds no history, so it cannot show convergence. For that, give the run's COLVAR instead."
            )
            return verdicts.conclude([worry], "")
        labels = self._assign(partition, self.hills.centres)
        worries = list(
            verdicts.describe_few_transitions(states, links, [bool((labels == n).any()) for n in range(len(states))])
        )
        if np.isnan(self.thermal_energy):
            worries.append("The differences between states need the run's temperature: pass --temperature.")
        elif not worries:
            late = running[_RUNNING // 2 - 1 :]
            furthest = late[np.nan_to_num(np.abs(late - late[-1])).argmax(axis=0), np.arange(len(states))]
            when = f"{self.summed.unit.of_results} in the second half and at the end"
            worries += verdicts.describe_drift(states, furthest, late[-1], self.thermal_energy, when)
        remark = ""
        if len(self.summed.repeats) == 1:
            remark = "A sum of hills has no error bar. To get one, give the run's COLVAR instead."
        return verdicts.conclude(
            worries, "there are enough transitions, and the differences have levelled off", [remark]
        )

    def _method(self) -> str:
        summed, count = self.summed, len(self.summed.repeats)
        files = listing(
            file
            for repeat in summed.repeats
            for file in (repeat.files if isinstance(repeat, Deposit) else repeat.kernels.files)
        )
        mean = f"the mean, over {count} independent repeats, of " if count > 1 else ""
        at = f", at {summed.unit.temperature(summed.thermostat.thermal_energy)}" if summed.thermostat else ""
        what = f"the sum of {len(self.hills.heights):,} {'hills' if summed.walks else 'kernels of OPES'} from {files}"
        if not summed.walks:
            what = f"kT times the logarithm of {what}"
        return f"Minus {mean}{what}{summed.unit.note}{at}"

    def _trace(self, hills: Hills) -> Trace:
        rows = slice(None, None, -(-len(hills.times) // TRACE_ROWS))
        times, heights = elapsed(hills.times)[rows], self.summed.unit.size * hills.deposited[rows]
        return Trace(times, hills.centres[rows][:, self.slots], heights, float(times[0]))
