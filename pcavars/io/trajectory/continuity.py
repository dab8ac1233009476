"""Parting what a source stores into continuous runs, each frame counted once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pcavars.io.timeline import RECENT, stretches
from pcavars.io.trajectory.clock import decimal_times
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, number_of, warn

_MEETING = 0.25  # of the distance between unrelated frames
_KEEP = "--keep-repeats keeps them"


def continuous_runs(source: Run, file_breaks: Sequence[int], options: ReadOptions) -> list[Run]:
    """From a Run of all that a source stores: the runs in it, each with all its frames."""
    table, stamps = source.table, source.clock.stamps
    if source.reader is None and table is not None and len(walkers := table.walkers()) > 1:
        # Only tICA needs them apart. For all else the rows keep their order.
        apart = [rows[run] for rows in walkers for run in _by_clock(stamps, rows)]
        is_in_order = bool((np.diff(np.concatenate(apart)) > 0).all())
        parts = apart if options.by_walker or is_in_order else [source.frames]
    elif stamps is None:
        parts = [source.frames]
    else:
        may_drop = source.reader is not None and source.reader.rereadable and not options.keep_repeats
        is_listed = not isinstance(options.frames, slice | None)
        parts = stretches(stamps, (lambda frames: _values(source, frames)) if may_drop and not is_listed else None)
        if dropped := len(stamps) - sum(map(len, parts)):
            warn(f"{source.name}: dropped {number_of(dropped, 'frame')} whose times a restart repeats; {_KEEP}")
    parts = [piece for part in parts for piece in np.split(part, np.searchsorted(part, file_breaks)) if len(piece)]
    return [replace(source, frames=part) for part in parts]


def without_repeats_between(runs: list[Run]) -> list[Run]:
    """Where the next file goes on from a checkpoint inside this one, drop this one's frames from there on."""
    trimmed = []
    for run, following in pairwise(runs):
        ours, theirs = run.clock.stamps, following.clock.stamps
        is_comparable = run.entry != following.entry and run.clock.in_ps == following.clock.in_ps
        if ours is not None and theirs is not None and is_comparable and _may_look(run) and _may_look(following):
            kept = run.frames[ours[run.frames] < theirs[following.frames[0]]]
            # A run that only starts at a later time is no restart: the two must also meet in their values.
            if RECENT <= len(kept) < len(run) and _meets(run, kept, following):
                count = len(run) - len(kept)
                warn(
                    f"{run.name}: dropped its last {number_of(count, 'frame')}, whose times {following.name} repeats; "
                    f"{_KEEP}"
                )
                run = replace(run, frames=kept)
        trimmed.append(run)
    return [*trimmed, runs[-1]]


def with_chosen_frames(runs: list[Run], options: ReadOptions) -> list[Run]:
    """The runs of one entry, with the frames that the user chose and their times. Some runs may be left with none."""
    if options.by_walker and runs[0].table is not None and len(runs[0].table.walkers()) > 1 and len(runs) > 1:
        return [chosen for run in runs for chosen in with_chosen_frames([run], options)]
    counted = np.concatenate([run.frames for run in runs])
    name = runs[0].name + ", without repeats," * (len(counted) < runs[0].length)
    places = _chosen(options.frames, len(counted), name)
    owners = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[places]
    chosen, whole = [], tuple(run.frames for run in runs)
    for part in np.split(np.arange(len(places)), np.flatnonzero(np.diff(owners)) + 1):
        run, frames = runs[owners[part[0]]], counted[places[part]]
        timed = options.timestep is not None or run.clock.in_ps
        times = _times(run, frames, places[part], options.timestep)
        chosen.append(replace(run, frames=frames, times=times, timed=timed, stretches=whole))
    return chosen


def in_one_time_unit(runs: list[Run]) -> list[Run]:
    """For times that will be compared or pooled: unless all runs have ps, all count frames."""
    if all(run.timed for run in runs):
        return runs
    return [replace(run, times=run.places.astype(float), timed=False) if run.timed else run for run in runs]


def _by_clock(stamps: Floats | None, rows: Ints) -> list[Ints]:
    return [np.arange(len(rows))] if stamps is None else stretches(stamps[rows])


def _times(run: Run, frames: Ints, places: Ints, timestep: float | None) -> Floats | None:
    clock = run.clock
    if timestep is not None or not clock.in_ps:
        return (timestep or 1.0) * places.astype(float)
    if clock.stamps is None:
        return None
    return clock.stamps[frames] if run.reader is None else decimal_times(clock.stamps[frames])


def _chosen(choice: slice | Sequence[int] | None, count: int, name: str) -> Ints:
    if isinstance(choice, slice) and choice.step == 0:
        raise PcavarsError("the step between frames cannot be 0")
    try:
        rows = slice(None) if choice is None else choice
        frames = np.arange(count)[rows if isinstance(rows, slice) else list(rows)]  # a tuple would index axes
    except (IndexError, TypeError):
        raise PcavarsError(f"{name} has the frames 0 to {count - 1}; others were asked for") from None
    if frames.ndim != 1 or not len(frames):
        raise PcavarsError(f"{name} has {count} frames, and none is left to use. Check start, stop and step")
    return frames


def _may_look(run: Run) -> bool:
    if run.reader is not None:
        return run.reader.rereadable
    return run.table is not None and len(run.table.walkers()) == 1


def _meets(run: Run, kept: Ints, following: Run) -> bool:
    """Whether the following run's first frame is much nearer to this run's at that time than to its other frames."""
    first, others = _values(following, following.frames[:1])[0], _values(run, kept[:: max(len(kept) // RECENT, 1)])
    at_that_time = _values(run, run.frames[len(kept) : len(kept) + 1])[0]
    if len(first) != len(at_that_time):
        return False
    usual = np.median(np.abs(others - at_that_time).mean(axis=1))
    # One number can agree by chance, and many cannot.
    return bool(np.abs(first - at_that_time).mean() <= (_MEETING if len(first) >= 9 else _MEETING**4) * usual)


def _values(run: Run, frames: Ints) -> Floats:
    """(frames, m): the coordinates as they are stored, or else the columns."""
    try:
        if run.reader is not None and run.atoms is not None:
            return np.nan_to_num(run.reader.read(frames, run.atoms).positions.reshape(len(frames), -1))
        assert run.table is not None
        return np.nan_to_num(run.table.values[frames[:, None], run.columns])
    finally:
        run.close()
