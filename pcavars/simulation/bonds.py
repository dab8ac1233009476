"""The chemical bonds of a system, as its forces and its topology have them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.simulation.system import Molecules
from pcavars.support.aliases import Floats, Ints

_HYDROGEN, _HEAVIEST_HYDROGEN = 1.008, 5.0  # u; repartitioning moves mass onto hydrogens
_LONGEST_BOND = 0.3  # nm: a longer spring that the topology does not list is a restraint
_MASSES = {"C": 12.011, "N": 14.007, "O": 15.999, "Si": 28.085, "P": 30.974, "S": 32.06}


class Bonds:
    """`pairs` (B, 2) of atoms, with their `lengths` (B,) in nm and their `stiffnesses` (B,) in kJ/mol/nm^2.

    A rigid bond is infinitely stiff. Both are NaN for a bond of the topology whose force has an unknown form.
    """

    def __init__(self, molecules: Molecules, trusts_topology: bool) -> None:
        """`trusts_topology` says whether the system was made from the topology, and so has all its bonds."""
        self.molecules, self.masses = molecules, molecules.masses
        listed = {_pair(first.index, second.index) for first, second in molecules.topology.bonds()}
        across_angles = _ends_of_angles(molecules.system)
        found = dict.fromkeys(listed if trusts_topology else (), (np.nan, np.nan))
        for pair, length, stiffness in _springs_and_rods(molecules.system):
            joins_hydrogens = max(self.masses[pair[0]], self.masses[pair[1]]) < _HEAVIEST_HYDROGEN
            if pair in listed or (length < _LONGEST_BOND and pair not in across_angles and not joins_hydrogens):
                found[pair] = length, stiffness
        sites = set(molecules.virtual_sites)
        is_light = self.masses < _HEAVIEST_HYDROGEN
        real = [pair for pair in found if sites.isdisjoint(pair) and not is_light[list(pair)].all()]
        self.pairs: Ints = np.array(real, np.int64).reshape(-1, 2)
        self.lengths, self.stiffnesses = np.array([found[pair] for pair in real], float).reshape(-1, 2).T

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """For each atom, those that it is bonded to."""
        neighbours: list[list[int]] = [[] for _ in self.masses]
        for first, second in self.pairs.tolist():
            neighbours[first].append(second)
            neighbours[second].append(first)
        return neighbours

    @cached_property
    def natural_masses(self) -> Floats:
        """(N,) in u, with any mass that was moved onto hydrogens given back."""
        masses = self.masses.copy()
        for light, heavy in (*self.pairs.tolist(), *self.pairs[:, ::-1].tolist()):
            if 0 < self.masses[light] < _HEAVIEST_HYDROGEN:
                masses[heavy] += self.masses[light] - _HYDROGEN
                masses[light] = _HYDROGEN
        return masses

    def is_element(self, atom: int, *symbols: str) -> bool:
        """Judge by the mass, since a System states no elements."""
        return any(abs(self.natural_masses[atom] - _MASSES[symbol]) < 0.015 for symbol in symbols)

    def with_virtual_sites(self) -> Ints:
        """Give the pairs (P, 2) that hold molecules together: the bonds, and each site with its first atom."""
        system = self.molecules.system
        sites = [(site, system.getVirtualSite(site).getParticle(0)) for site in self.molecules.virtual_sites]
        return np.concatenate([self.pairs, np.array(sites, np.int64).reshape(-1, 2)])

    @cached_property
    def _atoms(self) -> list[Any]:
        return list(self.molecules.topology.atoms())

    def name(self, atom: int) -> str:
        """Describe an atom for a message."""
        named = self._atoms[atom]
        return f"{named.name} of {named.residue.name} {named.residue.id} (atom {atom + 1})"


def _pair(first: int, second: int) -> tuple[int, int]:
    return (first, second) if first < second else (second, first)


def _springs_and_rods(system: Any) -> Iterator[tuple[tuple[int, int], float, float]]:
    """Yield the atoms, the length and the stiffness of each harmonic bond, and then of each constraint."""
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            for bond in range(force.getNumBonds()):
                first, second, length, stiffness = force.getBondParameters(bond)
                if (stiffness := stiffness.value_in_unit_system(unit.md_unit_system)) > 0:
                    yield _pair(first, second), length.value_in_unit(unit.nanometer), stiffness
    for constraint in range(system.getNumConstraints()):
        first, second, length = system.getConstraintParameters(constraint)
        yield _pair(first, second), length.value_in_unit(unit.nanometer), np.inf


def _ends_of_angles(system: Any) -> set[tuple[int, int]]:
    """Find the pairs that span an angle, which CHARMM joins by springs too. Those in a ring of three are bonds."""
    ends, sides = set(), set()
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicAngleForce | openmm.CustomAngleForce):
            for angle in range(force.getNumAngles()):
                first, middle, last = force.getAngleParameters(angle)[:3]
                ends.add(_pair(first, last))
                sides |= {_pair(first, middle), _pair(middle, last)}
    return ends - sides
