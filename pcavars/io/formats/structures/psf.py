"""The atoms and bonds of a regular PSF file: the fast path of MDAnalysis's parser, which takes all others.

Fields are read as words, since CHARMM, X-PLOR, NAMD and their extended forms each have their own columns. The angles
and dihedrals, which make up most of the file and which no selection uses, stay unread.
"""

import io
from pathlib import Path

import numpy as np

from pcavars.io.formats.structures.topology_columns import TopologyColumns, parsed, require_plain

_LONGEST_WORD = 8
_WORDS = ("segids", "resnames", "names", "types")
_ATOM = [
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
    """Raises ValueError unless every atom has all its fields, and the counts are right."""
    text = path.read_bytes()
    if not text.startswith(b"PSF"):
        raise ValueError("not a PSF file")
    n_atoms, atom_lines = _section(text, b"!NATOM", b"!NBOND")
    n_bonds, bond_lines = _section(text, b"!NBOND", b"!NTHETA")
    if not atom_lines.strip():
        raise ValueError("no atoms")
    atoms = np.loadtxt(io.BytesIO(atom_lines), _ATOM, comments=None, usecols=range(len(_ATOM)), ndmin=1)
    bonds = np.array(bond_lines.split(), np.int64).reshape(-1, 2) - 1
    if (len(atoms), len(bonds)) != (n_atoms, n_bonds) or not ((bonds >= 0) & (bonds < n_atoms)).all():
        raise ValueError("wrong counts")
    if any(np.strings.str_len(atoms[name]).max() > _LONGEST_WORD for name in _WORDS):
        raise ValueError("fields that have run together")
    columns = {name: parsed(atoms[name].astype(f"S{_LONGEST_WORD}"), str, object) for name in _WORDS}
    columns |= {name: atoms[name].copy() for name in ("resids", "charges", "masses")}
    return TopologyColumns(columns | {"ids": atoms["ids"] - 1, "resnums": columns["resids"]}, bonds)


def _section(text: bytes, title: bytes, next_title: bytes) -> tuple[int, bytes]:
    """The count before the title, and the lines between the two titles."""
    at = text.index(title)
    count = text[text.rindex(b"\n", 0, at) : at]
    lines = text[text.index(b"\n", at) : text.rindex(b"\n", 0, text.index(next_title, at))]
    require_plain(lines)
    return int(count), lines
