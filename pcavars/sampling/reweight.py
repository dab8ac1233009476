"""Frame weights, given as numbers or undone from a bias."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.formats.colvar import Colvar, read_colvar
from pcavars.formats.plumed_input import named_units
from pcavars.sampling.companions import Companions
from pcavars.sampling.overlap import describe_gaps
from pcavars.sampling.run_bias import BiasRequest, RunBias
from pcavars.sampling.weighing import weigh
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, listing, require_positive, warn
from pcavars.trajectory.agreement import ValueJudge
from pcavars.trajectory.pairing import Pairing, doubt_other_runs, pair_rows
from pcavars.trajectory.runs import Run

_FEW_EFFECTIVE_FRAMES = 30


@dataclass(frozen=True)
class BiasWeights:
    """Weights that undo the bias, from the COLVAR `files` of the runs: one for each trajectory, or one for all.

    temperature: in K. columns: to add up as they are; by default each bias counts once, by the rule of its kind.
    first_row: the row of the first frame, from 0, where neither times nor values show it.
    hills: HILLS files, where they do not lie beside the COLVAR. walkers: True if the runs share one bias.
    units: of the printed energies, such as "kcal/mol", where neither the COLVAR nor its input tells.
    """

    files: PathLike | Sequence[PathLike]
    temperature: float
    columns: Sequence[str] = ()
    _: KW_ONLY
    first_row: int | None = None
    hills: PathLike | Sequence[PathLike] = ()
    walkers: bool = False
    units: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_positive(temperature=self.temperature)


class FrameWeights(NamedTuple):
    """`weights` (T,) sum to one. `rule` says how they came from a bias, and is empty for given ones."""

    weights: Floats
    rule: str


def bias_request(temperature: float, columns: Any, hills: Any, units: Any) -> BiasRequest:
    """From the user's words, each of which may be one value or several."""
    require_positive(temperature=temperature)
    unit = named_units(as_words(units)).energy if units else None
    return BiasRequest(temperature, as_words(columns), unit, Companions(as_paths(hills)))


def as_words(value: str | Sequence[str] | None) -> list[str]:
    return value.replace(",", " ").split() if isinstance(value, str) else list(value or ())


def as_paths(value: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [value] if isinstance(value, str | os.PathLike) else list(value)


def frame_weights(weights: Any, runs: Sequence[Run], judge: ValueJudge) -> FrameWeights:
    """From BiasWeights, or from numbers for all frames or for the chosen ones."""
    is_bias = isinstance(weights, BiasWeights)
    values, rule = _undone_bias(weights, runs, judge) if is_bias else (_given_weights(weights, runs), "")
    values = values / values.sum()
    effective = 1 / (values @ values)
    if effective < 1.01:
        raise PcavarsError("one frame carries all the weight. Check the bias's unit (kJ/mol) and the temperature")
    if effective < min(_FEW_EFFECTIVE_FRAMES, len(values) / 4):
        warn(f"the weights leave {effective:.1f} effective frames of {len(values)}. Drop the early run with --start")
    return FrameWeights(values, rule)


def paired_tables(
    files: Sequence[PathLike | Colvar], runs: Sequence[Run], first_row: int | None, judge: ValueJudge
) -> tuple[list[Colvar], list[Pairing]]:
    """The tables, of which those that the runs hold already are not read again; and each run's rows."""
    own = {Path(run.table.file).resolve(): run.table for run in runs if run.table and run.reader is None}
    tables = [
        file if isinstance(file, Colvar) else own.get(Path(file).resolve()) or read_colvar(file) for file in files
    ]
    pairings = pair_rows(runs, tables, first_row, judge)
    doubt_other_runs(runs, tables, pairings, judge)
    return tables, pairings


def _given_weights(weights: Any, runs: Sequence[Run]) -> Floats:
    is_one_list_a_run = isinstance(weights, list | tuple) and len(weights) and np.ndim(weights[0]) == 1
    values = np.asarray(np.concatenate(weights) if is_one_list_a_run else weights, dtype=float)
    rows, stored = _rows_among_stored_frames(runs)
    if values.shape == (stored,):
        values = values[rows]
    if values.shape != rows.shape:
        raise PcavarsError(f"expected one weight for each of the {len(rows)} frames, found shape {values.shape}")
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise PcavarsError("expected weights that are finite, not negative and not all zero")
    return values


def _rows_among_stored_frames(runs: Sequence[Run]) -> tuple[Ints, int]:
    """Where the chosen frames stand among all frames of all sources, and how many those are."""
    rows, first, stored, previous = [], 0, 0, None
    for run in runs:
        if run.entry != previous:
            first, stored, previous = stored, stored + run.length, run.entry
        rows.append(first + run.frames)
    return np.concatenate(rows), stored


def _undone_bias(asked: BiasWeights, runs: Sequence[Run], judge: ValueJudge) -> tuple[Floats, str]:
    tables, pairings = paired_tables(as_paths(asked.files), runs, asked.first_row, judge)
    used: dict[int, Ints] = {}
    for owner, rows in pairings:
        used[owner] = np.union1d(used.get(owner, rows[:0]), rows[rows >= 0])
    request = bias_request(asked.temperature, asked.columns, asked.hills, asked.units)
    biases = [RunBias(tables[owner], rows, request) for owner, rows in used.items()]
    for bias in biases:
        if not bias.terms:
            table = bias.table
            raise PcavarsError(
                f"{table.file} has no bias column among {listing(table.names, 20)}. Name it with --bias-column"
            )
    weighing = weigh(biases, list(used.values()), asked.walkers)
    if gaps := describe_gaps(weighing):
        warn(gaps[0])
    by_table = dict(zip(used, weighing.log_weights, strict=True))
    logs = np.concatenate(
        [np.where(rows >= 0, by_table[owner][np.searchsorted(used[owner], rows)], -np.inf) for owner, rows in pairings]
    )
    lacking = int(np.isinf(logs).sum())
    return np.exp(logs - logs.max()), weighing.rule + (f"; {lacking} frame(s) without a row have none" * bool(lacking))
