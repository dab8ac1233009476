"""From the user's arrays and DataFrames, with any weights or bias energies, to weighted frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcavars.energy.records.columns import energy_unit, finite_column
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import TemperatureClaim, Unit, settle_unit
from pcavars.energy.reweighting import arrays, exported
from pcavars.energy.reweighting.frames import require_valid_weights
from pcavars.energy.reweighting.notes import WEIGHT_COLUMN
from pcavars.energy.reweighting.series import (
    describe_start,
    exponentials,
    refuse_copies,
    rows_from,
    scaled_weights,
    split_into_series,
    using_columns,
)
from pcavars.energy.reweighting.sources import FilePart, SourceRun, Weighing, describe_combination
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.io.formats.tables.column_titles import ENERGY_UNIT_COLUMN
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn

_NO_ERRORS = (
    "There are no errors, since they rest on the runs' biases and on the order of their rows, which this table no "
    "longer has. Give the frames from reweight, or their table with all its rows and weights. To leave frames out of "
    "the states, label them None."
)


class DataEntry(NamedTuple):
    """One array or DataFrame of the user's.

    Attributes:
        title: What messages call it.
        columns: Its columns of numbers.
        settings: The ends of its periodic columns, as a COLVAR's header states them.
        note: The `TableNote` of a DataFrame of weighted frames.
        parts: If it tells the run and the file of each row: those two, with the places of their rows in order.
    """

    title: str
    columns: dict[str, NDArray[Any]]
    settings: dict[str, str]
    note: Mapping[str, Any] | None
    parts: list[tuple[int, str, Ints]] | None

    @property
    def length(self) -> int:
        """The number of its rows."""
        return len(next(iter(self.columns.values())))

    @property
    def n_runs(self) -> int:
        """The number of runs that it tells apart."""
        return len({run for run, _, _ in self.parts or ()}) or 1


class _DataRun(NamedTuple):
    """One run's `table`; the number of its `entry` and its own `number` in that; and its `places` among all rows."""

    table: Colvar
    entry: int
    number: int
    places: Ints


def read_entries(data: Any, names: Sequence[str], periodic: Mapping[str, tuple[float, float]]) -> list[DataEntry]:
    """Read an array or a DataFrame, or a list with one for each run.

    `names` are those of the CVs, which the columns of an array take. `periodic` has the user's (low, high) by column.
    """
    runs = arrays.as_runs(data)
    entries = []
    for number, run in enumerate(runs):
        title = "the data"
        if len(runs) > 1:
            title = f"run {number}"
        columns = arrays.numeric_columns(run, names, title)
        note = exported.note_of(run)
        parts = exported.rows_by_run(run)
        if parts is None:
            arrays.refuse_shuffled_rows(columns, title)
        # A DataFrame from plumed.read_as_pandas knows its periods.
        settings = {constant[0]: str(constant[-1]) for constant in getattr(run, "plumed_constants", ())}
        if note is not None:
            unstated = [name for name in names if name not in periodic]
            settings |= arrays.period_settings(exported.noted_periods(note, columns, unstated), columns)
        elif parts is not None and not periodic:
            warn(
                f"{title} has lost the attrs that to_pandas gave it, so no column is taken as periodic. If one is, "
                "pass `periodic`"
            )
        elif arrays.has_named_columns(run):
            stated = [name for name in names if name in periodic or f"min_{name}" in settings]
            exported.warn_of_angles(columns, [name for name in names if name not in stated])
        settings |= arrays.period_settings(periodic, columns)
        entries.append(DataEntry(title, columns, settings, note, parts))
    return entries


