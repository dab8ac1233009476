"""Values that the user's own PLUMED lines define, as the features of a model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pcavars.cv.spaces.stored import Stored, StoredArray
from pcavars.geometry.circular import nearest
from pcavars.io.atoms import NO_ATOMS
from pcavars.io.formats.language.plumed_input import is_defined
from pcavars.io.formats.language.script import LABEL, Script, number
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

# Labels that our own lines use, and the words that a REMARK reserves.
_OURS = re.compile(
    r"((pc|tic|eig|along|sin_|cos_|wrapped_|from_centre_)\d+|residual(_squared)?|distance_squared|pca|cv(_idle)?|(pb)?metad|opes|umbrella"
    r"|steer(_\w+)?|wall|grid_(low|high)|energy_unit|TYPE|ARG)(\..*)?"
)


@dataclass(frozen=True, eq=False)
class Arguments:
    """Named PLUMED values, such as the columns of a COLVAR file.

    periods: (m,) an argument with a period gives two features, its sine and its cosine.
    centre: (m,) for a reference file, whose arguments PLUMED wraps around these values instead; else empty.
    may_wrap: False for the numbers of PLUMED 2.9, which refuses periodic arguments.
    """

    names: tuple[str, ...]
    periods: Floats
    centre: Floats
    may_wrap: bool = True

    selection = NO_ATOMS
    name: ClassVar[str] = "arguments"
    unit: ClassVar[str] = ""
    first_format: ClassVar[int] = 1

    @property
    def size(self) -> int:
        return len(self.sources)

    @cached_property
    def sources(self) -> Ints:
        """The argument behind each feature."""
        return np.repeat(np.arange(len(self.names)), np.where(self.periods > 0, 2, 1))

    def subset(self, sources: Ints) -> "Arguments":
        """With only these arguments."""
        return replace(self, names=tuple(self.names[n] for n in sources), periods=self.periods[sources])

    @property
    def descriptions(self) -> list[str]:
        pairs = zip(self.names, self.periods, strict=True)
        return [text for name, period in pairs for text in ((f"sin {name}", f"cos {name}") if period else (name,))]

    def features(self, frames: Snapshots) -> Floats:
        values = frames.arguments
        if len(self.centre) and frames.periods.any():
            if not self.may_wrap:
                name = self.names[frames.periods.argmax()]
                raise PcavarsError(f"refused by PLUMED 2.9: the argument {name} is periodic. Use its sine and cosine")
            return self.centre + nearest(values - self.centre, frames.periods)
        return np.where(self._rates > 0, np.sin(self._phases(frames)), values[:, self.sources])

    def pull_back(self, frames: Snapshots, slopes: Floats) -> Floats:
        """Gradients by the arguments (T, K, m), from those by the features (T, K, D)."""
        chain = np.where(self._rates > 0, self._rates * np.cos(self._phases(frames)), 1.0)
        return np.add.reduceat(slopes * chain[:, None], np.flatnonzero(np.diff(self.sources, prepend=-1)), axis=2)

    def unit_scales(self, length: float) -> Floats:
        """Give ones (D,), since the user's own lines define these values in whichever unit."""
        return np.ones(self.size)

    def add_lines(self, script: Script, scores: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the lines for the sines and cosines, and return each feature's label. None may be among the `scores`."""
        labels = []
        for n, label in enumerate(ask_for_arguments(script, self.names, scores)):
            if not self.periods[n]:
                labels.append(label)
                continue
            rate = number(2 * np.pi / self.periods[n])
            phase = "x" if rate == "1" else f"{rate}*x"
            labels += [
                script.custom(f"{function}_{n + 1}", [label], f"{function}({phase})") for function in ("sin", "cos")
            ]
        return tuple(labels)

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its part of a model file's header, and its arrays."""
        return {"space": self.name, "names": self.names}, {
            "periods": StoredArray(self.periods),
            "centre": StoredArray(self.centre),
        }

    @classmethod
    def from_stored(cls, stored: Stored) -> "Arguments":
        names = tuple(map(str, stored.header["names"]))
        centre = stored.take("centre", "f", len(names) if stored.arrays["centre"].size else 0)
        return cls(names, stored.take("periods", "f", len(names)), centre)

    @cached_property
    def _rates(self) -> Floats:
        return (2 * np.pi / np.where(self.periods > 0, self.periods, np.inf))[self.sources]

    def _phases(self, frames: Snapshots) -> Floats:
        is_cosine = np.diff(self.sources, prepend=-1) == 0
        return frames.arguments[:, self.sources] * self._rates + is_cosine * np.pi / 2


def argument_labels(names: tuple[str, ...], prefix: str = "", scores: Sequence[str] = ()) -> list[str]:
    """Give the labels under which the user must define arguments: their names, unless we or the `scores` use them."""
    labels: list[str] = []
    for name in names:
        label = name
        bare = name.removeprefix(prefix)
        if not LABEL.fullmatch(name) or (name.startswith(prefix) and (_OURS.fullmatch(bare) or bare in scores)):
            label = "arg_" + re.sub(r"[^A-Za-z0-9_]", "_", name)
            while label in labels or label in names:
                label += "_"
        labels.append(label)
    return labels


def ask_for_arguments(script: Script, names: tuple[str, ...], scores: Sequence[str] = ()) -> list[str]:
    """Add a comment that asks for the arguments which no line defines yet, and return the labels of all."""
    labels = argument_labels(names, script.prefix, scores)
    renamed = [f"{name} as {label}" for name, label in zip(names, labels, strict=True) if name != label]
    if not all(is_defined(label, script.labels) for label in labels):
        script.comment(
            f"Define these above this line (--include does that), as in the run that printed them: "
            f"{listing(names, 50)}."
            + (f" Where a name is taken or is no label, define {listing(renamed, 50)}." if renamed else "")
        )
    return labels
