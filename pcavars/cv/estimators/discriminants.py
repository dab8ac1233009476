"""The mathematics of LDA and HLDA: from the moments of each state to vectors, and how well those separate.

In shapes, K is the number of states, D of features, d of the features that vary, and k of discriminants.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pcavars.cv.estimators.moments import variances_along
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError

TINY = 1e-300  # stands in for a divisor of zero
_NULL = 1e-11  # of the largest eigenvalue of a correlation matrix
_NULL_DISCRIMINANT = 1e-12  # of the largest eigenvalue of the discriminants
_STEADIEST = 1e-4  # of the states' mean variance: keeps HLDA finite where a feature stands still in one state
_LEAST_WITHIN = 1e-6  # of a feature's variance between the states: a contact may be quite steady in each state
_LEAST_SCORE_VARIANCE = 1e-8  # of the squared length of the score's vector


class StateMoments(NamedTuple):
    """Sums over the frames of a state, or of a part of it. They give its mean and its covariance.

    Attributes:
        weight: The sum of the weights.
        squared_weights: The sum of their squares.
        sums: The weighted sum of the features (D,).
        products: The weighted sum of the features' outer products (D, D).
    """

    weight: float
    squared_weights: float
    sums: Floats
    products: Floats

    @property
    def mean(self) -> Floats:
        """The weighted mean of the features (D,)."""
        return self.sums / self.weight

    @property
    def covariance(self) -> Floats:
        """The unbiased weighted covariance of the features (D, D)."""
        scatter = self.products - np.outer(self.sums, self.mean)
        unbiased_weight = self.weight - self.squared_weights / self.weight
        return scatter / max(unbiased_weight, 1e-12 * self.weight)

    @property
    def effective_frames(self) -> float:
        """Kish's effective sample size: the number of frames of equal weight that are worth as much as these."""
        return self.weight**2 / self.squared_weights

    def without(self, part: "StateMoments") -> "StateMoments":
        """Return the moments of the frames that remain when those of `part` are left out."""
        return StateMoments(
            self.weight - part.weight,
            self.squared_weights - part.squared_weights,
            self.sums - part.sums,
            self.products - part.products,
        )


class DiscriminantSettings(NamedTuple):
    """How to compute discriminants from the moments of the states.

    Attributes:
        harmonic: True for HLDA, which inverts each state's covariance. LDA inverts their mean.
        shrinkages: From 0 to 1, one for each covariance that is inverted.
        varies: Which features (D,) are in use.
        group_size: How many consecutive features are scaled as one: 3 for an atom's x, y and z, whose axes must not
            matter, and else 1.
    """

    harmonic: bool
    shrinkages: Sequence[float]
    varies: Mask
    group_size: int


class ScaledStates(NamedTuple):
    """The states in the d features in use, each divided by its spread inside the states, so that no unit matters.

    Attributes:
        spreads: Those standard deviations (d,).
        offsets: The states' means (K, d), less the mean of these.
        covariances: The covariance (d, d) of each state.
        basis: Orthonormal columns (d, r) that leave out the directions in which no frame moves, as after a fit.
        largest_variance: The variance along the widest direction.
    """

    spreads: Floats
    offsets: Floats
    covariances: list[Floats]
    basis: Floats
    largest_variance: float


def scale_states(states: Sequence[StateMoments], varies: Mask, group_size: int) -> ScaledStates:
    """Return the states' means and covariances in units of each feature's standard deviation inside the states.

    Only the features marked in `varies` (D,) are kept. Each `group_size` consecutive features share one scale.
    """
    offsets = np.array([state.mean for state in states])
    offsets -= offsets.mean(axis=0)
    covariances = [state.covariance for state in states]
    within = np.mean([np.diag(matrix) for matrix in covariances], axis=0)
    within = np.maximum(within, _LEAST_WITHIN * (offsets**2).mean(axis=0))
    group_variances = within.reshape(-1, group_size).mean(axis=1)
    spreads = np.sqrt(np.repeat(group_variances, group_size))[varies]

    offsets = offsets[:, varies] / spreads
    covariances = [matrix[varies][:, varies] / spreads / spreads[:, None] for matrix in covariances]
    between = offsets.T @ offsets / max(np.square(offsets).sum(), 1.0)
    variances, axes = np.linalg.eigh(np.mean(covariances, axis=0) + between)
    largest = variances[-1]
    return ScaledStates(spreads, offsets, covariances, axes[:, variances > _NULL * largest], float(largest))


