"""The fast path for long tables: stretches of plain numbers go to pandas's parser, on threads."""

import csv
import io
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcavars.support.aliases import Floats

LONG = 16 << 20  # bytes: below this, loading pandas costs more than it saves
_BLOCK = 4 << 20  # bytes that are read at once
_TAIL_BYTES = 4096  # before a comment or the file's end, which are left to the plain reader
_MOST_THREADS = 4


class NotPlainError(Exception):
    """The file has bytes that only the plain reader can mend."""


def lines_and_blocks(path: Path) -> Iterator[str | Floats]:
    """Yield a table's lines, with an array (lines, columns) in place of each long stretch of finite numbers."""
    from concurrent.futures import Future, ThreadPoolExecutor

    n_threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[Future[list[str] | list[Floats]]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for piece in _read_pieces(path):
            pending.append(pool.submit(_parse_piece, piece))
            if len(pending) > 2 * n_threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _read_pieces(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes in pieces of whole lines: long ones without a "#", and short ones.

    The short pieces end with a line that has a "#", or with the file. The rows just before those may be cut short.
    """
    with path.open("rb") as file:
        while block := file.read(_BLOCK) + file.readline(_BLOCK):
            is_last_block = not file.peek(1)
            yield from filter(None, _split_at_comments(block, is_last_block))


def _split_at_comments(block: bytes, is_last_block: bool) -> Iterator[bytes]:
    """Split whole lines after each line with a "#", and shortly before it; likewise before the end of the last block.

    Some of the pieces may be empty.
    """
    start = 0
    while start < len(block):
        comment = block.find(b"#", start)
        if comment < 0 and not is_last_block:
            yield block[start:]
            return
        end = len(block)
        if comment >= 0 and (newline := block.find(b"\n", comment)) >= 0:
            end = newline + 1
        last_early_newline = block.rfind(b"\n", start, max(end - _TAIL_BYTES, start))
        tail_start = max(last_early_newline + 1, start)
        yield block[start:tail_start]
        yield block[tail_start:end]
        start = end


def _parse_piece(piece: bytes) -> list[str] | list[Floats]:
    """Parse whole lines into a list with one array (lines, columns), if they are many and all finite numbers.

    Otherwise return them as lines of text. Raise a NotPlainError if they are not plain ASCII with Unix line ends.
    """
    if not piece.isascii() or any(byte in piece for byte in (b"\0", b"\x1a", b"\r")):
        raise NotPlainError
    if len(piece) > 2 * _TAIL_BYTES and b"#" not in piece:
        import pandas

        try:
            options = {"sep": r"\s+", "header": None, "dtype": float, "na_filter": False, "low_memory": False}
            rows = pandas.read_csv(io.BytesIO(piece), **options, quoting=csv.QUOTE_NONE).to_numpy()
            if len(rows) == piece.count(b"\n") and np.isfinite(rows).all():
                return [rows]
        except ValueError:
            pass  # the plain reader names the line
    return piece.decode().splitlines(keepends=True)
