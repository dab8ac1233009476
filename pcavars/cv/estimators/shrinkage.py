"""How far the covariances of a discriminant shrink, unless the user says."""

from collections.abc import Iterable, Sequence

import numpy as np

from pcavars.cv.estimators.discriminants import TINY, StateMoments, harmonic_target, scale_states
from pcavars.cv.estimators.moments import variances_along
from pcavars.support.aliases import Floats, Mask

LEAST_HARMONIC_SHRINKAGE = 1e-5  # a state that stands still along a direction can just be inverted
_CANDIDATES = 50


def pooled_shrinkage(states: Sequence[StateMoments], block_means: Sequence[Floats], varies: Mask) -> float:
    """Return LDA's shrinkage: the oracle-approximating one of Chen and others (2010), for the independent frames.

    Args:
        states: The moments of each state.
        block_means: For each state, the means (blocks, D) of its blocks of consecutive frames. Their scatter shows how
            many frames are independent.
        varies: Which features (D,) are in use.
    """
    covariances = [state.covariance for state in states]
    pooled = np.mean(covariances, axis=0)
    usable = varies & (np.diag(pooled) > 0)
    size = int(usable.sum())
    if size == 0:
        return 1.0
    spreads = np.sqrt(np.diag(pooled)[usable])
    squared_correlations = np.square(pooled[usable][:, usable] / spreads / spreads[:, None]).sum()
    independent_frames = 0.0
    for state, means, covariance in zip(states, block_means, covariances, strict=True):
        variance_of_frames = (np.diag(covariance)[usable] / spreads**2).sum()
        variance_of_means = (means.var(axis=0, ddof=1)[usable] / spreads**2).sum()
        estimate = len(means) * variance_of_frames / max(variance_of_means, TINY)
        independent_frames += min(estimate, state.effective_frames)
    numerator = squared_correlations + size**2
    denominator = (independent_frames + 1) * (squared_correlations - size)
    return float(min(numerator / max(denominator, TINY), 1.0))


def harmonic_shrinkages(
    states: Sequence[StateMoments], blocks: Iterable[Iterable[StateMoments]], varies: Mask, group_size: int
) -> list[float]:
    """Return HLDA's shrinkage for each state: the one under which each of its blocks is likeliest, given the others.

    A formula for the error of a covariance weighs the wide directions, and would blur the narrow ones that HLDA seeks.
    The likelihood weighs both alike, and blocks of consecutive frames allow for their correlation.

    Args:
        states: The moments of each state.
        blocks: For each state, the moments of its blocks of consecutive frames.
        varies: Which features (D,) are in use.
        group_size: How many consecutive features are scaled as one: 3 for the coordinates of atoms, else 1.
    """
    scaled = scale_states(states, varies, group_size)
    basis = scaled.basis
    shrinkages = []
    for state, covariance, state_blocks in zip(states, scaled.covariances, blocks, strict=True):
        target_root = np.linalg.cholesky(basis.T @ harmonic_target(covariance, varies, group_size) @ basis)
        whitening = np.zeros((len(target_root), len(varies)))  # turns the target into the identity
        whitening[:, varies] = np.linalg.solve(target_root, basis.T) / scaled.spreads
        # Never quite zero: nearly redundant features would give a steep score, made of their rounding.
        least = max(0.1 / state.effective_frames, LEAST_HARMONIC_SHRINKAGE)
        candidates = np.geomspace(least, 1, _CANDIDATES)
        deviances = sum(_deviances(state.without(block), block, whitening, candidates) for block in state_blocks)
        shrinkages.append(float(candidates[np.argmin(deviances)]))
    return shrinkages


def _deviances(trained: StateMoments, tested: StateMoments, whitening: Floats, shrinkages: Floats) -> Floats:
    """Return for each shrinkage -2 ln likelihood of the `tested` frames under the Gaussian of the `trained` ones.

    `whitening` (r, D) maps the features to coordinates in which the covariance is shrunk toward the identity.
    """
    variances, axes = np.linalg.eigh(whitening @ trained.covariance @ whitening.T)
    axes = axes.T @ whitening
    tested_covariance = tested.products / tested.weight - np.outer(tested.mean, tested.mean)
    mean_squares = variances_along(axes, tested_covariance) + (axes @ (tested.mean - trained.mean)) ** 2
    shrunk_variances = np.outer(1 - shrinkages, np.maximum(variances, 0)) + shrinkages[:, None]
    return tested.weight * (np.log(shrunk_variances) + mean_squares / shrunk_variances).sum(axis=1)
