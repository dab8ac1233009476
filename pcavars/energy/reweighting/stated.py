"""Tables that state their frames' weights, as `project --reweight` writes them.

Weights alone would lose what the verdict needs. So the header also tells how the runs were combined, whether their
bias grew, and what is known against them. docs/weights.md lists these lines.
"""

from collections.abc import Iterator, Sequence
from typing import cast, get_args
from urllib.parse import quote_plus, unquote_plus

import numpy as np

from pcavars.energy.records.columns import finite_column
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import STATED_TOLERANCE, TemperatureClaim, Unit
from pcavars.energy.reweighting import stated_windows
from pcavars.energy.reweighting.mbar import Solution
from pcavars.energy.reweighting.notes import WEIGHT_COLUMN
from pcavars.energy.reweighting.series import (
    SETTLING,
    describe_early_rows,
    describe_start,
    rows_from,
    scaled_weights,
    split_into_series,
)
from pcavars.energy.reweighting.sources import FilePart, RunCombination, SourceRun, Weighing, describe_combination
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.text import is_number
from pcavars.io.timeline import interleaved_walkers
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_SUM_ROUNDING = 1e-8  # of weights that are printed with ten digits
_AS_REPEATS = (
    "Each table was reweighted on its own, so they are taken for independent repeats. Walkers and umbrella windows "
    "belong in one call of 'pcavars project'."
)
_NO_ERRORS = (
    "There are no errors, since for these weights they rest on the biases themselves, which the table does not hold. "
    "For errors, print the CV during the run, and give fes the COLVAR files."
)


def stated_columns(
    weighing: Weighing, weights: Floats, run_numbers: Ints, rows: Ints, trajectory_numbers: Ints, has_start: bool
) -> tuple[dict[str, Floats], dict[str, str]]:
    """Return the last columns and the '#! SET' lines of a table of T frames that states their weights.

    The columns (T,) are any restrained CVs of umbrella windows, `walker` if there are several, and `weight`.

    Args:
        weighing: How the weights were found.
        weights: (T,) each frame's weight.
        run_numbers: (T,) each frame's run, among those of the weighing.
        rows: (T,) each frame's row in that run's table, or -1 for none.
        trajectory_numbers: (T,) the continuous trajectory that each frame is part of.
        has_start: Whether the user chose the first frame, so that `fes` need not drop the start of a growing bias.
    """
    # A walker ends where its trajectory does, and in a joined trajectory where its COLVAR file does.
    is_first = np.ones(len(weights), bool)
    is_first[1:] = (np.diff(trajectory_numbers) != 0) | (np.diff(run_numbers) != 0)
    run_of_walker = run_numbers[is_first].tolist()
    settings = _weighing_settings(weighing, run_of_walker)
    if has_start and weighing.has_growing_bias:
        settings["start"] = "chosen"
    columns: dict[str, Floats] = {}
    if sorted(run_of_walker) == list(range(len(weighing.runs))):  # each window is one walker
        columns, window_settings = stated_windows.restraint_columns(weighing, run_numbers, rows, run_of_walker)
        settings |= window_settings

    # Gaps between windows are found anew from their restraints, if the table has those.
    faults = weighing.faults
    if not columns:
        faults = tuple(f"{sentence}." for sentence in weighing.objections())
        if weighing.solution is not None or weighing.variations:
            settings["errors"] = "unknown"
    settings |= _sentence_settings("fault_", faults) | _sentence_settings("stop_", weighing.stops)
    if len(run_of_walker) > 1:
        columns["walker"] = np.cumsum(is_first) - 1.0
    columns[WEIGHT_COLUMN] = weights
    return columns, settings


def _weighing_settings(weighing: Weighing, run_of_walker: Sequence[int]) -> dict[str, str]:
    """Return the '#! SET' lines that say for what the weights hold, and how the walkers of these runs combine."""
    unit = Unit(natural=weighing.runs[0].unit.natural)
    settings = {
        "weights": WEIGHT_COLUMN,
        "temperature": f"{weighing.thermal_energy / unit.boltzmann:.10g}",
        "combination": weighing.combination,
    }
    if weighing.combination == "independent":
        group_of_run = {run: number for number, group in enumerate(weighing.groups) for run in group}
        settings["repeats"] = ",".join(str(group_of_run[run]) for run in run_of_walker)
    if unit.natural:
        settings["units"] = "natural"
    if weighing.has_growing_bias:
        settings["bias"] = "growing"
    return settings


