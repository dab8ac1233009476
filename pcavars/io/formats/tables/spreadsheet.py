"""The dialect of a table that a spreadsheet or a person saved, translated line for line into a COLVAR file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.column_titles import (
    ENERGY_UNIT_COLUMN,
    column_names,
    gives_scale,
    is_counter,
    is_energy,
    is_reserved,
    is_unit_row,
    split_title,
    split_titles,
    table_units,
)
from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, warn

SUFFIXES = (".csv", ".tsv")
_SEPARATORS = "\t;|,"  # the comma loses a tie, since it may be a decimal mark
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_SAMPLE_ROWS, _ROWS_AT_ONCE = 200, 4096
_MISSING = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"))
_NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?|inf)", re.IGNORECASE)
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}")
_QUANTITY = re.compile(r"\(?[-+]?\d*[.,]\d+\)? ?[^\d\s]{0,8}")  # with a unit or a sign that makes it no number
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ".,"}
_NOT_PLAIN = {mark: re.compile(rf"[^-+\deE{mark}]") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


class _SheetRow(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, slot: int) -> str:
        return self.cells[slot].strip() if slot < len(self.cells) else ""


class _Dialect(NamedTuple):
    """`slots` are the columns of numbers, whose first row comes after the line `last_heading`.

    headings: the rows that describe the columns, as they are written: that of the `header` first.
    keys: the columns that tell the frames apart, such as the time, so that a row with none is no frame.
    """

    separator: str
    decimal_mark: str
    header: _SheetRow
    units: _SheetRow | None
    headings: list[_SheetRow]
    slots: list[int]
    keys: list[int]
    starts_with_remarks: bool

    @property
    def last_heading(self) -> int:
        return max(row.line for row in self.headings)


def lines_and_blocks(path: PathLike) -> Iterator[str | Floats]:
    """A COLVAR's lines, or arrays of as many rows, for all lines of the file, so that errors name the right one."""
    dialect = _dialect(path)
    header, slots = dialect.header, dialect.slots
    titles, units = zip(*split_titles([header.cell(slot) for slot in slots]), strict=True)
    names = column_names(titles, path, header.line)
    if dialect.units:
        units = tuple(column_unit or dialect.units.cell(slot) for column_unit, slot in zip(units, slots, strict=True))
    time_scale, energy_scale = table_units(names, units, path, (dialect.units or header).line)
    if any(is_energy(name) for name in names) and not any(u for n, u in zip(names, units, strict=True) if is_energy(n)):
        _doubt_titles(path, dialect)
    named, *further = (row.cells for row in dialect.headings)
    added = [] if energy_scale == 1 else [energy_scale]
    fields = f"#! FIELDS {' '.join([*names, *[ENERGY_UNIT_COLUMN] * len(added)])}\n"
    ending, done = "".join(f" {value}" for value in added) + "\n", 0
    for lines in _pieces(path, dialect.last_heading):
        if done and time_scale == 1 and (block := _block(lines, dialect)) is not None:
            yield np.column_stack([block, np.tile(added, (len(block), 1))])
            done += len(lines)
            continue
        for row in _cells(lines, dialect.separator, path, done):
            yield from ["\n"] * (row.line - done - 1)
            done = row.line
            if row.cells and row.cells[0].startswith("#!"):
                yield row.cells[0] + "\n"
            elif row.line == header.line or row.cells == named:  # a further one is a restart
                yield fields
            elif done <= dialect.last_heading or row.cells in further or not _is_frame(row, dialect, path):
                yield "\n"
            else:
                text = _row_text(row, dialect, path)
                yield (text if time_scale == 1 else _with_scaled(text, names.index("time"), time_scale)) + ending


def _doubt_titles(path: PathLike, dialect: _Dialect) -> None:
    """A title may state the unit of the bias, or of anything else."""
    headings = [row.line for row in dialect.headings]
    for line, text in enumerate(islice(stream_lines(path), dialect.last_heading), 1):
        if line not in headings and "kcal" in text.lower():
            cure = "If that is the unit of the bias, put '(kcal/mol)' after the name of its column"
            return warn(f"{path}, line {line}: skipped a title that mentions kcal. {cure}")


