"""Estimators and their results in a notebook: the repr, the HTML and the DataFrame."""

import numpy as np
import pytest
from helpers import ALA2, HEAVY, RUNS, write_table

from pcavars import LDA, PCA, TICA, PcavarsError


@pytest.fixture(scope="module")
def pca():
    """It has run on the frames 10, 20, ..., 990 of two runs."""
    return PCA(RUNS, topology=ALA2, select=HEAVY).run(start=10, step=10)


@pytest.mark.parametrize("estimator", [PCA(RUNS), TICA(RUNS, lag=2), LDA(RUNS)])
def test_an_estimator_says_that_it_has_not_run(estimator):
    assert repr(estimator) == f"<{type(estimator).__name__}: not run yet>"


def test_before_a_run_the_table_holds_the_chosen_settings(frames):
    html = TICA([frames, "<b>.xtc"], lag=7, weights=np.ones(60))._repr_html_()
    assert "<td>data</td><td>an array of shape (60, 12, 3), &lt;b&gt;.xtc</td>" in html
    assert "<td>weights</td><td>an array of shape (60,)</td>" in html
    assert "<td>lag</td><td>7</td>" in html


def test_before_a_run_the_table_leaves_out_the_defaults(frames):
    assert PCA(frames)._repr_html_().count("<tr>") == 2  # the titles, and the data


def test_there_is_no_data_frame_before_a_run(frames):
    with pytest.raises(PcavarsError, match=r"Call run\(\) first"):
        PCA(frames).to_pandas()


def test_an_estimator_says_what_it_found(pca):
    assert repr(pca) == "<PCA: 2 components of 30 features, from 198 frames>"


def test_after_a_run_the_table_holds_the_components(pca):
    assert f"<td>pc2</td><td>{pca.eigenvalues[1]:.4g}</td>" in pca._repr_html_()


def test_results_have_a_repr_of_one_line(pca):
    assert repr(pca.results) == "<Results: 2 scores of 198 frames>"


def test_results_show_only_their_first_frames(pca):
    html = pca.results._repr_html_()
    assert html.count("<tr>") == 1 + 10
    assert f"<td>10</td><td>{pca.projections[0, 0]:.6g}</td>" in html
    assert "the first 10 frames" in html


def test_the_data_frame_holds_the_times_scores_and_residuals(pca):
    table = pca.to_pandas()
    assert list(table) == ["run", "frame", "time", "pc1", "pc2", "residual", "file"]
    assert np.array_equal(table["time"], pca.results.times)
    assert np.array_equal(table[["pc1", "pc2"]], pca.projections)
    assert np.array_equal(table["residual"], pca.results.residuals)


def test_the_data_frame_says_where_each_frame_is_stored(pca):
    table = pca.to_pandas()
    assert table["run"].tolist() == [0] * 99 + [1] * 99
    assert table["frame"].tolist() == list(range(10, 1000, 10)) * 2


def test_listed_frames_keep_their_order(frames):
    assert PCA(frames).run(frames=[5, 40, 17, 3]).to_pandas()["frame"].tolist() == [5, 40, 17, 3]


def test_changing_the_data_frame_leaves_the_results_alone(frames):
    pca = PCA(frames).run()
    table = pca.to_pandas()
    table.loc[0, "pc1"] = 99.0
    assert pca.projections[0, 0] != 99.0


def test_weighted_frames_have_a_column_of_weights(frames):
    weights = np.arange(1.0, 61)
    assert np.allclose(PCA(frames, weights=weights).run().to_pandas()["weight"], weights / weights.sum())


def test_a_discriminant_names_the_state_of_each_frame(rng):
    runs = [rng.normal(mean, size=(20, 2)) for mean in (0, 9, 0)]
    table = LDA(runs, states=["open", "shut", "open"]).run().to_pandas()
    assert table["state"].tolist() == ["open"] * 20 + ["shut"] * 20 + ["open"] * 20


def test_a_frame_outside_all_ranges_has_no_state(rng):
    side = np.repeat([-9.0, 0, 9], 20)
    colvar = write_table("COLVAR", "time x y", np.arange(60), side + rng.uniform(-1, 1, 60), rng.normal(size=60))
    table = LDA(colvar, states=["A:x=:-5", "B:x=5:"]).run().to_pandas()
    assert np.array_equal(table["state"].isna(), side == 0)
