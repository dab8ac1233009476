"""Reading a run: by each input and log that may describe its table, to find the one that the data bear out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcavars.energy.biases.types import stated_biases
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import (
    MEASURED_TOLERANCE,
    STATED_TOLERANCE,
    DisagreementError,
    OtherSettingError,
    TemperatureClaim,
    Unit,
)
from pcavars.energy.runs import candidates
from pcavars.energy.runs.replay import follow_replay
from pcavars.energy.runs.run import BiasedRun, PriorFindings, read_record
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.units import BOLTZMANN

_MOST_COMPARED_ROWS = 500


def read_run(
    table: Colvar,
    rows: Ints,
    request: ReweightingRequest,
    named: Path | None = None,
    wanted: Sequence[str] = (),
    others: Sequence[Colvar] = (),
) -> BiasedRun:
    """Find out which biases acted on the run that printed a table, at which temperature and in which unit.

    That is read from the run's input or log, or else inferred from the table.

    Args:
        rows: The rising numbers of the rows in use.
        request: What the user says of the run.
        named: The input or log that the user names for this table.
        wanted: Columns that the caller needs. If the table lacks them, they are sought in the run's other tables.
        others: Further tables of the same run, which are joined with this one.
    """
    if ("weights" in table.settings or _has_normalised_weights(table)) and not request.columns:
        return _read_stated_weights(table, rows, request)
    if table.file in request.windows:
        window = request.windows[table.file]
        prior = PriorFindings(window.assumptions, _engine_claims([window]))
        return read_record(RunRecord(table, rows, request, window), prior)

    is_continued = _spans_restart(table, rows)
    descriptions, engine_claims = _find_descriptions(table, rows, request, named)

    def read(description: RunDescription | None, trusts_biases: bool = True) -> BiasedRun:
        """Read the run by one input or log, or by none. Without trust, that gives only the unit and temperature."""
        if description is None:
            assumptions = candidates.assumptions_without_description(table, request.files)
        else:
            assumptions = list(description.assumptions)
            if is_continued and not _describe_each_part(descriptions, table):
                assumptions.append(f"The run was continued, and {description.file} is taken to hold for all its parts.")
        prior = PriorFindings(assumptions, engine_claims, trusts_biases=trusts_biases)
        return _join_and_read(RunRecord(table, rows, request, description), others, wanted, prior)

    if not descriptions:
        return read(None)
    runs = []
    failures = {}
    for description in descriptions:
        try:
            runs.append(read(description))
        except PcavarsError as error:
            failures[description] = error
    if runs:
        return _choose_run(runs, failures, is_continued)
    return read(_distrusted_description(failures, table, is_named=named is not None), trusts_biases=False)


def _spans_restart(table: Colvar, rows: Ints) -> bool:
    """Tell whether the `rows` in use begin before the last restart of the run that printed a table."""
    return bool(table.restarts and rows[0] < table.restarts[-1])


def _find_descriptions(
    table: Colvar, rows: Ints, request: ReweightingRequest, named: Path | None
) -> tuple[list[RunDescription], list[TemperatureClaim]]:
    """Return the inputs and logs that may describe these rows of a table, and what the logs say of the engine's kT.

    The user's `named` input or log replaces those that are found, but their logs may still tell the temperature.
    """
    files = request.files
    is_continued = _spans_restart(table, rows)
    if is_continued:
        found = candidates.printing_descriptions(table, files, earlier_logs=len(table.restarts))
    elif table.restarts:
        found = candidates.of_last_part(candidates.printing_descriptions(table, files))
    else:
        found = candidates.printing_descriptions(table, files)

    if named is not None:
        descriptions = candidates.named_descriptions(table, files, named)
    elif found:
        descriptions = found
    else:
        descriptions = candidates.descriptions_under_other_name(table, request)

    claims = _engine_claims(descriptions) or _engine_claims(found)
    thermal_energies = [claim.thermal_energy for claim in claims]
    if is_continued and claims and np.ptp(thermal_energies) > STATED_TOLERANCE * thermal_energies[0]:
        raise _changed_on_the_way(table, listing(dict.fromkeys(claim.source for claim in claims)))
    return descriptions, claims


def _engine_claims(descriptions: Sequence[RunDescription]) -> list[TemperatureClaim]:
    """Return what these descriptions say of the kT that the engine gave PLUMED, each claim once."""
    return list(dict.fromkeys(description.engine_claim for description in descriptions if description.engine_claim))


def _describe_each_part(descriptions: Sequence[RunDescription], table: Colvar) -> bool:
    """Tell whether these inputs and logs cover all parts of a continued table, each of which may have had its own.

    They do if the logs show a start for each part, or if there is both a first input and one with RESTART.
    """
    logged_starts = sum(description.starts for description in descriptions if description.is_log)
    sorts_of_input = {description.continues for description in descriptions if not description.is_log}
    return logged_starts > len(table.restarts) or len(sorts_of_input) > 1


def _join_and_read(
    record: RunRecord, others: Sequence[Colvar], wanted: Sequence[str], prior: PriorFindings
) -> BiasedRun:
    """Read a run after joining its `others` tables, those with `wanted` columns, and any that plumed driver read."""
    for other in others:
        record = record.joined(other)
    for name in wanted:
        record = record.with_any_column([name])
    description = record.description
    if description is not None and description.is_replay:
        record, kept_biases = follow_replay(record, description)
        assumption = (
            f"{description.file} only analyses a trajectory. No bias but those listed here is taken to have acted on "
            "that."
        )
        prior = prior._replace(assumptions=[*prior.assumptions, assumption], kept_biases=kept_biases)
    return read_record(record, prior)


def _has_normalised_weights(table: Colvar) -> bool:
    """Tell whether a table without biases has a column `weight` that sums to one, as a CSV file of weights does."""
    weights = table.optional("weight")
    if weights is None or bias_components(table.names):
        return False
    return bool((weights >= 0).all() and np.isclose(weights.sum(), 1, rtol=1e-6))


def _read_stated_weights(table: Colvar, rows: Ints, request: ReweightingRequest) -> BiasedRun:
    """Read a table that has been reweighted already, as '#! SET weights NAME' says. kT ln(weight) acts as its bias."""
    name = table.settings.get("weights", "weight")
    stated = float(table.settings.get("temperature", 0))
    temperature = request.temperature or stated
    if not temperature:
        raise PcavarsError(f"{table.file} has weights, but does not state its temperature. Pass --temperature")
    if stated and abs(temperature - stated) > 1e-3 * stated:
        raise PcavarsError(f"the weights of {table.file} are for {stated:g} K, and not {temperature:g} K")
    column = f"kT*ln({name})"
    energies = BOLTZMANN * temperature * np.log(np.maximum(table.column(name), 1e-300))
    table = table._replace(
        names=(*table.names, column),
        values=np.column_stack([table.values, energies]),
        periods=np.append(table.periods, 0),
    )
    request = replace(request, temperature=temperature, columns=[column], unit=Unit())
    bias = Action("STATIC", "", "its header", {"bias": column})
    return read_record(RunRecord(table, rows, request), PriorFindings(sole_bias=bias))


def _is_misfit(error: PcavarsError) -> bool:
    """Tell whether an error says that an input or log does not fit the table, and not just the user's settings."""
    return isinstance(error, DisagreementError) and not isinstance(error, OtherSettingError)


