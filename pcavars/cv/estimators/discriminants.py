"""The mathematics of LDA and HLDA: from the moments of each state to vectors, and how well those separate."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError

_NULL = 1e-11  # of the largest eigenvalue of a correlation matrix
_STEADIEST = 1e-4  # of the states' mean variance: keeps HLDA finite where a feature stands still in one state


class Moments(NamedTuple):
    """Sums over frames of the weights, of their squares, of the weighted features (D,), and of their products."""

    weight: float
    squares: float
    sums: Floats
    products: Floats

    @property
    def mean(self) -> Floats:
        return self.sums / self.weight

    @property
    def covariance(self) -> Floats:
        scatter = self.products - np.outer(self.sums, self.mean)
        return scatter / max(self.weight - self.squares / self.weight, 1e-12 * self.weight)

    @property
    def frames(self) -> float:
        """As many frames of equal weight are worth the same."""
        return self.weight**2 / self.squares

    def without(self, part: "Moments") -> "Moments":
        weight, squares = self.weight - part.weight, self.squares - part.squares
        return Moments(weight, squares, self.sums - part.sums, self.products - part.products)


class Recipe(NamedTuple):
    """`shrinkages` has one for each state if `harmonic`, else one for their mean covariance.

    `varies` (D,) marks the features in use. A `bundle` of 3 is an atom's x, y and z, whose axes must not matter.
    """

    harmonic: bool
    shrinkages: Sequence[float]
    varies: Mask
    bundle: int


class Scaled(NamedTuple):
    """The d features in use, divided by their `spreads` (d,) inside the states, so that no unit matters.

    offsets: (K, d) of the states' means. covariances: K of (d, d).
    basis: (d, r) leaves out the directions in which no frame moves, as after a fit.
    largest: the variance along the widest direction.
    """

    spreads: Floats
    offsets: Floats
    covariances: list[Floats]
    basis: Floats
    largest: float


def without_units(states: Sequence[Moments], varies: Mask, bundle: int) -> Scaled:
    offsets = np.array([state.mean for state in states])
    offsets -= offsets.mean(axis=0)
    covariances = [state.covariance for state in states]
    within = np.mean([np.diag(matrix) for matrix in covariances], axis=0)
    within = np.maximum(within, 1e-6 * (offsets**2).mean(axis=0))  # a contact may be quite steady in each state
    spreads = np.sqrt(np.repeat(within.reshape(-1, bundle).mean(axis=1), bundle))[varies]
    offsets = offsets[:, varies] / spreads
    covariances = [matrix[varies][:, varies] / spreads / spreads[:, None] for matrix in covariances]
    between = offsets.T @ offsets / max(np.square(offsets).sum(), 1.0)
    sizes, axes = np.linalg.eigh(np.mean(covariances, axis=0) + between)
    return Scaled(spreads, offsets, covariances, axes[:, sizes > _NULL * sizes[-1]], float(sizes[-1]))


def own_variances(covariance: Floats, varies: Mask, bundle: int) -> Floats:
    """(d, d) a scaled covariance without its terms between features, or between atoms: what HLDA shrinks it toward."""
    owners = np.flatnonzero(varies) // bundle
    return covariance * (owners == owners[:, None]) + _STEADIEST * np.eye(len(owners))


def discriminants(states: Sequence[Moments], recipe: Recipe) -> tuple[Floats, Floats]:
    """Eigenvalues, descending, and vectors (k, D) whose scores have a mean variance of 1 inside the states."""
    varies = recipe.varies
    spreads, offsets, covariances, basis, largest = without_units(states, varies, recipe.bundle)
    pooled = np.mean(covariances, axis=0)

    def solved(covariance: Floats, shrinkage: float) -> Floats:
        # A target that the states shared would make their variances alike, and HLDA lives on the difference.
        target = own_variances(covariance, varies, recipe.bundle) if recipe.harmonic else np.eye(len(covariance))
        shrunk = basis.T @ ((1 - shrinkage) * covariance + shrinkage * target) @ basis
        try:
            np.linalg.cholesky(shrunk - _NULL / 100 * largest * np.eye(len(shrunk)))
        except np.linalg.LinAlgError:
            raise PcavarsError(
                f"a state has too few frames for {len(shrunk)} directions, or is fixed along one. Raise --shrinkage"
            ) from None
        return basis @ np.linalg.solve(shrunk, basis.T @ offsets.T)

    inverted = zip(covariances if recipe.harmonic else [pooled], recipe.shrinkages, strict=True)
    pulls = np.sum([solved(covariance, shrinkage) for covariance, shrinkage in inverted], axis=0)
    values, mixtures = np.linalg.eigh(offsets @ pulls)
    order = np.argsort(-values)[: len(states) - 1]
    order = order[values[order] > 1e-12 * values.max()]
    found = (pulls @ mixtures[:, order]).T
    variances = np.maximum(((found @ pooled) * found).sum(axis=1), 1e-8 * np.square(found).sum(axis=1))
    found *= np.where(found @ offsets[0] > 0, -1, 1)[:, None] / np.sqrt(variances)[:, None]  # the first state is low
    vectors = np.zeros((len(found), len(varies)))
    vectors[:, varies] = found / spreads
    return values[order], vectors


def pair_tallies(trained: Sequence[Moments], tested: Sequence[Moments], vectors: Floats) -> Floats:
    """(pairs, 2, 2): for both states of each pair, the mean and the mean square of the `tested` frames' positions.

    A position counts along the line between the `trained` states' mean scores, from its middle.
    """
    tallies = []
    for pair in combinations(range(len(trained)), 2):
        start, end = (trained[n].mean for n in pair)
        gap = vectors @ (end - start)
        line = gap @ vectors / max(float(np.linalg.norm(gap)), 1e-300)
        means = [line @ (tested[n].mean - (start + end) / 2) for n in pair]
        tallies.append(
            [(mean, line @ tested[n].covariance @ line + mean**2) for n, mean in zip(pair, means, strict=True)]
        )
    return np.array(tallies)


def separations(tallies: Floats) -> Floats:
    """(pairs,) the distance between two states' means, in their standard deviations."""
    means, squares = tallies[..., 0], tallies[..., 1]
    return (means[:, 1] - means[:, 0]) / np.sqrt(np.maximum((squares - means**2).mean(axis=1), 1e-12))
