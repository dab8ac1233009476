"""Adding up hills: at points, and on a grid as `plumed sum_hills` does."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.geometry.circular import nearest
from pcavars.geometry.grids import Axis
from pcavars.io.formats.tables.hills import Hills
from pcavars.support.aliases import Floats, Ints

_MANY_PAIRS = 20_000_000  # of a point and a hill: from here on, it pays to sort out the hills that are far away
_GROUP = 64  # points


def covering_axes(hills: Hills, per_reach: float = 10.0, most: int = 1 << 30, also: Floats | None = None) -> list[Axis]:
    """Axes that hold all hills whole, and `also` these points (P, n).

    They have this many points from the narrowest hill's centre to its cutoff, but at `most` so many each. An axis whose
    points would then step over hills takes those that the other axes leave unused.
    """
    reaches = _reaches(hills)
    ends = np.concatenate([hills.centres - reaches, hills.centres + reaches, *([] if also is None else [also])])
    spans = [domain or (ends[:, n].min(), ends[:, n].max()) for n, domain in enumerate(hills.domains)]
    in_widths = np.ptp(spans, axis=1) / _narrowest(hills)
    wanted = np.ceil(in_widths * per_reach / np.sqrt(2 * hills.cutoff))
    counts = np.minimum(wanted, most)
    if (is_coarse := counts < in_widths).any():
        room = (float(most) ** len(counts) / counts.prod()) ** (1 / is_coarse.sum())
        counts[is_coarse] = np.minimum(wanted[is_coarse], np.floor(most * room + 1e-6))
    return [
        Axis.between(low, high, int(count), bool(domain))
        for (low, high), count, domain in zip(spans, counts, hills.domains, strict=True)
    ]


def steps_in_widths(hills: Hills, axes: Sequence[Axis]) -> Floats:
    """(n,) the step of each axis, in widths of the narrowest hill."""
    return np.array([axis.step for axis in axes]) / _narrowest(hills)


def at_points(hills: Hills, heights: Floats, points: Floats, counts: Ints | None = None) -> Floats:
    """(P,) the sum of hills with these `heights` at points (P, n): of all, or for each point of the first `counts`."""
    from pcavars.energy.hills.kernels import sum_at_points  # loads Numba

    points = points if hills.interval is None else np.clip(points, *hills.interval)
    counts = np.full(len(points), len(heights)) if counts is None else np.minimum(counts, len(heights))
    hills, heights = hills.take(slice(counts.max(initial=0))), heights[: counts.max(initial=0)]
    precisions, shape = _precisions(hills), (hills.periods, hills.cutoff, _floor(hills))
    if counts.sum() < _MANY_PAIRS:
        points, centres, heights = map(np.ascontiguousarray, (points, hills.centres, heights))
        return sum_at_points(points, counts, centres, precisions, heights, *shape)
    totals = np.empty(len(points))
    for rows, near in _neighbourhoods(hills, points):
        felt = np.searchsorted(near, counts[rows])
        totals[rows] = sum_at_points(points[rows], felt, hills.centres[near], precisions[near], heights[near], *shape)
    return totals


def _neighbourhoods(hills: Hills, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Halve the points (P, n) again and again. Yields each small group's rows, with the hills that can reach it."""
    reaches = np.sqrt(2 * hills.cutoff) * np.linalg.norm(hills.factors, axis=2).max(axis=0)
    waiting = [(np.arange(len(points)), np.arange(len(hills.centres)))]
    while waiting:
        rows, near = waiting.pop()
        low, high = points[rows].min(axis=0), points[rows].max(axis=0)
        offsets = np.abs(nearest(hills.centres[near] - (low + high) / 2, hills.periods))
        near = near[~(offsets > (high - low) / 2 + reaches).any(axis=1)]
        extents = np.nan_to_num((high - low) / reaches)
        if len(rows) <= _GROUP or extents.max() < 0.5:
            yield rows, near
        else:
            order = np.argpartition(points[rows, extents.argmax()], len(rows) // 2)
            waiting += [(rows[half], near) for half in np.split(order, [len(rows) // 2])]


def on_grid(hills: Hills, heights: Floats, axes: Sequence[Axis], counts: Sequence[int]) -> Iterator[Floats]:
    """The sum on a grid of up to three axes, after each of these rising `counts` of hills."""
    from pcavars.energy.hills.kernels import add_on_grid  # loads Numba

    lacking = 3 - len(axes)  # the kernel's first axes then have one point, at zero
    lows, steps = np.array([(0.0, 1.0)] * lacking + [axis[:2] for axis in axes]).T.copy()
    periods, centres = np.pad(hills.periods, (lacking, 0)), np.pad(hills.centres, ((0, 0), (lacking, 0)))
    precisions = np.pad(_precisions(hills), ((0, 0), (lacking, 0), (lacking, 0)))
    reaches = np.ceil(np.pad(_reaches(hills), ((0, 0), (lacking, 0))) / steps).astype(np.int64)
    grid = np.zeros([1] * lacking + [axis.size for axis in axes])
    for start, stop in zip([0, *counts], counts, strict=False):
        new = slice(start, stop)
        if hills.interval is None:
            new_heights = np.ascontiguousarray(heights[new])
            add_on_grid(
                grid, lows, steps, periods, centres[new], precisions[new], new_heights, reaches[new], _floor(hills)
            )
        else:
            grid[0, 0] += at_points(hills.take(new), heights[new], axes[0].points[:, None])
        yield grid.reshape(grid.shape[lacking:]).copy()


def _narrowest(hills: Hills) -> Floats:
    """(n,) the least width of any hill along each variable."""
    return np.linalg.norm(hills.factors, axis=2).min(axis=0)


def _floor(hills: Hills) -> float:
    return float(np.exp(-hills.cutoff)) * hills.stretched


def _is_diagonal(hills: Hills) -> bool:
    return not any(hills.factors[:, row, :row].any() for row in range(1, len(hills.names)))


def _precisions(hills: Hills) -> Floats:
    if _is_diagonal(hills):
        precisions = np.zeros(hills.factors.shape)
        for n in range(len(hills.names)):
            precisions[:, n, n] = 1 / hills.factors[:, n, n] ** 2
        return precisions
    return np.linalg.inv(hills.factors @ hills.factors.swapaxes(1, 2))


def _reaches(hills: Hills) -> Floats:
    """(H, n) how far each hill reaches along each variable."""
    reach = np.sqrt(2 * hills.cutoff)
    if _is_diagonal(hills) or not hills.boxed:
        return reach * np.linalg.norm(hills.factors, axis=2)
    # PLUMED's grids scale the longest axis by the last component of each eigenvector, in the run as in sum_hills.
    variances, directions = np.linalg.eigh(hills.factors @ hills.factors.swapaxes(1, 2))
    return reach * np.sqrt(variances[:, -1:]) * np.abs(directions[:, -1, :])
