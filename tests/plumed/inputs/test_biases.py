"""The defaults of the biases, and the ready inputs in plumed_inputs/."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    PLUMED,
    ROOT,
    RUNS,
    cli,
    engine_environment,
    needs_kernel,
    process,
    projected,
    read_xtc,
    refused,
    relative_error,
    write_xtc,
)

from pcavars.pycv.environment import PLUGIN_NAME, find_plugin

READY = ROOT / "plumed_inputs"


@pytest.fixture(scope="module")
def training_scores(built):
    """pc1, pc2 and the residual: 1,000 frames of one basin, and then those of the other."""
    return projected(built("plain"), *RUNS)


def first_number(keyword, text):
    """The first number after the last KEYWORD= of an input."""
    return float(re.findall(rf"\b{keyword}=([^\s,]+)", text)[-1])


def test_hills_are_narrower_than_each_basin_of_the_training_data(folder, training_scores):
    pc1 = training_scores[:, 0]
    sigma = first_number("SIGMA", cli("plumed", folder, "--bias", "metad").out)
    assert sigma < min(pc1[:1000].std(), pc1[1000:].std()) < pc1.std() / 3


def test_the_grid_covers_the_training_data(folder, training_scores):
    text = cli("plumed", folder, "--bias", "metad").out
    assert first_number("GRID_MIN", text) < training_scores[:, 0].min()
    assert first_number("GRID_MAX", text) > training_scores[:, 0].max()


def test_the_wall_begins_at_the_largest_residual_of_the_training_data(folder, training_scores):
    text = cli("plumed", folder, "--bias", "metad", "wall").out
    assert first_number("AT", text) == pytest.approx(training_scores[:, 2].max(), rel=1e-4)


def test_windows_span_the_training_data_evenly(folder, training_scores):
    cli("plumed", folder, "--bias", "umbrella", "--windows", 6, "-o", "window.dat")
    centres = [first_number("AT", Path(f"window.{n}.dat").read_text()) for n in range(6)]
    assert np.allclose(centres, np.linspace(training_scores[:, 0].min(), training_scores[:, 0].max(), 6), atol=1e-5)


@pytest.fixture(scope="module")
def modes(tmp_path_factory):
    """The folder of a model that has no training frames."""
    folder = tmp_path_factory.mktemp("modes") / "model"
    cli("modes", ALA2, "--select", HEAVY, "-o", folder)
    return folder


def test_a_model_without_frames_takes_the_width_of_hills_from_its_variances(modes):
    assert "SIGMA=" in cli("plumed", modes, "--bias", "metad").out


def test_a_model_without_frames_asks_where_the_wall_is_to_begin(modes):
    assert "--wall-at" in refused("plumed", modes, "--bias", "wall")


def test_a_model_without_frames_takes_its_wall_from_a_projection(modes):
    cli("project", modes, *RUNS, "-o", "training")
    assert "UPPER_WALLS" in cli("plumed", modes, "--bias", "wall", "--training", "training").out


def test_steering_along_a_direction_goes_from_one_structure_to_the_other():
    summary = cli("direction", ALA2, RUNS[1], "--select", HEAVY, "-o", "line").out
    length = re.search(r"to (\S+) nm", summary)[1]
    assert re.search(rf"AT0=0 .* AT1={length} ", cli("plumed", "line", "--bias", "steer").out)


@pytest.mark.parametrize(
    "words",
    [
        ["--bias", "metad", "opes"],
        ["--sigma", 1],
        ["--bias", "opes", "--on", "pc9"],
        ["--bias", "opes", "--sigma", -1],
        ["--action", "python", "--plumed-version", "2.9"],
    ],
)
def test_contradictory_settings_are_refused(folder, words):
    assert refused("plumed", folder, *words).startswith("error:")


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    """A trajectory with every tenth frame of one basin, and the ready model's values in those frames."""
    trajectory = write_xtc(tmp_path_factory.mktemp("short") / "run.xtc", read_xtc(RUNS[0])[0][::10])
    return trajectory, projected(READY / "model", trajectory)


@pytest.fixture(scope="module")
def environment():
    return engine_environment()


@needs_kernel
@pytest.mark.parametrize("path", sorted(READY.glob("*.dat")), ids=lambda path: path.name)
def test_each_ready_input_runs_and_its_bias_pushes(path, short_run, environment):
    trajectory, offline = short_run
    shutil.copytree(READY, "inputs")
    Path("inputs", PLUGIN_NAME).symlink_to(find_plugin())
    frames = ["--ixtc", trajectory, "--trajectory-stride", 100]
    words = ["driver", "--plumed", path.name, *frames, "--dump-forces", "forces.xyz"]

    done = process(PLUMED, *words, cwd="inputs", env=environment)

    assert done.returncode == 0, done.stderr
    (colvar,) = Path("inputs").glob("COLVAR*")
    assert relative_error(np.loadtxt(colvar)[:, 1:4], offline) < 1e-4
    lines = Path("inputs/forces.xyz").read_text().splitlines()
    forces = np.array([line.split()[1:] for line in lines if line.startswith("X")], dtype=float)
    has_bias = "-" in path.name
    assert np.isfinite(forces).all()
    assert forces.any() == has_bias


def test_the_ready_inputs_are_what_their_script_writes():
    shutil.copytree(READY, "inputs", ignore=shutil.ignore_patterns("*-*.dat"))
    done = process(sys.executable, "inputs/regenerate.py")
    assert done.returncode == 0, done.stderr

    def texts(folder):
        # The last digits of a coefficient depend on the BLAS.
        return {path.name: re.sub(r"(\.\d{5})\d+", r"\1", path.read_text()) for path in Path(folder).glob("*.dat")}

    assert texts("inputs") == texts(READY)
    assert len(texts(READY)) >= 18
