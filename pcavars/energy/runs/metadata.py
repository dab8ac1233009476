"""Umbrella windows from WHAM's metadata file. It states no CV, period or unit, so the frames must show them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.columns import bias_components, energy_columns, variable_columns
from pcavars.energy.records.description import Description
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.records.thermostat import Clue, Unit
from pcavars.geometry.circular import nearest
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.wham import read_metadata, read_series
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import ENERGY_UNITS

_FOLLOWS = 0.5  # how far a restrained column may lie from the centres, as a share of their spread
_SAME_STIFFNESS = 1.35  # a factor


class Umbrellas(NamedTuple):
    """The windows' `tables`, the `names` of the restrained columns, and a `request` that holds their restraints."""

    tables: list[Colvar]
    names: tuple[str, ...]
    request: ReweightingRequest


def read_umbrellas(
    path: Path, on: tuple[str, ...], request: ReweightingRequest, chosen: Sequence[Path] = ()
) -> Umbrellas:
    """Read all windows that the file lists, or only the `chosen` ones. Bare columns take the names `on`, or x and y."""
    entries = read_metadata(path)
    for file in chosen:
        if not any(file.samefile(entry.file) for entry in entries):
            raise PcavarsError(f"{path} does not list {file}. Add its line, or leave the file out")
    entries = [entry for entry in entries if not chosen or any(map(entry.file.samefile, chosen))]
    tables = [read_series(entry.file, on or ("x", "y")) for entry in entries]
    fewest = min(len(entry.numbers) for entry in entries)
    numbers = np.array([entry.numbers[:fewest] for entry in entries])
    names = _restrained_columns(path, tables, numbers)
    centres, kappas, rest = np.split(numbers, [len(names), 2 * len(names)], axis=1)
    most = max(len(entry.numbers) for entry in entries) - 2 * len(names)
    if most > 2 or (most == 2 > rest.shape[1]) or (kappas < 0).any():
        raise PcavarsError(
            f"{path}: expected in each line a centre and a positive force constant for {listing(names)}; and at most a "
            "correlation time, and a temperature in all lines or in none"
        )
    doubts = [f"The windows of {path.name} are taken to restrain {listing(names)}, which follows their centres."]
    for name, column_centres in zip(names, centres.T, strict=True):
        if period := _hidden_period(tables, name, column_centres):
            tables = [_with_period(table, name, period) for table in tables]
            doubts.append(f"{name} is taken to have a period of {period:.4g}, since the windows go around it.")

    temperatures = rest[:, 1] if rest.shape[1] == 2 else np.full(len(tables), request.temperature or 0.0)
    if not temperatures.all():
        raise PcavarsError(f"{path} states no temperature. Pass --temperature")
    require_positive(temperature=temperatures.min(), force_constant=kappas.max())
    unit = request.unit or Unit()
    stiffness = _felt_stiffness(tables, names, centres, kappas / (unit.boltzmann * temperatures[:, None]))
    unit = request.unit or _felt_unit(path, stiffness, doubts)
    is_belied = request.unit is not None and np.isfinite(stiffness) and not _is_near(stiffness, 1)
    faults = [f"{_misfit(path, stiffness)}."] if is_belied else []
    windows = {}
    for table, centre, kappa, temperature in zip(tables, centres, kappas, temperatures, strict=True):
        words = f"ARG={','.join(names)} AT={','.join(map(str, centre))} KAPPA={','.join(map(str, kappa))}"
        restraint = f"{_label(table, names, centre, kappa)}: RESTRAINT {words}"
        statements = ["UNITS NATURAL" if unit.natural else f"UNITS ENERGY={unit.size}", restraint]
        clue = Clue(unit.boltzmann * temperature, str(path))
        windows[table.file] = Description(path, statements, path.parent, engine_clue=clue, doubts=doubts, faults=faults)
    return Umbrellas(tables, names, replace(request, windows=windows))


