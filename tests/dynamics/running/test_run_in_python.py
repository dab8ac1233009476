"""`pcavars.run`: the command's run, made safe for a notebook."""

import math
import os
import re
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, redirect_stderr
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import runs
from helpers import ALA2, KERNEL_2_10, columns_of, needs_gromacs, needs_kernel, process, saved
from runs import METAD, PHI

from pcavars import PcavarsError, PcavarsWarning
from pcavars.dynamics.running.api import forcefield_names, run
from pcavars.dynamics.running.checkpoint import read_checkpoint
from pcavars.dynamics.running.result import RunResult

pytestmark = needs_kernel
PRINT = "PRINT ARG=phi STRIDE=50 FILE=COLVAR\n"
QUICK = {"seed": 1, "equilibration": 0.1, "frame_interval": 0.1}
RESULT = RunResult(0.5, 2.0, 7, 1234.5, Path("job/run.xtc"), stopped_by_plumed=False)


def plumed_file(text, folder="job"):
    Path(folder).mkdir()
    return saved(f"{folder}/plumed.dat", text)


def state_of_process():
    """Return all that a call must leave as it was."""
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    files = [os.fstat(descriptor).st_ino for descriptor in (0, 1, 2)]
    return Path.cwd(), dict(os.environ), handlers, files, sys.stdin, sys.stdout, sys.stderr


def files_of_job():
    return {name: Path("job", name).read_bytes() for name in ("run.xtc", "COLVAR", "HILLS")}


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The files and the last words of the command, after 1 ps and after going on to 2 ps."""
    with chdir(tmp_path_factory.mktemp("command")):
        said = runs.run(f"{PHI}{METAD}\n{PRINT}", 0.001).err
        first_files = files_of_job()
        runs.run(None, 0.002)
        return SimpleNamespace(sentence=said.splitlines()[-1], first_files=first_files, later_files=files_of_job())


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """The same two runs as calls: the first with progress and NumPy's numbers, and the second from a thread."""
    calls = SimpleNamespace()
    with chdir(tmp_path_factory.mktemp("calls")), pytest.MonkeyPatch.context() as patch:
        patch.delenv("PLUMED_KERNEL", raising=False)
        plumed = plumed_file(f"{PHI}{METAD}\n{PRINT}")
        with redirect_stderr(StringIO()) as calls.first_stderr:
            calls.before = state_of_process()
            numbers = {"seed": np.int64(1), "temperature": np.int64(300)}
            calls.first = run(ALA2, plumed, 0.001, progress=True, **QUICK | numbers)
            calls.after = state_of_process()
        calls.first_files = files_of_job()
        with redirect_stderr(StringIO()) as calls.later_stderr, ThreadPoolExecutor() as pool:
            calls.later = pool.submit(run, str(ALA2), str(plumed), 0.002, **QUICK).result()
        calls.later_files = files_of_job()
    return calls


def test_it_writes_the_frames_rows_and_hills_of_the_command(calls, command):
    assert calls.first_files == command.first_files


def test_a_call_from_a_thread_with_a_larger_ns_goes_on_as_the_command_does(calls, command):
    assert (calls.later.start_ns, calls.later.end_ns) == (0.001, 0.002)
    assert calls.later_files == command.later_files


def test_the_result_tells_what_was_run(calls):
    assert calls.first == RunResult(0, 0.001, 1, calls.first.ns_per_day, Path("job/run.xtc"), stopped_by_plumed=False)
    assert calls.first.ns_per_day > 0


def test_the_result_as_text_is_the_last_sentence_of_the_command(calls, command):
    speed = r"[\d,.]+ ns/day"
    assert re.sub(speed, "", str(calls.first)) == re.sub(speed, "", command.sentence)


def test_it_leaves_the_process_as_it_was(calls):
    assert calls.after == calls.before


def test_progress_reaches_the_stream_that_a_notebook_shows(calls):
    assert calls.first_stderr.getvalue().startswith("Simulating 22 atoms")
    assert "running: 100%" in calls.first_stderr.getvalue()