def _sentence_settings(prefix: str, sentences: Sequence[str]) -> dict[str, str]:
    """Return a numbered setting for each different sentence. A value is one word, so it is quoted as in a URL."""
    return {f"{prefix}{number}": quote_plus(text) for number, text in enumerate(dict.fromkeys(sentences), 1)}


def states_its_weighing(table: Colvar) -> bool:
    """Tell whether a table has the header that `stated_columns` gives."""
    return "weights" in table.settings and "combination" in table.settings


def stated_frames(tables: Sequence[Colvar], request: ReweightingRequest, start: int | None) -> WeightedFrames:
    """Turn tables that state their weighing into weighted frames, as yet without columns in use.

    `start` is the first row of each walker to use. With None, a walker whose bias grew loses its first fifth.
    """
    unit, temperature = _common_setting(tables, request)
    thermostat = TemperatureClaim(unit.boltzmann * temperature, "its header")
    sources: list[SourceRun] = []
    groups: dict[tuple[int, str], list[int]] = {}
    for number, table in enumerate(tables):
        _require_whole(table)
        for repeat, first_row, walker in _walkers_of(table):
            groups.setdefault((number, repeat), []).append(len(sources))
            # The negative start turns a row of the walker into that of the file.
            sources.append(SourceRun(walker, [FilePart(table.file, -first_row)], unit, thermostat))

    rows = [_rows_in_use(source.table, start) for source in sources]
    combination = _combination_of(tables)
    weights = [_weights_on(source.table, used) for source, used in zip(sources, rows, strict=True)]
    solution = None
    if stated_windows.has_restraints(tables[0]):
        solution, weights = _solved_again([source.table for source in sources], rows, weights)
    gives_errors = not any(table.settings.get("errors") == "unknown" for table in tables)
    faults = _sentences(tables, "fault_")
    if not gives_errors:
        faults += (_NO_ERRORS,)
    n_stored = sum(len(table.values) for table in tables)
    rule = f"as the table states them, at {unit.temperature(thermostat.thermal_energy)}"
    weighing = Weighing(
        runs=tuple(sources),
        combination=combination,
        groups=list(groups.values()),
        rule=rule + describe_combination(len(sources), combination),
        dropped=describe_start(start) or describe_early_rows(n_stored - sum(map(len, rows)), n_stored),
        faults=faults,
        stops=_sentences(tables, "stop_"),
        has_growing_bias=any(table.settings.get("bias") == "growing" for table in tables),
        gives_errors=gives_errors,
        solution=solution,
        umbrellas=stated_windows.listed_windows(solution, thermostat.thermal_energy) if solution else (),
    )
    series = split_into_series(weighing, rows, scaled_weights(weights, weighing.groups))
    assumptions = (_AS_REPEATS,) if len(tables) > 1 else ()
    return WeightedFrames(thermostat.thermal_energy, unit.of_results, (), assumptions, series, {}, weighing)


def _common_setting(tables: Sequence[Colvar], request: ReweightingRequest) -> tuple[Unit, float]:
    """Return the unit of results and the temperature that the tables state. Raise if the `request` contradicts them."""
    first = tables[0]
    for table in tables:
        if not states_its_weighing(table):
            raise PcavarsError(f"{table.file} has no weights, unlike the other files. Leave it out, or reweight it too")
        if not is_number(table.settings.get("temperature", "")):
            raise PcavarsError(f"{table.file} has lost its line '#! SET temperature'. Write the table again")
    if request.keep or request.inputs or request.hills or request.walkers:
        raise PcavarsError(
            f"{first.file} is reweighted already, so --input, --keep, --hills and --walkers have no effect. Give them "
            "to 'pcavars project' instead"
        )
    wanted = request.temperature or float(first.settings["temperature"])
    for table in tables:
        stated = float(table.settings["temperature"])
        if not np.isclose(stated, wanted, rtol=STATED_TOLERANCE):
            raise PcavarsError(f"the weights of {table.file} are for the temperature {stated:g}, and not {wanted:g}")
    return Unit(natural=first.settings.get("units") == "natural"), float(first.settings["temperature"])


def _require_whole(table: Colvar) -> None:
    """Raise unless a table has one header and weights that sum to one, as it had when it was written."""
    if table.restarts:
        raise PcavarsError(
            f"{table.file} has a second header, so it holds several tables, whose weights are not on one scale. Give "
            "each as a file of its own, or all runs to one call of 'pcavars project'"
        )
    name = table.settings["weights"]
    total = table.column(name).sum()
    if abs(total - 1) > _SUM_ROUNDING:  # the reader may have dropped rows whose times repeat
        total = read_colvar(table.file, keep_repeats=True).column(name).sum()
    if abs(total - 1) > _SUM_ROUNDING:
        raise PcavarsError(
            f"the weights of {table.file} sum to {total:.9g}, and not to 1, so it was cut short or edited. Write the "
            "table again; --start and --stop of 'pcavars project' leave frames out"
        )


