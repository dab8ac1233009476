"""What a run says of itself, in its PLUMED input or in its log."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.records.thermostat import Clue, Unit
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import Action, is_pattern, parsed, selects

_EXTENSION = re.compile(r"\.[^./]{1,4}$")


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
        return [parsed(statement, self.file) for statement in self.statements]

    @cached_property
    def by_label(self) -> dict[str, Action]:
        return {action.label: action for action in self.actions if action.label}

    @cached_property
    def output_names(self) -> set[str]:
        """The names, without their folders, of the tables, hills and states that it may write."""
        names = [action.word(keyword) for action in self.actions for keyword in ("FILE", "STATE_WFILE")]
        names += [name for action in self.actions if action.facts.keeps == "hills" for name in action.bias_files]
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
