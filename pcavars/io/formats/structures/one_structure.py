"""The lines of one structure with its box. Positions (N, 3) and the box (3, 3) are in nm; a box of zeros is none."""

from collections.abc import Iterator

import numpy as np

from pcavars.io.formats.structures.gro import BOX_ORDER
from pcavars.io.formats.structures.pdb_atoms import format_atoms
from pcavars.support.aliases import Floats, Ints, Mask, Table
from pcavars.support.units import ANGSTROM

_GRO_WRAP = 100_000  # the numbers of atoms and residues start again where they outgrow five columns
_PDB_RESIDUE_WRAP = 10_000  # as GROMACS has it; MDAnalysis and others cannot read hybrid-36 in these columns
_LARGEST_BONDED_SERIAL = 99_999  # programs disagree on how larger ones are written, so their bonds are left out
_AMBER_NUMBERS_PER_LINE = 6


def pdb_lines(
    atoms: Table, positions: Floats, box: Floats, chain_ends: Mask | None = None, bonds: Ints | None = None
) -> Iterator[str]:
    """Yield the lines of a PDB file, from positions (N, 3) and a box (3, 3) in nm. A box of zeros is left out.

    A TER record follows each atom that `chain_ends` (N,) marks, and `bonds` (B, 2) between rows become CONECT records.
    """
    if box.any():
        yield "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1           1\n".format(*_unit_cell(box))
    atoms = atoms.copy()
    atoms["resid"] = np.fmod(atoms["resid"], _PDB_RESIDUE_WRAP)
    angstroms = np.round(positions / ANGSTROM, 3)
    records = format_atoms(atoms, angstroms, occupancy=np.ones(len(atoms)), beta=np.zeros(len(atoms)))
    for row, record in enumerate(records):
        yield record
        if chain_ends is not None and chain_ends[row]:
            yield "TER\n"
    if bonds is not None:
        serials = atoms["index"][bonds] + 1
        for first, second in serials[(serials <= _LARGEST_BONDED_SERIAL).all(axis=1)].tolist():
            yield f"CONECT{first:5d}{second:5d}\n"
    yield "END\n"


def gro_lines(atoms: Table, positions: Floats, box: Floats) -> Iterator[str]:
    """Yield the lines of a GRO file, from positions (N, 3) and a box (3, 3) in nm."""
    yield f"pcavars\n{len(atoms):5d}\n"
    resids = np.fmod(atoms["resid"], _GRO_WRAP)
    serials = (atoms["index"] + 1) % _GRO_WRAP
    columns = (column.tolist() for column in (resids, atoms["resname"], atoms["name"], serials, positions))
    for resid, resname, name, serial, (x, y, z) in zip(*columns, strict=True):
        yield f"{resid:5d}{resname[:5]:<5}{name[:5]:>5}{serial:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n"
    yield "".join(f" {value:9.5f}" for value in box.ravel()[BOX_ORDER]) + "\n"


def amber_lines(atoms: Table, positions: Floats, box: Floats) -> Iterator[str]:
    """Yield the lines of an Amber restart file without velocities, from positions (N, 3) and a box (3, 3) in nm.

    A box of zeros is left out.
    """
    yield f"pcavars\n{len(atoms):6d}\n"
    values = (positions / ANGSTROM).ravel().tolist()
    rows = [values[start : start + _AMBER_NUMBERS_PER_LINE] for start in range(0, len(values), _AMBER_NUMBERS_PER_LINE)]
    if box.any():
        rows.append(_unit_cell(box).tolist())
    for row in rows:
        yield "".join(f"{value:12.7f}" for value in row) + "\n"


def _unit_cell(box: Floats) -> Floats:
    """Convert box vectors (3, 3) in nm to six numbers: a, b and c in Angstrom, and alpha, beta and gamma in degrees."""
    lengths = np.linalg.norm(box, axis=1)
    cosines = [box[a] @ box[b] / (lengths[a] * lengths[b]) for a, b in ((1, 2), (0, 2), (0, 1))]
    return np.concatenate([lengths / ANGSTROM, np.degrees(np.arccos(cosines))])
