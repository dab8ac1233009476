"""The chiral centres, amides and double bonds of a structure, which minimising must not turn into another isomer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openmm

from pcavars.dynamics.running.bonds import Bonds
from pcavars.geometry.internal import dihedrals
from pcavars.support.aliases import Floats, Ints

_LONGEST_DOUBLE_BOND = 0.137  # nm
_CLEAR = 0.25  # of a sine or cosine: nearer to zero, the structure does not show which isomer it is
_RESTRAINT_STRENGTH = 2000.0  # kJ/mol


class _StereoElement(NamedTuple):
    """A chiral centre, or a bond that is cis or trans, with a torsion that tells which isomer it is.

    Attributes:
        atoms: The four atoms of that torsion.
        is_centre: True if its sine tells a centre's hand, and False if its cosine tells cis from trans.
        name: The centre or the bond in words.
    """

    atoms: tuple[int, int, int, int]
    is_centre: bool
    name: str


class Stereochemistry:
    """The isomer that the positions (N, 3) of a system's atoms show, with which other positions can be compared."""

    def __init__(self, bonds: Bonds, positions: Floats) -> None:
        self._elements = [*_chiral_centres(bonds), *_flat_bonds(bonds)]
        self._atoms: Ints = np.array([element.atoms for element in self._elements], np.int64).reshape(-1, 4)
        self._is_centre = np.array([element.is_centre for element in self._elements], bool)
        self._sides = self._sides_in(positions)

    def changes(self, positions: Floats, centres_only: bool = False) -> list[str]:
        """Return the names of the chiral centres and bonds that are of the other isomer in these positions (N, 3)."""
        was_clear = np.abs(self._sides) > _CLEAR
        has_changed = was_clear & (self._sides * self._sides_in(positions) < 0)
        if centres_only:
            has_changed &= self._is_centre
        return [self._elements[index].name for index in np.flatnonzero(has_changed)]

    def restraint(self) -> Any:
        """Return a force of OpenMM's that keeps each chiral centre and bond on the side of this isomer."""
        force = openmm.CustomTorsionForce(f"{_RESTRAINT_STRENGTH} * min(cos(theta - best) - 0.4, 0)^2")
        force.addPerTorsionParameter("best")
        for element, side in zip(self._elements, self._sides, strict=True):
            if abs(side) > _CLEAR:
                force.addTorsion(*element.atoms, [_clearest_angle(side, element.is_centre)])
        return force

    def _sides_in(self, positions: Floats) -> Floats:
        """Return for each centre its torsion's sine, and for each bond its cosine, whose sign tells the isomer."""
        bond_vectors = np.diff(positions[self._atoms], axis=1)
        angles = dihedrals(bond_vectors[None])[0]
        return np.where(self._is_centre, np.sin(angles), np.cos(angles))


def _clearest_angle(side: float, is_centre: bool) -> float:
    """Return the angle in radians whose sine, for a centre, or else whose cosine is 1 with the sign of `side`."""
    if is_centre:
        return np.sign(side) * np.pi / 2
    if side < 0:
        return np.pi
    return 0.0


def _chiral_centres(bonds: Bonds) -> Iterator[_StereoElement]:
    """Yield the chiral centres: the atoms with four neighbours, of which no two are plainly alike.

    The three heaviest neighbours tell the hand, since a hydrogen may have been put on the wrong side.
    """
    for atom, neighbours in enumerate(bonds.neighbours):
        is_tetrahedral = len(neighbours) == 4 and bonds.is_element(atom, "C", "N", "Si", "P", "S")
        if is_tetrahedral and _are_distinct(neighbours, atom, bonds):
            first, second, third = sorted(neighbours, key=lambda other: -bonds.natural_masses[other])[:3]
            yield _StereoElement((first, atom, second, third), True, f"the chiral centre {bonds.name(atom)}")


def _flat_bonds(bonds: Bonds) -> Iterator[_StereoElement]:
    """Yield the amides, and the double bonds between carbons, that have a cis and a trans form."""
    for (first, second), length in zip(bonds.pairs.tolist(), bonds.lengths.tolist(), strict=True):
        if len(bonds.neighbours[first]) != 3 or len(bonds.neighbours[second]) != 3:
            continue
        if length < _LONGEST_DOUBLE_BOND and bonds.is_element(first, "C") and bonds.is_element(second, "C"):
            kind = "double"
        elif _is_amide(first, second, bonds) or _is_amide(second, first, bonds):
            kind = "amide"
        else:
            continue
        before = _heavier_substituent(first, second, bonds)
        after = _heavier_substituent(second, first, bonds)
        if before is not None and after is not None:
            name = f"the {kind} bond from {bonds.name(first)} to {bonds.name(second)}"
            yield _StereoElement((before, first, second, after), False, name)


def _heavier_substituent(atom: int, partner: int, bonds: Bonds) -> int | None:
    """Return the heaviest neighbour of an atom other than its `partner`, or None if those others are plainly alike."""
    others = [other for other in bonds.neighbours[atom] if other != partner]
    if not _are_distinct(others, atom, bonds):
        return None
    return max(others, key=lambda other: bonds.natural_masses[other])


def _is_amide(carbon: int, nitrogen: int, bonds: Bonds) -> bool:
    """Return whether two bonded atoms are, in this order, the carbon and the nitrogen of an amide or a thioamide."""
    has_oxygen_or_sulphur = any(
        len(bonds.neighbours[other]) == 1 and bonds.is_element(other, "O", "S") for other in bonds.neighbours[carbon]
    )
    return has_oxygen_or_sulphur and bonds.is_element(carbon, "C") and bonds.is_element(nitrogen, "N")


def _are_distinct(branches: list[int], root: int, bonds: Bonds) -> bool:
    """Return whether no two of the `branches`, which are neighbours of the atom `root`, are plainly alike.

    Only single atoms and small groups such as methyls are compared, by their masses. A larger branch counts as unique.
    """
    kinds: set[object] = set()
    for atom in branches:
        beyond = [other for other in bonds.neighbours[atom] if other != root]
        is_small = all(len(bonds.neighbours[other]) == 1 for other in beyond)
        if is_small:
            masses = np.sort(bonds.natural_masses[[atom, *beyond]])
            kinds.add(tuple(np.round(masses, 1)))
        else:
            kinds.add(atom)
    return len(kinds) == len(branches)
