"""The rows behind a free energy: the state and the weight of each, and where each state has its minimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcavars.energy.reweighting.sources import FilePart
from pcavars.geometry.circular import nearest
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints, Mask

_NEAR_MINIMUM = 0.05  # the share of a state's weight, around its minimum, whose rows show what a usual weight is
_USUAL_WEIGHT = 0.5  # of that: a lighter row is chosen only if it lies clearly nearer to the minimum
_NEGLIGIBLE_WEIGHT = 0.02  # of that: a lighter row is never chosen


class Representative(NamedTuple):
    """The row that stands for a state.

    Attributes:
        place: Its place among the rows.
        distance: From the state's minimum, in the state's own standard deviations along the CVs.
    """

    place: int
    distance: float


@dataclass(frozen=True, eq=False)
class StateRows:
    """The T rows that count for a free energy with S states along n CVs.

    Attributes:
        tables: The whole table of each run.
        parts: For each run, the files that hold its table.
        from_hills: Whether the rows are the centres of hills.
        run_numbers: (T,) the run of each row.
        rows: (T,) its number in that run's table.
        labels: (T,) its state, or -1 for none.
        weights: (T,) its weight.
        names: The CVs.
        columns: The CVs, and any further columns that define the states.
        points: (T, n) each row's values of the CVs.
        periods: (n,) those of the CVs; zero for one that is not periodic.
        minima: (S, n) where the free energy of each state is lowest.
        populations: (S,) each state's share of all weight.
    """

    tables: Sequence[Colvar]
    parts: Sequence[Sequence[FilePart]]
    from_hills: bool
    run_numbers: Ints
    rows: Ints
    labels: Ints
    weights: Floats
    names: tuple[str, ...]
    columns: tuple[str, ...]
    points: Floats
    periods: Floats
    minima: Floats
    populations: Floats

    def representative(self, state: int, is_available: Mask) -> Representative | None:
        """Return the available (T,) row of a state that lies nearest to its minimum and has weight; None if none has.

        Rows with the same CVs differ in weight where the bias acts on something else, as a wall or another CV.
        """
        members = np.flatnonzero((self.labels == state) & (self.weights > 0))
        if not len(members):
            return None
        weights = self.weights[members]
        offsets = nearest(self.points[members] - self.minima[state], self.periods)
        variances = np.average((offsets - np.average(offsets, 0, weights)) ** 2, 0, weights)
        squares = (offsets**2 / np.where(variances > 0, variances, np.inf)).sum(axis=1)

        is_near = squares <= _weighted_quantile(squares, weights, _NEAR_MINIMUM)
        relative = weights / _weighted_quantile(weights[is_near], weights[is_near], 0.5)
        candidates = np.flatnonzero(is_available[members] & (relative >= _NEGLIGIBLE_WEIGHT))
        if not len(candidates):
            return None
        # Both terms are in kT, the first as in a harmonic basin.
        costs = squares[candidates] / 2 + np.maximum(np.log(_USUAL_WEIGHT / relative[candidates]), 0)
        best = candidates[costs.argmin()]
        return Representative(int(members[best]), float(np.sqrt(squares[best])))


def _weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """Return the least of the values (T,) up to which this `share` of their weights (T,) lies."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, share * cumulative[-1])]])
