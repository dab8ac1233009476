"""The frames of an XTC file: where they start, and the chosen atoms of chosen frames.

A frame is big-endian: magic number, atoms, step, time, box (9 floats), atoms again. Up to nine atoms follow as plain
floats. More are packed: precision, the smallest and largest integer coordinates (3 + 3), the first small-step size,
a byte count, and that many bytes padded to a multiple of four.
"""

import ctypes
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pcavars.io.formats.trajectories.damage import cut_short, damage_error, first_hole, hole_error
from pcavars.io.formats.trajectories.records import fill_buffers, prefetch
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, third_party

_MAGIC = 1995
_MAGIC_LARGE = 2023  # 64-bit byte counts, for systems of over 300 million atoms
_MOST_PLAIN_ATOMS = 9
_PLAIN_HEADER_BYTES = 56
_PACKED_HEADER_BYTES = 92
_HEADER = np.dtype(
    [
        ("magic", ">i4"),
        ("atoms", ">i4"),
        ("step", ">i4"),
        ("time", ">f4"),
        ("box", ">f4", (3, 3)),
        ("atoms_again", ">i4"),
        ("precision", ">f4"),
        ("packing", ">i4", 8),  # minimum (3), maximum (3), small-step size, byte count
    ]
)
_INDEXED_FIELDS = struct.Struct(">ii4xf36xi32xI")  # of that header: magic, atoms, time, atoms again, byte count
_BYTE_COUNT = 7  # its place in "packing"
_MOST_BYTES_AN_ATOM = 13  # three 32-bit numbers and six bits of flags
_LONGEST_RUN = 11  # atoms packed together
_DECODER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, *[ctypes.c_int64] * 3)
_DECODER_SOURCE = Path(__file__).with_name("xtc_decode.py")
# The decoder's status of a frame. Importing these from there would load Numba.
_DAMAGED = 1
_TOO_WIDE = 2


class XtcIndex(NamedTuple):
    """Where the whole frames of an XTC file lie.

    Attributes:
        path: the file.
        n_atoms: the atoms of each frame.
        offsets: (frames + 1,) the byte at which each frame starts, and that at which the last ends.
        times: (frames,) in ps.
        resolution: the step of the first frame's packed coordinates in nm; zero if they are not packed.
        damage: what is wrong after these frames; empty if the file ends there.
    """

    path: Path
    n_atoms: int
    offsets: Ints
    times: Floats
    resolution: float
    damage: str


class XtcFile:
    """An XTC trajectory whose frames can be read in any order, as `FrameFile` describes it."""

    def __init__(self, path: Path) -> None:
        self.index = index_frames(path)
        self.n_atoms = self.index.n_atoms
        self.n_frames = len(self.index.times)
        self.damage = self.index.damage
        self.times: Floats | None = self.index.times

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Read the positions (T, n, 3) of these atoms in these frames, and the boxes (T, 3, 3), in nm."""
        _, positions, boxes = read_frames(self.index, frames, atoms)
        return positions, boxes


def index_frames(path: Path) -> XtcIndex:
    """Find the frames of an XTC file by hopping from header to header, to the end or to the first damage."""
    file_size = path.stat().st_size
    offsets = [0]
    times: list[float] = []
    n_atoms = 0
    damage = ""
    with path.open("rb", buffering=0) as file:
        while (start := offsets[-1]) < file_size:
            frame = len(offsets) - 1
            file.seek(start)
            header = file.read(_PACKED_HEADER_BYTES).ljust(_PACKED_HEADER_BYTES, b"\0")
            magic, atoms, time, atoms_again, packed_bytes = _INDEXED_FIELDS.unpack(header)
            if magic == _MAGIC_LARGE and frame == 0:
                raise _large_layout_error(path)
            if atoms <= _MOST_PLAIN_ATOMS:
                end = start + _PLAIN_HEADER_BYTES + 12 * atoms
            else:
                end = start + _PACKED_HEADER_BYTES + packed_bytes
            end += -end % 4  # the padding

            has_header = file_size - start >= _PLAIN_HEADER_BYTES
            is_sound = magic == _MAGIC and 0 < atoms == atoms_again == (n_atoms or atoms)
            if has_header and not is_sound:
                damage = f"{path}: frame {frame} (byte {start}) does not start like an XTC frame"
                if frame > 0:  # the damage may begin in the frame before
                    offsets.pop()
                    times.pop()
                break
            if end > file_size or not has_header:
                damage = cut_short(path, frame)
                break
            n_atoms = atoms
            offsets.append(end)
            times.append(time)
        resolution = _read_resolution(file, n_atoms)
    return XtcIndex(path, n_atoms, np.array(offsets), np.array(times), resolution, damage)


def read_frames(index: XtcIndex, frames: Ints, atoms: Ints) -> tuple[Floats, Floats, Floats]:
    """Read these atoms in these frames of an XTC file. A frame's bytes after the last of these atoms stay unread.

    Return the times (T,) in ps, and the positions (T, n, 3) and the boxes (T, 3, 3) in nm.
    """
    wanted, slots = np.unique(atoms.astype(np.int64), return_inverse=True)
    headers, positions, unfilled_rows = _decoded(index, frames, wanted)
    if len(unfilled_rows):
        _decode_with_mdanalysis(index, frames, wanted, unfilled_rows, positions)
    if not np.array_equal(wanted, atoms):
        positions = positions[:, slots]
    return headers["time"].astype(np.float32), positions, headers["box"].astype(float)


def _large_layout_error(path: Path) -> PcavarsError:
    """Make the error for an XTC file with 64-bit byte counts."""
    return PcavarsError(
        f"{path} has the 64-bit XTC layout, which neither pcavars nor MDAnalysis reads. Write only "
        "the atoms that you need to a new file, with gmx trjconv"
    )


def _read_resolution(file: BinaryIO, n_atoms: int) -> float:
    """Read the step in nm of the first frame's packed coordinates from an open XTC file; zero if it has none."""
    if n_atoms <= _MOST_PLAIN_ATOMS:
        return 0.0
    file.seek(_PLAIN_HEADER_BYTES)
    (precision,) = struct.unpack(">f", file.read(4))
    if precision > 0:
        return 1 / precision
    return 0.0


