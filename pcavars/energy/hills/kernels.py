"""Sums of hills, compiled. `add_on_grid` is the fast path of `sum_at_points` for up to three variables."""

import numpy as np

from pcavars.support.aliases import Floats, Ints
from pcavars.support.jit import compiled, inlined


@inlined
def _shape(gaussian: float, floor: float) -> float:
    """`floor` is the value at the cutoff for a stretched Gaussian, and else zero."""
    return max(gaussian - floor, 0.0) * (1 / (1 - floor))


@inlined
def _nearest(offset: float, period: float) -> float:
    return offset - period * np.rint(offset / period) if period > 0 else offset


@compiled
def sum_at_points(
    points: Floats,
    counts: Ints,
    centres: Floats,
    precisions: Floats,
    heights: Floats,
    periods: Floats,
    cutoff: float,
    floor: float,
) -> Floats:
    """(P,) at points (P, n), each of its first `counts` hills. `precisions` (H, n, n) are the inverse covariances."""
    totals, offsets = np.zeros(len(points)), np.empty(len(periods))
    for point in range(len(points)):
        for hill in range(counts[point]):
            half_square = 0.0
            for a in range(len(periods)):
                offsets[a] = _nearest(points[point, a] - centres[hill, a], periods[a])
                half_square += 0.5 * precisions[hill, a, a] * offsets[a] ** 2
                for b in range(a):
                    half_square += precisions[hill, a, b] * offsets[a] * offsets[b]
            if half_square < cutoff:
                totals[point] += heights[hill] * _shape(np.exp(-half_square), floor)
    return totals


@compiled
def add_on_grid(
    grid: Floats,
    lows: Floats,
    steps: Floats,
    periods: Floats,
    centres: Floats,
    precisions: Floats,
    heights: Floats,
    reaches: Ints,
    floor: float,
) -> None:
    """Add hills to a grid of three axes. Each touches the points within its `reaches` (H, 3), counted in steps."""
    longest = max(grid.shape)
    slots, offsets, gaussians = np.empty((3, longest), np.int64), np.empty((3, longest)), np.empty((3, longest))
    counts = np.empty(3, np.int64)
    for hill in range(len(heights)):
        inverse = precisions[hill]
        for a in range(3):
            size, middle = grid.shape[a], int(np.floor((centres[hill, a] - lows[a]) / steps[a]))
            first, last = middle - reaches[hill, a], middle + reaches[hill, a]
            if periods[a] > 0:
                last = min(last, first + size - 1)
            else:
                first, last = max(first, 0), min(last, size - 1)
            counts[a] = max(last - first + 1, 0)
            for n in range(counts[a]):
                slots[a, n] = (first + n) % size
                offsets[a, n] = _nearest(lows[a] + steps[a] * (first + n) - centres[hill, a], periods[a])
                gaussians[a, n] = np.exp(-0.5 * inverse[a, a] * offsets[a, n] ** 2)
        is_skewed = inverse[1, 0] != 0 or inverse[2, 0] != 0 or inverse[2, 1] != 0
        for i in range(counts[0]):
            for j in range(counts[1]):
                row, x, y = grid[slots[0, i], slots[1, j]], offsets[0, i], offsets[1, j]
                outer = gaussians[0, i] * gaussians[1, j]
                for k in range(counts[2]):
                    gaussian = outer * gaussians[2, k]
                    if is_skewed:  # the factors may underflow where the whole does not
                        z = offsets[2, k]
                        square = inverse[0, 0] * x * x + inverse[1, 1] * y * y + inverse[2, 2] * z * z
                        gaussian = np.exp(
                            -0.5 * square - inverse[1, 0] * x * y - (inverse[2, 0] * x + inverse[2, 1] * y) * z
                        )
                    row[slots[2, k]] += heights[hill] * _shape(gaussian, floor)
