"""Whether an exploration can be trusted, from a few facts about it. docs/exploring.md lists the thresholds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pcavars.energy.surfaces.verdict import conclude

FEWEST_VISITS = 5
_LARGEST_ERROR = 0.5  # kT
_FEWEST_AUTOCORRELATION_TIMES = 20  # that a round must last
_FEWEST_NS = 2  # with which even a dipeptide converges
_MOST_NAMED = 3


@dataclass(frozen=True)
class Findings:
    """What a recipe has found in the last round.

    largest_error: in kT, among the states that may be important; infinite where one is unknown.
    rare: the visits to each low state that had too few, by its name in words.
    spans: for each driven variable in words, how many of its autocorrelation times the frames in use span.
    signs: the sentences of `fes` on poor sampling. faults: the recipe's own.
    covered: what holds of the driven motions if it has no fault. remarks: what a converged result leaves out.
    """

    largest_error: float
    rare: Mapping[str, int] = field(default_factory=dict)
    spans: Mapping[str, float] = field(default_factory=dict)
    signs: Sequence[str] = ()
    faults: Sequence[str] = ()
    covered: str = ""
    remarks: Sequence[str] = ()


def worries(findings: Findings) -> list[str]:
    """Give a sentence for each reason not to trust the populations."""
    found = [*findings.faults, *_of_rare_states(findings.rare), *_of_slow_variables(findings.spans)]
    if not findings.rare:  # else these would only repeat that
        found += findings.signs[: 2 * _MOST_NAMED]
    if not found and findings.largest_error > _LARGEST_ERROR:
        found.append(
            f"The largest error of a state is {findings.largest_error:.2f} kT, and should be at most "
            f"{_LARGEST_ERROR} kT."
        )
    return found


def verdict(findings: Findings, spent: float) -> tuple[bool, str]:
    """Tell whether it has converged, and why, after `spent` ns."""
    passed = f"{findings.covered}, each state was visited many times, the errors are small, and the two halves agree"
    if not (found := worries(findings)):
        return conclude([], passed, findings.remarks)
    growth = float(np.clip((findings.largest_error / (0.7 * _LARGEST_ERROR)) ** 2, 2, 4))
    further = max(round(growth * spent), _FEWEST_NS)
    return conclude(
        found, passed, [f"The {spent:g} ns did not suffice. To go on, repeat the command with --ns {further}."]
    )


def _of_rare_states(rare: Mapping[str, int]) -> list[str]:
    sentences = []
    for state in sorted(rare, key=rare.__getitem__)[:_MOST_NAMED]:
        often = {0: "no visit", 1: "1 visit"}.get(rare[state], f"{rare[state]} visits")
        sentences.append(
            f"The last round made {often} to {state}. A reliable population needs at least {FEWEST_VISITS}."
        )
    if len(rare) > _MOST_NAMED:
        sentences.append(f"In all, {len(rare)} states had too few visits.")
    return sentences


def _of_slow_variables(spans: Mapping[str, float]) -> list[str]:
    """Name the slowest, if it is too slow. Such a motion can trap a run, which then agrees with itself and is wrong."""
    slowest = min(spans, key=spans.__getitem__, default=None)
    if slowest is None or spans[slowest] >= _FEWEST_AUTOCORRELATION_TIMES:
        return []
    return [
        f"{slowest} changes too slowly for this run: the frames in use span {int(spans[slowest])} of its "
        f"autocorrelation times, and need at least {_FEWEST_AUTOCORRELATION_TIMES}."
    ]
