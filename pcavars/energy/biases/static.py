"""The types of bias that do not learn: restraints, walls, given functions, springs, steering; and all unknown ones."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import count, takewhile
from typing import Any, ClassVar

import numpy as np

from pcavars.energy.biases.kind import Bias, BiasKind
from pcavars.energy.records.potentials import BiasArgument, Parabola, Potential, Tabulated, Walls, first_misfit
from pcavars.energy.records.thermostat import Clue, DisagreementError
from pcavars.io.formats.language.action import FORMULAS, is_pattern
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.io.formats.tables.grid_file import as_grid
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing


class Static(BiasKind):
    """A static bias. This class is one that only its printed energy tells; others can also compute it."""

    name, is_static = "static", True
    confines: ClassVar[bool] = False

    def potential(self, variables: Sequence[BiasArgument]) -> Potential | None:
        return None

    def read(self, thermal_energy: float) -> Bias:
        scene, action = self.scene, self.action
        potential = self._potential()
        if potential is None and self.printed() is None and not self.fetch("bias"):
            potential = self._potential(fetch=True)
        if (printed := self.printed()) is None:
            if potential is None:
                raise self.refusal(
                    f"acted on the run, and the table has no bias column for it, nor all that it takes to compute it "
                    f"({listing(self.needs())})",
                    f"Print {action.label or 'LABEL'}.bias; for a finished run, plumed driver can do that",
                )
            energy = potential.energy(scene.all_frames)
            if not np.isfinite(energy[scene.rows]).all():
                raise self.refusal("is NaN or infinite on some rows", "Cut the file before them")
            return self.bias(f"{action.handle} (computed)", energy, energy, potential=potential, **self.traits())
        rule, energy = printed
        if potential and not action.is_inferred:
            self._check(potential, rule, energy, thermal_energy)
        return self.bias(rule, energy, energy, potential=potential, **self.traits())

    def needs(self) -> list[str]:
        return self.action.arguments

    def traits(self) -> dict[str, Any]:
        return {"identity": self.settings(), "confines": self.confines}

    def settings(self) -> Hashable:
        """With the lines that define its arguments, which may hold a window's centre."""
        description = self.scene.description
        if description is None or self.action.is_inferred:
            return None
        labels = needed_labels(description.statements, self.action.arguments)
        formulas = [formula.statement for formula in description.named(*FORMULAS) if formula.label in labels]
        return self.action.statement, *formulas

    def _potential(self, fetch: bool = False) -> Potential | None:
        names = self.action.arguments
        variables = None if any(map(is_pattern, names)) else self.scene.variables(names, fetch)
        return None if variables is None else self.potential(variables)

    def _check(self, potential: Potential, rule: str, printed: Floats, thermal_energy: float) -> None:
        scene = self.scene
        if (row := first_misfit(potential, scene.frames, printed, thermal_energy)) is not None:
            computed = potential.energy(scene.all_frames.part(slice(row, row + 1)))[0]
            raise DisagreementError(
                f"{scene.table.file}: in row {row} (from 0) {rule} is {printed[row]:.6g}, but {self.action.title} "
                f"gives {computed:.6g}. That file is not this run's, or was edited since"
            )


class Restraint(Static):
    name, confines = "restraint", True

    def potential(self, variables: Sequence[BiasArgument]) -> Potential:
        return Parabola(variables, *(self.action.numbers(name, 0) for name in ("AT", "KAPPA", "SLOPE")))


class Wall(Static):
    name, confines = "wall", True

    def potential(self, variables: Sequence[BiasArgument]) -> Potential:
        defaults = {"AT": 0, "KAPPA": 0, "OFFSET": 0, "EPS": 1, "EXP": 2}
        side = 1 if self.action.name == "UPPER_WALLS" else -1
        return Walls(variables, side, *(self.action.numbers(name, default) for name, default in defaults.items()))


class ManyWalls(Static):
    """UWALLS and LWALLS, on each value of a multicolvar. Those are seldom printed, so its energy must be."""

    name, confines = "wall", True

    def needs(self) -> list[str]:
        return [f"each value of {self.action.word('DATA') or 'its DATA'}"]


class GivenValue(Static):
    """BIASVALUE. Its argument is the energy, so other runs' frames have it only if it is a formula of their columns."""

    def potential(self, variables: Sequence[BiasArgument]) -> Potential:
        return Potential(variables)

    def read(self, thermal_energy: float) -> Bias:
        bias = super().read(thermal_energy)
        if bias.potential is None or all(variable.formula for variable in bias.potential.variables):
            return bias
        return self.bias(bias.rule, bias.energy, bias.weight, **self.traits())


class External(Static):
    def potential(self, variables: Sequence[BiasArgument]) -> Potential | None:
        action, scene = self.action, self.scene
        if (path := next(scene.places(action.word("FILE")), None)) is None:
            return None
        grid = as_grid(scene.request.files.table(path))
        if len(grid.axes) != len(variables):
            raise DisagreementError(f"{path} is a grid on {listing(grid.names)}, which does not fit {action.title}")
        return Tabulated(variables, grid, action.number("SCALE", 1), not action.has("NOSPLINE"))

    def needs(self) -> list[str]:
        return [*self.action.arguments, self.action.word("FILE")]


