"""The populations of the last round, and whether they can be trusted. docs/exploring.md lists the thresholds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcavars.dynamics.exploring.history import History
from pcavars.dynamics.exploring.torsional.states import (
    LISTED,
    Combination,
    Conformers,
    combination_energies,
    find_states,
    in_degrees,
    in_words,
    telling_torsions,
    visits,
)
from pcavars.dynamics.exploring.torsional.wells import find_wells
from pcavars.energy.surfaces.blocks import autocorrelation_frames
from pcavars.energy.surfaces.histograms import Histograms
from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.energy.surfaces.reweighted import Reweighted
from pcavars.energy.surfaces.states import Ranges
from pcavars.energy.surfaces.verdict import conclude
from pcavars.support.errors import listing

_IMPORTANT = 6.0  # kT: the errors of states up to here must be small
_LARGEST_ERROR = 0.5  # kT
FEWEST_VISITS = 5
_FEWEST_AUTOCORRELATION_TIMES = 20  # that a round must last
_SHALLOW = 1.5  # kT
_FEW_FLIPPED = 0.01  # of the frames
_FEWEST_NS = 2  # with which even a dipeptide converges
_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Judgement:
    """Of the last round of a `history`. `ranges` are the user's own states."""

    history: History
    ranges: Ranges | None

    @cached_property
    def states(self) -> Conformers:
        return find_states(self.history)

    @cached_property
    def analysis(self) -> Reweighted:
        sampled, labels = self.history.rounds[-1].sampled, self.history.torsions.labels
        slow_first = [labels[n] for n in self.history.slow] + list(labels)
        histograms = Histograms(sampled, tuple(dict.fromkeys(slow_first))[:2], None, None, None)
        return Reweighted(sampled, histograms, self.ranges or self.states, tuple(sampled.domains))

    @cached_property
    def largest_error(self) -> float:
        """In kT, among the states that may be important; infinite where one is unknown."""
        energies, errors = np.array([state[1:3] for state in self.analysis.states]).T / self.analysis.thermal_energy
        return float(np.nan_to_num(errors[~(energies - errors > _IMPORTANT)], nan=np.inf).max(initial=0.0))

    @cached_property
    def rare(self) -> dict[Combination, int]:
        """The visits to each combination that some round found low, where the last round made too few."""
        low = {
            combination
            for seen in self.history.rounds
            for combination, energy in combination_energies(self.history, seen).items()
            if energy < (LISTED if seen is self.history.rounds[-1] else _IMPORTANT)
        }
        counts = visits(self.history)
        found = {own: counts.get(own, 0) for own in sorted(low) if counts.get(own, 0) < FEWEST_VISITS}
        return found if len(low) > 1 else {}

    @cached_property
    def worries(self) -> list[str]:
        found = [*self._of_isomers(), *self._of_stuck_torsions(), *self._of_rare_states(), *self._of_slow_torsions()]
        if len(self.analysis.states) > 1 and not self.rare:  # else these would only repeat that
            found += list(self.analysis.worries())[: 2 * _MOST_NAMED]
        if not found and self.largest_error > _LARGEST_ERROR:
            found.append(
                f"The largest error of a state is {self.largest_error:.2f} kT, and should be at most {_LARGEST_ERROR} "
                "kT."
            )
        return found

    def result(self, spent: float) -> FreeEnergy:
        """`spent` is the simulated time so far, in ns."""
        growth = float(np.clip((self.largest_error / (0.7 * _LARGEST_ERROR)) ** 2, 2, 4))
        further = max(round(growth * spent), _FEWEST_NS)
        advice = f"The {spent:g} ns did not suffice. To go on, repeat the command with --ns {further}."
        passed = (
            "every torsion turned, each state was visited many times, the errors are small, and the two halves agree"
        )
        converged, verdict = conclude(self.worries, passed, [advice] if self.worries else self._of_shallow_wells())
        return replace(self.analysis.result(), converged=converged, verdict=verdict)

    def _of_shallow_wells(self) -> list[str]:
        seen, torsions = self.history.rounds[-1], self.history.torsions
        merged = [
            f"{name} (the column {label})"
            for label, name, wells in zip(torsions.labels, torsions.names, self.history.wells, strict=True)
            if len(find_wells([(seen.column(label), seen.weights)], _SHALLOW)) > len(wells)
        ]
        text = f"Within these states, shallow minima remain in {listing(merged)}. --state tells them apart."
        return [text] if merged and self.ranges is None else []

    def _of_isomers(self) -> Iterator[str]:
        for name, share in self.history.flipped().items():
            if share > _FEW_FLIPPED:
                yield (
                    f"{name} is not biased, but it has flipped in {share:.0%} of the frames, so the populations mix "
                    "two isomers by chance. Start again with this torsion in --dihedrals, or with another --seed."
                )

    def _of_stuck_torsions(self) -> Iterator[str]:
        for n in self.history.stuck:
            start, end = map(in_degrees, self.history.wells[n].gap)
            end += 360 * (end < start)
            yield (
                f"{self.history.torsions.names[n]} never turned: no frame has it between {start} and {end} degrees, so "
                "a state there would be missing. Run longer. Leave it out of --dihedrals only if it is rigid."
            )

    def _of_rare_states(self) -> Iterator[str]:
        wells = [self.history.wells[n] for n in telling_torsions(self.history)]
        for combination, count in sorted(self.rare.items(), key=lambda item: item[1])[:_MOST_NAMED]:
            place = in_words(self.history, [own.bottoms[well] for own, well in zip(wells, combination, strict=True)])
            named = dict(zip(self.states.combinations, self.states.names, strict=True)) if self.ranges is None else {}
            state = f"state {named[combination]}" if combination in named else f"the state with {place}"
            often = {0: "no visit", 1: "1 visit"}.get(count, f"{count} visits")
            yield f"The last round made {often} to {state}. A reliable population needs at least {FEWEST_VISITS}."
        if len(self.rare) > _MOST_NAMED:
            yield f"In all, {len(self.rare)} states had too few visits."

    def _of_slow_torsions(self) -> Iterator[str]:
        """A motion that the bias does not drive can trap a run, which then agrees with itself and is wrong."""
        seen, torsions = self.history.rounds[-1], self.history.torsions
        autocorrelation_times = [
            np.mean([autocorrelation_frames(seen.sampled, n, [label]) for n in range(len(seen.sampled.series))])
            for label in torsions.labels
        ]
        if (spanned := seen.sampled.n_frames / max(autocorrelation_times)) < _FEWEST_AUTOCORRELATION_TIMES:
            slowest = torsions.names[int(np.argmax(autocorrelation_times))]
            yield (
                f"{slowest} changes too slowly for this run: the frames in use span {int(spanned)} of its "
                f"autocorrelation times, and need at least {_FEWEST_AUTOCORRELATION_TIMES}."
            )
