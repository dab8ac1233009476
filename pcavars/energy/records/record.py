"""One table amid the other files of its run: all that the readers of biases share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pcavars.energy.records.columns import components_by_label, finite_column
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.finding import FileCache
from pcavars.energy.records.joining import join_tables
from pcavars.energy.records.potentials import BiasArgument, Frames
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import Unit
from pcavars.io.formats.language import formulas
from pcavars.io.formats.language.action import FORMULAS, Action, selects
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_DEEPEST_FORMULA = 50  # formulas within formulas: this ends the search where an input defines them in a circle


@dataclass(frozen=True, eq=False)
class RunRecord:
    """One table of a run, with the input or log that describes the run, and with what the user says of it.

    A record never changes. Joining columns from the run's other tables gives a new one.

    Attributes:
        table: The table, of T rows.
        rows: The rising numbers of the rows in use. A joined table may lack some times, which then drop out.
        request: What the user says of the run.
        description: The run's input or log, if it has one.
        unit: The unit of the run's energies.
    """

    table: Colvar
    rows: Ints
    request: ReweightingRequest
    description: RunDescription | None = None
    unit: Unit = field(default_factory=Unit)

    @property
    def path(self) -> Path:
        """The file of the table."""
        return Path(self.table.file)

    @property
    def files(self) -> FileCache:
        """The cache through which the run's other files are read."""
        return self.request.files

    @property
    def frames(self) -> Frames:
        """The frames of the rows in use."""
        return Frames(self.table, self.rows)

    @property
    def all_frames(self) -> Frames:
        """The frames of all rows of the table, also of those that are not in use."""
        return Frames(self.table, np.arange(len(self.table.values)))

    def actions_named(self, *names: str) -> list[Action]:
        """Return the run's actions that have one of these names, such as "PRINT"; none without an input or log."""
        if self.description is None:
            return []
        return self.description.named(*names)

    def action_labelled(self, label: str) -> Action | None:
        """Return the run's action with this label, or None if no input or log shows one."""
        if self.description is None:
            return None
        return self.description.by_label.get(label)

    def places(self, name: str) -> Iterator[Path]:
        """Yield the existing files that the run's input or log may mean by the file name `name`, likeliest first."""
        if self.description is not None:
            yield from self.description.places(name, self.path.parent)

    def printed_files(self) -> Iterator[Path]:
        """Yield the existing files to which the run's PRINT actions may have written."""
        for action in self.actions_named("PRINT"):
            yield from self.places(action.word("FILE"))

    def components(self, action: Action) -> dict[str, str]:
        """Return the names of an action's columns in the table by component, as in {"bias": "metad.bias"}."""
        if action.columns is not None:
            return dict(action.columns)
        if not action.label:
            return {}
        return components_by_label(self.table.names).get(action.label, {})

    def finite_column(self, name: str) -> Floats:
        """Return a whole column (T,) of the table, and raise if it is NaN or infinite in a row in use."""
        return finite_column(self.table, self.rows, name)

    def sum_of_columns(self, names: Sequence[str]) -> Floats:
        """Return the sum (T,) of one or more columns, and raise if one is NaN or infinite in a row in use."""
        first, *others = map(self.finite_column, names)
        return sum(others, first)

    def joined(self, other: Colvar) -> "RunRecord":
        """Return this record with the columns of another table of the run, and without the times which that lacks."""
        table, rows = join_tables(self.table, self.rows, other)
        return replace(self, table=table, rows=rows)

    def with_any_column(self, wanted: Sequence[str]) -> "RunRecord":
        """Return this record joined with the first other table of the run that has one of the `wanted` columns.

        If it has one of them already, or no other table has, this very record is returned.
        """
        if set(wanted) & set(self.table.names):
            return self
        for action in self.actions_named("PRINT"):
            if not any(selects(argument, name) for argument in action.arguments for name in wanted):
                continue
            for path in self.places(action.word("FILE")):
                with suppress(PcavarsError):
                    other = self.files.table(path, keep_repeats=False)
                    if set(wanted) & set(other.names):
                        return self.joined(other)
        return self

    def with_variables(self, names: Sequence[str]) -> "RunRecord":
        """Return this record joined with the other tables of the run that print those variables which it lacks.

        The search ends at the first variable that no table has.
        """
        record = self
        for name in names:
            if record.variable(name) is None:
                record = record.with_any_column([name])
                if name not in record.table.names:
                    break
        return record

    def variables(self, names: Sequence[str]) -> list[BiasArgument] | None:
        """Return the variables with these labels, if there are any and each is printed or follows from printed ones."""
        found = []
        for name in names:
            variable = self.variable(name)
            if variable is None:
                return None
            found.append(variable)
        return found or None

    def variable(self, name: str, depth: int = 0) -> BiasArgument | None:
        """Return the variable with this label; None if it is neither printed nor a formula of printed columns.

        `depth` counts the formulas through which the search has come.
        """
        is_printed = name in self.table.names
        period = 0.0
        if is_printed:
            period = float(self.table.periods[self.table.names.index(name)])
        definition = ""
        action = self.action_labelled(name)
        if action is not None and action.name in FORMULAS and depth < _DEEPEST_FORMULA:
            definition = self._definition(action)
            arguments = [self.variable(argument, depth + 1) for argument in action.arguments]
            if computed := _computed_variable(action, arguments, period, definition):
                return computed
        if not is_printed:
            return None
        return BiasArgument(name, period, definition)

    def definitions(self, names: Iterable[str]) -> dict[str, str]:
        """Return the text of each formula among these labels, and of the formulas within those, by label."""
        found: dict[str, str] = {}
        pending = list(names)
        while pending:
            name = pending.pop()
            action = self.action_labelled(name)
            if action is not None and action.name in FORMULAS and name not in found:
                found[name] = self._definition(action)
                pending += action.arguments
        return found

    def _definition(self, formula: Action) -> str:
        """Return the text by which a COMBINE or a CUSTOM is compared with another run's; "" if a log gave it."""
        if self.description is None or self.description.is_log:  # a log rounds the numbers of a formula
            return ""
        return " ".join(formula.statement.split()[1:])


