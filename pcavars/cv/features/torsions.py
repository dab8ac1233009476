"""Finding the atoms of named torsions."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pcavars.cv.spaces.torsion_names import TORSIONS
from pcavars.geometry.periodic import minimum_image
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.bonds import backbone_atoms, peptide_bonds
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing, warn

# The first frame of the data, for these ascending atoms.
FirstFrame: TypeAlias = Callable[[Ints], Snapshots]
_PHOSPHATE_BOND = 0.22  # nm, at most


def named_torsions(names: Sequence[str], topology: Topology, indices: Ints, first_frame: FirstFrame) -> Ints:
    """(Q, 4) for the residues of these atoms, wherever they have all four, and bonds lead to their neighbours."""
    if unknown := [name for name in names if name not in TORSIONS]:
        raise PcavarsError(f"expected torsions among {listing(TORSIONS, 20)}, or rotatable; found {listing(unknown)}")
    met: set[str] = set()
    found, residues = [], np.unique(topology.atoms.resindices[indices]).tolist()
    if topology.has_names:
        near = topology.atoms[np.isin(topology.atoms.resindices, [*residues, *_anchored(topology)])]
        keys = zip(near.resindices.tolist(), (name.replace("*", "'") for name in near.names), strict=True)
        atoms = dict(reversed(list(zip(keys, near.indices.tolist(), strict=True))))
        links = _peptide_links(topology, first_frame) + _nucleic_links(atoms, first_frame)
        before, after = ({pair[side]: pair[1 - side] for pair in links} for side in (1, 0))
        for residue in residues:
            owners = {"-": before.get(residue, -1), "+": after.get(residue, -1)}
            for name in dict.fromkeys(names):
                ways = (
                    [atoms.get((owners.get(a[0], residue), a.lstrip("+-")), -1) for a in way] for way in TORSIONS[name]
                )
                if way := next((way for way in ways if min(way) >= 0), None):
                    found.append(way)
                    met.add(name)
    if not found:
        kind = "backbone dihedral (bonded atoms N, CA, C)" if set(names) == {"phi", "psi"} else listing(names)
        raise PcavarsError(
            f"found no {kind} in the selection of {topology.name}. Change --select, or list the atoms of each one, "
            "as in --dihedrals 5,7,9,15"
        )
    if (lacking := [name for name in names if name not in met]) and set(names) != {"phi", "psi"}:
        warn(f"the selection of {topology.name} has no {listing(lacking)}")
    return np.array(found)


def _anchored(topology: Topology) -> list[int]:
    """The residues that a chain may pass through."""
    return topology.atoms.resindices[np.isin(topology.atoms.names.astype("U4"), ("C", "N", "P", "O3'", "O3*"))].tolist()


def _peptide_links(topology: Topology, first_frame: FirstFrame) -> list[list[int]]:
    backbone = backbone_atoms(topology.universe)
    present = np.unique(backbone[backbone >= 0])
    if not len(present):
        return []
    frame = first_frame(present)
    positions = frame.positions[0][np.searchsorted(present, backbone)]
    return peptide_bonds(
        topology.universe, backbone, positions, None if frame.boxes is None else frame.boxes[0]
    ).tolist()


def _nucleic_links(atoms: dict[tuple[int, str], int], first_frame: FirstFrame) -> list[list[int]]:
    residues = [residue for residue, name in atoms if name == "O3'" and (residue + 1, "P") in atoms]
    if not residues:
        return []
    ends = np.array([(atoms[residue, "O3'"], atoms[residue + 1, "P"]) for residue in residues])
    frame = first_frame(np.unique(ends))
    positions = frame.positions[:, np.searchsorted(np.unique(ends), ends)]
    lengths = np.linalg.norm(minimum_image(positions[:, :, 1] - positions[:, :, 0], frame.boxes)[0], axis=1)
    return [
        [residue, residue + 1] for residue, length in zip(residues, lengths, strict=True) if length < _PHOSPHATE_BOND
    ]
