"""The states of the last round as combinations of wells, and what its torsions say against them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.states import (
    LISTED,
    Combination,
    Conformers,
    combination_energies,
    find_states,
    in_degrees,
    in_words,
    telling_torsions,
    typical_frame,
    visits,
)
from pcavars.dynamics.exploring.torsional.wells import find_wells
from pcavars.dynamics.exploring.verdict import FEWEST_VISITS, Findings
from pcavars.energy.surfaces.blocks import autocorrelation_frames
from pcavars.energy.surfaces.histograms import Histograms
from pcavars.energy.surfaces.reweighted import Reweighted
from pcavars.energy.surfaces.states import Ranges
from pcavars.pages.canvas import new_figure
from pcavars.pages.page import Plot
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import listing

_IMPORTANT = 6.0  # kT: the errors of states up to here must be small
_SHALLOW = 1.5  # kT
_FEW_FLIPPED = 0.01  # of the frames
_PLOTTED = 6000  # frames of each torsion, at most


@dataclass(frozen=True, eq=False)
class Judgement:
    """A StateFinder for the last round of a `history`. `ranges` are the user's own states."""

    history: TorsionHistory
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
        if len(low) < 2:
            return {}
        return {state: counts.get(state, 0) for state in sorted(low) if counts.get(state, 0) < FEWEST_VISITS}

    @cached_property
    def findings(self) -> Findings:
        has_differences = len(self.analysis.states) > 1 and not self.rare
        return Findings(
            largest_error=self.largest_error,
            rare={self._in_words(combination): count for combination, count in self.rare.items()},
            spans=self._spans(),
            signs=self.analysis.worries() if has_differences else (),
            faults=[*self._of_isomers(), *self._of_stuck_torsions()],
            covered="every torsion turned",
            remarks=self._of_shallow_wells(),
        )

    def typical_frame(self, is_inside: Mask) -> int:
        return typical_frame(self.history, is_inside)

    def plots(self) -> dict[str, Iterator[Plot]]:
        return {"The torsions": _torsion_plots(self.history)}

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

    def _in_words(self, combination: Combination) -> str:
        """Give a combination's letter, if it is a listed state, and else the angles of its wells."""
        if self.ranges is None and combination in self.states.combinations:
            return f"state {self.states.names[self.states.combinations.index(combination)]}"
        torsions = zip(telling_torsions(self.history), combination, strict=True)
        return f"the state with {in_words(self.history, [self.history.wells[n].bottoms[well] for n, well in torsions])}"

    def _spans(self) -> dict[str, float]:
        """Give for each torsion how many of its autocorrelation times the frames in use span."""
        sampled, torsions = self.history.rounds[-1].sampled, self.history.torsions
        spans: dict[str, float] = {}
        for label, name in zip(torsions.labels, torsions.names, strict=True):
            frames = np.mean([autocorrelation_frames(sampled, n, [label]) for n in range(len(sampled.series))])
            spans[name] = min(float(sampled.n_frames / frames), spans.get(name, np.inf))
        return spans


def _torsion_plots(history: TorsionHistory) -> Iterator[Plot]:
    for label, name, wells in zip(history.torsions.labels, history.torsions.names, history.wells, strict=True):
        (figure, axes), start = new_figure(2.4), 0.0
        every = sum(len(seen.weights) for seen in history.rounds) // _PLOTTED + 1
        for seen in history.rounds:
            angles: Floats = np.degrees(seen.column(label))
            times = start + seen.interval * np.arange(len(angles)) / 1000
            axes.plot(times[::every], angles[::every], ".", markersize=1)
            start = times[-1]
        for border in np.degrees(wells.borders) if len(wells) > 1 else ():
            axes.axhline(border, color="0.3", linewidth=0.7, linestyle="--")
        axes.set(
            xlabel="time in the last round (ns)", ylabel="degrees", ylim=(-180, 180), yticks=(-180, -90, 0, 90, 180)
        )
        yield (
            name,
            f"This is the column {label}. Each round has its own colour, and dashed lines separate the wells.",
            figure,
        )
