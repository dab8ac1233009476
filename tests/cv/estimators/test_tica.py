import MDAnalysis.analysis.align
import numpy as np
import pytest
from deeptime.decomposition import TICA as DeeptimeTICA
from helpers import ALA2, HEAVY, RUNS, cli, projected, read_xtc, refused, relative_error, write_colvar
from scipy.linalg import eig, eigh
from scipy.signal import lfilter

import pcavars
from pcavars import TICA, PcavarsError, PcavarsWarning


def relaxing(rng, count, timescales, mixed=True):
    """Independent processes with these correlation times in frames, linearly mixed."""
    decays = np.exp(-1 / np.array(timescales))
    sources = np.column_stack([lfilter([np.sqrt(1 - a**2)], [1, -a], rng.normal(size=count)) for a in decays])
    return sources @ rng.normal(size=(len(decays), len(decays))) + 5 if mixed else sources


def assert_equals_deeptime(tica, features, lag, weights=None):
    estimator = DeeptimeTICA(lag, scaling=None, epsilon=1e-10)
    theirs = estimator.fit_from_timeseries(features, weights=None if weights is None else weights[:-lag]).fetch_model()
    order = np.argsort(-theirs.singular_values)[: len(tica.eigenvalues)]  # it sorts by magnitude
    assert np.allclose(tica.eigenvalues, theirs.singular_values[order], atol=1e-8)
    scores = theirs.transform(np.vstack(features) if isinstance(features, list) else features)[:, order]
    assert np.allclose(tica.projections, scores * np.sign(scores[0] * tica.projections[0]), atol=1e-5)


def test_equals_deeptime_on_several_runs_and_with_weights(rng):
    runs = np.split(relaxing(rng, 3000, [40, 15, 6, 3]), [1000, 1030])
    assert_equals_deeptime(TICA(runs, lag=4, n_components=3).run(), runs, 4)
    weights = rng.uniform(size=1000)
    assert_equals_deeptime(TICA(runs[0], lag=4, weights=weights).run(), runs[0], 4, weights)


@pytest.mark.parametrize("fit", [True, False])
def test_equals_deeptime_on_coordinates(fit):
    universe = MDAnalysis.Universe(ALA2, RUNS[0])
    tica = TICA(universe, select=HEAVY, lag=2, n_components=2, fit=fit).run()
    positions = read_xtc(RUNS[0])[0][:, tica.model.atoms["index"]].round(4)
    if fit:
        target, centred = tica.model.space.target, positions - positions.mean(axis=1, keepdims=True)
        positions = np.array([x @ MDAnalysis.analysis.align.rotation_matrix(x, target)[0].T for x in centred])
    assert_equals_deeptime(tica, positions.reshape(len(positions), -1), 2)
    assert len(tica.model.spectrum) == (24 if fit else 30)
    for data in (universe, universe.select_atoms(HEAVY)):
        assert np.allclose(tica.transform(data), tica.projections, atol=1e-8)


def test_a_two_rate_process_gives_back_its_timescales_at_every_lag(rng):
    tica = TICA(relaxing(rng, 400_000, [50, 8, 0.5]), lag=5, scan=[2, 10], timestep=2.0).run()
    assert tica.timescales == pytest.approx([100, 16], rel=0.05)
    assert list(tica.scanned_timescales) == [2, 5, 10]
    assert np.allclose(list(tica.scanned_timescales.values()), [100, 16], rtol=0.05)


def test_regularisation_zscoring_and_the_nonreversible_form_solve_their_equations(rng):
    data = relaxing(rng, 2000, [30, 8, 2]) * [1, 30, 0.05]
    now, later = (half - (data[:-3] + data[3:]).mean(axis=0) / 2 for half in (data[:-3], data[3:]))
    instant, lagged = (now.T @ now + later.T @ later) / (2 * len(now)), (now.T @ later + later.T @ now) / (2 * len(now))
    for zscore, ridge in ((False, np.eye(3)), (True, np.diag(np.diag(instant)))):
        expected = eigh(lagged, instant + 0.1 * ridge)[0][::-1]
        assert np.allclose(
            TICA(data, lag=3, n_components=3, regularization=0.1, zscore=zscore).run().eigenvalues, expected
        )
    expected = np.sort(eig(now.T @ later, now.T @ now)[0].real)[::-1]
    assert np.allclose(TICA(data, lag=3, n_components=3, reversible=False).run().eigenvalues, expected)


