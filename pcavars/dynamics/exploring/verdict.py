"""Whether an exploration can be trusted, from a few facts about it. docs/exploring.md lists the thresholds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pcavars.energy.surfaces.verdict import conclude
from pcavars.support.errors import number_of

FEWEST_VISITS = 5  # to a state, for a reliable population
_LARGEST_ERROR = 0.5  # kT
_FEWEST_AUTOCORRELATION_TIMES = 20  # that a round must last
_FEWEST_NS = 2  # with which even a dipeptide converges
_MOST_STATES_NAMED = 3
_MOST_SIGNS_NAMED = 6


@dataclass(frozen=True)
class Findings:
    """What a recipe has found in the last round.

    Attributes:
        largest_error: The largest error in kT among the states that may be important; infinite where one is unknown.
        rare: The number of visits to each low state that had too few, by its name in words.
        spans: For each driven variable in words, how many of its autocorrelation times the frames in use span.
        signs: The sentences of `fes` on poor sampling.
        faults: The recipe's own sentences on poor sampling.
        covered: What holds of the driven motions if there is no fault, such as "every torsion turned".
        remarks: Sentences on what a converged result leaves out.
    """

    largest_error: float
    rare: Mapping[str, int] = field(default_factory=dict)
    spans: Mapping[str, float] = field(default_factory=dict)
    signs: Sequence[str] = ()
    faults: Sequence[str] = ()
    covered: str = ""
    remarks: Sequence[str] = ()


def worries(findings: Findings) -> list[str]:
    """Return a sentence for each reason not to trust the populations."""
    sentences = [*findings.faults, *_rare_state_worries(findings.rare), *_slow_variable_worries(findings.spans)]
    if not findings.rare:  # else the signs would only repeat that
        sentences += findings.signs[:_MOST_SIGNS_NAMED]
    if not sentences and findings.largest_error > _LARGEST_ERROR:
        sentences.append(
            f"The largest error of a state is {findings.largest_error:.2f} kT, and should be at most "
            f"{_LARGEST_ERROR} kT."
        )
    return sentences


def verdict(findings: Findings, spent_ns: float) -> tuple[bool, str]:
    """Return whether an exploration has converged in the time spent, and lines that say why, or how to go on."""
    passed = f"{findings.covered}, each state was visited many times, the errors are small, and the two halves agree"
    reasons = worries(findings)
    if not reasons:
        return conclude([], passed, findings.remarks)
    advised = _advised_ns(findings.largest_error, spent_ns)
    advice = f"The {spent_ns:g} ns did not suffice. To go on, repeat the command with --ns {advised}."
    return conclude(reasons, passed, [advice])


def _advised_ns(largest_error: float, spent_ns: float) -> int:
    """Return the total ns that should bring an error in kT well under its limit: two to four times those spent."""
    aim = 0.7 * _LARGEST_ERROR
    growth = float(np.clip((largest_error / aim) ** 2, 2, 4))
    return max(round(growth * spent_ns), _FEWEST_NS)


def _rare_state_worries(visits: Mapping[str, int]) -> list[str]:
    """Return sentences on the states with too few `visits`: one for each of the rarest, and one that counts all."""
    sentences = []
    for state in sorted(visits, key=lambda state: visits[state])[:_MOST_STATES_NAMED]:
        how_often = number_of(visits[state], "visit") if visits[state] else "no visit"
        sentences.append(
            f"The last round made {how_often} to {state}. A reliable population needs at least {FEWEST_VISITS}."
        )
    if len(visits) > _MOST_STATES_NAMED:
        sentences.append(f"In all, {len(visits)} states had too few visits.")
    return sentences


def _slow_variable_worries(spans: Mapping[str, float]) -> list[str]:
    """Return a sentence on the slowest variable if the run `spans` too few of its autocorrelation times, or else none.

    Such a motion can trap a run, which then agrees with itself and is wrong.
    """
    slowest = min(spans, key=lambda variable: spans[variable], default=None)
    if slowest is None or spans[slowest] >= _FEWEST_AUTOCORRELATION_TIMES:
        return []
    return [
        f"{slowest} changes too slowly for this run: the frames in use span {int(spans[slowest])} of its "
        f"autocorrelation times, and need at least {_FEWEST_AUTOCORRELATION_TIMES}."
    ]
