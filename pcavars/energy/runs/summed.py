"""A bias that is read from its own files alone: the hills of metadynamics, or the STATE of OPES."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcavars.energy.biases.jumps import describe_jumps
from pcavars.energy.biases.keywords import FOR_SUMS, has_telling_heights, keyword_assumptions, obstacle
from pcavars.energy.biases.kind import Bias, stated_temperatures
from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, read_deposit
from pcavars.energy.hills.sums import at_points
from pcavars.energy.records.finding import FileCache
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import (
    TemperatureClaim,
    Unit,
    require_one_setting,
    settle_temperature,
    settle_unit,
)
from pcavars.energy.runs.hill_sets import distinct_hills, independent_repeats, parallel_partner, walker_families
from pcavars.energy.runs.origins import GaussianFile, biases_of, find_source
from pcavars.energy.runs.stops import possible_stops
from pcavars.io.formats.tables.hills import Hills, OpesState, as_hills, as_opes_state
from pcavars.support.errors import PcavarsError, listing, warn

_ZED_TOLERANCE = 0.03  # the share by which the kernels of a whole state may miss its zed


@dataclass(frozen=True)
class SummedBias:
    """The hills or OPES states from whose sum a free energy is taken, with what is known of their runs.

    Attributes:
        repeats: The hills or the state of each independent repeat.
        walks: The hills of each walker's file; none for OPES states.
        unit: The unit of the runs' energies.
        thermostat: Their kT in that unit, if anything tells it.
        biases: The biases that acted on them.
        assumptions: Sentences on what was taken for granted.
        stops: The actions that may have ended a run.
        faults: A sentence for each reason why no length of these runs would give a right result.
    """

    repeats: Sequence[Deposit | OpesState]
    walks: Sequence[Hills]
    unit: Unit
    thermostat: TemperatureClaim | None
    biases: Sequence[Bias]
    assumptions: Sequence[str]
    stops: Sequence[str]
    faults: Sequence[str]


def read_summed(paths: Sequence[Path], request: ReweightingRequest) -> SummedBias:
    """Read files of hills or of OPES states with their inputs, and raise unless their sum gives a free energy.

    All files are of one kind, and on the same variables.
    """
    inputs = request.inputs_for(len(paths))
    sources = [find_source(path, request, named) for path, named in zip(paths, inputs, strict=True)]
    on_writers, faults = _check_writers(sources, request)
    assumptions = _assumptions_on_inputs(sources) + on_writers

    stated_unit = settle_unit(str(sources[0].path), _units_by_source(sources, request.unit), assumptions)
    unit = stated_unit or Unit()
    families = [] if sources[0].is_state else walker_families(sources, request.files)
    thermostat, on_temperature = _settle_thermostat(sources, families, stated_unit, request)
    assumptions += on_temperature

    deposits: list[Deposit] = []
    if families:
        deposits, on_hills = _whole_repeats(sources, families, thermostat, request)
        assumptions += on_hills
    states = _distinct_states(sources)

    thermal_energy = thermostat.thermal_energy if thermostat else unit.usual_thermal_energy
    biases = []
    for source in sources:
        biases += biases_of(source, _deposit_holding(source, deposits), unit, thermal_energy, request)
    request.require_kept([bias.action for bias in biases])

    walks = [as_hills(request.files.table(Path(file))) for deposit in deposits for file in deposit.hills.files]
    stops = []
    for source in sources:
        if source.origins:
            stops += possible_stops(source.origins[0].description, source.table)
    return SummedBias(
        [*deposits, *states], walks, unit, thermostat, biases, list(dict.fromkeys(assumptions)), stops, faults
    )


def _assumptions_on_inputs(sources: Sequence[GaussianFile]) -> list[str]:
    """Return the assumptions that it takes to use the inputs found for these files, or to do without one."""
    assumptions: list[str] = []
    for source in sources:
        if source.origins:
            assumptions += source.origins[0].description.assumptions
    without_input = [source.path for source in sources if not source.origins]
    if without_input:
        assumptions.append(
            f"No PLUMED input or log was found that writes {listing(without_input, 3)}, so no other bias is taken to "
            "have acted; if there is one, name it with --input."
        )
    return assumptions


def _check_writers(sources: Sequence[GaussianFile], request: ReweightingRequest) -> tuple[list[str], list[str]]:
    """Raise if a keyword of the bias that wrote one of these files makes their sum something else than a free energy.

    Returns:
        The assumptions that the keywords take, and a sentence on each CV that jumps.
    """
    assumptions: list[str] = []
    faults = []
    for source in sources:
        for origin in source.origins:
            if problem := obstacle(origin.action, FOR_SUMS):
                raise PcavarsError(f"{source.path}: {origin.action.title} {problem}. Give the run's COLVAR instead")
        if source.origins:
            description, action, _ = source.origins[0]
            record = RunRecord(source.table, np.arange(len(source.table.values)), request, description)
            assumptions += keyword_assumptions(action, FOR_SUMS, description.is_log)
            faults += describe_jumps(action, record)
        elif _has_uneven_untempered_hills(source):
            assumptions.append(
                f"The heights in {source.path} rise and fall, though it is not well-tempered. They are taken to aim at "
                "a flat distribution, and not at a TARGET."
            )
    return assumptions, list(dict.fromkeys(faults))


def _has_uneven_untempered_hills(source: GaussianFile) -> bool:
    """Tell whether a file has hills that are not well-tempered, of which some are higher than the one before."""
    factors = source.table.optional("biasf")
    is_untempered = factors is not None and factors[0] < 0
    return bool(is_untempered and (np.diff(source.table.column("height")) > 0).any())


def _distinct_states(sources: Sequence[GaussianFile]) -> list[OpesState]:
    """Return the OPES states among these files, without copies. Warn of copies, and of states that were cut short."""
    states = [as_opes_state(source.table) for source in sources if source.is_state]
    if not states:
        return []
    for state in states:
        _warn_if_cut(state)
    distinct = {id(kernels) for kernels in distinct_hills([state.kernels for state in states])}
    return [state for state in states if id(state.kernels) in distinct]


def _warn_if_cut(state: OpesState) -> None:
    """Warn if an OPES state lacks kernels. Its zed is the mean of their sum over their centres, which shows that."""
    if not state.is_normalised:
        return
    kernels = state.kernels
    mean_over_zed = at_points(kernels, kernels.heights, kernels.centres).mean()
    if abs(mean_over_zed - 1) > _ZED_TOLERANCE:
        warn(
            f"the kernels in {kernels.files[0]} do not add up to its zed. If a kill cut it short, use the state before "
            "it, whose name starts with bck.last"
        )


def _deposit_holding(source: GaussianFile, deposits: Sequence[Deposit]) -> Deposit | None:
    """Return the first of these sets of hills that includes the file `source`, or None."""
    return next((deposit for deposit in deposits if source.table.file in deposit.hills.files), None)


def _units_by_source(sources: Sequence[GaussianFile], given: Unit | None) -> dict[str, Unit | None]:
    """Return the unit of energy that the user has `given`, and those that these files' inputs state, by their source.

    Where the inputs that may have written a single file disagree, the given unit chooses between them.
    """
    descriptions = [origin.description for source in sources for origin in source.origins]
    stated = {str(description.file): description.stated_unit(given) for description in descriptions}
    if len(sources) == 1 and given in stated.values():
        return {"--units": given}
    return {"--units": given, **stated}


def _settle_thermostat(
    sources: Sequence[GaussianFile], families: Sequence[Deposit], stated_unit: Unit | None, request: ReweightingRequest
) -> tuple[TemperatureClaim | None, list[str]]:
    """Return the one kT of the runs that wrote these files, or None if nothing tells it; and the assumptions made.

    `families` are their hills, merged by walkers. `stated_unit` is None if nothing states their unit of energy.
    """
    unit = stated_unit or Unit()
    names = [str(source.path) for source in sources]
    thermostats = []
    assumptions = []
    for name, source in zip(names, sources, strict=True):
        claims = _temperature_claims(source, _deposit_holding(source, families), unit, request.files)
        thermostat, on_settling = settle_temperature(name, claims, request.temperature, stated_unit)
        thermostats.append(thermostat)
        assumptions += on_settling
    require_one_setting(names, [unit] * len(sources), thermostats)
    return next(filter(None, thermostats), None), assumptions


def _temperature_claims(
    source: GaussianFile, deposit: Deposit | None, unit: Unit, files: FileCache
) -> list[TemperatureClaim]:
    """Return what the logs, the input and the hills in `deposit` say of the kT of the run that wrote `source`."""
    origins = source.origins
    claims = [origin.description.engine_claim for origin in origins if origin.description.engine_claim]
    if origins:
        claims += stated_temperatures([origins[0].action], unit)
    if deposit and all(has_telling_heights(origin.action) for origin in origins):
        implied = files.once(("implied", deposit), lambda: _implied_thermal_energy(deposit, files))
        if implied:
            claims.append(TemperatureClaim(implied, "its hills", measured=True))
    return claims


def _implied_thermal_energy(deposit: Deposit, files: FileCache) -> float | None:
    """Return the kT that the heights of well-tempered hills imply, in their unit; None if they imply none."""
    if partner := parallel_partner(deposit, files):
        return heights.implied_thermal_energy([deposit.as_parallel(), partner.as_parallel()])
    if implied := heights.implied_thermal_energy([deposit]):
        return implied
    # Of walkers that ran one after another, the first felt only its own hills.
    for file in deposit.hills.files:
        if implied := heights.implied_thermal_energy([read_deposit([Path(file)], files)]):
            return implied
    return None


def _whole_repeats(
    sources: Sequence[GaussianFile],
    families: list[Deposit],
    thermostat: TemperatureClaim | None,
    request: ReweightingRequest,
) -> tuple[list[Deposit], list[str]]:
    """Return the hills of each independent repeat, and the assumptions. Raise unless each is all that its run felt.

    `families` are the hills of the files `sources`, merged by walkers.
    """
    writers = [origin.action for source in sources for origin in source.origins]
    if writers:
        is_parallel = writers[0].facts.is_parallel
    else:
        is_parallel = parallel_partner(families[0], request.files) is not None
    deposits, assumptions = independent_repeats(families, is_parallel, request)
    thermal_energy = thermostat.thermal_energy if thermostat else None
    for deposit in deposits:
        own_sources = [source for source in sources if source.table.file in deposit.hills.files]
        origins = [origin for source in own_sources for origin in source.origins]
        names = listing(deposit.hills.files, 3)
        do_heights_tell = heights.is_tempered(deposit) and not is_parallel and all(map(has_telling_heights, writers))
        if do_heights_tell and (origins or not request.walkers):
            heights.require_whole(deposit, thermal_energy)
        for description, action, _ in origins:
            if lack := heights.describe_missing_bias(deposit, action, description):
                raise PcavarsError(f"{names}: {origins[0].action.title} {lack}. Put those files back")
        if do_heights_tell:
            continue
        if _was_continued(deposit, request.files):
            assumptions.append(f"The run of {names} was continued, and is taken to have kept its hills, by RESTART.")
        if not origins and deposit.is_shared:
            assumptions.append(f"{names}: these are taken for the hills of all walkers.")
    return deposits, assumptions


def _was_continued(deposit: Deposit, files: FileCache) -> bool:
    """Tell whether a file of these hills shows a restart: by a further header, or by a clock that goes back."""
    tables = [files.table(Path(file)) for file in deposit.hills.files]
    return any(table.restarts or (np.diff(as_hills(table).times) < 0).any() for table in tables)
