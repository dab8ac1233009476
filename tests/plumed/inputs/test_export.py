"""The promise, in the real kernel: every kind of model, through every action."""

import os
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    PLUMED,
    RUNS,
    actions_in,
    assert_keeps_promise,
    attempt,
    cli,
    in_kernel,
    needs_kernel,
    process,
    projected,
    read_xtc,
    refused,
    relative_error,
    saved,
    wrapped,
    write_colvar,
)
from kinds import EXAMPLE, PROTEIN
from MDAnalysisTests.datafiles import TPR, XTC

import pcavars
from pcavars.plumed.verification.kernel import run_kernel

pytestmark = needs_kernel


def both_actions(frames, boxes):
    model = pcavars.load("out")
    native = assert_keeps_promise(model, "out/plumed.dat", frames, boxes)
    cli("plumed", "out", "--action", "python", "-o", "out/python.dat")
    python = assert_keeps_promise(model, "out/python.dat", frames, boxes, values=1e-5, forces=1e-6)
    analytic = model.derivatives(frames, box=boxes)
    for column in range(len(model.columns)):
        assert relative_error(python.box_derivatives[column], native.box_derivatives[column]) < 1e-4
        assert relative_error(python.box_derivatives[column], analytic.box[:, column]) < 1e-8
        assert relative_error(python.gradients[column][:, model.atoms["index"]], analytic.atoms[:, column]) < 1e-8
    assert pcavars.check("out/reference.pdb").ok


@pytest.mark.parametrize("kind", EXAMPLE)
def test_on_the_example(kind, ala2_frames):
    cli("build", ALA2, *RUNS, *EXAMPLE[kind], "-o", "out")
    boxes = np.repeat([[[2.5, 0, 0], [0.6, 2.4, 0], [-0.5, 0.7, 2.3]]], len(ala2_frames), axis=0)
    both_actions(wrapped(ala2_frames, boxes), boxes)


@pytest.mark.parametrize("kind", PROTEIN)
def test_on_a_wrapped_solvated_protein(kind):
    cli("build", TPR, XTC, *PROTEIN[kind], "-o", "out")
    positions, boxes = read_xtc(XTC)
    assert np.linalg.norm(np.diff(positions[:, :3341], axis=1), axis=2).max() > 5  # it is broken by the box
    assert pcavars.load("out").total_variance / pcavars.load("out").masses.sum() < 0.02  # and the model is not
    both_actions(positions[::3], boxes[::3])
    assert attempt("check", "out/reference.pdb", "--topology", TPR).status == 0


def test_normal_modes_and_a_direction(ala2_frames):
    for words in (["modes", ALA2], ["direction", ALA2, RUNS[1], "--mass-weighted"]):
        cli(*words, "--select", HEAVY, "-o", "out", "--force")
        both_actions(ala2_frames, None)
        os.remove("out/python.dat")


@pytest.mark.parametrize("kind", ["plain", "tICA", "target", "mass-weighted", "separate fit"])
def test_pcarmsd(kind, ala2_frames):
    flags = EXAMPLE.get(kind, ["--select", "resname ALA", "--fit", "all", "--target", ALA2])
    cli("build", ALA2, *RUNS, *flags, "-o", "out")
    cli("plumed", "out", "--action", "pcarmsd", "-o", "out/pcarmsd.dat")
    assert "PCAVARS" not in Path("out/pcarmsd.dat").read_text()
    assert_keeps_promise(pcavars.load("out"), "out/pcarmsd.dat", ala2_frames)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("no fit", "no rotational fit"),
        ("dPCA", "not coordinates"),
    ],
)
def test_pcarmsd_is_refused_with_the_reason(kind, reason):
    cli("build", ALA2, RUNS[0], *EXAMPLE[kind], "-o", "out")
    assert reason in refused("plumed", "out", "--action", "pcarmsd")


@pytest.mark.parametrize(
    ("kind", "reason"), [("mass-weighted", "mass-weighted"), ("separate fit", "some of its atoms")]
)
def test_bare_pcarmsd_files_cannot_hold_weights(kind, reason):
    cli("build", ALA2, RUNS[0], *EXAMPLE[kind], "-o", "out")
    assert reason in refused("convert", "out", "--style", "pcarmsd", "-o", "vectors.pdb")


def test_plumed_driver_runs_the_input_as_it_is(folder):
    done = process(PLUMED, "driver", "--plumed", "plumed.dat", "--ixtc", RUNS[1], cwd=folder)
    assert done.returncode == 0, done.stderr
    assert (folder / "COLVAR").read_text().startswith("#! FIELDS time pc1 pc2 residual\n")
    assert relative_error(np.loadtxt(folder / "COLVAR")[:, 1:], projected(folder, RUNS[1])) < 1e-4


