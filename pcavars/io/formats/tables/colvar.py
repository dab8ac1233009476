"""PLUMED's COLVAR tables, and the same columns as CSV or .npy."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables import number_blocks, spreadsheet
from pcavars.io.formats.tables.column_titles import WALKER_COLUMNS as WALKER_COLUMNS
from pcavars.io.formats.tables.column_titles import CaselessNames
from pcavars.io.formats.tables.colvar_syntax import FIELDS_LINE, ROWS_AT_ONCE, SET_LINE, ColvarParser, checked_bound
from pcavars.io.formats.tables.colvar_syntax import parse_bound as parse_bound
from pcavars.io.formats.text import existing, first_lines, format_suffix, is_number, stream_lines
from pcavars.io.timeline import interleaved_walkers, stretches
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, listing, number_of, warn
from pcavars.support.output import Content

_ROWS_PROBED = 20  # of a file without a header, to tell whether it is a table


class Colvar(NamedTuple):
    """A table of T rows with named columns, as in PLUMED's COLVAR files.

    Attributes:
        file: where it came from, as messages name it.
        names: the name of each column.
        values: (T, columns) its numbers.
        periods: (columns,) the period of each column; zero for one that is not periodic.
        settings: what its '#! SET name value' lines say.
        restarts: the rows that follow a further header.
    """

    file: str
    names: tuple[str, ...]
    values: Floats
    periods: Floats
    settings: Mapping[str, str] = {}
    restarts: tuple[int, ...] = ()

    def slots(self, names: Sequence[str]) -> list[int]:
        """Return the indices of the columns with these names. Raise if the table lacks one."""
        missing = [name for name in names if name not in self.names]
        if missing:
            raise PcavarsError(f"{self.file} has no column {listing(missing)}; it has {listing(self.names, 20)}")
        return [self.names.index(name) for name in names]

    def column(self, name: str) -> Floats:
        """Return the values (T,) of the column with this name. Raise if the table lacks it."""
        (slot,) = self.slots([name])
        return self.values[:, slot]

    def optional(self, name: str) -> Floats | None:
        """Return the values (T,) of the column with this name, or None if the table lacks it."""
        if name not in self.names:
            return None
        return self.column(name)

    def domain(self, name: str) -> tuple[float, float] | None:
        """Return the lower and the upper end of a periodic column, or None if it is not periodic."""
        (slot,) = self.slots([name])
        period = self.periods[slot]
        if not period:
            return None
        low = checked_bound(self.settings.get(f"min_{name}", "0"), self.file, 0)
        return low, low + period

    @property
    def times(self) -> Floats | None:
        """The column "time" (T,), or None if the table has none."""
        return self.optional("time")

    @property
    def has_ps(self) -> bool:
        """Whether the table has times, and does not say that they count frames rather than ps."""
        return "time" in self.names and self.settings.get("time_unit", "ps") == "ps"

    def walkers(self) -> list[Ints]:
        """Return the rows of each walker that a column or repeated times tell apart; all rows as one if none do."""
        for name in self.names:
            if name.lower() in WALKER_COLUMNS:
                walker_of_row = self.column(name)
                return [np.flatnonzero(walker_of_row == walker) for walker in dict.fromkeys(walker_of_row.tolist())]
        if self.times is None:
            return [np.arange(len(self.values))]
        return interleaved_walkers(self.times)


class ColvarHeader(NamedTuple):
    """The header of a COLVAR file.

    Attributes:
        names: the columns on its '#! FIELDS' line.
        settings: what its '#! SET name value' lines say.
    """

    names: tuple[str, ...]
    settings: Mapping[str, str]


def is_colvar(path: PathLike) -> bool:
    """Return whether a file is a table of numbers, even one that `read_colvar` refuses, and no topology or frames."""
    lines = first_lines(path)
    if any(map(FIELDS_LINE.match, lines)) or format_suffix(path) == ".xvg" or _is_spreadsheet(path):
        return True
    whole_lines = lines[:-1]
    rows = [line.split() for line in whole_lines if line.strip() and not line.lstrip().startswith("#")][:_ROWS_PROBED]
    if len(rows) < 2 or len(rows[0]) < 2:
        return False
    return all(len(row) == len(rows[0]) and is_number(row[0]) and is_number(row[-1]) for row in rows)


def header_of(lines: Sequence[str]) -> ColvarHeader:
    """Parse the first '#! FIELDS' line and all '#! SET' lines among a file's first lines. What it lacks is empty."""
    comments = [line for line in lines if "#!" in line]
    names: tuple[str, ...] = ()
    for line in comments:
        if header := FIELDS_LINE.match(line):
            names = tuple(line[header.end() :].split())
            break
    settings = {setting["name"]: setting["value"] for setting in map(SET_LINE.match, comments) if setting}
    return ColvarHeader(names, settings)


def table_fields(path: PathLike) -> tuple[str, ...]:
    """Return the names of a table's columns without reading its rows; none if it starts with no '#! FIELDS' line."""
    return header_of(first_lines(path)).names


