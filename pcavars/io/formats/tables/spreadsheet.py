"""A table that a spreadsheet or a person saved, translated line for line into a COLVAR file."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pcavars.io.formats.tables.column_titles import (
    ENERGY_UNIT_COLUMN,
    column_names,
    is_energy,
    split_titles,
    table_units,
)
from pcavars.io.formats.tables.sheet_cells import (
    GROUPED_BY,
    MISSING,
    OTHER_MARK,
    SheetRow,
    ambiguous_number_error,
    is_blank_or_comment,
    is_number_cell,
    is_text_cell,
    split_rows,
)
from pcavars.io.formats.tables.sheet_dialect import SheetDialect, detect_dialect
from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, warn

SUFFIXES = (".csv", ".tsv")
_ROWS_AT_ONCE = 4096
_NOT_PLAIN = {mark: re.compile(rf"[^-+\deE{mark}]") for mark in ".,"}  # a character that no plain number has


def lines_and_blocks(path: PathLike) -> Iterator[str | Floats]:
    """Read a spreadsheet, and yield it as the lines of a COLVAR file, with times in ps.

    An array (rows, columns) may stand for as many lines. Every line of the file gets one, blank if need be, so that
    errors name the right line. A unit of energy other than kJ/mol becomes a further, constant column.
    """
    dialect = detect_dialect(path)
    names, time_scale, energy_scale = _names_and_scales(dialect, path)
    constants = []
    if energy_scale != 1:
        names.append(ENERGY_UNIT_COLUMN)
        constants.append(energy_scale)
    fields_line = f"#! FIELDS {' '.join(names)}\n"
    line_end = "".join(f" {value}" for value in constants) + "\n"
    title_cells, *other_headings = (row.cells for row in dialect.headings)
    last_heading = dialect.last_heading

    lines_done = 0
    for lines in _batches_of_lines(path, last_heading):
        is_fast = lines_done > 0 and time_scale == 1
        if is_fast and (block := _parse_plain_block(lines, dialect)) is not None:
            yield np.column_stack([block, np.tile(constants, (len(block), 1))])
            lines_done += len(lines)
            continue
        for row in split_rows(lines, dialect.separator, path, lines_done):
            yield from ["\n"] * (row.line - lines_done - 1)  # for a cell that spans lines
            lines_done = row.line
            if row.cells and row.cells[0].startswith("#!"):
                yield row.cells[0] + "\n"
            elif row.line == dialect.header.line or row.cells == title_cells:  # a further header is a restart
                yield fields_line
            elif row.line <= last_heading or row.cells in other_headings or not _is_frame(row, dialect, path):
                yield "\n"
            elif time_scale == 1:
                yield _row_text(row, dialect, path) + line_end
            else:
                yield _with_scaled(_row_text(row, dialect, path), names.index("time"), time_scale) + line_end


def _names_and_scales(dialect: SheetDialect, path: PathLike) -> tuple[list[str], float, float]:
    """Return the names of a spreadsheet's columns of numbers, its unit of time in ps, and that of energy in kJ/mol."""
    titles, units = zip(*split_titles(dialect.header.cells_in(dialect.columns)), strict=True)
    names = column_names(titles, path, dialect.header.line)
    units_line = dialect.header.line
    if dialect.units is not None:
        units_line = dialect.units.line
        row_of_units = dialect.units.cells_in(dialect.columns)
        units = tuple(in_title or in_row for in_title, in_row in zip(units, row_of_units, strict=True))
    time_scale, energy_scale = table_units(names, units, path, units_line)
    bias_units = [unit for name, unit in zip(names, units, strict=True) if is_energy(name)]
    if bias_units and not any(bias_units):
        _warn_of_kcal_in_title(path, dialect)
    return names, time_scale, energy_scale


def _warn_of_kcal_in_title(path: PathLike, dialect: SheetDialect) -> None:
    """Warn if a skipped line above the data mentions kcal. That may be the unit of the bias, or of anything else."""
    heading_lines = [row.line for row in dialect.headings]
    for number, line in enumerate(islice(stream_lines(path), dialect.last_heading), 1):
        if number not in heading_lines and "kcal" in line.lower():
            cure = "If that is the unit of the bias, put '(kcal/mol)' after the name of its column"
            warn(f"{path}, line {number}: skipped a title that mentions kcal. {cure}")
            return


def _batches_of_lines(path: PathLike, first_size: int) -> Iterator[list[str]]:
    """Yield a file's lines in batches, the first of `first_size`. Each is extended until no quotation mark is open."""
    source = stream_lines(path)
    size = first_size
    while lines := list(islice(source, size)):
        n_quotes = "".join(lines).count('"')
        while n_quotes % 2 and (line := next(source, "")):
            lines.append(line)
            n_quotes += line.count('"')
        yield lines
        size = _ROWS_AT_ONCE


def _parse_plain_block(lines: list[str], dialect: SheetDialect) -> Floats | None:
    """Parse a spreadsheet's lines quickly into numbers (lines, columns) if each cell is a plain number; else None."""
    separator = dialect.separator
    lines = [line.rstrip(f"{separator}\n") for line in lines]
    if not all(lines):
        return None
    if dialect.decimal_mark == ",":
        if separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        block = np.loadtxt(lines, delimiter=separator, quotechar='"', comments=None, ndmin=2)
    except ValueError:
        return None
    if block.shape != (len(lines), dialect.columns[-1] + 1) or np.isnan(block[:, dialect.key_columns]).any():
        return None
    return block[:, dialect.columns]


