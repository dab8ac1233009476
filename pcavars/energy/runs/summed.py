"""A bias that is read from its own files alone: the hills of metadynamics, or the STATE of OPES."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from pcavars.energy.biases.jumps import describe_jumps
from pcavars.energy.biases.keywords import FOR_SUMS, has_telling_heights, keyword_assumptions, obstacle
from pcavars.energy.biases.kind import Bias, stated_temperature
from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, read_deposit
from pcavars.energy.hills.sums import at_points
from pcavars.energy.records.finding import Files
from pcavars.energy.records.scene import ReweightingRequest, Scene
from pcavars.energy.records.thermostat import Clue, Unit, require_one_setting, settle_temperature, settle_unit
from pcavars.energy.runs.hill_sets import each_once, families_of, partner_of, repeats_of
from pcavars.energy.runs.origins import GaussianFile, biases_of, find_source
from pcavars.energy.runs.stops import possible_stops
from pcavars.io.formats.tables.hills import Hills, OpesState, as_hills, as_opes_state
from pcavars.support.errors import PcavarsError, listing, warn


@dataclass(frozen=True)
class Summed:
    """A Deposit or an OpesState for each independent repeat. `walks` has the hills of each walker's file.

    stops: the actions that may have ended a run. faults: as for a BiasedRun.
    """

    repeats: Sequence[Deposit | OpesState]
    walks: Sequence[Hills]
    unit: Unit
    thermostat: Clue | None
    biases: Sequence[Bias]
    assumptions: Sequence[str]
    stops: Sequence[str]
    faults: Sequence[str]


def read_summed(paths: Sequence[Path], request: ReweightingRequest) -> Summed:
    """All files are of one kind, and on the same variables."""
    sources = [
        find_source(path, request, named) for path, named in zip(paths, request.inputs_for(len(paths)), strict=True)
    ]
    assumptions = [doubt for source in sources for origin in source.origins[:1] for doubt in origin.description.doubts]
    if bare := [source.path for source in sources if not source.origins]:
        assumptions.append(
            f"No PLUMED input or log was found that writes {listing(bare, 3)}, so no other bias is taken to have "
            "acted; if there is one, name it with --input."
        )
    faults = _check_writers(sources, request, assumptions)
    stated_unit = _unit(sources, request, assumptions)
    unit = stated_unit or Unit()
    families = [] if sources[0].is_state else families_of(sources, request)
    thermostats = [
        settle_temperature(
            str(source.path), _clues(source, families, unit, request), request.temperature, stated_unit, assumptions
        )
        for source in sources
    ]
    require_one_setting(list(map(str, paths)), [unit] * len(paths), thermostats)
    thermostat = next(filter(None, thermostats), None)
    deposits = _deposits(sources, families, thermostat, request, assumptions) if families else []
    states = [as_opes_state(source.table) for source in sources if source.is_state]
    for state in states:
        _warn_if_cut(state)
    distinct = each_once([state.kernels for state in states]) if states else []
    thermal_energy = thermostat.thermal_energy if thermostat else unit.usual_thermal_energy
    biases = [
        bias
        for source in sources
        for bias in biases_of(source, _holding(source, deposits), unit, thermal_energy, request)
    ]
    request.require_kept([bias.action for bias in biases])
    repeats: list[Deposit | OpesState] = [
        *deposits,
        *(state for state in states if any(state.kernels is kernels for kernels in distinct)),
    ]
    walks = [as_hills(request.files.table(Path(file))) for deposit in deposits for file in deposit.hills.files]
    stops = []
    for source in (source for source in sources if source.origins):
        stops += possible_stops(source.origins[0].description, source.table)
    return Summed(repeats, walks, unit, thermostat, biases, list(dict.fromkeys(assumptions)), stops, faults)


def _check_writers(sources: Sequence[GaussianFile], request: ReweightingRequest, assumptions: list[str]) -> list[str]:
    """Refuse a bias whose keywords make its sum another thing than a free energy. Returns the faults of its CVs."""
    faults: list[str] = []
    for source in sources:
        for _, action, _ in source.origins:
            if problem := obstacle(action, FOR_SUMS):
                raise PcavarsError(f"{source.path}: {action.title} {problem}. Give the run's COLVAR instead")
        rows = np.arange(len(source.table.values))
        for description, action, _ in source.origins[:1]:
            assumptions += keyword_assumptions(action, FOR_SUMS, description.is_log)
            faults += describe_jumps(action, Scene(source.table, rows, request, description))
        factors = source.table.optional("biasf")
        is_untempered = factors is not None and factors[0] < 0 and not source.origins
        if is_untempered and (np.diff(source.table.column("height")) > 0).any():
            assumptions.append(
                f"The heights in {source.path} rise and fall, though it is not well-tempered. They are taken to aim at "
                "a flat distribution, and not at a TARGET."
            )
    return list(dict.fromkeys(faults))


def _warn_if_cut(state: OpesState) -> None:
    """Z is the mean of P over the kernels' centres, so P / Z shows whether all kernels are there."""
    kernels = state.kernels
    if state.is_normalised and abs(at_points(kernels, kernels.heights, kernels.centres).mean() - 1) > 0.03:
        warn(
            f"the kernels in {kernels.files[0]} do not add up to its zed. If a kill cut it short, use the state before "
            "it, whose name starts with bck.last"
        )


