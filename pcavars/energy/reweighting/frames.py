"""The weights of a trajectory's frames, given as numbers or reweighted from a bias."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.weighing import weigh
from pcavars.energy.runs.reading import read_run
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.joined import is_joined, pair_joined
from pcavars.io.trajectory.pairing import Pairing, check_tables_match_runs, pair_rows
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.arguments import as_paths
from pcavars.support.errors import PcavarsError, listing, require_positive, warn

_SMALL_EFFECTIVE_SAMPLE_SIZE = 30
_ONE_FRAME = 1.01  # as an effective sample size


@dataclass(frozen=True)
class BiasWeights:
    """A value for `weights=` that reweights biased runs.

    The biases, the temperature and the units are read from each run's PLUMED input or log, so `files` is usually
    enough.

    Attributes:
        files: The COLVAR files: one for each trajectory, or one for all.
        temperature: In K, where the runs do not state it.
        columns: Bias columns to add up as they are. By default each bias counts once, by the rule of its type.
        first_row: The row of the first frame, from 0, where neither times nor values show it.
        hills: The HILLS files, where no input or log leads to them.
        walkers: True if the runs share one bias.
        units: The unit of the printed energies, such as "kcal/mol" or "natural", where the runs do not state it.
        inputs: PLUMED inputs or logs that do not lie beside the tables: one for all files, or one for each.
        keep: The labels of biases that belong to the system, and so stay in the result.
        repeats: True if each run has a bias of its own.
    """

    files: PathLike | Sequence[PathLike]
    temperature: float | None = None
    columns: Sequence[str] = ()
    _: KW_ONLY
    first_row: int | None = None
    hills: PathLike | Sequence[PathLike] = ()
    walkers: bool = False
    units: str | Sequence[str] | None = None
    inputs: PathLike | Sequence[PathLike] = ()
    keep: str | Sequence[str] = ()
    repeats: bool = False

    def __post_init__(self) -> None:
        require_positive(temperature=self.temperature)


class FrameWeights(NamedTuple):
    """The weights of a trajectory's frames.

    Attributes:
        weights: (T,) with the sum one.
        rule: How they came from a bias, in words; empty for given ones.
    """

    weights: Floats
    rule: str


def frame_weights(weights: Any, runs: Sequence[Run], judge: ValueJudge) -> FrameWeights:
    """Return the normalised weights of the chosen frames of some trajectories.

    Args:
        weights: A `BiasWeights`, or numbers: one for each stored frame, or one for each chosen frame.
        runs: The trajectories, with their chosen frames.
        judge: It tells by their values whether frames and rows of a COLVAR belong together.
    """
    if isinstance(weights, BiasWeights):
        values, rule = _weights_from_bias(weights, runs, judge)
    else:
        values = _given_weights(weights, runs)
        rule = ""
    values = values / values.sum()
    effective = 1 / (values @ values)
    if effective < _ONE_FRAME:
        raise PcavarsError("one frame carries all the weight. Check the bias's unit (kJ/mol) and the temperature")
    warn_if_few_effective(float(effective), len(values))
    return FrameWeights(values, rule)


def warn_if_few_effective(effective: float, count: int) -> None:
    """Warn if the weights of `count` frames leave only a small `effective` sample size."""
    if effective < min(_SMALL_EFFECTIVE_SAMPLE_SIZE, count / 4):
        warn(
            f"the effective sample size is only {effective:.1f}, of {count} frames. Leave out the start of the "
            "run with --start"
        )


def require_valid_weights(weights: Floats) -> None:
    """Raise unless the weights that a user gave can be normalised to probabilities."""
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise PcavarsError("expected weights that are finite, not negative and not all zero")


def paired_tables(
    files: Sequence[PathLike | Colvar], runs: Sequence[Run], first_row: int | None, judge: ValueJudge
) -> tuple[list[Colvar], list[Pairing]]:
    """Read COLVAR files, and find the row of each chosen frame of the trajectories `runs`.

    A table that the runs hold already is not read again. `first_row` is that of the first frame, if the user gave it.

    Returns:
        The tables; and for one stretch of frames after another, the number of its table and its rows there.
    """
    held = {Path(run.table.file).resolve(): run.table for run in runs if run.table and run.reader is None}
    tables = []
    for file in files:
        if isinstance(file, Colvar):
            tables.append(file)
        else:
            tables.append(held.get(Path(file).resolve()) or read_colvar(file))
    if is_joined(runs, tables):
        runs, pairings = pair_joined(runs, tables, first_row, judge)
    else:
        pairings = pair_rows(runs, tables, first_row, judge)
    check_tables_match_runs(runs, tables, pairings, judge)
    return tables, pairings


def _given_weights(weights: Any, runs: Sequence[Run]) -> Floats:
    """Return the weights of the chosen frames, from the user's numbers for those or for all stored frames."""
    is_one_list_a_run = isinstance(weights, list | tuple) and len(weights) and np.ndim(weights[0]) == 1
    if is_one_list_a_run:
        weights = np.concatenate(weights)
    values = np.asarray(weights, dtype=float)
    rows, stored = _rows_among_stored_frames(runs)
    if values.shape == (stored,):
        values = values[rows]
    if values.shape != rows.shape:
        raise PcavarsError(f"expected one weight for each of the {len(rows)} frames, found shape {values.shape}")
    require_valid_weights(values)
    return values


