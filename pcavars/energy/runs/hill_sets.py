"""How several files of hills belong together: copies count once, walkers and parts add up, and repeats stay apart."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, as_run, holds, without_copies
from pcavars.energy.hills.walkers import walker_files
from pcavars.energy.records.finding import Files
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.runs.origins import GaussianFile
from pcavars.io.formats.tables.hills import Hills, as_hills, gaussian_kind, hill_variables, merged
from pcavars.support.errors import PcavarsError, listing, warn


def each_once(parts: Sequence[Hills]) -> list[Hills]:
    merged(parts)  # refuses those of other variables
    kept = without_copies(parts)
    if copies := [part.files[0] for part in parts if not any(part is hills for hills in kept)]:
        warn(f"{listing(copies)}: a copy of another file counts once")
    return kept


def families_of(sources: Sequence[GaussianFile], request: ReweightingRequest) -> list[Deposit]:
    """A Deposit for each file, with those of its fellow walkers and with the grid from which it started."""
    files = request.files
    by_paths = {tuple(walker_files(source.path, files)): source for source in sources}
    groups = {tuple(files.table(path).file for path in paths): source for paths, source in by_paths.items()}
    kept = each_once([as_hills(files.table(Path(file))) for file in dict.fromkeys(chain(*groups))])
    families = []
    for group, source in groups.items():
        if parts := [hills for hills in kept if hills.files[0] in group]:
            plain = Deposit(merged(parts))
            started = [as_run(plain, action, description, slot, files) for description, action, slot in source.origins]
            families.append(max(started, key=lambda deposit: deposit.start is not None, default=plain))
    return families


def partner_of(deposit: Deposit, files: Files) -> Deposit | None:
    """The hills that PBMETAD laid at the same times along another variable."""
    hills = deposit.hills
    if len(hills.names) > 1 or heights.stands_alone(deposit):
        return None
    path = Path(hills.files[0])
    for other, header in files.tables_beside(path).items():
        if (
            gaussian_kind(*header) == "hills"
            and len(names := hill_variables(header.names)) == 1
            and names != hills.names
        ):
            with suppress(PcavarsError):
                theirs = as_hills(files.table(other))
                if np.array_equal(theirs.times[:10], as_hills(files.table(path)).times[:10]):
                    return Deposit(theirs)
    return None


def repeats_of(
    families: list[Deposit], is_parallel: bool, request: ReweightingRequest, assumptions: list[str]
) -> list[Deposit]:
    """Hills that felt each other add up. Tempered heights show that; for others the clocks must do."""
    if len(families) == 1 or request.repeats:
        return families
    first, *_ = ordered = sorted(families, key=lambda deposit: deposit.hills.times[0])
    parts = [deposit.hills for deposit in ordered]
    follow = all(b.times[0] > a.times[-1] - 0.1 * np.ptp(a.times) for a, b in pairwise(parts))
    are_shared, are_lone = all(family.is_shared for family in families), all(len(part.files) == 1 for part in parts)
    # The parts of a run whose clock began anew have the same times as walkers, but the first stands alone.
    later_starts = [later.start for later in ordered[1:] if later.start is not None]
    in_turn = follow or (not are_shared and (bool(later_starts) or heights.stands_alone(first)))
    whole = Deposit(merged(parts, side_by_side=not in_turn))
    if first.start is not None and not holds(whole, first.start):
        whole = replace(whole, start=first.start, absorbed=first.absorbed)
    if request.walkers or (later_starts and all(holds(whole, start) for start in later_starts)):
        return [whole]
    if are_lone and not is_parallel and all(map(heights.is_tempered, families)):
        return families if all(map(heights.stands_alone, families)) else [whole]
    if follow or (are_shared and are_lone and len({Path(part.files[0]).name for part in parts}) > 1):
        assumptions.append(
            "The files are taken for parts or walkers of one run, and are added up; --repeats averages them."
        )
        return [whole]
    assumptions.append("The files are taken for independent repeats, and are averaged; --walkers adds them up.")
    return families
