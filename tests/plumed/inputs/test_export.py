"""The promise, in the real kernel: every kind of model, through every action."""

import shutil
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
from MDAnalysisTests.datafiles import TPR

import pcavars
from pcavars.plumed.verification.kernel import run_kernel

pytestmark = needs_kernel


# The flag of the kind "for 2.9" changes no file, as a test below shows.
DISTINCT_KINDS = [kind for kind in EXAMPLE if kind != "for 2.9"]
DEFINITIONS = "phi: TORSION ATOMS=5,7,9,15\nd: DISTANCE ATOMS=6,18 COMPONENTS\nreach: DISTANCE ATOMS=2,19\n"


def assert_both_actions_are_exact(frames, boxes):
    """For the model in "out", PCAVARS and the Python CV give the offline values, gradients and box derivatives."""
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


@pytest.mark.parametrize("kind", DISTINCT_KINDS)
def test_on_the_example(kind, copy_model, in_skewed_box):
    copy_model(kind)
    assert_both_actions_are_exact(*in_skewed_box)


@pytest.mark.parametrize("action", ["stock", "pcavars", "python"])
def test_a_model_built_for_an_earlier_version_gives_the_same_files(action, built):
    contents = []
    for kind in ("plain", "for 2.9"):
        folder = shutil.copytree(built(kind), Path(kind.replace(" ", "-")))
        cli("plumed", folder, "--action", action, "--portable", "-o", folder / "input.dat")
        contents.append({path.name: path.read_bytes() for path in folder.iterdir()})
    assert contents[0] == contents[1]


@pytest.mark.parametrize("kind", PROTEIN)
def test_on_a_wrapped_solvated_protein(kind, copy_model, protein_frames):
    copy_model(kind, protein=True)
    assert_both_actions_are_exact(*protein_frames)


@pytest.mark.parametrize("kind", PROTEIN)
def test_the_box_breaks_the_protein_but_not_its_model(kind, built, protein_frames):
    positions, _ = protein_frames
    model = pcavars.load(built(kind, protein=True))
    assert np.linalg.norm(np.diff(positions[:, :3341], axis=1), axis=2).max() > 5
    assert model.total_variance / model.masses.sum() < 0.02


@pytest.mark.parametrize("kind", PROTEIN)
def test_the_proteins_reference_file_agrees_with_its_topology(kind, built):
    assert attempt("check", built(kind, protein=True) / "reference.pdb", "--topology", TPR).status == 0


@pytest.mark.parametrize(
    "words", [["modes", ALA2], ["direction", ALA2, RUNS[1], "--mass-weighted"]], ids=["modes", "direction"]
)
def test_normal_modes_and_a_direction(words, ala2_frames):
    cli(*words, "--select", HEAVY, "-o", "out")
    assert_both_actions_are_exact(ala2_frames, None)


@pytest.mark.parametrize("kind", ["plain", "tICA", "target", "mass-weighted", "separate fit"])
def test_pcarmsd_gives_the_offline_values_and_forces(kind, copy_model, ala2_frames):
    if kind == "target":
        cli("build", ALA2, *RUNS, "--select", "resname ALA", "--fit", "all", "--target", ALA2, "-o", "out")
    else:
        copy_model(kind)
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
def test_pcarmsd_is_refused_with_the_reason(kind, reason, copy_model):
    copy_model(kind)
    assert reason in refused("plumed", "out", "--action", "pcarmsd")


@pytest.mark.parametrize(
    ("kind", "reason"), [("mass-weighted", "mass-weighted"), ("separate fit", "some of its atoms")]
)
def test_bare_pcarmsd_files_cannot_hold_weights(kind, reason, copy_model):
    copy_model(kind)
    assert reason in refused("convert", "out", "--style", "pcarmsd", "-o", "vectors.pdb")


def test_plumed_driver_runs_the_input_as_it_is(folder):
    done = process(PLUMED, "driver", "--plumed", "plumed.dat", "--ixtc", RUNS[1], cwd=folder)
    assert done.returncode == 0, done.stderr
    assert (folder / "COLVAR").read_text().startswith("#! FIELDS time pc1 pc2 residual\n")
    assert relative_error(np.loadtxt(folder / "COLVAR")[:, 1:], projected(folder, RUNS[1])) < 1e-4


def test_the_default_input_has_no_action_that_a_version_with_pcavars_lacks(folder):
    assert actions_in(cli("plumed", folder).out) == {"PCAVARS", "SORT", "COMBINE", "RMSD", "CUSTOM", "PRINT"}


@pytest.mark.parametrize("flags", [[], ["--plumed-version", "2.8"]])
def test_the_default_input_is_the_folders_own_for_every_version(folder, flags):
    assert cli("plumed", folder, *flags).out == (folder / "plumed.dat").read_text()


@pytest.mark.parametrize("word", ["mapping", "charges", "--action stock"])
def test_the_default_input_says_what_it_needs_and_how_to_do_without(folder, word):
    assert word in cli("plumed", folder).out


