"""`verify`, in the real kernel."""

import json
import re
import sys

import numpy as np
import pytest
from helpers import (
    RUNS,
    attempt,
    cli,
    helix,
    needs_kernel,
    reference_text,
    refused,
    saved,
    write_xtc,
)
from MDAnalysisTests.datafiles import PDB_small

from pcavars.plumed.verification import kernel

pytestmark = needs_kernel


def test_verify_passes_a_biased_input_and_leaves_the_folder_alone(folder):
    cli("plumed", folder, "--bias", "opes", "wall", "-o", folder / "opes.dat")
    saved(folder / "COLVAR", "precious")
    saved(folder / "main.dat", "INCLUDE FILE=opes.dat\nRESTRAINT ...\n ARG=pc1 AT=1 KAPPA=100\n...\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = json.loads(cli("verify", folder, RUNS[0], "--input", folder / "main.dat", "--json").out)
    assert result["ok"]
    assert set(result["forces"]) == {"pc1", "pc2", "residual", "together"}
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_verify_fails_on_masses_in_the_beta_column(frames, rng):
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(1, 12, 3)), beta=np.resize([12.01, 1.01, 16], 12)))
    outcome = attempt("verify", "ref.pdb", write_xtc("run.xtc", frames), "--json")
    result = json.loads(outcome.out)
    assert outcome.status == 1
    assert result["values"]["pc1"] < 1e-4
    assert result["forces"]["pc1"] > 0.02


def test_verify_marks_just_the_score_that_has_another_scale(folder):
    text = (folder / "plumed.dat").read_text()
    saved(folder / "plumed.dat", text.replace("ARG=eig2.1 COEFFICIENTS=10", "ARG=eig2.1 COEFFICIENTS=1"))
    outcome = attempt("verify", folder, RUNS[0])
    assert outcome.status == 1
    assert re.search(r"pc2 .*MISMATCH", outcome.out)
    assert not re.search(r"pc1 .*MISMATCH", outcome.out)


def test_an_unknown_action_is_named(folder):
    typo = saved("typo.dat", "p: PCAVAR TYPE=X")
    assert "does not know the action PCAVAR" in refused("verify", folder, RUNS[0], "--input", typo)


@pytest.mark.parametrize(
    "output", ['ERROR\nAction "PCAVARS" is not known.', "ERROR\nI cannot understand line: PCAVARS LABEL=pca"]
)
def test_a_kernel_without_pcavars_gets_both_cures(output):
    message = str(kernel.kernel_error(output))
    assert "--enable-modules=+mapping" in message
    assert "--action stock" in message


def test_a_missing_kernel_says_how_to_get_one(folder, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", "/nowhere/libplumedKernel.so")
    assert "pip install" in refused("verify", folder, RUNS[0])


def test_a_kernel_that_does_not_load_is_not_replaced_by_the_ready_one(folder, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(saved("libplumedKernel.so", b"no library").absolute()))
    message = refused("verify", folder, RUNS[0])
    assert "cannot load the PLUMED kernel" in message
    assert "pip install" in message


@pytest.fixture
def without_plumed(monkeypatch):
    """This process finds no module `plumed`, and a child process no kernel."""
    monkeypatch.setenv("PLUMED_KERNEL", str(saved("libbroken.so", "no library").absolute()))
    monkeypatch.setitem(sys.modules, "plumed", None)


def test_without_plumed_verify_says_how_to_get_it(folder, without_plumed):
    assert "pip install" in refused("verify", folder, RUNS[0])


def test_without_plumed_a_python_input_warns_of_the_missing_plugin(folder, without_plumed):
    assert "found no PYCV plugin" in cli("plumed", folder, "--action", "python").err


def test_verify_says_that_pcavars_needs_charges(folder):
    assert "It needs charges" in cli("verify", folder, RUNS[0]).out


def test_verify_says_that_a_stock_input_needs_no_charges(folder):
    cli("plumed", folder, "--action", "stock", "--bias", "metad", "--units", "A,kcal/mol", "-o", "job/input.dat")
    result = json.loads(cli("verify", folder, RUNS[0], "--input", "job/input.dat", "--json").out)
    assert result["ok"]
    assert result["needs_charges"] is False


def test_a_sound_model_passes_on_the_structure_that_it_was_made_from():
    cli("modes", PDB_small, "-n", 1, "-o", "modes")
    assert "OK" in cli("verify", "modes", PDB_small).out
