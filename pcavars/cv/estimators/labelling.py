"""Which state each frame is in, for a discriminant."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcavars.energy.reweighting.frames import BiasWeights, paired_tables
from pcavars.energy.surfaces.states import Ranges, as_ranges
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Ints
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.errors import PcavarsError, listing

FEWEST_FRAMES = 8  # of a state


class Labels(NamedTuple):
    """The states' `names`, and for each frame in use the number of its own; -1 for none."""

    names: tuple[str, ...]
    numbers: Ints


def label_frames(states: Any, colvar: Any, weights: Any, runs: Sequence[Run], judge: ValueJudge) -> Labels:
    """`states` and `colvar` are as for `LDA`."""
    words = [states] if isinstance(states, str) else states
    if isinstance(states, Labels):
        labels = states
    elif isinstance(states, Mapping) or (words is not None and any("=" in str(word) for word in words)):
        ranges = as_ranges(states)
        assert ranges is not None
        labels = Labels(ranges.names, _by_ranges(ranges, colvar, weights, runs, judge))
    else:
        labels = _by_entry(states, runs)
    if len(labels.names) < 2:
        raise PcavarsError(
            "a discriminant needs two or more states, and there is one. Give a trajectory of each, or name ranges of "
            "COLVAR columns with --state"
        )
    counts = np.bincount(labels.numbers + 1, minlength=len(labels.names) + 1)[1:]
    if few := [
        f"{name} has {count}" for name, count in zip(labels.names, counts, strict=True) if count < FEWEST_FRAMES
    ]:
        raise PcavarsError(f"each state needs {FEWEST_FRAMES} frames or more, but {listing(few)}. Check the states")
    return labels


def _by_entry(states: Any, runs: Sequence[Run]) -> Labels:
    entries = list(dict.fromkeys(run.entry for run in runs))
    if states is None:  # the files of one Universe count too
        owners = [entries.index(run.entry) for run in runs] if len(entries) > 1 else list(range(len(runs)))
        given = [str(n + 1) for n in range(max(owners) + 1)]
    else:
        given = list(map(str, as_words(states) if isinstance(states, str) else states))
        if len(given) not in (len(entries), len(runs)):
            raise PcavarsError(f"expected a state for each of the {len(entries)} trajectories, found {len(given)}")
        owners = [entries.index(run.entry) for run in runs] if len(given) == len(entries) else list(range(len(runs)))
    names = tuple(dict.fromkeys(given))
    return Labels(names, np.repeat([names.index(given[owner]) for owner in owners], [len(run) for run in runs]))


def _by_ranges(ranges: Ranges, colvar: Any, weights: Any, runs: Sequence[Run], judge: ValueJudge) -> Ints:
    bias = weights if isinstance(weights, BiasWeights) else None
    held = list({run.entry: run.table for run in runs if run.table is not None}.values())
    files: Sequence[Any] = as_paths(colvar or ()) or held or as_paths(bias.files if bias else ())
    if not files:
        raise PcavarsError("states that are ranges need the runs' COLVAR files. Give them with --colvar or --reweight")
    tables, pairings = paired_tables(files, runs, bias.first_row if bias else None, judge)
    names = ranges.columns
    by_row = [
        ranges.assign({n: table.column(n) for n in names}, {n: table.domain(n) for n in names}) for table in tables
    ]
    return np.concatenate([np.where(rows >= 0, by_row[owner][rows], -1) for owner, rows in pairings]).astype(np.int64)
