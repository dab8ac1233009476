"""Readers for everything that MDAnalysis reads. They leave no index files, and leave the user's Universe as it was."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from MDAnalysis.coordinates.core import get_reader_for
from MDAnalysis.lib.formats.libmdaxdr import TRRFile, XTCFile
from MDAnalysis.lib.mdamath import triclinic_vectors

from pcavars.core.snapshots import Snapshots
from pcavars.formats.gromacs import trr_frames
from pcavars.formats.structures import plain_copy
from pcavars.formats.text import format_suffix
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.units import ANGSTROM
from pcavars.trajectory.readers import Reader, decimal_times


class XdrReader(Reader):
    """TRR files, and XTC layouts that our own decoder does not know. Frames without positions do not count."""

    timed = concurrent = True

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.is_trr = format_suffix(path) == ".trr"
        if self.is_trr:
            self.n_atoms, self.offsets = trr_frames(path)
        else:
            with third_party(f"cannot read {path}"), XTCFile(self.name) as file:
                self.n_atoms, self.offsets = file.n_atoms, file.calc_offsets()
        self.n_frames = len(self.offsets)

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        times, positions, boxes = np.empty(len(frames)), np.empty((len(frames), len(atoms), 3)), []
        frame = frames[0]
        try:
            with (TRRFile if self.is_trr else XTCFile)(self.name) as file:
                file.set_offsets(self.offsets)
                for row, frame in enumerate(frames):
                    file.seek(frame)
                    data = file.read()
                    times[row], positions[row] = data.time, data.x[atoms]
                    boxes.append(data.box)
        except (OSError, StopIteration) as error:
            raise PcavarsError(f"{self.name}: cannot read frame {frame}: {error}") from error
        return Snapshots(decimal_times(times), positions, np.array(boxes, dtype=float))


class UniverseReader(Reader):
    """The trajectory of the user's Universe, with its transformations."""

    def __init__(self, trajectory: Any) -> None:
        self.trajectory = trajectory
        self.name = str(trajectory.filename or "the Universe")
        self.n_frames, self.n_atoms, self.timed = len(trajectory), trajectory.n_atoms, _has_times(trajectory)

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        with _restored(self.trajectory):
            return _read(self.trajectory, frames, atoms, self.name)


class FileReader(Reader):
    """Any other trajectory file. `n_atoms` is for formats that do not state it."""

    def __init__(self, path: Path, n_atoms: int) -> None:
        self.name, self.path, self.n_atoms = str(path), path, n_atoms
        self.resolution = {".pdb": 1e-4, ".gro": 1e-3, ".trj": 1e-4, ".mdcrd": 1e-4}.get(format_suffix(path), 0.0)
        self._open: tuple[Any, ExitStack] | None = None
        trajectory = self._trajectory()
        try:
            with third_party(f"cannot read {path}"):
                self.n_frames, self.n_atoms, self.timed = len(trajectory), trajectory.n_atoms, _has_times(trajectory)
            refuse_cut_dcd(trajectory)
        finally:
            self.close()

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        return _read(self._trajectory(), frames, atoms, self.name)

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()
            self._open = None

    def _trajectory(self) -> Any:
        if self._open is None:
            with third_party(f"cannot read {self.path} as a trajectory"), ExitStack() as stack:
                file = str(stack.enter_context(plain_copy(self.path)))
                trajectory = get_reader_for(file)(file, n_atoms=self.n_atoms or None)
                stack.callback(trajectory.close)
                self._open = trajectory, stack.pop_all()
        return self._open[0]


def refuse_cut_dcd(trajectory: Any) -> None:
    """MDAnalysis counts a DCD file's whole frames, and says nothing of a last one that is cut."""
    file = getattr(trajectory, "_file", None)
    if hasattr(file, "_framesize") and file is not None:
        header, first, each = file._header_size, file._firstframesize, file._framesize  # noqa: SLF001
        if (Path(trajectory.filename).stat().st_size - header - first) % each:
            raise PcavarsError(
                f"{trajectory.filename} ends in the middle of frame {len(trajectory)}. Frames count from 0. "
                "Copy the whole frames before it to a new file"
            )


def _has_times(trajectory: Any) -> bool:
    return "time" in trajectory.ts.data or "dt" in trajectory.ts.data


def _read(trajectory: Any, frames: Ints, atoms: Ints, name: str) -> Snapshots:
    times, positions = np.empty(len(frames)), np.empty((len(frames), len(atoms), 3))
    boxes = np.zeros((len(frames), 3, 3))
    for row, frame in enumerate(frames.tolist()):
        with third_party(f"{name}: cannot read frame {frame}"):
            step = trajectory[frame]
            times[row], positions[row] = step.time, step.positions[atoms]
            if step.dimensions is not None:
                boxes[row] = triclinic_vectors(step.dimensions, dtype=np.float64)
    return Snapshots(decimal_times(times), ANGSTROM * positions, ANGSTROM * boxes)


@contextmanager
def _restored(trajectory: Any) -> Iterator[None]:
    """Afterwards the trajectory is on its old frame, with any edits that the user had made to it."""
    frame, before = trajectory.frame, trajectory.ts.copy()
    try:
        yield
    finally:
        with third_party("cannot return the Universe to its frame"):
            step = trajectory[frame]
        if before.has_positions and not np.array_equal(step.positions, before.positions, equal_nan=True):
            step.positions = before.positions
        step.dimensions = before.dimensions
