"""How well umbrella windows overlap, and where one is missing."""

from collections.abc import Iterator

import numpy as np

from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.potentials import BiasArgument
from pcavars.energy.reweighting.mbar import Solution, Windows, solve
from pcavars.geometry.circular import nearest, periodic_mean
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import listing

_LEAST_OVERLAP = 0.03  # of two windows, as MBAR measures it
_LEAST_SHARED = 0.25  # frames
_MOST_SHIFT = 0.5  # kT, by which unbiased runs may move the windows' free energies
_FRAMES_FOR_SHIFT = 5000  # of each window
_FRAMES_FOR_PLACE = 2000  # of each window
_MOST_MISFIT = 0.15  # of a window's frames
_TIE_BREAK = 1e-30  # among windows that do not overlap at all, the nearest are linked


def describe_gaps(solution: Solution) -> list[str]:
    """Return a sentence for each weak link that umbrella windows need in order to hang together, the weakest first."""
    overlaps = _relative_overlaps(solution)
    names, periods, samples = restrained_columns(solution.windows)
    middles = np.array([periodic_mean(values, periods) for values in samples])
    offsets = nearest(middles[:, None] - middles, periods)
    scales = np.maximum(np.concatenate(samples).std(axis=0), 1e-300)
    distances = np.linalg.norm(offsets / scales, axis=2)
    links = _spanning_links(overlaps - _TIE_BREAK * distances)
    sentences = []
    for first, second in sorted(links, key=lambda pair: overlaps[pair]):
        overlap = overlaps[first, second]
        if overlap < _LEAST_OVERLAP:
            halfway = middles[second] + offsets[first, second] / 2
            where = ", ".join(f"{name} = {at:.4g}" for name, at in zip(names, halfway, strict=True))
            files = " and ".join(solution.windows[n].frames.table.file for n in sorted((first, second)))
            sentences.append(f"The windows {files} hardly overlap ({overlap:.1%}). Add one at {where}")
    return sentences


def describe_misfits(solution: Solution) -> Iterator[str]:
    """Yield a sentence for each run whose frames are not what MBAR takes them for: a fair sample under its bias."""
    yield from _describe_stuck_unbiased_runs(solution)
    misfits = np.abs(solution.claims - solution.overlaps).sum(axis=1) / (2 * solution.windows.counts)
    worst_first = np.argsort(-misfits)
    for number in worst_first[: np.count_nonzero(misfits > _MOST_MISFIT)].tolist():
        table = solution.windows[number].frames.table
        if not bias_components(table.names):  # else the printed energy confirms its bias
            yield (
                f"The frames of {table.file} are not distributed as its bias and the other runs imply: "
                f"{misfits[number]:.0%} lie elsewhere. Check that it has the right input, and that it is long enough"
            )


def _describe_stuck_unbiased_runs(solution: Solution) -> Iterator[str]:
    """Yield a sentence if the biased windows get other free energies from MBAR without the unbiased runs.

    An unbiased run that is stuck in one state would pull the windows' offsets, and leave little misfit to show.
    """
    windows = solution.windows
    biased = [number for number, window in enumerate(windows) if window.potentials]
    if not 1 < len(biased) < len(windows):
        return
    alone, _ = solve(Windows(windows[number].thinned(_FRAMES_FOR_SHIFT) for number in biased))
    shift = np.ptp(alone.free - solution.free[biased])
    if are_joined(alone).all() and shift > _MOST_SHIFT:
        files = listing(window.frames.table.file for window in windows if not window.potentials)
        yield (
            f"The unbiased frames of {files} shift the windows' free energies by {shift:.1f} kT. Such a run may be "
            "stuck in one state, or have had a bias: check its input, or leave it out"
        )


def restrained_columns(windows: Windows) -> tuple[list[str], Floats, list[Floats]]:
    """Return the n columns on which the windows' biases depend, their periods, and some rows (m, n) of each window."""
    tables = [window.frames.table for window in windows]
    printed = list(tables[0].names)
    for table in tables[1:]:
        printed = [name for name in printed if name in table.names]
    names: list[str] = []
    for window in windows:
        for potential in window.potentials:
            for variable in potential.variables:
                names += _source_columns(variable, printed)
    names = list(dict.fromkeys(names))
    samples = []
    for window, table in zip(windows, tables, strict=True):
        rows = window.frames.thinned(_FRAMES_FOR_PLACE).rows
        samples.append(table.values[rows[:, None], table.slots(names)])
    return names, tables[0].periods[tables[0].slots(names)], samples


def _source_columns(variable: BiasArgument, printed: list[str]) -> list[str]:
    """Return the `printed` columns from which a biased variable is computed, or else its own column."""
    names = [name for argument in variable.arguments for name in argument.columns(printed)]
    return names or variable.columns(printed)


def are_joined(solution: Solution) -> Mask:
    """Return for each two windows (K, K) whether a chain of windows that share any frames at all joins them."""
    from scipy.sparse.csgraph import connected_components

    _, components = connected_components(solution.overlaps > _LEAST_SHARED, directed=False)
    return components[:, None] == components


def _relative_overlaps(solution: Solution) -> Floats:
    """Return the overlap (K, K) of each two windows, relative to their overlaps with themselves.

    So many windows in one place do not dilute each other.
    """
    matrix = solution.overlap_matrix
    relative = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.minimum(relative, relative.T)


def _spanning_links(strengths: Floats) -> list[tuple[int, int]]:
    """Return the pairs of windows in the maximum spanning tree of these `strengths` (K, K), by Prim's method."""
    is_joined = np.arange(len(strengths)) == 0
    links = []
    while not is_joined.all():
        outward = np.where(is_joined[:, None] & ~is_joined, strengths, -np.inf)
        first, second = map(int, np.unravel_index(outward.argmax(), outward.shape))
        is_joined[second] = True
        links.append((first, second))
    return links
