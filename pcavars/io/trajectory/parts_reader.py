"""A reader of several files as one trajectory."""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise

import numpy as np

from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Ints


class PartsReader(Reader):
    """Reads the part files of one run, and numbers all frames that they store through them. At most one is open.

    `readers` are those of the parts, in order, and have the same atoms and the same kind of clock.
    """

    def __init__(self, name: str, readers: Sequence[Reader]) -> None:
        self.name = name
        self.readers = list(readers)
        self.starts = np.cumsum([0, *(reader.n_frames for reader in readers)])
        self.n_frames = int(self.starts[-1])
        self.n_atoms = readers[0].n_atoms
        self.resolution = max(reader.resolution for reader in readers)
        self.concurrent = all(reader.concurrent for reader in readers)
        self.damage = readers[-1].damage  # what an earlier part has lost, the next one has
        self.clock = readers[0].clock
        stamps = [reader.clock.stamps for reader in readers if reader.clock.stamps is not None]
        if stamps:
            self.clock = self.clock._replace(stamps=np.concatenate(stamps))
        self._open_reader: Reader | None = None

    def __copy__(self) -> "PartsReader":
        return PartsReader(self.name, [copy(reader) for reader in self.readers])

    def read(self, frames: Ints, atoms: Ints) -> Snapshots:
        """Read these atoms in these frames, in nm, each from the file that holds it."""
        times = np.empty(len(frames))
        positions = np.empty((len(frames), len(atoms), 3))
        boxes = None
        for number, span in spans_by_part(self.starts, frames):
            chunk = self._reader_of(number).read(frames[span] - self.starts[number], atoms)
            times[span] = chunk.times
            positions[span] = chunk.positions
            if chunk.boxes is not None:
                if boxes is None:
                    boxes = np.zeros((len(frames), 3, 3))
                boxes[span] = chunk.boxes
        return Snapshots(times, positions, boxes)

    def close(self) -> None:
        """Close the part that is open, if one is."""
        if self._open_reader is not None:
            self._open_reader.close()
            self._open_reader = None

    def _reader_of(self, number: int) -> Reader:
        """Return the reader of the part with this number, after closing any other."""
        reader = self.readers[number]
        if not self.concurrent and reader is not self._open_reader:  # concurrent readers hold nothing open
            self.close()
            self._open_reader = reader
        return reader


def spans_by_part(starts: Ints, frames: Ints) -> list[tuple[int, slice]]:
    """Divide `frames` (T,) where they pass to another part, and return each piece's part and its slice of `frames`.

    `starts` gives the number of the first frame that each part stores.
    """
    numbers = np.searchsorted(starts, frames, side="right") - 1
    edges = [*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(frames)]
    return [(int(numbers[start]), slice(start, stop)) for start, stop in pairwise(edges)]
