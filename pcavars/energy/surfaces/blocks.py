"""Errors from blocks of frames that carry their weights.

A *tally* sums the weights in each of some cells: the points of a grid, or states. Each block would change it by a
*deviation*, and the squares of those add up to its variance. For windows that includes what the block does to MBAR's
offsets, to first order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from pcavars.energy.reweighting.mbar import newton_step
from pcavars.energy.reweighting.weighted import Series, WeightedFrames
from pcavars.support.aliases import Floats, Ints

SLICES = 60  # of each series: a block is some that follow each other
FEWEST_BLOCKS, _MOST_BLOCKS = 4, 30
_TRANSITIONS_A_BLOCK, _AUTOCORRELATION_TIMES_A_BLOCK = 4, 5
_POINTS = 4096  # of a series, for its autocorrelation


class Cells(NamedTuple):
    """For each series the cell of each frame, from 0 to `size`; that last one takes all that are in no other."""

    labels: Sequence[Ints]
    size: int


class BlockScatter(NamedTuple):
    """`totals` (C,) of the cells, and the `deviations` (B, C) of the blocks, scaled for their number."""

    totals: Floats
    deviations: Floats

    def log_errors(self, reference: int | None = None) -> Floats:
        """(C,) of the logarithm of each cell's weight over that of a `reference` cell, or of all cells."""
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = self.deviations / self.totals
            base = self.deviations.sum(axis=1) / self.totals.sum() if reference is None else relative[:, reference]
            return np.linalg.norm(relative - base[:, None], axis=0)

    def mapped(self, linear: Callable[[Floats], Floats]) -> "BlockScatter":
        """For other cells, which are a `linear` function of these. The last stays the rest."""
        return BlockScatter(*(np.concatenate([linear(spread[..., :-1]), spread[..., -1:]], axis=-1) for spread in self))


class Scatter(NamedTuple):
    """How a tally varies: between `blocks`, between independent `repeats`, and with the choice of the last `bias`."""

    blocks: BlockScatter
    repeats: BlockScatter | None
    bias: BlockScatter | None

    def log_errors(self, reference: int | None = None) -> Floats:
        """From the blocks and the bias's own noise, or from the repeats where that is larger."""
        blocks, repeats, bias = (spread.log_errors(reference) if spread else 0.0 for spread in self)
        return np.maximum(np.hypot(blocks, bias), repeats)

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Scatter":
        blocks, repeats, bias = self
        return Scatter(blocks.mapped(linear), repeats and repeats.mapped(linear), bias and bias.mapped(linear))


def slice_edges(length: int) -> Ints:
    return np.arange(SLICES + 1) * length // SLICES


def tally(series: Series, labels: Ints, size: int, edges: Ints) -> Floats:
    """(parts, size + 1) for the parts between these edges."""
    return np.array([np.bincount(labels[a:b], series.weights[a:b], size + 1) for a, b in pairwise(edges)])


