"""Which atoms a source gives: the one place that decides between their positions and their names."""

from contextlib import suppress
from typing import Any

import numpy as np

from pcavars.io.atoms import UNNAMED, Selection
from pcavars.io.formats.structures.reading import in_chain
from pcavars.io.topology.matching import (
    agreeing_elements,
    agreeing_names,
    by_name,
    by_number,
    by_position,
    has_other_residues,
)
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM


def in_system(
    selection: Selection,
    system: Table | Topology,
    name: str,
    match: str,
    structure: Floats | None = None,
    chain: str | None = None,
) -> Ints:
    """Return the indices of the selection's atoms, and then of its helpers, in a system called `name`.

    `match` is "position", "name" or "auto". With "auto" the atoms are taken by position if the names there agree;
    else by chain, residue and name; by position again, if only their spelling differs; and else by the sequence.
    `structure` (N, 3) in nm is the shape of the selection's atoms, if it is known. With `chain`, the atoms are sought
    by name, in the chains or segments that it lists.
    """
    has_names = not isinstance(system, Topology) or system.has_names
    if match == "position" or (match == "auto" and not has_names):
        return by_position(selection, len(system), name, trusted=match == "position")

    positional = None
    if match == "auto" and chain is None:
        with suppress(PcavarsError):
            positional = by_position(selection, len(system), name)
    if positional is None:
        return _by_name_in_system(selection, system, name, structure, chain)

    atoms_there = _atom_table(system, positional[: len(selection)])
    agrees = agreeing_names(selection.table, atoms_there)
    if agrees.all():
        return positional
    if not _is_respelled(selection.table, atoms_there):
        return _by_name_in_system(selection, system, name, structure, chain)
    with suppress(PcavarsError):
        indices = _main_atoms(system)
        matched = indices[by_number(selection.table, _atom_table(system, indices), name)]
        return with_helpers(selection, matched, len(system))
    if agrees.mean() < 0.5:
        warn(f"{name} has other names for most of the atoms, and they are taken by their positions")
    return positional


def _is_respelled(ours: Table, theirs: Table) -> bool:
    """Tell whether two atom tables could be the same atoms of the same residues, in two force fields' spellings."""
    return agreeing_elements(ours, theirs) and not has_other_residues(ours, theirs)


def _by_name_in_system(
    selection: Selection, system: Table | Topology, name: str, structure: Floats | None, chain: str | None
) -> Ints:
    """Return the indices of the selection's atoms and helpers in a system called `name`, by their names or sequence.

    A selection without any names can only be taken by position. `structure` and `chain` are as for `in_system`.
    """
    if (selection.table["name"] == UNNAMED).all():
        return by_position(selection, len(system), name)
    indices = _main_atoms(system)
    if chain is not None:
        indices = indices[in_chain(_atom_table(system, indices), chain, name)]
    positions = positions_in(system, indices) if isinstance(system, Topology) else None
    matched = indices[by_name(selection.table, _atom_table(system, indices), name, structure, positions)]
    return with_helpers(selection, matched, len(system))


def positions_in(topology: Topology, indices: Ints) -> Floats | None:
    """Return the positions (n, 3) in nm of these atoms in a topology's current frame, or None if it has no frame."""
    timestep = getattr(getattr(topology.universe, "trajectory", None), "ts", None)
    if timestep is None or not timestep.has_positions or not timestep.positions.any():
        return None
    return ANGSTROM * timestep.positions[indices].astype(float)


def _main_atoms(system: Table | Topology) -> Ints:
    """Return the indices of a system's atoms, without the minor alternate locations of a topology."""
    indices = np.arange(len(system))
    if isinstance(system, Topology):
        return system.one_location_each(indices)
    return indices


def _atom_table(system: Table | Topology, indices: Ints) -> Table:
    """Return the table of the atoms at these indices of a system."""
    if isinstance(system, Topology):
        return system.table_with_segments(indices)
    return system[indices]


