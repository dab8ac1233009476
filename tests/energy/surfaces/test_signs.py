"""The limits behind the verdict, and the size of its error bars."""

import numpy as np
import pytest
from langevin import KT

import pcavars
from pcavars.energy.surfaces import blocks, reweighted
from pcavars.energy.surfaces.result import State
from pcavars.energy.surfaces.verdict import describe_drift, describe_small_samples


def two_states(error=0.1):
    return [State("A", 0.0, 0.0, ""), State("B", 5.0, error, "")]


@pytest.mark.parametrize(("error", "signs"), [(0.9, 0), (1.1, 1)])
def test_an_error_over_one_kt_is_a_sign(error, signs):
    level = np.array([0.0, 5.0])
    assert len(list(describe_drift(two_states(error * KT), level, level, KT, ""))) == signs


@pytest.mark.parametrize(("frames", "signs"), [(21, 0), (19, 1)])
def test_under_twenty_effective_frames_in_a_state_are_a_sign(frames, signs):
    assert len(list(describe_small_samples(1000, two_states(), np.array([1000, frames])))) == signs


def test_the_error_of_few_blocks_has_students_factor(monkeypatch, rng):
    monkeypatch.setattr(reweighted, "block_counts", lambda *_: [blocks.FEWEST_BLOCKS])
    shares = np.array([0.3, 0.4, 0.6, 0.7])
    is_in_b = np.concatenate([rng.permutation(np.arange(6000) < 6000 * share) for share in shares])
    x = is_in_b + rng.normal(0, 0.01, 24_000)
    result = pcavars.free_energy(x, "x", 300, states=["A:x=:0.5", "B:x=0.5:"])
    plain = KT * 4 * shares.std(ddof=1) / 2  # the slope of ln(p / (1 - p)) at one half, times the error of p
    assert result.states[1].error / plain == pytest.approx(1.197, abs=0.02)  # the t that covers 68% with 3 degrees
