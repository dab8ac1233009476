"""From whatever the user passed to runs: readers with their frames and atoms chosen."""

import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.frames.tears import tear_watch_for
from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.internal import typical_step
from pcavars.io.atoms import Selection
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.trajectories.damage import damage_error
from pcavars.io.trajectory.continuity import continuous_runs, with_chosen_frames, without_repeats_between
from pcavars.io.trajectory.parts import with_parts_joined
from pcavars.io.trajectory.readers import XyzReader
from pcavars.io.trajectory.runs import Run, Runner
from pcavars.io.trajectory.sources import FrameSource, ReadOptions, in_topology
from pcavars.support.aliases import Data, Floats, Ints
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.items import as_list, is_mdanalysis

_SHRUNKEN = 3.5  # a structure that is this many times too small was read in the wrong unit, which makes it ten times


def open_table(item: Any, names: Sequence[str] = (), keep_repeats: bool = False) -> Colvar:
    """Read a COLVAR file, or make a table of an array (T, m). A table is returned as it is.

    An array's columns get these `names`, or else f1, f2, ... `keep_repeats` keeps the rows that a restart repeats.
    """
    if isinstance(item, Colvar):
        return item
    if isinstance(item, str | os.PathLike):
        return read_colvar(Path(item), keep_repeats)
    values = _as_rows(item, len(names))
    if values.ndim != 2 or (names and values.shape[1] != len(names)):
        raise PcavarsError(
            f"expected a COLVAR file, or an array with one column for each of {listing(names) or 'the features'}; "
            f"found {type(item).__name__} of shape {values.shape}"
        )
    names = names or [f"f{n + 1}" for n in range(values.shape[1])]
    return Colvar("the array", tuple(names), values, np.zeros(len(names)))


def _as_rows(item: Any, n_columns: int) -> Floats:
    """Turn the user's data into an array. A flat list is one row if several columns are expected, else one column."""
    if is_mdanalysis(item):
        return np.zeros(0)
    values = np.asarray(item, dtype=float)
    if values.ndim != 1 or not values.size:
        return values
    if n_columns > 1:
        return values[None]
    return values[:, None]


def open_runs(
    data: Data, selection: Selection, names: Sequence[str], options: ReadOptions, engine: Runner, tables: Data = None
) -> list[Run]:
    """Open each entry of the user's data, and return its continuous runs with the chosen frames.

    Files that continue each other are joined into one run, unless `options.separate` is set.

    Args:
        data: A trajectory, a table or an array, or a list of these.
        selection: The atoms to read. If there are none, the entries are tables.
        names: The arguments to read from tables.
        options: Which frames to take, and how to read them.
        engine: What opens the files, here or on remote workers.
        tables: With both atoms and arguments, a table of the arguments for each entry of `data`.
    """
    items = as_list(data)
    _check_tables(tables, len(items), selection, names)
    sources = [_as_source(item) for item in items]
    if options.topology is not None:
        if not len(selection):
            raise PcavarsError("--topology is for a CV of atoms, and this one has only columns")
        located = in_topology(selection, options.topology, options.match, options.structure, options.chain)
        sources = [FrameSource(source.item, located=located) for source in sources]
        options = replace(options, topology=None)
    if engine.remote:
        sources = [source.portable(selection, options) for source in sources]
    runs_by_entry = engine.each(partial(_open_entry, selection, names, options), list(enumerate(sources)))
    runs = [run for runs_of_entry in runs_by_entry for run in runs_of_entry]
    if len(items) > 1 and not options.separate:
        join = partial(with_parts_joined, _kinds_of_entries(sources, options), not options.keep_repeats)
        runs = engine.each(join, [runs])[0]
    _refuse_damage(runs, options)
    drops_repeats = len(items) > 1 and not options.keep_repeats and isinstance(options.frames, slice | None)
    if drops_repeats and _overlap_in_time(runs):
        runs = engine.each(without_repeats_between, [runs])[0]
    chosen = []
    for _, runs_of_entry in groupby(runs, lambda run: run.entry):
        chosen += with_chosen_frames(list(runs_of_entry), options)
    if tables is None:
        return chosen
    return _with_arguments(chosen, [open_table(table, names) for table in as_list(tables)], names)


