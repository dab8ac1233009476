"""The basins of a free energy on a grid, and the passes between them.

Points are indices into the flat grid. Basins are merged in a union-find forest, `owners`, that has a parent for each
point. `neighbours` has, for each direction, the neighbour of each point.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints

_LEAST_BARRIER = 1.5  # kT, from the shallower side
_LEAST_BARRIER_IN_NOISE = 2.5  # kT
_CERTAIN = 4.0  # standard deviations, by which the density must fall from a minimum to a pass
_LEAST_SHARE = 0.01  # of the frames, in a basin
MOST_BASINS = 6
_HIGHEST = 15.0  # kT: further up, a third basin counts only if it is well visited
_WELL_VISITED = 0.05  # of the frames
_JUNCTION = 2  # points: so near to a third basin, a border between two has ended


def find_basins(
    axes: Sequence[Axis], reduced: Floats, visits: Floats | Ints, noise: Floats | None = None
) -> tuple[Ints, Ints]:
    """Find the basins of a free energy by a watershed, merging those that are shallow or hardly visited.

    Args:
        axes: The grid.
        reduced: The free energy in kT at each point, infinite where unknown.
        visits: The number of frames at each point.
        noise: The variance of exp(-reduced), relative to its square, where a minimum must stand out from that.

    Returns:
        The basin of each point of the flat grid, or -1 for none; and the point at the bottom of each, the lowest first.
    """
    energies = reduced.ravel()
    neighbours = _neighbours(axes)
    bottoms = _downhill(energies, neighbours)
    frames = np.bincount(bottoms, visits.ravel(), minlength=len(energies))
    fewest = _LEAST_SHARE * visits.sum()
    variances: Floats = np.zeros(len(energies))
    least_barrier = _LEAST_BARRIER
    if noise is not None:
        variances = np.nan_to_num(noise.ravel())
        least_barrier = _LEAST_BARRIER_IN_NOISE

    points = np.arange(len(energies))
    owners = points.copy()
    for saddle, *ends in _saddles(energies, bottoms, neighbours):
        deep, shallow = sorted((_root(owners, end) for end in ends), key=lambda point: (energies[point], point))
        barrier = energies[saddle] - energies[shallow]
        fall_of_density = -np.expm1(-barrier)
        error_of_fall = np.sqrt(variances[shallow] + variances[saddle] * np.exp(-2 * barrier))
        is_minor = (
            barrier < least_barrier
            or fall_of_density < _CERTAIN * error_of_fall
            or min(frames[deep], frames[shallow]) < fewest
        )
        if deep != shallow and is_minor:
            owners[shallow] = deep
            frames[deep] += frames[shallow]

    minima = np.flatnonzero((bottoms == points) & (owners == points) & (frames >= fewest))
    minima = minima[np.argsort(energies[minima], kind="stable")][:MOST_BASINS]
    is_low = (energies[minima] <= energies[minima[:1]] + _HIGHEST) | (np.arange(len(minima)) < 2)
    minima = minima[is_low | (frames[minima] >= _WELL_VISITED * visits.sum())]
    numbers = np.full(len(energies), -1)
    numbers[minima] = np.arange(len(minima))
    return numbers[_roots(owners)[bottoms]], minima


def find_passes(axes: Sequence[Axis], free: Floats, starts: Ints) -> list[tuple[int, int, int, int, int]]:
    """Find the lowest pass between each two neighbouring states of a free energy on a grid.

    States are neighbours if a saddle joins them. Where their common border is lowest at its end, against a third
    state, they merely meet on a slope or a summit, and the way between them is through others.

    Args:
        axes: The grid.
        free: The free energy at each point, NaN where unknown.
        starts: For each state, a point of the flat grid from which its minimum lies downhill.

    Returns:
        For each pair: the numbers of the two states, the points of their two minima, and the point of the pass.
    """
    energies = np.nan_to_num(free.ravel(), nan=np.inf, posinf=np.inf)
    neighbours = _neighbours(axes)
    bottoms = _downhill(energies, neighbours)
    minima = bottoms[starts].tolist()
    states = {point: n for n, point in enumerate(minima) if minima.count(point) == 1 and np.isfinite(energies[point])}

    owners = np.arange(len(energies))
    passes: dict[tuple[int, ...], int] = {}
    for saddle, *ends in _saddles(energies, bottoms, neighbours):
        taken, other = sorted((_root(owners, end) for end in ends), key=lambda point: point not in states)
        if other not in states:
            owners[other] = taken
        elif taken != other:
            passes.setdefault(tuple(sorted((states[taken], states[other]))), saddle)

    basins = _roots(owners)[bottoms]
    components = np.arange(len(minima))  # equal for states that the passes so far connect
    found = []
    for (first, second), saddle in passes.items():  # the lowest first
        nearby_basins = set(basins[_points_around(saddle, neighbours)].tolist())
        is_at_junction = len(states.keys() & nearby_basins) >= 3
        if components[first] != components[second] or not is_at_junction:
            components[components == components[second]] = components[first]
            found.append((first, second, minima[first], minima[second], saddle))
    return sorted(found)


def _points_around(point: int, neighbours: list[Ints]) -> Ints:
    """Return the points of a flat grid that lie within _JUNCTION steps of one, given each point's `neighbours`."""
    around = np.array([point])
    for _ in range(_JUNCTION):
        around = np.unique([around, *(neighbour[around] for neighbour in neighbours)])
    return around


