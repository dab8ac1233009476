"""Working out from its first rows how a spreadsheet is written: its separator, headings, columns and decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from pcavars.io.formats.tables.column_titles import gives_scale, is_counter, is_reserved, is_unit_row, split_title
from pcavars.io.formats.tables.sheet_cells import (
    GROUPED_BY,
    MISSING,
    OTHER_MARK,
    SheetRow,
    ambiguous_number_error,
    filled_rows,
    is_comment,
    is_number_cell,
    is_text_cell,
)
from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, error_at

_SEPARATORS = "\t;|,"  # the comma loses a tie, since it may be a decimal mark
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's first line
_QUANTITY = re.compile(r"\(?[-+]?\d*[.,]\d+\)? ?[^\d\s]{0,8}")  # with a unit or a sign that makes it no number
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 10_000  # of each line, when separators are compared


class SheetDialect(NamedTuple):
    """How a spreadsheet is written. Columns count from 0.

    Attributes:
        separator: the character between cells.
        decimal_mark: "." or ",".
        header: the row with the titles of the columns.
        units: the row with their units, or None.
        headings: all rows that describe the columns, as they are written; that of the titles first.
        columns: the columns of numbers that are read.
        key_columns: those that tell the frames apart, such as the time, so that a row without them is no frame.
        starts_with_remarks: whether the first column holds text.
    """

    separator: str
    decimal_mark: str
    header: SheetRow
    units: SheetRow | None
    headings: list[SheetRow]
    columns: list[int]
    key_columns: list[int]
    starts_with_remarks: bool

    @property
    def last_heading(self) -> int:
        """The number of the last line that describes the columns. The rows of numbers follow it."""
        return _last_line(self.headings)


def detect_dialect(path: PathLike) -> SheetDialect:
    """Work out how a spreadsheet is written from its first rows. Raise if they allow two readings, or none."""
    first_lines = list(islice(stream_lines(path), _SAMPLE_ROWS))
    declaration = _DECLARATION.fullmatch("".join(first_lines[:1]))
    if declaration:
        separator = declaration[1]
        sample = list(islice(filled_rows(path, separator), 1, _SAMPLE_ROWS))
    else:
        separator = _likeliest_separator(first_lines)
        sample = list(islice(filled_rows(path, separator), _SAMPLE_ROWS))

    first_data_row, numeric_columns = _find_numbers(sample, path)
    above = sample[:first_data_row]
    if not above:
        above = _commented_header(first_lines[: sample[0].line - 1], separator)
    header, units_below = _find_header(above, sample[first_data_row], numeric_columns, path)
    units = _find_units(above, header, units_below, numeric_columns, path)
    header, headings = _gather_headings(above, header, units)

    last_heading = _last_line(headings)
    body = [row for row in sample if row.line > last_heading]
    columns = _columns_to_read(header, numeric_columns, body, path, separator)
    return SheetDialect(
        separator=separator,
        decimal_mark=_decimal_mark(body, columns, separator, path),
        header=header,
        units=units,
        headings=headings,
        columns=columns,
        key_columns=[column for column in numeric_columns if _is_key_column(column, header, body)],
        starts_with_remarks=0 not in numeric_columns and 0 not in columns,
    )


def _last_line(rows: Iterable[SheetRow]) -> int:
    """Return the highest line number among these rows."""
    return max(row.line for row in rows)


def _likeliest_separator(lines: Sequence[str]) -> str:
    """Return the separator that sets most numbers apart in these lines; a comma if they have none."""
    present = [separator for separator in _SEPARATORS if separator in "".join(lines)]
    return max(present, key=lambda separator: _count_numbers_in_lines(lines, separator), default=",")


def _count_numbers_in_lines(lines: Sequence[str], separator: str) -> int:
    """Count the cells that hold a number, if these lines are split at this separator."""
    count = 0
    for line in lines:
        cells = next(csv.reader([line[:_SAMPLE_CHARACTERS]], delimiter=separator, skipinitialspace=True))
        count += _count_numbers(cells)
    return count


def _count_numbers(cells: Iterable[str]) -> int:
    """Count the cells that hold a number."""
    return sum(is_number_cell(cell.strip()) for cell in cells)


def _find_numbers(sample: list[SheetRow], path: PathLike) -> tuple[int, list[int]]:
    """Return the index of the first row of data among a spreadsheet's first rows, and the columns that hold numbers."""
    counts = [_count_numbers(row.cells) for row in sample]
    if not any(counts):
        raise PcavarsError(f"{path}: expected rows of numbers between commas, semicolons or tabs, found none")
    # Lines such as 'Temperature,300' above the header have fewer numbers than the rows. Later rows win a tie.
    [(usual_count, _)] = Counter(count for count in reversed(counts) if count).most_common(1)
    first_data_row = next(index for index, count in enumerate(counts) if count >= usual_count)
    data_rows = sample[first_data_row:]
    width = max(len(row.cells) for row, count in zip(sample, counts, strict=True) if count)
    columns = [column for column in range(width) if _holds_numbers(data_rows, column)]
    return first_data_row, _without_side_notes(columns, data_rows)


