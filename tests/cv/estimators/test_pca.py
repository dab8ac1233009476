"""PCA: its statistics, its inputs, and its solvers."""

import pickle
from itertools import product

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

# Eight frames of three uncorrelated features, whose variances are as 4 : 2 : 1.
CORNERS = np.array(list(product((1, -1), repeat=3))) * np.sqrt([4, 2, 1])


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


def test_the_target_of_a_floppy_molecule_is_the_mean_of_the_frames_fitted_to_it(rng):
    floppy = PCA(tumbled(wobbling(helix(12), 60, rng, size=0.3), rng)).run().model  # one round of fits is too few
    assert np.abs(floppy.origin - floppy.space.target.ravel()).max() < 3e-5


def test_the_mean_is_mdanalysiss_average_of_the_frames_fitted_to_it():
    universe = MDAnalysis.Universe(PSF, DCD)
    origin = PCA(universe).run().model.origin.reshape(-1, 3)
    target = MDAnalysis.Merge(universe.select_atoms("name CA")).load_new(10 * origin[None])
    mean = AverageStructure(universe, target, select="name CA").run().results.positions
    assert np.abs(mean / 10 - origin).max() < 3e-5


@pytest.fixture
def rigid_copies(rng):
    return tumbled(np.repeat(helix(12)[None], 20, axis=0), rng)


def test_rigid_copies_are_refused_for_their_zero_variance(rigid_copies):
    with pytest.raises(PcavarsError, match="variance is zero"):
        PCA(rigid_copies).run()


def test_the_rounding_of_an_xtc_file_is_not_taken_for_motion(rigid_copies):
    write_xtc("rigid.xtc", rigid_copies, precision=1000)
    assert "variance is zero" in refused("build", saved("top.pdb", atom_lines(helix(12))), "rigid.xtc", "-o", "out")


def test_a_rotated_frame_has_the_same_scores(frames, rng):
    model = PCA(frames).run().model
    assert np.allclose(model.project(tumbled(frames, rng)), model.project(frames), atol=1e-10)


def test_explained_variance_is_of_the_whole_trace():
    assert PCA(CORNERS, n_components=1).run().explained_variance == pytest.approx([4 / 7])


@pytest.mark.parametrize(("share", "count"), [(0.5, 1), (0.8, 2), (0.9, 3), (1, 3)])
def test_a_share_of_the_variance_keeps_the_fewest_components_that_reach_it(share, count):
    assert PCA(CORNERS, variance=share).run().model.n_components == count


@pytest.mark.parametrize(("n_frames", "asked", "existing"), [(3, 5, 2), (60, 31, 30)])
def test_too_many_components_says_how_many_exist(frames, n_frames, asked, existing):
    with pytest.raises(PcavarsError, match=f"only {existing} exist"):
        PCA(frames[:n_frames], n_components=asked).run()


def test_reversed_frames_give_the_same_model(frames):
    forward, backward = (PCA(x, n_components=5).run() for x in (frames, frames[::-1]))
    assert np.allclose(backward.projections[::-1], forward.projections, atol=1e-8)
    assert np.allclose(backward.components, forward.components, atol=1e-8)


@pytest.mark.parametrize(
    ("choice", "rows"),
    [
        ({"start": 10, "stop": -100, "step": 7}, slice(10, -100, 7)),
        ({"frames": [5, 900, 17, 300, 301]}, [5, 900, 17, 300, 301]),
    ],
)
def test_a_list_or_a_slice_equals_the_cut_trajectory(choice, rows):
    positions = read_xtc(RUNS[0])[0]
    cut = PCA(positions[rows], topology=ALA2, select=HEAVY).run()
    chosen = PCA(RUNS[0], topology=ALA2, select=HEAVY).run(**choice)
    assert np.allclose(chosen.projections, cut.projections, atol=2e-5)


def test_an_estimator_can_run_again_on_other_frames(frames):
    pca = PCA(frames).run(stop=20)
    assert np.array_equal(pca.run(start=30).projections, PCA(frames).run(start=30).projections)


def test_the_slice_of_build_applies_to_each_trajectory():
    cli("build", ALA2, *RUNS, "--select", HEAVY, "--start", 10, "--stop", 30, "--step", 5, "-o", "out")
    assert np.loadtxt("out/projection.dat")[:, 0].tolist() == [10, 15, 20, 25] * 2


@pytest.mark.parametrize("chosen", [(3, 4, 5), range(3, 6), np.arange(3, 6)])
def test_frames_may_be_any_sequence(frames, chosen):
    model = PCA(frames).run().model
    assert np.array_equal(model.project(frames, frames=chosen), model.project(frames[3:6]))


@pytest.fixture(scope="module")
def of_files():
    return example().run()


@pytest.fixture(scope="module")
def other_forms():
    """For each form of data other than files, an estimator that has run on the example's frames."""
    universe = MDAnalysis.Universe(ALA2, *RUNS)
    heavy = universe.select_atoms(HEAVY)
    arrays = [read_xtc(run)[0][:, heavy.indices] for run in RUNS]
    return {
        "universe": PCA(universe, select=HEAVY).run(),
        "group": PCA(heavy).run(),
        "arrays": PCA(arrays).run(),
    }