@pytest.mark.parametrize("action", ["pcavars", "python"])
@pytest.mark.parametrize("kind", ["given target", "no fit", "tICA of both"])
def test_other_units_leave_the_scores_as_they_are(kind, action, copy_model, ala2_frames):
    copy_model(kind)
    cli("plumed", "out", "--action", action, "--units", "A,kcal/mol", "-o", "out/input.dat")
    boxes = np.repeat([2.5 * np.eye(3)], len(ala2_frames), axis=0)
    assert_keeps_promise(pcavars.load("out"), "out/input.dat", wrapped(ala2_frames, boxes), boxes)
    assert pcavars.verify("out", RUNS[0], input="out/input.dat").ok


@pytest.mark.parametrize("action", ["pcavars", "python"])
def test_a_reference_file_under_other_units(folder, action):
    cli("plumed", folder / "reference.pdb", "--action", action, "--units", "A", "-o", "input.dat")
    assert pcavars.verify(folder / "reference.pdb", RUNS[0], input="input.dat").ok


@pytest.fixture(scope="module")
def printed_columns():
    """Frames of both basins, and PLUMED's phi, d.x and reach in them."""
    frames = np.concatenate([read_xtc(run)[0][::10] for run in RUNS])
    return frames, run_kernel(DEFINITIONS, Path(), frames, None, ["phi", "d.x", "reach"]).values


@pytest.fixture
def model_of_columns(printed_columns):
    """The folder "out", with a model of the file COLVAR, whose first column is periodic."""
    _, columns = printed_columns
    write_colvar("COLVAR", ["phi", "d.x", "reach"], columns, "\n#! SET min_phi -pi\n#! SET max_phi pi")
    cli("build", "COLVAR", "-o", "out")


def test_a_periodic_column_gives_two_features(model_of_columns):
    assert pcavars.load("out").components.shape == (2, 4)


@pytest.mark.parametrize(("action", "tolerance"), [("pcavars", 1e-4), ("python", 1e-5)])
def test_colvar_columns_with_a_periodic_one(action, tolerance, printed_columns, model_of_columns):
    frames, _ = printed_columns
    whole_input = saved("out/whole.dat", DEFINITIONS + cli("plumed", "out", "--action", action).out)
    values = run_kernel(whole_input.read_text(), Path("out"), frames, None, ["pc1", "pc2", "residual"]).values
    assert relative_error(values, projected("out", "COLVAR")) < tolerance
    cli("verify", "out", RUNS[0], "--input", whole_input)


def test_verify_asks_for_the_definitions_of_columns(model_of_columns):
    assert "does not define the argument phi" in refused("verify", "out", RUNS[0])


@pytest.mark.parametrize("action", ["stock", "pcavars", "pcarmsd", "python"])
@pytest.mark.parametrize("count", [2, "all"])
def test_a_zero_residual_and_a_degenerate_fit_send_no_nan(action, count):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", count, "-o", "out")
    model = pcavars.load("out")
    frames = np.zeros((4, 22, 3))
    frames[:2, model.atoms["index"]] = model.reconstruct(np.eye(2, model.n_components) * [[0], [0.1]])
    frames[2, :, 0] = 0.1 * np.arange(22)  # on a line; the last frame is a point
    if action != "python":
        frames = frames[:2]  # PLUMED's own fit stops on the line and on the point
    cli("plumed", "out", "--action", action, "-o", "out/input.dat")
    run = in_kernel("out/input.dat", frames, None, ["pc1", "residual"])
    assert all(np.isfinite(array).all() for array in (*run[:4], *model.derivatives(frames)))
    assert run.values[:2, 1].max() < 1e-3
    assert np.abs(run.gradients[:, :2]).max() < 10


def test_columns_whose_names_are_no_labels_get_safe_ones(rng):
    labels = {"a}{b": "arg_a__b", "x=1,2": "arg_x_1_2", "pc1": "arg_pc1", "<i>": "arg__i_"}
    cli("build", write_colvar("COLVAR", list(labels), rng.normal(size=(30, 4))), "-o", "out")
    definitions = "".join(f"{label}: DISTANCE ATOMS=1,{n}\n" for n, label in enumerate(labels.values(), 2))
    saved("out/whole.dat", definitions + Path("out/plumed.dat").read_text())
    cli("verify", "out", RUNS[0], "--input", "out/whole.dat")


@pytest.fixture
def odd_folder():
    """A model folder whose name would be syntax to PLUMED."""
    name = "a b#\nPRINT {x}"
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", name)
    return name


def test_the_python_cv_reads_a_folder_of_any_name(odd_folder):
    cli("plumed", odd_folder, "--action", "python", "-o", "python.dat")
    cli("verify", odd_folder, RUNS[0], "--input", "python.dat")


def test_pcavars_is_refused_a_path_that_it_cannot_read(odd_folder):
    assert "special characters" in refused("plumed", odd_folder, "-o", "native.dat")


def test_a_prefix_cannot_add_a_line(folder):
    assert "prefix" in refused("plumed", folder, "--prefix", "a\nPRINT")
