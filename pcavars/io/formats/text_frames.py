"""What the text trajectories share: a frame as lines, and the time in a title."""

import re
from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats

_TIME = re.compile(r"\bt=\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)")


class TextFrame(NamedTuple):
    """Its `atoms` as lines, the first of them at `line`; its `title`; and the line that holds its `box`."""

    line: int
    title: str
    atoms: list[str]
    box: str


def title_times(titles: list[str]) -> Floats | None:
    """In ps, as GROMACS writes them after "t="; None unless every title has one."""
    found = [_TIME.search(title) for title in titles]
    return np.array([float(time[1]) for time in found if time]) if found and all(found) else None
