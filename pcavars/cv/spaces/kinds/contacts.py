"""Contacts: sums of PLUMED's rational switching function over pairs of atoms, at their nearest images."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import describe_group
from pcavars.cv.spaces.kinds.pair_sums import PairSums
from pcavars.cv.spaces.stored import Stored, StoredArray, require
from pcavars.io.formats.language.script import Script, number, serials
from pcavars.support.aliases import Floats, Ints, Table

_STORED_POWER_LIMIT = 100


@dataclass(frozen=True, eq=False)
class ContactSums(PairSums):
    """G features, each the sum of ``(1 - x^n) / (1 - x^m)``, with x = r / r0, over some pairs of atoms.

    Attributes:
        radii: Each feature's r0 (G,) in nm.
        powers: Each feature's n and m (G, 2).
    """

    radii: Floats = field(default_factory=lambda: np.zeros(0))
    powers: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    stem: ClassVar[str] = "contact"
    first_format: ClassVar[int] = 3

    def __len__(self) -> int:
        return len(self.radii)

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

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each contact by its two groups, with the selection's table of `atoms`."""
        return [
            f"contact of {describe_group(atoms, first)} with {describe_group(atoms, second)}"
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

    def _terms(self, lengths: Floats) -> Floats:
        return self._of_each_pair(_switch, lengths)

    def _term_slopes(self, lengths: Floats) -> Floats:
        return self._of_each_pair(_switch_slope, lengths)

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
