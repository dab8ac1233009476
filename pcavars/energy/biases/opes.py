"""The readers of OPES. Its weight is the bias as it was applied: its rct must stay out of it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.biases.anchors import anchors_of, lies_on_rows, locate, named_files, own_files
from pcavars.energy.biases.kind import Bias, BiasReader, BiasReading, BiasTraits, NamedEnergy, stated_temperatures
from pcavars.energy.biases.static import StaticBias
from pcavars.energy.hills import sums as hill_sums
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.thermostat import TemperatureClaim
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import as_hills, as_opes_state
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_SHARED_COMPONENTS = ("rct", "zed", "neff", "nker")  # all walkers of one bias print the same numbers in these
_RANGE_KEYWORDS = ("TEMP_MIN", "TEMP_MAX", "MIN_TEMP", "MAX_TEMP")
_FEWEST_ROWS = 4


class Opes(BiasReader):
    """Reads OPES_METAD and OPES_METAD_EXPLORE. Each kernel records the bias at its own time, as logweight, in kT."""

    name = "OPES"

    def temperature_claims(self) -> list[TemperatureClaim]:
        """Return the temperature that the action states, and the kT that turns the kernels' logweight into the bias."""
        claims = super().temperature_claims()
        printed = self.printed_energy()
        kernels = self.kernels
        if printed is None or kernels is None:
            return claims
        anchors = anchors_of(as_hills(kernels), self.record)
        if anchors is None:
            return claims
        log_weights = kernels.column("logweight")[anchors.hills]
        is_sizeable = np.abs(log_weights) > 0.1
        ratios = printed.values[anchors.rows][is_sizeable] / log_weights[is_sizeable]
        if len(ratios) > 2 and np.ptp(ratios) < 1e-3 * ratios[0]:
            claims.append(TemperatureClaim(float(np.median(ratios)), kernels.file, measured=True))
        return claims

    def read(self, thermal_energy: float) -> BiasReading:
        """Read the applied bias: from a table of the run, or else from a finished STATE, or else from the kernels."""
        reader = self.with_any_component("bias")
        energy = reader.printed_energy()
        kernels = reader.kernels
        if energy is None:
            energy, record = reader.unprinted_energy(thermal_energy)
            reader = reader.on(record)
        if kernels is not None and kernels.times is not None:
            self.warn_if_alone(kernels.times[kernels.times > 0])
        traits = reader.traits()
        kind = self.name if traits.grows else "finished OPES, static"
        return reader.reading(energy.rule, energy.values, energy.values, traits, kind)

    def traits(self) -> BiasTraits:
        """Return whether the bias grows. Runs share it if they have the same first kernels, or the same STATE file."""
        if self.is_frozen_by_input() and self.fingerprint_of("rct", "neff") is None:
            state = next(self.record.places(self.action.word("STATE_RFILE") or self.action.bias_files[0]), None)
            if state is None:
                return BiasTraits()
            return BiasTraits(identity=state.resolve())
        if self.kernels is None:
            return BiasTraits(self.fingerprint_of(*_SHARED_COMPONENTS), grows=True)
        return BiasTraits(self.kernels.values[:10].tobytes(), grows=True)

    @cached_property
    def kernels(self) -> Colvar | None:
        """The table of the bias's KERNELS file; None unless that lies on the run's rows and has a logweight."""
        action = self.action
        if action.is_inferred:
            path = next(iter(action.files or own_files(self.record, "kernels")), None)
        else:
            path = locate(action.bias_files[0], action.arguments, action, self.record, "kernels")
        if path is None or not lies_on_rows(path, self.record):
            return None
        table = self.record.files.table(path)
        if "logweight" not in table.names:
            return None
        return table

    def unprinted_energy(self, thermal_energy: float) -> tuple[NamedEnergy, RunRecord]:
        """Compute a bias that no table prints: from the STATE file of a finished one, or else from its kernels.

        Return it with the record for which it holds. That may have more columns, and fewer rows in use.
        """
        record = self.record
        state_file = None
        if self.is_frozen_by_input():
            state_file = next(record.places(self.action.word("STATE_RFILE")), None)
        if state_file is not None:
            record = record.with_variables(self.action.arguments)
            if variables := record.variables(self.action.arguments):
                state = as_opes_state(record.files.table(state_file))
                sums = hill_sums.at_points(state.kernels, state.kernels.heights, record.all_frames.points(variables))
                energy = thermal_energy * state.prefactor * np.log(sums + state.epsilon)
                return NamedEnergy(f"the bias of {state_file.name}", energy), record
        return self._energy_of_kernels(record, thermal_energy)

    def _energy_of_kernels(self, record: RunRecord, thermal_energy: float) -> tuple[NamedEnergy, RunRecord]:
        """Return the bias that the kernels record, which is NaN between them, and the record of only their rows."""
        kernels = self.kernels
        if kernels is None or self.action.has("EXTRA_BIAS"):
            raise self._lacks_energy()
        anchors = anchors_of(as_hills(kernels), record)
        if anchors is None:
            raise self._lacks_energy()
        rows = np.intersect1d(record.rows, anchors.rows)
        if len(rows) < _FEWEST_ROWS:
            raise self._lacks_energy()
        energy = np.full(len(record.table.values), np.nan)
        energy[anchors.rows] = thermal_energy * kernels.column("logweight")[anchors.hills]
        rule = f"the logweight in {Path(kernels.file).name}, on the rows of its kernels"
        return NamedEnergy(rule, energy), replace(record, rows=rows)

    def _lacks_energy(self) -> PcavarsError:
        """Return the error for an OPES bias that neither a table nor its kernels give."""
        return self.refusal(
            "acted on the run, and the table has no bias column for it, nor do its KERNELS give that",
            "Print its bias; or give its STATE file for a free-energy surface without error bars",
        )


