"""The mathematics of LDA and HLDA: from the moments of each state to vectors, and how well those separate."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError

_NULL = 1e-11  # of the largest eigenvalue of a correlation matrix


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

    def without(self, part: "Moments") -> "Moments":
        weight, squares = self.weight - part.weight, self.squares - part.squares
        return Moments(weight, squares, self.sums - part.sums, self.products - part.products)


class Recipe(NamedTuple):
    """`varies` (D,) marks the features in use. An atom's x, y and z, a `bundle` of 3, shrink to one variance."""

    harmonic: bool
    shrinkage: float
    varies: Mask
    bundle: int


def discriminants(states: Sequence[Moments], recipe: Recipe) -> tuple[Floats, Floats]:
    """Eigenvalues, descending, and vectors (k, D) whose scores have a mean variance of 1 inside the states."""
    varies = recipe.varies
    offsets = np.array([state.mean for state in states])
    offsets -= offsets.mean(axis=0)
    covariances = [state.covariance for state in states]
    within = np.mean([np.diag(matrix) for matrix in covariances], axis=0)
    within = np.maximum(within, 1e-6 * (offsets**2).mean(axis=0))  # a contact may be quite steady in each state
    spreads = np.sqrt(np.repeat(within.reshape(-1, recipe.bundle).mean(axis=1), recipe.bundle))[varies]
    # From here on features have no units. Directions in which no frame moves, as after a fit, are left out.
    offsets = offsets[:, varies] / spreads
    covariances = [matrix[varies][:, varies] / spreads / spreads[:, None] for matrix in covariances]
    pooled = np.mean(covariances, axis=0)
    sizes, axes = np.linalg.eigh(pooled + offsets.T @ offsets / max(np.square(offsets).sum(), 1.0))
    basis = axes[:, sizes > _NULL * sizes[-1]]

    def solved(covariance: Floats) -> Floats:
        shrunk = (1 - recipe.shrinkage) * basis.T @ covariance @ basis + recipe.shrinkage * np.eye(basis.shape[1])
        try:
            np.linalg.cholesky(shrunk - _NULL / 100 * sizes[-1] * np.eye(len(shrunk)))
        except np.linalg.LinAlgError:
            raise PcavarsError(
                f"a state has too few frames for {len(shrunk)} directions, or is fixed along one. Raise --shrinkage"
            ) from None
        return basis @ np.linalg.solve(shrunk, basis.T @ offsets.T)

    pulls = np.sum([solved(matrix) for matrix in covariances], axis=0) if recipe.harmonic else solved(pooled)
    values, mixtures = np.linalg.eigh(offsets @ pulls)
    order = np.argsort(-values)[: len(states) - 1]
    order = order[values[order] > 1e-12 * values.max()]
    found = (pulls @ mixtures[:, order]).T
    variances = np.maximum(((found @ pooled) * found).sum(axis=1), 1e-8 * np.square(found).sum(axis=1))
    found *= np.where(found @ offsets[0] > 0, -1, 1)[:, None] / np.sqrt(variances)[:, None]  # the first state is low
    vectors = np.zeros((len(found), len(varies)))
    vectors[:, varies] = found / spreads
    return values[order], vectors


def automatic_shrinkage(states: Sequence[Moments], block_means: Sequence[Floats], varies: Mask) -> float:
    """The oracle-approximating one of Chen and others (2010), for as many frames as are independent.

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
        frames += min(independent, state.weight**2 / state.squares)
    return float(min((squares + size**2) / max((frames + 1) * (squares - size), 1e-300), 1.0)) if size else 1.0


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
