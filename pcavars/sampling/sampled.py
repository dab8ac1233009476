"""From COLVAR tables to weighted series of frames: what a free energy is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcavars.core.timeline import as_index, setbacks, spacing
from pcavars.formats.colvar import Colvar
from pcavars.sampling.run_bias import BiasRequest, RunBias
from pcavars.sampling.states import Domains, Values
from pcavars.sampling.weighing import Weighing, weigh
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_SETTLING = 0.2  # the share of a run that is dropped while its bias grows fast
_FEWEST_ROWS = 4


class Series(NamedTuple):
    """One walker's `rows` of the table of a `run`, with their `weights` and the `values` of the columns in use.

    breaks: the places among them at which the clock starts again.
    """

    run: int
    rows: Ints
    weights: Floats
    values: Values
    breaks: Ints


@dataclass(frozen=True, eq=False)
class Sampled:
    """The weights of all `series` sum to one. `dropped` says in words which rows were left out, if any."""

    weighing: Weighing
    series: list[Series]
    domains: Domains
    dropped: str

    @property
    def n_frames(self) -> int:
        return sum(len(series.rows) for series in self.series)

    @property
    def strata(self) -> list[list[int]]:
        """The series that share a normalisation; or each window alone."""
        if self.weighing.combination == "windows":
            return [[n] for n in range(len(self.series))]
        return [[n for n, series in enumerate(self.series) if series.run in group] for group in self.weighing.groups]

    def periods(self, names: Sequence[str]) -> Floats:
        return np.array([np.ptp(self.domains[name] or 0.0) for name in names])


def weigh_tables(
    tables: Sequence[Colvar], columns: Sequence[str], request: BiasRequest, start: int | None, are_walkers: bool
) -> Sampled:
    domains = _domains(tables, columns)
    _refuse_copies(tables)
    runs = _joined([RunBias(table, _rows_from(table, start or 0), request) for table in tables], start or 0)
    rows = [_settled(run) if start is None and run.is_adaptive else run.rows for run in runs]
    values = [{name: run.finite(name) for name in columns} for run in runs]
    weighing = weigh(runs, rows, are_walkers)
    top = max(logs.max() for logs in weighing.log_weights)
    weights = [np.exp(logs - top) for logs in weighing.log_weights]
    total, series = sum(own.sum() for own in weights), []
    for n, (run, used) in enumerate(zip(runs, rows, strict=True)):
        walkers, times = run.table.walkers(), run.table.times
        is_one = len(walkers) == 1 or weighing.combination == "windows"
        for places in [slice(None)] if is_one else [np.isin(used, walker) for walker in walkers]:
            if len(own := used[places]):
                breaks = own[:0] if times is None else setbacks(times[as_index(own)]) + 1
                chosen = {name: column[as_index(own)] for name, column in values[n].items()}
                series.append(Series(n, own, weights[n][places] / total, chosen, breaks))
    return Sampled(weighing, series, domains, _describe_dropped(runs, rows, start))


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


def _joined(runs: list[RunBias], start: int) -> list[RunBias]:
    """A file whose clock goes on where that of the one before ends is the same run, under the same growing bias."""
    joined = runs[:1]
    for run in runs[1:]:
        earlier, later = joined[-1].table, run.table
        ours, theirs = earlier.times, later.times
        is_alike = joined[-1].is_adaptive and earlier.names == later.names
        if is_alike and ours is not None and theirs is not None and 0 <= theirs[0] - ours[-1] < 1.5 * spacing(ours):
            table = earlier._replace(values=np.concatenate([earlier.values[ours < theirs[0]], later.values]))
            joined[-1] = RunBias(table, _rows_from(table, start), run.request)
        else:
            joined.append(run)
    return joined


def _settled(run: RunBias) -> Ints:
    """Without the early rows, also of further walkers that follow in the same file and start with the same bias."""
    times, bias = run.table.times, next(term.applied for term in run.terms if term.kind == "adaptive")
    starts = run.rows[:0] if times is None else setbacks(times) + 1
    parts = np.split(run.rows, starts[bias[starts] == bias[0]])
    kept = [part[int(_SETTLING * len(part)) :] for part in parts]
    return kept[0] if len(kept) == 1 else np.concatenate(kept)


def _describe_dropped(runs: Sequence[RunBias], rows: Sequence[Ints], start: int | None) -> str:
    stored = sum(len(run.table.values) for run in runs)
    count = stored - sum(map(len, rows))
    if not count:
        return ""
    if start is not None:
        return f"Dropped the first {start:,} rows of each run, as asked."
    return (
        f"Dropped the first {_SETTLING:.0%} of each run with a growing bias, {count:,} of {stored:,} rows; "
        "--start changes that."
    )
