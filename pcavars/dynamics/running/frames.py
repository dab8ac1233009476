"""Reading and writing frames that hold all atoms of a system."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.readers import Reader
from pcavars.io.trajectory.sources import open_file
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError

_ATOMS_AT_ONCE = 1_000_000


def open_frames(path: Path, n_atoms: int) -> Reader:
    reader = open_file(path, trajectory_format(path), n_atoms)
    if reader.n_atoms != n_atoms:
        raise PcavarsError(f"{path} has {reader.n_atoms} atoms a frame, and the structure {n_atoms}. Write all atoms")
    return reader


def in_chunks(reader: Reader, frames: Ints) -> Iterator[Snapshots]:
    size = max(_ATOMS_AT_ONCE // reader.n_atoms, 1)
    for start in range(0, len(frames), size):
        yield reader.read(frames[start : start + size], np.arange(reader.n_atoms))


def write_xtc(path: Path, chunks: Iterable[Snapshots], first: int, interval: float, stride: int) -> None:
    """Frames number `first` and later, each `interval` ps and `stride` steps after the one before."""
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    frames = (
        (positions, np.zeros((3, 3)) if chunk.boxes is None else chunk.boxes[n])
        for chunk in chunks
        for n, positions in enumerate(chunk.positions)
    )
    with XTCFile(str(path), "w") as file:
        for number, (positions, box) in enumerate(frames, first):
            file.write(positions, box, number * stride % 2**31, number * interval)
