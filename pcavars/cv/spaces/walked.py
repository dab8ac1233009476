"""Making a space's atoms whole, by a walk from each to the next."""

from functools import cached_property

import numpy as np

from pcavars.geometry.periodic import made_whole
from pcavars.io.atoms import Selection
from pcavars.io.formats.language.script import Script, serials
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints


class Walked:
    """A space whose atoms are made whole along its `walk`, as rows of `selection.indices`."""

    selection: Selection
    walk: Ints

    @cached_property
    def walks_in_order(self) -> bool:
        """Whether PLUMED's own rule, each atom beside the one before it, is the walk."""
        return np.array_equal(self.walk, np.arange(len(self.selection)))

    def walked(self, frames: Snapshots) -> tuple[Floats, Ints]:
        """Give whole positions (T, steps, 3) along the walk, and the row of each step; without a box, the N atoms."""
        count = len(self.selection)
        if frames.boxes is None or not len(self.walk):
            return frames.positions[:, :count], np.arange(count)
        if self.walks_in_order:
            return made_whole(frames.positions[:, :count], frames.boxes), self.walk
        walk = self.walk[self.walk < frames.positions.shape[1]]  # a stripped trajectory lacks the helpers
        return made_whole(frames.positions[:, walk], frames.boxes), walk

    def from_walk(self, walked: Floats, walk: Ints) -> Floats:
        """Give positions (T, N, 3), with each atom where the walk places it last."""
        if np.array_equal(walk, np.arange(len(self.selection))):
            return walked
        steps = np.zeros(len(self.selection.indices), np.int64)
        np.maximum.at(steps, walk, np.arange(len(walk)))
        return walked[:, steps[: len(self.selection)]]

    def whole(self, frames: Snapshots) -> Floats:
        """Give the positions (T, N, 3) of the frames, made whole."""
        return self.from_walk(*self.walked(frames))

    def add_whole_molecules(self, script: Script) -> None:
        """Add the line with which PLUMED takes the same walk."""
        script.comment("Make the molecules whole, in steps that stay below half the box.")
        script.lines.append(f"WHOLEMOLECULES ENTITY0={serials(self.selection.indices[self.walk])}")