def _holds_numbers(rows: Iterable[SheetRow], column: int) -> bool:
    """Return whether a column has numbers in these rows, and no more words than numbers.

    A few words among numbers are mistakes, which must not make the column pass for remarks.
    """
    n_numbers = 0
    n_words = 0
    for row in rows:
        cell = row.cell(column)
        if is_number_cell(cell) or _QUANTITY.fullmatch(cell):
            n_numbers += 1
        elif is_text_cell(cell):
            n_words += 1
    return n_numbers > 0 and n_numbers >= n_words


def _is_mostly_filled(rows: Sequence[SheetRow], column: int) -> bool:
    """Return whether a column has a number in more than half of these rows."""
    return 2 * sum(is_number_cell(row.cell(column)) for row in rows) > len(rows)


def _without_side_notes(columns: list[int], rows: Sequence[SheetRow]) -> list[int]:
    """Drop those of the `columns` of numbers that lie beyond an empty column and are filled in only a few `rows`.

    Such notes need no name. One that has a name is taken back by `_columns_to_read`.
    """
    if not columns:
        return []
    for gap in range(columns[0], columns[-1]):
        if not any(row.cell(gap) for row in rows):
            return [column for column in columns if column < gap or _is_mostly_filled(rows, column)]
    return columns


def _commented_header(lines: Sequence[str], separator: str) -> list[SheetRow]:
    """Return the last comment among a file's first `lines` as a row of titles, in a list; or else an empty list.

    numpy.savetxt makes a comment of the header. PLUMED's "#!" lines do not count.
    """
    for number, line in reversed(list(enumerate(lines, 1))):
        text = line.strip()
        if is_comment(text) and not text.startswith("#!"):
            return [SheetRow(number, text.lstrip("# ").split(separator))]
    return []


def _find_header(
    above: list[SheetRow], first_data_row: SheetRow, columns: list[int], path: PathLike
) -> tuple[SheetRow, SheetRow | None]:
    """Find the row that names all `columns` of numbers among the rows `above` the data. Raise unless one clearly does.

    Return it, and the row of units right under it, or None.
    """
    candidates: list[tuple[SheetRow, SheetRow | None]] = []
    units = None
    for row, below in zip(above, [*above[1:], None], strict=False):
        if row is units or not all(_has_name(row, column, columns) for column in columns):
            continue
        units = None
        if below is not None and is_unit_row(row.cells_in(columns), below.cells_in(columns)):
            units = below
        candidates.append((row, units))
    if not candidates:
        raise _missing_header_error(above, first_data_row, columns, path)

    # A title can have as many commas as the header. Only a column that we know tells them apart.
    *earlier, last = (row for row, _ in candidates)
    if earlier and (any(map(_names_known_column, earlier)) or not _names_known_column(last)):
        lines = f"lines {earlier[-1].line} and {last.line}"
        raise PcavarsError(f"{path}: {lines} can each be the names of the columns. Delete the one that is not")
    return candidates[-1]


def _has_name(row: SheetRow, column: int, columns: list[int]) -> bool:
    """Return whether a row has text in this one of the `columns` of numbers, or needs none since it is an index."""
    is_index = column == 0 and len(columns) > 1 and not row.cell(0)  # pandas and R give it no name
    return is_index or is_text_cell(row.cell(column))


def _names_known_column(row: SheetRow) -> bool:
    """Return whether a row has a title with a meaning of its own, such as the time or a bias."""
    return any(_is_reserved_title(cell.strip()) for cell in row.cells)


def _is_reserved_title(title: str) -> bool:
    """Return whether a title, without its unit, has a meaning of its own, such as the time or a bias."""
    name, _ = split_title(title)
    return is_reserved(name)


def _missing_header_error(
    above: list[SheetRow], first_data_row: SheetRow, columns: list[int], path: PathLike
) -> PcavarsError:
    """Make the error for a table in which no row `above` the data names all its `columns` of numbers."""
    cure_for_commas = "Decimal commas need semicolons between the columns"
    for row in filter(_names_known_column, above):
        unnamed = [column for column in columns if not row.cell(column) and not _has_name(row, column, columns)]
        if unnamed:
            problem = f"column {unnamed[0] + 1} holds numbers and has no name"
            return error_at(path, row.line, f"{problem}. Name it, or delete it if it is a note. {cure_for_commas}")
    return error_at(
        path,
        first_data_row.line,
        f"expected a row above this one with a name for each of its {len(columns)} columns of numbers. "
        f"Add one, or a '#! FIELDS time name ...' line. {cure_for_commas}",
    )


