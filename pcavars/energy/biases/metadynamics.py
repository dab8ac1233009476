"""The types METAD and PBMETAD."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from pcavars.energy.biases.keywords import has_telling_heights
from pcavars.energy.biases.kind import Bias, BiasKind, HillHistory, tally_marks
from pcavars.energy.biases.run_hills import RunHills
from pcavars.energy.hills import heights
from pcavars.energy.records.thermostat import Clue, DisagreementError
from pcavars.io.timeline import elapsed, spacing
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing


class Metadynamics(BiasKind):
    """Its weight is V - c(t): as PLUMED printed it, or else rebuilt from the hills. Without new hills it is static."""

    name = "metadynamics"

    def clues(self) -> Iterator[Clue]:
        yield from super().clues()
        hills = self._hills if has_telling_heights(self.action) else None
        if hills and hills.may_be_own:
            deposits = tuple(hills.deposits)
            if implied := self.scene.request.files.once(deposits, lambda: heights.implied_thermal_energy(deposits)):
                yield Clue(implied, hills.first.hills.files[0], measured=True)

    def read(self, thermal_energy: float) -> Bias:
        scene = self.scene
        if (hills := self._hills) and hills.may_be_own:
            self.warn_if_alone(hills.first.hills.times)
        if self._exerts_no_force():
            return self.bias("left out, since a bias factor of 1 exerts no force", None, None)
        if self.action.has("CALC_RCT") or not self.printed():
            self.fetch("rbias", "rct")
        if "rbias" not in scene.components(self.action):
            self.fetch("bias")
        if not {"rbias", "rct"} & set(components := scene.components(self.action)):
            scene.variables(self.action.arguments, fetch=True)
        rule, energy = self.printed() or ("", None)
        offsets = scene.table.column(components["rct"]) if "rct" in components else None
        if "rbias" in components:
            rule, weight = components["rbias"], scene.finite(components["rbias"])
            offsets = offsets if energy is None else energy - weight
            energy = weight if offsets is None else weight + offsets
        elif energy is not None and offsets is not None:
            rule, weight = f"{rule} - {components['rct']}", energy - scene.finite(components["rct"])
        elif self._stands_still(energy, thermal_energy):
            return self._finished(rule, energy, thermal_energy)
        else:
            return self._rebuilt(rule, energy, thermal_energy)
        if offsets is not None and not offsets.any() and not self._stands_still(energy, thermal_energy):
            return self._rebuilt(rule, energy, thermal_energy)  # the run was shorter than its RCT_USTRIDE
        if self.adds_nothing() if offsets is None else np.ptp(offsets[scene.rows[1:]]) < 1e-4:
            return self._finished(rule, weight, thermal_energy)
        identity = self.traits()["identity"] or tally_marks([] if offsets is None else [offsets])
        return self.bias(rule, energy, weight, grows=True, identity=identity)

    def traits(self) -> dict[str, Any]:
        hills = self._hills
        return {"grows": True, "identity": hills.first.fingerprint if hills and hills.may_be_own else None}

    @cached_property
    def _found(self) -> RunHills | str:
        """Its hills, or why they cannot be had. A run that printed its rbias needs none."""
        try:
            return RunHills.of(self.action, self.scene)
        except PcavarsError as error:
            return str(error)

    @property
    def _hills(self) -> RunHills | None:
        return None if isinstance(self._found, str) else self._found

    @property
    def _computable(self) -> RunHills | None:
        """Its hills, if their variables were printed too."""
        hills = self._hills
        return hills if hills and hills.points(self.scene.frames.thinned(1)) else None

    def _exerts_no_force(self) -> bool:
        replica = (self.scene.description and self.scene.description.replica) or 0
        factors = self.action.numbers("RECT", count=len(self.action.words("RECT")))[replica:]
        return bool((factors[0] if len(factors) else self.action.number("BIASFACTOR")) == 1)

    def _stands_still(self, energy: Floats | None, thermal_energy: float) -> bool:
        if energy is None:
            return self.adds_nothing()
        if not energy[self.scene.rows].any():
            return True
        if hills := self._computable:
            misfits = np.abs(hills.excess(energy, None, thermal_energy))
            growing = self._best_order(hills, energy, thermal_energy)
            if misfits.max() < 1 or growing:
                return bool(misfits.max() < 1 and (not growing or misfits.mean() <= growing[0]))
        # A first row without bias is that of a run that began from nothing, whatever its input now says.
        return self.adds_nothing() and (energy[0] != 0 or self.action.number("HEIGHT") == 0)

    def _best_order(self, hills: RunHills, energy: Floats, thermal_energy: float) -> tuple[float, HillHistory] | None:
        return self.scene.request.files.once((hills, thermal_energy), lambda: hills.best_order(energy, thermal_energy))

    def _finished(self, rule: str, weight: Floats | None, thermal_energy: float) -> Bias:
        hills = self._hills
        if weight is None:
            if hills is None or not self._computable:
                raise self._cannot_rebuild("was not printed")
            rule, weight = f"the sum of {hills.files}", hills.energy(self.scene.all_frames, None, thermal_energy)
            self.scene.assumptions.append(f"{self.action.title} is taken to have read all of {hills.files}.")
        identity = hills and (hills.first.fingerprint, len(hills.first))
        return self.bias(rule, weight, weight, kind=f"finished {self.name}, static", identity=identity)

    def _rebuilt(self, rule: str, energy: Floats | None, thermal_energy: float) -> Bias:
        problem = "was not printed" if energy is None else "grows, and neither its rbias nor its rct was printed"
        if (hills := self._hills) is None or (energy is None and not self._computable):
            raise self._cannot_rebuild(problem)
        if energy is not None and self._computable:
            history = self._by_printed_bias(hills, energy, thermal_energy)
        else:
            history = self._by_times(hills, thermal_energy)
        if history.has_offsets:
            rule = f"{rule or 'its bias'} - c(t) from {hills.files}"
        elif history.points is None:
            raise self._cannot_rebuild(problem)
        else:
            rule = f"the last {rule or 'bias'}, from {hills.files}"
        return self.bias(rule, energy, history, grows=True, identity=hills.first.fingerprint)

    def _by_printed_bias(self, hills: RunHills, energy: Floats, thermal_energy: float) -> HillHistory:
        if not hills.may_be_own:  # those of a like run may add up to a like bias
            raise PcavarsError(self._of_another_run(hills))
        if best := self._best_order(hills, energy, thermal_energy):
            return best[1]
        self._require_whole(hills, thermal_energy)
        # Whatever their order, no row felt more than all hills, and a lone run's last rows felt them all.
        excess = hills.excess(energy, None, thermal_energy)
        are_walkers = len(hills.first.hills.files) > 1
        if np.quantile(excess, 0.9) < 1 and (are_walkers or abs(np.median(excess[-3:])) < 1):
            return hills.history(None)
        cause = "the run forgot them at a restart"
        if np.median(excess[-10:]) > 0:
            cause = "some are missing: those of other walkers, the end of the file, or the grid of a GRID_RFILE"
        raise PcavarsError(
            f"{self.scene.table.file}: the hills in {hills.files} do not add up to the printed energy of "
            f"{self.action.title}, so {cause}. Name all of its hills with --hills, and its input with --input"
        )

    def _by_times(self, found: RunHills, thermal_energy: float) -> HillHistory:
        """No printed energy can confirm the hills, so their places, heights and times must."""
        scene, action, deposit = self.scene, self.action, found.first
        times, hill_times = scene.table.times, deposit.hills.times
        if not found.may_be_own:
            raise DisagreementError(self._of_another_run(found))
        self._require_whole(found, thermal_energy)
        if (lack := heights.unproven_lack(deposit, action, scene.description)) is not None:
            raise self.refusal(lack, "Put those files back, or name all hills with --hills")
        if len(deposit.hills.files) > 1 or times is None:
            return found.history(None)
        is_one_clock = all((np.diff(clock) >= 0).all() for clock in (times, hill_times))
        *_, (_, felt) = islice(found.orders(), 1 if is_one_clock else 2)
        idle = np.count_nonzero(felt >= len(hill_times)) * spacing(times)
        if idle > max(0.1 * float(np.ptp(elapsed(times))), 3 * spacing(hill_times)) and not action.has("UPDATE_UNTIL"):
            raise self.refusal(
                f"went on after the last hill of {found.files}, at time {hill_times[-1]:g}",
                "Name all of its hills with --hills, or cut the table there",
            )
        return found.history(felt)

    def _of_another_run(self, hills: RunHills) -> str:
        return (
            f"{self.scene.table.file}: no hill of {hills.files}, which goes with {self.action.title}, lies on one "
            "of its rows, so they are not of one run. --hills names other hills"
        )

    def _require_whole(self, hills: RunHills, thermal_energy: float) -> None:
        if has_telling_heights(self.action):
            key = "whole", hills.first, thermal_energy
            self.scene.request.files.once(key, lambda: heights.require_whole(hills.first, thermal_energy))

    def _cannot_rebuild(self, problem: str) -> PcavarsError:
        lack = self._found
        if isinstance(lack, RunHills):
            lack = (
                f"the table lacks some of {listing(name for deposit in lack.deposits for name in deposit.hills.names)}"
            )
        return self.refusal(f"{problem}, and {lack}", "Name its HILLS with --hills, and print their CVs")


class ParallelBias(Metadynamics):
    """It has no c(t), so its last bias gives the weights."""

    name = "parallel-bias metadynamics"

    def _require_whole(self, hills: RunHills, thermal_energy: float) -> None:
        """Its heights also hold each variable's share, so those of one variable prove nothing."""
