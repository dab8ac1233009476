"""From whatever the user passed to runs: readers with their frames and atoms chosen."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.core.atoms import Selection
from pcavars.core.projector import Projector
from pcavars.core.spaces import Coordinates
from pcavars.formats.colvar import Colvar, read_colvar
from pcavars.geometry.internal import typical_step
from pcavars.support.aliases import Data, Ints
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.trajectory.engine import Engine
from pcavars.trajectory.readers import XyzReader
from pcavars.trajectory.runs import Run
from pcavars.trajectory.sources import ReadOptions, file_breaks, is_mdanalysis, open_source


def as_list(data: Data) -> list[Any]:
    """One entry a run. Nested lists of numbers are one array, not several runs."""
    if not isinstance(data, list | tuple):
        return [data]
    if not data:
        raise PcavarsError("expected one or more trajectories, found an empty list")
    return [data] if type(data[0]) in (list, tuple) or isinstance(data[0], int | float) else list(data)


def open_table(item: Any, names: Sequence[str] = ()) -> Colvar:
    """A COLVAR file, or an array (T, m) whose columns get these names. A table stays as it is."""
    if isinstance(item, Colvar):
        return item
    if isinstance(item, str | os.PathLike):
        return read_colvar(Path(item))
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
    data: Data, selection: Selection, names: Sequence[str], options: ReadOptions, engine: Engine, tables: Data = None
) -> list[Run]:
    """Open each entry of `data`. With both atoms and named arguments, `tables` gives the arguments."""
    items = as_list(data)
    if len(selection) and names:
        if tables is None or len(as_list(tables)) != len(items):
            raise PcavarsError(
                f"this variable has atoms and the arguments {listing(names)}. Give one COLVAR file for each "
                "trajectory, with --colvar (arguments=...)"
            )
        pairs = list(zip(items, as_list(tables), strict=True))
    elif tables is not None:
        raise PcavarsError("--colvar (arguments=...) is for a reference that has both atoms and arguments")
    else:
        pairs = [(item, None) if len(selection) else (None, item) for item in items]
    opener: Callable[[Any], list[Run]] = partial(_open, selection, names, options)
    return [run for runs in engine.each(opener, engine.portable(pairs)) for run in runs]


def open_runs_for(
    projector: Projector, data: Data, options: ReadOptions, engine: Engine, tables: Data = None
) -> list[Run]:
    runs = open_runs(data, projector.selection, projector.argument_names, options, engine, tables)
    if isinstance(projector.atomic, Coordinates):
        space = projector.atomic
        for run in runs:
            if isinstance(run.reader, XyzReader) and options.length_units is None:
                found = typical_step(space.whole(engine.each(Run.first, [run])[0])[0])
                warn_if_rescaled(run.name, found, typical_step(space.target))
    return runs


def warn_if_rescaled(name: str, found: float, expected: float) -> None:
    """XYZ files do not state their unit, so compare a typical distance with what it should be."""
    if 3.5 * found < expected:
        warn(
            f"{name} was read in Angstrom, and its atoms are about ten times too close. "
            "If it is in nm, as 'plumed driver' assumes, pass --length-units nm"
        )


def _open(selection: Selection, names: Sequence[str], options: ReadOptions, pair: tuple[Any, Any]) -> list[Run]:
    item, table_item = pair
    run = Run(np.zeros(0, np.int64))
    if item is not None:
        reader, atoms = open_source(item, selection, options)
        run = replace(run, reader=reader, atoms=atoms)
    if table_item is not None:
        table = open_table(table_item, names)
        run = replace(run, table=table, columns=table.slots(names))
        if len(table.values) != run.length:
            raise PcavarsError(
                f"{table.file} has {len(table.values)} rows, but {run.name} has {run.length} frames. "
                "Print the arguments at the trajectory's stride"
            )
    frames = _chosen(options.frames, run)
    files = np.searchsorted(file_breaks(item), frames, side="right")
    return [replace(run, frames=part) for part in np.split(frames, np.flatnonzero(np.diff(files)) + 1)]


def _chosen(choice: slice | Sequence[int] | None, run: Run) -> Ints:
    if isinstance(choice, slice) and choice.step == 0:
        raise PcavarsError("the step between frames cannot be 0")
    try:
        rows = slice(None) if choice is None else choice
        frames = np.arange(run.length)[rows if isinstance(rows, slice) else list(rows)]  # a tuple would index axes
    except (IndexError, TypeError):
        raise PcavarsError(f"{run.name} has the frames 0 to {run.length - 1}; others were asked for") from None
    if frames.ndim != 1 or not len(frames):
        raise PcavarsError(f"{run.name} has {run.length} frames, and none is left to use. Check start, stop and step")
    return frames
