"""From COLVAR tables to weighted frames: which tables are of one run, and which of their rows count."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.columns import bias_components, finite_column, variable_columns
from pcavars.energy.records.joining import matching_rows
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.accounts import listed_biases
from pcavars.energy.reweighting.series import (
    FEWEST_ROWS,
    SETTLING,
    common_domains,
    describe_early_rows,
    describe_start,
    exponentials,
    refuse_copies,
    rows_from,
    split_into_series,
    using_columns,
)
from pcavars.energy.reweighting.sources import FilePart
from pcavars.energy.reweighting.stated import stated_frames, states_its_weighing
from pcavars.energy.reweighting.weighing import weigh
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.energy.runs.reading import read_run
from pcavars.energy.runs.run import BiasedRun
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import LONGEST_PAUSE, setbacks, spacing
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing


class _RunFiles(NamedTuple):
    """The main `table` of one run, the `others` that it printed, and its `input`, if the user named one."""

    table: Colvar
    others: list[Colvar]
    input: Path | None


def weigh_tables(
    tables: Sequence[Colvar], columns: Sequence[str], request: ReweightingRequest, start: int | None
) -> WeightedFrames:
    """Read the biases of some COLVAR tables, and weigh their rows.

    Args:
        tables: Those of all runs. A run may have several, side by side or one after another.
        columns: The columns that an estimate will use, which each run must have. There may be none.
        request: What the user says of the runs.
        start: The first row of each run to use. With None, a run whose bias grows loses its first fifth.
    """
    refuse_copies(tables)
    if any(map(states_its_weighing, tables)) and not request.columns:
        return using_columns(stated_frames(tables, request, start), columns)
    grouped = _group_by_run(tables, columns or _commonest_variable(tables), request)
    runs, parts = zip(*_read_runs(grouped, columns, request, start or 0), strict=True)
    _require_usable(runs, columns)
    if start is None:
        settled = [_without_early_rows(run) for run in runs]
        n_stored = sum(len(run.frames) for run in runs)
        dropped = describe_early_rows(n_stored - sum(len(run.frames) for run in settled), n_stored)
    else:
        settled = list(runs)
        dropped = describe_start(start)
    logs, weighing, assumptions = weigh(settled, request)
    sources = tuple(replace(source, parts=files) for source, files in zip(weighing.runs, parts, strict=True))
    weighing = replace(weighing, runs=sources, dropped=dropped)
    frames = WeightedFrames(
        thermal_energy=runs[0].thermal_energy,
        unit=runs[0].unit.of_results,
        biases=listed_biases([run.biases for run in runs]),
        assumptions=tuple(assumptions),
        series=split_into_series(weighing, [run.frames.rows for run in settled], exponentials(logs)),
        domains={},
        weighing=weighing,
    )
    return using_columns(frames, columns)


def _require_usable(runs: Sequence[BiasedRun], columns: Sequence[str]) -> None:
    """Raise unless all runs have these columns, with the same periods and with finite values also in early rows."""
    common_domains([run.table for run in runs], columns)
    for run in runs:
        for name in columns:
            finite_column(run.table, run.frames.rows, name)


def _commonest_variable(tables: Sequence[Colvar]) -> list[str]:
    """Return a list of the one CV that the most tables have; an empty one if they have no CV."""
    counts = Counter(name for table in tables for name in variable_columns(table.names))
    return [name for name, _ in counts.most_common(1)]


def _group_by_run(tables: Sequence[Colvar], columns: Sequence[str], request: ReweightingRequest) -> list[_RunFiles]:
    """Group tables by the run that printed them.

    A table that lacks the `columns`, or repeats another's, is a further one of some run: the file of its bias.
    """
    inputs = request.inputs_for(len(tables))
    main = _main_tables(tables, columns)
    runs = [_RunFiles(tables[number], [], inputs[number]) for number in main]
    for number, table in enumerate(tables):
        if number in main:
            continue
        owner = _find_owner(table, [run.table for run in runs], columns)
        run = runs[owner]
        if bias_components(table.names) and not bias_components(run.table.names):  # it leads to the run's input
            runs[owner] = _RunFiles(table, [run.table, *run.others], inputs[number])
        else:
            run.others.append(table)
    return runs


def _main_tables(tables: Sequence[Colvar], columns: Sequence[str]) -> list[int]:
    """Return the number of one table for each run: the first that has the `columns`, or else the first of them."""
    candidates = [number for number, table in enumerate(tables) if set(columns) <= set(table.names)]
    if not candidates:
        candidates = [number for number, table in enumerate(tables) if columns[0] in table.names]
    if not candidates:
        candidates = list(range(len(tables)))
    main = []
    for place, number in enumerate(candidates):
        if not any(_is_same_run(tables[number], tables[earlier]) for earlier in candidates[:place]):
            main.append(number)
    return main


def _is_same_run(table: Colvar, other: Colvar) -> bool:
    """Return whether two tables with other columns have the same rows. A first row in common proves nothing."""
    if table.names == other.names:
        return False
    partners = matching_rows(table, other)
    return partners is not None and bool(np.count_nonzero(partners >= 0) >= FEWEST_ROWS)


def _find_owner(table: Colvar, main_tables: Sequence[Colvar], columns: Sequence[str]) -> int:
    """Return the number of the main table whose run also printed `table`, which may lack some of the `columns`.

    The times must match. Among several such tables the folder decides, and then the endings of the files' names.
    """
    path = Path(table.file)
    paths = [Path(main.file) for main in main_tables]
    owners = [number for number, main in enumerate(main_tables) if matching_rows(main, table) is not None]
    owners = [number for number in owners if paths[number].parent.resolve() == path.parent.resolve()] or owners
    owners = [number for number in owners if paths[number].suffixes == path.suffixes] or owners
    if len(owners) != 1:
        raise PcavarsError(
            f"{table.file} has no column {listing(name for name in columns if name not in table.names)}; it has "
            f"{listing(table.names, 20)}. Nor do its times and its name show it to be of one other file's run"
        )
    return owners[0]


def _read_runs(
    grouped: Sequence[_RunFiles], columns: Sequence[str], request: ReweightingRequest, start: int
) -> Iterator[tuple[BiasedRun, list[FilePart]]]:
    """Read the biases of each run from its row `start` on. Yield the run, and the files that hold its rows.

    A file whose clock goes on where that of the one before ends is the same run, under the same growing bias.
    """

    def read(files: _RunFiles) -> BiasedRun:
        """Read the run that printed these tables."""
        return read_run(files.table, rows_from(files.table, start), request, files.input, columns, files.others)

    def read_continued(files: _RunFiles, first_part: BiasedRun, first_length: int) -> BiasedRun | None:
        """Read two parts as one run; or return None if the files of the `first_part` do not cover the second."""
        try:
            whole = read(files)
        except PcavarsError:  # each part may have hills of its own
            return None
        if (whole.description is None) != (first_part.description is None) or whole.frames.rows[-1] < first_length:
            return None
        return whole

    current = grouped[0]
    run = read(current)
    parts = [FilePart(current.table.file, 0)]
    for following in grouped[1:]:
        if run.grows and not request.repeats and not current.others and _continues(current.table, following.table):
            joined = current._replace(table=_appended(current.table, following.table))
            continued = read_continued(joined, run, len(current.table.values))
            if continued is not None:
                parts.append(FilePart(following.table.file, len(joined.table.values) - len(following.table.values)))
                current = joined
                run = continued
                continue
        yield run, parts
        current = following
        run = read(current)
        parts = [FilePart(current.table.file, 0)]
    yield run, parts


def _continues(earlier: Colvar, later: Colvar) -> bool:
    """Return whether the `later` table has the columns of the `earlier`, and a clock that goes on where that ends."""
    if earlier.names != later.names or earlier.times is None or later.times is None:
        return False
    return bool(0 <= later.times[0] - earlier.times[-1] < LONGEST_PAUSE * spacing(earlier.times))


def _appended(earlier: Colvar, later: Colvar) -> Colvar:
    """Join two parts of a run into one table. A time that both have is taken from the `later`."""
    is_before = earlier.column("time") < later.column("time")[0]
    return earlier._replace(values=np.concatenate([earlier.values[is_before], later.values]))


def _without_early_rows(run: BiasedRun) -> BiasedRun:
    """Drop the first fifth of a run whose bias grows, and of each further run that follows in the same file."""
    if not run.grows:
        return run
    rows = run.frames.rows
    parts = np.split(rows, np.searchsorted(rows, _fresh_starts(run)))
    kept = [part[int(SETTLING * len(part)) :] for part in parts]
    if len(kept) == 1:
        return run.on_rows(kept[0])
    return run.on_rows(np.concatenate(kept))


def _fresh_starts(run: BiasedRun) -> Ints:
    """Return the rows of a run's table at which the clock starts again, and the growing bias is as in the first."""
    times = run.table.times
    energies = [bias.energy for bias in run.weighed if bias.grows and bias.energy is not None]
    if times is None or not energies:
        return np.zeros(0, np.int64)
    starts = setbacks(times) + 1
    return starts[energies[0][starts] == energies[0][0]]
