"""One table amid the other files of its run: what the types of bias read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.energy.records.columns import components_by_label
from pcavars.energy.records.description import Description
from pcavars.energy.records.finding import Files
from pcavars.energy.records.potentials import BiasArgument, Frames, resolution
from pcavars.energy.records.thermostat import Unit
from pcavars.io.formats.language import formulas
from pcavars.io.formats.language.action import FORMULAS, Action, selects
from pcavars.io.formats.language.plumed_input import named_units
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import as_index, rows_at, stretches
from pcavars.support.aliases import Floats, Ints
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.errors import PcavarsError, listing, require_positive


@dataclass(frozen=True)
class ReweightingRequest:
    """What the user says of the runs, which goes before their own files. `BiasWeights` explains each."""

    temperature: float | None = None
    columns: Sequence[str] = ()
    unit: Unit | None = None
    hills: Sequence[Path] = ()
    inputs: Sequence[Path] = ()
    keep: Sequence[str] = ()
    walkers: bool = False
    repeats: bool = False
    as_given: bool = False  # the one named column holds weights, or the energies of a lone run: nothing is inferred
    files: Files = field(default_factory=Files)
    windows: Mapping[str, Description] = field(default_factory=dict)  # what a metadata file says of each table's file

    @classmethod
    def of(
        cls,
        temperature: float | None,
        columns: Any,
        units: Any,
        hills: Any,
        inputs: Any,
        keep: Any,
        walkers: bool,
        repeats: bool,
    ) -> "ReweightingRequest":
        """From arguments that may each be one value or several."""
        require_positive(temperature=temperature)
        if walkers and repeats:
            raise PcavarsError(
                "--walkers and --repeats contradict each other: runs share one bias, or each has its own"
            )
        names = as_words(units)
        unit = Unit.of(None if [name.lower() for name in names] == ["natural"] else named_units(names).energy)
        hills, inputs = ([Path(path) for path in as_paths(paths)] for paths in (hills, inputs))
        request = cls(
            temperature, as_words(columns), unit if names else None, hills, inputs, as_words(keep), walkers, repeats
        )
        for path in inputs:
            request.files.require_description(path)
        return request

    def inputs_for(self, count: int) -> Sequence[Path | None]:
        if len(self.inputs) not in (0, 1, count):
            raise PcavarsError(
                f"expected one --input for all files, or one for each of {count}; found {len(self.inputs)}"
            )
        return self.inputs if len(self.inputs) == count else [self.inputs[0] if self.inputs else None] * count

    def keeps(self, action: Action) -> bool:
        return action.label in self.keep or action.name in map(str.upper, self.keep)

    def require_kept(self, actions: Sequence[Action]) -> None:
        """Refuse a --keep that names none of these biases."""
        known = {word for action in actions for word in (action.label, action.name)}
        if unknown := [word for word in self.keep if word not in known and word.upper() not in known]:
            there = listing(dict.fromkeys(action.handle for action in actions), 20) or "none"
            raise PcavarsError(f"--keep names {listing(unknown)}, and the biases of the run are: {there}")


@dataclass
class Scene:
    """The `table` gains the columns that other files of the run hold, and `rows` then loses those that they lack."""

    table: Colvar
    rows: Ints
    request: ReweightingRequest
    description: Description | None = None
    unit: Unit = field(default_factory=Unit)
    assumptions: list[str] = field(default_factory=list)
    definitions: dict[str, str] = field(default_factory=dict)
    left_in: list[Action] = field(default_factory=list)  # kept biases that another run's description states

    @property
    def path(self) -> Path:
        return Path(self.table.file)

    @property
    def frames(self) -> Frames:
        """Of the rows in use."""
        return Frames(self.table, self.rows, self.definitions)

    @property
    def all_frames(self) -> Frames:
        return Frames(self.table, np.arange(len(self.table.values)), self.definitions)

    def finite(self, name: str) -> Floats:
        """A whole column, whose rows in use are numbers."""
        return finite_column(self.table, self.rows, name)

    def components(self, action: Action) -> dict[str, str]:
        """The printed columns of an action, by component."""
        if action.columns is not None:
            return dict(action.columns)
        return components_by_label(self.table.names).get(action.label, {}) if action.label else {}

    def places(self, name: str) -> Iterator[Path]:
        return iter(()) if self.description is None else self.description.places(name, self.path.parent)

    def printed_frames(self) -> Iterator[Frames]:
        """Yield the rows in use, and then all those of each other table that the run printed."""
        yield self.frames
        for action in self.description.named("PRINT") if self.description else ():
            for path in self.places(action.word("FILE")):
                with suppress(PcavarsError):
                    if path.resolve() != self.path.resolve():
                        table = self.request.files.table(path, keep_repeats=False)
                        yield Frames(table, np.arange(len(table.values)))

    def variables(self, names: Sequence[str], fetch: bool = False) -> list[BiasArgument] | None:
        """None unless all are printed, or follow from printed ones. With `fetch`, other tables of the run count."""
        found = []
        for name in names:
            variable = self._variable(name)
            if variable is None and fetch and self.fetch([name]):
                variable = self._variable(name)
            if variable is None:
                return None
            found.append(variable)
        return found or None

    def fetch(self, wanted: Sequence[str]) -> bool:
        """Join the table with another that the run printed, if that has one of these columns and this has none."""
        if self.description is None or set(wanted) & set(self.table.names):
            return False
        for action in self.description.named("PRINT"):
            if any(selects(argument, name) for argument in action.arguments for name in wanted):
                for path in self.places(action.word("FILE")):
                    with suppress(PcavarsError):
                        other = self.request.files.table(path, keep_repeats=False)
                        if set(wanted) & set(other.names):
                            self.join(other)
                            return True
        return False

    def join(self, other: Colvar) -> None:
        """Add the other table's columns, by time."""
        table, partners = self.table, matching_rows(self.table, other)
        if partners is None or np.count_nonzero(partners[self.rows] >= 0) < min(4, len(self.rows)):
            raise PcavarsError(
                f"{table.file} and {other.file} cannot be joined: they must share times, and agree in the columns "
                "that both have. Are they of the same run?"
            )
        slots = [slot for slot, name in enumerate(other.names) if name not in table.names]
        added = np.where(partners[:, None] >= 0, other.values[partners[:, None], slots], np.nan)
        self.rows = self.rows[partners[self.rows] >= 0]
        self.table = table._replace(
            names=(*table.names, *(other.names[slot] for slot in slots)),
            values=np.concatenate([table.values.T, added.T]).T,
            periods=np.append(table.periods, other.periods[slots]),
            settings={**other.settings, **table.settings},
        )

    def _variable(self, name: str, depth: int = 0) -> BiasArgument | None:
        is_printed, description = name in self.table.names, self.description
        action = description.by_label.get(name) if description and depth < 50 else None
        period = float(self.table.periods[self.table.slots([name])[0]]) if is_printed else 0.0
        if description is None or action is None or action.name not in FORMULAS:
            return BiasArgument(name, period) if is_printed else None
        # A log rounds the numbers of a formula, so only inputs can be compared by their text.
        definition = "" if description.is_log else " ".join(action.statement.split()[1:])
        self.definitions[name] = definition
        arguments = [self._variable(argument, depth + 1) for argument in action.arguments]
        known = tuple(argument for argument in arguments if argument is not None)
        with suppress(PcavarsError, formulas.FormulaError):
            if known and len(known) == len(arguments):
                is_shifted = action.name == "COMBINE" and action.numbers("PARAMETERS", 0).any()
                if is_shifted and any(argument.period for argument in known):
                    raise PcavarsError("whether COMBINE takes the nearest image depends on PLUMED's version")
                formula = formula_of(action)
                formula([np.ones(1)] * len(known))
                ends = action.numbers("PERIODIC", count=2) if len(action.words("PERIODIC")) == 2 else [0.0, period]
                return BiasArgument(name, float(ends[1] - ends[0]), definition, formula, known)
        return BiasArgument(name, period, definition) if is_printed else None


