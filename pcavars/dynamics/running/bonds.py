"""The chemical bonds of a system, as its forces and its topology have them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.dynamics.running.system import Molecules
from pcavars.support.aliases import Floats, Ints, Mask

_HYDROGEN = 1.008  # u
_HEAVIEST_HYDROGEN = 5.0  # u; repartitioning moves mass onto hydrogens
_LONGEST_BOND = 0.3  # nm, between atoms
_MASSES = {"C": 12.011, "N": 14.007, "O": 15.999, "Si": 28.085, "P": 30.974, "S": 32.06}
_MASS_TOLERANCE = 0.015  # u
_Pair = tuple[int, int]  # the indices of two atoms, in rising order


class Bonds:
    """The B chemical bonds of a system of N atoms.

    Attributes:
        masses: The masses (N,) in u, as the system has them.
        pairs: The indices (B, 2) of each bond's atoms.
        lengths: The rest lengths (B,) in nm; NaN for a bond of the topology whose force has an unknown form.
        stiffnesses: The force constants (B,) in kJ/mol/nm^2; infinite for a rigid bond, and NaN where the length is.
    """

    def __init__(self, molecules: Molecules, trusts_topology: bool) -> None:
        """Find the bonds. `trusts_topology` says that the system was made from the topology, and has all its bonds."""
        self.molecules = molecules
        self.masses = molecules.masses
        in_topology = {_pair(first.index, second.index) for first, second in molecules.topology.bonds()}
        across_angles = _ends_of_angles(molecules.system)
        springs = list(_springs_and_rods(molecules.system))
        self._is_hydrogen = _find_hydrogens(self.masses, {pair for pair, _, _ in springs} - across_angles)

        parameters: dict[_Pair, tuple[float, float]] = {}
        if trusts_topology:
            parameters = dict.fromkeys(in_topology, (np.nan, np.nan))
        for pair, length, stiffness in springs:
            if pair in in_topology or (pair not in across_angles and not self._is_restraint(pair, length)):
                parameters[pair] = (length, stiffness)
        # Virtual sites have no chemical bonds, and neither have the two hydrogens of a rigid water.
        sites = set(molecules.virtual_sites)
        chemical = [pair for pair in parameters if sites.isdisjoint(pair) and not self._is_hydrogen[list(pair)].all()]
        self.pairs = _as_array(chemical)
        self.lengths, self.stiffnesses = np.array([parameters[pair] for pair in chemical], float).reshape(-1, 2).T

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """For each atom, the indices of those that it is bonded to."""
        neighbours: list[list[int]] = [[] for _ in self.masses]
        for first, second in self.pairs.tolist():
            neighbours[first].append(second)
            neighbours[second].append(first)
        return neighbours

    @cached_property
    def natural_masses(self) -> Floats:
        """The masses (N,) in u, with any mass that was moved onto hydrogens given back to their heavy atoms."""
        masses = self.masses.copy()
        in_both_directions = [*self.pairs.tolist(), *self.pairs[:, ::-1].tolist()]
        for atom, neighbour in in_both_directions:
            if self._is_hydrogen[atom]:
                masses[neighbour] += self.masses[atom] - _HYDROGEN
                masses[atom] = _HYDROGEN
        return masses

    def is_element(self, atom: int, *symbols: str) -> bool:
        """Return whether an atom has the mass of one of these elements, such as "C". A System states no elements."""
        return any(abs(self.natural_masses[atom] - _MASSES[symbol]) < _MASS_TOLERANCE for symbol in symbols)

    @cached_property
    def custom_links(self) -> Ints:
        """The pairs (P, 2) by which a CustomBondForce joins molecules that no bond joins, as in a chain of beads.

        Where several pairs would join the same two molecules, that whose atoms are closest in number is taken.
        """
        from scipy.cluster.hierarchy import DisjointSet

        custom_pairs = _custom_bond_pairs(self.molecules.system)
        if not custom_pairs:
            return _as_array([])
        molecules = DisjointSet(range(len(self.masses)))
        for first, second in self.pairs.tolist():
            molecules.merge(first, second)
        links = []
        for pair in sorted(custom_pairs, key=lambda pair: (pair[1] - pair[0], pair)):
            if not molecules.connected(*pair) and self._are_bound(pair):
                molecules.merge(*pair)
                links.append(pair)
        return _as_array(links)

    def links(self) -> Ints:
        """Return the pairs (P, 2) that hold molecules together: all bonds, and virtual sites with their first atom."""
        system = self.molecules.system
        sites = [(site, system.getVirtualSite(site).getParticle(0)) for site in self.molecules.virtual_sites]
        return np.concatenate([self.pairs, self.custom_links, _as_array(sites)])

    def name(self, atom: int) -> str:
        """Describe the atom with this index for a message, as in "CA of ALA 2 (atom 9)"."""
        named = self._topology_atoms[atom]
        return f"{named.name} of {named.residue.name} {named.residue.id} (atom {atom + 1})"

    def _is_restraint(self, pair: _Pair, length: float) -> bool:
        """Return whether a spring of this rest `length` in nm between two atoms is a restraint, and no bond.

        A long spring is one, unless it replaces the nonbonded forces, as between coarse-grained beads.
        """
        return length >= _LONGEST_BOND and not self._are_bound(pair)

    def _are_bound(self, pair: _Pair) -> bool:
        """Return whether the nonbonded forces leave a pair of atoms out; or, if they leave none, it is consecutive."""
        if self._excluded_pairs:
            return pair in self._excluded_pairs
        return pair[1] - pair[0] == 1

    @cached_property
    def _excluded_pairs(self) -> set[_Pair]:
        """The pairs of atoms that the nonbonded forces exclude, or treat as exceptions."""
        pairs = set()
        for force in self.molecules.system.getForces():
            if isinstance(force, openmm.NonbondedForce):
                pairs |= {_pair(*force.getExceptionParameters(n)[:2]) for n in range(force.getNumExceptions())}
            elif isinstance(force, openmm.CustomNonbondedForce):
                pairs |= {_pair(*force.getExclusionParticles(n)) for n in range(force.getNumExclusions())}
        return pairs

    @cached_property
    def _topology_atoms(self) -> list[Any]:
        """The atoms of OpenMM's topology, in their order."""
        return list(self.molecules.topology.atoms())


