"""ATOM, HETATM and CONECT records. Numbers are the file's own: Angstrom, and weights as written."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.atoms import ATOM, UNNAMED, atom_table, describe
from pcavars.io.formats.structures import hybrid36
from pcavars.io.formats.structures.topology_columns import text_fields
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
_LONGEST_COLLAPSED = 400  # characters of a line that is still matched against that pattern
_RECORD_WIDTH = 80
_SERIAL_WIDTH = 5
_MOST_SERIALS = 99999  # in decimal
_PARTNERS_IN_RECORD = 4
_RESID_WIDTH = 4
_LOWEST_RESID = -999
_EXACT = 1e-13  # the relative error up to which a written number counts as the same


class AtomRecords(NamedTuple):
    """Parsed ATOM and HETATM records.

    Attributes:
        table: (N,) the atoms.
        numbers: (N, 5) x, y and z in Angstrom, the occupancy and beta. A missing weight is 1.
        loose: the rows that have lost their columns, and were read by their words.
        unweighted: the rows that lack a weight.
    """

    table: Table
    numbers: Floats
    loose: list[int]
    unweighted: Ints


def is_atom_record(line: str) -> bool:
    """Return whether a line of a PDB file is an ATOM or HETATM record, even if indented or in lower case."""
    return line.startswith("ATOM  ") or _RECORD.match(line) is not None


def parse_atoms(lines: Sequence[str], line_numbers: Sequence[int], file: object) -> AtomRecords:
    """Read ATOM and HETATM records by their columns, or by their words where the columns are lost.

    A record whose words allow two readings is refused. Errors name the `file`, and one of the `line_numbers`.
    """
    loose: list[int] = []
    try:
        table, numbers = _parse_by_columns(lines)
    except ValueError:
        lines = list(lines)
        for row, line in enumerate(lines):
            if not has_columns(line):
                lines[row] = realigned(line, file, line_numbers[row])
                loose.append(row)
            _check_numbering(lines[row], file, line_numbers[row])
        table, numbers = _parse_by_columns(lines)
    weights = numbers[:, 3:]
    is_missing = np.isnan(weights)
    weights[is_missing] = 1.0
    return AtomRecords(table, numbers, loose, unweighted=np.flatnonzero(is_missing.any(axis=1)))


def has_columns(line: str) -> bool:
    """Return whether an ATOM or HETATM record has its coordinates, and any weights, in their own columns."""
    fields = [line[start:stop].strip() for start, stop in _NUMBER_COLUMNS]
    return (
        line.startswith(("ATOM  ", "HETATM"))
        and "\t" not in line[:66]
        and all(map(is_number, fields[:3]))
        and all(is_number(field) for field in fields[3:] if field)
    )


def realigned(line: str, file: object, number: int) -> str:
    """Put an atom record whose spacing is collapsed or shifted back in its columns, and return it.

    If its fields cannot be told apart, raise an error that names this line `number` of the `file`.
    """
    match = None
    if len(line) < _LONGEST_COLLAPSED:
        match = _COLLAPSED.fullmatch(" ".join(line.split()))
    if match is None:
        raise error_at(
            file,
            number,
            "expected x, y, z in columns 31-54 and two weights in columns 55-66, or else the same fields parted by "
            f"spaces; found {excerpt(line.strip(), 80)}. Restore the columns (copying from a web page collapses them)",
        )
    words = match.groupdict("")
    serial = words["serial"]
    numbers = ""
    try:
        if serial.isdecimal():
            serial = hybrid36.encode(int(serial), _SERIAL_WIDTH)
        for value, (start, stop) in zip(re.findall(_DECIMAL, words["numbers"]), _NUMBER_COLUMNS, strict=False):
            numbers += _format_number(float(value), stop - start, decimals=0)
    except ValueError as error:
        raise error_at(file, number, f"{error}. Restore the record's columns") from None
    chain = words["chain"] or words["joined"]
    return (
        f"{words['record'].upper():<6}{serial[:5]:>5} {_name_field(words['name'])} {words['resname']:<4}"
        f"{chain:1}{words['resid']:>4}{words['icode']:1}   {numbers:<42}{words['segid']:<4}{words['element']:>2}"
    )


def format_atoms(table: Table, positions: Floats, occupancy: Floats, beta: Floats) -> Iterator[str]:
    """Yield an ATOM or HETATM record for each atom, from positions (N, 3) in Angstrom and two weights (N,).

    Every field keeps its own columns, with as many decimals as the value has and they hold.
    """
    decimals = _decimals_needed(positions)
    coordinates = [_format_column(axis, width=8, decimals=decimals) for axis in positions.T]
    weights = [_format_column(column, width=6, decimals=2) for column in (occupancy, beta)]
    starts, ends = _text_around_numbers(table.astype(ATOM).tobytes())
    records = map("".join, zip(starts, *coordinates, *weights, ends, strict=True))
    for row in range(len(table)):
        try:
            yield next(records)
        except ValueError as error:
            raise PcavarsError(f"cannot write {describe(table[row])} in a PDB file: {error}") from None


def with_decimal_serials(table: Table) -> Table:
    """Return these atoms, numbered afresh from 1 if a serial would need hybrid-36, which CONECT's readers lack."""
    if table["index"].max() < _MOST_SERIALS:
        return table
    renumbered = table.copy()
    renumbered["index"] = np.arange(len(table))
    return renumbered


