"""NMD files, for VMD's Normal Mode Wizard: on each line a keyword and its values."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcavars.io.atoms import atom_table
from pcavars.io.formats.text import is_count, one_line, parse_numbers, read_text
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import PcavarsError, error_at, excerpt

_ATOM_COLUMNS = {"atomnames": "name", "resnames": "resname", "resids": "resid", "chainids": "chain"}  # by keyword


class Nmd(NamedTuple):
    """The k modes of N atoms in an NMD file, as the file has them.

    Attributes:
        name: the title of the set of modes.
        atoms: (N,) the table of the atoms.
        coordinates: (N, 3) in Angstrom.
        vectors: (k, 3N) the modes.
        scales: (k,) the factor of each mode; NaN where the file gives none.
    """

    name: str
    atoms: Table
    coordinates: Floats
    vectors: Floats
    scales: Floats


class _NmdLine(NamedTuple):
    """A line of an NMD file: its `number` from 1, and the `words` after its keyword."""

    number: int
    words: list[str]


def read_nmd(path: PathLike) -> Nmd:
    """Read the structure and the modes of an NMD file."""
    lines, mode_lines = _lines_by_keyword(path)
    if "coordinates" not in lines or not mode_lines:
        raise PcavarsError(f"{path}: expected a 'coordinates' line and one or more 'mode' lines")
    number, words = lines["coordinates"]
    if len(words) % 3:
        raise error_at(path, number, f"expected three coordinates for each atom, found {len(words)} numbers")
    coordinates = parse_numbers(words, path, number).reshape(-1, 3)
    vectors, scales = _parse_modes(mode_lines, len(coordinates), path)
    atoms = _parse_atoms(lines, len(coordinates), path)
    name = " ".join(lines["name"].words) if "name" in lines else ""
    return Nmd(name, atoms, coordinates, vectors, scales)


def format_nmd(data: Nmd) -> Iterator[str]:
    """Yield the lines of an NMD file. A property of the atoms is left out unless every atom has it."""
    yield f"name {_tcl_safe_word(data.name)}\n"
    for keyword, column in _ATOM_COLUMNS.items():
        words = [_tcl_safe_word(value) for value in data.atoms[column].tolist()]
        if all(words):
            yield f"{keyword} {' '.join(words)}\n"
    coordinates = " ".join(f"{value:.5f}" for value in data.coordinates.ravel().tolist())
    yield f"coordinates {coordinates}\n"
    for index, (scale, vector) in enumerate(zip(data.scales.tolist(), data.vectors.tolist(), strict=True), 1):
        words = [f"{value:.8f}" for value in vector]
        if np.isfinite(scale):
            words.insert(0, f"{scale:#.8g}")
        yield f"mode {index} {' '.join(words)}\n"


def _lines_by_keyword(path: PathLike) -> tuple[dict[str, _NmdLine], list[_NmdLine]]:
    """Read an NMD file, and return the last line of each keyword in lower case, and apart from them all modes."""
    lines: dict[str, _NmdLine] = {}
    mode_lines: list[_NmdLine] = []
    for number, line in enumerate(read_text(path).lines, 1):
        keyword, *words = line.split() or [""]
        keyword = keyword.lower()
        if keyword == "mode":
            mode_lines.append(_NmdLine(number, words))
        elif words:
            if keyword == "coordinates" and keyword in lines:
                raise error_at(path, number, "a second 'coordinates' line. Keep one set of modes in a file")
            lines[keyword] = _NmdLine(number, words)
    return lines, mode_lines


def _parse_modes(mode_lines: list[_NmdLine], n_atoms: int, path: PathLike) -> tuple[Floats, Floats]:
    """Parse the 'mode' lines of an NMD file into vectors (k, 3 n_atoms) and scales (k,), NaN where there is none."""
    size = 3 * n_atoms
    vectors = []
    scales = []
    for number, words in mode_lines:
        # Before the values come an index, a scale, both or neither. A line cut short must not pass for one of those.
        n_leading = len(words) - size
        has_both = n_leading == 2 and is_count(words[0])
        has_fewer = n_leading in (0, 1) and len(words) >= len(mode_lines[0].words)
        if not has_both and not has_fewer:
            expected = f"{size} values for {n_atoms} atoms, after an index and a scale"
            raise error_at(path, number, f"expected {expected}; found {len(words)} numbers")
        values = parse_numbers(words, path, number)
        vectors.append(values[n_leading:])
        has_scale = has_both or (n_leading == 1 and not is_count(words[0]))
        scales.append(values[n_leading - 1] if has_scale else np.nan)
    return np.array(vectors), np.array(scales)


def _parse_atoms(lines: dict[str, _NmdLine], n_atoms: int, path: PathLike) -> Table:
    """Make the table of atoms from those lines of an NMD file, by keyword, that give names, residues and chains."""
    columns: dict[str, object] = {}
    for keyword, column in _ATOM_COLUMNS.items():
        if keyword not in lines:
            continue
        number, words = lines[keyword]
        if len(words) != n_atoms:
            raise error_at(path, number, f"expected {n_atoms} {keyword}, found {len(words)}")
        if column == "resid":
            columns[column] = _parse_residue_numbers(words, path, number)
        else:
            columns[column] = words
    return atom_table(np.arange(n_atoms), **columns)


def _parse_residue_numbers(words: list[str], path: PathLike, number: int) -> list[int]:
    """Convert words to whole numbers, which may be negative. An error names the line `number` of the file."""
    for word in words:
        if not is_count(word.removeprefix("-")):
            raise error_at(path, number, f"expected a residue number, found {excerpt(word)}")
    return list(map(int, words))


def _tcl_safe_word(value: object) -> str:
    """Write a value as one word, with "_" for all that is syntax in Tcl, as which VMD sources these files."""
    return re.sub(r'[\s\[\]{}$;"\\]', "_", one_line(value))
