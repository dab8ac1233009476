"""The comment by which an input of ours tells which CV it biases, and how."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.variable import LinearCV, projector_of
from pcavars.io.formats.language.script import short_digest

_FINGERPRINT_LINE = re.compile(r"# Fingerprint of (\w+): variable (\w+), settings (\w+), flags (.*)")
_HEADER_LINES = 100  # how far into a file its fingerprint is looked for


class Fingerprint(NamedTuple):
    """What identifies a biased run. Its `str` is the comment that stands in the header of each input.

    Attributes:
        bias: The label of the bias.
        variable: A digest of the CV that it acts on.
        settings: A digest of the bias's lines.
        flags: The flags of `pcavars plumed` that gave those lines.
    """

    bias: str
    variable: str
    settings: str
    flags: str

    def __str__(self) -> str:
        return f"# Fingerprint of {self.bias}: variable {self.variable}, settings {self.settings}, flags {self.flags}"


def find_fingerprint(lines: Sequence[str]) -> Fingerprint | None:
    """Return the fingerprint in the header of an input with these lines, or None if it has none."""
    for line in lines[:_HEADER_LINES]:
        match = _FINGERPRINT_LINE.match(line)
        if match:
            return Fingerprint(*match.groups())
    return None


def variable_digest(variable: LinearCV, context: Iterable[str]) -> str:
    """Return a short digest of a CV's atoms and numbers, and of its `context`.

    `context` is whatever else gives the hills their meaning: definitions of arguments, the biased labels, units.
    """
    projector = projector_of(variable)
    arrays = (projector.selection.table["index"], projector.origin, projector.coefficients, projector.metric)
    # Rounded, so that the same build on another machine usually keeps it. Adding zero turns -0.0 into 0.0.
    numbers = b"".join((np.round(array, 7) + 0.0).astype("<f4").tobytes() for array in arrays)
    return short_digest(numbers + "\n".join(context).encode())
