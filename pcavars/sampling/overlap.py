"""How well umbrella windows overlap, and where one is missing."""

import numpy as np

from pcavars.geometry.circular import middle, nearest
from pcavars.sampling.weighing import Weighing
from pcavars.support.aliases import Floats, Mask

_LEAST_OVERLAP = 0.03  # of two windows, as MBAR measures it
_LEAST_SHARED = 0.25  # frames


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
    middles = np.array([middle(values, windows.periods) for values in windows.values])
    offsets = nearest(middles[:, None] - middles, windows.periods)
    distances = np.linalg.norm(offsets / np.concatenate(windows.values)[::97].std(axis=0), axis=2)
    sentences = []
    for first, second in sorted(_spanning_links(links - 1e-30 * distances), key=lambda pair: links[pair]):
        if links[first, second] < _LEAST_OVERLAP:
            places = middles[second] + offsets[first, second] / 2
            where = ", ".join(f"{name} = {at:.4g}" for name, at in zip(windows.parabolas[0].names, places, strict=True))
            files = " and ".join(weighing.runs[n].table.file for n in sorted((first, second)))
            sentences.append(f"The windows {files} hardly overlap ({links[first, second]:.1%}). Add one at {where}")
    return sentences


def are_joined(weighing: Weighing) -> Mask:
    """(K, K) whether a chain of windows that share any frames at all leads from one to the other."""
    from scipy.sparse.csgraph import connected_components

    assert weighing.solution is not None
    parts = connected_components(weighing.solution.overlaps > _LEAST_SHARED, directed=False)[1]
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
