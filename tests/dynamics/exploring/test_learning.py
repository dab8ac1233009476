"""What the next round biases, from frames whose torsions are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import universe_of, write_xtc

from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.learning import learn
from pcavars.dynamics.exploring.torsional.wells import Wells

TORSIONS = Torsions(np.array([[0, 1, 2, 3], [4, 5, 6, 7]]), ("a", "b"), ("a", "b"))
FRAMES = 2000


def chains(first, second):
    """Give frames (T, 8, 3) of two chains of four atoms, with these torsions."""
    frames = np.tile([[0.1, 0, 0], [0, 0, 0], [0, 0, 0.15], [0, 0, 0.15]], (len(first), 2, 1))
    for last, angles in ((3, first), (7, second)):
        frames[:, last, :2] = 0.1 * np.column_stack([np.cos(angles), np.sin(angles)])
    frames[:, 4:] += 1
    return frames


def hopping(rng, stay):
    """Give angles near 0 and pi, which change sides every `stay` frames."""
    return np.pi * (np.arange(FRAMES) // stay % 2) + rng.normal(0, 0.3, FRAMES)


def learnt(*rounds, summit=10.0, stuck=()):
    """Learn from rounds of (a, b), of which the first is a cover. a has two wells, and b has one."""
    history_rounds = []
    for number, (a, b) in enumerate(rounds):
        path = write_xtc(f"{number}.xtc", chains(a, b))
        history_rounds.append(SimpleNamespace(trajectories=[path], is_cover=number == 0, column={"a": a, "b": b}.get))
    two_wells = Wells(np.array([0.0, 3.1]), np.array([1.6, -1.6]), summit, (0, 0))
    wells = [two_wells, Wells(np.zeros(1), np.array([3.1]), 0.0, (0, 0))]
    history = SimpleNamespace(rounds=history_rounds, torsions=TORSIONS, wells=wells, slow=[0], stuck=list(stuck))
    return learn(history, universe_of([("MOL", [f"C{n}" for n in range(8)])], chains(*rounds[0])[0]), lag=5)


@pytest.fixture
def cover(rng):
    return hopping(rng, 100), rng.uniform(-np.pi, np.pi, FRAMES)


@pytest.mark.parametrize(("summit", "barrier"), [(3, 8), (10, 12), (20, 22), (50, 32)])
def test_a_slow_torsion_gets_a_barrier_a_little_above_its_own(cover, summit, barrier):
    assert learnt(cover, summit=summit).torsions == [(["a"], barrier)]


def test_the_barrier_rises_after_a_round_that_seldom_crossed(cover, rng):
    assert learnt(cover, (hopping(rng, 1500), cover[1])).torsions == [(["a"], 16)]


def test_a_stuck_torsion_gets_the_highest_barrier(cover):
    assert learnt(cover, stuck=[1]).torsions[1:] == [(["b"], 32)]


def test_the_components_get_a_low_barrier(cover):
    assert learnt(cover).components == (["tic1"], 7)


def test_what_is_slow_only_in_a_later_round_is_learnt_too(cover, rng):
    later = [(hopping(rng, 100), hopping(rng, 170)) for _ in range(2)]
    assert learnt(cover, *later).components.labels == ["tic1", "tic2"]
