"""The command line's manners: help, errors, start-up and overwriting."""

import os
import shutil
import sys

import pytest
from helpers import ALA2, HEAVY, ROOT, RUNS, attempt, cli, process, refused, saved

from pcavars.cli import COMMANDS

BUILD = ["build", ALA2, RUNS[0], "--select", HEAVY]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    assert f"usage: pcavars {command}" in cli(command, "--help").out


@pytest.mark.parametrize(
    ("words", "also_banned"),
    [(["--help"], "numpy"), (["check", "model"], "numba"), (["project", "model", RUNS[0]], "tqdm")],
    ids=["help", "check", "project"],
)
def test_light_commands_import_no_heavy_library(folder, words, also_banned):
    done = process(sys.executable, "-X", "importtime", "-m", "pcavars", *words)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert not imported & {"MDAnalysis", "pandas", "matplotlib", "plumed", also_banned}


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


@pytest.mark.parametrize(
    "words",
    [
        [*BUILD, "-o", "model"],
        ["project", "model", RUNS[0], "-o", "model/projection.dat"],
        ["plumed", "model", "-o", "model/plumed.dat"],
    ],
    ids=lambda words: words[0],
)
def test_nothing_is_overwritten_without_force(folder, words):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "--force" in refused(*words)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_force_does_not_replace_a_trajectory(folder):
    shutil.copy(RUNS[0], "run.xtc")
    assert "also an input" in refused("project", folder, "run.xtc", "-o", "run.xtc", "--force")


def test_force_does_not_let_a_folder_replace_its_own_structure():
    shutil.copy(ALA2, "structure.pdb")
    assert "also an input" in refused("modes", "structure.pdb", "--select", HEAVY, "-o", ".", "--force")


def test_force_removes_the_earlier_models_files_and_keeps_the_users(folder):
    saved(folder / "notes.txt", "mine")
    cli("modes", ALA2, "--select", HEAVY, "-o", folder, "--force")
    assert (folder / "notes.txt").read_text() == "mine"
    assert not (folder / "projection.dat").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "cut.gro",
            "title\n22\n    1ACE     H1    1  -0.036  -0.103  -0.000\n",
            "expected 22 atoms and a box, found 1",
        ),
        ("topol.top", '; by pdb2gmx\n#include "oplsaa.ff/forcefield.itp"\n[ system ]\n', ".tpr or .gro"),
    ],
)
def test_a_topology_that_cannot_be_read_gets_its_own_cure(name, text, message):
    assert message in refused("build", saved(name, text), RUNS[0], "-o", "out")


def test_a_missing_scratch_folder_is_named_before_a_job_needs_it():
    assert "scrtach does not exist" in cli(*BUILD, "--scratch", "scrtach", "-o", "out").err


@pytest.mark.parametrize(("bias", "on"), [("metad", "pc1,pc2"), ("umbrella", "pc1")])
def test_the_next_step_names_the_biased_variables(folder, bias, on):
    assert f"--on {on} " in cli("plumed", folder, "--action", "stock", "--bias", bias, "-o", "job/plumed.dat").err
