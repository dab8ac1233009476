"""Umbrella windows, as their PLUMED inputs define them: each one's number, and its restraints on a table's columns."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.fingerprint import Fingerprint, find_fingerprint, variable_digest
from pcavars.cv.model.table_fingerprints import stated_digests
from pcavars.cv.model.variable import LinearCV, projector_of, scalar_names
from pcavars.cv.reference.reference import Reference
from pcavars.energy.records.potentials import BiasArgument, Frames, Parabola
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import Action, parse_action
from pcavars.io.formats.language.script import number
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.text import first_lines, read_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, excerpt, listing, warn
from pcavars.support.units import BOLTZMANN

_ROOM_TEMPERATURE = 300.0  # K, as 'pcavars plumed' takes it
_NUMBERED_NAME = re.compile(r".*\.(\d+)(?:\.[^.\d]+)?", re.ASCII)  # NAME.N.dat
_DECIMAL_NAME = re.compile(r".*\d\.\d+(?:\.[^.\d]+)?", re.ASCII)  # such as plumed_-1.5.dat, named after its centre
_LAST_NUMBER = re.compile(r"(\d+)\D*$", re.ASCII)
_TEMPERATURE_FLAG = re.compile(r"--temperature (\d+\.?\d*)")


class WindowInput(NamedTuple):
    """The PLUMED input of one window.

    Attributes:
        file: Its path.
        actions: Its actions, with those of its INCLUDE files in place.
        fingerprint: That in its header, or in that of a file which it includes; None if it is written by hand.
        replica: Its number among the replicas, if one file serves several windows through @replicas:.
    """

    file: Path
    actions: Sequence[Action]
    fingerprint: Fingerprint | None
    replica: int | None

    @property
    def statements(self) -> list[str]:
        """The text of each action."""
        return [action.statement for action in self.actions]

    @property
    def prefix(self) -> str:
        """The --prefix of the labels that pcavars wrote into it, which shows in the label of their residual."""
        labels = [action.label for action in self.actions]
        prefixes = [label.removesuffix("residual") for label in labels if label.endswith("residual")]
        if self.fingerprint is not None:
            return max(filter(self.fingerprint.bias.startswith, prefixes), key=len, default="")
        if len(prefixes) == 1:
            return prefixes[0]
        return ""


@dataclass(frozen=True, eq=False)
class RestrainedWindow:
    """A window's restraints, as a function of a table's columns.

    Attributes:
        source: Its input.
        parabola: The sum of its restraints, in the input's unit of energy.
        thermal_energy: kT in that unit.
        energy_unit: The size of that unit in kJ/mol.
        number: The N of its structure start.N, as its input's name writes it.
    """

    source: WindowInput
    parabola: Parabola
    thermal_energy: float
    energy_unit: float
    number: str = ""

    @property
    def columns(self) -> list[str]:
        """The names of the restrained columns, each once."""
        return list(dict.fromkeys(variable.name for variable in self.parabola.variables))

    def energies(self, table: Colvar) -> Floats:
        """Return the restraints' energy (T,) in kT for each row of a table, above the least that they can have."""
        is_harmonic = self.parabola.kappas > 0
        least = -(self.parabola.slopes[is_harmonic] ** 2 / (2 * self.parabola.kappas[is_harmonic])).sum()
        return (self.parabola.energy(Frames(table, np.arange(len(table.values)))) - least) / self.thermal_energy


def read_inputs(files: Sequence[PathLike], variable: LinearCV | None, name: str) -> list[WindowInput]:
    """Read the inputs of windows. Raise if one of ours biases another CV than `variable`, which is called `name`."""
    inputs = [window for file in dict.fromkeys(map(Path, files)) for window in _read_input(file)]
    if variable is not None:
        for window in inputs:
            _refuse_other_variable(window, variable, name)
    return inputs


