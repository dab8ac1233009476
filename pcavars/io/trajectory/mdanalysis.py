"""Readers for everything that MDAnalysis reads. They leave no index files, and leave the user's Universe as it was."""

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
    """The trajectory of the user's Universe. Its transformations see each frame once, in the order asked for."""

    def __init__(self, trajectory: Any) -> None:
        self.trajectory = trajectory
        self.name = str(trajectory.filename or "the Universe")
        self.n_frames, self.n_atoms = len(trajectory), trajectory.n_atoms
        self.rereadable = not trajectory.transformations
        parts = getattr(trajectory, "readers", [trajectory])
        clocks, damages = zip(*map(_clock_and_damage, parts), strict=True)
        for damage in filter(None, damages):
            raise PcavarsError(f"{damage}. Copy the frames before it to a new file")
        self.clock = _joined(list(clocks), self.n_frames)
        self._before: Any = None  # the user's own Timestep, while we are elsewhere
        self._last: tuple[int, Any] = (-1, None)

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        if self._before is None:
            self._before = self.trajectory.frame, self.trajectory.ts.copy()
        return _read(self._step, frames, atoms, self.name)

    def close(self) -> None:
        """The trajectory returns to its old frame, with any edits that the user had made to it."""
        if self._before is None:
            return
        (frame, before), self._before = self._before, None
        read = self.trajectory.__getitem__
        if not self.rereadable:
            # Past the transformations, since one that remembers the frame before, as NoJump does, would be misled.
            # MDAnalysis has no public way to do that, so the plain one serves if this one goes.
            read = getattr(self.trajectory, "_read_frame", read)
        with third_party("cannot return the Universe to its frame"):
            step = read(frame)
        if before.has_positions and not np.array_equal(step.positions, before.positions, equal_nan=True):
            step.positions = before.positions
        step.dimensions = before.dimensions

    def _step(self, frame: int) -> Any:
        if self.rereadable:
            return self.trajectory[frame]
        if frame != self._last[0]:  # the first frame is asked for twice: to plan, and to use
            self._last = frame, self.trajectory[frame].copy()
        return self._last[1]


class FileReader(Reader):
    """Any other trajectory file, of a format that MDAnalysis names. `system_size` is 0 where it is unknown."""

    def __init__(self, path: Path, form: str, system_size: int) -> None:
        self.name, self.path, self.form = str(path), path, form
        self.resolution = 1e-4 if form in ("PDB", "TRJ") else 0.0
        self.n_atoms = count_atoms(path, system_size) if form == "TRJ" else system_size
        self._open: tuple[Any, ExitStack] | None = None
        trajectory = self._trajectory()
        try:
            with third_party(f"cannot read {path}"):
                self.n_frames, self.n_atoms = len(trajectory), trajectory.n_atoms
            self.damage = _damage(trajectory)
            self.clock = _joined([_file_clock(path, form, self.n_frames) or _reader_clock(trajectory)], self.n_frames)
        finally:
            self.close()

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        return _read(self._trajectory().__getitem__, frames, atoms, self.name)

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()
            self._open = None

    def _trajectory(self) -> Any:
        if self._open is None:
            try:
                reader = get_reader_for(str(self.path), format=self.form)
            except ValueError:
                raise PcavarsError(
                    f"cannot read {self.path} as a trajectory: no format is called {self.form!r}. Name its format with "
                    "--format, such as xtc, trr, dcd, nc, mdcrd, lammpstrj, xyz, gro or pdb"
                ) from None
            with third_party(f"cannot read {self.path} as a trajectory in {self.form} format"), ExitStack() as stack:
                file = str(stack.enter_context(plain_copy(self.path, f".{self.form.lower()}")))
                # Only these two need the count; the other readers would refuse any other than their own.
                trajectory = reader(file, n_atoms=self.n_atoms) if self.form in ("TRJ", "TRZ") else reader(file)
                stack.callback(trajectory.close)
                self._open = trajectory, stack.pop_all()
        return self._open[0]