class OpesExpanded(Opes):
    """Reads OPES_EXPANDED.

    The frames of a multithermal run stand for each temperature in a range: at T' they weigh exp(E / kT - E / kT') more.
    """

    name = "OPES expanded ensemble"

    @cached_property
    def kernels(self) -> None:
        """None, since an expanded ensemble has no kernels."""
        return None

    @cached_property
    def _expansions(self) -> list[Action]:
        """The ECV actions on which the bias acts; all of the input's if an argument names no action."""
        if self.record.description is None:
            return []
        by_label = self.record.description.by_label
        owners = [by_label.get(name.partition(".")[0]) for name in self.action.arguments]
        expansions = [action for action in by_label.values() if action.name.startswith("ECV_")]
        if None in owners:
            return expansions
        return [action for action in expansions if action in owners]

    @cached_property
    def _free_energy_file(self) -> Path | None:
        """The file in which the bias keeps the free energies of its states, DELTAFS by default; None if it is gone."""
        return next(named_files(self.action.bias_files[0], self.action, self.record), None)

    @property
    def multithermal(self) -> Action | None:
        """The ECV action that expands the ensemble over temperatures, if there is one."""
        for expansion in self._expansions:
            if expansion.name.startswith("ECV_MULTITHERMAL"):
                return expansion
        return None

    def temperature_claims(self) -> list[TemperatureClaim]:
        """Return the temperatures that the ECV actions state, and the one that the file of free energies shows."""
        unit = self.record.unit
        claims = stated_temperatures(self._expansions, unit)
        expansion = self.multithermal
        if expansion is not None and (path := self._free_energy_file):
            with suppress(PcavarsError, IndexError, ValueError):
                temperature = _thermostat_by_states(self.record.files.table(path), expansion)
                claims.append(TemperatureClaim(unit.boltzmann * temperature, str(path), measured=True))
        return claims

    def traits(self) -> BiasTraits:
        """Return the traits of OPES. Walkers under MPI share the bias if they share its file of free energies."""
        traits = super().traits()
        path = self._free_energy_file
        if path is not None and self.action.has("WALKERS_MPI"):
            return traits._replace(identity=path.resolve())
        return traits

    def read(self, thermal_energy: float) -> BiasReading:
        """Read the applied bias from a table of the run. Without one, refuse it as an unprinted static bias is."""
        reader = self.with_any_component("bias")
        if reader.printed_energy() is None:
            without_keywords = self.action._replace(statement=self.action.name)
            return StaticBias(without_keywords, reader.record).read(thermal_energy)
        return Opes.read(reader, thermal_energy)

    def read_change_of_temperature(self, thermal_energy: float, wanted: float) -> BiasReading:
        """Return the term of the weights that takes a multithermal run from the thermostat's kT to the `wanted` kT.

        It is (E + pV) (1 - kT / kT'). Both values of kT are in the run's unit.
        """
        expansion = self.multithermal
        assert expansion is not None
        _require_in_range(self.record, expansion, thermal_energy, wanted)
        enthalpy, record = _enthalpy(self.record, expansion, thermal_energy)
        factor = 1 - thermal_energy / wanted
        weight = enthalpy * factor
        energy_name = expansion.arguments[0]
        if not np.isfinite(weight[record.rows]).all():
            raise PcavarsError(f"{record.table.file}: {energy_name} is NaN in some rows. Cut the file before them")
        rule = f"{factor:.4g} {energy_name}, for {record.unit.temperature(wanted)}"
        return BiasReading(Bias(expansion, "change of temperature", rule, None, weight, identity="temperature"), record)


