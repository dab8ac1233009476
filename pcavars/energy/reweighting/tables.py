"""From COLVAR tables to weighted frames: which tables are of one run, and which of their rows count."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.scene import ReweightingRequest, finite_column, matching_rows
from pcavars.energy.reweighting.weighing import weigh
from pcavars.energy.reweighting.weighted import Domains, Series, WeightedFrames
from pcavars.energy.runs.reading import read_run
from pcavars.energy.runs.run import BiasedRun
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import as_index, setbacks, spacing
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing

_SETTLING = 0.2  # the share of a run that is dropped while its bias grows fast
_FEWEST_ROWS = 4


class _Output(NamedTuple):
    """The tables that one run printed, and its input by the user's word."""

    table: Colvar
    others: list[Colvar]
    named: Path | None


def weigh_tables(
    tables: Sequence[Colvar], columns: Sequence[str], request: ReweightingRequest, start: int | None
) -> WeightedFrames:
    """`columns` are those in use. `start` is the first row of each file to use."""
    _refuse_copies(tables)
    runs = list(_runs(_outputs(tables, columns, request), columns, request, start or 0))
    settled = [run.on_rows(_settled(run)) if start is None and run.grows else run for run in runs]
    domains = _domains([run.table for run in runs], columns)
    values = [{name: finite_column(run.table, run.frames.rows, name) for name in columns} for run in runs]
    weighing = weigh(settled, request)
    top = max(logs.max() for logs in weighing.log_weights)
    weights = [np.exp(logs - top) for logs in weighing.log_weights]
    total, series = sum(run_weights.sum() for run_weights in weights), []
    for n, run in enumerate(settled):
        walkers, times, used = run.table.walkers(), run.table.times, run.frames.rows
        is_one = len(walkers) == 1 or weighing.combination == "windows"
        for places in [slice(None)] if is_one else [np.flatnonzero(np.isin(used, walker)) for walker in walkers]:
            if len(rows := used[places]):
                breaks = rows[:0] if times is None else setbacks(times[as_index(rows)]) + 1
                chosen = {name: column[as_index(rows)] for name, column in values[n].items()}
                series.append(Series(n, rows, weights[n][places] / total, chosen, breaks, places))
    return WeightedFrames(weighing, series, domains, _describe_dropped(runs, settled, start))


def _outputs(tables: Sequence[Colvar], columns: Sequence[str], request: ReweightingRequest) -> list[_Output]:
    """A table that lacks the variables, or repeats another's, is a further one of some run: the file of its bias."""
    outputs = [_Output(table, [], named) for table, named in zip(tables, request.inputs_for(len(tables)), strict=True)]
    whole = [output for output in outputs if set(columns) <= set(output.table.names)]
    whole = whole or [output for output in outputs if columns[0] in output.table.names] or outputs
    whole = [
        output
        for n, output in enumerate(whole)
        if not any(_is_same_run(output.table, other.table) for other in whole[:n])
    ]
    for table, _, named in (output for output in outputs if not any(output is other for other in whole)):
        partners = [output for output in whole if matching_rows(output.table, table) is not None]
        for likeness in (lambda path: path.parent.resolve(), lambda path: path.suffixes):
            partners = [
                output for output in partners if likeness(Path(output.table.file)) == likeness(Path(table.file))
            ] or partners
        if len(partners) != 1:
            raise PcavarsError(
                f"{table.file} has no column {listing(name for name in columns if name not in table.names)}; it has "
                f"{listing(table.names, 20)}. Nor do its times and its name show it to be of one other file's run"
            )
        (partner,) = partners
        if bias_components(table.names) and not bias_components(partner.table.names):  # it leads to the run's input
            whole = [
                _Output(table, [output.table, *output.others], named) if output is partner else output
                for output in whole
            ]
        else:
            partner.others.append(table)
    return whole


