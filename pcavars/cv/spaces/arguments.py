"""Values that the user's own PLUMED lines define, as the features of a model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pcavars.cv.spaces.base import ScalarSpace
from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.geometry.circular import nearest
from pcavars.io.atoms import NO_ATOMS
from pcavars.io.formats.language.plumed_input import is_defined
from pcavars.io.formats.language.script import LABEL, Script, number
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing

# Labels that our own lines use, and the words that a REMARK reserves.
_RESERVED_LABEL = re.compile(
    r"((pc|tic|eig|along|sin_|cos_|wrapped_|from_centre_)\d+|residual(_squared)?|distance_squared|pca|cv(_idle)?|(pb)?metad|opes|umbrella"
    r"|steer(_\w+)?|wall|grid_(low|high)|energy_unit|TYPE|ARG)(\..*)?"
)


@dataclass(frozen=True, eq=False)
class Arguments(ScalarSpace):
    """The space of m named PLUMED values, such as the columns of a COLVAR file, in whichever units they have.

    Attributes:
        names: The name of each argument.
        periods: Each argument's period (m,), or zero. A periodic argument gives two features, its sine and its cosine.
        centre: For a reference file, the values (m,) around which PLUMED wraps its arguments instead; else empty.
        may_wrap: False for the numbers of PLUMED 2.9, which refuses periodic arguments.
    """

    names: tuple[str, ...]
    periods: Floats
    centre: Floats
    may_wrap: bool = True

    selection = NO_ATOMS
    name: ClassVar[str] = "arguments"

    @property
    def size(self) -> int:
        return len(self.sources)

    @property
    def argument_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def argument_centre(self) -> Floats:
        return self.centre

    @cached_property
    def sources(self) -> Ints:
        """The number of the argument behind each feature (D,)."""
        widths = np.where(self.periods > 0, 2, 1)
        return np.repeat(np.arange(len(self.names)), widths)

    def subset(self, sources: Ints) -> Self:
        """Return the space with only the arguments that have these numbers."""
        return replace(self, names=tuple(self.names[n] for n in sources), periods=self.periods[sources])

    @property
    def descriptions(self) -> list[str]:
        """The name of each argument, with "sin" and "cos" before a periodic one."""
        texts = []
        for name, period in zip(self.names, self.periods, strict=True):
            if period:
                texts += [f"sin {name}", f"cos {name}"]
            else:
                texts.append(name)
        return texts

    @property
    def column_names(self) -> tuple[str, ...]:
        names = []
        for n, (name, period) in enumerate(zip(self.printed_names, self.periods, strict=True), 1):
            if period:
                names += [f"sin_{n}", f"cos_{n}"]
            else:
                names.append(name)
        return tuple(names)

    @property
    def printed_names(self) -> tuple[str, ...]:
        return tuple(argument_labels(self.names))

    @property
    def printed_periods(self) -> Floats:
        return self.periods

    def printed_values(self, frames: Snapshots) -> Floats:
        """Give the arguments (T, m) as the table has them."""
        return frames.arguments

    def features(self, frames: Snapshots) -> Floats:
        """Compute the features (T, D): each argument, its sine and cosine, or its image nearest the centre."""
        if len(self.centre) and frames.periods.any():
            return self._wrapped(frames)
        is_periodic = self._frequencies > 0
        return np.where(is_periodic, np.sin(self._phases(frames)), frames.arguments[:, self.sources])

    def pull_back(self, frames: Snapshots, slopes: Floats) -> Floats:
        """Turn the gradients `slopes` (T, K, D) of K values by the features into those by the arguments (T, K, m)."""
        is_periodic = self._frequencies > 0
        by_argument = np.where(is_periodic, self._frequencies * np.cos(self._phases(frames)), 1.0)
        first_features = np.flatnonzero(~self._are_cosines)
        return np.add.reduceat(slopes * by_argument[:, None], first_features, axis=2)

    def add_lines(self, script: Script, scores: Sequence[str] = ()) -> tuple[str, ...]:
        """Ask for the arguments, add lines for the sines and cosines, and return each feature's label."""
        labels = []
        for n, label in enumerate(ask_for_arguments(script, self.names, scores)):
            if not self.periods[n]:
                labels.append(label)
                continue
            frequency = number(2 * np.pi / self.periods[n])
            phase = "x" if frequency == "1" else f"{frequency}*x"
            labels.append(script.custom(f"sin_{n + 1}", [label], f"sin({phase})"))
            labels.append(script.custom(f"cos_{n + 1}", [label], f"cos({phase})"))
        return tuple(labels)

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its entries for a model file's header, and its arrays by name."""
        header = {"space": self.name, "names": self.names}
        return header, {"periods": StoredArray(self.periods), "centre": StoredArray(self.centre)}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Check and take the arguments from what was read from a model file."""
        names = tuple(map(str, stored.header["names"]))
        centre_length = len(names) if stored.arrays["centre"].size else 0
        centre = stored.take("centre", "f", centre_length)
        return cls(names, stored.take("periods", "f", len(names)), centre)

    def _wrapped(self, frames: Snapshots) -> Floats:
        """Give the frames' arguments (T, m), each periodic one at its image nearest the centre."""
        if not self.may_wrap:
            name = self.names[frames.periods.argmax()]
            raise PcavarsError(f"refused by PLUMED 2.9: the argument {name} is periodic. Use its sine and cosine")
        return self.centre + nearest(frames.arguments - self.centre, frames.periods)

    @cached_property
    def _frequencies(self) -> Floats:
        """For each feature (D,), 2 pi over the period of its argument, or zero if that has no period."""
        periods = np.where(self.periods > 0, self.periods, np.inf)
        return (2 * np.pi / periods)[self.sources]

    @cached_property
    def _are_cosines(self) -> Mask:
        """Which features (D,) are cosines, and so the second feature of their argument."""
        return np.diff(self.sources, prepend=-1) == 0

    def _phases(self, frames: Snapshots) -> Floats:
        """Give the angles (T, D) whose sines are the periodic features. A cosine's angle is a quarter turn ahead."""
        return frames.arguments[:, self.sources] * self._frequencies + self._are_cosines * np.pi / 2


