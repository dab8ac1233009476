"""`verify`, in the real kernel."""

import json
import re
import sys

import numpy as np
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


@needs_kernel
def test_verify_passes_a_biased_input_and_leaves_the_folder_alone(folder):
    cli("plumed", folder, "--bias", "opes", "wall", "-o", folder / "opes.dat")
    saved(folder / "COLVAR", "precious")
    saved(folder / "main.dat", "INCLUDE FILE=opes.dat\nRESTRAINT ...\n ARG=pc1 AT=1 KAPPA=100\n...\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = json.loads(cli("verify", folder, RUNS[0], "--input", folder / "main.dat", "--json").out)
    assert result["ok"] and set(result["forces"]) == {"pc1", "pc2", "residual", "together"}
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@needs_kernel
def test_verify_fails_on_masses_in_the_beta_column(frames, rng):
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(1, 12, 3)), beta=np.resize([12.01, 1.01, 16], 12)))
    outcome = attempt("verify", "ref.pdb", write_xtc("run.xtc", frames), "--json")
    result = json.loads(outcome.out)
    assert outcome.status == 1 and result["values"]["pc1"] < 1e-4 and result["forces"]["pc1"] > 0.02


@needs_kernel
def test_verify_fails_on_another_scale(folder):
    saved(
        folder / "plumed.dat",
        (folder / "plumed.dat").read_text().replace("ARG=eig2.1 COEFFICIENTS=10", "ARG=eig2.1 COEFFICIENTS=1"),
    )
    outcome = attempt("verify", folder, RUNS[0])
    assert (
        outcome.status == 1
        and re.search(r"pc2 .*MISMATCH", outcome.out)
        and not re.search(r"pc1 .*MISMATCH", outcome.out)
    )


@needs_kernel
def test_a_missing_kernel_module_or_action_says_how_to_get_one(folder, monkeypatch):
    assert "does not know the action PCAVAR" in refused(
        "verify", folder, RUNS[0], "--input", saved("typo.dat", "p: PCAVAR TYPE=X")
    )
    for output in ('ERROR\nAction "PCAVARS" is not known.', "ERROR\nI cannot understand line: PCAVARS LABEL=pca"):
        assert all(cure in str(kernel.explained(output)) for cure in ("--enable-modules=+mapping", "--action stock"))
    for path in ("/nowhere/libplumedKernel.so", saved("libbroken.so", "no library").absolute()):
        monkeypatch.setenv("PLUMED_KERNEL", str(path))
        assert "pip install" in refused("verify", folder, RUNS[0])
    monkeypatch.setitem(sys.modules, "plumed", None)
    assert "pip install" in refused("verify", folder, RUNS[0])
    assert "found no PYCV plugin" in cli("plumed", folder, "--action", "python").err


@needs_kernel
def test_verify_says_whether_an_input_needs_charges(folder):
    assert "It needs charges" in cli("verify", folder, RUNS[0]).out
    cli("plumed", folder, "--action", "stock", "--bias", "metad", "--units", "A,kcal/mol", "-o", "job/input.dat")
    result = json.loads(cli("verify", folder, RUNS[0], "--input", "job/input.dat", "--json").out)
    assert result["ok"] and result["needs_charges"] is False


@needs_kernel
def test_a_sound_model_passes_on_the_structure_that_it_was_made_from():
    cli("modes", PDB_small, "-n", 1, "-o", "modes")
    assert "OK" in cli("verify", "modes", PDB_small).out