def _is_same_run(table: Colvar, other: Colvar) -> bool:
    """For two that both have the variables. A first row in common proves nothing."""
    partners = None if table.names == other.names else matching_rows(table, other)
    return partners is not None and bool(np.count_nonzero(partners >= 0) >= _FEWEST_ROWS)


def _runs(
    outputs: Sequence[_Output], columns: Sequence[str], request: ReweightingRequest, start: int
) -> Iterator[BiasedRun]:
    """A file whose clock goes on where that of the one before ends is the same run, under the same growing bias."""

    def read(table: Colvar, others: list[Colvar], named: Path | None) -> BiasedRun:
        return read_run(table, _rows_from(table, start), request, named, columns, others)

    current, run = outputs[0], read(*outputs[0])
    for output in outputs[1:]:
        earlier, later = current.table, output.table
        ours, theirs = earlier.times, later.times
        is_alike = run.grows and earlier.names == later.names and not request.repeats and not current.others
        if is_alike and ours is not None and theirs is not None and 0 <= theirs[0] - ours[-1] < 1.5 * spacing(ours):
            table = earlier._replace(values=np.concatenate([earlier.values[ours < theirs[0]], later.values]))
            with suppress(PcavarsError):  # each part may have hills of its own
                joined = read(table, [], current.named)
                if (joined.description is None) == (run.description is None) and joined.frames.rows[-1] >= len(ours):
                    current, run = current._replace(table=table), joined
                    continue
        yield run
        current, run = output, read(*output)
    yield run


def _domains(tables: Sequence[Colvar], columns: Sequence[str]) -> Domains:
    first, *others = [{name: table.domain(name) for name in columns} for table in tables]
    for table, domains in zip(tables[1:], others, strict=True):
        for name in (name for name in columns if not np.allclose(domains[name] or 0, first[name] or 0, atol=1e-4)):
            raise PcavarsError(
                f"{name} has another period in {table.file} than in {tables[0].file}. Give both the same "
                f"'#! SET min_{name}' and 'max_{name}' lines"
            )
    return first


def _refuse_copies(tables: Sequence[Colvar]) -> None:
    """A copy would pass for a repeat, and shrink the errors."""
    seen: dict[tuple[int, bytes], Colvar] = {}
    for table in tables:
        first = seen.setdefault((len(table.values), table.values[-1].tobytes()), table)
        if first is not table and np.array_equal(first.values, table.values):
            raise PcavarsError(f"{table.file} is a copy of {first.file}, and would count twice. Leave one out")


def _rows_from(table: Colvar, start: int) -> Ints:
    if len(table.values) - start < _FEWEST_ROWS:
        left = f", and --start {start} leaves too few" if start else f", expected at least {_FEWEST_ROWS}"
        raise PcavarsError(f"{table.file} has {len(table.values)} rows{left}")
    return np.arange(start, len(table.values))


def _settled(run: BiasedRun) -> Ints:
    """Without the early rows, also of further runs that follow in the same file and start with the same bias."""
    rows, times = run.frames.rows, run.table.times
    bias = next((bias.energy for bias in run.weighed if bias.grows and bias.energy is not None), None)
    starts = rows[:0] if times is None or bias is None else setbacks(times) + 1
    parts = np.split(rows, np.searchsorted(rows, starts if bias is None else starts[bias[starts] == bias[0]]))
    kept = [part[int(_SETTLING * len(part)) :] for part in parts]
    return kept[0] if len(kept) == 1 else np.concatenate(kept)


def _describe_dropped(runs: Sequence[BiasedRun], settled: Sequence[BiasedRun], start: int | None) -> str:
    stored = sum(len(run.frames) for run in runs)
    count = stored - sum(len(run.frames) for run in settled)
    if start:
        return f"Dropped the first {start:,} rows of each run, as asked."
    if not count:
        return ""
    return (
        f"Dropped the first {_SETTLING:.0%} of each run with a growing bias, {count:,} of {stored:,} rows; "
        "--start changes that."
    )
