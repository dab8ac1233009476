"""How several files of hills belong together: copies count once, walkers and parts add up, and repeats stay apart."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, sums_to_grid, with_input_settings, without_copies
from pcavars.energy.hills.walkers import walker_files
from pcavars.energy.records.finding import FileCache
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.runs.origins import GaussianFile
from pcavars.io.formats.tables.hills import Hills, as_hills, gaussian_kind, hill_variables, merge_hills
from pcavars.support.errors import PcavarsError, listing, warn

_COMPARED_HILLS = 10  # the first so many show whether two files were laid at the same times
_ADDED_UP = "The files are taken for parts or walkers of one run, and are added up; --repeats averages them."
_AVERAGED = "The files are taken for independent repeats, and are averaged; --walkers adds them up."


def distinct_hills(parts: Sequence[Hills]) -> list[Hills]:
    """Return the hills of several files without those that are copies, and warn of these. Raise if their CVs differ."""
    merge_hills(parts)  # raises for hills on other variables
    kept = without_copies(parts)
    kept_ids = {id(part) for part in kept}
    copies = [part.files[0] for part in parts if id(part) not in kept_ids]
    if copies:
        warn(f"{listing(copies)}: a copy of another file counts once")
    return kept


def walker_families(sources: Sequence[GaussianFile], files: FileCache) -> list[Deposit]:
    """Return the hills of each file, merged with those of its fellow walkers, and on any grid from which it started.

    Files of the same walkers give one entry together, and a copy of another file gives none.
    """
    source_by_family = {}
    for source in sources:
        family = tuple(files.table(path).file for path in walker_files(source.path, files))
        source_by_family[family] = source
    all_files = dict.fromkeys(chain.from_iterable(source_by_family))
    distinct = distinct_hills([as_hills(files.table(Path(file))) for file in all_files])
    deposits = []
    for family, source in source_by_family.items():
        parts = [hills for hills in distinct if hills.files[0] in family]
        if not parts:
            continue
        plain = Deposit(merge_hills(parts))
        versions = [
            with_input_settings(plain, action, description, slot, files) for description, action, slot in source.origins
        ]
        # Of the inputs that may have written the file, the first that starts from a grid holds, or else the first.
        deposits.append(max(versions, key=lambda deposit: deposit.start is not None, default=plain))
    return deposits


def parallel_partner(deposit: Deposit, files: FileCache) -> Deposit | None:
    """Return the hills that PBMETAD laid at the same times as these along another variable; None if there are none."""
    hills = deposit.hills
    if len(hills.names) > 1 or heights.stands_alone(deposit):
        return None
    own_path = Path(hills.files[0])
    for path, header in files.tables_beside(own_path).items():
        if gaussian_kind(*header) != "hills":
            continue
        names = hill_variables(header.names)
        if len(names) != 1 or names == hills.names:
            continue
        with suppress(PcavarsError):
            other = as_hills(files.table(path))
            own_times = as_hills(files.table(own_path)).times
            if np.array_equal(other.times[:_COMPARED_HILLS], own_times[:_COMPARED_HILLS]):
                return Deposit(other)
    return None


def independent_repeats(
    families: list[Deposit], is_parallel: bool, request: ReweightingRequest
) -> tuple[list[Deposit], list[str]]:
    """Decide whether sets of hills are independent repeats, or felt each other and so add up to one bias.

    Well-tempered heights show that, and for other hills the clocks must do. `is_parallel` is set for those of PBMETAD.

    Returns:
        The `families` as they are, or else their one sum; and the assumptions made.
    """
    if len(families) == 1 or request.repeats:
        return families, []
    ordered = sorted(families, key=lambda deposit: deposit.hills.times[0])
    whole = _added_up(ordered)
    later_grids = [later.start for later in ordered[1:] if later.start is not None]
    if request.walkers or (later_grids and all(sums_to_grid(whole, grid) for grid in later_grids)):
        return [whole], []
    are_single_files = all(len(family.hills.files) == 1 for family in families)
    if are_single_files and not is_parallel and all(map(heights.is_tempered, families)):
        if all(map(heights.stands_alone, families)):
            return families, []
        return [whole], []
    names = {Path(family.hills.files[0]).name for family in families}
    look_like_walkers = are_single_files and len(names) > 1 and all(family.is_shared for family in families)
    if _follow_in_time(ordered) or look_like_walkers:
        return [whole], [_ADDED_UP]
    return families, [_AVERAGED]


def _follow_in_time(ordered: Sequence[Deposit]) -> bool:
    """Tell whether each set of hills begins after the one before it, or within the last tenth of that one's time."""
    clocks = [deposit.hills.times for deposit in ordered]
    return all(later[0] > earlier[-1] - 0.1 * np.ptp(earlier) for earlier, later in pairwise(clocks))


def _added_up(ordered: Sequence[Deposit]) -> Deposit:
    """Merge sets of hills, ordered by their first times, into one: as parts in turn, or as walkers side by side."""
    first = ordered[0]
    are_parts = _follow_in_time(ordered)
    if not are_parts and not all(deposit.is_shared for deposit in ordered):
        # The parts of a run whose clock began anew have the same times as walkers, but the first stands alone.
        are_parts = any(later.start is not None for later in ordered[1:]) or heights.stands_alone(first)
    whole = Deposit(merge_hills([deposit.hills for deposit in ordered], side_by_side=not are_parts))
    if first.start is not None and not sums_to_grid(whole, first.start):
        return replace(whole, start=first.start, absorbed=first.absorbed)
    return whole
