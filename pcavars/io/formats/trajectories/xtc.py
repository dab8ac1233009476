"""The frames of an XTC file: where they start, and the chosen atoms of chosen frames.

A frame is big-endian: magic number, atoms, step, time, box (9 floats), atoms again. Up to nine atoms follow as plain
floats. More are packed: precision, the smallest and largest integer coordinates (3 + 3), the first small-step size,
a byte count, and that many bytes padded to a multiple of four.
"""

import ctypes
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.formats.trajectories.damage import cut_short, damage_error, first_hole, hole_error
from pcavars.io.formats.trajectories.records import fill, prefetch
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, third_party

_MAGIC = 1995
_MAGIC_LARGE = 2023  # 64-bit byte counts, for systems of over 300 million atoms
_PLAIN_HEADER, _PACKED_HEADER, _MOST_PLAIN_ATOMS = 56, 92, 9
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
_MOST_BYTES_AN_ATOM = 13  # three 32-bit numbers and six bits of flags
_LONGEST_RUN = 11  # atoms packed together
_DECODER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, *[ctypes.c_int64] * 3)
_DECODER_SOURCE = Path(__file__).with_name("xtc_decode.py")
_DAMAGED, _UNKNOWN = 1, 2  # its status of a frame


class XtcIndex(NamedTuple):
    path: Path
    n_atoms: int
    offsets: Ints  # (frames + 1,): where each frame starts, and where the last ends
    times: Floats  # (frames,) in ps
    resolution: float  # nm: the step of the first frame's packed coordinates, else zero
    damage: str  # what is wrong after these frames


def index_frames(path: Path) -> XtcIndex:
    """Hop from header to header, to the end or to the first damage."""
    size = path.stat().st_size
    offsets, n_atoms, damage = [0], 0, ""
    times: list[float] = []
    with path.open("rb", buffering=0) as file:
        while (start := offsets[-1]) < size:
            frame = len(offsets) - 1
            file.seek(start)
            header = file.read(_PACKED_HEADER).ljust(_PACKED_HEADER, b"\0")
            magic, atoms, time, again, length = struct.unpack(">ii4xf36xi32xI", header)
            if magic == _MAGIC_LARGE and frame == 0:
                raise PcavarsError(
                    f"{path} has the 64-bit XTC layout, which neither pcavars nor MDAnalysis reads. Write only "
                    "the atoms that you need to a new file, with gmx trjconv"
                )
            end = start + (_PLAIN_HEADER + 12 * atoms if atoms <= _MOST_PLAIN_ATOMS else _PACKED_HEADER + length)
            end += -end % 4
            if size - start >= _PLAIN_HEADER and (magic != _MAGIC or not 0 < atoms == again == (n_atoms or atoms)):
                damage = f"{path}: frame {frame} (byte {start}) does not start like an XTC frame"
                del offsets[max(frame, 1) :], times[-1:]  # the damage may begin in the frame before
                break
            if end > size or size - start < _PLAIN_HEADER:
                damage = cut_short(path, frame)
                break
            n_atoms = atoms
            offsets.append(end)
            times.append(time)
        file.seek(_PLAIN_HEADER)
        (precision,) = struct.unpack(">f", file.read(4)) if n_atoms > _MOST_PLAIN_ATOMS else (0.0,)
    return XtcIndex(path, n_atoms, np.array(offsets), np.array(times), 1 / precision if precision > 0 else 0.0, damage)


def read_frames(index: XtcIndex, frames: Ints, atoms: Ints) -> tuple[Floats, Floats, Floats]:
    """Times (T,) in ps, positions (T, n, 3) and boxes (T, 3, 3) in nm. Bytes after the last atom stay unread."""
    wanted, slots = np.unique(atoms.astype(np.int64), return_inverse=True)
    headers, positions, unknown = _decoded(index, frames, wanted)
    if len(unknown):
        from MDAnalysis.lib.formats.libmdaxdr import XTCFile

        # That decoder trusts its input, so first walk these frames to their last atom.
        _decoded(index, frames[unknown], np.array([index.n_atoms - 1]))
        with third_party(f"cannot read {index.path}"), XTCFile(str(index.path)) as file:
            file.set_offsets(index.offsets[:-1])
            for row in unknown:
                file.seek(frames[row])
                positions[row] = file.read().x[wanted]
    if not np.array_equal(wanted, atoms):
        positions = positions[:, slots]
    return headers["time"].astype(np.float32), positions, headers["box"].astype(float)