def test_without_progress_it_is_silent(calls):
    assert not calls.later_stderr.getvalue()


def test_an_error_is_raised_and_leaves_the_process_as_it_was():
    before = state_of_process()
    with pytest.raises(PcavarsError, match="does not know the action TORSON"):
        run(ALA2, plumed_file("TORSON\n"), 0.001, equilibration=0)
    assert state_of_process() == before


def test_an_input_on_which_plumed_crashes_is_an_error():
    divides_by_zero = plumed_file(f"{PHI}OPES_METAD ARG=phi PACE=0 BARRIER=30 SIGMA=0.3\n")
    with pytest.raises(PcavarsError, match="A signal ended its process"):
        run(ALA2, divides_by_zero, 0.001, equilibration=0)


def test_an_interrupt_leaves_whole_files_and_a_checkpoint_at_their_end():
    def interrupt_once_it_runs():
        deadline = time.monotonic() + 120
        while not Path("job/run.xtc").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    before = state_of_process()
    threading.Thread(target=interrupt_once_it_runs).start()
    with pytest.raises(KeyboardInterrupt):
        run(ALA2, plumed_file(PHI + PRINT), 100, **QUICK)
    after = state_of_process()
    signal.signal(signal.SIGINT, handler)
    assert after == before
    assert columns_of("job/COLVAR")["time"][-1] == pytest.approx(0.002 * read_checkpoint(Path("job/run.chk")).step)


def test_a_warning_comes_while_the_run_goes_on():
    runs.run(f"{PHI}r: ABMD ARG=phi TO=1 KAPPA=5\n", 0.0001)
    warnings_as_errors = warnings.catch_warnings(action="error", category=PcavarsWarning)
    with warnings_as_errors, pytest.raises(PcavarsWarning, match="ABMD r forgets"):
        run(ALA2, "job/plumed.dat", 100, **QUICK)
    assert read_checkpoint(Path("job/run.chk")).step < 100_000


@needs_gromacs
def test_a_plain_script_gets_a_kernel_from_conda_whatever_it_has_imported():
    plumed_file(f"{PHI}COMMITTOR ARG=phi STRIDE=20 BASIN_LL1=-4 BASIN_UL1=4\n")
    script = "import numpy, openmm\nfrom pcavars.dynamics.running.api import run\n"
    script += f"print(run({str(ALA2)!r}, 'job/plumed.dat', 1, equilibration=0).stopped_by_plumed)"
    done = process(sys.executable, saved("script.py", script), env=os.environ | {"PLUMED_KERNEL": str(KERNEL_2_10)})
    assert done.stdout == "True\n", done.stderr
    assert "Version: 2.10" in Path("job/plumed.log").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"ns": -1}, "ns must be a positive"), ({"seed": 1.5}, "whole number"), ({"solvent": "tea"}, "solvent among")],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(PcavarsError, match=message):
        run(ALA2, "plumed.dat", **{"ns": 1} | arguments)


@pytest.mark.parametrize(
    ("given", "names"),
    [("a.xml,b.xml", ["a.xml", "b.xml"]), (Path("a.xml"), ["a.xml"]), ([Path("a.xml"), "b.xml"], ["a.xml", "b.xml"])],
)
def test_a_force_field_is_a_text_a_path_or_a_list(given, names):
    assert forcefield_names(given) == names


def test_the_result_has_a_repr_of_one_line():
    assert repr(RESULT) == "<RunResult: from 0.5 to 2 ns>"


def test_the_result_has_a_table_for_notebooks():
    assert "<td>0.5</td><td>2</td><td>7</td><td>1,234.5</td><td>job/run.xtc</td>" in RESULT._repr_html_()


def test_the_result_of_a_run_that_had_nothing_to_do_shows_no_speed():
    idle = RunResult(2.0, 2.0, 7, math.nan, Path("run.xtc"), stopped_by_plumed=False)
    assert repr(idle) == "<RunResult: at 2 ns already>"
    assert "nan" not in idle._repr_html_()
