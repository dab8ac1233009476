"""Contacts, named torsions, and keeping only some features."""

import contextlib
import re
import shutil
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    assert_keeps_promise,
    cli,
    needs_kernel,
    quietly_built,
    refused,
    relative_error,
    relaxing,
    wrapped,
)
from MDAnalysis.analysis import nuclinfo
from MDAnalysis.lib.distances import calc_dihedrals
from MDAnalysisTests.datafiles import DCD, PSF, RNA_PDB, RNA_PSF
from scipy.spatial.distance import cdist

import pcavars
from pcavars import LDA, PCA, TICA, Contacts, Dihedrals, Distances
from pcavars.cv.spaces.kinds.torsions import TorsionAngles

COORDINATION = ["--coordination", "name O", "name H N O"]


def features_of(estimator):
    return estimator.model.reconstruct(estimator.projections)


def angles_of(data, names, select):
    pca = PCA(data, select=select, features=Dihedrals(names)).run()
    return pca.model.atoms["index"][pca.model.space.part(TorsionAngles).quadruples]


@pytest.fixture(scope="module")
def kinase():
    return MDAnalysis.Universe(PSF, DCD)


@pytest.fixture
def contacts(frames):
    """A PCA of one contact, and of one sum between two groups that share an atom."""
    features = [Contacts([[0, 5]], r0=0.9), Contacts(groups=([0, 1, 2], [2, 7, 8]), nn=4, mm=9)]
    return PCA(frames, features=features).run()


def test_contacts_are_the_rational_function(contacts, frames):
    distances = np.array([cdist(frame, frame) for frame in frames])
    single = 1 / (1 + (distances[:, 0, 5] / 0.9) ** 6)
    between = distances[:, :3][:, :, [2, 7, 8]].reshape(60, -1) / 0.45
    summed = ((1 - between**4) / (1 - between**9)).sum(axis=1) - 1  # the shared atom has no contact with itself
    assert np.allclose(features_of(contacts), np.column_stack([single, summed]))


def test_contacts_take_the_nearest_image(contacts, frames, rng):
    scattered = frames + 9 * rng.integers(-2, 3, frames.shape)
    assert np.allclose(contacts.transform(scattered, box=[9, 9, 9]), contacts.projections)


def test_the_derivatives_of_contacts_equal_central_differences(contacts, frames):
    analytic = contacts.model.derivatives(frames[:3] % 3, box=[3, 3, 3])
    numerical = contacts.model.derivatives(frames[:3] % 3, box=[3, 3, 3], numerical=True)
    assert relative_error(analytic.atoms, numerical.atoms) < 1e-6
    assert relative_error(analytic.box, numerical.box) < 1e-6


def test_features_come_in_the_order_of_their_kinds_whatever_the_order_of_the_requests(frames):
    requests = [Contacts([[0, 5]]), Distances([[1, 2]]), Dihedrals([[0, 1, 2, 3]]), Distances([[3, 9]])]
    assert PCA(frames, features=requests).run().model.space.are_lengths.tolist() == [True, True, False, False, False]


def test_columns_do_not_mix_with_other_features(frames):
    with pytest.raises(pcavars.PcavarsError, match="Columns alone, or any of Dihedrals, Distances, Contacts"):
        PCA(frames, features=[Distances(), pcavars.Columns()]).run()


@pytest.mark.parametrize("name", ["chi1", "omega"])
def test_protein_torsions_are_mdanalysiss(kinase, name):
    groups = [getattr(residue, f"{name}_selection")() for residue in kinase.residues]
    expected = [group.indices.tolist() for group in groups if group is not None]
    assert angles_of(kinase, name, "name CA").tolist() == expected


@pytest.mark.parametrize("name", ["chi1", "chi2", "chi3", "chi4", "chi5"])
def test_each_arginine_has_five_side_chain_torsions(kinase, name):
    arginines = kinase.select_atoms("resname ARG").residues
    assert len(angles_of(kinase, name, "resname ARG and name CA")) == len(arginines)


def test_nucleic_torsions_are_mdanalysiss(rng):
    universe = MDAnalysis.Universe(RNA_PSF, RNA_PDB)
    start = universe.atoms.positions
    expected = nuclinfo.tors(universe, "RNAA", 4)
    drift = np.float32(0.01) * rng.normal(size=start.shape).astype("f")  # a PCA needs frames that differ
    universe.load_new(start + np.arange(3)[:, None, None] * drift)
    atoms = angles_of(universe, "alpha,beta,gamma,delta,epsilon,zeta,chi", "segid RNAA and resid 4")
    assert np.degrees(calc_dihedrals(*start[atoms.T])) % 360 == pytest.approx(expected, abs=0.01)


