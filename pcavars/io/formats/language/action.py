"""One parsed line of a PLUMED input."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.catalogue import ActionFacts, facts_of
from pcavars.io.formats.language.formulas import FormulaError, constant
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, excerpt

FORMULAS = ("COMBINE", "CUSTOM", "MATHEVAL")


class Action(NamedTuple):
    """One action of a PLUMED input.

    Attributes:
        statement: its text, on one line.
        label: what the names of its columns begin with.
        source: the input, log or table from which it was learnt, as messages name it.
        columns: only for an action that is inferred from a bare table: the column of each of its components.
        files: for such an action, its files of hills.
    """

    statement: str
    label: str
    source: str
    columns: Mapping[str, str] | None = None
    files: Sequence[Path] = ()

    @property
    def name(self) -> str:
        """PLUMED's name for this kind of action, in capitals, such as "METAD"."""
        return syntax.action_of(self.statement)

    @property
    def arguments(self) -> list[str]:
        """The entries of its ARG keyword."""
        return syntax.arguments_of(self.statement)

    @property
    def is_inferred(self) -> bool:
        """Whether it was inferred from a table's columns, rather than read from an input or a log."""
        return self.columns is not None

    @property
    def title(self) -> str:
        """The words by which messages name this action, such as "METAD m in plumed.dat"."""
        if self.is_inferred and self.label:
            return f"the bias {self.label} ({self.name})"
        if self.is_inferred:
            return f"the {self.name} of {self.source}"
        if self.label:
            return f"{self.name} {self.label} in {self.source}"
        return f"{self.name} in {self.source}"

    @property
    def handle(self) -> str:
        """The word by which --keep names this action: its label, or its kind if the user gave it no label."""
        if self.label and not self.label.startswith("@"):
            return self.label
        return self.name

    @property
    def facts(self) -> ActionFacts:
        """The catalogue's entry for this kind of action: which files it keeps, and what it remembers."""
        return facts_of(self.name)

    @property
    def bias_files(self) -> list[str]:
        """The files in which it keeps its hills, kernels or free energies. PBMETAD has one for each variable."""
        names = syntax.files_written(self.statement).get("FILE", [])
        if self.facts.keeps != "hills":
            return names
        has_walker_files = self.number("WALKERS_N", 1) > 1
        if has_walker_files:
            walker = self.word("WALKERS_ID") or "0"
            names = [f"{name}.{walker}" for name in names]
        folder = ""
        if has_walker_files or self.has("WALKERS_MPI"):
            folder = self.word("WALKERS_DIR")
        return [str(Path(folder, name)) for name in names]

    def has(self, name: str) -> bool:
        """Return whether the action has the keyword or flag of this name, which is given in capitals."""
        return name in syntax.keywords_of(self.statement)

    def word(self, name: str) -> str:
        """Return the value of the keyword of this name, without braces; "" if the action lacks it."""
        return syntax.keyword(self.statement, name)

    def words(self, name: str) -> list[str]:
        """Return the entries of the list that the keyword of this name has; none if the action lacks it."""
        return syntax.split_words(self.word(name), " ,")

    def numbers(self, name: str, default: float = np.nan, count: int | None = None) -> Floats:
        """Return the `count` numbers of the keyword `name`, or as many times `default` if the action lacks it.

        Unless `count` is given, there must be one number for each argument. Raise if there are not.
        """
        if count is None:
            count = len(self.arguments)
        try:
            values = [constant(word) for word in self.words(name)] or [default] * count
        except FormulaError:
            values = []
        if len(values) != count:
            found = excerpt(self.word(name))
            raise PcavarsError(f"{self.title}: expected as many numbers as {count} for {name}, found {found}")
        return np.array(values)

    def number(self, name: str, default: float = np.nan) -> float:
        """Return the one number of the keyword `name`, or `default` if the action lacks it."""
        return float(self.numbers(name, default, count=1)[0])


def parse_action(statement: str, source: object = "") -> Action:
    """Make an `Action` of one statement of a PLUMED input. `source` is that input, as messages should name it."""
    return Action(statement, syntax.label_of(statement), str(source))


def is_pattern(argument: str) -> bool:
    """Return whether an entry of ARG has a wildcard or is a regular expression, rather than naming one value."""
    return "*" in argument or argument.startswith("(")


def selects(argument: str, column: str) -> bool:
    """Return whether an entry of ARG, which may be a pattern, gives the printed column of this name.

    From PLUMED 2.10 on, d.mean may be printed as d_mean, and a vector d as d.1, d.2 and so on.
    """
    if argument.startswith("("):
        try:
            return re.fullmatch(argument, column) is not None
        except re.error:
            return False
    pattern = argument.replace("*.*", "*")
    forms = [pattern, f"{pattern}.[0-9]*"]
    if not pattern.startswith("*"):
        forms.append(pattern.replace(".", "_"))
    return any(fnmatchcase(column, form) for form in forms)
