"""How far a variable fluctuates inside one basin, from training frames that may have been driven or biased."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from pcavars.geometry.basins import split_basins
from pcavars.support.aliases import Floats, Ints

_LEAST_BASIN_SHARE = 0.05  # of the frames
_LEAST_FRAMES = 20  # fewer are too few to show a basin
_MOST_EFFECTIVE_SHARE = 0.9  # weights that keep more of the frames effective undo no bias
_QUARTILES_APART = 1.349  # standard deviations, in a normal distribution

# The fluctuation is measured about a straight line through each stretch of consecutive frames.
_STRETCHES = 6  # in all frames, to find a drift
_SHORTEST_FOR_DRIFT = 16  # frames
_SHORT_STRETCH = 10  # frames
_SETTLED = 0.7  # the fluctuation's share of the spread, over which a run has settled in its basin
_FAR_NARROWER = 0.5  # the share of the spread under which another measure of it is no mere noise
_DRIFTING = 1 / 3  # the fluctuation's share of the spread, under which the frames only pass through a basin
# A basin has a kurtosis of 3, and a flat distribution one of 1.8. Fewer frames do not tell them apart.
_FLAT_KURTOSIS = 2.1
_LEAST_FRAMES_FOR_SHAPE = 100

# How many widths the range holds: at most, or by a guess.
MOST_WIDTHS_IN_RANGE = 1000
_MOST_WIDTHS_IN_PATH = 50  # a stiff spring, an interpolation or a crystal hides the thermal motion
_MOST_WIDTHS_IN_FLAT_RANGE = 20  # under a bias close frames diffuse, and show no width of their own
_GUESSED_WIDTHS_IN_RANGE = 10


class WidthSource(Enum):
    """Where a width comes from. Each value completes the sentence "That spread is ..."."""

    BASINS = "the standard deviation of the training frames in their narrowest basin"
    WEIGHTS = "that of the weighted training frames in their narrowest basin"
    ONE_RUN = "that of the training run that stays in the narrowest basin, but at least 1/50 of the range"
    STRUCTURES = "that of the structures in their narrowest cluster, but at least 1/50 of the range"
    STATES = "that of the discriminant's narrowest state"
    VARIANCE = "the standard deviation that the model states"
    EARLIER_RUN = "the one that this run began with"
    DRIFT = "the fluctuation about the local mean in time, but at least 1/50 of the range"
    FLAT = "the fluctuation within 10 frames, but at least 1/20 of the range"
    BLURRED = "that of frames which may lie in several basins"
    GUESS = "a tenth of the range"

    @property
    def doubt(self) -> str:
        """Why the training frames do not show the width of a basin; empty if they do."""
        return _DOUBTS.get(self, "")


_DOUBTS = {
    WidthSource.DRIFT: "they drift, as in a driven or a short run",
    WidthSource.FLAT: "they spread as under a bias, and have no weights that undo it",
    WidthSource.BLURRED: "they spread as under a bias, have no weights that undo it, and lie far apart in time",
    WidthSource.GUESS: "they are too few",
}


class Sampling(NamedTuple):
    """How T training frames were sampled.

    Attributes:
        runs: The rows of each run, in the order of time. Structures without such an order are in none.
        weights: (T,) the frames' weights, or None.
        is_biased: Whether a bias is known to have acted.
        widest_basin: The largest width that thermal motion is likely to give the variable.
    """

    runs: list[Ints]
    weights: Floats | None = None
    is_biased: bool = False
    widest_basin: float = np.inf


class Width(NamedTuple):
    """The standard deviation of a variable inside a basin, in its own unit, and where that comes from."""

    value: float
    source: WidthSource


def plain_width(values: Floats) -> Width:
    """Return the spread of a variable's `values` (T,) in their narrowest basin, whatever their order and weights."""
    extent = float(np.ptp(values))
    if len(values) < _LEAST_FRAMES:
        return Width(extent / _GUESSED_WIDTHS_IN_RANGE, WidthSource.GUESS)
    spread = float(_narrowest_basin(values).std())
    return Width(max(spread, extent / MOST_WIDTHS_IN_RANGE), WidthSource.BASINS)


def basin_width(values: Floats, sampling: Sampling) -> Width:
    """Estimate the width of a basin from a variable's `values` (T,), with what their weights and their order tell.

    Frames that fluctuate inside basins get their `plain_width`.
    """
    plain = plain_width(values)
    if plain.source is WidthSource.GUESS:
        return plain
    extent = float(np.ptp(values))
    is_biased = sampling.is_biased
    if sampling.weights is not None:
        n_effective = round(sampling.weights.sum() ** 2 / np.square(sampling.weights).sum())
        is_biased = n_effective < _MOST_EFFECTIVE_SHARE * len(values)
        if is_biased and n_effective >= _LEAST_FRAMES:
            width = _weighted_width(values, sampling.weights, n_effective)
            return Width(max(width, extent / MOST_WIDTHS_IN_RANGE), WidthSource.WEIGHTS)

    if sum(map(len, sampling.runs)) < len(values) / 2:
        return Width(max(plain.value, extent / _MOST_WIDTHS_IN_PATH), WidthSource.STRUCTURES)
    return _width_in_time(values, sampling._replace(is_biased=is_biased), plain)


