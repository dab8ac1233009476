"""From whatever the user passed to runs: readers with their frames and atoms chosen."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.frames.tears import TearWatch
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.internal import typical_step
from pcavars.io.atoms import Selection
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.trajectories.damage import damage_error
from pcavars.io.trajectory.continuity import continuous_runs, with_chosen_frames, without_repeats_between
from pcavars.io.trajectory.readers import XyzReader
from pcavars.io.trajectory.runs import Run, Runner
from pcavars.io.trajectory.sources import FrameSource, ReadOptions, in_topology
from pcavars.support.aliases import Data
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.items import as_list, is_mdanalysis


def open_table(item: Any, names: Sequence[str] = (), keep_repeats: bool = False) -> Colvar:
    """A COLVAR file, or an array (T, m) whose columns get these names. A table stays as it is."""
    if isinstance(item, Colvar):
        return item
    if isinstance(item, str | os.PathLike):
        return read_colvar(Path(item), keep_repeats)
    values = np.zeros(0) if is_mdanalysis(item) else np.asarray(item, dtype=float)
    if values.ndim == 1 and values.size:
        values = values[None] if len(names) > 1 else values[:, None]
    if values.ndim != 2 or values.shape[1] != (len(names) or values.shape[1]):
        raise PcavarsError(
            f"expected a COLVAR file, or an array with one column for each of {listing(names) or 'the features'}; "
            f"found {type(item).__name__} of shape {values.shape}"
        )
    names = names or [f"f{n + 1}" for n in range(values.shape[1])]
    return Colvar("the array", tuple(names), values, np.zeros(len(names)))


def open_runs(
    data: Data, selection: Selection, names: Sequence[str], options: ReadOptions, engine: Runner, tables: Data = None
) -> list[Run]:
    """Open each entry of `data`. With both atoms and named arguments, `tables` gives the arguments."""
    items = as_list(data)
    if len(selection) and names and (tables is None or len(as_list(tables)) != len(items)):
        raise PcavarsError(
            f"this CV has atoms and the arguments {listing(names)}. Give one COLVAR file for each trajectory, with "
            "--colvar (arguments=...)"
        )
    if tables is not None and not (len(selection) and names):
        raise PcavarsError("--colvar (arguments=...) is for a reference that has both atoms and arguments")
    sources = [item if isinstance(item, FrameSource) else FrameSource(item) for item in items]
    if options.topology is not None:
        if not len(selection):
            raise PcavarsError("--topology is for a CV of atoms, and this one has only columns")
        located = in_topology(selection, options.topology, options.match)
        sources, options = (
            [FrameSource(source.item, located=located) for source in sources],
            replace(options, topology=None),
        )
    if engine.remote:
        sources = [source.portable(selection, options) for source in sources]
    opened = engine.each(partial(_open, selection, names, options), list(enumerate(sources)))
    runs = [run for entry in opened for run in entry]
    if len(items) > 1 and not options.keep_repeats and isinstance(options.frames, slice | None):
        runs = engine.each(without_repeats_between, [runs])[0] if _overlap(runs) else runs
    runs = [
        run for _, entry in groupby(runs, lambda run: run.entry) for run in with_chosen_frames(list(entry), options)
    ]
    if tables is None:
        return runs
    return _with_arguments(runs, [open_table(table, names) for table in as_list(tables)], names)


def open_runs_for(
    projector: Projector, data: Data, options: ReadOptions, engine: Runner, tables: Data = None
) -> list[Run]:
    runs = open_runs(data, projector.selection, projector.argument_names, options, engine, tables)
    if isinstance(projector.atomic, Coordinates):
        space = projector.atomic
        for run in runs:
            if isinstance(run.reader, XyzReader) and options.length_units is None:
                found = typical_step(space.whole(engine.each(Run.first, [run])[0])[0])
                warn_if_rescaled(run.name, found, typical_step(space.target))
    return runs if projector.atomic is None else watched(runs, projector.atomic)


def watched(runs: list[Run], space: Coordinates | Internal) -> list[Run]:
    """The runs for a space: they warn of tears as they stream, and give coordinates that are whole already."""
    return [replace(run, watch=TearWatch(space)) for run in runs]


def time_unit_of(runs: list[Run]) -> str:
    """For a table that lists each run with its own times."""
    units = {"ps" if run.timed else "frames" for run in runs}
    return units.pop() if len(units) == 1 else "ps_or_frames"


def warn_of_frame_times(runs: list[Run], consequence: str, always: bool) -> None:
    """Say why times count frames: for every file without ps, or only for those whose times might be taken for ps."""
    for run in runs:
        is_file = Path(run.name).is_file()
        if not run.timed and (run.clock.doubt or (always and is_file)):
            reason = run.clock.doubt or "it stores no times"
            warn(f"{run.name}: {reason}, so {consequence}. Give the ps between its frames with --timestep")
            return


def warn_if_rescaled(name: str, found: float, expected: float) -> None:
    """XYZ files do not state their unit, so compare a typical distance with what it should be."""
    if 3.5 * found < expected:
        warn(
            f"{name} was read in Angstrom, and its atoms are about ten times too close. "
            "If it is in nm, as 'plumed driver' assumes, pass --length-units nm"
        )


def _open(
    selection: Selection, names: Sequence[str], options: ReadOptions, entry: tuple[int, FrameSource]
) -> list[Run]:
    number, source = entry
    if len(selection):
        reader, atoms = source.open(selection, options)
        if reader.damage and not _stay_before(options.frames, reader.n_frames):
            raise damage_error(reader.damage, reader.n_frames)
        stored = Run(np.arange(reader.n_frames), reader, atoms, entry=number)
    else:
        table = open_table(source.item, names, options.keep_repeats)
        stored = Run(np.arange(len(table.values)), table=table, columns=table.slots(names), entry=number)
    if not len(stored):
        raise PcavarsError(f"{stored.name} has no frame with coordinates")
    return continuous_runs(stored, source.file_breaks(), options)


def _stay_before(frames: slice | Sequence[int] | None, end: int) -> bool:
    """Whether the user has chosen no frame from `end` on, however many the file was meant to have."""
    if not isinstance(frames, slice):
        return frames is not None and all(frame >= 0 for frame in frames)
    if (frames.step or 1) < 0:
        return frames.start is not None and 0 <= frames.start < end and (frames.stop or 0) >= 0
    return frames.stop is not None and 0 <= frames.stop <= end and (frames.start or 0) >= 0


def _overlap(runs: list[Run]) -> bool:
    """Whether any run starts after the start of the one before it, and not after its end."""
    spans = [run.clock.stamps[run.frames[[0, -1]]] for run in runs if run.clock.stamps is not None]
    return any(start < following[0] <= end for (start, end), following in pairwise(spans))


def _with_arguments(runs: list[Run], tables: list[Colvar], names: Sequence[str]) -> list[Run]:
    from pcavars.io.trajectory.pairing import pair_rows

    paired = []
    for run, (owner, rows) in zip(runs, pair_rows(runs, tables), strict=True):
        table = tables[owner]
        for frame in run.frames[rows < 0][:1]:
            warn(f"{table.file} has no row for frame {frame} of {run.name}, which is left out")
        paired.append(replace(run, table=table, columns=table.slots(names), rows=rows).subset(rows >= 0))
    return [run for run in paired if len(run)]
