"""Finding the files that continue each other without times: a continued run begins with the frame that ended it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcavars.io.trajectory.chains_by_time import warn_of_rivals
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.seams import Sample, some_steps
from pcavars.support.aliases import Floats

_MOST_MATCHES = 4  # two already show that a seam is not the only one
_SHAPE_SLACK = 5.0  # tolerances of a coordinate, by which a distance between two atoms may differ


def chains_by_repeat(runs: Sequence[Run]) -> list[list[Run]]:
    """Sort the runs of some files into chains, in each of which a file begins with the last frame of the one before.

    Each run comes back without that last frame. Where several files begin or end with it, they are independent runs
    that share a structure, and stay apart with a warning.
    """
    pairs = repeating_pairs(runs)
    # A file that holds nothing but a repeated frame adds nothing, and must not hide the file that does go on.
    empty_parts = {later: earlier for earlier, later in pairs if len(runs[later]) == 1}
    pairs = [(earlier, later) for earlier, later in pairs if later not in empty_parts]
    n_after = Counter(earlier for earlier, _ in pairs)
    n_before = Counter(later for _, later in pairs)
    following = {earlier: later for earlier, later in pairs if n_after[earlier] == n_before[later] == 1}
    undecided = sorted({later for earlier, later in pairs if earlier not in following})
    if undecided:
        warn_of_rivals([runs[number].name for number in undecided])

    empty_after: dict[int, list[int]] = {}
    for later, earlier in empty_parts.items():
        empty_after.setdefault(earlier, []).append(later)
    chains = []
    for numbers in _paths([number for number in range(len(runs)) if number not in empty_parts], following):
        parts = [runs[part] for number in numbers for part in (number, *empty_after.get(number, ()))]
        chains.append([*(replace(part, frames=part.frames[:-1]) for part in parts[:-1]), parts[-1]])
    return chains


def repeating_pairs(runs: Sequence[Run]) -> list[tuple[int, int]]:
    """List the numbers (earlier, later) of runs of atoms where the later begins with the last frame of the earlier.

    The earlier has more than one frame.
    """
    longer = [number for number, run in enumerate(runs) if len(run) > 1]
    if not longer:
        return []
    ends = [Sample.of(run, run.frames[[0, -1]]) for run in runs]
    tolerance = ends[0].repeat_tolerance(some_steps(runs))
    shapes = np.array([_shapes(sample) for sample in ends])
    pairs = []
    for later, near in enumerate(_nearest(shapes[longer, 1], shapes[:, 0], _SHAPE_SLACK * tolerance)):
        for earlier in (longer[place] for place in near):
            if earlier != later and ends[later].distances(ends[earlier].values[1:])[0] <= tolerance:
                pairs.append((earlier, later))
    return pairs


def _shapes(sample: Sample) -> Floats:
    """Return numbers (T, k) for a sample's frames that no periodic image changes: distances between its atoms."""
    n_atoms = sample.values.shape[1]
    vectors = sample.shortest(sample.values - np.roll(sample.values, n_atoms // 2, axis=1))
    return np.linalg.norm(vectors, axis=2)


def _nearest(known: Floats, sought: Floats, reach: float) -> list[list[int]]:
    """Return for each of the `sought` rows (S, k) the numbers of the few nearest `known` rows (K, k) within reach.

    `reach` is the largest root-mean-square difference. Very few known rows are all returned, without a search.
    """
    if len(known) <= _MOST_MATCHES:
        return [list(range(len(known)))] * len(sought)
    from scipy.spatial import KDTree

    radius = np.nextafter(reach * np.sqrt(known.shape[1]), np.inf)
    _, places = KDTree(known).query(sought, k=_MOST_MATCHES, distance_upper_bound=radius)
    return [[place for place in row if place < len(known)] for row in places.tolist()]


def _paths(numbers: list[int], following: dict[int, int]) -> list[list[int]]:
    """Sort the numbers into paths along `following`. Those on a ring, which has no first, each stay alone."""
    continuing = set(following.values())
    paths = [[number] for number in numbers if number not in continuing]
    for path in paths:
        while path[-1] in following:
            path.append(following[path[-1]])
    placed = {number for path in paths for number in path}
    return paths + [[number] for number in numbers if number not in placed]
