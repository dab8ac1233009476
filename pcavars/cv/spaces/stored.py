"""The arrays and the header of a model file, from which a space takes its own parts and checks them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.atoms import ATOM, Selection

WALK_FORMAT = 2  # the first version of the model file in which internal coordinates make molecules whole


class StoredArray(NamedTuple):
    """An array for a model file.

    Attributes:
        array: The array.
        version: The first version of the model file that holds it. Files of earlier versions leave it out.
    """

    array: Any
    version: int = 1


@dataclass(frozen=True)
class Stored:
    """What was read from a model file. Its methods raise a ValueError for anything that a model cannot hold.

    Attributes:
        header: The file's JSON header.
        arrays: Its arrays by name, not yet checked.
    """

    header: Mapping[str, Any]
    arrays: Mapping[str, Any]

    @property
    def version(self) -> int:
        """The version of the file's format."""
        return int(self.header["version"])

    def take(self, name: str, kind: str, *shape: int, below: float = np.inf) -> Any:
        """Check the stored array `name`, and return it read-only.

        Args:
            name: The array's name in the file.
            kind: The `dtype.kind` that it must have. Floats ("f") must be finite.
            shape: The shape that it must have, with -1 for any length.
            below: Integers ("i") must be at least 0 and less than this.
        """
        array = self.arrays[name]
        require(array.dtype.kind == kind and array.ndim == len(shape), name)
        require(all(wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)), name)
        if kind == "f":
            require(np.isfinite(array).all(), name)
        elif kind == "i":
            require(((array >= 0) & (array < below)).all(), name)
        array.flags.writeable = False
        return array

    def selection(self) -> Selection:
        """Check and return the selection of atoms that `selection_entries` stored."""
        table = self.take("atoms", "V", -1)
        system_size = int(self.header["system_size"])
        index_limit = system_size or np.inf  # zero stands for an unknown size
        require(table.dtype == ATOM, "atoms")
        require(((table["index"] >= 0) & (table["index"] < index_limit)).all(), "atoms")
        helpers = self.take("helpers", "i", -1, below=index_limit)
        # A row holds a stripped system's number of atoms, and then the index of each of our atoms in it.
        width = 1 + len(table) + len(helpers) if self.arrays["stripped"].size else -1
        stripped = self.take("stripped", "i", -1, width)
        require((stripped[:, 1:] < stripped[:, :1]).all(), "stripped")
        return Selection(table, helpers, system_size, stripped)


def selection_entries(selection: Selection) -> dict[str, StoredArray]:
    """Give the arrays, by name, in which a model file holds a selection of atoms."""
    return {
        "atoms": StoredArray(selection.table),
        "helpers": StoredArray(selection.helpers),
        "stripped": StoredArray(selection.stripped),
    }


def require(condition: object, name: str) -> None:
    """Raise a ValueError that calls the entry `name` of a model file damaged, unless the `condition` holds."""
    if not condition:
        raise ValueError(f"its {name} is not what a model holds")
