"""PCA: its statistics, its inputs, and its solvers."""

import pickle

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    atom_lines,
    cli,
    helix,
    projected,
    read_xtc,
    refused,
    saved,
    tumbled,
    wobbling,
    write_xtc,
)
from MDAnalysis import transformations
from MDAnalysis.analysis.align import AverageStructure
from MDAnalysisTests.datafiles import DCD, PSF

from pcavars import PCA, PcavarsError
from pcavars.cv.estimators.solvers import choose_solver


def example(**settings):
    return PCA(RUNS, topology=ALA2, **{"select": HEAVY} | settings)


@pytest.mark.parametrize(
    "settings", [{}, {"mass_weighted": True}, {"select": "resname ALA", "fit": HEAVY}, {"fit": False}, {"target": ALA2}]
)
def test_score_variances_are_the_eigenvalues_and_the_residual_carries_the_rest(settings):
    model = example(n_components=3, **settings).run().model
    values = model.project(RUNS)
    assert np.allclose(np.cov(values[:, :3].T), np.diag(model.eigenvalues), atol=1e-9 * model.eigenvalues[0])
    assert np.abs(values[:, :3].mean(axis=0)).max() < 1e-9
    assert (values[:, 3] ** 2).sum() / (len(values) - 1) == pytest.approx(model.spectrum[3:].sum(), rel=1e-6)
    assert model.spectrum.sum() == pytest.approx(model.total_variance)


def test_the_target_is_the_mean_of_the_frames_fitted_to_it(rng):
    floppy = PCA(tumbled(wobbling(helix(12), 60, rng, size=0.3), rng)).run().model  # one round of fits is too few
    assert np.abs(floppy.origin - floppy.space.target.ravel()).max() < 3e-5
    universe = MDAnalysis.Universe(PSF, DCD)
    model = PCA(universe).run().model
    target = MDAnalysis.Merge(universe.select_atoms("name CA")).load_new(10 * model.origin.reshape(1, -1, 3))
    mean = AverageStructure(universe, target, select="name CA").run().results.positions
    assert np.abs(mean / 10 - model.origin.reshape(-1, 3)).max() < 3e-5


def test_rigid_copies_have_zero_variance_and_it_is_said(rng):
    copies = tumbled(np.repeat(helix(12)[None], 20, axis=0), rng)
    with pytest.raises(PcavarsError, match="variance is zero"):
        PCA(copies).run()
    write_xtc("rigid.xtc", copies, precision=1000)
    assert "variance is zero" in refused("build", saved("top.pdb", atom_lines(helix(12))), "rigid.xtc", "-o", "out")


def test_a_rotated_frame_has_the_same_scores(frames, rng):
    model = PCA(frames).run().model
    assert np.allclose(model.project(tumbled(frames, rng)), model.project(frames), atol=1e-10)


def test_explained_variance_is_of_the_whole_trace():
    signs = np.array([[a, b, c] for a in (1, -1) for b in (1, -1) for c in (1, -1)])
    assert PCA(signs * np.sqrt([4, 2, 1]), n_components=1).run().explained_variance == pytest.approx([4 / 7])
    assert [
        PCA(signs * np.sqrt([4, 2, 1]), variance=share).run().model.n_components for share in (0.5, 0.8, 0.9, 1)
    ] == [1, 2, 3, 3]


def test_too_many_components_says_how_many_exist(frames):
    with pytest.raises(PcavarsError, match="only 2 exist"):
        PCA(frames[:3], n_components=5).run()
    with pytest.raises(PcavarsError, match="only 30 exist"):
        PCA(frames, n_components=31).run()


def test_reversed_frames_give_the_same_model(frames):
    forward, backward = (PCA(x, n_components=5).run() for x in (frames, frames[::-1]))
    assert np.allclose(backward.projections[::-1], forward.projections, atol=1e-8)
    assert np.allclose(backward.components, forward.components, atol=1e-8)


def test_a_list_or_a_slice_equals_the_cut_trajectory():
    positions = read_xtc(RUNS[0])[0]
    pca = PCA(RUNS[0], topology=ALA2, select=HEAVY)
    for choice, rows in (
        ({"start": 10, "stop": -100, "step": 7}, slice(10, -100, 7)),
        ({"frames": [5, 900, 17, 300, 301]}, [5, 900, 17, 300, 301]),
    ):
        cut = PCA(positions[rows], topology=ALA2, select=HEAVY).run()
        assert np.allclose(pca.run(**choice).projections, cut.projections, atol=2e-5)
    cli("build", ALA2, *RUNS, "--select", HEAVY, "--start", 10, "--stop", 30, "--step", 5, "-o", "out")
    assert np.loadtxt("out/projection.dat")[:, 0].tolist() == [10, 15, 20, 25] * 2


def test_frames_may_be_any_sequence(frames):
    model = PCA(frames).run().model
    for chosen in ((3, 4, 5), range(3, 6), np.arange(3, 6)):
        assert np.array_equal(model.project(frames, frames=chosen), model.project(frames[3:6]))


