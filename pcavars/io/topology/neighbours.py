"""Pairs of atoms that stay close in any sound frame of a system, however it moves."""

from typing import Any, NamedTuple

import numpy as np

from pcavars.geometry.periodic import image_lengths
from pcavars.io.topology.bonds import bonded_pairs, current_positions_and_box
from pcavars.io.topology.universes import has_names_and_residues
from pcavars.support.aliases import Floats, Ints, Mask

_MOST_RESIDUES = 200
_REACH = 40  # atoms: how far back in the file an atom's partner is looked for
_HEAVIEST_HYDROGEN = 4.1  # u, after repartitioning
# Each is the range of a link's length in the topology's own structure, and a length that no frame reaches. In nm.
_BOND = (0.085, 0.19, 0.24)
_BEAD_LINK = (0.25, 0.42, 0.6)
_BACKBONE_BEADS = ("CA", "BB")


class ClosePairs(NamedTuple):
    """Pairs of neighbouring atoms.

    Attributes:
        atoms: (B, 2) their indices.
        longest: A distance in nm that none of them exceeds in a sound frame.
    """

    atoms: Ints
    longest: float


def close_pairs(universe: Any, around: Ints) -> ClosePairs:
    """Return neighbours from up to 200 of the residues that hold the atoms with the indices `around`.

    They are the topology's bonds, or those that its own coordinates show, in amino acids and to hydrogens. In a
    coarse-grained protein they are consecutive backbone beads. For any other system there are none.
    """
    if not has_names_and_residues(universe.atoms):
        return ClosePairs(np.zeros((0, 2), np.int64), 0.0)
    residue_of = universe.atoms.resindices
    residues = np.unique(residue_of[around])
    if len(residues) > _MOST_RESIDUES:
        residues = residues[np.linspace(0, len(residues) - 1, _MOST_RESIDUES).astype(int)]
    atoms = universe.atoms[np.flatnonzero(np.isin(residue_of, residues))]
    bonds = bonded_pairs(atoms)
    bonds = bonds[residue_of[bonds[:, 0]] == residue_of[bonds[:, 1]]]  # between residues they may be restraints
    if len(bonds) < len(atoms) / 2:  # a PDB file lists few bonds or none
        bonds = _bonds_by_distance(universe, atoms)
    bonds = bonds[np.isin(bonds, _surely_atoms(atoms)).any(axis=1)]
    if len(bonds):
        return ClosePairs(bonds, _BOND[2])
    return ClosePairs(_bead_links(universe, atoms), _BEAD_LINK[2])


def _surely_atoms(atoms: Any) -> Ints:
    """Return the indices of those in an AtomGroup that are no beads: hydrogens, and residues with N, CA and C."""
    names = atoms.names.astype("U4")
    residue_of = atoms.resindices
    has_backbone = np.logical_and.reduce([np.isin(residue_of, residue_of[names == name]) for name in ("N", "CA", "C")])
    is_hydrogen = np.strings.startswith(names, "H")
    if hasattr(atoms, "masses"):
        is_hydrogen &= atoms.masses < _HEAVIEST_HYDROGEN
    return atoms.indices[has_backbone | is_hydrogen]


def _bonds_by_distance(universe: Any, atoms: Any) -> Ints:
    """Pair each atom of an AtomGroup with the nearest earlier one of its residue, if that is a bond's length away."""
    positions, box = current_positions_and_box(universe, atoms.indices)
    if positions is None:
        return np.zeros((0, 2), np.int64)
    rows = np.arange(len(atoms))
    earlier = np.maximum(rows[:, None] - np.arange(1, _REACH + 1), 0)
    lengths = image_lengths((positions[earlier] - positions[:, None]).reshape(-1, 3), box).reshape(earlier.shape)
    lengths[atoms.resindices[earlier] != atoms.resindices[:, None]] = np.inf
    partners = earlier[rows, lengths.argmin(axis=1)]
    pairs = np.column_stack([atoms.indices[partners], atoms.indices])
    return pairs[_suits(lengths.min(axis=1), _BOND)]


def _bead_links(universe: Any, atoms: Any) -> Ints:
    """Pair each backbone bead in an AtomGroup with the next, if the topology's own structure has them linked."""
    beads = np.flatnonzero(np.isin(universe.atoms.names.astype("U4"), _BACKBONE_BEADS))
    pairs = np.column_stack([beads[:-1], beads[1:]])
    pairs = pairs[np.isin(pairs[:, 0], atoms.indices)]
    positions, box = current_positions_and_box(universe, pairs)
    if positions is None or not len(pairs):
        return pairs[:0]
    return pairs[_suits(image_lengths(positions[:, 1] - positions[:, 0], box), _BEAD_LINK)]


def _suits(lengths: Floats, link: tuple[float, float, float]) -> Mask:
    """Return for each of these lengths in nm whether it lies in the range of a kind of link."""
    shortest, longest, _ = link
    return (shortest <= lengths) & (lengths <= longest)
