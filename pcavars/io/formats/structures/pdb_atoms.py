"""ATOM and HETATM records. Numbers are the file's own: Angstrom, and weights as written."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcavars.io.atoms import ATOM, UNNAMED, atom_table, describe
from pcavars.io.formats.structures import hybrid36
from pcavars.io.formats.text import is_number, one_line
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, error_at, excerpt

_NUMBER_COLUMNS = ((30, 38), (38, 46), (46, 54), (54, 60), (60, 66))
_TEXT_COLUMNS = {
    "name": (12, 16),
    "altloc": (16, 17),
    "resname": (17, 21),
    "chain": (21, 22),
    "icode": (26, 27),
    "segid": (72, 76),
    "element": (76, 78),
}
FRAME_END = re.compile(r"\s*END(MDL)?(\s|$)", re.IGNORECASE)
_RECORD = re.compile(r"\s*(ATOM(?![A-Za-z_])|HETATM)", re.IGNORECASE)
_DECIMAL = r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?"
# A record whose spacing is gone. Each number needs its point, so that no field can pass for another.
_COLLAPSED = re.compile(
    r"(?P<record>(?i:ATOM|HETATM)) ?(?P<serial>\S{1,7}) (?P<name>\S{1,4}) (?P<resname>\S{1,4})"
    r"(?: (?P<chain>\S) | (?P<joined>[A-Za-z])(?=\d{4})| )(?P<resid>-?\d{1,4})(?P<icode>[A-Za-z]?)"
    rf" (?P<numbers>{_DECIMAL}(?:(?: |(?=-)){_DECIMAL}){{2}}(?:(?: {_DECIMAL}){{2}})?)"
    r"(?: (?P<segid>[A-Za-z]\S{0,3}(?= )|[A-Za-z]\S{2,3}))?(?: (?P<element>[A-Za-z]{1,2})\S{0,2})?"
)


class AtomRecords(NamedTuple):
    """Parsed records. `loose` and `unweighted` are the rows read by their words, and those that lack a weight."""

    table: Table
    numbers: Floats  # (N, 5): x, y, z, occupancy, beta
    loose: list[int]
    unweighted: Ints


def is_atom_record(line: str) -> bool:
    return line.startswith("ATOM  ") or _RECORD.match(line) is not None


def parse_atoms(lines: Sequence[str], line_numbers: Sequence[int], file: object) -> AtomRecords:
    """Read records by their columns; one that has lost its columns is read by its words, if that is unambiguous."""
    loose: list[int] = []
    try:
        table, numbers = _by_columns(lines)
    except ValueError:
        lines = list(lines)
        for row, line in enumerate(lines):
            if not has_columns(line):
                lines[row] = realigned(line, file, line_numbers[row])
                loose.append(row)
            _check_numbering(lines[row], file, line_numbers[row])
        table, numbers = _by_columns(lines)
    missing = np.isnan(numbers[:, 3:])
    numbers[:, 3:][missing] = 1.0
    return AtomRecords(table, numbers, loose, np.flatnonzero(missing.any(axis=1)))


def has_columns(line: str) -> bool:
    fields = [line[start:stop].strip() for start, stop in _NUMBER_COLUMNS]
    return (
        line.startswith(("ATOM  ", "HETATM"))
        and "\t" not in line[:66]
        and all(map(is_number, fields[:3]))
        and all(is_number(field) for field in fields[3:] if field)
    )


def realigned(line: str, file: object, number: int) -> str:
    """A record with collapsed or shifted columns, put back in its columns."""
    match = _COLLAPSED.fullmatch(" ".join(line.split())) if len(line) < 400 else None
    if match is None:
        raise error_at(
            file,
            number,
            "expected x, y, z in columns 31-54 and two weights in columns 55-66, or else the same fields parted by "
            f"spaces; found {excerpt(line.strip(), 80)}. Restore the columns (copying from a web page collapses them)",
        )
    words = match.groupdict("")
    values = re.findall(_DECIMAL, words["numbers"])
    serial = words["serial"]
    try:
        serial = hybrid36.encode(int(serial), 5) if serial.isdecimal() else serial
        fields = [_number(float(v), b - a, 0) for v, (a, b) in zip(values, _NUMBER_COLUMNS, strict=False)]
    except ValueError as error:
        raise error_at(file, number, f"{error}. Restore the record's columns") from None
    return (
        f"{words['record'].upper():<6}{serial[:5]:>5} {_name_field(words['name'])} {words['resname']:<4}"
        f"{words['chain'] or words['joined']:1}{words['resid']:>4}{words['icode']:1}   "
        f"{''.join(fields):<42}{words['segid']:<4}{words['element']:>2}"
    )


def format_atoms(table: Table, positions: Floats, occupancy: Floats, beta: Floats) -> Iterator[str]:
    """Records with every field in its own columns, and as many decimals as the value has and they hold."""
    decimals = next((n for n in (3, 4) if np.allclose(positions.round(n), positions, rtol=0, atol=1e-9)), 5)
    columns = [_numbers(axis, 8, decimals) for axis in positions.T] + [_numbers(w, 6, 2) for w in (occupancy, beta)]
    starts, ends = _text_fields(table.astype(ATOM).tobytes())
    records = map("".join, zip(starts, *columns, ends, strict=True))
    for row in range(len(table)):
        try:
            yield next(records)
        except ValueError as error:
            raise PcavarsError(f"cannot write {describe(table[row])} in a PDB file: {error}") from None


@lru_cache(maxsize=1)  # the frames of a file share their atoms
def _text_fields(table: bytes) -> tuple[list[str], list[str]]:
    """The atoms' records before the coordinates, and after the weights."""
    starts, ends = [], []
    for index, name, resname, resid, chain, icode, altloc, segid, element, hetero in np.frombuffer(
        table, ATOM
    ).tolist():
        try:
            serial, residue = hybrid36.encode(index + 1, 5), hybrid36.encode(resid, 4)
        except ValueError as error:
            raise PcavarsError(f"cannot write atom {index + 1} of residue {resid} in a PDB file: {error}") from None
        before = (
            f"{'HETATM' if hetero else 'ATOM  '}{serial} {_name_field(name[:4] or UNNAMED)}{altloc:1}"
            f"{f'{resname[:4]:>3}':<4}{chain[:1]:1}{residue}{icode:1}   "
        )
        starts.append(one_line(before))
        ends.append(one_line(f"      {segid:<4}{element:>2}".rstrip()) + "\n")
    return starts, ends