def argument_labels(names: tuple[str, ...], prefix: str = "", scores: Sequence[str] = ()) -> list[str]:
    """Give the PLUMED label under which the user must define each of the arguments with these `names`.

    That is its name, or "arg_" and its name if the name is no valid label or is taken. Taken are our own labels and
    the model's `scores`, each behind the `prefix` that starts all labels of the input.
    """
    labels: list[str] = []
    for name in names:
        label = name
        if not LABEL.fullmatch(name) or _is_taken(name, prefix, scores):
            label = "arg_" + re.sub(r"[^A-Za-z0-9_]", "_", name)
            while label in labels or label in names:
                label += "_"
        labels.append(label)
    return labels


def _is_taken(name: str, prefix: str, scores: Sequence[str]) -> bool:
    """Tell whether `name` is the `prefix` followed by a label that our own lines use, or by one of the `scores`."""
    if not name.startswith(prefix):
        return False
    bare = name.removeprefix(prefix)
    return _RESERVED_LABEL.fullmatch(bare) is not None or bare in scores


def ask_for_arguments(script: Script, names: tuple[str, ...], scores: Sequence[str] = ()) -> list[str]:
    """Return the labels of the arguments with these `names`, and add a comment that asks for them if any is undefined.

    `scores` are the labels of the model's scores, which no argument may take.
    """
    labels = argument_labels(names, script.prefix, scores)
    if all(is_defined(label, script.labels) for label in labels):
        return labels
    text = f"Define these above this line (--include does that), as in the run that printed them: {listing(names, 50)}."
    renamed = [f"{name} as {label}" for name, label in zip(names, labels, strict=True) if name != label]
    if renamed:
        text += f" Where a name is taken or is no label, define {listing(renamed, 50)}."
    script.comment(text)
    return labels
