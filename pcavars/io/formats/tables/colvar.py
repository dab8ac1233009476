"""PLUMED's COLVAR tables, and the same columns as CSV or .npy."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables import number_blocks, spreadsheet
from pcavars.io.formats.tables.column_titles import WALKER_COLUMNS as WALKER_COLUMNS
from pcavars.io.formats.tables.column_titles import CaselessNames
from pcavars.io.formats.text import existing, first_lines, format_suffix, is_number, parse_numbers, stream_lines
from pcavars.io.timeline import interleaved_walkers, stretches
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, listing, number_of, warn
from pcavars.support.output import Content

_FIELDS = re.compile(r"\s*#!\s*FIELDS\s", re.IGNORECASE)
_SETTING = re.compile(r"\s*#!\s*SET\s+(\S+)\s+(\S+)")
_MULTIPLE_OF_PI = re.compile(r"([-+]?)(\d+\.?\d*)?\*?pi", re.IGNORECASE)
_ROWS_AT_ONCE = 4096


class Colvar(NamedTuple):
    """`values` (T, columns), and `periods` (columns,), zero for a column that is not periodic.

    settings: what its '#! SET name value' lines say. restarts: the rows that follow a further header.
    """

    file: str
    names: tuple[str, ...]
    values: Floats
    periods: Floats
    settings: Mapping[str, str] = {}
    restarts: tuple[int, ...] = ()

    def slots(self, names: Sequence[str]) -> list[int]:
        missing = [name for name in names if name not in self.names]
        if missing:
            raise PcavarsError(f"{self.file} has no column {listing(missing)}; it has {listing(self.names, 20)}")
        return [self.names.index(name) for name in names]

    def column(self, name: str) -> Floats:
        return self.values[:, self.slots([name])[0]]

    def optional(self, name: str) -> Floats | None:
        return self.column(name) if name in self.names else None

    def domain(self, name: str) -> tuple[float, float] | None:
        """The ends of a periodic column."""
        period = self.periods[self.slots([name])[0]]
        low = _bound(self.settings.get(f"min_{name}", "0"), self.file, 0) if period else 0.0
        return (low, low + period) if period else None

    @property
    def times(self) -> Floats | None:
        return self.optional("time")

    @property
    def has_ps(self) -> bool:
        """Whether it has times, and does not say that they count frames."""
        return "time" in self.names and self.settings.get("time_unit", "ps") == "ps"

    def walkers(self) -> list[Ints]:
        """The rows of each walker that a column or repeated times tell apart; one entry if there are none."""
        numbers = next((self.column(name) for name in self.names if name.lower() in WALKER_COLUMNS), None)
        if numbers is not None:
            return [np.flatnonzero(numbers == number) for number in dict.fromkeys(numbers.tolist())]
        return [np.arange(len(self.values))] if self.times is None else interleaved_walkers(self.times)


def is_colvar(path: PathLike) -> bool:
    """Whether this is a table of numbers, also one that `read_colvar` must refuse, and no topology or trajectory."""
    lines = first_lines(path)
    if any(_FIELDS.match(line) for line in lines) or format_suffix(path) == ".xvg" or _is_spreadsheet(path):
        return True
    rows = [line.split() for line in lines[:-1] if line.strip() and not line.lstrip().startswith("#")][:20]
    return (
        len(rows) > 1
        and len(rows[0]) > 1
        and all(len(row) == len(rows[0]) and is_number(row[0]) and is_number(row[-1]) for row in rows)
    )


class ColvarHeader(NamedTuple):
    names: tuple[str, ...]
    settings: Mapping[str, str]


def header_of(lines: Sequence[str]) -> ColvarHeader:
    """The first '#! FIELDS' line and the '#! SET' lines among a file's first lines; empty if it has none."""
    comments = [line for line in lines if "#!" in line]
    names = next((line[found.end() :].split() for line in comments if (found := _FIELDS.match(line))), ())
    return ColvarHeader(tuple(names), {found[1]: found[2] for line in comments if (found := _SETTING.match(line))})


def table_fields(path: PathLike) -> tuple[str, ...]:
    """The names of the columns, without reading the rows; none if the file does not start with a '#! FIELDS' line."""
    return header_of(first_lines(path)).names


