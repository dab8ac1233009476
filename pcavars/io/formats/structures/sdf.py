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


class Molecule(NamedTuple):
    """The symbols of its `elements`, its `positions` (N, 3) in nm, and its `bonds` (B, 2) between atoms from 0."""

    elements: list[str]
    positions: Floats
    bonds: Ints


class _MolRow(NamedTuple):
    """The `words` of an atom (label, element, x, y, z) or of a bond (two labels), from the `line` of that number."""

    line: int
    words: Sequence[str]


def read_sdf(path: Path) -> Molecule:
    lines = read_text(path).lines
    # Three lines of titles come first. They may be blank, so an editor may have dropped some.
    first = next((n for n, line in enumerate(lines[:10]) if line.rstrip().upper().endswith(("V2000", "V3000"))), 3)
    if len(lines) <= first:
        raise PcavarsError(f"{path}: expected three lines of titles and then the counts of atoms and bonds")
    read_rows = _rows_of_v3000 if "V3000" in lines[first].upper() else _rows_of_v2000
    atoms, bonds = read_rows(lines, first, path)
    if not atoms:
        raise PcavarsError(f"{path}: expected a molecule with atoms, found none")
    positions = [parse_numbers(atom.words[2:5], path, atom.line, "a coordinate") for atom in atoms]
    places = {atom.words[0]: place for place, atom in enumerate(atoms)}
    for bond in bonds:
        if not set(bond.words) <= set(places):
            raise error_at(path, bond.line, f"expected a bond between two atoms, found {excerpt(' '.join(bond.words))}")
    if (count := sum(line.split() == ["M", "END"] for line in lines)) > 1:
        warn(f"{path} holds {count} molecules or conformers, and the first is used")
    pairs = np.array([[places[label] for label in bond.words] for bond in bonds], np.int64).reshape(-1, 2)
    return Molecule([atom.words[1].capitalize() for atom in atoms], ANGSTROM * np.array(positions), pairs)


def _rows_of_v2000(lines: Sequence[str], first: int, path: Path) -> tuple[list[_MolRow], list[_MolRow]]:
    """Split the atoms and bonds by their fixed columns. `first` is the place of the line of counts."""
    counts = [lines[first][:3].strip(), lines[first][3:6].strip()]
    if not all(map(is_count, counts)):
        raise error_at(path, first + 1, f"expected the counts of atoms and bonds, found {excerpt(lines[first])}")
    n_atoms, n_bonds = map(int, counts)
    body = [(number, line) for number, line in enumerate(lines[first + 1 :], first + 2) if line.strip()]
    if len(body) < n_atoms + n_bonds:
        raise PcavarsError(f"{path} is cut short: expected {n_atoms} atoms and {n_bonds} bonds")
    atoms = [
        _MolRow(number, [str(label), line[31:34].strip(), line[:10], line[10:20], line[20:30]])
        for label, (number, line) in enumerate(body[:n_atoms], 1)
    ]
    bonds = [_MolRow(number, [line[:3].strip(), line[3:6].strip()]) for number, line in body[n_atoms:][:n_bonds]]
    return atoms, bonds


def _rows_of_v3000(lines: Sequence[str], first: int, path: Path) -> tuple[list[_MolRow], list[_MolRow]]:
    """Split the atoms and bonds at blanks. A line that ends in a minus sign goes on in the next."""
    atoms, bonds = list[_MolRow](), list[_MolRow]()
    block = start = ""
    for number, line in enumerate(lines[first + 1 :], first + 2):
        text = start + line.partition("V30 ")[2].rstrip()
        if text.endswith("-"):
            start = text[:-1]
            continue
        words, start = text.split(), ""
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