def _holding(source: GaussianFile, deposits: Sequence[Deposit]) -> Deposit | None:
    return next((deposit for deposit in deposits if source.table.file in deposit.hills.files), None)


def _unit(sources: Sequence[GaussianFile], request: ReweightingRequest, assumptions: list[str]) -> Unit | None:
    """Where the inputs that may have written the files disagree, --units chooses."""
    descriptions = [origin.description for source in sources for origin in source.origins]
    claims: dict[str, Unit | None] = {
        str(description.file): description.stated_unit(request.unit) for description in descriptions
    }
    is_chosen = len(sources) == 1 and request.unit in claims.values()
    return settle_unit(str(sources[0].path), {"--units": request.unit} | ({} if is_chosen else claims), assumptions)


def _clues(source: GaussianFile, families: Sequence[Deposit], unit: Unit, request: ReweightingRequest) -> list[Clue]:
    clues = [origin.description.engine_clue for origin in source.origins]
    clues += [stated_temperature(origin.action, unit) for origin in source.origins[:1]]
    deposit = _holding(source, families)
    if deposit and all(has_telling_heights(origin.action) for origin in source.origins):
        implied = request.files.once(("implied", deposit), lambda: _implied_thermal_energy(deposit, request.files))
        clues.append(Clue(implied, "its hills", measured=True) if implied else None)
    return [clue for clue in clues if clue is not None]


def _implied_thermal_energy(deposit: Deposit, files: Files) -> float | None:
    if partner := partner_of(deposit, files):
        return heights.implied_thermal_energy([deposit.as_parallel(), partner.as_parallel()])
    # Of walkers that ran one after another, the first felt only its own hills.
    alone = ([read_deposit([Path(file)], files)] for file in deposit.hills.files)
    return next(filter(None, map(heights.implied_thermal_energy, chain([[deposit]], alone))), None)


def _deposits(
    sources: Sequence[GaussianFile],
    families: list[Deposit],
    thermostat: Clue | None,
    request: ReweightingRequest,
    assumptions: list[str],
) -> list[Deposit]:
    """One for each repeat. Each must be all of the bias that its run felt."""
    actions = [origin.action for source in sources for origin in source.origins]
    is_parallel = actions[0].facts.is_parallel if actions else partner_of(families[0], request.files) is not None
    deposits = repeats_of(families, is_parallel, request, assumptions)
    for deposit in deposits:
        origins = [origin for source in sources if _holding(source, [deposit]) for origin in source.origins]
        files = listing(deposit.hills.files, 3)
        is_checked = heights.is_tempered(deposit) and not is_parallel and all(map(has_telling_heights, actions))
        if is_checked and (origins or not request.walkers):
            heights.require_whole(deposit, thermostat and thermostat.thermal_energy)
        lacks = [heights.unproven_lack(deposit, action, description) for description, action, _ in origins]
        if lack := next(filter(None, lacks), None):
            raise PcavarsError(f"{files}: {origins[0].action.title} {lack}. Put those files back")
        tables = [request.files.table(Path(file)) for file in deposit.hills.files]
        if not is_checked and any(table.restarts or (np.diff(as_hills(table).times) < 0).any() for table in tables):
            assumptions.append(f"The run of {files} was continued, and is taken to have kept its hills, by RESTART.")
        if not is_checked and not origins and deposit.is_shared:
            assumptions.append(f"{files}: these are taken for the hills of all walkers.")
    return deposits