def _restrained_columns(path: Path, tables: Sequence[Colvar], numbers: Floats) -> tuple[str, ...]:
    """Find the column that follows the first number of each line, and any other that follows the second."""
    shared = [name for name in variable_columns(tables[0].names) if all(name in table.names for table in tables)]
    # A column that holds the centre itself would follow it best.
    shared = [name for name in shared if all(np.ptp(table.column(name)) for table in tables)]
    names: list[str] = []
    for centres in numbers.T[: min(numbers.shape[1] // 2, 2)]:
        misses = {name: _miss(tables, name, centres) for name in shared if name not in names}
        best = min(misses, key=misses.__getitem__, default=None)
        if best is None or not misses[best] < 1 or (names and not np.ptp(centres)):
            break
        names.append(best)
    if not names:
        raise PcavarsError(
            f"no column of the windows ({listing(shared)}) follows the centres in {path}, which run from "
            f"{numbers[:, 0].min():g} to {numbers[:, 0].max():g}. Write the centres and force constants in its unit"
        )
    return tuple(names)


def _miss(tables: Sequence[Colvar], name: str, centres: Floats) -> float:
    """Tell how far a column typically lies from these centres. Under 1, it follows them."""
    if period := _hidden_period(tables, name, centres):
        tables = [_with_period(table, name, period) for table in tables]
    offsets = [_offsets(table, [name], np.array([centre]))[:, 0] for table, centre in zip(tables, centres, strict=True)]
    allowed = max(_FOLLOWS * centres.std(), 3 * np.median([values.std() for values in offsets]), 1e-300)
    return float(np.median([abs(np.median(values)) for values in offsets]) / allowed)


def _offsets(table: Colvar, names: Sequence[str], centre: Floats) -> Floats:
    """(T, n) from a centre (n,), at the nearest image."""
    slots = table.slots(names)
    return nearest(table.values[:, slots] - centre, table.periods[slots])


def _hidden_period(tables: Sequence[Colvar], name: str, centres: Floats) -> float | None:
    """Find a period in radians or degrees that no table states: the centres fill it, or far frames wrap around it."""
    if tables[0].domain(name):
        return None
    offsets = np.concatenate([table.column(name) - centre for table, centre in zip(tables, centres, strict=True)])
    for period in (2 * np.pi, 360.0):
        distinct = np.unique(centres)
        spans = np.ptp(distinct) + np.append(0, np.diff(distinct))
        if len(distinct) > 3 and np.isclose(spans, period, rtol=2e-3).any():
            return period
        # Without a period, frames thin out with their distance from the centre, and none lies a whole period away.
        turns = np.abs(offsets) / period
        wrapped, between = (np.count_nonzero(np.abs(turns - middle) < 0.2) for middle in (1, 0.55))
        if wrapped > 3 * (between + 1) and turns.max() < 1.5:
            return period
    return None


def _with_period(table: Colvar, name: str, period: float) -> Colvar:
    periods = table.periods.copy()
    periods[table.slots([name])] = period
    return table._replace(periods=periods, settings={**table.settings, f"min_{name}": str(-period / 2)})


def _felt_stiffness(tables: Sequence[Colvar], names: Sequence[str], centres: Floats, kappas: Floats) -> float:
    """Measure the force constants that the frames felt, as a multiple of `kappas` (K, n) in kT; NaN if unknown.

    From one window to the next the mean moves by minus its covariance with the change of the bias, whatever the free
    energy is.
    """
    periods = tables[0].periods[tables[0].slots(names)]
    scales = np.sqrt(kappas.mean(axis=0))
    found, expected = [], []
    for first in range(len(tables)):
        distances = np.linalg.norm(nearest(centres - centres[first], periods) * scales, axis=1)
        if not distances.any():
            continue
        second = int(np.where(distances > 0, distances, np.inf).argmin())
        step = nearest(centres[second] - centres[first], periods)
        means, shifts = [], []
        for table in (tables[first], tables[second]):
            offsets = _offsets(table, names, centres[first])
            change = ((offsets - step) ** 2 @ kappas[second] - offsets**2 @ kappas[first]) / 2
            progress = offsets @ (step * scales**2)
            means.append(progress.mean())
            shifts.append(-np.cov(progress, change)[0, 1])
        found.append(means[1] - means[0])
        expected.append(np.mean(shifts))
    if len(found) < 3:
        return np.nan
    return float(np.median(np.array(found) / np.maximum(expected, 1e-300)))


def _felt_unit(path: Path, stiffness: float, doubts: list[str]) -> Unit:
    """Tell the unit of the force constants, of which the frames felt `stiffness` times their value in kJ/mol."""
    for name, size in (("kJ/mol", 1.0), ("kcal/mol", ENERGY_UNITS["kcal/mol"])):
        if _is_near(stiffness, size):
            doubts.append(f"The force constants are taken to be in {name}, since the frames felt them so.")
            return Unit(size)
    if np.isnan(stiffness):
        raise PcavarsError(
            f"{path} states no energy unit, and too few windows show it. Pass --units kcal/mol or kj/mol"
        )
    raise PcavarsError(f"{_misfit(path, stiffness)}. That is for kJ/mol; --units names another unit")


def _is_near(stiffness: float, expected: float) -> bool:
    return expected / _SAME_STIFFNESS < stiffness < expected * _SAME_STIFFNESS


def _misfit(path: Path, stiffness: float) -> str:
    return (
        f"The frames felt {stiffness:.2g} times the force constants of {path}, as k/2 (x - centre)^2. Check their unit "
        "of length or angle and the temperature, and double those of Amber or CHARMM"
    )


def _label(table: Colvar, names: Sequence[str], centre: Floats, kappa: Floats) -> str:
    """Give the label of the column that holds this restraint's energy, so that it counts once; or else a new one."""
    energy = _offsets(table, names, centre) ** 2 @ kappa
    for label, components in bias_components(table.names).items():
        for column in map(table.column, energy_columns(components)):
            if np.ptp(column) > 0 and np.ptp(energy) > 0 and np.corrcoef(column, energy)[0, 1] > 0.99:
                return label
    return "umbrella"
