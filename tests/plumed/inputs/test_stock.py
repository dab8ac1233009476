"""`--action stock` in the real kernel. PLUMED_KERNEL points these tests at any other build from 2.8 on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    actions_in,
    assert_keeps_promise,
    cli,
    columns_of,
    helix,
    needs_kernel,
    projected,
    read_xtc,
    reference_text,
    refused,
    relative_error,
    saved,
    write_colvar,
)
from host import replay
from kinds import EXAMPLE, PROTEIN

import pcavars
from pcavars.plumed.verification.kernel import run_kernel

pytestmark = needs_kernel

DEFAULT_BUILD = {"PCARMSD", "RMSD", "COMBINE", "CUSTOM", "SORT", "DISTANCE", "TORSION", "COORDINATION", "CENTER"}
DEFAULT_BUILD |= {"POSITION", "WHOLEMOLECULES", "METAD", "PBMETAD", "RESTRAINT", "MOVINGRESTRAINT"}
DEFAULT_BUILD |= {"LOWER_WALLS", "UPPER_WALLS", "UNITS", "RESTART", "PRINT", "FLUSH"}
UNITS = pytest.mark.parametrize("units", [[], ["--units", "A,kcal/mol"]], ids=["nm", "A"])
# The flag of the kind "for 2.9" changes no file, as test_export.py shows.
DISTINCT_KINDS = [kind for kind in EXAMPLE if kind != "for 2.9"]
LABELS = ["pc1", "pc2", "residual"]
DEFINITIONS = "phi: TORSION ATOMS=5,7,9,15\nd: DISTANCE ATOMS=6,18 COMPONENTS\nreach: DISTANCE ATOMS=2,19\n"


def assert_stock_keeps_promise(frames, boxes, flags):
    """The stock input of the model in "out" runs on a default build without charges, and is exact."""
    cli("plumed", "out", "--action", "stock", *flags, "-o", "job/input.dat")
    assert actions_in(Path("job/input.dat").read_text()) <= DEFAULT_BUILD
    model = pcavars.load("out")
    run = assert_keeps_promise(model, "job/input.dat", frames, boxes, charges=False)
    for column, expected in enumerate(model.derivatives(frames, box=boxes).box.swapaxes(0, 1)):
        assert relative_error(run.box_derivatives[column], expected) < 1e-4


@UNITS
@pytest.mark.parametrize("kind", DISTINCT_KINDS)
def test_on_the_example(kind, units, copy_model, in_skewed_box):
    copy_model(kind)
    assert_stock_keeps_promise(*in_skewed_box, units)


@UNITS
@pytest.mark.parametrize("kind", PROTEIN)
def test_on_a_wrapped_solvated_protein(kind, units, copy_model, protein_frames):
    copy_model(kind, protein=True)
    assert_stock_keeps_promise(*protein_frames, units)


@UNITS
@pytest.mark.parametrize(
    "words", [["modes", ALA2], ["direction", ALA2, RUNS[1], "--mass-weighted"]], ids=["modes", "direction"]
)
def test_normal_modes_and_a_direction(words, units, ala2_frames):
    cli(*words, "--select", HEAVY, "-o", "out")
    assert_stock_keeps_promise(ala2_frames, None, units)


@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
def test_a_reference_file_must_be_converted_first(kind, rng):
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(2, 12, 3)), kind))
    assert "pcavars convert" in refused("plumed", "ref.pdb", "--action", "stock")


@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
def test_an_imported_reference_with_any_weights(kind, frames, rng):
    occupancy, beta = rng.uniform(1, 9, (2, 12))
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(2, 12, 3)), kind, occupancy=occupancy, beta=beta))
    cli("convert", "ref.pdb", "-o", "out")
    assert_stock_keeps_promise(frames[:4], None, ["--units", "Bohr,eV"])


@pytest.mark.parametrize("units", ["", "UNITS LENGTH=A\n"])
def test_columns_with_the_input_that_printed_them(units):
    frames = np.concatenate([read_xtc(run)[0][::10] for run in RUNS])
    replay(saved("first.dat", f"{units}{DEFINITIONS}PRINT ARG=phi,d.x,reach FILE=COLVAR FMT=%.10f\n"), frames)
    cli("build", "COLVAR", "-o", "out")
    cli("plumed", "out", "--action", "stock", "--include", "first.dat", "-o", "job/input.dat")
    replay("job/input.dat", frames)
    printed = columns_of("job/COLVAR")
    assert list(printed) == ["time", "pc1", "pc2", "residual", "phi", "d.x", "reach"]
    values = np.column_stack([printed[label] for label in LABELS])
    assert relative_error(values, projected("out", "COLVAR")) < 1e-6
    assert pcavars.verify("out", RUNS[0], input="job/input.dat").ok


@pytest.fixture
def periodic_reference():
    """Imports a reference of a torsion and a distance into "out", writes its input.dat, and gives frames for it."""
    first_frame = "REMARK ARG=phi,reach phi=2.5 reach=0.5\nEND\n"
    direction = "REMARK TYPE=DIRECTION ARG=phi,reach phi=0.7 reach=-1\nEND\n"
    cli("convert", saved("ref.pdb", first_frame + direction), "-o", "out")
    cli("plumed", "out", "--action", "stock", "--include", saved("first.dat", DEFINITIONS), "-o", "input.dat")
    return read_xtc(RUNS[0])[0][:20]


def test_a_periodic_argument_is_taken_at_its_image_nearest_the_reference(periodic_reference):
    labels = ["phi", "reach", "pc1", "residual"]
    run = run_kernel(Path("input.dat").read_text(), Path(), periodic_reference, None, labels)
    arguments, values = np.hsplit(run.values, 2)
    assert (arguments[:, 0] < 2.5 - np.pi).all()  # so the nearest image is another one
    write_colvar("COLVAR", ["phi", "reach"], arguments, "\n#! SET min_phi -pi\n#! SET max_phi pi")
    assert relative_error(values, projected("out", "COLVAR")) < 1e-6


def test_the_forces_on_a_periodic_argument_are_exact(periodic_reference):
    assert pcavars.verify("out", RUNS[0], input="input.dat").ok


def test_the_restraints_that_wrap_arguments_exert_no_force(periodic_reference):
    _, forces = replay("input.dat", periodic_reference)
    assert np.abs(forces).max() < 1e-25


@pytest.mark.parametrize("bias", ["metad", "pbmetad", "steer", "umbrella"])
def test_every_bias_but_opes_keeps_to_a_default_build(folder, bias):
    text = "".join(pcavars.plumed_input(folder, action="stock", bias=[bias, "wall"], units="A,kcal/mol"))
    assert actions_in(text) <= DEFAULT_BUILD
    assert "runs on a default build" in text


def build_stock(*runs):
    """Build a model of these runs into "out", with a stock plumed.dat, and return the warnings."""
    return cli("build", ALA2, *runs, "--select", HEAVY, "--action", "stock", "-o", "out", "--force").err


def values_in_kernel(path, frames):
    return run_kernel(Path(path).read_text(), Path(path).parent, frames, None, LABELS).values


def test_a_folder_built_for_stock_has_a_stock_input_and_a_sound_reference_file():
    build_stock(*RUNS)
    assert "PCAVARS" not in Path("out/plumed.dat").read_text()
    assert pcavars.check("out/reference.pdb").ok


@pytest.fixture
def first_model():
    """A model in "out", beside its stock input kept.dat and its PCAVARS input native.dat."""
    build_stock(*RUNS)
    cli("plumed", "out", "--action", "stock", "-o", "out/kept.dat")
    cli("plumed", "out", "-o", "out/native.dat")
    return pcavars.load("out")


def test_building_the_same_variable_again_gives_no_warning(first_model):
    assert not cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", "--force").err


def test_building_another_variable_warns_only_of_inputs_that_are_not_stock(first_model):
    warning = build_stock(RUNS[1])
    assert "another CV" in warning
    assert "native.dat" in warning
    assert "kept.dat" not in warning


def test_an_input_keeps_its_variable_through_a_rebuild(first_model, ala2_frames):
    build_stock(RUNS[1])
    assert relative_error(values_in_kernel("out/kept.dat", ala2_frames), first_model.project(ala2_frames)) < 1e-5


def test_the_folders_own_input_follows_a_rebuild(first_model):
    build_stock(RUNS[1])
    assert pcavars.verify("out", RUNS[0]).ok


def test_an_input_runs_in_a_moved_folder_without_its_model(first_model, ala2_frames):
    cli("plumed", "out", "--action", "stock", "-o", "job/input.dat")
    shutil.rmtree("out")
    shutil.move("job", "else where")
    values = values_in_kernel("else where/input.dat", ala2_frames)
    assert relative_error(values, first_model.project(ala2_frames)) < 1e-5


def test_two_inputs_in_one_file_stay_apart(ala2_frames):
    Path("job").mkdir()
    text = ""
    for name, run in zip("ab", RUNS, strict=True):
        cli("build", ALA2, run, "--select", HEAVY, "-o", name)
        text += cli("plumed", name, "--action", "stock", "--prefix", f"{name}_").out
        shutil.copytree(name, "job", dirs_exist_ok=True)
    replay(saved("job/both.dat", text), ala2_frames)
    for name in "ab":
        assert relative_error(np.loadtxt(f"job/{name}_COLVAR")[:, 1:], pcavars.load(name).project(ala2_frames)) < 1e-5
