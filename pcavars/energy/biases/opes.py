"""The types of OPES. Their weight is the bias as applied: their rct must stay out of it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.energy.biases.anchors import anchors_of, is_own, locate, named_files, own_files
from pcavars.energy.biases.kind import Bias, BiasKind, stated_temperature
from pcavars.energy.biases.static import Static
from pcavars.energy.hills import sums as hill_sums
from pcavars.energy.records.thermostat import Clue
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import as_hills, as_opes_state
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_TALLIES = ("rct", "zed", "neff", "nker")
_ENDS = ("TEMP_MIN", "TEMP_MAX", "MIN_TEMP", "MAX_TEMP")


class Opes(BiasKind):
    """Each kernel records the bias at its own time, as logweight, in kT."""

    name = "OPES"

    def clues(self) -> Iterator[Clue]:
        yield from super().clues()
        printed, kernels = self.printed(), self._kernels
        if printed and kernels and (anchors := anchors_of(as_hills(kernels), self.scene)):
            logs = kernels.column("logweight")[anchors.hills]
            ratios = printed[1][anchors.rows][np.abs(logs) > 0.1] / logs[np.abs(logs) > 0.1]
            if len(ratios) > 2 and np.ptp(ratios) < 1e-3 * ratios[0]:
                yield Clue(float(np.median(ratios)), kernels.file, measured=True)

    def read(self, thermal_energy: float) -> Bias:
        self.fetch("bias")
        rule, energy = self.printed() or self._computed(thermal_energy)
        if (kernels := self._kernels) and kernels.times is not None:
            self.warn_if_alone(kernels.times[kernels.times > 0])
        traits = self.traits()
        return self.bias(rule, energy, energy, kind=self.name if traits["grows"] else "finished OPES, static", **traits)

    def traits(self) -> dict[str, Any]:
        if self.adds_nothing() and self.tallies("rct", "neff") is None:
            state = next(self.scene.places(self.action.word("STATE_RFILE") or self.action.bias_files[0]), None)
            return {"grows": False, "identity": state and state.resolve()}
        kernels = self._kernels
        return {"grows": True, "identity": kernels.values[:10].tobytes() if kernels else self.tallies(*_TALLIES)}

    @cached_property
    def _kernels(self) -> Colvar | None:
        action, scene = self.action, self.scene
        if action.is_inferred:
            path = next(iter(action.files or own_files(scene, "kernels")), None)
        else:
            path = locate(action.bias_files[0], action.arguments, action, scene, "kernels")
        table = scene.request.files.table(path) if path and is_own(path, scene) else None
        return table if table and "logweight" in table.names else None

    def _computed(self, thermal_energy: float) -> tuple[str, Floats]:
        action, scene, kernels = self.action, self.scene, self._kernels
        path = next(scene.places(action.word("STATE_RFILE")), None) if self.adds_nothing() else None
        if path and (variables := scene.variables(action.arguments, fetch=True)):
            state = as_opes_state(scene.request.files.table(path))
            sums = hill_sums.at_points(state.kernels, state.kernels.heights, scene.all_frames.points(variables))
            return f"the bias of {path.name}", thermal_energy * state.prefactor * np.log(sums + state.epsilon)
        anchors = anchors_of(as_hills(kernels), scene) if kernels and not action.has("EXTRA_BIAS") else None
        if kernels is None or anchors is None or len(rows := np.intersect1d(scene.rows, anchors.rows)) < 4:
            raise self.refusal(
                "acted on the run, and the table has no bias column for it, nor do its KERNELS give that",
                "Print its bias; or give its STATE file for a free-energy surface without error bars",
            )
        energy, scene.rows = np.full(len(scene.table.values), np.nan), rows
        energy[anchors.rows] = thermal_energy * kernels.column("logweight")[anchors.hills]
        return f"the logweight in {Path(kernels.file).name}, on the rows of its kernels", energy


class Expanded(Opes):
    """Over temperatures its frames stand for each in a range: those at T' weigh exp(E / kT - E / kT') more."""

    name = "OPES expanded ensemble"

    @cached_property
    def _kernels(self) -> None:
        return None

    @cached_property
    def _expansions(self) -> list[Action]:
        known = self.scene.description.by_label if self.scene.description else {}
        owners = [known.get(name.partition(".")[0]) for name in self.action.arguments]
        return [
            action
            for label, action in known.items()
            if action.name.startswith("ECV_") and (action in owners or None in owners)
        ]

    @property
    def multithermal(self) -> Action | None:
        return next(
            (expansion for expansion in self._expansions if expansion.name.startswith("ECV_MULTITHERMAL")), None
        )

    def clues(self) -> Iterator[Clue]:
        yield from filter(None, (stated_temperature(expansion, self.scene.unit) for expansion in self._expansions))
        if (expansion := self.multithermal) and (path := self._free_energies):
            with suppress(PcavarsError, IndexError, ValueError):
                temperature = _thermostat_by_states(self.scene.request.files.table(path), expansion)
                yield Clue(self.scene.unit.boltzmann * temperature, str(path), measured=True)

    def traits(self) -> dict[str, Any]:
        traits, path = super().traits(), self._free_energies
        return traits | {"identity": path.resolve()} if path and self.action.has("WALKERS_MPI") else traits

    @cached_property
    def _free_energies(self) -> Path | None:
        return next(named_files(self.action.bias_files[0], self.action, self.scene), None)

    def read(self, thermal_energy: float) -> Bias:
        self.fetch("bias")
        if self.printed() is None:
            return Static(self.action._replace(statement=self.action.name), self.scene).read(thermal_energy)
        return super().read(thermal_energy)

    def to_temperature(self, thermal_energy: float, wanted: float) -> Bias:
        """The term that takes the frames from the thermostat's kT to the `wanted` one."""
        scene, expansion, unit = self.scene, self.multithermal, self.scene.unit
        assert expansion is not None
        listed = expansion.words("TEMP_SET_ALL") or expansion.words("SET_ALL_TEMPS")
        ends = [*map(float, listed), *(expansion.number(name) for name in _ENDS if expansion.has(name))]
        ends = [unit.boltzmann * end for end in ends]
        if len(ends) < 2:  # the other end is the thermostat's
            ends.append(thermal_energy)
        if not 0.999 * min(ends) <= wanted <= 1.001 * max(ends):
            raise PcavarsError(
                f"{scene.table.file}: {expansion.title} covers the temperatures from {unit.temperature(min(ends))} to "
                f"{unit.temperature(max(ends))}, and {unit.temperature(wanted)} is outside that range"
            )
        terms = []
        for name, factor in zip(expansion.arguments, (1.0, expansion.number("PRESSURE", 0)), strict=False):
            variables = scene.variables([f"{expansion.label}.{name}"]) or scene.variables([name], fetch=True)
            if variables is None:
                raise PcavarsError(
                    f"{scene.table.file}: reweighting {expansion.title} to another temperature needs {name}, which was "
                    f"not printed. Without it, only {unit.temperature(thermal_energy)} can be had"
                )
            terms.append(factor * scene.all_frames.values(variables[0]))
        weight = np.sum(terms, axis=0) * (1 - thermal_energy / wanted)
        if not np.isfinite(weight[scene.rows]).all():
            raise PcavarsError(
                f"{scene.table.file}: {expansion.arguments[0]} is NaN in some rows. Cut the file before them"
            )
        rule = f"{1 - thermal_energy / wanted:.4g} {expansion.arguments[0]}, for {unit.temperature(wanted)}"
        return Bias(expansion, "change of temperature", rule, None, weight, identity="temperature")


def _thermostat_by_states(table: Colvar, expansion: Action) -> float:
    """From the columns DeltaF_300, DeltaF_350, ... of its file. A range with one end given has the other there."""
    temperatures = np.array([float(name.split("_")[1]) for name in table.names[2:]])
    has_low, has_high = (expansion.has(f"TEMP_{end}") or expansion.has(f"{end}_TEMP") for end in ("MIN", "MAX"))
    if has_low != has_high:
        end, given = (temperatures.min(), temperatures.max())[:: 1 if has_high else -1]
        if np.isclose(given, [expansion.number(name) for name in _ENDS], rtol=1e-3).any():
            return float(end)
    (temperature,) = temperatures[table.values[0, 2:] == 0]  # at first, only its own state has no free energy
    return float(temperature)
