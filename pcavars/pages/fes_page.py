"""The page of a free energy."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pcavars.energy.surfaces.result import FreeEnergy, barrier_lines, counts_line, state_table
from pcavars.pages import fes_plots as plots
from pcavars.pages.page import Plot, page


def free_energy_page(result: FreeEnergy) -> str:
    grid = " x ".join(str(len(points)) for points in result.points)
    facts = [("Method", result.method), *(("Bias", bias.sentence) for bias in result.biases)]
    facts += [
        ("Assumed", sentence)
        for sentence in result.assumptions or ["Nothing was assumed: everything was read from the run's files."]
    ]
    facts.append(("Grid", f"{grid} points"))
    if result.traces:
        facts.append(("Sampling", counts_line(result)))
    sections = {"Free-energy surface": _surface(result), "The sampling": _sampling(result)}
    title, verdict = f"Free energy along {' and '.join(result.variables)}", result.verdict.splitlines()
    return page(
        title, verdict, facts, state_table(result), barrier_lines(result), sections, is_bad=not result.converged
    )


def _surface(result: FreeEnergy) -> Iterator[Plot]:
    has_errors, is_map = bool(np.isfinite(result.error).any()), len(result.variables) > 1
    text = "Regions that no frame visited are blank." + " The band is one standard error." * (has_errors and not is_map)
    if result.smoothed:
        text += (
            " The surface is a kernel density estimate."
            if is_map
            else " The dots are the histogram, and the line is a kernel density estimate."
        )
    if len(result.variables) == 3:
        for pair in combinations(range(3), 2):
            yield "Surface", f"The third CV is integrated out. {text}", plots.marginal(result, pair)
    else:
        yield "Surface", text, plots.free_energy(result)
    if has_errors and len(result.variables) == 2:
        yield (
            "Errors",
            "The map shows the standard error of each point, from block averaging.",
            plots.free_energy_error(result),
        )
    if len(result.running) > 1 and np.isfinite(result.running[:, 2:]).any():
        text = "Each point uses all frames up to that time. In a converged run the curve levels off."
        yield "Running difference", text, plots.running_difference(result)


def _sampling(result: FreeEnergy) -> Iterator[Plot]:
    if not result.traces:
        return
    text = (
        "Each window should fluctuate about a constant value. A drift means that it is still relaxing."
        if result.windows
        else "The run should go back and forth between the states many times."
    )
    dropped = " The grey part was left out of the free energy." * any(
        trace.first_used > trace.times[0] for trace in result.traces
    )
    yield "History", text + dropped, plots.history(result)
    if result.windows:
        yield (
            "Windows",
            "This is the overlap matrix of MBAR. Each window must overlap with its neighbours.",
            plots.window_overlap(result),
        )
