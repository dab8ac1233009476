"""Wells, states and the verdict, on torsions whose answer is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import write_table

from pcavars.dynamics.exploring.history import Seen
from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.judging import Judgement
from pcavars.dynamics.exploring.torsional.wells import find_wells
from pcavars.dynamics.exploring.verdict import verdict
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.io.formats.tables.colvar import read_colvar

KT = 2.4943388
TORSIONS = Torsions(np.zeros((2, 4), int), ("a", "b"), ("phi of ALA 2", "chi1 of VAL 3"))


def energy(a, b):
    """In kT: two wells at 1 and 1 - pi, 2 kT apart; and three equal ones."""
    return 4 * np.sin(a - 1) ** 2 * 2 - np.cos(a - 1) + 3 * (1 + np.cos(3 * b))


def seen(a, b, name="COLVAR"):
    """Frames that were spread evenly, under a bias that cancels the energy."""
    path = write_table(name, "time a b r.bias", 0.2 * np.arange(len(a)), a, b, -KT * energy(a, b))
    header, *rows = Path(path).read_text().splitlines(True)
    Path(path).write_text("".join([header, *(f"#! SET min_{n} -pi\n#! SET max_{n} pi\n" for n in "ab"), *rows]))
    request = ReweightingRequest.of(300, ["r.bias"], None, (), (), (), False, False)
    return Seen(weigh_tables([read_colvar(path)], ("a", "b"), request, 0), [], 0.2, False)


def judged(*rounds):
    no_torsions = Torsions(np.zeros((0, 4), int), (), ())
    all_seen = [seen(*angles, name=f"COLVAR{n}") for n, angles in enumerate(rounds)]
    history = TorsionHistory(None, 0.2, all_seen, torsions=TORSIONS, stiff=no_torsions)
    history.wells = [find_wells((own.column(label), own.weights) for own in history.rounds) for label in "ab"]
    judgement = Judgement(history, None)
    converged, sentences = verdict(judgement.findings, 1.0)
    return replace(judgement.analysis.result(), converged=converged, verdict=sentences)


@pytest.mark.parametrize("seed", range(5))
def test_wells_are_found_wherever_they_lie_on_the_circle(seed):
    rng = np.random.default_rng(seed)
    count, shift, angles = rng.integers(1, 4), rng.uniform(-np.pi, np.pi), rng.uniform(-np.pi, np.pi, 5000)
    wells = find_wells([(angles, np.exp(4 * np.cos(count * (angles - shift))))])
    assert len(wells) == count and wells.has_turned and np.cos(count * (wells.bottoms - shift)).min() > 0.85
    assert (wells.of(wells.bottoms) == np.arange(count)).all() and wells.summit == pytest.approx(
        7.5 * (count > 1), abs=1
    )
    hovering = np.append(wells.bottoms[0], wells.borders[0] + 0.2 * rng.normal(size=50).clip(-1, 1))
    assert not wells.last_reached(hovering).any()


def test_states_join_the_wells_of_all_torsions(rng):
    result = judged(rng.uniform(-np.pi, np.pi, (2, 40_000)))
    assert result.converged and len(result.states) == 6
    assert [state.free_energy / KT for state in result.states] == pytest.approx([0, 0, 0, 1.93, 1.93, 1.93], abs=0.2)
    assert all(state.place.startswith("phi of ALA 2 at 55 degrees, chi1 of VAL 3") for state in result.states[:3])


def test_a_last_round_that_agrees_with_itself_but_lacks_a_state_has_not_converged(rng):
    everywhere, (a, b) = rng.uniform(-np.pi, np.pi, (2, 2, 20_000))
    result = judged(everywhere, (1 + a / 3, b))
    assert not result.converged and "no visit to the state with phi of ALA 2 at -125" in result.verdict
    result = judged((1 + a / 3, b))
    assert not result.converged and "phi of ALA 2 never turned: no frame has it between 115 and 355" in result.verdict
    assert "chi1 of VAL 3 never" not in result.verdict and "--ns 2" in result.verdict


def test_a_torsion_that_changes_too_slowly_is_named(rng):
    slow = np.angle(np.exp(1j * np.linspace(0, 5 * np.pi, 20_000)))
    assert "chi1 of VAL 3 changes too slowly" in judged((rng.uniform(-np.pi, np.pi, 20_000), slow)).verdict


def test_a_sign_that_fes_finds_stands_in_the_verdict(rng):
    a, b = rng.uniform(-np.pi, np.pi, (2, 40_000))
    moves = (np.arange(len(a)) > len(a) / 2) & (np.cos(a - 1) < 0) & (rng.random(len(a)) < 0.9)
    result = judged((np.angle(np.exp(1j * (a + np.pi * moves))), b))
    assert "drifts" in result.verdict
