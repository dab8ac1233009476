import base64
import json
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
    refused,
    saved,
    write_colvar,
    write_xtc,
)
from scipy.spatial.transform import Rotation

import pcavars
from pcavars import PCA, TICA, plots


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_free_diffusion_is_recognised_and_noise_is_not(rng):
    steps = rng.normal(size=(600, 150))
    walk, noise = (
        pcavars.diagnose(PCA(data, n_components=3).run().model, data)
        for data in (steps.cumsum(axis=0), steps * 0.8 ** np.arange(150))
    )
    assert walk.cosine_content.min() > 0.85 and "PC1 looks like free diffusion" in walk.verdict[0]
    assert np.allclose(walk.cosine_curve.mean[:, 0], walk.cosine_curve.diffusion[:, 0], atol=0.05)
    assert walk.cosine_curve.slices == [16, 8, 4, 2, 1] and walk.cosine_curve.deviation[0, 0] > 0
    assert noise.cosine_content.max() < 0.05 and noise.verdict[0].startswith("No sign of poor sampling")
    assert noise.halves.rmsip > 0.95 > 0.7 > walk.halves.rmsip
    assert pcavars.cosine_content(np.cos(np.pi * np.outer(np.linspace(0, 1, 99), [1, 2, 2]))) == pytest.approx(
        [1, 1, 0]
    )


def test_rmsf_shares_and_correlations_follow_their_definitions(frames):
    masses = np.arange(1.0, 13)
    pca = PCA(frames, n_components="all", mass_weighted=True, masses=masses).run()
    moves = pca.model.reconstruct(pca.projections) - pca.model.origin.reshape(-1, 3)
    products = np.einsum("tia,tja->ij", moves, moves) / (len(frames) - 1)
    for found in (pcavars.diagnose(pca.model, frames), pcavars.diagnose(pca.model)):
        assert np.allclose(found.rmsf, np.sqrt(np.diag(products)))
        assert np.allclose(found.cross_correlation, products / np.outer(found.rmsf, found.rmsf))
        assert masses @ found.rmsf**2 == pytest.approx(pca.eigenvalues.sum())
        assert np.allclose(pca.eigenvalues @ found.shares, masses * found.rmsf**2)


def test_models_are_compared_in_a_common_frame(frames, rng):
    turned = Rotation.random(random_state=rng).apply(frames[0])
    first, second = (PCA(frames, target=target, n_components=4).run().model for target in (frames[0], turned))
    found = pcavars.compare(first, second)
    assert np.allclose(np.abs(found.inner_products), np.eye(4), atol=1e-3)
    assert (found.rmsip, found.covariance_overlap) == pytest.approx((1, 1), abs=1e-3) and found.truncated
    assert pcavars.compare(first, second.truncated(1)).subspace_overlap == pytest.approx(0.25, abs=1e-3)


def test_compare_and_diagnose_print_text_and_json(folder):
    cli("modes", ALA2, "--select", HEAVY, "--mass-weighted", "-o", "modes")
    assert json.loads(cli("compare", folder, folder / "reference.pdb", "--json").out)["rmsip"] == pytest.approx(1)
    assert "truncated" in cli("compare", folder, folder).out
    assert "Schlitter" in cli("diagnose", "modes").out
    result = json.loads(cli("diagnose", folder, *RUNS, "--json").out)
    assert np.shape(result["cross_correlation"]) == (10, 10) and result["timescales"] == [None, None]
    assert any("no run made a transition" in sentence for sentence in result["verdict"])
    cli("build", ALA2, RUNS[0], "--select", "all", "-o", "all")
    assert "same selection" in refused("compare", folder, "all")


