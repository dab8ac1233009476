"""Adding up hills: at points, and on a grid as `plumed sum_hills` does."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.geometry.circular import nearest
from pcavars.geometry.grids import Axis
from pcavars.io.formats.tables.hills import Hills
from pcavars.support.aliases import Floats, Ints

_MANY_PAIRS = 20_000_000  # of a point and a hill: from here on, it pays to sort out the hills that are far away
_POINTS_IN_A_GROUP = 64
_SMALLEST_GROUP_EXTENT = 0.5  # in reaches of a hill


def covering_axes(hills: Hills, per_reach: float = 10.0, most: int = 1 << 30, also: Floats | None = None) -> list[Axis]:
    """Return the axes of a grid that holds all hills whole, and `also` these points (P, n).

    Each axis has `per_reach` points from the narrowest hill's centre to its cutoff, but at `most` so many in all. An
    axis whose points would then step over hills takes those that the other axes leave unused.
    """
    spans = _spans(hills, also)
    spans_in_widths = np.ptp(spans, axis=1) / _narrowest_widths(hills)
    wanted_bins = np.ceil(spans_in_widths * per_reach / np.sqrt(2 * hills.cutoff))
    bins = np.minimum(wanted_bins, most)
    is_coarse = bins < spans_in_widths
    if is_coarse.any():
        unused_factor = float(most) ** len(bins) / bins.prod()
        factor_per_axis = unused_factor ** (1 / is_coarse.sum())
        bins[is_coarse] = np.minimum(wanted_bins[is_coarse], np.floor(most * factor_per_axis + 1e-6))
    return [
        Axis.between(low, high, int(count), periodic=bool(domain))
        for (low, high), count, domain in zip(spans, bins, hills.domains, strict=True)
    ]


def _spans(hills: Hills, also: Floats | None) -> list[tuple[float, float]]:
    """Return each variable's (low, high): its domain if periodic, else the range of the hills and the points `also`."""
    reaches = _reaches(hills)
    parts: list[Floats] = [hills.centres - reaches, hills.centres + reaches]
    if also is not None:
        parts.append(also)
    ends = np.concatenate(parts)
    return [domain or (ends[:, n].min(), ends[:, n].max()) for n, domain in enumerate(hills.domains)]


def steps_in_widths(hills: Hills, axes: Sequence[Axis]) -> Floats:
    """Return the step (n,) of each axis, in widths of the narrowest hill."""
    return np.array([axis.step for axis in axes]) / _narrowest_widths(hills)


def at_points(hills: Hills, heights: Floats, points: Floats, counts: Ints | None = None) -> Floats:
    """Return the sum (P,) of the hills, given these `heights` (H,), at each of the points (P, n).

    With `counts` (P,), each point feels only so many of the first hills.
    """
    from pcavars.energy.hills.kernels import sum_at_points  # loads Numba

    if hills.interval is not None:
        points = np.clip(points, *hills.interval)
    if counts is None:
        counts = np.full(len(points), len(heights))
    else:
        counts = np.minimum(counts, len(heights))
    felt = slice(counts.max(initial=0))
    hills = hills.take(felt)
    heights = heights[felt]
    precisions = _precisions(hills)
    periods = hills.periods
    floor = _floor(hills)

    if counts.sum() < _MANY_PAIRS:
        points, centres, heights = map(np.ascontiguousarray, (points, hills.centres, heights))
        return sum_at_points(points, counts, centres, precisions, heights, periods, hills.cutoff, floor)
    totals = np.empty(len(points))
    for rows, near in _neighbourhoods(hills, points):
        near_counts = np.searchsorted(near, counts[rows])
        totals[rows] = sum_at_points(
            points[rows],
            near_counts,
            hills.centres[near],
            precisions[near],
            heights[near],
            periods,
            hills.cutoff,
            floor,
        )
    return totals


