"""The line of an input that wrote a HILLS or STATE file, and the other biases of that input.

A surface from such a file has every other bias left in, so none of them may matter, unless the user keeps it.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.kind import Bias, BiasReader
from pcavars.energy.biases.static import ExtendedSpring, StaticBias
from pcavars.energy.biases.types import stated_biases, type_of
from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.finding import FileCache, WrittenNames
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import Unit
from pcavars.io.formats.language.action import Action, is_pattern
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import gaussian_kind, hill_variables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_MOST_DISPLACED = 0.02  # of the population, by a bias that stays in the surface unasked
_MOST_JUDGED_ROWS = 2000


class Origin(NamedTuple):
    """A bias that may have written a file of hills or an OPES state.

    Attributes:
        description: The input or log that states the bias.
        action: The bias.
        slot: The file's place among those of PBMETAD, and 0 for other biases.
    """

    description: RunDescription
    action: Action
    slot: int


class GaussianFile(NamedTuple):
    """A file of hills or of an OPES state.

    Attributes:
        path: The file.
        table: Its contents.
        origins: The biases that may have written it, the likeliest first.
    """

    path: Path
    table: Colvar
    origins: list[Origin]

    @property
    def is_state(self) -> bool:
        """Whether it holds the state of OPES, and not hills."""
        return gaussian_kind(self.table.names, self.table.settings) == "state"

    @property
    def gaussians(self) -> str:
        """What its Gaussians are called: "kernels" or "hills"."""
        if self.is_state:
            return "kernels"
        return "hills"

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables of its Gaussians."""
        return hill_variables(self.table.names)


def find_source(path: Path, request: ReweightingRequest, named: Path | None) -> GaussianFile:
    """Read a file of hills or an OPES state, and find the biases that may have written it.

    They are sought in the user's `named` input or log, or else in those near the file. An input that only reads the
    file, to reweight a trajectory, does not count.
    """
    source = GaussianFile(path, request.files.table(path), [])
    origins = [_origin_in(description, source) for description in _writing_descriptions(source, request.files, named)]
    factors = source.table.optional("biasf")
    factor = 1.0
    if factors is not None:
        factor = max(factors[-1], 1.0)
    with_same_factor = [origin for origin in origins if origin.action.number("BIASFACTOR", 1) == factor]
    return source._replace(origins=with_same_factor or origins)


def _slot_of(source: GaussianFile, action: Action) -> int:
    """Return the place of a file's variable among the arguments of a PBMETAD `action`; 0 for any other bias."""
    if action.facts.is_parallel and source.variables[0] in action.arguments:
        return action.arguments.index(source.variables[0])
    return 0


def _written_names(source: GaussianFile, action: Action) -> list[str]:
    """Return the name under which an action writes a file like `source`, on the same variables; none if it does not."""
    if action.facts.keeps != source.gaussians:
        return []
    if not set(source.variables) <= set(action.arguments) and not any(map(is_pattern, action.arguments)):
        return []
    if source.is_state:
        return [action.word("STATE_WFILE")]
    if action.number("HEIGHT") == 0:
        return []
    slot = _slot_of(source, action)
    return action.bias_files[slot : slot + 1]


def _writing_descriptions(source: GaussianFile, files: FileCache, named: Path | None) -> list[RunDescription]:
    """Return the inputs and logs that may have written a file: from the user's `named` one, or else those near it."""
    path = source.path
    written_names = partial(_written_names, source)
    found = files.describing(path, written_names, named, earlier_logs=len(source.table.restarts))
    found = [description for description in found if not description.named("READ")]
    if named is None:
        return _prefer_nearest(found, path, written_names, files)
    if found:
        return found
    # The user's word makes up for another file name.
    found = [candidate for candidate in files.all_beside(path, named) if any(map(written_names, candidate.actions))]
    if not found:
        raise PcavarsError(
            f"{named} has no bias on {listing(source.variables)} that could write {path}. Name the run's own input"
        )
    return found


def _prefer_nearest(
    found: list[RunDescription], path: Path, written_names: WrittenNames, files: FileCache
) -> list[RunDescription]:
    """Of the inputs and logs `found` to write the file `path`, drop those a folder up that one beside it contradicts.

    If none lies beside it, one there that writes such a file under another name takes their place. `written_names`
    gives the names under which an action writes such a file.
    """
    beside = [description for description in found if description.file.parent == path.parent]
    if len(beside) == len(found):
        return found
    if beside:
        biases_beside = [_bias_names(description) for description in beside]
        return [description for description in found if _bias_names(description) in biases_beside]
    renamed = [
        description.assuming(
            f"{description.file} names another file than {path.name}. It is taken to be its input all the same."
        )
        for description in files.all_beside(path)
        if any(map(written_names, description.actions)) and not description.is_replay
    ]
    if any(description.folder != path.parent for description in found):  # it names the folder too, as FILE=sub/HILLS
        return found
    return renamed or found


def _bias_names(description: RunDescription) -> list[str]:
    """Return the sorted names of the biases in an input or log, such as ["METAD", "UPPER_WALLS"]."""
    return sorted(action.name for action in description.actions if type_of(action))


