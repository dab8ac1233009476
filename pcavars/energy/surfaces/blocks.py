"""Errors from blocks of frames that carry their weights.

A *tally* sums the weights in each of C cells: the points of a grid, or states. Each of B blocks would change it by a
*deviation*, and the squares of those add up to its variance. For windows that includes what the block does to MBAR's
offsets, to first order. A *stratum* is a group of series that share a normalisation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pcavars.energy.reweighting.mbar import SampledWindow, newton_step, stride_for
from pcavars.energy.reweighting.weighted import Series, WeightedFrames, periods_of, strata_of
from pcavars.support.aliases import Floats, Ints

SLICES = 60  # of each series: a block is some that follow each other
FEWEST_BLOCKS = 4
_MOST_BLOCKS = 30
_TRANSITIONS_A_BLOCK = 4
_AUTOCORRELATION_TIMES_A_BLOCK = 5
_POINTS = 4096  # of a series, for its autocorrelation


class Cells(NamedTuple):
    """A sorting of frames into cells.

    Attributes:
        labels: For each series, the cell of each frame. The number `size` takes all that are in no other.
        size: The number of cells, without that last one.
    """

    labels: Sequence[Ints]
    size: int


class BlockScatter(NamedTuple):
    """How the weights in some cells scatter.

    Attributes:
        totals: (C,) the weight in each cell.
        deviations: (B, C) those of the blocks, scaled for their number.
    """

    totals: Floats
    deviations: Floats

    def log_errors(self, reference: int | None = None) -> Floats:
        """Return the standard error (C,) of the log of each cell's weight over that of a `reference` cell, or all."""
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = self.deviations / self.totals
            if reference is None:
                base = self.deviations.sum(axis=1) / self.totals.sum()
            else:
                base = relative[:, reference]
            return np.linalg.norm(relative - base[:, None], axis=0)

    def mapped(self, linear: Callable[[Floats], Floats]) -> "BlockScatter":
        """Return the scatter of other cells, which are a `linear` function of these. The last cell stays the rest."""
        totals, deviations = (np.concatenate([linear(sums[..., :-1]), sums[..., -1:]], axis=-1) for sums in self)
        return BlockScatter(totals, deviations)


class Scatter(NamedTuple):
    """All the ways in which the weights in some cells vary.

    Attributes:
        blocks: Between blocks of frames.
        repeats: Between independent repeats, if there are any.
        bias: With the choice of the last bias of metadynamics, if that gave the weights.
    """

    blocks: BlockScatter
    repeats: BlockScatter | None
    bias: BlockScatter | None

    def log_errors(self, reference: int | None = None) -> Floats:
        """Return the standard error (C,) of the log of each cell's weight over that of a `reference` cell, or all.

        It comes from the blocks and the bias's own noise, or from the repeats where that is larger.
        """
        errors = self.blocks.log_errors(reference)
        if self.bias is not None:
            errors = np.hypot(errors, self.bias.log_errors(reference))
        if self.repeats is not None:
            errors = np.maximum(errors, self.repeats.log_errors(reference))
        return errors

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Scatter":
        """Return the scatter of other cells, which are a `linear` function of these."""
        blocks, repeats, bias = self
        if repeats is not None:
            repeats = repeats.mapped(linear)
        if bias is not None:
            bias = bias.mapped(linear)
        return Scatter(blocks.mapped(linear), repeats, bias)


def slice_edges(length: int) -> Ints:
    """Return the SLICES + 1 frame numbers that cut a series of `length` frames into even slices."""
    return np.arange(SLICES + 1) * length // SLICES


def tally(series: Series, labels: Ints, size: int, edges: Ints) -> Floats:
    """Sum a series' weights by their cells `labels` (0 to `size`), between each two `edges`: (parts, size + 1)."""
    return np.array([np.bincount(labels[a:b], series.weights[a:b], size + 1) for a, b in pairwise(edges)])


