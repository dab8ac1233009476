"""Reading back a DataFrame that `WeightedFrames.to_pandas` made, whatever the user has done to it since."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import MEASURED_TOLERANCE, STATED_TOLERANCE, Unit
from pcavars.energy.reweighting.arrays import as_table
from pcavars.energy.reweighting.notes import INDEX_NAMES, NOTE_KEY
from pcavars.energy.reweighting.weighted import WeightedFrames, split_by_series, temperature_of
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn

_FILLS_A_PERIOD = 0.9  # the share of a period that a column spans, if it looks periodic


def note_of(data: Any) -> Mapping[str, Any] | None:
    """Return the `TableNote` that a DataFrame of weighted frames has in its attrs; None for any other data."""
    return getattr(data, "attrs", {}).get(NOTE_KEY)


def rows_by_run(data: Any) -> list[tuple[int, str, Ints]] | None:
    """Split a DataFrame by the run, file and row in its index or its columns; return None if it has none.

    Returns:
        For each file of each run: the run's number, the file, and the places of its rows in the order of time.
    """
    if not hasattr(data, "iloc") or not hasattr(data, "columns"):
        return None
    if set(INDEX_NAMES) <= set(data.index.names):
        runs, files, rows = (data.index.get_level_values(name) for name in INDEX_NAMES)
    elif set(INDEX_NAMES) <= set(data.columns):
        runs, files, rows = (data[name] for name in INDEX_NAMES)
    else:
        return None
    runs = np.asarray(runs)
    rows = np.asarray(rows)
    if not len(rows) or runs.dtype.kind not in "iu" or rows.dtype.kind not in "iu":
        return None
    file_codes, file_names = files.factorize(use_na_sentinel=False)
    order = np.lexsort((rows, file_codes, runs))
    is_new_part = (np.diff(runs[order]) != 0) | (np.diff(file_codes[order]) != 0)
    if (~is_new_part & (np.diff(rows[order]) == 0)).any():
        raise PcavarsError("some frames stand twice in the table, and would shrink the errors. Give each row once")
    parts = np.split(order, np.flatnonzero(is_new_part) + 1)
    return [(int(runs[part[0]]), str(file_names[file_codes[part[0]]]), part) for part in parts]


def with_noted_setting(request: ReweightingRequest, note: Mapping[str, Any]) -> ReweightingRequest:
    """Return the request with the temperature and the unit of a table's `note`. Raise if it asks for others."""
    unit = Unit.of(note["unit"])
    _require_same_setting(request, note["temperature"], unit, note["is_measured"])
    return replace(request, temperature=note["temperature"], unit=unit)


def require_unit_of_bias(notes: Sequence[Mapping[str, Any]], bias: Any) -> None:
    """Raise if the user's `bias` may be in kJ/mol or in another unit that a table's note states.

    The name of a column that PLUMED printed has the note's unit, but numbers and new columns do not show theirs.
    """
    for note in notes:
        is_printed = isinstance(bias, str) and bias in note["columns"]
        if bias is not None and not is_printed and note["unit"] not in (None, 1):
            raise PcavarsError(
                f"the energies of this table are in {_unit_in_words(Unit.of(note['unit']))}, and `bias` does not show "
                "whether it is too. Give it in that unit and name that with `units`, or give the name of a printed "
                "column"
            )


def require_setting_of(frames: WeightedFrames, request: ReweightingRequest) -> None:
    """Raise if the user's `request` names another temperature or unit than these frames have."""
    first = frames.weighing.runs[0]
    _require_same_setting(request, temperature_of(frames), first.unit, first.thermostat.measured)


def _require_same_setting(request: ReweightingRequest, temperature: float, unit: Unit, is_measured: bool) -> None:
    """Raise if the user names another `temperature` or `unit` than the weights have. A measured one is less exact."""
    tolerance = STATED_TOLERANCE
    if is_measured:
        tolerance = MEASURED_TOLERANCE
    if request.unit is not None and not np.allclose(request.unit, unit):
        raise PcavarsError(
            f"the frames are of a run whose energies are in {_unit_in_words(unit)}, and not in "
            f"{_unit_in_words(request.unit)}. Leave units out, or give it to reweight"
        )
    if request.temperature is not None and abs(request.temperature / temperature - 1) > tolerance:
        stated = unit.temperature(unit.boltzmann * temperature)
        asked = unit.temperature(unit.boltzmann * request.temperature)
        raise PcavarsError(
            f"the weights of the frames are for {stated}, and not {asked}. Leave the temperature out, or give it to "
            "reweight"
        )


