"""What the text trajectories share: a frame as lines, and the time in a title."""

import re
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats

_TIME = re.compile(r"\bt=\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)")


class TextFrame(NamedTuple):
    """One frame of a text trajectory, split into lines but not yet parsed.

    Attributes:
        line: the number, from 1, of the first atom's line in the file.
        title: the frame's title or comment.
        atoms: one line for each atom.
        box: the line that holds the box.
    """

    line: int
    title: str
    atoms: list[str]
    box: str


def title_times(titles: list[str]) -> Floats | None:
    """Return the times in ps that GROMACS writes after "t=" in the titles of frames; None unless each has one."""
    matches = [_TIME.search(title) for title in titles]
    if not matches or not all(matches):
        return None
    return np.array([float(match[1]) for match in matches if match])
