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


@pytest.fixture(scope="module")
def protein():
    """98 frames of 214 residues."""
    return MDAnalysis.Universe(PSF, DCD)


def test_backbone_dihedrals_are_mdanalysiss(protein):
    pca = PCA(protein, select="resid 5:9", features=Dihedrals(), n_components="all").run()
    angles = np.radians(Ramachandran(protein.select_atoms("resid 5:9")).run().results.angles).reshape(98, -1)
    expected = np.stack([np.sin(angles), np.cos(angles)], -1).reshape(98, -1)
    assert np.allclose(pca.model.reconstruct(pca.projections), expected, atol=1e-5)


def test_the_default_dihedrals_are_every_phi_and_psi(protein):
    assert PCA(protein, features=Dihedrals()).run().components.shape[1] == 2 * (2 * 214 - 2)


def test_the_default_distances_are_those_of_all_pairs(frames):
    distances = np.array([pdist(frame) for frame in frames])
    expected = np.linalg.eigvalsh(np.cov(distances.T))[::-1][:2]
    assert np.allclose(PCA(frames, features=Distances()).run().eigenvalues, expected)


def test_the_derivatives_of_distances_and_dihedrals_equal_differences_across_a_box(frames):
    features = [Distances([[0, 5], [2, 9]]), Dihedrals([[0, 1, 2, 3], [4, 2, 9, 11]])]
    model = PCA(frames, features=features).run().model
    wrapped = frames[:3] % 4
    analytic = model.derivatives(wrapped, box=[4, 4, 4], numerical=False)
    numerical = model.derivatives(wrapped, box=[4, 4, 4], numerical=True)
    assert np.allclose(analytic.values, model.project(frames[:3]))
    assert relative_error(analytic.atoms, numerical.atoms) < 1e-7
    assert relative_error(analytic.box, numerical.box) < 1e-7


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--distances", "3,3"], "different atoms"),
        (["--distances", "3,23"], "has 22 atoms"),
        (["--dihedrals", "--mass-weighted"], "mass weighting"),
    ],
)
def test_wrong_features_are_refused(flags, words):
    assert words in refused("build", ALA2, RUNS[0], *flags, "-o", "out")


def test_a_dihedral_of_three_atoms_is_a_wrong_call():
    assert attempt("build", ALA2, RUNS[0], "--dihedrals", "1,2,3", "-o", "out").status == 2


def test_network_modes_are_those_of_its_springs():
    model = pcavars.normal_modes(helix(12), cutoff=0.8, n_components=4)
    stiffness, vectors = np.linalg.eigh(network_hessian(model.origin.reshape(-1, 3), 0.8))
    assert np.allclose(model.eigenvalues, KT / stiffness[6:10], rtol=1e-6)
    assert np.allclose(np.abs(model.components @ vectors[:, 6:10]), np.eye(4), atol=1e-4)


def test_a_network_with_loose_parts_is_refused():
    with pytest.raises(PcavarsError, match="Raise `cutoff`"):
        pcavars.normal_modes(helix(12), cutoff=0.4)


def test_the_sparse_solver_equals_the_dense_one(monkeypatch):
    dense = pcavars.normal_modes(PDB_small, n_components=5, mass_weighted=True)
    monkeypatch.setattr(implementation, "DENSE_LIMIT", 0)
    found = pcavars.normal_modes(PDB_small, n_components=5, mass_weighted=True)
    assert len(found.spectrum) == 5 < len(dense.spectrum)
    assert np.allclose(found.eigenvalues, dense.eigenvalues)
    assert np.allclose(found.components, dense.components, atol=1e-7)


@pytest.fixture
def hessian():
    """The Hessian of eight atoms, whose structure is written to top.pdb."""
    structure = helix(8).round(4)
    saved("top.pdb", atom_lines(structure))
    return network_hessian(structure)