def _walkers_of(table: Colvar) -> Iterator[tuple[str, int, Colvar]]:
    """Yield for each walker of a table the name of its repeat, its first row, and a table of its rows alone.

    Walkers that took turns in one COLVAR file stay in one table, as they are in that file.
    """
    repeats = table.settings.get("repeats", "").split(",")
    numbers = table.optional("walker")
    for rows in [np.arange(len(table.values))] if numbers is None else table.walkers():
        if (np.diff(rows) != 1).any():
            raise PcavarsError(f"{table.file} no longer has the rows of each walker together. Write the table again")
        number = 0 if numbers is None else int(numbers[rows[0]])
        repeat = repeats[number] if 0 <= number < len(repeats) else ""
        walker = table._replace(values=table.values[rows[0] : rows[-1] + 1], restarts=())
        takes_turns = walker.times is not None and len(interleaved_walkers(walker.times)) > 1
        if takes_turns and not stated_windows.has_restraints(table):  # the column would hide what the times show
            slots = [slot for slot, name in enumerate(table.names) if name != "walker"]
            names = tuple(table.names[slot] for slot in slots)
            walker = walker._replace(names=names, values=walker.values[:, slots], periods=table.periods[slots])
        yield repeat, int(rows[0]), walker


def _rows_in_use(walker: Colvar, start: int | None) -> Ints:
    """Return a walker's rows from `start` on; by default without the first fifth if its bias grew.

    A table that was written from a chosen start has lost its early rows already.
    """
    if start is None and walker.settings.get("bias") == "growing" and walker.settings.get("start") != "chosen":
        start = int(SETTLING * len(walker.values))
    rows = rows_from(walker, start or 0)
    if stated_windows.has_restraints(walker):
        return np.intersect1d(rows, stated_windows.restrained_rows(walker))
    return rows


def _weights_on(walker: Colvar, rows: Ints) -> Floats:
    """Return the stated weights of these rows of a walker. Raise unless they are finite and not negative."""
    weights = finite_column(walker, rows, walker.settings["weights"])[rows]
    if (weights < 0).any():
        raise PcavarsError(f"{walker.file} has negative weights")
    return weights


def _solved_again(
    windows: Sequence[Colvar], rows: Sequence[Ints], weights: Sequence[Floats]
) -> tuple[Solution, list[Floats]]:
    """Solve MBAR on these `rows` of each window, and return the solution with the rows' `weights` under it.

    The stated weights come from all rows, and may also undo a bias that the windows share. So only MBAR's part of them
    is replaced.
    """
    solution, logs = stated_windows.solve_stated(windows, rows)
    all_rows = [stated_windows.restrained_rows(window) for window in windows]
    if sum(map(len, all_rows)) == sum(map(len, rows)):
        return solution, list(weights)
    _, logs_of_all = stated_windows.solve_stated(windows, all_rows)
    renewed = []
    for number, stated in enumerate(weights):
        earlier_logs = logs_of_all[number][np.isin(all_rows[number], rows[number])]
        renewed.append(stated * np.exp(logs[number] - earlier_logs))
    return solution, renewed


def _combination_of(tables: Sequence[Colvar]) -> RunCombination:
    """Tell how the walkers of these tables combine: as one table states, and several tables as repeats."""
    stated = [table.settings["combination"] for table in tables]
    for table, word in zip(tables, stated, strict=True):
        if word not in get_args(RunCombination):
            raise PcavarsError(f"{table.file} states the unknown combination {word!r}. Write the table again")
    if len(tables) == 1:
        return cast(RunCombination, stated[0])
    if "windows" in stated:
        raise PcavarsError(
            f"{tables[stated.index('windows')].file} holds umbrella windows, whose weights are not on the scale of the "
            "other tables. Give all windows to one call of 'pcavars project'"
        )
    return "independent"


def _sentences(tables: Sequence[Colvar], prefix: str) -> tuple[str, ...]:
    """Return the different texts of the tables' settings whose names start with this prefix."""
    texts = [value for table in tables for name, value in table.settings.items() if name.startswith(prefix)]
    return tuple(dict.fromkeys(map(unquote_plus, texts)))
