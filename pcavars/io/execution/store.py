"""Where decoded frames wait between passes: in memory, or in a scratch file."""

import mmap
import shutil
import threading
from typing import NamedTuple, Protocol

import numpy as np

from pcavars.io.execution.resources import size_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError


class Rows(Protocol):
    """A matrix that hands out and takes whole rows: an array, or a ScratchRows."""

    def __getitem__(self, rows: slice, /) -> Floats: ...
    def __setitem__(self, rows: slice, values: Floats, /) -> None: ...


class ScratchRows:
    """A matrix in a file that has no name, so that nothing is left behind however the process ends."""

    def __init__(self, count: int, width: int, folder: PathLike | None) -> None:
        import tempfile

        self.width, self.folder = width, folder or "the temporary folder"
        self.lock = threading.Lock()
        try:
            self.folder = folder or tempfile.gettempdir()  # which fails where every candidate is full
            free = shutil.disk_usage(self.folder).free
            if 8 * count * width > free:
                raise PcavarsError(
                    f"the frames need {size_text(8 * count * width)} of scratch space, and {self.folder} has "
                    f"{size_text(free)}. Choose another folder with --scratch, raise --memory, or use --step"
                )
            self.file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115 (see close)
        except OSError as error:
            raise self._failure(error) from error

    def __getitem__(self, rows: slice) -> Floats:
        """A read-only view that maps just these rows, so that they count as memory only while it lives."""
        start, size = 8 * self.width * rows.start, 8 * self.width * (rows.stop - rows.start)
        if size == 0:
            return np.zeros((0, self.width))
        lead = start % mmap.ALLOCATIONGRANULARITY
        try:
            pages = mmap.mmap(self.file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=start - lead)
        except OSError as error:
            raise self._failure(error) from error
        return np.frombuffer(pages, offset=lead).reshape(-1, self.width)

    def __setitem__(self, rows: slice, values: Floats) -> None:
        # Written, not mapped: on a full disk a write fails, where a mapped page would kill the process.
        rest = np.ascontiguousarray(values, dtype=float).reshape(-1).view(np.uint8).data
        try:
            with self.lock:
                self.file.seek(8 * self.width * rows.start)
                while len(rest):
                    rest = rest[self.file.write(rest) :]
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        self.file.close()

    def _failure(self, error: OSError) -> PcavarsError:
        return PcavarsError(
            f"cannot use a scratch file in {self.folder}: {error.strerror or error}. "
            "Choose another folder with --scratch, or raise --memory so that the frames need none"
        )


class Chunk(NamedTuple):
    """Rows `start` to `stop` of a store, the first `width` columns. The same run goes on to row `end`."""

    rows: Rows
    width: int
    start: int
    stop: int
    end: int
    weights: Floats  # (stop - start,)

    def frames(self) -> Floats:
        return self.rows[self.start : self.stop][:, : self.width]

    def pairs(self, lag: int) -> tuple[Floats, Floats, Floats]:
        """Its frames that have a partner `lag` frames later in the run, those partners, and the pairs' weights."""
        stop = max(self.start, min(self.stop, self.end - lag))
        now, later = self.rows[self.start : stop], self.rows[self.start + lag : stop + lag]
        return now[:, : self.width], later[:, : self.width], self.weights[: stop - self.start]
