"""Has the run converged? Cosine content, its dependence on length, and the first half against the second."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.diagnostics.overlap import Comparison, compare
from pcavars.cv.estimators.pca import PCA
from pcavars.cv.model.model import Model
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings

_SHORTEST_SLICE = 16  # frames
_MOST_HALVINGS = 4
_WALK_BUDGET = 1536  # random walks, times their dimensions
_WALK_STEPS, _WALK_DIMENSIONS = 64, 128  # beyond these sizes the baseline hardly changes
_WHOLE_SPECTRUM = 2500  # the largest rank for which the halves get all their eigenvectors


class CosineCurve(NamedTuple):
    """For L slice lengths, in frames: the number of slices, and (L, k) the mean and standard deviation of the cosine
    content of each slice's own principal components; `diffusion` is the mean for a random walk."""

    lengths: list[int]
    slices: list[int]
    mean: Floats
    deviation: Floats
    diffusion: Floats


def cosine_content(scores: Any) -> Floats:
    """How closely column i of one run's scores (T, k) follows a cosine of i half periods; near 1 for free diffusion."""
    values = np.asarray(scores, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < 3:
        raise PcavarsError(f"expected scores of shape (frames, components) with 3 frames or more, found {values.shape}")
    times = np.linspace(0, 1, len(values))
    values = values - np.trapezoid(values, times, axis=0)
    cosines = np.cos(np.pi * np.outer(times, np.arange(1, values.shape[1] + 1)))
    squares = np.trapezoid(values**2, times, axis=0)
    return 2 * np.trapezoid(cosines * values, times, axis=0) ** 2 / np.where(squares > 0, squares, np.nan)


def cosine_curve(runs: list[Floats], count: int) -> CosineCurve | None:
    """From the mass-weighted features (T, D) of each run; None if the runs are too short to cut."""
    longest = max(map(len, runs))
    lengths = [
        longest >> halvings for halvings in range(_MOST_HALVINGS, -1, -1) if longest >> halvings >= _SHORTEST_SLICE
    ]
    if not lengths:
        return None
    dimensions = min(runs[0].shape[1], _WALK_DIMENSIONS)
    # Walks in few dimensions differ more from each other, so the mean takes more of them.
    shape = (_WALK_BUDGET // max(dimensions, 8), _WALK_STEPS, dimensions)
    walks = np.random.default_rng(0).standard_normal(shape).cumsum(axis=1)
    contents, baseline = [], {}
    for length in lengths:
        slices = [run[start : start + length] for run in runs for start in range(0, len(run) - length + 1, length)]
        contents.append(np.array([_own_cosine_content(piece, count) for piece in slices]))
    for steps in {min(length, _WALK_STEPS) for length in lengths}:
        baseline[steps] = np.mean([_own_cosine_content(walk[:steps], count) for walk in walks], axis=0)
    diffusion = [baseline[min(length, _WALK_STEPS)] for length in lengths]
    deviations = [rows.std(axis=0, ddof=1) if len(rows) > 1 else np.full(count, np.nan) for rows in contents]
    means = [rows.mean(axis=0) for rows in contents]
    return CosineCurve(
        lengths, [len(rows) for rows in contents], np.array(means), np.array(deviations), np.array(diffusion)
    )


def compare_halves(runs: list[Floats], model: Model, weights: list[Floats] | None = None) -> Comparison | None:
    """PCA of the first halves of all runs against PCA of the second halves; None if a half has too few frames."""

    def half(arrays: list[Floats], side: int) -> Floats:
        return np.concatenate([np.array_split(run, 2)[side] for run in arrays])

    def model_of(side: int) -> Model:
        features = half(runs, side)
        count: Any = "all" if min(features.shape) <= _WHOLE_SPECTRUM else max(50, model.n_components)
        with collected_warnings():  # of a small effective sample size, which the build has reported
            return PCA(features, n_components=count, weights=weights and half(weights, side)).run().model

    try:
        first, second = model_of(0), model_of(1)
    except PcavarsError:
        return None
    count = min(model.n_components, first.n_components, second.n_components)
    return compare(first, replace(second, space=first.space), n_components=count)


def _own_cosine_content(features: Floats, count: int) -> Floats:
    try:
        return cosine_content(PCA(features, n_components=count).run().projections)
    except PcavarsError:  # a slice with fewer motions than components
        return np.full(count, np.nan)
