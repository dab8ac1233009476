"""A free energy from the weighted frames of COLVAR files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from pcavars.energy.reweighting.accounts import Trace
from pcavars.energy.reweighting.overlap import (
    are_joined,
    describe_gaps,
    describe_misfits,
    overlap_matrix,
)
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.energy.surfaces import causes
from pcavars.energy.surfaces import verdict as verdicts
from pcavars.energy.surfaces.blocks import FEWEST_BLOCKS, SLICES, Blocking, Cells, Scatter, block_counts
from pcavars.energy.surfaces.histograms import Histograms, counted
from pcavars.energy.surfaces.result import (
    Barrier,
    FreeEnergy,
    State,
    barriers_of,
)
from pcavars.energy.surfaces.states import Partition
from pcavars.energy.surfaces.surface import Surface
from pcavars.energy.surfaces.transitions import Path, count_transitions, links_to_first
from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import listing

_STATES, _WHOLE, _SHOWN = 0, 1, -1  # the sets of cells; the last two may be one
_TOO_FEW_FOR_BLOCKS = 16  # transitions


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The steps from frames to a result. Without a `given` partition the states are the basins of the surface.

    watched: further columns, whose autocorrelation time a block must also outlast.
    """

    sampled: WeightedFrames
    histograms: Histograms
    given: Partition | None
    watched: tuple[str, ...] = ()

    def result(self) -> FreeEnergy:
        weighing, traces = self.sampled.weighing, self.sampled.traces(self.names)
        converged, verdict = verdicts.conclude(self.worries(), self._passed(), [self.sampled.dropped])
        histograms = self.histograms
        return FreeEnergy(
            surface=self._surface(histograms.axes, self.shown_scatter),
            states=self.states,
            crossings=int(self.transitions.sum()) // 2,
            effective_frames=self.effective_sample_size,
            converged=converged,
            verdict=verdict,
            method=f"Weights: {weighing.rule}",
            running=self._running(traces),
            traces=traces,
            windows=self.sampled.windows,
            overlap=overlap_matrix(weighing),
            biases=self.sampled.biases,
            assumptions=tuple(weighing.assumptions),
            barriers=self._barriers(),
            unit=self.unit,
            thermal_energy=self.thermal_energy,
            smoothed=None if histograms.smoother else histograms.smoothed(self.thermal_energy),
        )

    @property
    def thermal_energy(self) -> float:
        return self.sampled.thermal_energy

    @property
    def unit(self) -> str:
        return self.sampled.unit

    @property
    def names(self) -> tuple[str, ...]:
        return self.histograms.names

    @property
    def is_windows(self) -> bool:
        return self.sampled.weighing.combination == "windows"

    @cached_property
    def partition(self) -> Partition:
        return self.given or self.histograms.basins()

    @cached_property
    def labels(self) -> list[Ints]:
        """For each series the state of each frame, -1 for none."""
        return [self.partition.assign(series.values, self.sampled.domains) for series in self.sampled.series]

    @cached_property
    def transitions(self) -> Ints:
        """(series, states, states)."""
        columns = self.partition.columns
        paths = [
            Path(_side_by_side([series.values[name] for name in columns]), labels, series.weights, series.breaks)
            for series, labels in zip(self.sampled.series, self.labels, strict=True)
        ]
        return count_transitions(paths, self.sampled.periods(columns), len(self.partition.names))

    @cached_property
    def links(self) -> Ints:
        return links_to_first(self.transitions.sum(axis=0))

    @cached_property
    def blocking(self) -> Blocking:
        count = len(self.partition.names)
        in_states = Cells([np.where(labels < 0, count, labels) for labels in self.labels], count)
        return Blocking(self.sampled, [in_states, *self.histograms.cells])

    @cached_property
    def counts(self) -> list[int]:
        fewest = 0 if self.is_windows or not len(self.links) else max(int(self.links.min()), 1)
        return block_counts(self.sampled, [*self.names, *self.watched], self.blocking.cells[_STATES], fewest)

    @cached_property
    def slices(self) -> tuple[Floats, Floats]:
        """The tallies (series, SLICES, states + 1), and their deviations."""
        every = [SLICES] * len(self.sampled.series)
        with np.errstate(invalid="ignore"):  # a series may have no weight at all
            sums, deviations = zip(*(self.blocking.parts(_STATES, [n], every) for n in range(len(every))), strict=True)
        return np.array(sums), np.array(deviations)

    @cached_property
    def is_known(self) -> Mask:
        """(states,) which are tied to the first."""
        totals = self.slices[0].sum(axis=1)[:, :-1]
        if (solution := self.sampled.weighing.solution) is not None:
            homes = np.array([[np.mean(labels == n) for n in range(totals.shape[1])] for labels in self.labels])
            is_tied = are_joined(solution)[homes[:, :1].argmax(axis=0), homes.argmax(axis=0)]
        else:
            is_tied = np.append(True, self.links > 0)[: totals.shape[1]]
        return is_tied & totals.any(axis=0) & totals[:, :1].any()

    @cached_property
    def states(self) -> tuple[State, ...]:
        energies, errors = (
            self._differences(np.ones(SLICES, bool)),
            self.thermal_energy * self._scatter(_STATES).log_errors(0)[:-1],
        )
        if not self.is_windows:
            # Few transitions leave no blocks that are long enough. The stays between them then vary as in a decay.
            least = 2 * self.thermal_energy / np.sqrt(np.maximum(self.links, 1))
            errors[1:] = np.where(self.links < _TOO_FEW_FOR_BLOCKS, np.maximum(errors[1:], least), errors[1:])
            errors[1:][self.links < 2] = np.nan
        errors = np.where(self.is_known, errors, np.nan)
        return tuple(map(State, self.partition.names, energies.tolist(), errors.tolist(), self.partition.places))

    @cached_property
    def squared_weights(self) -> Floats:
        """(states + 1,) their sums."""
        cells = self.blocking.cells[_STATES]
        pairs = zip(cells.labels, self.sampled.series, strict=True)
        return np.sum([counted(labels, cells.size, series.weights**2) for labels, series in pairs], axis=0)

    @property
    def effective_sample_size(self) -> float:
        return float(1 / self.squared_weights.sum())

    def _scatter(self, which: int) -> Scatter:
        return self.blocking.scatter(which, self.counts)

    @cached_property
    def whole_scatter(self) -> Scatter:
        return self._scatter(_WHOLE)

    @property
    def shown_scatter(self) -> Scatter:
        scatter = self._scatter(_SHOWN) if len(self.histograms.cells) > 1 else self.whole_scatter
        return scatter.mapped(self.histograms.smoother) if self.histograms.smoother else scatter

    def _surface(self, axes: Sequence[Axis], scatter: Scatter) -> Surface:
        shape = [axis.size for axis in axes]
        weights, errors = (
            values[:-1].reshape(shape) for values in (scatter.blocks.totals, self.thermal_energy * scatter.log_errors())
        )
        free = self.thermal_energy * np.log(weights.max() / np.where(weights > 0, weights, np.nan))
        is_visited = self.slices[0].sum(axis=(0, 1))[:-1] > 0
        if (is_visited & ~self.is_known).any() and is_visited[0]:  # no error bar for heights that nothing ties
            errors = np.full(free.shape, np.nan)
        return Surface(self.names, tuple(axes), free, errors)

    def _barriers(self) -> tuple[Barrier, ...]:
        """On the histogram of all frames, whatever is shown."""
        scatter, cells = self.whole_scatter, self.histograms.cells[0]
        tallies = np.zeros((len(self.states), cells.size + 1))
        for points, labels, series in zip(cells.labels, self.labels, self.sampled.series, strict=True):
            every = slice(None, None, len(labels) // 200_000 + 1)
            inside = labels[every] >= 0
            np.add.at(tallies, (labels[every][inside], points[every][inside]), series.weights[every][inside])
        surface = self._surface(self.histograms.whole, scatter)
        return barriers_of(
            self.states,
            surface,
            tallies[:, :-1].argmax(axis=1),
            lambda top, bottom: self.thermal_energy * float(scatter.log_errors(bottom)[top]),
        )

    def _differences(self, chosen: Mask) -> Floats:
        """(states,) from these slices of each series."""
        sums, deviations = self.slices
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.is_windows:  # MBAR's offsets would be others
                totals = sums.sum(axis=(0, 1))
                logs = np.log(totals) + deviations[:, chosen].sum(axis=(0, 1)) / totals / chosen.mean()
            else:
                logs = np.log(sums[:, chosen].sum(axis=(0, 1)))
            energies = self.thermal_energy * (logs[0] - logs[:-1])
        return np.where(self.is_known & np.isfinite(energies), energies, np.nan)

    def _running(self, traces: Sequence[Trace]) -> Floats:
        longest = traces[int(np.argmax([len(series.rows) for series in self.sampled.series]))]
        times = np.linspace(longest.first_used, longest.times[-1], SLICES + 1)[1:]
        return np.column_stack([times, [self._differences(np.arange(SLICES) <= last) for last in range(SLICES)]])

    def worries(self) -> list[str]:
        """Give a sentence for each reason not to trust the result. One that no longer run cures goes in their place."""
        faults = self.sampled.faults
        if not self.is_windows:
            counts = self.transitions.sum(axis=(1, 2)) // 2
            faults += causes.of_stopped_runs(self.sampled.stops, counts)
            faults += causes.of_cutting_walls(self.sampled, self.labels, self.partition.names)
            faults += causes.of_bare_windows(self.sampled, self.names)
        signs = faults or list(self._signs_of_poor_sampling())
        if signs and not faults and not self.is_windows:
            return list(causes.of_heavy_walls(self.sampled)) or signs
        return signs

    def _signs_of_poor_sampling(self) -> Iterator[str]:
        states, totals = self.states, self.slices[0].sum(axis=(0, 1))[:-1]
        if self.is_windows:
            yield from (f"{gap}." for gap in describe_gaps(self.sampled.weighing)[:5])
            yield from (f"{misfit}." for misfit in islice(describe_misfits(self.sampled.weighing), 2))
            yield from verdicts.of_visits(states, list(totals > 0))
        else:
            yield from verdicts.of_transitions(states, self.links, list(totals > 0))
        effective = totals**2 / np.maximum(self.squared_weights[:-1], 1e-300)
        if few := list(verdicts.of_effective_sample_size(self.effective_sample_size, states, effective)):
            yield from [*few, *verdicts.of_model_potentials(self.sampled.given_potentials)]
        if self.is_windows or (self.links >= verdicts.FEWEST_TRANSITIONS).all():
            halves = [self._differences((np.arange(SLICES) < SLICES // 2) == first) for first in (True, False)]
            yield from verdicts.of_drift(
                states, halves[0], halves[1], self.thermal_energy, f"{self.unit} in the two halves"
            )
        if not self.is_windows:
            yield from self._of_repeats()

    def _of_repeats(self) -> Iterator[str]:
        sampled = self.sampled
        is_independent = sampled.weighing.combination == "independent"
        repeats = sampled.strata if is_independent else [[n] for n in range(len(sampled.series))]
        if len(repeats) < 2 or len(self.states) < 2:
            return
        counts = [max(count, FEWEST_BLOCKS) for count in self.counts]
        links = np.array([links_to_first(self.transitions[repeat].sum(axis=0)) for repeat in repeats])
        with np.errstate(divide="ignore", invalid="ignore"):
            spreads = [self.blocking.spread(_STATES, counts, [repeat]) for repeat in repeats]
            values = np.array([np.log(spread.totals[0] / spread.totals) for spread in spreads])[:, :-1]
        errors = np.array([spread.log_errors(0) for spread in spreads])[:, :-1]
        errors[:, 1:][links < 2] = np.nan
        yield from verdicts.of_repeats(self.states, values, errors, self.thermal_energy, self.unit)
        lacking = ((links == 0) & (self.links > 0)).any(axis=1)
        # Walkers that share a growing bias may each stay in one state, and so may a few of many plain runs.
        if not is_independent and (sampled.has_growing_bias or lacking.mean() <= 0.5):
            return
        if any(lacking):
            files = [sampled.files[sampled.series[repeats[n][0]].run] for n in np.flatnonzero(lacking)]
            yield (
                f"The repeats disagree: transitions that the others made are missing from {listing(files)}. Run those "
                "longer."
            )

    def _passed(self) -> str:
        reach = "the windows overlap" if self.is_windows else "there are enough transitions"
        return f"{reach}, the effective sample size is large enough, and the two halves agree"


def _side_by_side(columns: list[Floats]) -> Floats:
    return columns[0][:, None] if len(columns) == 1 else np.array(columns).T
