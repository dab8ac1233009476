"""Which table goes with which run, and which of its rows with which frame.

Rows are paired with all frames of a source, so no choice of frames or of times can shift them.
"""

import os
import re
from collections.abc import Hashable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import stretches
from pcavars.io.trajectory.agreement import HINT, PROOF, ValueJudge
from pcavars.io.trajectory.alignment import RowAligner, Stretch
from pcavars.io.trajectory.runs import Run, file_entries
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, warn

_FIRST_COMPONENT = re.compile(r"\w*(pc|tic|ld)1")  # as our own inputs print it


class Pairing(NamedTuple):
    """Where the values of one run's frames stand.

    Attributes:
        table: the index of the run's table among those given.
        rows: the row in that table of each frame; -1 for a first or last frame that has none.
    """

    table: int
    rows: Ints


def pair_rows(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None = None, judge: ValueJudge | None = None
) -> list[Pairing]:
    """Find for each run its table, and the row in it of each of its frames.

    Args:
        runs: the frames in use.
        tables: one for all, one for each entry of the data, or one for each continuous run in those entries.
        first_row: the row that belongs to the first frame, if the user has given it.
        judge: decides by the values where counts and times leave a choice.
    """
    sources = {run.entry: run for run in runs}
    all_stretches = [Stretch(source, frames) for source in sources.values() for frames in source.stretches]
    table_indices = _table_of_each_stretch(all_stretches, tables)
    # For each entry, and each frame that it stores.
    table_of_frame = {entry: np.full(source.length, -1) for entry, source in sources.items()}
    row_of_frame = {entry: np.full(source.length, -1) for entry, source in sources.items()}
    runs_of_entry: dict[int, list[Run]] = {}
    for run in runs:
        runs_of_entry.setdefault(run.entry, []).append(run)
    for index, group in groupby(zip(table_indices, all_stretches, strict=True), lambda pair: pair[0]):
        sharing = [stretch for _, stretch in group]
        entries = dict.fromkeys(stretch.source.entry for stretch in sharing)
        for aligner in _aligners(sharing, tables[index], [run for entry in entries for run in runs_of_entry[entry]]):
            if is_read_from(aligner.parts[0].source, aligner.table):
                rows_by_part = [part.frames for part in aligner.parts]
            else:
                rows_by_part = aligner.rows_by_part(first_row, judge)
            for part, rows in zip(aligner.parts, rows_by_part, strict=True):
                table_of_frame[part.source.entry][part.frames] = index
                row_of_frame[part.source.entry][part.frames] = rows

    pairings = []
    for run in runs:
        index = int(table_of_frame[run.entry][run.frames[0]])
        if is_read_from(run, tables[index]):
            pairings.append(Pairing(index, run.frames))
        else:
            pairings.append(Pairing(index, row_of_frame[run.entry][run.frames]))
    return pairings


def check_tables_match_runs(
    runs: Sequence[Run], tables: Sequence[Colvar], pairings: Sequence[Pairing], judge: ValueJudge
) -> None:
    """Raise if the values show that tables were given in another order than their runs; warn of one that fits no run.

    `pairings` has the table and the rows that were found for each run.
    """
    identities = [table_identity(table) for table in tables]
    for run, pairing in zip(runs, pairings, strict=True):
        paired = tables[pairing.table]
        if is_read_from(run, paired):
            continue
        own = identities[pairing.table]
        others = [table for table, identity in zip(tables, identities, strict=True) if identity != own]
        components = [name for name in paired.names if _FIRST_COMPONENT.fullmatch(name)]
        if not (others or components):
            continue
        for_paired = _evidence_for(paired, others, run, pairing.rows, judge)
        if components and for_paired < HINT:  # a short run of a floppy molecule proves neither
            warn(
                f"{components[0]} of {paired.file} does not follow the frames of {run.name}. Are they of the same run?"
            )


def _evidence_for(paired: Colvar, others: Sequence[Colvar], run: Run, rows: Ints, judge: ValueJudge) -> float:
    """Return how well these `rows` of the `paired` table follow a run's frames; infinity if the frames cannot tell.

    Raise if they prove nothing for it, but do for one of the `others`. The features are asked first, and then the
    whole molecule.
    """
    found: list[float] = []
    for weigh_evidence in (judge.evidence, judge.evidence_from_molecule):
        evidence = weigh_evidence(run, [paired, *others], rows)
        for_paired = next(evidence, None)
        if for_paired is None:
            break
        if for_paired > PROOF:
            return for_paired
        found.append(for_paired)
        for other, for_other in zip(others, evidence, strict=False):
            if for_other > PROOF:
                raise PcavarsError(
                    f"the values of {other.file} follow the frames of {run.name}, and those of {paired.file} do not. "
                    "Give the COLVAR files in the order of their trajectories"
                )
    return max(found, default=np.inf)


def _table_of_each_stretch(parts: list[Stretch], tables: Sequence[Colvar]) -> list[int]:
    """Return the index of each stretch's table, of which there is one for each entry, for each stretch, or for all.

    A file that is given twice counts as its first.
    """
    entries = list(dict.fromkeys(part.source.entry for part in parts))
    if len(tables) not in (1, len(entries), len(parts)):
        n_files = len(file_entries([part.source for part in parts]))
        expected = f"each of the {n_files} trajectories"
        if n_files > len(entries):
            expected += f", one for each run that they make ({len(entries)})"
        raise PcavarsError(f"expected one COLVAR file for {expected}, or one for all; found {len(tables)}")
    first_indices: dict[Hashable, int] = {}
    indices = [first_indices.setdefault(table_identity(table), index) for index, table in enumerate(tables)]
    if len(tables) == len(entries):
        index_of_entry = dict(zip(entries, indices, strict=True))
        return [index_of_entry[part.source.entry] for part in parts]
    if len(tables) == len(parts):
        return indices
    return [0] * len(parts)


def table_identity(table: Colvar) -> Hashable:
    """Return what is equal for two tables that are one object, or have as many rows and were read from one file."""
    if not os.path.isfile(table.file):
        return id(table)
    status = Path(table.file).stat()
    return status.st_dev, status.st_ino, len(table.values)


def is_read_from(run: Run, table: Colvar) -> bool:
    """Return whether the run's frames are themselves the rows of this table."""
    return run.reader is None and run.table is not None and table_identity(run.table) == table_identity(table)


def _aligners(parts: list[Stretch], table: Colvar, runs: Sequence[Run]) -> list[RowAligner]:
    """Return the aligners for stretches that share one table. `runs` have the frames that are in use.

    If the table's clock starts again just as often as there are stretches, each gets an aligner with its own part of
    the table. Else one aligner has them all.
    """
    all_rows = np.arange(len(table.values))
    table_parts = [all_rows] if table.times is None else stretches(table.times)
    if len(table_parts) != len(parts):
        return [RowAligner(parts, table, all_rows, runs)]
    aligners = []
    for part, rows in zip(parts, table_parts, strict=True):
        # A part of the table that no restart has cut back still has the rows of the overtaken frames.
        with_overtaken = RowAligner([part.with_overtaken()], table, rows, runs)
        without = RowAligner([part], table, rows, runs)
        aligners.append(min(with_overtaken, without, key=RowAligner.misfit))
    return aligners
