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
    in_kernel,
    needs_kernel,
    projected,
    read_xtc,
    reference_text,
    refused,
    relative_error,
    saved,
    wrapped,
    write_colvar,
)
from host import replay
from kinds import EXAMPLE, PROTEIN
from MDAnalysisTests.datafiles import TPR, XTC

import pcavars
from pcavars.plumed.verification.kernel import run_kernel

pytestmark = needs_kernel

DEFAULT_BUILD = {"PCARMSD", "RMSD", "COMBINE", "CUSTOM", "SORT", "DISTANCE", "TORSION", "COORDINATION", "CENTER"}
DEFAULT_BUILD |= {"POSITION", "WHOLEMOLECULES", "METAD", "PBMETAD", "RESTRAINT", "MOVINGRESTRAINT"}
DEFAULT_BUILD |= {"LOWER_WALLS", "UPPER_WALLS", "UNITS", "RESTART", "PRINT", "FLUSH"}
UNITS = pytest.mark.parametrize("units", [[], ["--units", "A,kcal/mol"]], ids=["nm", "A"])
DEFINITIONS = "phi: TORSION ATOMS=5,7,9,15\nd: DISTANCE ATOMS=6,18 COMPONENTS\nreach: DISTANCE ATOMS=2,19\n"


def assert_stock_keeps_promise(frames, boxes, flags):
    cli("plumed", "out", "--action", "stock", *flags, "-o", "job/input.dat")
    assert actions_in(Path("job/input.dat").read_text()) <= DEFAULT_BUILD
    model = pcavars.load("out")
    run = assert_keeps_promise(model, "job/input.dat", frames, boxes, charges=False)
    for column, expected in enumerate(model.derivatives(frames, box=boxes).box.swapaxes(0, 1)):
        assert relative_error(run.box_derivatives[column], expected) < 1e-4


@UNITS
@pytest.mark.parametrize("kind", EXAMPLE)
def test_on_the_example(kind, units, ala2_frames):
    cli("build", ALA2, *RUNS, *EXAMPLE[kind], "-o", "out")
    boxes = np.repeat([[[2.5, 0, 0], [0.6, 2.4, 0], [-0.5, 0.7, 2.3]]], len(ala2_frames), axis=0)
    assert_stock_keeps_promise(wrapped(ala2_frames, boxes), boxes, units)


@UNITS
@pytest.mark.parametrize("kind", PROTEIN)
def test_on_a_wrapped_solvated_protein(kind, units):
    cli("build", TPR, XTC, *PROTEIN[kind], "-o", "out")
    positions, boxes = read_xtc(XTC)
    assert_stock_keeps_promise(positions[::3], boxes[::3], units)


@UNITS
@pytest.mark.parametrize(
    "words", [["modes", ALA2], ["direction", ALA2, RUNS[1], "--mass-weighted"]], ids=["modes", "direction"]
)
def test_normal_modes_and_a_direction(words, units, ala2_frames):
    cli(*words, "--select", HEAVY, "-o", "out")
    assert_stock_keeps_promise(ala2_frames, None, units)


@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
def test_an_imported_reference_with_any_weights(kind, frames, rng):
    occupancy, beta = rng.uniform(1, 9, (2, 12))
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(2, 12, 3)), kind, occupancy=occupancy, beta=beta))
    assert "pcavars convert" in refused("plumed", "ref.pdb", "--action", "stock")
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
    assert relative_error(np.array(list(printed.values()))[1:4].T, projected("out", "COLVAR")) < 1e-6
    assert pcavars.verify("out", RUNS[0], input="job/input.dat").ok


def test_an_imported_reference_of_periodic_arguments():
    saved(
        "ref.pdb",
        "REMARK ARG=phi,reach phi=2.5 reach=0.5\nEND\nREMARK TYPE=DIRECTION ARG=phi,reach phi=0.7 reach=-1\nEND\n",
    )
    cli("convert", "ref.pdb", "-o", "out")
    cli("plumed", "out", "--action", "stock", "--include", saved("first.dat", DEFINITIONS), "-o", "input.dat")
    frames = read_xtc(RUNS[0])[0][:20]
    arguments = run_kernel(DEFINITIONS, Path(), frames, None, ["phi", "reach"]).values
    assert (arguments[:, 0] < 2.5 - np.pi).all()  # so the nearest image is another one
    write_colvar("COLVAR", ["phi", "reach"], arguments, "\n#! SET min_phi -pi\n#! SET max_phi pi")
    assert (
        relative_error(in_kernel("input.dat", frames, None, ["pc1", "residual"]).values, projected("out", "COLVAR"))
        < 1e-6
    )
    assert pcavars.verify("out", RUNS[0], input="input.dat").ok
    assert np.abs(replay("input.dat", frames)[1]).max() < 1e-25


def test_every_bias_but_opes_keeps_to_a_default_build(folder):
    for bias in ("metad", "pbmetad", "steer", "umbrella"):
        texts = pcavars.plumed_input(folder, action="stock", bias=[bias, "wall"], units="A,kcal/mol")
        assert actions_in("".join(texts)) <= DEFAULT_BUILD and "runs on a default build" in "".join(texts)


def test_an_input_keeps_its_variable_through_a_rebuild_and_a_copy(ala2_frames):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "--action", "stock", "-o", "out")
    expected = pcavars.load("out").project(ala2_frames)
    assert "PCAVARS" not in Path("out/plumed.dat").read_text() and pcavars.check("out/reference.pdb").ok
    cli("plumed", "out", "--action", "stock", "-o", "out/kept.dat")
    cli("plumed", "out", "--action", "stock", "-o", "job/input.dat")
    cli("plumed", "out", "-o", "out/native.dat")
    assert not cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", "--force").err
    warning = cli("build", ALA2, RUNS[1], "--select", HEAVY, "--action", "stock", "-o", "out", "--force").err
    assert "another CV" in warning and "native.dat" in warning and "kept.dat" not in warning
    labels = ["pc1", "pc2", "residual"]
    assert relative_error(in_kernel("out/kept.dat", ala2_frames, None, labels).values, expected) < 1e-5
    assert pcavars.verify("out", RUNS[0]).ok
    shutil.rmtree("out")
    shutil.move("job", "else where")
    assert relative_error(in_kernel("else where/input.dat", ala2_frames, None, labels).values, expected) < 1e-5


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