def format_bonds(table: Table, bonds: Ints) -> Iterator[str]:
    """Yield the CONECT records of bonds (B, 2) between rows of the table, in both directions.

    Bonds of atoms whose serials are not decimal are left out.
    """
    serials = table["index"][bonds] + 1
    serials = serials[(serials <= _MOST_SERIALS).all(axis=1)]
    directed = np.unique(np.concatenate([serials, serials[:, ::-1]]), axis=0).tolist()
    for serial, pairs in groupby(directed, key=lambda pair: pair[0]):
        partners = [f"{partner:5d}" for _, partner in pairs]
        for start in range(0, len(partners), _PARTNERS_IN_RECORD):
            yield f"CONECT{serial:5d}{''.join(partners[start : start + _PARTNERS_IN_RECORD])}\n"


def rounded_weights(weights: Floats) -> Floats:
    """Round weights to what the six columns of a PDB file's occupancy or beta can hold."""
    distinct, inverse = np.unique(weights, return_inverse=True)
    try:
        rounded = [float(_format_number(value, width=6, decimals=2)) for value in distinct.tolist()]
    except ValueError as error:
        raise PcavarsError(f"a weight must fit a PDB file's column: {error}") from None
    return np.array(rounded)[inverse]


def _decimals_needed(positions: Floats) -> int:
    """Return 3 or 4 if so many decimals give all these coordinates exactly, and else 5."""
    for decimals in (3, 4):
        if np.allclose(positions.round(decimals), positions, rtol=0, atol=1e-9):
            return decimals
    return 5


@lru_cache(maxsize=1)  # the frames of a file share their atoms
def _text_around_numbers(table_bytes: bytes) -> tuple[list[str], list[str]]:
    """Return the text of each atom's PDB record before its coordinates, and that after its weights.

    The table of atoms comes as its bytes, which can be hashed.
    """
    starts = []
    ends = []
    atoms = np.frombuffer(table_bytes, ATOM).tolist()
    for index, name, resname, resid, chain, icode, altloc, segid, element, hetero in atoms:
        try:
            serial = hybrid36.encode(index + 1, _SERIAL_WIDTH)
            residue_number = hybrid36.encode(resid, _RESID_WIDTH)
        except ValueError as error:
            raise PcavarsError(f"cannot write atom {index + 1} of residue {resid} in a PDB file: {error}") from None
        record = "HETATM" if hetero else "ATOM  "
        atom = f"{record}{serial} {_name_field(name[:4] or UNNAMED)}{altloc:1}"
        residue = f"{resname[:4].rjust(3):<4}{chain[:1]:1}{residue_number}{icode:1}   "
        starts.append(one_line(atom + residue))
        ends.append(one_line(f"      {segid:<4}{element:>2}".rstrip()) + "\n")
    return starts, ends


def _name_field(name: str) -> str:
    """Pad an atom's name to its four columns in a PDB record, where a shorter name starts in the second."""
    if len(name) == 4:
        return name
    return f" {name:<3}"


def _format_column(values: Floats, width: int, decimals: int) -> Iterator[str]:
    """Write each of the values (N,) in `width` columns: with these `decimals` if exact, else with as many as help."""
    # One formatting call serves for all where the usual decimals are exact and fit. Adding zero turns -0.0 into 0.0.
    text = (f"%{width}.{decimals}f" * len(values)) % tuple((values + 0.0).tolist())
    all_fit = len(text) == width * len(values)
    if all_fit and (np.abs(values.round(decimals) - values) <= _EXACT * np.abs(values)).all():
        return iter(np.frombuffer(text.encode("utf-32-le"), f"<U{width}").tolist())
    return (_format_number(value, width, decimals) for value in values.tolist())


