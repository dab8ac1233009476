"""Where frames come from: the file of each, and its number in that file."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Ints


class FrameOrigins(NamedTuple):
    """The origins of T frames.

    Attributes:
        files: The names of the files, as the user gave them; or what messages call an array or a Universe.
        file_numbers: (T,) each frame's place in `files`.
        frames: (T,) each frame's number, from 0, among all that its file stores.
    """

    files: tuple[str, ...]
    file_numbers: Ints
    frames: Ints


def joined_origins(parts: Sequence[FrameOrigins]) -> FrameOrigins:
    """Return the origins of the frames of all `parts`, one part after another. Each file is listed once."""
    numbers: dict[str, int] = {}
    file_numbers = []
    for part in parts:
        renumbered = np.array([numbers.setdefault(file, len(numbers)) for file in part.files])
        file_numbers.append(renumbered[part.file_numbers])
    return FrameOrigins(tuple(numbers), np.concatenate(file_numbers), np.concatenate([part.frames for part in parts]))


def origin_comments(origins: FrameOrigins) -> Iterator[str]:
    """Yield the comments that trace the rows of a table, one for each frame, to their files.

    An example is ``rows 0-99: frames 0-198 by 2 of "a.xtc"``. Rows and frames count from 0, and the name is quoted
    as in JSON, so that none of its characters ends the comment.
    """
    for first, last in _even_stretches(origins):
        name = json.dumps(origins.files[origins.file_numbers[first]])
        if first == last:
            yield f"row {first}: frame {origins.frames[first]} of {name}"
            continue
        frames = f"frames {origins.frames[first]}-{origins.frames[last]}"
        step = origins.frames[first + 1] - origins.frames[first]
        if step != 1:
            frames += f" by {step}"
        yield f"rows {first}-{last}: {frames} of {name}"


def _even_stretches(origins: FrameOrigins) -> Iterator[tuple[int, int]]:
    """Yield the first and the last row of each stretch of rows whose frames are evenly spaced in one file."""
    n_rows = len(origins.frames)
    last_of_file = np.append(np.flatnonzero(np.diff(origins.file_numbers)), n_rows - 1)
    last_of_step = np.append(np.flatnonzero(np.diff(origins.frames, 2)) + 1, n_rows - 1)
    first = 0
    while first < n_rows:
        last = last_of_file[np.searchsorted(last_of_file, first)]
        if last > first:
            last = min(last, last_of_step[np.searchsorted(last_of_step, first + 1)])
        yield first, int(last)
        first = int(last) + 1
