"""One parsed line of a PLUMED input."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.catalogue import Facts, facts_of
from pcavars.io.formats.language.formulas import FormulaError, constant
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, excerpt

FORMULAS = ("COMBINE", "CUSTOM", "MATHEVAL")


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
        return f"{self.name} {self.label} in {self.source}" if self.label else f"{self.name} in {self.source}"

    @property
    def handle(self) -> str:
        """What --keep calls it."""
        return self.label if self.label and not self.label.startswith("@") else self.name

    @property
    def facts(self) -> Facts:
        return facts_of(self.name)

    @property
    def bias_files(self) -> list[str]:
        """The files in which it keeps its hills, kernels or free energies. PBMETAD has one for each variable."""
        names = syntax.files_written(self.statement).get("FILE", [])
        if self.facts.keeps != "hills":
            return names
        has_walker_files = self.number("WALKERS_N", 1) > 1
        if has_walker_files:
            names = [f"{name}.{self.word('WALKERS_ID') or 0}" for name in names]
        folder = self.word("WALKERS_DIR") if has_walker_files or self.has("WALKERS_MPI") else ""
        return [str(Path(folder, name)) for name in names]

    def has(self, name: str) -> bool:
        return name in syntax.keywords_of(self.statement)

    def word(self, name: str) -> str:
        return syntax.keyword(self.statement, name)

    def words(self, name: str) -> list[str]:
        return syntax.split_words(self.word(name), " ,")

    def numbers(self, name: str, default: float = np.nan, count: int | None = None) -> Floats:
        """Read the (count,) numbers of a keyword; by default one for each argument."""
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


def parsed(statement: str, source: object = "") -> Action:
    """Parse a statement of the input `source`."""
    return Action(statement, syntax.label_of(statement), str(source))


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
