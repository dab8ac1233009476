"""Choosing the few features that best carry some scores."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.estimators.moments import covariance_with
from pcavars.io.execution.engine import Dataset
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

MOST_SOLVED = 1500  # features for which tICA and LDA are solved in full before some are chosen
_MOTIONS, _POWER_STEPS = 150, 2
_SPENT = 1e-9  # of a feature's variance: with less left, those chosen already give it


class Choice(NamedTuple):
    """The rising `sources` and their `features`; and the `shares` (k,) of the scores' variances that they give."""

    sources: Ints
    features: Ints
    shares: Floats


def choose_features(data: Dataset, coefficients: Floats, variances: Floats, sources: Ints, most: int) -> Choice:
    """Forward selection: each step adds the feature that explains most of what is left of the scores.

    coefficients: (k, D) give the scores from the centred rows. variances: (D,), zero for features to leave out.
    sources: (D,) features with the same one, as a sine and its cosine, come together.
    """
    unexplained = covariance_with(data, coefficients)
    unexplained /= np.sqrt((unexplained * coefficients).sum(axis=1, keepdims=True))
    left, factors, shares = variances.copy(), np.zeros((most, data.width)), np.zeros(len(coefficients))
    sizes, taken = np.bincount(sources), np.zeros(data.width, bool)
    while (room := most - int(taken.sum())) > 0:
        is_open = ~taken & (left > _SPENT * variances) & (variances > 0)
        gains = np.bincount(sources, np.square(unexplained).sum(axis=0) / np.where(is_open, left, np.inf))
        gains = np.where(sizes <= room, gains / sizes, 0.0)
        if gains.max() <= 0:
            break
        for feature in np.flatnonzero(sources == gains.argmax()):
            if left[feature] > _SPENT * variances[feature] > 0:  # a step of a pivoted Cholesky factorisation
                column = covariance_with(data, 1.0 * (np.arange(data.width) == feature)[None])[0]
                factor = (column - factors[:, feature] @ factors) / np.sqrt(left[feature])
                explained = unexplained[:, feature] / np.sqrt(left[feature])
                unexplained -= np.outer(explained, factor)
                factors[taken.sum()], left, shares = factor, left - factor**2, shares + explained**2
            taken[feature] = True
    if not taken.any():
        raise PcavarsError("an angle takes two features, its sine and its cosine. Raise --max-features")
    return Choice(np.unique(sources[taken]), np.flatnonzero(taken), np.minimum(shares, 1.0))


def main_motions(data: Dataset, variances: Floats, varies: Mask) -> Floats:
    """(m, D) coefficients that span the largest motions of the features, each scaled to variance 1."""
    scales = np.where(varies, 1 / np.sqrt(np.where(varies, variances, 1)), 0.0)
    basis = np.random.default_rng(0).standard_normal((min(_MOTIONS, max(len(data) // 8, 2)), data.width))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr((covariance_with(data, basis * scales) * scales).T)[0].T
    return basis * scales
