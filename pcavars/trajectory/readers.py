"""Readers: random access to the positions and boxes of one run, in nm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.core.snapshots import Snapshots
from pcavars.formats import xtc, xyz
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError


class Reader(ABC):
    name: str
    n_frames: int
    n_atoms: int
    timed = False  # whether its times are in ps, and not frame numbers
    resolution = 0.0  # nm: the step to which the format rounds coordinates
    concurrent = False  # whether threads may read at once

    @abstractmethod
    def read(self, frames: Ints, atoms: Ints) -> Snapshots: ...

    def close(self) -> None:  # noqa: B027 (most readers hold nothing open)
        """Let go of open files. Reading again opens them again."""


def decimal_times(times: Any) -> Floats:
    """Single-precision times as the decimals that they stand for: 0.1, not 0.10000000149."""
    return np.asarray(times, np.float32).astype(str).astype(float)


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


class XtcReader(Reader):
    timed = concurrent = True

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.index = xtc.index_frames(path)
        self.n_frames, self.n_atoms = len(self.index.offsets) - 1, self.index.n_atoms
        self.resolution = self.index.resolution

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        times, positions, boxes = xtc.read_frames(self.index, frames, atoms)
        return Snapshots(decimal_times(times), positions, boxes)


class XyzReader(Reader):
    """Text has no index, so this reader moves forward through the file, and starts again to go back."""

    def __init__(self, path: Path, unit: float) -> None:
        self.name, self.path, self.unit = str(path), path, unit
        sizes = [len(lines) for _, _, lines in xyz.xyz_frames(path)]
        self.n_frames, self.n_atoms = len(sizes), sizes[0]
        self.resolution = unit * xyz.last_digit(next(xyz.xyz_frames(path))[2])
        self.close()

    def close(self) -> None:
        self._cursor: Iterator[tuple[int, tuple[int, str, list[str]]]] | None = None
        self._next = 0

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        wanted, slots = np.unique(frames, return_inverse=True)
        if self._cursor is None or wanted[0] < self._next:
            self._cursor = enumerate(xyz.xyz_frames(self.path))
        positions, boxes, rows = [], [], atoms.tolist()
        for frame in wanted.tolist():
            line, comment, lines = next(text for number, text in self._cursor if number == frame)
            positions.append(xyz.parse_positions(lines, rows, self.path, line, frame))
            boxes.append(xyz.parse_box(comment))
        self._next = int(wanted[-1]) + 1
        return Snapshots(
            frames.astype(float), self.unit * np.array(positions)[slots], self.unit * np.array(boxes)[slots]
        )
