"""Short digests that tell whether an input continues the run that an earlier one began."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.formats.text import first_lines
from pcavars.inputs.script import short_digest
from pcavars.model.variable import Variable, projector_of
from pcavars.support.errors import PcavarsError, listing, warn

_LINE = re.compile(r"# Fingerprint of (\w+): variable (\w+), settings (\w+)\.")


class Fingerprint(NamedTuple):
    """Of the `bias` with this label: digests of its `variable`, and of the `settings` in its lines."""

    bias: str
    variable: str
    settings: str

    def __str__(self) -> str:
        return f"Fingerprint of {self.bias}: variable {self.variable}, settings {self.settings}."


def variable_digest(variable: Variable) -> str:
    """In single precision, so that the same build on another machine usually keeps it."""
    projector = projector_of(variable)
    arrays = (projector.selection.table["index"], projector.origin, projector.coefficients, projector.metric)
    return short_digest(b"".join((np.round(array, 7) + 0.0).astype("<f4").tobytes() for array in arrays))


def refuse_other_run(ours: Fingerprint, files: list[Path]) -> None:
    """Compare with those of the `files` that are inputs for the same bias. Without any there is nothing to tell by."""
    earlier = {file: found for file in files if (found := _fingerprint_in(file)) and found.bias == ours.bias}
    same_variable = [file for file, found in earlier.items() if found.variable == ours.variable]
    if earlier and not same_variable:
        raise PcavarsError(
            f"{listing(earlier)} biased another variable than this model's: was it rebuilt? The old bias does not fit "
            "the new variable. Continue with the old model, or start a new run in another folder"
        )
    if same_variable and ours not in earlier.values():
        warn(f"the bias has other settings than in {listing(same_variable)}. To continue that run, repeat its flags")


def _fingerprint_in(file: Path) -> Fingerprint | None:
    try:
        lines = first_lines(file)
    except PcavarsError:  # empty, a folder, or not ours to read
        return None
    return next((Fingerprint(*match.groups()) for line in lines if (match := _LINE.match(line))), None)
