"""DCD trajectories of CHARMM, NAMD, OpenMM, LAMMPS, CP2K and cpptraj: Fortran records, each between its lengths.

Three records open the file: "CORD" with 20 control numbers, the titles, and the atom count. A frame is an optional
unit cell of six doubles, then all x, all y and all z in Angstrom.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pcavars.geometry.periodic import box_vectors
from pcavars.io.formats.trajectories.damage import cut_short, damage_error, refuse_holes
from pcavars.io.formats.trajectories.records import Field, UnknownVariantError, in_double, read_fields
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM

_AKMA, _FEMTOSECOND = 0.04888821, 0.001  # ps
_CONTROL_BYTES, _CELL_BYTES, _MOST_TITLE_BYTES = 84, 48, 1 << 20
_MARKERS = (("<", 4), (">", 4), ("<", 8), (">", 8))  # the byte order, and the bytes of a record's length
_LENGTHS, _ANGLES = [0, 2, 5], [4, 3, 1]  # their places in a cell
_SHAPE_VERSION = 26  # of CHARMM; NAMD, VMD, OpenMM and LAMMPS all call themselves 24
_CPPTRAJ_VERSIONS = (21, 35)
_CP2K = re.compile(r"(?:created|generated) by CP2K", re.IGNORECASE)
# Converters know no time step. They write 1 in the file's unit, 1 fs or 1 ps; cpptraj wrote 0.001 until 2023.
_PLACEHOLDERS = (1, _FEMTOSECOND / _AKMA, 1 / _AKMA, 0.001)
_USUAL_COSINES = (0, 1 / 3, 1 / 2)  # of the angles of bricks, octahedra, dodecahedra and hexagonal prisms


class DcdHeader:
    """`doubt` says why its `interval` between frames is not in ps, and is empty if it is."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            opening = file.read(12)
            self.order, self.marker = next(filter(lambda form: opening.startswith(_opening(*form)), _MARKERS), ("", 0))
            if not self.marker:
                raise UnknownVariantError
            file.seek(0)
            start, titles, count = (self._record(file, path) for _ in range(3))
            self.size = file.tell()
        if len(count) != 4:
            raise UnknownVariantError
        control = struct.unpack(f"{self.order}4x20i", start)
        is_charmm = control[19] != 0  # else X-PLOR, which has no cell and a time step in double precision
        (delta,) = struct.unpack_from(self.order + ("f" if is_charmm else "d"), start, 40)
        (self.n_atoms,) = struct.unpack(f"{self.order}i", count)
        self.has_cell = is_charmm and control[10] != 0
        self.is_plain = control[8] == 0 and not (is_charmm and (control[11] or control[12]))  # no fixed atoms, no 4D
        self.version = control[19]
        title = titles[4:].decode("latin-1")
        # Under a title of the user's, cpptraj lacks CHARMM's leading star and its count of degrees of freedom.
        is_like_cpptraj = self.version in _CPPTRAJ_VERSIONS and not control[7] and not title.startswith("*")
        self.is_cpptraj = "Cpptraj" in title or is_like_cpptraj
        first_step, stride = control[1:3]
        unit = _FEMTOSECOND if _CP2K.search(title) else _AKMA
        self.interval = delta * stride * unit
        self.start = first_step * delta * unit
        self.doubt = _doubt(title, delta, first_step, stride)

    def times(self, n_frames: int) -> Floats | None:
        return None if self.doubt else self.start + self.interval * np.arange(n_frames)

    def _record(self, file: BinaryIO, path: Path) -> bytes:
        length = int.from_bytes(file.read(self.marker), "little" if self.order == "<" else "big")
        if length > _MOST_TITLE_BYTES:
            raise UnknownVariantError
        content = file.read(length + self.marker)
        if len(content) < length + self.marker:
            raise PcavarsError(f"{path} ends inside its DCD header")
        return content[:length]


