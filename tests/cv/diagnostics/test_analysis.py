"""Diagnostics and comparisons, and the commands, plots and report that show them."""

import base64
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    atom_lines,
    cli,
    projected,
    saved,
    write_colvar,
    write_xtc,
)
from scipy.spatial.transform import Rotation

import pcavars
from pcavars import PCA, TICA, plots
from pcavars.pages import fes_plots


class Page(HTMLParser):
    """The tags of an HTML file, the addresses that it refers to, and its text."""

    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.sources = []
        self.text = ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def steps():
    return np.random.default_rng(20).normal(size=(600, 150))


def diagnosed(data):
    return pcavars.diagnose(PCA(data, n_components=3).run().model, data)


@pytest.fixture(scope="module")
def walk(steps):
    """The diagnostics of free diffusion."""
    return diagnosed(steps.cumsum(axis=0))


@pytest.fixture(scope="module")
def noise(steps):
    """The diagnostics of independent frames with a falling spectrum."""
    return diagnosed(steps * 0.8 ** np.arange(150))


def test_free_diffusion_is_recognised(walk):
    assert walk.cosine_content.min() > 0.85
    assert "PC1 looks like free diffusion" in walk.verdict[0]


def test_the_cosine_curve_of_free_diffusion_follows_its_baseline(walk):
    assert np.allclose(walk.cosine_curve.mean[:, 0], walk.cosine_curve.diffusion[:, 0], atol=0.05)


def test_the_cosine_curve_halves_its_slices_four_times(walk):
    assert walk.cosine_curve.slices == [16, 8, 4, 2, 1]
    assert walk.cosine_curve.deviation[0, 0] > 0


def test_noise_shows_no_sign_of_poor_sampling(noise):
    assert noise.cosine_content.max() < 0.05
    assert noise.verdict[0].startswith("No sign of poor sampling")


def test_the_halves_agree_for_noise_and_not_for_diffusion(walk, noise):
    assert noise.halves.rmsip > 0.95
    assert walk.halves.rmsip < 0.7


def test_each_column_is_compared_with_its_own_number_of_half_periods():
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, 99), [1, 2, 2]))
    assert pcavars.cosine_content(cosines) == pytest.approx([1, 1, 0])


def test_diagnostics_have_a_repr_of_one_line(noise):
    measures = f"cosine content of pc1 {noise.cosine_content[0, 0]:.2f}, RMSIP of the halves {noise.halves.rmsip:.2f}"
    assert repr(noise) == f"<Diagnostics: 3 components, {measures}>"


def test_diagnostics_without_frames_have_a_repr_too(frames):
    assert repr(pcavars.diagnose(PCA(frames).run().model)) == "<Diagnostics: 2 components>"


def test_a_cosine_curve_has_a_repr_of_one_line(noise):
    assert repr(noise.cosine_curve) == "<CosineCurve: slices of 37, 75, 150, 300, 600 frames>"


def test_a_notebook_shows_the_components_and_the_verdict(walk):
    html = walk._repr_html_()
    assert f"<td>pc3</td><td>{walk.eigenvalues[2]:.6g}</td>" in html
    assert walk.verdict[0] in html


def test_the_data_frame_of_diagnostics_has_a_row_for_each_component(walk):
    table = walk.to_pandas()
    assert table.index.tolist() == ["pc1", "pc2", "pc3"]
    assert np.array_equal(table["eigenvalue"], walk.eigenvalues)
    assert np.array_equal(table["explained_variance"], walk.explained_variance)
    assert np.array_equal(table["cosine_content"], walk.cosine_content[0])


def test_what_is_unknown_is_nan_in_the_data_frame(walk):
    assert np.isnan(walk.to_pandas()[["timescale", "frequency"]].to_numpy()).all()


@pytest.mark.parametrize("has_frames", [True, False])
def test_rmsf_shares_and_correlations_follow_their_definitions(frames, has_frames):
    masses = np.arange(1.0, 13)
    pca = PCA(frames, n_components="all", mass_weighted=True, masses=masses).run()
    moves = pca.model.reconstruct(pca.projections) - pca.model.origin.reshape(-1, 3)
    products = np.einsum("tia,tja->ij", moves, moves) / (len(frames) - 1)
    found = pcavars.diagnose(pca.model, frames if has_frames else None)
    assert np.allclose(found.rmsf, np.sqrt(np.diag(products)))
    assert np.allclose(found.cross_correlation, products / np.outer(found.rmsf, found.rmsf))
    assert masses @ found.rmsf**2 == pytest.approx(pca.eigenvalues.sum())
    assert np.allclose(pca.eigenvalues @ found.shares, masses * found.rmsf**2)