def _root(owners: Ints, point: int) -> int:
    """Return the root of a point in the union-find forest `owners`, and shorten the way there in place."""
    while owners[point] != point:
        owners[point] = owners[owners[point]]
        point = int(owners[point])
    return point


def _roots(parents: Ints) -> Ints:
    """Return the root of each point of a forest that has these `parents`. A root is its own parent."""
    while not np.array_equal(parents[parents], parents):
        parents = parents[parents]
    return parents


def _neighbours(axes: Sequence[Axis]) -> list[Ints]:
    """Return for each direction on a grid, diagonals too, the flat index of each point's neighbour. Edges clip."""
    shape = [axis.size for axis in axes]
    places = np.indices(shape).reshape(len(axes), -1)
    modes = ["wrap" if axis.periodic else "clip" for axis in axes]
    steps = [np.array(step)[:, None] for step in product((-1, 0, 1), repeat=len(axes)) if any(step)]
    return [np.ravel_multi_index(places + step, shape, mode=modes) for step in steps]  # type: ignore[call-overload]


def _downhill(energies: Floats, neighbours: list[Ints]) -> Ints:
    """Return the minimum to which steepest descent leads from each point of a flat grid. Those without energy stay."""
    ranks = np.argsort(np.argsort(energies, kind="stable"))
    lowest = np.arange(len(energies))
    for neighbour in neighbours:
        lowest = np.where((ranks[neighbour] < ranks[lowest]) & np.isfinite(energies), neighbour, lowest)
    return _roots(lowest)


def _saddles(energies: Floats, bottoms: Ints, neighbours: list[Ints]) -> list[list[int]]:
    """Return [saddle, minimum, minimum] for each two basins that touch on a flat grid, the lowest saddle first.

    `bottoms` has the minimum to which each point leads, and `neighbours` its neighbour in each direction.
    """
    crossings = []
    for neighbour in neighbours:
        higher = np.where(energies >= energies[neighbour], np.arange(len(energies)), neighbour)
        is_border = (bottoms < bottoms[neighbour]) & np.isfinite(energies[higher])
        crossings.append(np.column_stack([higher[is_border], bottoms[is_border], bottoms[neighbour][is_border]]))
    rows = np.concatenate(crossings)
    rows = rows[np.argsort(energies[rows[:, 0]], kind="stable")]
    _, lowest_of_each_pair = np.unique(rows[:, 1] * len(energies) + rows[:, 2], return_index=True)
    return rows[np.sort(lowest_of_each_pair)].tolist()
