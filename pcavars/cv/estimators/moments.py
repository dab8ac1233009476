"""Weighted moments of a dataset. Each is a sum over chunks, so it merges across threads and workers by addition."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pcavars.io.execution.engine import Dataset
from pcavars.io.execution.store import Chunk
from pcavars.support.aliases import Floats

_ROWS_FOR_PRODUCTS = 512  # fewer, and adding up the D x D results costs more than computing them


class LaggedMoments(NamedTuple):
    """The moments of the pairs of frames that lie one lag apart.

    Attributes:
        mean: The mean (D,) of the earlier and the later frames together.
        instant: The instantaneous covariance C0 (D, D) about that mean.
        lagged: The time-lagged covariance Ct (D, D) about that mean.
    """

    mean: Floats
    instant: Floats
    lagged: Floats


def bessel_factor(data: Dataset) -> float:
    """Return the factor that turns a weighted mean square into an unbiased variance: T / (T - 1) for equal weights."""
    return float(1 / (1 - data.weights @ data.weights))


def weighted_sum(data: Dataset) -> Floats:
    """Return the sum (D,) of the rows, each times its weight. This is their mean if the weights sum to one."""
    return data.total(lambda chunk: chunk.weights @ chunk.frames())


def centre(data: Dataset) -> tuple[Floats, Floats]:
    """Subtract the weighted mean from the rows in place, and return that mean (D,) and the variances (D,)."""
    mean = weighted_sum(data)
    data.replace(lambda rows: rows - mean, data.width)
    mean_squares = data.total(lambda chunk: chunk.weights @ chunk.frames() ** 2)
    return mean, bessel_factor(data) * mean_squares


def covariance(data: Dataset) -> Floats:
    """Return the covariance matrix (D, D) of rows that are centred already."""
    matrix = outer_product_sum(data)
    matrix *= bessel_factor(data)
    return matrix


def outer_product_sum(data: Dataset) -> Floats:
    """Return the weighted sum (D, D) of each row's outer product with itself."""
    return data.total(lambda chunk: _outer_products(chunk.frames(), chunk.weights), _ROWS_FOR_PRODUCTS)


def covariance_with(data: Dataset, vectors: Floats) -> Floats:
    """Return the covariance (k, D) between the scores along `vectors` (k, D) and the features of centred rows."""

    def sum_of_chunk(chunk: Chunk) -> Floats:
        """Return the weighted sum (k, D) of score times feature over one chunk of frames."""
        frames = chunk.frames()
        scores = vectors @ frames.T
        return (scores * chunk.weights) @ frames

    return bessel_factor(data) * data.total(sum_of_chunk)


def variances_along(vectors: Floats, covariance_matrix: Floats) -> Floats:
    """Return the variance (k,) of the score along each of `vectors` (k, D), given the features' covariance (D, D)."""
    return ((vectors @ covariance_matrix) * vectors).sum(axis=1)


@contextmanager
def weighted_as(data: Dataset, weights: Floats) -> Iterator[None]:
    """Give the frames other weights (T,) inside a `with` block. These need not sum to one."""
    earlier_weights = data.weights
    data.weights = weights
    try:
        yield
    finally:
        data.weights = earlier_weights


def lagged_moments(data: Dataset, lag: int, reversible: bool) -> LaggedMoments:
    """Return the mean and the covariances of the pairs of frames that lie `lag` frames apart in one run.

    If `reversible`, each pair also counts backwards in time, which makes both covariances symmetric.
    """

    def first_moments(chunk: Chunk) -> Floats:
        """Return the weighted sum (D,) of the midpoints of a chunk's pairs, followed by their total weight."""
        now, later, weights = chunk.pairs(lag)
        return np.append((weights @ now + weights @ later) / 2, weights.sum())

    sums = data.total(first_moments)
    total_weight = sums[-1]
    mean = sums[:-1] / total_weight

    def plain_products(chunk: Chunk) -> Floats:
        """Return a chunk's weighted sums (2, D, D) for the instantaneous and the time-lagged covariance."""
        now, later, weights = chunk.pairs(lag)
        return np.stack([_outer_products(now - mean, weights), ((now - mean).T * weights) @ (later - mean)])

    def symmetric_products(chunk: Chunk) -> Floats:
        """Return the weighted outer products (2, D, D) of the sums and of the differences of a chunk's pairs."""
        now, later, weights = chunk.pairs(lag)
        return np.stack([_outer_products(now + later - 2 * mean, weights), _outer_products(now - later, weights)])

    least_rows = max(_ROWS_FOR_PRODUCTS, data.width // 4)
    if not reversible:
        instant, lagged = data.total(plain_products, least_rows) / total_weight
        return LaggedMoments(mean, instant, lagged)
    # Sums and differences give both covariances with two symmetric products in place of three.
    of_sums, of_differences = data.total(symmetric_products, least_rows) / total_weight
    return LaggedMoments(mean, (of_sums + of_differences) / 4, (of_sums - of_differences) / 4)


def _outer_products(rows: Floats, weights: Floats) -> Floats:
    """Return the sum (D, D) of the outer products of `rows` (T, D) with themselves, under `weights` (T,)."""
    if not weights.all():
        rows = rows[weights > 0]
        weights = weights[weights > 0]
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
