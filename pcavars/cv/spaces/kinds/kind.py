"""What each kind of internal feature must be able to do."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.io.formats.language.script import Script
from pcavars.support.aliases import Floats, Ints, Table


class FeatureKind(ABC):
    """Some members of one kind, such as distances. They are functions of vectors between rows of a selection.

    Made without arguments, it has no members. `width` is the number of features of each member, and `is_length` says
    whether those are in nm. `first_format` is the first version of the model file that can hold these members.
    In shapes, T counts frames, N atoms, D its features, V its vectors and K the values that are differentiated.
    `boxes` (T, 3, 3) are None where no nearest image is to be taken.
    """

    width: ClassVar[int] = 1
    is_length: ClassVar[bool] = False
    first_format: ClassVar[int] = 1

    @abstractmethod
    def __len__(self) -> int:
        """Count its members."""

    @property
    def size(self) -> int:
        return self.width * len(self)

    @property
    @abstractmethod
    def ends(self) -> Ints:
        """(V, 2) the rows at the tail and at the head of each vector."""

    @abstractmethod
    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the features (T, D) from positions (T, N, 3) in nm."""

    @abstractmethod
    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Turn gradients by the features (T, K, D) into those by the vectors. Returns (T, V, 3) and (T, K, V, 3)."""

    @abstractmethod
    def subset(self, kept: Ints) -> Self:
        """Keep only the members with these rising numbers."""

    @abstractmethod
    def with_rows(self, indices: Ints) -> Self:
        """Turn atoms of the system into their rows among these rising `indices`."""

    @abstractmethod
    def descriptions(self, atoms: Table) -> list[str]:
        """Put each feature into words, by the selection's table of `atoms`."""

    @abstractmethod
    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add the lines with which PLUMED computes the features, and return the label of each."""

    @abstractmethod
    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file."""

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Take its arrays from a model file, whose selection has so many atoms."""
