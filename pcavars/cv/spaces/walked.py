"""Spaces of atoms, which make their molecules whole by a walk from each atom to the next."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from pcavars.cv.spaces.base import Space
from pcavars.geometry.periodic import made_whole
from pcavars.io.formats.language.script import Script, serials
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints


class AtomSpace(Space):
    """A space whose features are functions of the positions of N selected atoms.

    Attributes:
        walk: The order in which atoms are made whole, each at its image nearest the one before it. Its entries are
            rows of `selection.indices`: the N atoms, and then the helper atoms that bridge long steps between them.
    """

    walk: Ints

    @abstractmethod
    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Apply the chain rule to the gradients `slopes` (T, K, D) of K values by the features.

        Returns:
            The gradients (T, K, N, 3) by the positions, and PLUMED's box derivatives (T, K, 3, 3).
        """

    @abstractmethod
    def without_box(self) -> Self:
        """Return the same space for frames whose periodic box is to be ignored."""

    @cached_property
    def walks_in_order(self) -> bool:
        """Whether the walk is PLUMED's own rule, which puts each selected atom beside the one before it."""
        return np.array_equal(self.walk, np.arange(len(self.selection)))

    def whole(self, frames: Snapshots) -> Floats:
        """Give the positions (T, N, 3) of the selected atoms, with the molecules made whole."""
        return self.from_walk(*self.walked(frames))

    def walked(self, frames: Snapshots) -> tuple[Floats, Ints]:
        """Make the frames whole along the walk. Without a box or a walk, take the N atoms as they are.

        Returns:
            The position at each step (T, steps, 3), and each step's row of `selection.indices`.
        """
        n_atoms = len(self.selection)
        if frames.boxes is None or not len(self.walk):
            return frames.positions[:, :n_atoms], np.arange(n_atoms)
        if self.walks_in_order:
            return made_whole(frames.positions[:, :n_atoms], frames.boxes), self.walk
        walk = self.walk[self.walk < frames.positions.shape[1]]  # a stripped trajectory lacks the helpers
        return made_whole(frames.positions[:, walk], frames.boxes), walk

    def from_walk(self, walked: Floats, walk: Ints) -> Floats:
        """Pick the selected atoms (T, N, 3) from the positions `walked` (T, steps, 3) of the rows `walk`.

        An atom that the walk visits twice lies where it was placed last.
        """
        n_atoms = len(self.selection)
        if np.array_equal(walk, np.arange(n_atoms)):
            return walked
        last_steps = np.zeros(len(self.selection.indices), np.int64)
        np.maximum.at(last_steps, walk, np.arange(len(walk)))
        return walked[:, last_steps[:n_atoms]]

    def add_whole_molecules(self, script: Script) -> None:
        """Add the WHOLEMOLECULES line with which PLUMED takes the same walk."""
        script.comment("Make the molecules whole, in steps that stay below half the box.")
        script.lines.append(f"WHOLEMOLECULES ENTITY0={serials(self.selection.indices[self.walk])}")
