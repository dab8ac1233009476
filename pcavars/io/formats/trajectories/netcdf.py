"""Amber's NetCDF trajectories, in the classic layout: a header, then one record of equal size for each frame."""

import math
import mmap
import struct
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.geometry.periodic import box_vectors
from pcavars.io.formats.trajectories.damage import cut_short, refuse_holes
from pcavars.io.formats.trajectories.netcdf_header import (
    MOST_HEADER_BYTES,
    NETCDF_LAYOUTS,
    STREAMING,
    NetcdfHeaderParser,
    NetcdfVariable,
    padded_to_words,
)
from pcavars.io.formats.trajectories.records import Field, UnknownVariantError, in_double, read_fields
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_SIGNATURE = slice(12, 44)  # of a header: the first dimensions, which all files of one writer share
_UNITS = {"coordinates": "angstrom", "cell_lengths": "angstrom", "cell_angles": "degree", "time": "picosecond"}
_UNWRITTEN = 9e36  # the format fills what was never written with 9.97e36


class NetcdfFile:
    """An Amber NetCDF trajectory whose frames can be read in any order, as `FrameFile` describes it.

    Attributes:
        program: the name of the program that wrote it.
        variables: its arrays by name.
        record_bytes: the size of one frame.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            header = file.read(MOST_HEADER_BYTES)
        n_counted, attributes, self.variables = _parse_amber_header(header, path)
        self.program = str(attributes.get("program", ""))
        self.n_atoms = self.variables["coordinates"].shape[1]

        in_records = [variable for variable in self.variables.values() if variable.record_bytes]
        self.record_bytes = sum(padded_to_words(variable.record_bytes) for variable in in_records)
        begin = min(variable.begin for variable in in_records)
        self.n_frames, self.damage = self._count_whole_frames(begin, max(n_counted, 0), header[_SIGNATURE])
        if n_counted != STREAMING and self.n_frames > n_counted:
            warn(
                f"{path} holds {self.n_frames} whole frames, but its header counts only {n_counted}, as after a killed "
                "run. pcavars reads past that count, where other programs stop"
            )
        self.times = self._read_times()

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Read the positions (T, n, 3) of these atoms in these frames, and the boxes (T, 3, 3) or None, in nm."""
        coordinates = self.variables["coordinates"]
        cell_variables = [self.variables[name] for name in ("cell_lengths", "cell_angles") if name in self.variables]
        position_field = Field.of_atoms(coordinates.begin, coordinates.dtype, atoms)
        cell_fields = [Field.in_a_row(variable.begin, variable.dtype, 3) for variable in cell_variables]
        starts = self._record_offsets(frames)
        stored_positions, *stored_cell = read_fields(self.path, starts, position_field, *cell_fields)

        refuse_holes(self.path, frames, starts, 0, position_field, stored_positions)
        unwritten = frames[np.abs(in_double(stored_positions[:, -1, 0])) > _UNWRITTEN]
        if len(unwritten):
            raise PcavarsError(
                f"{self.path}: frame {unwritten[0]} (from 0) was never written. Leave it out with --stop"
            )

        positions = in_double(stored_positions, ANGSTROM * coordinates.scale)
        if len(cell_variables) < 2:
            return positions, None
        lengths = in_double(stored_cell[0], cell_variables[0].scale)
        angles = in_double(stored_cell[1], cell_variables[1].scale)
        return positions, box_vectors(ANGSTROM * lengths, angles)

    def _read_times(self) -> Floats | None:
        """Read the times of all frames in ps. Return None if the file has none, or some were never written."""
        time = self.variables.get("time")
        if time is None:
            return None
        starts = self._record_offsets(np.arange(self.n_frames))
        (stored,) = read_fields(self.path, starts, Field.in_a_row(time.begin, time.dtype, 1))
        times = in_double(stored[:, 0], time.scale)
        if not (np.abs(times) < _UNWRITTEN).all():
            return None
        return times

    def _count_whole_frames(self, begin: int, n_counted: int, signature: bytes) -> tuple[int, str]:
        """Return the number of whole frames, and a sentence on any damage after them, or "".

        Args:
            begin: the byte at which the first frame begins.
            n_counted: the frames that the header counts. A killed run may have written more.
            signature: bytes of the header by which that of a second file is recognised.
        """
        file_size = self.path.stat().st_size
        n_whole = max(file_size - begin, 0) // self.record_bytes
        if n_whole < n_counted:
            return n_whole, cut_short(self.path, n_whole)
        if begin + n_counted * self.record_bytes >= file_size:
            return n_counted, ""
        frame = self._find_second_header(begin, n_counted, signature)
        if frame is not None:
            return frame, f"{self.path} has a second file's header in place of frame {frame}: cat cannot join NetCDF"
        while n_whole > n_counted and not self._is_finished(n_whole - 1):
            n_whole -= 1
        return n_whole, ""

    def _find_second_header(self, begin: int, n_counted: int, signature: bytes) -> int | None:
        """Return the frame in whose place the header of an appended file stands, or None if there is none.

        The search starts after the `n_counted` frames that follow the byte `begin`. It looks for the first bytes of
        any NetCDF file right there, and further on for the `signature` of this file's own header.
        """
        end = begin + n_counted * self.record_bytes
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content[end : end + 4] in NETCDF_LAYOUTS:
                return n_counted
            header_start = content.find(signature, end + _SIGNATURE.start) - _SIGNATURE.start
        if header_start < end:
            return None
        return (header_start - begin) // self.record_bytes

    def _is_finished(self, frame: int) -> bool:
        """Return whether a frame was written to its end: it has atoms, and all else that the frame before it has.

        A record exists from its first write on. What is still missing holds the fill value, or zeros.
        """
        variables = [self.variables[name] for name in _UNITS if name in self.variables]  # the coordinates come first
        fields = [Field.in_a_row(part.begin, part.dtype, math.prod(part.shape[1:])) for part in variables]
        previous_and_this = np.array([max(frame - 1, 0), frame])
        stored = read_fields(self.path, self._record_offsets(previous_and_this), *fields)

        ends = [np.abs(in_double(numbers[:, -3:])).max(axis=1) for numbers in stored]
        written_before, written_now = np.transpose([(end != 0) & ~(end > _UNWRITTEN) for end in ends])
        coordinates = in_double(stored[0][1])
        has_atoms = 0 < np.abs(coordinates).max() < _UNWRITTEN
        return bool(has_atoms and (written_now | ~written_before).all())  # a file may never write its time or its cell

    def _record_offsets(self, frames: Ints) -> Ints:
        """Return how many bytes after the first frame these frames begin. A variable's `begin` adds the rest."""
        return self.record_bytes * frames.astype(np.int64)


