"""Which atoms or features of one model are which of another."""

from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.cv.spaces.base import ScalarSpace, Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.atoms import Selection, describe
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.matching import agreeing_names, has_other_residues
from pcavars.io.topology.sequences import match_atoms
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, collected_warnings, listing, warn

# In nm. A contact is all or nothing in a cloud of atoms that is too small or too large, so several sizes are tried.
_PROBE_SIZES = np.array([0.1, 0.2, 0.4, 0.8])
_PROBE_DECIMALS = 9


class Counterparts(NamedTuple):
    """The sites that two models share: atoms for coordinates, and otherwise features.

    Attributes:
        first: The numbers of the shared sites in the first model, rising.
        second: The numbers of the same sites in the second.
        only_in_first: The other sites of the first model, in words.
        only_in_second: Those of the second.
        inferred: What was inferred from the sequences, as a clause; empty if there is nothing to tell.
    """

    first: Ints
    second: Ints
    only_in_first: tuple[str, ...]
    only_in_second: tuple[str, ...]
    inferred: str


def counterparts(first: Space, second: Space) -> Counterparts:
    """Match the sites of two spaces. Raise if they are of different kinds, or have none in common."""
    inferred = ""
    if isinstance(first, Coordinates) and isinstance(second, Coordinates):
        rows, inferred = _atom_rows(first.selection, second.selection, first.target, second.target)
        site_of_row = np.append(np.where(second.analysed, np.cumsum(second.analysed) - 1, -1), -1)
        sites = site_of_row[rows[first.analysed]]
    elif first is second:
        sites = np.arange(first.size)
    elif isinstance(first, Internal) and isinstance(second, Internal):
        rows, inferred = _atom_rows(first.selection, second.selection, None, None)
        sites = _same_functions(first, second, rows)
    elif first.name == second.name and isinstance(first, ScalarSpace) and isinstance(second, ScalarSpace):
        sites = _same_names(first, second)
    else:
        raise PcavarsError(
            f"the models differ in their features: {first.size} ({first.name}) against {second.size} "
            f"({second.name}). Build both with the same kind"
        )

    is_shared = sites >= 0
    is_unused = np.ones(second.size // second.features_per_site, bool)
    is_unused[sites[is_shared]] = False
    only_in_first = _in_words(first, ~is_shared)
    only_in_second = _in_words(second, is_unused)
    if not is_shared.any():
        raise PcavarsError(
            f"the models differ in their features, and have none in common: the first has {listing(only_in_first, 2)}, "
            f"and the second {listing(only_in_second, 2)}. Build both on the same residues, with the same settings"
        )
    return Counterparts(np.flatnonzero(is_shared), sites[is_shared], only_in_first, only_in_second, inferred)


def _atom_rows(
    first: Selection, second: Selection, first_structure: Floats | None, second_structure: Floats | None
) -> tuple[Ints, str]:
    """Return for each atom of the first selection its row in the second, or -1; and what the sequences showed.

    The structures (N, 3) in nm show the gaps in the chains, where they are known.
    """
    ours, theirs = first.table, second.table
    _, our_rows, their_rows = np.intersect1d(ours["index"], theirs["index"], return_indices=True)
    is_one_system = first.system_size == second.system_size and np.array_equal(ours[our_rows], theirs[their_rows])
    if is_one_system and len(our_rows):
        rows = np.full(len(ours), -1)
        rows[our_rows] = their_rows
        return rows, ""

    are_as_many = len(ours) == len(theirs)
    if are_as_many and agreeing_names(ours, theirs).all() and _keep_their_spacing(ours["resid"], theirs["resid"]):
        return np.arange(len(ours)), ""
    try:
        with collected_warnings() as remarks:
            match = match_atoms(
                ours, theirs, "the second model", wanted_positions=first_structure, positions=second_structure
            )
    except PcavarsError:
        if not are_as_many or has_other_residues(ours, theirs):
            raise
        if not agreeing_names(ours, theirs).all():
            warn("the models' atoms have different names; they are compared in their order")
        return np.arange(len(ours)), ""
    for remark in remarks:
        warn(remark)
    return match.rows, "" if match.is_plain else str(match)


def _keep_their_spacing(our_numbers: Ints, their_numbers: Ints) -> bool:
    """Tell whether two lists of residue numbers differ by one shift, so that they have the same gaps."""
    return bool(np.ptp(our_numbers - their_numbers) == 0)


def _same_functions(first: Internal, second: Internal, rows: Ints) -> Ints:
    """Return for each feature of the first space the one of the second that is the same function of the same atoms.

    It is -1 if there is none. `rows` gives each of the first's atoms in the second, or -1. Two features are the same
    if they have the same values on random positions, which also tells a contact from one with another cutoff.
    """
    rng = np.random.default_rng(0)
    sizes = _PROBE_SIZES[:, None, None]
    first_positions = sizes * rng.normal(size=(len(sizes), len(first.selection), 3))
    second_positions = sizes * rng.normal(size=(len(sizes), len(second.selection), 3))
    second_positions[:, rows[rows >= 0]] = first_positions[:, rows >= 0]
    first_values = first.features(Snapshots.of(first_positions)).round(_PROBE_DECIMALS)
    second_values = second.features(Snapshots.of(second_positions)).round(_PROBE_DECIMALS)
    return _places_of(list(map(tuple, first_values.T.tolist())), list(map(tuple, second_values.T.tolist())))


def _same_names(first: ScalarSpace, second: ScalarSpace) -> Ints:
    """Return for each feature of the first space the one of the second with its name, or -1.

    Equally many features that share no name are taken in their order, with a warning.
    """
    places = _places_of(first.descriptions, second.descriptions)
    if first.size == second.size and (places < 0).all():
        warn("the models' features have different names; they are compared in their order")
        return np.arange(first.size)
    return places


def _places_of(wanted: Sequence[Hashable], offered: Sequence[Hashable]) -> Ints:
    """Return the place among the `offered` keys of each `wanted` one, or -1. Equal keys are paired in order."""
    places: dict[Hashable, deque[int]] = defaultdict(deque)
    for place, key in enumerate(offered):
        places[key].append(place)
    return np.array([places[key].popleft() if places[key] else -1 for key in wanted])


def _in_words(space: Space, chosen: Mask) -> tuple[str, ...]:
    """Name the `chosen` sites of a space."""
    if isinstance(space, Coordinates):
        return tuple(map(describe, space.selection.table[space.analysed][chosen]))
    return tuple(space.names_of(chosen))
