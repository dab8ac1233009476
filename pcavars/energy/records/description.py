"""What a run says of itself, in its PLUMED input or in its log."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.records.thermostat import TemperatureClaim, Unit
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import Action, is_pattern, parse_action, selects

_EXTENSION = re.compile(r"\.[^./]{1,4}$")


@dataclass(frozen=True, eq=False)
class RunDescription:
    """The PLUMED statements of one run, as its input or its log gives them.

    Attributes:
        file: The input or the log.
        statements: Its statements, with those of its INCLUDE files in place.
        folder: Where the run took place.
        replica: The run's number, where PLUMED put that into the names of its files.
        is_log: Whether the file is a log.
        engine: The MD program that a log names.
        engine_claim: The kT that the MD program told PLUMED, by a log; or that which a metadata file states.
        included: The INCLUDE files.
        assumptions: Sentences on what is taken for granted when this description is used.
        starts: How often a log shows PLUMED to have started with these statements.
        faults: Sentences on how the frames contradict this description.
    """

    file: Path
    statements: Sequence[str]
    folder: Path
    replica: int | None = None
    is_log: bool = False
    engine: str = ""
    engine_claim: TemperatureClaim | None = None
    included: Sequence[Path] = ()
    assumptions: Sequence[str] = ()
    starts: int = 1
    faults: Sequence[str] = ()

    @cached_property
    def actions(self) -> list[Action]:
        """The statements as parsed actions, in their order."""
        return [parse_action(statement, self.file) for statement in self.statements]

    @cached_property
    def by_label(self) -> dict[str, Action]:
        """The actions that have a label, by that label."""
        return {action.label: action for action in self.actions if action.label}

    @cached_property
    def output_names(self) -> set[str]:
        """The names, without their folders, of the tables, hills and states that the run may write."""
        names = []
        for action in self.actions:
            names += [action.word("FILE"), action.word("STATE_WFILE")]
            if action.facts.keeps == "hills":
                names += action.bias_files
        numbered = [with_replica_number(name, self.replica) for name in names]
        return {Path(name).name for name in names + numbered}

    @property
    def continues(self) -> bool:
        """Whether the run continues an earlier one, by RESTART."""
        return bool(self.named("RESTART")) or any(action.word("RESTART") == "YES" for action in self.actions)

    @property
    def is_replay(self) -> bool:
        """Whether the run only analysed a trajectory, and so does not say which biases acted on that."""
        return self.engine == "driver" or bool(self.named("READ"))

    def stated_unit(self, given: Unit | None) -> Unit:
        """Return the unit of energy that the statements set, which is kJ/mol without a UNITS line.

        An engine for model potentials may choose natural units without that line. So in its absence, natural units
        that the user has `given` hold.
        """
        if given is not None and given.natural and not self.named("UNITS"):
            return given
        return Unit.of(syntax.energy_unit_of(self.statements))

    def assuming(self, sentence: str) -> "RunDescription":
        """Return a copy of this description with one more assumption."""
        return replace(self, assumptions=[*self.assumptions, sentence])

    def named(self, *names: str) -> list[Action]:
        """Return the actions that have one of these names, such as "PRINT"."""
        return [action for action in self.actions if action.name in names]

    def places(self, name: str, *folders: Path) -> Iterator[Path]:
        """Yield the existing files that the run may mean by the file name `name`, the likeliest first.

        That is the file where the run took place. In case it was moved, those in `folders` and beside the input or
        log follow.
        """
        candidates = [(self.folder, name)]
        candidates += [(folder, Path(name).name) for folder in (*folders, self.file.parent)]
        for folder, relative in candidates:
            for spelling in self.spellings(relative):
                if is_file(folder / spelling):
                    yield folder / spelling

    def spellings(self, name: str) -> list[str]:
        """Return a file name with the replica's number, if the run has one, and then without it."""
        return list(dict.fromkeys([with_replica_number(name, self.replica), name]))


def is_file(path: Path) -> bool:
    """Tell whether a file exists. A name that the system refuses, as an input may hold one, gives False."""
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def with_replica_number(name: str, replica: int | None) -> str:
    """Return the name that PLUMED gives a replica's file: COLVAR.3, but colvar.3.dat. None leaves it as it is."""
    if replica is None:
        return name
    extension = _EXTENSION.search(name)
    if extension is None:
        return f"{name}.{replica}"
    return f"{name[: extension.start()]}.{replica}{extension[0]}"


def prints_columns(action: Action, names: Sequence[str]) -> bool:
    """Tell whether a PRINT action gives a table with these columns.

    Each column must come from an argument, and each argument that is no pattern must give a column.
    """
    arguments = action.arguments
    columns = [name for name in names if name != "time"]
    if arguments == columns:
        return True
    if not arguments or not columns:
        return False
    gives = np.zeros((len(arguments), len(columns)), bool)
    for slot, argument in enumerate(arguments):
        gives[slot] = [selects(argument, column) for column in columns]
    may_give_none = np.array([is_pattern(argument) for argument in arguments])
    return bool(gives.any(axis=0).all() and (gives.any(axis=1) | may_give_none).all())
