"""The syntax of PLUMED's multi-frame PDB files. What the frames mean is in `pcavars.cv.reference.reference`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.atoms import NO_ATOMS
from pcavars.io.formats.structures.pdb_atoms import FRAME_END, format_atoms, is_atom_record, parse_atoms
from pcavars.io.formats.text import MAX_ATOMS, DecodedText, is_number, one_line, read_text
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import PcavarsError, error_at, excerpt
from pcavars.support.units import ANGSTROM

_HEADER_RECORDS = ("TITLE", "HEADER", "COMPND", "AUTHOR", "CRYST1", "#")
_CELL_COLUMNS = (6, 15, 24, 33, 40, 47, 54)
_ARITHMETIC = re.compile(r"-?(\d+\.?\d*\*)?pi(/\d+\.?\d*)?")  # PLUMED takes this for a number
_REMARK = re.compile(r"\s*REMARK", re.IGNORECASE)
# Fields that start with these keys are read even with spaces around the sign, which PLUMED does not.
_SPACED_KEY = re.compile(r"\b(TYPE|ARG)\s*=\s*")


class FrameLines(NamedTuple):
    """Where a frame's parts stand in its file, as line numbers from 1.

    Attributes:
        start: its first line; 0 for a frame that was not read from a file.
        type: the line of its TYPE=, or else its first line.
        atoms: the line of each atom.
    """

    start: int = 0
    type: int = 0
    atoms: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame of a PLUMED reference file, with its REMARK lines taken apart.

    Attributes:
        atoms: (N,) the table of its atoms.
        positions: (N, 3) in nm.
        occupancy, beta: (N,) the two columns of weights.
        type: the value of TYPE=, or "".
        values: numbers given as name=value or name=v1,v2.
        listed: the names given as ARG=.
        remarks: all other REMARK text.
        headers: TITLE, CRYST1 and comment lines, whole.
        place: where its parts stand in its file.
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
    place: FrameLines = field(default_factory=FrameLines)

    def line(self, row: int | np.integer[Any]) -> int:
        """Return the line, from 1, on which the atom `row` stands in the file; 0 if the frame came from no file."""
        if not self.place.atoms:
            return 0
        return self.place.atoms[row]


class Quirk(NamedTuple):
    """A feature of the file's form that we read past and PLUMED may not.

    Attributes:
        kind: a short name for it, such as "columns" or "no-last-end".
        line: the line that shows it, from 1.
        text: the words concerned, for the kinds that need them.
    """

    kind: str
    line: int
    text: str = ""


def read_frames(path: PathLike) -> tuple[list[Frame], list[Quirk]]:
    """Read a PLUMED reference file. Return its frames, and the quirks of its form that PLUMED may not read past."""
    text = read_text(path)
    quirks = _encoding_quirks(text)
    frames: list[Frame] = []
    first_frame = None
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
            frames.append(builder.frame(first_frame))
            first_frame = frames[0]
            builder = FrameBuilder(path, quirks)
        else:
            quirks.append(Quirk("empty-frame", number))

    # Values after the last END are a frame only in a file without atoms.
    has_atoms = first_frame is not None and len(first_frame.atoms) > 0
    if builder.atom_lines or (builder.values and not has_atoms):
        frames.append(builder.frame(first_frame))
        quirks.append(Quirk("no-last-end", builder.last_line))
    elif frames and FRAME_END.match(text.lines[-1]):
        _note_end_without_newline(quirks, len(text.lines))
    if not frames:
        raise PcavarsError(f"{path}: expected ATOM records or 'REMARK name=value' lines, found neither")
    return frames, quirks


def format_frames(frames: Iterable[Frame]) -> Iterator[str]:
    """Yield the lines of a PLUMED reference file: for each frame its headers, its remarks, its atoms and END."""
    for frame in frames:
        remark_lines = [f"REMARK {remark}" for remark in _remarks_of(frame)]
        for line in [*frame.headers, *remark_lines]:
            yield re.sub(r"[\r\n]", " ", line) + "\n"
        yield from format_atoms(frame.atoms, frame.positions / ANGSTROM, frame.occupancy, frame.beta)
        yield "END\n"


def harmless_remark(text: object) -> str:
    """Rewrite a text for a REMARK line, so that PLUMED finds in it neither a field nor a brace to match."""
    return one_line(text).replace("=", ": ").replace("{", "(").replace("}", ")")


def _encoding_quirks(text: DecodedText) -> list[Quirk]:
    """List the quirks in how a file was saved: its compression, encoding and line ends, and typographic characters."""
    quirks = []
    if text.compressed:
        quirks.append(Quirk("encoding", 1, "is compressed"))
    elif text.bare_returns:
        quirks.append(Quirk("encoding", 1, "ends lines with CR alone"))
    elif not text.encoding.startswith("utf-8"):
        quirks.append(Quirk("encoding", 1, "is UTF-16 or -32"))
    elif text.encoding == "utf-8-sig":
        quirks.append(Quirk("byte-order-mark", 1, text.lines[0]))
    if text.lookalikes and text.lines[text.lookalikes - 1].startswith(("ATOM", "HETATM", "END")):
        quirks.append(Quirk("columns", text.lookalikes))
    return quirks


def _note_end_without_newline(quirks: list[Quirk], last_line: int) -> None:
    """Amend the `quirks` of a file whose `last_line` is an END without a newline, which PLUMED skips.

    If that END closes an empty frame, skipping it does good. Otherwise the last frame lacks its END.
    """
    if quirks[-1:] == [Quirk("empty-frame", last_line)]:
        quirks.pop()
    else:
        quirks.append(Quirk("no-last-end", last_line, "newline"))


def _remarks_of(frame: Frame) -> list[str]:
    """Return the text of each REMARK line of a frame: its TYPE, its ARG, its values, and then its other remarks."""
    remarks = []
    if frame.type:
        remarks.append(f"TYPE={frame.type}")
    if frame.listed:
        remarks.append("ARG=" + ",".join(frame.listed))
    if frame.values:
        remarks.append(" ".join(f"{name}={','.join(map(repr, numbers))}" for name, numbers in frame.values.items()))
    return [*remarks, *frame.remarks]


class FrameBuilder:
    """Collects the lines between two END records of a reference file, and makes a `Frame` of them.

    Attributes:
        path: the file, as errors name it.
        quirks: the file's list of quirks, to which those of this frame are added.
        first_line, last_line, type_line: the numbers of these lines of the frame, from 1; 0 until there is one.
        pending_ter_line: the line of a TER record that no atom has followed yet, or 0.
        type, listed, values, remarks, headers: as in `Frame`.
        atom_lines, atom_line_numbers: the atoms' records, and where they stand.
    """

    def __init__(self, path: PathLike, quirks: list[Quirk]) -> None:
        self.path = path
        self.quirks = quirks
        self.first_line = 0
        self.last_line = 0
        self.type_line = 0
        self.pending_ter_line = 0
        self.type = ""
        self.listed: tuple[str, ...] = ()
        self.values: dict[str, tuple[float, ...]] = {}
        self.remarks: list[str] = []
        self.headers: list[str] = []
        self.atom_lines: list[str] = []
        self.atom_line_numbers: list[int] = []

    @property
    def has_content(self) -> bool:
        """Whether the lines so far hold atoms, values, an ARG or a TYPE, and not just titles and free remarks."""
        return bool(self.atom_lines or self.values or self.listed or self.type)

    def add(self, line: str, number: int) -> None:
        """Take in the frame's next line, which has this `number` in the file. Unknown records are ignored."""
        self.first_line = self.first_line or number
        self.last_line = number
        if is_atom_record(line):
            if self.pending_ter_line:
                self.quirks.append(Quirk("ter", self.pending_ter_line))
                self.pending_ter_line = 0
            if len(self.atom_lines) == MAX_ATOMS:
                raise error_at(self.path, number, f"a frame may hold {MAX_ATOMS:,} atoms, and this one has more")
            self.atom_lines.append(line)
            self.atom_line_numbers.append(number)
        elif remark := _REMARK.match(line):
            if remark[0] != "REMARK" and "=" in line:
                self.quirks.append(Quirk("columns", number))
            self._add_remark(line[remark.end() :].strip(), number)
        elif line[:6].rstrip() == "TER":
            if self.pending_ter_line:
                self.quirks.append(Quirk("ter", number))
            self.pending_ter_line = number
        elif line.startswith("CRYST1") and not _has_cell_columns(line):
            self.quirks.append(Quirk("columns", number))
        elif line.startswith(_HEADER_RECORDS):
            self.headers.append(line.rstrip())

    def frame(self, first: Frame | None) -> Frame:
        """Parse the collected lines into a frame. It shares the table of the file's `first` frame if that is equal."""
        table, numbers, loose, unweighted = parse_atoms(self.atom_lines, self.atom_line_numbers, self.path)
        unnamed = np.flatnonzero(table["name"] == "")
        for kind, rows in (("columns", loose), ("no-name", unnamed), ("no-weights", unweighted)):
            if len(rows):
                self.quirks.append(Quirk(kind, self.atom_line_numbers[rows[0]]))
        if first is not None and np.array_equal(table, first.atoms):
            table = first.atoms  # one table for all frames of a large file
        return Frame(
            atoms=table,
            positions=numbers[:, :3] * ANGSTROM,
            occupancy=numbers[:, 3].copy(),
            beta=numbers[:, 4].copy(),
            type=self.type,
            values=self.values,
            listed=self.listed,
            remarks=tuple(self.remarks),
            headers=tuple(self.headers),
            place=FrameLines(self.first_line, self.type_line or self.first_line, tuple(self.atom_line_numbers)),
        )

    def _add_remark(self, text: str, number: int) -> None:
        """Take the key=value fields out of the `text` of the REMARK on line `number`, and keep the rest as a remark."""
        joined = _SPACED_KEY.sub(r"\1=", text)
        if joined != text:
            self.quirks.append(Quirk("spelling", number, text))
        if text.count("{") != text.count("}"):
            self.quirks.append(Quirk("text-remark", number, text))
        words = joined.split()
        other_words = [word for word in words if not self._take_field(word, number)]
        if not other_words:
            return
        if len(other_words) == len(words):
            self.remarks.append(text)  # with its own spacing
        else:
            self.remarks.append(" ".join(other_words))

    def _take_field(self, word: str, number: int) -> bool:
        """Store a word of the REMARK on line `number` if it is TYPE=, ARG= or name=numbers. Return whether it was."""
        key, sign, value = word.partition("=")
        if not sign:
            return False
        if key == "TYPE" and value:
            self._set_type(value, number)
            return True
        if key == "ARG" and value.strip(","):
            self.listed = tuple(name for name in value.split(",") if name)
            return True
        if key and all(map(is_number, value.split(","))):
            return self._take_values(key, tuple(map(float, value.split(","))), number)

        if key in self.listed:
            raise error_at(self.path, number, f"expected a number for argument {key}, found {excerpt(value)}")
        if not value:
            self.quirks.append(Quirk("empty-value", number, word))
        elif not _ARITHMETIC.fullmatch(value):
            self.quirks.append(Quirk("text-remark", number, word))
        return False

    def _set_type(self, value: str, number: int) -> None:
        """Store the `value` of the TYPE= on line `number`, in capitals. Raise if the frame has another type already."""
        if self.type and self.type != value.upper():
            raise error_at(self.path, number, f"a second TYPE in one frame, after {self.type}. Is an END missing?")
        if not value.isupper():
            self.quirks.append(Quirk("spelling", number, f"TYPE={value}"))
        self.type = value.upper()
        self.type_line = number

    def _take_values(self, key: str, values: tuple[float, ...], number: int) -> bool:
        """Store the `values` that line `number` gives for a key. Return False if the key has other values already."""
        if self.values.setdefault(key, values) != values:
            self.quirks.append(Quirk("repeated-value", number, key))
            return False
        if len(values) > 1:
            self.quirks.append(Quirk("vector", number, key))
        return True


def _has_cell_columns(line: str) -> bool:
    """Return whether a CRYST1 record has a number in each of its six fields."""
    return all(is_number(line[start:stop]) for start, stop in pairwise(_CELL_COLUMNS))
