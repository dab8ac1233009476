"""Which frame of the trajectories belongs to each row behind a free energy. Few atoms of few frames are read."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.cv.picking.candidates import witnessed_runs
from pcavars.cv.picking.traces import frame_stamps, read_traces, refusing_misfits, require_traced_order, traced_rows
from pcavars.energy.reweighting.frames import paired_tables
from pcavars.energy.surfaces.state_rows import StateRows
from pcavars.io.execution.choice import choose_engine
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.timeline import rounding, spacing
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.agreement import HINT, ValueJudge
from pcavars.io.trajectory.pairing import Pairing, check_tables_match_runs
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints, Mask, PathLike
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_SAME_PACE = 0.01  # the relative difference up to which two clocks advance alike
_GUESSED = "nothing shows which row"  # how the pairing's warnings begin, where it follows the MD engines' habits


class PairedFrames(NamedTuple):
    """Frames, and the rows that they belong to.

    Attributes:
        runs: The trajectories, with the frames that were paired.
        places: (T,) for each row behind the free energy, its frame's place among all of those; -1 for none.
    """

    runs: list[Run]
    places: Ints


class _Piece(NamedTuple):
    """The `table` of one walker or file: these `rows` of the table of the run with the number `run`."""

    table: Colvar
    run: int
    rows: Ints


def pair_frames(
    rows: StateRows, trajectories: Sequence[PathLike], topology: Topology, options: ReadOptions, first_row: int | None
) -> PairedFrames:
    """Find the frame of each row behind a free energy, as its table's comments state or as --reweight pairs them.

    Raise where that would be a guess. `first_row` is the row of the first frame, if the user has given it.
    """
    runs, judge = witnessed_runs(list(trajectories), topology, options, choose_engine())
    if first_row is None and not rows.from_hills:
        traced = _traced_places(rows, runs, judge)
        if traced is not None:
            return PairedFrames(runs, traced)
    pieces = _pieces(rows, len({run.entry for run in runs}))
    tables = [piece.table for piece in pieces]
    if rows.from_hills:
        runs, numbers, paired_rows = _paired_with_hills(runs, tables[0], judge)
    else:
        files = dict.fromkeys(Path(part.file) for parts in rows.parts for part in parts if first_row is None)
        with refusing_misfits([trace for file in files for trace in read_traces(file)]):
            runs, numbers, paired_rows = _paired_with_tables(runs, tables, first_row, judge)

    first_rows = np.cumsum([0, *(len(table.values) for table in rows.tables)])  # of each run, among the rows of all
    place_of_row = np.full(first_rows[-1], -1)
    for number, piece in enumerate(pieces):
        places = np.flatnonzero((numbers == number) & (paired_rows >= 0))
        place_of_row[first_rows[piece.run] + piece.rows[paired_rows[places]]] = places
    return PairedFrames(runs, place_of_row[first_rows[rows.run_numbers] + rows.rows])


def _traced_places(rows: StateRows, runs: list[Run], judge: ValueJudge) -> Ints | None:
    """Return the places of `PairedFrames` from the tables' comments; None unless they account for all trajectories."""
    if any(len(parts) > 1 for parts in rows.parts):
        return None
    numbers_by_file: dict[str, list[int]] = {}  # a table that states its weights was cut into one for each walker
    for number, (part,) in enumerate(rows.parts):
        numbers_by_file.setdefault(part.file, []).append(number)
    rows_in_file = rows.rows - np.array([part.start for (part,) in rows.parts])[rows.run_numbers]
    first_places = np.cumsum([0, *map(len, runs)])
    places = np.full(len(rows.rows), -1)
    traced_runs: set[int] = set()
    for file, numbers in numbers_by_file.items():
        traces = read_traces(Path(file))
        if not traces:
            return None
        table = read_colvar(file, keep_repeats=True)
        if len(table.values) != sum(len(rows.tables[number].values) for number in numbers):
            return None
        place_of_row = np.full(len(table.values), -1)
        for number, run in enumerate(runs):
            found = traced_rows(traces, len(table.values), [run])
            if found is None:
                continue
            (run_rows,) = found
            require_traced_order(table, [run], found)
            check_tables_match_runs([run], [table], [Pairing(0, run_rows)], judge)
            place_of_row[run_rows[run_rows >= 0]] = first_places[number] + np.flatnonzero(run_rows >= 0)
            traced_runs.add(number)
        is_own = np.isin(rows.run_numbers, numbers)
        places[is_own] = place_of_row[rows_in_file[is_own]]
    return places if len(traced_runs) == len(runs) else None


def _pieces(rows: StateRows, n_trajectories: int) -> list[_Piece]:
    """Cut the runs' tables into one for each walker; or into their files, if each has its own trajectory."""
    by_walker = []
    by_file = []
    files = [table.file for table in rows.tables]
    for run, (table, parts) in enumerate(zip(rows.tables, rows.parts, strict=True)):
        if files.count(table.file) > 1:  # under one name, walkers of one length would pass for one table
            table = table._replace(file=f"walker {files[:run].count(table.file)} of {table.file}")
        walkers = table.walkers()
        for number, chosen in enumerate(walkers):
            name = table.file if len(walkers) == 1 else f"walker {number} of {table.file}"
            by_walker.append(_Piece(_with_rows(table, chosen, name), run, chosen))
        in_files = np.split(np.arange(len(table.values)), [part.start for part in parts[1:]])
        for part, chosen in zip(parts, in_files, strict=True):
            by_file.append(_Piece(_with_rows(table, chosen, part.file), run, chosen))
    if len(by_walker) > 1 and len(by_walker) < len(by_file) == n_trajectories:
        return by_file
    return by_walker


