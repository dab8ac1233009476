"""The grid of metadynamics, and the walls that keep a run on it. PLUMED stops a run that leaves its grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcavars.plumed.biases.training import TrainingRange
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

MOST_POINTS = 4_000_000  # 130 MB with three variables, and a tenth of a second for each update of c(t)
_MOST_DIMENSIONS = 4
# Lengths in hill widths, each for the roomiest and for the tightest grid.
_SPACINGS = (0.4, 0.49)  # PLUMED warns of artefacts above one half
_GAPS = (20.0, 10.0)  # from a wall to the edge
_UNKNOWN_REACH = (400.0, 20.0)  # from zero to a wall, for a variable without training data
# What is tried in turn, until a grid fits.
_TIGHTNESSES = np.linspace(0, 1, 41)
_WIDENINGS = 1.05 ** np.arange(1, 200)


class BiasGrid(NamedTuple):
    """The grid of a bias on n variables, with its walls. Lengths are in the variables' own units.

    Attributes:
        sigmas: (n,) the widths of the hills.
        lower: (n,) where the lower walls stand.
        upper: (n,) where the upper walls stand.
        gaps: (n,) the least distance from a wall to the edge behind it.
        edges: (n, 2) the lower and the upper edge of the grid.
        bins: (n,) the numbers of bins.
    """

    sigmas: Floats
    lower: Floats
    upper: Floats
    gaps: Floats
    edges: Floats
    bins: Ints

    @property
    def fits(self) -> bool:
        """Whether the grid has few enough points to be affordable."""
        return bool(np.prod(self.bins + 1.0) <= MOST_POINTS)


def plan_grid(
    sigmas: Sequence[float], spreads: Sequence[TrainingRange | None], bounds: Floats | None, may_widen: bool
) -> BiasGrid | None:
    """Return the roomiest affordable grid for n variables, or None if there is none.

    Args:
        sigmas: The width of the hills along each variable.
        spreads: Each variable's training range, or None where it is unknown.
        bounds: (n, 2) where the user wants the walls. By default they stand well outside the training range.
        may_widen: Whether the hills may be made wider, where even the tightest grid is too large.
    """
    if len(sigmas) > _MOST_DIMENSIONS:
        return None
    widths = np.array(sigmas)
    if _make_grid(widths, spreads, bounds, tightness=1.0).fits:
        candidates = (_make_grid(widths, spreads, bounds, tightness) for tightness in _TIGHTNESSES)
    elif may_widen:
        candidates = (_make_grid(widening * widths, spreads, bounds, tightness=1.0) for widening in _WIDENINGS)
    else:
        return None
    return next((grid for grid in candidates if grid.fits), None)


def walls_without_grid(sigmas: Sequence[float], bounds: Floats) -> BiasGrid:
    """Return a grid without bins, whose walls stand at the `bounds` (n, 2) and are as stiff as on a roomy grid."""
    widths = np.array(sigmas)
    roomy_gap, _ = _GAPS
    no_bins = np.zeros(len(widths), int)
    return BiasGrid(widths, lower=bounds[:, 0], upper=bounds[:, 1], gaps=roomy_gap * widths, edges=bounds, bins=no_bins)


def parse_bounds(bounds: Sequence[float], labels: Sequence[str]) -> Floats:
    """Return the numbers of `--bounds`, which are LOW HIGH for each of n `labels` in turn, as an array (n, 2)."""
    ends = np.asarray(bounds, dtype=float).ravel()
    if len(ends) != 2 * len(labels) or not np.isfinite(ends).all() or (ends[::2] >= ends[1::2]).any():
        raise PcavarsError(
            f"expected --bounds LOW HIGH for each of {listing(labels)}, the lower first; found {listing(ends, 12)}"
        )
    return ends.reshape(-1, 2)


def _make_grid(
    sigmas: Floats, spreads: Sequence[TrainingRange | None], bounds: Floats | None, tightness: float
) -> BiasGrid:
    """Return the grid for n variables at one tightness, however many points it has.

    Args:
        sigmas: (n,) the widths of the hills.
        spreads: Each variable's training range, or None where it is unknown.
        bounds: (n, 2) where the user wants the walls, or None for the default.
        tightness: From 0 for the roomiest grid to 1 for the one with the fewest points.
    """
    walls = bounds
    if walls is None:
        pairs = zip(sigmas, spreads, strict=True)
        walls = np.array([_default_walls(sigma, spread, tightness) for sigma, spread in pairs])
    lower, upper = walls.T
    gaps = sigmas * _interpolate(*_GAPS, tightness)
    if len(sigmas) > 3:  # a gap of ten widths on both sides would take all of the grid
        gaps = gaps / 2
    # A run may start from any training frame, also from one beyond the user's bounds.
    covered = walls.copy()
    for row, spread in enumerate(spreads):
        if spread is not None:
            covered[row] = min(lower[row], spread.low), max(upper[row], spread.high)
    edges = np.column_stack([covered[:, 0] - gaps, covered[:, 1] + gaps])
    spacings = sigmas * _interpolate(*_SPACINGS, tightness)
    bins = np.ceil(np.ptp(edges, axis=1) / spacings)
    return BiasGrid(sigmas, lower, upper, gaps, edges, np.minimum(bins, MOST_POINTS).astype(int))


def _default_walls(sigma: float, spread: TrainingRange | None, tightness: float) -> tuple[float, float]:
    """Return where the lower and the upper wall of one variable stand, if the user gives no bounds.

    Args:
        sigma: The width of the hills.
        spread: The variable's training range, or None if it is unknown.
        tightness: From 0 for walls that stand far out to 1 for the nearest ones.
    """
    if spread is None:  # a score is zero at its origin
        reach = sigma * _interpolate(*_UNKNOWN_REACH, tightness)
        return -reach, reach
    # A run in one basin says little about how far the next one is.
    extent = spread.high - spread.low
    roomy_margin = max(3 * extent, 50 * spread.basin)
    tight_margin = max(extent / 4, 3 * spread.basin)
    margin = _interpolate(roomy_margin, tight_margin, tightness)
    return spread.low - margin, spread.high + margin


def _interpolate(roomy: float, tight: float, tightness: float) -> float:
    """Interpolate geometrically, from the value `roomy` at a `tightness` of 0 to the value `tight` at 1."""
    return roomy * (tight / roomy) ** tightness