class Steering(Static):
    """Out of equilibrium while it moves, and a plain restraint from its last stage on."""

    name, confines = "restraint", True

    def potential(self, variables: Sequence[BiasArgument]) -> Potential | None:
        sides = set(self.action.words("VERSE")) or {"B"}
        if len(sides) > 1 or not self._stages():
            return None
        (_, centres, kappas), ones = self._stages()[-1], np.ones(len(variables))
        if sides == {"B"}:
            return Parabola(variables, centres, kappas, 0 * ones)
        return Walls(variables, 1 if sides == {"U"} else -1, centres, kappas / 2, 0 * ones, ones, 2 * ones)

    def read(self, thermal_energy: float) -> Bias:
        first = self._first_row_at_rest(thermal_energy)
        if first is None or first > self.scene.rows[0]:
            is_over = first is not None and first < self.scene.rows[-1]
            raise PcavarsError(
                (
                    f"{self.scene.table.file}: {self.action.title} is steering. Such a run is not at equilibrium, so "
                    "it cannot be reweighted. Use umbrella windows along its path"
                )
                + (f", or only the rows after the pull, with --start {first}" if is_over else "")
                + ("; if it came to rest, skip the pull with --start" if first is None else "")
            )
        return super().read(thermal_energy)

    def as_printed(self, columns: Sequence[str]) -> Bias:
        return self.read(1.0)

    def _stages(self) -> list[tuple[float, Any, Any]]:
        """Each stage's step, centres and force constants. What a stage leaves out stays as it was."""
        action, stages = self.action, list[tuple[float, Any, Any]]()
        for n in takewhile(lambda n: action.has(f"STEP{n}"), count()):
            centres, kappas = (
                action.numbers(f"{name}{n}", 0) if action.has(f"{name}{n}") or not n else stages[-1][slot]
                for slot, name in ((1, "AT"), (2, "KAPPA"))
            )
            stages.append((action.number(f"STEP{n}"), centres, kappas))
        while len(stages) > 1 and np.array_equal(stages[-1][1:], stages[-2][1:]):
            stages.pop()
        return stages

    def _first_row_at_rest(self, thermal_energy: float) -> int | None:
        scene, stages, printed, potential = self.scene, self._stages(), self.printed(), self._potential()
        if len(stages) == 1:
            return 0
        if printed and potential:
            if first_misfit(potential, scene.frames, printed[1], thermal_energy) is None:
                return 0
            computed = potential.energy(scene.all_frames)
            moving = np.abs(computed - printed[1]) > 0.02 * (thermal_energy + np.abs(computed))
            return int(np.flatnonzero(np.append(True, moving))[-1])
        times = scene.table.times
        strides = (
            {printing.number("STRIDE", 1) for printing in scene.description.named("PRINT")}
            if scene.description
            else set()
        )
        if not stages or times is None or len(strides) != 1 or (np.diff(times) <= 0).any():
            return None
        return int(np.searchsorted(times / np.median(np.diff(times)) * strides.pop(), stages[-1][0] - 0.5))


class Spring(BiasKind):
    """It ties a variable to a fictitious particle. Integrating that particle away leaves a constant."""

    name, is_static = "spring of an extended variable", True

    def clues(self) -> Iterator[Clue]:
        """None: the particle has a thermostat of its own."""
        yield from ()

    def read(self, thermal_energy: float) -> Bias:
        for clue in super().clues():
            if abs(clue.thermal_energy / thermal_energy - 1) > 0.02:
                of_particle, others = (
                    self.scene.unit.temperature(energy) for energy in (clue.thermal_energy, thermal_energy)
                )
                raise PcavarsError(
                    f"{self.scene.table.file}: {self.action.title} keeps its particle at {of_particle}, and the "
                    f"system is at {others}. Such a run (TAMD) is not at equilibrium, so it cannot be reweighted. Use "
                    "one temperature"
                )
        return self.bias("left out, since it does not change the distribution", None, None)


class Unknown(BiasKind):
    """A bias whose printed energy, if it has one, need not be a potential under which the run was at equilibrium."""

    name = "not reweighted here"

    def read(self, thermal_energy: float) -> Bias:
        printed = self.printed()
        if self.action.name == "BIAS":  # only its other columns show that there was one
            problem = f"shows in {listing(self.scene.components(self.action).values())}, but has no bias column"
            raise self.refusal(problem, "Print its energy, or name the input with --input or the hills with --hills")
        column = f"If it had stopped changing, --bias-column {printed[0] if printed else 'LABEL.bias'} reweights by"
        raise self.refusal(
            "acted on the run, and pcavars cannot reweight a bias of that kind",
            f"Use that method's own estimate of the free energy. {column} its printed energy",
        )
