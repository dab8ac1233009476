"""A biased run: one table, with its unit, its temperature and its typed biases, by one description of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.jumps import describe_jumps
from pcavars.energy.biases.keywords import FOR_WEIGHTS, keyword_assumptions
from pcavars.energy.biases.kind import Bias, BiasReader, stated_temperatures
from pcavars.energy.biases.opes import OpesExpanded
from pcavars.energy.biases.static import StaticBias, UnknownBias
from pcavars.energy.biases.types import stated_biases, type_of
from pcavars.energy.records.columns import bias_components, energy_unit
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.thermostat import (
    TemperatureClaim,
    Unit,
    settle_temperature,
    settle_unit,
)
from pcavars.energy.runs.each_bias import read_biases
from pcavars.energy.runs.inference import infer_biases, join_bias_table
from pcavars.io.formats.language.action import FORMULAS, Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError


@dataclass(frozen=True, eq=False)
class BiasedRun:
    """One run, with all that it takes to weigh its frames.

    Attributes:
        frames: The rows in use. Their table has gained any needed columns that the run printed elsewhere.
        biases: The biases that acted on the run, also those that stay out of the weights.
        unit: The unit of the run's energies.
        thermostat: The run's kT, in its own unit.
        thermal_energy: The kT of the result, in the unit of results.
        description: The input or log that tells its biases, if any.
        assumptions: Sentences on what was taken for granted.
        faults: A sentence for each reason why no length of this run would give a right result.
    """

    frames: Frames
    biases: Sequence[Bias]
    unit: Unit
    thermostat: TemperatureClaim
    thermal_energy: float
    description: RunDescription | None
    assumptions: Sequence[str]
    faults: Sequence[str] = ()

    @property
    def table(self) -> Colvar:
        """The run's whole table, also with the rows that are not in use."""
        return self.frames.table

    @property
    def weighed(self) -> list[Bias]:
        """The biases that enter the weights."""
        return [bias for bias in self.biases if bias.weight is not None]

    @property
    def grows(self) -> bool:
        """Whether a bias that enters the weights changed as the run went on."""
        return any(bias.grows for bias in self.weighed)

    def on_rows(self, rows: Ints) -> "BiasedRun":
        """Return this run with only these rising rows of its table in use."""
        return replace(self, frames=Frames(self.table, rows, self.frames.definitions))


class PriorFindings(NamedTuple):
    """What the search for a run's input or log has found out, before its biases are read.

    Attributes:
        assumptions: Sentences on what was taken for granted so far.
        engine_claims: What logs, or a metadata file, say of the run's kT.
        kept_biases: For a table from plumed driver, those biases of the analysed run that --keep leaves in.
        trusts_biases: False if the input or log does not fit the table, and so gives only its unit and temperature.
        sole_bias: For a table that states its weights, the static bias that stands for them. No other is then sought.
    """

    assumptions: Sequence[str] = ()
    engine_claims: Sequence[TemperatureClaim] = ()
    kept_biases: Sequence[Action] = ()
    trusts_biases: bool = True
    sole_bias: Action | None = None


def read_record(record: RunRecord, prior: PriorFindings) -> BiasedRun:
    """Settle a run's unit, find its biases, settle its temperature, and read each bias. Raise if any of that fails.

    `prior` is what the search for the record's input or log has found out.
    """
    description = record.description
    assumptions = list(prior.assumptions)

    stated_unit = settle_unit(record.table.file, _units_by_source(record), assumptions)
    record = replace(record, unit=stated_unit or Unit())

    if description is None:
        record, on_joining = join_bias_table(record)
        assumptions += on_joining
    readers, on_biases = _find_biases(record, prior)
    assumptions += on_biases
    record.request.require_kept([reader.action for reader in readers])

    thermostat, on_temperature = _settle_thermostat(record, readers, prior, stated_unit)
    assumptions += on_temperature

    biases, record, on_reading = read_biases(record, readers, thermostat.thermal_energy)
    assumptions += on_reading
    wanted = thermostat.thermal_energy
    if record.request.temperature is not None:
        wanted = record.unit.boltzmann * record.request.temperature
    multithermal = _multithermal_bias(readers)
    if multithermal and not np.isclose(wanted, thermostat.thermal_energy, rtol=1e-5):
        change = multithermal.on(record).read_change_of_temperature(thermostat.thermal_energy, wanted)
        biases.append(change.bias)
        record = change.record

    on_keywords, faults = _caveats_and_faults(record, biases)
    definitions = record.definitions(name for reader in readers for name in reader.action.arguments)
    return BiasedRun(
        frames=Frames(record.table, record.rows, definitions),
        biases=biases,
        unit=record.unit,
        thermostat=thermostat,
        thermal_energy=wanted * record.unit.size,
        description=description if prior.trusts_biases else None,
        assumptions=list(dict.fromkeys(assumptions + on_keywords)),
        faults=faults,
    )


def with_further_problem(message: str, error: PcavarsError, file: str) -> str:
    """Add to a `message` on `file` the text of another `error`, so that the user can cure both at once."""
    problem = str(error).removeprefix(f"{file}: ")
    return f"{message}. Besides, {problem}"


