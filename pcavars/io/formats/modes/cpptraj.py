"""cpptraj's evecs.dat: a title, two lengths, the mean, then ' ****', index, eigenvalue and vector for each mode."""

import re
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.text import is_count, parse_numbers, read_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt

TITLE = re.compile(r"\s*(Reduced\s+)?Eigenvector\s+file:\s*(\S+)(?:\s+nmodes\s+(\d{1,9}))?(?:\s+width\s+(\d{1,2}))?")
_USUAL_WIDTH = 11  # of a number, where the title gives none


class Evecs(NamedTuple):
    """The k modes of N atoms in cpptraj's evecs.dat, as the file has them.

    Attributes:
        kind: "COVAR", or "MWCOVAR" for mass-weighted modes.
        mean: (3N,) the mean structure in Angstrom.
        values: (k,) the number that the file gives as each mode's eigenvalue.
        vectors: (k, 3N) the modes.
    """

    kind: str
    mean: Floats
    values: Floats
    vectors: Floats


def read_evecs(path: PathLike) -> Evecs:
    """Read the mean and the modes of coordinates that cpptraj's diagmatrix writes."""
    lines = [(number, line) for number, line in enumerate(read_text(path).lines, 1) if line.strip()]
    start, title = _find_title(lines, path)
    reduced, kind, stated_count, stated_width = title.groups("")
    if reduced or kind not in ("COVAR", "MWCOVAR"):
        found = excerpt(reduced + kind)
        raise error_at(path, lines[start][0], f"expected COVAR or MWCOVAR modes of coordinates, found {found}")
    size_number, size_line = lines[start + 1]
    n_coordinates = _parse_size(size_line, path, size_number)

    blocks = _read_blocks(lines[start + 2 :], size_number + 1, int(stated_width or _USUAL_WIDTH), path)
    _require_whole_blocks(blocks, n_coordinates, path)
    mean, *modes = (numbers for _, numbers in blocks)
    if not modes or len(modes) < int(stated_count or 0):
        expected = stated_count or "some"
        raise PcavarsError(f"{path}: expected {expected} modes, found {len(modes)}. Is the file cut short?")
    table = np.array(modes)  # each row has an index, an eigenvalue and a vector
    return Evecs(kind, mean, values=table[:, 1], vectors=table[:, 2:])


def _find_title(lines: list[tuple[int, str]], path: PathLike) -> tuple[int, re.Match[str]]:
    """Return the index and the match of cpptraj's title among the numbered lines of a file. Two lines must follow."""
    for index, (_, line) in enumerate(lines[:-2]):
        if title := TITLE.match(line):
            return index, title
    raise PcavarsError(f"{path}: expected ' Eigenvector file: COVAR ...' and modes, as cpptraj's diagmatrix writes")


def _parse_size(line: str, path: PathLike, number: int) -> int:
    """Return the number of coordinates, 3N, which the line after the title gives twice. Errors name its `number`."""
    words = line.split()
    if len(words) == 2 and words[0] == words[1] and is_count(words[0]):
        size = int(words[0])
        if size > 0 and size % 3 == 0:
            return size
    raise error_at(path, number, f"expected the number of coordinates twice, found {excerpt(' '.join(words))}")


def _read_blocks(lines: list[tuple[int, str]], first_line: int, width: int, path: PathLike) -> list[tuple[int, Floats]]:
    """Part numbered lines at each "****", and return for each block the line where it starts and all its numbers.

    The first block starts at `first_line`. A number takes `width` columns.
    """
    parts: list[Floats] = []
    blocks = [(first_line, parts)]
    for number, line in lines:
        if line.strip() == "****":
            parts = []
            blocks.append((number, parts))
        elif not line.lstrip().startswith("#"):
            parts.append(parse_numbers(_split_numbers(line.rstrip(), width), path, number))
    return [(number, np.concatenate([np.zeros(0), *parts])) for number, parts in blocks]


def _require_whole_blocks(blocks: list[tuple[int, Floats]], n_coordinates: int, path: PathLike) -> None:
    """Raise unless the mean and each mode, given as their first line and their numbers, have all coordinates."""
    for mode, (number, numbers) in enumerate(blocks):
        if mode == 0:
            what = "the mean"
            found = len(numbers)
        else:
            what = f"mode {mode}"
            found = max(len(numbers) - 2, 0)  # after its index and its eigenvalue
        if found != n_coordinates:
            problem = f"expected {n_coordinates} values for {what}, found {found}"
            raise error_at(path, number, f"{problem}. Is the file cut short?")


def _split_numbers(line: str, width: int) -> list[str]:
    """Split a line at blanks; or, where large numbers have run together, into fields of `width` from its end."""
    words = line.split()
    if width and any(word.count(".") > 1 for word in words):
        ends = reversed(range(len(line), 0, -width))
        return [line[max(end - width, 0) : end] for end in ends if line[:end].strip()]
    return words
