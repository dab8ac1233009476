"""What to do next: go on with the last round, start another, or stop. Times are in ps, of all walkers together."""

from typing import Literal, NamedTuple

from pcavars.dynamics.exploring.ledger import Ledger
from pcavars.dynamics.exploring.verdict import FEWEST_VISITS, Findings, worries

_COVER_SHARE = 1 / 3  # of all time, at most
_GROWTH = 0.3  # of a round, from one look at it to the next
_FIRST_STRETCH = 1000.0
_FAR = 6  # times the length of a round
SHORTEST = 5.0  # of one walker's round


class Progress(NamedTuple):
    """Where an exploration stands: its `ledger` of rounds, and the `findings` of the last, unless that is a cover.

    cover_time: the usual length of one walker's cover. is_stuck: whether some motion has not happened yet.
    """

    ledger: Ledger
    cover_time: float
    is_stuck: bool = False
    findings: Findings | None = None


class Step(NamedTuple):
    """A new round of a `kind`, or "more" of the last one, for so much `time`."""

    kind: Literal["cover", "learnt", "more"]
    time: float


def next_step(progress: Progress, budget: float, goal: float) -> Step | None:
    """Decide what to run, or give None to stop. `goal` is the error in kT at which to stop before the `budget`."""
    ledger, findings = progress.ledger, progress.findings
    left, least = budget - ledger.spent(), SHORTEST * ledger.walkers
    covered = ledger.spent("cover")
    # Each walker fills the wells on its own, which takes a good part of the usual time.
    usual_cover = progress.cover_time * max(1, ledger.walkers / 2)
    wanted_cover = max(usual_cover, 1.5 * covered) if progress.is_stuck else usual_cover
    lacking = min(wanted_cover, _COVER_SHARE * budget) - covered

    if not ledger.rounds:
        return Step("cover", lacking)
    if findings is None:
        if lacking >= least:
            return Step("more", lacking)
        return Step("learnt", max(min(left, max(_FIRST_STRETCH, covered)), least))
    if left < least or (not worries(findings) and findings.largest_error <= goal):
        return None

    length = ledger.rounds[-1].until * ledger.walkers
    # A new round throws away the last one's frames, so it needs much more time than that one had.
    if left > 2 * length:
        if lacking >= max(least, covered / 3):  # after --ns was raised
            return Step("cover", min(max(lacking, usual_cover), _COVER_SHARE * budget - covered))
        if _should_learn_again(ledger, findings, left / length, goal):
            return Step("learnt", 1.5 * length)
    more = max(_GROWTH * length, least)
    return Step("more", left if left < 1.5 * more else more)


def _should_learn_again(ledger: Ledger, findings: Findings, lengths_left: float, goal: float) -> bool:
    """Whether the last round would not get there in the time that is left, which is so many times its own length."""
    tries = next(n for n, entry in enumerate(reversed(ledger.rounds)) if entry.kind == "cover")
    visits_by_the_end = (min(findings.rare.values(), default=FEWEST_VISITS) + 0.5) * (1 + lengths_left)
    # The first biased round shows what is still slow under its biases, which a cover cannot.
    is_far = (findings.largest_error / goal) ** 2 > _FAR and lengths_left > _FAR
    return (is_far and tries == 1) or (visits_by_the_end < FEWEST_VISITS and tries <= 2)
