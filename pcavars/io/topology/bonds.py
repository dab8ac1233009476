"""What is bonded: by the topology's own bonds where it has them, else by distance."""

from typing import Any

import numpy as np

from pcavars.geometry.periodic import image_lengths
from pcavars.io.topology.universes import box_of, has_names_and_residues
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.units import ANGSTROM

_PEPTIDE_BOND = 0.2  # nm, at most
_CALCIUM = ("CA", "CAL", "CA2", "CA2+")
# The columns of `backbone_atoms`.
_N = 0
_CA = 1
_C = 2


def bonded_pairs(atoms: Any) -> Ints:
    """Return the atom indices (B, 2) of the topology's bonds that touch an AtomGroup; none if it lists none."""
    bonds = getattr(atoms, "bonds", None) if len(atoms) else None
    if bonds is None:
        return np.zeros((0, 2), np.int64)
    return np.array(bonds.indices, np.int64).reshape(-1, 2)


def backbone_atoms(universe: Any) -> Ints:
    """Return the indices (residues, 3) of each residue's N, CA and C, with -1 for an atom that it lacks."""
    names = universe.atoms.names
    residue_of = universe.atoms.resindices
    backbone = np.full((len(universe.residues), 3), -1)
    for column, name in enumerate(("N", "CA", "C")):
        atoms = np.flatnonzero(names == name)[::-1]  # of alternate locations the first stays
        backbone[residue_of[atoms], column] = atoms
    return backbone


def peptide_bonds(universe: Any, backbone: Ints, positions: Floats | None, box: Floats | None) -> Ints:
    """Return the pairs (B, 2) of residue indices in which the C of the first is bonded to the N of the second.

    Args:
        universe: the system, whose own bonds count where it lists them.
        backbone: (residues, 3) the indices of each residue's N, CA and C, or -1.
        positions: (residues, 3, 3) of those atoms in nm, from which unlisted bonds are found; or None.
        box: (3, 3) in nm, or None.
    """
    has_carbon = backbone[:, _C] >= 0
    bonds = bonded_pairs(universe.atoms[backbone[has_carbon, _C]])
    bonds = np.concatenate([bonds, bonds[:, ::-1]])
    from_carbon_to_n_or_ca = np.isin(bonds[:, 0], backbone[:, _C]) & np.isin(bonds[:, 1], backbone[:, [_N, _CA]])
    bonds = bonds[from_carbon_to_n_or_ca]
    residues = universe.atoms.resindices[bonds]
    is_within_residue = residues[:, 0] == residues[:, 1]
    listed = residues[~is_within_residue & np.isin(bonds[:, 1], backbone[:, _N])]
    if positions is None:
        return listed
    # A PDB file lists few bonds or none. Where a residue's own CA-C bond is listed, its others are too.
    unlisted = np.setdiff1d(np.flatnonzero(has_carbon), residues[is_within_residue, 0])
    with_nitrogen = np.flatnonzero(backbone[:, _N] >= 0)
    by_distance = _peptide_bonds_by_distance(unlisted, with_nitrogen, positions, box)
    return np.unique(np.concatenate([listed, by_distance]), axis=0)


def _peptide_bonds_by_distance(with_carbon: Ints, with_nitrogen: Ints, positions: Floats, box: Floats | None) -> Ints:
    """Return the pairs (B, 2) of a residue in `with_carbon` and one in `with_nitrogen` whose C and N are close.

    `positions` (residues, 3, 3) are those of each residue's N, CA and C, in nm. The next residue is tried first.
    """

    def are_bonded(firsts: Ints, seconds: Ints) -> Mask:
        """Return for each pair of residues whether the first's C is within a bond's length of the second's N."""
        return image_lengths(positions[seconds, _N] - positions[firsts, _C], box) < _PEPTIDE_BOND

    continued = with_carbon[np.isin(with_carbon + 1, with_nitrogen)]
    continued = continued[are_bonded(continued, continued + 1)]
    pairs = [np.column_stack([continued, continued + 1])]
    chain_starts = np.setdiff1d(with_nitrogen, continued + 1)
    for chain_end in np.setdiff1d(with_carbon, continued):  # it may close a ring
        is_partner = are_bonded(np.full(len(chain_starts), chain_end), chain_starts) & (chain_starts != chain_end)
        if is_partner.any():
            pairs.append(np.array([[chain_end, chain_starts[is_partner][0]]]))
    return np.concatenate(pairs)


def modified_residues(universe: Any) -> Ints:
    """Return the indices of the residues in a protein chain whose names MDAnalysis does not know as protein.

    These are phosphorylated, labelled and D amino acids, and the like. Such a residue has a CA, and either lies
    between known residues or has a peptide bond.
    """
    atoms = universe.atoms
    if not has_names_and_residues(atoms):
        return np.zeros(0, np.int64)
    alphas = atoms[np.flatnonzero(atoms.names == "CA")]
    known = np.unique(alphas.select_atoms("protein").resindices)
    is_calcium = np.isin(alphas.resnames.astype("U4"), _CALCIUM)
    unknown = np.setdiff1d(alphas.resindices[~is_calcium], known)
    if not len(unknown):
        return unknown

    # A stretch is a row of consecutive residues that all have a CA.
    with_alpha = np.union1d(known, unknown)
    stretches = np.cumsum(np.diff(with_alpha, prepend=-2) > 1)
    between_known = []
    for residue, stretch in zip(unknown, stretches[np.searchsorted(with_alpha, unknown)], strict=True):
        known_in_stretch = np.intersect1d(known, with_alpha[stretches == stretch])
        if _lies_between(residue, known_in_stretch, universe.residues):
            between_known.append(residue)

    backbone = backbone_atoms(universe)
    positions, box = current_positions_and_box(universe, backbone)
    bonded = np.intersect1d(unknown, peptide_bonds(universe, backbone, positions, box))
    return np.union1d(np.array(between_known, np.int64), bonded)


def _lies_between(residue: int, known: Ints, residues: Any) -> bool:
    """Return whether a residue lies between two of the `known` ones, with residue numbers that show no gap there.

    `residue` and the ascending `known` are indices into the ResidueGroup `residues`.
    """
    if not len(known) or not known[0] < residue < known[-1]:
        return False
    place = np.searchsorted(known, residue)
    before = known[place - 1]
    after = known[place]
    number_before, number, number_after = residues.resids[[before, residue, after]]
    return bool(number_before <= number <= number_after and number_after - number_before <= after - before)


def current_positions_and_box(universe: Any, atoms: Ints) -> tuple[Floats | None, Floats | None]:
    """Return the positions of these atoms and the box in a Universe's current frame, in nm; None for what it lacks."""
    timestep = getattr(getattr(universe, "trajectory", None), "ts", None)
    if timestep is None or not timestep.has_positions:
        return None, None
    return ANGSTROM * timestep.positions[atoms].astype(float), box_of(timestep)