def open_runs_for(
    projector: Projector, data: Data, options: ReadOptions, engine: Runner, tables: Data = None
) -> list[Run]:
    """Open the user's data for the atoms and arguments that a projector needs, as runs that warn of torn molecules.

    `tables` gives the arguments of each trajectory, for a projector that has both atoms and arguments.
    """
    if isinstance(projector.atomic, Coordinates):
        options = replace(options, structure=projector.atomic.target)
    runs = open_runs(data, projector.selection, projector.argument_names, options, engine, tables)
    if projector.atomic is None:
        return runs
    if isinstance(projector.atomic, Coordinates) and options.length_units is None:
        _check_xyz_units(runs, projector.atomic, engine)
    return with_tear_watch(runs, projector.atomic)


def with_tear_watch(runs: list[Run], space: Space) -> list[Run]:
    """Return runs that warn of torn molecules as they stream, and that give a space of coordinates whole frames."""
    return [replace(run, watch=tear_watch_for(space)) for run in runs]


def time_unit_of(runs: list[Run]) -> str:
    """Name the unit of time for a table that lists each run with its own times: "ps", "frames" or "ps_or_frames"."""
    are_timed = {bool(run.timed) for run in runs}
    if are_timed == {True}:
        return "ps"
    if are_timed == {False}:
        return "frames"
    return "ps_or_frames"


def warn_of_frame_times(runs: list[Run], consequence: str, always: bool) -> None:
    """Warn about the first run whose times count frames, though they might be taken for ps.

    Args:
        runs: The runs to look at.
        consequence: What follows from that for the caller's result, in words.
        always: Also warn about a file that stores no times at all.
    """
    for run in runs:
        is_file = Path(run.files[0].name).is_file()
        if not run.timed and (run.clock.doubt or (always and is_file)):
            reason = run.clock.doubt or "it stores no times"
            warn(f"{run.name}: {reason}, so {consequence}. Give the ps between its frames with --timestep")
            return


def warn_if_rescaled(name: str, found: float, expected: float) -> None:
    """Warn if a typical distance `found` in the XYZ file `name` is far below the `expected` one, both in nm.

    XYZ files do not state their unit, and are read in Angstrom.
    """
    if _SHRUNKEN * found < expected:
        warn(
            f"{name} was read in Angstrom, and its atoms are about ten times too close. "
            "If it is in nm, as 'plumed driver' assumes, pass --length-units nm"
        )


def _check_xyz_units(runs: list[Run], space: Coordinates, engine: Runner) -> None:
    """Warn about each run from an XYZ file whose first frame is far smaller than the space's target."""
    for run in runs:
        if isinstance(run.files[0].reader, XyzReader):
            first = engine.each(Run.first, [run])[0]
            warn_if_rescaled(run.name, typical_step(space.whole(first)[0]), typical_step(space.target))


def _check_tables(tables: Data, n_trajectories: int, selection: Selection, names: Sequence[str]) -> None:
    """Raise unless a CV of both atoms and named arguments has one table for each trajectory, and any other has none."""
    if not len(selection) or not names:
        if tables is not None:
            raise PcavarsError("--colvar is for a reference that has both atoms and arguments")
    elif tables is None or len(as_list(tables)) != n_trajectories:
        raise PcavarsError(
            f"this CV has atoms and the arguments {listing(names)}. Give one COLVAR file for each trajectory, with "
            "--colvar"
        )


def _as_source(item: Any) -> FrameSource:
    """Wrap an entry of the user's data in a FrameSource, unless it is one."""
    if isinstance(item, FrameSource):
        return item
    return FrameSource(item)


def _open_entry(
    selection: Selection, names: Sequence[str], options: ReadOptions, entry: tuple[int, FrameSource]
) -> list[Run]:
    """Open one entry of the data, given as its number and its source, and split it into continuous runs.

    It is a trajectory if the `selection` has atoms, and otherwise a table with the columns `names`.
    """
    number, source = entry
    if len(selection):
        reader, atoms = source.open(selection, options)
        if reader.damage and not reader.n_frames:
            raise damage_error(reader.damage, 0)
        stored = Run(np.arange(reader.n_frames), reader, atoms, entry=number)
    else:
        table = open_table(source.item, names, options.keep_repeats)
        stored = Run(np.arange(len(table.values)), table=table, columns=table.slots(names), entry=number)
    if not len(stored):
        raise PcavarsError(f"{stored.name} has no frame with coordinates")
    return continuous_runs(stored, source.file_breaks(), options)