def formula_of(action: Action) -> Callable[[list[Floats]], Floats]:
    """Return the function that a COMBINE or a CUSTOM computes from the values (T,) of its arguments."""
    if action.name == "COMBINE":
        origins = action.numbers("PARAMETERS", 0)
        powers = action.numbers("POWERS", 1)
        coefficients = action.numbers("COEFFICIENTS", 1)
        if action.has("NORMALIZE"):
            coefficients = coefficients / coefficients.sum()
        return lambda values: (np.column_stack(values) - origins) ** powers @ coefficients
    names = action.words("VAR") or ["x", "y", "z"]
    text = action.word("FUNC")
    # Adding zeros gives a constant formula a value for each row.
    return lambda values: formulas.evaluate(text, dict(zip(names, values, strict=False))) + 0 * values[0]


def _computed_variable(
    action: Action, arguments: Sequence[BiasArgument | None], printed_period: float, definition: str
) -> BiasArgument | None:
    """Return the variable that a COMBINE or a CUSTOM computes, or None if it cannot be computed here.

    Args:
        arguments: The action's arguments, with None for each that cannot be had.
        printed_period: The period of its column, which holds unless the action states one.
        definition: The text of the formula.
    """
    known = tuple(argument for argument in arguments if argument is not None)
    if not known or len(known) < len(arguments):
        return None
    try:
        is_shifted = action.name == "COMBINE" and action.numbers("PARAMETERS", 0).any()
        if is_shifted and any(argument.period for argument in known):
            return None  # whether COMBINE takes the nearest image depends on PLUMED's version
        formula = formula_of(action)
        formula([np.ones(1)] * len(known))  # raises for a formula that pcavars cannot evaluate
        period = printed_period
        if len(action.words("PERIODIC")) == 2:
            low, high = action.numbers("PERIODIC", count=2)
            period = float(high - low)
    except (PcavarsError, formulas.FormulaError):
        return None
    return BiasArgument(action.label, period, definition, formula, known)
