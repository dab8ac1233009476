"""The basins of a free energy on a grid."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from pcavars.sampling.grid import Axis
from pcavars.support.aliases import Floats, Ints

_LEAST_BARRIER = 1.5  # kT, from the shallower side
_HIGHEST = 15.0  # kT above the lowest minimum
_LEAST_SHARE, _MOST_BASINS = 0.01, 6


def find_basins(axes: Sequence[Axis], reduced: Floats, visits: Ints) -> tuple[Ints, Ints]:
    """The basin of each point, flat and -1 for none; and the point at the bottom of each, the lowest first.

    reduced: the free energy in kT, infinite where unknown. visits: the frames at each point.
    """
    energies, pairs = reduced.ravel(), list(_neighbours(axes))
    bottoms = _downhill(energies, pairs)
    frames = np.bincount(bottoms, visits.ravel(), minlength=len(energies))
    owners, fewest = np.arange(len(energies)), _LEAST_SHARE * visits.sum()

    def owner(point: int) -> int:
        while owners[point] != point:
            point = owners[point]
        return point

    for saddle, *ends in _saddles(energies, bottoms, pairs):
        deep, shallow = sorted((owner(int(end)) for end in ends), key=lambda point: (energies[point], point))
        is_minor = saddle - energies[shallow] < _LEAST_BARRIER or min(frames[deep], frames[shallow]) < fewest
        if deep != shallow and is_minor:
            owners[shallow] = deep
            frames[deep] += frames[shallow]
    kept = np.flatnonzero((bottoms == owners) & (owners == np.arange(len(owners))) & (frames >= fewest))
    kept = kept[np.argsort(energies[kept], kind="stable")][:_MOST_BASINS]
    kept = kept[energies[kept] <= energies[kept[:1]] + _HIGHEST]
    numbers = np.full(len(energies), -1)
    numbers[kept] = np.arange(len(kept))
    return numbers[_roots(owners)[bottoms]], kept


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


def _saddles(energies: Floats, bottoms: Ints, neighbours: list[Ints]) -> Floats:
    """Rows of a pass's height and the two minima that it parts, the lowest first."""
    passes = []
    for other in neighbours:
        heights = np.maximum(energies, energies[other])
        parts = (bottoms < bottoms[other]) & np.isfinite(heights)
        passes.append(np.column_stack([heights[parts], bottoms[parts], bottoms[other][parts]]))
    rows = np.concatenate(passes)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return rows[np.sort(np.unique(rows[:, 1] * len(energies) + rows[:, 2], return_index=True)[1])]
