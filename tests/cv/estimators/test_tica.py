"""tICA, against deeptime and against its own equations."""

import MDAnalysis.analysis.align
import numpy as np
import pytest
from deeptime.decomposition import TICA as DeeptimeTICA
from helpers import ALA2, HEAVY, RUNS, cli, projected, read_xtc, refused, relative_error, write_colvar
from scipy.linalg import eig, eigh
from scipy.signal import lfilter

import pcavars
from pcavars import TICA, PcavarsError, PcavarsWarning


def relaxing(rng, count, timescales):
    """Independent processes with these correlation times in frames, linearly mixed."""
    decays = np.exp(-1 / np.array(timescales))
    sources = np.column_stack([lfilter([np.sqrt(1 - a**2)], [1, -a], rng.normal(size=count)) for a in decays])
    return sources @ rng.normal(size=(len(decays), len(decays))) + 5


def assert_equals_deeptime(tica, runs, lag, weights=None):
    """`runs` holds the features (T, D) of each run. Weights (T,) go with a single run."""
    estimator = DeeptimeTICA(lag, scaling=None, epsilon=1e-10)
    if weights is None:
        theirs = estimator.fit_from_timeseries(runs).fetch_model()
    else:
        theirs = estimator.fit_from_timeseries(runs[0], weights=weights[:-lag]).fetch_model()
    order = np.argsort(-theirs.singular_values)[: len(tica.eigenvalues)]  # it sorts by magnitude
    assert np.allclose(tica.eigenvalues, theirs.singular_values[order], atol=1e-8)
    scores = theirs.transform(np.vstack(runs))[:, order]
    assert np.allclose(tica.projections, scores * np.sign(scores[0] * tica.projections[0]), atol=1e-5)


def test_equals_deeptime_on_several_runs(rng):
    runs = np.split(relaxing(rng, 3000, [40, 15, 6, 3]), [1000, 1030])
    assert_equals_deeptime(TICA(runs, lag=4, n_components=3).run(), runs, 4)


def test_equals_deeptime_with_weights(rng):
    run = relaxing(rng, 1000, [40, 15, 6, 3])
    weights = rng.uniform(size=1000)
    assert_equals_deeptime(TICA(run, lag=4, weights=weights).run(), [run], 4, weights)


@pytest.mark.parametrize(("fit", "rank"), [(True, 24), (False, 30)])
def test_equals_deeptime_on_coordinates(fit, rank):
    universe = MDAnalysis.Universe(ALA2, RUNS[0])
    tica = TICA(universe, select=HEAVY, lag=2, n_components=2, fit=fit).run()
    positions = read_xtc(RUNS[0])[0][:, tica.model.atoms["index"]].round(4)
    if fit:
        target = tica.model.space.target
        centred = positions - positions.mean(axis=1, keepdims=True)
        positions = np.array([x @ MDAnalysis.analysis.align.rotation_matrix(x, target)[0].T for x in centred])
    assert_equals_deeptime(tica, [positions.reshape(len(positions), -1)], 2)
    assert len(tica.model.spectrum) == rank
    for data in (universe, universe.select_atoms(HEAVY)):
        assert np.allclose(tica.transform(data), tica.projections, atol=1e-8)


def test_a_two_rate_process_gives_back_its_timescales_at_every_lag(rng):
    tica = TICA(relaxing(rng, 400_000, [50, 8, 0.5]), lag=5, scan=[2, 10], timestep=2.0).run()
    assert tica.timescales == pytest.approx([100, 16], rel=0.05)
    assert list(tica.scanned_timescales) == [2, 5, 10]
    assert np.allclose(list(tica.scanned_timescales.values()), [100, 16], rtol=0.05)


@pytest.fixture
def unevenly_scaled(rng):
    return relaxing(rng, 2000, [30, 8, 2]) * [1, 30, 0.05]


def centred_pairs(data, lag):
    """The earlier and the later frame of each pair, less the mean of both."""
    mean = (data[:-lag] + data[lag:]).mean(axis=0) / 2
    return data[:-lag] - mean, data[lag:] - mean


@pytest.mark.parametrize("zscore", [False, True])
def test_regularisation_adds_to_the_diagonal_in_the_features_units_or_without(unevenly_scaled, zscore):
    now, later = centred_pairs(unevenly_scaled, 3)
    instant = (now.T @ now + later.T @ later) / (2 * len(now))
    lagged = (now.T @ later + later.T @ now) / (2 * len(now))
    ridge = np.diag(np.diag(instant)) if zscore else np.eye(3)
    expected = eigh(lagged, instant + 0.1 * ridge)[0][::-1]
    tica = TICA(unevenly_scaled, lag=3, n_components=3, regularization=0.1, zscore=zscore).run()
    assert np.allclose(tica.eigenvalues, expected)


def test_the_nonreversible_form_solves_its_equation(unevenly_scaled):
    now, later = centred_pairs(unevenly_scaled, 3)
    expected = np.sort(eig(now.T @ later, now.T @ now)[0].real)[::-1]
    assert np.allclose(TICA(unevenly_scaled, lag=3, n_components=3, reversible=False).run().eigenvalues, expected)


