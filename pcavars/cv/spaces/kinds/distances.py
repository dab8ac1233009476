"""Distances between pairs of atoms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.stored import WALK_FORMAT, Stored, StoredArray
from pcavars.geometry.internal import distance_slopes
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe
from pcavars.io.formats.language.script import Script
from pcavars.support.aliases import Floats, Ints, Table


@dataclass(frozen=True, eq=False)
class PairDistances(FeatureKind):
    """The distance in nm between the two atoms of each pair.

    Attributes:
        pairs: The atoms (P, 2).
        whole_pairs: The rows of `pairs` that lie inside one molecule, which the space has made whole already.
            The other pairs take the nearest image.
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    whole_pairs: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    stem: ClassVar[str] = "dist"
    is_length: ClassVar[bool] = True
    needs_molecules: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def ends(self) -> Ints:
        return self.pairs

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the distances (T, P) in nm from positions (T, N, 3)."""
        return np.linalg.norm(self._vectors(positions, boxes), axis=-1)

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the pairs' vectors (T, P, 3), and the gradients (T, K, P, 3) by them from `slopes` (T, K, P)."""
        vectors = self._vectors(positions, boxes)
        return vectors, slopes[..., None] * distance_slopes(vectors)[:, None]

    def extended(self, more: Self) -> Self:
        """Return these distances followed by those of `more`."""
        whole_pairs = np.append(self.whole_pairs, more.whole_pairs + len(self))
        return replace(self, pairs=np.vstack([self.pairs, more.pairs]), whole_pairs=whole_pairs)

    def subset(self, kept: Ints) -> Self:
        """Return only the distances with these rising numbers."""
        whole_pairs = np.flatnonzero(np.isin(kept, self.whole_pairs))
        return replace(self, pairs=self.pairs[kept], whole_pairs=whole_pairs)

    def with_rows(self, indices: Ints) -> Self:
        """Renumber the atoms, from indices in the system to places among these rising `indices`."""
        return replace(self, pairs=np.searchsorted(indices, self.pairs))

    def with_molecules(self, molecules: Ints) -> Self:
        """Return the same distances, of which those inside one of the atoms' `molecules` (N,) take no nearest image."""
        first, second = molecules[self.pairs].T
        return replace(self, whole_pairs=np.flatnonzero(first == second))

    @property
    def pairs_kept_whole(self) -> Ints:
        return self.pairs[self.whole_pairs]

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each distance by its two atoms, with the selection's table of `atoms`."""
        return [f"{describe(first)} to {describe(second)}" for first, second in atoms[self.pairs]]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add a DISTANCE line for each pair, and return their labels."""
        notes = self.descriptions(atoms)
        names = self.member_names
        whole_pairs = set(self.whole_pairs.tolist())
        labels = []
        for n, (first, second) in enumerate(atoms["index"][self.pairs] + 1):
            line = f"DISTANCE ATOMS={first},{second}"
            if not is_periodic or n in whole_pairs:
                line += " NOPBC"
            labels.append(script.action(names[n], line, notes[n]))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file, by name."""
        return {"pairs": StoredArray(self.pairs), "whole_pairs": StoredArray(self.whole_pairs, WALK_FORMAT)}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Check and take the distances from a model file whose selection has `n_atoms` atoms."""
        pairs = stored.take("pairs", "i", -1, 2, below=n_atoms)
        if stored.version < WALK_FORMAT:  # in such a file every distance takes the nearest image
            return cls(pairs)
        return cls(pairs, stored.take("whole_pairs", "i", -1, below=len(pairs)))

    @cached_property
    def _imaged_pairs(self) -> Ints:
        """The rows of `pairs` that take the nearest image."""
        return np.setdiff1d(np.arange(len(self)), self.whole_pairs)

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Give the vectors (T, P, 3) from each pair's first atom to its second, imaged unless the pair is whole."""
        vectors = positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]]
        if boxes is not None and len(self._imaged_pairs):
            vectors[:, self._imaged_pairs] = minimum_image(vectors[:, self._imaged_pairs], boxes)
        return vectors
