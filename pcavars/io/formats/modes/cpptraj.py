"""cpptraj's evecs.dat: a title, two lengths, the mean, then ' ****', index, eigenvalue and vector for each mode."""

import re
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.text import is_count, parse_numbers, read_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt

TITLE = re.compile(r"\s*(Reduced\s+)?Eigenvector\s+file:\s*(\S+)(?:\s+nmodes\s+(\d{1,9}))?(?:\s+width\s+(\d{1,2}))?")


class Evecs(NamedTuple):
    """As in the file: `mean` (3N,) in Angstrom, `vectors` (k, 3N), and `kind` "COVAR" or "MWCOVAR"."""

    kind: str
    mean: Floats
    values: Floats
    vectors: Floats


def read_evecs(path: PathLike) -> Evecs:
    lines = [(number, line) for number, line in enumerate(read_text(path).lines, 1) if line.strip()]
    start, title = next(((n, match) for n, (_, line) in enumerate(lines) if (match := TITLE.match(line))), (0, None))
    if title is None or len(lines) < start + 3:
        raise PcavarsError(f"{path}: expected ' Eigenvector file: COVAR ...' and modes, as cpptraj's diagmatrix writes")
    if title[1] or title[2] not in ("COVAR", "MWCOVAR"):
        kind = f"{title[1] or ''}{title[2]}"
        raise error_at(path, lines[start][0], f"expected COVAR or MWCOVAR modes of coordinates, found {excerpt(kind)}")
    number, sizes = lines[start + 1][0], lines[start + 1][1].split()
    if len(sizes) != 2 or not is_count(sizes[0]) or sizes[0] != sizes[1] or int(sizes[0]) % 3 or not int(sizes[0]):
        raise error_at(path, number, f"expected the number of coordinates twice, found {excerpt(' '.join(sizes))}")
    size, width = int(sizes[0]), int(title[4] or 11)
    blocks: list[tuple[int, list[Floats]]] = [(number + 1, [])]
    for number, line in lines[start + 2 :]:
        if line.strip() == "****":
            blocks.append((number, []))
        elif not line.lstrip().startswith("#"):
            blocks[-1][1].append(parse_numbers(_fields(line.rstrip(), width), path, number))
    rows = []
    for n, (number, parts) in enumerate(blocks):
        rows.append(np.concatenate([np.zeros(0), *parts]))
        found = len(rows[-1]) - (2 if n else 0)
        if found != size:
            what = f"mode {n}" if n else "the mean"
            raise error_at(
                path, number, f"expected {size} values for {what}, found {max(found, 0)}. Is the file cut short?"
            )
    if len(rows) == 1 or len(rows) - 1 < int(title[3] or 0):
        raise PcavarsError(
            f"{path}: expected {title[3] or 'some'} modes, found {len(rows) - 1}. Is the file cut short?"
        )
    modes = np.array(rows[1:])
    return Evecs(title[2], rows[0], modes[:, 1], modes[:, 2:])


def _fields(line: str, width: int) -> list[str]:
    """The line's words; or its fixed-width fields, where large numbers have run together."""
    words = line.split()
    if width and any(word.count(".") > 1 for word in words):
        return [line[max(end - width, 0) : end] for end in reversed(range(len(line), 0, -width)) if line[:end].strip()]
    return words
