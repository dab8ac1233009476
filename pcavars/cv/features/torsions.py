"""Finding the atoms of named torsions."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from pcavars.cv.spaces.torsion_names import TORSIONS
from pcavars.geometry.periodic import minimum_image
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.bonds import backbone_atoms, peptide_bonds
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing, warn

# A function that reads the first frame of the data, for the atoms with these rising indices.
FirstFrame: TypeAlias = Callable[[Ints], Snapshots]
# The index of each atom, by the index of its residue and its name.
_AtomsByName: TypeAlias = Mapping[tuple[int, str], int]

_LONGEST_PHOSPHATE_BOND = 0.22  # nm
_LINKING_ATOMS = ("C", "N", "P", "O3'", "O3*")  # those that join one residue of a chain to the next
_NO_RESIDUE = -1


def named_torsions(names: Sequence[str], topology: Topology, indices: Ints, first_frame: FirstFrame) -> Ints:
    """Find the atoms (Q, 4) of the torsions with these `names`, in the residues of the atoms `indices`.

    A residue has a torsion if it has all four atoms. Those of another residue count only if a bond leads there in the
    first frame. It raises if there is no torsion at all.
    """
    unknown = [name for name in names if name not in TORSIONS]
    if unknown:
        raise PcavarsError(f"expected torsions among {listing(TORSIONS, 20)}, or rotatable; found {listing(unknown)}")
    residues = np.unique(topology.atoms.resindices[indices]).tolist()
    found = _torsions_of_residues(names, residues, topology, first_frame)
    is_phi_and_psi = set(names) == {"phi", "psi"}
    if not found:
        sought = "backbone dihedral (bonded atoms N, CA, C)" if is_phi_and_psi else listing(names)
        raise PcavarsError(
            f"found no {sought} in the selection of {topology.name}. Change --select, or list the atoms of each one, "
            "as in --dihedrals 5,7,9,15"
        )
    found_names = {name for name, _ in found}
    lacking = [name for name in names if name not in found_names]
    if lacking and not is_phi_and_psi:
        warn(f"the selection of {topology.name} has no {listing(lacking)}")
    return np.array([atoms for _, atoms in found])


def _torsions_of_residues(
    names: Sequence[str], residues: list[int], topology: Topology, first_frame: FirstFrame
) -> list[tuple[str, list[int]]]:
    """List the name and the four atoms of each of the named torsions that these residues have, residue by residue."""
    if not topology.has_names:
        return []
    atoms = _atoms_by_name(topology, residues)
    links = _peptide_links(topology, first_frame) + _nucleic_links(atoms, first_frame)
    before = {link[1]: link[0] for link in links}
    after = {link[0]: link[1] for link in links}
    found = []
    for residue in residues:
        neighbours = {"-": before.get(residue, _NO_RESIDUE), "+": after.get(residue, _NO_RESIDUE)}
        for name in dict.fromkeys(names):
            torsion = _torsion_atoms(name, residue, neighbours, atoms)
            if torsion is not None:
                found.append((name, torsion))
    return found


def _torsion_atoms(name: str, residue: int, neighbours: Mapping[str, int], atoms: _AtomsByName) -> list[int] | None:
    """Look up the four atoms of the torsion `name` of a residue, or return None if it lacks that torsion.

    `neighbours` gives the residue before it under "-", and the one after it under "+".
    """
    for atom_names in TORSIONS[name]:
        keys = [(neighbours.get(atom_name[0], residue), atom_name.lstrip("+-")) for atom_name in atom_names]
        if all(key in atoms for key in keys):
            return [atoms[key] for key in keys]
    return None


def _atoms_by_name(topology: Topology, residues: list[int]) -> _AtomsByName:
    """Index the atoms of these residues, and of all that a chain may pass through, by their residue and name.

    Of two atoms with one name, the first counts. The old spelling O3* is entered as O3'.
    """
    all_atoms = topology.atoms
    chain_residues = all_atoms.resindices[np.isin(all_atoms.names.astype("U4"), _LINKING_ATOMS)].tolist()
    atoms = all_atoms[np.isin(all_atoms.resindices, [*residues, *chain_residues])]
    by_name: dict[tuple[int, str], int] = {}
    for residue, name, index in zip(atoms.resindices.tolist(), atoms.names, atoms.indices.tolist(), strict=True):
        by_name.setdefault((residue, name.replace("*", "'")), index)
    return by_name


def _peptide_links(topology: Topology, first_frame: FirstFrame) -> list[list[int]]:
    """List the pairs of residues, the earlier one first, that a peptide bond joins in the first frame."""
    backbone = backbone_atoms(topology.universe)
    present = np.unique(backbone[backbone >= 0])
    if not len(present):
        return []
    frame = first_frame(present)
    positions = frame.positions[0][np.searchsorted(present, backbone)]
    box = None if frame.boxes is None else frame.boxes[0]
    return peptide_bonds(topology.universe, backbone, positions, box).tolist()


def _nucleic_links(atoms: _AtomsByName, first_frame: FirstFrame) -> list[list[int]]:
    """List the pairs of consecutive residues whose O3' and P are close enough in the first frame to be bonded."""
    residues = [residue for residue, name in atoms if name == "O3'" and (residue + 1, "P") in atoms]
    if not residues:
        return []
    ends = np.array([(atoms[residue, "O3'"], atoms[residue + 1, "P"]) for residue in residues])
    indices = np.unique(ends)
    frame = first_frame(indices)
    positions = frame.positions[:, np.searchsorted(indices, ends)]
    bonds = minimum_image(positions[:, :, 1] - positions[:, :, 0], frame.boxes)[0]
    are_bonded = np.linalg.norm(bonds, axis=1) < _LONGEST_PHOSPHATE_BOND
    return [[residue, residue + 1] for residue, is_bonded in zip(residues, are_bonded, strict=True) if is_bonded]
