"""`verify --topology`, for a system in which the model's atoms have other numbers."""

import numpy as np
import pytest
from helpers import ALA2, RUNS, attempt, cli, needs_kernel, read_xtc, saved, write_xtc

pytestmark = needs_kernel
IN_OTHER_SYSTEM = ["other.xtc", "--topology", "other.pdb"]
ION = "HETATM    1 NA    NA B   9      30.000  30.000  30.000  1.00  0.00          NA\n"


@pytest.fixture(autouse=True)
def other_system():
    """Alanine dipeptide after an ion, so that each atom's number is one higher."""
    atoms = [line for line in ALA2.read_text().splitlines(keepends=True) if line.startswith(("ATOM", "HETATM"))]
    saved("other.pdb", "".join([ION, *atoms]))
    write_xtc("other.xtc", np.insert(read_xtc(RUNS[0])[0][:5], 0, 3.0, axis=1))


def test_an_input_with_that_systems_numbers_passes(folder):
    cli("plumed", folder, "--action", "stock", "--topology", "other.pdb", "-o", "job/plumed.dat")
    assert "OK" in cli("verify", folder, *IN_OTHER_SYSTEM, "--input", "job/plumed.dat").out


def test_an_input_with_the_models_own_numbers_fails(folder):
    cli("plumed", folder, "--action", "stock", "-o", "job/plumed.dat")
    assert "FAILED" in attempt("verify", folder, *IN_OTHER_SYSTEM, "--input", "job/plumed.dat").out


def test_the_folders_own_input_passes_with_a_warning(folder):
    assert "must not be run in that system" in cli("verify", folder, *IN_OTHER_SYSTEM).err
