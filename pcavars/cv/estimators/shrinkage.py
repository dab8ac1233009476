"""How far the covariances of a discriminant shrink, unless the user says."""

from collections.abc import Iterable, Sequence

import numpy as np

from pcavars.cv.estimators.discriminants import Moments, own_variances, without_units
from pcavars.support.aliases import Floats, Mask

LEAST_OWN_SHRINKAGE = 1e-5  # a state that stands still along a direction can just be inverted
_CANDIDATES = 50


def pooled_shrinkage(states: Sequence[Moments], block_means: Sequence[Floats], varies: Mask) -> float:
    """For LDA: the oracle-approximating one of Chen and others (2010), for as many frames as are independent.

    block_means: for each state (blocks, D). Their scatter shows how many that are.
    """
    covariances = [state.covariance for state in states]
    pooled = np.mean(covariances, axis=0)
    usable = varies & (np.diag(pooled) > 0)
    spreads, size = np.sqrt(np.diag(pooled)[usable]), int(usable.sum())
    squares = np.square(pooled[usable][:, usable] / spreads / spreads[:, None]).sum()
    frames = 0.0
    for state, means, covariance in zip(states, block_means, covariances, strict=True):
        scatter = (means.var(axis=0, ddof=1)[usable] / spreads**2).sum()
        independent = len(means) * (np.diag(covariance)[usable] / spreads**2).sum() / max(scatter, 1e-300)
        frames += min(independent, state.frames)
    return float(min((squares + size**2) / max((frames + 1) * (squares - size), 1e-300), 1.0)) if size else 1.0


def own_shrinkages(
    states: Sequence[Moments], blocks: Iterable[Iterable[Moments]], varies: Mask, bundle: int
) -> list[float]:
    """For HLDA: for each state, the one under which each of its `blocks` is likeliest, given its other blocks.

    A formula for the error of a covariance weighs the wide directions, and would blur the narrow ones that HLDA seeks.
    The likelihood weighs both alike, and blocks of consecutive frames allow for their correlation.
    """
    scaled, shrinkages = without_units(states, varies, bundle), []
    for state, covariance, parts in zip(states, scaled.covariances, blocks, strict=True):
        root = np.linalg.cholesky(scaled.basis.T @ own_variances(covariance, varies, bundle) @ scaled.basis)
        whitening = np.zeros((len(root), len(varies)))  # turns the target into the identity
        whitening[:, varies] = np.linalg.solve(root, scaled.basis.T) / scaled.spreads
        # Never quite zero: nearly redundant features would give a steep score, made of their rounding.
        candidates = np.geomspace(max(0.1 / state.frames, LEAST_OWN_SHRINKAGE), 1, _CANDIDATES)
        misfits = sum(_misfits(state.without(part), part, whitening, candidates) for part in parts)
        shrinkages.append(float(candidates[np.argmin(misfits)]))
    return shrinkages


def _misfits(trained: Moments, tested: Moments, whitening: Floats, shrinkages: Floats) -> Floats:
    """For each shrinkage, -2 ln likelihood of the `tested` frames under the Gaussian of the `trained` ones."""
    variances, axes = np.linalg.eigh(whitening @ trained.covariance @ whitening.T)
    axes = axes.T @ whitening
    scatter = tested.products / tested.weight - np.outer(tested.mean, tested.mean)
    found = ((axes @ scatter) * axes).sum(axis=1) + (axes @ (tested.mean - trained.mean)) ** 2
    expected = np.outer(1 - shrinkages, np.maximum(variances, 0)) + shrinkages[:, None]
    return tested.weight * (np.log(expected) + found / expected).sum(axis=1)
