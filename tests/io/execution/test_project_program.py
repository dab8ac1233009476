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

PROJECT = ["-m", "pcavars", "project"]


@pytest.fixture(scope="module")
def long_frames():
    """Enough frames to make five chunks."""
    return wobbling(helix(400), 1800, np.random.default_rng(20))


@pytest.fixture(scope="module")
def data(tmp_path_factory, long_frames):
    """A folder with top.pdb, the frames in run.dcd, and their model."""
    folder = tmp_path_factory.mktemp("project")
    top = saved(folder / "top.pdb", atom_lines(helix(400)))
    cli("build", top, write_frames(folder / "run.dcd", long_frames), "--stop", 50, "-o", folder / "model")
    return folder


@pytest.fixture(scope="module")
def torn_job(data, long_frames):
    """The arguments for an intact run and two that are torn from frame 700 on, and what they give in this process."""
    frames = long_frames.copy()
    frames[700:, 200:, 0] += 5
    torn = [write_frames(data / name, frames) for name in ("torn.trr", "torn.xtc")]
    words = [data / "model", data / "run.dcd", *torn]
    return words, cli("project", *words)


def write_frames(path, frames):
    universe = MDAnalysis.Universe.empty(frames.shape[1]).load_new((10 * frames).astype("f4"))
    universe.atoms.write(str(path), frames="all")
    return path


def test_each_torn_file_gets_one_warning(torn_job):
    _, outcome = torn_job
    assert outcome.err.count("in frame 700") == 2


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_the_bytes_and_the_warnings_do_not_depend_on_the_workers(torn_job, workers):
    words, expected = torn_job
    done = process(sys.executable, *PROJECT, *words, "--workers", workers)
    assert done.stdout == expected.out
    assert done.stderr == expected.err


def test_an_error_in_a_later_chunk_is_one_message(data, long_frames):
    frames = long_frames.copy()
    frames[500, 3] = np.nan
    run = write_frames("bad.dcd", frames)
    done = process(sys.executable, *PROJECT, data / "model", run, "--workers", 2, "--timestep", 1, "-o", "out")
    assert done.returncode == 1
    assert done.stderr.startswith("error: bad.dcd: frame 500 ")
    assert done.stderr.count("\n") == 1
    assert not Path("out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_a_batch_systems_stop_ends_the_job_cleanly(data):
    runs = [data / "run.dcd"] * 200
    words = [sys.executable, *PROJECT, data / "model", *runs, "--workers", "3", "-o", "out.npy"]
    job = subprocess.Popen(words, stderr=subprocess.PIPE, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    while job.poll() is None and len(os.listdir(f"/proc/{job.pid}/task")) < 3:
        time.sleep(0.002)
    job.send_signal(signal.SIGTERM)
    _, errors = job.communicate(timeout=60)
    assert job.returncode == 130
    assert b"Traceback" not in errors
    assert not Path("out.npy").exists()


def test_it_loads_nothing_that_it_does_not_need(data):
    done = process(sys.executable, "-X", "importtime", *PROJECT, data / "model", data / "run.dcd")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert not imported & {"MDAnalysis", "scipy", "llvmlite", "numpy.ma"}