def finite_column(table: Colvar, rows: Ints, name: str) -> Floats:
    values = table.column(name)
    is_bad = ~np.isfinite(values[as_index(rows)])
    if is_bad.any():
        raise PcavarsError(
            f"{table.file}: {name} is NaN or infinite in row {rows[is_bad.argmax()]} (from 0). "
            "The run may have blown up: cut the file before that row"
        )
    return values


def matching_rows(table: Colvar, other: Colvar) -> Ints | None:
    """For each row, that of the other table at the same time, or -1. None if they cannot be of one run."""
    ours, theirs = table.times, other.times
    if ours is None or theirs is None:
        return None
    partners = np.arange(len(ours))
    if not np.array_equal(ours, theirs):
        pieces = stretches(ours), stretches(theirs)
        if len(pieces[0]) != len(pieces[1]) or len(table.walkers()) + len(other.walkers()) > 2:
            return None
        for stretch, rows in zip(*pieces, strict=True):
            found = rows_at(theirs[rows], ours[stretch])
            partners[stretch] = np.where(found >= 0, rows[found], -1)
    shared = np.flatnonzero(partners >= 0)
    shared = shared[:: len(shared) // 1000 + 1]
    for name in set(table.names) & set(other.names) - {"time"}:
        first, second = table.column(name)[shared], other.column(name)[partners[shared]]
        slack = resolution(first) + resolution(second) + 0.01 * np.nan_to_num(first).std() if len(shared) else 0
        if 10 * np.count_nonzero(np.abs(first - second) > slack) > len(shared):
            return None
    return partners if len(shared) else None


def formula_of(action: Action) -> Callable[[list[Floats]], Floats]:
    """Give the function that a COMBINE or a CUSTOM computes from the values (T,) of its arguments."""
    if action.name != "COMBINE":
        names, text = action.words("VAR") or ["x", "y", "z"], action.word("FUNC")
        return lambda values: formulas.evaluate(text, dict(zip(names, values, strict=False))) + 0 * values[0]
    origins, powers = action.numbers("PARAMETERS", 0), action.numbers("POWERS", 1)
    factors = action.numbers("COEFFICIENTS", 1)
    factors = factors / factors.sum() if action.has("NORMALIZE") else factors
    return lambda values: (np.column_stack(values) - origins) ** powers @ factors
