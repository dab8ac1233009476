"""The metadata file of Grossfield's WHAM, and the bare time series that it lists."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar, read_colvar, table_fields
from pcavars.io.formats.text import first_lines, is_number, parse_numbers, read_text
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, error_at, excerpt, warn

_FEWEST_ROWS = 4
_WORDS_IN_A_WINDOW = range(3, 8)  # a file, and two to six numbers


class WhamWindow(NamedTuple):
    """One line of WHAM's metadata file.

    Attributes:
        file: the window's time series.
        numbers: the centres, the force constants, and maybe a time and a temperature.
    """

    file: Path
    numbers: Floats


def is_metadata(path: Path) -> bool:
    """Return whether a file seems to be WHAM's metadata: its first or second row is a name and two to six numbers."""
    lines = first_lines(path)
    if any(line.lstrip().startswith("#!") for line in lines):  # one of PLUMED's tables
        return False
    rows = [words for words in map(_words_before_comment, lines) if words][:2]
    return any(
        len(row) in _WORDS_IN_A_WINDOW and not is_number(row[0]) and all(map(is_number, row[1:])) for row in rows
    )


def read_metadata(path: Path) -> list[WhamWindow]:
    """Read the windows that WHAM's metadata file lists. Raise if a window's file is missing, or listed twice."""
    windows: list[WhamWindow] = []
    for number, line in enumerate(read_text(path).lines, 1):
        words = _words_before_comment(line)
        if not words:
            continue
        if len(words) not in _WORDS_IN_A_WINDOW:
            found = excerpt(line.strip())
            raise error_at(path, number, f"expected a file, a centre and a force constant, found {found}")
        file = _find_series(words[0], path.parent)
        if file is None:
            raise error_at(path, number, f"there is no file {words[0]}, neither beside this one nor from here")
        if any(file.samefile(window.file) for window in windows):
            raise error_at(path, number, f"{file} is listed twice, and would count twice")
        windows.append(WhamWindow(file, parse_numbers(words[1:], path, number)))
    return windows


def read_series(path: Path, names: tuple[str, ...]) -> Colvar:
    """Read a window's table. One without '#! FIELDS' has the time first, and then columns that take these `names`.

    Any further columns are named after their place, as in "column3".
    """
    if table_fields(path):
        return read_colvar(path)
    rows = _read_bare_rows(path)
    if len(rows) < _FEWEST_ROWS:
        raise PcavarsError(f"{path}: expected {_FEWEST_ROWS} or more rows of a time and a position, found {len(rows)}")
    n_columns = len(rows[0])
    fields = ["time", *names][:n_columns]
    fields += [f"column{place}" for place in range(len(fields) + 1, n_columns + 1)]
    return Colvar(str(path), tuple(fields), np.array(rows, order="F"), periods=np.zeros(n_columns))


def _words_before_comment(line: str) -> list[str]:
    """Split a line into words, up to any "#"."""
    return line.partition("#")[0].split()


def _find_series(name: str, folder: Path) -> Path | None:
    """Find a file that the metadata in `folder` names: from there, from the working directory, or by its last part."""
    path = Path(name.replace("\\", "/"))
    return next(filter(Path.is_file, [folder / path, path, folder / path.name]), None)


def _read_bare_rows(path: Path) -> list[Floats]:
    """Read the rows of a table without a header, each a time and positions. A last line cut short is dropped."""
    lines = read_text(path).lines
    if len(lines) > 2 and lines[-1].strip() and _decimals_of(lines[-1]) != _decimals_of(lines[-2]):
        warn(f"{path}, line {len(lines)}: dropped a line that was cut short")
        lines.pop()
    rows: list[Floats] = []
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        if not words or words[0].startswith(("@", "&")):  # as in an .xvg file
            continue
        if len(words) < 2 or (rows and len(words) != len(rows[0])):
            raise error_at(path, number, f"expected a whole row of a time and positions, found {excerpt(line)}")
        rows.append(parse_numbers(words, path, number))
    return rows


def _decimals_of(line: str) -> list[int]:
    """Count the characters after the point in each number of a row, which a row that was cut short has fewer of."""
    return [len(word.partition(".")[2]) for word in line.split()]