def _origin_in(description: RunDescription, source: GaussianFile) -> Origin:
    """Return the bias of an input or log that wrote a file: the one that gives its name, or else the first that can."""
    writers = [action for action in description.actions if _written_names(source, action)]
    for action in writers:
        name = Path(_written_names(source, action)[0]).name
        if source.path.name.startswith(name):
            return Origin(description, action, _slot_of(source, action))
    return Origin(description, writers[0], _slot_of(source, writers[0]))


def biases_of(
    source: GaussianFile, deposit: Deposit | None, unit: Unit, thermal_energy: float, request: ReweightingRequest
) -> list[Bias]:
    """Return the bias that wrote a file, and the other biases of its input. Raise if one of those shapes the surface.

    Args:
        deposit: The hills among which the file's are; None for an OPES state.
        unit: The run's unit of energy.
        thermal_energy: kT in that unit.
    """
    biases = [_own_bias(source)]
    # Each part of a run that was continued may have had other biases.
    origins = source.origins if source.table.restarts else source.origins[:1]
    for description, writer, _ in origins:
        record = RunRecord(source.table, np.arange(len(source.table.values)), request, description, unit)
        for action in description.actions:
            reader_type = type_of(action)
            if action != writer and reader_type is not None:
                biases.append(_other_bias(reader_type(action, record), source, deposit, thermal_energy))
    return biases


def _own_bias(source: GaussianFile) -> Bias:
    """Return the bias that wrote a file of hills or an OPES state: as its input has it, or else as the file implies."""
    if source.origins:
        action = source.origins[0].action
    elif source.is_state:
        name = source.table.settings.get("action", "OPES_METAD").removesuffix("_state")
        action = Action(name, "", str(source.path), {})
    else:
        action = Action("METAD", "", str(source.path), {})
    reader_type = type_of(action)
    kind = reader_type.name if reader_type else ""
    return Bias(action, kind, f"its {source.gaussians} give the surface")


def _other_bias(reader: BiasReader, source: GaussianFile, deposit: Deposit | None, thermal_energy: float) -> Bias:
    """Decide about a second bias in a run whose free energy comes from its HILLS or STATE file alone.

    Such a file cannot undo another bias. That is acceptable if the user wants the bias left in the result, if it is the
    spring of an extended variable, or if it is static and moves little population. For any other bias this raises.

    Args:
        reader: The reader of the second bias.
        source: The HILLS or STATE file.
        deposit: All hills of the metadynamics that wrote that file, or None for the STATE of OPES.
        thermal_energy: kT.

    Returns:
        The entry for the second bias in the result's list of biases.
    """
    if reader.record.request.keeps(reader.action):
        return reader.kept()
    if isinstance(reader, ExtendedSpring):
        return reader.read(thermal_energy).bias
    if isinstance(reader, StaticBias):
        share = _displaced_share(reader, deposit, thermal_energy)
        if share <= _MOST_DISPLACED:
            return reader.kept(f", since it moves only {share:.1%} of the population")
    raise reader.refusal(
        f"acted on the run too, and {source.gaussians} give the free energy with it left in",
        "Give the run's COLVAR instead, since reweighting removes every bias",
    )


def _displaced_share(reader: StaticBias, deposit: Deposit | None, thermal_energy: float) -> float:
    """Return the share of the population that a static bias moves, or 1 if its energy can be had nowhere.

    It is judged at the centres of the Gaussians, or else on the first of the run's tables that gives its energy.
    `deposit` has the run's hills, if it has any.
    """
    record = reader.record
    with suppress(PcavarsError):
        return _displaced_share_on(record.table, reader, deposit, thermal_energy)
    for path in record.printed_files():
        with suppress(PcavarsError):
            return _displaced_share_on(record.files.table(path, keep_repeats=False), reader, deposit, thermal_energy)
    return 1.0


def _displaced_share_on(table: Colvar, reader: StaticBias, deposit: Deposit | None, thermal_energy: float) -> float:
    """Return the total variation distance between the weights of a table's rows with a static bias left in, and not.

    The rows are weighed by the hills of `deposit`, if the table has their variables. This raises if it does not give
    the static bias.
    """
    rows = np.arange(0, len(table.values), len(table.values) // _MOST_JUDGED_ROWS + 1)
    record = replace(reader.record, table=table, rows=rows)
    assert record.description is not None
    # A bias without a label of its own has one by this table's columns.
    stated = stated_biases(record.description, table)
    action = next(action for action in stated if action.statement == reader.action.statement)
    bias, record, _ = type(reader)(action, record).read(thermal_energy)
    assert bias.energy is not None
    of_hills: Floats = np.zeros(len(record.rows))
    if deposit and (variables := record.variables(deposit.hills.names)):
        of_hills = deposit.at(record.frames.points(variables))
    log_weights = np.array([of_hills, of_hills + bias.energy[record.rows]]) / thermal_energy
    left_in, taken_out = np.exp(log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True))
    return float(np.abs(left_in - taken_out).sum() / 2)
