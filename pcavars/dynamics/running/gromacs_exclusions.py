"""Checking that OpenMM has left out, and scaled, the same pairs of atoms as GROMACS would."""

from itertools import combinations
from pathlib import Path
from typing import Any

import openmm

from pcavars.io.formats.structures.gromacs_top import GromacsTopology
from pcavars.support.errors import PcavarsError

_Pair = tuple[int, int]
_CHEMICAL = {"bonds": ("1", "2", "3", "4", "5", "7", "8"), "constraints": ("1",)}  # the functions that exclude


def require_same_exclusions(topology: GromacsTopology, system: Any, path: Path) -> None:
    """Compare the first molecule of each type. OpenMM assumes nrexcl=3, and a pair across each dihedral."""
    (force,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    excepted, scaled = set[_Pair](), set[_Pair]()
    firsts = _first_molecules(topology)
    wanted = {start + atom for start, size in firsts.values() for atom in range(size)}
    for number in range(force.getNumExceptions()):
        first, second, product, _, depth = force.getExceptionParameters(number)
        if first in wanted:
            excepted.add(pair := (min(first, second), max(first, second)))
            if product / product.unit or depth / depth.unit:
                scaled.add(pair)
    for molecule, (start, size) in firsts.items():
        if topology.rows("settles", molecule):  # a rigid molecule's own energy is a constant
            continue
        excluded, pairs = _excluded(topology, molecule), _listed(topology.rows("pairs", molecule))
        charges = [force.getParticleParameters(start + atom)[0] / openmm.unit.elementary_charge for atom in range(size)]
        charged = {pair for pair in pairs if charges[pair[0]] and charges[pair[1]]}
        found, acting = (
            {(first - start, second - start) for first, second in some if start <= first < start + size}
            for some in (excepted, scaled)
        )
        if differing := (found ^ excluded) | (acting - pairs) | (charged - acting):
            first, second = min(differing)
            raise PcavarsError(
                f"OpenMM would let the atoms {first + 1} and {second + 1} of {molecule} in {path} interact otherwise "
                "than its nrexcl, [ exclusions ] and [ pairs ] say. Run it in GROMACS, or build it in a script of your "
                "own and give that as --system"
            )


def _first_molecules(topology: GromacsTopology) -> dict[str, tuple[int, int]]:
    """Give for each type of molecule the first atom of its first copy, and its number of atoms."""
    firsts: dict[str, tuple[int, int]] = {}
    start = 0
    for molecule, count, *_ in topology.rows("molecules"):
        size = len(topology.rows("atoms", molecule))
        if int(count):
            firsts.setdefault(molecule, (start, size))
        start += size * int(count)
    return firsts


def _excluded(topology: GromacsTopology, molecule: str) -> set[_Pair]:
    """List the pairs of a molecule, from 0, that lie up to nrexcl bonds apart or are named as exclusions."""
    (reach,) = {int(row[1]) for row in topology.rows("moleculetype") if row[0] == molecule}
    links = [
        row for name, kinds in _CHEMICAL.items() for row in topology.rows(name, molecule) if [*row, "1"][2] in kinds
    ]
    neighbours: dict[int, set[int]] = {}
    for first, second in _listed(links):
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    excluded = _listed([[row[0], other] for row in topology.rows("exclusions", molecule) for other in row[1:]])
    for atom in neighbours:
        near = {atom}
        for _ in range(reach):
            near = near.union(*(neighbours[other] for other in near))
        excluded |= {(atom, other) for other in near if other > atom}
    return excluded


def _listed(rows: list[list[str]]) -> set[_Pair]:
    """Give the first two atoms of each row, from 0 and in rising order."""
    return {pair for row in rows for pair in combinations(sorted({int(row[0]) - 1, int(row[1]) - 1}), 2)}