def _units_by_source(record: RunRecord) -> dict[str, Unit | None]:
    """Return the unit of energy that the user, the table and the input or log each state, by the source's name."""
    given = record.request.unit
    units = {"--units": given}
    if size := energy_unit(record.table):
        units["its energy_unit column"] = Unit(size)
    if record.description is not None:
        units[str(record.description.file)] = record.description.stated_unit(given)
    return units


def _find_biases(record: RunRecord, prior: PriorFindings) -> tuple[list[BiasReader], list[str]]:
    """Return a reader for each bias of a run, and the assumptions that finding them took.

    The biases that its input or log states come first, and then those that only columns, hills or kernels show.
    """
    if prior.sole_bias is not None:
        return [StaticBias(prior.sole_bias, record)], []
    stated = []
    if record.description is not None and prior.trusts_biases:
        stated = stated_biases(record.description, record.table)
    inferred, assumptions = infer_biases(record, _unexplained_columns(record, stated), stated)
    readers = []
    for action in [*stated, *prior.kept_biases]:
        reader_type = type_of(action) or UnknownBias
        readers.append(reader_type(action, record))
    for action in inferred:
        if inferred_type := type_of(action):
            readers.append(inferred_type(action, record))
    return readers, assumptions


def _unexplained_columns(record: RunRecord, stated: Sequence[Action]) -> dict[str, dict[str, str]]:
    """Return the bias columns, by label and component, for which none of the `stated` biases accounts.

    Any column that --bias-column names counts as a bias column.
    """
    named = record.request.columns
    groups = bias_components(record.table.names)
    of_biases = {column for components in groups.values() for column in components.values()}
    for name in named:
        if name in record.table.names and name not in of_biases:
            groups[name] = {"bias": name}
    explained = {action.label for action in stated}
    # A restraint without a force is no bias, and a formula such as total_bias only repeats the stated ones.
    explained |= {action.label for action in record.actions_named("RESTRAINT") if not type_of(action)}
    if stated:
        explained |= {action.label for action in record.actions_named(*FORMULAS)} - set(named)
    return {label: components for label, components in groups.items() if label not in explained}


def _multithermal_bias(readers: Sequence[BiasReader]) -> OpesExpanded | None:
    """Return the reader of the first OPES_EXPANDED that covers a range of temperatures, if there is one."""
    for reader in readers:
        if isinstance(reader, OpesExpanded) and reader.multithermal:
            return reader
    return None


def _temperature_claims(
    record: RunRecord, readers: Sequence[BiasReader], prior: PriorFindings
) -> list[TemperatureClaim]:
    """Return what the engine and the biases say of a run's temperature, or failing that, its other actions."""
    claims = list(prior.engine_claims)
    for reader in readers:
        claims += reader.temperature_claims()
    if claims or record.description is None:
        return claims
    # These state a TEMP too, though they give no bias here.
    others = record.description.named("REWEIGHT_BIAS")
    if not prior.trusts_biases:
        others = stated_biases(record.description, record.table) + others
    return stated_temperatures(others, record.unit)


def _settle_thermostat(
    record: RunRecord, readers: Sequence[BiasReader], prior: PriorFindings, stated_unit: Unit | None
) -> tuple[TemperatureClaim, list[str]]:
    """Return the kT of a run's thermostat, and the assumptions that it took. Raise if nothing tells it.

    `readers` are those of the run's biases, and `stated_unit` is None if nothing states its unit of energy.
    """
    claims = _temperature_claims(record, readers, prior)
    given = record.request.temperature
    assumptions = []
    if _multithermal_bias(readers):
        if claims:
            given = None  # the user's temperature is that of the result, and need not be the thermostat's
        else:
            assumptions.append(
                "The thermostat of the multithermal run is taken to have been at the --temperature given."
            )
    thermostat, on_settling = settle_temperature(record.table.file, claims, given, stated_unit)
    if thermostat is None:
        raise _lacks_temperature(record, readers, stated_unit)
    return thermostat, assumptions + on_settling


def _lacks_temperature(record: RunRecord, readers: Sequence[BiasReader], stated_unit: Unit | None) -> PcavarsError:
    """Return the error that asks for a run's temperature, and at once for all else that reweighting would ask for."""
    file = record.table.file
    message = f"{file}: reweighting needs the run's temperature, which no file states. Pass --temperature"
    if stated_unit is None:
        message += ", and also --units unless its energies are in kJ/mol"
    try:
        read_biases(record, readers, record.unit.usual_thermal_energy)
    except PcavarsError as error:
        message = with_further_problem(message, error, file)
    return PcavarsError(message)


def _caveats_and_faults(record: RunRecord, biases: Sequence[Bias]) -> tuple[list[str], list[str]]:
    """Return the assumptions that the weighed biases' keywords take, and the run's faults, such as a CV's jumps."""
    description = record.description
    is_logged = description is not None and description.is_log
    assumptions: list[str] = []
    faults: list[str] = []
    if description is not None:
        faults += description.faults
    for bias in biases:
        if bias.weight is not None:
            assumptions += keyword_assumptions(bias.action, FOR_WEIGHTS, is_logged)
            faults += describe_jumps(bias.action, record)
    return assumptions, faults
