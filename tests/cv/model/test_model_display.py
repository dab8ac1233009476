"""A Model in a notebook."""

import numpy as np
import pytest
from helpers import relaxing

import pcavars


@pytest.fixture
def pca(frames):
    return pcavars.PCA(frames).run().model


@pytest.fixture
def tica(rng):
    columns = np.column_stack([relaxing(500, 20, rng), relaxing(500, 5, rng)])
    return pcavars.TICA(columns, lag=2).run().model


def test_a_model_has_a_repr_of_one_line(pca):
    assert repr(pca) == "<Model pca: 2 components of 36 features>"


def test_a_notebook_shows_only_the_numbers_that_the_method_has(pca):
    html = pca._repr_html_()
    assert f"<td>pc1</td><td>{pca.eigenvalues[0]:.4g}</td>" in html
    assert "timescale" not in html


def test_a_notebook_states_the_unit_of_the_timescales(tica):
    assert "The timescales are in frames." in tica._repr_html_()


def test_the_components_go_to_pandas_under_their_labels(pca):
    assert pca.to_pandas()["explained_variance"].to_dict() == dict(zip(pca.labels, pca.explained_variance, strict=True))


def test_the_timescales_of_tica_go_to_pandas(tica):
    assert tica.to_pandas()["timescale"].tolist() == tica.timescales.tolist()
