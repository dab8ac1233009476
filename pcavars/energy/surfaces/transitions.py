"""Counting transitions between states. A run that hovers on their border has made none."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pcavars.geometry.circular import nearest, periodic_mean
from pcavars.support.aliases import Floats, Ints

_CORE = 0.25  # of the way from a state's centre to another's
_GAP = 0.2  # of that way: states that lie this far apart are their own cores
_LEAST_IN_CORE = 0.05  # of a state's frames
_SAMPLE = 100_000  # frames from which the centres are found, and which fit the cache


class StatePath(NamedTuple):
    """One walker's way through the states.

    Attributes:
        values: (T, n) in the columns that tell the states apart.
        labels: (T,) the number of each frame's state, or -1 for none.
        weights: (T,) those of the frames.
        breaks: The rows that do not follow from the row before.
    """

    values: Floats
    labels: Ints
    weights: Floats
    breaks: Ints


class _StateCentres(NamedTuple):
    """The `centres` (n,) of the visited states by number, in n columns with these `periods` and spreads `scales`."""

    centres: dict[int, Floats]
    periods: Floats
    scales: Floats

    def progress(self, points: Floats, start: int, end: int) -> Floats:
        """Return how far points (T, n) are on the way between two states' centres: 0 at `start`, and 1 at `end`."""
        from_start = self._squared_distances(points, start)
        from_end = self._squared_distances(points, end)
        (whole,) = self._squared_distances(self.centres[start][None], end)
        return 0.5 + (from_start - from_end) / (2 * max(whole, 1e-12))

    def _squared_distances(self, points: Floats, state: int) -> Floats:
        """Return the squared distance of points (T, n) from a state's centre, in units of each column's spread."""
        return np.square(nearest(points - self.centres[state], self.periods) / self.scales).sum(axis=1)


def count_transitions(paths: Sequence[StatePath], periods: Floats, count: int) -> Ints:
    """Count each path's passages between the cores of each two of `count` states, in either direction.

    `periods` are those of the paths' columns, zero for none. The result (paths, count, count) is symmetric.
    """
    stride = -(-sum(len(path.labels) for path in paths) // _SAMPLE)
    values = np.concatenate([path.values[::stride] for path in paths])
    labels = np.concatenate([path.labels[::stride] for path in paths])
    weights = np.concatenate([path.weights[::stride] for path in paths])
    centres = _find_centres(values, labels, weights, periods)
    touching = _touching_states(centres, values, labels)

    counts = np.zeros((len(paths), count, count), np.int64)
    for number, path in enumerate(paths):
        for part in np.split(_core_labels(path, centres, touching), path.breaks):
            visited = part[part >= 0]
            changes = np.flatnonzero(visited[1:] != visited[:-1])
            np.add.at(counts[number], (visited[changes], visited[changes + 1]), 1)
    return counts + counts.swapaxes(1, 2)


def _find_centres(values: Floats, labels: Ints, weights: Floats, periods: Floats) -> _StateCentres:
    """Find the weighted mean of the `values` (T, n) in each state that the `labels` (T,) show, and their spread."""
    scales = np.maximum(nearest(values - periodic_mean(values, periods), periods).std(axis=0), 1e-300)
    centres = {
        state: periodic_mean(values[labels == state], periods, weights[labels == state] + 1e-300)
        for state in np.unique(labels[labels >= 0]).tolist()
    }
    return _StateCentres(centres, periods, scales)


def _touching_states(centres: _StateCentres, values: Floats, labels: Ints) -> list[tuple[int, int]]:
    """Return the pairs of states, each in both orders, whose frames `values` (T, n) leave no gap between them."""
    touching = []
    for first, second in combinations(centres.centres, 2):
        forward = centres.progress(values[labels == first], first, second)
        backward = centres.progress(values[labels == second], second, first)
        # One state may surround the other, and then their centres say nothing.
        have_cores = min((forward <= _CORE).mean(), (backward <= _CORE).mean()) > _LEAST_IN_CORE
        if forward.max() + backward.max() > 1 - _GAP and have_cores:
            touching += [(first, second), (second, first)]
    return touching


def _core_labels(path: StatePath, centres: _StateCentres, touching: Sequence[tuple[int, int]]) -> Ints:
    """Return a path's states, with -1 for each frame that is outside its state's core, towards a `touching` state."""
    cores = path.labels.copy()
    for start in range(0, len(cores), _SAMPLE):
        for state, other in touching:
            rows = start + np.flatnonzero(cores[start : start + _SAMPLE] == state)
            cores[rows[centres.progress(path.values[rows], state, other) > _CORE]] = -1
    return cores


def links_to_first(counts: Ints) -> Ints:
    """Return for each state but the first the fewest transitions whose loss would part it from the first.

    `counts` (states, states) has the number of transitions between each two.
    """
    if len(counts) <= 2:
        return counts[:1, 1:].ravel()
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    graph = csr_array(counts.astype(np.int32))
    return np.array([maximum_flow(graph, 0, state).flow_value for state in range(1, len(counts))])