def test_a_cycle_has_complex_eigenvalues_and_no_timescale():
    turn = 0.3 * np.arange(500)
    with pytest.warns(PcavarsWarning, match="complex"):
        tica = TICA(np.column_stack([np.cos(turn), np.sin(turn)]), lag=1, reversible=False).run()
    assert tica.eigenvalues == pytest.approx([np.cos(0.3)] * 2, abs=1e-3) and np.isnan(tica.timescales).all()
    assert np.linalg.matrix_rank(tica.components) == 2


def test_no_pair_spans_two_runs():
    runs = [np.array([[1.0], [1], [1]]), np.array([[-1.0], [-1], [-1]])]
    assert TICA(runs, lag=1, n_components=1).run().eigenvalues == pytest.approx([1])
    joined, apart = (
        TICA(MDAnalysis.Universe(ALA2, *RUNS), select=HEAVY, lag=5),
        TICA(RUNS, topology=ALA2, select=HEAVY, lag=5),
    )
    assert np.allclose(joined.run().eigenvalues, apart.run().eigenvalues, atol=1e-6)


def test_bad_statistics_are_explained(rng):
    data = relaxing(rng, 200, [9, 3])
    with pytest.warns(PcavarsWarning, match="constant.*f3"):
        padded = TICA(np.column_stack([data, np.full(200, 0.1)]), lag=1).run()
    assert np.allclose(padded.projections, TICA(data, lag=1).run().projections)
    with pytest.raises(PcavarsError, match="variance is zero"):
        TICA(np.ones((20, 3)), lag=1).run()
    with pytest.raises(PcavarsError, match="evenly spaced"):
        TICA(data, lag=1).run(frames=[0, 1, 2, 5, 9])
    with pytest.warns(PcavarsWarning, match="only 8 pairs of frames for 10 features"):
        TICA(rng.normal(size=(9, 10)), lag=1).run()
    assert "has 200 frames" in refused(
        "build", write_colvar("COLVAR", "ab", data), "--method", "tica", "--lag", 200, "-o", "out"
    )


def test_an_alternating_series_has_a_negative_eigenvalue_and_no_timescale(rng):
    tica = TICA((-1.0) ** np.arange(200) + 0.1 * rng.normal(size=200), lag=1, n_components=1).run()
    assert tica.eigenvalues[0] < -0.9 and np.isnan(tica.timescales[0])


def test_the_exported_variable_has_the_scale_of_transform():
    outcome = cli(
        "build",
        ALA2,
        RUNS[0],
        "--select",
        HEAVY,
        "--method",
        "tica",
        "--lag",
        1,
        "--step",
        2,
        "--scan",
        "2,3",
        "-o",
        "out",
    )
    tica = TICA(RUNS[0], topology=ALA2, select=HEAVY, lag=1).run(step=2)
    assert np.allclose(projected("out", RUNS[1])[:, :2], tica.transform(RUNS[1]), atol=1e-7)
    assert tica.projections.std(axis=0) == pytest.approx([1, 1], abs=0.01)
    assert pcavars.load("out").timescales == pytest.approx(-2 / np.log(tica.eigenvalues))
    assert "tic1" in outcome.out and "timescale (ps)" in outcome.out and "by lag" in outcome.out


@pytest.mark.parametrize("flags", [{}, {"mass_weighted": True}, {"zscore": True, "features": pcavars.Distances()}])
def test_the_fast_path_for_many_features_equals_the_plain_one(monkeypatch, flags):
    settings = {"topology": ALA2, "select": "not name H*", "lag": 2, "scan": [4], **flags}
    plain = pcavars.TICA(RUNS, **settings).run()
    monkeypatch.setattr("pcavars.cv.estimators.tica._MANY_FEATURES", 0)
    fast = pcavars.TICA(RUNS, **settings).run()
    assert len(fast.model.spectrum) == 2 < len(plain.model.spectrum)
    assert fast.scanned_timescales[4] == pytest.approx(plain.scanned_timescales[4], rel=1e-5)
    assert relative_error(fast.components, plain.components) < 1e-6
