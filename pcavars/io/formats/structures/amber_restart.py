"""Amber's restart files in text form (rst7, inpcrd)."""

from pathlib import Path

import numpy as np

from pcavars.geometry.periodic import box_vectors
from pcavars.io.formats.text import stream_lines
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError
from pcavars.support.units import ANGSTROM

RESTART_SUFFIXES = (".rst7", ".rst", ".inpcrd", ".restrt")
_FIELD = 12  # characters


def read_amber_restart(path: Path) -> tuple[Floats, Floats | None]:
    """Read the positions (N, 3) and the box (3, 3) of a restart file, in nm. The box is None if it has none."""
    lines = [line.rstrip() for line in stream_lines(path)]
    try:
        n_atoms = int(lines[1].split()[0])
        numbers = np.array([float(line[i : i + _FIELD]) for line in lines[2:] for i in range(0, len(line), _FIELD)])
    except (ValueError, IndexError):
        raise PcavarsError(
            f"{path}: expected an Amber restart file, with a title, the number of atoms, and numbers of 12 characters; "
            "found other text. Save the structure as a PDB file"
        ) from None
    size = 3 * n_atoms
    if n_atoms < 1 or len(numbers) not in (size, size + 6, 2 * size, 2 * size + 6):  # velocities and a box may follow
        raise PcavarsError(
            f"{path}: expected the positions of {n_atoms} atoms, and perhaps velocities and a box; found "
            f"{len(numbers)} numbers. Is the file cut short?"
        )
    positions = ANGSTROM * numbers[:size].reshape(-1, 3)
    if len(numbers) in (size, 2 * size):
        return positions, None
    return positions, box_vectors(ANGSTROM * numbers[None, -6:-3], numbers[None, -3:])[0]
