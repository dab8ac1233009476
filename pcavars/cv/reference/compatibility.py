"""Where a PLUMED version refuses a reference file, or reads it otherwise than it was meant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pcavars.cv.reference.meaning import Meaning, count_gromacs_structures
from pcavars.cv.reference.versions import MISREAD, NEW, OLD, REFUSED, in_all_versions
from pcavars.io.formats.structures.reference_pdb import Frame, Quirk
from pcavars.support.errors import excerpt

_CONVERT = "'pcavars convert FILE -o new.pdb' mends this"


@dataclass(frozen=True)
class Finding:
    """One fault of a reference file, or a piece of advice.

    Attributes:
        line: The line of the file, from 1.
        code: A short name that stays the same between releases.
        message: What was found.
        cure: What to do about it.
        effects: For each PLUMED version that is affected, "refused", "misread", "wrong forces" or "NaN residual". A
            finding without effects is advice.
    """

    line: int
    code: str
    message: str
    cure: str
    effects: Mapping[str, str] = field(default_factory=dict)


def compatibility(meaning: Meaning) -> list[Finding]:
    """List, in the order of their lines, the faults for which a PLUMED version refuses or misreads a valid file."""
    findings = [*_quirk_findings(meaning), *_frame_findings(meaning), *_argument_findings(meaning)]
    return sorted(findings, key=lambda finding: finding.line)


def _quirk_findings(meaning: Meaning) -> Iterator[Finding]:
    """Yield a finding for each oddity of a reference file's form that matters to PLUMED."""
    for quirk in meaning.quirks:
        if quirk.kind == "vector" and quirk.text in meaning.argument_keys:
            cure = "For PLUMED 2.8 and 2.9, give each element a label of its own"
            yield Finding(quirk.line, quirk.kind, f"the argument {quirk.text} is a vector", cure, {OLD: REFUSED})
            continue
        explanation = _explain_quirk(quirk, meaning)
        if explanation is not None:
            message, cure, effects = explanation
            yield Finding(quirk.line, quirk.kind, message, f"{cure}; {_CONVERT}", effects)


def _explain_quirk(quirk: Quirk, meaning: Meaning) -> tuple[str, str, dict[str, str]] | None:
    """Give the message, the cure and the effects on PLUMED of an oddity of a file's form; None if it is harmless."""
    match quirk.kind:
        case "encoding":
            return f"the file {quirk.text}", "Save it as plain ASCII text", in_all_versions(REFUSED)
        case "byte-order-mark":
            effects = _effects_of_hiding(quirk, meaning)
            return "a byte-order mark hides the first line from PLUMED", "Save the file without it", effects
        case "columns":
            return (
                "this record is not in the PDB format's fixed columns",
                "Restore the columns",
                in_all_versions(REFUSED),
            )
        case "no-weights":
            return "this record ends before its occupancy and beta", "Write 1.00 in both", in_all_versions(REFUSED)
        case "empty-frame":
            return "this END closes an empty frame", "Delete the line", in_all_versions(REFUSED)
        case "no-last-end":
            effect = MISREAD if len(meaning.frames) > 2 else REFUSED  # of two frames, no vector is left
            lacking = "no newline after its END" if quirk.text else "no END"
            return f"the last frame has {lacking}, so PLUMED drops it", "Add it", in_all_versions(effect)
        case "no-name":
            return "this atom has no name", "Give it one", in_all_versions(REFUSED)
        case "spelling":
            matters = "ARG" in quirk.text or quirk.line >= meaning.frames[1].place.start
            effects = {OLD: REFUSED} if matters else {}
            return f"PLUMED does not recognise {excerpt(quirk.text)}", "Use capitals, and no spaces around '='", effects
        case "ter":
            return "a TER record parts the atoms into blocks", "Delete it", {OLD: REFUSED}
        case "text-remark":
            message = f"PLUMED cannot parse {excerpt(quirk.text)}: in a REMARK it expects a number after each '='"
            return message, "Write the remark without '='", in_all_versions(REFUSED)
        case "empty-value":
            return f"{excerpt(quirk.text)} has no value", "Write the remark without '='", {OLD: REFUSED}
        case "vector":
            return f"{quirk.text}= is followed by a list", "Write the remark without '='", {OLD: REFUSED}
    return None


