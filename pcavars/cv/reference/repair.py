"""Rewriting a reference file so that every PLUMED version reads the same variable."""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.meaning import Meaning
from pcavars.cv.reference.versions import VERSION_NAMES
from pcavars.io.formats.structures.reference_pdb import Frame, harmless_remark
from pcavars.support.aliases import Floats
from pcavars.support.units import ANGSTROM

_LARGEST_COORDINATE = 999.999  # Angstrom: the most that eight columns hold with a sign and three decimals
_FORM_CHANGES = {
    "encoding": "saved as plain text",
    "byte-order-mark": "removed the byte-order mark",
    "columns": "restored the fixed columns",
    "no-weights": "wrote 1.00 for missing weights",
    "empty-frame": "removed an END that closed no frame",
    "no-name": "named nameless atoms X",
    "spelling": "mended the spelling of TYPE= or ARG=",
    "ter": "removed TER records",
    "text-remark": "rewrote remarks that PLUMED cannot parse",
    "empty-value": "rewrote remarks that PLUMED cannot parse",
}


def scaled_to_fill_columns(vector: Floats) -> tuple[Floats, float]:
    """Scale a direction (N, 3) up to fill the columns of a PDB file, and round it to their digits.

    Returns:
        The direction in nm, and the factor by which it was scaled.
    """
    scale = _LARGEST_COORDINATE * ANGSTROM / np.abs(vector).max()
    return np.round(vector * scale / ANGSTROM, 3) * ANGSTROM, float(scale)


def repair(meaning: Meaning) -> tuple[tuple[Frame, ...], list[str]]:
    """Rewrite a reference file's frames in the form in which every PLUMED version gives them this `meaning`.

    Returns:
        The new frames, and a sentence for each change.
    """
    meaning.directions()  # refuses a zero direction
    first, changes_of_first = _repaired_reference(meaning)
    frames = [first]
    changes = _form_changes(meaning) + changes_of_first
    if any(frame.listed != meaning.argument_keys for frame in meaning.frames):
        changes.append("wrote REMARK ARG= in every frame")
    for number, frame in enumerate(meaning.later, 2):
        frames.append(_as_direction(frame, meaning))
        changes += [f"frame {number}: {change}" for change in _direction_changes(frame, meaning)]
    return tuple(frames), changes


def _form_changes(meaning: Meaning) -> list[str]:
    """Describe each oddity of the file's form that goes away when its frames are written again."""
    changes = [
        f"line {quirk.line}: {_FORM_CHANGES[quirk.kind]}" for quirk in meaning.quirks if quirk.kind in _FORM_CHANGES
    ]
    if meaning.lacks_last_end and meaning.version:
        changes.append("dropped the last frame, as PLUMED does without END")
    elif meaning.lacks_last_end:
        changes.append("closed the last frame with END and a newline")
    return changes


def _repaired_reference(meaning: Meaning) -> tuple[Frame, list[str]]:
    """Return the file's first frame with its TYPE= stated and a beta that is not all zero, and the changes in words."""
    frame = _tidied(meaning.first, meaning, meaning.type)
    changes = []
    if frame.type != meaning.first.type:
        changes.append(f"frame 1: wrote TYPE={frame.type}")
    if meaning.has_atoms and not frame.beta.any():
        frame = replace(frame, beta=np.ones(len(frame.atoms)))
        changes.append("frame 1: set beta from all zero to 1.00")
    return frame, changes


def _as_direction(frame: Frame, meaning: Meaning) -> Frame:
    """Rewrite a later frame as a DIRECTION frame that holds its vector, with the atoms in the first frame's order."""
    positions, values = meaning.vector(frame)
    if meaning.is_end_point(frame) and positions.any():
        positions, scale = scaled_to_fill_columns(positions)
        values = values * scale
    tidy = _tidied(frame, meaning, "DIRECTION")
    values_by_key = dict(tidy.values)
    start = 0
    for key in meaning.argument_keys:
        end = start + len(frame.values[key])
        values_by_key[key] = tuple(float(f"{value:.15g}") for value in values[start:end])
        start = end
    order = meaning.atom_order(frame)
    return replace(
        tidy,
        atoms=frame.atoms[order],
        positions=positions,
        occupancy=frame.occupancy[order],
        beta=frame.beta[order],
        values=values_by_key,
    )


def _direction_changes(frame: Frame, meaning: Meaning) -> list[str]:
    """Describe what changes when a later frame is rewritten as a DIRECTION frame, in the first frame's order."""
    changes = []
    if meaning.is_end_point(frame):
        sense = "end point minus reference"
        if meaning.version:
            sense = f"the direction that {VERSION_NAMES[meaning.version]} took"
        changes.append(f"turned the end point into a DIRECTION frame, {sense}")
    elif not frame.type:
        changes.append("wrote TYPE=DIRECTION")
    if (frame.atoms["index"] != meaning.first.atoms["index"]).any():
        changes.append("gave the atoms the order of the first frame")
    return changes


def _tidied(frame: Frame, meaning: Meaning, new_type: str) -> Frame:
    """Return the frame with this TYPE=, its arguments listed, and nothing in its remarks that a PLUMED refuses."""
    possible_arguments = (*meaning.argument_keys, *meaning.unlisted_values)
    values = {}
    remarks = list(frame.remarks)
    for key, numbers in frame.values.items():
        if len(numbers) > 1 and key not in possible_arguments:  # PLUMED 2.9 refuses a list, so it becomes text
            remarks.append(f"{key}={','.join(map(repr, numbers))}")
        else:
            values[key] = numbers
    harmless_remarks = tuple(map(harmless_remark, remarks))
    return replace(frame, type=new_type, listed=meaning.argument_keys, values=values, remarks=harmless_remarks)
