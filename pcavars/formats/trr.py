"""TRR trajectories: big-endian frames of a header, then any of box, virial, pressure, positions, velocities, forces."""

import struct
from pathlib import Path

import numpy as np

from pcavars.formats.records import cut_file_error, read_at, read_atoms
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_MAGIC = 1993
_HEADER = struct.Struct(">i8s12x13i")  # magic, the lengths of the version text, ten block sizes, atoms, step, energies
_TEXT_LENGTHS = struct.pack(">ii", 13, 12)


class TrrFile:
    """A `FrameFile`. Frames without positions do not count, and a file that ends inside one is an error."""

    def __init__(self, path: Path) -> None:
        self.path, self.n_atoms = path, 0
        size, start = path.stat().st_size, 0
        places: list[tuple[int, int, int]] = []  # of the positions; of the box, or 0; the bytes of a number
        times = []
        with path.open("rb", buffering=0) as file:
            while start < size:
                file.seek(start)
                header = file.read(_HEADER.size + 8)
                if len(header) < _HEADER.size + 8:
                    raise cut_file_error(path, len(places))
                real, blocks = self._checked(header, f"frame {len(places)} (byte {start})")
                body = start + _HEADER.size + 2 * real
                start = body + sum(blocks)
                if start > size:
                    raise cut_file_error(path, len(places))
                if blocks[7]:
                    places.append((body + sum(blocks[:7]), body if blocks[2] else 0, real))
                    times.append(struct.unpack_from(">f" if real == 4 else ">d", header, _HEADER.size)[0])
        self.offsets, self.box_offsets, self.reals = np.array(places, np.int64).reshape(-1, 3).T
        self.n_frames = len(places)
        self.times: Floats | None = np.array(times)

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        positions, boxes = np.empty((len(frames), len(atoms), 3)), np.zeros((len(frames), 9))
        for real in set(self.reals[frames].tolist()):  # joined files can mix precisions
            rows, dtype = np.flatnonzero(self.reals[frames] == real), f">f{real}"
            positions[rows] = read_atoms(self.path, self.offsets[frames[rows]], dtype, 3, atoms)
            rows = rows[self.box_offsets[frames[rows]] > 0]
            with np.errstate(invalid="ignore"):
                boxes[rows] = read_at(self.path, self.box_offsets[frames[rows]], dtype, 9)
        return positions, boxes.reshape(-1, 3, 3)

    def _checked(self, header: bytes, frame: str) -> tuple[int, list[int]]:
        """The bytes of a number, and the sizes of the blocks."""
        magic, lengths, *blocks, atoms, _, _ = _HEADER.unpack_from(header)
        real = blocks[2] // 9 if blocks[2] else max(blocks[7:]) // max(3 * atoms, 1)
        sound = magic == _MAGIC and lengths == _TEXT_LENGTHS and real in (4, 8) and 0 < atoms == (self.n_atoms or atoms)
        sound = sound and not any(blocks[:2] + blocks[5:7])
        if not (sound and set(blocks[2:5]) <= {0, 9 * real} and set(blocks[7:]) <= {0, 3 * atoms * real}):
            raise PcavarsError(f"{self.path}: {frame} does not start like a TRR frame")
        self.n_atoms = atoms
        return real, blocks
