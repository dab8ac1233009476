"""The lines of a COLVAR file: its '#! FIELDS' and '#! SET' lines, and its rows of numbers."""

import math
import re
from collections.abc import Iterable

import numpy as np

from pcavars.io.formats.text import is_number, parse_numbers
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, listing, warn

FIELDS_LINE = re.compile(r"\s*#!\s*FIELDS\s", re.IGNORECASE)
SET_LINE = re.compile(r"\s*#!\s*SET\s+(?P<name>\S+)\s+(?P<value>\S+)")
_MULTIPLE_OF_PI = re.compile(r"(?P<sign>[-+]?)(?P<factor>\d+\.?\d*)?\*?pi", re.IGNORECASE)
ROWS_AT_ONCE = 4096
_ROWS_COMPARED = 20  # at the end of a table, to tell whether its last number is cut short


class ColvarParser:
    """Gathers the header and the rows of one COLVAR file, through any restarts.

    Attributes:
        path: the file, as errors name it.
        names: the columns of its first header.
        order: where each of those stands in the rows under the latest header.
        settings: what its '#! SET' lines say.
        bounds: the numbers of those settings that start with "min_" or "max_".
        blocks: the rows that are parsed, in arrays (rows, columns).
        pending: the rows that are not yet parsed, each with the number of its line.
        restarts: for each further header, how many rows came before it.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.names: tuple[str, ...] = ()
        self.order: list[int] = []
        self.settings: dict[str, str] = {}
        self.bounds: dict[str, float] = {}
        self.blocks: list[Floats] = []
        self.pending: list[tuple[int, str]] = []
        self.restarts: list[int] = []

    def read(self, entries: Iterable[str | Floats]) -> None:
        """Take in the whole file: its lines, and arrays of numbers that stand for as many lines as they have rows."""
        pending = self.pending
        number = 0
        for entry in entries:
            number += 1
            if not isinstance(entry, str):
                self._add_block(entry, number)
                number += len(entry) - 1
                continue
            line = entry
            if "#" in line:
                line = self._take_comment(line, number)
            if not line.strip():
                continue
            if not self.names:
                self._refuse_data_before_header(line, number)
                continue
            if len(pending) >= ROWS_AT_ONCE:
                self._parse_pending()
            pending.append((number, line))
        self._drop_last_row_if_cut()
        self._parse_pending()
        if not self.blocks:
            raise PcavarsError(f"{self.path}: expected a '#! FIELDS time ...' line and rows of numbers, found no rows")

    def values(self) -> Floats:
        """Join all rows into one array (T, columns)."""
        values = np.empty((self._count_parsed_rows(), len(self.names)), order="F")  # most readers want whole columns
        return np.concatenate(self.blocks, out=values)

    def periods(self) -> Floats:
        """Return the period of each column: the distance between its two bounds, or zero if it lacks one."""
        lows = [self.bounds.get(f"min_{name}", math.nan) for name in self.names]
        highs = [self.bounds.get(f"max_{name}", math.nan) for name in self.names]
        return np.abs(np.nan_to_num([high - low for low, high in zip(lows, highs, strict=True)]))

    def _add_block(self, block: Floats, number: int) -> None:
        """Add rows (rows, columns) that are parsed already, and that start at the line `number`."""
        self._parse_pending()
        if block.shape[1] != len(self.names):
            problem = f"expected {len(self.names)} columns, found {block.shape[1]}"
            raise error_at(self.path, number, f"{problem}. Mend the file")
        self.blocks.append(block.T[self.order].T)

    def _take_comment(self, line: str, number: int) -> str:
        """Act on the header or setting in the comment of line `number`, if any. Return the row before it, or ""."""
        row, _, comment = line.partition("#")
        comment = "#" + comment
        if header := FIELDS_LINE.match(comment):
            self._start_part(tuple(comment[header.end() :].split()), row, number)
            return ""
        if setting := SET_LINE.match(comment):
            name, value = setting.groups()
            self.settings[name] = value
            if name.startswith(("min_", "max_")):
                self.bounds[name] = checked_bound(value, self.path, number)
        return row

    def _start_part(self, fields: tuple[str, ...], text_before: str, number: int) -> None:
        """Begin the rows under a header with these `fields`, which follows `text_before` on the line `number`."""
        if not text_before.strip():
            self._drop_last_row_if_cut()
        elif self.names:
            warn(f"{self.path}, line {number}: dropped a line that was cut short before a restart")
        self._parse_pending()
        if self.blocks:
            self.restarts.append(self._count_parsed_rows())
        self.names = self.names or fields
        self.order = _column_order(self.names, fields, self.path, number)

    def _refuse_data_before_header(self, line: str, number: int) -> None:
        """Raise if a line before the first '#! FIELDS' is a row of numbers or the heading of an .xvg file."""
        words = line.split()
        if words[0].startswith("@"):
            raise error_at(
                self.path,
                number,
                "this is a GROMACS .xvg table, which gives neither PLUMED's labels nor which columns are periodic. "
                "Replace its '@' lines by '#! FIELDS time name ...', with '#! SET min_name' and 'max_name' for angles",
            )
        if is_number(words[0]) and is_number(words[-1]):
            raise error_at(self.path, number, "found numbers before any '#! FIELDS time name ...' line. Add that line")

    def _drop_last_row_if_cut(self) -> None:
        """Drop the last pending row, with a warning, if a killed run has cut it short."""
        if self.pending and _ends_with_cut_row(self.pending, len(self.names)):
            number, _ = self.pending.pop()
            warn(f"{self.path}, line {number}: dropped a line that was cut short")

    def _parse_pending(self) -> None:
        """Parse the pending rows into one more block, with the columns in the order of the first header."""
        if self.pending:
            self.blocks.append(_parse_rows(self.pending, len(self.names), self.path)[:, self.order])
            self.pending.clear()

    def _count_parsed_rows(self) -> int:
        """Count the rows in all blocks."""
        return sum(map(len, self.blocks))


def parse_bound(word: str) -> float:
    """Convert a number, or a multiple of pi such as "-pi" or "2*pi", to a float. Anything else raises a ValueError."""
    multiple = _MULTIPLE_OF_PI.fullmatch(word)
    if not multiple:
        return float(word)
    factor = multiple["factor"] or "1"
    return float(multiple["sign"] + factor) * math.pi


def checked_bound(word: str, path: PathLike, number: int) -> float:
    """Convert a finite number or a multiple of pi to a float, or raise an error that names the line `number`."""
    if not is_number(word) and not _MULTIPLE_OF_PI.fullmatch(word):
        raise error_at(path, number, f"expected a number or a multiple of pi as the bound, found {excerpt(word)}")
    return parse_bound(word)


def _column_order(names: tuple[str, ...], fields: tuple[str, ...], path: PathLike, number: int) -> list[int]:
    """Return where each of a table's `names` stands among the `fields` of the header on line `number`.

    Raise unless that header has the same columns, with printable names.
    """
    for name in fields:
        if not name.isprintable():
            raise error_at(path, number, f"expected a name, found {excerpt(name)}. Delete its control characters")
    if not fields or sorted(fields) != sorted(names):
        found = listing(fields) or "none"
        raise error_at(path, number, f"expected the columns {listing(names)}, found {found}. Split the file here")
    if fields == names:  # also right if a name is repeated
        return list(range(len(names)))
    return [fields.index(name) for name in names]


def _ends_with_cut_row(rows: list[tuple[int, str]], n_columns: int) -> bool:
    """Return whether the last of these numbered rows lacks columns, or ends inside a number that others write whole."""
    _, last_row = rows[-1]
    words = last_row.split()
    if len(words) != n_columns or last_row.endswith("\n"):
        return len(words) < n_columns
    if not is_number(words[-1]):
        return "n" not in words[-1].lower()  # nan and inf are whole words
    last_words = [row.split()[-1] for _, row in rows[-_ROWS_COMPARED:]]
    *earlier_decimals, decimals = (len(word.partition(".")[2]) for word in last_words)
    return len(set(earlier_decimals)) == 1 and decimals < earlier_decimals[0]


def _parse_rows(lines: list[tuple[int, str]], n_columns: int, path: PathLike) -> Floats:
    """Parse numbered lines into numbers (lines, n_columns), with nan and inf allowed. An error names the bad line."""
    try:
        rows = np.loadtxt([line for _, line in lines], ndmin=2, comments=None)
        if rows.shape == (len(lines), n_columns):
            return rows
    except ValueError:
        pass
    for number, line in lines:
        words = line.split()
        if len(words) != n_columns:
            raise error_at(path, number, f"expected {n_columns} columns, found {len(words)}. Mend or delete the line")
        parse_numbers([word for word in words if word.lower().lstrip("+-") not in ("nan", "inf")], path, number)
    return np.array([line.split() for _, line in lines], dtype=float)
