"""What to do next: go on with the last round, start another, or stop. Times are in ps, of all walkers together."""

from typing import Literal, NamedTuple

from pcavars.dynamics.exploring.history import History
from pcavars.dynamics.exploring.torsional.judging import FEWEST_VISITS, Judgement
from pcavars.dynamics.exploring.ledger import Ledger

_COVER, _COVER_EACH = 300.0, 100.0  # at least: once, and for each torsion
_COVER_SHARE = 1 / 3  # of all time, at most
_GROWTH = 0.3  # of a round, from one look at it to the next
_FIRST_STRETCH = 1000.0
_FAR = 6  # times the length of a round
SHORTEST = 5.0  # of one walker's round


class Step(NamedTuple):
    """A new round of a `kind`, or "more" of the last one, for so much `time`."""

    kind: Literal["cover", "learnt", "more"]
    time: float


def next_step(ledger: Ledger, history: History, judgement: Judgement | None, budget: float, goal: float) -> Step | None:
    """`judgement` is of the last round, unless that is a cover. `goal` is the error in kT at which to stop early."""
    left, least = budget - ledger.spent(), SHORTEST * ledger.walkers
    if left < least and judgement is not None:
        return None
    # Each walker fills the wells on its own, which takes a good part of the usual time.
    usual = (_COVER + _COVER_EACH * len(history.torsions.labels)) * max(1, ledger.walkers / 2)
    covered, is_covering = ledger.spent("cover"), bool(ledger.rounds) and judgement is None
    wanted = max(usual, 1.5 * covered) if history.stuck else usual
    lacking = min(wanted, _COVER_SHARE * budget) - covered
    if not ledger.rounds:
        return Step("cover", lacking)
    length = ledger.rounds[-1].until * ledger.walkers
    if is_covering and lacking >= least:
        return Step("more", lacking)
    if judgement is None:
        return Step("learnt", max(min(left, max(_FIRST_STRETCH, covered)), least))
    if not judgement.worries and judgement.largest_error <= goal:
        return None
    # A new round throws away the last one's frames, so it needs much more time than that one had.
    if left > 2 * length:
        if lacking >= max(least, covered / 3):  # after --ns was raised
            return Step("cover", min(max(lacking, usual), _COVER_SHARE * budget - covered))
        tries = next(n for n, own in enumerate(reversed(ledger.rounds)) if own.kind == "cover")
        visits = (min(judgement.rare.values(), default=FEWEST_VISITS) + 0.5) * (1 + left / length)  # by the end
        # The first biased round shows what is still slow under the torsions' biases, which a cover cannot.
        is_far = (judgement.largest_error / goal) ** 2 > _FAR and left > _FAR * length
        if (is_far and tries == 1) or (visits < FEWEST_VISITS and tries <= 2):
            return Step("learnt", 1.5 * length)
    more = max(_GROWTH * length, least)
    return Step("more", left if left < 1.5 * more else more)
