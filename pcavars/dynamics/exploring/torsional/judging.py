"""The states of the last round as combinations of wells, and what its torsions say against them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.states import (
    HIGHEST_LISTED,
    Combination,
    Conformers,
    angles_in_words,
    combination_energies,
    count_visits,
    find_states,
    rounded_degrees,
    state_torsions,
    typical_frame,
)
from pcavars.dynamics.exploring.torsional.wells import find_wells
from pcavars.dynamics.exploring.verdict import FEWEST_VISITS, Findings
from pcavars.energy.surfaces.blocks import autocorrelation_frames
from pcavars.energy.surfaces.histograms import Histograms
from pcavars.energy.surfaces.reweighted import ReweightedSurface
from pcavars.energy.surfaces.states import Ranges
from pcavars.pages.canvas import figure_of, one_panel
from pcavars.pages.page import Plot
from pcavars.support.aliases import Mask
from pcavars.support.errors import listing

_HIGHEST_IMPORTANT = 6.0  # kT: the errors of states up to here must be small
_SHALLOW_DEPTH = 1.5  # kT, of a minimum that is worth a remark
_FEW_FLIPPED = 0.01  # of the frames
_MOST_FRAMES_PLOTTED = 6000  # of each torsion


@dataclass(frozen=True, eq=False)
class TorsionStateFinder:
    """The StateFinder whose states are combinations of the wells of torsions.

    Attributes:
        history: The rounds so far, of which the last gives the populations.
        ranges: The user's own states, which are reported instead, if any.
    """

    history: TorsionHistory
    ranges: Ranges | None

    @cached_property
    def states(self) -> Conformers:
        """The low combinations of wells in the last round, the most populated first."""
        return find_states(self.history)

    @cached_property
    def analysis(self) -> ReweightedSurface:
        """The free energies of the states, and the surface along two torsions, which are slow ones if possible."""
        sampled = self.history.rounds[-1].sampled
        labels = self.history.torsions.labels
        slow_labels = [labels[torsion] for torsion in self.history.slow]
        slow_first = tuple(dict.fromkeys([*slow_labels, *labels]))
        histograms = Histograms(sampled, slow_first[:2], None, None, None)
        return ReweightedSurface(sampled, histograms, self.ranges or self.states, tuple(sampled.domains))

    @cached_property
    def largest_error(self) -> float:
        """The largest error in kT among the states that may be important; infinite where one is unknown."""
        thermal_energy = self.analysis.thermal_energy
        energies = np.array([state.free_energy for state in self.analysis.states]) / thermal_energy
        errors = np.array([state.error for state in self.analysis.states]) / thermal_energy
        is_surely_high = energies - errors > _HIGHEST_IMPORTANT  # False for NaN
        return float(np.nan_to_num(errors[~is_surely_high], nan=np.inf).max(initial=0.0))

    @cached_property
    def rare(self) -> dict[Combination, int]:
        """The last round's visits to each combination of wells that some round found low, where they are too few."""
        low: set[Combination] = set()
        for frames in self.history.rounds:
            limit = HIGHEST_LISTED if frames is self.history.rounds[-1] else _HIGHEST_IMPORTANT
            energies = combination_energies(self.history, frames)
            low.update(combination for combination, energy in energies.items() if energy < limit)
        if len(low) < 2:
            return {}
        all_visits = count_visits(self.history)
        visits = {combination: all_visits.get(combination, 0) for combination in sorted(low)}
        return {combination: count for combination, count in visits.items() if count < FEWEST_VISITS}

    @cached_property
    def findings(self) -> Findings:
        """The facts on which the verdict and the next step rest."""
        has_differences = len(self.analysis.states) > 1 and not self.rare
        return Findings(
            largest_error=self.largest_error,
            rare={self._state_in_words(combination): count for combination, count in self.rare.items()},
            spans=self._autocorrelation_spans(),
            signs=self.analysis.worries() if has_differences else (),
            faults=[*self._flipped_bond_faults(), *self._stuck_torsion_faults()],
            covered="every torsion turned",
            remarks=self._shallow_well_remarks(),
        )

    def typical_frame(self, is_inside: Mask) -> int:
        """Return the index of the frame, among those marked (T,), whose torsions are nearest their likeliest."""
        return typical_frame(self.history, is_inside)

    def plots(self) -> dict[str, Iterator[Plot]]:
        """Return the report's section that has a plot of each torsion against time, under its title."""
        return {"The torsions": _torsion_plots(self.history)}

    def _shallow_well_remarks(self) -> list[str]:
        """Return a sentence that names the torsions with minima too shallow to part states, or else none."""
        if self.ranges is not None:
            return []
        last_round = self.history.rounds[-1]
        torsions = self.history.torsions
        merged = []
        for label, name, wells in zip(torsions.labels, torsions.names, self.history.wells, strict=True):
            shallow_wells = find_wells([(last_round.column(label), last_round.weights)], _SHALLOW_DEPTH)
            if len(shallow_wells) > len(wells):
                merged.append(f"{name} (the column {label})")
        if not merged:
            return []
        return [f"Within these states, shallow minima remain in {listing(merged)}. --state tells them apart."]

    def _flipped_bond_faults(self) -> Iterator[str]:
        """Yield a sentence for each unbiased amide or double bond that has become the other isomer."""
        for name, share in self.history.flipped_shares().items():
            if share > _FEW_FLIPPED:
                yield (
                    f"{name} is not biased, but it has flipped in {share:.0%} of the frames, so the populations mix "
                    "two isomers by chance. Start again with this torsion in --dihedrals, or with another --seed."
                )

    def _stuck_torsion_faults(self) -> Iterator[str]:
        """Yield a sentence for each torsion that has not turned all the way round, with the angles that it lacks."""
        for torsion in self.history.stuck:
            name = self.history.torsions.names[torsion]
            start, end = map(rounded_degrees, self.history.wells[torsion].gap)
            if end < start:
                end += 360
            yield (
                f"{name} never turned: no frame has it between {start} and {end} degrees, so a state there would be "
                "missing. Run longer. Leave it out of --dihedrals only if it is rigid."
            )

    def _state_in_words(self, combination: Combination) -> str:
        """Name a combination of wells by its letter, if it is a listed state, and else by the angles of its wells."""
        if self.ranges is None and combination in self.states.combinations:
            return f"state {self.states.names[self.states.combinations.index(combination)]}"
        wells_of_torsions = zip(state_torsions(self.history), combination, strict=True)
        bottoms = [self.history.wells[torsion].bottoms[well] for torsion, well in wells_of_torsions]
        return f"the state with {angles_in_words(self.history, bottoms)}"

    def _autocorrelation_spans(self) -> dict[str, float]:
        """Return for each torsion, by its name, how many of its autocorrelation times the frames in use span."""
        sampled = self.history.rounds[-1].sampled
        torsions = self.history.torsions
        spans: dict[str, float] = {}
        for label, name in zip(torsions.labels, torsions.names, strict=True):
            times = [autocorrelation_frames(sampled, walker, [label]) for walker in range(len(sampled.series))]
            span = float(sampled.n_frames / np.mean(times))
            spans[name] = min(span, spans.get(name, np.inf))  # two torsions may share a name
        return spans


def _torsion_plots(history: TorsionHistory) -> Iterator[Plot]:
    """Yield for each torsion its name, a caption, and a figure of its angle through all rounds, with its wells."""
    stride = sum(len(frames.weights) for frames in history.rounds) // _MOST_FRAMES_PLOTTED + 1
    for label, name, wells in zip(history.torsions.labels, history.torsions.names, history.wells, strict=True):
        axes = one_panel(None, height=2.4)
        start = 0.0
        for frames in history.rounds:
            angles = np.degrees(frames.column(label))
            times = start + frames.interval * np.arange(len(angles)) / 1000
            axes.plot(times[::stride], angles[::stride], ".", markersize=1)
            start = times[-1]
        if len(wells) > 1:
            for border in np.degrees(wells.borders):
                axes.axhline(border, color="0.3", linewidth=0.7, linestyle="--")
        axes.set(
            xlabel="time in the last round (ns)", ylabel="degrees", ylim=(-180, 180), yticks=(-180, -90, 0, 90, 180)
        )
        caption = f"This is the column {label}. Each round has its own colour, and dashed lines separate the wells."
        yield Plot(name, caption, figure_of(axes))
