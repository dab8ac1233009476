"""Wells, states and the verdict, on torsions whose answer is known."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import write_table

from pcavars.dynamics.exploring.history import RoundFrames
from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.judging import TorsionStateFinder
from pcavars.dynamics.exploring.torsional.wells import find_wells
from pcavars.dynamics.exploring.verdict import verdict
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.io.formats.tables.colvar import read_colvar

KT = 2.4943388
TORSIONS = Torsions(np.zeros((2, 4), int), ("a", "b"), ("phi of ALA 2", "chi1 of VAL 3"))


def energy(a, b):
    """In kT: two wells at 1 and 1 - pi, 2 kT apart; and three equal ones."""
    return 4 * np.sin(a - 1) ** 2 * 2 - np.cos(a - 1) + 3 * (1 + np.cos(3 * b))


def round_frames(a, b, name):
    """Return frames that were spread evenly, under a bias that cancels the energy."""
    path = write_table(name, "time a b r.bias", 0.2 * np.arange(len(a)), a, b, -KT * energy(a, b))
    header, *rows = Path(path).read_text().splitlines(True)
    Path(path).write_text("".join([header, *(f"#! SET min_{n} -pi\n#! SET max_{n} pi\n" for n in "ab"), *rows]))
    request = ReweightingRequest.of(300, ["r.bias"], None, (), (), (), False, False)
    return RoundFrames(weigh_tables([read_colvar(path)], ("a", "b"), request, 0), [], 0.2, False)


def judged(*rounds):
    """Return the free energy, with its verdict, of an exploration whose rounds had these angles (a, b)."""
    no_torsions = Torsions(np.zeros((0, 4), int), (), ())
    frames = [round_frames(a, b, f"COLVAR{number}") for number, (a, b) in enumerate(rounds)]
    history = TorsionHistory(None, 0.2, frames, torsions=TORSIONS, stiff=no_torsions)
    history.wells = [history.find_wells_of(label) for label in "ab"]
    finder = TorsionStateFinder(history, None)
    converged, sentences = verdict(finder.findings, 1.0)
    return replace(finder.analysis.result(), converged=converged, verdict=sentences)


@pytest.fixture(scope="module", params=range(5))
def cosine(request):
    """The wells that are found for one to three equal minima, which are 8 kT deep and shifted at random."""
    rng = np.random.default_rng(request.param)
    count = rng.integers(1, 4)
    shift = rng.uniform(-np.pi, np.pi)
    angles = rng.uniform(-np.pi, np.pi, 5000)
    wells = find_wells([(angles, np.exp(4 * np.cos(count * (angles - shift))))])
    return SimpleNamespace(wells=wells, count=count, shift=shift)


def test_wells_are_found_wherever_they_lie_on_the_circle(cosine):
    assert len(cosine.wells) == cosine.count
    assert np.cos(cosine.count * (cosine.wells.bottoms - cosine.shift)).min() > 0.85


def test_a_torsion_with_frames_all_round_has_turned(cosine):
    assert cosine.wells.has_turned


def test_each_bottom_lies_in_its_own_well(cosine):
    assert cosine.wells.assign(cosine.wells.bottoms).tolist() == list(range(cosine.count))


def test_the_summit_is_the_highest_pass_between_wells(cosine):
    expected = 7.5 if cosine.count > 1 else 0
    assert cosine.wells.summit == pytest.approx(expected, abs=1)


def test_hovering_on_a_border_reaches_no_other_well(cosine, rng):
    wells = cosine.wells
    hovering = np.append(wells.bottoms[0], wells.borders[0] + 0.2 * rng.normal(size=50).clip(-1, 1))
    assert not wells.last_reached(hovering).any()


def test_states_join_the_wells_of_all_torsions(rng):
    result = judged(rng.uniform(-np.pi, np.pi, (2, 40_000)))
    assert result.converged
    assert [state.free_energy / KT for state in result.states] == pytest.approx([0, 0, 0, 1.93, 1.93, 1.93], abs=0.2)
    assert all(state.place.startswith("phi of ALA 2 at 55 degrees, chi1 of VAL 3") for state in result.states[:3])


def test_a_last_round_that_agrees_with_itself_but_lacks_a_state_has_not_converged(rng):
    everywhere, (a, b) = rng.uniform(-np.pi, np.pi, (2, 2, 20_000))
    result = judged(everywhere, (1 + a / 3, b))
    assert not result.converged
    assert "no visit to the state with phi of ALA 2 at -125" in result.verdict


def test_a_torsion_that_never_turned_is_named_with_its_gap(rng):
    _, (a, b) = rng.uniform(-np.pi, np.pi, (2, 2, 20_000))
    result = judged((1 + a / 3, b))
    assert not result.converged
    assert "phi of ALA 2 never turned: no frame has it between 115 and 355" in result.verdict
    assert "chi1 of VAL 3 never" not in result.verdict
    assert "--ns 2" in result.verdict


def test_a_torsion_that_changes_too_slowly_is_named(rng):
    slow = np.angle(np.exp(1j * np.linspace(0, 5 * np.pi, 20_000)))
    assert "chi1 of VAL 3 changes too slowly" in judged((rng.uniform(-np.pi, np.pi, 20_000), slow)).verdict


def test_a_sign_that_fes_finds_stands_in_the_verdict(rng):
    a, b = rng.uniform(-np.pi, np.pi, (2, 40_000))
    is_late = np.arange(len(a)) > len(a) / 2
    moves_to_low_well = is_late & (np.cos(a - 1) < 0) & (rng.random(len(a)) < 0.9)
    result = judged((np.angle(np.exp(1j * (a + np.pi * moves_to_low_well))), b))
    assert "drifts" in result.verdict
