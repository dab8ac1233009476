"""DCD trajectories of CHARMM, NAMD, OpenMM and LAMMPS: Fortran records, each between two copies of its length.

Three records open the file: "CORD" with 20 control numbers, the titles, and the atom count. A frame is an optional
unit cell of six doubles, then all x, all y and all z in Angstrom.
"""

import struct
from pathlib import Path

import numpy as np

from pcavars.formats.records import Field, UnknownVariantError, cut_file_error, in_double, read_fields
from pcavars.geometry.periodic import box_vectors
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError
from pcavars.support.units import ANGSTROM

_AKMA = 0.04888821  # ps
_CONTROL_BYTES, _CELL_BYTES, _MOST_TITLE_BYTES = 84, 48, 1 << 20
_SHAPE_VERSION = 26  # of CHARMM; NAMD, VMD, OpenMM and LAMMPS all call themselves 24


class DcdHeader:
    """`doubt` says why its `interval` between frames is not in ps, and is empty if it is."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            start = file.read(_CONTROL_BYTES + 12)
            self.order = "<" if start[:4] == struct.pack("<i", _CONTROL_BYTES) else ">"
            if len(start) < _CONTROL_BYTES + 12 or start[:8] != struct.pack(f"{self.order}i", _CONTROL_BYTES) + b"CORD":
                raise UnknownVariantError  # 64-bit record lengths, for one
            *control, _, title_bytes = struct.unpack(f"{self.order}22i", start[8:])
            if not 0 <= title_bytes < _MOST_TITLE_BYTES:
                raise UnknownVariantError
            rest = file.read(title_bytes + 16)
        if len(rest) < title_bytes + 16:
            raise PcavarsError(f"{path} ends inside its DCD header")
        is_charmm = control[19] != 0  # else X-PLOR, which has no cell and a time step in double precision
        (delta,) = struct.unpack_from(self.order + ("f" if is_charmm else "d"), start, 44)
        (self.n_atoms,) = struct.unpack_from(f"{self.order}i", rest, title_bytes + 8)
        self.size = len(start) + len(rest)
        self.has_cell = is_charmm and control[10] != 0
        self.is_plain = control[8] == 0 and not (is_charmm and (control[11] or control[12]))  # no fixed atoms, no 4D
        self.version = control[19]
        self.lists_lengths_first = self.version < 22 and b"Cpptraj" in rest[:title_bytes]  # a, b, c, then the angles
        first_step, stride = control[1:3]
        self.interval = delta * stride * _AKMA
        self.start = first_step * delta * _AKMA
        self.doubt = _doubt(rest[:title_bytes].decode("latin-1"), delta, stride)

    def times(self, n_frames: int) -> Floats | None:
        return None if self.doubt else self.start + self.interval * np.arange(n_frames)


class DcdFile:
    """A `FrameFile`. Frames are counted by the file's size, since a killed run leaves the header's count behind."""

    def __init__(self, path: Path) -> None:
        self.path, self.header = path, DcdHeader(path)
        self.n_atoms = self.header.n_atoms
        if not self.header.is_plain or self.n_atoms <= 0:
            raise UnknownVariantError
        self.cell_bytes = (_CELL_BYTES + 8) * self.header.has_cell
        self.axis_bytes = 4 * self.n_atoms + 8
        self.frame_bytes = self.cell_bytes + 3 * self.axis_bytes
        self.n_frames, rest = divmod(path.stat().st_size - self.header.size, self.frame_bytes)
        if rest:
            raise cut_file_error(path, self.n_frames)
        self.times = self.header.times(self.n_frames)

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        order, starts = self.header.order, self.header.size + self.frame_bytes * frames.astype(np.int64)
        places = self.cell_bytes + 4 + 4 * atoms.astype(np.int64)[:, None] + self.axis_bytes * np.arange(3)
        lengths, positions, cells = read_fields(
            self.path,
            starts,
            Field.in_a_row(self.cell_bytes, f"{order}i4", 1),
            Field(places, f"{order}f4"),
            Field.in_a_row(4, f"{order}f8", 6 * self.header.has_cell),
        )
        for frame in frames[lengths[:, 0] != 4 * self.n_atoms]:
            raise PcavarsError(
                f"{self.path}: frame {frame} (from 0) does not start like a DCD frame of {self.n_atoms} atoms"
            )
        boxes = ANGSTROM * _boxes(in_double(cells), self.header) if self.header.has_cell else None
        return in_double(positions, ANGSTROM), boxes


def _doubt(titles: str, delta: float, stride: int) -> str:
    if "LAMMPS" in titles:
        return "LAMMPS writes its time step in a unit that the file does not name"
    # Converters know no time step. They write 1 in the file's unit, 1 fs, or 1 ps.
    is_placeholder = stride == 1 and any(np.isclose(delta, value, rtol=1e-5) for value in (1, 0.001 / _AKMA, 1 / _AKMA))
    if is_placeholder or not 0 < delta * stride < np.inf:
        return "its time step is a converter's placeholder"
    return ""


def _boxes(cells: Floats, header: DcdHeader) -> Floats:
    """From a, gamma, b, beta, alpha, c, with the angles in degrees or as cosines; or from CHARMM's shape matrix."""
    if header.lists_lengths_first:
        return box_vectors(cells[:, :3], cells[:, 3:])
    lengths, angles = cells[:, [0, 2, 5]], cells[:, [4, 3, 1]]
    are_cosines = (np.abs(angles) <= 1).all(axis=1, keepdims=True)
    are_degrees = ((angles > 0) & (angles < 180)).all(axis=1, keepdims=True)
    # A shape matrix is symmetric, and its rows are the box's edges in the frame of the coordinates.
    has_shape = (header.version >= _SHAPE_VERSION) & (angles != 90).all(axis=1, keepdims=True)
    is_shape = ~are_cosines & (has_shape | ~are_degrees)
    with np.errstate(all="ignore"):  # of the readings that do not apply
        upright = box_vectors(lengths, np.where(are_cosines, 90 - np.degrees(np.arcsin(angles)), angles))
    return np.where(np.reshape(is_shape, (-1, 1, 1)), cells[:, [0, 1, 3, 1, 2, 4, 3, 4, 5]].reshape(-1, 3, 3), upright)