def _failure_rank(error: PcavarsError) -> int:
    """Rank an error, with 0 for the most telling: a refusal by a file that fits says more than another's misfit."""
    if _is_misfit(error):
        return 2
    if isinstance(error, DisagreementError):
        return 1
    return 0


def _distrusted_description(
    failures: Mapping[RunDescription, PcavarsError], table: Colvar, is_named: bool
) -> RunDescription:
    """Where every input and log has failed, return one that may still give the unit and temperature, with a warning.

    It must only have misfitted a table that prints all of its biases, and the user must not have named it. Otherwise
    the most telling of the `failures` is raised.
    """
    description = min(failures, key=lambda failed: _failure_rank(failures[failed]))
    failure = failures[description]
    if not _is_misfit(failure):
        raise failure
    if is_named or candidates.unprinted_biases(description, table):
        raise PcavarsError(f"{failure}. Name the run's own input or log with --input")
    warn(f"{failure}. The biases are inferred from the table instead")
    assumption = f"{description.file} does not fit the table. Its units and temperature are taken to hold all the same."
    return replace(description, assumptions=[assumption])


def _choose_run(
    runs: Sequence[BiasedRun], failures: Mapping[RunDescription, PcavarsError], is_continued: bool
) -> BiasedRun:
    """Return the best of the readings of one table by different files, and raise unless they all weigh it alike.

    Several files may print one table: a first input, one that continues it, and a log. The best reading has a growing
    bias if any has, and then the fewest assumptions.

    Args:
        failures: The error of each file by which the table could not be read.
        is_continued: Whether the rows in use span a restart.
    """
    best = min(runs, key=lambda run: (not run.grows, len(run.assumptions)))
    assert best.description is not None
    if rivals := _rivals(best, runs, failures):
        files = dict.fromkeys(description.file for description in [best.description, *rivals])
        if is_continued:
            raise _changed_on_the_way(best.table, listing(files))
        if len(files) > 1:
            subject = f"{listing(files)} each print {best.table.file}, but"
        else:
            subject = f"{listing(files)} may mean runs"
        raise PcavarsError(
            f"{subject} with different biases, units or temperatures, and the table does not show which ran. Name the "
            "run's own input or log with --input, and give a replica's table its number, as in COLVAR.3"
        )
    for failed, error in failures.items():
        if _is_misfit(error) and best.description.is_log and not failed.is_log:
            warn(f"{error}. The log {best.description.file} is used instead")
    return best


