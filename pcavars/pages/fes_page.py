"""The page of a free energy."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pcavars.energy.surfaces.result import FreeEnergy, barrier_lines, counts_line, state_table
from pcavars.pages import fes_plots as plots
from pcavars.pages.page import Plot, page


def free_energy_page(result: FreeEnergy) -> str:
    """Write the HTML page of a free energy: its verdict, how it was computed, its states and its plots."""
    return page(
        title=f"Free energy along {' and '.join(result.variables)}",
        verdict=result.verdict.splitlines(),
        facts=_facts(result),
        table=state_table(result),
        notes=barrier_lines(result),
        sections={"Free-energy surface": _surface_plots(result), "The sampling": _sampling_plots(result)},
        is_bad=not result.converged,
    )


def _facts(result: FreeEnergy) -> Iterator[tuple[str, str]]:
    """Yield the title and the text of each line that tells how the result was computed."""
    yield "Method", result.method
    for bias in result.biases:
        yield "Bias", bias.sentence
    for sentence in result.assumptions:
        yield "Assumed", sentence
    if not result.assumptions:
        yield "Assumed", "Nothing was assumed: everything was read from the run's files."
    sizes = " x ".join(str(len(points)) for points in result.points)
    yield "Grid", f"{sizes} points"
    if result.traces:
        yield "Sampling", counts_line(result)


def _surface_plots(result: FreeEnergy) -> Iterator[Plot]:
    """Yield the plots of the surface, of its errors, and of the differences between states against time."""
    has_errors = bool(np.isfinite(result.error).any())
    is_profile = len(result.variables) == 1
    caption = "Regions that no frame visited are blank."
    if has_errors and is_profile:
        caption += " The band is one standard error."
    if result.smoothed and is_profile:
        caption += " The dots are the histogram, and the line is a kernel density estimate."
    elif result.smoothed:
        caption += " The surface is a kernel density estimate."

    if len(result.variables) == 3:
        for pair in combinations(range(3), 2):
            yield Plot("Surface", f"The third CV is integrated out. {caption}", plots.marginal(result, pair))
    else:
        yield Plot("Surface", caption, plots.free_energy(result))

    if has_errors and len(result.variables) == 2:
        caption = "The map shows the standard error of each point, from block averaging."
        yield Plot("Errors", caption, plots.free_energy_error(result))

    differences = result.running[:, 2:] if len(result.running) > 1 else np.empty(0)
    if np.isfinite(differences).any():
        caption = "Each point uses all frames up to that time. In a converged run the curve levels off."
        yield Plot("Running difference", caption, plots.running_difference(result))


def _sampling_plots(result: FreeEnergy) -> Iterator[Plot]:
    """Yield the plots of the runs against time, and of the overlap of any umbrella windows."""
    if not result.traces:
        return
    if result.windows:
        caption = "Each window should fluctuate about a constant value. A drift means that it is still relaxing."
    else:
        caption = "The run should go back and forth between the states many times."
    if any(trace.first_used > trace.times[0] for trace in result.traces):
        caption += " The grey part was left out of the free energy."
    yield Plot("History", caption, plots.history(result))

    if result.windows:
        caption = "This is the overlap matrix of MBAR. Each window must overlap with its neighbours."
        yield Plot("Windows", caption, plots.window_overlap(result))
