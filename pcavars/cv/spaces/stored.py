"""The arrays and the header of a model file, from which a space takes its own parts and checks them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.atoms import ATOM, Selection


class StoredArray(NamedTuple):
    """An `array` to store, and the `version` of the model file that first held it."""

    array: Any
    version: int = 1


@dataclass(frozen=True)
class Stored:
    """What was read from a model file. Its methods raise a ValueError for anything that a model cannot hold."""

    header: Mapping[str, Any]
    arrays: Mapping[str, Any]

    @property
    def version(self) -> int:
        return int(self.header["version"])

    def take(self, name: str, kind: str, *shape: int, below: float = np.inf) -> Any:
        """Give a read-only array of this kind and shape (-1 for any length), with integers from 0 to `below`."""
        array = self.arrays[name]
        require(array.dtype.kind == kind and array.ndim == len(shape), name)
        require(all(wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)), name)
        require(kind != "f" or np.isfinite(array).all(), name)
        require(kind != "i" or ((array >= 0) & (array < below)).all(), name)
        array.flags.writeable = False
        return array

    def selection(self) -> Selection:
        table, size = self.take("atoms", "V", -1), int(self.header["system_size"])
        require(table.dtype == ATOM and ((table["index"] >= 0) & (table["index"] < (size or np.inf))).all(), "atoms")
        helpers = self.take("helpers", "i", -1, below=size or np.inf)
        width = 1 + len(table) + len(helpers) if self.arrays["stripped"].size else -1
        stripped = self.take("stripped", "i", -1, width)
        require((stripped[:, 1:] < stripped[:, :1]).all(), "stripped")
        return Selection(table, helpers, size, stripped)


def selection_entries(selection: Selection) -> dict[str, StoredArray]:
    return {
        "atoms": StoredArray(selection.table),
        "helpers": StoredArray(selection.helpers),
        "stripped": StoredArray(selection.stripped),
    }


def require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"its {name} is not what a model holds")