def in_group(selection: Selection, group: Any, first_group: Any, match: str) -> Ints:
    """Find the selection's atoms in an AtomGroup. Return their indices in its Universe, and then those of the helpers.

    `first_group` is the AtomGroup in which the selection was made, or None. `match` is "position", "name" or "auto",
    which takes the atoms by position if their names agree, and else by name or sequence.
    """
    topology = Topology(group)
    guesses = _guesses_by_position(selection, group, first_group, len(topology))
    if match != "name":
        for indices in guesses:
            if match == "position" or _are_same_atoms(selection.table, topology.table(indices)):
                if np.array_equal(indices, selection.table["index"]) and len(topology) == selection.system_size:
                    return selection.indices
                return with_helpers(selection, indices, len(topology))
    try:
        indices = group.indices[by_name(selection.table, topology.table(group.indices), "the AtomGroup")]
    except PcavarsError:
        if not guesses or not agreeing_elements(selection.table, topology.table(guesses[0])):
            raise
        indices = guesses[0]
        if has_other_residues(selection.table, topology.table(indices)):
            if group is group.universe.atoms:  # nobody has chosen these atoms
                raise
            warn("the AtomGroup has other residues than the CV, and its atoms are taken in their order")
    return with_helpers(selection, indices, len(topology))


def _are_same_atoms(ours: Table, theirs: Table) -> bool:
    """Tell whether two atom tables have the same atom names, row by row, and no different amino acids or bases."""
    return bool(agreeing_names(ours, theirs, residues=False).all()) and not has_other_residues(ours, theirs)


def with_helpers(selection: Selection, indices: Ints, n_atoms: int) -> Ints:
    """Append the helpers to the `indices` that the selection's atoms have in another system of `n_atoms` atoms.

    Each helper moves as far as the selected atom with the nearest index did. They are only stepping stones, so a
    neighbour does as well. If any would fall outside the system, all are left out.
    """
    own_indices = selection.table["index"]
    order = np.argsort(own_indices)
    ascending = own_indices[order]
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    nearest = order[np.searchsorted(midpoints, selection.helpers)]
    helpers = selection.helpers + (indices - own_indices)[nearest]
    if ((helpers < 0) | (helpers >= n_atoms)).any():
        return indices
    return np.concatenate([indices, helpers])


def _guesses_by_position(selection: Selection, group: Any, first_group: Any, n_atoms: int) -> list[Ints]:
    """List the indices that the selection's atoms may have in the Universe of an AtomGroup, the likeliest first.

    No names are used. The Universe has `n_atoms` atoms, and `first_group` is where the selection was made, or None.
    """
    selected = selection.table["index"]
    given = group.indices
    guesses = []
    if first_group is not None and len(first_group) == len(given):
        corresponding = _corresponding_atoms(selected, first_group.indices, given)
        if corresponding is not None and corresponding.min() >= 0 and corresponding.max() < n_atoms:
            guesses.append(corresponding)
    if len(given) == len(selected) and not np.array_equal(np.sort(given), np.sort(selected)):
        guesses += [given, np.sort(given)]
    elif selected.max() < n_atoms and (np.isin(selected, given).all() or np.isin(given, selected).all()):
        guesses.append(selected)
    return guesses


def _corresponding_atoms(selected: Ints, first_group: Ints, group: Ints) -> Ints | None:
    """Carry the atom indices `selected` over from one group of indices to another of the same length, atom by atom.

    Atoms outside the first group, as those of a separate fit, follow only a group that is shifted as a whole. Else
    they have no counterpart, and the result is None.
    """
    order = np.argsort(first_group)
    places = order[np.minimum(np.searchsorted(first_group, selected, sorter=order), len(order) - 1)]
    shifts = group - first_group
    are_all_inside = (first_group[places] == selected).all()
    if are_all_inside or np.ptp(shifts) == 0:
        return selected + shifts[places]
    return None
