"""DCD trajectories of CHARMM, NAMD, OpenMM, LAMMPS, CP2K and cpptraj: Fortran records, each between its lengths.

Three records open the file: "CORD" with 20 control numbers, the titles, and the atom count. A frame is an optional
unit cell of six doubles, then all x, all y and all z in Angstrom.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import numpy as np

from pcavars.geometry.periodic import box_vectors
from pcavars.io.formats.trajectories.damage import cut_short, damage_error, refuse_holes
from pcavars.io.formats.trajectories.records import Field, UnknownVariantError, in_double, read_fields
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM

_AKMA = 0.04888821  # CHARMM's unit of time, in ps
_FEMTOSECOND = 0.001  # in ps
_CONTROL_BYTES = 84
_TIME_STEP_OFFSET = 40  # in the record of the control numbers
_CELL_BYTES = 48
_MOST_TITLE_BYTES = 1 << 20
_RECORD_FORMS = (("<", 4), (">", 4), ("<", 8), (">", 8))  # the byte order, and the bytes of a record's length
_BYTE_ORDERS: dict[str, Literal["little", "big"]] = {"<": "little", ">": "big"}
# Where each of these stands among the six numbers of a cell.
_CELL_LENGTHS = [0, 2, 5]
_CELL_ANGLES = [4, 3, 1]
_CELL_SHAPE_MATRIX = [0, 1, 3, 1, 2, 4, 3, 4, 5]
_FIRST_SHAPE_VERSION = 26  # of CHARMM; NAMD, VMD, OpenMM and LAMMPS all call themselves 24
_CPPTRAJ_VERSIONS = (21, 35)
_CP2K_TITLE = re.compile(r"(?:created|generated) by CP2K", re.IGNORECASE)
# Converters know no time step. They write 1 in the file's unit, 1 fs or 1 ps; cpptraj wrote 0.001 until 2023.
_PLACEHOLDER_STEPS = (1, _FEMTOSECOND / _AKMA, 1 / _AKMA, 0.001)
_USUAL_COSINES = (0, 1 / 3, 1 / 2)  # of the angles of bricks, octahedra, dodecahedra and hexagonal prisms


class _DcdControls(NamedTuple):
    """Those of the 20 control numbers of a DCD header that matter to a reader.

    Attributes:
        first_step: the MD step of the first frame.
        stride: the MD steps between frames.
        degrees_of_freedom: their count, which CHARMM writes and cpptraj does not.
        n_fixed: the count of fixed atoms, which only the first frame holds.
        has_cell, has_fourth_axis, has_charges: not zero if the frames of a file in CHARMM's layout hold these.
        version: the version of CHARMM that the writer claims; zero in X-PLOR's layout.
    """

    first_step: int
    stride: int
    degrees_of_freedom: int
    n_fixed: int
    has_cell: int
    has_fourth_axis: int
    has_charges: int
    version: int

    @classmethod
    def unpack(cls, record: bytes, order: str) -> "_DcdControls":
        """Read them from the first record of a DCD file, whose byte `order` is "<" or ">"."""
        numbers = struct.unpack(f"{order}4x20i", record)
        return cls(
            first_step=numbers[1],
            stride=numbers[2],
            degrees_of_freedom=numbers[7],
            n_fixed=numbers[8],
            has_cell=numbers[10],
            has_fourth_axis=numbers[11],
            has_charges=numbers[12],
            version=numbers[19],
        )


class DcdHeader:
    """The three records that open a DCD file.

    Attributes:
        order: the byte order, "<" or ">".
        marker_bytes: the size of the length that stands before and after each record.
        size: the bytes of the header.
        controls: its control numbers.
        n_atoms: the atoms of the system.
        has_cell: whether each frame starts with a unit cell.
        is_plain: whether each frame holds x, y and z of all atoms, and nothing more of them.
        is_cpptraj: whether cpptraj seems to have written the file.
        start, interval: the time of the first frame, and the time between frames, in ps.
        doubt: why those times may not be in ps; empty if they are.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.order, self.marker_bytes = _record_form(file.read(12))
            file.seek(0)
            control_record = self._read_record(file, path)
            title_record = self._read_record(file, path)
            count_record = self._read_record(file, path)
            self.size = file.tell()
        if len(count_record) != 4:
            raise UnknownVariantError
        (self.n_atoms,) = struct.unpack(f"{self.order}i", count_record)
        title = title_record[4:].decode("latin-1")

        self.controls = controls = _DcdControls.unpack(control_record, self.order)
        is_charmm = controls.version != 0  # else X-PLOR, which has no cell and a time step in double precision
        self.has_cell = is_charmm and controls.has_cell != 0
        has_further_blocks = is_charmm and (controls.has_fourth_axis != 0 or controls.has_charges != 0)
        self.is_plain = controls.n_fixed == 0 and not has_further_blocks
        self.is_cpptraj = _is_from_cpptraj(title, controls)

        step_type = "f" if is_charmm else "d"
        (time_step,) = struct.unpack_from(self.order + step_type, control_record, _TIME_STEP_OFFSET)
        time_unit = _FEMTOSECOND if _CP2K_TITLE.search(title) else _AKMA
        self.interval = time_step * controls.stride * time_unit
        self.start = controls.first_step * time_step * time_unit
        self.doubt = _doubt_about_times(title, time_step, controls)

    def times(self, n_frames: int) -> Floats | None:
        """Return the times of the first `n_frames` frames in ps, or None if the header's time step is in doubt."""
        if self.doubt:
            return None
        return self.start + self.interval * np.arange(n_frames)

    def record_bytes(self, content_bytes: int) -> int:
        """Return the size of a Fortran record with this much content, including the lengths before and after it."""
        return content_bytes + 2 * self.marker_bytes

    @property
    def cell_bytes(self) -> int:
        """The size of the record that holds a frame's unit cell; zero if the frames have none."""
        if not self.has_cell:
            return 0
        return self.record_bytes(_CELL_BYTES)

    def _read_record(self, file: BinaryIO, path: Path) -> bytes:
        """Read the next Fortran record of the header from the open file `path`, and return its content."""
        length = int.from_bytes(file.read(self.marker_bytes), _BYTE_ORDERS[self.order])
        if length > _MOST_TITLE_BYTES:
            raise UnknownVariantError
        content = file.read(length + self.marker_bytes)
        if len(content) < length + self.marker_bytes:
            raise PcavarsError(f"{path} ends inside its DCD header")
        return content[:length]


