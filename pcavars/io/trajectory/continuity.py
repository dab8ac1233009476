"""Parting what a source stores into continuous runs, each frame counted once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pcavars.io.timeline import RECENT, stretches
from pcavars.io.trajectory.clock import decimal_times
from pcavars.io.trajectory.parts import find_chains
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings, number_of, warn

_MEETING = 0.25  # of the distance between unrelated frames
_MANY_VALUES = 9  # in a frame: one number can agree by chance, and so many cannot
_HOW_TO_KEEP = "--keep-repeats keeps them"


def continuous_runs(source: Run, file_breaks: Sequence[int], options: ReadOptions) -> list[Run]:
    """Split a Run of all frames that one source stores into its continuous runs, each with all its frames.

    A run ends where the clock starts again, where another walker's rows begin, and at those of the frames
    `file_breaks` at which the next file does not go on. Frames that a restart computed again are dropped, if the
    `options` allow that.
    """
    walkers = []
    if source.reader is None and source.table is not None:
        walkers = source.table.walkers()
    if len(walkers) > 1:
        parts = _parts_by_walker(source, walkers, options.by_walker)
    else:
        parts = _parts_by_clock(source, options)
    runs = []
    for part in parts:
        pieces = np.split(part, np.searchsorted(part, file_breaks))
        runs += _rejoined([replace(source, frames=piece) for piece in pieces if len(piece)], options)
    return runs


def _rejoined(files: list[Run], options: ReadOptions) -> list[Run]:
    """Join the runs of those files of one Universe that continue each other in the order in which it has them."""
    if len(files) < 2 or options.separate or options.file_states or not _can_compare_values(files[0]):
        return files
    may_drop = not options.keep_repeats and isinstance(options.frames, slice | None)
    runs: list[list[Ints]] = []
    for earlier, later in pairwise([None, *files]):
        assert later is not None
        with collected_warnings():  # they would call all files by the Universe's name
            chains = [] if earlier is None else find_chains([earlier, later], may_drop)
        if len(chains) == 1 and chains[0][-1].frames[0] == later.frames[0]:
            runs[-1][-1] = chains[0][0].frames
            runs[-1].append(later.frames)
        else:
            runs.append([later.frames])
    return [replace(files[0], frames=np.concatenate(frames)) for frames in runs]


def _parts_by_walker(source: Run, walkers: list[Ints], must_separate: bool) -> list[Ints]:
    """Return the rows of each continuous run in the source's table, given the rows of each of its `walkers`.

    Walkers whose rows are interleaved stay together as one part, unless `must_separate`: only tICA needs them apart,
    and for all else the rows keep their order.
    """
    stamps = source.clock.stamps
    parts = []
    for rows in walkers:
        if stamps is None:
            parts.append(rows)
        else:
            parts += [rows[stretch] for stretch in stretches(stamps[rows])]
    keeps_order = (np.diff(np.concatenate(parts)) > 0).all()
    if must_separate or keeps_order:
        return parts
    return [source.frames]


def _parts_by_clock(source: Run, options: ReadOptions) -> list[Ints]:
    """Return the frames of each continuous run in a source, by its times. Warn of repeated frames that are dropped.

    They are dropped only from a trajectory that can be read ahead, and not if the user has asked to keep them or has
    listed frames by number.
    """
    stamps = source.clock.stamps
    if stamps is None:
        return [source.frames]
    can_read_ahead = source.reader is not None and source.reader.rereadable
    has_listed_frames = not isinstance(options.frames, slice | None)
    if not can_read_ahead or options.keep_repeats or has_listed_frames:
        return stretches(stamps)
    parts = stretches(stamps, lambda frames: _stored_values(source, frames))
    n_dropped = len(stamps) - sum(map(len, parts))
    if n_dropped:
        warn(f"{source.name}: dropped {number_of(n_dropped, 'frame')} whose times a restart repeats; {_HOW_TO_KEEP}")
    return parts


def without_repeats_between(runs: list[Run]) -> list[Run]:
    """Return the runs, each cut off where the next file goes on from a checkpoint inside it."""
    trimmed = [_cut_at_restart(run, following) for run, following in pairwise(runs)]
    return [*trimmed, runs[-1]]


def _cut_at_restart(run: Run, following: Run) -> Run:
    """Return the run without its last frames, with a warning, if the `following` file's run computed them again."""
    stamps = run.clock.stamps
    following_stamps = following.clock.stamps
    if stamps is None or following_stamps is None:
        return run
    is_comparable = run.entry != following.entry and run.clock.in_ps == following.clock.in_ps
    if not (is_comparable and _can_compare_values(run) and _can_compare_values(following)):
        return run
    restart_time = following_stamps[following.frames[0]]
    kept = run.frames[stamps[run.frames] < restart_time]
    # A run that only starts at a later time is no restart: the two must also meet in their values.
    if not (RECENT <= len(kept) < len(run) and _meet_in_values(run, kept, following)):
        return run
    dropped = number_of(len(run) - len(kept), "frame")
    warn(f"{run.name}: dropped its last {dropped}, whose times {following.name} repeats; {_HOW_TO_KEEP}")
    return replace(run, frames=kept)


