"""Amber's NetCDF trajectories, in the classic layout: a header, then one record of equal size for each frame."""

import math
import mmap
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pcavars.geometry.periodic import box_vectors
from pcavars.io.formats.trajectories.damage import cut_short, refuse_holes
from pcavars.io.formats.trajectories.records import Field, UnknownVariantError, in_double, read_fields
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM

_TYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8"}
_TYPES |= {7: "u1", 8: ">u2", 9: ">u4", 10: ">i8", 11: ">u8"}  # of CDF-5
# The forms of counts and of offsets, by the file's first bytes.
NETCDF_LAYOUTS = {b"CDF\x01": (">i", ">i"), b"CDF\x02": (">i", ">q"), b"CDF\x05": (">q", ">q")}
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_STREAMING = -1  # in place of the count of records, from a writer that cannot go back
_SIGNATURE = slice(12, 44)  # of a header: the first dimensions, which all files of one writer share
_UNITS = {"coordinates": "angstrom", "cell_lengths": "angstrom", "cell_angles": "degree", "time": "picosecond"}
_MOST_HEADER_BYTES = 1 << 20
_UNWRITTEN = 9e36  # the format fills what was never written with 9.97e36


class _NetcdfVariable(NamedTuple):
    """`shape` starts with 0 for one that has a value in each record, the first of them at byte `begin`."""

    shape: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: str
    begin: int

    @property
    def record_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize if self.shape[:1] == (0,) else 0

    @property
    def scale(self) -> float:
        return float(self.attributes.get("scale_factor", 1.0))


class NetcdfFile:
    """A `FrameFile`. `program` is the one that wrote it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                header = _NetcdfHeader(file)
            if header.data.startswith(HDF5_MAGIC):
                raise _hdf5_error(path)
            counted, attributes, self.variables = header.parse()
            self._refuse_unknown(attributes)
        except PcavarsError:
            raise
        except EOFError:
            raise PcavarsError(f"{path} ends inside its NetCDF header, or that is damaged") from None
        except (struct.error, KeyError, IndexError, TypeError, ValueError):
            raise UnknownVariantError from None
        self.program = str(attributes.get("program", ""))
        self.n_atoms = self.variables["coordinates"].shape[1]
        in_records = [variable for variable in self.variables.values() if variable.record_bytes]
        self.record_bytes = sum(variable.record_bytes + -variable.record_bytes % 4 for variable in in_records)
        begin = min(variable.begin for variable in in_records)
        self.n_frames, self.damage = self._whole_frames(begin, counted, header.data[_SIGNATURE])
        if self.n_frames > counted != _STREAMING:
            warn(
                f"{path} holds {self.n_frames} whole frames, but its header counts only {counted}, as after a killed "
                "run. pcavars reads past that count, where other programs stop"
            )
        self.times = None
        if time := self.variables.get("time"):
            (stored,) = read_fields(
                path, self._starts(np.arange(self.n_frames)), Field.in_a_row(time.begin, time.dtype, 1)
            )
            times = in_double(stored[:, 0], time.scale)
            self.times = times if (np.abs(times) < _UNWRITTEN).all() else None

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        coordinates = self.variables["coordinates"]
        cell = [self.variables[name] for name in ("cell_lengths", "cell_angles") if name in self.variables]
        fields = [Field.in_a_row(part.begin, part.dtype, 3) for part in cell]
        starts, of_atoms = self._starts(frames), Field.of_atoms(coordinates.begin, coordinates.dtype, atoms)
        stored, *sizes = read_fields(self.path, starts, of_atoms, *fields)
        refuse_holes(self.path, frames, starts, 0, of_atoms, stored)
        for frame in frames[np.abs(in_double(stored[:, -1, 0])) > _UNWRITTEN]:
            raise PcavarsError(f"{self.path}: frame {frame} (from 0) was never written. Leave it out with --stop")
        positions = in_double(stored, ANGSTROM * coordinates.scale)
        if len(cell) < 2:
            return positions, None
        lengths, angles = (in_double(numbers, part.scale) for numbers, part in zip(sizes, cell, strict=True))
        return positions, box_vectors(ANGSTROM * lengths, angles)

    def _whole_frames(self, begin: int, counted: int, signature: bytes) -> tuple[int, str]:
        """From the byte `begin` on, also past those that the header has `counted`; and any damage after them."""
        size = self.path.stat().st_size
        whole, counted = max(size - begin, 0) // self.record_bytes, max(counted, 0)
        if whole < counted:
            return whole, cut_short(self.path, whole)
        if (end := begin + counted * self.record_bytes) >= size:
            return counted, ""
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            second = content.find(signature, end + _SIGNATURE.start) - _SIGNATURE.start
            is_joined = content[end : end + 4] in NETCDF_LAYOUTS
        if is_joined or second >= end:
            frame = counted if is_joined else (second - begin) // self.record_bytes
            return frame, f"{self.path} has a second file's header in place of frame {frame}: cat cannot join NetCDF"
        while whole > counted and not self._is_finished(whole - 1):
            whole -= 1
        return whole, ""

    def _is_finished(self, frame: int) -> bool:
        """A record exists from its first write on. What is still missing holds the fill value, or zeros."""
        parts = [self.variables[name] for name in _UNITS if name in self.variables]  # the coordinates come first
        fields = [Field.in_a_row(part.begin, part.dtype, math.prod(part.shape[1:])) for part in parts]
        stored = read_fields(self.path, self._starts(np.array([max(frame - 1, 0), frame])), *fields)
        ends = [np.abs(in_double(numbers[:, -3:])).max(axis=1) for numbers in stored]
        before, now = np.transpose([(end != 0) & ~(end > _UNWRITTEN) for end in ends])
        has_atoms = 0 < np.abs(in_double(stored[0][1])).max() < _UNWRITTEN
        return bool(has_atoms and (now | ~before).all())  # a file may never write its time or its cell

    def _refuse_unknown(self, attributes: dict[str, Any]) -> None:
        if attributes["Conventions"] == "AMBERRESTART":
            raise restart_error(self.path)
        shapes = {"coordinates": (0, self.variables["coordinates"].shape[1], 3), "time": (0,)}
        known = "AMBER" in attributes["Conventions"].replace(",", " ").split() and shapes["coordinates"][1] > 0
        for name, unit in _UNITS.items():
            if variable := self.variables.get(name):
                known = known and variable.shape == shapes.get(name, (0, 3)) and variable.dtype in (">f4", ">f8")
                known = known and variable.attributes["units"] == unit and variable.scale > 0
                known = known and variable.begin % 4 == 0
        if not known:
            raise UnknownVariantError

    def _starts(self, frames: Ints) -> Ints:
        """Less the start of the first record, which each variable's `begin` includes."""
        return self.record_bytes * frames.astype(np.int64)


