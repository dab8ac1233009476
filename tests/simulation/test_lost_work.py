"""Writes that fail, kills, and what a continued run remembers."""

import resource
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, columns_of, needs_kernel, process, saved
from runs import METAD, PHI, QUICK, run

from pcavars.simulation.checkpoint import read_checkpoint

pytestmark = needs_kernel


def run_within(size, ns):
    """Run with a limit on the size of each file, which the checkpoint and the frames stay under."""
    words = ["run", ALA2, "--plumed", "job/plumed.dat", "--ns", ns, *QUICK, "--frame-interval", 5]
    limit = (resource.RLIMIT_FSIZE, (size, size))
    return process(sys.executable, "-m", "pcavars", *words, preexec_fn=lambda: resource.setrlimit(*limit))


@pytest.mark.parametrize(
    ("line", "file", "rows"),
    [
        (METAD.replace("PACE=50", "PACE=10"), "HILLS", 500),
        ("PRINT ARG=phi STRIDE=2 FILE=COLVAR", "COLVAR", 2501),
        ("DUMPFORCES ARG=phi STRIDE=2 FILE=FORCES", "FORCES", 2501),
    ],
)
def test_a_write_that_fails_stops_the_run_and_nothing_is_missing_later(line, file, rows):
    Path("job").mkdir()
    saved("job/plumed.dat", f"{PHI}{line}\n")
    failed = run_within(20_000, 0.01)
    assert failed.returncode == 1
    assert f"not all that was written reached job/{file}" in failed.stderr
    run(None, 0.01, "--frame-interval", 5)
    assert len(np.loadtxt(f"job/{file}")) == rows


def test_a_compressed_table_is_cut_back_to_its_checkpoint():
    run(f"{PHI}PRINT ARG=phi STRIDE=5 FILE=COLVAR.gz\n", 0.001)
    checkpoint = Path("job/run.chk").read_bytes()
    run(None, 0.002)
    saved("job/run.chk", checkpoint)
    saved("job/COLVAR.gz", Path("job/COLVAR.gz").read_bytes()[:-20])
    run(None, 0.003)
    assert np.loadtxt("job/COLVAR.gz")[:, 0] == pytest.approx(0.01 * np.arange(301))


def test_hills_that_other_walkers_read_are_never_cut():
    run(f"{PHI}{METAD} WALKERS_N=2 WALKERS_ID=0 WALKERS_DIR=. WALKERS_RSTRIDE=50\n", 0.001)
    checkpoint = Path("job/run.chk").read_bytes()
    run(None, 0.002)
    saved("job/run.chk", checkpoint)
    read_by_others = Path("job/HILLS.0").read_bytes()
    run(None, 0.0015)
    assert Path("job/HILLS.0").read_bytes().startswith(read_by_others)


def test_the_acceleration_factor_goes_on():
    run(f"{PHI}{METAD} ACCELERATION\nPRINT ARG=m.bias,m.acc FILE=COLVAR\n", 0.003)
    assert "warning" not in run(None, 0.004).err
    printed = columns_of("job/COLVAR")
    assert printed["m.acc"][-1] == pytest.approx(np.exp(printed["m.bias"][1:] / 2.494339).mean(), rel=0.005)


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("r: MOVINGRESTRAINT ARG=phi STEP0=0 AT0=-1 KAPPA0=50 STEP1=500 AT1=1\nPRINT ARG=r.work FILE=W", "its work"),
        ("r: ABMD ARG=phi TO=1 KAPPA=5", "ABMD r forgets"),
    ],
)
def test_what_cannot_go_on_is_named(lines, named):
    assert "warning" not in run(f"{PHI}{lines}\n", 0.0002).err
    assert named in run(None, 0.0004).err


def test_work_that_nothing_uses_gets_no_warning():
    run(f"{PHI}r: MOVINGRESTRAINT ARG=phi STEP0=0 AT0=-1 KAPPA0=50 STEP1=500 AT1=1\n", 0.0002)
    assert "warning" not in run(None, 0.0004).err


def test_an_expanded_ensemble_goes_on_from_before_its_first_row():
    run("e: ENERGY\nt: ECV_MULTITHERMAL ARG=e TEMP_MAX=600\nOPES_EXPANDED ARG=t.* PACE=50\n", 0.0002)
    run(None, 0.0004)
    assert read_checkpoint(Path("job/run.chk")).step == 200
