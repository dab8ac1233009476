"""Readers: random access to the positions and boxes of one trajectory, in nm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.formats.structures import gro
from pcavars.io.formats.text_frames import TextFrame, title_times
from pcavars.io.formats.trajectories import xyz
from pcavars.io.formats.trajectories.binary import BINARY_FORMATS
from pcavars.io.formats.trajectories.damage import damage_error
from pcavars.io.formats.trajectories.dcd import DcdFile
from pcavars.io.formats.trajectories.netcdf import NetcdfFile
from pcavars.io.formats.trajectories.xtc import XtcFile
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.clock import Clock
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError


class Reader(ABC):
    """Gives random access to the frames of one trajectory.

    Attributes:
        name: what messages call the trajectory.
        n_frames: the number of whole frames in it.
        n_atoms: the number of atoms in each.
        clock: what it tells of the frames' times.
        resolution: the step in nm to which the format rounds coordinates, or 0.
        concurrent: whether several threads may read at once.
        damage: what is wrong with the file after its `n_frames`, or "".
        rereadable: whether frames may be read ahead, and again.
        may_be_part: whether it reads a file that may be a part of a longer run, as no array or single structure is.
    """

    name: str
    n_frames: int
    n_atoms: int
    clock = Clock()
    resolution = 0.0
    concurrent = False
    damage = ""
    rereadable = True
    may_be_part = False

    @abstractmethod
    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read the positions of the atoms with these indices, and the boxes, in the frames with these numbers, in nm.

        The times in the result count only where the clock is in ps and has no stamps.
        """

    def close(self) -> None:  # noqa: B027 (most readers hold nothing open)
        """Let go of open files. Reading again opens them again."""


class ArrayReader(Reader):
    """Reads frames from an array of `positions`, (frames, atoms, 3) or (atoms, 3), in nm.

    `box` is None, three edge lengths, one box (3, 3), or one for each frame.
    """

    concurrent = True

    def __init__(self, positions: Any, box: Any = None, name: str = "the array") -> None:
        self.name = name
        self.positions = positions[None] if positions.ndim == 2 else positions
        if self.positions.ndim != 3 or self.positions.shape[2] != 3:
            raise PcavarsError(f"expected positions of shape (frames, atoms, 3), found {positions.shape}")
        self.n_frames, self.n_atoms = self.positions.shape[:2]
        self.boxes = None
        if box is not None:
            self.boxes = _box_for_each_frame(box, self.n_frames)

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Return a copy of these atoms in these frames, with the frame numbers as times."""
        positions = self.positions[np.ix_(frames, atoms)].astype(float, copy=False)
        if self.boxes is None:
            return Snapshots(frames.astype(float), positions)
        return Snapshots(frames.astype(float), positions, self.boxes[frames])


def _box_for_each_frame(box: Any, n_frames: int) -> Floats:
    """Return boxes (n_frames, 3, 3) from three edge lengths, one box (3, 3), or one for each frame; else raise."""
    box = np.asarray(box, dtype=float)
    if box.shape not in ((3,), (3, 3), (n_frames, 3, 3)):
        raise PcavarsError(f"expected a box of shape (3,), (3, 3) or ({n_frames}, 3, 3), found {box.shape}")
    if box.ndim == 1:
        box = np.diag(box)
    return np.broadcast_to(box, (n_frames, 3, 3))


class BinaryReader(Reader):
    """Reads a file in one of the BINARY_FORMATS. Opening one whose layout is unknown raises an UnknownVariantError."""

    concurrent = True
    may_be_part = True

    def __init__(self, path: Path, form: str) -> None:
        self.name = str(path)
        self.file = BINARY_FORMATS[form](path)
        self.n_frames = self.file.n_frames
        self.n_atoms = self.file.n_atoms
        self.clock = Clock.of(self.file.times)
        self.damage = self.file.damage
        if self.damage and not self.n_frames:
            raise damage_error(self.damage, 0)
        if isinstance(self.file, XtcFile):
            self.resolution = self.file.index.resolution
        elif isinstance(self.file, DcdFile):
            self.clock = self.clock._replace(doubt=self.file.header.doubt)
        elif isinstance(self.file, NetcdfFile):
            self.clock = self.clock._replace(skips_first_step=self.file.program.lower() in ("sander", "pmemd"))

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read these atoms in these frames, in nm, with the frame numbers as times."""
        positions, boxes = self.file.read(frames, atoms)
        return Snapshots(frames.astype(float), positions, boxes)


