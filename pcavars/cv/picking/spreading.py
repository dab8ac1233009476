"""Choosing frames that lie as far apart as possible."""

from dataclasses import replace

import numpy as np

from pcavars.cv.picking.distances import ScaledColumns
from pcavars.support.errors import PcavarsError, listing

_MOST_SWEPT = 20_000  # frames
_BISECTIONS = 16


def spread_frames(columns: ScaledColumns, count: int) -> list[int]:
    """Return the indices of `count` frames whose least distance from each other is large, sorted by the first column.

    Farthest-point sampling reaches at least half of the best such distance. Sweeps then improve on it, and find the
    best in one dimension. A single frame is the one nearest the mean.
    """
    if count == 1:
        return [int(columns.distances(columns.mean).argmin())]
    chosen, separation = _farthest_points(columns, count)
    sample = np.union1d(np.arange(0, len(columns.values), len(columns.values) // _MOST_SWEPT + 1), chosen)
    from_edge = columns.distances(columns.values[chosen[0]])
    # From the edge outwards; but a lone periodic column has no edge, and is swept round its circle.
    keys = from_edge
    if len(columns.names) == 1 and columns.periods[0]:
        keys = (columns.values[:, 0] - columns.values[chosen[0], 0]) % columns.periods[0]
    sample = sample[np.argsort(keys[sample], kind="stable")]
    ordered = replace(columns, values=columns.values[sample])

    reached, too_far = separation, 2 * separation
    for _ in range(_BISECTIONS):
        trial = (reached + too_far) / 2
        swept = _sweep(ordered, count, trial)
        if len(swept) == count:
            chosen, reached = sample[swept].tolist(), trial
        else:
            too_far = trial
    return sorted(chosen, key=lambda index: columns.values[index, 0])


def _farthest_points(columns: ScaledColumns, count: int) -> tuple[list[int], float]:
    """Take the frame farthest from the mean, and then each time the one farthest from all that are taken.

    Return their `count` indices, and the least distance between two of them. Raise if too few frames differ.
    """
    chosen = [int(columns.distances(columns.mean).argmax())]
    to_nearest = np.full(len(columns.values), np.inf)
    while len(chosen) < count:
        to_nearest = np.minimum(to_nearest, columns.distances(columns.values[chosen[-1]]))
        if not to_nearest.any():
            raise too_few_frames_error("--spread", count, len(chosen), columns)
        chosen.append(int(to_nearest.argmax()))
    return chosen, float(to_nearest.max())


def _sweep(columns: ScaledColumns, count: int, separation: float) -> list[int]:
    """Go through the frames in order, and take up to `count` that lie `separation` or more from all taken before."""
    chosen: list[int] = []
    is_free = np.ones(len(columns.values), bool)
    while len(chosen) < count and is_free.any():
        chosen.append(int(is_free.argmax()))
        is_free &= columns.distances(columns.values[chosen[-1]]) >= separation
    return chosen


def too_few_frames_error(flag: str, asked: int, found: int, columns: ScaledColumns) -> PcavarsError:
    """Make the error for a `flag` that asks for more structures than there are different frames."""
    return PcavarsError(
        f"{flag} {asked} needs as many frames that differ in {listing(columns.names)}, and found {found}. "
        "Ask for fewer, or give more frames"
    )
