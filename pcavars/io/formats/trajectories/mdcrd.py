"""Amber's text trajectories: a title, then ten numbers of eight columns a line. They do not state their atom count."""

import math
from itertools import islice
from pathlib import Path

import numpy as np

from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, third_party

_NUMBER_WIDTH = 8
_NUMBERS_PER_LINE = 10
_MOST_LINES = 1_000_000
_LINES_ALWAYS_ALLOWED = 20_000  # may be read even where four frames of the expected size are shorter
_PROBED_ATOMS = 200  # whose distances are compared between frames
# Shares of the mismatch between unrelated atoms, below which two stretches of atoms are alike, or at least related.
_ALIKE = 0.35
_RELATED = 0.85


def count_atoms(path: Path, expected: int) -> int:
    """Infer from its numbers how many atoms a frame of an Amber text trajectory has.

    `expected` is the system's atom count, or 0 if that is unknown. It decides where the file allows two readings.
    """
    lines, short_rows = _read_first_frames(path, expected)
    if not lines:
        raise PcavarsError(f"{path}: expected coordinates after the title, found none")
    if not short_rows:  # frames fill their lines, and there is no box
        return _count_by_repetition(_parse_columns(lines, path), expected)

    end = short_rows[0]  # the first line that is not full ends the first frame
    n_on_full_lines = _NUMBERS_PER_LINE * end
    n_on_last_line = math.ceil(len(lines[end]) / _NUMBER_WIDTH)
    n_numbers = n_on_full_lines + n_on_last_line
    # After full lines, three numbers are either one more atom or the box.
    follows_whole_atoms = n_on_full_lines > 0 and n_on_full_lines % 3 == 0
    may_be_box = n_on_last_line in (3, 6) and follows_whole_atoms and end + 1 not in short_rows
    if may_be_box and _are_boxes(lines[end :: end + 1], n_on_full_lines // 3, n_numbers // 3, expected, path):
        return n_on_full_lines // 3
    if n_numbers % 3:
        raise PcavarsError(f"{path}: the first frame has {n_numbers} numbers, expected three for each atom")
    return n_numbers // 3


def _read_first_frames(path: Path, expected: int) -> tuple[list[str], list[int]]:
    """Read the lines of a few frames after the title. Return them, and the indices of those that are not full.

    `expected` is the system's atom count, or 0 if that is unknown.
    """
    most_lines = _MOST_LINES
    if expected:
        lines_per_frame = 3 * expected // _NUMBERS_PER_LINE + 2
        most_lines = max(4 * lines_per_frame, _LINES_ALWAYS_ALLOWED)
    lines: list[str] = []
    short_rows: list[int] = []
    after_title = islice(stream_lines(path), 1, None)
    for line in islice(filter(str.strip, after_title), _MOST_LINES):
        lines.append(line.rstrip())
        if len(lines[-1]) < _NUMBER_WIDTH * _NUMBERS_PER_LINE:
            short_rows.append(len(lines) - 1)
        has_three_frames = short_rows and len(lines) > 3 * (short_rows[0] + 2)
        if has_three_frames or len(lines) > most_lines:
            break
    return lines, short_rows


def _are_boxes(last_lines: list[str], count_if_box: int, count_if_atoms: int, expected: int, path: Path) -> bool:
    """Return whether the last lines of several frames of the file `path` hold boxes, rather than further atoms.

    The two counts are the atoms of a frame under each reading. `expected` is the system's count, or 0.
    """
    if expected in (count_if_box, count_if_atoms):
        return expected == count_if_box
    # A line that is cut short or garbled may lack a third number.
    three_numbers = [line[: 3 * _NUMBER_WIDTH] for line in last_lines if len(line) > 2 * _NUMBER_WIDTH]
    edges = _parse_columns(three_numbers, path).reshape(-1, 3)
    if not (edges > 0).all():
        return False
    # A box keeps its shape, to the digits written, even where the pressure scales it. An atom does not.
    shapes = edges / edges[:, :1]
    return bool(np.ptp(shapes, axis=0).max() < 1e-3)


def _count_by_repetition(numbers: Floats, expected: int) -> int:
    """Return the least count of atoms after which the pattern of distances between them repeats.

    `numbers` are the flat coordinates of several frames, each of which fills whole lines. `expected` is the system's
    atom count, or 0. If nothing repeats, the answer is `expected` where there are enough atoms, and else all atoms.
    """
    positions = numbers[: len(numbers) // 3 * 3].reshape(-1, 3)
    distances = np.linalg.norm(positions[3:] - positions[:-3], axis=1)
    candidates = np.arange(_NUMBERS_PER_LINE, len(positions) // 2 + 1, _NUMBERS_PER_LINE)
    if len(candidates):
        count = _repeating_count(distances, candidates, expected)
        if count is not None:
            return count
    if expected and len(positions) >= expected:
        return expected
    return len(positions)


def _repeating_count(distances: Floats, candidates: Ints, expected: int) -> int | None:
    """Choose the atom count after which the `distances` between nearby atoms repeat; None if none is convincing.

    `candidates` are the possible counts, in rising order. `expected` is the system's count, or 0.
    """
    mismatches = np.array([_mismatch(distances, count) for count in candidates.tolist()])
    unrelated = np.median([_mismatch(distances, shift) for shift in (2, 4, 5)])
    repeats = candidates[(mismatches < _ALIKE * unrelated) & (mismatches <= 3 * mismatches.min())]
    if not len(repeats):
        return None
    least = int(repeats[0])
    if expected and least % expected == 0 and _mismatch(distances, expected) < _RELATED * unrelated:
        return expected  # two of its frames are more alike than the others
    if expected in repeats and expected % least != 0:
        return None
    return least


def _mismatch(distances: Floats, shift: int) -> float:
    """Return the median difference between the first distances between atoms, and those `shift` atoms later."""
    later = distances[shift : shift + _PROBED_ATOMS]
    return float(np.median(np.abs(later - distances[: len(later)])))


def _parse_columns(lines: list[str], path: Path) -> Floats:
    """Parse lines of the file `path`, whose numbers are eight columns wide, into one flat array."""
    width = _NUMBER_WIDTH
    fields = [line[start : start + width] for line in lines for start in range(0, len(line), width)]
    with third_party(f"{path}: expected numbers of {width} columns each"):
        return np.array(fields, float)
