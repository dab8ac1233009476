"""The verdict of an exploration, as a table of findings."""

import pytest

from pcavars.dynamics.exploring.verdict import Findings, verdict

FINDINGS = {
    "small errors": (Findings(0.45), "Converged"),
    "an error over half a kT": (Findings(0.55), "The largest error of a state is 0.55 kT"),
    "a sign that fes found": (Findings(0.1, signs=["B drifts."]), "Not converged.\nB drifts."),
    "a fault of the recipe's": (Findings(0.1, faults=["phi never turned."]), "Not converged.\nphi never turned."),
    "a rare state": (Findings(0.1, rare={"state B": 1}), "1 visit to state B"),
    "many rare states": (Findings(0.1, rare=dict.fromkeys("ABCD", 2)), "In all, 4 states"),
    "a slow variable": (Findings(0.1, spans={"phi": 50, "psi": 19.5}), "psi changes too slowly"),
    "variables that are fast enough": (Findings(0.1, spans={"phi": 20}), "Converged"),
    "a remark": (Findings(0.1, remarks=["Shallow minima remain."]), "halves agree.\nShallow minima remain."),
    "an error that needs four times as long": (Findings(2.0), "--ns 12."),
}


@pytest.mark.parametrize(("findings", "expected"), FINDINGS.values(), ids=FINDINGS)
def test_the_verdict_after_three_ns(findings, expected):
    assert expected in verdict(findings, 3.0)[1]


def test_a_rare_state_stands_in_for_the_signs_that_it_causes():
    assert "drifts" not in verdict(Findings(0.1, rare={"state B": 0}, signs=["B drifts."]), 3.0)[1]
