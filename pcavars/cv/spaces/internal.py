"""Internal coordinates as the features of a model: any mix of the kinds in `KINDS`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from pcavars.cv.spaces.base import ScalarSpace
from pcavars.cv.spaces.kinds.contacts import ContactSums
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.cv.spaces.stored import Stored, StoredArray, require, selection_entries
from pcavars.cv.spaces.walked import AtomSpace
from pcavars.io.atoms import Selection
from pcavars.io.formats.language.script import Script
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask

Kind = TypeVar("Kind", bound=FeatureKind)

# The order of the features in a model, on which stored models rest. A new kind goes last.
KINDS: tuple[type[FeatureKind], ...] = (PairDistances, TorsionAngles, ContactSums)


@dataclass(frozen=True, eq=False)
class Internal(AtomSpace, ScalarSpace):
    """The features of its `parts`, of which there is one for each of the `KINDS`, with or without members.

    periodic: whether the box counts. walk: through the molecules that must be whole for a distance inside them.
    """

    selection: Selection
    parts: tuple[FeatureKind, ...]
    periodic: bool
    walk: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    name: ClassVar[str] = "internal"

    def part(self, kind: type[Kind]) -> Kind:
        return next(part for part in self.parts if isinstance(part, kind))

    def with_part(self, new: FeatureKind) -> "Internal":
        return replace(self, parts=tuple(new if type(part) is type(new) else part for part in self.parts))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @cached_property
    def sources(self) -> Ints:
        """(D,) the member behind each feature, numbered through all parts."""
        widths = [part.width for part in self.parts for _ in range(len(part))]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def are_lengths(self) -> Mask:
        """(D,) which features are in nm. The others have no unit."""
        return np.repeat([part.is_length for part in self.parts], [part.size for part in self.parts])

    @property
    def descriptions(self) -> list[str]:
        return [text for part in self.parts for text in part.descriptions(self.selection.table)]

    def subset(self, sources: Ints) -> "Internal":
        """Keep only these rising `sources`. The atoms stay, since the walk may need them."""
        parts, first = [], 0
        for part in self.parts:
            parts.append(part.subset(sources[(sources >= first) & (sources < first + len(part))] - first))
            first += len(part)
        kept = replace(self, parts=tuple(parts))
        return kept if len(kept.part(PairDistances).whole_pairs) else replace(kept, walk=self.walk[:0])

    def without_box(self) -> "Internal":
        return replace(self, periodic=False)

    def features(self, frames: Snapshots) -> Floats:
        positions, boxes = self._positions_and_boxes(frames)
        return np.concatenate([part.values(positions, boxes) for part, _ in self._in_use()], axis=1)

    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Turn gradients by the features (T, K, D) into gradients (T, K, N, 3) and box derivatives (T, K, 3, 3)."""
        positions, boxes = self._positions_and_boxes(frames)
        gradients = np.zeros((*slopes.shape[:2], len(self.selection), 3))
        by_box = np.zeros((*slopes.shape[:2], 3, 3))
        for part, columns in self._in_use():
            vectors, by_vector = part.pull_back(positions, boxes, slopes[..., columns])
            tails, heads = part.ends.T
            np.subtract.at(np.moveaxis(gradients, 2, 0), tails, np.moveaxis(by_vector, 2, 0))
            np.add.at(np.moveaxis(gradients, 2, 0), heads, np.moveaxis(by_vector, 2, 0))
            by_box -= vectors.swapaxes(1, 2)[:, None] @ by_vector
        return gradients, by_box

    def add_lines(self, script: Script, scores: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the lines with which PLUMED computes the features, and return the label of each."""
        if self.periodic and len(self.walk):
            self.add_whole_molecules(script)
        script.comment("The features.")
        return tuple(
            label for part in self.parts for label in part.add_lines(script, self.selection.table, self.periodic)
        )

    @property
    def first_format(self) -> int:
        """The first version of the model file that can hold it."""
        return max(2 if len(self.walk) else 1, *(part.first_format for part, _ in self._in_use()))

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its part of a model file's header, and its arrays."""
        entries = selection_entries(self.selection)
        for part in self.parts:
            entries |= part.to_store()
        entries["walk"] = StoredArray(self.walk, version=2)
        return {"system_size": self.selection.system_size, "space": self.name, "periodic": self.periodic}, entries

    @classmethod
    def from_stored(cls, stored: Stored) -> "Internal":
        selection = stored.selection()
        parts = tuple(kind.from_stored(stored, len(selection)) for kind in KINDS)
        space = cls(selection, parts, bool(stored.header["periodic"]))
        if stored.version == 1:
            return space
        walk, distances = stored.take("walk", "i", -1, below=len(selection.indices)), space.part(PairDistances)
        require(np.isin(distances.pairs[distances.whole_pairs], walk).all(), "walk")
        return replace(space, walk=walk)

    def _in_use(self) -> Iterator[tuple[FeatureKind, slice]]:
        """Yield each part that has members, with the place of its features among all."""
        first = 0
        for part in self.parts:
            if len(part):
                yield part, slice(first, first + part.size)
            first += part.size

    def _positions_and_boxes(self, frames: Snapshots) -> tuple[Floats, Floats | None]:
        """Give the positions (T, N, 3) with the walked molecules whole, and the boxes if they count."""
        if not self.periodic or frames.boxes is None:
            return frames.positions, None
        if not len(self.walk):
            return frames.positions, frames.boxes
        is_walked = np.isin(np.arange(len(self.selection)), self.walk)
        positions = np.where(is_walked[:, None], self.whole(frames), frames.positions[:, : len(self.selection)])
        return positions, frames.boxes
