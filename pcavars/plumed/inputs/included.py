"""The user's own input as the first part of ours. Its statements are copied, so that later edits change no run."""

import re
from collections.abc import Iterable, Sequence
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
class IncludedInput:
    """The user's own PLUMED input, which `--include` names.

    Attributes:
        file: Its path.
        statements: Its actions, each on one line and without comments.
    """

    file: Path
    statements: tuple[str, ...]

    @classmethod
    def read(cls, file: Path) -> "IncludedInput":
        """Read a PLUMED input. Raise if it is empty, holds anything but actions, or has faulty units or atoms."""
        lines = read_text(file).lines
        try:
            statements = tuple(syntax.read_statements(lines, file.parent))
            syntax.units_of(statements)
        except PcavarsError as error:
            raise PcavarsError(f"{file}: {error}") from None
        if not statements:
            raise PcavarsError(f"{file}: expected PLUMED actions, found none")
        for statement in statements:
            if not _ACTION_NAME.fullmatch(syntax.action_of(statement)):
                raise PcavarsError(f"{file}: expected PLUMED actions, found {excerpt(statement)}")
        syntax.require_atoms(statements, file)
        return cls(file, statements)

    @cached_property
    def labels(self) -> list[str]:
        """The labels that this input defines."""
        return [label for label in map(syntax.label_of, self.statements) if label]

    @property
    def relative_files(self) -> list[str]:
        """The files that this input reads by relative paths, and so from the folder in which it runs."""
        paths = [path for statement in self.statements for path in syntax.files_read(statement, self.file.parent)]
        return [path for path in dict.fromkeys(paths) if not Path(path).is_absolute()]

    @property
    def written_files(self) -> set[str]:
        """The files that this input writes."""
        return _files_written_by(self.statements)

    @property
    def loads_plugins(self) -> bool:
        """Whether this input has a LOAD action."""
        return any(syntax.action_of(statement) == "LOAD" for statement in self.statements)

    def print_strides(self, colvar: str) -> list[int]:
        """Return the STRIDE of each of this input's PRINT actions that writes to the file `colvar`."""
        prints = [statement for statement in self.statements if _prints_to(statement, colvar)]
        strides = [syntax.keyword(statement, "STRIDE") or "1" for statement in prints]
        return [int(stride) for stride in strides if is_count(stride)]

    def definitions(self, arguments: Sequence[str]) -> list[str]:
        """Return the statements that define the labels in `arguments`, and all that those depend on."""
        needed = syntax.needed_labels(self.statements, arguments)
        return [statement for statement in self.statements if syntax.label_of(statement) in needed]

    def units(self, asked: syntax.Units | None) -> syntax.Units:
        """Return the units of the joined input: those that this one states, or else those `asked` for by `--units`.

        Raise if both are given and they differ.
        """
        stated = syntax.units_of(self.statements)
        if asked is None:
            return stated
        if not stated.line:
            return asked
        if (asked.length, asked.energy) != (stated.length, stated.energy):
            raise PcavarsError(f"{self.file} says {stated.line}, and --units says {asked.line}. Leave --units out")
        return stated

    def require_arguments(self, arguments: Sequence[str]) -> None:
        """Raise unless this input defines all the `arguments`, which are the labels that our CV takes from it."""
        missing = [name for name in arguments if not syntax.is_defined(name, self.labels)]
        if missing:
            raise PcavarsError(
                f"{self.file} does not define {listing(missing)}; it has {listing(self.labels, 20) or 'no labels'}. "
                "Include the input of the run that printed the columns, and give a --prefix if they have our names"
            )

    def refuse_restart(self) -> None:
        """Raise if this input says RESTART, which it must not where ours starts a run."""
        if any(statement.upper().split() == ["RESTART"] for statement in self.statements):
            raise PcavarsError(f"{self.file} says RESTART. Pass --restart to continue a run, or else delete that line")

    def refuse_clashes(self, script: Script) -> None:
        """Raise if this input shares a label, or a bias's file, with our own lines, which `script` holds."""
        ours = list(syntax.read_statements(script.lines, Path()))
        our_labels = set(map(syntax.label_of, ours))
        shared = [label for label in self.labels if label in our_labels]
        shared += _files_written_by(filter(is_bias, self.statements)) & _files_written_by(filter(is_bias, ours))
        if shared:
            raise PcavarsError(
                f"{self.file} and our lines both use {listing(shared)}. Give ours a --prefix, such as b_"
            )

    def lines(self, colvar: str, suffix: str) -> tuple[list[str], list[str]]:
        """Adapt this input's statements, so that they can stand before our own lines.

        Args:
            colvar: The file that our PRINT writes. A PRINT of this input to that file is joined with ours.
            suffix: What is added to the names of its outputs, to part those of windows and walkers; or empty.

        Returns:
            The adapted lines, and the values that our PRINT takes on: this input's biases, and what it would itself
            print to `colvar`.
        """
        lines: list[str] = []
        printed: list[str] = []
        open_conditions: list[str] = []  # the arguments of each UPDATE_IF that has not met its END
        for number, statement in enumerate(self.statements, 1):
            action = syntax.action_of(statement)
            if action in ("UNITS", "RESTART"):  # they must stand first, where ours do
                continue
            if action == "UPDATE_IF":
                if not _has_any_keyword(statement, "END"):
                    open_conditions.append(syntax.keyword(statement, "ARG"))
                elif open_conditions:
                    open_conditions.pop()
            if _prints_to(statement, colvar):
                if open_conditions or _has_any_keyword(statement, "UPDATE_FROM", "UPDATE_UNTIL"):
                    raise PcavarsError(
                        f"{self.file} prints to {colvar} only at times, so that line cannot be joined with ours. Pass "
                        "--prefix, which gives ours another file, or rename yours"
                    )
                printed += syntax.arguments_of(statement)
                lines.append(f"# Its PRINT to {colvar} is joined with ours, at the end.")
                continue
            if suffix and not _has_any_keyword(statement, "WALKERS_N", "WALKERS_MPI"):
                statement = _with_suffixed_outputs(statement, suffix, self.file.parent)
            if is_bias(statement):  # reweighting needs every bias
                label = syntax.label_of(statement)
                if not label:
                    label = f"included{number}"
                    statement = f"{label}: {statement}"
                printed.append(f"{label}.bias")
                if _has_any_keyword(statement, "CALC_RCT"):
                    printed.append(f"{label}.rbias")
            lines.append(statement)
        # A condition that stayed open would also switch off our hills and our output.
        lines += [f"UPDATE_IF ARG={arguments} END" for arguments in reversed(open_conditions)]
        return lines, printed


def _has_any_keyword(statement: str, *keywords: str) -> bool:
    """Return whether a PLUMED statement has at least one of these keywords or flags."""
    return not set(keywords).isdisjoint(syntax.keywords_of(statement))


def _prints_to(statement: str, file: str) -> bool:
    """Return whether a PLUMED statement is a PRINT to this file."""
    return syntax.action_of(statement) == "PRINT" and Path(syntax.keyword(statement, "FILE")) == Path(file)


def _with_suffixed_outputs(statement: str, suffix: str, folder: Path) -> str:
    """Return a statement of the input in `folder` with `suffix` added to the name of each file that it writes.

    Windows and walkers run in one folder, so each needs files of its own. A file that is also read keeps its name.
    """
    files_read = syntax.files_read(statement, folder)
    for keyword, names in syntax.files_written(statement).items():
        if set(names).isdisjoint(files_read):
            statement = syntax.with_keyword(statement, keyword, ",".join(name + suffix for name in names))
    return statement


def _files_written_by(statements: Iterable[str]) -> set[str]:
    """Return the names of all files that these PLUMED statements write."""
    written: set[str] = set()
    for statement in statements:
        for names in syntax.files_written(statement).values():
            written.update(names)
    return written
