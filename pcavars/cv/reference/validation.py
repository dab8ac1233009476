"""Refusing a reference file whose frames describe no variable, with the line at fault and its cure."""

import numpy as np

from pcavars.cv.reference.meaning import Meaning, RefusalError, plain_type
from pcavars.cv.reference.versions import MISREAD, NEW, OLD, in_all_versions
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.support.errors import PcavarsError, listing, number_of

_STRUCTURE_TYPES = ("OPTIMAL", "SIMPLE", "EUCLIDEAN")
# The cure for a TYPE= that contains one of these words. The first that it contains counts.
_CURES_OF_TYPES = {
    "MULTI": "PLUMED 2.10 dropped the MULTI types. Use one TYPE=OPTIMAL file for each domain and add them with COMBINE",
    "NORM-EUCLIDEAN": "Use TYPE=EUCLIDEAN, and multiply each direction's entries by their weights",
    "MAHALANOBIS": "Use TYPE=EUCLIDEAN, and multiply each direction by the metric",
    "DRMSD": "List the distances as arguments with TYPE=EUCLIDEAN; 'pcavars build --distances' writes that",
}


def validate(meaning: Meaning) -> None:
    """Raise a RefusalError unless a reference file's frames describe a variable: a reference and matching vectors."""
    if not meaning.frames:
        raise PcavarsError("expected a reference frame and one or more directions, found no frame")
    first = meaning.first
    _check_types(meaning)
    _check_serials(meaning, first)
    _check_argument_values(meaning, first)
    _check_no_argument_repeats(meaning)
    for frame in meaning.frames[1:]:
        _check_atom_count(meaning, frame)
        if frame.atoms is not first.atoms:  # the reader shares the table among frames with the same atoms
            _check_serials(meaning, frame)
        _check_argument_values(meaning, frame)
    if not meaning.has_atoms and not meaning.argument_keys:
        problem = "the first frame has no atoms and no arguments"
        raise RefusalError(meaning.name, first.place.start, problem, "Remove it")
    if len(meaning.frames) < 2:
        problem = "expected a reference and a direction, found one frame"
        cure = "Add a frame with 'REMARK TYPE=DIRECTION' after END, or use 'pcavars direction' on two structures"
        raise RefusalError(meaning.name, first.place.start, problem, cure)
    is_negative = (first.occupancy < 0) | (first.beta < 0)
    if is_negative.any():
        line = first.line(is_negative.argmax())
        cure = "Set occupancy and beta to 1.00"
        raise RefusalError(meaning.name, line, "a weight is negative", cure, in_all_versions(MISREAD))


def _check_types(meaning: Meaning) -> None:
    """Raise a RefusalError for a TYPE=, in a frame or on the action line, that PCAVARS cannot use there."""
    for frame in meaning.frames:
        _check_type(meaning.name, frame.place.type, frame.type, is_reference=frame is meaning.first)
    asked_type = meaning.asked_type or ""
    _check_type(meaning.name, 0, asked_type, is_reference=True)
    if meaning.has_atoms and plain_type(asked_type) == "EUCLIDEAN":
        problem = "TYPE=EUCLIDEAN is for arguments, and this file has atoms"
        raise RefusalError(meaning.name, 0, problem, "Use OPTIMAL or SIMPLE")


def _check_type(file: str, line: int, written: str, is_reference: bool) -> None:
    """Raise a RefusalError unless PCAVARS takes the TYPE= `written` in this `line` of a `file` (0: the action line).

    Only the later frames may be a DIRECTION, and not the reference.
    """
    kind = plain_type(written)
    if not kind or kind in _STRUCTURE_TYPES or (kind == "DIRECTION" and not is_reference):
        return
    effects = {}
    if line and not is_reference:
        effects[NEW] = MISREAD
    if kind in ("MULTI-OPTIMAL", "MULTI-SIMPLE"):
        effects[OLD] = ""
    raise RefusalError(file, line, f"TYPE={written[:40]} does not work with PCAVARS here", _cure_of(kind), effects)


def _cure_of(kind: str) -> str:
    """Say what to do about a TYPE= of this `kind`, in capitals, that PCAVARS cannot use where it stands."""
    if kind == "DIRECTION":
        return "Put the reference structure first"
    for word, cure in _CURES_OF_TYPES.items():
        if word in kind:
            return cure
    return "Use OPTIMAL, SIMPLE or EUCLIDEAN, and DIRECTION for the later frames"


def _check_atom_count(meaning: Meaning, frame: Frame) -> None:
    """Raise a RefusalError unless a frame has as many atoms as the file's first."""
    if len(frame.atoms) != len(meaning.first.atoms):
        problem = f"this frame has {len(frame.atoms)} atoms, but the first has {len(meaning.first.atoms)}"
        cure = "Give every frame the same atoms, and end each with END"
        raise RefusalError(meaning.name, frame.place.start, problem, cure)


def _check_serials(meaning: Meaning, frame: Frame) -> None:
    """Raise a RefusalError if a frame has a serial number twice, or one that the file's first frame lacks."""
    indices = frame.atoms["index"]
    order = np.argsort(indices, kind="stable")
    repeated_rows = order[1:][np.diff(indices[order]) == 0]
    if len(repeated_rows):
        row = repeated_rows[0]
        problem = f"serial {indices[row] + 1} stands twice in one frame"
        cure = "Is an END missing? Serials from 100000 on need hybrid-36, and must not start again"
        raise RefusalError(meaning.name, frame.line(row), problem, cure, in_all_versions(MISREAD))
    first_indices = meaning.first.atoms["index"]
    if (indices[order] != np.sort(first_indices)).any():
        row = np.argmax(~np.isin(indices, first_indices))
        problem = f"serial {indices[row] + 1} is not in the first frame"
        raise RefusalError(meaning.name, frame.line(row), problem, "Give every frame the same serials", {NEW: MISREAD})


def _check_argument_values(meaning: Meaning, frame: Frame) -> None:
    """Raise a RefusalError unless a frame gives each argument a value, or as many as the file's first frame does."""
    for key in meaning.argument_keys:
        expected = len(meaning.first.values.get(key, (0,)))  # one value, if the first frame itself lacks it
        found = len(frame.values.get(key, ()))
        if expected != found:
            problem = f"expected {number_of(expected, 'value')} for the argument {key} in this frame, found {found}"
            raise RefusalError(meaning.name, frame.place.start, problem, f"Write 'REMARK {key}=...' in every frame")


def _check_no_argument_repeats(meaning: Meaning) -> None:
    """Raise a RefusalError if ARG= lists a name twice, or if a frame gives an argument's value twice."""
    keys = meaning.argument_keys
    if len(set(keys)) < len(keys):
        problem = f"ARG= repeats a name: {listing(keys)}"
        raise RefusalError(meaning.name, meaning.first.place.start, problem, "List each once")
    for quirk in meaning.quirks:
        if quirk.kind == "repeated-value" and quirk.text in keys:
            problem = f"{quirk.text} has two values in one frame"
            raise RefusalError(meaning.name, quirk.line, problem, "Is an END missing?", in_all_versions(MISREAD))
