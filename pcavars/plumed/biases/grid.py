"""The grid of metadynamics, and the walls that keep a run on it. PLUMED stops a run that leaves its grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.plumed.biases.training import TrainingRange
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

MOST_POINTS = 4_000_000  # 130 MB with three variables, and a tenth of a second for each update of c(t)
_MOST_DIMENSIONS = 4
# In hill widths. PLUMED warns of artefacts above a spacing of one half.
_SPACINGS = (0.4, 0.49)  # roomy, then tight
_GAPS = (20.0, 10.0)  # from a wall to the edge
_UNKNOWN_REACH = (400.0, 20.0)  # from zero to a wall, for a variable without training data


class BiasGrid(NamedTuple):
    """Arrays with one entry a variable: the hills' widths, where the walls stand, the least gaps from there to
    the edges, the edges (n, 2), and the bins.
    """

    sigmas: Floats
    lower: Floats
    upper: Floats
    gaps: Floats
    edges: Floats
    bins: Ints

    @property
    def fits(self) -> bool:
        return bool(np.prod(self.bins + 1.0) <= MOST_POINTS)


def plan_grid(
    sigmas: Sequence[float], spreads: Sequence[TrainingRange | None], bounds: Floats | None, may_widen: bool
) -> BiasGrid | None:
    """The roomiest grid that fits, with walls at the `bounds` (n, 2) if given; None if there is none.

    Where even a tight one is too large, hills are widened if they `may_widen`.
    """
    if len(sigmas) > _MOST_DIMENSIONS:
        return None
    widths = np.array(sigmas)

    def at(tightness: float, widening: float = 1.0) -> BiasGrid:
        return _grid(widening * widths, spreads, bounds, tightness)

    if at(1.0).fits:
        return _first_that_fits(at, np.linspace(0, 1, 41))
    if not may_widen:
        return None
    return _first_that_fits(lambda widening: at(1.0, widening), 1.05 ** np.arange(1, 200))


def parse_bounds(bounds: Sequence[float], labels: Sequence[str]) -> Floats:
    """(n, 2) from LOW HIGH for each variable."""
    pairs = np.asarray(bounds, dtype=float).ravel()
    if len(pairs) != 2 * len(labels) or not np.isfinite(pairs).all() or (pairs[::2] >= pairs[1::2]).any():
        raise PcavarsError(
            f"expected --bounds LOW HIGH for each of {listing(labels)}, the lower first; found {listing(pairs, 12)}"
        )
    return pairs.reshape(-1, 2)


def _first_that_fits(make: Callable[[float], BiasGrid], values: Floats) -> BiasGrid | None:
    return next((grid for grid in map(make, values) if grid.fits), None)


def _grid(sigmas: Floats, spreads: Sequence[TrainingRange | None], bounds: Floats | None, tightness: float) -> BiasGrid:
    def between(roomy: float, tight: float) -> float:
        return roomy * (tight / roomy) ** tightness

    def walls(sigma: float, spread: TrainingRange | None) -> tuple[float, float]:
        if spread is None:  # a score is zero at its origin
            return -sigma * between(*_UNKNOWN_REACH), sigma * between(*_UNKNOWN_REACH)
        # A run in one basin says little about how far the next one is.
        extent = spread.high - spread.low
        margin = between(max(3 * extent, 50 * spread.basin), max(extent / 4, 3 * spread.basin))
        return spread.low - margin, spread.high + margin

    lower, upper = (np.array(list(map(walls, sigmas, spreads))) if bounds is None else bounds).T
    # Beyond three variables a gap of ten widths on both sides would take all of the grid.
    gaps = sigmas * between(*_GAPS) / (1 if len(sigmas) <= 3 else 2)
    # A run may start from any training frame, also from one beyond the user's bounds.
    lowest, highest = np.array([(np.inf, -np.inf) if spread is None else spread[:2] for spread in spreads]).T
    edges = np.column_stack([np.minimum(lower, lowest) - gaps, np.maximum(upper, highest) + gaps])
    bins = np.ceil(np.ptp(edges, axis=1) / (sigmas * between(*_SPACINGS)))
    return BiasGrid(sigmas, lower, upper, gaps, edges, np.minimum(bins, MOST_POINTS).astype(int))
