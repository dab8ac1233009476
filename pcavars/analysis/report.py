"""`report`: the diagnostics and the plots as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcavars.analysis import plots
from pcavars.analysis.diagnostics import Diagnostics, diagnose_evidence, diagnostics_table, summary_lines
from pcavars.analysis.evidence import Evidence, gather
from pcavars.core.atoms import describe
from pcavars.core.spaces import Coordinates
from pcavars.support.aliases import Data, PathLike
from pcavars.support.errors import listing
from pcavars.support.output import refuse_overwrite, write_files

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; }
body { max-width: 76rem; margin: auto; padding: 1rem 1.5rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.verdict { border-left: 5px solid #1f77b4; background: #f1f6fb; padding: .3rem 1.2rem; }
.verdict p:first-child { font-weight: 600; font-size: 1.1rem; }
.facts > * { flex: 1 1 24rem; }
.facts { display: flex; flex-wrap: wrap; gap: 1rem 4rem; align-items: start; margin-top: 1.5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #d8dee4; text-align: right; }
.about th, .about td { text-align: left; overflow-wrap: anywhere; max-width: 30rem; vertical-align: top; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)); gap: 2rem; }
figure { margin: 0; } img { width: 100%; } figcaption { font-size: .9rem; color: #4a535e; margin-bottom: .4rem; }
"""
_FITS = {"optimal": "centred and rotated", "simple": "centred only", "none": "none"}
_MOST_ROWS = 12


def report(
    source: Any, path: PathLike, data: Data = None, *, temperature: float | None = None, force: bool = False
) -> Diagnostics:
    """Write the page for the arguments of `diagnose`, and return its diagnostics."""
    refuse_overwrite([Path(path)], force)
    return write_report(gather(source, data), Path(path), temperature, force)


def write_report(evidence: Evidence, path: Path, temperature: float | None, force: bool) -> Diagnostics:
    diagnostics = diagnose_evidence(evidence, temperature)
    header, *rows = diagnostics_table(diagnostics)
    title = escape(f"pcavars report: {evidence.name}")
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<div class="verdict">{_elements("p", diagnostics.verdict)}</div><div class="facts"><table class="about">',
        *(f"<tr>{_elements('th', [name])}{_elements('td', [text])}</tr>" for name, text in _facts(evidence)),
        f"</table><div><table><tr>{_elements('th', header).replace('^2', '²')}</tr>",
        *(f"<tr>{_elements('td', row)}</tr>" for row in rows[:_MOST_ROWS]),
        f"</table>{_elements('p', summary_lines(diagnostics))}</div></div>",
    ]
    for section, figures in (
        ("The modes", _modes(evidence, diagnostics)),
        ("The sampling", _sampling(evidence, diagnostics)),
    ):
        if cells := [_figure(*entry) for entry in figures]:
            page += [f'<h2>{section}</h2><div class="plots">', *cells, "</div>"]
    write_files({path: "\n".join([*page, "</body></html>\n"])}, force)
    return diagnostics


def _facts(evidence: Evidence) -> Iterator[tuple[str, str]]:
    model, space = evidence.model, evidence.model.space
    yield "Method", model.method + (", mass-weighted" if model.mass_weighted else "")
    if "lag" in model.info:
        yield "Lag", f"{model.info['lag']} frames, {model.info['lag_time']:g} {model.info['time_unit']}"
    if isinstance(space, Coordinates):
        atoms = space.selection.table[space.analysed]
        yield "Atoms", f"{len(atoms)}, from {describe(atoms[0])} to {describe(atoms[-1])}"
        yield (
            "Fit",
            _FITS[space.fit] + ("" if space.fit == "none" else f", on {np.count_nonzero(space.fit_weights)} atoms"),
        )
    else:
        yield "Features", f"{space.size}: {listing(space.descriptions, 4)}"
    if evidence.lengths:
        yield "Frames", f"{sum(evidence.lengths)} in {len(evidence.lengths)} run(s)"
    if "trajectories" in model.info:
        yield "Built from", listing(Path(path).name for path in model.info["trajectories"])


def _modes(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[tuple[str, str, Figure]]:
    model = evidence.model
    if np.isfinite(model.eigenvalues).all():
        yield (
            "Spectrum",
            "Blue components are kept. A gap after them means that they are well defined.",
            plots.spectrum(model),
        )
    if model.info.get("scan"):
        yield (
            "Timescales",
            "Choose the shortest lag at which they level off; --scan adds lags.",
            plots.timescales(model),
        )
    yield "Loadings", "Where each mode moves.", plots.loadings(model)
    if diagnostics.rmsf is not None:
        yield "RMSF", "The fluctuation along all modes together.", plots.rmsf(model, diagnostics)
    if diagnostics.cross_correlation is not None:
        text = f"Red atoms move together, blue ones against each other. From the {diagnostics.correlation_source}."
        yield "Cross-correlation", text, plots.correlation(diagnostics)
    if isinstance(model.space, Coordinates):
        yield f"Motion along {model.labels[0]}", "The mean structure from two sides.", plots.porcupine(model)


def _sampling(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[tuple[str, str, Figure]]:
    model, values = evidence.model, evidence.values
    if values is not None:
        figure = plots.scores(model, values, evidence.times, evidence.lengths, evidence.time_unit)
        yield "Scores", "A well-sampled score crosses its range many times.", figure
        if model.n_components > 1:
            text = (
                f"From the frames' histogram at {diagnostics.temperature:g} K. "
                "It is right only if the runs are at equilibrium."
            )
            yield "Free energy", text, plots.landscape(model, values, (1, 2), evidence.weights, diagnostics.temperature)
    if diagnostics.cosine_curve is not None:
        yield (
            "Cosine content",
            "PCA of each slice. It should fall away from free diffusion with length.",
            plots.cosine(diagnostics),
        )
    if diagnostics.halves is not None:
        figure = plots.overlap(diagnostics.halves, ("first half", "second half"))
        yield "Halves", "PCA of each half. Converged modes fill the diagonal.", figure


def _figure(title: str, caption: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    text = f"<figcaption><b>{escape(title)}.</b> {escape(caption)}</figcaption>"
    return f'<figure>{text}<img alt="{escape(title)}" src="{source}"></figure>'


def _elements(tag: str, texts: Any) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
