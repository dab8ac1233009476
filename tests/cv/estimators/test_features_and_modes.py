"""Dihedrals, distances, normal modes and directions."""

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    atom_lines,
    attempt,
    cli,
    helix,
    projected,
    refused,
    relative_error,
    saved,
    tumbled,
)
from MDAnalysis.analysis.dihedrals import Ramachandran
from MDAnalysis.analysis.rms import rmsd
from MDAnalysisTests.datafiles import DCD, PSF, PDB_closed, PDB_small
from scipy import constants, sparse
from scipy.spatial.distance import pdist

import pcavars
from pcavars import PCA, Dihedrals, Distances, PcavarsError
from pcavars.cv.estimators import normal_modes as implementation

KT = 0.00831446261815324 * 300


def network_hessian(structure, cutoff=1.5, spring=418.4):
    """By differences of the springs' energy, to owe nothing to the formula."""
    rest = pdist(structure)
    steps = 1e-6 * np.eye(structure.size).reshape(-1, *structure.shape)
    stretches = np.array([(pdist(structure + step) - pdist(structure - step))[rest < cutoff] / 2e-6 for step in steps])
    return spring * stretches @ stretches.T


def test_backbone_dihedrals_are_mdanalysiss():
    universe = MDAnalysis.Universe(PSF, DCD)
    pca = PCA(universe, select="resid 5:9", features=Dihedrals(), n_components="all").run()
    angles = np.radians(Ramachandran(universe.select_atoms("resid 5:9")).run().results.angles).reshape(98, -1)
    assert np.allclose(
        pca.model.reconstruct(pca.projections),
        np.stack([np.sin(angles), np.cos(angles)], -1).reshape(98, -1),
        atol=1e-5,
    )
    assert PCA(universe, features=Dihedrals()).run().components.shape[1] == 2 * (2 * 214 - 2)


def test_distances_and_their_derivatives(frames):
    pca = PCA(frames, features=Distances()).run()
    assert np.allclose(pca.eigenvalues, np.linalg.eigvalsh(np.cov(np.array([pdist(x) for x in frames]).T))[::-1][:2])
    model = PCA(frames, features=[Distances([[0, 5], [2, 9]]), Dihedrals([[0, 1, 2, 3], [4, 2, 9, 11]])]).run().model
    analytic, numerical = (model.derivatives(frames[:3] % 4, box=[4, 4, 4], numerical=flag) for flag in (False, True))
    assert np.allclose(analytic.values, model.project(frames[:3]))
    assert relative_error(analytic.atoms, numerical.atoms) < 1e-7 and relative_error(analytic.box, numerical.box) < 1e-7


def test_wrong_features_are_refused():
    assert "different atoms" in refused("build", ALA2, RUNS[0], "--distances", "3,3", "-o", "out")
    assert "has 22 atoms" in refused("build", ALA2, RUNS[0], "--distances", "3,23", "-o", "out")
    assert "mass weighting" in refused("build", ALA2, RUNS[0], "--dihedrals", "--mass-weighted", "-o", "out")
    assert attempt("build", ALA2, RUNS[0], "--dihedrals", "1,2,3", "-o", "out").status == 2


def test_network_modes_are_those_of_its_springs():
    model = pcavars.normal_modes(helix(12), cutoff=0.8, n_components=4)
    stiffness, vectors = np.linalg.eigh(network_hessian(model.origin.reshape(-1, 3), 0.8))
    assert np.allclose(model.eigenvalues, KT / stiffness[6:10], rtol=1e-6)
    assert np.allclose(np.abs(model.components @ vectors[:, 6:10]), np.eye(4), atol=1e-4)
    with pytest.raises(PcavarsError, match="Raise --cutoff"):
        pcavars.normal_modes(helix(12), cutoff=0.4)


def test_the_sparse_solver_equals_the_dense_one(monkeypatch):
    dense = pcavars.normal_modes(PDB_small, n_components=5, mass_weighted=True)
    monkeypatch.setattr(implementation, "DENSE_LIMIT", 0)
    found = pcavars.normal_modes(PDB_small, n_components=5, mass_weighted=True)
    assert len(found.spectrum) == 5 < len(dense.spectrum)
    assert np.allclose(found.eigenvalues, dense.eigenvalues) and np.allclose(
        found.components, dense.components, atol=1e-7
    )


def test_a_given_hessian_in_each_format():
    structure = helix(8).round(4)
    hessian, top = network_hessian(structure), saved("top.pdb", atom_lines(structure))
    np.save("h.npy", hessian), np.savetxt("h.txt", hessian), sparse.save_npz("h.npz", sparse.csr_array(hessian))
    for name in ("h.npy", "h.txt", "h.npz"):
        cli("modes", top, "--hessian", name, "-o", "out", "--force")
        assert np.allclose(pcavars.load("out").eigenvalues, KT / np.linalg.eigvalsh(hessian)[6:8], rtol=1e-5)
    for bad, words in ((hessian[3:, 3:], "(24, 24)"), (np.triu(hessian), "symmetric"), (-hessian, "Minimise")):
        np.save("h.npy", bad)
        assert words in refused("modes", top, "--hessian", "h.npy", "-o", "bad")


def test_samples_of_a_harmonic_system_give_back_its_modes_frequencies_and_entropy(rng):
    structure, masses = helix(6) + 0.05 * rng.normal(size=(6, 3)), np.array([12.0, 14, 16, 12, 32, 1])
    roots = np.repeat(np.sqrt(masses), 3)
    hessian = network_hessian(structure, spring=3e5)
    squares, vectors = (part[..., 6:] for part in np.linalg.eigh(hessian / roots / roots[:, None]))
    thermal = np.linalg.qr(rng.normal(size=(20_000, 12)))[0] * np.sqrt(
        20_000
    )  # without sampling error in the variances
    samples = structure + (thermal * np.sqrt(KT / squares) @ vectors.T / roots).reshape(-1, 6, 3)
    model = PCA(tumbled(samples, rng), mass_weighted=True, masses=masses, target=structure, n_components=3).run().model
    found = pcavars.diagnose(model, temperature=300)
    assert np.abs(np.diag(model.components @ vectors[:, :3])).min() > 0.99

    omega = np.sqrt(squares) * 1e12  # SI from here on
    quanta = constants.hbar * omega / (constants.k * 300)
    assert found.frequencies == pytest.approx(omega[:3] / (2 * np.pi * constants.c * 100), rel=0.01)
    assert found.quasiharmonic_entropy == pytest.approx(
        constants.R * (quanta / np.expm1(quanta) - np.log1p(-np.exp(-quanta))).sum(), rel=0.01
    )
    assert found.schlitter_entropy == pytest.approx(constants.R / 2 * np.log1p(np.e**2 / quanta**2).sum(), rel=0.01)


def test_a_direction_runs_from_one_structure_to_the_other():
    cli("direction", PDB_closed, PDB_small, "-o", "out")
    closed, opened = (MDAnalysis.Universe(path).select_atoms("name CA").positions for path in (PDB_closed, PDB_small))
    length = rmsd(closed, opened, superposition=True) / 10 * np.sqrt(214)
    assert np.allclose(projected("out", PDB_closed, PDB_small), [[0, 0], [length, 0]], atol=2e-3)
    assert "the same" in refused("direction", ALA2, ALA2, "--select", HEAVY, "-o", "none")
