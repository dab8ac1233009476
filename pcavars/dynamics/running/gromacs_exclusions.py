"""Checking that OpenMM has left out, and scaled, the same pairs of atoms as GROMACS would."""

from pathlib import Path
from typing import Any

import openmm

from pcavars.io.formats.structures.gromacs_top import GromacsTopology
from pcavars.support.errors import PcavarsError

_Pair = tuple[int, int]
# For each section, its functions that count as chemical bonds, and so exclude atoms.
_EXCLUDING_FUNCTIONS = {"bonds": ("1", "2", "3", "4", "5", "7", "8"), "constraints": ("1",)}
_DEFAULT_FUNCTION = "1"


def require_same_exclusions(topology: GromacsTopology, system: Any, path: Path) -> None:
    """Raise if OpenMM's `system` excludes or scales other pairs of atoms than the GROMACS topology at `path` says.

    OpenMM assumes nrexcl=3, and a pair across each dihedral. Only the first molecule of each type is compared.
    """
    (force,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    first_molecules = _first_molecules(topology)
    compared_atoms = {atom for atoms in first_molecules.values() for atom in atoms}
    exceptions, scaled = _exceptions_of(force, compared_atoms)
    for molecule, atoms in first_molecules.items():
        if topology.rows("settles", molecule):  # a rigid molecule's own energy is a constant
            continue
        listed_pairs = _pairs_in_rows(topology.rows("pairs", molecule))
        charges = [force.getParticleParameters(atom)[0] / openmm.unit.elementary_charge for atom in atoms]
        charged_pairs = {(first, second) for first, second in listed_pairs if charges[first] and charges[second]}
        scaled_pairs = _within_molecule(scaled, atoms)

        excluded_by_only_one = _within_molecule(exceptions, atoms) ^ _excluded_pairs(topology, molecule)
        differing = excluded_by_only_one | (scaled_pairs - listed_pairs) | (charged_pairs - scaled_pairs)
        if differing:
            first, second = min(differing)
            raise PcavarsError(
                f"OpenMM would let the atoms {first + 1} and {second + 1} of {molecule} in {path} interact otherwise "
                "than its nrexcl, [ exclusions ] and [ pairs ] say. Run it in GROMACS, or build it in a script of your "
                "own and give that as --system"
            )


def _exceptions_of(force: Any, atoms: set[int]) -> tuple[set[_Pair], set[_Pair]]:
    """Return the pairs of these atoms that a NonbondedForce treats as exceptions, and those of them that interact."""
    exceptions = set()
    scaled = set()
    for number in range(force.getNumExceptions()):
        first, second, charge_product, _, epsilon = force.getExceptionParameters(number)
        if first in atoms:
            pair = (min(first, second), max(first, second))
            exceptions.add(pair)
            if charge_product / charge_product.unit or epsilon / epsilon.unit:
                scaled.add(pair)
    return exceptions, scaled


def _within_molecule(pairs: set[_Pair], atoms: range) -> set[_Pair]:
    """Return those pairs that begin at one of a molecule's `atoms`, with indices that count from its first atom."""
    return {(first - atoms.start, second - atoms.start) for first, second in pairs if first in atoms}


def _first_molecules(topology: GromacsTopology) -> dict[str, range]:
    """Return for each type of molecule the indices, in the whole system, of the atoms of its first copy."""
    first_copies: dict[str, range] = {}
    start = 0
    for molecule, count, *_ in topology.rows("molecules"):
        size = len(topology.rows("atoms", molecule))
        if int(count):
            first_copies.setdefault(molecule, range(start, start + size))
        start += size * int(count)
    return first_copies


def _excluded_pairs(topology: GromacsTopology, molecule: str) -> set[_Pair]:
    """Return the pairs of a molecule's atoms, from 0, that lie up to nrexcl bonds apart or stand in [ exclusions ]."""
    (nrexcl,) = {int(row[1]) for row in topology.rows("moleculetype") if row[0] == molecule}
    neighbours: dict[int, set[int]] = {}
    for first, second in _chemical_bonds(topology, molecule):
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    excluded = _pairs_in_rows([[row[0], other] for row in topology.rows("exclusions", molecule) for other in row[1:]])
    for atom in neighbours:
        near = {atom}
        for _ in range(nrexcl):
            near = near.union(*(neighbours[other] for other in near))
        excluded |= {(atom, other) for other in near if other > atom}
    return excluded


def _chemical_bonds(topology: GromacsTopology, molecule: str) -> set[_Pair]:
    """Return the pairs of a molecule's atoms, from 0, whose bond or constraint makes GROMACS exclude neighbours."""
    rows = []
    for section, functions in _EXCLUDING_FUNCTIONS.items():
        for row in topology.rows(section, molecule):
            function = row[2] if len(row) > 2 else _DEFAULT_FUNCTION
            if function in functions:
                rows.append(row)
    return _pairs_in_rows(rows)


def _pairs_in_rows(rows: list[list[str]]) -> set[_Pair]:
    """Return the first two atoms of each row of a section, from 0 and in rising order, unless they are one atom."""
    pairs = set()
    for row in rows:
        first, second = sorted((int(row[0]) - 1, int(row[1]) - 1))
        if first != second:
            pairs.add((first, second))
    return pairs