def _with_rows(table: Colvar, rows: Ints, name: str) -> Colvar:
    """Return a table of just these rows, under this name. A table that keeps all rows is not copied."""
    if len(rows) == len(table.values):
        return table
    return table._replace(file=name, values=table.values[rows], restarts=())


def _paired_with_tables(
    runs: list[Run], tables: list[Colvar], first_row: int | None, judge: ValueJudge
) -> tuple[list[Run], Ints, Ints]:
    """Pair all frames with rows; or else, where frames were stored more often than rows, those at the rows' times.

    Return the runs with those frames, and for each frame the number of its table and its row there, or -1.
    """
    try:
        return runs, *_pairs(runs, tables, first_row, judge)
    except PcavarsError as error:
        times = [table.column("time") for table in tables if table.has_ps]
        entries = list(dict.fromkeys(run.entry for run in runs))
        if len(times) != len(entries):
            times = [np.concatenate([np.zeros(0), *times])] * len(entries)
        masks = [_is_at(run, times[entries.index(run.entry)]) for run in runs]
        if all(mask.any() for mask in masks):
            fewer = [run.subset(mask) for run, mask in zip(runs, masks, strict=True)]
            with suppress(PcavarsError):
                return fewer, *_pairs(fewer, tables, first_row, judge)
        # In `fes`, --start counts rows, and only --stop chooses frames.
        raise PcavarsError(str(error).replace("--start, --stop or --step", "--stop")) from None


def _paired_with_hills(runs: list[Run], hills: Colvar, judge: ValueJudge) -> tuple[list[Run], Ints, Ints]:
    """Pair the frames that have the time of a hill with it, and return what `_paired_with_tables` does."""
    times = hills.column("time")
    fewer = [run.subset(_is_at(run, times)) for run in runs]
    fewer = [run for run in fewer if len(run)]
    if fewer:
        with suppress(PcavarsError):
            numbers, rows = _pairs(fewer, [hills], None, judge)
            stamps = np.concatenate([frame_stamps(run) for run in fewer])
            if (np.abs(times[rows] - stamps) <= rounding(stamps))[rows >= 0].all():
                return fewer, numbers, rows
    raise PcavarsError(
        f"the hills of {hills.file}, from {times[0]:g} to {times[-1]:g} ps, do not pair with the frames of "
        f"{runs[0].name} by their times. For --structures, give the run's COLVAR instead"
    )


def _is_at(run: Run, times: Floats) -> Mask:
    """Return for each chosen frame of a run whether it has one of these times in ps."""
    stamps = frame_stamps(run)
    if np.isnan(stamps).any():
        return np.zeros(len(run), bool)
    ascending = np.sort(times)
    slack = rounding(stamps)
    return np.searchsorted(ascending, stamps + slack, "right") > np.searchsorted(ascending, stamps - slack)


def _pairs(runs: list[Run], tables: list[Colvar], first_row: int | None, judge: ValueJudge) -> tuple[Ints, Ints]:
    """Return the table and the row, or -1, of each chosen frame. Raise if only the counts speak for that pairing."""
    with collected_warnings() as remarks:
        _, pairings = paired_tables(tables, runs, first_row, judge)
    numbers = np.concatenate([np.full(len(pairing.rows), pairing.table) for pairing in pairings])
    rows = np.concatenate([pairing.rows for pairing in pairings])
    is_one_each = len(tables) in (len(runs), len({run.entry for run in runs}))
    if first_row is None or not is_one_each:
        ends = np.cumsum([len(run) for run in runs])[:-1]
        for run, run_numbers, run_rows in zip(runs, np.split(numbers, ends), np.split(rows, ends), strict=True):
            in_first_table = (run_numbers == run_numbers[0]) & (run_rows >= 0)
            table = tables[run_numbers[0]]
            _require_one_pace(run.subset(in_first_table), table, run_rows[in_first_table], judge, is_one_each)
    if any(remark.startswith(_GUESSED) for remark in remarks):
        raise PcavarsError(
            f"neither times nor values show which row of {tables[0].file} belongs to which frame of {runs[0].name}. "
            "Give the first frame's row with --first-row: 0 for GROMACS and LAMMPS, and for Amber and OpenMM, which "
            "store no frame for step 0, the number of rows to a frame"
        )
    for remark in remarks:
        warn(remark)
    return numbers, rows


def _require_one_pace(run: Run, table: Colvar, rows: Ints, judge: ValueJudge, is_one_each: bool) -> None:
    """Raise if a run's frames and their `rows` advance by different times, unless the values bear the pairing out.

    `is_one_each` says whether there are as many trajectories as tables, which decides the cure.
    """
    frame_step = spacing(frame_stamps(run))
    if not frame_step or not table.has_ps:
        return
    row_step = spacing(table.column("time")[rows])
    if abs(row_step - frame_step) <= _SAME_PACE * frame_step + 2 * rounding(frame_stamps(run)):
        return
    if next(judge.evidence(run, [table], rows), 0.0) >= HINT:
        return
    cure = "Give a trajectory for each COLVAR, in their order"
    if is_one_each:
        cure = "If they are of one run, and only the times are wrong, give the first frame's row with --first-row"
    raise PcavarsError(
        f"the frames of {run.name} are {frame_step:g} ps apart, but the rows of {table.file} that they would get are "
        f"{row_step:g} ps apart. {cure}"
    )