@dataclass(frozen=True, eq=False)
class GivenData:
    """The user's numbers on their way to weighted frames. A *place* counts the rows of all entries in turn.

    Attributes:
        entries: The arrays or DataFrames.
        request: What the user says of them.
        weights: The weight at each place, if given.
        bias: The bias energy at each place, if given.
    """

    entries: Sequence[DataEntry]
    request: ReweightingRequest
    weights: Floats | None
    bias: Floats | None

    @classmethod
    def of(cls, entries: Sequence[DataEntry], request: ReweightingRequest, weights: Any, bias: Any) -> "GivenData":
        """Check the arguments that go with arrays. `weights` and `bias` are None, numbers, or the name of a column."""
        notes = [entry.note for entry in entries if entry.note is not None]
        if request.unit is None:
            exported.require_unit_of_bias(notes, bias)
        for note in notes:
            request = exported.with_noted_setting(request, note)
        if request.temperature is None and not request.inputs:
            raise PcavarsError("a free energy from arrays needs the temperature")
        choices = (weights is not None) + (bias is not None) + bool(request.columns)
        if choices > 1:
            raise PcavarsError("expected only one of weights, bias and bias_columns")
        _refuse_swapped_columns(weights, bias)
        if not choices and any(entry.note or entry.parts for entry in entries):
            if all(WEIGHT_COLUMN in entry.columns for entry in entries):
                weights = WEIGHT_COLUMN
            elif notes:
                warn(f"the table has lost its column {WEIGHT_COLUMN}, so only its bias columns, if any, weigh its rows")
        elif not choices and any(WEIGHT_COLUMN in entry.columns for entry in entries):
            warn(f"the column {WEIGHT_COLUMN} is not used. If it holds the weights, pass `weights='{WEIGHT_COLUMN}'`")
        if not request.inputs:
            request = replace(request, unit=request.unit or Unit())
        if bias is not None:
            bias = _numbers_by_place(entries, bias, "bias energy")
        if weights is not None:
            if request.inputs or request.keep:
                raise PcavarsError("weights are taken as they are, so inputs and keep have no use. Leave them out")
            weights = _numbers_by_place(entries, weights, "weight")
            require_valid_weights(weights)
            if not request.walkers and not request.repeats:
                _require_one_scale(entries, weights)
        return cls(entries, request, weights, bias)

    def weigh(self, columns: Sequence[str], start: int | None) -> tuple[WeightedFrames, Callable[[], Ints]]:
        """Return weighted frames with these `columns` in use, from the row `start` of each run on.

        Also return a function that gives the place of each frame among the rows of the user's data.
        """
        if self.weights is not None and not start and not self.request.repeats:
            restored = self._restore_frames(self.weights, columns)
            if restored is not None:
                return restored
        is_lone_run = len(self.entries) == 1 and len(self.entries[0].parts or ()) <= 1
        if self.weights is not None or (self.bias is not None and is_lone_run and not self.request.inputs):
            runs = self._runs(columns)
            frames = using_columns(self._weigh_as_given(runs, start or 0), columns)
        else:
            # The biases of several runs may be those of windows, and bias columns have types, as they do in files.
            runs = self._runs(None)
            request = self.request
            if self.bias is not None:
                request = replace(request, columns=[self._given_column])
            frames = weigh_tables([run.table for run in runs], columns, request, start)
        return frames, lambda: _places_of_frames(frames, runs)

    @property
    def _given_column(self) -> str:
        """A name for the column of the user's weights or bias energies, which no other column has."""
        name = "given"
        while any(name in entry.columns for entry in self.entries):
            name += "_"
        return name

    def _restore_frames(
        self, weights: Floats, columns: Sequence[str]
    ) -> tuple[WeightedFrames, Callable[[], Ints]] | None:
        """Return what `weigh` does, if the data are a table of weighted frames that still has its rows and `weights`.

        The errors can then draw on all that those frames know, such as the biases of umbrella windows.
        """
        entry, *others = self.entries
        frames = getattr(entry.note, "frames", None)
        if others or frames is None:
            return None
        order: Ints = np.arange(entry.length)
        if entry.parts is not None:
            files = [part.file for run in frames.weighing.runs for part in run.parts]
            if any(file not in files for _, file, _ in entry.parts):
                return None
            parts = sorted(entry.parts, key=lambda part: (part[0], files.index(part[1])))
            order = np.concatenate([places for _, _, places in parts])
        needed = arrays.needed_columns(entry.columns, columns, entry.title)
        ordered = {name: values[order] for name, values in needed.items()}
        if not exported.are_same_frames(frames, weights[order], ordered.get("time")):
            return None
        frames = exported.with_table_columns(frames, ordered, entry.settings)
        return using_columns(frames, columns), lambda: order

    def _runs(self, wanted: Sequence[str] | None) -> list[_DataRun]:
        """Make a table for each run, of the `wanted` columns or else of all, and of any given weights or energies."""
        given = self.weights
        if given is None:
            given = self.bias
        runs = []
        offset = 0
        for entry_number, entry in enumerate(self.entries):
            columns = dict(entry.columns)
            if wanted is not None:
                units = [name for name in columns if name.endswith(ENERGY_UNIT_COLUMN)]
                columns = arrays.needed_columns(columns, [*wanted, *units], entry.title)
            if given is not None:
                columns[self._given_column] = given[offset : offset + entry.length]
            if entry.parts is None:
                table = arrays.as_table(entry.title, columns, entry.settings)
                runs.append(_DataRun(table, entry_number, 0, np.arange(offset, offset + entry.length)))
            for number, file, places in entry.parts or ():
                part = {name: values[places] for name, values in columns.items()}
                table = arrays.as_table(f"{file} (run {number} of {entry.title})", part, entry.settings)
                runs.append(_DataRun(table, entry_number, number, offset + places))
            offset += entry.length
        return runs

    def _weigh_as_given(self, runs: Sequence[_DataRun], start: int) -> WeightedFrames:
        """Weigh the rows from `start` on by the last column of each table: its weights, or a lone run's bias."""
        unit = self.request.unit
        assert unit is not None
        assert self.request.temperature is not None
        thermal_energy = unit.boltzmann * self.request.temperature
        temperature = unit.temperature(thermal_energy)
        tables = [run.table for run in runs]
        refuse_copies(tables)
        rows = [self._rows_in_use(run, start) for run in runs]
        thermostat = TemperatureClaim(thermal_energy, "the call")
        sources = [SourceRun(table, [FilePart(table.file, 0)], unit, thermostat) for table in tables]
        if self.weights is None:
            energies = _bias_column(tables[0], rows[0], unit)
            sources = [replace(sources[0], energies=[energies])]
            weights = exponentials([energies[start:] / thermal_energy])
            rule = f"exp(V / kT) at {temperature}, with V as given{unit.note}"
        else:
            weights = scaled_weights([table.values[start:, -1] for table in tables], self._normalised_groups(runs))
            rule = f"as given, at {temperature}"
        weighing = self._weighing(runs, sources, rule, start)
        series = split_into_series(weighing, rows, weights)
        return WeightedFrames(thermal_energy * unit.size, unit.of_results, (), (), series, {}, weighing)

    def _rows_in_use(self, run: _DataRun, start: int) -> Ints:
        """Return a run's rows from `start` on. Only a run that the user's filter cut down may have very few."""
        if self.entries[run.entry].parts is not None and not start:
            return np.arange(len(run.table.values))
        return rows_from(run.table, start)

    def _normalised_groups(self, runs: Sequence[_DataRun]) -> list[list[int]]:
        """Return the groups of runs whose given weights have a scale of their own: the user's repeats, or else one."""
        if not self.request.repeats:
            return [list(range(len(runs)))]
        if len(self.entries) > 1:
            return _grouped([run.entry for run in runs])
        if self.entries[0].note is None:  # tables that were joined each count their runs from 0
            return [[number] for number in range(len(runs))]
        return _grouped([run.number for run in runs])

    def _weighing(self, runs: Sequence[_DataRun], sources: Sequence[SourceRun], rule: str, start: int) -> Weighing:
        """Record how the runs combine: as the user says, or as the notes of their tables do. Else they are pooled."""
        noted = [(entry, entry.note) for entry in self.entries if entry.note is not None]
        groups = self._normalised_groups(runs)
        weighing = Weighing(tuple(sources), "pooled", groups, rule, describe_start(start))
        first_note = self.entries[0].note
        if len(self.entries) == 1 and first_note is not None and not (self.request.repeats or self.request.walkers):
            stratum_of = {number: n for n, stratum in enumerate(first_note["strata"]) for number in stratum}
            groups = _grouped([stratum_of.get(run.number, -1) for run in runs])
        if any(note["combination"] == "windows" for _, note in noted):
            weighing = replace(weighing, combination="windows")
        elif len(groups) > 1:
            weighing = replace(weighing, combination="independent", groups=groups)

        faults = [fault for _, note in noted for fault in note["faults"]]
        gives_errors = not any(note["needs_biases"] or _has_lost_its_runs(entry, note) for entry, note in noted)
        # Without its note, a table does not tell whether its runs are windows, unless the user does.
        has_unknown_runs = any(entry.note is None and entry.n_runs > 1 for entry in self.entries)
        if has_unknown_runs and not (self.request.repeats or self.request.walkers):
            gives_errors = False
        if not gives_errors:
            faults.append(_NO_ERRORS)
        return replace(
            weighing,
            rule=rule + describe_combination(len(runs), weighing.combination),
            faults=tuple(dict.fromkeys(faults)),
            has_growing_bias=any(note["has_growing_bias"] for _, note in noted),
            gives_errors=gives_errors,
        )