def test_a_cycle_has_complex_eigenvalues_and_no_timescale():
    turn = 0.3 * np.arange(500)
    with pytest.warns(PcavarsWarning, match="complex"):
        tica = TICA(np.column_stack([np.cos(turn), np.sin(turn)]), lag=1, reversible=False).run()
    assert tica.eigenvalues == pytest.approx([np.cos(0.3)] * 2, abs=1e-3)
    assert np.isnan(tica.timescales).all()
    assert np.linalg.matrix_rank(tica.components) == 2


def test_no_pair_spans_two_runs():
    runs = [np.array([[1.0], [1], [1]]), np.array([[-1.0], [-1], [-1]])]
    assert TICA(runs, lag=1, n_components=1).run().eigenvalues == pytest.approx([1])


def test_no_pair_spans_two_files_of_a_universe():
    joined = TICA(MDAnalysis.Universe(ALA2, *RUNS), select=HEAVY, lag=5).run()
    apart = TICA(RUNS, topology=ALA2, select=HEAVY, lag=5).run()
    assert np.allclose(joined.eigenvalues, apart.eigenvalues, atol=1e-6)


@pytest.fixture
def short_run(rng):
    return relaxing(rng, 200, [9, 3])


def test_a_constant_feature_is_named_and_left_out(short_run):
    with pytest.warns(PcavarsWarning, match="constant.*f3"):
        padded = TICA(np.column_stack([short_run, np.full(200, 0.1)]), lag=1).run()
    assert np.allclose(padded.projections, TICA(short_run, lag=1).run().projections)


def test_frames_that_are_all_the_same_are_refused():
    with pytest.raises(PcavarsError, match="variance is zero"):
        TICA(np.ones((20, 3)), lag=1).run()


def test_unevenly_chosen_frames_are_refused(short_run):
    with pytest.raises(PcavarsError, match="evenly spaced"):
        TICA(short_run, lag=1).run(frames=[0, 1, 2, 5, 9])


def test_too_few_pairs_for_the_features_give_a_warning(rng):
    with pytest.warns(PcavarsWarning, match="only 8 pairs of frames for 10 features"):
        TICA(rng.normal(size=(9, 10)), lag=1).run()


def test_a_lag_as_long_as_the_run_is_refused(short_run):
    colvar = write_colvar("COLVAR", "ab", short_run)
    assert "has 200 frames" in refused("build", colvar, "--method", "tica", "--lag", 200, "-o", "out")


def test_an_alternating_series_has_a_negative_eigenvalue_and_no_timescale(rng):
    tica = TICA((-1.0) ** np.arange(200) + 0.1 * rng.normal(size=200), lag=1, n_components=1).run()
    assert tica.eigenvalues[0] < -0.9
    assert np.isnan(tica.timescales[0])


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder of a tICA of every second frame, and what `build` printed."""
    folder = tmp_path_factory.mktemp("tica") / "out"
    flags = ["--select", HEAVY, "--method", "tica", "--lag", 1, "--step", 2, "--scan", "2,3"]
    return folder, cli("build", ALA2, RUNS[0], *flags, "-o", folder).out


@pytest.fixture(scope="module")
def of_every_second_frame():
    return TICA(RUNS[0], topology=ALA2, select=HEAVY, lag=1).run(step=2)


def test_the_scores_have_variance_one(of_every_second_frame):
    assert of_every_second_frame.projections.std(axis=0) == pytest.approx([1, 1], abs=0.01)


def test_the_exported_variable_has_the_scale_of_transform(built, of_every_second_frame):
    folder, _ = built
    assert np.allclose(projected(folder, RUNS[1])[:, :2], of_every_second_frame.transform(RUNS[1]), atol=1e-7)


def test_the_timescales_allow_for_the_step(built, of_every_second_frame):
    folder, _ = built
    assert pcavars.load(folder).timescales == pytest.approx(-2 / np.log(of_every_second_frame.eigenvalues))


@pytest.mark.parametrize("words", ["tic1", "timescale (ps)", "by lag"])
def test_build_prints_the_timescales(built, words):
    _, printed = built
    assert words in printed


@pytest.mark.parametrize("flags", [{}, {"mass_weighted": True}, {"zscore": True, "features": pcavars.Distances()}])
def test_the_fast_path_for_many_features_equals_the_plain_one(monkeypatch, flags):
    settings = {"topology": ALA2, "select": "not name H*", "lag": 2, "scan": [4], **flags}
    plain = pcavars.TICA(RUNS, **settings).run()
    monkeypatch.setattr("pcavars.cv.estimators.tica._MANY_FEATURES", 0)
    fast = pcavars.TICA(RUNS, **settings).run()
    assert len(fast.model.spectrum) == 2 < len(plain.model.spectrum)
    assert fast.scanned_timescales[4] == pytest.approx(plain.scanned_timescales[4], rel=1e-5)
    assert relative_error(fast.components, plain.components) < 1e-6