def _require_in_range(record: RunRecord, expansion: Action, thermal_energy: float, wanted: float) -> None:
    """Raise unless a multithermal `expansion` covers the `wanted` kT. `thermal_energy` is the thermostat's kT."""
    unit = record.unit
    temperatures = [float(word) for word in expansion.words("TEMP_SET_ALL") or expansion.words("SET_ALL_TEMPS")]
    temperatures += [expansion.number(name) for name in _RANGE_KEYWORDS if expansion.has(name)]
    covered = [unit.boltzmann * temperature for temperature in temperatures]
    if len(covered) < 2:  # the other end of the range is the thermostat's
        covered.append(thermal_energy)
    if not 0.999 * min(covered) <= wanted <= 1.001 * max(covered):
        raise PcavarsError(
            f"{record.table.file}: {expansion.title} covers the temperatures from {unit.temperature(min(covered))} to "
            f"{unit.temperature(max(covered))}, and {unit.temperature(wanted)} is outside that range"
        )


def _enthalpy(record: RunRecord, expansion: Action, thermal_energy: float) -> tuple[Floats, RunRecord]:
    """Return E + pV (T,) from the arguments of a multithermal `expansion`, and the record with those columns joined.

    The arguments are the energy and perhaps the volume. If one was not printed, the error names the thermostat's kT.
    """
    factors = (1.0, expansion.number("PRESSURE", 0))
    terms = []
    for name, factor in zip(expansion.arguments, factors, strict=False):
        variable = record.variable(f"{expansion.label}.{name}")
        if variable is None:
            record = record.with_variables([name])
            variable = record.variable(name)
        if variable is None:
            raise PcavarsError(
                f"{record.table.file}: reweighting {expansion.title} to another temperature needs {name}, which was "
                f"not printed. Without it, only {record.unit.temperature(thermal_energy)} can be had"
            )
        terms.append(factor * record.all_frames.values(variable))
    return np.sum(terms, axis=0), record


def _thermostat_by_states(free_energies: Colvar, expansion: Action) -> float:
    """Return the thermostat's temperature, from the columns DeltaF_300, DeltaF_350, ... of a multithermal run.

    This raises an IndexError or a ValueError if the table of `free_energies` does not show it.
    """
    temperatures = np.array([float(name.split("_")[1]) for name in free_energies.names[2:]])
    has_lowest = expansion.has("TEMP_MIN") or expansion.has("MIN_TEMP")
    has_highest = expansion.has("TEMP_MAX") or expansion.has("MAX_TEMP")
    if has_lowest != has_highest:  # a range with one end given has the other at the thermostat
        given_end = temperatures.max() if has_highest else temperatures.min()
        other_end = temperatures.min() if has_highest else temperatures.max()
        if np.isclose(given_end, [expansion.number(name) for name in _RANGE_KEYWORDS], rtol=1e-3).any():
            return float(other_end)
    # At first, only the thermostat's own state has no free energy.
    (temperature,) = temperatures[free_energies.values[0, 2:] == 0]
    return float(temperature)