def _decoded(index: XtcIndex, frames: Ints, wanted: Ints) -> tuple[Table, Floats, Ints]:
    """Headers, positions, and the rows left unfilled because their numbers are too wide for our decoder."""
    needed = _PACKED_HEADER + _MOST_BYTES_AN_ATOM * (int(wanted[-1]) + 1 + _LONGEST_RUN)
    sizes = np.minimum(index.offsets[frames + 1] - index.offsets[frames], needed)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    buffer = _read_spans(index.path, index.offsets[frames], starts)
    headers = buffer[starts[:-1, None] + np.arange(_PACKED_HEADER)].view(_HEADER)[:, 0]
    if index.n_atoms <= _MOST_PLAIN_ATOMS:
        floats = buffer[starts[:-1, None] + _PLAIN_HEADER + np.arange(12 * index.n_atoms)].view(">f4")
        return headers, floats.reshape(len(frames), -1, 3)[:, wanted].astype(float), frames[:0]

    if (hole := first_hole(buffer[: starts[-1]])) is not None:  # zeros can pass for atoms
        raise hole_error(index.path, frames[np.searchsorted(starts, hole, "right") - 1])
    packing = headers["packing"].astype(np.int64)
    packing[:, 7] = np.minimum(packing[:, 7], sizes - _PACKED_HEADER)
    positions = np.empty((len(frames), len(wanted), 3))
    bodies, precisions = starts[:-1] + _PACKED_HEADER, headers["precision"].astype(float)
    status = np.empty(len(frames), np.int64)
    arrays = buffer, bodies.astype(np.int64), np.ascontiguousarray(packing), precisions, wanted, positions, status
    _decode([array.reshape(-1) for array in arrays], len(frames), index.n_atoms, len(wanted))
    for frame in frames[status == _DAMAGED]:
        raise damage_error(f"{index.path}: the coordinates of frame {frame} are damaged", frame)
    return headers, positions, np.flatnonzero(status == _UNKNOWN)


def _decode(arrays: list[Any], *counts: int) -> None:
    from pcavars.support.native import native_address

    if address := native_address(_DECODER_SOURCE, _compile_for_pointers):
        _DECODER(address)(*(array.ctypes.data for array in arrays), *counts)
    else:
        from pcavars.io.formats.trajectories.xtc_decode import decode_arrays  # loads Numba

        decode_arrays(*arrays, *counts)


def _compile_for_pointers() -> Any:
    from pcavars.io.formats.trajectories.xtc_decode import compile_for_pointers  # loads Numba

    return compile_for_pointers()


def _read_spans(path: Path, offsets: Ints, starts: Ints) -> np.ndarray[tuple[int], np.dtype[np.uint8]]:
    """The file's bytes from each offset, laid end to end at `starts`, with zeros behind for reads of a whole word."""
    buffer = np.empty(starts[-1] + _PACKED_HEADER, np.uint8)
    buffer[starts[-1] :] = 0
    breaks = np.flatnonzero(np.diff(offsets) != np.diff(starts[:-1])) + 1  # adjacent frames take one read
    spans = [[part.data] for part in np.split(buffer[: starts[-1]], starts[breaks])]
    with path.open("rb", buffering=0) as file:
        prefetch(file, offsets, np.diff(starts))
        fill(file, spans, offsets[np.append(0, breaks)].tolist(), int(starts[-1]))
    return buffer


class XtcFile:
    """A `FrameFile`."""

    def __init__(self, path: Path) -> None:
        self.index = index_frames(path)
        self.n_atoms, self.n_frames, self.damage = self.index.n_atoms, len(self.index.times), self.index.damage
        self.times: Floats | None = self.index.times

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        return read_frames(self.index, frames, atoms)[1:]
