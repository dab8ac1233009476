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
    name: str
    n_frames: int
    n_atoms: int
    clock = Clock()
    resolution = 0.0  # nm: the step to which the format rounds coordinates
    concurrent = False  # whether threads may read at once
    damage = ""  # what is wrong with the file after its `n_frames`
    rereadable = True  # whether frames may be read ahead, and again

    @abstractmethod
    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """The times count only where the clock is in ps and has no stamps."""

    def close(self) -> None:  # noqa: B027 (most readers hold nothing open)
        """Let go of open files. Reading again opens them again."""


class ArrayReader(Reader):
    concurrent = True

    def __init__(self, positions: Any, box: Any = None, name: str = "the array") -> None:
        self.name = name
        self.positions = positions[None] if positions.ndim == 2 else positions
        if self.positions.ndim != 3 or self.positions.shape[2] != 3:
            raise PcavarsError(f"expected positions of shape (frames, atoms, 3), found {positions.shape}")
        self.n_frames, self.n_atoms = self.positions.shape[:2]
        self.boxes = None
        if box is not None:
            box = np.asarray(box, dtype=float)
            if box.shape not in ((3,), (3, 3), (self.n_frames, 3, 3)):
                raise PcavarsError(
                    f"expected a box of shape (3,), (3, 3) or ({self.n_frames}, 3, 3), found {box.shape}"
                )
            self.boxes = np.broadcast_to(np.diag(box) if box.ndim == 1 else box, (self.n_frames, 3, 3))

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        positions = self.positions[np.ix_(frames, atoms)].astype(float, copy=False)
        return Snapshots(frames.astype(float), positions, None if self.boxes is None else self.boxes[frames])


class BinaryReader(Reader):
    """One of the BINARY_FORMATS. Opening one whose layout is unknown raises an UnknownVariantError."""

    concurrent = True

    def __init__(self, path: Path, form: str) -> None:
        self.name = str(path)
        self.file = BINARY_FORMATS[form](path)
        self.n_frames, self.n_atoms, self.clock = self.file.n_frames, self.file.n_atoms, Clock.of(self.file.times)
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
        return Snapshots(frames.astype(float), *self.file.read(frames, atoms))


class _TextReader(Reader):
    """Text has no index, so this reader moves forward through the file, and starts again to go back."""

    path: Path

    def close(self) -> None:
        self._cursor: Iterator[tuple[int, TextFrame]] | None = None
        self._next = 0

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        wanted, slots = np.unique(frames, return_inverse=True)
        if self._cursor is None or wanted[0] < self._next:
            self._cursor = enumerate(self._frames())
        parsed, rows = [], atoms.tolist()
        for frame in wanted.tolist():
            parsed.append(self._parse(next(text for number, text in self._cursor if number == frame), rows, frame))
        self._next = int(wanted[-1]) + 1
        positions, boxes = map(np.array, zip(*parsed, strict=True))
        return Snapshots(frames.astype(float), positions[slots], boxes[slots])

    def _survey(self, path: Path) -> tuple[TextFrame, list[str]]:
        """Count the frames. Returns the first, and all titles."""
        self.name, self.path = str(path), path
        frames = self._frames()
        first = next(frames)
        titles = [first.title, *(frame.title for frame in frames)]
        self.n_frames, self.n_atoms = len(titles), len(first.atoms)
        self.close()
        return first, titles

    @abstractmethod
    def _frames(self) -> Iterator[TextFrame]: ...

    @abstractmethod
    def _parse(self, text: TextFrame, rows: list[int], frame: int) -> tuple[Floats, Floats]:
        """Positions and box, in nm."""


class XyzReader(_TextReader):
    def __init__(self, path: Path, unit: float) -> None:
        self.unit = unit
        self.resolution = unit * xyz.last_digit(self._survey(path)[0].atoms)

    def _frames(self) -> Iterator[TextFrame]:
        return xyz.xyz_frames(self.path)

    def _parse(self, text: TextFrame, rows: list[int], frame: int) -> tuple[Floats, Floats]:
        return self.unit * xyz.parse_positions(text, rows, self.path, frame), self.unit * xyz.parse_box(text.box)


class GroReader(_TextReader):
    """`atoms` has the names in its first frame."""

    def __init__(self, path: Path) -> None:
        first, titles = self._survey(path)
        self.atoms: Table = gro.gro_atoms(first)
        self.clock, self.resolution = Clock.of(title_times(titles)), 10.0 ** (5 - gro.field_width(first))

    def _frames(self) -> Iterator[TextFrame]:
        return gro.gro_frames(self.path)

    def _parse(self, text: TextFrame, rows: list[int], frame: int) -> tuple[Floats, Floats]:
        return gro.gro_positions(text, rows, self.path, frame), gro.gro_box(text, self.path)
