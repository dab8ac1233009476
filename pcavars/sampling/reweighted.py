"""A free energy from the weighted frames of COLVAR files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcavars.core.timeline import elapsed
from pcavars.sampling import fes_verdict as verdicts
from pcavars.sampling.blocks import FEWEST_BLOCKS, SLICES, Blocking, Cells, Spread, block_counts
from pcavars.sampling.crossings import Path, count_crossings, links_to_first
from pcavars.sampling.fes_result import TRACE_ROWS, FreeEnergy, State, Trace, Window
from pcavars.sampling.grid import Axis, Surface, cells_of
from pcavars.sampling.overlap import are_joined, describe_gaps, overlap_matrix
from pcavars.sampling.sampled import Sampled, Series
from pcavars.sampling.states import Basins, Partition, Ranges
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing
from pcavars.support.units import BOLTZMANN

_POINTS, _STATES = 0, 1  # the two sets of cells
_TOO_FEW_FOR_BLOCKS = 16  # crossings
_ROWS_AT_ONCE = 1 << 18


def histogram_axes(
    sampled: Sampled, names: Sequence[str], bins: Sequence[int] | None, spans: Sequence[Sequence[float]] | None
) -> list[Axis]:
    usual = 2 * sampled.n_frames ** (1 / 3) if len(names) == 1 else 2.5 * sampled.n_frames ** (1 / 4)
    axes = []
    for n, name in enumerate(names):
        count, domain = bins[n] if bins else int(np.clip(usual, 12, 100)), sampled.domains[name]
        if domain is not None and not spans:
            axes.append(Axis.between(*domain, count, True))
            continue
        columns = [series.values[name] for series in sampled.series]
        low, high = spans[n] if spans else (float(min(map(np.min, columns))), float(max(map(np.max, columns))))
        if low == high:
            raise PcavarsError(f"{name} is {low:g} in every row, so there is no free energy along it")
        is_whole_turn = domain is not None and np.allclose((low, high), domain, atol=0.002 * np.ptp(domain))
        axes.append(Axis.between(*domain, count, True) if domain and is_whole_turn else Axis.of_bins(low, high, count))
    return axes


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The steps from frames to a result. Without `ranges` the states are the basins of the surface."""

    sampled: Sampled
    names: tuple[str, ...]
    axes: Sequence[Axis]
    ranges: Ranges | None

    def result(self) -> FreeEnergy:
        weighing, traces = self.sampled.weighing, tuple(map(self._trace, self.sampled.series))
        converged, verdict = verdicts.conclude(list(self._worries()), self._passed(), [self.sampled.dropped])
        return FreeEnergy(
            surface=self._surface(),
            states=self.states,
            crossings=int(self.crossings.sum()) // 2,
            effective_frames=self.effective_frames,
            converged=converged,
            verdict=verdict,
            method=f"Weights: {weighing.rule}",
            running=self._running(traces),
            traces=traces,
            windows=tuple(self._windows()),
            overlap=overlap_matrix(weighing),
        )

    @property
    def thermal_energy(self) -> float:
        return BOLTZMANN * self.sampled.weighing.runs[0].request.temperature

    @property
    def is_windows(self) -> bool:
        return self.sampled.weighing.combination == "windows"

    @cached_property
    def points(self) -> Cells:
        labels = [cells_of(self.axes, [series.values[name] for name in self.names]) for series in self.sampled.series]
        size = int(np.prod([axis.size for axis in self.axes]))
        if min(map(np.min, labels)) == size:
            raise PcavarsError(f"no frame lies in the range asked for {listing(self.names)}. Widen --range")
        return Cells(labels, size)

    @cached_property
    def partition(self) -> Partition:
        if self.ranges is not None:
            return self.ranges
        from scipy.ndimage import gaussian_filter

        shape, size = [axis.size for axis in self.axes], self.points.size
        pairs = list(zip(self.points.labels, self.sampled.series, strict=True))
        weights = np.sum([_counted(labels, size, series.weights) for labels, series in pairs], axis=0)
        visits = np.sum([_counted(labels, size) for labels, _ in pairs], axis=0)
        modes = ["wrap" if axis.periodic else "reflect" for axis in self.axes]
        with np.errstate(divide="ignore"):
            reduced = -np.log(gaussian_filter(weights[:-1].reshape(shape), 0.8, mode=modes, radius=1))
        return Basins.find(self.names, self.axes, reduced, visits[:-1])

    @cached_property
    def labels(self) -> list[Ints]:
        """For each series the state of each frame, -1 for none."""
        return [self.partition.assign(series.values, self.sampled.domains) for series in self.sampled.series]

    @cached_property
    def crossings(self) -> Ints:
        """(series, states, states)."""
        columns = self.partition.columns
        paths = [
            Path(_side_by_side([series.values[name] for name in columns]), labels, series.weights, series.breaks)
            for series, labels in zip(self.sampled.series, self.labels, strict=True)
        ]
        return count_crossings(paths, self.sampled.periods(columns), len(self.partition.names))

    @cached_property
    def links(self) -> Ints:
        return links_to_first(self.crossings.sum(axis=0))

    @cached_property
    def blocking(self) -> Blocking:
        count = len(self.partition.names)
        in_states = Cells([np.where(labels < 0, count, labels) for labels in self.labels], count)
        return Blocking(self.sampled, [self.points, in_states])

    @cached_property
    def counts(self) -> list[int]:
        fewest = 0 if self.is_windows or not len(self.links) else max(int(self.links.min()), 1)
        return block_counts(self.sampled, self.names, self.blocking.cells[_STATES], fewest)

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
        if self.is_windows:
            homes = np.array([[np.mean(labels == n) for n in range(totals.shape[1])] for labels in self.labels])
            is_tied = are_joined(self.sampled.weighing)[homes[:, :1].argmax(axis=0), homes.argmax(axis=0)]
        else:
            is_tied = np.append(True, self.links > 0)[: totals.shape[1]]
        return is_tied & totals.any(axis=0) & totals[:, :1].any()

    @cached_property
    def states(self) -> tuple[State, ...]:
        energies, errors = self._differences(np.ones(SLICES, bool)), self._errors(_STATES, reference=0)[1]
        if not self.is_windows:
            # Few crossings leave no blocks that are long enough. The stays between them then vary as in a decay.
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
        return np.sum([_counted(labels, cells.size, series.weights**2) for labels, series in pairs], axis=0)

    @property
    def effective_frames(self) -> float:
        return float(1 / self.squared_weights.sum())

    def _errors(self, which: int, reference: int | None = None) -> tuple[Floats, Floats]:
        """The cells' weights and errors: from the blocks, or from the scatter of repeats where that is larger."""
        strata = self.sampled.strata
        spread = self.blocking.spread(which, self.counts, strata)
        errors = spread.log_errors(reference)
        if self.sampled.weighing.combination == "independent":
            ones = [1] * len(self.counts)
            sums = np.array([self.blocking.parts(which, stratum, ones)[0].sum(axis=0) for stratum in strata])
            deviations = (sums - np.outer(sums.sum(axis=1), spread.totals)) * np.sqrt(len(sums) / (len(sums) - 1))
            errors = np.maximum(errors, Spread(spread.totals, deviations).log_errors(reference))
        return spread.totals[:-1], self.thermal_energy * errors[:-1]

    def _surface(self) -> Surface:
        weights, errors = (values.reshape([axis.size for axis in self.axes]) for values in self._errors(_POINTS))
        free = self.thermal_energy * np.log(weights.max() / np.where(weights > 0, weights, np.nan))
        is_visited = self.slices[0].sum(axis=(0, 1))[:-1] > 0
        if (is_visited & ~self.is_known).any() and is_visited[0]:  # no error bar for heights that nothing ties
            errors = np.full(free.shape, np.nan)
        return Surface(self.names, tuple(self.axes), free, errors)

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

    def _worries(self) -> Iterator[str]:
        states, totals = self.states, self.slices[0].sum(axis=(0, 1))[:-1]
        if self.is_windows:
            yield from (f"{gap}." for gap in describe_gaps(self.sampled.weighing)[:5])
            yield from verdicts.of_visits(states, list(totals > 0))
        else:
            yield from verdicts.of_crossings(states, self.links, list(totals > 0))
        effective = totals**2 / np.maximum(self.squared_weights[:-1], 1e-300)
        yield from verdicts.of_effective_frames(self.effective_frames, states, effective)
        if self.is_windows or (self.links >= verdicts.FEWEST_CROSSINGS).all():
            halves = [self._differences((np.arange(SLICES) < SLICES // 2) == first) for first in (True, False)]
            yield from verdicts.of_drift(states, halves[0], halves[1], self.thermal_energy, "in the two halves")
        if not self.is_windows:
            yield from self._of_repeats()

    def _of_repeats(self) -> Iterator[str]:
        sampled = self.sampled
        is_independent = sampled.weighing.combination == "independent"
        repeats = sampled.strata if is_independent else [[n] for n in range(len(sampled.series))]
        if len(repeats) < 2 or len(self.states) < 2:
            return
        counts = [max(count, FEWEST_BLOCKS) for count in self.counts]
        links = np.array([links_to_first(self.crossings[repeat].sum(axis=0)) for repeat in repeats])
        with np.errstate(divide="ignore", invalid="ignore"):
            spreads = [self.blocking.spread(_STATES, counts, [repeat]) for repeat in repeats]
            values = np.array([np.log(spread.totals[0] / spread.totals) for spread in spreads])[:, :-1]
        errors = np.array([spread.log_errors(0) for spread in spreads])[:, :-1]
        errors[:, 1:][links < 2] = np.nan
        yield from verdicts.of_repeats(self.states, values, errors, self.thermal_energy)
        lacking = ((links == 0) & (self.links > 0)).any(axis=1) if is_independent else []
        if any(lacking):
            files = [
                sampled.weighing.runs[sampled.series[repeats[n][0]].run].table.file for n in np.flatnonzero(lacking)
            ]
            yield f"The repeats disagree: {listing(files)} lack(s) crossings that the others have. Run those longer."

    def _passed(self) -> str:
        reach = "the windows overlap" if self.is_windows else "there are enough crossings"
        return f"{reach}, the weights are spread over enough frames, and the two halves agree"

    def _trace(self, series: Series) -> Trace:
        run = self.sampled.weighing.runs[series.run]
        table, stride = run.table, int(series.rows[1] - series.rows[0]) if len(series.rows) > 1 else 1
        rows = range(series.rows[0] % stride, len(table.values), stride)  # its walker's, also those dropped
        times = np.array(rows, float) if table.times is None else elapsed(table.times[rows[0] :: stride])
        thinned = np.unique(np.linspace(0, len(rows) - 1, TRACE_ROWS).astype(int))
        shown = rows[0] + stride * thinned
        bias = run.unit * np.sum([term.applied[shown] for term in run.terms], axis=0) if run.terms else None
        values = table.values[shown[:, None], table.slots(self.names)]
        return Trace(times[thinned], values, bias, float(times[series.rows[0] // stride]))

    def _windows(self) -> Iterator[Window]:
        weighing = self.sampled.weighing
        if weighing.windows is not None and weighing.solution is not None:
            for run, parabola, free in zip(
                weighing.runs, weighing.windows.parabolas, weighing.solution.free, strict=True
            ):
                centre, kappa = (
                    dict(zip(parabola.names, values.tolist(), strict=True))
                    for values in (parabola.centres, self.thermal_energy * parabola.kappas)
                )
                yield Window(run.table.file, centre, kappa, float(self.thermal_energy * free))


def _counted(labels: Ints, size: int, weights: Floats | None = None) -> Any:
    """(size + 1,) as `bincount`, which would copy all labels at once."""
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(labels), _ROWS_AT_ONCE)]
    return sum(np.bincount(labels[part], None if weights is None else weights[part], size + 1) for part in parts)


def _side_by_side(columns: list[Floats]) -> Floats:
    return columns[0][:, None] if len(columns) == 1 else np.array(columns).T
