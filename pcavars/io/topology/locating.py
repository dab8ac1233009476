"""Which atoms a source gives: the one place that decides between their positions and their names."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pcavars.io.atoms import UNNAMED, Selection
from pcavars.io.topology.matching import agreeing_elements, agreeing_names, by_name, by_position
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints, Table
from pcavars.support.errors import PcavarsError, warn


def in_system(selection: Selection, system: Table | Topology, name: str, match: str) -> Ints:
    """Where the selection's atoms, and then its helpers, stand among the named atoms of a system.

    By position if the names there agree. Else by chain, residue and name; and failing that by position again, if
    only their spelling differs.
    """

    def table(rows: Ints) -> Table:
        return system.table(rows) if isinstance(system, Topology) else system[rows]

    is_named = not isinstance(system, Topology) or system.has_names
    if match == "position" or (match == "auto" and not is_named):
        return by_position(selection, len(system), name, trusted=match == "position")
    placed = None
    with suppress(PcavarsError):
        placed = by_position(selection, len(system), name) if match == "auto" else None
    there = None if placed is None else table(placed[: len(selection)])
    if placed is not None and there is not None and agreeing_names(selection.table, there).all():
        return placed
    if (selection.table["name"] == UNNAMED).all():
        return by_position(selection, len(system), name)
    try:
        rows: Ints = np.arange(len(system))
        rows = system.one_location_each(rows) if isinstance(system, Topology) else rows
        return with_helpers(selection, rows[by_name(selection.table, table(rows), name)], len(system))
    except PcavarsError:
        if placed is None or there is None or not agreeing_elements(selection.table, there):
            raise
    if not agreeing_names(selection.table, there).mean() >= 0.5:
        warn(f"{name} has other names for most of the atoms, and they are taken by their positions")
    return placed


def in_group(selection: Selection, group: Any, first_group: Any, match: str) -> Ints:
    """The same for an AtomGroup, as indices of its Universe. `first_group` is where the selection was made."""
    topology = Topology(group)
    indices = selection.table["index"]
    guesses = list(_guesses(selection, group, first_group, len(topology)))
    for rows in guesses if match != "name" else ():
        if match == "position" or agreeing_names(selection.table, topology.table(rows), residues=False).all():
            is_at_home = np.array_equal(rows, indices) and len(topology) == selection.system_size
            return selection.indices if is_at_home else with_helpers(selection, rows, len(topology))
    try:
        rows = group.indices[by_name(selection.table, topology.table(group.indices), "the AtomGroup")]
    except PcavarsError:
        if not guesses or not agreeing_elements(selection.table, topology.table(guesses[0])):
            raise
        rows = guesses[0]
    return with_helpers(selection, rows, len(topology))


def with_helpers(selection: Selection, rows: Ints, n_atoms: int) -> Ints:
    """Add the helpers, each moved like the nearest atom. They are only stepping stones, so a neighbour does as well."""
    order = np.argsort(selection.table["index"])
    ordered = selection.table["index"][order]
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, selection.helpers)]
    moved = selection.helpers + (rows - selection.table["index"])[nearest]
    return np.concatenate([rows, moved]) if ((moved >= 0) & (moved < n_atoms)).all() else rows


def _guesses(selection: Selection, group: Any, first_group: Any, n_atoms: int) -> Iterator[Ints]:
    """Readings of the group that do not rest on names, the likeliest first."""
    selected, given = selection.table["index"], group.indices
    if first_group is not None and len(first_group) == len(given):
        order = np.argsort(first_group.indices)
        places = order[np.minimum(np.searchsorted(first_group.indices, selected, sorter=order), len(order) - 1)]
        shifts = given - first_group.indices
        rows = selected + shifts[places]
        # Atoms outside the group, as those of a separate fit, follow only a group that is shifted as a whole.
        if (
            (first_group.indices[places] == selected).all() or not np.ptp(shifts)
        ) and 0 <= rows.min() <= rows.max() < n_atoms:
            yield rows
    if len(given) == len(selected) and not np.array_equal(np.sort(given), np.sort(selected)):
        yield from (given, np.sort(given))
    elif selected.max() < n_atoms and (np.isin(selected, given).all() or np.isin(given, selected).all()):
        yield selected
