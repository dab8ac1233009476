"""Frames as every computation receives them."""

from typing import NamedTuple

import numpy as np

from pcavars.support.aliases import Floats


class Snapshots(NamedTuple):
    """T frames of a trajectory or a table.

    Attributes:
        times: (T,) in ps.
        positions: (T, n, 3) in nm, of a Selection's atoms and then, where they were available, its helpers.
        boxes: (T, 3, 3) in nm, zero for a frame that is not periodic; None if none is.
        arguments: (T, m) values of named arguments, such as the columns of a COLVAR file.
        periods: (m,) of the arguments, zero for one that is not periodic.
    """

    times: Floats
    positions: Floats
    boxes: Floats | None = None
    arguments: Floats = np.zeros((0, 0))
    periods: Floats = np.zeros(0)

    @classmethod
    def of(cls, positions: Floats, boxes: Floats | None = None) -> "Snapshots":
        """Make frames from positions (T, n, 3) and boxes (T, 3, 3), with the frame numbers as their times."""
        return cls(np.arange(len(positions), dtype=float), positions, boxes)

    def take(self, rows: slice | list[int]) -> "Snapshots":
        """Return the frames at these rows."""
        boxes = self.boxes
        if boxes is not None:
            boxes = boxes[rows]
        arguments = self.arguments
        if arguments.size:
            arguments = arguments[rows]
        return Snapshots(self.times[rows], self.positions[rows], boxes, arguments, self.periods)