def read_colvar(path: PathLike, keep_repeats: bool = False) -> Colvar:
    """Read a table, through restarts. Rows that a restart computed again and a last line cut short are dropped."""
    table = None
    if existing(path).stat().st_size > number_blocks.LONG and table_fields(path):
        with suppress(number_blocks.NotPlainError):
            table = _table(path, number_blocks.lines_and_blocks(Path(path)))
    elif _is_spreadsheet(path):
        table = _table(path, spreadsheet.lines_and_blocks(path))
        table = table._replace(names=CaselessNames(table.names))
    table = table or _table(path, stream_lines(path))
    return table if keep_repeats else _without_repeats(table)


def _table(path: PathLike, entries: Iterator[str | Floats]) -> Colvar:
    """From lines, and arrays that stand for as many lines as they have rows."""
    names: tuple[str, ...] = ()
    order: list[int] = []
    settings: dict[str, str] = {}
    bounds: dict[str, float] = {}
    blocks: list[Floats] = []
    pending: list[tuple[int, str]] = []

    def flush(last: bool) -> None:
        if last and pending and _is_cut(pending, len(names)):
            warn(f"{path}, line {pending.pop()[0]}: dropped a line that was cut short")
        if pending:
            blocks.append(_rows(pending, len(names), path)[:, order])
            pending.clear()

    number, restarts = 0, []
    for line in entries:
        number += 1
        if not isinstance(line, str):
            flush(last=False)
            if line.shape[1] != len(names):
                raise error_at(path, number, f"expected {len(names)} columns, found {line.shape[1]}. Mend the file")
            blocks.append(line.T[order].T)
            number += len(line) - 1
            continue
        if "#" in line:
            line, _, comment = line.partition("#")
            if header := _FIELDS.match("#" + comment):
                if line.strip() and names:
                    warn(f"{path}, line {number}: dropped a line that was cut short before a restart")
                flush(last=not line.strip())
                fields = tuple(comment[header.end() - 1 :].split())
                if blocks:
                    restarts.append(sum(map(len, blocks)))
                names = names or fields
                order = _column_order(names, fields, path, number)
                continue
            if setting := _SETTING.match("#" + comment):
                settings[setting[1]] = setting[2]
                if setting[1].startswith(("min_", "max_")):
                    bounds[setting[1]] = _bound(setting[2], path, number)
        if line.strip() and names:
            if len(pending) >= _ROWS_AT_ONCE:
                flush(last=False)
            pending.append((number, line))
        elif line.lstrip().startswith("@"):
            raise error_at(
                path,
                number,
                "this is a GROMACS .xvg table, which gives neither PLUMED's labels nor which columns are periodic. "
                "Replace its '@' lines by '#! FIELDS time name ...', with '#! SET min_name' and 'max_name' for angles",
            )
        elif line.strip() and is_number(line.split()[0]) and is_number(line.split()[-1]):
            raise error_at(path, number, "found numbers before any '#! FIELDS time name ...' line. Add that line")
    flush(last=True)
    if not blocks:
        raise PcavarsError(f"{path}: expected a '#! FIELDS time ...' line and rows of numbers, found no rows")
    periods = [bounds.get(f"max_{name}", math.nan) - bounds.get(f"min_{name}", math.nan) for name in names]
    values = np.empty((sum(map(len, blocks)), len(names)), order="F")  # most readers want whole columns
    later = tuple(dict.fromkeys(row for row in restarts if row < len(values)))
    return Colvar(str(path), names, np.concatenate(blocks, out=values), np.abs(np.nan_to_num(periods)), settings, later)


def format_colvar(
    names: Sequence[str],
    blocks: Iterable[Floats],
    csv: bool = False,
    time_unit: str = "ps",
    settings: Mapping[str, str] | None = None,
) -> Iterator[str]:
    """A header, and blocks of rows (T, columns) with ten significant digits. A COLVAR names any time unit but ps."""
    yield ",".join(names) + "\n" if csv else f"#! FIELDS {' '.join(names)}\n"
    if not csv and time_unit != "ps":
        yield f"#! SET time_unit {time_unit}\n"
    yield from (f"#! SET {name} {value}\n" for name, value in (settings or {}).items())
    template = ("," if csv else " ").join(["%.10g"] * len(names)) + "\n"
    for block in blocks:
        for start in range(0, len(block), _ROWS_AT_ONCE):
            rows = block[start : start + _ROWS_AT_ONCE]
            yield (template * len(rows)) % tuple(rows.ravel().tolist())