def test_filter_keeps_the_chosen_modes_and_reports_the_error(folder):
    model, values = pcavars.load(folder), projected(folder, RUNS[1])
    outcome = cli(
        "filter", folder, RUNS[1], "--components", 2, "-o", "out.trr", "--structure", "mean.pdb", "--errors", "errors"
    )
    positions = MDAnalysis.Universe("mean.pdb", "out.trr").trajectory.timeseries(order="fac") / 10
    assert np.allclose(model.transform(positions), values[:, :2] * [0, 1], atol=1e-5)
    errors = np.hypot(values[:, 0], values[:, 2]) / np.sqrt(10)
    assert np.allclose(np.loadtxt("errors")[:, 1], errors) and f"{errors.mean():.4g}"[:-1] in outcome.out
    cli("filter", folder, RUNS[1], "--stop", 3, "-o", "out.npy")
    assert np.allclose(np.load("out.npy"), model.reconstruct(values[:3, :2]))


@pytest.mark.parametrize("flags", [[], ["--method", "tica", "--lag", 1]])
def test_animate_swings_between_the_extremes(flags):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, *flags, "-o", "out")
    cli("animate", "out", "--component", 2, "--frames", 5, "-o", "mode.pdb")
    scores, positions = (
        projected("out", RUNS[0])[:, 1],
        MDAnalysis.Universe("mode.pdb").trajectory.timeseries(order="fac"),
    )
    expected = np.outer(np.linspace(scores.min(), scores.max(), 5), [0, 1])
    assert np.allclose(pcavars.load("out").transform(positions / 10), expected, atol=0.01 * np.ptp(scores))


def test_every_plot_has_units_on_its_axes():
    tica = TICA(RUNS, topology=ALA2, select=HEAVY, lag=2, scan=[1, 4]).run()
    model, found = tica.model, pcavars.diagnose(tica)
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
    assert sorted(figures) == [name for name in plots.__all__ if getattr(plots, name).__module__ == plots.__name__]
    for name, figure in figures.items():
        for labels in ([axes.get_xlabel() for axes in figure.axes], [axes.get_ylabel() for axes in figure.axes]):
            assert any(label.endswith(")") for label in labels), name


def test_the_report_is_one_page_with_the_verdict_on_top(folder):
    verdict = cli("report", folder, *RUNS).out.splitlines()[0]
    page = Page(folder / "report.html")
    assert page.text.index(verdict) < page.text.index("Method") and len(page.sources) == 9
    assert all(
        base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for source in page.sources
    )
    cli("direction", ALA2, RUNS[1], "--select", HEAVY, "-o", "line")
    assert "not tested" in cli("report", "line").out


def test_markup_in_names_stays_text(frames, rng):
    top, run = saved("top.pdb", atom_lines(frames[0], name="<u>", resname="$^$")), write_xtc("<script>&.xtc", frames)
    cli("build", top, run, "--select", "all", "-o", "<i>model")
    cli("build", write_colvar("COLVAR", ["<script>", r"$\oops{$", "c"], rng.normal(size=(50, 3))), "-o", "columns")
    for name, texts in (
        ("<i>model", ["<i>model", "<script>&.xtc", "<u> of $^$"]),
        ("columns", ["<script>", r"$\oops{$"]),
    ):
        cli("report", name)
        page = Page(f"{name}/report.html")
        assert not page.tags & {"script", "i", "u"} and all(text in page.text for text in texts)


def test_changed_trajectories_are_not_passed_off_as_the_models(frames):
    cli("build", saved("top.pdb", atom_lines(frames[0])), write_xtc("run.xtc", frames), "-o", "out")
    assert "First half" in cli("diagnose", "out").out
    write_xtc("run.xtc", frames[::-1])
    outcome = cli("diagnose", "out")
    assert "have changed" in outcome.err and "First half" not in outcome.out


def test_the_report_draws_no_free_energy_from_runs_that_never_meet(folder):
    cli("report", folder)
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", "one")
    cli("report", "one")
    assert ["<b>Free energy." in (path / "report.html").read_text() for path in (folder, Path("one"))] == [False, True]


def test_the_porcupine_draws_the_molecules_own_bonds():
    pca = pcavars.PCA(RUNS, topology=ALA2, select="all", n_components="all").run()
    figure = plots.porcupine(pca.model, frame=pca.model.reconstruct(pca.projections[:1]))
    assert len(figure.axes[0].collections[0].get_segments()) == 21


def test_the_report_shows_its_progress_when_asked(folder):
    assert "report:" in cli("report", folder, "--progress").err