def restart_error(path: Path) -> PcavarsError:
    """Make the error for an Amber restart file that was given as a trajectory."""
    return PcavarsError(
        f"{path} is an Amber restart file. Make a trajectory of it with 'cpptraj -p TOPOLOGY -y FILE -x frame.nc'"
    )


def _parse_amber_header(header: bytes, path: Path) -> tuple[int, dict[str, Any], dict[str, NetcdfVariable]]:
    """Parse the first bytes of the file `path`, and return its count of frames, its attributes and its variables.

    Raise an UnknownVariantError if it is no Amber trajectory in a layout that we read.
    """
    if header.startswith(HDF5_MAGIC):
        raise PcavarsError(
            f"{path} is an HDF5 file, such as NetCDF-4, and only classic NetCDF is read. Convert it with "
            "'nccopy -k nc6 FILE classic.nc'; nccopy is in the packages netcdf-bin (Debian) and libnetcdf (conda)"
        )
    try:
        n_counted, attributes, variables = NetcdfHeaderParser(header).parse()
        if attributes["Conventions"] == "AMBERRESTART":
            raise restart_error(path)
        if not _follows_amber_convention(attributes, variables):
            raise UnknownVariantError
    except PcavarsError:
        raise
    except EOFError:
        raise PcavarsError(f"{path} ends inside its NetCDF header, or that is damaged") from None
    except (struct.error, AttributeError, KeyError, IndexError, TypeError, ValueError):
        raise UnknownVariantError from None
    return n_counted, attributes, variables


def _follows_amber_convention(attributes: dict[str, Any], variables: dict[str, NetcdfVariable]) -> bool:
    """Return whether a NetCDF file says that it is Amber's, and has its usual shapes, types and units."""
    n_atoms = variables["coordinates"].shape[1]
    conventions = attributes["Conventions"].replace(",", " ").split()
    if "AMBER" not in conventions or n_atoms <= 0:
        return False
    shapes = {"coordinates": (0, n_atoms, 3), "cell_lengths": (0, 3), "cell_angles": (0, 3), "time": (0,)}
    return all(_is_readable(variables[name], shapes[name], unit) for name, unit in _UNITS.items() if name in variables)


def _is_readable(variable: NetcdfVariable, shape: tuple[int, ...], unit: str) -> bool:
    """Return whether a variable holds floats of this shape and unit, with a positive scale, aligned to four bytes."""
    return (
        variable.shape == shape
        and variable.dtype in (">f4", ">f8")
        and variable.attributes["units"] == unit
        and variable.scale > 0
        and variable.begin % 4 == 0
    )
