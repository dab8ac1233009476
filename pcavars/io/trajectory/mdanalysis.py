"""Readers for everything that MDAnalysis reads. They leave no index files, and leave the user's Universe as it was."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from MDAnalysis.coordinates.core import get_reader_for
from MDAnalysis.coordinates.DCD import DCDReader
from MDAnalysis.lib.mdamath import triclinic_vectors

from pcavars.io.formats.structures.reading import pdb_times, plain_copy
from pcavars.io.formats.text import stream_lines
from pcavars.io.formats.trajectories.binary import BINARY_FORMATS
from pcavars.io.formats.trajectories.damage import cut_short
from pcavars.io.formats.trajectories.dcd import DcdHeader
from pcavars.io.formats.trajectories.dcd_length import ends_inside_frame
from pcavars.io.formats.trajectories.mdcrd import count_atoms
from pcavars.io.formats.trajectories.records import UnknownVariantError
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.clock import Clock
from pcavars.io.trajectory.readers import BinaryReader, Reader
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings, third_party, warn
from pcavars.support.items import file_behind
from pcavars.support.units import ANGSTROM

_DUMP_DOUBT = "a LAMMPS dump counts steps"


class UniverseReader(Reader):
    """Reads the trajectory of the user's Universe. Its transformations see each frame once, in the order asked for."""

    def __init__(self, trajectory: Any) -> None:
        self.trajectory = trajectory
        self.name = str(trajectory.filename or "the Universe")
        self.n_frames = len(trajectory)
        self.n_atoms = trajectory.n_atoms
        self.rereadable = not trajectory.transformations
        files = getattr(trajectory, "readers", [trajectory])
        clocks, damages = zip(*map(_clock_and_damage, files), strict=True)
        for damage in damages:
            if damage:
                raise PcavarsError(f"{damage}. Copy the frames before it to a new file")
        self.clock = _joined_clock(list(clocks), self.n_frames)
        self._users_state: tuple[int, Any] | None = None  # their frame and its Timestep, while we are elsewhere
        self._last_frame = -1
        self._last_timestep: Any = None

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read these atoms in these frames, in nm. The Universe stays at the last of them until `close`."""
        if self._users_state is None:
            self._users_state = (self.trajectory.frame, self.trajectory.ts.copy())
        return _read_frames(self._timestep_at, frames, atoms, self.name)

    def close(self) -> None:
        """Return the user's trajectory to its old frame, with any edits that the user had made to that frame."""
        if self._users_state is None:
            return
        frame, saved = self._users_state
        self._users_state = None
        go_to = self.trajectory.__getitem__
        if not self.rereadable:
            # Past the transformations, since one that remembers the frame before, as NoJump does, would be misled.
            # MDAnalysis has no public way to do that, so the plain one serves if this one goes.
            go_to = getattr(self.trajectory, "_read_frame", go_to)
        with third_party("cannot return the Universe to its frame"):
            timestep = go_to(frame)
        if saved.has_positions and not np.array_equal(timestep.positions, saved.positions, equal_nan=True):
            timestep.positions = saved.positions
        timestep.dimensions = saved.dimensions

    def _timestep_at(self, frame: int) -> Any:
        """Return the MDAnalysis Timestep of a frame, without passing it through transformations twice in a row."""
        if self.rereadable:
            return self.trajectory[frame]
        if frame != self._last_frame:  # the first frame is asked for twice: to plan, and to use
            self._last_timestep = self.trajectory[frame].copy()
            self._last_frame = frame
        return self._last_timestep


class FileReader(Reader):
    """Reads a trajectory file through MDAnalysis, for the formats that have no reader of ours.

    `form` is MDAnalysis's name for the format. `system_size` is the number of atoms in the system, or 0 if unknown.
    """

    def __init__(self, path: Path, form: str, system_size: int) -> None:
        self.name = str(path)
        self.path = path
        self.form = form
        if form in ("PDB", "TRJ"):
            self.resolution = 1e-4  # three decimals of an Angstrom
        self.n_atoms = count_atoms(path, system_size) if form == "TRJ" else system_size
        self._open_trajectory: Any = None
        self._cleanup: ExitStack | None = None
        trajectory = self._trajectory()
        try:
            with third_party(f"cannot read {path}"):
                self.n_frames = len(trajectory)
                self.n_atoms = trajectory.n_atoms
            self.may_be_part = self.n_frames > 1 or form in ("LAMMPSDUMP", *BINARY_FORMATS)
            self.damage = _dcd_damage(trajectory)
            clock = _clock_from_file(path, form, self.n_frames) or _clock_from_mdanalysis(trajectory)
            self.clock = _joined_clock([clock], self.n_frames)
        finally:
            self.close()

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read these atoms in these frames, in nm. The file stays open until `close`."""
        return _read_frames(self._trajectory().__getitem__, frames, atoms, self.name)

    def close(self) -> None:
        """Close the file if it is open, and delete any temporary copy of it."""
        if self._cleanup is not None:
            self._cleanup.close()
            self._cleanup = None
            self._open_trajectory = None

    def _trajectory(self) -> Any:
        """Return MDAnalysis's reader of the file, and open it first if it is closed."""
        if self._open_trajectory is not None:
            return self._open_trajectory
        try:
            reader_class = get_reader_for(str(self.path), format=self.form)
        except ValueError:
            raise PcavarsError(
                f"cannot read {self.path} as a trajectory: no format is called {self.form!r}. Name its format with "
                "--format, such as xtc, trr, dcd, nc, mdcrd, lammpstrj, xyz, gro or pdb"
            ) from None
        with third_party(f"cannot read {self.path} as a trajectory in {self.form} format"), ExitStack() as stack:
            file = str(stack.enter_context(plain_copy(self.path, f".{self.form.lower()}")))
            # Only these two need the count; the other readers would refuse any other than their own.
            if self.form in ("TRJ", "TRZ"):
                trajectory = reader_class(file, n_atoms=self.n_atoms)
            else:
                trajectory = reader_class(file)
            stack.callback(trajectory.close)
            self._cleanup = stack.pop_all()
        self._open_trajectory = trajectory
        return trajectory


