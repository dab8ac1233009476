"""Contacts: sums of PLUMED's rational switching function over pairs of atoms, at their nearest images."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.stored import Stored, StoredArray, require
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe
from pcavars.io.formats.language.script import Script, number, serials
from pcavars.support.aliases import Floats, Ints, Table

_VECTORS_AT_ONCE = 1 << 17  # pairs times frames, which bounds the memory
_TINY = 1e-300  # nm: what a length of zero is replaced by, to divide by it
_STORED_POWER_LIMIT = 100


@dataclass(frozen=True, eq=False)
class ContactSums(FeatureKind):
    """G features, each the sum of ``(1 - x^n) / (1 - x^m)``, with x = r / r0, over some pairs of atoms.

    Attributes:
        pairs: The atoms (C, 2) of the pairs of all features.
        owners: The feature that each pair (C,) counts toward, rising from 0.
        radii: Each feature's r0 (G,) in nm.
        powers: Each feature's n and m (G, 2).
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    radii: Floats = field(default_factory=lambda: np.zeros(0))
    powers: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    stem: ClassVar[str] = "contact"
    first_format: ClassVar[int] = 3

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def ends(self) -> Ints:
        return self.pairs

    def groups(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield for each feature the two groups of atoms between which all pairs count."""
        if not len(self):
            return
        for pairs in np.split(self.pairs, self._first_pairs[1:]):
            yield np.unique(pairs[:, 0]), np.unique(pairs[:, 1])

    def extended(self, more: Self) -> Self:
        """Return these contacts followed by those of `more`."""
        return replace(
            self,
            pairs=np.vstack([self.pairs, more.pairs]),
            owners=np.append(self.owners, more.owners + len(self)),
            radii=np.append(self.radii, more.radii),
            powers=np.vstack([self.powers, more.powers]),
        )

    def subset(self, kept: Ints) -> Self:
        """Return only the features with these rising numbers, and their pairs."""
        is_kept = np.isin(self.owners, kept)
        owners = np.searchsorted(kept, self.owners[is_kept])
        return replace(self, pairs=self.pairs[is_kept], owners=owners, radii=self.radii[kept], powers=self.powers[kept])

    def with_rows(self, indices: Ints) -> Self:
        """Renumber the atoms, from indices in the system to places among these rising `indices`."""
        return replace(self, pairs=np.searchsorted(indices, self.pairs))

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Sum each feature's switching function over its pairs, from positions (T, N, 3) in nm. Returns (T, G)."""
        values = np.zeros((len(positions), len(self)))
        if not len(self):
            return values
        frames_at_once = max(_VECTORS_AT_ONCE // len(self.pairs), 1)
        for start in range(0, len(positions), frames_at_once):
            rows = slice(start, start + frames_at_once)
            vectors = self._vectors(positions[rows], None if boxes is None else boxes[rows])
            contacts = self._of_each_pair(_switch, np.linalg.norm(vectors, axis=-1))
            values[rows] = np.add.reduceat(contacts, self._first_pairs, axis=1)
        return values

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the pairs' vectors (T, C, 3), and the gradients (T, K, C, 3) by them from `slopes` (T, K, G)."""
        vectors = self._vectors(positions, boxes)
        lengths = np.linalg.norm(vectors, axis=-1)
        by_length = self._of_each_pair(_switch_slope, lengths)
        by_vector = vectors * (by_length / np.maximum(lengths, _TINY))[..., None]
        return vectors, slopes[..., self.owners, None] * by_vector[:, None]

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each contact by its two groups, with the selection's table of `atoms`."""
        return [
            f"contact of {_describe_group(atoms, first)} with {_describe_group(atoms, second)}"
            for first, second in self.groups()
        ]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add a COORDINATION line for each feature, and return their labels."""
        notes = self.descriptions(atoms)
        names = self.member_names
        labels = []
        for n, groups in enumerate(self.groups()):
            first, second = (serials(atoms["index"][group]) for group in groups)
            radius = number(self.radii[n] / script.units.length)
            nn, mm = self.powers[n]
            # Given as a SWITCH, it has no cutoff; R_0 alone would add one.
            line = f"COORDINATION GROUPA={first} GROUPB={second} SWITCH={{RATIONAL R_0={radius} NN={nn} MM={mm}}}"
            if not is_periodic:
                line += " NOPBC"
            labels.append(script.action(names[n], line, notes[n]))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file, by name."""
        names = ("pairs", "owners", "radii", "powers")
        return {f"contact_{name}": StoredArray(getattr(self, name), self.first_format) for name in names}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Check and take the contacts from a model file whose selection has `n_atoms` atoms."""
        radii = stored.take("contact_radii", "f", -1)
        pairs = stored.take("contact_pairs", "i", -1, 2, below=n_atoms)
        owners = stored.take("contact_owners", "i", len(pairs))
        powers = stored.take("contact_powers", "i", len(radii), 2, below=_STORED_POWER_LIMIT)
        require((np.diff(owners) >= 0).all(), "contacts")
        require(np.array_equal(np.unique(owners), np.arange(len(radii))), "contacts")
        require((radii > 0).all() and (powers > 0).all(), "contacts")
        return cls(pairs, owners, radii, powers)

    @cached_property
    def _first_pairs(self) -> Ints:
        """The row of `pairs` at which each feature (G,) starts."""
        return np.searchsorted(self.owners, np.arange(len(self)))

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Give the vectors (T, C, 3) from each pair's first atom to the nearest image of its second."""
        return minimum_image(positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]], boxes)

    def _of_each_pair(self, function: Callable[[Floats, Floats, int, int], Floats], lengths: Floats) -> Floats:
        """Apply ``function(lengths, r0, n, m)`` to the pairs' `lengths` (T, C), each with its feature's parameters."""
        results = np.empty(lengths.shape)
        radii = self.radii[self.owners]
        for n, m in np.unique(self.powers, axis=0).tolist():
            has_powers = (self.powers[self.owners] == (n, m)).all(axis=1)
            results[:, has_powers] = function(lengths[:, has_powers], radii[has_powers], n, m)
        return results


def _switch(lengths: Floats, radii: Floats, n: int, m: int) -> Floats:
    """Evaluate ``(1 - x^n) / (1 - x^m)`` at x = lengths / radii, as a ratio of sums that is smooth at x = 1."""
    x = lengths / radii
    return _geometric_sum(x, n) / _geometric_sum(x, m)


def _switch_slope(lengths: Floats, radii: Floats, n: int, m: int) -> Floats:
    """Give the derivative of ``(1 - x^n) / (1 - x^m)``, with x = lengths / radii, by the lengths."""
    x = lengths / radii
    denominator = _geometric_sum(x, m)
    switch = _geometric_sum(x, n) / denominator
    return (_geometric_sum_slope(x, n) - switch * _geometric_sum_slope(x, m)) / radii / denominator


def _geometric_sum(x: Floats, terms: int) -> Floats:
    """Give ``1 + x + ... + x^(terms - 1)``."""
    return np.polyval(np.ones(terms), x)


def _geometric_sum_slope(x: Floats, terms: int) -> Floats:
    """Give the derivative of ``1 + x + ... + x^(terms - 1)`` by x."""
    return np.polyval(np.arange(terms - 1.0, 0, -1), x)


def _describe_group(atoms: Table, group: Ints) -> str:
    """Name the rows `group` of the table `atoms` by the first of them, as in "CA of ALA 2 and 9 more"."""
    first = describe(atoms[group[0]])
    if len(group) == 1:
        return first
    return f"{first} and {len(group) - 1} more"
