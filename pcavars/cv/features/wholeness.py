"""Planning, on the first frame, how a space's molecules are made whole."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pcavars.cv.features.torsions import FirstFrame
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.geometry.walk import close_pieces, plan_walk
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

WalkedSpace = TypeVar("WalkedSpace", Coordinates, Internal)


def with_walk(space: Coordinates, topology: Topology, first_frame: FirstFrame) -> Coordinates:
    """One walk through all atoms, which also keeps several molecules together."""
    indices = space.selection.table["index"]
    stones, positions, box = _stones(indices, topology, first_frame)
    walk = plan_walk(positions, box, topology.chains(stones), np.searchsorted(stones, indices))
    return _walking(space, topology, stones[walk])


def with_whole_pairs(space: Internal, topology: Topology, first_frame: FirstFrame) -> Internal:
    """A walk through each molecule that holds both atoms of a distance."""
    indices, pairs = space.selection.table["index"], space.part(PairDistances).pairs
    if not len(pairs):
        return space
    stones, positions, box = _stones(indices, topology, first_frame)
    chains = topology.chains(stones)
    molecules = topology.molecules(stones, close_pieces(positions, box, chains))
    ends = np.searchsorted(stones, indices[pairs])
    whole_pairs = np.flatnonzero(molecules[ends[:, 0]] == molecules[ends[:, 1]])
    wanted, walks = np.unique(ends[whole_pairs]), []
    for molecule in np.unique(molecules[wanted]):
        members = np.flatnonzero(molecules == molecule)
        walk = plan_walk(positions[members], box, chains[members], np.flatnonzero(np.isin(members, wanted)))
        walks.append(stones[members[walk]])
    if not walks:
        return space
    return _walking(space.with_part(PairDistances(pairs, whole_pairs)), topology, np.concatenate(walks))


def _stones(indices: Ints, topology: Topology, first_frame: FirstFrame) -> tuple[Ints, Floats, Floats | None]:
    """The stepping stones, their positions and the box. A stripped trajectory may have only the selection itself."""
    try:
        stones = topology.stepping_stones(indices)
        first: Snapshots = first_frame(stones)
    except PcavarsError:
        stones, first = indices, first_frame(indices)
    return stones, first.positions[0], None if first.boxes is None else first.boxes[0]


def _walking(space: WalkedSpace, topology: Topology, atoms: Ints) -> WalkedSpace:
    """The space with a walk through these atoms of the system; those that it lacks become its helpers."""
    indices = space.selection.table["index"]
    selection = topology.selection(indices, np.setdiff1d(atoms, indices))
    order = np.argsort(selection.indices)
    return replace(space, selection=selection, walk=order[np.searchsorted(selection.indices, atoms, sorter=order)])