def check_table_variable(inputs: Sequence[WindowInput], table: Colvar) -> None:
    """Raise if a table says that it is of another CV than inputs of ours bias, and warn if nothing tells."""
    stated = stated_digests(table.settings)
    printers = _fingerprints_beside(table)
    unchecked = []
    for source in inputs:
        fingerprint = source.fingerprint
        if fingerprint is None or fingerprint.variable in stated.values():
            continue
        unit = number(syntax.energy_unit_of(source.statements) or 1.0)
        if any((action.word("ARG"), unit) in stated for action in source.actions if action.label == fingerprint.bias):
            raise PcavarsError(
                f"{source.file} biases another model than that of {table.file}: their fingerprints differ. In place "
                "of the table, give the model that the windows were written from"
            )
        if not any(
            printer.variable == fingerprint.variable and f"{printer.bias}.bias" in table.names
            for printer in printers or [fingerprint]
        ):
            unchecked.append(source.file)
    if unchecked:
        warn(
            f"nothing shows that {table.file} is of the model that {unchecked[0]} biases. If it is of another, the "
            "starts and their energies are wrong. To be sure, give the model that the windows were written from, or a "
            "COLVAR file that one of them printed"
        )


def _fingerprints_beside(table: Colvar) -> list[Fingerprint]:
    """Return the fingerprints of the inputs in a table's folder that may have printed it, since it has their bias."""
    found = []
    for file in Path(table.file).parent.glob("*.dat"):
        with suppress(PcavarsError, OSError):  # empty, or not ours to read
            fingerprint = find_fingerprint(first_lines(file)) if file.is_file() else None
            if fingerprint is not None and f"{fingerprint.bias}.bias" in table.names:
                found.append(fingerprint)
    return found


def restrained_windows(
    inputs: Sequence[WindowInput], table: Colvar, variable: LinearCV | None, temperature: float | None
) -> tuple[list[RestrainedWindow], list[str]]:
    """Return the windows of these inputs in the order of their numbers, and sentences on what was assumed.

    Args:
        inputs: The inputs, in any order.
        table: It has the columns on which the restraints act.
        variable: The CV that gave those columns, or None if they were read from a file.
        temperature: In K, or None for that of `pcavars plumed`.
    """
    notes: list[str] = []
    windows = [_restrained_window(source, table, variable, temperature, notes) for source in inputs]
    numbers = _numbers_in_names(inputs)
    if numbers is None:
        windows.sort(key=lambda window: (window.parabola.centres.tolist(), window.source.file))
        numbers = [str(place) for place in range(len(windows))]
        if len(windows) > 1:
            notes.append("The inputs' names do not number the windows, so they are numbered by their centres.")
    numbered = [replace(window, number=number) for window, number in zip(windows, numbers, strict=True)]
    return sorted(numbered, key=lambda window: int(window.number)), list(dict.fromkeys(notes))


def _read_input(file: Path) -> list[WindowInput]:
    """Read a PLUMED input, which is one window; or one for each replica, if its restraints list values for several."""
    fingerprints = []

    def statements_of(path: Path) -> list[str]:
        """Read the statements of the input or of a file that it includes, and note its fingerprint."""
        lines = read_text(path).lines
        fingerprints.append(find_fingerprint(lines))
        return list(syntax.own_statements(lines))

    try:
        statements = list(syntax.with_includes(statements_of(file), lambda name: statements_of(file.parent / name)))
        syntax.energy_unit_of(statements)
    except PcavarsError as error:
        if str(file) in str(error):
            raise
        raise PcavarsError(f"{file}: {error}") from None
    restraints = [statement for statement in statements if syntax.action_of(statement) == "RESTRAINT"]
    if not restraints:
        raise PcavarsError(
            f"{file}: expected the input of an umbrella window, and found no RESTRAINT in it. "
            "'pcavars plumed --bias umbrella' writes such inputs; for other places use --at"
        )
    fingerprint = next(filter(None, fingerprints), None)
    n_replicas = max(map(syntax.replica_count, restraints))
    if not n_replicas:
        return [WindowInput(file, [parse_action(statement, file) for statement in statements], fingerprint, None)]
    windows = []
    for replica in range(n_replicas):
        actions = [parse_action(syntax.for_replica(statement, replica), file) for statement in statements]
        windows.append(WindowInput(file, actions, fingerprint, replica))
    return windows


