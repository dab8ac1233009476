"""Checking that PLUMED's files hold what it wrote to them. It takes no notice of a write that fails."""

import ctypes
import errno
import math
import zlib
from collections.abc import Sequence
from pathlib import Path

from pcavars.dynamics.running import outputs
from pcavars.io.formats.language.action import Action, parsed

_GZIP = 16 + zlib.MAX_WBITS
_GAUSSIANS = ("hills", "kernels")
# With one of these an action does not write at an even pace.
_UNEVEN = ("UPDATE_FROM", "UPDATE_UNTIL", "FREQUENCY_ADAPTIVE", "FLYING_GAUSSIAN", "EXCLUDED_REGION", "SELECTOR", "PF0")
_OF_FAILED_WRITES = frozenset((errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO))


class WriteFailures:
    """Notices a failed write of any file by the C library's errno, between `clear` and `check` in one thread."""

    def __init__(self) -> None:
        libc = ctypes.CDLL(None)
        self._location = libc["__errno_location"] if hasattr(libc, "__errno_location") else libc["__error"]
        self._location.restype = ctypes.POINTER(ctypes.c_int)
        self._flush = libc.fflush
        self.has_any = False

    def clear(self) -> None:
        self._errno = self._location()
        self._errno[0] = 0

    def check(self) -> None:
        if self._errno[0] in _OF_FAILED_WRITES:
            self.has_any = True

    def flush(self) -> None:
        """Write out all open files. PLUMED has no command for that but a checkpoint, at which it also writes grids."""
        self.clear()
        self._flush(None)
        self.check()


class OutputWatch:
    """Counts the rows of the tables and hills in the working directory, from the step at which PLUMED first updates.

    A later error of another kind can replace errno, so this looks at the files themselves.
    """

    def __init__(self, statements: Sequence[str], first_step: int) -> None:
        self._statements, self._first_step = statements, first_step
        self._tails = {name: _Tail(Path(name)) for name in least_rows(statements, 0, 0)}

    def damaged_files(self, step: int) -> list[str]:
        """Name the files that lack something, after PLUMED has updated at this step and flushed them."""
        least, damaged = least_rows(self._statements, self._first_step, step), []
        for name, tail in self._tails.items():
            tail.read_on()
            if tail.is_torn or tail.rows < least[name]:
                damaged.append(name)
        return damaged


def least_rows(statements: Sequence[str], first_step: int, last_step: int) -> dict[str, int]:
    """Count the rows that each table and file of hills gets for certain, from a PLUMED that updates at these steps."""
    least: dict[str, int] = {}
    open_conditions = 0
    for action in (parsed(statement) for statement in statements):
        if action.name == "UPDATE_IF":
            open_conditions += -1 if action.has("END") else 1
        elif action.name == "PRINT" or action.facts.keeps in _GAUSSIANS:
            is_even = not open_conditions and not any(map(action.has, _UNEVEN))
            count = _rows_of(action, first_step, last_step) if is_even else 0
            for name in outputs.growing_files([action.statement]):
                least[name] = min(count, least.get(name, count))  # of two actions, only one may keep the name
    return least


def _rows_of(action: Action, first_step: int, last_step: int) -> int:
    stride = pace = int(action.number("STRIDE", 1))
    if action.facts.keeps in _GAUSSIANS:
        pace = math.lcm(stride, int(action.number("PACE", 0)))
        first_step += stride  # a bias lays nothing in its first step
        if outputs.measures_widths(action.statement):
            first_step += stride * int(action.number("ADAPTIVE_SIGMA_STRIDE", 10 * pace))
    return max(last_step // pace - (first_step - 1) // pace, 0) if pace > 0 else 0


class _Tail:
    """Counts the `rows` that a file has gained, and notices a last line that is not whole."""

    def __init__(self, path: Path) -> None:
        self.path, self.rows, self.is_torn = path, 0, False
        self._offset = path.stat().st_size if path.is_file() else 0
        self._inflater = zlib.decompressobj(_GZIP)

    def read_on(self) -> None:
        added = self._added_bytes()
        self.rows += added.count(b"\n") - added.count(b"#!")
        self.is_torn |= added[-1:] not in (b"", b"\n")

    def _added_bytes(self) -> bytes:
        if not self.path.is_file():
            return b""
        with self.path.open("rb") as file:
            file.seek(self._offset)
            added = file.read()
        self._offset += len(added)
        if self.path.suffix != ".gz":
            return added
        pieces = []
        try:
            while added:  # each reopening starts another member
                pieces.append(self._inflater.decompress(added))
                added = self._inflater.unused_data
                if self._inflater.eof:
                    self._inflater = zlib.decompressobj(_GZIP)
        except zlib.error:
            self.is_torn = True
        return b"".join(pieces)
