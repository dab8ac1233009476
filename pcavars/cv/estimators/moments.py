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
    """Over pairs (x, y) a lag apart: their common mean (D,), and C0 and Ct (D, D) about it."""

    mean: Floats
    instant: Floats
    lagged: Floats


def unbiased(data: Dataset) -> float:
    """The factor that turns a weighted mean square into a variance: T / (T - 1) for equal weights."""
    return float(1 / (1 - data.weights @ data.weights))


def centre(data: Dataset) -> tuple[Floats, Floats]:
    """Subtract the mean from the rows. Returns it and the variances, both (D,)."""
    mean = data.total(lambda chunk: chunk.weights @ chunk.frames())
    data.replace(lambda rows: rows - mean, data.width)
    return mean, unbiased(data) * data.total(lambda chunk: chunk.weights @ chunk.frames() ** 2)


def covariance(data: Dataset) -> Floats:
    """(D, D) of centred rows."""
    total = products(data)
    total *= unbiased(data)
    return total


def products(data: Dataset) -> Floats:
    """(D, D) the weighted sum of each row's outer product."""
    return data.total(lambda chunk: _products(chunk.frames(), chunk.weights), _ROWS_FOR_PRODUCTS)


def covariance_with(data: Dataset, vectors: Floats) -> Floats:
    """(k, D) of centred rows with their scores along `vectors` (k, D)."""
    return unbiased(data) * data.total(lambda chunk: (vectors @ chunk.frames().T * chunk.weights) @ chunk.frames())


@contextmanager
def weighted_as(data: Dataset, weights: Floats) -> Iterator[Floats]:
    """Other weights for a while, which need not sum to one."""
    earlier_weights, data.weights = data.weights, weights
    try:
        yield weights
    finally:
        data.weights = earlier_weights


def lagged_moments(data: Dataset, lag: int, reversible: bool) -> LaggedMoments:
    def first_moments(chunk: Chunk) -> Floats:
        now, later, weights = chunk.pairs(lag)
        return np.append((weights @ now + weights @ later) / 2, weights.sum())

    sums = data.total(first_moments)
    weight, mean = sums[-1], sums[:-1] / sums[-1]

    def second_moments(chunk: Chunk) -> Floats:
        now, later, weights = chunk.pairs(lag)
        if reversible:  # two symmetric products in place of three
            return np.stack([_products(now + later - 2 * mean, weights), _products(now - later, weights)])
        return np.stack([_products(now - mean, weights), ((now - mean).T * weights) @ (later - mean)])

    first, second = data.total(second_moments, max(_ROWS_FOR_PRODUCTS, data.width // 4)) / weight
    if reversible:
        return LaggedMoments(mean, (first + second) / 4, (first - second) / 4)
    return LaggedMoments(mean, first, second)


def _products(rows: Floats, weights: Floats) -> Floats:
    if not weights.all():
        rows, weights = rows[weights > 0], weights[weights > 0]
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
