"""XYZ trajectories as `plumed driver` reads them: 3 or 9 numbers on the comment line are the box."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pcavars.io.formats.text import MAX_ATOMS, is_atom_count, is_count, is_number, parse_numbers, stream_lines
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt

_LATTICE = re.compile(r'Lattice="([^"]*)"')
_PROPERTIES = re.compile(r'Properties="?([\w:]+)')
_NOT_PERIODIC = re.compile(r'pbc="F F F"')
_LINES_PROBED_FOR_DECIMALS = 100


def xyz_frames(path: PathLike) -> Iterator[TextFrame]:
    """Yield the frames of an XYZ file as unparsed lines. Raise if one is cut short or has another atom count."""
    lines = enumerate(stream_lines(path), 1)
    n_atoms = 0
    n_frames = 0
    for number, line in lines:
        word = line.strip()
        if not word:
            continue
        if not is_atom_count(word, n_atoms):
            expected = f"the atom count {n_atoms}" if n_atoms else f"an atom count of at most {MAX_ATOMS:,}"
            raise error_at(path, number, f"expected {expected} to start frame {n_frames}, found {excerpt(word)}")
        n_atoms = int(word)
        _, comment = next(lines, (0, ""))
        atom_lines = list(islice((text for _, text in lines if text.strip()), n_atoms))
        if len(atom_lines) < n_atoms:
            problem = f"frame {n_frames} is cut short: expected {n_atoms} atoms, found {len(atom_lines)}"
            raise error_at(path, number, f"{problem}. Delete the frame")
        yield TextFrame(line=number + 2, title=comment, atoms=atom_lines, box=comment)  # the comment holds any box
        n_frames += 1
    if not n_frames:
        raise PcavarsError(f"{path} is empty, expected XYZ frames")


def parse_box(comment: str) -> Floats:
    """Return the box (3, 3) that the comment line of an XYZ frame gives, in the file's unit; zeros if it gives none."""
    lattice = _LATTICE.search(comment)
    words = lattice[1].split() if lattice else comment.split()
    if _NOT_PERIODIC.search(comment) or len(words) not in (3, 9) or not all(map(is_number, words)):
        return np.zeros((3, 3))
    numbers = np.array(words, dtype=float)
    if len(words) == 3:
        return np.diag(numbers)
    return numbers.reshape(3, 3)


def parse_positions(text: TextFrame, rows: list[int], path: PathLike, frame: int) -> Floats:
    """Return the positions (len(rows), 3) of the atoms `rows` of an XYZ frame, in the file's unit.

    Errors name the file's `path` and the index of the `frame`.
    """
    lines = text.atoms
    x_column = _position_column(text.title)
    fields = [lines[row].split()[x_column : x_column + 3] for row in rows]
    try:
        positions = np.array(fields, dtype=float).reshape(len(rows), 3)
        if np.isfinite(positions).all():
            return positions
    except ValueError:
        pass
    bad = next(n for n, words in enumerate(fields) if len(words) < 3 or not all(map(is_number, words)))
    number = text.line + rows[bad]
    parse_numbers(fields[bad], path, number, f"a coordinate in frame {frame}")  # raises at a word that is no number
    raise error_at(path, number, f"expected a name and x y z in frame {frame}, found {excerpt(lines[rows[bad]])}")


def _position_column(comment: str) -> int:
    """Return which word of an atom's line, from 0, is its x: the second, unless the frame's `comment` says otherwise.

    Extended XYZ lists its columns there as name:type:count, in any order.
    """
    properties = _PROPERTIES.search(comment)
    if not properties:
        return 1
    parts = properties[1].split(":")
    names = parts[::3]
    counts = parts[2::3]
    if "pos" not in names or not all(map(is_count, counts)):
        return 1
    return sum(map(int, counts[: names.index("pos")]))


def last_digit(lines: list[str]) -> float:
    """Return the value of the last decimal place that the first of these atom lines use, such as 0.001.

    Numbers with at most one decimal are taken as exact, and give zero.
    """
    decimals = [len(digits) for line in lines[:_LINES_PROBED_FOR_DECIMALS] for digits in re.findall(r"\.(\d+)", line)]
    most_decimals = max(decimals, default=0)
    if most_decimals <= 1:
        return 0.0
    return 10.0**-most_decimals
