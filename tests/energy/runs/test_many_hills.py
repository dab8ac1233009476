"""The fast ways to add up many hills give what the plain sum gives."""

import numpy as np
import pytest

from pcavars.energy.hills import sums as hill_sums
from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.reweighting import metadynamics
from pcavars.io.formats.tables.hills import Hills


def random_hills(rng, dimensions, width, count=2000):
    """Give hills whose first variable is periodic."""
    centres = rng.uniform(-np.pi, np.pi, (count, dimensions))
    ones = np.ones(count)
    domains = ((-np.pi, np.pi), *[None] * (dimensions - 1))
    factors = width * np.eye(dimensions) * ones[:, None, None]
    return Hills(
        ("HILLS",),
        tuple("abcd"[:dimensions]),
        domains,
        ones.cumsum(),
        centres,
        factors,
        ones,
        ones,
        True,
        None,
        0 * ones,
    )


def plain_sum(hills, points, counts):
    """Add up, at each point, its first `counts` hills as PLUMED's stretched Gaussians."""
    offsets = points[:, None] - hills.centres
    offsets[..., 0] = np.angle(np.exp(1j * offsets[..., 0]))
    gaussians = np.exp(-0.5 * (offsets**2).sum(axis=2) / hills.factors[0, 0, 0] ** 2)
    shapes = np.maximum(gaussians - np.exp(-6.25), 0) / (1 - np.exp(-6.25))
    return (shapes * (np.arange(len(hills.times)) < counts[:, None])).sum(axis=1)


@pytest.mark.parametrize("dimensions", [1, 3, 4])
def test_sorting_out_far_hills_changes_nothing(rng, monkeypatch, dimensions):
    monkeypatch.setattr(hill_sums, "_MANY_PAIRS", 0)
    hills = random_hills(rng, dimensions, 0.3)
    counts = rng.integers(0, 2001, 700)
    points = rng.uniform(-np.pi, np.pi, (700, dimensions))
    assert hill_sums.at_points(hills, hills.heights, points, counts) == pytest.approx(plain_sum(hills, points, counts))


@pytest.mark.parametrize(("dimensions", "width"), [(3, 0.4), (3, 0.002), (2, 0.001)])
def test_the_last_bias_is_right_on_a_grid_and_where_the_hills_are_too_narrow_for_one(
    rng, monkeypatch, dimensions, width
):
    monkeypatch.setattr(metadynamics, "_FEW_PAIRS", 0)
    hills = random_hills(rng, dimensions, width)
    (found,) = metadynamics._at_stages(Deposit(hills), hills.centres[:300], [1500])
    assert found == pytest.approx(plain_sum(hills, hills.centres[:300], np.full(300, 1500)), abs=0.02)
