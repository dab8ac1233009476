"""What is bonded: by the topology's own bonds where it has them, else by distance."""

from typing import Any

import numpy as np

from pcavars.geometry.periodic import minimum_image, real_boxes
from pcavars.support.aliases import Floats, Ints
from pcavars.support.units import ANGSTROM

_PEPTIDE_BOND = 0.2  # nm, at most
_CALCIUM = ("CA", "CAL", "CA2", "CA2+")


def bonded_pairs(atoms: Any) -> Ints:
    """(B, 2) the topology's bonds that touch these atoms; none if it lists none."""
    bonds = getattr(atoms, "bonds", None) if len(atoms) else None
    return np.array([] if bonds is None else bonds.indices, np.int64).reshape(-1, 2)


def backbone_atoms(universe: Any) -> Ints:
    """(residues, 3) the index of each residue's N, CA and C; -1 for one that it lacks."""
    names, owners = universe.atoms.names, universe.atoms.resindices
    found = np.full((len(universe.residues), 3), -1)
    for column, name in enumerate(("N", "CA", "C")):
        atoms = np.flatnonzero(names == name)[::-1]  # of alternate locations the first stays
        found[owners[atoms], column] = atoms
    return found


def peptide_bonds(universe: Any, backbone: Ints, positions: Floats | None, box: Floats | None) -> Ints:
    """(B, 2) residues whose C and N are bonded. `positions` (residues, 3, 3) are those of the `backbone`, in nm."""
    pairs, owners = bonded_pairs(universe.atoms[backbone[backbone[:, 2] >= 0, 2]]), universe.atoms.resindices
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    pairs = pairs[np.isin(pairs[:, 0], backbone[:, 2]) & np.isin(pairs[:, 1], backbone[:, :2])]
    listed = owners[pairs]
    links = listed[(listed[:, 0] != listed[:, 1]) & np.isin(pairs[:, 1], backbone[:, 0])]
    if positions is None:
        return links
    # A PDB file lists few bonds or none. Where a residue's own CA-C bond is listed, its others are too.
    unknown = np.setdiff1d(np.flatnonzero(backbone[:, 2] >= 0), listed[listed[:, 0] == listed[:, 1], 0])
    acceptors = np.flatnonzero(backbone[:, 0] >= 0)

    def lengths(donors: Ints, partners: Ints) -> Floats:
        vectors = positions[partners, 0] - positions[donors, 2]
        return np.linalg.norm(minimum_image(vectors[None], None if box is None else box[None])[0], axis=1)

    donors = unknown[np.isin(unknown + 1, acceptors)]
    donors = donors[lengths(donors, donors + 1) < _PEPTIDE_BOND]
    found = [links, np.column_stack([donors, donors + 1])]
    free = np.setdiff1d(acceptors, donors + 1)
    for donor in np.setdiff1d(unknown, donors):  # the end of a chain, which may close a ring
        partners = free[(lengths(np.full(len(free), donor), free) < _PEPTIDE_BOND) & (free != donor)][:1]
        found.append(np.column_stack([np.full(len(partners), donor), partners]))
    return np.unique(np.concatenate(found), axis=0)


def modified_residues(universe: Any) -> Ints:
    """Residues of a protein chain whose names MDAnalysis does not know: phosphorylated, labelled, D and the like."""
    atoms = universe.atoms
    if not hasattr(atoms, "names") or not hasattr(atoms, "resnames"):
        return np.zeros(0, np.int64)
    alphas = atoms[np.flatnonzero(atoms.names == "CA")]
    known = np.unique(alphas.select_atoms("protein").resindices)
    unknown = np.setdiff1d(alphas.resindices[~np.isin(alphas.resnames.astype("U4"), _CALCIUM)], known)
    if not len(unknown):
        return unknown
    # Between known residues, with only such residues on the way.
    chained = np.union1d(known, unknown)
    stretch = np.cumsum(np.diff(chained, prepend=-2) > 1)
    inside = [
        residue
        for residue, its_stretch in zip(unknown, stretch[np.searchsorted(chained, unknown)], strict=True)
        if _lies_between(residue, np.intersect1d(known, chained[stretch == its_stretch]), universe.residues)
    ]
    backbone = backbone_atoms(universe)
    links = peptide_bonds(universe, backbone, *_own_positions(universe, backbone))
    return np.union1d(np.array(inside, np.int64), np.intersect1d(unknown, links))


def _lies_between(residue: int, known: Ints, residues: Any) -> bool:
    if not len(known) or not known[0] < residue < known[-1]:
        return False
    after = np.searchsorted(known, residue)
    numbers = residues.resids[[known[after - 1], residue, known[after]]]
    return bool(np.diff(numbers).min() >= 0 and numbers[2] - numbers[0] <= known[after] - known[after - 1])


def _own_positions(universe: Any, backbone: Ints) -> tuple[Floats | None, Floats | None]:
    step = getattr(getattr(universe, "trajectory", None), "ts", None)
    if step is None or not step.has_positions:
        return None, None
    box = step.triclinic_dimensions
    boxes = None if box is None else real_boxes(ANGSTROM * box[None].astype(float))
    return ANGSTROM * step.positions[backbone].astype(float), None if boxes is None else boxes[0]
