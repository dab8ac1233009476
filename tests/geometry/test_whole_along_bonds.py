"""Making molecules whole along their bonds."""

import numpy as np
import pytest
from helpers import wrapped
from hypothesis import given
from hypothesis import strategies as st

from pcavars.geometry.periodic import whole_along_bonds


@given(st.integers(0, 1000))
def test_a_branched_molecule_longer_than_a_skewed_box_gets_its_shape_back(seed):
    rng = np.random.default_rng(seed)
    box = np.array([[2.0, 0, 0], [0.9, 2, 0], [-0.8, 0.7, 2]])
    parents = [max(atom - rng.integers(1, 4), 0) for atom in range(60)]
    positions = np.zeros((60, 3))
    for atom in range(1, 60):
        positions[atom] = positions[parents[atom]] + rng.uniform(-0.1, 0.3, 3)
    order = rng.permutation(60)
    bonds = np.argsort(order)[np.column_stack([parents[1:], range(1, 60)])]
    whole = whole_along_bonds(wrapped(positions[order], box), bonds, box)
    assert whole - whole[0] == pytest.approx(positions[order] - positions[order[0]])
