"""Distances between pairs of atoms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.geometry.internal import distance_slopes
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe
from pcavars.io.formats.language.script import Script
from pcavars.support.aliases import Floats, Ints, Table


@dataclass(frozen=True, eq=False)
class PairDistances(FeatureKind):
    """A distance in nm for each of the `pairs` (P, 2).

    whole_pairs: the rows of `pairs` inside one molecule, which is whole already. The others take the nearest image.
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    whole_pairs: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    is_length: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def ends(self) -> Ints:
        return self.pairs

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        return np.linalg.norm(self._vectors(positions, boxes), axis=-1)

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        vectors = self._vectors(positions, boxes)
        return vectors, slopes[..., None] * distance_slopes(vectors)[:, None]

    def subset(self, kept: Ints) -> Self:
        return replace(self, pairs=self.pairs[kept], whole_pairs=np.flatnonzero(np.isin(kept, self.whole_pairs)))

    def with_rows(self, indices: Ints) -> Self:
        return replace(self, pairs=np.searchsorted(indices, self.pairs))

    def descriptions(self, atoms: Table) -> list[str]:
        return [f"{describe(first)} to {describe(second)}" for first, second in atoms[self.pairs]]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        labels, notes, whole_pairs = [], self.descriptions(atoms), set(self.whole_pairs.tolist())
        for n, (first, second) in enumerate(atoms["index"][self.pairs] + 1):
            flag = "" if is_periodic and n not in whole_pairs else " NOPBC"
            labels.append(script.action(f"dist{n + 1}", f"DISTANCE ATOMS={first},{second}{flag}", notes[n]))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        return {"pairs": StoredArray(self.pairs), "whole_pairs": StoredArray(self.whole_pairs, version=2)}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        pairs = stored.take("pairs", "i", -1, 2, below=n_atoms)
        if stored.version == 1:  # every distance took the nearest image
            return cls(pairs)
        return cls(pairs, stored.take("whole_pairs", "i", -1, below=len(pairs)))

    @cached_property
    def _imaged(self) -> Ints:
        return np.setdiff1d(np.arange(len(self)), self.whole_pairs)

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        vectors = positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]]
        if boxes is not None and len(self._imaged):
            vectors[:, self._imaged] = minimum_image(vectors[:, self._imaged], boxes)
        return vectors
