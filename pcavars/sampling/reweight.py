"""Frame weights, given as numbers or undone from a bias."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcavars.formats.colvar import Colvar, read_colvar
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, listing, require_positive, warn
from pcavars.support.units import BOLTZMANN
from pcavars.trajectory.runs import Run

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

    def _tables(self, count: int) -> list[Colvar]:
        files = [self.files] if isinstance(self.files, str | os.PathLike) else self.files
        if len(files) != count:
            raise PcavarsError(f"expected one COLVAR file for each of the {count} trajectories, found {len(files)}")
        return [read_colvar(file) for file in files]

    def _exponents(self, table: Colvar, run: Run, times: Floats) -> Floats:
        columns = [self.columns] if isinstance(self.columns, str) else self.columns or bias_columns(table.names)
        if not columns:
            raise PcavarsError(
                f"{table.file} has no bias column among {listing(table.names, 20)}. Name it with --bias-column"
            )
        bias = table.values[:, table.slots(columns)].sum(axis=1)[_rows_of(table, run, times)]
        if not np.isfinite(bias).all():
            raise PcavarsError(
                f"{table.file}: the bias is NaN or infinite at frame {run.frames[np.isfinite(bias).argmin()]}"
            )
        return bias / (BOLTZMANN * self.temperature)


def bias_columns(names: Sequence[str]) -> list[str]:
    plain = [name for name in names if name == "bias" or name.endswith((".bias", "_bias"))]
    return [name for name in names if name.endswith("rbias")] + [n for n in plain if f"{n[:-4]}rbias" not in names]


def frame_weights(weights: Any, runs: Sequence[Run], times: Floats) -> Floats:
    """Weights (T,) that sum to one, from BiasWeights, or from numbers for all frames or for the chosen ones."""
    if isinstance(weights, BiasWeights):
        run_times = np.split(times, np.cumsum([len(run) for run in runs])[:-1])
        parts = zip(weights._tables(len(runs)), runs, run_times, strict=True)
        exponents = np.concatenate([weights._exponents(*part) for part in parts])
        values = np.exp(exponents - exponents.max())
    else:
        nested = isinstance(weights, list | tuple) and len(weights) and np.ndim(weights[0]) == 1
        values = np.concatenate(weights).astype(float) if nested else np.asarray(weights, dtype=float)
        sources = list({id(run.reader or run.table): run.length for run in runs}.items())
        before = dict(zip([key for key, _ in sources], np.cumsum([0] + [size for _, size in sources]), strict=False))
        if values.shape == (sum(size for _, size in sources),):
            values = np.concatenate([values[before[id(run.reader or run.table)] + run.frames] for run in runs])
        if values.shape != times.shape:
            raise PcavarsError(f"expected one weight for each of the {len(times)} frames, found shape {values.shape}")
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise PcavarsError("expected weights that are finite, not negative and not all zero")
    values = values / values.sum()
    effective = 1 / (values @ values)
    if effective < 1.01:
        raise PcavarsError("one frame carries all the weight. Check the bias's unit (kJ/mol) and the temperature")
    if effective < min(_FEW_EFFECTIVE_FRAMES, len(values) / 4):
        warn(f"the weights leave {effective:.1f} effective frames of {len(values)}. Drop the early run with --start")
    return values


def _rows_of(table: Colvar, run: Run, times: Floats) -> Any:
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