def _decoded(index: XtcIndex, frames: Ints, wanted: Ints) -> tuple[Table, Floats, Ints]:
    """Read and decode the atoms `wanted`, whose indices rise, in these frames of an XTC file.

    Return the frames' headers (T,), the positions (T, n, 3) in nm, and the rows of those that are left unfilled
    because their numbers are too wide for our decoder.
    """
    most_bytes_needed = _PACKED_HEADER_BYTES + _MOST_BYTES_AN_ATOM * (int(wanted[-1]) + 1 + _LONGEST_RUN)
    sizes = np.minimum(index.offsets[frames + 1] - index.offsets[frames], most_bytes_needed)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    buffer = _read_spans(index.path, index.offsets[frames], starts)
    headers = buffer[starts[:-1, None] + np.arange(_PACKED_HEADER_BYTES)].view(_HEADER)[:, 0]
    if index.n_atoms <= _MOST_PLAIN_ATOMS:
        floats = buffer[starts[:-1, None] + _PLAIN_HEADER_BYTES + np.arange(12 * index.n_atoms)].view(">f4")
        return headers, floats.reshape(len(frames), -1, 3)[:, wanted].astype(float), frames[:0]

    hole = first_hole(buffer[: starts[-1]])
    if hole is not None:  # zeros can pass for atoms
        raise hole_error(index.path, frames[np.searchsorted(starts, hole, "right") - 1])
    packing = np.ascontiguousarray(headers["packing"].astype(np.int64))
    packing[:, _BYTE_COUNT] = np.minimum(packing[:, _BYTE_COUNT], sizes - _PACKED_HEADER_BYTES)
    body_starts = (starts[:-1] + _PACKED_HEADER_BYTES).astype(np.int64)
    precisions = headers["precision"].astype(float)
    positions = np.empty((len(frames), len(wanted), 3))
    status = np.empty(len(frames), np.int64)
    arrays = (buffer, body_starts, packing, precisions, wanted, positions, status)
    _run_decoder([array.reshape(-1) for array in arrays], len(frames), index.n_atoms, len(wanted))

    damaged = frames[status == _DAMAGED]
    if len(damaged):
        raise damage_error(f"{index.path}: the coordinates of frame {damaged[0]} are damaged", damaged[0])
    return headers, positions, np.flatnonzero(status == _TOO_WIDE)


def _decode_with_mdanalysis(index: XtcIndex, frames: Ints, wanted: Ints, rows: Ints, positions: Floats) -> None:
    """Fill these `rows` of `positions` (T, n, 3) with the atoms `wanted` of `frames` (T,), by MDAnalysis's decoder."""
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    # That decoder trusts its input, so first walk these frames to their last atom, which raises at any damage.
    _decoded(index, frames[rows], np.array([index.n_atoms - 1]))
    with third_party(f"cannot read {index.path}"), XTCFile(str(index.path)) as file:
        file.set_offsets(index.offsets[:-1])
        for row in rows:
            file.seek(frames[row])
            positions[row] = file.read().x[wanted]


def _run_decoder(arrays: list[Any], *counts: int) -> None:
    """Call the compiled XTC decoder: as stored machine code where that is possible, and else through Numba.

    The flat `arrays`, of which the last two are filled, and the `counts` go to `xtc_decode._decode_frames`.
    """
    from pcavars.support.native import native_address

    address = native_address(_DECODER_SOURCE, _compile_for_pointers)
    if address:
        _DECODER(address)(*(array.ctypes.data for array in arrays), *counts)
    else:
        from pcavars.io.formats.trajectories.xtc_decode import decode_arrays  # loads Numba

        decode_arrays(*arrays, *counts)


def _compile_for_pointers() -> Any:
    """Compile the XTC decoder as a C function, and return Numba's object for it."""
    from pcavars.io.formats.trajectories.xtc_decode import compile_for_pointers  # loads Numba

    return compile_for_pointers()


def _read_spans(path: Path, offsets: Ints, starts: Ints) -> np.ndarray[tuple[int], np.dtype[np.uint8]]:
    """Read T spans of a file end to end into one buffer, with zeros behind them for reads of a whole word.

    Span t begins at the byte `offsets[t]` of the file, and fills the buffer from `starts[t]` to `starts[t + 1]`.
    """
    total_bytes = int(starts[-1])
    buffer = np.empty(total_bytes + _PACKED_HEADER_BYTES, np.uint8)
    buffer[total_bytes:] = 0
    after_gaps = np.flatnonzero(np.diff(offsets) != np.diff(starts[:-1])) + 1  # adjacent frames take one read
    parts = [[part.data] for part in np.split(buffer[:total_bytes], starts[after_gaps])]
    with path.open("rb", buffering=0) as file:
        prefetch(file, offsets, np.diff(starts))
        fill_buffers(file, parts, offsets[np.append(0, after_gaps)].tolist(), total_bytes)
    return buffer
