"""The rows of frames in a table of ours, whose comments state the file and the frame of each row."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.text import stream_lines
from pcavars.io.timeline import rounding
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings, listing, warn

_MISFIT = "does not follow the frames of"  # what the pairing warns of, where scores and frames disagree
_COUNT = r"(\d{1,12})"
_TRACE = re.compile(
    rf'# rows? {_COUNT}(?:-{_COUNT})?: frames? {_COUNT}(?:-\d+)?(?: by (-?\d{{1,12}}))? of ("(?:[^"\\]|\\.)*")',
    re.ASCII,
)


class RowTrace(NamedTuple):
    """One comment: `n_rows` rows from `first_row` on are the frames of `file` from `first_frame` on, `step` apart."""

    file: str
    first_row: int
    n_rows: int
    first_frame: int
    step: int


def read_traces(path: Path) -> list[RowTrace]:
    """Read the comments that `origin_comments` wrote above the rows of a table; none for any other table."""
    traces = []
    for line in takewhile(lambda line: line.startswith("#"), stream_lines(path)):
        found = _TRACE.fullmatch(line.strip())
        if found is None:
            continue
        first_row, last_row, first_frame, step, quoted = found.groups()
        try:
            file = json.loads(quoted)
        except ValueError:
            return []
        count = int(last_row or first_row) - int(first_row) + 1
        traces.append(RowTrace(file, int(first_row), count, int(first_frame), int(step or 1)))
    return traces


def traced_rows(traces: Sequence[RowTrace], n_rows: int, runs: Sequence[Run]) -> list[Ints] | None:
    """Return for each run the row of each of its frames, with -1 for a frame that has none.

    Return None if the comments cannot tell: the table no longer has its `n_rows` rows, or names other files.
    """
    ends = np.cumsum([0, *(trace.n_rows for trace in traces)])
    if ends[-1] != n_rows or any(trace.n_rows < 1 for trace in traces):
        return None
    if [trace.first_row for trace in traces] != ends[:-1].tolist():
        return None
    traces_by_file = _by_file(traces)

    rows_by_run = []
    for run in runs:
        origins = run.origins()
        rows = np.full(len(run), -1)
        order = np.argsort(origins.file_numbers, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(origins.file_numbers[order])) + 1):
            file = Path(origins.files[origins.file_numbers[places[0]]]).resolve()
            endings = (Path(*file.parts[start:]) for start in range(len(file.parts)))
            of_file = next(filter(None, map(traces_by_file.get, endings)), None)
            if of_file is None:
                return None
            rows[places] = _rows_of_frames(of_file, origins.frames[places])
        rows_by_run.append(rows)
    return rows_by_run


def require_traced_order(table: Colvar, runs: Sequence[Run], rows_by_run: Sequence[Ints]) -> None:
    """Raise if a table's times show that its rows, as `traced_rows` gives them, are not where its comments say.

    The times must be those of the frames, or else rise with them, as they do if they count frames or a --timestep.
    """
    if table.times is None:
        return
    for run, rows in zip(runs, rows_by_run, strict=True):
        has_row = rows >= 0
        times = table.times[rows[has_row]]
        stamps = frame_stamps(run)[has_row]
        if (np.abs(times - stamps) <= rounding(stamps)).all():
            continue
        origins = run.origins()
        is_one_file = np.diff(origins.file_numbers[has_row]) == 0
        is_against = np.sign(np.diff(times)) != np.sign(np.diff(origins.frames[has_row]))
        if (is_one_file & is_against).any():
            raise PcavarsError(
                f"the times in {table.file} are not those of the frames of {run.name} that its comments give its "
                "rows. Were the rows sorted? Write the table again with 'pcavars project'"
            )


@contextmanager
def refusing_misfits(traces: Sequence[RowTrace]) -> Iterator[None]:
    """Turn the warning that a table's scores do not follow the frames into an error, if it has these unused `traces`.

    Then its comments and its values both speak against the pairing.
    """
    with collected_warnings() as remarks:
        yield
    for remark in remarks:
        if traces and _MISFIT in remark:
            files = listing(dict.fromkeys(trace.file for trace in traces))
            raise PcavarsError(f"{remark} The table was written from {files}. Give those files")
        warn(remark)


def frame_stamps(run: Run) -> Floats:
    """Return the times (T,) in ps that a run's file states for its chosen frames; NaN if it states none."""
    clock = run.clock
    if not clock.in_ps or clock.stamps is None:
        return np.full(len(run), np.nan)
    return clock.stamps[run.frames]


def _by_file(traces: Sequence[RowTrace]) -> dict[Path, list[RowTrace]]:
    """Group the traces by their file's full path. A name that leads to no file from here is kept as a path's ending."""
    traces_by_file: dict[Path, list[RowTrace]] = {}
    for trace in traces:
        file = Path(trace.file)
        if os.path.isfile(file):
            file = file.resolve()
        traces_by_file.setdefault(file, []).append(trace)
    return traces_by_file


def _rows_of_frames(traces: Sequence[RowTrace], frames: Ints) -> Ints:
    """Return the row of each of these frames of one file, whose `traces` are given; -1 for a frame without one."""
    stated = np.concatenate([trace.first_frame + trace.step * np.arange(trace.n_rows) for trace in traces])
    rows = np.concatenate([trace.first_row + np.arange(trace.n_rows) for trace in traces])
    order = np.argsort(stated, kind="stable")
    nearest = order[np.minimum(np.searchsorted(stated, frames, sorter=order), len(order) - 1)]
    return np.where(stated[nearest] == frames, rows[nearest], -1)
