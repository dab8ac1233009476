"""Our inputs in GROMACS and under MPI, with the lines of docs/engines.md."""

import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from documented_lines import (
    PAGE,
    assert_the_last_row_felt_the_hills_of_both_parts,
    printed_scores,
    section,
    shell,
    write_both_inputs,
)
from helpers import (
    ALA2,
    GROMACS,
    HEAVY,
    KERNEL_2_10,
    RUNS,
    cli,
    gmx,
    needs_gromacs,
    needs_kernel,
    projected,
    read_xtc,
    relative_error,
    saved,
    write_xtc,
)

import pcavars

pytestmark = needs_kernel

MDP = """
integrator = sd
tc-grps = System
tau-t = 1
ref-t = 300
constraints = h-bonds
dt = 0.002
nsteps = 1000
nstxout-compressed = 100
compressed-x-precision = 1e6
gen-vel = yes
"""


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with md.tpr, in which the molecule lies at a corner of its box, and with a model of a free run."""
    with chdir(tmp_path_factory.mktemp("gromacs")):
        saved("g.pdb", ALA2.read_text().replace(" C   NME", " CH3 NME"))
        gmx("pdb2gmx", "-f", "g.pdb", "-o", "g.gro", "-ff", "amber99sb", "-water", "none", "-ignh")
        gmx("editconf", "-f", "g.gro", "-o", "box.gro", "-box", 3, "-center", 0, 0, 0)
        gmx("grompp", "-f", saved("md.mdp", MDP), "-c", "box.gro", "-o", "md.tpr")
        gmx("mdrun", "-s", "md.tpr", "-deffnm", "free", "-nt", 1, "-nsteps", 3000)
        cli("build", "box.gro", "free.xtc", "--select", HEAVY, "-o", "model")
        return Path.cwd()


@needs_gromacs
@pytest.mark.parametrize(("action", "kernel"), [("stock", KERNEL_2_10), ("pcavars", None)])
def test_gromacs_runs_the_documented_lines_across_the_edge_of_its_box(action, kernel, prepared, monkeypatch):
    if kernel:
        monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    write_both_inputs("model", action)
    first, second = section("GROMACS", "sh").splitlines()

    shell(f"{first} -ntmpi 1", GROMACS)
    shell(f"gmx convert-tpr -s md.tpr -nsteps 2000 -o md.tpr; {second} -ntmpi 1", GROMACS)

    assert relative_error(printed_scores(), projected("model", "md.xtc")) < 1e-4
    assert len(printed_scores()) == 21
    assert_the_last_row_felt_the_hills_of_both_parts()


@needs_gromacs
def test_walkers_under_mpi_share_their_hills_also_when_continued(folder):
    words = ["plumed", folder, "--action", "stock", "--bias", "metad", "--pace", 1, "--stride", 1, "--walkers", "mpi"]
    command = re.search(r"mpirun .*", PAGE)[0].replace("mpirun", "mpirun --oversubscribe")
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    frames = read_xtc(RUNS[0])[0][:80].reshape(2, 2, 20, -1, 3)  # walker, part, frame

    for part, flags in enumerate([[], ["--restart", "--force"]]):
        cli(*words, *flags, "-o", "plumed.dat")
        for walker in (0, 1):
            write_xtc(f"run.{walker}.xtc", frames[walker, part])
        shell(f"{command} --initial-step {20 * part}", GROMACS, PLUMED_KERNEL=str(KERNEL_2_10), **as_root)

    for walker in (0, 1):
        offline = pcavars.load(folder).project(np.concatenate(frames[walker]))
        assert relative_error(printed_scores(f"COLVAR.{walker}"), offline) < 1e-4
        assert_the_last_row_felt_the_hills_of_both_parts(f"COLVAR.{walker}")
    assert len(np.loadtxt("HILLS")) == 2 * 38  # a part's first step lays none
