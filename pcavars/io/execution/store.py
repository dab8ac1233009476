"""Where decoded frames wait between passes: in memory, or in a scratch file."""

import mmap
import shutil
import threading
from typing import NamedTuple, Protocol

import numpy as np

from pcavars.io.execution.resources import size_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError

VALUE_BYTES = 8  # of a double


class Rows(Protocol):
    """A matrix that hands out and takes whole rows: an array, or a ScratchRows."""

    def __getitem__(self, rows: slice, /) -> Floats: ...
    def __setitem__(self, rows: slice, values: Floats, /) -> None: ...


class ScratchRows:
    """A matrix of `count` rows and `width` columns of doubles, in a scratch file in `folder`.

    The file has no name, so that nothing is left behind however the process ends.
    """

    def __init__(self, count: int, width: int, folder: PathLike | None) -> None:
        import tempfile

        self.width = width
        self.row_bytes = VALUE_BYTES * width
        self.folder = folder or "the temporary folder"
        self.lock = threading.Lock()
        needed = count * self.row_bytes
        try:
            self.folder = folder or tempfile.gettempdir()  # which fails where every candidate is full
            free = shutil.disk_usage(self.folder).free
            if needed > free:
                raise PcavarsError(
                    f"the frames need {size_text(needed)} of scratch space, and {self.folder} has "
                    f"{size_text(free)}. Choose another folder with --scratch, raise --memory, or use --step"
                )
            self.file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115 (see close)
        except OSError as error:
            raise self._failure(error) from error

    def __getitem__(self, rows: slice) -> Floats:
        """Return a read-only view that maps just these rows, so that they count as memory only while it lives."""
        start = self.row_bytes * rows.start
        size = self.row_bytes * (rows.stop - rows.start)
        if size == 0:
            return np.zeros((0, self.width))
        lead = start % mmap.ALLOCATIONGRANULARITY  # a mapping can begin only at a multiple of that
        try:
            pages = mmap.mmap(self.file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=start - lead)
        except OSError as error:
            raise self._failure(error) from error
        return np.frombuffer(pages, offset=lead).reshape(-1, self.width)

    def __setitem__(self, rows: slice, values: Floats) -> None:
        """Write whole rows to the file. Several threads may do so at once."""
        # Written, not mapped: on a full disk a write fails, where a mapped page would kill the process.
        unwritten = np.ascontiguousarray(values, dtype=float).reshape(-1).view(np.uint8).data
        try:
            with self.lock:
                self.file.seek(self.row_bytes * rows.start)
                while len(unwritten):
                    n_written = self.file.write(unwritten)
                    unwritten = unwritten[n_written:]
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        """Close the scratch file, which frees its space on the disk."""
        self.file.close()

    def _failure(self, error: OSError) -> PcavarsError:
        """Return the error to show the user when the system refuses an operation on the scratch file."""
        return PcavarsError(
            f"cannot use a scratch file in {self.folder}: {error.strerror or error}. "
            "Choose another folder with --scratch, or raise --memory so that the frames need none"
        )


class Chunk(NamedTuple):
    """Some consecutive frames of one run, in a matrix that has a row for each frame.

    Attributes:
        rows: the whole matrix.
        width: how many of its first columns are in use.
        start: the chunk's first row.
        stop: the row after its last.
        end: the row after the last of the same run.
        weights: (stop - start,) of its frames.
    """

    rows: Rows
    width: int
    start: int
    stop: int
    end: int
    weights: Floats

    def frames(self) -> Floats:
        """Return the values (frames, width) of the chunk's frames, without copying them."""
        return self.rows[self.start : self.stop][:, : self.width]

    def pairs(self, lag: int) -> tuple[Floats, Floats, Floats]:
        """Return the frames that have a partner `lag` frames later in the run, those partners, and their weights."""
        stop = max(self.start, min(self.stop, self.end - lag))
        earlier = self.rows[self.start : stop]
        later = self.rows[self.start + lag : stop + lag]
        return earlier[:, : self.width], later[:, : self.width], self.weights[: stop - self.start]
