"""Joining the files that are the parts of one run."""

import os
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.trajectory.chains_by_repeat import chains_by_repeat, repeating_pairs
from pcavars.io.trajectory.chains_by_time import chains_by_time
from pcavars.io.trajectory.parts_reader import PartsReader
from pcavars.io.trajectory.runs import Run
from pcavars.support.errors import listing, warn


def with_parts_joined(kinds: Sequence[Hashable], may_drop: bool, runs: list[Run]) -> list[Run]:
    """Join the runs of files that continue each other. A joined run stands where the first of its files was given.

    Args:
        kinds: For each entry of the data, what it must share with those that it is joined to, such as its system.
        may_drop: Whether to join files that repeat frames, which are then dropped.
        runs: The continuous runs of all entries, each with all its frames.
    """
    runs_in_entry = Counter(run.entry for run in runs)
    times_given: Counter[Hashable] = Counter()
    alike: dict[Hashable, list[Run]] = {}
    joined = []
    for run in runs:
        if runs_in_entry[run.entry] > 1 or not _may_be_part(run):
            joined.append(run)
            continue
        kind = (kinds[run.entry], _layout(run))
        copy = (kind, os.path.realpath(run.name))
        times_given[copy] += 1  # a file that is given twice is in two runs
        alike.setdefault((kind, times_given[copy]), []).append(run)
    for group in alike.values():
        chains = find_chains(group, may_drop)
        joined += map(_as_one_run, chains)
        if may_drop:
            _warn_of_reset_clocks(chains)
    return sorted(joined, key=lambda run: run.entry)


def find_chains(runs: Sequence[Run], may_drop: bool) -> list[list[Run]]:
    """Sort runs of one layout into chains that continue each other: by their times, or else by repeated frames."""
    if len(runs) > 1 and runs[0].clock.stamps is not None:
        return chains_by_time(runs, may_drop)
    if len(runs) > 1 and may_drop:
        return chains_by_repeat(runs)
    return [[run] for run in runs]


def _may_be_part(run: Run) -> bool:
    """Tell whether a run is that of a trajectory file or of a table with times; not an array or a single structure."""
    stamps = run.clock.stamps
    if stamps is not None and (np.diff(stamps[run.frames]) < 0).any():  # shuffled frames
        return False
    if run.reader is not None:
        return run.reader.may_be_part
    assert run.table is not None
    return stamps is not None and os.path.isfile(run.name) and len(run.table.walkers()) == 1


def _layout(run: Run) -> Hashable:
    """Return what all parts of a run have alike: the kind of clock, and the places of the atoms or the columns."""
    clock = (run.clock.stamps is None, run.clock.in_ps)
    if run.reader is not None and run.atoms is not None:
        return clock, run.reader.n_atoms, run.atoms.tobytes()
    assert run.table is not None
    return clock, tuple(run.table.names), run.table.periods.tobytes()


def _as_one_run(parts: list[Run]) -> Run:
    """Return one run of the frames of these parts, which continue each other."""
    if len(parts) == 1:
        return parts[0]
    name = f"{parts[0].name} ... {parts[-1].name}"
    starts = np.cumsum([0, *(part.length for part in parts[:-1])])
    frames = np.concatenate([start + part.frames for start, part in zip(starts, parts, strict=True)])
    entry = min(part.entry for part in parts)
    run = replace(parts[0], frames=frames, entry=entry, parts=tuple(parts), part_starts=starts)
    if run.table is None:
        return replace(run, reader=PartsReader(name, [part.reader for part in parts if part.reader is not None]))
    tables: list[Colvar] = [part.table for part in parts if part.table is not None]
    values = np.concatenate([table.values for table in tables])
    return replace(run, table=run.table._replace(file=name, values=values, restarts=()))


def _warn_of_reset_clocks(chains: list[list[Run]]) -> None:
    """Warn of files that begin with the last frame of another, and are not joined to it since their clock says no."""
    files = [chain[0] for chain in chains if len(chain) == 1]
    if len(files) < 2 or files[0].reader is None or files[0].clock.stamps is None:
        return
    reset = []
    for earlier, later in repeating_pairs(files):
        if len(files[later]) > 1 and _first_time(files[later]) <= _first_time(files[earlier]):
            reset.append(f"{files[later].name} begins with the last frame of {files[earlier].name}")
    if reset:
        warn(
            f"{listing(reset, 3)}, but the clock starts again, so these are taken as separate runs. If they are one, "
            "give the files times that follow on, as 'gmx trjconv -t0' does; if not, --separate silences this"
        )


def _first_time(run: Run) -> float:
    """Return the time that a run's file gives its first frame."""
    stamps = run.clock.stamps
    assert stamps is not None
    return float(stamps[run.frames[0]])