@pytest.fixture
def turned_models(frames, rng):
    """Two models of the same frames, whose fit targets are turned against each other."""
    turned = Rotation.random(random_state=rng).apply(frames[0])
    return [PCA(frames, target=target, n_components=4).run().model for target in (frames[0], turned)]


def test_models_are_compared_in_a_common_frame(turned_models):
    found = pcavars.compare(*turned_models)
    assert np.allclose(np.abs(found.inner_products), np.eye(4), atol=1e-3)
    assert found.rmsip == pytest.approx(1, abs=1e-3)
    assert found.covariance_overlap == pytest.approx(1, abs=1e-3)
    assert found.truncated


def test_one_of_four_vectors_covers_a_quarter_of_their_subspace(turned_models):
    first, second = turned_models
    assert pcavars.compare(first, second.truncated(1)).subspace_overlap == pytest.approx(0.25, abs=1e-3)


def test_a_comparison_has_a_repr_of_one_line(frames):
    model = PCA(frames).run().model
    overlaps = "subspace overlap 1.000, covariance overlap 1.000 (truncated spectra)"
    assert repr(pcavars.compare(model, model)) == f"<Comparison: RMSIP 1.000, {overlaps}>"


def test_a_notebook_shows_the_inner_products_of_the_first_vectors(frames):
    model = PCA(frames, n_components=15).run().model
    html = pcavars.compare(model, model)._repr_html_()
    assert "<td>1</td><td>1.000</td>" in html
    assert html.count("<tr>") == 1 + 12
    assert "Only the first 12" in html


def test_the_data_frame_of_a_comparison_counts_vectors_from_one(turned_models):
    first, second = turned_models
    found = pcavars.compare(first, second.truncated(2))
    table = found.to_pandas()
    assert table.index.tolist() == [1, 2, 3, 4]
    assert table.columns.tolist() == [1, 2]
    assert np.array_equal(table, found.inner_products)


def test_compare_takes_a_reference_file_and_prints_json(folder):
    assert json.loads(cli("compare", folder, folder / "reference.pdb", "--json").out)["rmsip"] == pytest.approx(1)


def test_compare_says_that_the_spectra_are_truncated(folder):
    assert "truncated" in cli("compare", folder, folder).out


def test_compare_names_the_atoms_that_one_model_lacks(folder):
    cli("build", ALA2, RUNS[0], "--select", "all", "-o", "all")
    assert "the first model lacks them: H1 of ACE 1" in cli("compare", folder, "all").out


def test_diagnose_prints_the_entropy_of_mass_weighted_modes():
    cli("modes", ALA2, "--select", HEAVY, "--mass-weighted", "-o", "modes")
    assert "Schlitter" in cli("diagnose", "modes").out


def test_diagnose_prints_json(folder):
    result = json.loads(cli("diagnose", folder, *RUNS, "--json").out)
    assert np.shape(result["cross_correlation"]) == (10, 10)
    assert result["timescales"] == [None, None]
    assert any("no run made a transition" in sentence for sentence in result["verdict"])


def test_filter_keeps_the_chosen_modes_and_reports_the_error(folder):
    model = pcavars.load(folder)
    values = projected(folder, RUNS[1])
    outcome = cli(
        "filter", folder, RUNS[1], "--components", 2, "-o", "out.trr", "--structure", "mean.pdb", "--errors", "errors"
    )
    positions = MDAnalysis.Universe("mean.pdb", "out.trr").trajectory.timeseries(order="fac") / 10
    assert np.allclose(model.transform(positions), values[:, :2] * [0, 1], atol=1e-5)
    errors = np.hypot(values[:, 0], values[:, 2]) / np.sqrt(10)
    assert np.allclose(np.loadtxt("errors")[:, 1], errors)
    assert f"{errors.mean():.4g}"[:-1] in outcome.out


def test_filter_writes_an_array_too(folder):
    cli("filter", folder, RUNS[1], "--stop", 3, "-o", "out.npy")
    scores = projected(folder, RUNS[1], "--stop", 3)[:, :2]
    assert np.allclose(np.load("out.npy"), pcavars.load(folder).reconstruct(scores))


@pytest.mark.parametrize("flags", [[], ["--method", "tica", "--lag", 1]])
def test_animate_swings_between_the_extremes(flags):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, *flags, "-o", "out")
    cli("animate", "out", "--component", 2, "--frames", 5, "-o", "mode.pdb")
    scores = projected("out", RUNS[0])[:, 1]
    positions = MDAnalysis.Universe("mode.pdb").trajectory.timeseries(order="fac")
    expected = np.outer(np.linspace(scores.min(), scores.max(), 5), [0, 1])
    assert np.allclose(pcavars.load("out").transform(positions / 10), expected, atol=0.01 * np.ptp(scores))


