"""Short writes, late refusals, lost warnings and memory limits."""

import os
import resource
import stat
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, HEAVY, RUNS, cli, process, refused, saved, write_xtc
from MDAnalysisTests import datafiles as real

from pcavars import PCA
from pcavars.io.execution import resources
from pcavars.io.trajectory.readers import BinaryReader
from pcavars.support.errors import third_party, warn


@pytest.mark.parametrize("name", ["a.xtc", "a.trr", "a.dcd", "a.nc", "a.pdb", "modes.trr"])
def test_a_short_write_leaves_the_earlier_file(folder, name):
    words = ["convert" if name.startswith("modes") else "animate", folder, "-o", name]
    cli(*words)
    before = Path(name).read_bytes()
    limit = (len(before) // 2,) * 2
    command = [sys.executable, "-m", "pcavars", *words, "--force"]
    done = process(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert f"cannot write {name}" in done.stderr
    assert "Free space" in done.stderr
    assert Path(name).read_bytes() == before
    assert {path.name for path in Path().iterdir()} == {name, "model"}


def with_little_space(size, *words):
    """The message of a command that may write no file over `size` bytes. It must leave nothing behind."""
    Path("scratch").mkdir()
    before = set(Path().rglob("*"))
    done = process(
        *[sys.executable, "-B", "-m", "pcavars", *words],
        env=os.environ | {"TMPDIR": os.path.abspath("scratch")},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert done.returncode == 1
    assert set(Path().rglob("*")) == before
    return done.stderr


@pytest.mark.parametrize("name", ["scores.dat", "scores.npy"])
def test_a_full_disk_names_the_output_and_the_cure(folder, name):
    message = with_little_space(500, "project", folder, RUNS[0], "-o", f"new/{name}")
    assert f"cannot write new/{name}" in message
    assert "Free space" in message


@pytest.mark.parametrize("size", [0, 500])
def test_a_full_temporary_folder_is_named_with_the_cure(size):
    message = with_little_space(size, "build", real.PRM, real.TRJ, "--select", "name CA", "-o", "out")
    assert os.path.abspath("scratch") in message
    assert "set TMPDIR" in message


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
@pytest.mark.parametrize("frames", [2, 1000])
def test_a_full_disk_behind_the_standard_output(folder, frames):
    command = [sys.executable, "-m", "pcavars", "project", folder, RUNS[0], "--stop", str(frames)]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert "standard output" in done.stderr
    assert "Free space" in done.stderr


def test_replacing_a_file_keeps_its_permissions(folder):
    saved("scores.dat", "old").chmod(0o640)
    cli("project", folder, RUNS[0], "-o", "scores.dat", "--force")
    assert stat.S_IMODE(Path("scores.dat").stat().st_mode) == 0o640


@pytest.mark.parametrize(
    "flags",
    [
        ["-o", "used"],
        ["-o", "used/structure.pdb/below"],
        ["-o", "out", "-n", 500],
        ["-o", "out", "--method", "tica", "--lag", 5000],
        ["-o", "out", "--target", "missing.pdb"],
        ["-o", "out", "--reweight", "missing", "--temperature", 300],
    ],
    ids=lambda flags: " ".join(map(str, flags)),
)
def test_refusals_come_before_the_frames_are_read(monkeypatch, flags):
    Path("used").mkdir()
    saved("used/structure.pdb", "mine")
    counts, read = [], BinaryReader.read
    monkeypatch.setattr(BinaryReader, "read", lambda *given: counts.append(len(given[1])) or read(*given))
    refused("build", ALA2, RUNS[0], "--select", HEAVY, *flags)
    assert sum(counts) < 10


def test_threads_lose_no_warning(rng):
    frames = rng.uniform(0, 5, (600, 3)) + 0.01 * rng.normal(size=(900, 600, 3))
    run, weights = write_xtc("run.xtc", frames, precision=1e6), np.where(np.arange(900) < 5, 1, 1e-9)
    for _ in range(3):
        with warnings.catch_warnings(record=True, action="always") as said:
            PCA(run, select=np.arange(600), weights=weights, fit=False, pbc=False).run(workers=4)
        assert sum("effective sample size" in str(entry.message) for entry in said) == 1


def test_the_budget_heeds_slurms_memory_for_each_cpu(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert resources.memory_budget(None) == 500 << 20


def test_the_limit_of_an_outer_cgroup_counts():
    Path("root/job/step").mkdir(parents=True)
    saved("root/job/memory.max", "1000\n")
    saved("root/job/step/memory.max", "max\n")
    assert list(resources._cgroup_limits(saved("cgroup", "0::/job/step\n"), Path("root"))) == [1000]


def test_a_librarys_harmless_warnings_are_dropped_only_in_the_thread_that_calls_it():
    with warnings.catch_warnings(record=True, action="always") as said, third_party("reading"):
        warnings.warn(harmless := "Reader has no dt information", stacklevel=1)
        warnings.warn("unknown", stacklevel=1)
        warn("ours")
        (other := threading.Thread(target=warnings.warn, args=[harmless])).start()
        other.join()
    assert [str(entry.message) for entry in said] == ["unknown", "ours", harmless]
