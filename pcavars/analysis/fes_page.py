"""The page of a free energy."""

from collections.abc import Iterator

import numpy as np

from pcavars.analysis import fes_plots as plots
from pcavars.analysis.page import Plot, page
from pcavars.sampling.fes_result import FreeEnergy, counts_line, state_table


def free_energy_page(result: FreeEnergy) -> str:
    grid = " x ".join(str(len(points)) for points in result.points)
    facts = [("Method", result.method), ("Grid", f"{grid} points"), ("Sampling", counts_line(result))]
    sections = {"The free energy": _surface(result), "The sampling": _sampling(result)}
    title, verdict = f"Free energy along {' and '.join(result.variables)}", result.verdict.splitlines()
    return page(title, verdict, facts, state_table(result), [], sections, is_bad=not result.converged)


def _surface(result: FreeEnergy) -> Iterator[Plot]:
    has_errors, is_map = bool(np.isfinite(result.error).any()), len(result.variables) > 1
    band = " The band is one standard error." * (has_errors and not is_map)
    yield "Surface", f"Blank where no frame was.{band}", plots.free_energy(result)
    if has_errors and is_map:
        yield "Errors", "One standard error of each point.", plots.free_energy_error(result)
    if np.isfinite(result.running[:, 2:]).any():
        text = "From all rows in use until each time. It should level off."
        yield "Running difference", text, plots.running_difference(result)


def _sampling(result: FreeEnergy) -> Iterator[Plot]:
    text = "Each window should stay level." if result.windows else "The run should go back and forth many times."
    dropped = " Grey rows were dropped." * any(trace.first_used > trace.times[0] for trace in result.traces)
    yield "History", text + dropped, plots.history(result)
    if result.windows:
        yield "Windows", "Each must overlap with its neighbours.", plots.window_overlap(result)
