"""Has the run converged? Cosine content, its dependence on length, and the first half against the second."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pcavars.cv.diagnostics.overlap import Comparison, compare
from pcavars.cv.estimators.pca import PCA
from pcavars.cv.model.model import Model
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings, listing

_SHORTEST_SLICE = 16  # frames
_MOST_HALVINGS = 4
_WALK_BUDGET = 1536  # random walks, times their dimensions
# Beyond these two sizes of the random walks, their cosine content hardly changes.
_WALK_STEPS = 64
_WALK_DIMENSIONS = 128
_WHOLE_SPECTRUM = 2500  # the largest rank for which the halves get all their eigenvectors
_PARTIAL_SPECTRUM = 50  # how many they get beyond that rank, at least


class CosineCurve(NamedTuple):
    """The cosine content of slices of the runs against their length. Each slice has its own k principal components.

    Attributes:
        lengths: The L lengths of the slices, in frames.
        slices: How many slices have each length.
        mean: The mean cosine content (L, k) of those slices.
        deviation: Its standard deviation (L, k); NaN for a single slice.
        diffusion: The mean cosine content (L, k) of random walks of that length.
    """

    lengths: list[int]
    slices: list[int]
    mean: Floats
    deviation: Floats
    diffusion: Floats

    def __repr__(self) -> str:
        return f"<CosineCurve: slices of {listing(self.lengths)} frames>"


def cosine_content(scores: Any) -> Floats:
    """Return the cosine content (k,) of one run's scores (T, k), which is near 1 for free diffusion.

    It says how closely column i, counted from 1, follows a cosine of i half periods.
    """
    values = np.asarray(scores, dtype=float)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) < 3:
        raise PcavarsError(f"expected scores of shape (frames, components) with 3 frames or more, found {values.shape}")
    times = np.linspace(0, 1, len(values))
    values = values - np.trapezoid(values, times, axis=0)
    half_periods = np.arange(1, values.shape[1] + 1)
    cosines = np.cos(np.pi * np.outer(times, half_periods))
    overlaps = np.trapezoid(cosines * values, times, axis=0)
    squares = np.trapezoid(values**2, times, axis=0)
    return 2 * overlaps**2 / np.where(squares > 0, squares, np.nan)


def cosine_curve(runs: list[Floats], count: int) -> CosineCurve | None:
    """Return the cosine content of the first `count` principal components of ever longer slices of the runs.

    `runs` holds the mass-weighted features (T, D) of each. The result is None if they are too short to cut.
    """
    longest = max(len(run) for run in runs)
    lengths = [longest // 2**halvings for halvings in range(_MOST_HALVINGS, -1, -1)]
    lengths = [length for length in lengths if length >= _SHORTEST_SLICE]
    if not lengths:
        return None
    n_slices = []
    means = []
    deviations = []
    for length in lengths:
        contents = np.array([_pca_cosine_content(piece, count) for piece in _slices(runs, length)])
        n_slices.append(len(contents))
        means.append(contents.mean(axis=0))
        if len(contents) > 1:
            deviations.append(contents.std(axis=0, ddof=1))
        else:
            deviations.append(np.full(count, np.nan))
    diffusion = _cosine_content_of_diffusion(lengths, runs[0].shape[1], count)
    return CosineCurve(lengths, n_slices, np.array(means), np.array(deviations), diffusion)


def _slices(runs: list[Floats], length: int) -> list[Floats]:
    """Cut the runs into consecutive slices of `length` frames, and drop what is left over at the end of each."""
    slices = []
    for run in runs:
        for start in range(0, len(run) - length + 1, length):
            slices.append(run[start : start + length])
    return slices


def _cosine_content_of_diffusion(lengths: list[int], n_features: int, count: int) -> Floats:
    """Return the mean cosine content (L, count) of the principal components of random walks of each of L lengths."""
    dimensions = min(n_features, _WALK_DIMENSIONS)
    # Walks in few dimensions differ more from each other, so the mean takes more of them.
    n_walks = _WALK_BUDGET // max(dimensions, 8)
    walks = np.random.default_rng(0).standard_normal((n_walks, _WALK_STEPS, dimensions)).cumsum(axis=1)
    walk_lengths = [min(length, _WALK_STEPS) for length in lengths]
    means = {}
    for steps in set(walk_lengths):
        means[steps] = np.mean([_pca_cosine_content(walk[:steps], count) for walk in walks], axis=0)
    return np.array([means[steps] for steps in walk_lengths])


def _pca_cosine_content(features: Floats, count: int) -> Floats:
    """Return the cosine content (count,) of the principal components of these features (T, D); NaN if too few exist."""
    try:
        return cosine_content(PCA(features, n_components=count).run().projections)
    except PcavarsError:  # a slice with fewer motions than components
        return np.full(count, np.nan)


def compare_halves(runs: list[Floats], model: Model, weights: list[Floats] | None = None) -> Comparison | None:
    """Compare the PCA of the first halves of all runs with that of their second halves; None if one cannot be made.

    Args:
        runs: The mass-weighted features (T, D) of each run.
        model: As many components are compared as it has.
        weights: The weights (T,) of each run's frames, or None.
    """
    try:
        first = _pca_of_half(runs, weights, 0, model.n_components)
        second = _pca_of_half(runs, weights, 1, model.n_components)
    except PcavarsError:  # a half has too few frames
        return None
    count = min(model.n_components, first.n_components, second.n_components)
    return compare(first, replace(second, space=first.space), n_components=count)


def _pca_of_half(runs: list[Floats], weights: list[Floats] | None, side: int, least_count: int) -> Model:
    """Return the PCA of the first (`side` 0) or second (`side` 1) halves of the runs' features (T, D), pooled.

    It has all components if that is cheap, and else at least `least_count`. `weights` are (T,) for each run, or None.
    """
    features = _pooled_half(runs, side)
    half_weights = None
    if weights:
        half_weights = _pooled_half(weights, side)
    count: int | Literal["all"] = "all"
    if min(features.shape) > _WHOLE_SPECTRUM:
        count = max(_PARTIAL_SPECTRUM, least_count)
    with collected_warnings():  # of a small effective sample size, which the build has reported
        return PCA(features, n_components=count, weights=half_weights).run().model


def _pooled_half(arrays: list[Floats], side: int) -> Floats:
    """Join the first halves (`side` 0) or the second halves (`side` 1) of the arrays, along their first axis."""
    return np.concatenate([np.array_split(array, 2)[side] for array in arrays])
