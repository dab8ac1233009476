"""Reading and writing frames that hold all atoms of a system."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.readers import Reader
from pcavars.io.trajectory.sources import open_file
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

STEPS_IN_XTC = 2**31  # the format stores a step as a signed number of 32 bits
_ATOMS_AT_ONCE = 1_000_000  # in all frames of a chunk


def open_frames(path: Path, n_atoms: int) -> Reader:
    """Open a trajectory file, and raise unless each of its frames has `n_atoms` atoms."""
    reader = open_file(path, trajectory_format(path), n_atoms)
    if reader.n_atoms != n_atoms:
        raise PcavarsError(f"{path} has {reader.n_atoms} atoms a frame, and the structure {n_atoms}. Write all atoms")
    return reader


def in_chunks(reader: Reader, frames: Ints) -> Iterator[Snapshots]:
    """Yield these frames of a trajectory with all their atoms, in chunks that take little memory."""
    chunk_size = max(_ATOMS_AT_ONCE // reader.n_atoms, 1)
    for start in range(0, len(frames), chunk_size):
        yield reader.read(frames[start : start + chunk_size], np.arange(reader.n_atoms))


def box_or_zeros(snapshots: Snapshots, frame: int) -> Floats:
    """Return the box (3, 3) in nm of one of these frames, or zeros if they have none."""
    if snapshots.boxes is None:
        return np.zeros((3, 3))
    return snapshots.boxes[frame]


def write_xtc(path: Path, chunks: Iterable[Snapshots], first: int, interval: float, stride: int) -> None:
    """Write chunks of frames to an XTC file.

    The frames are numbered from `first`, and frame n gets the time n * `interval` ps and the step n * `stride`.
    """
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    number = first
    with XTCFile(str(path), "w") as file:
        for chunk in chunks:
            for frame, positions in enumerate(chunk.positions):
                file.write(positions, box_or_zeros(chunk, frame), number * stride % STEPS_IN_XTC, number * interval)
                number += 1
