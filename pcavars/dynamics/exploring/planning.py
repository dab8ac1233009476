"""What to do next: go on with the last round, start another, or stop. Times are in ps, of all walkers together."""

from typing import Literal, NamedTuple

from pcavars.dynamics.exploring.ledger import Ledger
from pcavars.dynamics.exploring.verdict import FEWEST_VISITS, Findings, worries

SHORTEST_ROUND = 5.0  # ps, of one walker
_COVER_SHARE = 1 / 3  # of the budget, at most
_STUCK_COVER_GROWTH = 1.5  # times all covers so far, while some motion has not happened
_FIRST_STRETCH = 1000.0  # of the learnt round after a cover
_GROWTH = 0.3  # of a round, from one look at it to the next
_NEW_ROUND_GROWTH = 1.5  # times the length of the learnt round that it replaces
_FAR_FROM_GOAL = 6  # a goal is far if the round would need so many times its length to reach it


class ExplorationStatus(NamedTuple):
    """Where an exploration stands.

    Attributes:
        ledger: The rounds so far.
        cover_time: The usual length in ps of one walker's cover.
        is_stuck: Whether some motion that a cover should have made has not happened yet.
        findings: What the last round shows; None if that is a cover, or if there is none.
    """

    ledger: Ledger
    cover_time: float
    is_stuck: bool = False
    findings: Findings | None = None


class NextStep(NamedTuple):
    """What to simulate next.

    Attributes:
        kind: The kind of a new round, or "more" to extend the last one.
        time: For how many ps, of all walkers together.
    """

    kind: Literal["cover", "learnt", "more"]
    time: float


def next_step(status: ExplorationStatus, budget: float, goal: float) -> NextStep | None:
    """Decide what an exploration simulates next, or return None if it should stop.

    Args:
        status: Its rounds so far, and what the last one shows.
        budget: The most simulated time in ps, of all rounds and walkers together.
        goal: The error in kT at which it stops before the budget is spent.
    """
    ledger = status.ledger
    findings = status.findings
    time_left = budget - ledger.time_spent()
    shortest = SHORTEST_ROUND * ledger.walkers
    covered = ledger.time_spent("cover")
    lacking_cover = _lacking_cover_time(status, budget)

    if not ledger.rounds:
        return NextStep("cover", lacking_cover)
    if findings is None:  # the last round is a cover
        if lacking_cover >= shortest:
            return NextStep("more", lacking_cover)
        first_stretch = min(time_left, max(_FIRST_STRETCH, covered))
        return NextStep("learnt", max(first_stretch, shortest))
    if time_left < shortest:
        return None
    if not worries(findings) and findings.largest_error <= goal:
        return None

    last_length = ledger.rounds[-1].until * ledger.walkers
    # A new round throws away the last one's frames, so it needs much more time than that one had.
    if time_left > 2 * last_length:
        if lacking_cover >= max(shortest, covered / 3):  # after --ns was raised
            wanted = max(lacking_cover, _usual_cover_time(status))
            return NextStep("cover", min(wanted, _COVER_SHARE * budget - covered))
        if _should_learn_again(ledger, findings, time_left / last_length, goal):
            return NextStep("learnt", _NEW_ROUND_GROWTH * last_length)
    stretch = max(_GROWTH * last_length, shortest)
    if time_left < 1.5 * stretch:  # less than half a stretch would remain
        return NextStep("more", time_left)
    return NextStep("more", stretch)


def _usual_cover_time(status: ExplorationStatus) -> float:
    """Return the usual length in ps of a cover, of all walkers together.

    Each walker fills the wells on its own, which takes a good part of the time that a lone walker needs.
    """
    return status.cover_time * max(1, status.ledger.walkers / 2)


def _lacking_cover_time(status: ExplorationStatus, budget: float) -> float:
    """Return how many more ps the covers should get within their share of the `budget` in ps; it may be negative."""
    covered = status.ledger.time_spent("cover")
    wanted = _usual_cover_time(status)
    if status.is_stuck:
        wanted = max(wanted, _STUCK_COVER_GROWTH * covered)
    return min(wanted, _COVER_SHARE * budget) - covered


def _should_learn_again(ledger: Ledger, findings: Findings, lengths_left: float, goal: float) -> bool:
    """Return whether to learn new biases, since the last round is far from the goal or would seldom visit some state.

    Args:
        ledger: The rounds so far, of which the last is a learnt one.
        findings: What that round shows.
        lengths_left: The time that is left, in units of that round's length.
        goal: The error in kT to reach.
    """
    rounds_since_cover = [entry.kind for entry in reversed(ledger.rounds)].index("cover")
    lengths_needed = (findings.largest_error / goal) ** 2  # an error falls with the square root of the time
    # The first biased round shows what is still slow under its biases, which a cover cannot.
    if rounds_since_cover == 1 and lengths_needed > _FAR_FROM_GOAL and lengths_left > _FAR_FROM_GOAL:
        return True
    fewest_visits = min(findings.rare.values(), default=FEWEST_VISITS)
    visits_by_the_end = (fewest_visits + 0.5) * (1 + lengths_left)
    return rounds_since_cover <= 2 and visits_by_the_end < FEWEST_VISITS
