"""The rows and cells of a table that a spreadsheet or a person saved, and what kind of thing a cell holds."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt

MISSING = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"))  # in lower case
OTHER_MARK = {".": ",", ",": "."}
# For each of these marks, a whole number whose thousands it may group.
GROUPED_BY = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?|inf)", re.IGNORECASE)
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}")
_SPREADSHEET_ERROR = re.compile(r"\s*#(?:N/A|[A-Z/0]+[!?])")


class SheetRow(NamedTuple):
    """One row of a spreadsheet.

    Attributes:
        line: the number, from 1, of its last line in the file. A quoted cell may span several.
        cells: the text of its cells. A comment is one cell.
    """

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the text in a column, from 0, without blanks around it; "" if the row ends before it."""
        return self.cells[column].strip() if column < len(self.cells) else ""

    def cells_in(self, columns: Sequence[int]) -> list[str]:
        """Return the text in each of these columns, without blanks around it; "" where the row ends before one."""
        return [self.cell(column) for column in columns]


def split_rows(lines: Iterable[str], separator: str, path: PathLike, lines_before: int = 0) -> Iterator[SheetRow]:
    """Split lines of the file `path` into rows of cells, heeding quotation marks. `lines_before` precede them there."""
    lines = (_as_one_cell(line) if "#" in line and is_comment(line) else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if "\n" in "".join(cells):
                _refuse_open_quote(cells, separator, path, lines_before + reader.line_num)
            yield SheetRow(lines_before + reader.line_num, cells)
    except csv.Error as error:
        cause = f"{error}. Is a quotation mark before this line left open?"
        raise error_at(path, lines_before + reader.line_num, cause) from None


def filled_rows(path: PathLike, separator: str) -> Iterator[SheetRow]:
    """Yield the rows of a spreadsheet that are neither blank nor comments."""
    return (row for row in split_rows(stream_lines(path), separator, path) if not is_blank_or_comment(row.cells))


def is_comment(line: str) -> bool:
    """Return whether a line starts with "#", and not with a spreadsheet's error such as #N/A or #DIV/0!."""
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)


def is_blank_or_comment(cells: list[str]) -> bool:
    """Return whether a row's cells are all blank, or are one comment."""
    return not "".join(cells).strip() or (len(cells) == 1 and is_comment(cells[0]))


def is_number_cell(cell: str) -> bool:
    """Return whether a cell looks like a number, with any decimal mark and grouping of digits, and not like a date."""
    return bool(_NUMBER.fullmatch(cell)) and not _DATE.fullmatch(cell)


def is_text_cell(cell: str) -> bool:
    """Return whether a cell holds neither a number nor a mark of a missing value."""
    return cell.lower() not in MISSING and not is_number_cell(cell)


def ambiguous_number_error(path: PathLike, line: int, cell: str) -> PcavarsError:
    """Make the error for a cell such as 1,234, whose mark may set off decimals or thousands."""
    return error_at(
        path, line, f"{excerpt(cell)} can have decimals or thousands. Write decimals with a point, and group no digits"
    )


def _as_one_cell(line: str) -> str:
    """Put a line between quotation marks, without any of its own, so that it is read as a single cell."""
    return '"' + line.strip().replace('"', "") + '"'


def _refuse_open_quote(cells: list[str], separator: str, path: PathLike, last_line: int) -> None:
    """Raise if a row that spans lines, up to `last_line`, has swallowed rows of numbers into one of its cells.

    A remark may span lines, but this is the sign of a quotation mark that was left open.
    """
    later_lines = "".join(cells).split("\n")[1:]
    if any(separator in text and is_number_cell(text.partition(separator)[0].strip()) for text in later_lines):
        line = last_line - len(later_lines)
        if not later_lines[-1]:  # what follows the last newline is no line
            line += 1
        raise error_at(path, line, "a quotation mark is left open, so that rows of numbers follow inside it. Close it")
