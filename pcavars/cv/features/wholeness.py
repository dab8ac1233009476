"""Planning, on the first frame, how a space's molecules are made whole."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pcavars.cv.features.torsions import FirstFrame
from pcavars.cv.spaces.spaces import Coordinates, Internal
from pcavars.geometry.walk import close_pieces, plan_walk
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

Walked = TypeVar("Walked", Coordinates, Internal)


def with_walk(space: Coordinates, topology: Topology, first_frame: FirstFrame) -> Coordinates:
    """One walk through all atoms, which also keeps several molecules together."""
    indices = space.selection.table["index"]
    stones, positions, box = _stones(indices, topology, first_frame)
    walk = plan_walk(positions, box, topology.chains(stones), np.searchsorted(stones, indices))
    return _walking(space, topology, stones[walk])


def with_whole_pairs(space: Internal, topology: Topology, first_frame: FirstFrame) -> Internal:
    """A walk through each molecule that holds both atoms of a distance."""
    indices = space.selection.table["index"]
    if not len(space.pairs):
        return space
    stones, positions, box = _stones(indices, topology, first_frame)
    chains = topology.chains(stones)
    molecules = topology.molecules(stones, close_pieces(positions, box, chains))
    ends = np.searchsorted(stones, indices[space.pairs])
    whole_pairs = np.flatnonzero(molecules[ends[:, 0]] == molecules[ends[:, 1]])
    wanted, walks = np.unique(ends[whole_pairs]), []
    for molecule in np.unique(molecules[wanted]):
        own = np.flatnonzero(molecules == molecule)
        walk = plan_walk(positions[own], box, chains[own], np.flatnonzero(np.isin(own, wanted)))
        walks.append(stones[own[walk]])
    return _walking(replace(space, whole_pairs=whole_pairs), topology, np.concatenate(walks)) if walks else space


def _stones(indices: Ints, topology: Topology, first_frame: FirstFrame) -> tuple[Ints, Floats, Floats | None]:
    """The stepping stones, their positions and the box. A stripped trajectory may have only the selection itself."""
    try:
        stones = topology.stepping_stones(indices)
        first: Snapshots = first_frame(stones)
    except PcavarsError:
        stones, first = indices, first_frame(indices)
    return stones, first.positions[0], None if first.boxes is None else first.boxes[0]


def _walking(space: Walked, topology: Topology, atoms: Ints) -> Walked:
    """The space with a walk through these atoms of the system; those that it lacks become its helpers."""
    indices = space.selection.table["index"]
    selection = topology.selection(indices, np.setdiff1d(atoms, indices))
    order = np.argsort(selection.indices)
    return replace(space, selection=selection, walk=order[np.searchsorted(selection.indices, atoms, sorter=order)])
