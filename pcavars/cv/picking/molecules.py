"""Making all molecules of a frame whole, and putting those that touch side by side. Atoms move by box vectors only."""

from dataclasses import dataclass

import numpy as np

from pcavars.geometry.periodic import (
    close_pairs,
    image_lengths,
    minimum_image,
    molecule_numbers,
    nearest_pair,
    whole_along_bonds,
)
from pcavars.support.aliases import Floats, Ints, Mask

CONTACT = 0.55  # nm: atoms or beads that are closer touch, and may be bonded
COVALENT = 0.21  # nm: no bond between the atoms of two residues is longer
_LONGEST_STEP = 1.0  # nm: successive atoms of a residue that are further apart say nothing about each other
_MOST_BEADS = 4  # in a residue of a coarse-grained polymer; a lipid has more
_MOST_COPIES = 24  # of a ligand; more molecules of one kind are a solvent, a salt or a membrane
_FARTHEST = 90.0  # nm from the origin: beyond that, a coordinate may outgrow the columns of a file


@dataclass(frozen=True, eq=False)
class Connectivity:
    """What a topology says about how its N atoms hang together.

    Attributes:
        bonds: (B, 2) the bonds that it lists, which may be all, some or none.
        residues: (N,) each atom's residue, counting up.
        chains: (N,) each atom's chain.
        kinds: (N,) a number for the name of each atom's residue.
        is_polymer: (N,) whether the atom belongs to a protein or a nucleic acid.
        is_water: (N,) whether it belongs to water.
    """

    bonds: Ints
    residues: Ints
    chains: Ints
    kinds: Ints
    is_polymer: Mask
    is_water: Mask


def assembled(positions: Floats, box: Floats, connectivity: Connectivity) -> Floats:
    """Return positions (N, 3) in nm with whole molecules, and with the solute's molecules together, in a box (3, 3).

    The solute's first atom stays, and so does that of each molecule of the solvent.
    """
    dry = np.flatnonzero(~connectivity.is_water)
    contacts = dry[close_pairs(positions[dry], box, CONTACT)]
    links = np.concatenate([connectivity.bonds, _likely_bonds(positions, box, contacts, connectivity)])
    links = links[_cheapest_forest(links, _lengths(positions, links, box), len(positions))]
    positions = whole_along_bonds(positions, links, box)

    molecules = molecule_numbers(links, len(positions))
    is_solute = _is_solute(molecules, connectivity)
    links = np.concatenate([links, _interfaces(positions, box, contacts, molecules, is_solute)])
    positions = whole_along_bonds(positions, links, box)

    groups = molecule_numbers(links, len(positions))
    links = np.concatenate([links, _bridges(positions, box, groups, is_solute)])
    positions = whole_along_bonds(positions, links, box)
    return _near_origin(positions, box, molecule_numbers(links, len(positions)))


def _lengths(positions: Floats, pairs: Ints, box: Floats) -> Floats:
    """Return the distances (P,) in nm between the nearest images of these pairs (P, 2) of atoms."""
    return image_lengths(positions[pairs[:, 1]] - positions[pairs[:, 0]], box)


def _likely_bonds(positions: Floats, box: Floats, contacts: Ints, connectivity: Connectivity) -> Ints:
    """Return pairs (P, 2) of close atoms in one residue, or in successive residues of a chain, that lack bonds.

    They hold together what the topology does not: all of a GRO file, most of a PDB file, and virtual sites.
    `contacts` (C, 2) are the atoms that touch, without water.
    """
    residues = connectivity.residues
    before_next = np.flatnonzero(np.diff(residues) == 0)
    successive = np.column_stack([before_next, before_next + 1])
    successive = successive[_lengths(positions, successive, box) < _LONGEST_STEP]

    steps = residues[contacts[:, 1]] - residues[contacts[:, 0]]
    in_one_chain = connectivity.chains[contacts[:, 0]] == connectivity.chains[contacts[:, 1]]
    across = contacts[(steps == 1) & in_one_chain]
    may_be_bead = connectivity.is_polymer | (np.bincount(residues)[residues] <= _MOST_BEADS)
    is_bond = may_be_bead[across].all(axis=1) | (_lengths(positions, across, box) < COVALENT)

    pairs = np.concatenate([successive, contacts[steps == 0], across[is_bond]])
    has_bond = np.zeros(len(positions), bool)
    has_bond[connectivity.bonds] = True
    return pairs[~has_bond[pairs].all(axis=1)]