def _dcd_damage(trajectory: Any) -> str:
    """Return a message if an MDAnalysis reader is of a DCD file that ends inside a frame, and else "".

    MDAnalysis counts a DCD file's whole frames, and says nothing of a last one that is cut.
    """
    with suppress(UnknownVariantError):
        if isinstance(trajectory, DCDReader) and ends_inside_frame(Path(trajectory.filename)):
            return cut_short(trajectory.filename, len(trajectory))
    return ""


def _clock_and_damage(trajectory: Any) -> tuple[Clock, str]:
    """Return the clock of one of the user's MDAnalysis readers, and a message on any damage to its file, or "".

    Both come from our own reading of its file, unless the user has set its times or atoms.
    """
    clock = None
    file = file_behind(trajectory)
    if file is not None:
        path, form = file
        if form in BINARY_FORMATS:
            with suppress(UnknownVariantError):
                return _binary_clock_and_damage(path, form, len(trajectory))
        clock = _clock_from_file(path, form, len(trajectory))
    return clock or _clock_from_mdanalysis(trajectory), _dcd_damage(trajectory)


def _binary_clock_and_damage(path: Path, form: str, n_frames: int) -> tuple[Clock, str]:
    """Return the clock of a binary trajectory of which a Universe gives `n_frames` frames, and any damage, or "".

    Warn if the file holds more whole frames than that.
    """
    with collected_warnings() as remarks:
        reader = BinaryReader(path, form)
    clock = reader.clock
    if reader.n_frames > n_frames:  # our reader's remarks are of frames that the Universe does not give
        remarks = [
            f"{path} holds {reader.n_frames} whole frames, but the Universe has only the first {n_frames}, "
            "as after a killed run, and only those are read. To read all, pass the file, not the Universe"
        ]
        if clock.stamps is not None:
            clock = clock._replace(stamps=clock.stamps[:n_frames])
    for remark in remarks:
        warn(remark)
    return clock, reader.damage


def _clock_from_file(path: Path, form: str, n_frames: int) -> Clock | None:
    """Read the clock of a PDB file, a LAMMPS dump or a DCD file of `n_frames` frames; None for any other file."""
    if form == "PDB":
        return Clock.of(pdb_times(path))
    if form == "LAMMPSDUMP":
        return Clock(_dump_steps(path), doubt=_DUMP_DOUBT)
    with suppress(UnknownVariantError):
        if form == "DCD":
            header = DcdHeader(path)
            return Clock.of(header.times(n_frames), doubt=header.doubt)
    return None


def _clock_from_mdanalysis(trajectory: Any) -> Clock:
    """Return a clock without stamps for an MDAnalysis reader, which says whether that reader's times are real ps.

    MDAnalysis makes up 1 ps a frame, or a step, where it knows no better.
    """
    kind = type(trajectory).__name__
    data = trajectory.ts.data
    is_made_up = data.get("dt", 1) == 1
    if kind == "DumpReader" and is_made_up:
        return Clock(doubt=_DUMP_DOUBT)
    if kind == "MemoryReader":
        return Clock(in_ps=not is_made_up)
    return Clock(in_ps="time" in data or "dt" in data)


def _joined_clock(clocks: list[Clock], n_frames: int) -> Clock:
    """Join the clocks of files that follow each other. The result has stamps only if theirs cover all `n_frames`."""
    stamps = [clock.stamps for clock in clocks if clock.stamps is not None]
    is_complete = len(stamps) == len(clocks) and sum(map(len, stamps)) == n_frames
    return Clock(
        stamps=np.concatenate(stamps) if is_complete else None,
        in_ps=all(clock.in_ps for clock in clocks),
        doubt=next((clock.doubt for clock in clocks if clock.doubt), ""),
        skips_first_step=all(clock.skips_first_step for clock in clocks),
    )


def _dump_steps(path: Path) -> Floats:
    """Read the step number of each frame of a LAMMPS dump, which is on the line after "ITEM: TIMESTEP"."""
    lines = stream_lines(path)
    with third_party(f"cannot read the steps of {path}"):
        return np.array([float(next(lines, "")) for line in lines if line.startswith("ITEM: TIMESTEP")])


def _read_frames(timestep_at: Callable[[int], Any], frames: Ints, atoms: Ints, name: str) -> Snapshots:
    """Read these atoms in these frames, in nm, through a function that gives a frame's MDAnalysis Timestep.

    `name` is the trajectory's, for messages.
    """
    times = np.empty(len(frames))
    positions = np.empty((len(frames), len(atoms), 3))
    boxes = np.zeros((len(frames), 3, 3))
    for row, frame in enumerate(frames.tolist()):
        with third_party(f"{name}: cannot read frame {frame}"):
            timestep = timestep_at(frame)
            times[row] = timestep.time
            positions[row] = timestep.positions[atoms]
            if timestep.dimensions is not None:
                boxes[row] = triclinic_vectors(timestep.dimensions, dtype=np.float64)
    return Snapshots(times, ANGSTROM * positions, ANGSTROM * boxes)
