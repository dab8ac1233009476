"""Which state each frame is in, for a discriminant."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcavars.energy.reweighting.frames import BiasWeights, paired_tables
from pcavars.energy.surfaces.states import Ranges, as_ranges
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.runs import Run, file_entries
from pcavars.support.aliases import Ints
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.errors import PcavarsError, listing

FEWEST_FRAMES = 8  # of a state


class FrameStates(NamedTuple):
    """The state of each frame in use.

    Attributes:
        names: The names of the states.
        numbers: For each frame (T,), the place of its state among `names`, or -1 if it is in none.
    """

    names: tuple[str, ...]
    numbers: Ints


def label_frames(states: Any, colvar: Any, weights: Any, runs: Sequence[Run], judge: ValueJudge) -> FrameStates:
    """Return the state of each frame of the runs, and raise unless two or more states have enough frames.

    Args:
        states: As for `LDA`: None, a name for each trajectory, or ranges of columns. `FrameStates` are only checked.
        colvar: The COLVAR files that hold the columns of ranges, or None.
        weights: The estimator's weights. If they are `BiasWeights`, their files may hold those columns.
        runs: The frames in use.
        judge: Tells by their values whether the rows of a table belong to the frames.
    """
    if isinstance(states, FrameStates):
        labels = states
    elif _are_ranges(states):
        ranges = as_ranges(states)
        assert ranges is not None
        labels = FrameStates(ranges.names, _states_by_ranges(ranges, colvar, weights, runs, judge))
    else:
        labels = _states_by_trajectory(states, runs)
    _require_enough_frames(labels)
    return labels


def state_names(states: Any) -> list[str]:
    """Return the user's `states` as one name for each trajectory; none if they are not given, or are ranges."""
    if states is None or isinstance(states, FrameStates) or _are_ranges(states):
        return []
    if isinstance(states, str):
        states = as_words(states)
    return [str(state) for state in states]


def _are_ranges(states: Any) -> bool:
    """Tell whether the user's `states` are ranges of columns, such as "A:phi=0:1", and not mere names."""
    if states is None:
        return False
    if isinstance(states, Mapping):
        return True
    if isinstance(states, str):
        return "=" in states
    return any("=" in str(word) for word in states)


def _require_enough_frames(labels: FrameStates) -> None:
    """Raise unless there are two or more states, and each has at least FEWEST_FRAMES frames."""
    if len(labels.names) < 2:
        raise PcavarsError(
            "a discriminant needs two or more states, and there is one. Give a trajectory of each, or name ranges of "
            "COLVAR columns with --state. Files that continue each other are one state, unless --states names theirs"
        )
    # The first bin counts the frames without a state.
    counts = np.bincount(labels.numbers + 1, minlength=len(labels.names) + 1)[1:]
    few = [f"{name} has {count}" for name, count in zip(labels.names, counts, strict=True) if count < FEWEST_FRAMES]
    if few:
        raise PcavarsError(f"each state needs {FEWEST_FRAMES} frames or more, but {listing(few)}. Check the states")


def _states_by_trajectory(states: Any, runs: Sequence[Run]) -> FrameStates:
    """Put all frames of a trajectory into one state.

    `states` holds a name for each entry of the user's data, for each trajectory that is left once parts are joined, or
    for each run. If it is None, those trajectories are the states "1", "2" and so on; or the runs are, if there is only
    one, such as a Universe of several files.
    """
    entries = list(dict.fromkeys(run.entry for run in runs))
    files = file_entries(runs)
    if states is None and len(entries) > 1:
        states = range(1, len(entries) + 1)
    elif states is None:
        states = range(1, len(runs) + 1)
    given = state_names(states)
    if len(given) in (len(files), len(entries)):
        name_of_entry = dict(zip(files if len(given) == len(files) else entries, given, strict=True))
        name_of_run = [name_of_entry[run.entry] for run in runs]
    elif len(given) == len(runs):
        name_of_run = given
    else:
        raise PcavarsError(f"expected a state for each of the {len(files)} trajectories, found {len(given)}")
    names = tuple(dict.fromkeys(given))
    number_of_run = [names.index(name) for name in name_of_run]
    return FrameStates(names, np.repeat(number_of_run, [len(run) for run in runs]))


def _states_by_ranges(ranges: Ranges, colvar: Any, weights: Any, runs: Sequence[Run], judge: ValueJudge) -> Ints:
    """Return the number of each frame's state (T,), from the row of a COLVAR file that belongs to the frame.

    It is -1 for a frame that has no row, or lies in none of the `ranges`. The other arguments are as for
    `label_frames`.
    """
    first_row = None
    if isinstance(weights, BiasWeights):
        first_row = weights.first_row
    tables, pairings = paired_tables(_tables_for_ranges(colvar, weights, runs), runs, first_row, judge)
    states_of_rows = [_states_of_rows(ranges, table) for table in tables]
    parts = [np.where(rows >= 0, states_of_rows[owner][rows], -1) for owner, rows in pairings]
    return np.concatenate(parts).astype(np.int64)


def _tables_for_ranges(colvar: Any, weights: Any, runs: Sequence[Run]) -> Sequence[Any]:
    """Return the COLVAR files or tables that define the states: `colvar`, else the runs' own, else the weights'."""
    files: Sequence[Any] = as_paths(colvar or ())
    if not files:
        table_of_entry = {file.entry: file.table for run in runs for file in run.files if file.table is not None}
        files = [table_of_entry[entry] for entry in sorted(table_of_entry)]
    if not files and isinstance(weights, BiasWeights):
        files = as_paths(weights.files)
    if not files:
        raise PcavarsError("states that are ranges need the runs' COLVAR files. Give them with --colvar or --reweight")
    return files


def _states_of_rows(ranges: Ranges, table: Colvar) -> Ints:
    """Return for each row of a table the number of the state in whose ranges it lies, or -1."""
    columns = {name: table.column(name) for name in ranges.columns}
    domains = {name: table.domain(name) for name in ranges.columns}
    return ranges.assign(columns, domains)
