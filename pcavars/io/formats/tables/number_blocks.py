"""The fast path for long tables: stretches of plain numbers go to pandas's parser, on threads."""

import io
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcavars.support.aliases import Floats

LONG = 16 << 20  # bytes: below this, loading pandas costs more than it saves
_BLOCK, _TAIL = 4 << 20, 4096
_MOST_THREADS = 4


class NotPlainError(Exception):
    """The file has bytes that only the plain reader can mend."""


def lines_and_blocks(path: Path) -> Iterator[str | Floats]:
    """The file's lines, with an array (lines, columns) in place of each long stretch of finite numbers."""
    from concurrent.futures import Future, ThreadPoolExecutor

    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[Future[list[str] | list[Floats]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for piece in _pieces(path):
            pending.append(pool.submit(_parsed, piece))
            if len(pending) > 2 * threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _pieces(path: Path) -> Iterator[bytes]:
    """Whole lines. Those with a '#', and those before one or before the end, which may be cut, come in short pieces."""
    with path.open("rb") as file:
        while block := file.read(_BLOCK) + file.readline(_BLOCK):
            start, is_last = 0, not file.peek(1)
            while start < len(block):
                mark = block.find(b"#", start)
                end = len(block) if mark < 0 else block.find(b"\n", mark) + 1 or len(block)
                stop = end if mark < 0 and not is_last else block.rfind(b"\n", start, max(end - _TAIL, start)) + 1
                yield from filter(None, (block[start : max(stop, start)], block[max(stop, start) : end]))
                start = end


def _parsed(piece: bytes) -> list[str] | list[Floats]:
    if not piece.isascii() or any(mark in piece for mark in (b"\0", b"\x1a", b"\r")):
        raise NotPlainError
    if len(piece) > 2 * _TAIL and b"#" not in piece:
        import pandas

        try:
            options = {"sep": r"\s+", "header": None, "dtype": float, "na_filter": False, "low_memory": False}
            rows = pandas.read_csv(io.BytesIO(piece), **options, quoting=3).to_numpy()
            if len(rows) == piece.count(b"\n") and np.isfinite(rows).all():
                return [rows]
        except ValueError:
            pass  # the plain reader names the line
    return piece.decode().splitlines(keepends=True)
