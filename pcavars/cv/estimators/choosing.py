"""Choosing the few features that best carry some scores."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.estimators.moments import covariance_with
from pcavars.io.execution.engine import Dataset
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

MOST_SOLVED = 1500  # features for which tICA and LDA are solved in full before some are chosen
_MOST_MOTIONS = 150
_FRAMES_PER_MOTION = 8
_POWER_STEPS = 2
_SPENT = 1e-9  # of a feature's variance: with less left, those chosen already give it


class FeatureChoice(NamedTuple):
    """The features that were chosen to carry k scores.

    Attributes:
        sources: The ascending indices of the chosen distances, angles, contacts or columns.
        features: The ascending indices of their features. An angle has two, its sine and its cosine.
        shares: The share (k,) of each score's variance that those features explain.
    """

    sources: Ints
    features: Ints
    shares: Floats


def choose_features(data: Dataset, coefficients: Floats, variances: Floats, sources: Ints, most: int) -> FeatureChoice:
    """Choose features by forward selection: each step adds the one that explains most of what is left of the scores.

    Args:
        data: The centred features of all frames.
        coefficients: The vectors (k, D) that give the scores from those features.
        variances: The variance of each feature (D,), or zero for one to leave out.
        sources: The source of each feature (D,). Those of one source, as a sine and its cosine, are chosen together.
        most: How many features to choose at most.
    """
    selection = _ForwardSelection(data, coefficients, variances, most)
    while (room := most - int(selection.is_taken.sum())) > 0:
        gains = selection.gains(sources, room)
        if gains.max() <= 0:
            break
        for feature in np.flatnonzero(sources == gains.argmax()):
            selection.take(int(feature))
    if not selection.is_taken.any():
        raise PcavarsError("an angle takes two features, its sine and its cosine. Raise --max-features")
    features = np.flatnonzero(selection.is_taken)
    return FeatureChoice(np.unique(sources[features]), features, np.minimum(selection.shares, 1.0))


class _ForwardSelection:
    """A forward selection under way: a pivoted Cholesky factorisation of the features' covariance.

    Attributes:
        is_taken: Which features (D,) are chosen so far.
        shares: The share (k,) of each score's variance that they explain.
    """

    def __init__(self, data: Dataset, coefficients: Floats, variances: Floats, most: int) -> None:
        self.is_taken = np.zeros(data.width, bool)
        self.shares = np.zeros(len(coefficients))
        self._data = data
        self._variances = variances
        self._factors = np.zeros((most, data.width))
        # What the chosen features leave unexplained: of each feature's variance (D,), and of its covariance (k, D)
        # with the scores, which are scaled to variance 1.
        self._variances_left = variances.copy()
        self._covariances_left = covariance_with(data, coefficients)
        self._covariances_left /= np.sqrt((self._covariances_left * coefficients).sum(axis=1, keepdims=True))

    def gains(self, sources: Ints, room: int) -> Floats:
        """Return for each source how much more of the scores' variance it would explain, per feature that it takes.

        `sources` (D,) holds the source of each feature, such as the torsion of a sine and a cosine. The gains of a
        source's features are added, as if they were uncorrelated. A source with more than `room` features gains zero.
        """
        is_open = ~self.is_taken & (self._variances_left > _SPENT * self._variances) & (self._variances > 0)
        squares = np.square(self._covariances_left).sum(axis=0)
        feature_gains = squares / np.where(is_open, self._variances_left, np.inf)
        sizes = np.bincount(sources)
        return np.where(sizes <= room, np.bincount(sources, feature_gains) / sizes, 0.0)

    def take(self, feature: int) -> None:
        """Choose the feature with this index, and remove what it explains from the scores and the other features."""
        if self._variances_left[feature] > _SPENT * self._variances[feature] > 0:
            unit_vector = np.zeros((1, self._data.width))
            unit_vector[0, feature] = 1.0
            covariances = covariance_with(self._data, unit_vector)[0]
            pivot = np.sqrt(self._variances_left[feature])
            factor = (covariances - self._factors[:, feature] @ self._factors) / pivot
            explained = self._covariances_left[:, feature] / pivot
            self._factors[self.is_taken.sum()] = factor
            self._covariances_left -= np.outer(explained, factor)
            self._variances_left -= factor**2
            self.shares += explained**2
        self.is_taken[feature] = True


def main_motions(data: Dataset, variances: Floats, varies: Mask) -> Floats:
    """Return coefficients (m, D) that span the largest motions of the features, by randomised power iteration.

    Each centred feature is first scaled to variance 1 by its entry of `variances` (D,). Only those marked in `varies`
    (D,) take part.
    """
    scales = np.zeros(data.width)
    scales[varies] = 1 / np.sqrt(variances[varies])
    count = min(_MOST_MOTIONS, max(len(data) // _FRAMES_PER_MOTION, 2))
    basis = np.random.default_rng(0).standard_normal((count, data.width))
    for _ in range(_POWER_STEPS):
        times_correlations = covariance_with(data, basis * scales) * scales
        basis = np.linalg.qr(times_correlations.T)[0].T
    return basis * scales