def _refuse_swapped_columns(weights: Any, bias: Any) -> None:
    """Raise if `bias` names the column of the weights, or `weights` one in which PLUMED prints a bias."""
    if isinstance(bias, str) and bias == WEIGHT_COLUMN:
        raise PcavarsError(f"`bias` takes energies, and the column {bias} holds weights. Pass it as `weights`")
    if isinstance(weights, str) and weights.endswith((".bias", ".rbias")):
        raise PcavarsError(f"the column {weights} holds energies, and no weights. Pass it as `bias`")


def _require_one_scale(entries: Sequence[DataEntry], weights: Floats) -> None:
    """Raise if the entries hold the tables of several calls of `reweight`, whose `weights` each sum to one.

    Pooled as they are, a short run would count as much as a long one. pandas drops the notes of such tables when it
    joins them, and then the sum shows it.
    """
    calls = {tuple(entry.note["files"]) for entry in entries if entry.note is not None}
    parts_without_note = [part for entry in entries if entry.note is None for part in entry.parts or ()]
    if len(calls) > 1 or (len(parts_without_note) > 1 and weights.sum() > 1 + 1e-6):
        raise PcavarsError(
            "these runs were reweighted one by one, so their weights are not on one scale. Give all their files to one "
            "call of reweight; or pass `repeats=True` for independent runs of the same system, or `walkers=True` if "
            "you have put the weights on one scale"
        )


