"""Writes that fail, kills, and what a continued run remembers."""

import resource
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, columns_of, needs_kernel, process, refused, saved
from runs import METAD, PHI, QUICK, run

from pcavars import PcavarsError
from pcavars.dynamics.running import outputs, preflight
from pcavars.dynamics.running.checkpoint import read_checkpoint, write_checkpoint

pytestmark = needs_kernel


def run_within(size, ns):
    """Run with a limit on the size of each file, which the checkpoint and the frames stay under."""
    words = ["run", ALA2, "--plumed", "job/plumed.dat", "--ns", ns, *QUICK, "--frame-interval", 5]
    limit = (resource.RLIMIT_FSIZE, (size, size))
    return process(sys.executable, "-m", "pcavars", *words, preexec_fn=lambda: resource.setrlimit(*limit))


@pytest.mark.parametrize(
    ("line", "file", "rows"),
    [
        (METAD.replace("PACE=50", "PACE=10"), "HILLS", 250),
        ("PRINT ARG=phi STRIDE=2 FILE=COLVAR", "COLVAR", 1251),
        ("DUMPDERIVATIVES ARG=phi STRIDE=2 FILE=SLOPES.gz", "SLOPES.gz", 27 * 1251),
        (f"{METAD.replace('PACE=50', 'PACE=10')} UPDATE_UNTIL=99\nFLUSH STRIDE=10", "HILLS", 250),
        ("t: ECV_LINEAR ARG=phi LAMBDA_MAX=1\nOPES_EXPANDED ARG=t.* PACE=1 PRINT_STRIDE=1", "DELTAFS", 2401),
        ("DUMPFORCES ARG=phi STRIDE=2 FILE=FORCES", "FORCES", 1251),
    ],
)
def test_a_write_that_fails_stops_the_run_and_nothing_is_missing_later(line, file, rows):
    Path("job").mkdir()
    saved("job/plumed.dat", f"{PHI}{line}\n")
    failed = run_within(20_000, 0.005)
    assert failed.returncode == 1
    assert "not all that was written reached" in failed.stderr
    run(None, 0.005, "--frame-interval", 5)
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


def test_opes_keeps_the_widths_that_it_has_measured():
    run(f"{PHI}OPES_METAD ARG=phi PACE=100 BARRIER=40\n", 0.0039)
    run(None, 0.0042)
    widths = columns_of("job/KERNELS")["sigma_phi"]
    assert widths[-2:] == pytest.approx(widths[-3], rel=0.2)


def test_opes_goes_on_from_a_file_of_many_states():
    opes = f"{PHI}o: OPES_METAD ARG=phi PACE=50 BARRIER=40 STATE_WFILE=STATE STORE_STATES\n"
    for ns in (0.002, 0.003, 0.004):
        run(f"{opes}PRINT ARG=o.neff STRIDE=50 FILE=COLVAR\n", ns)
    assert Path("job/STATE").read_text().count("FIELDS") >= 3
    assert np.diff(columns_of("job/COLVAR")["o.neff"][20:]).min() > -2


@pytest.mark.parametrize("until", [0, 0.55])
def test_a_bias_from_a_grid_that_stops_updating_keeps_all_its_hills(until):
    grid = "GRID_MIN=-pi GRID_MAX=pi GRID_BIN=200"
    run(f"{PHI}{METAD} {grid} GRID_WFILE=start GRID_WSTRIDE=100\n", 0.0002)
    text = f"{PHI}{METAD} {grid} GRID_RFILE=start UPDATE_UNTIL={until} CALC_MAX_BIAS\n"
    text += "PRINT ARG=m.maxbias STRIDE=50 FILE=COLVAR\n"
    run(text, 0.0002, "--force")
    run(None, 0.001)
    run(None, 0.0012)
    highest = columns_of("job/COLVAR")["m.maxbias"]
    assert highest[-1] == pytest.approx(highest[8], abs=1e-3)


def test_walkers_that_started_from_a_grid_are_not_continued():
    grid = "GRID_MIN=-pi GRID_MAX=pi GRID_BIN=200"
    run(f"{PHI}{METAD} {grid} GRID_WFILE=start GRID_WSTRIDE=100\n", 0.0002)
    walker = f"{PHI}{METAD} {grid} GRID_RFILE=start WALKERS_N=2 WALKERS_ID=0 WALKERS_DIR=. WALKERS_RSTRIDE=50\n"
    assert "cannot be continued" in run(walker, 0.0002, "--force").err
    assert "count their hills twice" in run(None, 0.0004, call=refused)


@pytest.mark.parametrize(
    "lines",
    [
        "PRINT ARG=phi FILE=C\nPRINT ARG=phi STRIDE=7 FILE=C",
        "OPES_METAD ARG=phi PACE=10 BARRIER=30 SIGMA=adaptive",
        f"{METAD} FMT=%5.3f",
        "UPDATE_IF ARG=phi MORE_THAN=3\nPRINT ARG=phi FILE=C\nUPDATE_IF ARG=phi END\nPRINT ARG=phi FILE=D",
    ],
)
def test_an_unusual_input_is_not_taken_for_a_full_disk(lines):
    assert "warning" not in run(f"{PHI}{lines}\n", 0.001).err


def test_what_plumed_writes_at_the_end_of_a_run_appears():
    run(
        f"{PHI}h: HISTOGRAM ARG=phi GRID_MIN=-pi GRID_MAX=pi GRID_BIN=20 BANDWIDTH=0.3\nDUMPGRID ARG=h FILE=H\n",
        0.0002,
    )
    assert len(np.loadtxt("job/H")) == 20


def test_a_device_is_no_file_to_cut_or_to_move():
    """Only the plan is looked at: a fault here would harm the machine."""
    assert not outputs.growing_files(["OPES_METAD ARG=phi FILE=/dev/null", "PRINT ARG=phi FILE=/dev/stdout"])


def test_a_device_that_plumed_would_rename_is_refused():
    with pytest.raises(PcavarsError, match="would rename"):
        preflight.require_fit(["PRINT ARG=phi FILE=/dev/stdout"], Path("plumed.dat"), 300)


def test_a_state_that_the_checkpoint_does_not_cover_is_not_read():
    run(f"{PHI}OPES_METAD ARG=phi PACE=50 BARRIER=40 STATE_WFILE=STATE\n", 0.002)
    write_checkpoint(Path("job/run.chk"), read_checkpoint(Path("job/run.chk"))._replace(states={}))
    run(None, 0.0021)
    assert "restarting from: KERNELS" in Path("job/plumed.log").read_text()
