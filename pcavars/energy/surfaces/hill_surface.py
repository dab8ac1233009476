"""A free energy from a bias alone: minus the sum of the hills, or the kernels of an OPES state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.hills.sums import covering_axes, on_grid
from pcavars.energy.reweighting.accounts import TRACE_ROWS, Trace, listed_biases
from pcavars.energy.reweighting.mbar import stride_for
from pcavars.energy.reweighting.sources import FilePart
from pcavars.energy.runs.summed import SummedBias
from pcavars.energy.surfaces import causes, hill_flaws
from pcavars.energy.surfaces import verdict as verdicts
from pcavars.energy.surfaces.result import Barrier, FreeEnergy, State, barriers_of
from pcavars.energy.surfaces.state_rows import StateRows
from pcavars.energy.surfaces.states import Basins, Partition, Ranges
from pcavars.energy.surfaces.surface import Surface, is_whole_turn, marginal_free_energy, without_plateau
from pcavars.energy.surfaces.transitions import StatePath, count_transitions, links_to_first
from pcavars.geometry.grids import Axis, cells_of, mesh
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import Hills, OpesState, merge_hills
from pcavars.io.timeline import elapsed, interleaved_walkers
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_RUNNING = 20  # stages for the difference against time
_MOST_POINTS = {1: 100_000, 2: 1000, 3: 100}  # along each axis, by default
_MOST_GROWTH = 10  # of an axis's points, where the user's range is wider than the hills'
_SUBCELLS = 16  # along each axis, where the border of a state cuts a cell


@dataclass(frozen=True, eq=False)
class HillSurface:
    """The steps from hills or kernels to a free energy with S states. A *share* of a run is its first part, 0 to 1.

    Attributes:
        summed: The hills or kernels of each repeat.
        on: The CVs that span the surface. Any others of the hills are integrated out.
        bins: The user's number of bins along each. Like `spans`, it only chooses what is shown.
        spans: The user's (low, high) along each.
        ranges: The states; if None, they are the basins of the surface.
        stages: After how many equal parts of the run the surface is wanted too.
    """

    summed: SummedBias
    on: tuple[str, ...]
    bins: Sequence[int] | None
    spans: Sequence[Sequence[float]] | None
    ranges: Ranges | None
    stages: int = 0

    def result(self) -> FreeEnergy:
        """Return the surface with its states and verdict, and the surfaces of any stages."""
        stages = self.stages
        self._refuse_what_cannot_be_had(stages)
        stage_shares = np.arange(1, stages + 1) / max(stages, 1)
        if self.bins or self.spans:  # the states have a grid of their own
            whole = self._sums_by_share(self.axes, self._running_shares)
            shown_axes = self._axes(self.bins, self.spans)
            shown = self._sums_by_share(shown_axes, np.union1d(stage_shares, [1.0]))
            surface = self._surface(self.axes, whole[1.0])
            shown_surface = self._surface(shown_axes, shown[1.0])
        else:
            whole = shown = self._sums_by_share(self.axes, np.union1d(self._running_shares, stage_shares))
            surface = shown_surface = self._surface(self.axes, whole[1.0])

        partition = self._partition(surface.free)
        transitions = self._transitions(partition)
        crossings = int(transitions.sum()) // 2
        links = links_to_first(transitions)
        members = self._members(partition)
        flaws = self._flaws(partition, whole[1.0][0])
        running, errors = self._estimates(members, whole, links, has_flaws=bool(flaws))
        states = tuple(map(State, partition.names, running[-1].tolist(), errors.tolist(), partition.places))
        faults = [*self.summed.faults, *flaws, *causes.describe_stopped_runs(self.summed.stops, np.array([crossings]))]
        converged, verdict = self._verdict(faults, partition, states, links, running)
        times = np.quantile(elapsed(_gaussians_of(self.summed.repeats[0]).times), self._running_shares)
        return FreeEnergy(
            surface=shown_surface,
            states=states,
            crossings=crossings,
            effective_frames=np.nan,
            converged=converged,
            verdict=verdict,
            method=self._method(),
            running=np.column_stack([times, running]),
            traces=tuple(map(self._trace, self.summed.walks)),
            from_hills=True,
            stages=tuple(self._projected(np.mean(shown[share], axis=0)) for share in stage_shares),
            biases=listed_biases([self.summed.biases]),
            assumptions=tuple(self.summed.assumptions),
            barriers=self._barriers(states, surface, members, np.mean(whole[1.0], axis=0)),
            unit=self.summed.unit.of_results,
            thermal_energy=self.thermal_energy,
        )

    def state_rows(self) -> StateRows:
        """Return the hills' centres with their states, and each state's minimum, from which structures are chosen.

        Raise unless the centres are the path of one run.
        """
        hills = self._only_walk()
        self._refuse_what_cannot_be_had(self.stages)
        free = np.mean(self._sums_by_share(self.axes, np.ones(1))[1.0], axis=0)
        partition = self._partition(self._projected(free))
        densities = np.exp((free.min() - free.ravel()) / self._thermal_energy_or_usual)
        in_states = self._members(partition) * densities
        points = mesh([self.axes[slot] for slot in self.slots])
        point_of = cells_of([self.axes[slot] for slot in self.slots], list(mesh(self.axes).T[self.slots]))
        values = np.column_stack([hills.times, hills.centres])
        return StateRows(
            tables=[Colvar(hills.files[0], ("time", *hills.names), values, np.append(0.0, hills.periods))],
            parts=[[FilePart(hills.files[0], 0)]],
            from_hills=True,
            run_numbers=np.zeros(len(values), np.int64),
            rows=np.arange(len(values)),
            labels=self._assign(partition, hills.centres),
            weights=np.append(densities, 0.0)[cells_of(self.axes, list(hills.centres.T))],
            names=self.on,
            columns=tuple(dict.fromkeys([*self.on, *partition.columns])),
            points=hills.centres[:, self.slots],
            periods=hills.periods[self.slots],
            minima=points[[np.bincount(point_of, in_state).argmax() for in_state in in_states]],
            populations=in_states.sum(axis=1) / densities.sum(),
        )

    def _only_walk(self) -> Hills:
        """Return the hills of the one walker, whose centres show where the run was; raise if there is no such walk."""
        walks = self.summed.walks
        if self.is_opes_state:
            problem = "a STATE file has no times"
        elif self.is_adaptive:
            problem = "adaptive hills need not lie where the run was"
        elif len(walks) > 1 or len(interleaved_walkers(walks[0].times)) > 1:
            problem = "the hills are of several walkers or files"
        else:
            return walks[0]
        raise PcavarsError(
            f"{self.hills.files[0]}: {problem}, so nothing shows which frame lies in which state. For --structures, "
            "give the COLVAR of each trajectory instead"
        )

    @property
    def _thermal_energy_or_usual(self) -> float:
        """kT in the unit of the results; that of room temperature if nothing tells it."""
        if np.isfinite(self.thermal_energy):
            return self.thermal_energy
        return self.summed.unit.usual_thermal_energy * self.summed.unit.size

    @cached_property
    def hills(self) -> Hills:
        """The hills of all repeats, or their kernels."""
        return merge_hills([_gaussians_of(repeat) for repeat in self.summed.repeats])

    @property
    def is_opes_state(self) -> bool:
        """Whether the files are STATE files of OPES, which hold no history, and not hills."""
        return not self.summed.walks

    @property
    def thermal_energy(self) -> float:
        """kT in the unit of the results; NaN if nothing tells it."""
        if self.summed.thermostat is None:
            return np.nan
        return self.summed.thermostat.thermal_energy * self.summed.unit.size

    @cached_property
    def is_adaptive(self) -> bool:
        """Whether the widths of any walker's hills follow the run, as under ADAPTIVE."""
        return any(map(hill_flaws.has_adaptive_widths, self.summed.walks))

    @cached_property
    def slots(self) -> list[int]:
        """The numbers of the surface's CVs among those of the hills."""
        return [self.hills.names.index(name) for name in self.on]

    @cached_property
    def axes(self) -> list[Axis]:
        """A grid that holds all hills, in all their CVs. States and barriers are found on it, whatever is shown."""
        return self._axes(None, None)

    @property
    def _running_shares(self) -> Floats:
        """The shares of the run after which the states' free energies are computed. The last is one."""
        if self.is_opes_state:
            return np.ones(1)
        return np.arange(1, _RUNNING + 1) / _RUNNING

    def _refuse_what_cannot_be_had(self, stages: int) -> None:
        """Raise unless the files can give the surface, the states and the number of `stages` that are asked for."""
        hills = self.hills
        if len(hills.names) > max(_MOST_POINTS):
            raise PcavarsError(
                f"hills on {len(hills.names)} CVs need too large a grid. Give the run's COLVAR file instead"
            )
        columns = list(self.on)
        if self.ranges:
            columns += self.ranges.columns
        for name in columns:
            if name not in hills.names:
                raise PcavarsError(
                    f"{hills.files[0]} has hills on {listing(hills.names)}. For {name}, give the run's COLVAR"
                )
        if self.is_adaptive and self.ranges:
            raise PcavarsError(f"{hills.files[0]}: {hill_flaws.ADAPTIVE}")
        if self.is_opes_state and stages:
            raise PcavarsError("--stages goes with HILLS. A STATE file holds only the last estimate")
        if np.isnan(self.thermal_energy):
            need = "need the run's temperature, which no file states. Pass --temperature"
            if self.is_opes_state:
                raise PcavarsError(f"the kernels of OPES {need}")
            if self.ranges or len(self.on) < len(hills.names):
                raise PcavarsError(f"states, and integrating a CV out, {need}")

    def _flaws(self, partition: Partition, free: Floats) -> list[str]:
        """Return a sentence for each reason why the sum of the hills, `free`, cannot weigh the states of a partition.

        Raise if the hills are too narrow for states that the user gave.
        """
        flaws = []
        too_narrow = hill_flaws.describe_narrow_hills(self.hills, self.axes)
        if too_narrow and self.ranges:
            raise PcavarsError(f"{self.hills.files[0]}: {too_narrow}")
        if too_narrow:
            flaws.append(f"{too_narrow}.")
        if self.hills.interval is not None and not np.isnan(self.thermal_energy):
            (axis,) = self.axes
            labels = self._assign(partition, self.hills.centres)
            reduced = free / self.thermal_energy
            flaws += hill_flaws.describe_states_beyond_interval(self.hills, labels, partition.names, axis, reduced)
        return flaws

    def _axes(self, bins: Sequence[int] | None, spans: Sequence[Sequence[float]] | None) -> list[Axis]:
        """Make an axis for each CV of the hills. Those of the surface get any `bins` and `spans` that are given."""
        starts = [repeat.support for repeat in self.summed.repeats if isinstance(repeat, Deposit) and repeat.start]
        also = None
        if starts:
            also = np.concatenate(starts)
        axes = covering_axes(self.hills, most=_MOST_POINTS[len(self.hills.names)], also=also)
        for number, slot in enumerate(self.slots):
            usual = axes[slot]
            low = usual.low
            high = usual.high
            if spans:
                low, high = spans[number]
            if usual.periodic:
                if not is_whole_turn((low, high), (usual.low, usual.high), high - low):
                    name = self.on[number]
                    raise PcavarsError(f"{name} is periodic, so its range is {usual.low:.6g} to {usual.high:.6g}")
                low = usual.low
                high = usual.high
            if bins:
                count = bins[number]
            else:
                count = min(max(round((high - low) / usual.step), 1), _MOST_GROWTH * usual.size)
            axes[slot] = Axis.between(low, high, count, usual.periodic)
        return axes

    def _sums_by_share(self, axes: Sequence[Axis], shares: Floats) -> dict[float, tuple[Floats, ...]]:
        """Return, by each of these rising `shares` of the run, each repeat's free energy on `axes` in all its CVs."""
        grids = zip(*(self._free_energies(repeat, axes, shares) for repeat in self.summed.repeats), strict=True)
        return dict(zip(shares.tolist(), grids, strict=True))

    def _free_energies(self, repeat: Deposit | OpesState, axes: Sequence[Axis], shares: Floats) -> Iterator[Floats]:
        """Yield one repeat's free energy on `axes` after each of these `shares` of its run. A STATE gives only one."""
        if isinstance(repeat, Deposit):
            counts = np.ceil(shares * len(repeat) - 1e-9).astype(int).tolist()
            for grid in repeat.on_grid(axes, counts, as_free_energy=True):
                yield -self.summed.unit.size * grid
            return
        factor = 1.0
        if repeat.explores:  # its kernels estimate the sampled distribution, which is flatter by the bias factor
            factor = repeat.bias_factor
        kernels = repeat.kernels
        for grid in on_grid(kernels, kernels.heights, axes, [len(kernels.heights)]):
            yield -self.thermal_energy * factor * np.log(grid + repeat.epsilon)

    def _projected(self, free: Floats) -> Floats:
        """Return a free energy in all CVs of the hills along those of the surface, with its minimum at zero."""
        return marginal_free_energy(free, self.slots, self.thermal_energy)

    def _surface(self, axes: Sequence[Axis], repeats: Sequence[Floats]) -> Surface:
        """Average the free energies of some `repeats`, in all CVs of the hills, to a surface with a standard error."""
        free = self._projected(np.mean(repeats, axis=0))
        error = np.full(free.shape, np.nan)
        if len(repeats) > 1:
            # Each repeat has a zero of its own, so they are aligned by their Boltzmann averages.
            weights = np.exp(-free / self.thermal_energy)
            projected = np.array([self._projected(grid) for grid in repeats])
            levels = (projected * weights).reshape(len(projected), -1).sum(axis=1) / weights.sum()
            error = _standard_error((projected.T - levels).T)
        return Surface(self.on, tuple(axes[slot] for slot in self.slots), free, error)

    def _barriers(
        self, states: Sequence[State], surface: Surface, members: Floats, free: Floats
    ) -> tuple[Barrier, ...]:
        """Return the barriers between the states on a `surface`.

        Each state starts from the point below its own minimum of `free`, the free energy in all CVs of the hills.
        `members` (S, points) says which points of that grid lie in which state.
        """
        lowest = np.unravel_index(np.where(members > 0, free.ravel(), np.inf).argmin(axis=1), free.shape)
        starts = np.ravel_multi_index([lowest[slot] for slot in self.slots], surface.free.shape)
        return barriers_of(states, surface._replace(free=without_plateau(surface.free)), np.array(starts))

    def _partition(self, free: Floats) -> Partition:
        """Return the user's states, or else the basins of `free`, the free energy along the CVs of the surface."""
        if self.ranges is not None:
            return self.ranges
        axes = [self.axes[slot] for slot in self.slots]
        visits = np.bincount(cells_of(axes, list(self.hills.centres.T[self.slots])), minlength=free.size + 1)
        return Basins.find(self.on, axes, free / self._thermal_energy_or_usual, visits[:-1])

    def _assign(self, partition: Partition, points: Floats) -> Ints:
        """Return the number of the state, or -1 for none, of each of some points (T, n) in all CVs of the hills."""
        values = dict(zip(self.hills.names, points.T, strict=True))
        domains = dict(zip(self.hills.names, self.hills.domains, strict=True))
        return partition.assign(values, domains)

    def _transitions(self, partition: Partition) -> Ints:
        """Count the transitions (S, S) between each two states, along the hills' centres of all walkers."""
        count = len(partition.names)
        if self.is_opes_state:
            return np.zeros((count, count), int)
        slots = [self.hills.names.index(name) for name in partition.columns]
        paths = []
        for hills in self.summed.walks:
            labels = self._assign(partition, hills.centres)
            for rows in interleaved_walkers(hills.times):
                paths.append(StatePath(hills.centres[rows][:, slots], labels[rows], np.ones(len(rows)), rows[:0]))
        return count_transitions(paths, self.hills.periods[slots], count).sum(axis=0)

    def _members(self, partition: Partition) -> Floats:
        """Return the share (S, points) of each grid point's cell that lies in each state; 0 for a state of no hill."""
        points = mesh(self.axes)
        steps = np.array([axis.step for axis in self.axes])
        shifts: Floats = np.zeros(1)
        if self.ranges:
            shifts = (np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5
        numbers = np.arange(len(partition.names))[:, None]
        members = sum(self._assign(partition, points + shift * steps) == numbers for shift in shifts) / len(shifts)
        return members * np.isin(numbers, self._assign(partition, self.hills.centres))

    def _estimates(
        self, members: Floats, sums: dict[float, tuple[Floats, ...]], links: Ints, has_flaws: bool
    ) -> tuple[Floats, Floats]:
        """Return the states' free energies (shares, S) as the run went on, and the errors (S,) of the last ones.

        Args:
            members: The share (S, points) of each grid point that lies in each state.
            sums: By share of the run, each repeat's free energy on that grid.
            links: The transitions that tie each later state to the first. Without any, its free energy is NaN.
            has_flaws: Whether the hills cannot weigh states at all, so that only the first gets a number.
        """
        running = self._differences(members, [np.mean(sums[share], axis=0) for share in self._running_shares])
        of_repeats = self._differences(members, sums[1.0])
        is_unknown = np.full(len(links), has_flaws or self.is_adaptive)
        if not self.is_opes_state:
            is_unknown |= links == 0
        running[:, 1:][:, is_unknown] = np.nan
        of_repeats[:, 1:][:, is_unknown] = np.nan
        if len(of_repeats) == 1:
            return running, np.full(len(members), np.nan)
        return running, _standard_error(of_repeats)

    def _differences(self, members: Floats, grids: Sequence[Floats]) -> Floats:
        """Return each state's free energy relative to the first (grids, S), for each of some free energies on a grid.

        `members` (S, points) has the share of each point that lies in each state.
        """
        totals = np.array([members @ np.exp((grid.min() - grid.ravel()) / self.thermal_energy) for grid in grids])
        totals[totals == 0] = np.nan
        return self.thermal_energy * np.log(totals[:, :1] / totals)

    def _verdict(
        self, faults: Sequence[str], partition: Partition, states: Sequence[State], links: Ints, running: Floats
    ) -> tuple[bool, str]:
        """Return whether the sum has converged, and the verdict. Known `faults` stand in place of all other signs.

        `links` has the transitions that tie each later state to the first, and `running` (shares, S) the states' free
        energies as the run went on.
        """
        if faults:
            return verdicts.conclude(faults, "")
        if self.is_adaptive:
            return verdicts.conclude([f"{hill_flaws.ADAPTIVE}."], "")
        if self.is_opes_state:
            worry = (
                "A STATE file holds no history, so it cannot show convergence. For that, give the run's COLVAR instead."
            )
            return verdicts.conclude([worry], "")
        labels = self._assign(partition, self.hills.centres)
        is_visited = [bool((labels == number).any()) for number in range(len(states))]
        worries = list(verdicts.describe_few_transitions(states, links, is_visited))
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
        passed = "there are enough transitions, and the differences have levelled off"
        return verdicts.conclude(worries, passed, [remark])

    def _method(self) -> str:
        """Say in a sentence what was summed, from which files, and at which temperature."""
        summed = self.summed
        files: list[object] = []
        for repeat in summed.repeats:
            if isinstance(repeat, Deposit):
                files += repeat.files
            else:
                files += repeat.kernels.files
        count = f"{len(self.hills.heights):,}"
        if self.is_opes_state:
            text = f"kT times the logarithm of the sum of {count} kernels of OPES from {listing(files)}"
        else:
            text = f"the sum of {count} hills from {listing(files)}"
        if len(summed.repeats) > 1:
            text = f"the mean, over {len(summed.repeats)} independent repeats, of {text}"
        text += summed.unit.note
        if summed.thermostat:
            text += f", at {summed.unit.temperature(summed.thermostat.thermal_energy)}"
        return f"Minus {text}"

    def _trace(self, hills: Hills) -> Trace:
        """Thin out the centres and the heights of one walker's hills, for plots."""
        rows = slice(None, None, stride_for(len(hills.times), TRACE_ROWS))
        times = elapsed(hills.times)[rows]
        heights = self.summed.unit.size * hills.deposited[rows]
        return Trace(times, hills.centres[rows][:, self.slots], heights, float(times[0]))


def _gaussians_of(repeat: Deposit | OpesState) -> Hills:
    """Return the hills of one run of metadynamics, or the kernels of one state of OPES."""
    if isinstance(repeat, Deposit):
        return repeat.hills
    return repeat.kernels


def _standard_error(estimates: Floats) -> Floats:
    """Return the standard error of the mean of independent estimates, which run along the first axis."""
    return estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