def with_chosen_frames(runs: list[Run], options: ReadOptions) -> list[Run]:
    """Return the runs of one entry with only the frames that `options.frames` chooses, and with their times.

    Frames are counted through all the runs, but for each walker anew if walkers are kept apart. A run of which no
    frame is chosen is left out.
    """
    first = runs[0]
    if options.by_walker and len(runs) > 1 and first.table is not None and len(first.table.walkers()) > 1:
        return [chosen for run in runs for chosen in with_chosen_frames([run], options)]
    all_stretches = tuple(run.frames for run in runs)
    all_frames = np.concatenate(all_stretches)
    name = first.name
    if len(all_frames) < first.length:
        name += ", without repeats,"
    places = _chosen_places(options.frames, len(all_frames), name)
    run_of_place = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[places]

    chosen = []
    changes_of_run = np.flatnonzero(np.diff(run_of_place)) + 1
    for start, stop in pairwise([0, *changes_of_run.tolist(), len(places)]):
        run = runs[run_of_place[start]]
        frames = all_frames[places[start:stop]]
        times = _times(run, frames, places[start:stop], options.timestep)
        timed = options.timestep is not None or run.clock.in_ps
        chosen.append(replace(run, frames=frames, times=times, timed=timed, stretches=all_stretches))
    return chosen


def in_one_time_unit(runs: list[Run]) -> list[Run]:
    """Return the runs with times that can be compared or pooled: in ps if all have ps, and else in frames."""
    if all(run.timed for run in runs):
        return runs
    in_frames = []
    for run in runs:
        if run.timed:
            run = replace(run, times=run.places.astype(float), timed=False)
        in_frames.append(run)
    return in_frames


def _times(run: Run, frames: Ints, places: Ints, timestep: float | None) -> Floats | None:
    """Return the times of some `frames` of a run, or None if its reader will give them in ps as it reads.

    `places` counts these frames within their entry. With the user's `timestep` in ps, they are that far apart. A run
    whose clock is not in ps gets the places themselves.
    """
    clock = run.clock
    if timestep is not None:
        return timestep * places.astype(float)
    if not clock.in_ps:
        return places.astype(float)
    if clock.stamps is None:
        return None
    if run.reader is None:
        return clock.stamps[frames]
    return decimal_times(clock.stamps[frames])


def _chosen_places(choice: slice | Sequence[int] | None, count: int, name: str) -> Ints:
    """Return the numbers that a slice or a list chooses among `count` frames; all of them for None.

    Raise, calling the trajectory `name`, if it chooses none, or one that does not exist.
    """
    if choice is None:
        choice = slice(None)
    if isinstance(choice, slice) and choice.step == 0:
        raise PcavarsError("the step between frames cannot be 0")
    try:
        if isinstance(choice, slice):
            places = np.arange(count)[choice]
        else:
            places = np.arange(count)[list(choice)]  # a tuple would index axes
    except (IndexError, TypeError):
        raise PcavarsError(f"{name} has the frames 0 to {count - 1}; others were asked for") from None
    if places.ndim != 1 or not len(places):
        raise PcavarsError(f"{name} has {count} frames, and none is left to use. Check start, stop and step")
    return places


def _can_compare_values(run: Run) -> bool:
    """Return whether a run's values can show a restart: its reader can read ahead, or its table has one walker."""
    if run.reader is not None:
        return run.reader.rereadable
    return run.table is not None and len(run.table.walkers()) == 1


def _meet_in_values(run: Run, kept: Ints, following: Run) -> bool:
    """Return whether the `following` run's first frame is much nearer to `run`'s frame of that time than others are.

    `kept` are the frames of `run` before that time. A sample of them gives the distance between unrelated frames.
    """
    restart = _stored_values(following, following.frames[:1])[0]
    sample = _stored_values(run, kept[:: max(len(kept) // RECENT, 1)])
    at_that_time = _stored_values(run, run.frames[len(kept) : len(kept) + 1])[0]
    if len(restart) != len(at_that_time):
        return False
    usual_distance = np.median(np.abs(sample - at_that_time).mean(axis=1))
    distance = np.abs(restart - at_that_time).mean()
    if len(restart) < _MANY_VALUES:
        return bool(distance <= _MEETING**4 * usual_distance)
    return bool(distance <= _MEETING * usual_distance)


def _stored_values(run: Run, frames: Ints) -> Floats:
    """Read the values (frames, m) of a run's source in these frames: its raw coordinates, or else its columns."""
    try:
        if run.reader is not None and run.atoms is not None:
            return np.nan_to_num(run.reader.read(frames, run.atoms).positions.reshape(len(frames), -1))
        assert run.table is not None
        return np.nan_to_num(run.table.values[frames[:, None], run.columns])
    finally:
        run.close()
