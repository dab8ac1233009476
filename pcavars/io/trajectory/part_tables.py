"""Pairing runs that were joined from part files with their tables, which may come in parts too."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import LONGEST_PAUSE, print_rounding, spacing, stretches
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.joined import is_joined, pair_joined
from pcavars.io.trajectory.pairing import Pairing, check_tables_match_runs, is_read_from, pair_rows, table_identity
from pcavars.io.trajectory.runs import Run, file_entries
from pcavars.support.aliases import Ints


class TableView(NamedTuple):
    """A table of R rows that is made of rows of the user's tables.

    Attributes:
        table: those rows.
        owners: (R,) the number of the user's table from which each comes.
        rows: (R,) its number there.
    """

    table: Colvar
    owners: Ints
    rows: Ints

    @classmethod
    def of(cls, tables: Sequence[Colvar], number: int) -> "TableView":
        """Return the whole of the table with this number."""
        count = len(tables[number].values)
        return cls(tables[number], np.full(count, number), np.arange(count))


def pair_frames(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None = None, judge: ValueJudge | None = None
) -> list[Pairing]:
    """Find the table and the row of each chosen frame, and return them for one stretch of frames after another.

    Args:
        runs: the frames in use.
        tables: one for all, one for each run, or one for each file in the order in which the files were given.
        first_row: the row that belongs to the first frame, if the user has given it.
        judge: decides by the values where counts and times leave a choice, and checks the result.
    """
    has_parts = any(run.parts for run in runs)
    n_entries = len({run.entry for run in runs})
    if not has_parts or len(tables) not in (n_entries, len(file_entries(runs))):
        return _pair_and_check(runs, tables, first_row, judge)

    pieces = []
    views = {}
    for piece, view in _pieces_with_views(runs, tables, is_by_file=len(tables) != n_entries):
        pieces.append(piece)
        views[piece.entry] = view
    found = _pair_and_check(pieces, [view.table for view in views.values()], first_row, judge)
    pairings = []
    for piece, (_, rows) in zip(pieces, found, strict=True):
        view = views[piece.entry]
        owners = view.owners[rows]
        if rows[0] < 0:  # only the first and the last frame may lack their rows
            owners[0] = owners[min(1, len(rows) - 1)]
        own_rows = np.where(rows >= 0, view.rows[rows], -1)
        edges = np.flatnonzero(np.diff(owners)) + 1
        for owner, rows_there in zip(owners[[0, *edges]].tolist(), np.split(own_rows, edges), strict=True):
            pairings.append(Pairing(owner, rows_there))
    return pairings


def continued_table(tables: Sequence[Colvar], numbers: Sequence[int]) -> TableView | None:
    """Join the tables with these `numbers` in the order of their times, or return None unless their clocks follow on.

    A time that two have is taken from the later. The result has the name of the first.
    """
    times = {}
    for number in numbers:
        stamps = tables[number].times
        if stamps is None or not len(stamps) or (np.diff(stamps) <= 0).any():
            return None
        times[number] = stamps
    order = sorted(times, key=lambda number: (times[number][0], len(times[number])))
    interval = max(spacing(stamps) for stamps in times.values())
    counts = []
    for earlier, later in pairwise(order):
        start = times[later][0]
        count = int(np.searchsorted(times[earlier], start - print_rounding(times[earlier])))
        starts_again = count == 0 and len(times[earlier]) > 1
        has_gap = start - times[earlier][-1] > LONGEST_PAUSE * interval
        if starts_again or has_gap or tables[earlier].names != tables[later].names:
            return None
        counts.append(count)
    counts.append(len(times[order[-1]]))
    values = np.concatenate([tables[number].values[:count] for number, count in zip(order, counts, strict=True)])
    table = tables[order[0]]._replace(values=values, restarts=tuple(np.cumsum(counts[:-1]).tolist()))
    return TableView(table, np.repeat(order, counts), np.concatenate([np.arange(count) for count in counts]))


def _pair_and_check(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None, judge: ValueJudge | None
) -> list[Pairing]:
    """Pair the runs with the tables as if each run were one file, and let the `judge`, if there is one, check that."""
    if judge is None:
        return pair_rows(runs, tables, first_row)
    if is_joined(runs, tables):
        runs, pairings = pair_joined(runs, tables, first_row, judge)
    else:
        pairings = pair_rows(runs, tables, first_row, judge)
    check_tables_match_runs(runs, tables, pairings, judge)
    return pairings


def _pieces_with_views(
    runs: Sequence[Run], tables: Sequence[Colvar], is_by_file: bool
) -> Iterator[tuple[Run, TableView]]:
    """Yield the runs in order, each with its rows: whole where one clock covers those, and else file by file.

    There is a table for each file if `is_by_file`, and else one for each entry of the runs.
    """
    first_numbers: dict[object, int] = {}  # a file that is given twice counts as its first
    numbers = [first_numbers.setdefault(table_identity(table), number) for number, table in enumerate(tables)]
    entries = file_entries(runs) if is_by_file else list(dict.fromkeys(run.entry for run in runs))
    number_of_entry = dict(zip(entries, numbers, strict=True))
    for entry, group in groupby(runs, lambda run: run.entry):
        runs_of_entry = list(group)
        parts = runs_of_entry[0].parts
        own_numbers = [number_of_entry[entry]]
        if parts and is_by_file:
            own_numbers = [number_of_entry[part.entry] for part in parts]
        views = _views(parts, tables, own_numbers)
        for run in runs_of_entry:
            if len(views) == 1:
                yield run, views[0]
            else:
                yield from ((piece, views[number]) for number, piece in run.by_part())


def _views(parts: Sequence[Run], tables: Sequence[Colvar], numbers: list[int]) -> list[TableView]:
    """Return one table for all `parts` of a run, or one for each, from the tables with these `numbers`."""
    if len(set(numbers)) > 1:
        are_own = all(is_read_from(part, tables[number]) for part, number in zip(parts, numbers, strict=True))
        whole = None if are_own else continued_table(tables, numbers)
        if whole is not None:
            return [whole]
        return [TableView.of(tables, number) for number in numbers]
    whole = TableView.of(tables, numbers[0])
    table = whole.table
    if not parts or table.times is None:
        return [whole]
    rows_by_part = stretches(table.times)
    if len(rows_by_part) != len(parts):
        return [whole]
    views = []  # PLUMED's clock has started again with each part, as it does in Amber
    for count, rows in enumerate(rows_by_part, start=1):
        piece = table._replace(file=f"{table.file} (part {count})", values=table.values[rows], restarts=())
        views.append(TableView(piece, whole.owners[rows], rows))
    return views
