"""Jumps between frames, as where the file of one temperature holds the structures of several replicas."""

from collections.abc import Sequence

import numpy as np

from pcavars.geometry.basins import split_basins
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import listing

_OUTLIER = 8.0  # standard deviations of a step
_MEDIAN_DEVIATION = 0.6745  # the median of |x| for a standard normal x
_FEWEST_JUMPS = 3
_FEWEST_FRAMES = 50
_BY_CHANCE = 1e-4  # jumps whose regularity is less likely than this follow a schedule
_SMALLEST_BASIN = 0.02  # of the frames


def describe_jumps(scores: Floats, lengths: Sequence[int]) -> str:
    """Return a sentence on the jumps of a trajectory, as replica exchange causes; or "" if it looks continuous.

    `scores` (T, k) are the frames' projections, of which the first two are examined. `lengths` gives the number of
    frames in each run. A quick crossing is a large step too, but it leads to another basin, and at no fixed times.
    """
    if len(scores) < _FEWEST_FRAMES:
        return ""
    for series in scores.T[:2]:
        frames = _frames_after_large_steps(series, lengths)
        if len(frames) < _FEWEST_JUMPS:
            continue
        if _is_scheduled(frames, lengths) or _stay_in_a_basin(series, frames):
            return (
                f"the structure jumps between frames {len(frames)} times, as in a replica exchange that is not "
                f"demultiplexed: at the frames {listing(frames)} of those used"
            )
    return ""


def _frames_after_large_steps(series: Floats, lengths: Sequence[int]) -> Ints:
    """Return the frames that a series (T,) reaches by an outlying step, within runs of these numbers of frames."""
    steps = np.abs(np.diff(series))
    steps_between_runs = np.cumsum(lengths)[:-1] - 1
    steps[steps_between_runs] = 0.0
    standard_deviation = np.median(steps) / _MEDIAN_DEVIATION
    if standard_deviation == 0:
        return np.zeros(0, np.int64)
    return np.flatnonzero(steps > _OUTLIER * standard_deviation) + 1


def _is_scheduled(frames: Ints, lengths: Sequence[int]) -> bool:
    """Return whether jumps at these frames come at multiples of one interval, more surely than chance allows.

    `lengths` gives the number of frames in each run. Only the gaps between jumps of the same run count.
    """
    run_of_jump = np.searchsorted(np.cumsum(lengths), frames, side="right")
    gaps = np.diff(frames)[np.diff(run_of_jump) == 0]
    if not len(gaps):
        return False
    interval = float(np.gcd.reduce(gaps))
    chance = interval ** -len(gaps)
    return bool(chance < _BY_CHANCE)


def _stay_in_a_basin(series: Floats, frames: Ints) -> bool:
    """Return whether a good share of the jumps lead from the bulk of a basin into the bulk of the same one.

    `series` (T,) holds a variable's values, and `frames` are those at which its jumps arrive.
    """
    lower_ends = np.minimum(series[frames - 1], series[frames])
    upper_ends = np.maximum(series[frames - 1], series[frames])
    n_inside = 0
    for basin in split_basins(series, _SMALLEST_BASIN * len(series)):
        low, high = np.quantile(basin, [0.05, 0.95])
        n_inside += int(((lower_ends > low) & (upper_ends < high)).sum())
    return n_inside >= max(_FEWEST_JUMPS, len(frames) / 3)
