"""The syntax of PLUMED's multi-frame PDB files. What the frames mean is in `pcavars.cv.reference.reference`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.atoms import NO_ATOMS
from pcavars.io.formats.structures.pdb_atoms import FRAME_END, format_atoms, is_atom_record, parse_atoms
from pcavars.io.formats.text import MAX_ATOMS, is_number, one_line, read_text
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import PcavarsError, error_at, excerpt
from pcavars.support.units import ANGSTROM

_HEADER_RECORDS = ("TITLE", "HEADER", "COMPND", "AUTHOR", "CRYST1", "#")
_CELL_COLUMNS = (6, 15, 24, 33, 40, 47, 54)
_ARITHMETIC = re.compile(r"-?(\d+\.?\d*\*)?pi(/\d+\.?\d*)?")  # PLUMED takes this for a number
_REMARK = re.compile(r"\s*REMARK", re.IGNORECASE)
# Fields that start with these keys are read even with spaces around the sign, which PLUMED does not.
_SPACED_KEY = re.compile(r"\b(TYPE|ARG)\s*=\s*")


class Place(NamedTuple):
    """Where a frame's parts stand in its file, as line numbers from 1."""

    start: int = 0
    type: int = 0
    atoms: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame: `positions` (N, 3) in nm, the two weight columns (N,), and the REMARK lines taken apart.

    type: the value of TYPE=, or "".
    values: numbers given as name=value or name=v1,v2.
    listed: the names given as ARG=.
    remarks: all other REMARK text. headers: TITLE, CRYST1 and comment lines, whole.
    """

    atoms: Table = field(default_factory=lambda: NO_ATOMS.table)
    positions: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    occupancy: Floats = field(default_factory=lambda: np.zeros(0))
    beta: Floats = field(default_factory=lambda: np.zeros(0))
    type: str = ""
    values: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    listed: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()
    place: Place = field(default_factory=Place)

    def line(self, row: int | np.integer[Any]) -> int:
        """The line of an atom in the file; 0 for a frame that was not read from one."""
        return self.place.atoms[row] if self.place.atoms else 0


class Quirk(NamedTuple):
    """A feature of the file's form that we read past and PLUMED may not."""

    kind: str
    line: int
    text: str = ""


def read_frames(path: PathLike) -> tuple[list[Frame], list[Quirk]]:
    text = read_text(path)
    quirks = []
    if text.compressed or not text.encoding.startswith("utf-8") or text.bare_returns:
        form_of_text = "ends lines with CR alone" if text.bare_returns else "UTF-16 or -32"
        form = "compressed" if text.compressed else form_of_text
        quirks.append(Quirk("encoding", 1, form if text.bare_returns else f"is {form}"))
    elif text.encoding == "utf-8-sig":
        quirks.append(Quirk("byte-order-mark", 1, text.lines[0]))
    if text.lookalikes and text.lines[text.lookalikes - 1].startswith(("ATOM", "HETATM", "END")):
        quirks.append(Quirk("columns", text.lookalikes))
    frames: list[Frame] = []
    builder = FrameBuilder(path, quirks)
    for number, line in enumerate(text.lines, 1):
        if not line.strip():
            continue
        if not FRAME_END.match(line):
            builder.add(line, number)
            continue
        if line[:6].rstrip() not in ("END", "ENDMDL"):
            quirks.append(Quirk("columns", number))
        if builder.has_content:
            frames.append(builder.frame(frames[0] if frames else None))
            builder = FrameBuilder(path, quirks)
        else:
            quirks.append(Quirk("empty-frame", number))
    if builder.atom_lines or (builder.values and not (frames and len(frames[0].atoms))):
        frames.append(builder.frame(frames[0] if frames else None))
        quirks.append(Quirk("no-last-end", builder.last))
    elif frames and FRAME_END.match(text.lines[-1]):  # PLUMED skips a last line that has no newline
        if quirks[-1:] == [Quirk("empty-frame", len(text.lines))]:
            quirks.pop()
        else:
            quirks.append(Quirk("no-last-end", len(text.lines), "newline"))
    if not frames:
        raise PcavarsError(f"{path}: expected ATOM records or 'REMARK name=value' lines, found neither")
    return frames, quirks


def format_frames(frames: Iterable[Frame]) -> Iterator[str]:
    for frame in frames:
        remarks = [f"TYPE={frame.type}"] if frame.type else []
        if frame.listed:
            remarks.append("ARG=" + ",".join(frame.listed))
        if frame.values:
            remarks.append(" ".join(f"{name}={','.join(map(repr, numbers))}" for name, numbers in frame.values.items()))
        for line in [*frame.headers, *(f"REMARK {remark}" for remark in [*remarks, *frame.remarks])]:
            yield re.sub(r"[\r\n]", " ", line) + "\n"
        yield from format_atoms(frame.atoms, frame.positions / ANGSTROM, frame.occupancy, frame.beta)
        yield "END\n"


