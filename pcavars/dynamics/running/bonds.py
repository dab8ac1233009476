"""The chemical bonds of a system, as its forces and its topology have them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.dynamics.running.system import Molecules
from pcavars.support.aliases import Floats, Ints, Mask

_HYDROGEN, _HEAVIEST_HYDROGEN = 1.008, 5.0  # u; repartitioning moves mass onto hydrogens
_LONGEST_BOND = 0.3  # nm, between atoms
_MASSES = {"C": 12.011, "N": 14.007, "O": 15.999, "Si": 28.085, "P": 30.974, "S": 32.06}


class Bonds:
    """`pairs` (B, 2) of atoms, with their `lengths` (B,) in nm and their `stiffnesses` (B,) in kJ/mol/nm^2.

    A rigid bond is infinitely stiff. Both are NaN for a bond of the topology whose force has an unknown form.
    """

    def __init__(self, molecules: Molecules, trusts_topology: bool) -> None:
        """`trusts_topology` says whether the system was made from the topology, and so has all its bonds."""
        self.molecules, self.masses = molecules, molecules.masses
        listed = {_pair(first.index, second.index) for first, second in molecules.topology.bonds()}
        across_angles, springs = _ends_of_angles(molecules.system), list(_springs_and_rods(molecules.system))
        self._is_hydrogen = _hydrogens(self.masses, {pair for pair, _, _ in springs} - across_angles)
        found = dict.fromkeys(listed if trusts_topology else (), (np.nan, np.nan))
        for pair, length, stiffness in springs:
            # A long spring is a restraint, unless it replaces the nonbonded forces, as between coarse-grained beads.
            if pair in listed or (pair not in across_angles and (length < _LONGEST_BOND or self._are_bound(pair))):
                found[pair] = length, stiffness
        sites = set(molecules.virtual_sites)
        real = [pair for pair in found if sites.isdisjoint(pair) and not self._is_hydrogen[list(pair)].all()]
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
            if self._is_hydrogen[light]:
                masses[heavy] += self.masses[light] - _HYDROGEN
                masses[light] = _HYDROGEN
        return masses

    def is_element(self, atom: int, *symbols: str) -> bool:
        """Judge by the mass, since a System states no elements."""
        return any(abs(self.natural_masses[atom] - _MASSES[symbol]) < 0.015 for symbol in symbols)

    @cached_property
    def custom_links(self) -> Ints:
        """(P, 2) the atoms that a CustomBondForce binds and no bond joins yet; those closest in number come first."""
        from scipy.cluster.hierarchy import DisjointSet

        forces = [force for force in self.molecules.system.getForces() if isinstance(force, openmm.CustomBondForce)]
        pairs = {_pair(*force.getBondParameters(n)[:2]) for force in forces for n in range(force.getNumBonds())}
        molecules, links = DisjointSet(range(len(self.masses)) if pairs else ()), []
        for first, second in self.pairs.tolist() if pairs else ():
            molecules.merge(first, second)
        for pair in sorted(pairs, key=lambda pair: (pair[1] - pair[0], pair)):
            if not molecules.connected(*pair) and self._are_bound(pair):
                molecules.merge(*pair)
                links.append(pair)
        return np.array(links, np.int64).reshape(-1, 2)

    def links(self) -> Ints:
        """Give the pairs (P, 2) that hold molecules together: all bonds, and each virtual site with its first atom."""
        system = self.molecules.system
        sites = [(site, system.getVirtualSite(site).getParticle(0)) for site in self.molecules.virtual_sites]
        return np.concatenate([self.pairs, self.custom_links, np.array(sites, np.int64).reshape(-1, 2)])

    def _are_bound(self, pair: tuple[int, int]) -> bool:
        """Whether the nonbonded forces leave this pair out; or, in a model without exclusions, it is consecutive."""
        return pair in self._excluded if self._excluded else pair[1] - pair[0] == 1

    @cached_property
    def _excluded(self) -> set[tuple[int, int]]:
        pairs = set()
        for force in self.molecules.system.getForces():
            if isinstance(force, openmm.NonbondedForce):
                pairs |= {_pair(*force.getExceptionParameters(n)[:2]) for n in range(force.getNumExceptions())}
            elif isinstance(force, openmm.CustomNonbondedForce):
                pairs |= {_pair(*force.getExclusionParticles(n)) for n in range(force.getNumExclusions())}
        return pairs

    @cached_property
    def _atoms(self) -> list[Any]:
        return list(self.molecules.topology.atoms())

    def name(self, atom: int) -> str:
        """Describe an atom for a message."""
        named = self._atoms[atom]
        return f"{named.name} of {named.residue.name} {named.residue.id} (atom {atom + 1})"


def _pair(first: int, second: int) -> tuple[int, int]:
    return (first, second) if first < second else (second, first)


def _hydrogens(masses: Floats, pairs: set[tuple[int, int]]) -> Mask:
    """Tell (N,) which atoms are hydrogens. Under repartitioning a methyl carbon can be lighter, but has four bonds."""
    counts = np.bincount(np.array(list(pairs), np.int64).ravel(), minlength=len(masses))
    return (masses > 0) & (masses < _HEAVIEST_HYDROGEN) & ((counts < 4) | (masses < 1.5 * _HYDROGEN))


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