def harmonic_target(covariance: Floats, varies: Mask, group_size: int) -> Floats:
    """Return the matrix (d, d) toward which HLDA shrinks a state's scaled covariance (d, d).

    It is that covariance without its terms between different groups of `group_size` features, that is between
    features or between atoms. `varies` (D,) marks the d features among all.
    """
    groups = np.flatnonzero(varies) // group_size
    in_same_group = groups == groups[:, None]
    return covariance * in_same_group + _STEADIEST * np.eye(len(groups))


def discriminants(states: Sequence[StateMoments], settings: DiscriminantSettings) -> tuple[Floats, Floats]:
    """Return the descending eigenvalues (k,) and the vectors (k, D) of LDA or HLDA, at most one fewer than the states.

    The scores along each vector have a mean variance of 1 inside the states, and are low in the first state.
    """
    scaled = scale_states(states, settings.varies, settings.group_size)
    pooled = np.mean(scaled.covariances, axis=0)
    to_invert = [pooled]
    if settings.harmonic:
        to_invert = scaled.covariances
    terms = [
        _inverse_times_offsets(covariance, shrinkage, scaled, settings)
        for covariance, shrinkage in zip(to_invert, settings.shrinkages, strict=True)
    ]
    # The discriminants are mixtures of these K columns, so an eigenproblem of size K finds them.
    columns = np.sum(terms, axis=0)
    values, mixtures = np.linalg.eigh(scaled.offsets @ columns)
    order = np.argsort(-values)[: len(states) - 1]
    order = order[values[order] > _NULL_DISCRIMINANT * values.max()]
    directions = (columns @ mixtures[:, order]).T

    least_variances = _LEAST_SCORE_VARIANCE * np.square(directions).sum(axis=1)
    variances = np.maximum(variances_along(directions, pooled), least_variances)
    signs = np.where(directions @ scaled.offsets[0] > 0, -1, 1)
    directions *= (signs / np.sqrt(variances))[:, None]
    vectors = np.zeros((len(directions), len(settings.varies)))
    vectors[:, settings.varies] = directions / scaled.spreads
    return values[order], vectors


def _inverse_times_offsets(
    covariance: Floats, shrinkage: float, scaled: ScaledStates, settings: DiscriminantSettings
) -> Floats:
    """Shrink a scaled covariance (d, d), and return its inverse times the offset of each state's mean, as (d, K).

    The inverse is taken within the directions in which the frames move. Raise if it does not exist there.
    """
    if settings.harmonic:
        # A target that the states shared would make their variances alike, and HLDA lives on the difference.
        target = harmonic_target(covariance, settings.varies, settings.group_size)
    else:
        target = np.eye(len(covariance))
    basis = scaled.basis
    shrunk = basis.T @ ((1 - shrinkage) * covariance + shrinkage * target) @ basis
    least_eigenvalue = _NULL / 100 * scaled.largest_variance
    try:
        np.linalg.cholesky(shrunk - least_eigenvalue * np.eye(len(shrunk)))
    except np.linalg.LinAlgError:
        raise PcavarsError(
            f"a state has too few frames for {len(shrunk)} directions, or is fixed along one. Raise --shrinkage"
        ) from None
    return basis @ np.linalg.solve(shrunk, basis.T @ scaled.offsets.T)


def pair_moments(trained: Sequence[StateMoments], tested: Sequence[StateMoments], vectors: Floats) -> Floats:
    """Return where the `tested` frames of each pair of states lie on the line that joins the two states.

    The line runs between the `trained` states' mean scores along `vectors` (k, D), and positions count from its middle.
    The result has shape (pairs, 2, 2): for both states of each pair, the mean position and the mean squared position.
    """
    pairs = list(combinations(range(len(trained)), 2))
    moments = np.zeros((len(pairs), 2, 2))
    for row, (first, second) in enumerate(pairs):
        middle = (trained[first].mean + trained[second].mean) / 2
        gap = vectors @ (trained[second].mean - trained[first].mean)
        line = gap @ vectors / max(float(np.linalg.norm(gap)), TINY)
        for side, state in enumerate([tested[first], tested[second]]):
            mean = line @ (state.mean - middle)
            variance = line @ state.covariance @ line
            moments[row, side] = mean, variance + mean**2
    return moments


def separations(moments: Floats) -> Floats:
    """Return for each pair of states the distance between their means, in their standard deviations.

    `moments` (pairs, 2, 2) holds the mean position and the mean squared position of both states of each pair.
    """
    means = moments[..., 0]
    variances = moments[..., 1] - means**2
    spreads = np.sqrt(np.maximum(variances.mean(axis=1), 1e-12))
    return (means[:, 1] - means[:, 0]) / spreads
