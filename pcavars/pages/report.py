"""`report`: the diagnostics and the plots as one HTML page that needs no other file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from pcavars.cv.diagnostics.diagnostics import Diagnostics, diagnose_evidence, diagnostics_table, summary_lines
from pcavars.cv.diagnostics.evidence import Evidence, gather_evidence
from pcavars.cv.diagnostics.verdict import has_unjoined_states
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.pages import plots
from pcavars.pages.ensemble_plot import named_scores
from pcavars.pages.fes_page import free_energy_page
from pcavars.pages.page import Plot, page
from pcavars.support.aliases import Data, Floats, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import listing, number_of
from pcavars.support.output import refuse_overwrite, write_files

_MOST_ROWS = 12
_SAMPLED_FRAMES = 200  # of each run, in the search for a frame to draw
# The steps of the progress bar.
_DIAGNOSING = 6
_USUAL_PLOTS = 10


@names_arguments()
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
    return write_report(gather_evidence(source, data), Path(path), temperature, force)


def write_report(
    evidence: Evidence, path: Path, temperature: float | None, force: bool, progress: bool = False
) -> Diagnostics:
    """Diagnose a model from its `evidence` at a temperature in K, write its page, and return the diagnostics."""
    with tqdm(total=_DIAGNOSING + _USUAL_PLOTS, desc="report", unit=" steps", leave=False, disable=not progress) as bar:

        def counted(plots: Iterator[Plot]) -> Iterator[Plot]:
            """Pass the plots on, and move the progress bar after each."""
            for plot in plots:
                yield plot
                bar.update()

        diagnostics = diagnose_evidence(evidence, temperature)
        bar.update(_DIAGNOSING)
        text = page(
            title=f"pcavars report: {evidence.name}",
            verdict=diagnostics.verdict,
            facts=_facts(evidence),
            table=diagnostics_table(diagnostics)[: 1 + _MOST_ROWS],
            notes=summary_lines(diagnostics),
            sections={
                "The modes": counted(_mode_plots(evidence, diagnostics)),
                "The sampling": counted(_sampling_plots(evidence, diagnostics)),
            },
        )
    write_files({path: text}, force)
    return diagnostics


def _facts(evidence: Evidence) -> Iterator[tuple[str, str]]:
    """Yield the title and the text of each line that tells how the model was built."""
    model = evidence.model
    method = model.method
    if model.mass_weighted:
        method += ", mass-weighted"
    yield "Method", method
    if "lag" in model.info:
        yield "Lag", f"{model.info['lag']} frames, {model.info['lag_time']:g} {model.info['time_unit']}"
    yield from model.space.report_rows()
    if "core" in model.info:
        yield "Rigid core", model.info["core"]
    if evidence.lengths:
        yield "Frames", f"{sum(evidence.lengths)} in {number_of(len(evidence.lengths), 'run')}"
    if "trajectories" in model.info:
        yield "Built from", listing(Path(path).name for path in model.info["trajectories"])
    for title, key in (("Matching", "matching"), ("Left out", "left_out")):
        if model.info.get(key):
            first, *details = (line.strip() for line in model.info[key])
            yield title, f"{first} {'; '.join(details)}"


def _mode_plots(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[Plot]:
    """Yield those plots of the modes that this model and these diagnostics allow."""
    model = evidence.model
    if np.isfinite(model.eigenvalues).all():
        caption = "The blue components are those of the model. A gap after them means that they are well defined."
        yield Plot("Spectrum", caption, plots.spectrum(model))

    if model.info.get("scan"):
        caption = "Choose the shortest lag time at which the implied timescales level off. --scan adds lag times."
        yield Plot("Timescales", caption, plots.timescales(model))

    caption = "The peaks are the atoms or features that move most in each component."
    yield Plot("Loadings", caption, plots.loadings(model))

    if diagnostics.rmsf is not None:
        caption = "The root-mean-square fluctuation of each atom includes all components."
        yield Plot("RMSF", caption, plots.rmsf(model, diagnostics))

    if diagnostics.cross_correlation is not None:
        caption = (
            "Red atoms move together, and blue ones against each other. The values come from the "
            f"{diagnostics.correlation_source}."
        )
        yield Plot("Cross-correlation", caption, plots.correlation(diagnostics))

    if isinstance(model.space, Coordinates):
        frame = _central_frame(evidence)
        structure = "mean structure" if frame is None else "frame nearest to the mean"
        caption = f"The arrows are drawn on the {structure}, seen from two sides."
        yield Plot(f"Motion along {model.labels[0]}", caption, plots.porcupine(model, frame=frame))


def _central_frame(evidence: Evidence) -> Floats | None:
    """Return the features (D,) of the frame nearest to the mean, among a sample of each run; None without frames."""
    if not evidence.features:
        return None
    displacements = np.concatenate([run[:: 1 + len(run) // _SAMPLED_FRAMES] for run in evidence.features])
    return evidence.model.origin + displacements[np.linalg.norm(displacements, axis=1).argmin()]


def _sampling_plots(evidence: Evidence, diagnostics: Diagnostics) -> Iterator[Plot]:
    """Yield the plots of the scores, and those of the tests of convergence."""
    if evidence.values is not None:
        yield from _score_plots(evidence, evidence.values, diagnostics.temperature)

    if diagnostics.cosine_curve is not None:
        caption = (
            "PCA is repeated on slices of the run. In longer slices the cosine content should fall below that of "
            "free diffusion."
        )
        yield Plot("Cosine content", caption, plots.cosine(diagnostics))

    if diagnostics.halves is not None:
        caption = "PCA is repeated on each half of the data. Converged components fill the diagonal."
        yield Plot("Halves", caption, plots.overlap(diagnostics.halves, ("first half", "second half")))


def _score_plots(evidence: Evidence, values: Floats, temperature: float) -> Iterator[Plot]:
    """Yield the plots of the scores against time, and of their histograms at a temperature in K.

    `values` (T, k + 1) has each frame's scores, and then its residual.
    """
    model = evidence.model
    is_pooled = bool(evidence.structure_runs) or len(evidence.simulated_systems) > 1
    if is_pooled:
        caption = (
            "Each structure and each system is marked by its name; in a crowd, those that stand out most. The points "
            "are no sample of one equilibrium, so their density has no thermodynamic meaning."
        )
        # A file's name may hold bytes that are no UTF-8, which matplotlib cannot draw.
        names = [name.encode(errors="replace").decode() for name in evidence.run_names]
        figure = named_scores(model, values, evidence.lengths, names, evidence.structure_runs)
        yield Plot("Structures and systems", caption, figure)

    in_time = evidence.without_structures()
    if in_time.values is not None:
        figure = plots.scores(model, in_time.values, in_time.times, in_time.lengths, in_time.time_unit)
        yield Plot("Scores", "A well-sampled component sweeps over its range many times.", figure)

    if "states" in model.info:
        caption = "The lines are the states' means. The peaks should not overlap."
        yield Plot("States", caption, plots.separation(model, values))

    if model.n_components == 1 or is_pooled:
        return
    if has_unjoined_states(values[:, :-1], evidence.lengths):
        caption = (
            "No run made a transition between these states, so their populations give no free energy. That takes "
            "a biased run."
        )
        yield Plot("Where the frames are", caption, plots.landscape(model, values, weights=evidence.weights))
    else:
        caption = (
            f"The free energy comes from the histogram of the frames, at {temperature:g} K. It is "
            "right only if the runs are at equilibrium."
        )
        figure = plots.landscape(model, values, weights=evidence.weights, temperature=temperature)
        yield Plot("Free energy", caption, figure)
