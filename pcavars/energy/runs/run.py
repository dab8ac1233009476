"""A biased run: one table, with its unit, its temperature and its typed biases, by one description of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcavars.energy.biases.jumps import describe_jumps
from pcavars.energy.biases.keywords import FOR_WEIGHTS, keyword_assumptions, obstacle
from pcavars.energy.biases.kind import Bias, BiasKind
from pcavars.energy.biases.opes import Expanded
from pcavars.energy.biases.static import GivenValue, Static, Unknown
from pcavars.energy.biases.types import stated_actions, type_of
from pcavars.energy.records.columns import bias_components, energy_columns, energy_unit
from pcavars.energy.records.description import Description
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.scene import Scene
from pcavars.energy.records.thermostat import Clue, Unit, settle_temperature, settle_unit
from pcavars.energy.runs.inference import infer_actions, join_bias_table
from pcavars.io.formats.language.action import FORMULAS, Action, selects
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing


@dataclass(frozen=True, eq=False)
class BiasedRun:
    """`frames` are the rows in use; their table has gained any columns that the run printed elsewhere.

    thermostat: its kT in the run's `unit`. thermal_energy: kT of the result, in the unit of results.
    description: the input or log that tells its biases, if any.
    faults: a sentence for each reason why no length of this run would give a right result.
    """

    frames: Frames
    biases: Sequence[Bias]
    unit: Unit
    thermostat: Clue
    thermal_energy: float
    description: Description | None
    assumptions: Sequence[str]
    faults: Sequence[str] = ()

    @property
    def table(self) -> Colvar:
        return self.frames.table

    @property
    def weighed(self) -> list[Bias]:
        """The biases that enter the weights."""
        return [bias for bias in self.biases if bias.weight is not None]

    @property
    def grows(self) -> bool:
        return any(bias.grows for bias in self.weighed)

    def on_rows(self, rows: Ints) -> "BiasedRun":
        return replace(self, frames=Frames(self.table, rows, self.frames.definitions))


def read_scene(scene: Scene, engine: Sequence[Clue], trusts_biases: bool = True) -> BiasedRun:
    """`engine` is what logs say of kT. Without trust, the description gives only the unit and the temperature."""
    request, description, assumptions, file = scene.request, scene.description, scene.assumptions, scene.table.file
    stated_unit = _unit(scene)
    scene.unit = unit = stated_unit or Unit()
    stated = stated_actions(description, scene.table) if description else []
    if description is None:
        join_bias_table(scene)
    kinds = _kinds(scene, stated if trusts_biases else [])
    request.require_kept([kind.action for kind in kinds])

    # These state a TEMP too, though they give no bias here.
    others = [] if trusts_biases else list(stated)
    if description is not None:
        others += description.named("REWEIGHT_BIAS")
    clues = [*engine, *(clue for kind in kinds for clue in kind.clues())]
    clues = clues or [clue for action in others for clue in BiasKind(action, scene).clues()]
    multithermal = next((kind for kind in kinds if isinstance(kind, Expanded) and kind.multithermal), None)
    if multithermal and not clues:
        assumptions.append("The thermostat of the multithermal run is taken to have been at the --temperature given.")
    given = None if multithermal and clues else request.temperature
    if (thermostat := settle_temperature(file, clues, given, stated_unit, assumptions)) is None:
        raise _lacks_temperature(scene, kinds, stated_unit)

    biases = list(_biases(scene, kinds, thermostat.thermal_energy))
    wanted = thermostat.thermal_energy if request.temperature is None else unit.boltzmann * request.temperature
    if multithermal and not np.isclose(wanted, thermostat.thermal_energy, rtol=1e-5):
        biases.append(multithermal.to_temperature(thermostat.thermal_energy, wanted))
    trusted = description if trusts_biases else None
    faults = list(description.faults if description else ())
    for bias in (bias for bias in biases if bias.weight is not None):
        assumptions += keyword_assumptions(bias.action, FOR_WEIGHTS, bool(description and description.is_log))
        faults += describe_jumps(bias.action, scene)
    listed = list(dict.fromkeys(assumptions))
    return BiasedRun(scene.frames, biases, unit, thermostat, wanted * unit.size, trusted, listed, faults)


def _lacks_temperature(scene: Scene, kinds: Sequence[BiasKind], stated_unit: Unit | None) -> PcavarsError:
    """Ask for the temperature, and at once for all else that reweighting would go on to ask for."""
    message = f"{scene.table.file}: reweighting needs the run's temperature, which no file states. Pass --temperature"
    if stated_unit is None:
        message += ", and also --units unless its energies are in kJ/mol"
    try:
        list(_biases(scene, kinds, scene.unit.usual_thermal_energy))
    except PcavarsError as error:
        message += f". Besides, {str(error).removeprefix(f'{scene.table.file}: ')}"
    return PcavarsError(message)


def _unit(scene: Scene) -> Unit | None:
    in_table, description, given = energy_unit(scene.table), scene.description, scene.request.unit
    claims = {"--units": given, "its energy_unit column": Unit(in_table) if in_table else None}
    if description is not None:
        claims[str(description.file)] = description.stated_unit(given)
    return settle_unit(scene.table.file, claims, scene.assumptions)


def _kinds(scene: Scene, stated: Sequence[Action]) -> list[BiasKind]:
    """The biases that the description states, and those that only columns, hills or kernels show."""
    description, named, groups = scene.description, scene.request.columns, bias_components(scene.table.names)
    if scene.request.as_given:
        return [
            Static(
                Action(
                    "STATIC",
                    "",
                    "the call" if "weights" not in scene.table.settings else "its header",
                    {"bias": named[0]},
                ),
                scene,
            )
        ]
    of_biases = {column for components in groups.values() for column in components.values()}
    groups |= {name: {"bias": name} for name in named if name in scene.table.names and name not in of_biases}
    explained = {action.label for action in stated}
    if description is not None:
        # A restraint without a force is no bias, and a formula such as total_bias only repeats the stated ones.
        explained |= {action.label for action in description.named("RESTRAINT") if not type_of(action)}
        explained |= {action.label for action in description.named(*FORMULAS) if stated} - set(named)
    inferred = infer_actions(
        scene, {label: components for label, components in groups.items() if label not in explained}, stated
    )
    kinds = [(type_of(action) or Unknown)(action, scene) for action in [*stated, *scene.left_in]]
    return kinds + [kind(action, scene) for action in inferred if (kind := type_of(action))]


def _biases(scene: Scene, kinds: Sequence[BiasKind], thermal_energy: float) -> Iterator[Bias]:
    """Each by its type, unless --keep or --bias-column says otherwise."""
    request = scene.request
    named = [[name for name in request.columns if _is_column_of(name, kind)] for kind in kinds]
    scene.table.slots([name for name in request.columns if not any(name in of_kind for of_kind in named)])
    # A column of the user's own may be the sum of any biases.
    sums = [name for of_kind in named for name in of_kind if "." not in name]
    for kind, columns in zip(kinds, named, strict=True):
        is_passed_over = bool(request.columns) and not columns and kind.printed() is not None
        if request.keeps(kind.action):
            yield kind.kept()
        elif (
            isinstance(kind, Static) and columns and set(columns) >= set(energy_columns(scene.components(kind.action)))
        ):
            yield kind.read(thermal_energy)
        elif columns:
            yield kind.as_printed(columns)
        elif sums:
            scene.assumptions.append(f"{kind.action.title} is taken to be part of {listing(sums)}.")
        elif is_passed_over and isinstance(kind, Static):
            kind.read(thermal_energy)  # refuses steering
            yield kind.kept(", as --bias-column does not name it")
        elif is_passed_over and not kind.is_static:
            raise kind.refusal("acted on the run, and --bias-column leaves it out", "Name its column too, or name none")
        elif isinstance(kind, GivenValue) and scene.unit.natural and len(kinds) > 1:
            raise kind.refusal(
                "may be a bias, or the model's own potential, as is usual in natural units",
                f"If it is a bias, name the columns of all biases with --bias-column, {kind.action.label}.bias too",
            )
        else:
            yield _by_type(kind, scene, thermal_energy)


def _is_column_of(name: str, kind: BiasKind) -> bool:
    may_be_computed = isinstance(kind, Static) and name == f"{kind.action.label}.bias"
    return may_be_computed or name in kind.scene.components(kind.action).values()


def _by_type(kind: BiasKind, scene: Scene, thermal_energy: float) -> Bias:
    """Read a bias by the rule of its type. If that fails, point to a printed formula of its energy."""
    if problem := obstacle(kind.action, FOR_WEIGHTS):
        raise kind.refusal(
            problem, f"--bias-column {kind.action.label or 'LABEL'}.bias reweights by its printed energy"
        )
    try:
        return kind.read(thermal_energy)
    except PcavarsError as error:
        if type(error) is PcavarsError and (column := _printed_formula_of(kind.action, scene)):
            raise PcavarsError(f"{error}. If {column} adds up all biases, name it with --bias-column") from None
        raise


def _printed_formula_of(bias: Action, scene: Scene) -> str | None:
    """Find a column that is computed from this bias's energy. One of its centre or its work does not count."""
    if scene.description is None:
        return None
    formulas = scene.description.named(*FORMULAS)
    energies = [f"{bias.label}.bias", f"{bias.label}.rbias"]
    takers = {
        formula.label
        for formula in formulas
        if any(selects(argument, energy) for argument in formula.arguments for energy in energies)
    }
    for formula in formulas:
        if formula.label in scene.table.names and takers & needed_labels(scene.description.statements, [formula.label]):
            return formula.label
    return None
