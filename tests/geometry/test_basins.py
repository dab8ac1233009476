"""Basins of training values."""

import numpy as np
import pytest

from pcavars.geometry.basins import split_basins
from pcavars.plumed.biases.training import spread_of


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("centres", [[0], [0, 1], [0, 0.6, 5]])
def test_the_width_is_the_spread_inside_a_basin(rng, centres, shuffled):
    values = np.concatenate([rng.normal(centre, 0.1, 500) for centre in centres])
    assert spread_of(rng.permutation(values) if shuffled else values).basin == pytest.approx(0.1, rel=0.15)
    assert [basin.mean() for basin in split_basins(values, 50)] == pytest.approx(centres, abs=0.03)
