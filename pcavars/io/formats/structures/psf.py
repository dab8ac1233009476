"""The atoms and bonds of a regular PSF file: the fast path of MDAnalysis's parser, which takes all others.

Fields are read as words, since CHARMM, X-PLOR, NAMD and their extended forms each have their own columns. The angles
and dihedrals, which make up most of the file and which no selection uses, stay unread.
"""

import io
from pathlib import Path

import numpy as np

from pcavars.io.formats.structures.topology_columns import TopologyColumns, parse_fields, require_plain

_LONGEST_WORD = 8
_TEXT_FIELDS = ("segids", "resnames", "names", "types")
_ATOM_FIELDS = [
    ("ids", "i8"),
    ("segids", "S16"),
    ("resids", "i8"),
    ("resnames", "S16"),
    ("names", "S16"),
    ("types", "S16"),
    ("charges", "f4"),
    ("masses", "f8"),
    ("fixed", "i8"),
]


def read_psf(path: Path) -> TopologyColumns:
    """Read the atoms and bonds of a PSF file.

    Raise a ValueError unless every atom has all its fields, and the counts are right.
    """
    text = path.read_bytes()
    if not text.startswith(b"PSF"):
        raise ValueError("not a PSF file")
    n_atoms, atom_lines = _find_section(text, b"!NATOM", b"!NBOND")
    n_bonds, bond_lines = _find_section(text, b"!NBOND", b"!NTHETA")
    if not atom_lines.strip():
        raise ValueError("no atoms")
    atoms = np.loadtxt(io.BytesIO(atom_lines), _ATOM_FIELDS, comments=None, usecols=range(len(_ATOM_FIELDS)), ndmin=1)
    bonds = np.array(bond_lines.split(), np.int64).reshape(-1, 2) - 1
    if len(atoms) != n_atoms or len(bonds) != n_bonds or not ((bonds >= 0) & (bonds < n_atoms)).all():
        raise ValueError("wrong counts")
    if any(np.strings.str_len(atoms[name]).max() > _LONGEST_WORD for name in _TEXT_FIELDS):
        raise ValueError("fields that have run together")

    columns = {name: parse_fields(atoms[name].astype(f"S{_LONGEST_WORD}"), str, object) for name in _TEXT_FIELDS}
    for name in ("resids", "charges", "masses"):
        columns[name] = atoms[name].copy()
    columns["ids"] = atoms["ids"] - 1
    columns["resnums"] = columns["resids"]
    return TopologyColumns(columns, bonds)


def _find_section(text: bytes, title: bytes, next_title: bytes) -> tuple[int, bytes]:
    """Return the count that stands before a `title` in a PSF file, and the lines between it and the `next_title`."""
    title_start = text.index(title)
    count = text[text.rindex(b"\n", 0, title_start) : title_start]
    body_start = text.index(b"\n", title_start)
    body_end = text.rindex(b"\n", 0, text.index(next_title, title_start))
    lines = text[body_start:body_end]
    require_plain(lines)
    return int(count), lines