class DcdFile:
    """A DCD trajectory whose frames can be read in any order, as `FrameFile` describes it.

    Frames are counted by the file's size, since a killed run leaves the header's count behind.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = header = DcdHeader(path)
        self.n_atoms = header.n_atoms
        if not header.is_plain or self.n_atoms <= 0:
            raise UnknownVariantError
        self.axis_bytes = header.record_bytes(4 * self.n_atoms)
        self.frame_bytes = header.cell_bytes + 3 * self.axis_bytes
        self.n_frames, spare_bytes = divmod(path.stat().st_size - header.size, self.frame_bytes)
        self.damage = cut_short(path, self.n_frames) if spare_bytes else ""
        self.times = header.times(self.n_frames)
        if header.is_cpptraj and header.controls.version >= _FIRST_SHAPE_VERSION and header.has_cell and self.n_frames:
            self._warn_of_ambiguous_cell()

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Read the positions (T, n, 3) of these atoms in these frames, and the boxes (T, 3, 3) or None, in nm."""
        header = self.header
        starts = header.size + self.frame_bytes * frames.astype(np.int64)
        x_places = header.cell_bytes + header.marker_bytes + 4 * atoms.astype(np.int64)
        position_field = Field(x_places[:, None] + self.axis_bytes * np.arange(3), f"{header.order}f4")
        length_field = Field.in_a_row(header.cell_bytes, f"{header.order}i{header.marker_bytes}", 1)
        lengths, positions, cells = read_fields(self.path, starts, length_field, position_field, self._cell_field())

        self._refuse_shifted_frames(frames, lengths[:, 0])
        refuse_holes(self.path, frames, starts, header.size, position_field, positions)
        if not header.has_cell:
            return in_double(positions, ANGSTROM), None
        return in_double(positions, ANGSTROM), ANGSTROM * _boxes_from_cells(in_double(cells), header)

    def _cell_field(self) -> Field:
        """Return where the six numbers of the unit cell lie in a frame. The field is empty if there is no cell."""
        count = 6 if self.header.has_cell else 0
        return Field.in_a_row(self.header.marker_bytes, f"{self.header.order}f8", count)

    def _refuse_shifted_frames(self, frames: Ints, record_lengths: Ints) -> None:
        """Raise unless the `record_lengths` (T,), which stand before the x of these frames, fit the atom count."""
        shifted = frames[record_lengths != 4 * self.n_atoms]
        if len(shifted):
            frame = shifted[0]
            fault = f"{self.path}: frame {frame} (from 0) does not start like a DCD frame of {self.n_atoms} atoms"
            raise damage_error(fault, frame - 1)  # the damage may begin in the frame before

    def _warn_of_ambiguous_cell(self) -> None:
        """Warn if the first cell can hold cosines or a shape matrix. cpptraj writes both under one version number."""
        (cells,) = read_fields(self.path, np.array([self.header.size]), self._cell_field())
        terms = np.abs(in_double(cells[0, _CELL_ANGLES]))
        if not (terms <= 1).all():  # then they are no cosines
            return
        distances_to_usual = np.abs(terms[:, None] - _USUAL_COSINES).min(axis=1)
        if (distances_to_usual > 1e-4).any():
            warn(
                f"{self.path}: cpptraj does not record whether a cell holds cosines or CHARMM's shape matrix, and this "
                "one can be either. It is read as cosines. If the run was CHARMM's, use the file that CHARMM wrote"
            )