def _refuse_other_variable(source: WindowInput, variable: LinearCV, name: str) -> None:
    """Raise if an input's fingerprint is not that of the CV `variable`, which is called `name`.

    The fingerprint also covers what was biased, and the unit of energy. The user may have edited those since.
    """
    if source.fingerprint is None or projector_of(variable).argument_names:
        return
    biased = [action.word("ARG") for action in source.actions if action.label == source.fingerprint.bias]
    biased += [source.prefix + label for label in (*scalar_names(variable), "residual")]
    units = {number(1.0), number(syntax.energy_unit_of(source.statements) or 1.0)}
    digests = (variable_digest(variable, [arguments, unit]) for arguments in biased for unit in units)
    if source.fingerprint.variable not in digests:
        raise PcavarsError(
            f"{source.file} biases another model than {name}: their fingerprints differ. Give the model that it was "
            f"written from, or write the windows again from {name} with 'pcavars plumed'"
        )


def _restrained_window(
    source: WindowInput, table: Colvar, variable: LinearCV | None, temperature: float | None, notes: list[str]
) -> RestrainedWindow:
    """Put an input's restraints in terms of the table's columns. What is assumed is added to `notes`."""
    columns = _columns_by_label(source, table, variable)
    restraints = _restraints_on(columns, source, table, notes)
    names = [columns[label] for restraint in restraints for label in restraint.arguments]
    if variable is not None and source.fingerprint is None:
        labels = dict.fromkeys(label for restraint in restraints for label in restraint.arguments)
        notes.append(f"Assumed: {listing(labels)} of inputs without a fingerprint means that of {table.file}.")
    length_units = [action.word("LENGTH") for action in source.actions if action.name == "UNITS"]
    if variable is None and source.fingerprint is None and set(length_units) - {"", "nm"}:
        notes.append(f"Assumed: the lengths in {table.file} are in the inputs' unit, {length_units[0]}.")

    arguments = [BiasArgument(name, table.periods[slot]) for name, slot in zip(names, table.slots(names), strict=True)]
    centres = np.concatenate([restraint.numbers("AT") for restraint in restraints])
    kappas = np.concatenate([restraint.numbers("KAPPA", 0) for restraint in restraints])
    slopes = np.concatenate([restraint.numbers("SLOPE", 0) for restraint in restraints])
    if not np.isfinite([centres, kappas, slopes]).all() or (kappas < 0).any() or not kappas.any():
        found = "; ".join(excerpt(restraint.statement, 80) for restraint in restraints)
        raise PcavarsError(f"{source.file}: expected a RESTRAINT with a finite AT and a positive KAPPA, found {found}")
    energy_unit = syntax.energy_unit_of(source.statements)
    thermal_energy = _thermal_energy(source, energy_unit, temperature, notes)
    return RestrainedWindow(source, Parabola(arguments, centres, kappas, slopes), thermal_energy, energy_unit or 1.0)


def _columns_by_label(source: WindowInput, table: Colvar, variable: LinearCV | None) -> dict[str, str]:
    """Return the table's column for each label by which an input may name one. `variable` gave the table, if any.

    A reference's eig-1 is pc1 only where the input shows that: a model's pc1 is the same motion on another scale.
    """
    prefix = source.prefix
    if variable is not None and source.fingerprint is not None:
        labels = (*scalar_names(variable), "residual")
        return {prefix + label: name for label, name in zip(labels, table.names, strict=True)}
    columns = {prefix + name: name for name in table.names}
    if variable is None:
        columns |= {name: name for name in table.names}
    for action in source.actions:
        if action.name == "PCAVARS" and _gives_columns(action, source, table, variable):
            columns |= {f"{action.label}{joint}{name}": name for name in table.names for joint in "._"}
        only_renames = action.name == "COMBINE" and not any(map(action.has, ("COEFFICIENTS", "PARAMETERS", "POWERS")))
        if only_renames and action.word("ARG") in columns:
            columns.setdefault(action.label, columns[action.word("ARG")])
    return columns


