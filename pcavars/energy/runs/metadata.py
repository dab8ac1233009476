"""Umbrella windows from WHAM's metadata file. It states no CV, period or unit, so the frames must show them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.columns import bias_components, energy_columns, variable_columns
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import TemperatureClaim, Unit
from pcavars.geometry.circular import nearest
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.wham import WhamWindow, read_metadata, read_series
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import ENERGY_UNITS

_FOLLOWS = 0.5  # how far a restrained column may lie from the centres, as a share of their spread
_SAME_STIFFNESS = 1.35  # the factor within which the force constants that the frames felt match the stated ones
_MOST_VARIABLES = 2
_FEWEST_WINDOWS = 3  # from which the force constants can be measured


class Umbrellas(NamedTuple):
    """The umbrella windows of a metadata file.

    Attributes:
        tables: The time series of each window.
        names: The restrained columns.
        request: The user's request, with each window's restraint added as its description.
    """

    tables: list[Colvar]
    names: tuple[str, ...]
    request: ReweightingRequest


class _WindowRestraints(NamedTuple):
    """The restraints kappa / 2 (x - centre)^2 of K umbrella windows on n columns.

    Attributes:
        names: The n restrained columns.
        centres, kappas: (K, n) the centres and the force constants.
        temperatures: (K,) the windows' temperatures, if the file states them.
    """

    names: tuple[str, ...]
    centres: Floats
    kappas: Floats
    temperatures: Floats | None


def read_umbrellas(
    path: Path, on: tuple[str, ...], request: ReweightingRequest, chosen: Sequence[Path] = ()
) -> Umbrellas:
    """Read the umbrella windows that the metadata file `path` lists, and work out their CVs, periods and unit.

    Args:
        on: The names for the columns of files without a header, which are otherwise x and y.
        request: What the user says of the runs.
        chosen: The files of the windows to read; all by default.
    """
    entries = _chosen_entries(path, chosen)
    tables = [read_series(entry.file, on or ("x", "y")) for entry in entries]
    names, centres, kappas, temperatures = _read_restraints(path, entries, tables)
    assumptions = [f"The windows of {path.name} are taken to restrain {listing(names)}, which follows their centres."]
    for name, column_centres in zip(names, centres.T, strict=True):
        if period := _hidden_period(tables, name, column_centres):
            tables = [_with_period(table, name, period) for table in tables]
            assumptions.append(f"{name} is taken to have a period of {period:.4g}, since the windows go around it.")

    if temperatures is None:
        temperatures = np.full(len(tables), request.temperature or 0.0)
    if not temperatures.all():
        raise PcavarsError(f"{path} states no temperature. Pass --temperature")
    require_positive(temperature=temperatures.min(), force_constant=kappas.max())

    unit = request.unit or Unit()
    stiffness = _felt_stiffness(tables, names, centres, kappas / (unit.boltzmann * temperatures[:, None]))
    faults = []
    if request.unit is None:
        unit_name, unit = _felt_unit(path, stiffness)
        assumptions.append(f"The force constants are taken to be in {unit_name}, since the frames felt them so.")
    elif np.isfinite(stiffness) and not _is_near(stiffness, 1):
        faults.append(f"{_describe_misfit(path, stiffness)}.")

    windows = {}
    for table, centre, kappa, temperature in zip(tables, centres, kappas, temperatures, strict=True):
        statements = _statements(table, names, centre, kappa, unit)
        claim = TemperatureClaim(unit.boltzmann * temperature, str(path))
        windows[table.file] = RunDescription(
            path, statements, path.parent, engine_claim=claim, assumptions=assumptions, faults=faults
        )
    return Umbrellas(tables, names, replace(request, windows=windows))


def _chosen_entries(path: Path, chosen: Sequence[Path]) -> Sequence[WhamWindow]:
    """Return the lines of a metadata file that name one of the `chosen` files, or all lines if none is chosen."""
    entries = read_metadata(path)
    if not chosen:
        return entries
    for file in chosen:
        if not any(file.samefile(entry.file) for entry in entries):
            raise PcavarsError(f"{path} does not list {file}. Add its line, or leave the file out")
    return [entry for entry in entries if any(map(entry.file.samefile, chosen))]


def _read_restraints(path: Path, entries: Sequence[WhamWindow], tables: Sequence[Colvar]) -> _WindowRestraints:
    """Read the restraints from the lines `entries` of a metadata file. The windows' `tables` show on which columns.

    A line has n centres and n force constants, then perhaps a correlation time, and then perhaps a temperature.
    """
    counts = [len(entry.numbers) for entry in entries]
    fewest = min(counts)
    numbers = np.array([entry.numbers[:fewest] for entry in entries])
    names = _restrained_columns(path, tables, numbers)
    centres, kappas, further = np.split(numbers, [len(names), 2 * len(names)], axis=1)
    most_further = max(counts) - 2 * len(names)
    all_have_temperature = further.shape[1] == 2
    only_some_have_temperature = most_further == 2 and not all_have_temperature
    if most_further > 2 or only_some_have_temperature or (kappas < 0).any():
        raise PcavarsError(
            f"{path}: expected in each line a centre and a positive force constant for {listing(names)}; and at most a "
            "correlation time, and a temperature in all lines or in none"
        )
    temperatures = further[:, 1] if all_have_temperature else None
    return _WindowRestraints(names, centres, kappas, temperatures)


def _restrained_columns(path: Path, tables: Sequence[Colvar], numbers: Floats) -> tuple[str, ...]:
    """Name the column of the windows that follows the first number of each line, and any that follows the second.

    `numbers` (K, m) are those of the K lines of the metadata file `path`. This raises if no column follows them.
    """
    candidates = [name for name in variable_columns(tables[0].names) if _varies_in_all(tables, name)]
    names: list[str] = []
    for centres in numbers.T[: min(numbers.shape[1] // 2, _MOST_VARIABLES)]:
        distances = {name: _distance_from_centres(tables, name, centres) for name in candidates if name not in names}
        if not distances:
            break
        closest = min(distances, key=lambda name: distances[name])
        is_constant_second_number = bool(names) and not np.ptp(centres)
        if not distances[closest] < 1 or is_constant_second_number:
            break
        names.append(closest)
    if not names:
        raise PcavarsError(
            f"no column of the windows ({listing(candidates)}) follows the centres in {path}, which run from "
            f"{numbers[:, 0].min():g} to {numbers[:, 0].max():g}. Write the centres and force constants in its unit"
        )
    return tuple(names)


def _varies_in_all(tables: Sequence[Colvar], name: str) -> bool:
    """Tell whether each table has this column, and it is constant in none, as one that holds the centre itself is."""
    return all(name in table.names and np.ptp(table.column(name)) for table in tables)


def _distance_from_centres(tables: Sequence[Colvar], name: str, centres: Floats) -> float:
    """Return how far a column typically lies from the `centres` (K,) of K windows. Under 1, it follows them."""
    if period := _hidden_period(tables, name, centres):
        tables = [_with_period(table, name, period) for table in tables]
    offsets = [_offsets(table, [name], np.array([centre]))[:, 0] for table, centre in zip(tables, centres, strict=True)]
    usual_spread = np.median([values.std() for values in offsets])
    usual_distance = np.median([abs(np.median(values)) for values in offsets])
    return float(usual_distance / max(_FOLLOWS * centres.std(), 3 * usual_spread, 1e-300))


def _offsets(table: Colvar, names: Sequence[str], centre: Floats) -> Floats:
    """Return the n columns `names` of a table less a `centre` (n,), at the nearest image, as (T, n)."""
    slots = table.slots(names)
    return nearest(table.values[:, slots] - centre, table.periods[slots])


def _hidden_period(tables: Sequence[Colvar], name: str, centres: Floats) -> float | None:
    """Return 2 pi or 360 if the column `name` has that period although its tables state none, and else None.

    It has if the windows' `centres` (K,) fill the period, or if far frames wrap around it.
    """
    if tables[0].domain(name):
        return None
    offsets = np.concatenate([table.column(name) - centre for table, centre in zip(tables, centres, strict=True)])
    distinct = np.unique(centres)
    spans = np.ptp(distinct) + np.append(0, np.diff(distinct))  # from end to end, and with one more step
    for period in (2 * np.pi, 360.0):
        if len(distinct) > 3 and np.isclose(spans, period, rtol=2e-3).any():
            return period
        # Without a period, frames thin out with their distance from the centre, and none lies a whole period away.
        turns = np.abs(offsets) / period
        a_turn_away = np.count_nonzero(np.abs(turns - 1) < 0.2)
        half_a_turn_away = np.count_nonzero(np.abs(turns - 0.55) < 0.2)
        if a_turn_away > 3 * (half_a_turn_away + 1) and turns.max() < 1.5:
            return period
    return None


def _with_period(table: Colvar, name: str, period: float) -> Colvar:
    """Return a table in which the column `name` is periodic, from -period / 2 to period / 2."""
    periods = table.periods.copy()
    periods[table.slots([name])] = period
    return table._replace(periods=periods, settings={**table.settings, f"min_{name}": str(-period / 2)})


def _felt_stiffness(tables: Sequence[Colvar], names: Sequence[str], centres: Floats, kappas: Floats) -> float:
    """Measure the force constants that the frames of K windows felt, as a multiple of `kappas`; NaN if unknown.

    From one window to the next the mean moves by minus its covariance with the change of the bias, whatever the free
    energy is. So each window is compared with its nearest neighbour.

    Args:
        names: The n restrained columns.
        centres, kappas: (K, n) the centres, and the stated force constants in units of kT.
    """
    periods = tables[0].periods[tables[0].slots(names)]
    scales = np.sqrt(kappas.mean(axis=0))
    found_shifts = []
    expected_shifts = []
    for window in range(len(tables)):
        distances = np.linalg.norm(nearest(centres - centres[window], periods) * scales, axis=1)
        if not distances.any():
            continue
        neighbour = int(np.where(distances > 0, distances, np.inf).argmin())
        step = nearest(centres[neighbour] - centres[window], periods)
        means = []
        covariances = []
        for table in (tables[window], tables[neighbour]):
            offsets = _offsets(table, names, centres[window])
            bias_change = ((offsets - step) ** 2 @ kappas[neighbour] - offsets**2 @ kappas[window]) / 2
            progress = offsets @ (step * scales**2)
            means.append(progress.mean())
            covariances.append(np.cov(progress, bias_change)[0, 1])
        found_shifts.append(means[1] - means[0])
        expected_shifts.append(-np.mean(covariances))
    if len(found_shifts) < _FEWEST_WINDOWS:
        return np.nan
    return float(np.median(np.array(found_shifts) / np.maximum(expected_shifts, 1e-300)))


def _felt_unit(path: Path, stiffness: float) -> tuple[str, Unit]:
    """Return the name and the unit of the force constants in a metadata file, or raise if no usual unit fits.

    The frames felt `stiffness` times their value in kJ/mol, which is NaN if it could not be measured.
    """
    for name, size in (("kJ/mol", 1.0), ("kcal/mol", ENERGY_UNITS["kcal/mol"])):
        if _is_near(stiffness, size):
            return name, Unit(size)
    if np.isnan(stiffness):
        raise PcavarsError(
            f"{path} states no energy unit, and too few windows show it. Pass --units kcal/mol or kj/mol"
        )
    raise PcavarsError(f"{_describe_misfit(path, stiffness)}. That is for kJ/mol; --units names another unit")


def _is_near(stiffness: float, expected: float) -> bool:
    """Tell whether a measured multiple of the force constants is the `expected` one, as far as frames can show."""
    return expected / _SAME_STIFFNESS < stiffness < expected * _SAME_STIFFNESS


def _describe_misfit(path: Path, stiffness: float) -> str:
    """Say that the frames felt `stiffness` times the force constants of the metadata file `path`, and what to check."""
    return (
        f"The frames felt {stiffness:.2g} times the force constants of {path}, as k/2 (x - centre)^2. Check their unit "
        "of length or angle and the temperature, and double those of Amber or CHARMM"
    )


def _statements(table: Colvar, names: Sequence[str], centre: Floats, kappa: Floats, unit: Unit) -> list[str]:
    """Write one window as PLUMED statements: its UNITS, and its RESTRAINT on `names` with `centre` and `kappa` (n,)."""
    units = "UNITS NATURAL" if unit.natural else f"UNITS ENERGY={unit.size}"
    label = _restraint_label(table, names, centre, kappa)
    return [units, f"{label}: RESTRAINT ARG={_joined(names)} AT={_joined(centre)} KAPPA={_joined(kappa)}"]


def _joined(values: Iterable[object]) -> str:
    """Write values as the list of a PLUMED keyword, with commas between them."""
    return ",".join(map(str, values))


def _restraint_label(table: Colvar, names: Sequence[str], centre: Floats, kappa: Floats) -> str:
    """Return the label of the column that holds a window's restraint, so that this counts once; or else "umbrella".

    The restraint acts on the n columns `names`, with `centre` and `kappa` (n,).
    """
    energy = _offsets(table, names, centre) ** 2 @ kappa
    for label, components in bias_components(table.names).items():
        for column in map(table.column, energy_columns(components)):
            if np.ptp(column) > 0 and np.ptp(energy) > 0 and np.corrcoef(column, energy)[0, 1] > 0.99:
                return label
    return "umbrella"