class DcdFile:
    """A `FrameFile`. Frames are counted by the file's size, since a killed run leaves the header's count behind."""

    def __init__(self, path: Path) -> None:
        self.path, self.header = path, DcdHeader(path)
        self.n_atoms = self.header.n_atoms
        if not self.header.is_plain or self.n_atoms <= 0:
            raise UnknownVariantError
        self.cell_bytes = (_CELL_BYTES + 2 * self.header.marker) * self.header.has_cell
        self.axis_bytes = 4 * self.n_atoms + 2 * self.header.marker
        self.frame_bytes = self.cell_bytes + 3 * self.axis_bytes
        self.n_frames, rest = divmod(path.stat().st_size - self.header.size, self.frame_bytes)
        self.damage = cut_short(path, self.n_frames) if rest else ""
        self.times = self.header.times(self.n_frames)
        if self.header.is_cpptraj and self.header.version >= _SHAPE_VERSION and self.header.has_cell and self.n_frames:
            self._warn_of_ambiguous_cell()

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        order, marker = self.header.order, self.header.marker
        starts = self.header.size + self.frame_bytes * frames.astype(np.int64)
        places = self.cell_bytes + marker + 4 * atoms.astype(np.int64)[:, None] + self.axis_bytes * np.arange(3)
        of_atoms = Field(places, f"{order}f4")
        lengths, positions, cells = read_fields(
            self.path,
            starts,
            Field.in_a_row(self.cell_bytes, f"{order}i{marker}", 1),
            of_atoms,
            Field.in_a_row(marker, f"{order}f8", 6 * self.header.has_cell),
        )
        for frame in frames[lengths[:, 0] != 4 * self.n_atoms]:
            fault = f"{self.path}: frame {frame} (from 0) does not start like a DCD frame of {self.n_atoms} atoms"
            raise damage_error(fault, frame - 1)  # the damage may begin in the frame before
        refuse_holes(self.path, frames, starts, self.header.size, of_atoms, positions)
        boxes = ANGSTROM * _boxes(in_double(cells), self.header) if self.header.has_cell else None
        return in_double(positions, ANGSTROM), boxes

    def _warn_of_ambiguous_cell(self) -> None:
        """cpptraj writes cosines or a shape matrix under one version number, so small terms can be either."""
        field = Field.in_a_row(self.header.marker, f"{self.header.order}f8", 6)
        terms = np.abs(in_double(read_fields(self.path, np.array([self.header.size]), field)[0][0, _ANGLES]))
        if (terms <= 1).all() and (np.abs(terms[:, None] - _USUAL_COSINES).min(axis=1) > 1e-4).any():
            warn(
                f"{self.path}: cpptraj does not record whether a cell holds cosines or CHARMM's shape matrix, and this "
                "one can be either. It is read as cosines. If the run was CHARMM's, use the file that CHARMM wrote"
            )


def _opening(order: str, marker: int) -> bytes:
    return _CONTROL_BYTES.to_bytes(marker, "little" if order == "<" else "big") + b"CORD"


def _doubt(title: str, delta: float, first_step: int, stride: int) -> str:
    if "LAMMPS" in title:
        return "LAMMPS writes its time step in a unit that the file does not name"
    is_step = 0 < delta * stride < np.inf
    if _CP2K.search(title):
        # An optimisation has 0 there, or under the old title the number of its first step.
        is_iteration = "GENERATED BY" in title and delta == first_step
        return "" if is_step and not is_iteration else "CP2K wrote no time step that is surely one of dynamics"
    if not is_step or (stride == 1 and np.isclose(delta, _PLACEHOLDERS, rtol=1e-5).any()):
        return "its time step is a converter's placeholder"
    return ""


def _boxes(cells: Floats, header: DcdHeader) -> Floats:
    """From a, gamma, b, beta, alpha, c, with the angles in degrees or as cosines; or from CHARMM's shape matrix."""
    lengths, angles = cells[:, _LENGTHS], cells[:, _ANGLES]
    are_small = (np.abs(angles) <= 1).all(axis=1, keepdims=True)
    are_degrees = ((angles > 0) & (angles < 180)).all(axis=1, keepdims=True)
    if header.is_cpptraj and header.version < _SHAPE_VERSION and not are_small.all():
        return box_vectors(cells[:, :3], cells[:, 3:])  # its order since 2024
    # A shape matrix is symmetric, and its rows are the box's edges in the frame of the coordinates.
    has_shape = (header.version >= _SHAPE_VERSION) & (angles != 90).all(axis=1, keepdims=True)
    are_cosines = are_small & (~has_shape | header.is_cpptraj)
    is_shape = ~are_cosines & (has_shape | ~are_degrees)
    with np.errstate(all="ignore"):  # of the readings that do not apply
        upright = box_vectors(lengths, np.where(are_cosines, 90 - np.degrees(np.arcsin(angles)), angles))
    return np.where(np.reshape(is_shape, (-1, 1, 1)), cells[:, [0, 1, 3, 1, 2, 4, 3, 4, 5]].reshape(-1, 3, 3), upright)
