"""Chunks, threads, scratch files and Dask give one result, and failures leave nothing behind."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ALA2, HEAVY, RUNS, atom_lines, cli, helix, process, projected, refused, saved, wobbling, write_xtc

import pcavars
from pcavars import PCA, TICA
from pcavars.io.execution import cluster, engine, local

BUILD = [sys.executable, "-m", "pcavars", "build"]
EXAMPLE = {"topology": ALA2, "select": HEAVY}
JOBS = {
    "covariance": lambda: PCA(RUNS, **EXAMPLE, mass_weighted=True, weights=np.linspace(1, 2, 2000)),
    "iterative": lambda: PCA(RUNS, topology=ALA2, select="resname ALA", fit=HEAVY, solver="iterative"),
    "tica": lambda: TICA(RUNS, **EXAMPLE, lag=7, scan=[150]),
    "dihedrals": lambda: PCA(RUNS, topology=ALA2, features=pcavars.Dihedrals()),
    "gram": lambda: PCA(RUNS, **EXAMPLE, solver="gram"),
}


@cache
def local_result(job):
    return JOBS[job]().run()


def assert_same(found, expected):
    assert np.allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-9)
    assert np.allclose(found.projections, expected.projections, atol=1e-6)
    assert np.array_equal(found.results.times, expected.results.times)
    for lag, values in expected.model.info.get("scan", {}).items():
        assert np.allclose(found.model.info["scan"][lag], values)


def files_here():
    """The contents of all files under the test's folder."""
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("job", JOBS)
def test_small_chunks_in_a_scratch_file_give_the_same_result(job, monkeypatch):
    expected = JOBS[job]().run(step=3, workers=1)
    opened = []
    open_scratch = local.ScratchRows.__init__
    monkeypatch.setattr(engine, "CHUNK_BYTES", 9000)
    monkeypatch.setattr(local, "INTERPRETER_BYTES", 1 << 60)
    monkeypatch.setattr(local.ScratchRows, "__init__", lambda *arguments: opened.append(open_scratch(*arguments)))
    assert_same(JOBS[job]().run(step=3, workers=3, scratch="."), expected)
    assert len(opened) == 1
    assert not os.listdir()


def test_a_job_that_cannot_fit_is_refused_with_its_estimate(rng):
    top = saved("top.pdb", atom_lines(helix(4000)))
    run = write_xtc("run.xtc", helix(4000) + rng.normal(size=(5, 1, 3)), precision=100)
    message = refused("build", top, run, "--method", "tica", "--lag", 1, "--memory", "2GB", "-o", "out")
    assert "12000 features need about 13.2 GB" in message
    assert "2.0 GB" in message


@pytest.fixture(scope="module")
def long_files(tmp_path_factory):
    """A topology, and 40 times one trajectory."""
    folder = tmp_path_factory.mktemp("long")
    top = saved(folder / "top.pdb", atom_lines(helix(100)))
    run = write_xtc(folder / "run.xtc", wobbling(helix(100), 2000, np.random.default_rng(20)))
    return [top, *[run] * 40]


@pytest.fixture
def long_job(long_files):
    """A build whose frames go to a scratch file."""
    os.mkdir("scratch")
    return [*BUILD, *long_files, "--memory", "400MB", "--workers", "2", "--scratch", "scratch"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_earlier_results_and_nothing_else(long_job, folder, number):
    before = files_here()
    words = [*long_job, "-o", folder, "--force", "--progress"]
    with subprocess.Popen(
        words, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as job:
        job.stderr.read(8)  # the progress bar has started
        job.send_signal(number)
        assert b"Traceback" not in job.stderr.read()
        assert job.wait() == 130
    assert files_here() == before


def assert_fails_cleanly_on_a_full_disk(words, cause):
    before = files_here()
    done = process(*words, "--force", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)))
    assert done.returncode == 1
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert files_here() == before


def test_a_full_scratch_disk_leaves_nothing(long_job):
    assert_fails_cleanly_on_a_full_disk([*long_job, "-o", "new"], "scratch file")
    assert not Path("new").exists()


def test_a_full_disk_leaves_earlier_results_as_they_were(folder):
    assert_fails_cleanly_on_a_full_disk([*BUILD, ALA2, *RUNS, "--select", "all", "-o", folder], "projection.dat")


def test_a_full_disk_leaves_no_new_folders():
    assert_fails_cleanly_on_a_full_disk([*BUILD, ALA2, *RUNS, "--select", "all", "-o", "new/deep"], "cannot write")
    assert not Path("new").exists()


def test_it_works_where_no_cache_folder_can_be_written(folder):
    # Root may write anywhere, so the folders that Numba would use are made impossible, as children of a file.
    shutil.copytree(Path(pcavars.__file__).parent, "site/pcavars", ignore=shutil.ignore_patterns("__pycache__"))
    blocker = saved("site/pcavars/io/formats/trajectories/__pycache__", "").absolute()
    variables = {"PYTHONPATH": "site", "HOME": str(blocker), "XDG_CACHE_HOME": str(blocker)}
    done = process(sys.executable, "-m", "pcavars", "project", folder, RUNS[0], env=variables)
    assert done.stdout == cli("project", folder, RUNS[0]).out
    assert done.stderr == ""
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


@pytest.fixture(scope="module")
def short_segments():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster, "SEGMENT_BYTES", 50_000)
        yield


@pytest.fixture(scope="module")
def tica_on_dask(client, short_segments):
    """The result of the tICA job on the workers, and the size of each array that came back from them."""
    sizes = []
    fetch = cluster.ClusterEngine.result

    def measured_fetch(self, future):
        value = fetch(self, future)
        sizes.append(getattr(value, "size", 0))
        return value

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster.ClusterEngine, "result", measured_fetch)
        return JOBS["tica"]().run(client=client), sizes


@pytest.mark.parametrize("job", ["covariance", "iterative", "dihedrals"])
def test_a_pca_on_dask_equals_the_local_one(client, short_segments, job):
    assert_same(JOBS[job]().run(client=client), local_result(job))


def test_a_tica_on_dask_equals_the_local_one(tica_on_dask):
    result, _ = tica_on_dask
    assert_same(result, local_result("tica"))


def test_no_frames_come_back_from_the_workers(tica_on_dask):
    _, sizes = tica_on_dask
    assert max(sizes) == 2 * 30 * 30  # C0 and Ct


def test_the_command_line_takes_a_scheduler(client, short_segments, folder):
    scheduler = ["--scheduler", client.scheduler.address]
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", *scheduler)
    assert np.allclose(projected("out", *RUNS, *scheduler), projected(folder, *RUNS), atol=1e-8)


def test_an_error_on_a_worker_is_passed_on(client, folder):
    cut = saved("cut.xtc", RUNS[0].read_bytes()[:5000])
    assert "middle of frame" in refused("project", folder, cut, "--scheduler", client.scheduler.address)


def test_a_worker_killed_mid_run_changes_nothing(client, short_segments, monkeypatch):
    total = cluster.ClusterDataset.total
    killed = []

    def kill_after_the_first_pass(self, *arguments):
        result = total(self, *arguments)
        if not killed:
            (holder, *_) = client.who_has(self.loaded[:1])[self.loaded[0].key]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)
        return result

    monkeypatch.setattr(cluster.ClusterDataset, "total", kill_after_the_first_pass)
    assert_same(JOBS["tica"]().run(client=client), local_result("tica"))
    assert killed