@pytest.mark.parametrize("form", ["universe", "group", "arrays"])
def test_each_form_of_data_gives_the_runs_and_scores_of_the_files(of_files, other_forms, form):
    pca = other_forms[form]
    assert np.allclose(pca.projections, of_files.projections, atol=1e-5)
    assert pca.model.info["run_lengths"] == [1000, 1000]


@pytest.mark.parametrize("form", ["universe", "group", "arrays"])
def test_the_model_of_a_group_transforms_each_form_of_data(of_files, other_forms, form):
    model = other_forms["group"].model
    assert np.allclose(model.transform(other_forms[form].data), of_files.projections, atol=1e-5)


@pytest.mark.parametrize("in_memory", [False, True])
def test_the_users_universe_is_left_as_it_was(in_memory):
    universe = MDAnalysis.Universe(PSF, DCD, in_memory=in_memory)
    universe.trajectory[7]
    universe.atoms.translate([1, 2, 3])
    before = universe.atoms.positions
    attributes = dir(universe.atoms)
    PCA(universe, mass_weighted=True).run().transform(universe)
    assert universe.trajectory.frame == 7
    assert np.array_equal(universe.atoms.positions, before)
    assert dir(universe.atoms) == attributes
    assert np.array_equal(universe.trajectory[3].positions, MDAnalysis.Universe(PSF, DCD).trajectory[3].positions)


def test_a_universes_transformations_apply():
    plain = MDAnalysis.Universe(ALA2, RUNS[0])
    moved = MDAnalysis.Universe(ALA2, RUNS[0])
    moved.trajectory.add_transformations(transformations.translate([10, 0, 0]))
    before = PCA(plain, select=HEAVY, fit=False).run(step=50).model.origin
    after = PCA(moved, select=HEAVY, fit=False).run(step=50).model.origin
    assert np.allclose((after - before).reshape(-1, 3), [1, 0, 0], atol=1e-5)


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


@pytest.fixture
def noise(rng):
    """Frames whose spectrum is flat."""
    return rng.normal(size=(500, 300))


def spectrum_of(rows):
    return np.linalg.eigvalsh(np.cov(rows.T))[::-1]


def test_the_iterative_solver_copes_with_a_flat_spectrum(noise):
    assert np.allclose(PCA(noise, n_components=3, solver="iterative").run().eigenvalues, spectrum_of(noise)[:3])


@pytest.mark.parametrize("solver", ["iterative", "gram"])
def test_a_solver_is_asked_again_until_it_reaches_a_share_of_the_variance(noise, solver):
    spectrum = spectrum_of(noise)
    count = np.searchsorted(spectrum.cumsum(), 0.3 * spectrum.sum()) + 1
    assert PCA(noise, variance=0.3, solver=solver).run().model.n_components == count


def test_the_iterative_solver_notices_a_low_rank(noise):
    with pytest.raises(PcavarsError, match="only 2 exist"):
        PCA(noise[:, :2] @ noise[:2], n_components=4, solver="iterative").run()


@pytest.mark.parametrize(
    ("n_frames", "n_features", "remote", "solver"),
    [
        (10_000, 642, False, "covariance"),
        (100, 90_000, False, "gram"),
        (10_000, 4968, False, "iterative"),
        (100, 90_000, True, "iterative"),
    ],
)
def test_the_solver_follows_the_shape(n_frames, n_features, remote, solver):
    assert choose_solver(n_frames, n_features, 10, remote) == solver


def test_all_components_reconstruct_the_fitted_frames(frames):
    pca = PCA(frames, n_components="all", mass_weighted=True, masses=np.arange(1.0, 13)).run()
    rebuilt = pca.model.reconstruct(pca.projections)
    distances = [np.linalg.norm(x[:, :, None] - x[:, None], axis=-1) for x in (rebuilt, frames)]
    assert np.allclose(*distances, atol=1e-7)


def test_a_model_is_frozen(frames):
    model = PCA(frames).run().model
    with pytest.raises(ValueError, match="read-only"):
        model.components[0] = 0


def test_a_model_can_be_pickled(frames):
    model = PCA(frames).run().model
    assert np.array_equal(pickle.loads(pickle.dumps(model)).project(frames), model.project(frames))


def test_build_prints_a_table_the_next_step_and_its_progress():
    outcome = cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out", "--progress")
    assert "explained" in outcome.out
    assert "pcavars verify out" in outcome.out
    assert "frames" in outcome.err


def test_the_projection_of_build_is_that_of_project(folder):
    assert np.allclose(np.loadtxt(folder / "projection.dat")[:, 1:], projected(folder, *RUNS), atol=1e-9)


def test_the_shares_in_the_file_of_eigenvalues_sum_to_one(folder):
    assert np.loadtxt(folder / "eigenvalues.dat")[:, 2].sum() == pytest.approx(1)
