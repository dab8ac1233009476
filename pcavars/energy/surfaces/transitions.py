"""Counting transitions between states. A run that hovers on their border has made none."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pcavars.geometry.circular import middle, nearest
from pcavars.support.aliases import Floats, Ints

_CORE = 0.25  # of the way from a state's centre to another's
_GAP = 0.2  # of that way: states that lie this far apart are their own cores
_SAMPLE = 100_000


class Path(NamedTuple):
    """A run's `values` (T, n) in the states' columns, state `labels` and `weights` (T,).

    breaks: the rows that do not follow from the row before.
    """

    values: Floats
    labels: Ints
    weights: Floats
    breaks: Ints


def count_transitions(paths: Sequence[Path], periods: Floats, count: int) -> Ints:
    """(paths, count, count), symmetric: the passages between the cores of two states, in either direction."""
    stride = -(-sum(len(path.labels) for path in paths) // _SAMPLE)
    values = np.concatenate([path.values[::stride] for path in paths])
    labels = np.concatenate([path.labels[::stride] for path in paths])
    weights = np.concatenate([path.weights[::stride] for path in paths])
    scales = np.maximum(nearest(values - middle(values, periods), periods).std(axis=0), 1e-300)
    centres = {
        state: middle(values[labels == state], periods, weights[labels == state] + 1e-300)
        for state in np.unique(labels[labels >= 0]).tolist()
    }

    def progress(points: Floats, start: int, end: int) -> Floats:
        """0 at the centre of `start`, and 1 at that of `end`."""
        ends = np.array([centres[start], centres[end]])
        near, far, whole = (
            np.square(nearest(these - centre, periods) / scales).sum(axis=1)
            for these, centre in ((points, ends[0]), (points, ends[1]), (ends[:1], ends[1]))
        )
        return 0.5 + (near - far) / (2 * max(whole[0], 1e-12))

    touching = []
    for pair in combinations(centres, 2):
        reaches = [progress(values[labels == state], state, other) for state, other in (pair, pair[::-1])]
        # One state may surround the other, and then their centres say nothing.
        if sum(reach.max() for reach in reaches) > 1 - _GAP and all((r <= _CORE).mean() > 0.05 for r in reaches):
            touching += [pair, pair[::-1]]

    counts = np.zeros((len(paths), count, count), np.int64)
    for n, path in enumerate(paths):
        cores = path.labels.copy()
        for start, (start_state, other) in product(
            range(0, len(cores), _SAMPLE), touching
        ):  # in pieces that fit the cache
            rows = start + np.flatnonzero(cores[start : start + _SAMPLE] == start_state)
            cores[rows[progress(path.values[rows], start_state, other) > _CORE]] = -1
        for part in np.split(cores, path.breaks):
            visited = part[part >= 0]
            changes = np.flatnonzero(visited[1:] != visited[:-1])
            np.add.at(counts[n], (visited[changes], visited[changes + 1]), 1)
    return counts + counts.swapaxes(1, 2)


def links_to_first(counts: Ints) -> Ints:
    """For each state but the first, the fewest transitions whose loss would part it from the first."""
    if len(counts) <= 2:
        return counts[:1, 1:].ravel()
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    graph = csr_array(counts.astype(np.int32))
    return np.array([maximum_flow(graph, 0, state).flow_value for state in range(1, len(counts))])
