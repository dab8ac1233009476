"""TRR trajectories: big-endian frames of a header, then any of box, virial, pressure, positions, velocities, forces."""

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from pcavars.io.formats.trajectories.damage import cut_short, refuse_holes
from pcavars.io.formats.trajectories.records import Field, read_fields
from pcavars.support.aliases import Floats, Ints

_MAGIC = 1993
_SIZES = struct.Struct(">i8s12x11i")  # magic, the lengths of the version text, ten block sizes, atoms
_TIME = _SIZES.size + 8  # its place, after the step and the number of energies
_TEXT_LENGTHS = struct.pack(">ii", 13, 12)


class _Layout(NamedTuple):
    """A frame's bytes, the places of its box and of its positions (0 if it has none), and the type of its numbers."""

    size: int
    box: int
    positions: int
    dtype: str


class TrrFile:
    """A `FrameFile`. Frames without positions do not count."""

    def __init__(self, path: Path) -> None:
        self.path, self.n_atoms = path, 0
        self.layouts: list[_Layout] = []  # frames differ in what they hold, and joined files in their precision
        frames: list[tuple[int, int, float]] = []
        with path.open("rb", buffering=0) as file:
            self.damage = self._index(file, path.stat().st_size, frames)
        self.starts, self.kinds = np.array([frame[:2] for frame in frames], np.int64).reshape(-1, 2).T
        self.times: Floats | None = np.array([frame[2] for frame in frames])
        self.n_frames = len(frames)
        self.first_starts = {kind: start for start, kind, _ in reversed(frames)}

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        positions, boxes = np.empty((len(frames), len(atoms), 3)), np.zeros((len(frames), 9))
        for kind in set(self.kinds[frames].tolist()):
            rows, layout = np.flatnonzero(self.kinds[frames] == kind), self.layouts[kind]
            of_box = Field.in_a_row(layout.box, layout.dtype, 9 if layout.box else 0)
            of_atoms = Field.of_atoms(layout.positions, layout.dtype, atoms)
            starts, first_start = self.starts[frames[rows]], self.first_starts[kind]
            box, atoms_read = read_fields(self.path, starts, of_box, of_atoms)
            refuse_holes(self.path, frames[rows], starts, first_start, of_atoms, atoms_read)
            with np.errstate(invalid="ignore"):  # a signalling NaN, which the run will name
                positions[rows], boxes[rows, : box.shape[1]] = atoms_read, box
        return positions, boxes.reshape(-1, 3, 3)

    def _index(self, file: BinaryIO, size: int, frames: list[tuple[int, int, float]]) -> str:
        """Hop from header to header, and list each frame's start, layout and time. Returns any damage."""
        kinds: dict[bytes, int] = {}
        start = 0
        while start < size:
            file.seek(start)
            header = file.read(_TIME + 8)
            if len(header) < _TIME + 8:
                return cut_short(self.path, len(frames))
            kind = kinds.setdefault(header[: _SIZES.size], len(kinds))
            if kind == len(self.layouts):
                if (new := self._layout(header)) is None:
                    damage = f"{self.path}: frame {len(frames)} (byte {start}) does not start like a TRR frame"
                    del frames[-1:]  # the damage may begin there
                    return damage
                self.layouts.append(new)
            layout = self.layouts[kind]
            if start + layout.size > size:
                return cut_short(self.path, len(frames))
            if layout.positions:
                frames.append((start, kind, struct.unpack_from(layout.dtype, header, _TIME)[0]))
            start += layout.size
        return ""

    def _layout(self, header: bytes) -> _Layout | None:
        magic, lengths, *blocks, atoms = _SIZES.unpack_from(header)
        real = blocks[2] // 9 if blocks[2] else max(blocks[7:]) // max(3 * atoms, 1)
        sound = magic == _MAGIC and lengths == _TEXT_LENGTHS and real in (4, 8) and 0 < atoms == (self.n_atoms or atoms)
        sound = sound and not any(blocks[:2] + blocks[5:7])
        if not (sound and set(blocks[2:5]) <= {0, 9 * real} and set(blocks[7:]) <= {0, 3 * atoms * real}):
            return None
        self.n_atoms = atoms
        body = _TIME + 2 * real  # after the time and lambda
        box, positions = body if blocks[2] else 0, body + sum(blocks[:7]) if blocks[7] else 0
        return _Layout(body + sum(blocks), box, positions, ">f" if real == 4 else ">d")
