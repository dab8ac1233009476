"""The first molecule of an SDF or MOL file, in the format V2000 or V3000."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.text import is_count, parse_numbers, read_text
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, error_at, excerpt, warn
from pcavars.support.units import ANGSTROM

SDF_SUFFIXES = (".sdf", ".sd", ".mol")
_TITLE_LINES = 3
_LINES_SEARCHED_FOR_COUNTS = 10


class SdfMolecule(NamedTuple):
    """One molecule of an SDF or MOL file.

    Attributes:
        elements: the symbol of each atom.
        positions: (N, 3) in nm.
        bonds: (B, 2) indices of atoms, from 0.
    """

    elements: list[str]
    positions: Floats
    bonds: Ints


class _MolRow(NamedTuple):
    """The entry of an atom or a bond in an SDF file.

    Attributes:
        line: the number of its line, from 1.
        words: an atom's label, element, x, y and z; or the labels of a bond's two atoms.
    """

    line: int
    words: Sequence[str]


def read_sdf(path: Path) -> SdfMolecule:
    """Read the first molecule of an SDF or MOL file, and warn if it holds more."""
    lines = read_text(path).lines
    counts_row = _find_counts_row(lines)
    if len(lines) <= counts_row:
        raise PcavarsError(f"{path}: expected three lines of titles and then the counts of atoms and bonds")
    if "V3000" in lines[counts_row].upper():
        atoms, bonds = _rows_of_v3000(lines, counts_row, path)
    else:
        atoms, bonds = _rows_of_v2000(lines, counts_row, path)
    if not atoms:
        raise PcavarsError(f"{path}: expected a molecule with atoms, found none")

    elements = [atom.words[1].capitalize() for atom in atoms]
    positions = [parse_numbers(atom.words[2:5], path, atom.line, "a coordinate") for atom in atoms]
    pairs = _bonded_pairs(atoms, bonds, path)
    n_molecules = sum(line.split() == ["M", "END"] for line in lines)
    if n_molecules > 1:
        warn(f"{path} holds {n_molecules} molecules or conformers, and the first is used")
    return SdfMolecule(elements, ANGSTROM * np.array(positions), pairs)


def _find_counts_row(lines: Sequence[str]) -> int:
    """Return the index of the line of counts in an SDF file: the one that names the version, or else the fourth."""
    # Three lines of titles come first. They may be blank, so an editor may have dropped some.
    for row, line in enumerate(lines[:_LINES_SEARCHED_FOR_COUNTS]):
        if line.rstrip().upper().endswith(("V2000", "V3000")):
            return row
    return _TITLE_LINES


def _bonded_pairs(atoms: list[_MolRow], bonds: list[_MolRow], path: Path) -> Ints:
    """Return the bonds of the file `path` as pairs (B, 2) of indices into `atoms`. Raise if one names no atom."""
    index_of_label = {atom.words[0]: index for index, atom in enumerate(atoms)}
    pairs = []
    for bond in bonds:
        if not all(label in index_of_label for label in bond.words):
            raise error_at(path, bond.line, f"expected a bond between two atoms, found {excerpt(' '.join(bond.words))}")
        pairs.append([index_of_label[label] for label in bond.words])
    return np.array(pairs, np.int64).reshape(-1, 2)


def _rows_of_v2000(lines: Sequence[str], counts_row: int, path: Path) -> tuple[list[_MolRow], list[_MolRow]]:
    """Return the atoms and the bonds of a V2000 file, split by their fixed columns. They follow `lines[counts_row]`."""
    counts_line = lines[counts_row]
    counts = [counts_line[:3].strip(), counts_line[3:6].strip()]
    if not all(map(is_count, counts)):
        raise error_at(path, counts_row + 1, f"expected the counts of atoms and bonds, found {excerpt(counts_line)}")
    n_atoms, n_bonds = map(int, counts)
    body = [(number, line) for number, line in enumerate(lines[counts_row + 1 :], counts_row + 2) if line.strip()]
    if len(body) < n_atoms + n_bonds:
        raise PcavarsError(f"{path} is cut short: expected {n_atoms} atoms and {n_bonds} bonds")
    atoms = [
        _MolRow(number, [str(label), line[31:34].strip(), line[:10], line[10:20], line[20:30]])
        for label, (number, line) in enumerate(body[:n_atoms], 1)
    ]
    bonds = [_MolRow(number, [line[:3].strip(), line[3:6].strip()]) for number, line in body[n_atoms:][:n_bonds]]
    return atoms, bonds


def _rows_of_v3000(lines: Sequence[str], counts_row: int, path: Path) -> tuple[list[_MolRow], list[_MolRow]]:
    """Return the atoms and the bonds of a V3000 file, split at blanks. They follow `lines[counts_row]`."""
    atoms: list[_MolRow] = []
    bonds: list[_MolRow] = []
    block = ""
    unfinished = ""
    for number, line in enumerate(lines[counts_row + 1 :], counts_row + 2):
        text = unfinished + line.partition("V30 ")[2].rstrip()
        if text.endswith("-"):  # it goes on in the next line
            unfinished = text[:-1]
            continue
        unfinished = ""
        words = text.split()
        if words == ["END", "CTAB"]:
            return atoms, bonds
        if words[:1] in (["BEGIN"], ["END"]):
            block = " ".join(words)
        elif block == "BEGIN ATOM" and len(words) >= 5:
            atoms.append(_MolRow(number, words[:5]))
        elif block == "BEGIN BOND" and len(words) >= 4:
            bonds.append(_MolRow(number, words[2:4]))
        elif block in ("BEGIN ATOM", "BEGIN BOND") and words:
            raise error_at(path, number, f"expected a whole line of an atom or a bond, found {excerpt(text)}")
    raise PcavarsError(f"{path} is cut short: expected the line 'M  V30 END CTAB'")