def _format_number(value: float, width: int, decimals: int) -> str:
    """Write a number in `width` columns: with these `decimals` if they are exact, else in the closest form that fits.

    Raise a ValueError if its whole part is too long.
    """
    text = f"{value + 0.0:{width}.{decimals}f}"  # adding zero turns -0.0 into 0.0
    if len(text) == width and abs(float(text) - value) <= _EXACT * abs(value):
        return text
    fixed = [f"{value:.{places}f}" for places in range(width)]
    without_zero = [form.replace("0.", ".", 1) for form in fixed if form.lstrip("-").startswith("0.")]
    with_exponent = [f"{value:.{places}e}".replace("e-0", "e-").replace("e+0", "e") for places in range(width - 3)]
    fitting = [form for form in fixed + without_zero + with_exponent if len(form) <= width]
    most_digits = width - 1 if value < 0 else width
    if not fitting or not abs(value) < 10**most_digits:
        raise ValueError(f"{value:g} does not fit {width} columns")
    return min(fitting, key=lambda form: round(abs(float(form) - value), 13)).rjust(width)


def _parse_by_columns(lines: Sequence[str]) -> tuple[Table, Floats]:
    """Parse atom records into a table, and numbers (N, 5): x, y, z and the two weights, which are NaN if missing.

    Raise a ValueError unless every record keeps its columns.
    """
    block = "".join([line[:_RECORD_WIDTH].ljust(_RECORD_WIDTH) for line in lines])
    grid = np.frombuffer(block.encode("ascii", "replace"), "S1").reshape(len(lines), _RECORD_WIDTH)
    records = text_fields(grid, 0, 6)
    is_hetero = records == b"HETATM"
    if not ((records == b"ATOM  ") | is_hetero).all() or (grid[:, :66] == b"\t").any():
        raise ValueError("not in columns")
    numbers = _parse_number_columns(grid)
    serials = np.array([hybrid36.decode(line[6:11], _SERIAL_WIDTH) for line in lines], np.int64)
    if (serials < 1).any():
        raise ValueError("not a serial")
    residues = [hybrid36.decode(line[22:26].strip() or "0", _RESID_WIDTH) for line in lines]
    texts = {name: np.strings.strip(text_fields(grid, *span)).astype(str) for name, span in _TEXT_COLUMNS.items()}
    texts["element"] = np.where(np.strings.isalpha(texts["element"]), texts["element"], "")
    return atom_table(serials - 1, resid=residues, hetero=is_hetero, **texts), numbers


def _parse_number_columns(grid: Any) -> Floats:
    """Parse x, y, z and the two weights (N, 5) from the characters (N, 80) of atom records.

    A blank weight is NaN. Anything else that is no finite number raises a ValueError.
    """
    numbers = np.full((len(grid), 5), np.nan)
    for slot, (start, stop) in enumerate(_NUMBER_COLUMNS):
        fields = np.strings.strip(text_fields(grid, start, stop))
        is_coordinate = slot < 3
        must_parse = (fields != b"") | is_coordinate
        numbers[must_parse, slot] = fields[must_parse].astype(float)
        if not np.isfinite(numbers[must_parse, slot]).all() or (grid[:, start:stop] == b"_").any():
            raise ValueError("not a number")
    return numbers


def _check_numbering(line: str, file: object, number: int) -> None:
    """Raise unless an atom record has a valid serial and residue number. Errors name its line `number` in `file`."""
    serial = line[6:11].strip()
    if cause := _numbering_fault(serial, _SERIAL_WIDTH, lowest=1):
        cure = "Write the atom's position in the system, in hybrid-36 (A0000) from 100000 on"
        raise error_at(file, number, f"expected a decimal or hybrid-36 serial, found {serial!r}. {cause}. {cure}")
    resid = line[22:26].strip()
    if cause := _numbering_fault(resid, _RESID_WIDTH, lowest=_LOWEST_RESID):
        problem = f"expected a decimal or hybrid-36 residue number, found {resid!r}"
        raise error_at(file, number, f"{problem}. {cause}. Write it in decimal or hybrid-36, or leave it blank")


def _numbering_fault(text: str, width: int, lowest: int) -> str:
    """Say why the text of a field of `width` columns is no hybrid-36 number from `lowest` on; return "" if it is."""
    try:
        value = hybrid36.decode(text or "0", width)
    except ValueError:
        if set(text) == {"*"}:
            return "The number overflowed its columns and was written as asterisks"
        if re.fullmatch(r"[0-9a-fA-F]+", text):
            return "It looks hexadecimal, as VMD writes large numbers"
        return "It is not a number"
    if value < lowest:
        return "Serials count from 1, and some programs start again at 0 after 99999"
    return ""