def harmless_remark(text: object) -> str:
    """Text in which PLUMED finds neither a field nor a brace to match."""
    return one_line(text).replace("=", ": ").replace("{", "(").replace("}", ")")


class FrameBuilder:
    """Collects the lines between two END records."""

    def __init__(self, path: PathLike, quirks: list[Quirk]) -> None:
        self.path, self.quirks = path, quirks
        self.start = self.last = self.type_line = self.open_ter = 0
        self.type = ""
        self.listed: tuple[str, ...] = ()
        self.values: dict[str, tuple[float, ...]] = {}
        self.remarks: list[str] = []
        self.headers: list[str] = []
        self.atom_lines: list[str] = []
        self.atom_numbers: list[int] = []

    @property
    def has_content(self) -> bool:
        return bool(self.atom_lines or self.values or self.listed or self.type)

    def add(self, line: str, number: int) -> None:
        self.start, self.last = self.start or number, number
        if is_atom_record(line):
            if self.open_ter:
                self.quirks.append(Quirk("ter", self.open_ter))
                self.open_ter = 0
            if len(self.atom_lines) == MAX_ATOMS:
                raise error_at(self.path, number, f"a frame may hold {MAX_ATOMS:,} atoms, and this one has more")
            self.atom_lines.append(line)
            self.atom_numbers.append(number)
        elif remark := _REMARK.match(line):
            if remark[0] != "REMARK" and "=" in line:
                self.quirks.append(Quirk("columns", number))
            self._add_remark(line[remark.end() :].strip(), number)
        elif line[:6].rstrip() == "TER":
            if self.open_ter:
                self.quirks.append(Quirk("ter", number))
            self.open_ter = number
        elif line.startswith("CRYST1") and not all(is_number(line[a:b]) for a, b in pairwise(_CELL_COLUMNS)):
            self.quirks.append(Quirk("columns", number))
        elif line.startswith(_HEADER_RECORDS):
            self.headers.append(line.rstrip())

    def _add_remark(self, text: str, number: int) -> None:
        joined = _SPACED_KEY.sub(r"\1=", text)
        if joined != text:
            self.quirks.append(Quirk("spelling", number, text))
        if text.count("{") != text.count("}"):
            self.quirks.append(Quirk("text-remark", number, text))
        words = joined.split()
        rest = [word for word in words if not self._take_field(word, number)]
        if rest:
            self.remarks.append(text if len(rest) == len(words) else " ".join(rest))

    def _take_field(self, word: str, number: int) -> bool:
        key, sign, value = word.partition("=")
        if not sign:
            return False
        if key == "TYPE" and value:
            if self.type and self.type != value.upper():
                raise error_at(self.path, number, f"a second TYPE in one frame, after {self.type}. Is an END missing?")
            if not value.isupper():
                self.quirks.append(Quirk("spelling", number, word))
            self.type, self.type_line = value.upper(), number
        elif key == "ARG" and value.strip(","):
            self.listed = tuple(name for name in value.split(",") if name)
        elif key and all(map(is_number, value.split(","))):
            numbers = tuple(map(float, value.split(",")))
            if self.values.setdefault(key, numbers) != numbers:
                self.quirks.append(Quirk("repeated-value", number, key))
                return False
            if len(numbers) > 1:
                self.quirks.append(Quirk("vector", number, key))
        else:
            if key in self.listed:
                raise error_at(self.path, number, f"expected a number for argument {key}, found {excerpt(value)}")
            if not _ARITHMETIC.fullmatch(value):
                self.quirks.append(Quirk("text-remark" if value else "empty-value", number, word))
            return False
        return True

    def frame(self, first: Frame | None) -> Frame:
        table, numbers, loose, unweighted = parse_atoms(self.atom_lines, self.atom_numbers, self.path)
        if loose:
            self.quirks.append(Quirk("columns", self.atom_numbers[loose[0]]))
        for row in np.flatnonzero(table["name"] == "")[:1]:
            self.quirks.append(Quirk("no-name", self.atom_numbers[row]))
        if len(unweighted):
            self.quirks.append(Quirk("no-weights", self.atom_numbers[unweighted[0]]))
        if first is not None and np.array_equal(table, first.atoms):
            table = first.atoms  # one table for all frames of a large file
        return Frame(
            table,
            numbers[:, :3] * ANGSTROM,
            numbers[:, 3].copy(),
            numbers[:, 4].copy(),
            self.type,
            self.values,
            self.listed,
            tuple(self.remarks),
            tuple(self.headers),
            Place(self.start, self.type_line or self.start, tuple(self.atom_numbers)),
        )
