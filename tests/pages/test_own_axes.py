"""Plots drawn into the caller's own Axes, and shown in a notebook."""

import numpy as np
import pytest
from helpers import ALA2, HEAVY, ROOT, RUNS
from matplotlib.figure import Figure

import pcavars
from pcavars import PcavarsError, plots

COLVAR = ROOT / "docs/tutorials/metad-run/COLVAR"


@pytest.fixture(scope="module")
def calls():
    """Each plot with its arguments, and the number of its panels."""
    tica = pcavars.TICA(RUNS, topology=ALA2, select=HEAVY, lag=2, scan=[1, 4]).run()
    lda = pcavars.LDA(RUNS, topology=ALA2, select=HEAVY).run()
    pca = pcavars.PCA(RUNS[0], topology=ALA2, select=HEAVY).run()
    diagnostics = pcavars.diagnose(pca)
    surface = pcavars.free_energy(COLVAR, "phi,psi")
    profile = pcavars.free_energy(COLVAR, "phi")
    return {
        "spectrum": (plots.spectrum, [pca.model], 1),
        "timescales": (plots.timescales, [tica.model], 1),
        "landscape": (plots.landscape, [pca.model, pca.projections], 1),
        "separation": (plots.separation, [lda.model, lda.projections], 1),
        "loadings": (plots.loadings, [pca.model], 1),
        "rmsf": (plots.rmsf, [pca.model, diagnostics], 1),
        "overlap": (plots.overlap, [diagnostics.halves], 1),
        "correlation": (plots.correlation, [diagnostics], 1),
        "cosine": (plots.cosine, [diagnostics], 1),
        "profile": (plots.free_energy, [profile], 1),
        "surface": (plots.free_energy, [surface], 1),
        "errors": (plots.free_energy_error, [surface], 1),
        "running": (plots.running_difference, [profile], 1),
        "scores": (plots.scores, [pca.model, pca.projections], 2),
        "porcupine": (plots.porcupine, [pca.model], 2),
        "history": (plots.history, [profile], 2),
    }


@pytest.mark.parametrize(
    "name",
    [
        "spectrum",
        "timescales",
        "landscape",
        "separation",
        "loadings",
        "rmsf",
        "overlap",
        "correlation",
        "cosine",
        "profile",
        "surface",
        "errors",
        "running",
        "scores",
        "porcupine",
        "history",
    ],
)
def test_a_plot_fills_the_given_axes_and_leaves_their_neighbour_alone(calls, name):
    plot, arguments, count = calls[name]
    figure = Figure()
    *given, neighbour = figure.subplots(1, count + 1)
    place = neighbour.get_position().bounds

    assert plot(*arguments, ax=given[0] if count == 1 else given) is figure
    assert all(axes.has_data() for axes in given)
    assert not neighbour.has_data()
    assert neighbour.get_position().bounds == place


def test_a_landscape_in_given_axes_is_the_free_energy_of_the_histogram(calls):
    _, (model, scores), _ = calls["landscape"]
    axes = Figure().subplots()
    plots.landscape(model, scores, temperature=300, ax=axes)
    shown = axes.collections[0].get_array().filled(np.inf)
    counts = np.histogram2d(scores[:, 0], scores[:, 1], bins=len(shown))[0]
    assert np.allclose(np.exp(-shown.T / 2.494339), counts / counts.max())


def test_axes_in_a_subfigure_give_back_the_whole_figure(calls):
    figure = Figure()
    axes = figure.subfigures(2)[1].subplots()
    assert plots.landscape(*calls["landscape"][1], ax=axes) is figure


def test_too_few_axes_are_refused_with_the_number_of_panels(calls):
    with pytest.raises(PcavarsError, match="expected 2 Axes as `ax`"):
        plots.scores(*calls["scores"][1], ax=Figure().subplots())


def test_a_figure_in_place_of_axes_is_refused(calls):
    with pytest.raises(PcavarsError, match="found Figure"):
        plots.spectrum(*calls["spectrum"][1], ax=Figure())


def test_a_new_figure_shows_in_a_notebook_without_pyplot(calls):
    assert plots.spectrum(*calls["spectrum"][1])._repr_png_().startswith(b"\x89PNG")


def test_a_curve_along_the_chain_leaves_room_for_a_higher_one(calls):
    axes = Figure().subplots()
    plots.rmsf(*calls["rmsf"][1], ax=axes)
    axes.plot([0], [5.0])
    low, high = axes.get_ylim()
    assert low == 0
    assert high >= 5


def test_two_profiles_in_one_axes_have_two_colours(calls):
    axes = Figure().subplots()
    for _ in range(2):
        plots.free_energy(*calls["profile"][1], ax=axes)
    assert len({line.get_color() for line in axes.lines}) == 2
