"""Telling from their fingerprints whether an input continues the run that an earlier one began."""

import re
from pathlib import Path
from typing import NamedTuple

from pcavars.cv.model.fingerprint import Fingerprint, find_fingerprint
from pcavars.io.formats.text import first_lines, stream_lines
from pcavars.plumed.biases.training import TrainingRange
from pcavars.plumed.biases.widths import WidthSource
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
    files = _files_in(folder)
    inputs = _earlier_inputs(files)
    same_bias = [found for found in inputs if found.fingerprint.bias == ours.bias]
    if not same_bias:
        bias_files = [file.name for file in files if _BIAS_FILE.fullmatch(file.name)]
        if inputs:
            warn(f"{folder} has no {ours.bias} to continue, only {_quoted_flags(inputs)}")
        elif bias_files:
            warn(f"found no input of ours beside {listing(bias_files)}, so nothing shows that they fit this CV")
        return
    witnesses = _witnesses(same_bias)
    same_variable = [found for found in witnesses if found.fingerprint.variable == ours.variable]
    if not same_variable:
        raise PcavarsError(
            f"{_listed_files(witnesses)} biased another CV, or in other units, with flags {_quoted_flags(witnesses)}. "
            "Repeat those, with the same model and the same included lines, or start a new run in another folder"
        )
    if all(found.fingerprint.settings != ours.settings for found in same_variable):
        warn(f"{_listed_files(same_variable)} had other settings, from the flags {_quoted_flags(same_variable)}")


def with_widths_of_run(spreads: dict[str, TrainingRange], bias: str, folder: Path) -> dict[str, TrainingRange]:
    """Return the `spreads` for continuing the run in `folder`, whose bias has the label `bias`.

    Where that run's input states the spread of an earlier release, that one stays, and with it the widths, the grid and
    the windows.
    """
    files = _files_in(folder)
    same_bias = [found for found in _earlier_inputs(files) if found.fingerprint.bias == bias]
    inputs = [found.file for found in _witnesses(same_bias)] or filter(_is_input_without_fingerprint, files)
    comments = {line.strip() for file in inputs for line in stream_lines(file) if line.startswith("#")}
    kept = dict(spreads)
    for label, spread in spreads.items():
        earlier = spread._replace(basin=spread.plain_basin, source=WidthSource.EARLIER_RUN)
        if f"# {earlier.summary(label)}" in comments and f"# {spread.summary(label)}" not in comments:
            kept[label] = earlier
    return kept


def _files_in(folder: Path) -> list[Path]:
    """List the files of a folder by name."""
    return sorted(path for path in folder.glob("*") if path.is_file())


def _earlier_inputs(files: list[Path]) -> list[_EarlierInput]:
    """Return those of these files that have a fingerprint."""
    return [found for found in map(_read_earlier_input, files) if found is not None]


def _witnesses(inputs: list[_EarlierInput]) -> list[_EarlierInput]:
    """Return those of a run's inputs that show how it began.

    A continuation may be the very mistake that we look for, so it counts only where the first input is gone.
    """
    return [found for found in inputs if not found.restarts] or inputs


def _is_input_without_fingerprint(file: Path) -> bool:
    """Tell whether a file is an input of ours that has no fingerprint, as those of the first releases have none."""
    try:
        lines = first_lines(file)
    except PcavarsError:
        return False
    return any(line.startswith("# Written by pcavars") for line in lines[:3]) and find_fingerprint(lines) is None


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