def _has_lost_its_runs(entry: DataEntry, note: Mapping[str, Any]) -> bool:
    """Return whether a table of weighted frames has lost its index, and is not plainly one run in the order of time."""
    if entry.parts is not None:
        return False
    if sum(map(len, note["strata"])) > 1:
        return True
    return "time" not in entry.columns or bool((np.diff(entry.columns["time"]) < 0).any())


def _numbers_by_place(entries: Sequence[DataEntry], given: Any, what: str) -> Floats:
    """Return one number for each row of all entries, from a column's name or from arrays. `what` names a number."""
    if isinstance(given, str):
        parts = [arrays.needed_columns(entry.columns, [given], entry.title)[given] for entry in entries]
    else:
        parts = arrays.as_runs(given)
    numbers = [arrays.as_numbers(part, what) for part in parts]
    return arrays.for_each_row(numbers, [entry.length for entry in entries], what)


def _bias_column(table: Colvar, rows: Ints, unit: Unit) -> Floats:
    """Return a table's given bias energies. Raise if one of these `rows` is not finite, or it states another unit."""
    stated = energy_unit(table)
    if stated:
        settle_unit(table.file, {"--units": unit, "its energy_unit column": Unit(stated)}, [])
    return finite_column(table, rows, table.names[-1])


def _grouped(keys: Sequence[int]) -> list[list[int]]:
    """Return, for each different key, the indices at which it stands."""
    groups: dict[int, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _places_of_frames(frames: WeightedFrames, runs: Sequence[_DataRun]) -> Ints:
    """Return where each of the frames, which were made from these `runs`, stands among all rows of the user's data."""
    places_by_title = {run.table.file: run.places for run in runs}
    found: list[Ints] = []
    for series in frames.series:
        source = frames.weighing.runs[series.run]
        part_numbers, rows = source.locate(series.rows)
        found += [places_by_title[part.file][rows[part_numbers == n]] for n, part in enumerate(source.parts)]
    return np.concatenate(found)
