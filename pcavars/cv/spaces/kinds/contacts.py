"""Contacts: sums of PLUMED's rational switching function over pairs of atoms, at their nearest images."""

from collections.abc import Iterator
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

_PAIRS_AT_ONCE = 1 << 17  # times frames


@dataclass(frozen=True, eq=False)
class ContactSums(FeatureKind):
    """G features. Each sums ``(1 - x^n) / (1 - x^m)``, with x = r / r0, over the `pairs` that it owns.

    pairs: (C, 2) rows of a selection. owners: (C,) rising from 0. radii: (G,) r0 in nm. powers: (G, 2) n and m.
    """

    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    radii: Floats = field(default_factory=lambda: np.zeros(0))
    powers: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    first_format: ClassVar[int] = 3

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def ends(self) -> Ints:
        return self.pairs

    def groups(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield for each feature the two groups between which all pairs count."""
        for pairs in np.split(self.pairs, self._starts[1:]) if len(self) else ():
            yield np.unique(pairs[:, 0]), np.unique(pairs[:, 1])

    def joined(self, more: "ContactSums") -> "ContactSums":
        pairs, owners = np.vstack([self.pairs, more.pairs]), np.append(self.owners, more.owners + len(self))
        return ContactSums(pairs, owners, np.append(self.radii, more.radii), np.vstack([self.powers, more.powers]))

    def subset(self, kept: Ints) -> Self:
        rows = np.isin(self.owners, kept)
        return type(self)(
            self.pairs[rows], np.searchsorted(kept, self.owners[rows]), self.radii[kept], self.powers[kept]
        )

    def with_rows(self, indices: Ints) -> Self:
        return replace(self, pairs=np.searchsorted(indices, self.pairs))

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        values, count = np.zeros((len(positions), len(self))), max(_PAIRS_AT_ONCE // max(len(self.pairs), 1), 1)
        for start in range(0, len(positions) if len(self) else 0, count):
            rows = slice(start, start + count)
            lengths = np.linalg.norm(self._vectors(positions[rows], None if boxes is None else boxes[rows]), axis=-1)
            values[rows] = np.add.reduceat(self._switched(lengths, as_slopes=False), self._starts, axis=1)
        return values

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        vectors = self._vectors(positions, boxes)
        lengths = np.linalg.norm(vectors, axis=-1)
        by_vector = vectors * (self._switched(lengths, as_slopes=True) / np.maximum(lengths, 1e-300))[..., None]
        return vectors, slopes[..., self.owners, None] * by_vector[:, None]

    def descriptions(self, atoms: Table) -> list[str]:
        def in_words(group: Ints) -> str:
            first = describe(atoms[group[0]])
            return first if len(group) == 1 else f"{first} and {len(group) - 1} more"

        return [f"contact of {in_words(first)} with {in_words(second)}" for first, second in self.groups()]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        labels, notes, flag = [], self.descriptions(atoms), "" if is_periodic else " NOPBC"
        for n, groups in enumerate(self.groups()):
            first, second = (serials(atoms["index"][group]) for group in groups)
            # Given as a SWITCH, it has no cutoff; R_0 alone would add one.
            radius, (above, below) = number(self.radii[n] / script.units.length), self.powers[n]
            switch = f"RATIONAL R_0={radius} NN={above} MM={below}"
            line = f"COORDINATION GROUPA={first} GROUPB={second} SWITCH={{{switch}}}{flag}"
            labels.append(script.action(f"contact{n + 1}", line, notes[n]))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        names = ("pairs", "owners", "radii", "powers")
        return {f"contact_{name}": StoredArray(getattr(self, name), self.first_format) for name in names}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        if stored.version < cls.first_format:
            return cls()
        radii, pairs = stored.take("contact_radii", "f", -1), stored.take("contact_pairs", "i", -1, 2, below=n_atoms)
        owners = stored.take("contact_owners", "i", len(pairs))
        powers = stored.take("contact_powers", "i", len(radii), 2, below=100)
        is_ordered = (np.diff(owners) >= 0).all() and np.array_equal(np.unique(owners), np.arange(len(radii)))
        require(is_ordered and (radii > 0).all() and (powers > 0).all(), "contacts")
        return cls(pairs, owners, radii, powers)

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(len(self)))

    def _vectors(self, positions: Floats, boxes: Floats | None) -> Floats:
        return minimum_image(positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]], boxes)

    def _switched(self, lengths: Floats, as_slopes: bool) -> Floats:
        found, radii = np.empty(lengths.shape), self.radii[self.owners]
        for n, m in np.unique(self.powers, axis=0).tolist():
            alike = (self.powers[self.owners] == (n, m)).all(axis=1)
            x = lengths[:, alike] / radii[alike]
            # As a ratio of two geometric sums, which is smooth at x = 1.
            above, below = np.polyval(np.ones(n), x), np.polyval(np.ones(m), x)
            if as_slopes:
                rises = [np.polyval(np.arange(power - 1.0, 0, -1), x) for power in (n, m)]
                above = (rises[0] - above / below * rises[1]) / radii[alike]
            found[:, alike] = above / below
        return found
