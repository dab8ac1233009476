"""The basins of a free energy on a grid, and the passes between them."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints

_LEAST_BARRIER, _LEAST_IN_NOISE = 1.5, 2.5  # kT, from the shallower side
_HIGHEST, _WELL_VISITED = 15.0, 0.05  # so many kT up, a third basin counts only with this share of the frames
_CERTAIN = 4.0  # standard deviations, by which the density must fall from a minimum to a pass
_LEAST_SHARE, _MOST_BASINS = 0.01, 6
_JUNCTION = 2  # points: so near to a third basin, a border between two has ended


def find_basins(
    axes: Sequence[Axis], reduced: Floats, visits: Floats | Ints, noise: Floats | None = None
) -> tuple[Ints, Ints]:
    """The basin of each point, flat and -1 for none; and the point at the bottom of each, the lowest first.

    reduced: the free energy in kT, infinite where unknown. visits: the frames at each point.
    noise: the variance of exp(-reduced), relative to its square, where a minimum must stand out from that.
    """
    energies, pairs = reduced.ravel(), list(_neighbours(axes))
    bottoms = _downhill(energies, pairs)
    frames = np.bincount(bottoms, visits.ravel(), minlength=len(energies))
    owners, fewest = np.arange(len(energies)), _LEAST_SHARE * visits.sum()

    variances = np.zeros(len(energies)) if noise is None else np.nan_to_num(noise.ravel())
    for saddle, *ends in _saddles(energies, bottoms, pairs):
        deep, shallow = sorted((_root(owners, end) for end in ends), key=lambda point: (energies[point], point))
        barrier = energies[saddle] - energies[shallow]
        scatter = np.sqrt(variances[shallow] + variances[saddle] * np.exp(-2 * barrier))
        is_minor = (
            barrier < (_LEAST_BARRIER if noise is None else _LEAST_IN_NOISE)
            or -np.expm1(-barrier) < _CERTAIN * scatter
            or min(frames[deep], frames[shallow]) < fewest
        )
        if deep != shallow and is_minor:
            owners[shallow] = deep
            frames[deep] += frames[shallow]
    kept = np.flatnonzero((bottoms == owners) & (owners == np.arange(len(owners))) & (frames >= fewest))
    kept = kept[np.argsort(energies[kept], kind="stable")][:_MOST_BASINS]
    is_low = (energies[kept] <= energies[kept[:1]] + _HIGHEST) | (np.arange(len(kept)) < 2)
    kept = kept[is_low | (frames[kept] >= _WELL_VISITED * visits.sum())]
    numbers = np.full(len(energies), -1)
    numbers[kept] = np.arange(len(kept))
    return numbers[_roots(owners)[bottoms]], kept


def find_passes(axes: Sequence[Axis], free: Floats, starts: Ints) -> list[tuple[int, int, int, int, int]]:
    """For each pair of neighbouring states: their numbers, their minima, and the lowest pass between them, all flat.

    starts: a point of each state. States are neighbours if a saddle joins them. Where their common border is lowest at
    its end, against a third state, they merely meet on a slope or a summit, and the way between them is through others.
    """
    energies, pairs = np.nan_to_num(free.ravel(), nan=np.inf, posinf=np.inf), list(_neighbours(axes))
    bottoms, owners = _downhill(energies, pairs), np.arange(len(energies))
    minima = bottoms[starts].tolist()
    states = {point: n for n, point in enumerate(minima) if minima.count(point) == 1 and np.isfinite(energies[point])}
    passes: dict[tuple[int, ...], int] = {}
    for saddle, *ends in _saddles(energies, bottoms, pairs):
        taken, other = sorted((_root(owners, end) for end in ends), key=lambda point: point not in states)
        if other not in states:
            owners[other] = taken
        elif taken != other:
            passes.setdefault(tuple(sorted((states[taken], states[other]))), saddle)
    basins, joined, found = _roots(owners)[bottoms], np.arange(len(minima)), []
    for (first, second), saddle in passes.items():  # the lowest first
        around = np.array([saddle])
        for _ in range(_JUNCTION):
            around = np.unique([around, *(other[around] for other in pairs)])
        if joined[first] != joined[second] or len(states.keys() & set(basins[around].tolist())) < 3:
            joined[joined == joined[second]] = joined[first]
            found.append((first, second, minima[first], minima[second], saddle))
    return sorted(found)


def _root(owners: Ints, point: int) -> int:
    while owners[point] != point:
        owners[point] = owners[owners[point]]
        point = int(owners[point])
    return point


def _neighbours(axes: Sequence[Axis]) -> Iterator[Ints]:
    """For each direction, the flat index of each point's neighbour; its own at an edge."""
    shape = [axis.size for axis in axes]
    places = np.indices(shape).reshape(len(axes), -1)
    modes = ["wrap" if axis.periodic else "clip" for axis in axes]
    for step in filter(any, product((-1, 0, 1), repeat=len(axes))):
        yield np.ravel_multi_index(places + np.array(step)[:, None], shape, mode=modes)  # type: ignore[call-overload]


def _downhill(energies: Floats, neighbours: list[Ints]) -> Ints:
    """The minimum to which each point leads. Points without an energy stay."""
    ranks = np.argsort(np.argsort(energies, kind="stable"))
    lowest = np.arange(len(energies))
    for other in neighbours:
        lowest = np.where((ranks[other] < ranks[lowest]) & np.isfinite(energies), other, lowest)
    return _roots(lowest)


def _roots(parents: Ints) -> Ints:
    while not np.array_equal(parents[parents], parents):
        parents = parents[parents]
    return parents


def _saddles(energies: Floats, bottoms: Ints, neighbours: list[Ints]) -> list[list[int]]:
    """Rows of the point of a pass and the two minima that it parts, the lowest first."""
    passes = []
    for other in neighbours:
        points = np.where(energies >= energies[other], np.arange(len(energies)), other)
        parts = (bottoms < bottoms[other]) & np.isfinite(energies[points])
        passes.append(np.column_stack([points[parts], bottoms[parts], bottoms[other][parts]]))
    rows = np.concatenate(passes)
    rows = rows[np.argsort(energies[rows[:, 0]], kind="stable")]
    return rows[np.sort(np.unique(rows[:, 1] * len(energies) + rows[:, 2], return_index=True)[1])].tolist()
