"""Contacts: sums of PLUMED's rational switching function over pairs of atoms, at their nearest images."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcavars.geometry.periodic import minimum_image
from pcavars.support.aliases import Floats, Ints

_PAIRS_AT_ONCE = 1 << 17  # times frames


@dataclass(frozen=True, eq=False)
class ContactSums:
    """G features. Each sums ``(1 - x^n) / (1 - x^m)``, with x = r / r0, over the `pairs` that it owns.

    pairs: (C, 2) rows of a selection. owners: (C,) rising from 0. radii: (G,) r0 in nm. powers: (G, 2) n and m.
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    radii: Floats = field(default_factory=lambda: np.zeros(0))
    powers: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    def __len__(self) -> int:
        return len(self.radii)

    def groups(self) -> Iterator[tuple[Ints, Ints]]:
        """For each feature, the two groups between which all pairs count."""
        for pairs in np.split(self.pairs, self._starts[1:]) if len(self) else ():
            yield np.unique(pairs[:, 0]), np.unique(pairs[:, 1])

    def joined(self, more: "ContactSums") -> "ContactSums":
        pairs, owners = np.vstack([self.pairs, more.pairs]), np.append(self.owners, more.owners + len(self))
        return ContactSums(pairs, owners, np.append(self.radii, more.radii), np.vstack([self.powers, more.powers]))

    def subset(self, kept: Ints) -> "ContactSums":
        """Only these features, which rise."""
        rows = np.isin(self.owners, kept)
        return ContactSums(
            self.pairs[rows], np.searchsorted(kept, self.owners[rows]), self.radii[kept], self.powers[kept]
        )

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """(T, G)."""
        values, count = np.zeros((len(positions), len(self))), max(_PAIRS_AT_ONCE // max(len(self.pairs), 1), 1)
        for start in range(0, len(positions) if len(self) else 0, count):
            rows = slice(start, start + count)
            lengths = np.linalg.norm(self._vectors(positions[rows], None if boxes is None else boxes[rows]), axis=-1)
            values[rows] = np.add.reduceat(self._switched(lengths, as_slopes=False), self._starts, axis=1)
        return values

    def gradients(self, positions: Floats, boxes: Floats | None) -> tuple[Floats, Floats]:
        """The pairs' vectors (T, C, 3), and the gradient of each one's term by its vector."""
        vectors = self._vectors(positions, boxes)
        lengths = np.linalg.norm(vectors, axis=-1)
        return vectors, vectors * (self._switched(lengths, as_slopes=True) / np.maximum(lengths, 1e-300))[..., None]

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(len(self)))

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        return minimum_image(positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]], boxes)

    def _switched(self, lengths: Floats, as_slopes: bool) -> Floats:
        found, radii = np.empty(lengths.shape), self.radii[self.owners]
        for n, m in np.unique(self.powers, axis=0).tolist():
            own = (self.powers[self.owners] == (n, m)).all(axis=1)
            x = lengths[:, own] / radii[own]
            # As a ratio of two geometric sums, which is smooth at x = 1.
            above, below = np.polyval(np.ones(n), x), np.polyval(np.ones(m), x)
            if as_slopes:
                rises = [np.polyval(np.arange(power - 1.0, 0, -1), x) for power in (n, m)]
                above = (rises[0] - above / below * rises[1]) / radii[own]
            found[:, own] = above / below
        return found
