"""Weighted k-means clusters of frames, each with the frame at its heart."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.picking.distances import ScaledColumns
from pcavars.cv.picking.spreading import too_few_frames_error
from pcavars.support.aliases import Floats, Ints

_MOST_FITTED = 50_000  # frames
_STARTS = 10  # of k-means, of which the best counts
_NEGLIGIBLE = 0.1  # the share of a cluster's weight that its lightest frames have, which cannot stand for it


class Cluster(NamedTuple):
    """A cluster of frames: the index of the frame at its `heart`, and its share of all weight as its `population`."""

    heart: int
    population: float


def find_clusters(columns: ScaledColumns, weights: Floats, count: int) -> list[Cluster]:
    """Part the frames, which have these `weights` (T,), into `count` clusters. The most populated comes first.

    The same input always gives the same clusters.
    """
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    points = columns.embedded()
    shares = weights / weights.sum()
    fitted, fitted_weights = _weighted_sample(shares)
    n_different = len(np.unique(points[fitted], axis=0))
    if n_different < count:
        raise too_few_frames_error("--clusters", count, n_different, columns)
    with threadpool_limits(1):  # several threads add up in an order that changes from call to call
        means = KMeans(count, n_init=_STARTS, random_state=0).fit(points[fitted], sample_weight=fitted_weights)
        labels = means.predict(points)

    clusters = []
    for label in range(count):
        members = np.flatnonzero((labels == label) & (shares > 0))
        if len(members):
            heart = members[_heart(points[members], shares[members])]
            clusters.append(Cluster(int(heart), float(shares[members].sum())))
    if len(clusters) < count:
        raise too_few_frames_error("--clusters", count, len(clusters), columns)
    return sorted(clusters, key=lambda cluster: (-cluster.population, cluster.heart))


def _weighted_sample(shares: Floats) -> tuple[Ints, Floats]:
    """Return the indices and the weights of the frames to fit to: all that have weight, or a sample if they are many.

    The frames' `shares` (T,) sum to one.
    """
    weighted = np.flatnonzero(shares)
    if len(weighted) <= _MOST_FITTED:
        return weighted, shares[weighted] / shares.max()
    drawn = np.random.default_rng(0).choice(len(shares), _MOST_FITTED, p=shares)
    indices, counts = np.unique(drawn, return_counts=True)
    return indices, counts.astype(float)


def _heart(points: Floats, weights: Floats) -> int:
    """Return the index of the point (M, m) nearest their weighted mean, among those whose weight is not negligible."""
    ascending = np.sort(weights)
    least_weight = ascending[np.searchsorted(np.cumsum(ascending), _NEGLIGIBLE * weights.sum())]
    squared_distances = ((points - np.average(points, axis=0, weights=weights)) ** 2).sum(axis=1)
    return int(np.where(weights >= least_weight, squared_distances, np.inf).argmin())
