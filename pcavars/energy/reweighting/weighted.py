"""Weighted frames: the one form in which the readers of runs hand them to the estimators of free energies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pcavars.energy.reweighting.accounts import ListedBias
from pcavars.energy.reweighting.notes import INDEX_NAMES, NOTE_KEY, WEIGHT_COLUMN, TableNote
from pcavars.energy.reweighting.sources import Weighing
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats, Ints
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, listing, number_of

if TYPE_CHECKING:
    import pandas

Values: TypeAlias = Mapping[str, Floats]  # the numbers of some columns, by name
Domains: TypeAlias = Mapping[str, tuple[float, float] | None]  # the ends of some columns; None if not periodic


class Series(NamedTuple):
    """The frames of one walker, in the order of time.

    Attributes:
        run: The number of its run. One run's table may hold several walkers.
        rows: Its rows of that table.
        weights: Their weights.
        values: Their values in the columns in use.
        breaks: The places among them at which the clock starts again.
        places: Where they stand among the frames of the run.
    """

    run: int
    rows: Ints
    weights: Floats
    values: Values
    breaks: Ints
    places: Ints | slice


@dataclass(frozen=True, eq=False, repr=False)
class WeightedFrames(Displayed):
    """The T frames of some runs, with the weights that undo their biases.

    The frames stand run after run, and walker after walker. All arrays are read-only.

    Attributes:
        thermal_energy: kT, in the `unit`.
        unit: The unit of kT and of free energies, "kJ/mol" or "natural units".
        biases: All biases that acted.
        assumptions: A sentence for each thing that was inferred, and not read.
    """

    thermal_energy: float
    unit: str
    biases: tuple[ListedBias, ...]
    assumptions: tuple[str, ...]
    # These three are internal: the frames of each walker, the columns in use, and how the runs were combined.
    series: Sequence[Series]
    domains: Domains
    weighing: Weighing

    @property
    def n_frames(self) -> int:
        """The number of frames, T."""
        return sum(len(series.rows) for series in self.series)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each frame, shape (T,). They sum to one."""
        return _end_to_end([series.weights for series in self.series])

    @property
    def times(self) -> Floats:
        """The time of each frame as it was printed, shape (T,); NaN in runs whose table has no times."""
        if "time" not in self.columns:
            return read_only(np.full(self.n_frames, np.nan))
        return self.column("time")

    @property
    def runs(self) -> Ints:
        """The run of each frame, shape (T,): a number from 0 for each walker, umbrella window or repeat."""
        lengths = [len(series.rows) for series in self.series]
        return read_only(np.repeat(np.arange(len(lengths)), lengths))

    @property
    def effective_frames(self) -> float:
        """The effective sample size of the weights."""
        return float(1 / (self.weights @ self.weights))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that any of the runs has."""
        names = [name for run in self.weighing.runs for name in _printed_columns(run.table)]
        return tuple(dict.fromkeys(names))

    @property
    def periodic(self) -> dict[str, tuple[float, float]]:
        """The (low, high) of each periodic column."""
        periodic: dict[str, tuple[float, float]] = {}
        for run in self.weighing.runs:
            for name in run.table.names:
                ends = run.table.domain(name)
                if ends is not None:
                    periodic.setdefault(name, (float(ends[0]), float(ends[1])))
        return periodic

    def column(self, name: str) -> Floats:
        """Return each frame's value in a column, shape (T,), as it was printed; NaN in runs that lack the column."""
        if not any(name in run.table.names for run in self.weighing.runs):
            raise PcavarsError(f"the frames have no column {name}; they have {listing(self.columns, 20)}")
        parts: list[Floats] = []
        for series in self.series:
            values = self.weighing.runs[series.run].table.optional(name)
            if values is None:
                parts.append(np.full(len(series.rows), np.nan))
            else:
                parts.append(values[as_index(series.rows)])
        return _end_to_end(parts)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with a row for each frame: all `columns`, and `weight`.

        Its index has the levels `run` (a number for each walker, window or repeat), `file`, and `row` (in that file,
        from 0, without the rows that a restart computed again). A printed column `weight` is named `printed_weight`.
        The periods and the temperature go along in `attrs`, so that `free_energy` takes the table as it takes the
        frames, also with columns of your own.
        """
        import pandas

        columns = {_title_for(name, self.columns): self.column(name) for name in self.columns}
        columns[WEIGHT_COLUMN] = self.weights
        table = pandas.DataFrame(columns, index=pandas_index(self), copy=True)
        table.attrs[NOTE_KEY] = _note_for(self)
        return table

    def __str__(self) -> str:
        return "\n".join([self._headline(), *self._notes()])

    def _headline(self) -> str:
        """Say how many frames and runs there are."""
        sizes = f"{number_of(self.n_frames, 'frame')} of {number_of(len(self.series), 'run')}"
        return f"{sizes}, effective sample size {np.floor(self.effective_frames + 1e-6):,.0f}"

    def _table(self) -> TextTable:
        """Give each run's files, its number of frames, and its share of the weight."""
        rows = [["run", "file", "frames", "weight"]]
        for number, series in enumerate(self.series):
            files = listing(part.file for part in self.weighing.runs[series.run].parts)
            rows.append([str(number), files, f"{len(series.rows):,}", f"{series.weights.sum():.3g}"])
        return rows

    def _notes(self) -> Sequence[str]:
        """Give the columns, and how the weights came about."""
        notes = [f"Columns: {listing(self.columns, 20)}", f"Weights: {self.weighing.rule}"]
        notes += [f"Bias {bias.sentence}" for bias in self.biases]
        notes += [f"Assumed: {sentence}" for sentence in self.assumptions]
        notes += self.weighing.faults
        if self.weighing.dropped:
            notes.append(self.weighing.dropped)
        return notes


