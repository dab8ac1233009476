"""Chunks, threads, scratch files and Dask give one result, and failures leave nothing behind."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ALA2, HEAVY, RUNS, atom_lines, cli, helix, process, projected, refused, saved, wobbling, write_xtc

import pcavars
from pcavars import PCA, TICA
from pcavars.io.execution import cluster, engine, local

EXAMPLE = {"topology": ALA2, "select": HEAVY}
JOBS = {
    "covariance": lambda: PCA(RUNS, **EXAMPLE, mass_weighted=True, weights=np.linspace(1, 2, 2000)),
    "iterative": lambda: PCA(RUNS, **EXAMPLE | {"select": "resname ALA"}, fit=HEAVY, solver="iterative"),
    "tica": lambda: TICA(RUNS, **EXAMPLE, lag=7, scan=[150]),
    "dihedrals": lambda: PCA(RUNS, topology=ALA2, features=pcavars.Dihedrals()),
}


def assert_same(found, expected):
    assert np.allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-9)
    assert np.allclose(found.projections, expected.projections, atol=1e-6)
    assert np.array_equal(found.results.times, expected.results.times)
    for lag, values in expected.model.info.get("scan", {}).items():
        assert np.allclose(found.model.info["scan"][lag], values)


@pytest.mark.parametrize("job", [*JOBS, "gram"])
def test_small_chunks_in_a_scratch_file_give_the_same_result(job, monkeypatch):
    make = JOBS.get(job, lambda: PCA(RUNS, **EXAMPLE, solver="gram"))
    expected, opened, scratch = make().run(step=3, workers=1), [], local.ScratchRows.__init__
    monkeypatch.setattr(engine, "CHUNK_BYTES", 9000)
    monkeypatch.setattr(local, "INTERPRETER_BYTES", 1 << 60)
    monkeypatch.setattr(local.ScratchRows, "__init__", lambda *arguments: opened.append(scratch(*arguments)))
    assert_same(make().run(step=3, workers=3, scratch="."), expected)
    assert len(opened) == 1 and not os.listdir()


def test_a_job_that_cannot_fit_is_refused_with_its_estimate(rng):
    top, run = (
        saved("top.pdb", atom_lines(helix(4000))),
        write_xtc("run.xtc", helix(4000) + rng.normal(size=(5, 1, 3)), precision=100),
    )
    message = refused("build", top, run, "--method", "tica", "--lag", 1, "--memory", "2GB", "-o", "out")
    assert "12000 features need about 13.2 GB" in message and "2.0 GB" in message


@pytest.fixture
def long_job(rng):
    """A build whose frames go to a scratch file."""
    os.mkdir("scratch")
    top, run = saved("top.pdb", atom_lines(helix(100))), write_xtc("run.xtc", wobbling(helix(100), 2000, rng))
    return [
        sys.executable,
        "-m",
        "pcavars",
        "build",
        top,
        *[run] * 40,
        "--memory",
        "400MB",
        "--workers",
        "2",
        "--scratch",
        "scratch",
    ]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_earlier_results_and_nothing_else(long_job, folder, number):
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    words = [*long_job, "-o", folder, "--force", "--progress"]
    with subprocess.Popen(
        words, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as job:
        job.stderr.read(8)  # the progress bar has started
        job.send_signal(number)
        assert b"Traceback" not in job.stderr.read() and job.wait() == 130
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_a_full_disk_leaves_earlier_results_and_nothing_else(long_job, folder):
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    small = [sys.executable, "-m", "pcavars", "build", ALA2, *RUNS, "--select", "all"]
    for job, output, words in (
        (long_job, "new", "scratch file"),
        (small, folder, "projection.dat"),
        (small, "new/deep", "cannot write"),
    ):
        done = process(
            *job, "-o", output, "--force", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2)
        )
        assert done.returncode == 1 and words in done.stderr and len(done.stderr.splitlines()) == 1
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before and not Path(
        "new"
    ).exists()


def test_it_works_where_no_cache_folder_can_be_written(folder):
    # Root may write anywhere, so the folders that Numba would use are made impossible, as children of a file.
    shutil.copytree(Path(pcavars.__file__).parent, "site/pcavars", ignore=shutil.ignore_patterns("__pycache__"))
    blocker = saved("site/pcavars/io/formats/trajectories/__pycache__", "").absolute()
    variables = {"PYTHONPATH": "site", "HOME": str(blocker), "XDG_CACHE_HOME": str(blocker)}
    done = process(sys.executable, "-m", "pcavars", "project", folder, RUNS[0], env=variables)
    assert (done.stdout, done.stderr) == (cli("project", folder, RUNS[0]).out, "")
    assert not list(Path().rglob("*.nbi"))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as workers,
        Client(workers) as client,
    ):
        yield client


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(cluster, "SEGMENT_BYTES", 50_000)


def test_dask_equals_the_local_result(client, short_segments):
    for make in JOBS.values():
        assert_same(make().run(client=client), make().run())


def test_the_command_line_takes_a_scheduler_and_passes_on_errors(client, short_segments, folder):
    scheduler = ["--scheduler", client.scheduler.address]
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", *scheduler)
    assert np.allclose(projected("out", *RUNS, *scheduler), projected(folder, *RUNS), atol=1e-8)
    assert "middle of frame" in refused("project", "out", saved("cut.xtc", RUNS[0].read_bytes()[:5000]), *scheduler)


def test_no_frames_come_back_from_the_workers(client, short_segments, monkeypatch):
    sizes, result = [], cluster.ClusterEngine.result

    def measured(self, future):
        value = result(self, future)
        sizes.append(getattr(value, "size", 0))
        return value

    monkeypatch.setattr(cluster.ClusterEngine, "result", measured)
    JOBS["tica"]().run(client=client)
    assert max(sizes) == 2 * 30 * 30  # C0 and Ct


def test_a_worker_killed_mid_run_changes_nothing(client, short_segments, monkeypatch):
    expected, total, killed = JOBS["tica"]().run(), cluster.ClusterDataset.total, []

    def kill_after_the_first_pass(self, *arguments):
        result = total(self, *arguments)
        if not killed:
            (holder, *_) = client.who_has(self.loaded[:1])[self.loaded[0].key]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)
        return result

    monkeypatch.setattr(cluster.ClusterDataset, "total", kill_after_the_first_pass)
    assert_same(JOBS["tica"]().run(client=client), expected)
    assert killed
