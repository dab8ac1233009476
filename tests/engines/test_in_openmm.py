"""Our inputs under the plugin openmm-plumed, with the lines of docs/engines.md."""

import numpy as np
import pytest
from documented_lines import (
    assert_the_last_row_felt_the_hills_of_both_parts,
    printed_scores,
    section,
    shell,
    write_both_inputs,
)
from helpers import (
    ALA2,
    KERNEL_2_9,
    LAMMPS,
    needs_kernel,
    needs_lammps,
    relative_error,
    saved,
)

import pcavars

pytestmark = needs_kernel

PLUGIN = """
import os, numpy as np, openmm, openmmplumed
from openmm import app

structure = app.PDBFile({structure!r})
system = app.ForceField("amber99sb.xml").createSystem(structure.topology, constraints=app.HBonds)
{line}
integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
simulation = app.Simulation(structure.topology, system, integrator, openmm.Platform.getPlatformByName("Reference"))
if os.path.exists("state.chk"):
    simulation.loadCheckpoint("state.chk")
else:
    simulation.context.setPositions(structure.positions)
frames = []
for _ in range(10):
    frames.append(simulation.context.getState(getPositions=True).getPositions(asNumpy=True)._value)
    simulation.step(100)
simulation.saveCheckpoint("state.chk")
np.save({name!r}, frames)
del simulation
"""


@needs_lammps
@pytest.mark.parametrize("action", ["stock", "pcavars"])
def test_openmm_plumed_runs_the_documented_line(action, folder):
    write_both_inputs(folder, action, "--plumed-version", "2.9")

    for name, plumed_input in (("first", "plumed.dat"), ("second", "continue.dat")):
        line = section("OpenMM", "python").replace("plumed.dat", plumed_input)
        saved("script.py", PLUGIN.format(structure=str(ALA2), line=line, name=name))
        shell("python script.py", LAMMPS, PLUMED_KERNEL=str(KERNEL_2_9), PYTHONPATH="", LD_PRELOAD="")

    frames = np.concatenate([np.load("first.npy"), np.load("second.npy")])
    assert relative_error(printed_scores(), pcavars.load(folder).project(frames)) < 1e-4
    assert_the_last_row_felt_the_hills_of_both_parts()