def read_colvar(path: PathLike, keep_repeats: bool = False) -> Colvar:
    """Read a COLVAR file or a spreadsheet, through any restarts. A last line that was cut short is dropped.

    So are rows that a restart computed again, unless `keep_repeats` is set.
    """
    table = _read_all_rows(path)
    if keep_repeats:
        return table
    return _without_repeats(table)


def format_colvar(
    names: Sequence[str],
    blocks: Iterable[Floats],
    csv: bool = False,
    time_unit: str = "ps",
    settings: Mapping[str, str] | None = None,
    comments: Iterable[str] = (),
) -> Iterator[str]:
    """Yield the text of a COLVAR file, or of a CSV file, in pieces. Numbers get ten significant digits.

    Args:
        names: the names of the columns.
        blocks: the rows, in arrays (rows, columns).
        time_unit: named in the header of a COLVAR file, unless it is ps.
        settings: values to write as '#! SET' lines.
        comments: lines of text, without line breaks, to write after those. A CSV file gets neither.
    """
    if csv:
        separator = ","
        yield ",".join(names) + "\n"
    else:
        separator = " "
        yield f"#! FIELDS {' '.join(names)}\n"
        if time_unit != "ps":
            yield f"#! SET time_unit {time_unit}\n"
        for name, value in (settings or {}).items():
            yield f"#! SET {name} {value}\n"
        for comment in comments:
            yield f"# {comment}\n"
    row_template = separator.join(["%.10g"] * len(names)) + "\n"
    for block in blocks:
        for start in range(0, len(block), ROWS_AT_ONCE):
            rows = block[start : start + ROWS_AT_ONCE]
            yield (row_template * len(rows)) % tuple(rows.ravel().tolist())


def table_content(
    path: Path,
    names: Sequence[str],
    blocks: Iterable[Floats],
    time_unit: str = "ps",
    settings: Mapping[str, str] | None = None,
    comments: Iterable[str] = (),
) -> Content:
    """Return what to write for a table, in the format that the path's extension asks for: .npy, .csv, else COLVAR.

    `blocks` are its rows, in arrays (rows, columns). Only a COLVAR file gets the `settings` and `comments` of
    `format_colvar`. The result is pieces of text, or for .npy a function that saves.
    """
    suffix = path.suffix.lower()
    if suffix != ".npy":
        return format_colvar(
            names, blocks, csv=suffix == ".csv", time_unit=time_unit, settings=settings, comments=comments
        )

    def save(file: Path) -> None:
        """Write all rows to this file as one NumPy array."""
        with file.open("wb") as stream:
            np.save(stream, np.concatenate(list(blocks)))

    return save


def _read_all_rows(path: PathLike) -> Colvar:
    """Read a table with the reader that suits it: that for long COLVAR files, for spreadsheets, or line by line."""
    if existing(path).stat().st_size > number_blocks.LONG and table_fields(path):
        with suppress(number_blocks.NotPlainError):
            return _parse_table(path, number_blocks.lines_and_blocks(Path(path)))
    elif _is_spreadsheet(path):
        table = _parse_table(path, spreadsheet.lines_and_blocks(path))
        return table._replace(names=CaselessNames(table.names))
    return _parse_table(path, stream_lines(path))


def _parse_table(path: PathLike, entries: Iterator[str | Floats]) -> Colvar:
    """Make a table from the lines of the COLVAR file `path`. An array among them stands for as many rows."""
    parser = ColvarParser(path)
    parser.read(entries)
    values = parser.values()
    restarts = tuple(dict.fromkeys(row for row in parser.restarts if row < len(values)))
    return Colvar(str(path), parser.names, values, parser.periods(), parser.settings, restarts)


def _is_spreadsheet(path: PathLike) -> bool:
    """Return whether a file is a .csv, a .tsv, or a .txt with tabs, and has no '#! FIELDS' line."""
    suffix = format_suffix(path)
    if suffix not in (*spreadsheet.SUFFIXES, ".txt"):
        return False
    lines = first_lines(path)
    if any(map(FIELDS_LINE.match, lines)):
        return False
    # Excel saves its 'Unicode text', which has tabs, as .txt.
    return suffix != ".txt" or any("\t" in line for line in lines)


def _without_repeats(table: Colvar) -> Colvar:
    """Drop the rows of a table whose times a restart from a checkpoint has written again, and warn of them."""
    times = table.times
    if times is None or (times[1:] > times[:-1]).all() or len(table.walkers()) > 1:
        return table
    if len(times) > 2 and times[0] == times[1] < times[2]:  # sander's first run computes step 0 twice
        return _without_repeats(_take_rows(table, np.arange(1, len(times))))
    other_columns = [slot for slot, name in enumerate(table.names) if name != "time"]
    kept = np.concatenate(stretches(times, lambda rows: np.nan_to_num(table.values[rows[:, None], other_columns])))
    if len(kept) == len(times):
        return table
    warn(f"{table.file}: dropped {number_of(len(times) - len(kept), 'row')} whose times a restart repeats")
    return _take_rows(table, kept)


def _take_rows(table: Colvar, rows: Ints) -> Colvar:
    """Return a table with only these rows, whose indices rise, and with its restarts counted in them."""
    restarts = tuple(np.searchsorted(rows, table.restarts).tolist())
    return table._replace(values=table.values[rows], restarts=restarts)