def _is_frame(row: _SheetRow, dialect: _Dialect, path: PathLike) -> bool:
    """The one test for each row under the headings. One that could as well be a frame as not is refused."""
    if _is_empty(row.cells):
        full = _SheetRow(row.line, "".join(row.cells[:1]).split(dialect.separator))
        cells = [full.cell(slot) for slot in dialect.slots if slot < len(full.cells)]
        is_full = len(cells) == len(dialect.slots) and any(map(_is_number, cells)) and not any(map(_is_text, cells))
        if dialect.starts_with_remarks and is_full:
            raise error_at(
                path,
                row.line,
                f"{excerpt(full.cell(0))} can be the remark of a frame, or make a comment of the line. "
                "Take the '#' out of such remarks to keep their rows, or delete the lines",
            )
        return False
    for slot in dialect.keys:
        cell = row.cell(slot)
        if slot < len(row.cells) and (cell.lower() in _MISSING or (slot not in dialect.slots and _is_text(cell))):
            if not any(map(row.cell, dialect.slots)):  # a remark on a line of its own
                return False
            name = excerpt(dialect.header.cell(slot)) if dialect.header.cell(slot) else "the index"
            raise error_at(
                path,
                row.line,
                f"expected a number under {name}, found {excerpt(cell) if cell else 'none'}. "
                "Delete the line if it holds totals or means, or fill in the cell if it is a frame",
            )
    return True


def _pieces(path: PathLike, first: int) -> Iterator[list[str]]:
    """So many lines `first`, then the rest in pieces that do not end between quotation marks."""
    source, count = stream_lines(path), first
    while lines := list(islice(source, count)):
        quotes, count = "".join(lines).count('"'), _ROWS_AT_ONCE
        while quotes % 2 and (line := next(source, "")):
            lines.append(line)
            quotes += line.count('"')
        yield lines


def _block(lines: list[str], dialect: _Dialect) -> Floats | None:
    """The fast path, for lines that hold a plain number in each column and nothing else."""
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
    if block.shape != (len(lines), dialect.slots[-1] + 1) or np.isnan(block[:, dialect.keys]).any():
        return None
    return block[:, dialect.slots]


def _row_text(row: _SheetRow, dialect: _Dialect, path: PathLike) -> str:
    if len(row.cells) == len(dialect.header.cells):
        words = [row.cells[slot] for slot in dialect.slots]
        if all(words) and "-" not in words and not _NOT_PLAIN[dialect.decimal_mark].search("".join(words)):
            return " ".join(words).replace(",", ".")
    return " ".join(_plain_numbers(row, dialect, path))