def _effects_of_hiding(mark: Quirk, meaning: Meaning) -> dict[str, str]:
    """Give the effects on PLUMED of a byte-order `mark`, which hides the first line. `mark.text` is that line."""
    if any(f"{key}=" in mark.text for key in meaning.argument_keys):
        return in_all_versions(REFUSED)
    if "ARG=" in mark.text:
        return {OLD: REFUSED}
    if mark.line in meaning.first.place.atoms:
        return in_all_versions(REFUSED)
    return {}


def _frame_findings(meaning: Meaning) -> Iterator[Finding]:
    """Yield the findings about what a reference file's frames hold: their weights, types and order of atoms."""
    first = meaning.first
    if meaning.has_atoms and not first.beta.any():
        cure = f"Set beta to 1.00; {_CONVERT}"
        yield Finding(first.line(0), "zero-beta", "beta is zero for all atoms of the first frame", cure, {NEW: REFUSED})
    if count_gromacs_structures(meaning.frames):
        message = (
            "the first two frames are the fit target and the mean from GROMACS, "
            "and PCARMSD or PCAVARS takes them for vectors"
        )
        cure = "Import eigenvec.trr itself, or run: pcavars convert FILE --average average.pdb -o DIR"
        yield Finding(first.place.start, "gromacs-structures", message, cure, in_all_versions(MISREAD))
    for frame in meaning.frames[1:]:
        if meaning.is_end_point(frame):
            yield _end_point_finding(frame, meaning.has_atoms)
        elif not frame.type:
            message = "this frame has no TYPE, and is taken as a direction"
            cure = f"Add 'REMARK TYPE=DIRECTION'; {_CONVERT}"
            yield Finding(frame.place.start, "no-type", message, cure, {OLD: REFUSED})
        moved = np.flatnonzero(frame.atoms["index"] != first.atoms["index"])
        if len(moved):
            message = "the atoms are in another order than in the first frame"
            cure = f"Use one order in all frames; {_CONVERT}"
            yield Finding(frame.line(moved[0]), "atom-order", message, cure, {OLD: REFUSED, NEW: MISREAD})


def _end_point_finding(frame: Frame, has_atoms: bool) -> Finding:
    """Report a frame that is an end point in place of a direction, which no PLUMED version reads as it was meant."""
    message = "this frame is an end point. PLUMED 2.10 and later take its raw numbers as the direction"
    effects = {OLD: REFUSED, NEW: MISREAD}
    if frame.type:
        message += "; 2.8 and 2.9 take reference minus end point, in the end point's orientation"
        type_suits_content = (frame.type == "EUCLIDEAN") != has_atoms
        if type_suits_content:
            effects[OLD] = MISREAD
    return Finding(frame.place.type, "end-point", message, f"Replace it by a DIRECTION frame; {_CONVERT}", effects)


def _argument_findings(meaning: Meaning) -> Iterator[Finding]:
    """Yield the findings about a reference file's arguments: vectors, a mix with atoms, and frames without ARG=."""
    keys = meaning.argument_keys
    if not keys:
        return
    line = meaning.first.place.start
    if meaning.has_vector_argument and len(keys) > 1:
        cure = "Give each element a label of its own"
        yield Finding(
            line, "vector-among-arguments", "a vector can only be the one argument", cure, in_all_versions(REFUSED)
        )
    if meaning.has_atoms:
        message = "the file has both atoms and arguments: 2.8 and 2.9 leave the arguments out, and 2.11-dev stops"
        cure = "Use one file for the atoms and one for the arguments, or 'pcavars plumed FILE --action python'"
        yield Finding(line, "atoms-and-arguments", message, cure, {OLD: MISREAD})
        return
    unlisted = [frame for frame in meaning.frames if frame.listed != keys]
    if unlisted:
        message = "this frame has no 'REMARK ARG=' line with the first frame's arguments in their order"
        cure = f"Add it to every frame; {_CONVERT}"
        yield Finding(unlisted[0].place.start, "no-arg-remark", message, cure, {OLD: REFUSED})
