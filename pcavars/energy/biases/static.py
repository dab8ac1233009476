"""The readers of biases that do not learn: restraints, walls, given functions, springs, steering; and unknown ones."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from pcavars.energy.biases.kind import BiasReader, BiasReading, BiasTraits, NamedEnergy
from pcavars.energy.records.potentials import (
    BiasArgument,
    GridPotential,
    Parabola,
    Potential,
    WallPotential,
    first_misfit,
)
from pcavars.energy.records.thermostat import MEASURED_TOLERANCE, DisagreementError, TemperatureClaim
from pcavars.io.formats.language.action import FORMULAS, Action, is_pattern
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.io.formats.tables.grid_file import as_grid
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing


class StaticBias(BiasReader):
    """Reads a static bias. This class knows only its printed energy, and subclasses can also compute that.

    Attributes:
        confines: Whether biases of this type are meant to hold the run to a region.
    """

    name = "static"
    is_static = True
    confines: ClassVar[bool] = False

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential | None:
        """Return the bias as a function of its arguments, or None if it cannot be computed, as in this base class."""
        return None

    def potential(self) -> Potential | None:
        """Return the bias as a function of the table's columns, or None if it cannot be computed from those."""
        names = self.action.arguments
        if any(map(is_pattern, names)):
            return None
        variables = self.record.variables(names)
        if variables is None:
            return None
        return self.potential_of(variables)

    def read(self, thermal_energy: float) -> BiasReading:
        """Read the printed energy, or compute it. If the table gives neither, join one of the run that does."""
        potential = self.potential()
        if potential is not None or self.printed_energy() is not None:
            return self.read_from_table(potential, thermal_energy)
        reader = self.with_any_component("bias")
        if reader is self and not any(map(is_pattern, self.action.arguments)):
            reader = self.on(self.record.with_variables(self.action.arguments))
            potential = reader.potential()
        return reader.read_from_table(potential, thermal_energy)

    def read_from_table(self, potential: Potential | None, thermal_energy: float) -> BiasReading:
        """Read the energy that the table prints and check it against the `potential`, or else compute it from that."""
        energy = self.printed_energy()
        if energy is None:
            energy = self._computed_energy(potential)
        elif potential is not None and not self.action.is_inferred:
            self._require_fit(potential, energy, thermal_energy)
        return self.reading(energy.rule, energy.values, energy.values, self.traits(), potential=potential)

    def needs(self) -> list[str]:
        """Name what it takes to compute the bias, for a message: its arguments."""
        return self.action.arguments

    def traits(self) -> BiasTraits:
        """Return the traits of a static bias, which runs share if their inputs define it alike."""
        return BiasTraits(identity=self.settings(), confines=self.confines)

    def settings(self) -> Hashable:
        """Return the bias's line with the formulas behind its arguments, which may hold a window's centre.

        Return None if no input or log states the bias.
        """
        description = self.record.description
        if description is None or self.action.is_inferred:
            return None
        labels = needed_labels(description.statements, self.action.arguments)
        formulas = [formula.statement for formula in description.named(*FORMULAS) if formula.label in labels]
        return self.action.statement, *formulas

    def _computed_energy(self, potential: Potential | None) -> NamedEnergy:
        """Compute an unprinted bias on all rows. Raise if there is no `potential`, or its energy is not finite."""
        if potential is None:
            raise self.refusal(
                "acted on the run, and the table has no bias column for it, nor all that it takes to compute it "
                f"({listing(self.needs())})",
                f"Print {self.action.label or 'LABEL'}.bias; for a finished run, plumed driver can do that",
            )
        energy = potential.energy(self.record.all_frames)
        if not np.isfinite(energy[self.record.rows]).all():
            raise self.refusal("is NaN or infinite on some rows", "Cut the file before them")
        return NamedEnergy(f"{self.action.handle} (computed)", energy)

    def _require_fit(self, potential: Potential, printed: NamedEnergy, thermal_energy: float) -> None:
        """Raise unless the `potential` that the input states gives the energy that the table prints."""
        record = self.record
        row = first_misfit(potential, record.frames, printed.values, thermal_energy)
        if row is not None:
            computed = potential.energy(record.all_frames.part(slice(row, row + 1)))[0]
            raise DisagreementError(
                f"{record.table.file}: in row {row} (from 0) {printed.rule} is {printed.values[row]:.6g}, but "
                f"{self.action.title} gives {computed:.6g}. That file is not this run's, or was edited since"
            )


