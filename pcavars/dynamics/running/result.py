"""What `run` returns."""

import math
from dataclasses import dataclass
from pathlib import Path

from pcavars.dynamics.running.job import RunJob, RunOutcome, run_file
from pcavars.support.display import Displayed, TextTable

_NS_DIGITS = 12  # decimals, which drop the rounding error of a number of steps times the time step


@dataclass(frozen=True, repr=False)
class RunResult(Displayed):
    """What one call of `run` did. Its `str()` is the sentence with which ``pcavars run`` ends.

    Attributes:
        start_ns: The time on the run's clock at which this call began; above zero if it continued a run.
        end_ns: The time that the run has reached. It equals `start_ns` if there was nothing left to do.
        seed: The seed of the random numbers. A continued run keeps that of its first call.
        ns_per_day: The speed of this call, without building and equilibrating the system; NaN if it made no step.
        trajectory: The XTC file with the frames of all calls.
        stopped_by_plumed: Whether PLUMED asked to stop before the end, as COMMITTOR does.
    """

    start_ns: float
    end_ns: float
    seed: int
    ns_per_day: float
    trajectory: Path
    stopped_by_plumed: bool

    def __str__(self) -> str:
        if self.end_ns == self.start_ns:
            return f"The run is at {self.end_ns:g} ns already. A larger --ns continues it"
        sentences = [
            f"Ran from {self.start_ns:g} to {self.end_ns:g} ns, with seed {self.seed}, at {self.ns_per_day:,.1f} ns/day"
        ]
        if self.stopped_by_plumed:
            sentences.append("PLUMED asked to stop there")
        sentences.append(f"Its frames are in {self.trajectory}")
        sentences.append("'pcavars fes' turns its COLVAR into a free energy, and a larger --ns goes on")
        return ". ".join(sentences)

    def _headline(self) -> str:
        """Say from which time to which the run went."""
        if self.end_ns == self.start_ns:
            return f"at {self.end_ns:g} ns already"
        times = f"from {self.start_ns:g} to {self.end_ns:g} ns"
        if self.stopped_by_plumed:
            return f"{times}, stopped by PLUMED"
        return times

    def _table(self) -> TextTable:
        """Return a table of one row, with the times, the seed, the speed and the trajectory."""
        speed = "" if math.isnan(self.ns_per_day) else f"{self.ns_per_day:,.1f}"
        return [
            ["from (ns)", "to (ns)", "seed", "ns/day", "trajectory"],
            [f"{self.start_ns:g}", f"{self.end_ns:g}", str(self.seed), speed, str(self.trajectory)],
        ]


def result_of(job: RunJob, outcome: RunOutcome) -> RunResult:
    """Turn the outcome of a job, whose times are in ps, into the public result."""
    has_stepped = outcome.end > outcome.start
    return RunResult(
        start_ns=round(outcome.start / 1000, _NS_DIGITS),
        end_ns=round(outcome.end / 1000, _NS_DIGITS),
        seed=outcome.seed,
        ns_per_day=outcome.ns_per_day if has_stepped else math.nan,
        trajectory=run_file(job.input, "xtc"),
        stopped_by_plumed=outcome.stopped,
    )