def _pair(first: int, second: int) -> _Pair:
    """Return the indices of two atoms in rising order."""
    if first < second:
        return first, second
    return second, first


def _as_array(pairs: list[tuple[int, int]]) -> Ints:
    """Return pairs of indices as an array (P, 2), also if there are none."""
    return np.array(pairs, np.int64).reshape(-1, 2)


def _find_hydrogens(masses: Floats, bonded_pairs: set[_Pair]) -> Mask:
    """Return a mask (N,) of the hydrogens among atoms with these `masses` (N,) in u and these bonds.

    Under mass repartitioning a methyl carbon can be lighter than its hydrogens, but it has four bonds.
    """
    bond_counts = np.bincount(_as_array(list(bonded_pairs)).ravel(), minlength=len(masses))
    is_light = (masses > 0) & (masses < _HEAVIEST_HYDROGEN)
    return is_light & ((bond_counts < 4) | (masses < 1.5 * _HYDROGEN))


def _springs_and_rods(system: Any) -> Iterator[tuple[_Pair, float, float]]:
    """Yield the atoms, the length and the stiffness of each harmonic bond of a System, and then of each constraint.

    Lengths are in nm, and stiffnesses in kJ/mol/nm^2. That of a constraint is infinite.
    """
    for force in system.getForces():
        if not isinstance(force, openmm.HarmonicBondForce):
            continue
        for bond in range(force.getNumBonds()):
            first, second, length, force_constant = force.getBondParameters(bond)
            stiffness = force_constant.value_in_unit_system(unit.md_unit_system)
            if stiffness > 0:
                yield _pair(first, second), length.value_in_unit(unit.nanometer), stiffness
    for constraint in range(system.getNumConstraints()):
        first, second, length = system.getConstraintParameters(constraint)
        yield _pair(first, second), length.value_in_unit(unit.nanometer), np.inf


def _custom_bond_pairs(system: Any) -> set[_Pair]:
    """Return the pairs of atoms on which any CustomBondForce of a System acts."""
    forces = [force for force in system.getForces() if isinstance(force, openmm.CustomBondForce)]
    return {_pair(*force.getBondParameters(bond)[:2]) for force in forces for bond in range(force.getNumBonds())}


def _ends_of_angles(system: Any) -> set[_Pair]:
    """Return the pairs of a System's atoms that span an angle, which CHARMM joins by springs too.

    Pairs in a ring of three are left out, since they are bonds.
    """
    ends = set()
    sides = set()
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicAngleForce | openmm.CustomAngleForce):
            for angle in range(force.getNumAngles()):
                first, middle, last = force.getAngleParameters(angle)[:3]
                ends.add(_pair(first, last))
                sides |= {_pair(first, middle), _pair(middle, last)}
    return ends - sides
