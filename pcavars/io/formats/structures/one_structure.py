"""The lines of one structure with its box. Positions (N, 3) and the box (3, 3) are in nm; a box of zeros is none."""

from collections.abc import Iterator

import numpy as np

from pcavars.io.formats.structures.pdb_atoms import format_atoms
from pcavars.support.aliases import Floats, Table
from pcavars.support.units import ANGSTROM


def pdb_lines(atoms: Table, positions: Floats, box: Floats) -> Iterator[str]:
    if box.any():
        yield "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1           1\n".format(*_cell(box))
    yield from format_atoms(atoms, np.round(positions / ANGSTROM, 3), np.ones(len(atoms)), np.zeros(len(atoms)))
    yield "END\n"


def gro_lines(atoms: Table, positions: Floats, box: Floats) -> Iterator[str]:
    yield f"pcavars\n{len(atoms):5d}\n"
    for atom, (x, y, z) in zip(atoms, positions.tolist(), strict=True):
        names = f"{atom['resid'] % 100_000:5d}{atom['resname'][:5]:<5}{atom['name'][:5]:>5}"
        yield f"{names}{(atom['index'] + 1) % 100_000:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n"
    yield "".join(f"{value:10.5f}" for value in box.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]]) + "\n"


def amber_lines(atoms: Table, positions: Floats, box: Floats) -> Iterator[str]:
    """A restart file without velocities."""
    yield f"pcavars\n{len(atoms):6d}\n"
    values = (positions / ANGSTROM).ravel()
    for row in [*np.split(values, range(6, len(values), 6)), *([_cell(box)] if box.any() else [])]:
        yield "".join(f"{value:12.7f}" for value in row) + "\n"


def _cell(box: Floats) -> Floats:
    """Its edges in Angstrom, and its angles in degrees."""
    lengths = np.linalg.norm(box, axis=1)
    cosines = [box[a] @ box[b] / (lengths[a] * lengths[b]) for a, b in ((1, 2), (0, 2), (0, 1))]
    return np.concatenate([lengths / ANGSTROM, np.degrees(np.arccos(cosines))])
