"""Telling from their fingerprints whether an input continues the run that an earlier one began."""

import re
from pathlib import Path
from typing import NamedTuple

from pcavars.cv.model.fingerprint import Fingerprint, find_fingerprint
from pcavars.io.formats.text import first_lines
from pcavars.support.errors import PcavarsError, listing, warn

_BIAS_FILE = re.compile(r"(.*_)?(HILLS|STATE)(\..*)?")  # the files from which a bias goes on


class _EarlierInput(NamedTuple):
    """An input of ours that lies in the folder of a run.

    Attributes:
        file: Its path.
        fingerprint: The fingerprint in its header.
        restarts: Whether it continues a run, rather than begins one.
    """

    file: Path
    fingerprint: Fingerprint
    restarts: bool


def refuse_other_run(ours: Fingerprint, folder: Path) -> None:
    """Raise if the run in `folder` biased another CV than the continuation whose fingerprint is `ours`.

    Only warn if that run had other settings or another kind of bias, or if no input of ours shows what it had.
    """
    files = sorted(path for path in folder.glob("*") if path.is_file())
    inputs = [found for found in map(_read_earlier_input, files) if found is not None]
    same_bias = [found for found in inputs if found.fingerprint.bias == ours.bias]
    if not same_bias:
        bias_files = [file.name for file in files if _BIAS_FILE.fullmatch(file.name)]
        if inputs:
            warn(f"{folder} has no {ours.bias} to continue, only {_quoted_flags(inputs)}")
        elif bias_files:
            warn(f"found no input of ours beside {listing(bias_files)}, so nothing shows that they fit this CV")
        return
    # A continuation may be the very mistake that we look for, so it counts only where the first input is gone.
    first_inputs = [found for found in same_bias if not found.restarts]
    witnesses = first_inputs or same_bias
    same_variable = [found for found in witnesses if found.fingerprint.variable == ours.variable]
    if not same_variable:
        raise PcavarsError(
            f"{_listed_files(witnesses)} biased another CV, or in other units, with flags {_quoted_flags(witnesses)}. "
            "Repeat those, with the same model and the same included lines, or start a new run in another folder"
        )
    if all(found.fingerprint.settings != ours.settings for found in same_variable):
        warn(f"{_listed_files(same_variable)} had other settings, from the flags {_quoted_flags(same_variable)}")


def _listed_files(inputs: list[_EarlierInput]) -> str:
    """Return the paths of these inputs as a list for a message."""
    return listing([found.file for found in inputs])


def _quoted_flags(inputs: list[_EarlierInput]) -> str:
    """Return the flags that these inputs were written with, for a message: each set once, in quotes."""
    quoted = [f"'{found.fingerprint.flags}'" for found in inputs]
    return " or ".join(dict.fromkeys(quoted))


def _read_earlier_input(file: Path) -> _EarlierInput | None:
    """Read the fingerprint in a file's header, and whether it says RESTART. Return None if it has no fingerprint."""
    try:
        lines = first_lines(file)
    except PcavarsError:  # empty, or not ours to read
        return None
    fingerprint = find_fingerprint(lines)
    if fingerprint is None:
        return None
    restarts = "RESTART" in lines[:2]  # only UNITS can stand before it
    return _EarlierInput(file, fingerprint, restarts)
