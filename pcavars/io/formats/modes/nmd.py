"""NMD files, for VMD's Normal Mode Wizard: on each line a keyword and its values."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcavars.io.atoms import atom_table
from pcavars.io.formats.text import is_count, one_line, parse_numbers, read_text
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import PcavarsError, error_at, excerpt

_COLUMNS = {"atomnames": "name", "resnames": "resname", "resids": "resid", "chainids": "chain"}


class Nmd(NamedTuple):
    """As in the file: `coordinates` (N, 3) in Angstrom, `vectors` (k, 3N), and `scales` (k,), NaN where absent."""

    name: str
    atoms: Table
    coordinates: Floats
    vectors: Floats
    scales: Floats


def read_nmd(path: PathLike) -> Nmd:
    fields: dict[str, tuple[int, list[str]]] = {}
    modes: list[tuple[int, list[str]]] = []
    for number, line in enumerate(read_text(path).lines, 1):
        keyword, *words = line.split() or [""]
        if keyword.lower() == "mode":
            modes.append((number, words))
        elif words and keyword.lower() in fields and keyword.lower() == "coordinates":
            raise error_at(path, number, "a second 'coordinates' line. Keep one set of modes in a file")
        elif words:
            fields[keyword.lower()] = (number, words)
    if "coordinates" not in fields or not modes:
        raise PcavarsError(f"{path}: expected a 'coordinates' line and one or more 'mode' lines")
    number, words = fields["coordinates"]
    size = len(words)
    if size % 3:
        raise error_at(path, number, f"expected three coordinates for each atom, found {size} numbers")
    coordinates = parse_numbers(words, path, number).reshape(-1, 3)
    vectors, scales = [], []
    for number, words in modes:
        extra = len(words) - size
        # Before the values come an index, a scale, both or neither. A line cut short must not pass for one of those.
        if (
            extra not in (0, 1, 2)
            or (extra == 2 and not is_count(words[0]))
            or (extra < 2 and len(words) < len(modes[0][1]))
        ):
            message = (
                f"expected {size} values for {size // 3} atoms, after an index and a scale; found {len(words)} numbers"
            )
            raise error_at(path, number, message)
        values = parse_numbers(words, path, number)
        vectors.append(values[extra:])
        scales.append(values[extra - 1] if extra == 2 or (extra == 1 and not is_count(words[0])) else np.nan)
    columns: dict[str, object] = {}
    for keyword, column in _COLUMNS.items():
        number, words = fields.get(keyword, (0, []))
        if len(words) not in (0, size // 3):
            raise error_at(path, number, f"expected {size // 3} {keyword}, found {len(words)}")
        for word in words if column == "resid" else ():
            if not is_count(word.removeprefix("-")):
                raise error_at(path, number, f"expected a residue number, found {excerpt(word)}")
        if words:
            columns[column] = list(map(int, words)) if column == "resid" else words
    name = " ".join(fields.get("name", (0, []))[1])
    return Nmd(name, atom_table(np.arange(size // 3), **columns), coordinates, np.array(vectors), np.array(scales))


def format_nmd(data: Nmd) -> Iterator[str]:
    yield f"name {_word(data.name)}\n"
    for keyword, column in _COLUMNS.items():
        words = [_word(value) for value in data.atoms[column].tolist()]
        if all(words):
            yield f"{keyword} {' '.join(words)}\n"
    yield f"coordinates {' '.join(f'{x:.5f}' for x in data.coordinates.ravel().tolist())}\n"
    for index, (scale, vector) in enumerate(zip(data.scales.tolist(), data.vectors.tolist(), strict=True), 1):
        words = [f"{scale:#.8g}"] if np.isfinite(scale) else []
        yield f"mode {index} {' '.join([*words, *(f'{x:.8f}' for x in vector)])}\n"


def _word(value: object) -> str:
    """VMD sources these files as Tcl, so nothing in a name may be syntax there."""
    return re.sub(r'[\s\[\]{}$;"\\]', "_", one_line(value))