def _record_form(opening: bytes) -> tuple[str, int]:
    """Tell from a DCD file's first bytes its byte order, "<" or ">", and how many bytes a record's length takes."""
    for order, marker_bytes in _RECORD_FORMS:
        if opening.startswith(_CONTROL_BYTES.to_bytes(marker_bytes, _BYTE_ORDERS[order]) + b"CORD"):
            return order, marker_bytes
    raise UnknownVariantError


def _is_from_cpptraj(title: str, controls: _DcdControls) -> bool:
    """Return whether cpptraj seems to have written the DCD header with this title and these control numbers."""
    if "Cpptraj" in title:
        return True
    # Under a title of the user's, cpptraj lacks CHARMM's leading star and its count of degrees of freedom.
    return controls.version in _CPPTRAJ_VERSIONS and not controls.degrees_of_freedom and not title.startswith("*")


def _doubt_about_times(title: str, time_step: float, controls: _DcdControls) -> str:
    """Say why a DCD header's `time_step`, in the file's unit, cannot be turned into ps; return "" if it can."""
    if "LAMMPS" in title:
        return "LAMMPS writes its time step in a unit that the file does not name"
    has_interval = 0 < time_step * controls.stride < np.inf
    if _CP2K_TITLE.search(title):
        # An optimisation has 0 there, or under the old title the number of its first step.
        is_iteration = "GENERATED BY" in title and time_step == controls.first_step
        if is_iteration or not has_interval:
            return "CP2K wrote no time step that is surely one of dynamics"
        return ""
    if not has_interval or (controls.stride == 1 and np.isclose(time_step, _PLACEHOLDER_STEPS, rtol=1e-5).any()):
        return "its time step is a converter's placeholder"
    return ""


def _boxes_from_cells(cells: Floats, header: DcdHeader) -> Floats:
    """Convert the unit cells (T, 6) of a DCD file to box vectors (T, 3, 3), in Angstrom.

    A cell holds a, gamma, b, beta, alpha, c, with the angles in degrees or as cosines; or CHARMM's shape matrix.
    """
    lengths = cells[:, _CELL_LENGTHS]
    angles = cells[:, _CELL_ANGLES]
    may_be_cosines = (np.abs(angles) <= 1).all(axis=1, keepdims=True)
    may_be_degrees = ((angles > 0) & (angles < 180)).all(axis=1, keepdims=True)
    version_has_shapes = header.controls.version >= _FIRST_SHAPE_VERSION
    if header.is_cpptraj and not version_has_shapes and not may_be_cosines.all():
        return box_vectors(cells[:, :3], cells[:, 3:])  # cpptraj's order since 2024

    expects_shape = version_has_shapes & (angles != 90).all(axis=1, keepdims=True)
    are_cosines = may_be_cosines & (~expects_shape | header.is_cpptraj)
    is_shape = ~are_cosines & (expects_shape | ~may_be_degrees)
    with np.errstate(all="ignore"):  # of the readings that do not apply
        degrees = np.where(are_cosines, 90 - np.degrees(np.arcsin(angles)), angles)
        upright_boxes = box_vectors(lengths, degrees)
    # A shape matrix is symmetric, and its rows are the box's edges in the frame of the coordinates.
    shape_matrices = cells[:, _CELL_SHAPE_MATRIX].reshape(-1, 3, 3)
    return np.where(np.reshape(is_shape, (-1, 1, 1)), shape_matrices, upright_boxes)
