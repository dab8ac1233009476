"""What a run says of itself, in its PLUMED input or in its log."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.thermostat import Clue, Unit
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.formulas import FormulaError, constant
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, excerpt

FORMULAS = ("COMBINE", "CUSTOM", "MATHEVAL")
_EXTENSION = re.compile(r"\.[^./]{1,4}$")


class Action(NamedTuple):
    """A line of an input, and the `source` from which it was learnt. `label` is what its columns begin with.

    One that is inferred from a bare table also has its `columns` by component, and its `files` of hills.
    """

    statement: str
    label: str
    source: str
    columns: Mapping[str, str] | None = None
    files: Sequence[Path] = ()

    @property
    def name(self) -> str:
        return syntax.action_of(self.statement)

    @property
    def arguments(self) -> list[str]:
        return syntax.arguments_of(self.statement)

    @property
    def is_inferred(self) -> bool:
        return self.columns is not None

    @property
    def title(self) -> str:
        """As messages name it."""
        if self.is_inferred:
            return f"the bias {self.label} ({self.name})" if self.label else f"the {self.name} of {self.source}"
        return f"{self.name}{f' {self.label}' * bool(self.label)} in {self.source}"

    @property
    def handle(self) -> str:
        """What --keep calls it."""
        return self.label if self.label and not self.label.startswith("@") else self.name

    def has(self, name: str) -> bool:
        return name in syntax.keywords_of(self.statement)

    def word(self, name: str) -> str:
        return syntax.keyword(self.statement, name)

    def words(self, name: str) -> list[str]:
        return syntax.split_words(self.word(name), " ,")

    def numbers(self, name: str, default: float = np.nan, count: int | None = None) -> Floats:
        """(count,) by default one for each argument."""
        count = len(self.arguments) if count is None else count
        try:
            values = [constant(word) for word in self.words(name)] or [default] * count
        except FormulaError:
            values = []
        if len(values) != count:
            found = excerpt(self.word(name))
            raise PcavarsError(f"{self.title}: expected as many numbers as {count} for {name}, found {found}")
        return np.array(values)

    def number(self, name: str, default: float = np.nan) -> float:
        return float(self.numbers(name, default, 1)[0])


@dataclass(frozen=True, eq=False)
class Description:
    """The `statements` of one run, from its input or its log `file`, with the INCLUDE files (`parts`) in place.

    folder: where it ran. replica: its number, where PLUMED put that into the names of its files.
    engine, engine_clue: what a log says of the MD program, and of kT. doubts: the assumptions that using it takes.
    starts: how often a log shows PLUMED to have started with these statements.
    faults: sentences on how the frames contradict it.
    """

    file: Path
    statements: Sequence[str]
    folder: Path
    replica: int | None = None
    is_log: bool = False
    engine: str = ""
    engine_clue: Clue | None = None
    parts: Sequence[Path] = ()
    doubts: Sequence[str] = ()
    starts: int = 1
    faults: Sequence[str] = ()

    @cached_property
    def actions(self) -> list[Action]:
        return [Action(statement, syntax.label_of(statement), str(self.file)) for statement in self.statements]

    @cached_property
    def by_label(self) -> dict[str, Action]:
        return {action.label: action for action in self.actions if action.label}

    @cached_property
    def output_names(self) -> set[str]:
        """The names, without their folders, of the tables, hills and states that it may write."""
        names = [action.word(keyword) for action in self.actions for keyword in ("FILE", "STATE_WFILE")]
        names += [name for action in self.actions if "METAD" in action.name for name in hill_names(action)]
        return {Path(spelling).name for name in names for spelling in (name, with_suffix(name, self.replica))}

    def stated_unit(self, given: Unit | None) -> Unit:
        """An engine for model potentials may choose natural units without a UNITS line, so those may be `given`."""
        if given is not None and given.natural and not self.named("UNITS"):
            return given
        return Unit.of(syntax.energy_unit_of(self.statements))

    @property
    def continues(self) -> bool:
        return bool(self.named("RESTART")) or any(action.word("RESTART") == "YES" for action in self.actions)

    @property
    def is_replay(self) -> bool:
        """Whether it analysed a trajectory, and so does not say what acted on that."""
        return self.engine == "driver" or bool(self.named("READ"))

    def named(self, *names: str) -> list[Action]:
        return [action for action in self.actions if action.name in names]

    def places(self, name: str, *folders: Path) -> Iterator[Path]:
        """The files that it may mean by this name: where it ran; or, if they were moved, beside it or in `folders`."""
        for folder, path in [(self.folder, name), *((f, Path(name).name) for f in (*folders, self.file.parent))]:
            for spelling in dict.fromkeys([with_suffix(path, self.replica), path]):
                if is_file(folder / spelling):
                    yield folder / spelling


def hill_names(action: Action) -> list[str]:
    """The file that a METAD writes, or those of a PBMETAD, one for each variable."""
    usual = [f"HILLS.{name}" for name in action.arguments] if action.name == "PBMETAD" else ["HILLS"]
    names = action.words("FILE") or usual
    if action.number("WALKERS_N", 1) > 1:
        names = [f"{name}.{action.word('WALKERS_ID') or 0}" for name in names]
    is_shared = action.has("WALKERS_MPI") or action.number("WALKERS_N", 1) > 1
    return [str(Path(action.word("WALKERS_DIR") * is_shared) / name) for name in names]


def is_file(path: Path) -> bool:
    """Also for a name, out of an input, that the system would refuse."""
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def with_suffix(name: str, replica: int | None) -> str:
    """As PLUMED names a replica's file: COLVAR.3, but colvar.3.dat."""
    extension = found[0] if (found := _EXTENSION.search(name)) else ""
    return name if replica is None else f"{name.removesuffix(extension)}.{replica}{extension}"


def prints_columns(action: Action, names: Sequence[str]) -> bool:
    """Whether a PRINT gives a table with these columns."""
    arguments, columns = action.arguments, [name for name in names if name != "time"]
    if arguments == columns:
        return True
    fits = np.array([[selects(argument, column) for column in columns] for argument in arguments], bool)
    may_lack = np.array([is_pattern(argument) for argument in arguments])
    return bool(fits.size and fits.any(axis=0).all() and (fits.any(axis=1) | may_lack).all())


def is_pattern(argument: str) -> bool:
    return "*" in argument or argument.startswith("(")


def selects(argument: str, column: str) -> bool:
    """Whether an entry of ARG gives this column. From 2.10 on, d.mean may be printed as d_mean, and a vector as d.1."""
    if argument.startswith("("):
        try:
            return re.fullmatch(argument, column) is not None
        except re.error:
            return False
    pattern = argument.replace("*.*", "*")
    forms = (pattern, f"{pattern}.[0-9]*", *([] if pattern.startswith("*") else [pattern.replace(".", "_")]))
    return any(fnmatchcase(column, form) for form in forms)
