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
_HOLD = 2000.0  # kJ/mol


class _Element(NamedTuple):
    """A torsion of four `atoms` whose sine tells a centre's hand, or else whose cosine tells cis from trans."""

    atoms: tuple[int, int, int, int]
    is_centre: bool
    name: str


class Stereochemistry:
    """The isomer that some positions show."""

    def __init__(self, bonds: Bonds, positions: Floats) -> None:
        self._elements = [*_centres(bonds), *_flat_bonds(bonds)]
        self._atoms: Ints = np.array([element.atoms for element in self._elements], np.int64).reshape(-1, 4)
        self._is_centre = np.array([element.is_centre for element in self._elements], bool)
        self._sides = self._sides_in(positions)

    def changes(self, positions: Floats, centres_only: bool = False) -> list[str]:
        """Name the centres and bonds that are of the other isomer in these positions (N, 3)."""
        has_changed = (np.abs(self._sides) > _CLEAR) & (self._sides * self._sides_in(positions) < 0)
        if centres_only:
            has_changed &= self._is_centre
        return [self._elements[n].name for n in np.flatnonzero(has_changed)]

    def restraint(self) -> Any:
        """Make a force of OpenMM's that keeps each centre and bond on its side."""
        force = openmm.CustomTorsionForce(f"{_HOLD} * min(cos(theta - best) - 0.4, 0)^2")
        force.addPerTorsionParameter("best")
        for element, side in zip(self._elements, self._sides, strict=True):
            if abs(side) > _CLEAR:
                best = np.sign(side) * np.pi / 2 if element.is_centre else np.pi * (side < 0)
                force.addTorsion(*element.atoms, [best])
        return force

    def _sides_in(self, positions: Floats) -> Floats:
        angles = dihedrals(np.diff(positions[self._atoms], axis=1)[None])[0]
        return np.where(self._is_centre, np.sin(angles), np.cos(angles))


def _centres(bonds: Bonds) -> Iterator[_Element]:
    """Yield the atoms with four neighbours, of which no two are plainly alike.

    The three heaviest neighbours tell the hand, since a hydrogen may have been put on the wrong side.
    """
    for atom, neighbours in enumerate(bonds.neighbours):
        is_tetrahedral = len(neighbours) == 4 and bonds.is_element(atom, "C", "N", "Si", "P", "S")
        if is_tetrahedral and _are_distinct(neighbours, atom, bonds):
            first, second, third = sorted(neighbours, key=lambda other: -bonds.natural_masses[other])[:3]
            yield _Element((first, atom, second, third), True, f"the chiral centre {bonds.name(atom)}")


def _flat_bonds(bonds: Bonds) -> Iterator[_Element]:
    """Yield the amides, and the double bonds between carbons, that have a cis and a trans form."""
    for (first, second), length in zip(bonds.pairs.tolist(), bonds.lengths.tolist(), strict=True):
        if len(bonds.neighbours[first]) != 3 or len(bonds.neighbours[second]) != 3:
            continue
        is_double = length < _LONGEST_DOUBLE_BOND and bonds.is_element(first, "C") and bonds.is_element(second, "C")
        if not (is_double or _is_amide(first, second, bonds) or _is_amide(second, first, bonds)):
            continue
        ends = []
        for atom, partner in ((first, second), (second, first)):
            others = [other for other in bonds.neighbours[atom] if other != partner]
            if _are_distinct(others, atom, bonds):
                ends.append(max(others, key=lambda other: bonds.natural_masses[other]))
        if len(ends) == 2:
            name = f"the {'double' if is_double else 'amide'} bond from {bonds.name(first)} to {bonds.name(second)}"
            yield _Element((ends[0], first, second, ends[1]), False, name)


def _is_amide(carbon: int, nitrogen: int, bonds: Bonds) -> bool:
    has_oxygen = any(
        len(bonds.neighbours[other]) == 1 and bonds.is_element(other, "O", "S") for other in bonds.neighbours[carbon]
    )
    return has_oxygen and bonds.is_element(carbon, "C") and bonds.is_element(nitrogen, "N")


def _are_distinct(branches: list[int], root: int, bonds: Bonds) -> bool:
    """Whether no two branches are the same single atom, or the same small group, as two methyls are."""
    kinds: set[object] = set()
    for atom in branches:
        beyond = [other for other in bonds.neighbours[atom] if other != root]
        if all(len(bonds.neighbours[other]) == 1 for other in beyond):
            kinds.add(tuple(np.round(np.sort(bonds.natural_masses[[atom, *beyond]]), 1)))
        else:
            kinds.add(atom)
    return len(kinds) == len(branches)
