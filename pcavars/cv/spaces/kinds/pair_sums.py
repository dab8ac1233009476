"""What the kinds share whose features are sums over pairs of atoms, at their nearest images."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.geometry.periodic import minimum_image
from pcavars.support.aliases import Floats, Ints

VECTORS_AT_ONCE = 1 << 17  # vectors times frames, which bounds the memory
_TINY = 1e-300  # nm: what a length of zero is replaced by, to divide by it


@dataclass(frozen=True, eq=False)
class PairSums(FeatureKind):
    """G features, each a sum with one term for each of its pairs of atoms. A term depends on the pair's distance.

    Attributes:
        pairs: The atoms (C, 2) of the pairs of all features.
        owners: The feature that each pair (C,) counts toward, rising from 0.
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def ends(self) -> Ints:
        return self.pairs

    def with_rows(self, indices: Ints) -> Self:
        """Renumber the atoms, from indices in the system to places among these rising `indices`."""
        return replace(self, pairs=np.searchsorted(indices, self.pairs))

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Sum each feature's terms, from positions (T, N, 3) in nm. Returns (T, G)."""
        values = np.zeros((len(positions), len(self)))
        if not len(self):
            return values
        frames_at_once = max(VECTORS_AT_ONCE // len(self.pairs), 1)
        for start in range(0, len(positions), frames_at_once):
            rows = slice(start, start + frames_at_once)
            vectors = self._vectors(positions[rows], None if boxes is None else boxes[rows])
            terms = self._terms(np.sqrt(np.einsum("tci,tci->tc", vectors, vectors)))
            values[rows] = np.add.reduceat(terms, self._first_pairs, axis=1)
        return values

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the pairs' vectors (T, C, 3), and the gradients (T, K, C, 3) by them from `slopes` (T, K, G)."""
        vectors = self._vectors(positions, boxes)
        lengths = np.linalg.norm(vectors, axis=-1)
        by_vector = vectors * (self._term_slopes(lengths) / np.maximum(lengths, _TINY))[..., None]
        return vectors, slopes[..., self.owners, None] * by_vector[:, None]

    @abstractmethod
    def _terms(self, lengths: Floats) -> Floats:
        """Compute each pair's term (T, C) from its length (T, C) in nm."""

    @abstractmethod
    def _term_slopes(self, lengths: Floats) -> Floats:
        """Compute the derivative (T, C) of each pair's term by its length (T, C) in nm."""

    @cached_property
    def _first_pairs(self) -> Ints:
        """The row of `pairs` at which each feature (G,) starts."""
        return np.searchsorted(self.owners, np.arange(len(self)))

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Give the vectors (T, C, 3) from each pair's first atom to the nearest image of its second."""
        tails, heads = self.pairs.T
        return minimum_image(positions.take(heads, axis=1) - positions.take(tails, axis=1), boxes)