def block_counts(frames: WeightedFrames, names: Sequence[str], states: Cells, transitions: int) -> list[int]:
    """Return into how many blocks each series is cut for the errors.

    A block spans several autocorrelation times of the columns `names` and of the `states`. It also spans several of
    the `transitions` that all series made together, unless that number is zero.
    """
    shortest = 0.0
    if transitions:
        shortest = _TRANSITIONS_A_BLOCK * frames.n_frames / transitions
    lengths = [len(series.rows) for series in frames.series]
    counts = [0] * len(lengths)
    for stratum in strata_of(frames):
        autocorrelation_time = max(autocorrelation_frames(frames, number, names, states) for number in stratum)
        total = sum(lengths[number] for number in stratum)
        block_length = max(shortest, _AUTOCORRELATION_TIMES_A_BLOCK * autocorrelation_time, total / _MOST_BLOCKS)
        fewest = -(-FEWEST_BLOCKS // len(stratum))
        for number in stratum:
            count = max(int(lengths[number] / block_length + 1e-9), fewest)
            counts[number] = min(count, lengths[number])
    return counts


@dataclass(frozen=True, eq=False)
class Blocking:
    """Block analysis of weighted `frames` in several sets of `cells`, which share one pass over the windows' frames.

    Its methods take `which`, the number of a set of cells, and `counts`, the number of blocks in each series.
    """

    frames: WeightedFrames
    cells: Sequence[Cells]

    def scatter(self, which: int, counts: Sequence[int]) -> Scatter:
        """Return how the weights in `cells[which]` vary, if each series is cut into `counts` blocks."""
        weighing = self.frames.weighing
        blocks = self.between_blocks(which, counts, strata_of(self.frames))
        repeats = None
        if weighing.combination == "independent":
            repeats = self._between_repeats(which, blocks.totals)
        bias = None
        if weighing.variations:
            bias = self._between_last_biases(which, blocks.totals)
        return Scatter(blocks, repeats, bias)

    def between_blocks(self, which: int, counts: Sequence[int], strata: Sequence[Sequence[int]]) -> BlockScatter:
        """Return how the weights in `cells[which]` scatter between blocks, each around the mean of its own stratum.

        `counts` has the number of blocks in each series, and `strata` the groups of series to use.
        """
        totals = np.zeros(self.cells[which].size + 1)
        scaled = []
        freedom = 0
        for stratum in strata:
            sums, deviations = self.block_tallies(which, stratum, counts)
            totals += sums.sum(axis=0)
            scaled.append(deviations * np.sqrt(len(sums) / max(len(sums) - 1, 1)))
            freedom += len(sums) - 1
        return BlockScatter(totals, _students_factor(freedom) * np.concatenate(scaled))

    def _between_repeats(self, which: int, totals: Floats) -> BlockScatter:
        """Return how the weights in `cells[which]`, whose `totals` are given, scatter between independent repeats."""
        whole = [1] * len(self.frames.series)
        sums = np.array([self.block_tallies(which, repeat, whole)[0].sum(axis=0) for repeat in strata_of(self.frames)])
        deviations = sums - np.outer(sums.sum(axis=1), totals)
        return BlockScatter(totals, deviations * np.sqrt(len(sums) / (len(sums) - 1)))

    def _between_last_biases(self, which: int, totals: Floats) -> BlockScatter:
        """Return how the weights `totals` in `cells[which]` would differ, had an earlier bias been the last."""
        weighing = self.frames.weighing
        if weighing.combination == "independent":
            groups = strata_of(self.frames)
        else:
            groups = [list(range(len(self.frames.series)))]
        tallies = np.zeros((len(weighing.variations), len(totals)))
        for number, changes in enumerate(weighing.variations):
            for group in groups:
                tallies[number] += self._changed_tally(self.cells[which], group, changes)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.nan_to_num(np.log(np.vstack([tallies, totals]) / totals), posinf=0, neginf=0)
        return BlockScatter(totals, totals * (logs - logs.mean(axis=0)) / np.sqrt(len(tallies)))

    def _changed_tally(self, cells: Cells, group: Sequence[int], changes: Sequence[Floats]) -> Floats:
        """Return the weight (C,) in each cell for a `group` of series, if each run's log weights had these `changes`.

        The group keeps its total weight.
        """
        members = [self.frames.series[number] for number in group]
        top = max(changes[series.run].max() for series in members)
        sums = np.zeros(cells.size + 1)
        for number, series in zip(group, members, strict=True):
            factors = np.exp(changes[series.run][series.places] - top, dtype=float)
            sums += np.bincount(cells.labels[number], series.weights * factors, cells.size + 1)
        return sums / sums.sum() * sum(series.weights.sum() for series in members)

    def block_tallies(self, which: int, stratum: Sequence[int], counts: Sequence[int]) -> tuple[Floats, Floats]:
        """Return the weights (B, C) in `cells[which]` for each block of some series, and their unscaled deviations.

        `stratum` has the numbers of those series, and `counts` the number of blocks in every series.
        """
        cells = self.cells[which]
        series = self.frames.series
        cuts = {n: np.arange(counts[n] + 1) * SLICES // counts[n] for n in stratum}
        edges = {n: slice_edges(len(series[n].rows))[cuts[n]] for n in stratum}
        sums = np.concatenate([tally(series[n], cells.labels[n], cells.size, edges[n]) for n in stratum])
        solution = self.frames.weighing.solution
        if solution is None:
            with np.errstate(invalid="ignore"):  # a series may have no weight at all
                return sums, sums - np.outer(sums.sum(axis=1) / sums.sum(), sums.sum(axis=0))
        (window,) = stratum
        shifts, responses = self._mbar_response
        direct = sums - np.outer(_shares_of_mass(solution.windows[window], edges[window]), sums.sum(axis=0))
        through_offsets = np.add.reduceat(shifts[window], cuts[window][:-1]) @ responses[which].T
        return sums, direct - through_offsets

    @cached_property
    def _mbar_response(self) -> tuple[Floats, list[Floats]]:
        """The linear response of MBAR with K windows, as two parts.

        The first (K, SLICES, K) is how each slice of each window shifts the windows' free energies. The second has,
        for each set of cells, how the cells' weights fall with those free energies (C, K).
        """
        solution = self.frames.weighing.solution
        assert solution is not None
        count = len(solution.windows)
        gradients = np.zeros((count, SLICES, count))
        responses: list[Floats] = [np.zeros((cells.size + 1, count)) for cells in self.cells]
        for number, (series, window) in enumerate(zip(self.frames.series, solution.windows, strict=True)):
            edges = slice_edges(len(series.rows))
            slices = np.repeat(np.arange(SLICES), np.diff(edges))
            for rows, shares, _ in solution.windows.shares(solution.free, window.frames):
                masses: Floats = np.ones(len(shares))
                if window.masses is not None:
                    masses = window.masses[rows]
                _add_by_label(gradients[number], slices[rows], masses, shares)
                for cells, response in zip(self.cells, responses, strict=True):
                    _add_by_label(response, cells.labels[number][rows], series.weights[rows], shares)
            gradients[number] -= np.outer(_shares_of_mass(window, edges), gradients[number].sum(axis=0))
        shifts = newton_step(solution.hessian, gradients.reshape(-1, count))
        return shifts.reshape(gradients.shape), responses


def _students_factor(freedom: int) -> float:
    """Return Student's t for 68% and these degrees of `freedom`, by its series; NaN if there are none.

    With that factor, an interval of one estimated sigma holds the truth as often as that of a true one.
    """
    if not freedom:
        return np.nan
    return 1 + 1 / (2 * freedom) + 1 / (3 * freedom**2)


def _shares_of_mass(window: SampledWindow, edges: Ints) -> Floats:
    """Return the share of a window's frames, by their masses if they have any, between each two of these `edges`."""
    if window.masses is None:
        return np.diff(edges) / edges[-1]
    return np.diff(np.append(0, window.masses.cumsum())[edges]) / edges[-1]


def _add_by_label(totals: Floats, labels: Ints, weights: Floats, rows: Floats) -> None:
    """Add each of the `rows` (n, K), times its weight, to the row of `totals` that its label names."""
    present = np.flatnonzero(np.bincount(labels))
    has_few_labels = len(present) < 2 * rows.shape[1] // 3 + 16
    if has_few_labels:
        totals[present] += ((labels == present[:, None]) * weights) @ rows
    else:
        places = np.searchsorted(present, labels)
        totals[present] += np.array([np.bincount(places, weights * column) for column in rows.T]).T


def autocorrelation_frames(
    frames: WeightedFrames, number: int, names: Sequence[str], states: Cells | None = None
) -> float:
    """Return the statistical inefficiency of the series with this `number`: how many of its frames count as one.

    It is that of the slowest among the columns `names`, and among the occupancies of any `states`.
    """
    series = frames.series[number]
    stride = stride_for(len(series.rows), _POINTS)
    length = len(series.rows[::stride])
    signals: list[Floats] = []
    if states is not None:
        signals += [1.0 * (states.labels[number][::stride] == state) for state in range(states.size)]
    for name, period in zip(names, periods_of(frames, names), strict=True):
        values = series.values[name][::stride]
        if period:
            angles = 2 * np.pi * values / period
            signals += [np.sin(angles), np.cos(angles)]
        else:
            signals.append(values)
    centred = np.array([signal - signal.mean() for signal in signals if np.ptp(signal)]).reshape(-1, length)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * length)) ** 2)[:, :length]
    until_first_zero = np.cumprod(covariances > 0, axis=1)
    inefficiencies = 2 * (covariances * until_first_zero).sum(axis=1) / covariances[:, 0] - 1
    return stride * float(np.max(inefficiencies, initial=1))