def _damage(trajectory: Any) -> str:
    """MDAnalysis counts a DCD file's whole frames, and says nothing of a last one that is cut."""
    with suppress(UnknownVariantError):
        if isinstance(trajectory, DCDReader) and ends_inside_frame(Path(trajectory.filename)):
            return cut_short(trajectory.filename, len(trajectory))
    return ""


def _clock_and_damage(trajectory: Any) -> tuple[Clock, str]:
    """For a reader of the user's: by our own reading of its file, unless the user has set its times or atoms."""
    found = file_behind(trajectory)
    if found and found[1] in BINARY_FORMATS:
        with suppress(UnknownVariantError):
            with collected_warnings() as remarks:
                reader = BinaryReader(*found)
            clock, count = reader.clock, len(trajectory)
            if reader.n_frames > count:  # our reader's remarks are of frames that the Universe does not give
                remarks = [
                    f"{found[0]} holds {reader.n_frames} whole frames, but the Universe has only the first {count}, "
                    "as after a killed run, and only those are read. To read all, pass the file, not the Universe"
                ]
                clock = clock._replace(stamps=None if clock.stamps is None else clock.stamps[:count])
            for remark in remarks:
                warn(remark)
            return clock, reader.damage
    return (found and _file_clock(*found, len(trajectory))) or _reader_clock(trajectory), _damage(trajectory)


def _file_clock(path: Path, form: str, n_frames: int) -> Clock | None:
    """Of a file that no BinaryReader opens."""
    if form == "PDB":
        return Clock.of(pdb_times(path))
    if form == "LAMMPSDUMP":
        return Clock(_dump_steps(path), doubt=_DUMP_DOUBT)
    with suppress(UnknownVariantError):
        if form == "DCD":
            header = DcdHeader(path)
            return Clock.of(header.times(n_frames), doubt=header.doubt)
    return None


def _reader_clock(trajectory: Any) -> Clock:
    """MDAnalysis makes up 1 ps a frame, or a step, where it knows no better."""
    kind, data = type(trajectory).__name__, trajectory.ts.data
    is_made_up = data.get("dt", 1) == 1
    if kind == "DumpReader" and is_made_up:
        return Clock(doubt=_DUMP_DOUBT)
    if kind == "MemoryReader":
        return Clock(in_ps=not is_made_up)
    return Clock(in_ps="time" in data or "dt" in data)


def _joined(clocks: list[Clock], n_frames: int) -> Clock:
    """The clock of files that follow each other, each with its own times."""
    parts = [clock.stamps for clock in clocks if clock.stamps is not None]
    is_complete = len(parts) == len(clocks) and sum(map(len, parts)) == n_frames
    doubt = next((clock.doubt for clock in clocks if clock.doubt), "")
    in_ps, skips = (all(getattr(clock, name) for clock in clocks) for name in ("in_ps", "skips_first_step"))
    return Clock(np.concatenate(parts) if is_complete else None, in_ps, doubt, skips)


def _dump_steps(path: Path) -> Floats:
    lines = stream_lines(path)
    with third_party(f"cannot read the steps of {path}"):
        return np.array([float(next(lines, "")) for line in lines if line.startswith("ITEM: TIMESTEP")])


def _read(step_at: Any, frames: Ints, atoms: Ints, name: str) -> Snapshots:
    times, positions = np.empty(len(frames)), np.empty((len(frames), len(atoms), 3))
    boxes = np.zeros((len(frames), 3, 3))
    for row, frame in enumerate(frames.tolist()):
        with third_party(f"{name}: cannot read frame {frame}"):
            step = step_at(frame)
            times[row], positions[row] = step.time, step.positions[atoms]
            if step.dimensions is not None:
                boxes[row] = triclinic_vectors(step.dimensions, dtype=np.float64)
    return Snapshots(times, ANGSTROM * positions, ANGSTROM * boxes)