def _is_frame(row: SheetRow, dialect: SheetDialect, path: PathLike) -> bool:
    """Return whether a row under a spreadsheet's headings holds a frame, rather than nothing or a remark.

    Raise if it could be either, as a row of totals can, which has numbers but no time.
    """
    if is_blank_or_comment(row.cells):
        if dialect.starts_with_remarks:
            _refuse_comment_like_frame(row, dialect, path)
        return False
    for column in dialect.key_columns:
        if column >= len(row.cells):  # a line that was cut short
            continue
        cell = row.cell(column)
        if cell.lower() in MISSING or (column not in dialect.columns and is_text_cell(cell)):
            if not any(row.cells_in(dialect.columns)):  # a remark on a line of its own
                return False
            raise _missing_key_error(row, column, dialect, path)
    return True


def _refuse_comment_like_frame(row: SheetRow, dialect: SheetDialect, path: PathLike) -> None:
    """Raise if a comment has all the numbers of a frame, so that its "#" may only begin that frame's remark."""
    split_row = SheetRow(row.line, "".join(row.cells[:1]).split(dialect.separator))
    if len(split_row.cells) <= dialect.columns[-1]:
        return
    cells = split_row.cells_in(dialect.columns)
    if any(map(is_number_cell, cells)) and not any(map(is_text_cell, cells)):
        raise error_at(
            path,
            row.line,
            f"{excerpt(split_row.cell(0))} can be the remark of a frame, or make a comment of the line. "
            "Take the '#' out of such remarks to keep their rows, or delete the lines",
        )


def _missing_key_error(row: SheetRow, column: int, dialect: SheetDialect, path: PathLike) -> PcavarsError:
    """Make the error for a row that has values, but no number in a `column` that counts the frames."""
    title = dialect.header.cell(column)
    cell = row.cell(column)
    name = excerpt(title) if title else "the index"
    found = excerpt(cell) if cell else "none"
    return error_at(
        path,
        row.line,
        f"expected a number under {name}, found {found}. "
        "Delete the line if it holds totals or means, or fill in the cell if it is a frame",
    )


def _row_text(row: SheetRow, dialect: SheetDialect, path: PathLike) -> str:
    """Write the numbers of a spreadsheet's row as a line of a COLVAR file, without its newline."""
    if len(row.cells) == len(dialect.header.cells):  # the fast path
        words = [row.cells[column] for column in dialect.columns]
        if all(words) and "-" not in words and not _NOT_PLAIN[dialect.decimal_mark].search("".join(words)):
            return " ".join(words).replace(",", ".")
    return " ".join(_plain_numbers(row, dialect, path))


def _plain_numbers(row: SheetRow, dialect: SheetDialect, path: PathLike) -> Iterator[str]:
    """Yield each number of a spreadsheet's row with a decimal point and no grouping, and "nan" for a missing one.

    A row that ends early yields fewer, which is the mark of a line that was cut short.
    """
    if len(row.cells) > len(dialect.header.cells):
        _refuse_shifted_cells(row, dialect, path)
    decimal_mark = dialect.decimal_mark
    group_mark = OTHER_MARK[decimal_mark]
    for column in dialect.columns:
        if column >= len(row.cells):
            return
        cell = row.cell(column)
        if cell.lower() in MISSING:
            yield "nan"
            continue
        whole, point, decimals = cell.partition(decimal_mark)
        if GROUPED_BY[group_mark].fullmatch(whole):
            if whole.count(group_mark) == 1 and not point:
                raise ambiguous_number_error(path, row.line, cell)
            whole = re.sub(r"[.,' ]", "", whole)
        number = f"{whole}.{decimals}" if point else whole
        if not is_number_cell(cell) or group_mark in whole + decimals or " " in number:
            raise _not_a_number_error(row, column, dialect, path)
        yield number


def _refuse_shifted_cells(row: SheetRow, dialect: SheetDialect, path: PathLike) -> None:
    """Raise if a row with too many cells has a number outside the columns of numbers, shifted by a comma in one."""
    other_columns = [column for column in range(dialect.columns[0], len(row.cells)) if column not in dialect.columns]
    if any(map(is_number_cell, row.cells_in(other_columns))):
        problem = f"expected {len(dialect.header.cells)} columns, found {len(row.cells)}"
        raise error_at(path, row.line, f"{problem}. Decimal commas need semicolons between the columns")


def _not_a_number_error(row: SheetRow, column: int, dialect: SheetDialect, path: PathLike) -> PcavarsError:
    """Make the error for a row whose cell in this `column` is no number with the table's decimal mark."""
    expected = "a number with a decimal comma" if dialect.decimal_mark == "," else "a number"
    name = excerpt(dialect.header.cell(column))
    found = excerpt(row.cell(column))
    return error_at(path, row.line, f"expected {expected} under {name}, found {found}. Mend or delete the line")


def _with_scaled(text: str, column: int, scale: float) -> str:
    """Multiply the number in one column of a line by `scale`. A line that has none there is returned as it is."""
    words = text.split()
    try:
        words[column] = f"{float(words[column]) * scale:.15g}"
    except (IndexError, ValueError):
        return text  # the reader of the rows names the fault
    return " ".join(words)
