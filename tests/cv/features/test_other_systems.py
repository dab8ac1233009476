"""A model finds its atoms in other systems: to project, to be compared, and to go into PLUMED."""

import json
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from Bio.SeqUtils import seq3
from helpers import (
    assert_keeps_promise,
    cli,
    helix,
    projected,
    quietly_built,
    refused,
    tumbled,
    universe_of,
    wobbling,
    wrapped,
    write_xtc,
    written,
)

import pcavars
from pcavars.cv.features.transfer import model_for_system

LONG = "MQIFVKTLTGKTITLE"
SHORT = "NGVDGEWY"
BOX = 3.2 * np.eye(3)  # the long helix spans more than half of it


def protein(path, chains, positions, box=None):
    """Write chains of C-alpha atoms, each given as its letters and its first number, with two waters after them."""
    residues = [(seq3(letter).upper(), ["CA"]) for letters, _ in chains for letter in letters]
    universe = universe_of([*residues, ("SOL", ["OW"]), ("SOL", ["OW"])], with_water(positions))
    universe.dimensions = None if box is None else [*(10 * np.diag(box)), 90, 90, 90]
    numbers = [first + place for letters, first in chains for place in range(len(letters))]
    universe.residues.resids = [*numbers, 901, 902]
    return written(universe, path)


def with_water(positions):
    return np.concatenate([positions, np.full((*positions.shape[:-2], 2, 3), 0.1)], axis=-2)


@pytest.fixture
def motion(rng):
    """Whole frames of the two chains, side by side. They are in wild.gro and wild.xtc too."""
    structure = np.vstack([helix(len(LONG)), helix(len(SHORT)) + np.array([0.8, 0, 0])])
    frames = tumbled(wobbling(structure, 60, rng, 0.01), rng)
    protein("wild.gro", [(LONG, 1), (SHORT, 1)], frames[0])
    write_xtc("wild.xtc", with_water(frames))
    return frames


@pytest.fixture
def mutant(motion):
    """The same frames, wrapped, in a system with a mutation, one more residue, other numbers, and swapped chains."""
    long, short = motion[:, : len(LONG)], motion[:, len(LONG) :]
    frames = np.concatenate([short, long[:, :1] + 0.2, long], axis=1)
    frames = wrapped(frames, np.tile(BOX, (len(frames), 1, 1)))
    protein("mutant.gro", [(SHORT, 101), ("G" + LONG.replace("F", "A"), 1)], frames[0], BOX)
    write_xtc("mutant.xtc", with_water(frames), np.tile(BOX, (len(frames), 1, 1)))
    return with_water(frames)


@pytest.mark.parametrize("flags", [(), ("--fit", "resid 1:6", "--select", "resid 4:16"), ("--distances",)])
def test_a_converted_model_keeps_its_scores_and_its_promise_in_the_other_system(motion, mutant, flags):
    model = quietly_built("wild.gro", "wild.xtc", *flags)
    cli("convert", "out", "--topology", "mutant.gro", "--action", "stock", "-o", "moved")
    run = assert_keeps_promise(pcavars.load("moved"), "moved/plumed.dat", mutant[:3], np.tile(BOX, (3, 1, 1)))
    if "--distances" in flags:  # between two molecules the nearest image counts
        expected = model.project(with_water(motion[:3]), box=BOX)
    else:
        expected = model.project(motion[:3, model.atoms["index"]])
    assert np.allclose(run.values, expected, atol=1e-4)


def test_a_converted_folder_keeps_its_projection(mutant):
    quietly_built("wild.gro", "wild.xtc")
    cli("convert", "out", "--topology", "mutant.gro", "-o", "moved")
    assert np.allclose(np.loadtxt("moved/projection.dat"), np.loadtxt("out/projection.dat"), atol=1e-5)
    assert 'frames 0-59 of "wild.xtc"' in Path("moved/projection.dat").read_text()


def test_a_moved_model_reads_the_stripped_trajectory_of_its_new_system(motion, mutant):
    model = quietly_built("wild.gro", "wild.xtc")
    moved = model_for_system(model, "mutant.gro")
    assert np.allclose(moved.project(mutant[:, :-2], box=BOX), model.project(motion), atol=1e-6)


