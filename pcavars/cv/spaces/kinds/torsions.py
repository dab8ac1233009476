"""Torsions, each as its sine and its cosine."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.cv.spaces.torsion_names import TORSION_OF_ATOMS
from pcavars.geometry.internal import dihedral_slopes, dihedrals
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe_residue
from pcavars.io.formats.language.script import Script
from pcavars.support.aliases import Floats, Ints, Table


@dataclass(frozen=True, eq=False)
class TorsionAngles(FeatureKind):
    """Dihedral angles, each of which gives two features: its sine and then its cosine.

    Attributes:
        quadruples: The four atoms (Q, 4) of each angle.
    """

    quadruples: Ints = field(default_factory=lambda: np.zeros((0, 4), np.int64))

    stem: ClassVar[str] = "angle"
    period: ClassVar[float] = 2 * np.pi
    width: ClassVar[int] = 2

    def __len__(self) -> int:
        return len(self.quadruples)

    @property
    def ends(self) -> Ints:
        """The two atoms (3 Q, 2) of each of the three bonds of each torsion."""
        return np.column_stack([self.quadruples[:, :3].ravel(), self.quadruples[:, 1:].ravel()])

    @property
    def feature_names(self) -> list[str]:
        return [f"{function}{n + 1}" for n in range(len(self)) for function in ("sin", "cos")]

    def member_values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the angles (T, Q), between -pi and pi, from positions (T, N, 3)."""
        return dihedrals(self._bonds(positions, boxes))

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the sine and the cosine of each torsion (T, 2 Q) from positions (T, N, 3)."""
        angles = self.member_values(positions, boxes)
        return np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(len(positions), self.size)

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the bond vectors (T, 3 Q, 3), and the gradients (T, K, 3 Q, 3) by them from `slopes` (T, K, 2 Q)."""
        bonds = self._bonds(positions, boxes)
        angles = dihedrals(bonds)[:, None]
        by_sine = slopes[..., 0::2]
        by_cosine = slopes[..., 1::2]
        by_angle = by_sine * np.cos(angles) - by_cosine * np.sin(angles)
        by_bond = by_angle[..., None, None] * dihedral_slopes(bonds)[:, None]
        n_bonds = 3 * len(self)
        return bonds.reshape(len(bonds), n_bonds, 3), by_bond.reshape(*slopes.shape[:2], n_bonds, 3)

    def extended(self, more: Self) -> Self:
        """Return these torsions followed by those of `more`."""
        return replace(self, quadruples=np.vstack([self.quadruples, more.quadruples]))

    def subset(self, kept: Ints) -> Self:
        """Return only the torsions with these rising numbers."""
        return replace(self, quadruples=self.quadruples[kept])

    def with_rows(self, indices: Ints) -> Self:
        """Renumber the atoms, from indices in the system to places among these rising `indices`."""
        return replace(self, quadruples=np.searchsorted(indices, self.quadruples))

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each feature, as in "sin phi of ALA 2", with the selection's table of `atoms`."""
        return [f"{function} {name}" for name in self._names(atoms) for function in ("sin", "cos")]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add a TORSION line for each angle and lines for its sine and cosine, and return the labels of those two."""
        notes = self._names(atoms)
        names = self.member_names
        labels = []
        for n, four in enumerate(atoms["index"][self.quadruples] + 1):
            line = f"TORSION ATOMS={','.join(map(str, four))}"
            if not is_periodic:
                line += " NOPBC"
            angle = script.action(names[n], line, notes[n])
            labels += [script.custom(f"{function}{n + 1}", [angle], f"{function}(x)") for function in ("sin", "cos")]
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        """Give its array for a model file, by name."""
        return {"quadruples": StoredArray(self.quadruples)}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Check and take the torsions from a model file whose selection has `n_atoms` atoms."""
        return cls(stored.take("quadruples", "i", -1, 4, below=n_atoms))

    def _names(self, atoms: Table) -> list[str]:
        """Name each angle from the table of `atoms`, as in "phi of ALA 2", or by its four atoms if it has no name."""
        names = []
        for four in atoms[self.quadruples]:
            path = "-".join(four["name"])
            names.append(f"{TORSION_OF_ATOMS.get(path, path)} of {describe_residue(four[1])}")
        return names

    def _bonds(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Give the three bond vectors (T, Q, 3, 3) of each torsion, at their nearest images."""
        tails, heads = self.ends.T
        return minimum_image(positions[:, heads] - positions[:, tails], boxes).reshape(len(positions), len(self), 3, 3)