class Restraint(StaticBias):
    """Reads RESTRAINT."""

    name = "restraint"
    confines = True

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential:
        """Return the parabola in these variables that AT, KAPPA and SLOPE define."""
        numbers = self.action.numbers
        return Parabola(variables, centres=numbers("AT", 0), kappas=numbers("KAPPA", 0), slopes=numbers("SLOPE", 0))


class Wall(StaticBias):
    """Reads UPPER_WALLS and LOWER_WALLS."""

    name = "wall"
    confines = True

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential:
        """Return the walls on these variables that the action's keywords define, with PLUMED's defaults."""
        action = self.action
        return WallPotential(
            variables,
            side=1 if action.name == "UPPER_WALLS" else -1,
            centres=action.numbers("AT", 0),
            kappas=action.numbers("KAPPA", 0),
            offsets=action.numbers("OFFSET", 0),
            scales=action.numbers("EPS", 1),
            powers=action.numbers("EXP", 2),
        )


class MulticolvarWall(StaticBias):
    """Reads UWALLS and LWALLS, on each value of a multicolvar. Those are seldom printed, so its energy must be."""

    name = "wall"
    confines = True

    def needs(self) -> list[str]:
        """Name what it takes to compute the walls, for a message: each value of their multicolvar."""
        return [f"each value of {self.action.word('DATA') or 'its DATA'}"]


class BiasValue(StaticBias):
    """Reads BIASVALUE, whose arguments are the energy."""

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential:
        """Return the plain sum of these variables."""
        return Potential(variables)

    def read(self, thermal_energy: float) -> BiasReading:
        """Read it as a static bias. Other runs' frames have its energy only if each argument is a formula."""
        reading = super().read(thermal_energy)
        potential = reading.bias.potential
        if potential is None or all(variable.formula for variable in potential.variables):
            return reading
        return reading._replace(bias=replace(reading.bias, potential=None))


class ExternalGrid(StaticBias):
    """Reads EXTERNAL, whose energy is tabulated in a grid file."""

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential | None:
        """Return the action's grid as a function of these variables, or None if its file is missing."""
        action = self.action
        path = next(self.record.places(action.word("FILE")), None)
        if path is None:
            return None
        grid = as_grid(self.record.files.table(path))
        if len(grid.axes) != len(variables):
            raise DisagreementError(f"{path} is a grid on {listing(grid.names)}, which does not fit {action.title}")
        return GridPotential(variables, grid, scale=action.number("SCALE", 1), spline=not action.has("NOSPLINE"))

    def needs(self) -> list[str]:
        """Name what it takes to compute the bias, for a message: its arguments and its grid file."""
        return [*self.action.arguments, self.action.word("FILE")]


class _SteeringStage(NamedTuple):
    """The `centres` (n,) and force constants `kappas` (n,) that a MOVINGRESTRAINT has at an MD `step`."""

    step: float
    centres: Floats
    kappas: Floats


