"""The user's own input as the first part of ours. Its statements are copied, so that later edits change no run."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.script import Script
from pcavars.io.formats.text import is_count, read_text
from pcavars.support.errors import PcavarsError, excerpt, listing

_ACTION_NAME = re.compile(r"[A-Z][A-Z0-9_]*")


@dataclass(frozen=True)
class Included:
    file: Path
    statements: tuple[str, ...]

    @classmethod
    def read(cls, file: Path) -> "Included":
        lines = read_text(file).lines
        try:
            statements = tuple(syntax.read_statements(lines, file.parent))
            syntax.units_of(statements)
        except PcavarsError as error:
            raise PcavarsError(f"{file}: {error}") from None
        for statement in statements or ("",):
            if not _ACTION_NAME.fullmatch(syntax.action_of(statement)):
                raise PcavarsError(
                    f"{file}: expected PLUMED actions, found {excerpt(statement) if statement else 'none'}"
                )
        syntax.require_atoms(statements, file)
        return cls(file, statements)

    @cached_property
    def labels(self) -> list[str]:
        return [label for statement in self.statements if (label := syntax.label_of(statement))]

    @property
    def relative_files(self) -> list[str]:
        """What it reads from the folder in which it runs."""
        paths = [path for statement in self.statements for path in syntax.files_read(statement, self.file.parent)]
        return [path for path in dict.fromkeys(paths) if not Path(path).is_absolute()]

    @property
    def written_files(self) -> set[str]:
        return {
            name
            for statement in self.statements
            for names in syntax.files_written(statement).values()
            for name in names
        }

    @property
    def loads_plugins(self) -> bool:
        return any(syntax.action_of(statement) == "LOAD" for statement in self.statements)

    def strides(self, colvar: str) -> list[int]:
        """Of its PRINT lines to this file."""
        words = [
            syntax.keyword(statement, "STRIDE") or "1" for statement in self.statements if _prints_to(statement, colvar)
        ]
        return [int(word) for word in words if is_count(word)]

    def definitions(self, arguments: Sequence[str]) -> list[str]:
        """The statements that the arguments depend on."""
        needed = syntax.needed_labels(self.statements, arguments)
        return [statement for statement in self.statements if syntax.label_of(statement) in needed]

    def units(self, asked: syntax.Units | None) -> syntax.Units:
        """Its own units. Those that the user `asked` for must agree with them, and count where it sets none."""
        stated = syntax.units_of(self.statements)
        if not stated.line:
            return asked or stated
        if asked is not None and (asked.length, asked.energy) != (stated.length, stated.energy):
            raise PcavarsError(f"{self.file} says {stated.line}, and --units says {asked.line}. Leave --units out")
        return stated

    def require(self, arguments: Sequence[str], restart: bool) -> None:
        """Refuse it unless it defines the arguments, and starts or continues a run as ours does."""
        if missing := [name for name in arguments if not syntax.is_defined(name, self.labels)]:
            raise PcavarsError(
                f"{self.file} does not define {listing(missing)}; it has {listing(self.labels, 20) or 'no labels'}. "
                "Include the input of the run that printed the columns, and give a --prefix if they have our names"
            )
        if not restart and any(statement.upper().split() == ["RESTART"] for statement in self.statements):
            raise PcavarsError(f"{self.file} says RESTART. Pass --restart to continue a run, or else delete that line")

    def lines(self, colvar: str, suffix: str) -> tuple[list[str], list[str]]:
        """Its lines, and the values that our PRINT takes on: its biases, and what it would print to our `colvar`.

        `suffix` parts the outputs of windows and walkers.
        """
        lines: list[str] = []
        printed: list[str] = []
        conditions: list[str] = []  # the arguments of each UPDATE_IF that is still open
        for number, statement in enumerate(self.statements, 1):
            action = syntax.action_of(statement)
            if action in ("UNITS", "RESTART"):  # they must stand first, where ours do
                continue
            if action == "UPDATE_IF":
                is_end = "END" in syntax.keywords_of(statement)
                conditions = conditions[:-1] if is_end else [*conditions, syntax.keyword(statement, "ARG")]
            if _prints_to(statement, colvar):
                if conditions or {"UPDATE_FROM", "UPDATE_UNTIL"} & set(syntax.keywords_of(statement)):
                    raise PcavarsError(
                        f"{self.file} prints to {colvar} only at times, so that line cannot be joined with ours. Pass "
                        "--prefix, which gives ours another file, or rename yours"
                    )
                printed += syntax.arguments_of(statement)
                lines.append(f"# Its PRINT to {colvar} is joined with ours, at the end.")
                continue
            if suffix and not {"WALKERS_N", "WALKERS_MPI"} & set(syntax.keywords_of(statement)):
                statement = _with_own_outputs(statement, suffix, self.file.parent)
            if is_bias(statement):  # reweighting needs every bias
                label = syntax.label_of(statement)
                if not label:
                    label = f"included{number}"
                    statement = f"{label}: {statement}"
                printed += [
                    f"{label}.bias",
                    *([f"{label}.rbias"] if "CALC_RCT" in syntax.keywords_of(statement) else []),
                ]
            lines.append(statement)
        # One that stayed open would also switch off our hills and our output.
        return [*lines, *(f"UPDATE_IF ARG={arguments} END" for arguments in reversed(conditions))], printed

    def refuse_clashes(self, script: Script) -> None:
        """Its labels and its hills must not be those of our own lines, which are all that `script` has."""
        ours = list(syntax.read_statements(script.lines, Path()))
        shared = [label for label in self.labels if label in set(map(syntax.label_of, ours))]
        shared += _bias_files(self.statements) & _bias_files(ours)
        if shared:
            raise PcavarsError(
                f"{self.file} and our lines both use {listing(shared)}. Give ours a --prefix, such as b_"
            )


def _prints_to(statement: str, file: str) -> bool:
    return syntax.action_of(statement) == "PRINT" and Path(syntax.keyword(statement, "FILE")) == Path(file)


def _with_own_outputs(statement: str, suffix: str, folder: Path) -> str:
    """Windows and walkers run in one folder, so each needs files of its own. One that is also read keeps its name."""
    read = syntax.files_read(statement, folder)
    for keyword, names in syntax.files_written(statement).items():
        if not set(names) & set(read):
            statement = syntax.with_keyword(statement, keyword, ",".join(name + suffix for name in names))
    return statement


def _bias_files(statements: Sequence[str]) -> set[str]:
    written = (syntax.files_written(statement) for statement in statements if is_bias(statement))
    return {name for by_keyword in written for names in by_keyword.values() for name in names}
