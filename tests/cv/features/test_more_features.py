"""Contacts, named torsions, and keeping only some features."""

import re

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


def test_contacts_are_the_rational_function(frames, rng):
    features = [Contacts([[0, 5]], r0=0.9), Contacts(groups=([0, 1, 2], [2, 7, 8]), nn=4, mm=9)]
    distances = np.array([cdist(x, x) for x in frames])
    between = distances[:, :3][:, :, [2, 7, 8]].reshape(60, -1) / 0.45
    expected = [1 / (1 + (distances[:, 0, 5] / 0.9) ** 6), ((1 - between**4) / (1 - between**9)).sum(axis=1) - 1]
    pca = PCA(frames, features=features).run()
    assert np.allclose(features_of(pca), np.transpose(expected))
    scattered = frames + 9 * rng.integers(-2, 3, frames.shape)
    assert np.allclose(pca.transform(scattered, box=[9, 9, 9]), pca.projections)
    analytic, numerical = (
        pca.model.derivatives(frames[:3] % 3, box=[3, 3, 3], numerical=flag) for flag in (False, True)
    )
    assert relative_error(analytic.atoms, numerical.atoms) < 1e-6 and relative_error(analytic.box, numerical.box) < 1e-6


def test_side_chain_torsions_are_mdanalysiss():
    universe = MDAnalysis.Universe(PSF, DCD)
    for name, select in (("chi1", "chi1_selection"), ("omega", "omega_selection")):
        groups = [getattr(residue, select)() for residue in universe.residues]
        assert angles_of(universe, name, "name CA").tolist() == [g.indices.tolist() for g in groups if g is not None]
    counts = [len(angles_of(universe, f"chi{n}", "resname ARG and name CA")) for n in range(1, 6)]
    assert counts == [len(universe.select_atoms("resname ARG").residues)] * 5


def test_nucleic_torsions_are_mdanalysiss(rng):
    universe = MDAnalysis.Universe(RNA_PSF, RNA_PDB)
    start = universe.atoms.positions
    expected = nuclinfo.tors(universe, "RNAA", 4)
    universe.load_new(start + np.float32(0.01) * np.arange(3)[:, None, None] * rng.normal(size=start.shape).astype("f"))
    atoms = angles_of(universe, "alpha,beta,gamma,delta,epsilon,zeta,chi", "segid RNAA and resid 4")
    assert np.degrees(calc_dihedrals(*start[atoms.T])) % 360 == pytest.approx(expected, abs=0.01)


@needs_kernel
@pytest.mark.parametrize("action", ["stock", "pcavars", "python"])
@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "lda"],
        ["--method", "hlda", "--mass-weighted"],
        ["--contacts", "--max-features", 6],
        ["--method", "hlda", "--dihedrals", "phi", "psi", "--distances", "2,19", "--contacts", "6,18", *COORDINATION],
        ["--method", "tica", "--lag", 2, *COORDINATION, "--contacts", "6,18", "2,19", "--switch", "0.3,5,8"],
    ],
    ids=lambda flags: "-".join(map(str, flags[:3])),
)
def test_the_kernel_gives_the_offline_values_and_exact_forces(ala2_frames, flags, action):
    model = quietly_built(ALA2, *RUNS, "--select", HEAVY, *flags)
    cli("plumed", "out", "--action", action, "-o", "out/run.dat")
    boxes = np.tile(2.0 * np.eye(3), (len(ala2_frames), 1, 1))
    assert_keeps_promise(model, "out/run.dat", wrapped(ala2_frames, boxes), boxes)


@needs_kernel
def test_contacts_in_other_units():
    quietly_built(ALA2, *RUNS, *COORDINATION, "--contacts", "6,18", "2,19")
    cli("plumed", "out", "--action", "stock", "--units", "A,kcal/mol", "-o", "job/run.dat")
    cli("verify", "out", RUNS[1], "--input", "job/run.dat")


def test_a_few_of_all_distances_carry_the_components():
    universe = MDAnalysis.Universe(PSF, DCD)
    full, few = (PCA(universe, features=Distances(), max_features=most).run() for most in (None, 20))
    shares = [
        np.corrcoef(ours, theirs)[0, 1] ** 2 for ours, theirs in zip(few.projections.T, full.projections.T, strict=True)
    ]
    assert (len(full.model.origin), len(few.model.origin)) == (22_791, 20) and min(shares) > 0.99
    assert few.model.info["kept_shares"] == pytest.approx(shares)
    assert few.explained_variance == pytest.approx(shares * full.explained_variance)
    assert np.allclose(few.transform(universe), few.projections)
    assert pcavars.plumed_input(few, action="stock").count("DISTANCE") == 20


@pytest.mark.parametrize("size", [30, 1600])
def test_the_features_that_matter_are_found_among_noise(rng, size):
    slow = relaxing(3000, 100, rng)
    rows = rng.normal(size=(3000, size)) + np.outer(slow, np.arange(size) % 10 == 3)
    tica = TICA(rows, lag=2, n_components=1, max_features=3).run()
    lda = LDA([rows[slow < -1], rows[slow > 1]], max_features=3).run()
    for model in (tica.model, lda.model):
        assert [int(re.search(r"\d+", name)[0]) % 10 for name in model.space.names] in ([3] * 3, [4] * 3)


def test_an_angle_keeps_its_sine_and_its_cosine():
    said = cli("build", PSF, DCD, "--dihedrals", "--max-features", 7, "-o", "out").out
    assert "Kept 6 of 852 features, which loses" in said
    assert "two features" in refused("build", PSF, DCD, "--dihedrals", "--max-features", 1, "-n", 1, "-o", "other")
    assert "chi1" in refused("build", PSF, DCD, "--dihedrals", "chi9", "-o", "other")
