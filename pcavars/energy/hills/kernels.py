"""Sums of hills, compiled. `add_on_grid` is the fast path of `sum_at_points` for up to three variables."""

import numpy as np

from pcavars.support.aliases import Floats, Ints
from pcavars.support.jit import compiled, inlined


@inlined
def _stretched(gaussian: float, floor: float) -> float:
    """Rescale the value of a Gaussian of height 1 so that it falls to zero at `floor`. A floor of 0 changes nothing."""
    return max(gaussian - floor, 0.0) * (1 / (1 - floor))


@inlined
def _nearest(offset: float, period: float) -> float:
    """Wrap a difference to its nearest periodic image. A period of 0 means none."""
    if period > 0:
        return offset - period * np.rint(offset / period)
    return offset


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
    """Return the sum (P,) of Gaussian hills at each of the points (P, n).

    Args:
        points: (P, n) values of the n variables.
        counts: (P,) how many of the first hills each point feels.
        centres: (H, n) of the hills.
        precisions: (H, n, n) their inverse covariances.
        heights: (H,) their heights.
        periods: (n,) of the variables, 0 for one that is not periodic.
        cutoff: half the squared distance, in widths, at which a hill ends.
        floor: a Gaussian's value at the cutoff if the hills are stretched to reach zero there, and else 0.
    """
    totals = np.zeros(len(points))
    offsets = np.empty(len(periods))
    for point in range(len(points)):
        for hill in range(counts[point]):
            half_square = 0.0
            for a in range(len(periods)):
                offsets[a] = _nearest(points[point, a] - centres[hill, a], periods[a])
                half_square += 0.5 * precisions[hill, a, a] * offsets[a] ** 2
                for b in range(a):
                    half_square += precisions[hill, a, b] * offsets[a] * offsets[b]
            if half_square < cutoff:
                totals[point] += heights[hill] * _stretched(np.exp(-half_square), floor)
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
    """Add Gaussian hills to a grid of three axes, in place.

    Args:
        grid: the values so far, with one dimension for each axis.
        lows: (3,) the first point of each axis.
        steps: (3,) the distance between its points.
        periods: (3,) its period, or 0 if it has none.
        centres: (H, 3) of the hills.
        precisions: (H, 3, 3) their inverse covariances.
        heights: (H,) their heights.
        reaches: (H, 3) how many steps from its centre each hill touches the grid.
        floor: a Gaussian's value at the cutoff if the hills are stretched to reach zero there, and else 0.
    """
    # For the hill in hand, along each axis: how many points it touches, their indices, their offsets from its
    # centre, and its one-dimensional Gaussian at them.
    longest = max(grid.shape)
    counts = np.empty(3, np.int64)
    slots = np.empty((3, longest), np.int64)
    offsets = np.empty((3, longest))
    gaussians = np.empty((3, longest))
    for hill in range(len(heights)):
        precision = precisions[hill]
        for axis in range(3):
            size = grid.shape[axis]
            middle = int(np.floor((centres[hill, axis] - lows[axis]) / steps[axis]))
            first = middle - reaches[hill, axis]
            last = middle + reaches[hill, axis]
            if periods[axis] > 0:
                last = min(last, first + size - 1)
            else:
                first = max(first, 0)
                last = min(last, size - 1)
            counts[axis] = max(last - first + 1, 0)
            for n in range(counts[axis]):
                slots[axis, n] = (first + n) % size
                offsets[axis, n] = _nearest(lows[axis] + steps[axis] * (first + n) - centres[hill, axis], periods[axis])
                gaussians[axis, n] = np.exp(-0.5 * precision[axis, axis] * offsets[axis, n] ** 2)

        is_tilted = precision[1, 0] != 0 or precision[2, 0] != 0 or precision[2, 1] != 0
        for i in range(counts[0]):
            for j in range(counts[1]):
                row = grid[slots[0, i], slots[1, j]]
                x = offsets[0, i]
                y = offsets[1, j]
                along_x_and_y = gaussians[0, i] * gaussians[1, j]
                for k in range(counts[2]):
                    gaussian = along_x_and_y * gaussians[2, k]
                    if is_tilted:  # the factors may underflow where the whole does not
                        z = offsets[2, k]
                        squares = precision[0, 0] * x * x + precision[1, 1] * y * y + precision[2, 2] * z * z
                        terms_with_z = (precision[2, 0] * x + precision[2, 1] * y) * z
                        gaussian = np.exp(-0.5 * squares - precision[1, 0] * x * y - terms_with_z)
                    row[slots[2, k]] += heights[hill] * _stretched(gaussian, floor)