def _kinds_of_entries(sources: Sequence[FrameSource], options: ReadOptions) -> list[Hashable]:
    """Return for each entry what it must share with another to be of the same run: its system, and any state."""
    states: Sequence[str] = options.file_states
    if len(states) != len(sources):
        states = [""] * len(sources)
    numbers: dict[Hashable, int] = {}
    kinds: list[Hashable] = []
    for source, state in zip(sources, states, strict=True):
        system = None
        if source.located is not None:
            system = (source.located.system_size, source.located.table.tobytes())
        kinds.append(numbers.setdefault((system, state), len(numbers)))
    return kinds


def _refuse_damage(runs: list[Run], options: ReadOptions) -> None:
    """Raise if a run ends where its file is damaged, unless the chosen frames do without what is lost."""
    for run in runs:
        if run.reader is not None and run.reader.damage:
            n_sound = len(run) if run.parts else run.length
            if not _all_chosen_before(options.frames, n_sound):
                raise damage_error(run.reader.damage, n_sound)


def _all_chosen_before(frames: slice | Sequence[int] | None, end: int) -> bool:
    """Tell whether the user's choice of `frames` does without those from `end` on, where a damaged file breaks off.

    A negative number counts from the file's true end, which is unknown. A list that is too long is refused later.
    """
    if frames is None:
        return False
    if not isinstance(frames, slice):
        return all(frame >= 0 for frame in frames)
    is_backward = (frames.step or 1) < 0
    if is_backward:
        return frames.start is not None and 0 <= frames.start < end and (frames.stop or 0) >= 0
    return frames.stop is not None and 0 <= frames.stop <= end and (frames.start or 0) >= 0


def _overlap_in_time(runs: list[Run]) -> bool:
    """Tell whether any run starts after the start of the one before it, and not after its end."""
    spans = [run.clock.stamps[run.frames[[0, -1]]] for run in runs if run.clock.stamps is not None]
    return any(start < next_start <= end for (start, end), (next_start, _) in pairwise(spans))


def _with_arguments(runs: list[Run], tables: list[Colvar], names: Sequence[str]) -> list[Run]:
    """Pair each frame of the runs with its row in the `tables`, from which it takes the columns `names`.

    Frames without a row are left out, with a warning.
    """
    from pcavars.io.trajectory.part_tables import pair_frames

    pairings = iter(pair_frames(runs, tables))
    paired = []
    for run in runs:
        table, rows = _arguments_of(run, pairings, tables, names)
        has_row = rows >= 0
        if not has_row.all():
            files, numbers, frames = run.subset(~has_row).origins()[:3]
            warn(f"{table.file} has no row for frame {frames[0]} of {files[numbers[0]]}, which is left out")
        paired.append(replace(run, table=table, columns=table.slots(names), rows=rows).subset(has_row))
    return [run for run in paired if len(run)]


def _arguments_of(
    run: Run, pairings: Iterator[tuple[int, Ints]], tables: list[Colvar], names: Sequence[str]
) -> tuple[Colvar, Ints]:
    """Take as many `pairings` as cover a run. Return one table with its columns `names`, and each frame's row or -1."""
    own = []
    n_paired = 0
    while n_paired < len(run):
        number, rows = next(pairings)
        own.append((tables[number], rows))
        n_paired += len(rows)
    if len(own) == 1:
        return own[0]
    first = own[0][0]
    values = np.concatenate([table.values[rows[:, None], table.slots(names)] for table, rows in own])
    has_row = np.concatenate([rows >= 0 for _, rows in own])
    gathered = Colvar(f"{first.file} ... {own[-1][0].file}", tuple(names), values, first.periods[first.slots(names)])
    return gathered, np.where(has_row, np.arange(len(run)), -1)
