"""The examples, and installing."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, HEAVY, ROOT, RUNS, needs_kernel, process, projected

import pcavars


def test_the_offline_projection_example(folder):
    for source in (folder, folder / "reference.pdb"):
        done = process(sys.executable, ROOT / "examples/project_offline.py", source, RUNS[0])
        assert np.allclose(
            np.array(re.findall(r"mean +(\S+)", done.stdout), dtype=float),
            projected(source, RUNS[0]).mean(axis=0),
            atol=1e-8,
        )


@needs_kernel
def test_the_example_data_script_stays_in_each_basin():
    done = process(sys.executable, ROOT / "examples/alanine_dipeptide.py", "data", "--frames", 5)
    assert done.returncode == 0, done.stderr
    phi = pcavars.PCA(RUNS, topology="data/ala2.pdb", features=pcavars.Dihedrals([[4, 6, 8, 14]])).run()
    for run in RUNS:
        assert (np.sign(phi.transform(f"data/{run.name}")[:, 0]) == np.sign(phi.transform(run)[:, 0].mean())).all()
    assert sum(path.stat().st_size for path in ALA2.parent.iterdir()) < 2e6


@pytest.mark.parametrize(
    "route", ["wheel", pytest.param("git", marks=pytest.mark.skipif(not shutil.which("git"), reason="no git"))]
)
def test_installed_outside_the_checkout_it_runs_the_main_job(route, folder):
    shutil.copytree(ROOT / "pcavars", "source/pcavars", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if route == "wheel":
        steps = [
            [*pip, "wheel", "--no-deps", "./source"],
            [*pip, "install", "--no-deps", "--no-index", "-f", ".", "-t", "site", "pcavars"],
        ]
    else:
        git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        url = f"git+{Path('source').absolute().as_uri()}"
        steps = [
            [*git, "init"],
            [*git, "add", "."],
            [*git, "commit", "-m", "test"],
            [*pip, "install", "--no-deps", "-t", "site", url],
        ]
    steps += [["site/bin/pcavars", "build", ALA2, *RUNS, "--select", HEAVY, "-o", "out"]]
    steps += [[sys.executable, "-c", "import pcavars; print(pcavars.__file__)"]]
    for step in steps:
        done = process(*step, env=os.environ | {"PYTHONPATH": "site"})
        assert done.returncode == 0, done.stderr
    assert "site/pcavars" in done.stdout
    assert Path("site/pcavars/py.typed").exists()
    assert np.allclose(projected("out", RUNS[0]), projected(folder, RUNS[0]))
