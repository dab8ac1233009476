"""Blocks of a state's consecutive frames, and how well discriminants separate the blocks that they have not seen."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pcavars.cv.estimators.discriminants import (
    DiscriminantSettings,
    StateMoments,
    discriminants,
    pair_moments,
    separations,
)
from pcavars.cv.estimators.moments import outer_product_sum, weighted_as, weighted_sum
from pcavars.cv.estimators.shrinkage import LEAST_HARMONIC_SHRINKAGE
from pcavars.io.execution.engine import Dataset
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, number_of

SEPARATED = 2.0  # standard deviations
_BLOCKS = 4  # of each state, which are left out in turn
_NEGLIGIBLE_WEIGHT = 1e-12  # of the largest weight in the state
_LEAST_POOLED_SHRINKAGE = 1e-8


def block_numbers(is_member: Mask, weights: Floats, name: str) -> Ints:
    """Cut a state's frames into blocks of consecutive frames, and return the number of each frame's block (T,).

    It is -1 for the frames of other states, and for those of negligible weight.

    Args:
        is_member: Which frames (T,) are in the state.
        weights: The weight of each frame (T,).
        name: The state's name, for the error if too few frames have weight.
    """
    least_weight = _NEGLIGIBLE_WEIGHT * weights[is_member].max()
    rows = np.flatnonzero(is_member & (weights > least_weight))
    if len(rows) < 2 * _BLOCKS:
        raise PcavarsError(f"the state {name} has only {number_of(len(rows), 'frame')} with any weight. Run longer")
    blocks = np.full(len(weights), -1)
    blocks[rows] = np.arange(len(rows)) * _BLOCKS // len(rows)
    return blocks


def _mean_of(data: Dataset, chosen: Mask) -> Floats:
    """Return the weighted mean (D,) of the frames that are marked in `chosen` (T,)."""
    weights = data.weights * chosen
    with weighted_as(data, weights):
        return weighted_sum(data) / weights.sum()


def moments_of(data: Dataset, chosen: Mask) -> StateMoments:
    """Return the weighted sums that give the mean and the covariance of the frames marked in `chosen` (T,)."""
    mean = _mean_of(data, chosen)
    weights = data.weights * chosen
    with weighted_as(data, weights):
        return StateMoments(weights.sum(), float(weights @ weights), weights.sum() * mean, outer_product_sum(data))


def block_means(data: Dataset, blocks: Ints) -> Floats:
    """Return the mean features (blocks, D) of each block of a state. `blocks` (T,) numbers each frame's block."""
    return np.array([_mean_of(data, blocks == block) for block in range(_BLOCKS)])


def block_moments(data: Dataset, blocks: Ints) -> Iterator[StateMoments]:
    """Yield the moments of each block of a state. `blocks` (T,) numbers each frame's block.

    They come one at a time, since each holds D x D numbers.
    """
    for block in range(_BLOCKS):
        yield moments_of(data, blocks == block)


def cross_validate(
    data: Dataset,
    blocks: Sequence[Ints],
    states: Sequence[StateMoments],
    settings: DiscriminantSettings,
    vectors: Floats,
    names: Sequence[str],
) -> list[dict[str, Any]]:
    """Return how many standard deviations apart each pair of states lies, as a model's ``info["separations"]``.

    Each entry holds the two "states", their separation along the `vectors` as "fitted", and that of blocks which were
    "left_out" in turn while the discriminants were computed again.

    Args:
        data: The centred features of all frames.
        blocks: For each state, the number of each frame's block (T,).
        states: The moments of each state.
        settings: How the discriminants were computed.
        vectors: The discriminants (k, D) of all frames.
        names: The names of the states.
    """
    # What is left of a state may have too few frames to do without shrinkage.
    least = LEAST_HARMONIC_SHRINKAGE if settings.harmonic else _LEAST_POOLED_SHRINKAGE
    settings = settings._replace(shrinkages=[max(shrinkage, least) for shrinkage in settings.shrinkages])
    moments_by_block = []
    for block in range(_BLOCKS):
        tested = [moments_of(data, state_blocks == block) for state_blocks in blocks]
        trained = [state.without(part) for state, part in zip(states, tested, strict=True)]
        _, trained_vectors = discriminants(trained, settings)
        moments_by_block.append(pair_moments(trained, tested, trained_vectors[: len(vectors)]))
    left_out = separations(np.mean(moments_by_block, axis=0))
    fitted = separations(pair_moments(states, states, vectors))
    return [
        {"states": list(pair), "left_out": float(left_out[row]), "fitted": float(fitted[row])}
        for row, pair in enumerate(combinations(names, 2))
    ]


def describe_separation(pair: Mapping[str, Any]) -> str:
    """Say in words how well two states are separated. `pair` is an entry of a model's ``info["separations"]``."""
    first, second = pair["states"]
    states = f"The states {first} and {second}"
    figures = f"{pair['left_out']:.1f} standard deviations apart on left-out blocks ({pair['fitted']:.1f} as fitted)"
    if pair["left_out"] >= SEPARATED:
        return f"{states} lie {figures}"
    return (
        f"{states} are not separated: they lie {figures}, so the discriminant may be only noise. If they are one "
        "state, give them one name with --states; else use longer runs, other features, or all discriminants"
    )
