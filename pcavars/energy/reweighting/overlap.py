"""How well umbrella windows overlap, and where one is missing."""

from collections.abc import Iterator

import numpy as np

from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.potentials import BiasArgument
from pcavars.energy.reweighting.mbar import Solution, Windows, solve
from pcavars.energy.reweighting.weighing import Weighing
from pcavars.geometry.circular import middle, nearest
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import listing

_LEAST_OVERLAP = 0.03  # of two windows, as MBAR measures it
_LEAST_SHARED = 0.25  # frames
_MOST_SHIFT, _COARSE = 0.5, 5000  # kT, found from so many frames of each window
_MOST_MISFIT = 0.15  # of a window's frames


def overlap_matrix(weighing: Weighing) -> Floats | None:
    """(K, K) the chance that a frame of one window would be taken for another's; None unless the runs are windows."""
    if weighing.solution is None or weighing.windows is None:
        return None
    return weighing.solution.overlaps / weighing.windows.counts[:, None]


def describe_gaps(weighing: Weighing) -> list[str]:
    """A sentence for each weak link that the windows need in order to hang together, the weakest first."""
    windows = weighing.windows
    if windows is None:
        return []
    links = _links(weighing)
    names, periods, samples = restrained_columns(windows)
    middles = np.array([middle(values, periods) for values in samples])
    offsets = nearest(middles[:, None] - middles, periods)
    distances = np.linalg.norm(offsets / np.maximum(np.concatenate(samples).std(axis=0), 1e-300), axis=2)
    sentences = []
    for first, second in sorted(_spanning_links(links - 1e-30 * distances), key=lambda pair: links[pair]):
        if links[first, second] < _LEAST_OVERLAP:
            places = middles[second] + offsets[first, second] / 2
            where = ", ".join(f"{name} = {at:.4g}" for name, at in zip(names, places, strict=True))
            files = " and ".join(weighing.runs[n].table.file for n in sorted((first, second)))
            sentences.append(f"The windows {files} hardly overlap ({links[first, second]:.1%}). Add one at {where}")
    return sentences


def describe_misfits(weighing: Weighing) -> Iterator[str]:
    """A sentence for each run whose frames belie what MBAR takes them for: a fair sample under its bias."""
    windows, solution = weighing.windows, weighing.solution
    if windows is None or solution is None:
        return
    # An unbiased run that is stuck in one state would pull the windows' offsets, and leave little misfit to show.
    held = [n for n, window in enumerate(windows) if window.potentials]
    if 1 < len(held) < len(windows):
        alone = solve(Windows(windows[n].thinned(_COARSE) for n in held))
        if are_joined(alone).all() and (shift := np.ptp(alone.free - solution.free[held])) > _MOST_SHIFT:
            files = listing(run.table.file for n, run in enumerate(weighing.runs) if n not in held)
            yield (
                f"The unbiased frames of {files} shift the windows' free energies by {shift:.1f} kT. Such a run may be "
                "stuck in one state, or have had a bias: check its input, or leave it out"
            )
    misfits = np.abs(solution.claims - solution.overlaps).sum(axis=1) / (2 * windows.counts)
    for n in np.argsort(-misfits)[: np.count_nonzero(misfits > _MOST_MISFIT)].tolist():
        if not bias_components((table := weighing.runs[n].table).names):  # else the printed energy confirms its bias
            yield (
                f"The frames of {table.file} are not distributed as its bias and the other runs imply: "
                f"{misfits[n]:.0%} lie elsewhere. Check that it has the right input, and that it is long enough"
            )


def restrained_columns(windows: Windows) -> tuple[list[str], Floats, list[Floats]]:
    """The columns on which the biases depend, their periods, and for each window some of their rows."""
    tables = [window.frames.table for window in windows]
    printed = [name for name in tables[0].names if all(name in table.names for table in tables)]
    variables = [variable for window in windows for potential in window.potentials for variable in potential.variables]
    names = list(dict.fromkeys(name for variable in variables for name in _sources(variable, printed)))
    samples = [
        frames.table.values[frames.rows[:, None], frames.table.slots(names)]
        for frames in (window.frames.thinned(2000) for window in windows)
    ]
    return names, tables[0].periods[tables[0].slots(names)], samples


def _sources(variable: BiasArgument, printed: list[str]) -> list[str]:
    return [name for argument in variable.arguments for name in argument.columns(printed)] or variable.columns(printed)


def are_joined(solution: Solution) -> Mask:
    """(K, K) whether a chain of windows that share any frames at all leads from one to the other."""
    from scipy.sparse.csgraph import connected_components

    parts = connected_components(solution.overlaps > _LEAST_SHARED, directed=False)[1]
    return parts[:, None] == parts


def _links(weighing: Weighing) -> Floats:
    """Relative to a window's overlap with itself, so that many windows in one place do not dilute each other."""
    matrix = overlap_matrix(weighing)
    assert matrix is not None
    links = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.minimum(links, links.T)


def _spanning_links(strengths: Floats) -> list[tuple[int, int]]:
    """The strongest links that join all windows, by Prim's method."""
    joined, links = np.arange(len(strengths)) == 0, []
    while not joined.all():
        outward = np.where(joined[:, None] & ~joined, strengths, -np.inf)
        first, second = map(int, np.unravel_index(outward.argmax(), outward.shape))
        joined[second] = True
        links.append((first, second))
    return links
