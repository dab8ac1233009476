"""Finding the native contacts in a structure, as Best, Hummer and Eaton define them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.frames.opening import open_runs
from pcavars.cv.spaces.kinds.native_shares import NativeShares
from pcavars.geometry.periodic import image_lengths, made_whole, molecule_numbers
from pcavars.geometry.walk import plan_walk
from pcavars.io.atoms import describe
from pcavars.io.execution.choice import choose_engine
from pcavars.io.formats.text import format_suffix
from pcavars.io.topology.masses import element_symbols
from pcavars.io.topology.matching import agreeing_names
from pcavars.io.topology.sequences import match_atoms
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing, number_of, warn
from pcavars.support.items import current_frame, is_mdanalysis


class _ContactRule(NamedTuple):
    """What counts as a native contact at one resolution.

    Attributes:
        particles: What they are called in a message.
        cutoff: The longest contact in the structure, in nm.
        tolerance: Lambda. A contact counts half when it is this many times as long as in the structure.
    """

    particles: str
    cutoff: float
    tolerance: float


_FOR_ATOMS = _ContactRule("heavy atoms", 0.45, 1.8)
_FOR_BEADS = _ContactRule("C-alpha atoms or beads", 0.8, 1.5)
_NEAR_IN_CHAIN = 3  # residues: up to this far apart they make no native contact
_LONGEST_BOND = 0.2  # nm, between heavy atoms
_LONGEST_STEP = 1.2  # nm, from an atom of a chain to the next
_DECIMALS = 6  # of a native length in nm, which keeps the input short
_TOPOLOGY_SUFFIXES = (".tpr", ".psf", ".prmtop", ".parm7", ".top", ".itp")
_NOT_HEAVY = ("H", "D", "M", "")  # hydrogen; deuterium and Drude particles; dummy masses; virtual sites


def native_share(structure: Any, topology: Topology, selected: Ints) -> NativeShares:
    """Find the contacts that the `selected` atoms of a system make in a structure, as indices in the system."""
    if not is_mdanalysis(structure) and format_suffix(str(structure)) in _TOPOLOGY_SUFFIXES:
        raise PcavarsError(f"expected a structure for the native contacts, such as a PDB file; found {structure}")
    native = Topology(structure)
    heavy = selected[_are_heavy(selected, topology)]
    if not len(heavy):
        raise PcavarsError("native contacts are between heavy atoms, and the selection has none. Change --select")
    traced = _with_their_chains(heavy, topology)
    places, inferred = _places_in(native, structure, traced, topology)
    is_found = places >= 0
    _check_missing(np.setdiff1d(heavy, traced[is_found]), heavy, topology, native.name, inferred)
    traced = traced[is_found]
    positions, box = _read_positions(structure, native, places[is_found])
    positions = _whole(positions, box, topology.chains(traced))

    is_heavy = np.isin(traced, heavy)
    atoms = traced[is_heavy]
    positions = positions[is_heavy]
    rule = _FOR_BEADS if _are_beads(positions) else _FOR_ATOMS
    if rule is _FOR_ATOMS and not topology.has_names:
        raise PcavarsError(
            f"native contacts of atoms need names, and {topology.name} has none. Use a topology that has"
        )
    pairs = _pairs_within(positions, rule.cutoff)
    pairs = pairs[_are_far_in_chain(atoms[pairs], topology)]
    if not len(pairs):
        raise PcavarsError(
            f"{native.name} has no native contacts among the {len(atoms)} selected atoms: expected {rule.particles} "
            f"within {rule.cutoff} nm, over {_NEAR_IN_CHAIN} residues apart. Use a folded structure, or select more "
            "atoms with --select"
        )
    lengths = np.linalg.norm(positions[pairs[:, 1]] - positions[pairs[:, 0]], axis=1).round(_DECIMALS)
    origin = f"of {Path(native.name).name}, between {rule.particles} within {rule.cutoff} nm"
    if inferred:
        origin += f", where {inferred}"
    owners = np.zeros(len(pairs), np.int64)
    return NativeShares(atoms[pairs], owners, lengths, np.array([rule.tolerance]), np.array([origin]))


def _are_heavy(indices: Ints, topology: Topology) -> Mask:
    """Mark which of these atoms are heavy. A bead or an ion that is alone in its residue is, whatever its name."""
    residues = topology.atoms.resindices
    is_alone = np.bincount(residues)[residues[indices]] == 1
    symbols = element_symbols(topology.atoms[indices], topology.table(indices))
    return is_alone | ~np.isin(symbols, _NOT_HEAVY)


def _with_their_chains(indices: Ints, topology: Topology) -> Ints:
    """Add to these rising atom indices an atom of each other residue of their chains, to align and to trace those."""
    stones = topology.stepping_stones(indices)
    chains = topology.chains(stones)
    return stones[np.isin(chains, chains[np.isin(stones, indices)])]


def _places_in(native: Topology, structure: Any, atoms: Ints, topology: Topology) -> tuple[Ints, str]:
    """Find some `atoms` of a system in the topology `native` of a `structure`.

    Returns:
        Each atom's index there, or -1; and a clause on what was inferred, unless that goes without saying.
    """
    offered: Ints = np.arange(len(native))
    if is_mdanalysis(structure):
        offered = structure.atoms.indices
    wanted = topology.table(atoms)
    if len(offered) == len(topology) and agreeing_names(wanted, native.table(offered[atoms])).all():
        return offered[atoms], ""
    if not native.has_names or not topology.has_names:
        raise PcavarsError(
            f"{native.name} has {len(offered)} atoms and {topology.name} has {len(topology)}, and without names they "
            "cannot be matched. Give a structure of the same system, or files that name their atoms, such as PDB"
        )
    offered = native.one_location_each(offered)
    match = match_atoms(wanted, native.table(offered), native.name)
    is_plain = not match.mutations and not any(chain.is_renumbered for chain in match.chains)
    return np.where(match.rows >= 0, offered[match.rows], -1), "" if is_plain else str(match)


def _check_missing(missing: Ints, heavy: Ints, topology: Topology, name: str, inferred: str) -> None:
    """Warn if the structure `name` lacks any of the selected `heavy` atoms of a system, and raise if it lacks all."""
    if not len(missing):
        return
    text = f"{name} lacks {len(missing)} of the {number_of(len(heavy), 'selected heavy atom')}"
    text += f": {listing(map(describe, topology.table(missing)))}"
    if inferred:
        text += f" ({inferred})"
    if len(missing) == len(heavy):
        raise PcavarsError(f"{text}. Give a structure that has these atoms, or change --select")
    warn(f"{text}. They make no native contacts")


def _read_positions(structure: Any, native: Topology, indices: Ints) -> tuple[Floats, Floats | None]:
    """Read the positions (n, 3) in nm of the atoms `indices` of a structure's own topology, and its box or None."""
    options = ReadOptions(frames=[current_frame(structure)])
    if is_mdanalysis(structure):
        structure = structure.universe
    rising, order = np.unique(indices, return_inverse=True)
    frame = open_runs([structure], native.selection(rising), (), options, choose_engine())[0].first()
    return frame.positions[0, order], None if frame.boxes is None else frame.boxes[0]