def _find_units(
    above: list[SheetRow], header: SheetRow, units_below: SheetRow | None, columns: list[int], path: PathLike
) -> SheetRow | None:
    """Return the row with the units of the `columns`, or None. Raise if two rows give different ones.

    It is `units_below` the `header`, or one of the rows `above` the data that comes before the header, and must not
    be skipped as a title.
    """
    titles = header.cells_in(columns)
    unit_rows = [row for row in above if row.line < header.line and gives_scale(titles, row.cells_in(columns))]
    if units_below is not None:
        unit_rows.append(units_below)
    if not unit_rows:
        return None
    if len({tuple(row.cells_in(columns)) for row in unit_rows}) > 1:
        lines = f"lines {unit_rows[0].line} and {unit_rows[-1].line}"
        raise PcavarsError(f"{path}: {lines} can each be the units of the columns. Delete the one that is not")
    return unit_rows[-1]


def _gather_headings(
    above: list[SheetRow], header: SheetRow, units: SheetRow | None
) -> tuple[SheetRow, list[SheetRow]]:
    """Return the complete header, and all rows that describe the columns, among the rows `above` the data.

    pandas names the index of a table with two levels of columns in a row of its own. That name joins the header.
    """
    headings = [header]
    if units is not None:
        headings.append(units)
    last_heading = _last_line(headings)
    following = next((row for row in above if row.line > last_heading), None)
    if following is None or header.cell(0):
        return header, headings
    if is_text_cell(following.cell(0)) and not "".join(following.cells[1:]).strip():
        return SheetRow(header.line, [following.cell(0), *header.cells[1:]]), [*headings, following]
    return header, headings


def _is_key_column(column: int, header: SheetRow, body: list[SheetRow]) -> bool:
    """Return whether a column tells the rows of the `body` apart: a counter or an unnamed index, and mostly filled."""
    title = header.cell(column)
    name, _ = split_title(title)
    is_unnamed_index = column == 0 and not title
    return (is_counter(name) or is_unnamed_index) and _is_mostly_filled(body, column)


def _columns_to_read(
    header: SheetRow, numeric_columns: list[int], body: list[SheetRow], path: PathLike, separator: str
) -> list[int]:
    """List the columns that have a name and hold numbers, or must do so by their name. Remarks and an index are left.

    `body` has the file's first rows of data, in which the `numeric_columns` were found. Numbers may start later.
    """
    columns = []
    for column in range(len(header.cells)):
        title = header.cell(column)
        if not title:
            continue
        is_numeric = column in numeric_columns or _is_reserved_title(title) or _holds_numbers(body, column)
        if is_numeric or _numbers_start_late(column, body, path, separator):
            columns.append(column)
    if not columns:
        raise error_at(path, header.line, "expected a column of numbers under these names, found only text")
    return columns


def _numbers_start_late(column: int, body: list[SheetRow], path: PathLike, separator: str) -> bool:
    """Return whether a column has no value in `body`, the first rows of a file's data, and yet is one of numbers.

    That is so if numbers come further down, or if nothing does and `body` marks its values as missing, as with "nan".
    """
    if not all(row.cell(column).lower() in MISSING for row in body):
        return False
    later_rows = (row for row in filled_rows(path, separator) if row.line > body[-1].line)
    with_values = list(islice((row for row in later_rows if row.cell(column).lower() not in MISSING), _SAMPLE_ROWS))
    if with_values:
        return _holds_numbers(with_values, column)
    return any(row.cell(column) for row in body)


def _decimal_mark(body: list[SheetRow], columns: list[int], separator: str, path: PathLike) -> str:
    """Return a table's decimal mark, "." or ",": that of the first number in its `columns` that allows one reading.

    The search starts in `body`, the first rows of data, and may go on through the file. 1,234 allows two readings,
    and raises an error if no other number settles it.
    """
    mark, ambiguous = _search_decimal_mark(body, columns)
    if not mark and (ambiguous or separator != ","):
        later_rows = (row for row in filled_rows(path, separator) if row.line > body[-1].line)
        mark, later_ambiguous = _search_decimal_mark(later_rows, columns)
        ambiguous = ambiguous or later_ambiguous
    if mark:
        return mark
    if ambiguous:
        raise ambiguous_number_error(path, *ambiguous)
    return "."


def _search_decimal_mark(rows: Iterable[SheetRow], columns: list[int]) -> tuple[str, tuple[int, str] | None]:
    """Return the decimal mark of the first number in these rows and columns that allows one reading; "" if none does.

    Also return the line and the text of the first number before it whose comma allows two readings, or None.
    """
    ambiguous = None
    for row in rows:
        for cell in filter(is_number_cell, map(row.cell, columns)):
            last_mark_place = max(cell.rfind("."), cell.rfind(","))
            if last_mark_place < 0:
                continue
            mark = cell[last_mark_place]
            if not GROUPED_BY[mark].fullmatch(cell):
                return mark, ambiguous
            if cell.count(mark) > 1:  # then it groups thousands
                return OTHER_MARK[mark], ambiguous
            if mark == "," and ambiguous is None:
                ambiguous = (row.line, cell)
    return "", ambiguous