def table_content(path: Path, names: Sequence[str], blocks: Iterable[Floats], time_unit: str = "ps") -> Content:
    """A table in the format that the path's extension asks for: .npy, .csv, else COLVAR."""
    if path.suffix.lower() != ".npy":
        return format_colvar(names, blocks, csv=path.suffix.lower() == ".csv", time_unit=time_unit)

    def save(file: Path) -> None:
        with file.open("wb") as stream:
            np.save(stream, np.concatenate(list(blocks)))

    return save


def _column_order(names: tuple[str, ...], fields: tuple[str, ...], path: PathLike, number: int) -> list[int]:
    for name in (name for name in fields if not name.isprintable()):
        raise error_at(path, number, f"expected a name, found {excerpt(name)}. Delete its control characters")
    if not fields or sorted(fields) != sorted(names):
        raise error_at(
            path,
            number,
            f"expected the columns {listing(names)}, found {listing(fields) or 'none'}. Split the file here",
        )
    return list(range(len(names))) if fields == names else [fields.index(name) for name in names]


def _is_cut(rows: list[tuple[int, str]], width: int) -> bool:
    """Whether the last row lacks columns, or ends inside a number that the rows before it write in full."""
    words = rows[-1][1].split()
    if len(words) != width or rows[-1][1].endswith("\n"):
        return len(words) < width
    decimals = [len(line.split()[-1].partition(".")[2]) for _, line in rows[-20:]]
    if not is_number(words[-1]):
        return "n" not in words[-1].lower()  # nan and inf are whole words
    return len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]


def _rows(lines: list[tuple[int, str]], width: int, path: PathLike) -> Floats:
    try:
        rows = np.loadtxt([line for _, line in lines], ndmin=2, comments=None)
        if rows.shape == (len(lines), width):
            return rows
    except ValueError:
        pass
    for number, line in lines:
        words = line.split()
        if len(words) != width:
            raise error_at(path, number, f"expected {width} columns, found {len(words)}. Mend or delete the line")
        parse_numbers([word for word in words if word.lower().lstrip("+-") not in ("nan", "inf")], path, number)
    return np.array([line.split() for _, line in lines], dtype=float)


def _is_spreadsheet(path: PathLike) -> bool:
    """Excel saves its 'Unicode text', which has tabs, as .txt."""
    suffix = format_suffix(path)
    if suffix not in (*spreadsheet.SUFFIXES, ".txt") or any(map(_FIELDS.match, lines := first_lines(path))):
        return False
    return suffix != ".txt" or any("\t" in line for line in lines)


def _without_repeats(table: Colvar) -> Colvar:
    """A restart from a checkpoint replaces the rows that were written after it."""
    times = table.times
    if times is None or (times[1:] > times[:-1]).all() or len(table.walkers()) > 1:
        return table
    if len(times) > 2 and times[0] == times[1] < times[2]:  # sander's first run computes step 0 twice
        return _without_repeats(_on_rows(table, np.arange(1, len(times))))
    others = [slot for slot, name in enumerate(table.names) if name != "time"]
    kept = np.concatenate(stretches(times, lambda rows: np.nan_to_num(table.values[rows[:, None], others])))
    if len(kept) == len(times):
        return table
    warn(f"{table.file}: dropped {number_of(len(times) - len(kept), 'row')} whose times a restart repeats")
    return _on_rows(table, kept)


def _on_rows(table: Colvar, rows: Ints) -> Colvar:
    return table._replace(values=table.values[rows], restarts=tuple(np.searchsorted(rows, table.restarts).tolist()))


def parse_bound(word: str) -> float:
    """A number, or a multiple of pi. Anything else raises a ValueError."""
    if multiple := _MULTIPLE_OF_PI.fullmatch(word):
        return float(multiple[1] + (multiple[2] or "1")) * math.pi
    return float(word)


def _bound(word: str, path: PathLike, number: int) -> float:
    if not is_number(word) and not _MULTIPLE_OF_PI.fullmatch(word):
        raise error_at(path, number, f"expected a number or a multiple of pi as the bound, found {excerpt(word)}")
    return parse_bound(word)