class Steering(StaticBias):
    """Reads MOVINGRESTRAINT and ABMD: out of equilibrium while it moves, and a restraint from its last stage on."""

    name = "restraint"
    confines = True

    def potential_of(self, variables: Sequence[BiasArgument]) -> Potential | None:
        """Return the restraint of the last stage; None if there are no stages, or VERSE differs between variables."""
        sides = set(self.action.words("VERSE")) or {"B"}
        if len(sides) > 1:
            return None
        stages = _steering_stages(self.action)
        if not stages:
            return None
        _, centres, kappas = stages[-1]
        zeros = np.zeros(len(variables))
        if sides == {"B"}:
            return Parabola(variables, centres, kappas, slopes=zeros)
        side = 1 if sides == {"U"} else -1
        ones = np.ones(len(variables))
        return WallPotential(variables, side, centres, kappas / 2, offsets=zeros, scales=ones, powers=2 * ones)

    def read(self, thermal_energy: float) -> BiasReading:
        """Read it as a static restraint if it is at rest in all rows in use, and else raise."""
        rows = self.record.rows
        first_at_rest = self._first_row_at_rest(thermal_energy)
        if first_at_rest is not None and first_at_rest <= rows[0]:
            return super().read(thermal_energy)
        message = (
            f"{self.record.table.file}: {self.action.title} is steering. Such a run is not at equilibrium, so "
            "it cannot be reweighted. Use umbrella windows along its path"
        )
        if first_at_rest is None:
            message += "; if it came to rest, skip the pull with --start"
        elif first_at_rest < rows[-1]:
            message += f", or only the rows after the pull, with --start {first_at_rest}"
        raise PcavarsError(message)

    def read_columns(self, columns: Sequence[str]) -> BiasReading:
        """Read it by its own rule whatever the `columns`, since no printed energy makes up for steering."""
        return self.read(thermal_energy=1.0)

    def _first_row_at_rest(self, thermal_energy: float) -> int | None:
        """Return the first row from which on the restraint no longer moves, or None if nothing shows that.

        The printed energy tells it where there is one, and else the times do.
        """
        record = self.record
        stages = _steering_stages(self.action)
        printed = self.printed_energy()
        potential = self.potential()
        if len(stages) == 1:
            return 0
        if printed is not None and potential is not None:
            if first_misfit(potential, record.frames, printed.values, thermal_energy) is None:
                return 0
            computed = potential.energy(record.all_frames)
            is_moving = np.abs(computed - printed.values) > 0.02 * (thermal_energy + np.abs(computed))
            return int(np.flatnonzero(is_moving).max(initial=-1)) + 1
        times = record.table.times
        strides = {printing.number("STRIDE", 1) for printing in record.actions_named("PRINT")}
        if not stages or times is None or len(strides) != 1 or (np.diff(times) <= 0).any():
            return None
        steps = times / np.median(np.diff(times)) * strides.pop()
        return int(np.searchsorted(steps, stages[-1].step - 0.5))


def _steering_stages(action: Action) -> list[_SteeringStage]:
    """Return the stages of a MOVINGRESTRAINT, up to the last that changes it. What a stage omits stays as it was."""
    stages: list[_SteeringStage] = []
    while action.has(f"STEP{len(stages)}"):
        number = len(stages)
        centres = action.numbers(f"AT{number}", 0)
        kappas = action.numbers(f"KAPPA{number}", 0)
        if stages and not action.has(f"AT{number}"):
            centres = stages[-1].centres
        if stages and not action.has(f"KAPPA{number}"):
            kappas = stages[-1].kappas
        stages.append(_SteeringStage(action.number(f"STEP{number}"), centres, kappas))
    while len(stages) > 1:
        before, last = stages[-2:]
        if not np.array_equal([before.centres, before.kappas], [last.centres, last.kappas]):
            break
        stages.pop()
    return stages


class ExtendedSpring(BiasReader):
    """Reads EXTENDED_LAGRANGIAN, which ties a variable to a fictitious particle.

    Integrating that particle away leaves a constant, so the spring has no part in the weights.
    """

    name = "spring of an extended variable"
    is_static = True

    def temperature_claims(self) -> list[TemperatureClaim]:
        """Return no claims, since the action's TEMP is that of the fictitious particle's own thermostat."""
        return []

    def read(self, thermal_energy: float) -> BiasReading:
        """Leave the spring out of the weights. Raise if its particle is at another temperature than the system."""
        unit = self.record.unit
        for particle in super().temperature_claims():
            if abs(particle.thermal_energy / thermal_energy - 1) > MEASURED_TOLERANCE:
                raise PcavarsError(
                    f"{self.record.table.file}: {self.action.title} keeps its particle at "
                    f"{unit.temperature(particle.thermal_energy)}, and the system is at "
                    f"{unit.temperature(thermal_energy)}. Such a run (TAMD) is not at equilibrium, so it cannot be "
                    "reweighted. Use one temperature"
                )
        return self.left_out("it does not change the distribution")


class UnknownBias(BiasReader):
    """Refuses a bias whose printed energy, if it has one, need not be a potential that left the run at equilibrium."""

    name = "not reweighted here"

    def read(self, thermal_energy: float) -> BiasReading:
        """Raise always, and say how the user can go on."""
        printed = self.printed_energy()
        if self.action.name == "BIAS":  # only its other columns show that there was one
            raise self.refusal(
                f"shows in {listing(self.components.values())}, but has no bias column",
                "Print its energy, or name the input with --input or the hills with --hills",
            )
        column = printed.rule if printed else "LABEL.bias"
        raise self.refusal(
            "acted on the run, and pcavars cannot reweight a bias of that kind",
            "Use that method's own estimate of the free energy. "
            f"If it had stopped changing, --bias-column {column} reweights by its printed energy",
        )
