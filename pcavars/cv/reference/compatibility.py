"""Where a PLUMED version refuses a reference file, or reads it otherwise than it was meant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pcavars.cv.reference.meaning import Meaning, gromacs_structures
from pcavars.cv.reference.versions import NEW, OLD
from pcavars.io.formats.structures.reference_pdb import Quirk
from pcavars.support.errors import excerpt

REFUSED, MISREAD, WRONG_FORCES, NAN_RESIDUAL = "refused", "misread", "wrong forces", "NaN residual"
CONVERT = "'pcavars convert FILE -o new.pdb' mends this"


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


def on_both(effect: str) -> dict[str, str]:
    return {OLD: effect, NEW: effect}


def compatibility(meaning: Meaning) -> list[Finding]:
    """Findings for a file that has a meaning, in the order of their lines."""
    found = [finding for quirk in meaning.quirks if (finding := _of_quirk(quirk, meaning))]
    return sorted([*found, *_of_frames(meaning), *_of_arguments(meaning)], key=lambda finding: finding.line)


def _of_quirk(quirk: Quirk, meaning: Meaning) -> Finding | None:
    def finding(message: str, cure: str, effects: Mapping[str, str]) -> Finding:
        return Finding(quirk.line, quirk.kind, message, f"{cure}; {CONVERT}", effects)

    refused = on_both(REFUSED)
    match quirk.kind:
        case "encoding":
            return finding(f"the file {quirk.text}", "Save it as plain ASCII text", refused)
        case "byte-order-mark":
            # PLUMED does not recognise the first line, which matters if that line holds an atom or an argument.
            effects = refused if quirk.line in meaning.first.place.atoms else {}
            if any(f"{key}=" in quirk.text for key in meaning.argument_keys):
                effects = refused
            elif "ARG=" in quirk.text:
                effects = {OLD: REFUSED}
            return finding("a byte-order mark hides the first line from PLUMED", "Save the file without it", effects)
        case "columns":
            return finding("this record is not in the PDB format's fixed columns", "Restore the columns", refused)
        case "no-weights":
            return finding("this record ends before its occupancy and beta", "Write 1.00 in both", refused)
        case "empty-frame":
            return finding("this END closes an empty frame", "Delete the line", refused)
        case "no-last-end":
            effects = on_both(MISREAD) if len(meaning.frames) > 2 else refused
            lacking = "no newline after its END" if quirk.text else "no END"
            return finding(f"the last frame has {lacking}, so PLUMED drops it", "Add it", effects)
        case "no-name":
            return finding("this atom has no name", "Give it one", refused)
        case "spelling":
            matters = "ARG" in quirk.text or quirk.line >= meaning.frames[1].place.start
            message = f"PLUMED does not recognise {excerpt(quirk.text)}"
            return finding(message, "Use capitals, and no spaces around '='", {OLD: REFUSED} if matters else {})
        case "ter":
            return finding("a TER record parts the atoms into blocks", "Delete it", {OLD: REFUSED})
        case "text-remark":
            message = f"PLUMED cannot parse {excerpt(quirk.text)}: in a REMARK it expects a number after each '='"
            return finding(message, "Write the remark without '='", refused)
        case "empty-value":
            return finding(f"{excerpt(quirk.text)} has no value", "Write the remark without '='", {OLD: REFUSED})
        case "vector" if quirk.text in meaning.argument_keys:
            cure = "For PLUMED 2.8 and 2.9, give each element a label of its own"
            return Finding(quirk.line, quirk.kind, f"the argument {quirk.text} is a vector", cure, {OLD: REFUSED})
        case "vector":
            return finding(f"{quirk.text}= is followed by a list", "Write the remark without '='", {OLD: REFUSED})
    return None


def _of_frames(meaning: Meaning) -> Iterator[Finding]:
    first = meaning.first
    if meaning.has_atoms and not first.beta.any():
        cure = f"Set beta to 1.00; {CONVERT}"
        yield Finding(first.line(0), "zero-beta", "beta is zero for all atoms of the first frame", cure, {NEW: REFUSED})
    if gromacs_structures(meaning.frames):
        message = (
            "the first two frames are the fit target and the mean from GROMACS, "
            "and PCARMSD or PCAVARS takes them for vectors"
        )
        cure = "Import eigenvec.trr itself, or run: pcavars convert FILE --average average.pdb -o DIR"
        yield Finding(first.place.start, "gromacs-structures", message, cure, on_both(MISREAD))
    for frame in meaning.frames[1:]:
        if meaning.is_end_point(frame):
            message = "this frame is an end point. PLUMED 2.10 and later take its raw numbers as the direction"
            if frame.type:
                message += "; 2.8 and 2.9 take reference minus end point, in the end point's orientation"
            cure = f"Replace it by a DIRECTION frame; {CONVERT}"
            type_fits_content = bool(frame.type) and (frame.type == "EUCLIDEAN") != meaning.has_atoms
            effects = {OLD: MISREAD if type_fits_content else REFUSED, NEW: MISREAD}
            yield Finding(frame.place.type, "end-point", message, cure, effects)
        elif not frame.type:
            cure = f"Add 'REMARK TYPE=DIRECTION'; {CONVERT}"
            yield Finding(
                frame.place.start,
                "no-type",
                "this frame has no TYPE, and is taken as a direction",
                cure,
                {OLD: REFUSED},
            )
        moved = np.flatnonzero(frame.atoms["index"] != first.atoms["index"])
        if len(moved):
            message = "the atoms are in another order than in the first frame"
            cure = f"Use one order in all frames; {CONVERT}"
            yield Finding(frame.line(moved[0]), "atom-order", message, cure, {OLD: REFUSED, NEW: MISREAD})


def _of_arguments(meaning: Meaning) -> Iterator[Finding]:
    keys, line = meaning.argument_keys, meaning.first.place.start
    if not keys:
        return
    if len(meaning.argument_names) > len(keys) > 1:
        cure = "Give each element a label of its own"
        yield Finding(line, "vector-among-arguments", "a vector can only be the one argument", cure, on_both(REFUSED))
    if meaning.has_atoms:
        cure = "Use one file for the atoms and one for the arguments, or 'pcavars plumed FILE --action python'"
        yield Finding(
            line,
            "atoms-and-arguments",
            "the file has both atoms and arguments: 2.8 and 2.9 leave the arguments out, and 2.11-dev stops",
            cure,
            {OLD: MISREAD},
        )
        return
    for frame in meaning.frames:
        if frame.listed != keys:
            message = "this frame has no 'REMARK ARG=' line with the first frame's arguments in their order"
            yield Finding(
                frame.place.start, "no-arg-remark", message, f"Add it to every frame; {CONVERT}", {OLD: REFUSED}
            )
            return
