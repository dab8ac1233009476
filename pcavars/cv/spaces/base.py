"""What the rest of the package may ask of the space of features that a model lives in."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.io.atoms import Selection
from pcavars.io.formats.language.script import Script
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import listing


class Space(ABC):
    """A rule that turns each frame into D features. A model is a linear map over them.

    Ask a space for what you need, and do not test its class. Code that is by nature only for Cartesian coordinates
    takes a `Coordinates`, and code that treats features one by one takes a `ScalarSpace`.

    A *site* is what one loading or one fluctuation is reported for: an atom with its x, y and z, or a single feature.

    Attributes:
        selection: The atoms that it reads from each frame; none for the columns of a table.
        name: What a model file calls this space.
        site_shape: The shape of one site's features.
        error_unit: The unit of a root mean square error over the sites, in words.
    """

    selection: Selection

    name: ClassVar[str]
    site_shape: ClassVar[tuple[int, ...]] = ()
    error_unit: ClassVar[str] = "RMS per feature"

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of features, D."""

    @abstractmethod
    def features(self, frames: Snapshots) -> Floats:
        """Compute the features (T, D) of T frames."""

    def rough_features(self, frames: Snapshots) -> Floats:
        """Compute the features (T, D) before training, when a space that fits frames has no target yet."""
        return self.features(frames)

    @property
    def argument_names(self) -> tuple[str, ...]:
        """The names of the values that it reads from a table, and that the user must define in a PLUMED input."""
        return ()

    @property
    def argument_centre(self) -> Floats:
        """The values (m,) around which PLUMED wraps the arguments of a reference file; empty for any other space."""
        return np.zeros(0)

    @property
    def is_fitted(self) -> bool:
        """Whether frames are shifted, and perhaps rotated, onto a target before their features are taken."""
        return False

    @property
    def degrees_of_freedom(self) -> int:
        """The most components that frames can give: D, less the rigid motions that a rotational fit removes."""
        return self.size

    @property
    def features_per_site(self) -> int:
        """The number of consecutive features that belong together: three for an atom, and otherwise one."""
        return int(np.prod(self.site_shape))

    def by_site(self, features: Floats) -> Floats:
        """Reshape features (..., D) as users get them: (..., atoms, 3) for coordinates, and otherwise unchanged."""
        return features.reshape(*features.shape[:-1], self.size // self.features_per_site, *self.site_shape)

    @cached_property
    def are_lengths(self) -> Mask:
        """Which features (D,) are lengths in nm. The others are pure numbers, or in units that only the user knows."""
        return np.zeros(self.size, bool)

    @property
    def unit(self) -> str:
        """The unit that all features share; empty if there is none."""
        return "nm" if self.are_lengths.all() else ""

    def unit_scales(self, length: float) -> Floats:
        """Give the factors (D,) that convert the features to nm where PLUMED's unit of length is `length` nm."""
        return np.where(self.are_lengths, length, 1.0)

    @abstractmethod
    def names_of(self, chosen: Mask) -> list[str]:
        """Name the `chosen` features (D,) for a warning, leaving out any that mean nothing by themselves."""

    @abstractmethod
    def report_rows(self) -> list[tuple[str, str]]:
        """Describe the space for a report, as pairs of a title and a text."""

    @property
    def first_format(self) -> int:
        """The first version of the model file that can hold this space."""
        return 1

    @abstractmethod
    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its entries for a model file's header, and its arrays by name."""

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Build the space from what was read from a model file, and raise a ValueError if that is damaged."""


class ScalarSpace(Space):
    """A space whose features are separate scalars, each with words of its own and a label in a PLUMED input.

    A *source* is what the user asks for and can leave out. A distance gives one feature, and a torsion gives two.
    """

    @property
    @abstractmethod
    def descriptions(self) -> list[str]:
        """Each feature in words, as in "sin phi of ALA 2"."""

    @property
    @abstractmethod
    def sources(self) -> Ints:
        """The number of the source behind each feature (D,), rising from 0."""

    @property
    @abstractmethod
    def column_names(self) -> tuple[str, ...]:
        """A unique name for each feature (D,), which is its label in a PLUMED input without a prefix, as in "sin1"."""

    @property
    @abstractmethod
    def printed_names(self) -> tuple[str, ...]:
        """The name of each source's own value (S,), which is its label in such an input too, as in "angle1"."""

    @property
    @abstractmethod
    def printed_periods(self) -> Floats:
        """The period of each source's own value (S,), or zero if it has none."""

    @abstractmethod
    def printed_values(self, frames: Snapshots) -> Floats:
        """Compute each source's own value (T, S): its feature, or the angle in place of its sine and cosine."""

    @abstractmethod
    def subset(self, sources: Ints) -> Self:
        """Return the space with only these sources, whose numbers must rise."""

    @abstractmethod
    def add_lines(self, script: Script, scores: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the lines with which PLUMED computes the features, and return the label of each feature.

        `scores` are the labels of the model's scores, which no feature may take.
        """

    def names_of(self, chosen: Mask) -> list[str]:
        """Give the descriptions of the features that the mask `chosen` (D,) marks."""
        if not chosen.any():  # describing a million distances takes long
            return []
        return [text for text, is_chosen in zip(self.descriptions, chosen, strict=True) if is_chosen]

    def report_rows(self) -> list[tuple[str, str]]:
        """Give one row for a report, with the number of features and the first few in words."""
        return [("Features", f"{self.size}: {listing(self.descriptions, 4)}")]
