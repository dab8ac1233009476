"""Rewriting a reference file so that every PLUMED version reads the same variable."""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.meaning import Meaning
from pcavars.cv.reference.versions import VERSION_NAMES
from pcavars.io.formats.structures.reference_pdb import Frame, harmless_remark
from pcavars.support.aliases import Floats
from pcavars.support.units import ANGSTROM

_LARGEST = 999.999  # Angstrom: the most that eight columns hold with a sign and three decimals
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


def filling_columns(vector: Floats) -> tuple[Floats, float]:
    """A direction (N, 3) scaled to the most digits that a PDB file holds and rounded to them, in nm; and the scale."""
    scale = _LARGEST * ANGSTROM / np.abs(vector).max()
    return np.round(vector * scale / ANGSTROM, 3) * ANGSTROM, float(scale)


def repair(meaning: Meaning) -> tuple[tuple[Frame, ...], list[str]]:
    """New frames with this meaning, and a sentence for each change."""
    meaning.directions()  # refuses a zero direction
    changes = [
        f"line {quirk.line}: {_FORM_CHANGES[quirk.kind]}" for quirk in meaning.quirks if quirk.kind in _FORM_CHANGES
    ]
    if meaning.lacks_last_end:
        changes.append(
            "dropped the last frame, as PLUMED does without END"
            if meaning.version
            else "closed the last frame with END and a newline"
        )
    first = _tidied(meaning.first, meaning, meaning.type)
    if first.type != meaning.first.type:
        changes.append(f"frame 1: wrote TYPE={first.type}")
    if meaning.has_atoms and not first.beta.any():
        first = replace(first, beta=np.ones(len(first.atoms)))
        changes.append("frame 1: set beta from all zero to 1.00")
    if any(frame.listed != meaning.argument_keys for frame in meaning.frames):
        changes.append("wrote REMARK ARG= in every frame")
    frames = [first]
    for number, frame in enumerate(meaning.later, 2):
        positions, values = meaning.vector(frame)
        order = meaning.order(frame)
        if meaning.is_end_point(frame):
            sense = (
                f"the direction that {VERSION_NAMES[meaning.version]} took"
                if meaning.version
                else "end point minus reference"
            )
            changes.append(f"frame {number}: turned the end point into a DIRECTION frame, {sense}")
            if positions.any():
                positions, scale = filling_columns(positions)
                values = values * scale
        elif not frame.type:
            changes.append(f"frame {number}: wrote TYPE=DIRECTION")
        if (order != np.arange(len(order))).any():
            changes.append(f"frame {number}: gave the atoms the order of the first frame")
        sizes = np.cumsum([len(frame.values[key]) for key in meaning.argument_keys], dtype=int)
        parts = zip(meaning.argument_keys, np.split(values, sizes), strict=False)
        tidy = _tidied(frame, meaning, "DIRECTION")
        frames.append(
            replace(
                tidy,
                atoms=frame.atoms[order],
                positions=positions,
                occupancy=frame.occupancy[order],
                beta=frame.beta[order],
                values={**tidy.values, **{key: tuple(float(f"{x:.15g}") for x in part) for key, part in parts}},
            )
        )
    return tuple(frames), changes


def _tidied(frame: Frame, meaning: Meaning, kind: str) -> Frame:
    """The frame with this TYPE, its arguments listed, and nothing in its remarks that a PLUMED version refuses."""
    keys = (*meaning.argument_keys, *meaning.unlisted_values)
    lists = {key: numbers for key, numbers in frame.values.items() if len(numbers) > 1 and key not in keys}
    remarks = [*frame.remarks, *(f"{key}={','.join(map(repr, numbers))}" for key, numbers in lists.items())]
    return replace(
        frame,
        type=kind,
        listed=meaning.argument_keys,
        values={key: numbers for key, numbers in frame.values.items() if key not in lists},
        remarks=tuple(map(harmless_remark, remarks)),
    )
