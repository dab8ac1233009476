"""XYZ trajectories as `plumed driver` reads them: 3 or 9 numbers on the comment line are the box."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pcavars.io.formats.text import MAX_ATOMS, is_count, is_number, parse_numbers, stream_lines
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt

_LATTICE = re.compile(r'Lattice="([^"]*)"')
_PROPERTIES = re.compile(r'Properties="?([\w:]+)')
_NOT_PERIODIC = re.compile(r'pbc="F F F"')


def xyz_frames(path: PathLike) -> Iterator[TextFrame]:
    lines = enumerate(stream_lines(path), 1)
    size = frames = 0
    for number, line in lines:
        word = line.strip()
        if not word:
            continue
        if not is_count(word) or not 0 < int(word) <= MAX_ATOMS or int(word) != (size or int(word)):
            expected = f"the atom count {size}" if size else f"an atom count of at most {MAX_ATOMS:,}"
            raise error_at(path, number, f"expected {expected} to start frame {frames}, found {excerpt(word)}")
        size = int(word)
        comment = next(lines, (0, ""))[1]
        atoms = list(islice((text for _, text in lines if text.strip()), size))
        if len(atoms) < size:
            raise error_at(
                path,
                number,
                f"frame {frames} is cut short: expected {size} atoms, found {len(atoms)}. Delete the frame",
            )
        yield TextFrame(number + 2, comment, atoms, comment)
        frames += 1
    if not frames:
        raise PcavarsError(f"{path} is empty, expected XYZ frames")


def parse_box(comment: str) -> Floats:
    """The box (3, 3) in the file's unit, zero if the comment gives none."""
    lattice = _LATTICE.search(comment)
    words = (lattice[1] if lattice else comment).split()
    if _NOT_PERIODIC.search(comment) or len(words) not in (3, 9) or not all(map(is_number, words)):
        return np.zeros((3, 3))
    numbers = np.array(words, dtype=float)
    return np.diag(numbers) if len(words) == 3 else numbers.reshape(3, 3)


def parse_positions(text: TextFrame, rows: list[int], path: PathLike, frame: int) -> Floats:
    """Positions (len(rows), 3) of the chosen atom lines, in the file's unit."""
    lines, first_line, start = text.atoms, text.line, _position_column(text.title)
    fields = [lines[row].split()[start : start + 3] for row in rows]
    try:
        positions = np.array(fields, dtype=float).reshape(len(rows), 3)
        if np.isfinite(positions).all():
            return positions
    except ValueError:
        pass
    row, words = next((r, w) for r, w in zip(rows, fields, strict=True) if len(w) < 3 or not all(map(is_number, w)))
    parse_numbers(words, path, first_line + row, f"a coordinate in frame {frame}")
    raise error_at(path, first_line + row, f"expected a name and x y z in frame {frame}, found {excerpt(lines[row])}")


def _position_column(comment: str) -> int:
    """Extended XYZ lists its columns as name:type:count, in any order."""
    listed = _PROPERTIES.search(comment)
    parts = listed[1].split(":") if listed else []
    if "pos" not in parts[::3] or not all(map(is_count, parts[2::3])):
        return 1
    return sum(map(int, parts[2::3][: parts[::3].index("pos")]))


def last_digit(lines: list[str]) -> float:
    """The place of the last decimal that these atom lines use; zero for whole numbers, which are taken as exact."""
    decimals = [len(digits) for line in lines[:100] for digits in re.findall(r"\.(\d+)", line)]
    return 10.0 ** -max(decimals) if decimals and max(decimals) > 1 else 0.0
