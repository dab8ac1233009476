"""Steering from a given structure, and inputs for another system, judged in the real kernel."""

import re
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, HEAVY, RUNS, cli, in_kernel, needs_kernel, projected, refused, saved, written

import pcavars
from pcavars.io.formats.structures.amber_restart import read_amber_restart
from pcavars.io.formats.structures.one_structure import amber_lines

STEER = ["--action", "stock", "--bias", "steer", "-o", "job/plumed.dat"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steering") / "model"
    cli("build", ALA2, *RUNS, "--select", HEAVY, "--step", 10, "-o", folder)
    return folder


@pytest.fixture
def last():
    """The last training frame, which is in the other state than the first. It is also in last.pdb."""
    universe = MDAnalysis.Universe(ALA2, RUNS[1])
    universe.trajectory[-1]
    written(universe, "last.pdb")
    return universe.atoms


def first_row(atoms, *labels):
    return in_kernel("job/plumed.dat", atoms.positions[None].astype(float) / 10, None, labels).values[0]


def centres():
    return [float(value) for value in re.findall(r" AT\d=(\S+)", Path("job/plumed.dat").read_text())]


@needs_kernel
@pytest.mark.parametrize("file", ["last.pdb", "last.rst7"])
def test_the_first_bias_is_near_zero_from_the_given_structure(model, last, file):
    saved("last.rst7", "".join(amber_lines(last, last.positions / 10, np.zeros((3, 3)))))
    cli("plumed", model, *STEER, "--from", file)
    assert first_row(last, "steer.bias") < 0.01


def test_the_pull_goes_to_the_far_end(model, last):
    cli("plumed", model, *STEER, "--from", "last.pdb")
    scores = np.loadtxt(model / "projection.dat")[:, 1]
    assert centres()[1] == pytest.approx(scores[np.abs(scores - scores[-1]).argmax()], rel=1e-5)


def test_the_pull_ends_where_it_is_told_to(model, last):
    cli("plumed", model, *STEER, "--from", "last.pdb", "--to", "-0.5")
    assert centres()[1] == -0.5


def test_the_default_start_is_named(model):
    assert "its value in the first training frame" in cli("plumed", model, *STEER).err


def test_python_takes_an_array_as_the_start(model, last):
    pcavars.plumed_input(model, "job/plumed.dat", bias="steer", start=last.positions[None] / 10, to=1)
    assert centres() == pytest.approx([projected(model, "last.pdb")[0, 0], 1], abs=2e-4)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [(["--from", RUNS[0]], "expected one structure"), (["--to", 1, "--range", 0, 1], "either"), (["--from", "x"], "x")],
)
def test_an_unclear_start_is_refused(model, flags, reason):
    assert reason in refused("plumed", model, *STEER, *flags)


@pytest.mark.parametrize("has_velocities", [False, True])
def test_a_restart_file_gives_its_positions_and_box(rng, has_velocities):
    positions, box = rng.uniform(-20, 20, (7, 3)), np.array([[3.0, 0, 0], [1, 3, 0], [1, 1, 3]])
    *lines, cell = amber_lines(positions, positions, box)
    found = read_amber_restart(saved("x.rst7", "".join([*lines, *lines[1:] * has_velocities, cell])))
    assert np.vstack(found) == pytest.approx(np.vstack([positions, box]), abs=1e-6)


@needs_kernel
def test_an_input_for_another_system_gives_the_same_score(model, last):
    ion = MDAnalysis.Merge(last[:1])
    ion.atoms.names, ion.residues.resnames, ion.residues.resids = ["NA"], ["NA"], [99]
    other = MDAnalysis.Merge(ion.atoms, last)
    cli("plumed", model, *STEER, "--topology", written(other, "other.pdb"), "--from", "other.pdb")
    assert first_row(other.atoms, "pc1") == pytest.approx(projected(model, "last.pdb")[0, 0], abs=2e-4)


def test_the_python_cv_is_not_given_the_wrong_atom_numbers(model):
    assert "pcavars convert" in refused("plumed", model, "--action", "python", "--topology", ALA2)
