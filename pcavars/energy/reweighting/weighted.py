"""Weighted frames: the one form in which the readers of runs hand them to the estimators of free energies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from pcavars.energy.reweighting.accounts import ListedBias, Trace, Window, listed_biases, listed_windows, trace_of
from pcavars.energy.reweighting.weighing import Weighing
from pcavars.energy.runs.stops import possible_stops
from pcavars.support.aliases import Floats, Ints

Values: TypeAlias = Mapping[str, Floats]
Domains: TypeAlias = Mapping[str, tuple[float, float] | None]


class Series(NamedTuple):
    """One walker's `rows` of the table of a `run`, with their `weights` and the `values` of the columns in use.

    breaks: the places among them at which the clock starts again. places: where they stand among the run's frames.
    """

    run: int
    rows: Ints
    weights: Floats
    values: Values
    breaks: Ints
    places: Ints | slice


@dataclass(frozen=True, eq=False)
class WeightedFrames:
    """The frames of some runs, as a series for each walker. The weights of all sum to one.

    domains: the ends of each column in use, or None if it is not periodic. dropped: the rows left out, in words.
    weighing: how the runs were combined, which the errors of windows and repeats rest on.
    """

    weighing: Weighing
    series: list[Series]
    domains: Domains
    dropped: str

    @property
    def n_frames(self) -> int:
        return sum(len(series.rows) for series in self.series)

    @property
    def weights(self) -> Floats:
        """(T,) of all series, one after another."""
        return np.concatenate([series.weights for series in self.series])

    @property
    def thermal_energy(self) -> float:
        """kT, in the `unit`."""
        return self.weighing.runs[0].thermal_energy

    @property
    def unit(self) -> str:
        return self.weighing.runs[0].unit.of_results

    @property
    def files(self) -> list[str]:
        """The table of each run."""
        return [run.table.file for run in self.weighing.runs]

    @property
    def strata(self) -> list[list[int]]:
        """The series that share a normalisation; or each window alone."""
        if self.weighing.combination == "windows":
            return [[n] for n in range(len(self.series))]
        return [[n for n, series in enumerate(self.series) if series.run in group] for group in self.weighing.groups]

    @property
    def biases(self) -> tuple[ListedBias, ...]:
        return listed_biases([run.biases for run in self.weighing.runs])

    @property
    def windows(self) -> tuple[Window, ...]:
        return tuple(listed_windows(self.weighing))

    @property
    def has_growing_bias(self) -> bool:
        return self.weighing.runs[0].grows

    @property
    def is_bare(self) -> bool:
        """Whether no run has an input, a log or any sign of a bias."""
        return not any(run.biases or run.description for run in self.weighing.runs)

    @property
    def faults(self) -> list[str]:
        """A sentence for each reason why no length of these runs would give a right result."""
        return list(dict.fromkeys(fault for run in self.weighing.runs for fault in run.faults))

    @property
    def stops(self) -> list[str]:
        """The actions that may have ended a run."""
        return [title for run in self.weighing.runs for title in possible_stops(run.description, run.table)]

    @property
    def given_potentials(self) -> list[str]:
        """The names of the reweighted biases that may as well be a part of the system."""
        actions = (bias.action for bias in self.weighing.runs[0].weighed)
        return [action.handle for action in actions if action.name in ("BIASVALUE", "EXTERNAL")]

    def periods(self, names: Sequence[str]) -> Floats:
        """Give the period of each of these columns, or zero."""
        return np.array([np.ptp(self.domains[name] or 0.0) for name in names])

    def times(self, series: Series) -> Floats:
        """Give the time of each of a series' frames."""
        return self.weighing.runs[series.run].table.column("time")[series.rows]

    def traces(self, names: Sequence[str]) -> tuple[Trace, ...]:
        """Give some rows of these columns for each series, for plots."""
        return tuple(trace_of(self.weighing.runs[series.run], series.rows, names) for series in self.series)

    def confining_energies(self) -> Iterator[tuple[str, Floats]]:
        """Yield the name of each wall or restraint that is reweighted, with its energy (T,) in kT on all frames."""
        for handle in dict.fromkeys(bias.action.handle for bias in self.weighing.runs[0].weighed if bias.confines):
            yield handle, np.concatenate([self._reduced_energy(series, handle) for series in self.series])

    def _reduced_energy(self, series: Series, handle: str) -> Floats:
        run, total = self.weighing.runs[series.run], np.zeros(len(series.rows))
        for bias in run.weighed:
            if bias.action.handle == handle and bias.energy is not None:
                total += bias.energy[series.rows]
        return total / run.thermostat.thermal_energy
