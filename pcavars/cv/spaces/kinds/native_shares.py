"""The share Q of native contacts, after Best, Hummer and Eaton, PNAS 110, 17874 (2013)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.pair_sums import PairSums
from pcavars.cv.spaces.stored import Stored, StoredArray, require
from pcavars.io.formats.language.script import Script, Term, number
from pcavars.support.aliases import Floats, Ints, Table

_BETA = 50.0  # per nm: how sharply a contact breaks
_CONTACTS_AN_ACTION = 5000  # PLUMED shifts all later words of a line for each one that it reads


@dataclass(frozen=True, eq=False)
class NativeShares(PairSums):
    """G features, each the mean of ``1 / (1 + exp(beta (r - lambda r0)))`` over the contacts of one structure.

    Attributes:
        native_lengths: Each pair's distance r0 (C,) in the structure, in nm.
        tolerances: Each feature's lambda (G,).
        origins: For each feature (G,), words that say where its contacts come from.
    """

    native_lengths: Floats = field(default_factory=lambda: np.zeros(0))
    tolerances: Floats = field(default_factory=lambda: np.zeros(0))
    origins: Any = field(default_factory=lambda: np.zeros(0, str))

    stem: ClassVar[str] = "q"
    first_format: ClassVar[int] = 4

    def __len__(self) -> int:
        return len(self.tolerances)

    def extended(self, more: Self) -> Self:
        """Return these shares followed by those of `more`."""
        return replace(
            self,
            pairs=np.vstack([self.pairs, more.pairs]),
            owners=np.append(self.owners, more.owners + len(self)),
            native_lengths=np.append(self.native_lengths, more.native_lengths),
            tolerances=np.append(self.tolerances, more.tolerances),
            origins=np.append(self.origins, more.origins),
        )

    def subset(self, kept: Ints) -> Self:
        """Return only the shares with these rising numbers, and their pairs."""
        is_kept = np.isin(self.owners, kept)
        return replace(
            self,
            pairs=self.pairs[is_kept],
            owners=np.searchsorted(kept, self.owners[is_kept]),
            native_lengths=self.native_lengths[is_kept],
            tolerances=self.tolerances[kept],
            origins=self.origins[kept],
        )

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each share by its number of contacts and where they come from."""
        shares = zip(self._counts, self.origins, strict=True)
        return [f"share Q of the {count:,} native contacts {origin}" for count, origin in shares]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add for each share the CONTACTMAP lines that sum its contacts, and a line for Q. Return its labels."""
        notes = self.descriptions(atoms)
        labels = []
        for n, name in enumerate(self.member_names):
            script.comment(f"{script.prefix}{name} is the {notes[n]}.")
            contacts = np.flatnonzero(self.owners == n)
            terms = []
            for k, start in enumerate(range(0, len(contacts), _CONTACTS_AN_ACTION), 1):
                line = self._contact_map(contacts[start : start + _CONTACTS_AN_ACTION], atoms, script.units.length)
                if not is_periodic:
                    line += " NOPBC"
                terms.append(Term(script.action(f"{name}_sum{k}", line), 1 / len(contacts)))
            labels.append(script.combine(name, terms))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file, by name."""
        arrays = {
            "native_pairs": self.pairs,
            "native_owners": self.owners,
            "native_lengths": self.native_lengths,
            "native_tolerances": self.tolerances,
            "native_origins": self.origins,
        }
        return {name: StoredArray(array, self.first_format) for name, array in arrays.items()}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Check and take the shares from a model file whose selection has `n_atoms` atoms."""
        tolerances = stored.take("native_tolerances", "f", -1)
        pairs = stored.take("native_pairs", "i", -1, 2, below=n_atoms)
        owners = stored.take("native_owners", "i", len(pairs))
        lengths = stored.take("native_lengths", "f", len(pairs))
        require((np.diff(owners) >= 0).all(), "native_owners")
        require(np.array_equal(np.unique(owners), np.arange(len(tolerances))), "native_owners")
        require((lengths >= 0).all(), "native_lengths")
        require((tolerances > 0).all(), "native_tolerances")
        return cls(pairs, owners, lengths, tolerances, stored.take("native_origins", "U", len(tolerances)))

    def _contact_map(self, contacts: Ints, atoms: Table, length_unit: float) -> str:
        """Write a CONTACTMAP that sums the pairs in the rows `contacts`, for a unit of length of `length_unit` nm."""
        beta = _BETA * length_unit
        tolerance = self.tolerances[self.owners[contacts[0]]]
        # R_0 changes no value. But older releases, 2.8.0 and 2.9.0 among them, have 1 / R_0 for beta in the force.
        switch = f"Q R_0={number(1 / beta)} BETA={number(beta)} LAMBDA={number(tolerance)}"
        pairs = (atoms["index"][self.pairs[contacts]] + 1).tolist()
        lengths = (self.native_lengths[contacts] / length_unit).tolist()
        words = ["CONTACTMAP"]
        for n, ((first, second), length) in enumerate(zip(pairs, lengths, strict=True), 1):
            words.append(f"ATOMS{n}={first},{second} SWITCH{n}={{{switch} REF={number(length)}}}")
        return " ".join([*words, "SUM"])

    @cached_property
    def _counts(self) -> Ints:
        """The number of contacts of each share (G,)."""
        return np.bincount(self.owners)

    def _terms(self, lengths: Floats) -> Floats:
        return (1 - self._steps(lengths)) / (2 * self._counts[self.owners])

    def _term_slopes(self, lengths: Floats) -> Floats:
        return _BETA * (self._steps(lengths) ** 2 - 1) / (4 * self._counts[self.owners])

    def _steps(self, lengths: Floats) -> Floats:
        """Give ``tanh(beta (r - lambda r0) / 2)`` for the pairs' `lengths` (T, C). Unlike exp, it cannot overflow."""
        return np.tanh(_BETA / 2 * (lengths - self.tolerances[self.owners] * self.native_lengths))
