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
    refused,
    relative_error,
)

from pcavars.pycv.environment import PLUGIN_NAME, find_plugin

READY = ROOT / "plumed_inputs"


def test_defaults_come_from_the_training_data(folder):
    scores = projected(folder, *RUNS)
    words = dict(re.findall(r"(\w+)=(\S+)", cli("plumed", folder, "--bias", "metad", "wall").out))
    sigma, low, high = (float(words[key].split(",")[0]) for key in ("SIGMA", "GRID_MIN", "GRID_MAX"))
    assert sigma < min(scores[:1000, 0].std(), scores[1000:, 0].std()) < scores[:, 0].std() / 3
    assert low < scores[:, 0].min() and high > scores[:, 0].max()
    assert float(words["AT"]) == pytest.approx(scores[:, 2].max(), rel=1e-4)
    cli("plumed", folder, "--bias", "umbrella", "--windows", 6, "-o", "window.dat")
    centres = [float(re.search(r"AT=(\S+)", Path(f"window.{n}.dat").read_text())[1]) for n in range(6)]
    assert np.allclose(centres, np.linspace(scores[:, 0].min(), scores[:, 0].max(), 6), atol=1e-5)


def test_models_without_frames_use_their_own_scale_or_ask():
    cli("modes", ALA2, "--select", HEAVY, "-o", "modes")
    assert "SIGMA=" in cli("plumed", "modes", "--bias", "metad").out
    assert "--wall-at" in refused("plumed", "modes", "--bias", "wall")
    cli("project", "modes", *RUNS, "-o", "training")
    assert "UPPER_WALLS" in cli("plumed", "modes", "--bias", "wall", "--training", "training").out
    length = re.search(r"to (\S+) nm", cli("direction", ALA2, RUNS[1], "--select", HEAVY, "-o", "line").out)[1]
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


@needs_kernel
@pytest.mark.parametrize("path", sorted(READY.glob("*.dat")), ids=lambda path: path.name)
def test_each_ready_input_runs_and_its_bias_pushes(path):
    shutil.copytree(READY, "inputs")
    Path("inputs", PLUGIN_NAME).symlink_to(find_plugin())
    words = [
        "driver",
        "--plumed",
        path.name,
        "--ixtc",
        RUNS[0],
        "--trajectory-stride",
        100,
        "--dump-forces",
        "forces.xyz",
    ]
    done = process(PLUMED, *words, cwd="inputs", env=engine_environment())
    assert done.returncode == 0, done.stderr
    (colvar,) = Path("inputs").glob("COLVAR*")
    assert relative_error(np.loadtxt(colvar)[:, 1:4], projected(READY / "model", RUNS[0])) < 1e-4
    forces = [line.split()[1:] for line in Path("inputs/forces.xyz").read_text().splitlines() if line.startswith("X")]
    assert np.isfinite(np.array(forces, dtype=float)).all()
    assert np.array(forces, dtype=float).any() == ("-" in path.name)


def test_the_ready_inputs_are_what_their_script_writes():
    shutil.copytree(READY, "inputs", ignore=shutil.ignore_patterns("*-*.dat"))
    done = process(sys.executable, "inputs/regenerate.py")
    assert done.returncode == 0, done.stderr

    def texts(folder):
        # The last digits of a coefficient depend on the BLAS.
        return {path.name: re.sub(r"(\.\d{5})\d+", r"\1", path.read_text()) for path in Path(folder).glob("*.dat")}

    assert texts("inputs") == texts(READY) and len(texts(READY)) >= 18
