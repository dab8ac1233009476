"""`pcavars project` as a program of its own, which shares its chunks among threads."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import atom_lines, cli, helix, process, saved, wobbling

PROJECT = [sys.executable, "-m", "pcavars", "project", "model"]


def written(name, frames):
    universe = MDAnalysis.Universe("top.pdb").load_new((10 * frames).astype("f4"))
    universe.atoms.write(name, frames="all")
    return name


@pytest.fixture
def frames(rng):
    """Those of run.dcd, which make five chunks."""
    saved("top.pdb", atom_lines(helix(400)))
    frames = wobbling(helix(400), 1800, rng)
    cli("build", "top.pdb", written("run.dcd", frames), "--stop", 50, "-o", "model")
    return frames


def test_the_bytes_and_the_warnings_do_not_depend_on_the_workers(frames):
    frames[700:, 200:, 0] += 5
    words = ["run.dcd", written("torn.trr", frames), written("torn.xtc", frames)]
    expected = cli("project", "model", *words)
    assert expected.err.count("in frame 700") == 2
    for workers in (1, 2, 7):
        done = process(*PROJECT, *words, "--workers", workers)
        assert (done.stdout, done.stderr) == (expected.out, expected.err)


def test_an_error_in_a_later_chunk_is_one_message(frames):
    frames[500, 3] = np.nan
    done = process(*PROJECT, written("bad.dcd", frames), "--workers", 2, "--timestep", 1, "-o", "out")
    assert done.returncode == 1 and not Path("out").exists()
    assert done.stderr.startswith("error: bad.dcd: frame 500 ") and done.stderr.count("\n") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_a_batch_systems_stop_ends_the_job_cleanly(frames):
    words = [*PROJECT, *["run.dcd"] * 200, "--workers", "3", "-o", "out.npy"]
    job = subprocess.Popen(words, stderr=subprocess.PIPE, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    while job.poll() is None and len(os.listdir(f"/proc/{job.pid}/task")) < 3:
        time.sleep(0.002)
    job.send_signal(signal.SIGTERM)
    errors = job.communicate(timeout=60)[1]
    assert job.returncode == 130 and b"Traceback" not in errors and not Path("out.npy").exists()


def test_it_loads_nothing_that_it_does_not_need(frames):
    done = process(sys.executable, "-X", "importtime", *PROJECT[1:], "run.dcd")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and not imported & {"MDAnalysis", "scipy", "llvmlite", "numpy.ma"}
