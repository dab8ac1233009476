"""Where decoded frames wait between passes: in memory, or in a scratch file."""

import shutil
import tempfile
import threading
from typing import NamedTuple, Protocol

import numpy as np

from pcavars.aliases import Floats, PathLike
from pcavars.errors import PcavarsError
from pcavars.trajectory.resources import size_text


class Rows(Protocol):
    """A matrix that hands out and takes whole rows: an array, or a ScratchRows."""

    def __getitem__(self, rows: slice, /) -> Floats: ...
    def __setitem__(self, rows: slice, values: Floats, /) -> None: ...


class ScratchRows:
    """A matrix in a file that has no name, so that nothing is left behind however the process ends."""

    def __init__(self, count: int, width: int, folder: PathLike | None) -> None:
        self.width, self.folder = width, folder or tempfile.gettempdir()
        self.lock = threading.Lock()
        try:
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
        values = np.empty((rows.stop - rows.start, self.width))
        self._transfer(rows.start, values, reading=True)
        return values

    def __setitem__(self, rows: slice, values: Floats) -> None:
        self._transfer(rows.start, np.ascontiguousarray(values, dtype=float), reading=False)

    def close(self) -> None:
        self.file.close()

    def _transfer(self, row: int, values: Floats, reading: bool) -> None:
        rest = values.reshape(-1).view(np.uint8).data
        try:
            with self.lock:
                self.file.seek(8 * self.width * row)
                while len(rest):
                    done = self.file.readinto(rest) if reading else self.file.write(rest)
                    if not done:
                        raise OSError("the file ended early")
                    rest = rest[done:]
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> PcavarsError:
        return PcavarsError(
            f"cannot use a scratch file in {self.folder}: {error.strerror or error}. "
            "Choose another folder with --scratch"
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
