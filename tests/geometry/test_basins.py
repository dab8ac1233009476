"""Basins of training values."""

import numpy as np
import pytest

from pcavars.geometry.basins import split_basins
from pcavars.plumed.biases.training import training_range_of

CENTRES = [[0], [0, 1], [0, 0.6, 5]]


def values_around(centres, rng):
    return np.concatenate([rng.normal(centre, 0.1, 500) for centre in centres])


@pytest.mark.parametrize("centres", CENTRES)
def test_each_basin_is_found(rng, centres):
    basins = split_basins(values_around(centres, rng), 50)
    assert [basin.mean() for basin in basins] == pytest.approx(centres, abs=0.03)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("centres", CENTRES)
def test_the_width_is_the_spread_inside_a_basin(rng, centres, shuffled):
    values = values_around(centres, rng)
    if shuffled:
        values = rng.permutation(values)
    assert training_range_of(values).basin == pytest.approx(0.1, rel=0.15)