def _cells(lines: Iterable[str], separator: str, path: PathLike, before: int = 0) -> Iterator[_SheetRow]:
    """Each row with its last line, counting so many `before` these. A comment is one cell."""
    lines = (_quoted(line) if "#" in line and _is_comment(line) else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if "\n" in "".join(cells):
                _refuse_open_quote(cells, separator, path, before + reader.line_num)
            yield _SheetRow(before + reader.line_num, cells)
    except csv.Error as error:
        cause = f"{error}. Is a quotation mark before this line left open?"
        raise error_at(path, before + reader.line_num, cause) from None


def _refuse_open_quote(cells: list[str], separator: str, path: PathLike, line: int) -> None:
    """A remark may span lines, but one whose quotation mark stays open would swallow rows."""
    later = "".join(cells).split("\n")[1:]
    if any(separator in text and _is_number(text.partition(separator)[0].strip()) for text in later):
        first = line - len(later) + (not later[-1])
        raise error_at(path, first, "a quotation mark is left open, so that rows of numbers follow inside it. Close it")


def _is_comment(line: str) -> bool:
    """Spreadsheets start their errors with the same sign."""
    return line.lstrip().startswith("#") and not re.match(r"\s*#(?:N/A|[A-Z/0]+[!?])", line)


def _quoted(line: str) -> str:
    return '"' + line.strip().replace('"', "") + '"'


def _is_empty(cells: list[str]) -> bool:
    return not "".join(cells).strip() or (len(cells) == 1 and _is_comment(cells[0]))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not _DATE.fullmatch(cell)


def _is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not _is_number(cell)


def _rows(path: PathLike, separator: str) -> Iterator[_SheetRow]:
    return (row for row in _cells(stream_lines(path), separator, path) if not _is_empty(row.cells))


def _dialect(path: PathLike) -> _Dialect:
    start = list(islice(stream_lines(path), _SAMPLE_ROWS))
    separator = _separator(start)
    is_declared = bool(_DECLARATION.fullmatch("".join(start[:1])))
    sample = list(islice(_rows(path, separator), is_declared, _SAMPLE_ROWS))
    widths = Counter(len(row.cells) for row in sample if any(_is_number(cell.strip()) for cell in row.cells))
    if not widths:
        raise PcavarsError(f"{path}: expected rows of numbers between commas, semicolons or tabs, found none")
    # Lines such as 'Temperature,300' above the header have fewer numbers than the rows.
    counts = [sum(_is_number(cell.strip()) for cell in row.cells) for row in sample]
    usual = Counter(count for count in reversed(counts) if count).most_common(1)[0][0]
    first = next(place for place, count in enumerate(counts) if count >= usual)
    slots = [slot for slot in range(max(widths)) if _holds_numbers(sample[first:], slot)]
    slots = _without_side_notes(slots, sample[first:])
    above = sample[:first]
    if not above:  # numpy.savetxt makes a comment of the header
        comments = [(line, text.strip()) for line, text in enumerate(start[: sample[0].line], 1) if _is_comment(text)]
        above = [_SheetRow(line, text.lstrip("# ").split(separator)) for line, text in comments if text[:2] != "#!"][
            -1:
        ]
    header, units = _headings(above, sample[first], slots, path)
    units = _units_anywhere(above, header, units, slots, path)
    headings = [header, *([units] if units else [])]
    # pandas names the index of a table with two levels of columns in a row of its own.
    for row in [row for row in above if row.line > max(heading.line for heading in headings)][:1]:
        if not header.cell(0) and _is_text(row.cell(0)) and not "".join(row.cells[1:]).strip():
            header, headings = _SheetRow(header.line, [row.cell(0), *header.cells[1:]]), [*headings, row]
    body = [row for row in sample if row.line > max(heading.line for heading in headings)]
    keys = [n for n in slots if is_counter(split_title(header.cell(n))[0]) or not (n or header.cell(n))]
    keys = [n for n in keys if _is_filled(body, n)]
    starts_with_remarks = 0 not in slots
    slots = _named_slots(header, slots, body, path, separator)
    mark = _decimal_mark(body, slots, separator, path)
    return _Dialect(separator, mark, header, units, headings, slots, keys, starts_with_remarks and 0 not in slots)


def _is_filled(rows: Sequence[_SheetRow], slot: int) -> bool:
    return 2 * sum(_is_number(row.cell(slot)) for row in rows) > len(rows)


def _without_side_notes(slots: list[int], rows: Sequence[_SheetRow]) -> list[int]:
    """A few numbers beyond an empty column need no name. With one, `_named_slots` takes them back."""
    gaps = [n for n in range(slots[0], slots[-1]) if not any(row.cell(n) for row in rows)] if slots else []
    return [slot for slot in slots if not gaps or slot < gaps[0] or _is_filled(rows, slot)]


def _units_anywhere(
    above: list[_SheetRow], header: _SheetRow, under: _SheetRow | None, slots: list[int], path: PathLike
) -> _SheetRow | None:
    """The row of units: that right `under` the names, or one among the titles, which must not be skipped as such."""
    titles = [header.cell(slot) for slot in slots]
    rows = [row for row in above if row.line < header.line and gives_scale(titles, [row.cell(n) for n in slots])]
    rows += [under] if under else []
    if len({tuple(map(row.cell, slots)) for row in rows}) > 1:
        lines = f"lines {rows[0].line} and {rows[-1].line}"
        raise PcavarsError(f"{path}: {lines} can each be the units of the columns. Delete the one that is not")
    return rows[-1] if rows else None


def _separator(lines: Sequence[str]) -> str:
    """The one that Excel's first line declares, else the one that sets most numbers apart."""
    if declared := _DECLARATION.fullmatch("".join(lines[:1])):
        return declared[1]

    def count_numbers(separator: str) -> int:
        rows = (next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True)) for line in lines)
        return sum(_is_number(cell.strip()) for row in rows for cell in row)

    present = [separator for separator in _SEPARATORS if any(separator in line for line in lines)]
    return max(present or [","], key=count_numbers)


def _holds_numbers(rows: Iterable[_SheetRow], slot: int) -> bool:
    """A column with a few words among its numbers has mistakes, which must not pass for remarks."""
    cells = [row.cell(slot) for row in rows]
    numbers = sum(_is_number(cell) or bool(_QUANTITY.fullmatch(cell)) for cell in cells)
    return numbers > 0 and numbers >= sum(_is_text(cell) and not _QUANTITY.fullmatch(cell) for cell in cells)


def _headings(
    above: list[_SheetRow], first: _SheetRow, slots: list[int], path: PathLike
) -> tuple[_SheetRow, _SheetRow | None]:
    """The row of names, and any row of units under it, among the rows `above` the `first` that is full of numbers."""

    def is_name(row: _SheetRow, slot: int) -> bool:
        is_index = slot == 0 and len(slots) > 1 and not row.cell(0)  # pandas and R give it no name
        return is_index or _is_text(row.cell(slot))

    places = [n for n, row in enumerate(above) if all(is_name(row, slot) for slot in slots)]
    found: list[tuple[_SheetRow, _SheetRow | None]] = []
    for place in places:
        if not found or found[-1][1] is not above[place]:
            row, below = above[place], above[place + 1 : place + 2]
            has_units = below and is_unit_row([row.cell(n) for n in slots], [below[0].cell(n) for n in slots])
            found.append((row, below[0] if has_units else None))
    if not found:
        for row in filter(_names_known_column, above):
            for slot in (slot for slot in slots if not row.cell(slot) and not is_name(row, slot)):
                raise error_at(
                    path,
                    row.line,
                    f"column {slot + 1} holds numbers and has no name. Name it, or delete it if it is a note. "
                    "Decimal commas need semicolons between the columns",
                )
        raise error_at(
            path,
            first.line,
            f"expected a row above this one with a name for each of its {len(slots)} columns of numbers. "
            "Add one, or a '#! FIELDS time name ...' line. Decimal commas need semicolons between the columns",
        )
    # A title can have as many commas as the header. Only a column that we know tells them apart.
    known = [_names_known_column(row) for row, _ in found]
    if len(found) > 1 and (any(known[:-1]) or not known[-1]):
        lines = f"lines {found[-2][0].line} and {found[-1][0].line}"
        raise PcavarsError(f"{path}: {lines} can each be the names of the columns. Delete the one that is not")
    return found[-1]