def _gives_columns(action: Action, source: WindowInput, table: Colvar, variable: LinearCV | None) -> bool:
    """Tell whether the components of a PCAVARS action are the table's columns.

    They are if it works in nm, and the table holds the values of a reference, which is not seen to be another file.
    """
    if "eig-1" not in table.names or syntax.units_of(source.statements).length != 1:
        return False
    if not isinstance(variable, Reference):
        return True
    theirs = source.file.parent / action.word("REFERENCE")
    ours = Path(variable.name)
    if theirs.is_file() and ours.is_file():
        return theirs.read_bytes() == ours.read_bytes()
    return theirs.name == ours.name


def _restraints_on(columns: dict[str, str], source: WindowInput, table: Colvar, notes: list[str]) -> list[Action]:
    """Return the restraints of an input that act only on the labels in `columns`, and say which others are left out.

    Raise if there is none, or if the window's own restraint is not among them.
    """
    restraints = [action for action in source.actions if action.name == "RESTRAINT"]
    usable = [action for action in restraints if action.arguments and set(action.arguments) <= set(columns)]
    others = [action for action in restraints if action not in usable]
    for action in others:
        unknown = listing(label for label in action.arguments if label not in columns) or "no ARG"
        if not usable or (source.fingerprint is not None and action.label == source.fingerprint.bias):
            raise PcavarsError(
                f"{action.title} acts on {unknown}, and {table.file} has only {listing(table.names, 20)}. In its "
                "place give a table with that column, as 'plumed driver' prints it for the trajectory"
            )
        if source.fingerprint is None:
            warn(f"the RESTRAINT on {unknown} is left out, since {table.file} has no such column")
        else:
            notes.append(f"The RESTRAINT on {unknown} is left out, since {table.file} has no such column.")
    return usable


def _thermal_energy(
    source: WindowInput, energy_unit: float | None, temperature: float | None, notes: list[str]
) -> float:
    """Return kT in an input's unit of energy, which is `energy_unit` kJ/mol, or None for natural units.

    The temperature is the user's, else the one for which we wrote the input, else an assumed one.
    """
    if temperature is None and source.fingerprint is not None:
        stated = _TEMPERATURE_FLAG.search(source.fingerprint.flags)
        temperature = float(stated[1]) if stated else _ROOM_TEMPERATURE
    if energy_unit is None:
        if temperature is None:
            notes.append("Assumed: kT is 1 in the inputs' natural units; --temperature gives another.")
        return temperature or 1.0
    if temperature is None:
        notes.append(f"Assumed: kT is that of {_ROOM_TEMPERATURE:g} K; --temperature gives another.")
    return BOLTZMANN * (temperature or _ROOM_TEMPERATURE) / energy_unit


def _numbers_in_names(inputs: Sequence[WindowInput]) -> list[str] | None:
    """Return each window's number, as in NAME.N.dat, in window7/plumed.dat, or as a replica; None if there are none.

    Raise if two inputs of the first form have the same number.
    """
    if all(source.replica is not None and source.file == inputs[0].file for source in inputs):
        return [str(source.replica) for source in inputs]
    if any(source.replica is not None for source in inputs):
        return None
    names = [source.file.name for source in inputs]
    numbers = [found[1] for found in map(_NUMBERED_NAME.fullmatch, names) if found]
    files_by_number: dict[int, Path] = {}
    if len(numbers) == len(inputs):
        for digits, source in zip(numbers, inputs, strict=True):
            earlier = files_by_number.setdefault(int(digits), source.file)
            if earlier != source.file and all(map(_DECIMAL_NAME.fullmatch, names)):
                return None
            if earlier != source.file:
                raise PcavarsError(f"{earlier} and {source.file} are both window {digits}. Give one input for each")
        return numbers
    paths = [source.file.absolute() for source in inputs]
    for words in (names, [path.parent.name for path in paths]):
        numbers = [found[1] for found in map(_LAST_NUMBER.search, words) if found]
        if len(inputs) > 1 and len(set(map(int, numbers))) == len(inputs):
            return numbers
    return None
