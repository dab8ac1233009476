"""Joining two tables that one run printed, by their times."""

import numpy as np

from pcavars.energy.records.potentials import resolution
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import rows_at, stretches
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_FEWEST_SHARED_ROWS = 4
_MOST_COMPARED_ROWS = 1000


def join_tables(table: Colvar, rows: Ints, other: Colvar) -> tuple[Colvar, Ints]:
    """Return `table` with the further columns of `other`, and those of its `rows` whose times `other` has too.

    The new columns are NaN at all other times. This raises if the two tables cannot be of one run.
    """
    partners = matching_rows(table, other)
    if partners is None or np.count_nonzero(partners[rows] >= 0) < min(_FEWEST_SHARED_ROWS, len(rows)):
        raise PcavarsError(
            f"{table.file} and {other.file} cannot be joined: they must share times, and agree in the columns "
            "that both have. Are they of the same run?"
        )
    slots = [slot for slot, name in enumerate(other.names) if name not in table.names]
    added = np.where(partners[:, None] >= 0, other.values[partners[:, None], slots], np.nan)
    joined = table._replace(
        names=(*table.names, *(other.names[slot] for slot in slots)),
        values=np.concatenate([table.values.T, added.T]).T,
        periods=np.append(table.periods, other.periods[slots]),
        settings={**other.settings, **table.settings},
    )
    return joined, rows[partners[rows] >= 0]


def matching_rows(table: Colvar, other: Colvar) -> Ints | None:
    """Return for each row of `table` the row of `other` at the same time, or -1; None if they cannot be of one run.

    Tables of one run share some times, and at those they agree in the columns that both have.
    """
    partners = _rows_at_same_times(table, other)
    if partners is None:
        return None
    shared = np.flatnonzero(partners >= 0)
    if len(shared) == 0:
        return None
    shared = shared[:: len(shared) // _MOST_COMPARED_ROWS + 1]
    for name in (set(table.names) & set(other.names)) - {"time"}:
        if _columns_differ(table.column(name)[shared], other.column(name)[partners[shared]]):
            return None
    return partners


def _rows_at_same_times(table: Colvar, other: Colvar) -> Ints | None:
    """Return for each row of `table` the row of `other` at the same time, or -1; None if their clocks do not pair."""
    times = table.times
    other_times = other.times
    if times is None or other_times is None:
        return None
    partners = np.arange(len(times))
    if np.array_equal(times, other_times):
        return partners
    own_stretches = stretches(times)
    other_stretches = stretches(other_times)
    if len(own_stretches) != len(other_stretches) or len(table.walkers()) + len(other.walkers()) > 2:
        return None
    for own_rows, other_rows in zip(own_stretches, other_stretches, strict=True):
        found = rows_at(other_times[other_rows], times[own_rows])
        partners[own_rows] = np.where(found >= 0, other_rows[found], -1)
    return partners


def _columns_differ(first: Floats, second: Floats) -> bool:
    """Tell whether over a tenth of the values of two columns differ by more than rounding and 1% of their spread."""
    slack = resolution(first) + resolution(second) + 0.01 * np.nan_to_num(first).std()
    return bool(10 * np.count_nonzero(np.abs(first - second) > slack) > len(first))
