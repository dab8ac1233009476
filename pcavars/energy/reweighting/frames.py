"""The weights of a trajectory's frames, given as numbers or reweighted from a bias."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.sources import Weighing
from pcavars.energy.reweighting.weighing import weigh
from pcavars.energy.runs.reading import read_run
from pcavars.energy.runs.run import BiasedRun
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.pairing import Pairing
from pcavars.io.trajectory.part_tables import continued_table, pair_frames
from pcavars.io.trajectory.runs import Run, file_entries
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.arguments import as_paths
from pcavars.support.errors import PcavarsError, collected_warnings, listing, require_positive, warn

_SMALL_EFFECTIVE_SAMPLE_SIZE = 30
_ONE_FRAME = 1.01  # as an effective sample size


@dataclass(frozen=True)
class BiasWeights:
    """A value for `weights=` that reweights biased runs.

    The biases, the temperature and the units are read from each run's PLUMED input or log, so `files` is usually
    enough.

    Attributes:
        files: The COLVAR files: one for each trajectory file, one for each run, or one for all.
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
        weighing: How the biased runs were combined; None for given weights.
        run_numbers: (T,) each frame's place in `weighing.runs`; None for given weights.
        rows: (T,) each frame's row in that run's table, or -1 if it has none there; None for given weights.
    """

    weights: Floats
    rule: str
    weighing: Weighing | None = None
    run_numbers: Ints | None = None
    rows: Ints | None = None


def frame_weights(weights: Any, runs: Sequence[Run], judge: ValueJudge) -> FrameWeights:
    """Return the normalised weights of the chosen frames of some trajectories.

    Args:
        weights: A `BiasWeights`, or numbers: one for each stored frame, or one for each chosen frame.
        runs: The trajectories, with their chosen frames.
        judge: It tells by their values whether frames and rows of a COLVAR belong together.
    """
    if isinstance(weights, BiasWeights):
        found = _weights_from_bias(weights, runs, judge)
    else:
        found = FrameWeights(_given_weights(weights, runs), "")
    values = found.weights / found.weights.sum()
    effective = 1 / (values @ values)
    if effective < _ONE_FRAME:
        raise PcavarsError("one frame carries all the weight. Check the bias's unit (kJ/mol) and the temperature")
    warn_if_few_effective(float(effective), len(values))
    return found._replace(weights=values)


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
    own_tables = [file.table for run in runs for file in run.files if file.table and file.reader is None]
    held = {Path(table.file).resolve(): table for table in own_tables}
    tables = []
    for file in files:
        if isinstance(file, Colvar):
            tables.append(file)
        else:
            tables.append(held.get(Path(file).resolve()) or read_colvar(file))
    return tables, pair_frames(runs, tables, first_row, judge)


def _given_weights(weights: Any, runs: Sequence[Run]) -> Floats:
    """Return the weights of the chosen frames, from the user's numbers for those or for all stored frames.

    Numbers for all stored frames, and lists for each file, follow the order in which the files were given. Any others
    follow the frames in use, as the rows of the results do.
    """
    n_lists = 0
    if isinstance(weights, list | tuple) and len(weights) and np.ndim(weights[0]) == 1:
        n_lists = len(weights)
        weights = np.concatenate(weights)
    values = np.asarray(weights, dtype=float)
    has_parts = any(run.parts for run in runs)
    is_by_joined_run = has_parts and n_lists == len({run.entry for run in runs})
    if is_by_joined_run:
        runs = [replace(run, parts=(), part_starts=run.part_starts[:1]) for run in runs]
    rows, stored = _rows_among_stored_frames(runs)
    if values.shape == (stored,):
        values = values[rows]
    elif values.shape == rows.shape and has_parts and n_lists == len(file_entries(runs)):
        values = values[np.argsort(np.argsort(_entries_of_frames(runs), kind="stable"))]
    if values.shape != rows.shape:
        raise PcavarsError(f"expected one weight for each of the {len(rows)} frames, found shape {values.shape}")
    require_valid_weights(values)
    return values


def _entries_of_frames(runs: Sequence[Run]) -> Ints:
    """Return for each chosen frame (T,) the entry of the user's data that holds it."""
    return np.concatenate([np.array([file.entry for file in run.files])[run.origins().file_numbers] for run in runs])


def _rows_among_stored_frames(runs: Sequence[Run]) -> tuple[Ints, int]:
    """Return where the chosen frames stand among all frames of all entries as given, and how many those are."""
    length_of_entry = {file.entry: file.length for run in runs for file in run.files}
    lengths = np.zeros(max(length_of_entry) + 1, np.int64)
    lengths[list(length_of_entry)] = list(length_of_entry.values())
    starts = np.cumsum(lengths) - lengths
    frames = np.concatenate([run.origins().frames for run in runs])
    return starts[_entries_of_frames(runs)] + frames, int(lengths.sum())


def _weights_from_bias(asked: BiasWeights, runs: Sequence[Run], judge: ValueJudge) -> FrameWeights:
    """Return the weights that undo the bias for the chosen frames of some trajectories, not yet normalised.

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
    inputs = request.inputs_for(len(tables))
    ends = np.cumsum([len(run) for run in runs])
    for run, end in zip(runs, ends.tolist(), strict=True):
        if run.parts and not request.repeats:
            span = slice(end - len(run), end)
            owners[span], rows[span] = _under_one_bias(tables, owners[span], rows[span], request, inputs)
    frames_of_table = _frames_by_table(owners, rows)
    biased = [read_run(tables[n], np.unique(rows[own]), request, inputs[n]) for n, own in frames_of_table.items()]
    if not any(run.biases for run in biased):
        raise PcavarsError(
            f"{tables[0].file} has no bias column among {listing(tables[0].names, 20)}, and no input shows a bias. "
            "Name the column with --bias-column, or the input with --input"
        )
    logs_by_run, weighing, assumptions = weigh(biased, request)
    if weighing.combination == "windows":
        for run, own_tables in zip(runs, np.split(owners, ends[:-1]), strict=True):
            _refuse_cut_windows(run, own_tables)
    objections = weighing.objections()
    if objections:
        warn(objections[0])

    logs = np.full(len(rows), -np.inf)
    for own, biased_run, run_logs in zip(frames_of_table.values(), biased, logs_by_run, strict=True):
        kept = own[np.isin(rows[own], biased_run.frames.rows)]
        logs[kept] = run_logs[np.searchsorted(biased_run.frames.rows, rows[kept])]
    run_of_table = np.zeros(len(tables), np.int64)
    run_of_table[list(frames_of_table)] = np.arange(len(biased))
    rule = weighing.rule
    lacking = int(np.isinf(logs).sum())
    if lacking:
        rule += f"; {lacking} of the frames have no row, and no weight"
    lines = [rule, *(f"Assumed: {sentence}" for sentence in assumptions)]
    weighed_rows = np.where(np.isinf(logs), -1, rows)
    return FrameWeights(np.exp(logs - logs.max()), "\n".join(lines), weighing, run_of_table[owners], weighed_rows)


def _refuse_cut_windows(run: Run, owners: Ints) -> None:
    """Raise if a run was joined from several umbrella windows, and then lost its first or its last frames.

    Whoever cuts the start of windows means that of each. `owners` (T,) has the number of each frame's table.
    """
    if not run.parts or len(np.unique(owners)) < 2:
        return
    places = run.places
    step = int(np.diff(places).max())
    n_stored = sum(map(len, run.stretches))
    if places[0] > 0 or places[-1] + step < n_stored:
        raise PcavarsError(
            f"{listing(part.name for part in run.parts)} are umbrella windows whose times follow on. They were joined, "
            "so --start and --stop would cut only the first and the last. Pass --separate to cut each"
        )


def _frames_by_table(owners: Ints, rows: Ints) -> dict[int, Ints]:
    """Return by the number of each table in use the frames that have a row in it, given each frame's table and row."""
    frames = np.flatnonzero(rows >= 0)
    frames = frames[np.argsort(owners[frames], kind="stable")]
    numbers, starts = np.unique(owners[frames], return_index=True)
    return dict(zip(numbers.tolist(), np.split(frames, starts[1:]), strict=True))


def _under_one_bias(
    tables: list[Colvar], owners: Ints, rows: Ints, request: ReweightingRequest, inputs: Sequence[Path | None]
) -> tuple[Ints, Ints]:
    """Join the tables of one run's parts if they are under one bias, and return each frame's table and row anew.

    `owners` and `rows` (T,) give those of the run's frames so far. The joined table replaces the first in `tables`.
    Parts with a static bias of their own are windows, and keep their tables.
    """
    numbers = np.unique(owners).tolist()
    whole = continued_table(tables, numbers) if len(numbers) > 1 else None
    if whole is None:
        return owners, rows
    first = int(whole.owners[0])
    all_rows = np.arange(len(whole.rows))

    def read(number: int) -> BiasedRun:
        """Read the biases of the table with this number, on all its rows."""
        return read_run(tables[number], np.arange(len(tables[number].values)), request, inputs[number])

    try:
        with collected_warnings():  # the tables are read again, and warn then
            first_part = read(first)
            later_parts = (read(number) for number in numbers if number != first)
            if not first_part.grows and not all(_share_bias(first_part, part, request) for part in later_parts):
                return owners, rows
            continued = read_run(whole.table, all_rows, request, inputs[first])
    except PcavarsError:  # each part may have hills of its own
        return owners, rows
    if (continued.description is None) != (first_part.description is None):
        return owners, rows
    if whole.owners[continued.frames.rows[-1]] == first:  # the hills end with the first part
        return owners, rows
    starts = np.zeros(len(tables), np.int64)
    starts[whole.owners] = all_rows - whole.rows
    tables[first] = whole.table
    return np.full(len(rows), first), np.where(rows >= 0, starts[owners] + rows, -1)


def _share_bias(first: BiasedRun, second: BiasedRun, request: ReweightingRequest) -> bool:
    """Tell whether two runs are under the same static bias, so that their frames can be pooled."""
    return not second.grows and weigh([first, second], request).weighing.combination == "pooled"