def _neighbourhoods(hills: Hills, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield the indices of each small group of the points (P, n), and the sorted indices of the hills that reach it.

    The groups come from halving the points again and again along their longest extent, as in a k-d tree.
    """
    # A hill is cut off where half its squared distance, in widths, exceeds the cutoff.
    largest_widths = np.linalg.norm(hills.factors, axis=2).max(axis=0)
    reaches = np.sqrt(2 * hills.cutoff) * largest_widths
    waiting = [(np.arange(len(points)), np.arange(len(hills.centres)))]
    while waiting:
        rows, near = waiting.pop()
        low = points[rows].min(axis=0)
        high = points[rows].max(axis=0)
        offsets = np.abs(nearest(hills.centres[near] - (low + high) / 2, hills.periods))
        is_out_of_reach = (offsets > (high - low) / 2 + reaches).any(axis=1)
        near = near[~is_out_of_reach]
        extents = np.nan_to_num((high - low) / reaches)
        if len(rows) <= _POINTS_IN_A_GROUP or extents.max() < _SMALLEST_GROUP_EXTENT:
            yield rows, near
        else:
            middle = len(rows) // 2
            order = np.argpartition(points[rows, extents.argmax()], middle)
            waiting += [(rows[half], near) for half in np.split(order, [middle])]


def on_grid(hills: Hills, heights: Floats, axes: Sequence[Axis], counts: Sequence[int]) -> Iterator[Floats]:
    """Yield the sum of the hills, given these `heights` (H,), on a grid of up to three axes.

    There is one grid for each of the rising `counts`, which holds the sum of so many of the first hills.
    """
    from pcavars.energy.hills.kernels import add_on_grid  # loads Numba

    # The kernel takes three axes, so any that are lacking are put first, with one point at zero.
    n_lacking = 3 - len(axes)
    in_front = (n_lacking, 0)
    lows = np.array([0.0] * n_lacking + [axis.low for axis in axes], dtype=float)
    steps = np.array([1.0] * n_lacking + [axis.step for axis in axes], dtype=float)
    periods = np.pad(hills.periods, in_front)
    centres = np.pad(hills.centres, ((0, 0), in_front))
    precisions = np.pad(_precisions(hills), ((0, 0), in_front, in_front))
    reaches = np.ceil(np.pad(_reaches(hills), ((0, 0), in_front)) / steps).astype(np.int64)
    floor = _floor(hills)

    grid = np.zeros([1] * n_lacking + [axis.size for axis in axes])
    for start, stop in zip([0, *counts], counts, strict=False):
        new = slice(start, stop)
        if hills.interval is None:
            new_heights = np.ascontiguousarray(heights[new])
            add_on_grid(grid, lows, steps, periods, centres[new], precisions[new], new_heights, reaches[new], floor)
        else:  # an INTERVAL is of one variable
            grid[0, 0] += at_points(hills.take(new), heights[new], axes[0].points[:, None])
        yield grid.reshape(grid.shape[n_lacking:]).copy()


def _narrowest_widths(hills: Hills) -> Floats:
    """Return the least width (n,) of any hill along each variable."""
    return np.linalg.norm(hills.factors, axis=2).min(axis=0)


def _floor(hills: Hills) -> float:
    """Return what is taken off a Gaussian of height 1: its value at the cutoff if the hills are stretched, else 0."""
    if hills.stretched:
        return float(np.exp(-hills.cutoff))
    return 0.0


def _is_diagonal(hills: Hills) -> bool:
    """Return whether all hills have diagonal covariances, so that none is tilted against the axes."""
    return not any(hills.factors[:, row, :row].any() for row in range(1, len(hills.names)))


def _precisions(hills: Hills) -> Floats:
    """Return the inverse covariance matrices (H, n, n) of the hills."""
    if _is_diagonal(hills):
        precisions = np.zeros(hills.factors.shape)
        for n in range(len(hills.names)):
            precisions[:, n, n] = 1 / hills.factors[:, n, n] ** 2
        return precisions
    return np.linalg.inv(hills.factors @ hills.factors.swapaxes(1, 2))


def _reaches(hills: Hills) -> Floats:
    """Return how far (H, n) each hill reaches from its centre along each variable."""
    reach_in_widths = np.sqrt(2 * hills.cutoff)
    if _is_diagonal(hills) or not hills.boxed:
        return reach_in_widths * np.linalg.norm(hills.factors, axis=2)
    # PLUMED's grids scale the longest axis by the last component of each eigenvector, in the run as in sum_hills.
    variances, directions = np.linalg.eigh(hills.factors @ hills.factors.swapaxes(1, 2))
    return reach_in_widths * np.sqrt(variances[:, -1:]) * np.abs(directions[:, -1, :])