def _hdf5_error(path: Path) -> PcavarsError:
    return PcavarsError(
        f"{path} is an HDF5 file, such as NetCDF-4, and only classic NetCDF is read. Convert it with "
        "'nccopy -k nc6 FILE classic.nc'; nccopy is in the packages netcdf-bin (Debian) and libnetcdf (conda)"
    )


def restart_error(path: Path) -> PcavarsError:
    return PcavarsError(
        f"{path} is an Amber restart file. Make a trajectory of it with 'cpptraj -p TOPOLOGY -y FILE -x frame.nc'"
    )


class _NetcdfHeader:
    """Lists of dimensions, attributes and variables, each after a tag and a count; all padded to four bytes."""

    def __init__(self, file: BinaryIO) -> None:
        self.data, self.position = file.read(_MOST_HEADER_BYTES), 0
        self.count_form = ">i"

    def parse(self) -> tuple[int, dict[str, Any], dict[str, _NetcdfVariable]]:
        """The number of records, the file's attributes, and its variables."""
        self.count_form, offset_form = NETCDF_LAYOUTS[self._bytes(4)]
        if (records := self._number()) < _STREAMING:
            raise ValueError
        sizes = [(self._text(), self._number())[1] for _ in self._entries()]
        attributes, variables = self._attributes(), {}
        for _ in self._entries():
            name, shape = self._text(), tuple(sizes[self._number()] for _ in range(self._number()))
            properties, dtype, _ = self._attributes(), _TYPES[self._number(">i")], self._number()
            variables[name] = _NetcdfVariable(shape, properties, dtype, self._number(offset_form))
            if min((*shape, variables[name].begin)) < 0:
                raise ValueError
        return records, attributes, variables

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for _ in self._entries():
            name, dtype = self._text(), np.dtype(_TYPES[self._number(">i")])
            content = self._bytes(self._number() * dtype.itemsize)
            is_text = dtype.kind == "S" or not content
            attributes[name] = content.decode("latin-1").strip("\0 ") if is_text else np.frombuffer(content, dtype)[0]
        return attributes

    def _entries(self) -> range:
        self._number(">i")  # the tag
        return range(self._number())

    def _text(self) -> str:
        return self._bytes(self._number()).decode("latin-1")

    def _number(self, form: str = "") -> int:
        form = form or self.count_form
        return struct.unpack(form, self._bytes(struct.calcsize(form)))[0]

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self.data) - self.position:
            raise ValueError if count < 0 or len(self.data) == _MOST_HEADER_BYTES else EOFError
        start, self.position = self.position, self.position + count + -count % 4
        return self.data[start : start + count]
