"""Frames as every computation receives them."""

from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats


class Snapshots(NamedTuple):
    """T frames.

    times: (T,) in ps.
    positions: (T, n, 3) in nm, of a Selection's atoms and then, where they were available, its helpers.
    boxes: (T, 3, 3) in nm, zero for a frame that is not periodic; None if none is.
    arguments: (T, m) values of named arguments, and their `periods` (m,), zero where not periodic.
    """

    times: Floats
    positions: Floats
    boxes: Floats | None = None
    arguments: Floats = np.zeros((0, 0))
    periods: Floats = np.zeros(0)

    @classmethod
    def of(cls, positions: Floats, boxes: Floats | None = None) -> "Snapshots":
        return cls(np.arange(len(positions), dtype=float), positions, boxes)

    def take(self, rows: slice | list[int]) -> "Snapshots":
        boxes = None if self.boxes is None else self.boxes[rows]
        arguments = self.arguments[rows] if self.arguments.size else self.arguments
        return Snapshots(self.times[rows], self.positions[rows], boxes, arguments, self.periods)
