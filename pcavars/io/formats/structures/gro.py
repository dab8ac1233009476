"""GRO files, of one frame or many: a title, the atom count, one line an atom in fixed columns, and the box, in nm."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pcavars.io.atoms import atom_table
from pcavars.io.formats.text import is_atom_count, is_count, parse_numbers, stream_lines
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import error_at, excerpt

BOX_ORDER = [0, 4, 8, 1, 2, 3, 5, 6, 7]  # the entries of a flattened box as a GRO file lists them: the diagonal first
_NAME_COLUMNS = 20  # before the coordinates
_USUAL_COORDINATE_WIDTH = 8
_BOX_NUMBER_WIDTH = 10


def gro_frames(path: PathLike) -> Iterator[TextFrame]:
    """Yield the frames of a GRO file as unparsed lines. Raise if one is cut short or has another atom count."""
    # Both iterators move through the same file. Only a title may be blank.
    lines = enumerate(stream_lines(path), 1)
    filled_lines = (entry for entry in lines if entry[1].strip())
    n_atoms = 0
    for frame, (number, title) in enumerate(lines):
        number, line = next(filled_lines, (number, ""))
        if not title.strip() and line.strip() and not is_count(line.strip()):  # blank lines between frames
            title = line
            number, line = next(filled_lines, (number, ""))
        word = line.strip()
        if frame > 0 and not word and not title.strip():  # blank lines after the last frame
            return
        if not is_atom_count(word, n_atoms):
            expected = f"the atom count {n_atoms}" if n_atoms else "an atom count"
            raise error_at(path, number, f"expected {expected} after the title of frame {frame}, found {excerpt(word)}")
        n_atoms = int(word)
        body = [text for _, text in islice(filled_lines, n_atoms + 1)]
        if len(body) <= n_atoms:
            problem = f"frame {frame} is cut short: expected {n_atoms} atoms and a box, found {len(body)} lines"
            cure = "Delete the frame" if frame > 0 else "Write the file again"
            raise error_at(path, number, f"{problem}. {cure}")
        yield TextFrame(line=number + 1, title=title, atoms=body[:-1], box=body[-1])


def gro_positions(frame: TextFrame, rows: list[int], path: PathLike, number: int) -> Floats:
    """Return the positions (len(rows), 3) in nm of the atoms `rows` of a GRO frame.

    Errors name the file's `path` and the frame's `number`.
    """
    width = field_width(frame)
    starts = range(_NAME_COLUMNS, _NAME_COLUMNS + 3 * width, width)
    lines = [frame.atoms[row] for row in rows]
    x_field, y_field, z_field = (slice(start, start + width) for start in starts)
    fields = [[line[x_field], line[y_field], line[z_field]] for line in lines]
    try:
        return np.array(fields, dtype=float)  # the run names a NaN
    except ValueError:
        what = f"a coordinate in frame {number}"
        return np.array(
            [parse_numbers(words, path, frame.line + row, what) for row, words in zip(rows, fields, strict=True)]
        )


def gro_box(frame: TextFrame, path: PathLike) -> Floats:
    """Return the box (3, 3) in nm of a frame of the GRO file `path`, which gives its diagonal or all nine entries."""
    number = frame.line + len(frame.atoms)
    words = frame.box.split()
    if any(word.count(".") > 1 for word in words):  # numbers that fill their columns
        starts = range(0, len(frame.box.rstrip()), _BOX_NUMBER_WIDTH)
        words = [frame.box[start : start + _BOX_NUMBER_WIDTH] for start in starts]
    if len(words) not in (3, 9):
        raise error_at(path, number, f"expected a box of 3 or 9 numbers, found {excerpt(frame.box.strip())}")
    box = np.zeros(9)
    box[BOX_ORDER[: len(words)]] = parse_numbers(words, path, number)
    return box.reshape(3, 3)


def gro_atoms(frame: TextFrame) -> Table:
    """Return the table of a GRO frame's atoms, with names and residues. An unreadable residue number becomes 0."""
    residue_words = [line[:5].strip() for line in frame.atoms]
    return atom_table(
        np.arange(len(frame.atoms)),
        resid=[int(word) if is_count(word.removeprefix("-")) else 0 for word in residue_words],
        resname=[line[5:10].strip() for line in frame.atoms],
        name=[line[10:15].strip() for line in frame.atoms],
    )


def field_width(frame: TextFrame) -> int:
    """Return how many columns a coordinate takes in a GRO frame: as many as its first two decimal points are apart."""
    line = frame.atoms[0]
    first_point = line.find(".", _NAME_COLUMNS)
    if first_point < 0:
        return _USUAL_COORDINATE_WIDTH
    second_point = line.find(".", first_point + 1)
    return max(second_point - first_point, 1)