def _rivals(
    best: BiasedRun, runs: Sequence[BiasedRun], failures: Mapping[RunDescription, PcavarsError]
) -> list[RunDescription]:
    """Return the inputs and logs that the table does not rule out, and that contradict its `best` reading.

    `runs` are all of its readings, and `failures` has the error of each file by which it could not be read.
    """

    def bias_names(description: RunDescription) -> list[str]:
        """Return the sorted names of the biases in an input or log, such as ["METAD", "UPPER_WALLS"]."""
        return sorted(action.name for action in stated_biases(description, best.table))

    rivals = [run.description for run in runs if run.description and not _weigh_alike(run, best)]
    # A log tells less than its input, so it may fail where that does not. Only other biases make it a rival.
    readable = [bias_names(run.description) for run in runs if run.description]
    for failed, error in failures.items():
        if not isinstance(error, DisagreementError) and bias_names(failed) not in readable:
            rivals.append(failed)
    return rivals


def _changed_on_the_way(table: Colvar, sources: str) -> PcavarsError:
    """Return the error for a continued table whose parts differ, as the files that `sources` lists show."""
    return PcavarsError(
        f"{table.file} was continued, and by {sources} its parts had different biases or temperatures. Use the last "
        f"part, with --start {table.restarts[-1]}; or give each part as a file of its own, each with its --input"
    )


def _weigh_alike(first: BiasedRun, second: BiasedRun) -> bool:
    """Tell whether two readings of one table agree in its temperature, its unit and its biases.

    Biases with a known potential must add up to the same energy, but for a constant. Others must be of the same types.
    """
    if abs(first.thermal_energy / second.thermal_energy - 1) > MEASURED_TOLERANCE:
        return False
    if not np.allclose(first.unit, second.unit):
        return False
    if _names_without_potential(first) != _names_without_potential(second):
        return False
    rows = first.frames.thinned(_MOST_COMPARED_ROWS).rows
    energy = _energy_of_potentials(first, rows)
    gaps = np.nan_to_num(energy - _energy_of_potentials(second, rows))
    return bool(np.ptp(gaps) <= 0.05 * first.thermostat.thermal_energy + 1e-3 * np.ptp(np.nan_to_num(energy)))


def _names_without_potential(run: BiasedRun) -> list[str]:
    """Return the sorted action names of a run's weighed biases that are no known function of its columns."""
    return sorted(bias.action.name for bias in run.weighed if not bias.potential)


def _energy_of_potentials(run: BiasedRun, rows: Ints) -> Floats:
    """Return on these rows (R,) the sum of a run's weighed biases that are a known function of its columns."""
    energies = [bias.energy[rows] for bias in run.weighed if bias.potential and bias.energy is not None]
    return sum(energies, np.zeros(len(rows)))
