"""The readers of METAD and PBMETAD."""

from functools import cached_property
from itertools import islice

import numpy as np

from pcavars.energy.biases.keywords import has_telling_heights
from pcavars.energy.biases.kind import BiasReader, BiasReading, BiasTraits, HillHistory, fingerprint
from pcavars.energy.biases.run_hills import HillFit, RunHills
from pcavars.energy.hills import heights
from pcavars.energy.records.thermostat import DisagreementError, TemperatureClaim
from pcavars.io.timeline import elapsed, spacing
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_CONSTANT_OFFSET = 1e-4  # a c(t) that varies by less is that of a finished bias


class Metadynamics(BiasReader):
    """Reads METAD, whose weight is the bias V less its offset c(t): as PLUMED printed it, or else from the hills.

    Without new hills it is a static bias.
    """

    name = "metadynamics"

    def temperature_claims(self) -> list[TemperatureClaim]:
        """Return the temperature that the action states, and the one that its well-tempered hills imply."""
        claims = super().temperature_claims()
        if has_telling_heights(self.action) and (hills := self._own_hills):
            deposits = tuple(hills.deposits)
            implied = self.record.files.once(deposits, lambda: heights.implied_thermal_energy(deposits))
            if implied:
                claims.append(TemperatureClaim(implied, hills.first.hills.files[0], measured=True))
        return claims

    def traits(self) -> BiasTraits:
        """Return the traits of a growing bias, which runs share if they have the same first hills."""
        hills = self._own_hills
        if hills is None:
            return BiasTraits(grows=True)
        return BiasTraits(hills.first.fingerprint, grows=True)

    def read(self, thermal_energy: float) -> BiasReading:
        """Work out the weights of metadynamics, after joining the columns which they need from other tables."""
        if hills := self._own_hills:
            self.warn_if_alone(hills.first.hills.times)
        if self._bias_factor() == 1:
            return self.left_out("a bias factor of 1 exerts no force")
        reader = self
        if self.action.has("CALC_RCT") or not self.printed_energy():
            reader = reader.with_any_component("rbias", "rct")
        if "rbias" not in reader.components:
            reader = reader.with_any_component("bias")
        if not {"rbias", "rct"} & set(reader.components):
            reader = reader.on(reader.record.with_variables(self.action.arguments))
        return reader.read_from_table(thermal_energy)

    def read_from_table(self, thermal_energy: float) -> BiasReading:
        """Work out V - c(t) from the table as it is: by its rbias, by its bias and its rct, or else from the hills."""
        record = self.record
        components = self.components
        rule, energy = self.printed_energy() or ("", None)
        offsets = None
        if "rct" in components:
            offsets = record.table.column(components["rct"])

        if "rbias" in components:
            rule = components["rbias"]
            weight = record.finite_column(rule)
            if energy is not None:
                offsets = energy - weight
            energy = weight if offsets is None else weight + offsets
        elif energy is not None and offsets is not None:
            rule = f"{rule} - {components['rct']}"
            weight = energy - record.finite_column(components["rct"])
        elif self._stands_still(energy, thermal_energy):
            return self._read_finished(rule, energy, thermal_energy)
        else:
            return self._read_from_hills(rule, energy, thermal_energy)

        if offsets is not None and not offsets.any() and not self._stands_still(energy, thermal_energy):
            return self._read_from_hills(rule, energy, thermal_energy)  # the run was shorter than its RCT_USTRIDE
        if self._has_constant_offset(offsets):
            return self._read_finished(rule, weight, thermal_energy)
        traits = self.traits()
        if not traits.identity and offsets is not None:
            traits = traits._replace(identity=fingerprint([offsets]))
        return self.reading(rule, energy, weight, traits)

    @cached_property
    def _hills_or_reason(self) -> RunHills | str:
        """The bias's hills, or the reason why they cannot be had. A run that printed its rbias needs none."""
        try:
            return RunHills.find(self.action, self.record)
        except PcavarsError as error:
            return str(error)

    @property
    def _hills(self) -> RunHills | None:
        """The bias's hills, to be evaluated on this reader's record; None if they cannot be had."""
        if isinstance(self._hills_or_reason, str):
            return None
        return self._hills_or_reason.on(self.record)

    @property
    def _own_hills(self) -> RunHills | None:
        """The bias's hills; None if they cannot be had, or if the table shows them to be another run's."""
        hills = self._hills
        if hills is None or not hills.may_be_own:
            return None
        return hills

    def _bias_factor(self) -> float:
        """Return the run's bias factor: its replica's entry in RECT, or else BIASFACTOR; NaN if it has none."""
        replica = 0
        if self.record.description is not None:
            replica = self.record.description.replica or 0
        factors = self.action.numbers("RECT", count=len(self.action.words("RECT")))
        if replica < len(factors):
            return float(factors[replica])
        return self.action.number("BIASFACTOR")

    def _has_constant_offset(self, offsets: Floats | None) -> bool:
        """Tell whether c(t) stays the same: by its printed values `offsets` (T,), or without them by the input."""
        if offsets is None:
            return self.is_frozen_by_input()
        return bool(np.ptp(offsets[self.record.rows[1:]]) < _CONSTANT_OFFSET)

    def _stands_still(self, energy: Floats | None, thermal_energy: float) -> bool:
        """Tell whether the bias gained no hills during the table's rows. `energy` (T,) is the printed bias, if any."""
        if energy is None:
            return self.is_frozen_by_input()
        if not energy[self.record.rows].any():
            return True
        hills = self._hills
        if hills is not None and hills.are_variables_printed:
            misfits = np.abs(hills.excess(energy, None, thermal_energy))
            fits_all_hills = bool(misfits.max() < 1)
            growing = self._best_fit(hills, energy, thermal_energy)
            if growing is not None:
                return fits_all_hills and bool(misfits.mean() <= growing.misfit)
            if fits_all_hills:
                return True
        # A first row without bias is that of a run that began from nothing, whatever its input says by now.
        return self.is_frozen_by_input() and (energy[0] != 0 or self.action.number("HEIGHT") == 0)

    def _best_fit(self, hills: RunHills, energy: Floats, thermal_energy: float) -> HillFit | None:
        """Return the history of growing hills that best gives the printed `energy` (T,), computed once a reader."""
        return self.record.files.once((self, thermal_energy), lambda: hills.best_fit(energy, thermal_energy))

    def _read_finished(self, rule: str, energy: Floats | None, thermal_energy: float) -> BiasReading:
        """Read a bias that gains no more hills as a static one.

        `energy` (T,) is the printed bias, and `rule` names its columns. If it is None, all hills are added up.
        """
        hills = self._hills
        assumptions = []
        if energy is None:
            if hills is None or not hills.are_variables_printed:
                raise self._cannot_rebuild("was not printed")
            rule = f"the sum of {hills.file_names}"
            energy = hills.energy(self.record.all_frames, None, thermal_energy)
            assumptions.append(f"{self.action.title} is taken to have read all of {hills.file_names}.")
        traits = BiasTraits()
        if hills is not None:
            traits = BiasTraits(identity=(hills.first.fingerprint, len(hills.first)))
        reading = self.reading(rule, energy, energy, traits, kind=f"finished {self.name}, static")
        return reading._replace(assumptions=assumptions)

    def _read_from_hills(self, rule: str, energy: Floats | None, thermal_energy: float) -> BiasReading:
        """Read a growing bias whose c(t) was not printed, by finding which hills each row felt.

        `energy` (T,) is the printed bias, if there is one, and `rule` names its columns.
        """
        problem = "was not printed" if energy is None else "grows, and neither its rbias nor its rct was printed"
        hills = self._hills
        if hills is None or (energy is None and not hills.are_variables_printed):
            raise self._cannot_rebuild(problem)
        if energy is not None and hills.are_variables_printed:
            history = self._history_by_energy(hills, energy, thermal_energy)
        else:
            history = self._history_by_times(hills, thermal_energy)
        if history.has_offsets:
            rule = f"{rule or 'its bias'} - c(t) from {hills.file_names}"
        elif history.points is None:
            raise self._cannot_rebuild(problem)
        else:
            rule = f"the last {rule or 'bias'}, from {hills.file_names}"
        return self.reading(rule, energy, history, BiasTraits(hills.first.fingerprint, grows=True))

    def _history_by_energy(self, hills: RunHills, energy: Floats, thermal_energy: float) -> HillHistory:
        """Return the history of the hills that adds up to the printed bias `energy` (T,), or raise if none does."""
        if not hills.may_be_own:  # those of a like run may add up to a like bias
            raise PcavarsError(self._describe_foreign_hills(hills))
        fit = self._best_fit(hills, energy, thermal_energy)
        if fit is not None:
            return fit.history
        self._require_whole(hills, thermal_energy)
        # Whatever their order, no row felt more than all hills, and a lone run's last rows felt them all.
        excess = hills.excess(energy, None, thermal_energy)
        are_walkers = len(hills.first.hills.files) > 1
        if np.quantile(excess, 0.9) < 1 and (are_walkers or abs(np.median(excess[-3:])) < 1):
            return hills.history(None)
        if np.median(excess[-10:]) > 0:
            cause = "some are missing: those of other walkers, the end of the file, or the grid of a GRID_RFILE"
        else:
            cause = "the run forgot them at a restart"
        raise PcavarsError(
            f"{self.record.table.file}: the hills in {hills.file_names} do not add up to the printed energy of "
            f"{self.action.title}, so {cause}. Name all of its hills with --hills, and its input with --input"
        )

    def _history_by_times(self, hills: RunHills, thermal_energy: float) -> HillHistory:
        """Return the history of hills that no printed energy can confirm, so their places, heights and times must."""
        if not hills.may_be_own:
            raise DisagreementError(self._describe_foreign_hills(hills))
        self._require_whole(hills, thermal_energy)
        lack = heights.describe_missing_bias(hills.first, self.action, self.record.description)
        if lack is not None:
            raise self.refusal(lack, "Put those files back, or name all hills with --hills")
        times = self.record.table.times
        if len(hills.first.hills.files) > 1 or times is None:
            return hills.history(None)
        clocks = (times, hills.first.hills.times)
        is_one_clock = all((np.diff(clock) >= 0).all() for clock in clocks)
        # Where a clock began anew, the second order, by the rows on which hills lie, holds if there is one.
        orders = list(islice(hills.orders(), 1 if is_one_clock else 2))
        felt = orders[-1].felt
        self._require_hills_to_end(hills, times, felt)
        return hills.history(felt)

    def _require_hills_to_end(self, hills: RunHills, times: Floats, felt: Ints) -> None:
        """Raise if the table goes on long after the last hill. Its rows have `times` (T,), and `felt` (T,) hills."""
        hill_times = hills.first.hills.times
        time_after_last_hill = np.count_nonzero(felt >= len(hill_times)) * spacing(times)
        allowed = max(0.1 * float(np.ptp(elapsed(times))), 3 * spacing(hill_times))
        if time_after_last_hill > allowed and not self.action.has("UPDATE_UNTIL"):
            raise self.refusal(
                f"went on after the last hill of {hills.file_names}, at time {hill_times[-1]:g}",
                "Name all of its hills with --hills, or cut the table there",
            )

    def _require_whole(self, hills: RunHills, thermal_energy: float) -> None:
        """Raise if the heights of the hills show that they are not all of the bias that the run felt."""
        if has_telling_heights(self.action):
            key = ("whole", hills.first, thermal_energy)
            self.record.files.once(key, lambda: heights.require_whole(hills.first, thermal_energy))

    def _describe_foreign_hills(self, hills: RunHills) -> str:
        """Return the message for hills that do not lie on the table's rows, and so are another run's."""
        return (
            f"{self.record.table.file}: no hill of {hills.file_names}, which goes with {self.action.title}, lies on "
            "one of its rows, so they are not of one run. --hills names other hills"
        )

    def _cannot_rebuild(self, problem: str) -> PcavarsError:
        """Return the error for a bias with a `problem` that lacks the hills or the CVs which would make up for it."""
        found = self._hills_or_reason
        if isinstance(found, str):
            lack = found
        else:
            names = [name for deposit in found.deposits for name in deposit.hills.names]
            lack = f"the table lacks some of {listing(names)}"
        return self.refusal(f"{problem}, and {lack}", "Name its HILLS with --hills, and print their CVs")


class ParallelBias(Metadynamics):
    """Reads PBMETAD. That has no c(t), so its last bias gives the weights."""

    name = "parallel-bias metadynamics"

    def _require_whole(self, hills: RunHills, thermal_energy: float) -> None:
        """Check nothing: these heights also hold each variable's share, so those of one variable prove nothing."""
