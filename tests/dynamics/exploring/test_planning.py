"""What an exploration does next, as a table of situations. Times are in ps."""

from pathlib import Path

import pytest

from pcavars.dynamics.exploring.ledger import Ledger, Round
from pcavars.dynamics.exploring.planning import ExplorationStatus, next_step
from pcavars.dynamics.exploring.verdict import Findings

COVER = ("cover", 500)
LEARNT = ("learnt", 1000)


def decide(*rounds, budget=100_000, is_stuck=False, error=0.1, has_worries=False, fewest_visits=None):
    """Plan for a cover of 500 ps, one walker and a goal of 0.2 kT."""
    entries = tuple(Round(n, kind, until, "") for n, (kind, until) in enumerate(rounds, 1))
    rare = {} if fewest_visits is None else {"state B": fewest_visits}
    findings = Findings(error, rare, faults=["a worry"] if has_worries else [])
    is_judged = bool(rounds) and rounds[-1][0] == "learnt"
    ledger = Ledger(Path(), {"--walkers": 1}, 1, entries)
    return next_step(ExplorationStatus(ledger, 500, is_stuck, findings if is_judged else None), budget, 0.2)


SITUATIONS = {
    "it starts with a cover": ([], {}, COVER),
    "a cover takes at most a third of the time": ([], {"budget": 600}, ("cover", 200)),
    "a cover goes on while a torsion is stuck": ([COVER], {"is_stuck": True}, ("more", 250)),
    "after a cover it learns": ([COVER], {}, LEARNT),
    "it stops at the goal": ([COVER, LEARNT], {}, None),
    "it goes on at the goal if something worries": ([COVER, LEARNT], {"has_worries": True}, ("more", 300)),
    "it goes on near the goal": ([COVER, LEARNT], {"error": 0.3}, ("more", 300)),
    "it learns again far from the goal": ([COVER, LEARNT], {"error": 1}, ("learnt", 1500)),
    "but only once": ([COVER, LEARNT, LEARNT], {"error": 1}, ("more", 300)),
    "and not with little time left": ([COVER, LEARNT], {"error": 1, "budget": 3400}, ("more", 300)),
    "it learns again for a state that it would seldom visit": (
        [COVER, LEARNT, LEARNT],
        {"has_worries": True, "fewest_visits": 0, "budget": 6000},
        ("learnt", 1500),
    ),
    "it covers again for a stuck torsion": ([COVER, LEARNT], {"has_worries": True, "is_stuck": True}, COVER),
    "it uses up a small rest": ([COVER, LEARNT], {"error": 1, "budget": 1900}, ("more", 400)),
    "it stops at the budget": ([COVER, LEARNT], {"error": 1, "budget": 1502}, None),
}


@pytest.mark.parametrize(("rounds", "facts", "expected"), SITUATIONS.values(), ids=SITUATIONS)
def test_the_next_step(rounds, facts, expected):
    assert decide(*rounds, **facts) == expected
