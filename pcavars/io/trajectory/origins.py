"""Where frames come from: the file of each, and its number in that file."""

from collections.abc import Sequence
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
