"""Our inputs in LAMMPS, with the lines of docs/engines.md."""

import shutil
from contextlib import chdir
from pathlib import Path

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
    KERNEL_2_9,
    LAMMPS,
    cli,
    helix,
    needs_kernel,
    needs_lammps,
    projected,
    relative_error,
    saved,
)

pytestmark = needs_kernel

CHAIN = """
units real
atom_style bond
{start}
bond_style harmonic
bond_coeff 1 50 3.8
pair_style lj/cut 10
pair_coeff 1 1 0.5 4.0
timestep 5
fix move all nve
fix heat all langevin 300 300 1000 7
{fix}
dump frames all custom 100 {name}.lammpstrj id type xu yu zu
dump_modify frames sort id format float %.7f
run {steps}
write_restart {name}.restart
"""


def lammps(name, start, fix="", steps=1000):
    """Run the chain from the commands in `start`, which leaves NAME.lammpstrj and NAME.restart."""
    saved("in.lammps", CHAIN.format(name=name, start=start, fix=fix, steps=steps))
    shell("lmp -in in.lammps", LAMMPS, PLUMED_KERNEL=str(KERNEL_2_9))


def chain_data():
    """The data file of a helix of ten beads."""
    lines = ["a chain", "", "10 atoms", "9 bonds", "1 atom types", "1 bond types", ""]
    lines += [f"-30 30 {axis}lo {axis}hi" for axis in "xyz"]
    lines += ["", "Masses", "", "1 50", "", "Atoms", ""]
    lines += [f"{n} 1 1 {x} {y} {z}" for n, (x, y, z) in enumerate(10 * helix(10), 1)]
    lines += ["", "Bonds", "", *(f"{n} 1 {n} {n + 1}" for n in range(1, 10)), ""]
    return "\n".join(lines)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with free.restart, from a free run of the chain, and with a model of that run."""
    with chdir(tmp_path_factory.mktemp("lammps")):
        saved("chain.data", chain_data())
        lammps("free", "read_data chain.data", steps=5000)
        cli("build", "chain.data", "free.lammpstrj", "--select", "type 1", "-o", "model")
        return Path.cwd()


@needs_lammps
@pytest.mark.parametrize("action", ["stock", "pcavars"])
def test_lammps_runs_the_documented_line_on_a_chain_of_beads(action, prepared):
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    write_both_inputs("model", action, "--plumed-version", "2.9")
    fix = section("LAMMPS", "text")

    lammps("first", "read_restart free.restart\nreset_timestep 0", fix)
    lammps("second", "read_restart first.restart", fix.replace("plumed.dat", "continue.dat"))

    offline = np.concatenate([projected("model", "first.lammpstrj"), projected("model", "second.lammpstrj")[1:]])
    assert relative_error(printed_scores(), offline) < 1e-4
    assert len(offline) == 21
    assert_the_last_row_felt_the_hills_of_both_parts()