def test_files_a_universe_a_group_and_arrays_agree():
    universe = MDAnalysis.Universe(ALA2, *RUNS)
    expected = example().run().projections
    heavy = universe.select_atoms(HEAVY)
    arrays = [read_xtc(run)[0][:, heavy.indices] for run in RUNS]
    for pca in (PCA(universe, select=HEAVY), PCA(heavy), PCA(arrays)):
        assert np.allclose(pca.run().projections, expected, atol=1e-5)
        assert pca.model.info["run_lengths"] == [1000, 1000]
    model = PCA(heavy).run().model
    for data in (universe, heavy, arrays):
        assert np.allclose(model.transform(data), expected, atol=1e-5)


@pytest.mark.parametrize("in_memory", [False, True])
def test_the_users_universe_is_left_as_it_was(in_memory):
    universe = MDAnalysis.Universe(PSF, DCD, in_memory=in_memory)
    universe.trajectory[7]
    universe.atoms.translate([1, 2, 3])
    before, attributes = universe.atoms.positions, dir(universe.atoms)
    PCA(universe, mass_weighted=True).run().transform(universe)
    assert universe.trajectory.frame == 7
    assert np.array_equal(universe.atoms.positions, before)
    assert dir(universe.atoms) == attributes
    assert np.array_equal(universe.trajectory[3].positions, MDAnalysis.Universe(PSF, DCD).trajectory[3].positions)


def test_a_universes_transformations_apply():
    plain, moved = MDAnalysis.Universe(ALA2, RUNS[0]), MDAnalysis.Universe(ALA2, RUNS[0])
    moved.trajectory.add_transformations(transformations.translate([10, 0, 0]))
    origins = [PCA(universe, select=HEAVY, fit=False).run().model.origin for universe in (moved, plain)]
    assert np.allclose((origins[0] - origins[1]).reshape(-1, 3), [1, 0, 0], atol=1e-5)


@pytest.mark.parametrize("shape", [(300, 40), (40, 120)])
def test_the_solvers_agree(rng, shape):
    data = tumbled(wobbling(helix(shape[1]), shape[0], rng), rng)
    settings = {"mass_weighted": True, "masses": rng.uniform(1, 30, shape[1]), "weights": rng.uniform(size=shape[0])}
    plain, *others = (
        PCA(data, n_components=6, solver=name, **settings).run() for name in ("covariance", "gram", "iterative")
    )
    for other in others:
        assert np.allclose(other.eigenvalues, plain.eigenvalues, rtol=1e-10)
        assert np.allclose(other.components, plain.components, atol=1e-6)


def test_the_iterative_solver_copes_with_a_flat_spectrum_a_share_and_a_low_rank(rng):
    noise = rng.normal(size=(500, 300))
    expected = np.linalg.eigvalsh(np.cov(noise.T))[::-1]
    assert np.allclose(PCA(noise, n_components=3, solver="iterative").run().eigenvalues, expected[:3])
    count = np.searchsorted(expected.cumsum(), 0.3 * expected.sum()) + 1
    assert {PCA(noise, variance=0.3, solver=name).run().model.n_components for name in ("iterative", "gram")} == {count}
    with pytest.raises(PcavarsError, match="only 2 exist"):
        PCA(noise[:, :2] @ noise[:2], n_components=4, solver="iterative").run()


def test_the_solver_follows_the_shape():
    shapes = [(10_000, 642), (100, 90_000), (10_000, 4968)]
    assert [choose_solver(*shape, 10, remote=False) for shape in shapes] == ["covariance", "gram", "iterative"]
    assert choose_solver(100, 90_000, 10, remote=True) == "iterative"


def test_all_components_reconstruct_the_fitted_frames(frames):
    pca = PCA(frames, n_components="all", mass_weighted=True, masses=np.arange(1.0, 13)).run()
    rebuilt = pca.model.reconstruct(pca.projections)
    distances = [np.linalg.norm(x[:, :, None] - x[:, None], axis=-1) for x in (rebuilt, frames)]
    assert np.allclose(*distances, atol=1e-7)


def test_a_model_is_frozen_and_can_be_pickled(frames):
    model = PCA(frames).run().model
    with pytest.raises(ValueError, match="read-only"):
        model.components[0] = 0
    assert np.array_equal(pickle.loads(pickle.dumps(model)).project(frames), model.project(frames))


def test_build_prints_a_table_and_its_projection_is_that_of_project():
    outcome = cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", "--progress")
    assert "explained" in outcome.out and "pcavars verify out" in outcome.out and "frames" in outcome.err
    assert np.allclose(np.loadtxt("out/projection.dat")[:, 1:], projected("out", *RUNS), atol=1e-9)
    assert np.loadtxt("out/eigenvalues.dat")[:, 2].sum() == pytest.approx(1)