def test_every_plot_has_units_on_its_axes():
    tica = TICA(RUNS, topology=ALA2, select=HEAVY, lag=2, scan=[1, 4]).run()
    model = tica.model
    found = pcavars.diagnose(tica)
    figures = {
        "spectrum": plots.spectrum(model),
        "timescales": plots.timescales(model),
        "scores": plots.scores(model, tica.projections),
        "landscape": plots.landscape(model, tica.projections),
        "loadings": plots.loadings(model),
        "rmsf": plots.rmsf(model, found),
        "porcupine": plots.porcupine(model, 2),
        "overlap": plots.overlap(found.halves),
        "correlation": plots.correlation(found),
        "cosine": plots.cosine(found),
        "separation": plots.separation(pcavars.LDA(RUNS, topology=ALA2, select=HEAVY).run().model, tica.projections),
    }
    assert sorted(figures) == [name for name in plots.__all__ if not hasattr(fes_plots, name)]
    for name, figure in figures.items():
        assert any(axes.get_xlabel().endswith(")") for axes in figure.axes), name
        assert any(axes.get_ylabel().endswith(")") for axes in figure.axes), name


@pytest.fixture(scope="module")
def report(_built, tmp_path_factory):
    """The report on the example's two runs, which never meet: its file, and the outcome of the command."""
    folder = shutil.copytree(_built, tmp_path_factory.mktemp("report") / "model")
    outcome = cli("report", folder, *RUNS, "--progress")
    return folder / "report.html", outcome


def test_the_report_has_the_verdict_on_top(report):
    path, outcome = report
    verdict = outcome.out.splitlines()[0]
    text = Page(path).text
    assert text.index(verdict) < text.index("Method")


def test_the_report_is_one_page_that_holds_its_pictures(report):
    path, _ = report
    sources = Page(path).sources
    assert len(sources) == 9
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_the_report_shows_its_progress_when_asked(report):
    _, outcome = report
    assert "report:" in outcome.err


def test_the_report_draws_no_free_energy_from_runs_that_never_meet(report):
    path, _ = report
    assert "<b>Free energy." not in path.read_text()


def test_the_report_draws_the_free_energy_of_one_run():
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", "one")
    cli("report", "one")
    assert "<b>Free energy." in Path("one/report.html").read_text()


def test_the_report_on_a_model_without_frames_says_that_convergence_was_not_tested():
    cli("direction", ALA2, RUNS[1], "--select", HEAVY, "-o", "line")
    assert "not tested" in cli("report", "line").out


def assert_reported_as_text(folder, names):
    cli("report", folder)
    page = Page(f"{folder}/report.html")
    assert not page.tags & {"script", "i", "u"}
    for name in names:
        assert name in page.text


def test_markup_in_the_names_of_files_and_atoms_stays_text(frames):
    topology = saved("top.pdb", atom_lines(frames[0], name="<u>", resname="$^$"))
    cli("build", topology, write_xtc("<script>&.xtc", frames), "--select", "all", "-o", "<i>model")
    assert_reported_as_text("<i>model", ["<i>model", "<script>&.xtc", "<u> of $^$"])


def test_markup_in_the_names_of_columns_stays_text(rng):
    cli("build", write_colvar("COLVAR", ["<script>", r"$\oops{$", "c"], rng.normal(size=(50, 3))), "-o", "columns")
    assert_reported_as_text("columns", ["<script>", r"$\oops{$"])


@pytest.fixture
def built_from_file(frames):
    """The folder of a model of the frames in run.xtc."""
    cli("build", saved("top.pdb", atom_lines(frames[0])), write_xtc("run.xtc", frames), "-o", "out")
    return "out"


def test_diagnose_reads_the_models_own_trajectories_again(built_from_file):
    assert "First half" in cli("diagnose", built_from_file).out


def test_changed_trajectories_are_not_passed_off_as_the_models(built_from_file, frames):
    write_xtc("run.xtc", frames[::-1])
    outcome = cli("diagnose", built_from_file)
    assert "have changed" in outcome.err
    assert "First half" not in outcome.out


def test_the_porcupine_draws_the_molecules_own_bonds():
    pca = pcavars.PCA(RUNS, topology=ALA2, select="all", n_components="all").run()
    figure = plots.porcupine(pca.model, frame=pca.model.reconstruct(pca.projections[:1]))
    assert len(figure.axes[0].collections[0].get_segments()) == 21
