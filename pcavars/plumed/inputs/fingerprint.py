"""Short digests that tell whether an input continues the run that an earlier one began."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.variable import LinearCV, projector_of
from pcavars.io.formats.language.script import short_digest
from pcavars.io.formats.text import first_lines
from pcavars.support.errors import PcavarsError, listing, warn

_LINE = re.compile(r"# Fingerprint of (\w+): variable (\w+), settings (\w+), flags (.*)")
_BIAS_FILE = re.compile(r"(.*_)?(HILLS|STATE)(\..*)?")  # the files from which a bias goes on


class Fingerprint(NamedTuple):
    """Of the `bias` with this label: digests of its `variable` and of the `settings` in its lines, and its `flags`."""

    bias: str
    variable: str
    settings: str
    flags: str

    def __str__(self) -> str:
        return f"# Fingerprint of {self.bias}: variable {self.variable}, settings {self.settings}, flags {self.flags}"


def variable_digest(variable: LinearCV, context: Iterable[str]) -> str:
    """`context` is whatever else gives the hills their meaning: definitions, the biased labels, units."""
    projector = projector_of(variable)
    arrays = (projector.selection.table["index"], projector.origin, projector.coefficients, projector.metric)
    # Rounded, so that the same build on another machine usually keeps it.
    numbers = b"".join((np.round(array, 7) + 0.0).astype("<f4").tobytes() for array in arrays)
    return short_digest(numbers + "\n".join(context).encode())


def refuse_other_run(ours: Fingerprint, folder: Path) -> None:
    """Compare with the inputs that may have begun the run in this folder."""
    files = sorted(path for path in folder.glob("*") if path.is_file())
    found = [(file, *entry) for file in files if (entry := _fingerprint_in(file))]
    same_bias = [entry for entry in found if entry[1].bias == ours.bias]
    # A continuation may be the very mistake that we look for, so it counts only where the first input is gone.
    earlier = {file: theirs for file, theirs, continues in same_bias if not continues}
    earlier = earlier or {file: theirs for file, theirs, _ in same_bias}
    if not earlier:
        if found:
            warn(f"{folder} has no {ours.bias} to continue, only {_flags(f for _, f, _ in found)}")
        elif bias_files := [file.name for file in files if _BIAS_FILE.fullmatch(file.name)]:
            warn(f"found no input of ours beside {listing(bias_files)}, so nothing shows that they fit this CV")
        return
    same_variable = {file: theirs for file, theirs in earlier.items() if theirs.variable == ours.variable}
    if not same_variable:
        raise PcavarsError(
            f"{listing(earlier)} biased another CV, or in other units, with flags {_flags(earlier.values())}. Repeat "
            "those, with the same model and the same included lines, or start a new run in another folder"
        )
    if all(theirs.settings != ours.settings for theirs in same_variable.values()):
        warn(f"{listing(same_variable)} had other settings, from the flags {_flags(same_variable.values())}")


def _flags(fingerprints: Iterable[Fingerprint]) -> str:
    return " or ".join(dict.fromkeys(f"'{fingerprint.flags}'" for fingerprint in fingerprints))


def _fingerprint_in(file: Path) -> tuple[Fingerprint, bool] | None:
    """And whether the file continues a run."""
    try:
        lines = first_lines(file)
    except PcavarsError:  # empty, or not ours to read
        return None
    match = next(filter(None, map(_LINE.match, lines[:100])), None)
    return None if match is None else (Fingerprint(*match.groups()), "RESTART" in lines[:2])
