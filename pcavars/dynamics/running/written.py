"""Checking that PLUMED's files hold what it wrote to them. It takes no notice of a write that fails."""

import ctypes
import errno
import math
import zlib
from collections.abc import Sequence
from pathlib import Path

from pcavars.dynamics.running import outputs
from pcavars.dynamics.running.checkpoint import GZIP_WBITS
from pcavars.io.formats.language.action import Action, parse_action

_GAUSSIANS = ("hills", "kernels")
# With one of these an action does not write at an even pace.
_UNEVEN = ("UPDATE_FROM", "UPDATE_UNTIL", "FREQUENCY_ADAPTIVE", "FLYING_GAUSSIAN", "EXCLUDED_REGION", "SELECTOR", "PF0")
_WRITE_ERRORS = frozenset((errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO))


class WriteFailures:
    """Notices a failed write of any file by the C library's errno, between `clear` and `check` in one thread.

    Attributes:
        has_any: Whether any check so far has found a failure.
    """

    def __init__(self) -> None:
        libc = ctypes.CDLL(None)
        # Linux has the first name, and macOS the second.
        self._errno_location = libc["__errno_location"] if hasattr(libc, "__errno_location") else libc["__error"]
        self._errno_location.restype = ctypes.POINTER(ctypes.c_int)
        self._flush = libc.fflush
        self.has_any = False

    def clear(self) -> None:
        """Set this thread's errno to zero, before a call that may write."""
        self._errno = self._errno_location()
        self._errno[0] = 0

    def check(self) -> None:
        """Set `has_any` if errno tells of a write that has failed since `clear`."""
        if self._errno[0] in _WRITE_ERRORS:
            self.has_any = True

    def flush(self) -> None:
        """Write out all open files of the C library, and note any failure.

        PLUMED has no command for that but a checkpoint, at which it also writes grids.
        """
        self.clear()
        self._flush(None)
        self.check()


class OutputWatch:
    """Counts the rows of the tables and hills in the working directory, from the step at which PLUMED first updates.

    A later error of another kind can replace errno, so this looks at the files themselves.
    """

    def __init__(self, statements: Sequence[str], first_step: int) -> None:
        self._statements = statements
        self._first_step = first_step
        self._counters = {name: _RowCounter(Path(name)) for name in least_rows(statements, 0, 0)}

    def damaged_files(self, step: int) -> list[str]:
        """Return the names of the files that lack rows or end in mid-line, after PLUMED's flush at this step."""
        least = least_rows(self._statements, self._first_step, step)
        damaged = []
        for name, counter in self._counters.items():
            counter.read_on()
            if counter.is_torn or counter.rows < least[name]:
                damaged.append(name)
        return damaged


def least_rows(statements: Sequence[str], first_step: int, last_step: int) -> dict[str, int]:
    """Return for each table and file of hills the rows that it gets for certain, from the first to the last step."""
    least: dict[str, int] = {}
    open_conditions = 0  # the UPDATE_IF blocks that enclose the statement
    for statement in statements:
        action = parse_action(statement)
        if action.name == "UPDATE_IF":
            open_conditions += -1 if action.has("END") else 1
        elif action.name == "PRINT" or action.facts.keeps in _GAUSSIANS:
            count = 0
            if not open_conditions and not any(map(action.has, _UNEVEN)):
                count = _rows_written(action, first_step, last_step)
            for name in outputs.growing_files([action.statement]):
                least[name] = min(count, least.get(name, count))  # of two actions, only one may keep the name
    return least


def _rows_written(action: Action, first_step: int, last_step: int) -> int:
    """Count the rows that a PRINT, or a bias with evenly paced Gaussians, writes from the first to the last step."""
    stride = int(action.number("STRIDE", 1))
    pace = stride
    if action.facts.keeps in _GAUSSIANS:
        pace = math.lcm(stride, int(action.number("PACE", 0)))
        first_step += stride  # a bias lays nothing in its first step
        if outputs.measures_widths(action.statement):
            first_step += stride * int(action.number("ADAPTIVE_SIGMA_STRIDE", 10 * pace))
    if pace <= 0:
        return 0
    return max(last_step // pace - (first_step - 1) // pace, 0)


class _RowCounter:
    """Follows a table, plain or compressed, as it grows.

    Attributes:
        rows: The number of rows that it has gained since this was made.
        is_torn: Whether a reading has ended in mid-line, or has met damaged compression.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows = 0
        self.is_torn = False
        self._offset = path.stat().st_size if path.is_file() else 0
        self._inflater = zlib.decompressobj(GZIP_WBITS)

    def read_on(self) -> None:
        """Read what the file has gained, and bring `rows` and `is_torn` up to date."""
        added = self._added_bytes()
        if self.path.suffix == ".gz":
            added = self._inflate(added)
        self.rows += added.count(b"\n") - added.count(b"#!")
        if added and not added.endswith(b"\n"):
            self.is_torn = True

    def _added_bytes(self) -> bytes:
        """Return the bytes that the file has gained since the last call."""
        if not self.path.is_file():
            return b""
        with self.path.open("rb") as file:
            file.seek(self._offset)
            added = file.read()
        self._offset += len(added)
        return added

    def _inflate(self, packed: bytes) -> bytes:
        """Return the plain text of the next bytes of a gzip file. If they are damaged, set `is_torn`."""
        pieces = []
        try:
            while packed:  # each reopening starts another member
                pieces.append(self._inflater.decompress(packed))
                packed = self._inflater.unused_data
                if self._inflater.eof:
                    self._inflater = zlib.decompressobj(GZIP_WBITS)
        except zlib.error:
            self.is_torn = True
        return b"".join(pieces)
