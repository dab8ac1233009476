"""What each kind of internal feature must be able to do."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.io.atoms import describe
from pcavars.io.formats.language.script import Script
from pcavars.support.aliases import Floats, Ints, Table


class FeatureKind(ABC):
    """Some members of one kind, such as three distances. Each is a function of vectors between selected atoms.

    Made without arguments, it has no members. Atoms are given as rows of the selection.
    In shapes, T counts frames, N atoms, D its features, V its vectors and K the values that are differentiated.
    `boxes` (T, 3, 3) are None where no nearest image is to be taken.

    Attributes:
        stem: What the PLUMED label of each member begins with. Its number from 1 follows.
        period: The period of a member's own value, or zero.
        width: The number of features of each member.
        is_length: Whether the features are in nm. Otherwise they are pure numbers.
        needs_molecules: Whether it measures inside whole molecules. Otherwise it always takes the nearest image.
        first_format: The first version of the model file that can hold this kind. A new kind takes the next version.
    """

    stem: ClassVar[str]
    period: ClassVar[float] = 0.0
    width: ClassVar[int] = 1
    is_length: ClassVar[bool] = False
    needs_molecules: ClassVar[bool] = False
    first_format: ClassVar[int] = 1

    @abstractmethod
    def __len__(self) -> int:
        """Count its members."""

    @property
    def size(self) -> int:
        """The number of its features, D."""
        return self.width * len(self)

    @property
    @abstractmethod
    def ends(self) -> Ints:
        """The atoms (V, 2) at the tail and at the head of each vector."""

    @abstractmethod
    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the features (T, D) from positions (T, N, 3) in nm."""

    @property
    def member_names(self) -> list[str]:
        """The name of each member in a PLUMED input and in a table, as in "dist1"."""
        return [f"{self.stem}{n + 1}" for n in range(len(self))]

    @property
    def feature_names(self) -> list[str]:
        """The name of each feature. A kind with several features a member overrides this and `member_values`."""
        return self.member_names

    def member_values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute each member's own value (T, members), as PLUMED prints it under the member's name."""
        return self.values(positions, boxes)

    @abstractmethod
    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Apply the chain rule to the gradients `slopes` (T, K, D) of K values by the features.

        Returns:
            The vectors (T, V, 3) between the `ends`, and the gradients (T, K, V, 3) by those vectors.
        """

    @abstractmethod
    def extended(self, more: Self) -> Self:
        """Return its members followed by those of `more`."""

    @abstractmethod
    def subset(self, kept: Ints) -> Self:
        """Return only the members with these numbers, which must rise."""

    @abstractmethod
    def with_rows(self, indices: Ints) -> Self:
        """Renumber its atoms, from indices in the system to rows of a selection that has these rising `indices`."""

    def with_molecules(self, molecules: Ints) -> Self:
        """Return the same members, noting which lie inside one molecule, by the number of each atom's molecule (N,).

        Only a kind that `needs_molecules` overrides this and the next member.
        """
        return self

    @property
    def pairs_kept_whole(self) -> Ints:
        """Pairs of atoms (P, 2) that the space must bring into one image, by making their molecules whole together."""
        return np.zeros((0, 2), np.int64)

    @abstractmethod
    def descriptions(self, atoms: Table) -> list[str]:
        """Put each feature into words, with the names in the selection's table of `atoms`."""

    @abstractmethod
    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add the lines with which PLUMED computes the features, and return the label of each feature.

        `atoms` is the selection's table, and `is_periodic` says whether the box counts.
        """

    @abstractmethod
    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file, by names that no other kind uses."""

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Take its arrays from a model file of `first_format` or later, whose selection has `n_atoms` atoms."""


def describe_group(atoms: Table, group: Ints) -> str:
    """Name the rows `group` of the table `atoms` by the first of them, as in "CA of ALA 2 and 9 more"."""
    first = describe(atoms[group[0]])
    if len(group) == 1:
        return first
    return f"{first} and {len(group) - 1} more"