def test_a_structure_with_other_numbers_is_projected_and_the_mutation_named(motion):
    model = quietly_built("wild.gro", "wild.xtc")
    protein("other.pdb", [(LONG.replace("F", "A"), 2), (SHORT, 1)], motion[5])
    assert np.allclose(projected("out", "other.pdb"), model.project(motion[5]), atol=1e-3)
    assert "PHE 4 is ALA 5" in cli("project", "out", "other.pdb").err


def test_another_protein_of_as_many_atoms_is_not_projected(motion):
    quietly_built("wild.gro", "wild.xtc")
    protein("other.gro", [("PCH" * 8, 1)], motion[0])
    assert "another molecule" in refused("project", "out", "other.gro")


def test_a_direction_uses_the_atoms_that_both_structures_have(motion):
    protein("end.pdb", [(LONG[2:], 53), (SHORT, 1)], motion[9, 2:])
    done = cli("direction", "wild.gro", "end.pdb", "-o", "out")
    assert "2 atoms that end.pdb lacks: CA of MET 1, CA of GLN 2" in done.err
    expected = pcavars.direction(motion[0, 2:], motion[9, 2:]).info["length"]
    assert pcavars.load("out").info["length"] == pytest.approx(expected, abs=3e-3)


def test_models_of_two_systems_with_the_same_motion_are_equal(mutant):
    cli("build", "wild.gro", "wild.xtc", "-o", "wild")
    cli("build", "mutant.gro", "mutant.xtc", "--select", "protein and not resid 1", "-o", "mutant")
    found = json.loads(cli("compare", "wild", "mutant", "--json").out)
    assert found["rmsip"] == pytest.approx(1, abs=1e-3)
    assert "PHE 4 is ALA 5" in found["matching"]


def test_cut_models_overlap_as_in_prody(motion):
    import prody

    selections = ("index 0:19", "index 4:23")
    models = [pcavars.PCA("wild.xtc", topology="wild.gro", select=text, n_components=54) for text in selections]
    found = pcavars.compare(*(model.run().model for model in models))
    assert found.only_in_first == ("CA of MET 1", "CA of GLN 2", "CA of ILE 3", "CA of PHE 4")
    assert found.covariance_overlap == pytest.approx(1, abs=0.01)  # both hold all the motion of the shared atoms

    first = pcavars.PCA("wild.xtc", topology="wild.gro", n_components=59).run().model
    second = pcavars.PCA(["wild.xtc"], topology="wild.gro", select="index 4:19", n_components=42).run(stop=45).model
    peers = []
    for frames in (motion[:, 4:20], motion[:45, 4:20]):
        ensemble = prody.Ensemble()
        ensemble.setCoords(motion[0, 4:20])
        ensemble.addCoordset(frames.copy())
        ensemble.superpose()
        peers.append(prody.PCA())
        peers[-1].buildCovariance(ensemble)
        peers[-1].calcModes(42)
    expected = prody.calcSpectralOverlap(*peers)
    assert pcavars.compare(first, second).covariance_overlap == pytest.approx(expected, abs=0.01)


def test_features_are_compared_with_their_counterparts(mutant):
    cli("build", "wild.gro", "wild.xtc", "--distances", "--select", "index 0:7", "-o", "wild")
    cli("build", "mutant.gro", "mutant.xtc", "--distances", "--select", "index 9:17", "-o", "mutant")
    found = pcavars.compare(pcavars.load("wild"), pcavars.load("mutant"))
    assert found.n_shared == pcavars.load("wild").space.size
    assert all("THR 10" in feature for feature in found.only_in_second)


def test_features_of_other_atoms_are_refused(motion):
    cli("build", "wild.gro", "wild.xtc", "--distances", "--select", "index 0:5", "-o", "first")
    cli("build", "wild.gro", "wild.xtc", "--distances", "--select", "index 8:13", "-o", "second")
    assert "another molecule" in refused("compare", "first", "second")


def test_a_chain_is_walked_in_a_system_without_coordinates(motion, mutant):
    model = quietly_built("wild.gro", "wild.xtc", "--select", "index 0:2 or index 14:15")
    system = MDAnalysis.Universe("mutant.gro")
    system.atoms.positions = np.zeros((len(system.atoms), 3))
    moved = model_for_system(model, system)
    assert np.allclose(moved.project(mutant, box=BOX), model.project(with_water(motion)), atol=1e-6)
