"""Frame weights, given or undone from a bias."""

import numpy as np
import pytest
from helpers import (
    atom_lines,
    cli,
    refused,
    relative_error,
    saved,
    write_colvar,
    write_xtc,
)

import pcavars
from pcavars import PCA


def test_weights_count_like_repeated_frames(frames, rng):
    repeats = rng.integers(0, 4, len(frames))
    weighted = PCA(frames, weights=repeats).run()
    repeated = PCA(np.repeat(frames, repeats, axis=0)).run()
    assert np.allclose(weighted.components, repeated.components, atol=1e-7)
    assert np.allclose(weighted.explained_variance, repeated.explained_variance)


def test_reweighting_undoes_a_known_bias(rng):
    # A bias of -x^2/(2 * 2^2) * 3 kT widens a unit Gaussian to a deviation of 2.
    x, y = rng.normal(size=(2, 40_000)) * [[2.0], [0.5]]
    bias = -3 / 8 * x**2 * 0.00831446 * 300
    write_colvar(
        "COLVAR", ["x", "y", "metad.bias", "metad.rbias", "wall.bias"], np.column_stack([x, y, y, bias / 2, bias / 2])
    )
    cli("build", "COLVAR", "--columns", "x,y", "--reweight", "COLVAR", "--temperature", 300, "-o", "out")
    assert pcavars.load("out").eigenvalues == pytest.approx([1, 0.25], rel=0.03)


@pytest.fixture
def top(frames):
    return saved("top.pdb", atom_lines(frames[0]))


@pytest.fixture
def trajectory(frames):
    return write_xtc("run.xtc", frames, timestep=3.0)


def test_a_bias_is_matched_to_frames_by_time(top, trajectory, frames, rng):
    bias = rng.normal(size=3 * len(frames))
    weights = pcavars.BiasWeights(write_colvar("COLVAR", ["opes.bias"], bias), 300)
    expected = PCA(trajectory, topology=top, weights=np.exp(bias[::3] / (0.00831446261815 * 300))).run(step=2)
    found = PCA(trajectory, topology=top, weights=weights).run(step=2)
    assert relative_error(found.projections, expected.projections) < 1e-8


def test_a_table_that_ends_before_its_frames_is_refused(top, trajectory, rng):
    write_colvar("COLVAR", ["opes.bias"], rng.normal(size=100))
    message = refused("build", top, trajectory, "--reweight", "COLVAR", "--temperature", 300, "-o", "out")
    assert "no row at 102 ps" in message
