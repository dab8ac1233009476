"""A free energy from weighted frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from pcavars.energy.reweighting.accounts import Trace
from pcavars.energy.reweighting.overlap import are_joined, describe_gaps, describe_misfits
from pcavars.energy.reweighting.sources import Weighing
from pcavars.energy.reweighting.weighted import WeightedFrames, periods_of, strata_of
from pcavars.energy.surfaces import causes
from pcavars.energy.surfaces import verdict as verdicts
from pcavars.energy.surfaces.blocks import FEWEST_BLOCKS, SLICES, Blocking, Cells, Scatter, block_counts
from pcavars.energy.surfaces.histograms import Histograms, sum_by_label
from pcavars.energy.surfaces.result import Barrier, FreeEnergy, State, barriers_of
from pcavars.energy.surfaces.state_rows import StateRows
from pcavars.energy.surfaces.states import Partition
from pcavars.energy.surfaces.surface import Surface
from pcavars.energy.surfaces.transitions import StatePath, count_transitions, links_to_first
from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import listing

# The sets of cells in the block analysis. The last two may be one.
_STATES = 0
_WHOLE_GRID = 1
_SHOWN_GRID = -1

_TOO_FEW_FOR_BLOCKS = 16  # transitions
_FEWEST_FOR_AN_ERROR = 2  # transitions
_FRAMES_FOR_MINIMA = 200_000  # of each series
_MOST_GAPS_NAMED = 5
_MOST_MISFITS_NAMED = 2


@dataclass(frozen=True, eq=False)
class ReweightedSurface:
    """The steps from weighted frames to a free energy with S states.

    Attributes:
        frames: The weighted frames.
        histograms: Their grids along the CVs.
        given: The states; if None, they are the basins of the surface.
        watched: Further columns, whose autocorrelation time a block must also outlast.
    """

    frames: WeightedFrames
    histograms: Histograms
    given: Partition | None
    watched: tuple[str, ...] = ()

    def result(self) -> FreeEnergy:
        """Return the surface, its states and barriers, their errors, and the verdict."""
        weighing = self.weighing
        traces = tuple(weighing.runs[series.run].trace(series.rows, self.names) for series in self.frames.series)
        converged, verdict = verdicts.conclude(self.worries(), self._checks_passed(), [weighing.dropped])
        overlap = None
        if weighing.solution is not None:
            overlap = weighing.solution.overlap_matrix
        smoothed = None
        if self.histograms.smoother is None:
            smoothed = self.histograms.smoothed(self.thermal_energy)
        return FreeEnergy(
            surface=self._surface(self.histograms.axes, self._shown_scatter()),
            states=self.states,
            crossings=int(self.transitions.sum()) // 2,
            effective_frames=self.effective_sample_size,
            converged=converged,
            verdict=verdict,
            method=f"Weights: {weighing.rule}",
            running=self._running_estimates(traces),
            traces=traces,
            windows=weighing.umbrellas,
            overlap=overlap,
            biases=self.frames.biases,
            assumptions=self.frames.assumptions,
            barriers=self._barriers(),
            unit=self.frames.unit,
            thermal_energy=self.thermal_energy,
            smoothed=smoothed,
        )

    def state_rows(self) -> StateRows:
        """Return the frames with their states, and each state's minimum, from which structures are chosen."""
        all_series = self.frames.series
        points = [_side_by_side([series.values[name] for name in self.names]) for series in all_series]
        return StateRows(
            tables=[run.table for run in self.weighing.runs],
            parts=[run.parts for run in self.weighing.runs],
            from_hills=False,
            run_numbers=np.array([series.run for series in all_series])[self.frames.runs],
            rows=np.concatenate([series.rows for series in all_series]),
            labels=np.concatenate(self.labels),
            weights=self.frames.weights,
            names=self.names,
            columns=tuple(dict.fromkeys([*self.names, *self.partition.columns])),
            points=np.concatenate(points),
            periods=periods_of(self.frames, self.names),
            minima=self.histograms.minima(self.partition, self.labels),
            populations=self.populations,
        )

    @property
    def thermal_energy(self) -> float:
        """kT, in the unit of the results."""
        return self.frames.thermal_energy

    @property
    def weighing(self) -> Weighing:
        """How the runs behind the frames were weighed and combined."""
        return self.frames.weighing

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the CVs that span the surface."""
        return self.histograms.names

    @property
    def is_windows(self) -> bool:
        """Whether the runs are umbrella windows."""
        return self.weighing.combination == "windows"

    @cached_property
    def partition(self) -> Partition:
        """The states: those that were given, or else the basins of the surface."""
        return self.given or self.histograms.basins()

    @cached_property
    def labels(self) -> list[Ints]:
        """For each series, the number of each frame's state, or -1 for none."""
        return [self.partition.assign(series.values, self.frames.domains) for series in self.frames.series]

    @cached_property
    def transitions(self) -> Ints:
        """The number of transitions that each series made between each two states, shape (series, S, S)."""
        columns = self.partition.columns
        paths = []
        for series, labels in zip(self.frames.series, self.labels, strict=True):
            points = _side_by_side([series.values[name] for name in columns])
            paths.append(StatePath(points, labels, series.weights, series.breaks))
        return count_transitions(paths, periods_of(self.frames, columns), len(self.partition.names))

    @cached_property
    def links(self) -> Ints:
        """For each state but the first, the number of transitions that tie it to the first, shape (S - 1,)."""
        return links_to_first(self.transitions.sum(axis=0))

    @cached_property
    def blocking(self) -> Blocking:
        """The block analysis of the weights in the states, and in the points of the grids."""
        count = len(self.partition.names)
        in_states = Cells([np.where(labels < 0, count, labels) for labels in self.labels], count)
        return Blocking(self.frames, [in_states, *self.histograms.cells])

    @cached_property
    def blocks_by_series(self) -> list[int]:
        """The number of blocks into which each series is cut for the errors."""
        transitions = 0
        if not self.is_windows and len(self.links):
            transitions = max(int(self.links.min()), 1)
        return block_counts(self.frames, [*self.names, *self.watched], self.blocking.cells[_STATES], transitions)

    @cached_property
    def slices(self) -> tuple[Floats, Floats]:
        """The weight in each state, and in none, for each slice of time (series, SLICES, S + 1); and its deviations."""
        counts = [SLICES] * len(self.frames.series)
        with np.errstate(invalid="ignore"):  # a series may have no weight at all
            tallies = [self.blocking.block_tallies(_STATES, [number], counts) for number in range(len(counts))]
        sums, deviations = zip(*tallies, strict=True)
        return np.array(sums), np.array(deviations)

    @cached_property
    def populations(self) -> Floats:
        """The total weight in each state, shape (S,)."""
        sums, _ = self.slices
        return sums.sum(axis=(0, 1))[:-1]

    @cached_property
    def is_known(self) -> Mask:
        """Whether each state (S,) has a free energy: transitions or overlapping windows must tie it to the first."""
        count = len(self.partition.names)
        is_visited = self.populations > 0
        if self.weighing.solution is not None:
            occupancies = np.array([_occupancies(labels, count) for labels in self.labels])
            home_windows = occupancies.argmax(axis=0)
            is_tied = are_joined(self.weighing.solution)[home_windows[:1], home_windows]
        elif self.is_windows:  # their weights were given, and nothing is known of their overlap
            is_tied = is_visited
        else:
            is_tied = np.append(True, self.links > 0)[:count]
        return is_tied & is_visited & is_visited[:1].any()

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The states, each with its free energy relative to the first, and its error."""
        energies = self._differences(np.ones(SLICES, bool))
        errors = self.thermal_energy * self._scatter(_STATES).log_errors(0)[:-1]
        if not self.is_windows:
            # Few transitions leave no blocks that are long enough. The stays between them then vary as in a decay.
            least = 2 * self.thermal_energy / np.sqrt(np.maximum(self.links, 1))
            errors[1:] = np.where(self.links < _TOO_FEW_FOR_BLOCKS, np.maximum(errors[1:], least), errors[1:])
            errors[1:][self.links < _FEWEST_FOR_AN_ERROR] = np.nan
        errors = np.where(self.is_known & self.weighing.gives_errors, errors, np.nan)
        return tuple(map(State, self.partition.names, energies.tolist(), errors.tolist(), self.partition.places))

    @cached_property
    def squared_weights(self) -> Floats:
        """The sum of the squared weights in each state, and in none, shape (S + 1,)."""
        cells = self.blocking.cells[_STATES]
        pairs = zip(cells.labels, self.frames.series, strict=True)
        return np.sum([sum_by_label(labels, cells.size, series.weights**2) for labels, series in pairs], axis=0)

    @property
    def effective_sample_size(self) -> float:
        """Kish's effective sample size of all weights."""
        return float(1 / self.squared_weights.sum())

    def _scatter(self, which: int) -> Scatter:
        """Return how the weights vary in one set of cells: _STATES, _WHOLE_GRID or _SHOWN_GRID."""
        return self.blocking.scatter(which, self.blocks_by_series)

    @cached_property
    def _whole_scatter(self) -> Scatter:
        """How the weights vary in the points of the grid that holds all frames."""
        return self._scatter(_WHOLE_GRID)

    def _shown_scatter(self) -> Scatter:
        """Return how the weights vary in the points of the surface that is shown, after any smoothing."""
        if len(self.histograms.cells) > 1:
            scatter = self._scatter(_SHOWN_GRID)
        else:
            scatter = self._whole_scatter
        if self.histograms.smoother is None:
            return scatter
        return scatter.mapped(self.histograms.smoother)

    def _surface(self, axes: Sequence[Axis], scatter: Scatter) -> Surface:
        """Return the free energy and its error on a grid, from the weights in its points and their `scatter`."""
        shape = [axis.size for axis in axes]
        weights = scatter.blocks.totals[:-1].reshape(shape)
        free = self.thermal_energy * np.log(weights.max() / np.where(weights > 0, weights, np.nan))
        errors = self.thermal_energy * scatter.log_errors()[:-1].reshape(shape)
        is_visited = self.populations > 0
        has_untied_heights = (is_visited & ~self.is_known).any() and is_visited[0]
        if has_untied_heights or not self.weighing.gives_errors:
            errors = np.full(free.shape, np.nan)
        return Surface(self.names, tuple(axes), free, errors)

    def _barriers(self) -> tuple[Barrier, ...]:
        """Return the barriers between the states. They are found on the histogram of all frames, whatever is shown."""
        cells = self.histograms.cells[0]
        weights = np.zeros((len(self.states), cells.size + 1))  # of each state, in each point
        for points, labels, series in zip(cells.labels, self.labels, self.frames.series, strict=True):
            every = slice(None, None, len(labels) // _FRAMES_FOR_MINIMA + 1)
            inside = labels[every] >= 0
            np.add.at(weights, (labels[every][inside], points[every][inside]), series.weights[every][inside])
        surface = self._surface(self.histograms.whole, self._whole_scatter)
        return barriers_of(self.states, surface, weights[:, :-1].argmax(axis=1), self._error_between)

    def _error_between(self, top: int, bottom: int) -> float:
        """Return the standard error of the free-energy difference between two points of the whole grid."""
        if not self.weighing.gives_errors:
            return np.nan
        return self.thermal_energy * float(self._whole_scatter.log_errors(bottom)[top])

    def _differences(self, is_chosen: Mask) -> Floats:
        """Return each state's free energy (S,) relative to the first, from the chosen slices of time (SLICES,)."""
        sums, deviations = self.slices
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.weighing.solution is None:
                logs = np.log(sums[:, is_chosen].sum(axis=(0, 1)))
            else:  # MBAR's offsets would be others
                totals = sums.sum(axis=(0, 1))
                logs = np.log(totals) + deviations[:, is_chosen].sum(axis=(0, 1)) / totals / is_chosen.mean()
            energies = self.thermal_energy * (logs[0] - logs[:-1])
        return np.where(self.is_known & np.isfinite(energies), energies, np.nan)

    def _running_estimates(self, traces: Sequence[Trace]) -> Floats:
        """Return rows of a time, on the clock of the longest of the `traces`, and each state's free energy by then."""
        longest = traces[int(np.argmax([len(series.rows) for series in self.frames.series]))]
        times = np.linspace(longest.first_used, longest.times[-1], SLICES + 1)[1:]
        return np.column_stack([times, [self._differences(np.arange(SLICES) <= last) for last in range(SLICES)]])

    def worries(self) -> list[str]:
        """Return a sentence for each reason not to trust the result. One that no longer run cures goes before all."""
        faults = list(self.weighing.faults)
        if self.is_windows:
            return faults or list(self._signs_of_poor_sampling())
        faults += causes.describe_stopped_runs(self.weighing.stops, self.transitions.sum(axis=(1, 2)) // 2)
        faults += causes.describe_cutting_walls(self.frames, self.labels, self.partition.names)
        faults += causes.describe_bare_windows(self.frames, self.names)
        if faults:
            return faults
        signs = list(self._signs_of_poor_sampling())
        if not signs:
            return []
        return list(causes.describe_heavy_walls(self.frames)) or signs

    def _signs_of_poor_sampling(self) -> Iterator[str]:
        """Yield a sentence for each sign that the runs are too short, or that windows are missing."""
        states = self.states
        is_visited = list(self.populations > 0)
        solution = self.weighing.solution
        if solution is not None:
            yield from (f"{gap}." for gap in describe_gaps(solution)[:_MOST_GAPS_NAMED])
            yield from (f"{misfit}." for misfit in islice(describe_misfits(solution), _MOST_MISFITS_NAMED))
            yield from verdicts.describe_unvisited(states, is_visited)
        else:
            yield from verdicts.describe_few_transitions(states, self.links, is_visited)

        effective_by_state = self.populations**2 / np.maximum(self.squared_weights[:-1], 1e-300)
        too_few = list(verdicts.describe_small_samples(self.effective_sample_size, states, effective_by_state))
        if too_few:
            yield from too_few
            yield from verdicts.suggest_keeping(self.weighing.given_potentials)

        if self.is_windows or (self.links >= verdicts.FEWEST_TRANSITIONS).all():
            is_early = np.arange(SLICES) < SLICES // 2
            early = self._differences(is_early)
            late = self._differences(~is_early)
            when = f"{self.frames.unit} in the two halves"
            yield from verdicts.describe_drift(states, early, late, self.thermal_energy, when)
        if not self.is_windows:
            yield from self._disagreements_of_repeats()

    def _disagreements_of_repeats(self) -> Iterator[str]:
        """Yield a sentence for each way in which repeats, or else walkers, contradict each other."""
        is_independent = self.weighing.combination == "independent"
        if is_independent:
            repeats = strata_of(self.frames)
        else:
            repeats = [[number] for number in range(len(self.frames.series))]
        if len(repeats) < 2 or len(self.states) < 2:
            return
        counts = [max(count, FEWEST_BLOCKS) for count in self.blocks_by_series]
        links = np.array([links_to_first(self.transitions[repeat].sum(axis=0)) for repeat in repeats])
        with np.errstate(divide="ignore", invalid="ignore"):
            scatters = [self.blocking.between_blocks(_STATES, counts, [repeat]) for repeat in repeats]
            energies = np.array([np.log(scatter.totals[0] / scatter.totals) for scatter in scatters])[:, :-1]
        errors = np.array([scatter.log_errors(0) for scatter in scatters])[:, :-1]
        errors[:, 1:][links < _FEWEST_FOR_AN_ERROR] = np.nan
        yield from verdicts.describe_disagreement(self.states, energies, errors, self.thermal_energy, self.frames.unit)

        lacks_transitions = ((links == 0) & (self.links > 0)).any(axis=1)
        # Walkers that share a growing bias may each stay in one state, and so may a few of many plain runs.
        if not is_independent and (self.weighing.has_growing_bias or lacks_transitions.mean() <= 0.5):
            return
        if lacks_transitions.any():
            firsts = [self.frames.series[repeats[number][0]] for number in np.flatnonzero(lacks_transitions)]
            files = listing(self.weighing.runs[series.run].table.file for series in firsts)
            yield f"The repeats disagree: transitions that the others made are missing from {files}. Run those longer."

    def _checks_passed(self) -> str:
        """Say which checks a converged result has passed."""
        reach = "there are enough transitions"
        if self.is_windows:
            reach = "the windows overlap"
        return f"{reach}, the effective sample size is large enough, and the two halves agree"


def _occupancies(labels: Ints, count: int) -> list[float]:
    """Return the share of a series' frames in each of `count` states, given the state of each frame."""
    return [float(np.mean(labels == state)) for state in range(count)]


def _side_by_side(columns: list[Floats]) -> Floats:
    """Return n columns (T,) as one array (T, n). A lone column is not copied."""
    if len(columns) == 1:
        return columns[0][:, None]
    return np.array(columns).T