def _width_in_time(values: Floats, sampling: Sampling, plain: Width) -> Width:
    """Return a narrower width than the `plain` one where the order of the `values` (T,) in time shows one."""
    extent = float(np.ptp(values))
    least = extent / _MOST_WIDTHS_IN_PATH
    if plain.value <= least:
        return plain
    of_one_run = _narrowest_settled_run(values, sampling.runs)
    if of_one_run < _FAR_NARROWER * plain.value:
        return Width(max(of_one_run, least), WidthSource.ONE_RUN)
    about_drift = _fluctuation_about_drift(values, sampling.runs)
    if about_drift < _DRIFTING * plain.value:
        return Width(max(about_drift, least), WidthSource.DRIFT)

    if not (sampling.is_biased or plain.value > sampling.widest_basin or _is_flat(_narrowest_basin(values))):
        return plain
    width = max(_fluctuation(values, sampling.runs, _SHORT_STRETCH), extent / _MOST_WIDTHS_IN_FLAT_RANGE)
    if width < _FAR_NARROWER * plain.value:
        return Width(width, WidthSource.FLAT)
    return Width(plain.value, WidthSource.BLURRED)


def _narrowest_settled_run(values: Floats, runs: list[Ints]) -> float:
    """Return the least spread of `values` (T,) in a run that has 5% of them and stays in one basin; else infinity."""
    spreads = [np.inf]
    for rows in runs:
        if len(rows) >= max(_LEAST_BASIN_SHARE * len(values), _LEAST_FRAMES):
            spread = float(values[rows].std())
            if _fluctuation_about_drift(values, [rows]) > _SETTLED * spread > 0:
                spreads.append(spread)
    return min(spreads)


def _fluctuation_about_drift(values: Floats, runs: list[Ints]) -> float:
    """Return the `_fluctuation` of `values` (T,) in stretches that each hold a sixth of all frames of these runs."""
    return _fluctuation(values, runs, max(sum(map(len, runs)) // _STRETCHES, _SHORTEST_FOR_DRIFT))


def _narrowest_basin(values: Floats) -> Floats:
    """Return those of a variable's `values` (T,) that lie in its narrowest basin."""
    return min(_basins(values), key=np.std)


def _basins(values: Floats) -> list[Floats]:
    """Split a variable's `values` (T,) into basins that each hold at least 5% of them."""
    return split_basins(values, least=max(_LEAST_BASIN_SHARE * len(values), _LEAST_FRAMES / 2))


def _weighted_width(values: Floats, weights: Floats, n_effective: int) -> float:
    """Return the width of the narrowest basin of `values` (T,) with these `weights`, which are worth `n_effective`.

    It comes from quartiles, since a bias reaches rare states that are too light for a basin, but widen their neighbour.
    """
    order = np.argsort(values)
    shares_below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    unbiased = np.interp((np.arange(n_effective) + 0.5) / n_effective, shares_below, values[order])
    return min(float(np.ptp(np.percentile(basin, [25, 75]))) for basin in _basins(unbiased)) / _QUARTILES_APART


def _fluctuation(values: Floats, runs: list[Ints], length: int) -> float:
    """Return the typical standard deviation of `values` (T,) about a line through `length` consecutive rows of a run.

    It is the median over all such stretches, so that a few jumps do not count. A shorter run is one stretch. The result
    is infinite if all runs are too short to show it.
    """
    variances = []
    for rows in runs:
        size = min(length, len(rows))
        if size < _SHORT_STRETCH:
            continue
        starts = np.linspace(0, len(rows) - size, -(-len(rows) // size)).astype(int)
        stretches = values[rows[starts[:, None] + np.arange(size)]]
        times = np.arange(size) - (size - 1) / 2
        slopes = stretches @ times / (times @ times)
        deviations = stretches - stretches.mean(axis=1, keepdims=True) - np.outer(slopes, times)
        variances.append(np.square(deviations).sum(axis=1) / (size - 2))
    if not variances:
        return np.inf
    return float(np.sqrt(np.median(np.concatenate(variances))))


def _is_flat(values: Floats) -> bool:
    """Tell whether `values` (T,) are spread too evenly for one basin, as a bias leaves them."""
    if len(values) < _LEAST_FRAMES_FOR_SHAPE:
        return False
    squares = np.square(values - values.mean())
    return bool(np.mean(squares**2) < _FLAT_KURTOSIS * squares.mean() ** 2)