def block_counts(sampled: WeightedFrames, names: Sequence[str], states: Cells, transitions: int) -> list[int]:
    """Into how many blocks each series is cut. A block spans several autocorrelation times and `transitions`."""
    shortest = _TRANSITIONS_A_BLOCK * sampled.n_frames / transitions if transitions else 0.0
    counts = [0] * len(sampled.series)
    for stratum in sampled.strata:
        autocorrelation_time = max(autocorrelation_frames(sampled, n, names, states) for n in stratum)
        frames = sum(len(sampled.series[n].rows) for n in stratum)
        length = max(shortest, _AUTOCORRELATION_TIMES_A_BLOCK * autocorrelation_time, frames / _MOST_BLOCKS)
        for n in stratum:
            count = max(int(len(sampled.series[n].rows) / length + 1e-9), -(-FEWEST_BLOCKS // len(stratum)))
            counts[n] = min(count, len(sampled.series[n].rows))
    return counts


@dataclass(frozen=True, eq=False)
class Blocking:
    """Tallies of several sets of `cells`, which share one pass over the windows' frames."""

    sampled: WeightedFrames
    cells: Sequence[Cells]

    def spread(self, which: int, counts: Sequence[int], strata: Sequence[Sequence[int]]) -> BlockScatter:
        """Of `cells[which]`, with these `counts` of blocks, which scatter around the mean of their own stratum."""
        totals, found, freedom = np.zeros(self.cells[which].size + 1), [], 0
        for stratum in strata:
            sums, deviations = self.parts(which, stratum, counts)
            totals += sums.sum(axis=0)
            found.append(deviations * np.sqrt(len(sums) / max(len(sums) - 1, 1)))
            freedom += len(sums) - 1
        # Student's factor, by which an interval of one estimated sigma holds the truth as often as that of a true one.
        student = 1 + 1 / (2 * freedom) + 1 / (3 * freedom**2) if freedom else np.nan
        return BlockScatter(totals, student * np.concatenate(found))

    def scatter(self, which: int, counts: Sequence[int]) -> Scatter:
        strata, weighing = self.sampled.strata, self.sampled.weighing
        blocks, repeats = self.spread(which, counts, strata), None
        if weighing.combination == "independent":
            sums = np.array([self.parts(which, stratum, [1] * len(counts))[0].sum(axis=0) for stratum in strata])
            deviations = (sums - np.outer(sums.sum(axis=1), blocks.totals)) * np.sqrt(len(sums) / (len(sums) - 1))
            repeats = BlockScatter(blocks.totals, deviations)
        return Scatter(blocks, repeats, self._spread_of_bias(which, blocks.totals) if weighing.variations else None)

    def _spread_of_bias(self, which: int, totals: Floats) -> BlockScatter:
        """How the tally would differ had an earlier bias been the last."""
        cells, series, weighing = self.cells[which], self.sampled.series, self.sampled.weighing
        groups = self.sampled.strata if weighing.combination == "independent" else [list(range(len(series)))]
        tallies = np.zeros((len(weighing.variations), cells.size + 1))
        for (tally_of_bias, changes), group in product(zip(tallies, weighing.variations, strict=True), groups):
            top, sums = max(changes[series[n].run].max() for n in group), np.zeros(cells.size + 1)
            for n in group:
                factors = np.exp(changes[series[n].run][series[n].places] - top, dtype=float)
                sums += np.bincount(cells.labels[n], series[n].weights * factors, cells.size + 1)
            tally_of_bias += sums / sums.sum() * sum(series[n].weights.sum() for n in group)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.nan_to_num(np.log(np.vstack([tallies, totals]) / totals), posinf=0, neginf=0)
        return BlockScatter(totals, totals * (logs - logs.mean(axis=0)) / np.sqrt(len(tallies)))

    def parts(self, which: int, stratum: Sequence[int], counts: Sequence[int]) -> tuple[Floats, Floats]:
        """The tallies (B, C) of a stratum's blocks, and their plain deviations."""
        cells, series = self.cells[which], self.sampled.series
        cuts = {n: np.arange(counts[n] + 1) * SLICES // counts[n] for n in stratum}
        edges = {n: slice_edges(len(series[n].rows))[cuts[n]] for n in stratum}
        sums = np.concatenate([tally(series[n], cells.labels[n], cells.size, edges[n]) for n in stratum])
        if self.sampled.weighing.combination != "windows":
            return sums, sums - np.outer(sums.sum(axis=1) / sums.sum(), sums.sum(axis=0))
        (window,), (shifts, responses) = stratum, self._of_windows
        direct = sums - np.outer(self._shares_of_mass(window, edges[window]), sums.sum(axis=0))
        return sums, direct - np.add.reduceat(shifts[window], cuts[window][:-1]) @ responses[which].T

    def _shares_of_mass(self, window: int, edges: Ints) -> Floats:
        """Of the parts of a window between these edges."""
        windows = self.sampled.weighing.windows
        masses = windows[window].masses if windows else None
        return np.diff(edges if masses is None else np.append(0, masses.cumsum())[edges]) / edges[-1]

    @cached_property
    def _of_windows(self) -> tuple[Floats, list[Floats]]:
        """How each slice shifts the offsets (K, SLICES, K), and how the cells' weights fall with those (C, K)."""
        windows, solution = self.sampled.weighing.windows, self.sampled.weighing.solution
        assert windows is not None and solution is not None
        count = len(windows)
        gradients = np.zeros((count, SLICES, count))
        responses: list[Floats] = [np.zeros((cells.size + 1, count)) for cells in self.cells]
        for n, series in enumerate(self.sampled.series):
            edges = slice_edges(len(series.rows))
            slices = np.repeat(np.arange(SLICES), np.diff(edges))
            for rows, shares, _ in windows.shares(solution.free, windows[n].frames):
                masses = windows[n].masses
                _add_by_label(
                    gradients[n], slices[rows], np.ones(len(shares)) if masses is None else masses[rows], shares
                )
                for cells, response in zip(self.cells, responses, strict=True):
                    _add_by_label(response, cells.labels[n][rows], series.weights[rows], shares)
            gradients[n] -= np.outer(self._shares_of_mass(n, edges), gradients[n].sum(axis=0))
        return newton_step(solution.hessian, gradients.reshape(-1, count)).reshape(gradients.shape), responses


def _add_by_label(totals: Floats, labels: Ints, weights: Floats, rows: Floats) -> None:
    present = np.flatnonzero(np.bincount(labels))
    if len(present) < 2 * rows.shape[1] // 3 + 16:
        totals[present] += ((labels == present[:, None]) * weights) @ rows
    else:
        places = np.searchsorted(present, labels)
        totals[present] += np.array([np.bincount(places, weights * column) for column in rows.T]).T


def autocorrelation_frames(sampled: WeightedFrames, n: int, names: Sequence[str], states: Cells | None = None) -> float:
    """How many frames count as one, for the slowest of a series' variables and states."""
    series = sampled.series[n]
    stride = -(-len(series.rows) // _POINTS)
    length = len(series.rows[::stride])
    signals = [1.0 * (states.labels[n][::stride] == state) for state in range(states.size)] if states else []
    for name, period in zip(names, sampled.periods(names), strict=True):
        values = series.values[name][::stride]
        signals += [wave(2 * np.pi * values / period) for wave in (np.sin, np.cos)] if period else [values]
    centred = np.array([signal - signal.mean() for signal in signals if np.ptp(signal)]).reshape(-1, length)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * length)) ** 2)[:, :length]
    until_first_zero = np.cumprod(covariances > 0, axis=1)
    return stride * float(np.max(2 * (covariances * until_first_zero).sum(axis=1) / covariances[:, 0] - 1, initial=1))
