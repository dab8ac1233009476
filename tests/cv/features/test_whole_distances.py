"""A distance inside one molecule is measured in the whole molecule."""

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ROOT,
    assert_keeps_promise,
    cli,
    helix,
    needs_kernel,
    quietly_built,
    tumbled,
    universe_of,
    wobbling,
    wrapped,
    write_xtc,
    written,
)
from MDAnalysisTests.datafiles import TPR, XTC
from scipy.spatial.distance import pdist

import pcavars

BOX = 5.0 * np.eye(3)


@pytest.fixture
def rod(rng):
    """A helix of 3.6 nm and an ion, whole; run.xtc has them wrapped in a box of 5 nm."""
    whole = tumbled(wobbling(np.vstack([helix(25), [1.0, 0, 0]]), 40, rng), rng)
    written(universe_of([("ALA", ["CA"])] * 25 + [("NA", ["NA"])], whole[0]), "top.pdb")
    write_xtc("run.xtc", wrapped(whole, BOX), BOX)
    return whole


def features_of(model, *data, **options):
    return model.reconstruct(model.transform(*data, **options))


def test_a_protein_longer_than_half_its_box():
    choice = "name CA and resid 5 35 55 125 135 155 205"
    universe = MDAnalysis.Universe(TPR, XTC)
    protein = MDAnalysis.Merge(universe.select_atoms("protein"))  # far quicker to unwrap without the water's bonds
    chosen = protein.select_atoms(choice)
    rows = []
    for frame in universe.trajectory:
        protein.atoms.positions = frame.positions[: len(protein.atoms)]
        protein.dimensions = frame.dimensions
        protein.atoms.unwrap(compound="fragments")
        rows.append(0.1 * pdist(chosen.positions))
    model = quietly_built(TPR, XTC, "--select", choice, "--distances")
    variances = np.linalg.eigvalsh(np.cov(np.transpose(rows)))[::-1]
    assert model.eigenvalues == pytest.approx(variances[:2], rel=1e-4)


def test_between_molecules_the_nearest_image_counts(rod):
    model = quietly_built("top.pdb", "run.xtc", "--distances", "1,25", "--distances", "25,26", "-n", "all")
    to_ion = rod[:, 25] - rod[:, 24]
    expected = np.linalg.norm([rod[:, 24] - rod[:, 0], to_ion - 5 * np.rint(to_ion / 5)], axis=2).T
    assert np.allclose(features_of(model, "run.xtc"), expected, atol=1e-4)


@needs_kernel
@pytest.mark.parametrize("action", ["stock", "pcavars", "python"])
def test_plumed_measures_the_same(rod, action):
    model = quietly_built("top.pdb", "run.xtc", "--distances", "1,25", "3,22", "25,26", "--dihedrals", "1,2,3,4")
    cli("plumed", "out", "--action", action, "-o", "out/run.dat")
    assert_keeps_promise(model, "out/run.dat", wrapped(rod[:4], BOX), np.tile(BOX, (4, 1, 1)))


def test_a_model_of_format_1_keeps_its_nearest_image(ala2_frames):
    model = pcavars.load(ROOT / "tests/stored/format-1/internal")
    assert not np.allclose(model.project(ala2_frames, box=[0.6] * 3), model.project(ala2_frames))


def test_a_model_of_format_2_measures_inside_the_whole_molecule(ala2_frames):
    model = pcavars.load(ROOT / "tests/stored/format-2/internal")
    assert np.allclose(model.project(ala2_frames, box=[1.2] * 3), model.project(ala2_frames))