class _TextReader(Reader):
    """Reads a text trajectory. Text has no index, so it moves forward through the file, and starts again to go back."""

    path: Path

    def close(self) -> None:
        """Let go of the file, so that the next read starts at its beginning."""
        self._cursor: Iterator[tuple[int, TextFrame]] | None = None
        self._next_frame = 0

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read these atoms in these frames, in nm, with the frame numbers as times. Frames may come in any order."""
        wanted, original_order = np.unique(frames, return_inverse=True)
        if self._cursor is None or wanted[0] < self._next_frame:
            self._cursor = enumerate(self._frames())
        atom_list = atoms.tolist()
        parsed = []
        for frame in wanted.tolist():
            text = next(text for number, text in self._cursor if number == frame)
            parsed.append(self._parse(text, atom_list, frame))
        self._next_frame = int(wanted[-1]) + 1
        positions, boxes = map(np.array, zip(*parsed, strict=True))
        return Snapshots(frames.astype(float), positions[original_order], boxes[original_order])

    def _survey(self, path: Path) -> tuple[TextFrame, list[str]]:
        """Pass through the file once to set the counts of frames and atoms. Return its first frame, and all titles."""
        self.name = str(path)
        self.path = path
        frames = self._frames()
        first = next(frames)
        titles = [first.title, *(frame.title for frame in frames)]
        self.n_frames = len(titles)
        self.may_be_part = self.n_frames > 1
        self.n_atoms = len(first.atoms)
        self.close()
        return first, titles

    @abstractmethod
    def _frames(self) -> Iterator[TextFrame]:
        """Yield the unparsed lines of each frame, from the beginning of the file."""

    @abstractmethod
    def _parse(self, text: TextFrame, atoms: list[int], frame: int) -> tuple[Floats, Floats]:
        """Return the positions of these atoms and the box, in nm, from the lines of the frame with this number."""


class XyzReader(_TextReader):
    """Reads an XYZ trajectory, whose lengths are in a `unit` of so many nm."""

    def __init__(self, path: Path, unit: float) -> None:
        self.unit = unit
        first, _ = self._survey(path)
        self.resolution = unit * xyz.last_digit(first.atoms)

    def _frames(self) -> Iterator[TextFrame]:
        """Yield the unparsed lines of each frame of the XYZ file."""
        return xyz.xyz_frames(self.path)

    def _parse(self, text: TextFrame, atoms: list[int], frame: int) -> tuple[Floats, Floats]:
        """Return the positions of these atoms and the box, in nm, from the lines of the frame with this number."""
        positions = xyz.parse_positions(text, atoms, self.path, frame)
        box = xyz.parse_box(text.box)
        return self.unit * positions, self.unit * box


class GroReader(_TextReader):
    """Reads a GRO trajectory. `atoms` is the table of the names in its first frame."""

    def __init__(self, path: Path) -> None:
        first, titles = self._survey(path)
        self.atoms: Table = gro.gro_atoms(first)
        self.clock = Clock.of(title_times(titles))
        n_decimals = gro.field_width(first) - 5
        self.resolution = 10.0**-n_decimals

    def _frames(self) -> Iterator[TextFrame]:
        """Yield the unparsed lines of each frame of the GRO file."""
        return gro.gro_frames(self.path)

    def _parse(self, text: TextFrame, atoms: list[int], frame: int) -> tuple[Floats, Floats]:
        """Return the positions of these atoms and the box, in nm, from the lines of the frame with this number."""
        return gro.gro_positions(text, atoms, self.path, frame), gro.gro_box(text, self.path)
