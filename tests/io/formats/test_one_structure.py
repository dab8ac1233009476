"""Single structures, read back by OpenMM."""

import numpy as np
import pytest
from helpers import ALA2, saved

from pcavars.dynamics.running.structure import read_structure
from pcavars.io.formats.structures.one_structure import amber_lines, gro_lines, pdb_lines
from pcavars.io.topology.topology import Topology

SKEWED_BOX = np.array([[4, 0, 0], [1, 5, 0], [-1.5, 2, 6]])
in_each_format = pytest.mark.parametrize(
    ("ending", "lines"), [("pdb", pdb_lines), ("gro", gro_lines), ("rst7", amber_lines)]
)


@pytest.fixture(scope="module")
def atoms():
    return Topology(ALA2).table(np.arange(22))


@in_each_format
def test_positions_and_a_skewed_box_come_back(atoms, rng, ending, lines):
    positions = rng.uniform(-9, 9, (22, 3))
    found, found_box, *_ = read_structure(saved(f"x.{ending}", "".join(lines(atoms, positions, SKEWED_BOX))))
    assert found == pytest.approx(positions, abs=6e-4)
    assert found_box == pytest.approx(SKEWED_BOX, abs=2e-3)


@in_each_format
def test_a_box_of_zeros_comes_back_as_none(atoms, rng, ending, lines):
    positions = rng.uniform(-9, 9, (22, 3))
    found, found_box, *_ = read_structure(saved(f"x.{ending}", "".join(lines(atoms, positions, np.zeros((3, 3))))))
    assert found == pytest.approx(positions, abs=6e-4)
    assert found_box is None