def test_the_default_input_has_no_action_that_a_version_with_pcavars_lacks(folder):
    text = cli("plumed", folder).out
    assert actions_in(text) == {"PCAVARS", "SORT", "COMBINE", "RMSD", "CUSTOM", "PRINT"}
    assert text == (folder / "plumed.dat").read_text() == cli("plumed", folder, "--plumed-version", "2.8").out
    assert all(word in text for word in ("mapping", "charges", "--action stock"))


@pytest.mark.parametrize("action", ["pcavars", "python"])
@pytest.mark.parametrize("kind", ["given target", "no fit", "tICA of both"])
def test_other_units_leave_the_scores_as_they_are(kind, action, ala2_frames):
    cli("build", ALA2, *RUNS, *EXAMPLE[kind], "-o", "out")
    cli("plumed", "out", "--action", action, "--units", "A,kcal/mol", "-o", "out/input.dat")
    boxes = np.repeat([2.5 * np.eye(3)], len(ala2_frames), axis=0)
    assert_keeps_promise(pcavars.load("out"), "out/input.dat", wrapped(ala2_frames, boxes), boxes)
    assert pcavars.verify("out", RUNS[0], input="out/input.dat").ok


@pytest.mark.parametrize("action", ["pcavars", "python"])
def test_a_reference_file_under_other_units(folder, action):
    cli("plumed", folder / "reference.pdb", "--action", action, "--units", "A", "-o", "input.dat")
    assert pcavars.verify(folder / "reference.pdb", RUNS[0], input="input.dat").ok


@pytest.mark.parametrize("action", ["pcavars", "python"])
def test_colvar_columns_with_a_periodic_one(action, ala2_frames):
    definitions = "phi: TORSION ATOMS=5,7,9,15\nd: DISTANCE ATOMS=6,18 COMPONENTS\nreach: DISTANCE ATOMS=2,19\n"
    names, frames = ["phi", "d.x", "reach"], np.concatenate([read_xtc(run)[0][::10] for run in RUNS])
    columns = run_kernel(definitions, Path(), frames, None, names).values
    write_colvar("COLVAR", names, columns, "\n#! SET min_phi -pi\n#! SET max_phi pi")
    cli("build", "COLVAR", "-o", "out")
    assert pcavars.load("out").components.shape == (2, 4)
    saved("out/whole.dat", definitions + cli("plumed", "out", "--action", action).out)
    assert (
        relative_error(
            in_kernel("out/whole.dat", frames, None, ["pc1", "pc2", "residual"]).values, projected("out", "COLVAR")
        )
        < {"pcavars": 1e-4, "python": 1e-5}[action]
    )
    cli("verify", "out", RUNS[0], "--input", "out/whole.dat")
    assert "does not define the argument phi" in refused("verify", "out", RUNS[0])


@pytest.mark.parametrize("action", ["stock", "pcavars", "pcarmsd", "python"])
@pytest.mark.parametrize("count", [2, "all"])
def test_a_zero_residual_and_a_degenerate_fit_send_no_nan(action, count):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", count, "-o", "out")
    model, frames = pcavars.load("out"), np.zeros((4, 22, 3))
    frames[:2, model.atoms["index"]] = model.reconstruct(np.eye(2, model.n_components) * [[0], [0.1]])
    frames[2, :, 0] = 0.1 * np.arange(22)  # on a line; the last frame is a point
    frames = frames if action == "python" else frames[:2]  # PLUMED's own fit stops there
    cli("plumed", "out", "--action", action, "-o", "out/input.dat")
    run = in_kernel("out/input.dat", frames, None, ["pc1", "residual"])
    assert all(np.isfinite(array).all() for array in (*run[:4], *model.derivatives(frames)))
    assert run.values[:2, 1].max() < 1e-3 and np.abs(run.gradients[:, :2]).max() < 10


def test_users_text_stays_text(rng):
    names = ["a}{b", "x=1,2", "pc1", "<i>"]
    cli("build", write_colvar("COLVAR", names, rng.normal(size=(30, 4))), "-o", "out")
    definitions = "".join(
        f"arg_{name}: DISTANCE ATOMS=1,{n}\n" for n, name in enumerate(["a__b", "x_1_2", "pc1", "_i_"], 2)
    )
    saved("out/whole.dat", definitions + Path("out/plumed.dat").read_text())
    cli("verify", "out", RUNS[0], "--input", "out/whole.dat")
    odd = "a b#\nPRINT {x}"
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", odd)
    cli("plumed", odd, "--action", "python", "-o", "python.dat")
    cli("verify", odd, RUNS[0], "--input", "python.dat")
    assert "special characters" in refused("plumed", odd, "-o", "native.dat")
    assert "prefix" in refused("plumed", odd, "--prefix", "a\nPRINT")
