"""A regular PDB file as a topology, by columns: the fast path of MDAnalysis's parser, which takes all others."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.formats.structures.pdb_atoms import FRAME_END, is_atom_record
from pcavars.io.formats.structures.topology_columns import (
    TopologyColumns,
    parse_coordinates,
    parse_fields,
    parse_integers,
    require_plain,
    text_fields,
)
from pcavars.support.aliases import Floats, Ints, Mask

_RECORD_WIDTH = 78  # without the charge
_ATOM_RECORDS = (b"ATOM  ", b"HETATM")
_TEXT_COLUMNS = {
    "record_types": (0, 6),
    "names": (12, 16),
    "altLocs": (16, 17),
    "resnames": (17, 21),
    "chainIDs": (21, 22),
    "icodes": (26, 27),
    "segids": (72, 76),
}
_CELL_COLUMNS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))
_PLACEHOLDER_CELL = (1, 1, 1, 90, 90, 90)
_BOND_RECORD = re.compile(r"CONECT(?:[ \d]{4}\d){2,}")
_LARGEST_BYTES = 1 << 30
_RESID_WRAP = 10_000  # residue numbers start again where they outgrow four columns
_LARGEST_RESID_DROP = 5000  # MDAnalysis takes a larger step down for a number that has wrapped


def read_pdb_topology(path: Path) -> TopologyColumns:
    """Read the atoms, bonds, positions and cell of a PDB file.

    Raise a ValueError unless the file has one model, and every record keeps its columns.
    """
    if path.stat().st_size > _LARGEST_BYTES:  # likely a trajectory, which should not be in memory whole
        raise ValueError("too large")
    text = path.read_bytes()
    require_plain(text)
    lines = text.splitlines()
    grid = np.array(lines, f"S{_RECORD_WIDTH}").view(np.uint8).reshape(-1, _RECORD_WIDTH)
    is_atom = np.isin(text_fields(grid, 0, 6), _ATOM_RECORDS)
    if not is_atom.any():
        raise ValueError("no atoms")
    cell, bond_records = _scan_other_records(lines, is_atom)

    grid = np.maximum(grid[is_atom], ord(" "))  # short lines are filled with zeros
    columns = _atom_columns(grid)
    bonds = _parse_bonds(bond_records, columns["ids"])
    return TopologyColumns(columns, bonds, parse_coordinates(grid[:, 30:54]), cell)


def _scan_other_records(lines: list[bytes], is_atom: Mask) -> tuple[Floats | None, list[str]]:
    """Return the unit cell, or None, and the CONECT records among the lines of a PDB file that `is_atom` leaves out.

    Raise a ValueError if such a line parts two models, or is an atom's record out of its columns.
    """
    first_atom, last_atom = np.flatnonzero(is_atom)[[0, -1]].tolist()
    cell = None
    bond_records = []
    for row in np.flatnonzero(~is_atom).tolist():
        line = lines[row].decode()
        parts_models = first_atom < row < last_atom and (FRAME_END.match(line) or line.startswith("MODEL"))
        if parts_models or is_atom_record(line):
            raise ValueError("several models, or a record out of its columns")
        if line.startswith("CRYST1") and row < first_atom:
            cell = _parse_cell(line)
        elif line.startswith("CONECT"):
            bond_records.append(line.rstrip())
    return cell, bond_records


def _atom_columns(grid: Any) -> dict[str, Any]:
    """Parse the bytes (atoms, 78) of atom records into one array for each attribute, under MDAnalysis's names."""
    columns = {name: parse_fields(text_fields(grid, *span), str.strip, object) for name, span in _TEXT_COLUMNS.items()}
    if _is_blank(grid, "segids"):
        if _is_blank(grid, "chainIDs"):
            columns["segids"] = np.full(len(grid), "SYSTEM", object)
        else:
            columns["segids"] = columns["chainIDs"]
    columns["ids"] = parse_integers(grid[:, 6:11])
    columns["resids"] = parse_integers(grid[:, 22:26])
    columns["resnums"] = _unwrapped_residue_numbers(columns["resids"])
    columns["occupancies"] = parse_fields(text_fields(grid, 54, 60), _parse_weight, np.float32)
    columns["tempfactors"] = parse_fields(text_fields(grid, 60, 66), _parse_weight, np.float32)
    elements = parse_fields(text_fields(grid, 76, 78), _parse_element, object)
    if elements.any():
        columns["types"] = elements
    return columns


def _is_blank(grid: Any, name: str) -> bool:
    """Return whether the field of this name holds only spaces in all atom records, given as bytes (atoms, 78)."""
    start, stop = _TEXT_COLUMNS[name]
    return bool((grid[:, start:stop] == ord(" ")).all())


def _parse_weight(field: str) -> float:
    """Parse an occupancy or a beta, which is 1 if blank. Raise a ValueError if it is no finite number."""
    weight = float(field.strip() or 1)
    if "_" in field or not np.isfinite(weight):
        raise ValueError("not a number")
    return weight


def _parse_element(field: str) -> str:
    """Return the element's symbol in this field of an atom record, or "" if it holds anything but letters."""
    symbol = field.strip()
    return symbol if symbol.isalpha() else ""


def _parse_cell(line: str) -> Floats | None:
    """Parse a CRYST1 record into three lengths in Angstrom and three angles in degrees; None for the placeholder."""
    if line[11:12] != ".":
        raise ValueError("not in columns")
    cell = np.array([float(line[start:stop]) for start, stop in _CELL_COLUMNS])
    if np.allclose(cell, _PLACEHOLDER_CELL):
        return None
    return cell


def _unwrapped_residue_numbers(resids: Ints) -> Ints:
    """Return the atoms' residue numbers (N,) counted on past 9999 where they start again, as MDAnalysis does."""
    if np.diff(resids, prepend=0).min() >= -_LARGEST_RESID_DROP:
        return resids
    if resids.min() < 0:
        raise ValueError("negative numbers that may have wrapped")
    residue_starts = np.flatnonzero(np.diff(resids, prepend=-1))
    numbers = []
    previous = 0
    for number in resids[residue_starts].tolist():
        while number < previous - _LARGEST_RESID_DROP:
            number += _RESID_WRAP
        numbers.append(number)
        previous = number
    return np.repeat(numbers, np.diff(residue_starts, append=len(resids)))


def _parse_bonds(records: list[str], serials: Ints) -> Ints | None:
    """Parse CONECT records into pairs (B, 2) of indices into the atoms' `serials`; None if they join no such atoms."""
    if not records:
        return None
    if not all(map(_BOND_RECORD.fullmatch, records)):
        raise ValueError("not in columns")
    rows = {serial: row for row, serial in enumerate(serials.tolist())}
    pairs = [(int(line[6:11]), int(line[at : at + 5])) for line in records for at in range(11, len(line), 5)]
    bonds = [(rows[first], rows[second]) for first, second in pairs if first in rows and second in rows]
    if not bonds:
        return None
    return np.array(bonds)
