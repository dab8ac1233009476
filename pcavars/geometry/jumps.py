"""Jumps between frames, as where the file of one temperature holds the structures of several replicas."""

from collections.abc import Sequence

import numpy as np

from pcavars.geometry.basins import split_basins
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import listing

_OUTLIER = 8.0  # standard deviations of a step
_FEWEST_JUMPS, _FEWEST_FRAMES = 3, 50
_BY_CHANCE = 1e-4


def describe_jumps(scores: Floats, lengths: Sequence[int]) -> str:
    """A sentence about them for scores (T, k) of runs with these lengths; nothing if they look continuous.

    A quick crossing is a large step too. But it leads to another basin, and comes at no fixed times.
    """
    for series in scores.T[:2] if len(scores) >= _FEWEST_FRAMES else ():
        steps = np.abs(np.diff(series))
        steps[np.cumsum(lengths)[:-1] - 1] = 0.0
        usual = np.median(steps) / 0.6745  # as a standard deviation
        frames = np.flatnonzero(steps > _OUTLIER * usual) + 1 if usual else np.zeros(0, np.int64)
        if len(frames) >= _FEWEST_JUMPS and (_is_scheduled(frames, lengths) or _stay_in_a_basin(series, frames)):
            return (
                f"the structure jumps between frames {len(frames)} times, as in a replica exchange that is not "
                f"demultiplexed: at the frames {listing(frames)} of those used"
            )
    return ""


def _is_scheduled(frames: Ints, lengths: Sequence[int]) -> bool:
    gaps = np.diff(frames)[np.diff(np.searchsorted(np.cumsum(lengths), frames, side="right")) == 0]
    return bool(len(gaps) and float(np.gcd.reduce(gaps)) ** -len(gaps) < _BY_CHANCE)


def _stay_in_a_basin(series: Floats, frames: Ints) -> bool:
    """Whether a good share of the jumps lead from the bulk of a basin into the bulk of the same one."""
    before, after = series[frames - 1], series[frames]
    bulks = [np.quantile(basin, [0.05, 0.95]) for basin in split_basins(series, 0.02 * len(series))]
    inside = sum(((np.minimum(before, after) > low) & (np.maximum(before, after) < high)).sum() for low, high in bulks)
    return bool(inside >= max(_FEWEST_JUMPS, len(frames) / 3))