def _names_known_column(row: _SheetRow) -> bool:
    return any(is_reserved(split_title(cell.strip())[0]) for cell in row.cells)


def _named_slots(
    header: _SheetRow, slots: list[int], body: list[_SheetRow], path: PathLike, separator: str
) -> list[int]:
    """Without remarks and an index; with the columns that must hold numbers, and those whose numbers start late."""
    named = [slot for slot in range(len(header.cells)) if header.cell(slot)]
    kept = {slot for slot in named if slot in slots or is_reserved(split_title(header.cell(slot))[0])}
    for slot in set(named) - kept:
        if _holds_numbers(body, slot):
            kept.add(slot)
        elif all(row.cell(slot).lower() in _MISSING for row in body):
            rows = (row for row in _rows(path, separator) if row.line > body[-1].line and row.cell(slot))
            later = list(islice((row for row in rows if row.cell(slot).lower() not in _MISSING), _SAMPLE_ROWS))
            if _holds_numbers(later, slot) or (not later and any(row.cell(slot) for row in body)):
                kept.add(slot)
    if not kept:
        raise error_at(path, header.line, "expected a column of numbers under these names, found only text")
    return sorted(kept)


def _decimal_mark(body: list[_SheetRow], slots: list[int], separator: str, path: PathLike) -> str:
    """That of the first number which allows one reading only. 1,234 allows two."""
    undecided = None
    for rows in (body, (row for row in _rows(path, separator) if row.line > body[-1].line)):
        for row in rows:
            for cell in filter(_is_number, map(row.cell, slots)):
                for mark in [mark for mark in reversed(cell) if mark in ".,"][:1]:
                    if not _GROUPED[mark].fullmatch(cell):
                        return mark
                    if cell.count(mark) > 1:
                        return _OTHER_MARK[mark]
                    undecided = undecided or ((row.line, cell) if mark == "," else None)
        if separator == "," and not undecided:
            break
    if undecided:
        raise _ambiguous(path, *undecided)
    return "."


def _ambiguous(path: PathLike, line: int, cell: str) -> PcavarsError:
    return error_at(
        path, line, f"{excerpt(cell)} can have decimals or thousands. Write decimals with a point, and group no digits"
    )


def _plain_numbers(row: _SheetRow, dialect: _Dialect, path: PathLike) -> Iterator[str]:
    """Those that the row has: too few are the mark of a line that was cut short."""
    width, mark = len(dialect.header.cells), dialect.decimal_mark
    other = _OTHER_MARK[mark]
    others = (row.cell(slot) for slot in range(dialect.slots[0], len(row.cells)) if slot not in dialect.slots)
    if len(row.cells) > width and any(map(_is_number, others)):  # a comma inside a number has shifted the rest
        found = f"expected {width} columns, found {len(row.cells)}"
        raise error_at(path, row.line, f"{found}. Decimal commas need semicolons between the columns")
    for slot in (slot for slot in dialect.slots if slot < len(row.cells)):
        cell = row.cell(slot)
        if cell.lower() in _MISSING:
            yield "nan"
            continue
        whole, point, decimals = cell.partition(mark)
        if _GROUPED[other].fullmatch(whole):
            if whole.count(other) == 1 and not point:
                raise _ambiguous(path, row.line, cell)
            whole = re.sub(r"[.,' ]", "", whole)
        number = whole + "." * bool(point) + decimals
        if not _is_number(cell) or other in whole + decimals or " " in number:
            form = "a number with a decimal comma" if mark == "," else "a number"
            name = excerpt(dialect.header.cell(slot))
            raise error_at(
                path, row.line, f"expected {form} under {name}, found {excerpt(cell)}. Mend or delete the line"
            )
        yield number


def _with_scaled(text: str, slot: int, scale: float) -> str:
    words = text.split()
    try:
        words[slot] = f"{float(words[slot]) * scale:.15g}"
    except (IndexError, ValueError):
        return text  # the reader of the rows names the fault
    return " ".join(words)
