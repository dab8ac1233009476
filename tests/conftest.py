import gc
import os
import shutil
from contextlib import chdir

# Tests run side by side, and BLAS threads that wait for a busy core make small jobs a hundred times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENMM_CPU_THREADS", "1")

import hypothesis
import numpy as np
import pytest
from helpers import ALA2, HEAVY, RUNS, cli, helix, read_xtc, tumbled, wobbling

gc.set_threshold(100_000)  # most objects are imported code, and scanning them again and again is slow
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def once(tmp_path_factory):
    """Give a function that copies the files of a simulation into the test's folder, and runs it only the first time."""
    folders = {}

    def copy(simulation, *arguments):
        key = (simulation, *arguments)
        if key not in folders:
            folder = tmp_path_factory.mktemp("simulated")
            with chdir(folder):
                simulation(*arguments)
            folders[key] = folder
        shutil.copytree(folders[key], ".", dirs_exist_ok=True)

    return copy


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def frames(rng):
    """60 tumbling frames of 12 atoms."""
    return tumbled(wobbling(helix(12), 60, rng), rng)


@pytest.fixture(scope="session")
def ala2_frames():
    """Three frames from each basin."""
    return np.concatenate([read_xtc(run)[0][100::400] for run in RUNS])


@pytest.fixture(scope="session")
def _built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built") / "model"
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", folder)
    return folder


@pytest.fixture
def folder(_built, tmp_path):
    """The example's model folder, to change at will."""
    return shutil.copytree(_built, tmp_path / "model")