def _rows_among_stored_frames(runs: Sequence[Run]) -> tuple[Ints, int]:
    """Return where the chosen frames stand among all frames of all sources, and how many those are."""
    rows = []
    first = 0
    stored = 0
    previous_entry = None
    for run in runs:
        if run.entry != previous_entry:
            first = stored
            stored += run.length
            previous_entry = run.entry
        rows.append(first + run.frames)
    return np.concatenate(rows), stored


def _weights_from_bias(asked: BiasWeights, runs: Sequence[Run], judge: ValueJudge) -> tuple[Floats, str]:
    """Return the weights that undo the bias for the chosen frames of some trajectories, and their rule in words.

    A frame without a row in the COLVAR files gets the weight zero.
    """
    request = ReweightingRequest.of(
        asked.temperature,
        asked.columns,
        asked.units,
        asked.hills,
        asked.inputs,
        asked.keep,
        asked.walkers,
        asked.repeats,
    )
    tables, pairings = paired_tables(as_paths(asked.files), runs, asked.first_row, judge)
    owners = np.concatenate([np.full(len(paired), owner) for owner, paired in pairings])
    rows = np.concatenate([paired for _, paired in pairings])
    used = np.unique(owners[rows >= 0]).tolist()
    inputs = request.inputs_for(len(tables))
    biased = [read_run(tables[n], np.unique(rows[(owners == n) & (rows >= 0)]), request, inputs[n]) for n in used]
    if not any(run.biases for run in biased):
        raise PcavarsError(
            f"{tables[0].file} has no bias column among {listing(tables[0].names, 20)}, and no input shows a bias. "
            "Name the column with --bias-column, or the input with --input"
        )
    logs_by_run, weighing, assumptions = weigh(biased, request)
    objections = weighing.objections()
    if objections:
        warn(objections[0])

    logs = np.full(len(rows), -np.inf)
    for number, run, run_logs in zip(used, biased, logs_by_run, strict=True):
        has_row = (owners == number) & np.isin(rows, run.frames.rows)
        logs[has_row] = run_logs[np.searchsorted(run.frames.rows, rows[has_row])]
    rule = weighing.rule
    lacking = int(np.isinf(logs).sum())
    if lacking:
        rule += f"; {lacking} of the frames have no row, and no weight"
    lines = [rule, *(f"Assumed: {sentence}" for sentence in assumptions)]
    return np.exp(logs - logs.max()), "\n".join(lines)
