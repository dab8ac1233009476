"""Amber's text trajectories: a title, then ten numbers of eight columns a line. They do not state their atom count."""

from itertools import islice
from pathlib import Path

import numpy as np

from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, third_party

_WIDTH, _PER_LINE = 8, 10
_MOST_LINES = 1_000_000
_PROBE = 200  # atoms whose distances are compared between frames
_ALIKE, _RELATED = 0.35, 0.85  # of the mismatch between unrelated atoms


def count_atoms(path: Path, expected: int) -> int:
    """The atoms of a frame, as the file itself shows them. `expected` is the system's count, or 0."""
    lines: list[str] = []
    short: list[int] = []
    most = 4 * (3 * expected // _PER_LINE + 2) if expected else _MOST_LINES
    for line in islice(filter(str.strip, islice(stream_lines(path), 1, None)), _MOST_LINES):
        lines.append(line.rstrip())
        if len(lines[-1]) < _WIDTH * _PER_LINE:
            short.append(len(lines) - 1)
        if (short and len(lines) > 3 * (short[0] + 2)) or len(lines) > max(most, 20_000):
            break
    if not lines:
        raise PcavarsError(f"{path}: expected coordinates after the title, found none")
    if not short:  # frames fill their lines, and there is no box
        return _period(_numbers(lines, path), expected)
    end = short[0]
    on_last, before = -(-len(lines[end]) // _WIDTH), _PER_LINE * end
    # After full lines, three numbers are either one more atom or the box.
    may_be_box = on_last in (3, 6) and before % 3 == 0 and before > 0 and end + 1 not in short
    if may_be_box and _is_box(lines[end :: end + 1], before // 3, (before + on_last) // 3, expected, path):
        return before // 3
    if (before + on_last) % 3:
        raise PcavarsError(f"{path}: the first frame has {before + on_last} numbers, expected three for each atom")
    return (before + on_last) // 3


def _is_box(last_lines: list[str], without: int, including: int, expected: int, path: Path) -> bool:
    if expected in (without, including):
        return expected == without
    edges = _numbers([line[: 3 * _WIDTH] for line in last_lines], path).reshape(-1, 3)
    # A box keeps its shape, to the digits written, even where the pressure scales it. An atom does not.
    return bool((edges > 0).all() and np.ptp(edges / edges[:, :1], axis=0).max() < 1e-3)


def _period(numbers: Floats, expected: int) -> int:
    """The least count of atoms after which the pattern of distances between them repeats."""
    atoms = numbers[: len(numbers) // 3 * 3].reshape(-1, 3)
    spans = np.linalg.norm(atoms[3:] - atoms[:-3], axis=1)
    periods = np.arange(_PER_LINE, len(atoms) // 2 + 1, _PER_LINE)

    def mismatch(shift: int) -> float:
        later = spans[shift : shift + _PROBE]
        return float(np.median(np.abs(later - spans[: len(later)])))

    mismatches = np.array([mismatch(period) for period in periods.tolist()])
    unrelated = np.median([mismatch(shift) for shift in (2, 4, 5)]) if len(periods) else 0
    repeats = periods[(mismatches < _ALIKE * unrelated) & (mismatches <= 3 * mismatches.min(initial=np.inf))]
    if len(repeats) and expected and not repeats[0] % expected and mismatch(expected) < _RELATED * unrelated:
        return expected  # two of its frames are more alike than the others
    if len(repeats) and not (expected in repeats and expected % repeats[0]):
        return int(repeats[0])
    return expected if expected and len(atoms) >= expected else len(atoms)


def _numbers(lines: list[str], path: Path) -> Floats:
    with third_party(f"{path}: expected numbers of {_WIDTH} columns each"):
        return np.array(
            [line[start : start + _WIDTH] for line in lines for start in range(0, len(line), _WIDTH)], float
        )