def _whole(positions: Floats, box: Floats | None, chains: Ints) -> Floats:
    """Join the parts of a structure (n, 3) that its box has cut apart. `chains` (n,) numbers each atom's chain.

    A structure that hangs together stays as it is. Its box may be a crystal's cell, whose images are other molecules.
    """
    if box is None:
        return positions
    steps = np.diff(positions, axis=0)[np.diff(chains) == 0]
    is_torn = (np.linalg.norm(steps, axis=1) > _LONGEST_STEP) & (image_lengths(steps, box) < _LONGEST_STEP)
    is_in_pieces = molecule_numbers(_pairs_within(positions, _FOR_BEADS.cutoff), len(positions)).any()
    if not is_torn.any() and not is_in_pieces:
        return positions
    walk = plan_walk(positions, box, chains, np.arange(len(positions)))
    whole = np.empty_like(positions)
    whole[walk] = made_whole(positions[None, walk], box[None])[0]
    return whole


def _are_beads(positions: Floats) -> bool:
    """Tell whether most particles (n, 3) have no other within the length of a bond, as with C-alpha atoms or beads."""
    return 2 * len(np.unique(_pairs_within(positions, _LONGEST_BOND))) < len(positions)


def _pairs_within(positions: Floats, cutoff: float) -> Ints:
    """List in order the pairs (P, 2) of rows of `positions` (n, 3) that are at most `cutoff` apart."""
    from scipy.spatial import KDTree

    pairs = KDTree(positions).query_pairs(cutoff, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])].astype(np.int64)


def _are_far_in_chain(pairs: Ints, topology: Topology) -> Mask:
    """Mark the pairs of atoms (P, 2) that lie in two chains, or over three residues apart in one.

    In a system without names, each bead counts as a residue.
    """
    everything = np.arange(len(topology))
    residues = topology.atoms.resindices if topology.has_names else everything
    chains = topology.chains(everything)
    first, second = pairs.T
    return (chains[first] != chains[second]) | (np.abs(residues[first] - residues[second]) > _NEAR_IN_CHAIN)
