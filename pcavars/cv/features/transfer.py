"""The same model in another system, with that system's atom numbers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcavars.cv.features.wholeness import WalkedSpace, with_walk, with_whole_pairs
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.locating import in_system, positions_in
from pcavars.io.topology.topology import Topology
from pcavars.io.topology.universes import box_of
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn

# Without coordinates, a walk is planned for a chain that is pulled straight, in a small box.
_STRAIGHT_STEP = 0.4  # nm
_SMALL_BOX = 3.0  # nm


def model_for_system(model: Model, topology: Any) -> Model:
    """Return the model with the atom numbers of another system, such as a mutant. It gives the very same scores.

    `topology` is a file or a Universe, in which the atoms are found as `project` finds them. Raise if it lacks any.
    The model keeps its own masses, and forgets the files of its training frames, which are of the old system.
    """
    space = model.space
    if not isinstance(space, Coordinates | Internal):
        raise PcavarsError("--topology is for a CV of atoms, and this one has only columns")
    system = Topology(topology)
    structure = space.target if isinstance(space, Coordinates) else None
    indices = in_system(space.selection, system, system.name, "auto", structure)[: len(space.selection)]
    is_same_system = len(system) == space.selection.system_size
    if is_same_system and np.array_equal(system.table(indices), space.selection.table):
        return model
    info = {key: value for key, value in model.info.items() if key != "trajectories"}
    model = replace(model, info=info)
    if isinstance(space, Internal):
        return replace(model, space=_internal_in(system, space, indices))
    return _coordinates_in(system, model, space, indices)


def _coordinates_in(system: Topology, model: Model, space: Coordinates, indices: Ints) -> Model:
    """Return a model of coordinates whose atoms have these `indices` in the system, and come in the system's order."""
    order = np.argsort(indices)
    moved = replace(
        space,
        selection=system.selection(indices[order]),
        analysed=space.analysed[order],
        fit_weights=space.fit_weights[order],
        target=space.target[order],
        walk=space.walk[:0],
    )
    if space.periodic and positions_in(system, indices) is None and not len(space.selection.helpers):
        moved = replace(moved, walk=np.argsort(order)[space.walk])  # the old walk needs no other atoms
    elif space.periodic:
        moved = with_walk(moved, system, partial(_own_frame, system))
        _require_coordinates_between_chains(system, moved, [indices])

    columns = np.arange(space.size).reshape(-1, 3)[np.argsort(indices[space.analysed])].ravel()
    arrays: dict[str, Any] = {}
    for name in ("origin", "components", "masses", "feature_variances", "patterns"):
        array: Floats = getattr(model, name)
        arrays[name] = array[..., columns] if array.size else array
    return replace(model, space=moved, **arrays)


def _internal_in(system: Topology, space: Internal, indices: Ints) -> Internal:
    """Return a space of internal features whose atoms have these `indices` in the system. They keep their rows."""
    moved = replace(space, selection=system.selection(indices), walk=space.walk[:0])
    if not len(space.walk):
        return moved
    moved = with_whole_pairs(moved, system, partial(_own_frame, system))
    _require_coordinates_between_chains(system, moved, list(indices[space.pairs_kept_whole]))
    if not np.array_equal(moved.pairs_kept_whole, space.pairs_kept_whole):
        warn(
            f"{system.name} divides the atoms into other molecules than the model's own system, so a feature that "
            "spans over half the box may take another periodic image"
        )
    return moved


def _own_frame(system: Topology, atoms: Ints) -> Snapshots:
    """Return these atoms in the system's own frame; or, if it has no coordinates, as a straight chain."""
    positions = positions_in(system, atoms)
    if positions is None:
        positions = np.outer(np.arange(len(atoms)), [_STRAIGHT_STEP, 0, 0])
        box: Floats | None = _SMALL_BOX * np.eye(3)
    else:
        box = box_of(system.universe.trajectory.ts)
    return Snapshots.of(positions[None], None if box is None else box[None])


def _require_coordinates_between_chains(system: Topology, space: WalkedSpace, groups: list[Ints]) -> None:
    """Raise if one of these `groups` of atoms must be whole across several chains of a system without coordinates."""
    stones = system.stepping_stones(np.sort(space.selection.table["index"]))
    if positions_in(system, stones) is not None:
        return
    chains = system.chains(stones)
    if any(np.ptp(chains[np.searchsorted(stones, group)]) for group in groups):
        raise PcavarsError(
            f"{system.name} has no coordinates, which are needed to keep the model's chains together across the box. "
            "Give a PDB or GRO file of that system"
        )
