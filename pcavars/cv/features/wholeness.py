"""Planning, on the first frame, the walk by which a space's molecules are made whole."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pcavars.cv.features.torsions import FirstFrame
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.geometry.periodic import molecule_numbers
from pcavars.geometry.walk import close_pieces, plan_walk
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

WalkedSpace = TypeVar("WalkedSpace", Coordinates, Internal)


def with_walk(space: Coordinates, topology: Topology, first_frame: FirstFrame) -> Coordinates:
    """Return the space with one walk that makes all its atoms whole, and so keeps several molecules together."""
    indices = space.selection.table["index"]
    stones, positions, box = _stepping_stones(indices, topology, first_frame)
    walk = plan_walk(positions, box, topology.chains(stones), np.searchsorted(stones, indices))
    return _with_walk_through(space, topology, stones[walk])


def with_whole_pairs(space: Internal, topology: Topology, first_frame: FirstFrame) -> Internal:
    """Return the space with a walk that makes whole each molecule inside which a feature is measured.

    Such a feature may then span over half the box. Molecules that share a group of atoms are made whole together.
    Between all others the nearest image counts.
    """
    if not space.needs_molecules:
        return space
    indices = space.selection.table["index"]
    stones, positions, box = _stepping_stones(indices, topology, first_frame)
    chains = topology.chains(stones)
    molecules = topology.molecules(stones, close_pieces(positions, box, chains))
    places = np.searchsorted(stones, indices)
    space = space.with_molecules(molecules[places])
    ends = places[space.pairs_kept_whole]
    if not len(ends):
        return space
    bodies = molecule_numbers(molecules[ends], molecules.max() + 1)[molecules]
    wanted = np.unique(ends)
    walks = []
    for body in np.unique(bodies[wanted]):
        members = np.flatnonzero(bodies == body)
        walk = plan_walk(positions[members], box, chains[members], np.flatnonzero(np.isin(members, wanted)))
        walks.append(stones[members[walk]])
    return _with_walk_through(space, topology, np.concatenate(walks))


def _stepping_stones(indices: Ints, topology: Topology, first_frame: FirstFrame) -> tuple[Ints, Floats, Floats | None]:
    """Find the atoms that a walk between the atoms `indices` may step on, those included.

    Returns:
        Their rising indices, their positions (n, 3) in the first frame, and that frame's box (3, 3) or None.
    """
    try:
        stones = topology.stepping_stones(indices)
        first = first_frame(stones)
    except PcavarsError:  # a stripped trajectory may have only the selection itself
        stones = indices
        first = first_frame(indices)
    box = None if first.boxes is None else first.boxes[0]
    return stones, first.positions[0], box


def _with_walk_through(space: WalkedSpace, topology: Topology, atoms: Ints) -> WalkedSpace:
    """Return the space with a walk through these `atoms` of the system. Those that it lacks become its helpers."""
    indices = space.selection.table["index"]
    selection = topology.selection(indices, np.setdiff1d(atoms, indices))
    order = np.argsort(selection.indices)
    rows = order[np.searchsorted(selection.indices, atoms, sorter=order)]
    return replace(space, selection=selection, walk=rows)
