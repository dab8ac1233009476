"""Checking that PLUMED's files hold what it wrote to them. It takes no notice of a write that fails."""

import ctypes
import math
import os
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pcavars.bias.description import Action
from pcavars.bias.types import is_bias
from pcavars.simulation import outputs

_GZIP = 16 + zlib.MAX_WBITS
_DEPOSITORS = ("METAD", "PBMETAD", "OPES_METAD", "OPES_METAD_EXPLORE")
# With one of these an action does not write at an even pace.
_UNEVEN = ("UPDATE_FROM", "UPDATE_UNTIL", "FREQUENCY_ADAPTIVE", "FLYING_GAUSSIAN", "EXCLUDED_REGION", "SELECTOR", "PF0")


class OutputWatch:
    """Follows the files of an input in the working directory, from the step at which PLUMED first updates."""

    def __init__(self, statements: Sequence[str], first_step: int) -> None:
        self._statements, self._first_step = statements, first_step
        of_biases = outputs.growing_files(list(filter(is_bias, statements)))
        followed = dict.fromkeys([*least_rows(statements, 0, 0), *of_biases])
        self._tails = {name: _Tail(Path(name), checks_widths=name in of_biases) for name in followed}
        self._failed_before = set(_failed_streams())

    def damaged_files(self, step: int) -> list[str]:
        """Name the files that lack something, after PLUMED has updated at this step and flushed them."""
        damaged = [name for name in _failed_streams() if name not in self._failed_before]
        # PLUMED reopens the files of its biases whenever it flushes them, which clears their record of failures.
        least = least_rows(self._statements, self._first_step, step)
        for name, tail in self._tails.items():
            if tail.path.is_file() or not tail.path.exists():  # and not a device
                tail.read_on()
                if tail.is_torn or tail.rows < least[name]:
                    damaged.append(name)
        return list(dict.fromkeys(damaged))


def least_rows(statements: Sequence[str], first_step: int, last_step: int) -> Counter[str]:
    """Count the rows that each file gets for certain, from one start of PLUMED that updates at all these steps."""
    actions = [Action(statement, "", "") for statement in statements]
    least = Counter[str]()
    if any(action.name == "UPDATE_IF" for action in actions):
        return least
    for action in actions:
        if action.name not in ("PRINT", *_DEPOSITORS) or any(map(action.has, _UNEVEN)):
            continue
        stride = pace = int(action.number("STRIDE", 1))
        first = first_step
        if action.name in _DEPOSITORS:
            pace = math.lcm(stride, int(action.number("PACE", 0)))
            first += stride  # a bias lays nothing in its first step
            if action.name.startswith("OPES") and action.word("SIGMA") in ("", "ADAPTIVE"):
                first += stride * int(action.number("ADAPTIVE_SIGMA_STRIDE", 10 * pace))
        if pace > 0:
            count = max(last_step // pace - (first - 1) // pace, 0)
            least.update(dict.fromkeys(outputs.growing_files([action.statement]), count))
    return least


def flush_c_streams() -> None:
    """PLUMED has no command for that but a checkpoint, at which it also writes whole grids."""
    ctypes.CDLL(None).fflush(None)


class _Tail:
    """Counts the `rows` that a file has gained, and notices lines that are not whole."""

    def __init__(self, path: Path, checks_widths: bool) -> None:
        self.path, self.rows, self.is_torn = path, 0, False
        self._checks_widths, self._width = checks_widths, 0
        self._offset = path.stat().st_size if path.is_file() else 0
        self._inflater = zlib.decompressobj(_GZIP)

    def read_on(self) -> None:
        added = self._added_bytes()
        self.rows += added.count(b"\n") - added.count(b"#!")
        self.is_torn |= added[-1:] not in (b"", b"\n")
        if self._checks_widths:
            for words in map(bytes.split, added.splitlines()):
                if words[:2] == [b"#!", b"FIELDS"]:
                    self._width = len(words) - 2
                elif words and words[0] != b"#!" and self._width:
                    self.is_torn |= len(words) != self._width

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


def _failed_streams() -> Iterator[str]:
    """Name the open files of the C library in which a write has failed. Only glibc lists its streams."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "_IO_iter_begin"):
        return
    begin, following, stream_of = (libc[f"_IO_iter_{name}"] for name in ("begin", "next", "file"))
    for function in (begin, following, stream_of):
        function.restype = ctypes.c_void_p
    place = begin()
    while place:
        stream = ctypes.c_void_p(stream_of(ctypes.c_void_p(place)))
        if libc.ferror(stream):
            with suppress(OSError):
                path = Path(os.readlink(f"/proc/self/fd/{libc.fileno(stream)}"))
                if path.is_file():
                    yield os.path.relpath(path)
        place = following(ctypes.c_void_p(place))
