"""What time stamps say about frames or rows: where a restart repeats some, and where another run begins."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pcavars.support.aliases import Floats, Ints

# Gives the values (n, m) of some frames or rows, given their numbers (n,).
Lookup: TypeAlias = Callable[[Ints], Floats]

LONGEST_PAUSE = 1.5  # intervals between two parts of one run; a longer pause has lost a frame or a row
RECENT = 8  # frames before a restart, from which the size of a step is taken
_LONGEST_STEP_IN_A_RUN = 5.0  # usual steps
_ROWS_FOR_SPACING = 1000


def stretches(stamps: Floats, lookup: Lookup | None = None) -> list[Ints]:
    """Split frames into continuous runs by their times (T,), and return the numbers of the frames of each run.

    Where the clock goes back into the run, and the values that `lookup` gives for frame numbers go on from there,
    that is a restart from a checkpoint: the run goes on, without the frames that were computed again. Anywhere else
    another run begins, and so it does everywhere without a `lookup`. Stamps that are no clock give one run.
    """
    pieces: list[Ints] = np.split(np.arange(len(stamps)), setbacks(stamps) + 1)
    runs = pieces[:1]
    for piece in pieces[1:]:
        last_run = runs[-1]
        kept = last_run[stamps[last_run] < stamps[piece[0]]]
        if lookup is not None and len(kept) and _goes_on(lookup(kept[-RECENT:]), lookup(piece[:1])[0]):
            runs[-1] = np.concatenate([kept, piece])
        else:
            runs.append(piece)
    return runs


def _goes_on(recent: Floats, following: Floats) -> bool:
    """Return whether the `following` values (m,) can be the next after the `recent` ones (n, m), by their steps."""
    if len(recent) < 2:
        return True
    usual_steps = np.sqrt(np.mean(np.diff(recent, axis=0) ** 2, axis=0))
    is_moving = usual_steps > 0
    if not is_moving.any():
        return True
    relative_steps = np.abs(following - recent[-1])[is_moving] / usual_steps[is_moving]
    return bool(np.median(relative_steps) <= _LONGEST_STEP_IN_A_RUN)


def interleaved_walkers(stamps: Floats) -> list[Ints]:
    """Return the row numbers of each walker in a table whose rows have these times (T,).

    Walkers are recognised where each time stands in the same number of consecutive rows. Else all rows are one walker.
    """
    if len(stamps) < 2 or stamps[0] != stamps[1]:
        return [np.arange(len(stamps))]
    first_rows = np.flatnonzero(np.diff(stamps, prepend=np.nan) != 0)
    rows_per_time = np.diff(first_rows)  # but for the last time, which may be cut short
    rows_of_last_time = len(stamps) - first_rows[-1]
    if len(rows_per_time) < 2:
        return [np.arange(len(stamps))]
    n_walkers = int(rows_per_time[0])
    if (rows_per_time != n_walkers).any() or rows_of_last_time > n_walkers:
        return [np.arange(len(stamps))]
    return [np.arange(walker, len(stamps), n_walkers) for walker in range(n_walkers)]


def spacing(stamps: Floats) -> float:
    """Return the median forward step between consecutive times, or zero if they never advance."""
    steps = np.diff(stamps)
    if not (steps > 0).any():
        return 0.0
    return float(np.median(steps[steps > 0]))


def rounding(stamps: Floats) -> float:
    """Return how far any of these times may be off, if stored in single precision or printed with six decimals."""
    return 1e-5 + 3e-7 * float(np.abs(stamps).max(initial=0))


def rows_at(stamps: Floats, wanted: Floats) -> Ints:
    """Return for each `wanted` time the row of the rising `stamps` that has it, or -1 if none has.

    Both must be printed from one clock, since only the rounding of a printed time is allowed for.
    """
    slack = print_rounding(stamps)
    rows = np.minimum(np.searchsorted(stamps, wanted - slack), len(stamps) - 1)
    return np.where(np.abs(stamps[rows] - wanted) <= slack, rows, -1)


def print_rounding(stamps: Floats) -> float:
    """Return how far a time in a table may be off. However long the run, that stays under the step between its rows."""
    tolerance = rounding(stamps[[0, -1]])
    step = spacing(stamps[:_ROWS_FOR_SPACING])
    if step:
        return min(tolerance, step / 4)
    return tolerance


def setbacks(stamps: Floats) -> Ints:
    """Return the numbers of the frames after which the times (T,) do not advance; none if they are no clock at all."""
    if (stamps[1:] > stamps[:-1]).all():
        return np.zeros(0, np.int64)
    steps = np.diff(stamps)
    if spacing(stamps) < rounding(stamps):
        # Late in a long run, single precision cannot tell neighbouring times apart.
        frames = np.flatnonzero(steps < 0)
    else:
        frames = np.flatnonzero(steps <= 0)
    if 3 * len(frames) > len(stamps):  # the frames are shuffled, reversed or interleaved
        return frames[:0]
    return frames


def elapsed(stamps: Floats) -> Floats:
    """Return the times (T,) on a clock that never goes back: each step backwards becomes one usual step forwards."""
    if (stamps[1:] >= stamps[:-1]).all():
        return stamps
    steps = np.diff(stamps)
    steps = np.where(steps < 0, spacing(stamps), steps)
    return stamps[0] + np.append(0.0, np.cumsum(steps))


def as_index(rows: Ints) -> Ints | slice:
    """Return rising row numbers as a slice if they have no gaps, which spares long columns a copy; else as they are."""
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows
