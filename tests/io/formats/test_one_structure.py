"""Single structures, read back by OpenMM."""

import numpy as np
import pytest
from helpers import ALA2, saved

from pcavars.dynamics.running.structure import read_structure
from pcavars.io.formats.structures.one_structure import amber_lines, gro_lines, pdb_lines
from pcavars.io.topology.topology import Topology


@pytest.mark.parametrize(("ending", "lines"), [("pdb", pdb_lines), ("gro", gro_lines), ("rst7", amber_lines)])
@pytest.mark.parametrize("size", [0, 1])
def test_positions_and_a_skewed_box_come_back(rng, ending, lines, size):
    positions, box = rng.uniform(-9, 9, (22, 3)), size * np.array([[4, 0, 0], [1, 5, 0], [-1.5, 2, 6]])
    path = saved(f"x.{ending}", "".join(lines(Topology(ALA2).table(np.arange(22)), positions, box)))
    found, found_box, *_ = read_structure(path)
    assert found == pytest.approx(positions, abs=6e-4)
    assert found_box == pytest.approx(box, abs=2e-3) if size else found_box is None
