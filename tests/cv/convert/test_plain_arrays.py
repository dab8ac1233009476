"""Plain arrays are checked against their rigid motions and their bond lengths."""

import warnings

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, atom_lines, helix, saved, wobbling
from MDAnalysis.analysis import pca
from scipy.spatial.transform import Rotation
from sklearn.decomposition import PCA

from pcavars import PcavarsError, import_modes
from pcavars.support.errors import PcavarsWarning

HELIX = helix(12)


def fitted_frames(count=200, seed=0, structure=HELIX):
    """Rows of coordinates in nm, superposed by SciPy."""
    frames = wobbling(structure, count, np.random.default_rng(seed), size=0.01)
    frames -= frames.mean(axis=1, keepdims=True)
    return np.array([Rotation.align_vectors(frames[0], frame)[0].apply(frame).ravel() for frame in frames])


ROWS = fitted_frames()
MEAN = ROWS.mean(axis=0)
RISING, COLUMNS = np.linalg.eigh(np.cov(ROWS.T))
TWO = COLUMNS.T[:-3:-1]


@pytest.fixture(autouse=True)
def topology():
    saved("top.pdb", atom_lines(HELIX) + "END\n")


def imported(vectors, average=MEAN, **keywords):
    return import_modes(vectors, average=average, n_components=2, **({"topology": "top.pdb"} | keywords))


def overlap(model, vector=COLUMNS[:, -1]):
    return abs(model.components[0] @ vector)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [5, 100])
@pytest.mark.parametrize("with_values", [False, True])
def test_each_arrangement_of_a_square_matrix_gives_the_largest_motion(seed, count, with_values):
    rows = fitted_frames(count, seed)
    values, columns = np.linalg.eigh(np.cov(rows.T))
    for order in (slice(None), slice(None, None, -1)):
        for matrix in (columns[:, order], columns[:, order].T):
            model = imported(matrix, rows.mean(axis=0), eigenvalues=values[order] if with_values else None)
            assert overlap(model, columns[:, -1]) == pytest.approx(1)


def test_the_output_of_mdanalysis_gives_its_own_scores():
    universe = MDAnalysis.Universe("top.pdb").load_new(10 * ROWS.reshape(-1, 12, 3), order="fac")
    analysis = pca.PCA(universe).run()
    with pytest.warns(PcavarsWarning, match="columns of the array are taken"):
        model = imported(analysis.results.p_components, analysis.mean, eigenvalues=analysis.results.variance)
    expected = analysis.transform(universe.atoms, 2) / 10
    assert np.allclose(model.transform(ROWS.reshape(-1, 12, 3)), expected, atol=5e-4)


def test_the_rows_of_scikit_learn_in_nm_get_no_warning():
    analysis = PCA().fit(ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PcavarsWarning)
        assert overlap(imported(analysis.components_, eigenvalues=analysis.explained_variance_)) == pytest.approx(1)


def test_a_few_columns_with_rising_eigenvalues_are_reversed():
    assert overlap(imported(COLUMNS[:, -4:], eigenvalues=RISING[-4:])) == pytest.approx(1)


def test_a_few_vectors_with_a_whole_rising_spectrum_are_refused():
    with pytest.raises(PcavarsError, match="one for each vector"):
        imported(TWO, eigenvalues=RISING)


def test_eigenvalues_in_the_opposite_order_are_refused():
    with pytest.raises(PcavarsError, match="in the order of the vectors"):
        imported(COLUMNS, eigenvalues=RISING[::-1])


def test_a_square_matrix_of_unfitted_frames_is_refused():
    rows = wobbling(HELIX, 100, np.random.default_rng(1)).reshape(100, -1)
    with pytest.raises(PcavarsError, match="neither its rows nor its columns"):
        imported(np.linalg.eigh(np.cov(rows.T)).eigenvectors)


def test_complex_vectors_are_refused():
    with pytest.raises(PcavarsError, match="complex"):
        imported(TWO * (1 + 1j))


def test_a_mean_in_angstrom_is_noticed_and_scales_the_eigenvalues():
    with pytest.warns(PcavarsWarning, match="taken in Angstrom"):
        model = imported(TWO, 10 * MEAN, eigenvalues=100 * RISING[:-3:-1])
    assert np.allclose(model.eigenvalues, RISING[:-3:-1])


@pytest.mark.parametrize(("scale", "given", "cure"), [(10, "nm", "A"), (1, "A", "nm")])
def test_a_unit_that_the_distances_contradict_is_refused(scale, given, cure):
    with pytest.raises(PcavarsError, match=f"length_units='{cure}'"):
        imported(TWO, scale * MEAN, length_units=given)


def test_alpha_carbons_show_the_unit_without_a_structure():
    bare = MDAnalysis.Universe(MDAnalysis.Universe("top.pdb")._topology)
    assert np.allclose(imported(TWO, 10 * MEAN, topology=bare).origin, MEAN, atol=1e-4)


def test_bonds_show_the_unit_without_a_structure():
    universe = MDAnalysis.Universe(ALA2)
    universe.atoms.guess_bonds()
    vectors = np.random.default_rng(0).normal(size=(2, len(universe.atoms), 3))
    model = imported(vectors, universe.atoms.positions, topology=MDAnalysis.Universe(universe._topology))
    assert np.allclose(np.ptp(model.origin.reshape(-1, 3), axis=0), np.ptp(universe.atoms.positions, axis=0) / 10, 1e-3)


def test_a_mean_that_could_be_in_either_unit_is_refused():
    with pytest.raises(PcavarsError, match="could be nm or Angstrom"):
        imported(TWO, 10 * MEAN, topology=None, select=np.arange(12))


def test_the_unit_applies_to_the_eigenvalues_beside_a_pdb_mean():
    saved("mean.pdb", atom_lines(MEAN.reshape(-1, 3)) + "END\n")
    assert np.allclose(imported(TWO, "mean.pdb", eigenvalues=[4, 1], length_units="A").eigenvalues, [0.04, 0.01])