def save_sparse(path, matrix):
    sparse.save_npz(path, sparse.csr_array(matrix))


@pytest.mark.parametrize(("name", "save"), [("h.npy", np.save), ("h.txt", np.savetxt), ("h.npz", save_sparse)])
def test_a_given_hessian_is_read_in_each_format(hessian, name, save):
    save(name, hessian)
    cli("modes", "top.pdb", "--hessian", name, "-o", "out")
    assert np.allclose(pcavars.load("out").eigenvalues, KT / np.linalg.eigvalsh(hessian)[6:8], rtol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "words"), [(lambda matrix: matrix[3:, 3:], "(24, 24)"), (np.triu, "symmetric"), (np.negative, "Minimise")]
)
def test_a_wrong_hessian_is_refused(hessian, spoil, words):
    np.save("h.npy", spoil(hessian))
    assert words in refused("modes", "top.pdb", "--hessian", "h.npy", "-o", "out")


@pytest.fixture(scope="module")
def harmonic_system():
    """The PCA of thermal samples of six atoms on springs, their normal modes (12, 18), and their frequencies in 1/s."""
    rng = np.random.default_rng(20)
    structure = helix(6) + 0.05 * rng.normal(size=(6, 3))
    masses = np.array([12.0, 14, 16, 12, 32, 1])
    roots = np.repeat(np.sqrt(masses), 3)
    values, vectors = np.linalg.eigh(network_hessian(structure, spring=3e5) / roots / roots[:, None])
    squared_frequencies = values[6:]
    modes = vectors[:, 6:].T
    # Orthogonal columns leave no sampling error in the variances.
    amplitudes = np.linalg.qr(rng.normal(size=(20_000, 12)))[0] * np.sqrt(20_000)
    samples = structure + (amplitudes * np.sqrt(KT / squared_frequencies) @ modes / roots).reshape(-1, 6, 3)
    pca = PCA(tumbled(samples, rng), mass_weighted=True, masses=masses, target=structure, n_components=3).run()
    return pca.model, modes, np.sqrt(squared_frequencies) * 1e12


def test_samples_of_a_harmonic_system_give_back_its_modes(harmonic_system):
    model, modes, _ = harmonic_system
    assert np.abs(np.diag(model.components @ modes[:3].T)).min() > 0.99


def test_samples_of_a_harmonic_system_give_back_its_frequencies(harmonic_system):
    model, _, omega = harmonic_system
    wavenumbers = omega[:3] / (2 * np.pi * constants.c * 100)
    assert pcavars.diagnose(model, temperature=300).frequencies == pytest.approx(wavenumbers, rel=0.01)


def test_samples_of_a_harmonic_system_give_back_its_entropies(harmonic_system):
    model, _, omega = harmonic_system
    quanta = constants.hbar * omega / (constants.k * 300)
    quasiharmonic = constants.R * (quanta / np.expm1(quanta) - np.log1p(-np.exp(-quanta))).sum()
    schlitter = constants.R / 2 * np.log1p(np.e**2 / quanta**2).sum()
    found = pcavars.diagnose(model, temperature=300)
    assert found.quasiharmonic_entropy == pytest.approx(quasiharmonic, rel=0.01)
    assert found.schlitter_entropy == pytest.approx(schlitter, rel=0.01)


def test_a_direction_runs_from_one_structure_to_the_other():
    cli("direction", PDB_closed, PDB_small, "-o", "out")
    closed, opened = (MDAnalysis.Universe(path).select_atoms("name CA").positions for path in (PDB_closed, PDB_small))
    length = rmsd(closed, opened, superposition=True) / 10 * np.sqrt(214)
    assert np.allclose(projected("out", PDB_closed, PDB_small), [[0, 0], [length, 0]], atol=2e-3)


def test_there_is_no_direction_from_a_structure_to_itself():
    assert "the same" in refused("direction", ALA2, ALA2, "--select", HEAVY, "-o", "none")
