"""GRO files, of one frame or many: a title, the atom count, one line an atom in fixed columns, and the box, in nm."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pcavars.io.atoms import atom_table
from pcavars.io.formats.text import MAX_ATOMS, is_count, parse_numbers, stream_lines
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import error_at, excerpt

_NAME_COLUMNS = 20


def gro_frames(path: PathLike) -> Iterator[TextFrame]:
    lines = enumerate(stream_lines(path), 1)
    filled = (entry for entry in lines if entry[1].strip())
    size = 0
    for frames, (number, title) in enumerate(lines):  # only a title may be blank
        number, line = next(filled, (number, ""))
        if not title.strip() and line.strip() and not is_count(line.strip()):  # blank lines between frames
            title, (number, line) = line, next(filled, (number, ""))
        word = line.strip()
        if not word and (frames and not title.strip()):
            return
        if not is_count(word) or not 0 < int(word) <= MAX_ATOMS or int(word) != (size or int(word)):
            expected = f"the atom count {size}" if size else "an atom count"
            raise error_at(
                path, number, f"expected {expected} after the title of frame {frames}, found {excerpt(word)}"
            )
        size = int(word)
        body = [text for _, text in islice(filled, size + 1)]
        if len(body) <= size:
            problem = f"frame {frames} is cut short: expected {size} atoms and a box, found {len(body)} lines"
            raise error_at(path, number, f"{problem}. {'Delete the frame' if frames else 'Write the file again'}")
        yield TextFrame(number + 1, title, body[:-1], body[-1])


def gro_positions(frame: TextFrame, rows: list[int], path: PathLike, number: int) -> Floats:
    """(len(rows), 3). The fields are as wide as their decimal points are apart."""
    width = field_width(frame)
    starts = range(_NAME_COLUMNS, _NAME_COLUMNS + 3 * width, width)
    fields = [[frame.atoms[row][start : start + width] for start in starts] for row in rows]
    try:
        return np.array(fields, dtype=float)  # the run names a NaN
    except ValueError:
        what = f"a coordinate in frame {number}"
        return np.array(
            [parse_numbers(words, path, frame.line + row, what) for row, words in zip(rows, fields, strict=True)]
        )


def gro_box(frame: TextFrame, path: PathLike) -> Floats:
    """(3, 3), from the diagonal and perhaps the six other entries."""
    line = frame.line + len(frame.atoms)
    words = frame.box.split()
    if any(word.count(".") > 1 for word in words):  # numbers that fill their ten columns
        words = [frame.box[start : start + 10] for start in range(0, len(frame.box.rstrip()), 10)]
    if len(words) not in (3, 9):
        raise error_at(path, line, f"expected a box of 3 or 9 numbers, found {excerpt(frame.box.strip())}")
    box = np.zeros(9)
    box[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(words)]] = parse_numbers(words, path, line)
    return box.reshape(3, 3)


def gro_atoms(frame: TextFrame) -> Table:
    numbers = [line[:5].strip() for line in frame.atoms]
    return atom_table(
        np.arange(len(frame.atoms)),
        resid=[int(word) if is_count(word.removeprefix("-")) else 0 for word in numbers],
        resname=[line[5:10].strip() for line in frame.atoms],
        name=[line[10:15].strip() for line in frame.atoms],
    )


def field_width(frame: TextFrame) -> int:
    first = frame.atoms[0].find(".", _NAME_COLUMNS)
    return max(frame.atoms[0].find(".", first + 1) - first, 1) if first >= 0 else 8
