"""The metadata file of Grossfield's WHAM, and the bare time series that it lists."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar, read_colvar, table_fields
from pcavars.io.formats.text import first_lines, is_number, parse_numbers, read_text
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, error_at, excerpt, warn

_FEWEST_ROWS = 4


class WhamWindow(NamedTuple):
    """A window's `file`, and the `numbers` after it: centres, force constants, and maybe a time and a temperature."""

    file: Path
    numbers: Floats


def is_metadata(path: Path) -> bool:
    """Whether one of its first two lines of content is a name and then two to six numbers."""
    lines = first_lines(path)
    rows = list(filter(None, (line.partition("#")[0].split() for line in lines)))[:2]
    is_table = any(line.lstrip().startswith("#!") for line in lines)
    return not is_table and any(
        3 <= len(row) <= 7 and not is_number(row[0]) and all(map(is_number, row[1:])) for row in rows
    )


def read_metadata(path: Path) -> list[WhamWindow]:
    """Read the windows. A relative name is looked for beside the file, and then in the working directory."""
    entries: list[WhamWindow] = []
    for number, line in enumerate(read_text(path).lines, 1):
        if not (words := line.partition("#")[0].split()):
            continue
        if not 3 <= len(words) <= 7:
            raise error_at(
                path, number, f"expected a file, a centre and a force constant, found {excerpt(line.strip())}"
            )
        name = Path(words[0].replace("\\", "/"))
        places = [path.parent / name, name, path.parent / name.name]
        file = next(filter(Path.is_file, places), None)
        if file is None:
            raise error_at(path, number, f"there is no file {words[0]}, neither beside this one nor from here")
        if any(file.samefile(entry.file) for entry in entries):
            raise error_at(path, number, f"{file} is listed twice, and would count twice")
        entries.append(WhamWindow(file, parse_numbers(words[1:], path, number)))
    return entries


def read_series(path: Path, names: tuple[str, ...]) -> Colvar:
    """Read a window's table. One without '#! FIELDS' has the time first, and then columns that take these `names`."""
    if table_fields(path):
        return read_colvar(path)
    rows: list[Floats] = []
    lines = read_text(path).lines
    if len(lines) > 2 and lines[-1].strip() and _shape_of(lines[-1]) != _shape_of(lines[-2]):
        warn(f"{path}, line {len(lines)}: dropped a line that was cut short")
        lines.pop()
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        if words and not words[0].startswith(("@", "&")):  # as in an .xvg file
            if len(words) < 2 or (rows and len(words) != len(rows[0])):
                raise error_at(path, number, f"expected a whole row of a time and positions, found {excerpt(line)}")
            rows.append(parse_numbers(words, path, number))
    if len(rows) < _FEWEST_ROWS:
        raise PcavarsError(f"{path}: expected {_FEWEST_ROWS} or more rows of a time and a position, found {len(rows)}")
    count = len(rows[0]) - 1
    fields = ("time", *(*names, *(f"column{n + 2}" for n in range(len(names), count)))[:count])
    return Colvar(str(path), fields, np.array(rows, order="F"), np.zeros(len(fields)))


def _shape_of(line: str) -> list[int]:
    """Count the characters after the point in each number of a row, which a row that was cut short has fewer of."""
    return [len(word.partition(".")[2]) for word in line.split()]
