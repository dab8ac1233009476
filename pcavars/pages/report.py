"""`report`: the diagnostics and the plots as one HTML page that needs no other file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from pcavars.cv.diagnostics.diagnostics import Diagnostics, diagnose_evidence, diagnostics_table, summary_lines
from pcavars.cv.diagnostics.evidence import Evidence, gather
from pcavars.cv.diagnostics.verdict import has_unjoined_states
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.io.atoms import describe
from pcavars.pages import plots
from pcavars.pages.fes_page import free_energy_page
from pcavars.pages.page import Plot, page
from pcavars.support.aliases import Data, Floats, PathLike
from pcavars.support.errors import listing, number_of
from pcavars.support.output import refuse_overwrite, write_files

_FITS = {"optimal": "centred and rotated", "simple": "centred only", "none": "none"}
_MOST_ROWS = 12
_DIAGNOSING, _USUAL_PLOTS = 6, 10  # steps of the progress bar


def report(
    source: Any, path: PathLike, data: Data = None, *, temperature: float | None = None, force: bool = False
) -> Any:
    """Write one HTML page with the verdict and the plots of a model or of a free energy.

    Args:
        source: What `diagnose` takes, or the result of `free_energy`.
        path: The HTML file.
        data: As for `diagnose`.
        temperature: As for `diagnose`.
        force: Replace the file if it exists.

    Returns:
        The `Diagnostics` of a model, or the free energy that was given.
    """
    refuse_overwrite([Path(path)], force)
    if isinstance(source, FreeEnergy):
        write_files({Path(path): free_energy_page(source)}, force)
        return source
    return write_report(gather(source, data), Path(path), temperature, force)


def write_report(
    evidence: Evidence, path: Path, temperature: float | None, force: bool, progress: bool = False
) -> Diagnostics:
    with tqdm(total=_DIAGNOSING + _USUAL_PLOTS, desc="report", unit=" steps", leave=False, disable=not progress) as bar:

        def counted(plots: Iterator[Plot]) -> Iterator[Plot]:
            for plot in plots:
                yield plot
                bar.update()

        diagnostics = diagnose_evidence(evidence, temperature)
        bar.update(_DIAGNOSING)
        table, notes = diagnostics_table(diagnostics)[: 1 + _MOST_ROWS], summary_lines(diagnostics)
        modes, sampling = counted(_modes(evidence, diagnostics)), counted(_sampling(evidence, diagnostics))
        title, sections = f"pcavars report: {evidence.name}", {"The modes": modes, "The sampling": sampling}
        text = page(title, diagnostics.verdict, _facts(evidence), table, notes, sections)
    write_files({path: text}, force)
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
        yield "Frames", f"{sum(evidence.lengths)} in {number_of(len(evidence.lengths), 'run')}"
    if "trajectories" in model.info:
        yield "Built from", listing(Path(path).name for path in model.info["trajectories"])


def _modes(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[Plot]:
    model = evidence.model
    if np.isfinite(model.eigenvalues).all():
        yield (
            "Spectrum",
            "The blue components are those of the model. A gap after them means that they are well defined.",
            plots.spectrum(model),
        )
    if model.info.get("scan"):
        yield (
            "Timescales",
            "Choose the shortest lag time at which the implied timescales level off. --scan adds lag times.",
            plots.timescales(model),
        )
    yield "Loadings", "The peaks are the atoms or features that move most in each component.", plots.loadings(model)
    if diagnostics.rmsf is not None:
        yield (
            "RMSF",
            "The root-mean-square fluctuation of each atom includes all components.",
            plots.rmsf(model, diagnostics),
        )
    if diagnostics.cross_correlation is not None:
        text = (
            "Red atoms move together, and blue ones against each other. The values come from the "
            f"{diagnostics.correlation_source}."
        )
        yield "Cross-correlation", text, plots.correlation(diagnostics)
    if isinstance(model.space, Coordinates):
        frame = _central_frame(evidence)
        text = (
            f"The arrows are drawn on the {'mean structure' if frame is None else 'frame nearest to the mean'}, seen "
            "from two sides."
        )
        yield f"Motion along {model.labels[0]}", text, plots.porcupine(model, frame=frame)


def _central_frame(evidence: Evidence) -> Floats | None:
    if not evidence.features:
        return None
    frames = np.concatenate([run[:: 1 + len(run) // 200] for run in evidence.features])
    return frames[np.linalg.norm(frames - evidence.model.origin, axis=1).argmin()]


def _sampling(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[Plot]:
    model, values = evidence.model, evidence.values
    if values is not None:
        figure = plots.scores(model, values, evidence.times, evidence.lengths, evidence.time_unit)
        yield "Scores", "A well-sampled component sweeps over its range many times.", figure
        if "states" in model.info:
            yield (
                "States",
                "The lines are the states' means. The peaks should not overlap.",
                plots.separation(model, values),
            )
        if model.n_components > 1 and has_unjoined_states(values[:, :-1], evidence.lengths):
            text = (
                "No run made a transition between these states, so their populations give no free energy. That takes "
                "a biased run."
            )
            yield "Where the frames are", text, plots.landscape(model, values, (1, 2), evidence.weights)
        elif model.n_components > 1:
            text = (
                f"The free energy comes from the histogram of the frames, at {diagnostics.temperature:g} K. It is "
                "right only if the runs are at equilibrium."
            )
            yield "Free energy", text, plots.landscape(model, values, (1, 2), evidence.weights, diagnostics.temperature)
    if diagnostics.cosine_curve is not None:
        yield (
            "Cosine content",
            (
                "PCA is repeated on slices of the run. In longer slices the cosine content should fall below that of "
                "free diffusion."
            ),
            plots.cosine(diagnostics),
        )
    if diagnostics.halves is not None:
        figure = plots.overlap(diagnostics.halves, ("first half", "second half"))
        yield "Halves", "PCA is repeated on each half of the data. Converged components fill the diagonal.", figure