def rounded_weights(weights: Floats) -> Floats:
    """Weights as the six columns of occupancy or beta hold them."""
    values, inverse = np.unique(weights, return_inverse=True)
    try:
        return np.array([float(_number(value, 6, 2)) for value in values.tolist()])[inverse]
    except ValueError as error:
        raise PcavarsError(f"a weight must fit a PDB file's column: {error}") from None


def _name_field(name: str) -> str:
    return name if len(name) == 4 else f" {name:<3}"


def _numbers(values: Floats, width: int, decimals: int) -> Iterator[str]:
    """`_number` for a column, in one formatting call where the usual decimals are exact and fit."""
    text = (f"%{width}.{decimals}f" * len(values)) % tuple((values + 0.0).tolist())
    if len(text) == width * len(values) and (np.abs(values.round(decimals) - values) <= 1e-13 * np.abs(values)).all():
        return iter(np.frombuffer(text.encode("utf-32-le"), f"<U{width}").tolist())
    return (_number(value, width, decimals) for value in values.tolist())


def _number(value: float, width: int, decimals: int) -> str:
    """`value` in `width` columns: with the usual decimals if they are exact, else with as many as help."""
    text = f"{value + 0.0:{width}.{decimals}f}"
    if len(text) == width and abs(float(text) - value) <= 1e-13 * abs(value):
        return text
    options = [f"{value:.{places}f}" for places in range(width)]
    options += [option.replace("0.", ".", 1) for option in options if option.lstrip("-").startswith("0.")]
    options += [f"{value:.{places}e}".replace("e-0", "e-").replace("e+0", "e") for places in range(width - 3)]
    fitting = [option for option in options if len(option) <= width]
    if not fitting or not abs(value) < 10 ** (width - (value < 0)):
        raise ValueError(f"{value:g} does not fit {width} columns")
    return min(fitting, key=lambda option: round(abs(float(option) - value), 13)).rjust(width)


def _by_columns(lines: Sequence[str]) -> tuple[Table, Floats]:
    """Raises ValueError unless every record keeps its columns. Missing weights are NaN."""
    block = "".join([line[:80].ljust(80) for line in lines])
    grid = np.frombuffer(block.encode("ascii", "replace"), "S1").reshape(len(lines), 80)

    def column(start: int, stop: int) -> np.ndarray[tuple[int], np.dtype[np.bytes_]]:
        return np.strings.strip(np.ascontiguousarray(grid[:, start:stop]).view(f"S{stop - start}")[:, 0])

    record = np.ascontiguousarray(grid[:, :6]).view("S6")[:, 0]
    if not ((record == b"ATOM  ") | (record == b"HETATM")).all() or (grid[:, :66] == b"\t").any():
        raise ValueError("not in columns")
    numbers = np.full((len(lines), 5), np.nan)
    for slot, (start, stop) in enumerate(_NUMBER_COLUMNS):
        fields = column(start, stop)
        given = (fields != b"") | (slot < 3)
        numbers[given, slot] = fields[given].astype(float)
        if not np.isfinite(numbers[given, slot]).all() or (grid[:, start:stop] == b"_").any():
            raise ValueError("not a number")
    serials = np.array([hybrid36.decode(line[6:11], 5) for line in lines], np.int64)
    if (serials < 1).any():
        raise ValueError("not a serial")
    residues = [hybrid36.decode(line[22:26].strip() or "0", 4) for line in lines]
    texts = {name: column(*span).astype(str) for name, span in _TEXT_COLUMNS.items()}
    texts["element"] = np.where(np.strings.isalpha(texts["element"]), texts["element"], "")
    return atom_table(serials - 1, resid=residues, hetero=record == b"HETATM", **texts), numbers


def _check_numbering(line: str, file: object, number: int) -> None:
    for what, field, width, lowest in (("serial", line[6:11], 5, 1), ("residue number", line[22:26], 4, -999)):
        text = field.strip()
        try:
            if hybrid36.decode(text or "0", width) >= lowest:
                continue
            cause = "Serials count from 1, and some programs start again at 0 after 99999"
        except ValueError:
            if set(text) == {"*"}:
                cause = "The number overflowed its columns and was written as asterisks"
            elif re.fullmatch(r"[0-9a-fA-F]+", text):
                cause = "It looks hexadecimal, as VMD writes large numbers"
            else:
                cause = "It is not a number"
        cure = "Write the atom's position in the system, in hybrid-36 (A0000) from 100000 on"
        if what != "serial":
            cure = "Write it in decimal or hybrid-36, or leave it blank"
        raise error_at(file, number, f"expected a decimal or hybrid-36 {what}, found {text!r}. {cause}. {cure}")