def times_of(frames: WeightedFrames, series: Series) -> Floats:
    """Return the time of each frame of one of the series."""
    return frames.weighing.runs[series.run].table.column("time")[series.rows]


def strata_of(frames: WeightedFrames) -> list[list[int]]:
    """Group the numbers of the series that share a normalisation. Each umbrella window stands alone."""
    if frames.weighing.combination == "windows":
        return [[number] for number in range(len(frames.series))]
    strata = []
    for group in frames.weighing.groups:
        strata.append([number for number, series in enumerate(frames.series) if series.run in group])
    return strata


def periods_of(frames: WeightedFrames, names: Sequence[str]) -> Floats:
    """Return the period of each of these columns in use, or zero for one that is not periodic."""
    return np.array([np.ptp(frames.domains[name] or 0.0) for name in names])


def temperature_of(frames: WeightedFrames) -> float:
    """Return the temperature for which the weights hold: in K, or as kT under natural units."""
    unit = frames.weighing.runs[0].unit
    return float(frames.thermal_energy / (unit.boltzmann * unit.size))


def split_by_series(frames: WeightedFrames, values: NDArray[Any]) -> list[NDArray[Any]]:
    """Cut an array (T,) with an entry for each frame into one part for each series."""
    ends = np.cumsum([len(series.rows) for series in frames.series])
    return np.split(values, ends[:-1])


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view of an array through which it cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


def pandas_index(frames: WeightedFrames) -> "pandas.MultiIndex":
    """Return the index (run, file, row) of the DataFrame of these frames."""
    import pandas

    files = list(dict.fromkeys(part.file for run in frames.weighing.runs for part in run.parts))
    run_codes = []
    file_codes = []
    row_codes = []
    for number, series in enumerate(frames.series):
        run = frames.weighing.runs[series.run]
        part_numbers, rows = run.locate(series.rows)
        run_codes.append(np.full(len(rows), number))
        file_codes.append(np.array([files.index(part.file) for part in run.parts])[part_numbers])
        row_codes.append(rows)
    codes = [np.concatenate(level) for level in (run_codes, file_codes, row_codes)]
    levels = [np.arange(len(frames.series)), files, np.arange(codes[-1].max() + 1)]
    return pandas.MultiIndex(levels, codes, names=INDEX_NAMES)


def _end_to_end(parts: Sequence[Floats]) -> Floats:
    """Join arrays into one that is read-only. A lone array is not copied."""
    if len(parts) == 1:
        return read_only(parts[0])
    return read_only(np.concatenate(parts))


def _printed_columns(table: Colvar) -> list[str]:
    """Return the names of a table's columns, without the one in which its stated weights stand in for a bias."""
    stand_in = f"kT*ln({table.settings.get('weights')})"
    return [name for name in table.names if name != stand_in]


def _title_for(name: str, names: Sequence[str]) -> str:
    """Return a column's title in a DataFrame: its name, unless the weights take that. `names` are all columns."""
    if name != WEIGHT_COLUMN:
        return name
    while name in names:
        name = f"printed_{name}"
    return name


def _note_for(frames: WeightedFrames) -> TableNote:
    """Write down what `free_energy` must know of a DataFrame of these frames."""
    weighing = frames.weighing
    first = weighing.runs[0]
    unit_size: float | None = float(first.unit.size)
    if first.unit.natural:
        unit_size = None
    note = TableNote(
        files=[part.file for run in weighing.runs for part in run.parts],
        columns=list(frames.columns),
        periodic={name: list(ends) for name, ends in frames.periodic.items()},
        temperature=temperature_of(frames),
        is_measured=bool(first.thermostat.measured),
        unit=unit_size,
        combination=weighing.combination,
        strata=strata_of(frames),
        needs_biases=weighing.solution is not None or bool(weighing.variations),
        has_growing_bias=bool(weighing.has_growing_bias),
        faults=[f"{sentence}." for sentence in weighing.objections()],
    )
    note.frames = frames
    return note