@pytest.fixture(
    scope="module",
    params=[
        ["--method", "lda"],
        ["--method", "hlda", "--mass-weighted"],
        ["--contacts", "--max-features", 6],
        ["--method", "hlda", "--dihedrals", "phi", "psi", "--distances", "2,19", "--contacts", "6,18", *COORDINATION],
        ["--method", "tica", "--lag", 2, *COORDINATION, "--contacts", "6,18", "2,19", "--switch", "0.3,5,8"],
    ],
    ids=lambda flags: "-".join(map(str, flags[:3])),
)
def built(request, tmp_path_factory):
    """The folder of a model of alanine dipeptide, for each of several methods and kinds of feature."""
    with contextlib.chdir(tmp_path_factory.mktemp("features")):
        quietly_built(ALA2, *RUNS, "--select", HEAVY, *request.param)
        return Path("out").resolve()


@needs_kernel
@pytest.mark.parametrize("action", ["stock", "pcavars", "python"])
def test_the_kernel_gives_the_offline_values_and_exact_forces(ala2_frames, built, action):
    shutil.copytree(built, "out")
    cli("plumed", "out", "--action", action, "-o", "out/run.dat")
    boxes = np.tile(2.0 * np.eye(3), (len(ala2_frames), 1, 1))
    assert_keeps_promise(pcavars.load("out"), "out/run.dat", wrapped(ala2_frames, boxes), boxes)


@needs_kernel
def test_contacts_in_other_units():
    quietly_built(ALA2, *RUNS, *COORDINATION, "--contacts", "6,18", "2,19")
    cli("plumed", "out", "--action", "stock", "--units", "A,kcal/mol", "-o", "job/run.dat")
    cli("verify", "out", RUNS[1], "--input", "job/run.dat")


@pytest.fixture(scope="module")
def all_distances(kinase):
    return PCA(kinase, features=Distances()).run()


@pytest.fixture(scope="module")
def few_distances(kinase):
    return PCA(kinase, features=Distances(), max_features=20).run()


def kept_shares(few, full):
    """The squared correlation of each component of some features with that of all."""
    pairs = zip(few.projections.T, full.projections.T, strict=True)
    return np.array([np.corrcoef(ours, theirs)[0, 1] ** 2 for ours, theirs in pairs])


def test_a_few_of_all_distances_carry_the_components(few_distances, all_distances):
    assert len(all_distances.model.origin) == 22_791
    assert len(few_distances.model.origin) == 20
    assert kept_shares(few_distances, all_distances).min() > 0.99


def test_a_model_of_few_features_states_what_it_keeps(few_distances, all_distances):
    shares = kept_shares(few_distances, all_distances)
    assert few_distances.model.info["kept_shares"] == pytest.approx(shares)
    assert few_distances.explained_variance == pytest.approx(shares * all_distances.explained_variance)


def test_a_model_of_few_features_reproduces_its_projections(few_distances, kinase):
    assert np.allclose(few_distances.transform(kinase), few_distances.projections)


def test_an_input_computes_only_the_kept_features(few_distances):
    assert pcavars.plumed_input(few_distances, action="stock").count("DISTANCE") == 20


@pytest.mark.parametrize("size", [30, 1600])
def test_the_features_that_matter_are_found_among_noise(rng, size):
    slow = relaxing(3000, 100, rng)
    rows = rng.normal(size=(3000, size)) + np.outer(slow, np.arange(size) % 10 == 3)
    tica = TICA(rows, lag=2, n_components=1, max_features=3).run()
    lda = LDA([rows[slow < -1], rows[slow > 1]], max_features=3).run()
    for model in (tica.model, lda.model):
        last_digits = [int(re.search(r"\d+", name)[0]) % 10 for name in model.space.names]
        assert last_digits in ([3] * 3, [4] * 3)


def test_an_angle_keeps_its_sine_and_its_cosine():
    said = cli("build", PSF, DCD, "--dihedrals", "--max-features", 7, "-o", "out").out
    assert "Kept 6 of 852 features, which loses" in said


def test_one_feature_is_too_few_for_an_angle():
    assert "two features" in refused("build", ALA2, *RUNS, "--dihedrals", "--max-features", 1, "-n", 1, "-o", "out")


def test_an_unknown_torsion_is_refused_with_the_known_ones():
    assert "chi1" in refused("build", ALA2, *RUNS, "--dihedrals", "chi9", "-o", "out")
