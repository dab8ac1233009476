"""A start without names, as an Amber restart file, for the user's own System."""

import numpy as np
from helpers import ALA2, RUNS, cli, columns_of
from openmm import app
from runs import PHI, alanine, run, write_system


def test_a_pdb_file_names_the_atoms_of_a_restart_file(folder):
    system = write_system("system.xml", alanine()[0], constraints=app.HBonds)
    cli("pick", folder, RUNS[1], "--topology", ALA2, "--spread", 1, "--format", "rst7", "-o", "starts")
    text = PHI + "PRINT ARG=phi FILE=COLVAR\n"
    run(text, 0.0001, "--system", system, "--topology", ALA2, structure="starts/start.0.rst7")
    assert np.all(columns_of("job/COLVAR")["phi"] > 0)  # the basin of that trajectory, and not that of the PDB file