def _cheapest_forest(pairs: Ints, costs: Floats, n_nodes: int) -> Ints:
    """Return the rows of those pairs (P, 2) that connect all that the pairs connect, at the least of `costs` (P,)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    by_cost = np.argsort(costs, kind="stable")
    low, high = np.sort(pairs[by_cost], axis=1).T
    _, ranks = np.unique(low * n_nodes + high, return_index=True)  # SciPy would add up a pair that comes twice
    graph = coo_array((ranks + 1.0, (low[ranks], high[ranks])), shape=(n_nodes, n_nodes))
    return by_cost[minimum_spanning_tree(graph).data.astype(np.int64) - 1]


def _is_solute(molecules: Ints, connectivity: Connectivity) -> Mask:
    """Return for each atom whether its molecule is a protein, a nucleic acid, or another of which there are few."""
    _, first_atoms = np.unique(molecules, return_index=True)
    kinds = connectivity.kinds[first_atoms]
    is_rare = (np.bincount(kinds)[kinds] <= _MOST_COPIES) & ~connectivity.is_water[first_atoms]
    has_polymer = np.bincount(molecules, connectivity.is_polymer) > 0
    return (is_rare | has_polymer)[molecules]


def _interfaces(positions: Floats, box: Floats, contacts: Ints, molecules: Ints, is_solute: Mask) -> Ints:
    """Return pairs (P, 2) of touching atoms that join whole molecules by their largest interfaces.

    Molecules of the solute are joined to each other. Any other that touches the solute, such as a bound ion or a
    lipid, is joined to it once, so that it cannot pull two parts of the solute apart.
    """
    contacts = contacts[(molecules[contacts[:, 0]] != molecules[contacts[:, 1]]) & is_solute[contacts].any(axis=1)]
    vectors = positions[contacts[:, 1]] - positions[contacts[:, 0]]
    cells = np.rint((minimum_image(vectors[None], box[None])[0] - vectors) @ np.linalg.inv(box)).astype(np.int64)
    _, rows, sizes = np.unique(np.hstack([molecules[contacts], cells]), axis=0, return_index=True, return_counts=True)
    interfaces = contacts[rows[np.argsort(-sizes, kind="stable")]]  # one pair of each, the largest first

    within_solute = is_solute[interfaces].all(axis=1)
    inner = interfaces[within_solute]
    inner = inner[_cheapest_forest(molecules[inner], np.arange(len(inner), dtype=float), len(molecules))]
    outer = interfaces[~within_solute]
    _, largest = np.unique(molecules[outer[~is_solute[outer]]], return_index=True)
    return np.concatenate([inner, outer[largest]])


def _bridges(positions: Floats, box: Floats, groups: Ints, is_solute: Mask) -> Ints:
    """Return pairs (P, 2) of atoms that join each part of the solute that touches no other to the largest part.

    `groups` (N,) is the same for the atoms of a part, which must be whole.
    """
    solute = np.flatnonzero(is_solute)
    solute = solute[np.argsort(groups[solute], kind="stable")]
    largest, *others = sorted(np.split(solute, np.flatnonzero(np.diff(groups[solute])) + 1), key=len, reverse=True)
    bridges = []
    for part in others:
        in_largest, in_part = nearest_pair(positions[largest], positions[part], box)
        bridges.append((largest[in_largest], part[in_part]))
    return np.array(bridges, np.int64).reshape(-1, 2)


def _near_origin(positions: Floats, box: Floats, groups: Ints) -> Floats:
    """Return positions (N, 3) with each of the `groups` (N,) that has diffused very far moved back into the box."""
    _, first_atoms = np.unique(groups, return_index=True)
    cells = np.floor(positions[first_atoms] @ np.linalg.inv(box))
    is_far = np.abs(positions[first_atoms]).max(axis=1) > _FARTHEST
    return positions - ((cells * is_far[:, None]) @ box)[groups]
