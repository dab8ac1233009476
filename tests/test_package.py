"""The command line's manners, the public API, the examples, the docs, and installing."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, HEAVY, ROOT, RUNS, attempt, cli, needs_kernel, process, projected, refused, saved

import pcavars
from pcavars.cli import _COMMANDS

BUILD = ["build", ALA2, RUNS[0], "--select", HEAVY]


def test_the_public_names_exist_and_are_documented():
    manual = (ROOT / "docs/python.md").read_text()
    assert len(pcavars.__all__) <= 24
    assert all(getattr(pcavars, name).__doc__ and name in manual for name in pcavars.__all__)


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_command_has_help(command):
    assert f"usage: pcavars {command}" in cli(command, "--help").out


def test_light_commands_import_no_heavy_library(folder):
    for words, banned in ((["--help"], "numpy"), (["check", folder], "numba"), (["project", folder, RUNS[0]], "tqdm")):
        done = process(sys.executable, "-X", "importtime", "-m", "pcavars", *words)
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert done.returncode == 0 and not imported & {"MDAnalysis", "pandas", "matplotlib", "plumed", banned}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["build", "missing.pdb", RUNS[0]], "missing.pdb: no such file"),
        (["build", ALA2, RUNS[0]], "at least 3 atoms"),
        (["build", RUNS[0], ALA2], "--select"),
        (["build", ALA2, "--select", HEAVY], "1 frame"),
        (["build", ALA2, RUNS[0], "--select", "name ZZ"], "matches no atom"),
        (["build", ALA2, RUNS[0], "--select", "nmae CA"], "cannot select"),
        (["build", ALA2, ROOT / "Makefile", "--select", HEAVY], "as a trajectory"),
        ([*BUILD, "--start", 5000], "none is left"),
        ([*BUILD, "--step", 0], "cannot be 0"),
        ([*BUILD, "--variance", 90], "up to 1"),
        ([*BUILD, "--memory", "lots"], "such as"),
        (["project", ROOT / "docs", RUNS[0]], "no model.npz"),
        (["project", ALA2, RUNS[0]], "one frame"),
        (["project", RUNS[0], RUNS[0]], "binary"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(words, message):
    assert message in refused(*words, "-o", "out")
    assert not os.listdir()


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["nothing"],
        BUILD,
        [*BUILD, "-o", "x", "-n", 0],
        [*BUILD, "-o", "x", "--lag", 3],
        [*BUILD, "-o", "x", "--method", "tica"],
    ],
)
def test_a_wrong_call_has_status_2(words):
    assert attempt(*words).status == 2


def test_nothing_is_overwritten_without_force_and_inputs_never(folder):
    saved(folder / "notes.txt", "mine")
    before = (folder / "model.npz").read_bytes()
    for words in (
        [*BUILD, "-o", folder],
        ["project", folder, RUNS[0], "-o", folder / "notes.txt"],
        ["plumed", folder, "-o", folder / "plumed.dat"],
    ):
        assert "--force" in refused(*words)
    assert (folder / "model.npz").read_bytes() == before
    assert "also an input" in refused("project", folder, shutil.copy(RUNS[0], "run.xtc"), "-o", "run.xtc", "--force")
    assert "also an input" in refused(
        "modes", shutil.copy(ALA2, "structure.pdb"), "--select", HEAVY, "-o", ".", "--force"
    )
    cli("modes", ALA2, "--select", HEAVY, "-o", folder, "--force")
    assert (folder / "notes.txt").read_text() == "mine" and not (folder / "projection.dat").exists()


def test_the_offline_projection_example(folder):
    for source in (folder, folder / "reference.pdb"):
        done = process(sys.executable, ROOT / "examples/project_offline.py", source, RUNS[0])
        assert np.allclose(
            np.array(re.findall(r"mean +(\S+)", done.stdout), dtype=float),
            projected(source, RUNS[0]).mean(axis=0),
            atol=1e-8,
        )


def test_the_example_data_script_stays_in_each_basin():
    done = process(sys.executable, ROOT / "examples/alanine_dipeptide.py", "data", "--frames", 5)
    assert done.returncode == 0, done.stderr
    phi = pcavars.PCA(RUNS, topology="data/ala2.pdb", features=pcavars.Dihedrals([[4, 6, 8, 14]])).run()
    for run in RUNS:
        assert (np.sign(phi.transform(f"data/{run.name}")[:, 0]) == np.sign(phi.transform(run)[:, 0].mean())).all()
    assert sum(path.stat().st_size for path in ALA2.parent.iterdir()) < 2e6


@needs_kernel
def test_a_short_run_of_the_enhanced_sampling_example():
    done = process(sys.executable, ROOT / "examples/enhanced_sampling.py", "out", "--nanoseconds", 0.03)
    assert done.returncode == 0, done.stderr
    assert json.loads(Path("out/results.json").read_text())["unbiased"]["crossings"] == 0
    biased, training = np.loadtxt("out/pc1-pc3/COLVAR"), np.loadtxt("out/model/projection.dat")[:1000]
    assert np.ptp(biased[:, 5]) > 10 and biased[:, 1:3].std(axis=0).prod() > training[:, 1:3].std(axis=0).prod()
    assert Path("out/free-energy.png").stat().st_size > 10_000


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@needs_kernel
def test_the_readme_and_the_python_page_run_as_typed():
    Path("examples").symlink_to(ROOT / "examples")
    lines = "".join(blocks("README.md", "sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pcavars ")]
    assert len(commands) >= 4 and all(attempt(*words).status == 0 for words in commands)
    for page in ("README.md", "docs/python.md"):
        exec("".join(blocks(page, "python")), {})


def test_the_docs_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("*/README.md")]:
        links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
        assert all((page.parent / link).exists() for link in links), page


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
    steps += [["site/bin/pcavars", *BUILD[:2], *RUNS, *BUILD[3:], "-o", "out"]]
    steps += [[sys.executable, "-c", "import pcavars; print(pcavars.__file__)"]]
    for step in steps:
        done = process(*step, env=os.environ | {"PYTHONPATH": "site"})
        assert done.returncode == 0, done.stderr
    assert "site/pcavars" in done.stdout and Path("site/pcavars/py.typed").exists()
    assert np.allclose(projected("out", RUNS[0]), projected(folder, RUNS[0]))
