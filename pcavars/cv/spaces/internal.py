"""Internal coordinates as the features of a model: any mix of the kinds in `KINDS`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from pcavars.cv.spaces.base import ScalarSpace
from pcavars.cv.spaces.kinds.centres import CentreDistances
from pcavars.cv.spaces.kinds.contacts import ContactSums
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.kinds.native_shares import NativeShares
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.cv.spaces.stored import WALK_FORMAT, Stored, StoredArray, require, selection_entries
from pcavars.cv.spaces.walked import AtomSpace
from pcavars.io.atoms import Selection
from pcavars.io.formats.language.script import Script
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask

Kind = TypeVar("Kind", bound=FeatureKind)

# The order of the features in a model, on which stored models rest. A new kind goes last.
KINDS: tuple[type[FeatureKind], ...] = (PairDistances, TorsionAngles, ContactSums, CentreDistances, NativeShares)


@dataclass(frozen=True, eq=False)
class Internal(AtomSpace, ScalarSpace):
    """The space of internal coordinates, such as distances and torsions, which need no fit.

    Attributes:
        selection: The N atoms that the features depend on.
        parts: The features of each of the `KINDS`, in that order. A part may have no members.
        periodic: Whether the periodic box counts.
        walk: The walk through those molecules that must be whole, because a feature is measured inside them.
    """

    selection: Selection
    parts: tuple[FeatureKind, ...]
    periodic: bool
    walk: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    name: ClassVar[str] = "internal"

    def part(self, kind: type[Kind]) -> Kind:
        """Return the part that holds the features of this kind."""
        return next(part for part in self.parts if isinstance(part, kind))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @cached_property
    def sources(self) -> Ints:
        """The member behind each feature (D,), numbered through all parts."""
        widths = [part.width for part in self.parts for _ in range(len(part))]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def are_lengths(self) -> Mask:
        """Which features (D,) are lengths in nm."""
        return np.repeat([part.is_length for part in self.parts], [part.size for part in self.parts])

    @property
    def descriptions(self) -> list[str]:
        return [text for part in self.parts for text in part.descriptions(self.selection.table)]

    @property
    def column_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.feature_names)

    @property
    def printed_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.member_names)

    @property
    def printed_periods(self) -> Floats:
        return np.repeat([part.period for part in self.parts], [len(part) for part in self.parts])

    @property
    def needs_molecules(self) -> bool:
        """Whether any feature is measured inside a whole molecule, if its atoms lie in one."""
        return any(part.needs_molecules for part, _ in self._parts_in_use())

    def with_molecules(self, molecules: Ints) -> Self:
        """Return the space with each part told the number of each atom's molecule (N,)."""
        return replace(self, parts=tuple(part.with_molecules(molecules) for part in self.parts))

    @property
    def pairs_kept_whole(self) -> Ints:
        """The pairs of atoms (P, 2) that the walk must bring into one image."""
        return np.concatenate([part.pairs_kept_whole for part in self.parts])

    def subset(self, sources: Ints) -> Self:
        """Return the space with only these rising `sources`. All atoms stay selected, since the walk may need them."""
        parts = []
        first = 0
        for part in self.parts:
            in_part = (sources >= first) & (sources < first + len(part))
            parts.append(part.subset(sources[in_part] - first))
            first += len(part)
        smaller = replace(self, parts=tuple(parts))
        if len(smaller.pairs_kept_whole):
            return smaller
        return replace(smaller, walk=self.walk[:0])

    def without_box(self) -> Self:
        return replace(self, periodic=False)

    def features(self, frames: Snapshots) -> Floats:
        """Compute the frames' features (T, D), part after part."""
        positions, boxes = self._positions_and_boxes(frames)
        return np.concatenate([part.values(positions, boxes) for part, _ in self._parts_in_use()], axis=1)

    def printed_values(self, frames: Snapshots) -> Floats:
        """Compute the own value (T, S) of each member, part after part. A torsion's lies between -pi and pi."""
        positions, boxes = self._positions_and_boxes(frames)
        return np.concatenate([part.member_values(positions, boxes) for part, _ in self._parts_in_use()], axis=1)

    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Turn gradients by the features (T, K, D) into those by the atoms (T, K, N, 3) and the box (T, K, 3, 3)."""
        positions, boxes = self._positions_and_boxes(frames)
        gradients = np.zeros((*slopes.shape[:2], len(self.selection), 3))
        by_box = np.zeros((*slopes.shape[:2], 3, 3))
        atoms_first = np.moveaxis(gradients, 2, 0)  # a view, since ufunc.at indexes the first axis
        for part, columns in self._parts_in_use():
            vectors, by_vector = part.pull_back(positions, boxes, slopes[..., columns])
            vectors_first = np.moveaxis(by_vector, 2, 0)
            tails, heads = part.ends.T
            np.subtract.at(atoms_first, tails, vectors_first)
            np.add.at(atoms_first, heads, vectors_first)
            by_box -= vectors.swapaxes(1, 2)[:, None] @ by_vector
        return gradients, by_box

    def add_lines(self, script: Script, scores: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the PLUMED lines that make the molecules whole and compute the features, and return each one's label."""
        if self.periodic and len(self.walk):
            self.add_whole_molecules(script)
        script.comment("The features.")
        labels = []
        for part in self.parts:
            labels += part.add_lines(script, self.selection.table, self.periodic)
        return tuple(labels)

    @property
    def first_format(self) -> int:
        """The first version of the model file that can hold its kinds of feature and its walk."""
        version = max(part.first_format for part, _ in self._parts_in_use())
        if len(self.walk):
            return max(version, WALK_FORMAT)
        return version

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its entries for a model file's header, and the arrays of its atoms, its parts and its walk."""
        header = {"system_size": self.selection.system_size, "space": self.name, "periodic": self.periodic}
        entries = selection_entries(self.selection)
        for part in self.parts:
            entries |= part.to_store()
        entries["walk"] = StoredArray(self.walk, WALK_FORMAT)
        return header, entries

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Check and take the atoms, the parts and the walk from what was read from a model file."""
        selection = stored.selection()
        parts = tuple(_stored_part(kind, stored, len(selection)) for kind in KINDS)
        space = cls(selection, parts, bool(stored.header["periodic"]))
        if stored.version < WALK_FORMAT:
            return space
        walk = stored.take("walk", "i", -1, below=len(selection.indices))
        require(not space.periodic or np.isin(space.pairs_kept_whole, walk).all(), "walk")
        return replace(space, walk=walk)

    def _parts_in_use(self) -> Iterator[tuple[FeatureKind, slice]]:
        """Yield each part that has members, with the place of its features among all."""
        first = 0
        for part in self.parts:
            if len(part):
                yield part, slice(first, first + part.size)
            first += part.size

    def _positions_and_boxes(self, frames: Snapshots) -> tuple[Floats, Floats | None]:
        """Give the frames' positions (T, N, 3) with the walked molecules whole, and their boxes if those count."""
        if not self.periodic or frames.boxes is None:
            return frames.positions, None
        if not len(self.walk):
            return frames.positions, frames.boxes
        n_atoms = len(self.selection)
        is_walked = np.isin(np.arange(n_atoms), self.walk)
        positions = np.where(is_walked[:, None], self.whole(frames), frames.positions[:, :n_atoms])
        return positions, frames.boxes


def _stored_part(kind: type[Kind], stored: Stored, n_atoms: int) -> Kind:
    """Read one kind's features from a model file of `n_atoms` atoms. A file older than the kind has none of them."""
    if stored.version < kind.first_format:
        return kind()
    return kind.from_stored(stored, n_atoms)
