"""Cutting weighted runs into a series for each walker, and filling those with the columns that an estimate uses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcavars.energy.records.columns import finite_column
from pcavars.energy.reweighting.sources import Weighing
from pcavars.energy.reweighting.weighted import Domains, Series, WeightedFrames, read_only
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import as_index, setbacks
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

FEWEST_ROWS = 4  # of a run
SETTLING = 0.2  # the share of a run that is dropped while its bias grows fast
_SAME_END = 1e-4  # of two domains


def rows_from(table: Colvar, start: int) -> Ints:
    """Return the numbers of a table's rows from `start` on, and raise if those are too few."""
    count = len(table.values)
    if count - start >= FEWEST_ROWS:
        return np.arange(start, count)
    if start:
        raise PcavarsError(f"{table.file} has {count} rows, and --start {start} leaves too few")
    raise PcavarsError(f"{table.file} has {count} rows, expected at least {FEWEST_ROWS}")


def describe_start(start: int | None) -> str:
    """Say which rows the user's `start` has dropped; nothing if it has dropped none."""
    if not start:
        return ""
    return f"Dropped the first {start:,} rows of each run, as asked."


def describe_early_rows(n_dropped: int, n_stored: int) -> str:
    """Say that so many of the stored rows were dropped while a bias grew fast; nothing if none were."""
    if not n_dropped:
        return ""
    return (
        f"Dropped the first {SETTLING:.0%} of each run with a growing bias, {n_dropped:,} of {n_stored:,} rows; "
        "--start changes that."
    )


def refuse_copies(tables: Sequence[Colvar]) -> None:
    """Raise if two tables hold the same numbers. A copy would pass for a repeat, and shrink the errors."""
    by_ending: dict[tuple[int, bytes], Colvar] = {}
    for table in tables:
        first = by_ending.setdefault((len(table.values), table.values[-1:].tobytes()), table)
        if first is not table and np.array_equal(first.values, table.values):
            raise PcavarsError(f"{table.file} is a copy of {first.file}, and would count twice. Leave one out")


def common_domains(tables: Sequence[Colvar], columns: Sequence[str]) -> Domains:
    """Return the ends of each of these columns, or None if it is not periodic. Raise if the tables disagree."""
    first = tables[0]
    domains = {name: first.domain(name) for name in columns}
    for table in tables[1:]:
        for name in columns:
            if not np.allclose(table.domain(name) or 0, domains[name] or 0, atol=_SAME_END):
                raise PcavarsError(
                    f"{name} has another period in {table.file} than in {first.file}. Give both the same "
                    f"'#! SET min_{name}' and 'max_{name}' lines"
                )
    return domains


def exponentials(logs: Sequence[Floats]) -> list[Floats]:
    """Turn each run's log weights into weights, of which the largest of all is one."""
    top = max(run_logs.max() for run_logs in logs)
    return [np.exp(run_logs - top) for run_logs in logs]


def scaled_weights(weights: Sequence[Floats], groups: Sequence[Sequence[int]]) -> list[Floats]:
    """Scale each run's weights so that they average one in each group of runs, which then counts by its length."""
    scaled = list(weights)
    for group in groups:
        largest = max(weights[number].max() for number in group)
        if not largest:
            raise PcavarsError("expected weights that are not all zero, in the rows in use and in each repeat")
        for number in group:
            scaled[number] = weights[number] / largest  # first, so that no sum overflows
        mean = sum(scaled[number].sum() for number in group) / sum(len(scaled[number]) for number in group)
        for number in group:
            scaled[number] /= mean
    return scaled


def split_into_series(weighing: Weighing, rows: Sequence[Ints], weights: Sequence[Floats]) -> tuple[Series, ...]:
    """Make a series for each walker of each run, as yet without values. The weights of all then sum to one.

    Args:
        weighing: The runs, and how they were combined.
        rows: For each run, the rows of its table that are in use.
        weights: For each run, the weights of those rows, all on one scale.
    """
    total = sum(run_weights.sum() for run_weights in weights)
    found = []
    for number, run in enumerate(weighing.runs):
        times = run.table.times
        walkers = run.table.walkers()
        if len(walkers) == 1 or weighing.combination == "windows":
            places_by_walker: list[Ints | slice] = [slice(None)]
        else:
            places_by_walker = [np.flatnonzero(np.isin(rows[number], walker)) for walker in walkers]
        for places in places_by_walker:
            walker_rows = read_only(rows[number][places])
            if not len(walker_rows):
                continue
            breaks = walker_rows[:0]
            if times is not None:
                breaks = read_only(setbacks(times[as_index(walker_rows)]) + 1)
            found.append(Series(number, walker_rows, read_only(weights[number][places] / total), {}, breaks, places))
    return tuple(found)


def using_columns(frames: WeightedFrames, columns: Sequence[str]) -> WeightedFrames:
    """Return the frames with these columns in use: each series then has their values. Raise unless all are finite."""
    tables = [run.table for run in frames.weighing.runs]
    domains = common_domains(tables, columns)
    filled = []
    for series in frames.series:
        values = {}
        for name in columns:
            whole = finite_column(tables[series.run], series.rows, name)
            values[name] = read_only(whole[as_index(series.rows)])
        filled.append(series._replace(values=values))
    return replace(frames, series=tuple(filled), domains=domains)
