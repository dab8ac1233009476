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
_TIME_OFFSET = _SIZES.size + 8  # after the step and the number of energies
_HEADER_BYTES = _TIME_OFFSET + 8  # as far as it is read: to the end of a time in double precision
_TEXT_LENGTHS = struct.pack(">ii", 13, 12)
_DTYPES = {4: ">f", 8: ">d"}  # by the bytes of a number


class _TrrLayout(NamedTuple):
    """What a TRR frame holds, and where.

    Attributes:
        size: the bytes of the whole frame.
        box, positions: the offsets of these blocks from the frame's start, in bytes; 0 for one that it lacks.
        dtype: the type of its numbers.
        n_atoms: the number of its atoms.
    """

    size: int
    box: int
    positions: int
    dtype: str
    n_atoms: int


class TrrFile:
    """A TRR trajectory whose frames can be read in any order, as `FrameFile` describes it.

    Frames without positions do not count.

    Attributes:
        layouts: the different layouts in the file. Frames differ in what they hold, and joined files in precision.
        starts: (n_frames,) the byte at which each frame begins.
        kinds: (n_frames,) the index of each frame's layout.
        first_starts: for each such index, the byte at which the first frame of that layout begins.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_atoms = 0
        self.layouts: list[_TrrLayout] = []
        with path.open("rb", buffering=0) as file:
            frames, self.damage = self._index_frames(file, path.stat().st_size)
        self.starts, self.kinds = np.array([frame[:2] for frame in frames], np.int64).reshape(-1, 2).T
        self.times: Floats | None = np.array([time for _, _, time in frames])
        self.n_frames = len(frames)
        self.first_starts = {kind: start for start, kind, _ in reversed(frames)}

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Read the positions (T, n, 3) of these atoms in these frames, and the boxes (T, 3, 3) or zeros, in nm."""
        positions = np.empty((len(frames), len(atoms), 3))
        boxes = np.zeros((len(frames), 9))
        for kind in set(self.kinds[frames].tolist()):
            rows = np.flatnonzero(self.kinds[frames] == kind)
            layout = self.layouts[kind]
            n_box_numbers = 9 if layout.box else 0
            box_field = Field.in_a_row(layout.box, layout.dtype, n_box_numbers)
            position_field = Field.of_atoms(layout.positions, layout.dtype, atoms)
            starts = self.starts[frames[rows]]
            stored_boxes, stored_positions = read_fields(self.path, starts, box_field, position_field)
            refuse_holes(self.path, frames[rows], starts, self.first_starts[kind], position_field, stored_positions)
            with np.errstate(invalid="ignore"):  # a signalling NaN, which the run will name
                positions[rows] = stored_positions
                boxes[rows, :n_box_numbers] = stored_boxes
        return positions, boxes.reshape(-1, 3, 3)

    def _index_frames(self, file: BinaryIO, file_size: int) -> tuple[list[tuple[int, int, float]], str]:
        """Hop from header to header of the open file, and note its `layouts` and `n_atoms` on the way.

        Return each frame's first byte, the index of its layout and its time; and a sentence on any damage, or "".
        """
        frames: list[tuple[int, int, float]] = []
        kinds: dict[bytes, int] = {}
        start = 0
        while start < file_size:
            file.seek(start)
            header = file.read(_HEADER_BYTES)
            if len(header) < _HEADER_BYTES:
                return frames, cut_short(self.path, len(frames))
            kind = kinds.setdefault(header[: _SIZES.size], len(kinds))
            if kind == len(self.layouts):
                new_layout = _parse_layout(header)
                if new_layout is None or self.n_atoms not in (0, new_layout.n_atoms):
                    damage = f"{self.path}: frame {len(frames)} (byte {start}) does not start like a TRR frame"
                    return frames[:-1], damage  # the damage may begin in the frame before
                self.n_atoms = new_layout.n_atoms
                self.layouts.append(new_layout)
            layout = self.layouts[kind]
            if start + layout.size > file_size:
                return frames, cut_short(self.path, len(frames))
            if layout.positions:
                (time,) = struct.unpack_from(layout.dtype, header, _TIME_OFFSET)
                frames.append((start, kind, time))
            start += layout.size
        return frames, ""


def _parse_layout(header: bytes) -> _TrrLayout | None:
    """Work out the layout of a TRR frame from its first bytes. Return None if they are no sound header."""
    magic, text_lengths, *block_sizes, n_atoms = _SIZES.unpack_from(header)
    if magic != _MAGIC or text_lengths != _TEXT_LENGTHS or n_atoms <= 0:
        return None
    unused_sizes = block_sizes[:2] + block_sizes[5:7]
    matrix_sizes = block_sizes[2:5]  # of the box, the virial and the pressure
    vector_sizes = block_sizes[7:]  # of the positions, the velocities and the forces
    has_box = matrix_sizes[0] != 0
    has_positions = vector_sizes[0] != 0

    if has_box:
        number_bytes = matrix_sizes[0] // 9
    else:
        number_bytes = max(vector_sizes) // (3 * n_atoms)
    matrices_fit = set(matrix_sizes) <= {0, 9 * number_bytes}
    vectors_fit = set(vector_sizes) <= {0, 3 * n_atoms * number_bytes}
    if number_bytes not in _DTYPES or any(unused_sizes) or not matrices_fit or not vectors_fit:
        return None

    body = _TIME_OFFSET + 2 * number_bytes  # after the time and lambda
    return _TrrLayout(
        size=body + sum(block_sizes),
        box=body if has_box else 0,
        positions=body + sum(matrix_sizes) if has_positions else 0,
        dtype=_DTYPES[number_bytes],
        n_atoms=n_atoms,
    )
