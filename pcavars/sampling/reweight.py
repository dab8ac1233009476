"""Frame weights, given as numbers or undone from a bias."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcavars.formats.colvar import Colvar, read_colvar
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, listing, require_positive, warn
from pcavars.support.units import BOLTZMANN
from pcavars.trajectory.runs import Run

# Our inputs print this column, in kJ/mol, where PLUMED's energies are in another unit.
ENERGY_UNIT_COLUMN = "energy_unit"
_FEW_EFFECTIVE_FRAMES = 30


@dataclass(frozen=True)
class BiasWeights:
    """Weights exp(bias / kT) from the COLVAR file of each biased run; `temperature` in K, the bias in kJ/mol.

    `columns` are added up. By default they are all ``*.rbias`` columns, and the ``*.bias`` of actions without one.
    """

    files: PathLike | Sequence[PathLike]
    temperature: float
    columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        require_positive(temperature=self.temperature)


def bias_columns(names: Sequence[str]) -> list[str]:
    """All `rbias` columns, and the `bias` of each action that has none."""
    reweighted = [name for name in names if name.endswith("rbias")]
    plain = [name for name in names if name == "bias" or name.endswith((".bias", "_bias"))]
    return reweighted + [name for name in plain if name.removesuffix("bias") + "rbias" not in reweighted]


def energy_unit(table: Colvar) -> float:
    """The unit of the table's energies in kJ/mol: 1 unless a column of ours says otherwise."""
    slots = [slot for slot, name in enumerate(table.names) if name.endswith(ENERGY_UNIT_COLUMN)]
    units = np.unique(table.values[:, slots])
    if len(units) > 1 or not (units > 0).all():
        raise PcavarsError(f"{table.file}: expected one energy unit, found {listing(units)}. Split the file by run")
    return float(units[0]) if len(units) else 1.0


def frame_weights(weights: Any, runs: Sequence[Run], times: Floats) -> Floats:
    """Weights (T,) that sum to one, from BiasWeights, or from numbers for all frames or for the chosen ones."""
    values = _undone_bias(weights, runs, times) if isinstance(weights, BiasWeights) else _given_weights(weights, runs)
    values = values / values.sum()
    effective = 1 / (values @ values)
    if effective < 1.01:
        raise PcavarsError("one frame carries all the weight. Check the bias's unit (kJ/mol) and the temperature")
    if effective < min(_FEW_EFFECTIVE_FRAMES, len(values) / 4):
        warn(f"the weights leave {effective:.1f} effective frames of {len(values)}. Drop the early run with --start")
    return values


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
        source = run.reader or run.table
        if source is not previous:  # the files of one Universe are consecutive runs that share a reader
            first, stored, previous = stored, stored + run.length, source
        rows.append(first + run.frames)
    return np.concatenate(rows), stored


def _undone_bias(request: BiasWeights, runs: Sequence[Run], times: Floats) -> Floats:
    files = [request.files] if isinstance(request.files, str | os.PathLike) else request.files
    if len(files) != len(runs):
        raise PcavarsError(f"expected one COLVAR file for each of the {len(runs)} trajectories, found {len(files)}")
    ends = np.cumsum([len(run) for run in runs])
    biases = [
        _bias_at_frames(read_colvar(file), request.columns, run, run_times)
        for file, run, run_times in zip(files, runs, np.split(times, ends[:-1]), strict=True)
    ]
    exponents = np.concatenate(biases) / (BOLTZMANN * request.temperature)
    return np.exp(exponents - exponents.max())


def _bias_at_frames(table: Colvar, named: Sequence[str], run: Run, times: Floats) -> Floats:
    """The sum of the `named` columns, or else of the bias columns, for each frame of the run."""
    columns = [named] if isinstance(named, str) else named
    columns = columns or bias_columns(table.names)
    if not columns:
        raise PcavarsError(
            f"{table.file} has no bias column among {listing(table.names, 20)}. Name it with --bias-column"
        )
    totals = table.values[:, table.slots(columns)].sum(axis=1) * energy_unit(table)
    bias = totals[_rows_of(table, run, times)]
    if not np.isfinite(bias).all():
        frame = run.frames[np.isfinite(bias).argmin()]
        raise PcavarsError(f"{table.file}: the bias is NaN or infinite at frame {frame}")
    return bias


def _rows_of(table: Colvar, run: Run, times: Floats) -> Ints:
    """The table's row for each frame: row by row where the counts agree, else by time."""
    if len(table.values) == run.length:
        return run.frames
    if table.times is None or not run.timed:
        raise PcavarsError(
            f"{table.file} has {len(table.values)} rows and {run.name} has {run.length} frames, and there are no times "
            "to match them by. Print the bias at the trajectory's stride"
        )
    order = np.argsort(table.times, kind="stable")
    stamps = table.times[order]
    nearest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
    unmatched = np.abs(stamps[nearest] - times) > 1e-5 + 3e-7 * np.abs(times)  # single-precision times
    if unmatched.any():
        raise PcavarsError(
            f"{table.file} has no row at {times[unmatched][0]:g} ps, the time of frame {run.frames[unmatched][0]} of "
            f"{run.name}. Print the bias at a stride that divides the trajectory's"
        )
    return order[nearest]
