"""Derivatives by central differences."""

import numpy as np
from helpers import write_colvar

import pcavars


def test_numerical_derivatives_by_columns_are_the_components(rng):
    table = write_colvar("COLVAR", ["x", "y", "z"], rng.normal(size=(50, 3)) * [3, 2, 1])
    model = pcavars.PCA(table).run().model
    slopes = model.derivatives(table, frames=[7], numerical=True).arguments
    assert np.allclose(slopes[0, :2], model.components, atol=1e-7)
