"""What time stamps say about frames or rows: where a restart repeats some, and where another run begins."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pcavars.support.aliases import Floats, Ints

# The values (n, m) of some frames or rows, given their numbers.
Lookup: TypeAlias = Callable[[Ints], Floats]

RECENT = 8  # frames before a restart, from which the size of a step is taken
_SAME_RUN = 5.0  # usual steps


def stretches(stamps: Floats, lookup: Lookup | None = None) -> list[Ints]:
    """The numbers of the frames of each run, in order, without those that a restart computed again.

    Where the clock goes back into the run, and the values go on from there, that is a restart from a checkpoint.
    Anywhere else another run begins; so it does everywhere without a `lookup`. Stamps that are no clock give one run.
    """
    pieces: list[Ints] = np.split(np.arange(len(stamps)), setbacks(stamps) + 1)
    runs = pieces[:1]
    for piece in pieces[1:]:
        kept = runs[-1][stamps[runs[-1]] < stamps[piece[0]]]
        if lookup is not None and len(kept) and _goes_on(lookup(kept[-RECENT:]), lookup(piece[:1])[0]):
            runs[-1] = np.concatenate([kept, piece])
        else:
            runs.append(piece)
    return runs


def _goes_on(recent: Floats, following: Floats) -> bool:
    """Whether the values (m,) can be the next after the `recent` ones (n, m), by the size of their steps."""
    if len(recent) < 2:
        return True
    usual = np.sqrt(np.mean(np.diff(recent, axis=0) ** 2, axis=0))
    moves = usual > 0
    return not moves.any() or bool(np.median(np.abs(following - recent[-1])[moves] / usual[moves]) <= _SAME_RUN)


def interleaved_walkers(stamps: Floats) -> list[Ints]:
    """The rows of each walker, where each time stands in the same number of consecutive rows; else one entry."""
    if len(stamps) < 2 or stamps[0] != stamps[1]:
        return [np.arange(len(stamps))]
    starts = np.flatnonzero(np.diff(stamps, prepend=np.nan) != 0)
    counts = np.diff(starts)
    is_regular = (
        len(counts) > 1 and counts[0] > 1 and (counts == counts[0]).all() and len(stamps) - starts[-1] <= counts[0]
    )
    count = int(counts[0]) if is_regular else 1
    return [np.arange(walker, len(stamps), count) for walker in range(count)]


def spacing(stamps: Floats) -> float:
    """The usual step of a clock; zero if it never advances."""
    steps = np.diff(stamps)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def rounding(stamps: Floats) -> float:
    """How far a time may be off, in single precision or printed with six decimals."""
    return 1e-5 + 3e-7 * float(np.abs(stamps).max(initial=0))


def rows_at(stamps: Floats, wanted: Floats) -> Ints:
    """For each wanted time the row of these rising stamps that has it, or -1. Both are printed from one clock."""
    slack = print_rounding(stamps)
    rows = np.minimum(np.searchsorted(stamps, wanted - slack), len(stamps) - 1)
    return np.where(np.abs(stamps[rows] - wanted) <= slack, rows, -1)


def print_rounding(stamps: Floats) -> float:
    """How far a time in a table may be off. However long the run, that stays under the step between its rows."""
    return min(rounding(stamps[[0, -1]]), spacing(stamps[:1000]) / 4 or np.inf)


def setbacks(stamps: Floats) -> Ints:
    """The frames after which the clock does not advance."""
    if (stamps[1:] > stamps[:-1]).all():
        return np.zeros(0, np.int64)
    steps = np.diff(stamps)
    # Late in a long run, single precision cannot tell neighbouring times apart.
    found = np.flatnonzero(steps < 0 if spacing(stamps) < rounding(stamps) else steps <= 0)
    return found if 3 * len(found) <= len(stamps) else found[:0]  # else shuffled, reversed or interleaved


def elapsed(stamps: Floats) -> Floats:
    """The times of a clock that would have gone on wherever this one starts again."""
    if (stamps[1:] >= stamps[:-1]).all():
        return stamps
    steps = np.diff(stamps)
    return stamps[0] + np.append(0.0, np.cumsum(np.where(steps < 0, spacing(stamps), steps)))


def as_index(rows: Ints) -> Ints | slice:
    """Rising rows, as a slice if they have no gaps: that spares long columns a copy."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows
