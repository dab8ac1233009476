"""Pairing COLVAR files with trajectories, for a model whose one feature does not show the biased motion."""

import numpy as np
import pytest
from helpers import atom_lines, cli, helix, refused, saved, write_table, write_xtc

WEIGHING = ["--reweight", "COLVAR.0", "COLVAR.1", "--temperature", 300]


@pytest.fixture(autouse=True)
def runs(rng):
    """Two runs that print the distance of the first atoms, and a model of the distance of the last ones."""
    for number in range(2):
        frames = helix(8) + 0.02 * rng.normal(size=(200, 8, 3))
        write_xtc(f"run{number}.xtc", frames)
        pc1 = np.linalg.norm(frames[:, 0] - frames[:, 1], axis=1)
        write_table(f"COLVAR.{number}", "time pc1 opes.bias", np.arange(200), pc1, rng.normal(size=200))
    cli("build", saved("top.pdb", atom_lines(helix(8))), "run0.xtc", "--distances", "7,8", "-o", "model")


def test_the_right_files_get_no_warning():
    assert "warning" not in cli("project", "model", "run0.xtc", "run1.xtc", *WEIGHING).err


def test_files_in_another_order_are_refused():
    assert "in the order of their trajectories" in refused("project", "model", "run1.xtc", "run0.xtc", *WEIGHING)