def _unit_in_words(unit: Unit) -> str:
    """Name a unit of energy, as "kJ/mol" or "units of 4.184 kJ/mol"."""
    if unit.size == 1:
        return unit.of_results
    return f"units of {unit.size:g} kJ/mol"


def noted_periods(
    note: Mapping[str, Any], columns: Mapping[str, NDArray[Any]], names: Sequence[str]
) -> dict[str, Sequence[float]]:
    """Return the (low, high) that a table's `note` states for its `columns`, checking those with these `names`.

    Raise if the values no longer fit their period. Warn of a new column that looks like a periodic one.
    """
    periodic = {name: ends for name, ends in note["periodic"].items() if name in columns}
    for name in names:
        if name not in columns or not len(columns[name]):
            continue
        lowest = float(columns[name].min())
        highest = float(columns[name].max())
        if name in periodic:
            low, high = periodic[name]
            if lowest < low - (high - low) or highest > high + (high - low):
                raise PcavarsError(
                    f"{name} was periodic from {low:.4g} to {high:.4g}, but runs from {lowest:.4g} to {highest:.4g} "
                    "in this table. Give its new ends with `periodic`, or give the column another name"
                )
        elif name not in note["columns"] and any(_fills(lowest, highest, *ends) for ends in note["periodic"].values()):
            warn(
                f"{name} spans the range of a periodic column, but is taken as not periodic. If it is, pass `periodic`"
            )
    return periodic


def warn_of_angles(columns: Mapping[str, NDArray[Any]], names: Sequence[str]) -> None:
    """Warn if one of the `columns` with these `names`, which have no stated period, looks like an angle in radians."""
    for name in names:
        values = columns.get(name, ())
        if len(values) and _fills(float(np.min(values)), float(np.max(values)), -np.pi, np.pi):
            warn(f"{name} runs from -pi to pi, but is taken as not periodic. If it is an angle, pass `periodic`")


def _fills(lowest: float, highest: float, low: float, high: float) -> bool:
    """Return whether values from `lowest` to `highest` stay within a period from `low` to `high`, and span most."""
    slack = 1e-4 * (high - low)
    return low - slack <= lowest and highest <= high + slack and highest - lowest > _FILLS_A_PERIOD * (high - low)


def are_same_frames(frames: WeightedFrames, weights: Floats, times: Floats | None) -> bool:
    """Return whether rows with these `weights` (in any scale) and `times` are still these frames, in their order."""
    if len(weights) != frames.n_frames:
        return False
    if times is not None and "time" in frames.columns and not np.array_equal(times, frames.column("time"), True):
        return False
    return bool(np.allclose(weights / weights.sum(), frames.weights, rtol=1e-9, atol=1e-300))


def with_table_columns(
    frames: WeightedFrames, columns: Mapping[str, NDArray[Any]], settings: Mapping[str, str]
) -> WeightedFrames:
    """Return the frames with these `columns` (T,) in place of their own, and the periods that `settings` state.

    The runs keep their clocks. In the rows that were dropped, the new columns are NaN.
    """
    parts = {name: split_by_series(frames, values) for name, values in columns.items()}
    runs = []
    for number, run in enumerate(frames.weighing.runs):
        whole = {name: np.full(len(run.table.values), np.nan) for name in columns}
        if run.table.times is not None:
            whole["time"] = run.table.times.astype(float)
        for place, series in enumerate(frames.series):
            if series.run == number:
                for name in columns:
                    whole[name][series.rows] = parts[name][place]
        runs.append(replace(run, table=as_table(run.table.file, whole, settings)))
    return replace(frames, weighing=replace(frames.weighing, runs=tuple(runs)))
