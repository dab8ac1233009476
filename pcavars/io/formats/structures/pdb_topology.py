"""A regular PDB file as a topology, by columns: the fast path of MDAnalysis's parser, which takes all others."""

import re
from pathlib import Path

import numpy as np

from pcavars.io.formats.structures.pdb_atoms import FRAME_END, is_atom_record
from pcavars.io.formats.structures.topology_columns import (
    TopologyColumns,
    coordinates,
    parsed,
    require_plain,
    text_fields,
    whole_numbers,
)
from pcavars.support.aliases import Floats, Ints

_WIDTH = 78  # of a record, without its charge
_RECORDS = (b"ATOM  ", b"HETATM")
_WORDS = {
    "record_types": (0, 6),
    "names": (12, 16),
    "altLocs": (16, 17),
    "resnames": (17, 21),
    "chainIDs": (21, 22),
    "icodes": (26, 27),
    "segids": (72, 76),
}
_CELL_FIELDS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))
_BOND_RECORD = re.compile(r"CONECT(?:[ \d]{4}\d){2,}")
_LARGEST_BYTES = 1 << 30


def read_pdb_topology(path: Path) -> TopologyColumns:
    """Raises ValueError unless the file has one model, and every record keeps its columns."""
    if path.stat().st_size > _LARGEST_BYTES:  # likely a trajectory, which should not be in memory whole
        raise ValueError("too large")
    text = path.read_bytes()
    require_plain(text)
    lines = text.splitlines()
    grid = np.array(lines, f"S{_WIDTH}").view(np.uint8).reshape(-1, _WIDTH)
    is_atom = np.isin(text_fields(grid, 0, 6), _RECORDS)
    atom_rows = np.flatnonzero(is_atom)
    if not len(atom_rows):
        raise ValueError("no atoms")
    cell, bond_records = None, []
    for row in np.flatnonzero(~is_atom).tolist():
        line = lines[row].decode()
        parts_atoms = atom_rows[0] < row < atom_rows[-1] and (FRAME_END.match(line) or line.startswith("MODEL"))
        if parts_atoms or is_atom_record(line):
            raise ValueError("several models, or a record out of its columns")
        if line.startswith("CRYST1") and row < atom_rows[0]:
            cell = _cell(line)
        elif line.startswith("CONECT"):
            bond_records.append(line.rstrip())

    grid = np.maximum(grid[is_atom], ord(" "))  # short lines are filled with zeros
    columns = {name: parsed(text_fields(grid, *span), str.strip, object) for name, span in _WORDS.items()}
    if not (grid[:, slice(*_WORDS["segids"])] != ord(" ")).any():
        has_chains = (grid[:, slice(*_WORDS["chainIDs"])] != ord(" ")).any()
        columns["segids"] = columns["chainIDs"] if has_chains else np.full(len(grid), "SYSTEM", object)
    columns["ids"] = whole_numbers(grid[:, 6:11])
    columns["resids"] = whole_numbers(grid[:, 22:26])
    columns["resnums"] = _counted_on(columns["resids"])
    columns["occupancies"] = parsed(text_fields(grid, 54, 60), _weight, np.float32)
    columns["tempfactors"] = parsed(text_fields(grid, 60, 66), _weight, np.float32)
    symbols = parsed(text_fields(grid, 76, 78), lambda field: field.strip() if field.strip().isalpha() else "", object)
    if symbols.any():
        columns["types"] = symbols
    return TopologyColumns(columns, _bonds(bond_records, columns["ids"]), coordinates(grid[:, 30:54]), cell)


def _weight(field: str) -> float:
    weight = float(field.strip() or 1)
    if "_" in field or not np.isfinite(weight):
        raise ValueError("not a number")
    return weight


def _cell(line: str) -> Floats | None:
    if line[11:12] != ".":
        raise ValueError("not in columns")
    cell = np.array([float(line[start:stop]) for start, stop in _CELL_FIELDS])
    return None if np.allclose(cell, [1, 1, 1, 90, 90, 90]) else cell  # the format's placeholder


def _counted_on(resids: Ints) -> Ints:
    """MDAnalysis takes a step down of over 5,000 for a number that has wrapped."""
    if np.diff(resids, prepend=0).min() >= -5000:
        return resids
    if resids.min() < 0:
        raise ValueError("negative numbers that may have wrapped")
    starts = np.flatnonzero(np.diff(resids, prepend=-1))
    numbers, previous = [], 0
    for number in resids[starts].tolist():
        while number < previous - 5000:
            number += 10_000
        numbers.append(previous := number)
    return np.repeat(numbers, np.diff(starts, append=len(resids)))


def _bonds(records: list[str], serials: Ints) -> Ints | None:
    if not records:
        return None
    if not all(map(_BOND_RECORD.fullmatch, records)):
        raise ValueError("not in columns")
    rows = {serial: row for row, serial in enumerate(serials.tolist())}
    pairs = [(int(line[6:11]), int(line[at : at + 5])) for line in records for at in range(11, len(line), 5)]
    known = [(rows[first], rows[second]) for first, second in pairs if first in rows and second in rows]
    return np.array(known) if known else None
