"""The two things that any job does with frames: stream them once, or keep them for several passes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pcavars.io.execution.store import VALUE_BYTES, Chunk
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import warn

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNK_BYTES = 4 << 20  # large enough for BLAS, small enough for the cache
WORKING_BYTES = 3 * VALUE_BYTES  # allowed for each value of a row while it is computed


class Dataset(ABC):
    """A matrix with one row for each of T frames, which is kept for several passes.

    Attributes:
        lengths: the number of frames in each run.
        width: the number of values in a row.
        times: (T,) in ps.
        weights: (T,) which sum to one.
        rows_in_view: the `least_rows` for a function that copies no rows. For it, longer chunks take no more memory,
            and give fewer results.
    """

    def __init__(self, lengths: Sequence[int], width: int) -> None:
        self.lengths = list(lengths)
        self.width = width
        self.rows_in_view = 2 * CHUNK_BYTES // (VALUE_BYTES * max(width, 1))
        self.times: Floats = np.zeros(len(self))
        self.weights: Floats = np.full(len(self), 1 / len(self))

    def __len__(self) -> int:
        return sum(self.lengths)

    @abstractmethod
    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        """Return the sum of a function over all chunks. Costly results ask for chunks of at least `least_rows` rows."""

    @abstractmethod
    def first_row(self) -> Floats:
        """Return a copy of the values (width,) of the first frame."""

    @abstractmethod
    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to the rows (frames, width) of each chunk, and return its rows for all frames, in order."""

    @abstractmethod
    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        """Replace each chunk's rows by what a function makes of them, which is rows of a `width` no greater."""

    @abstractmethod
    def close(self) -> None:
        """Free the memory or the scratch file that holds the rows."""


class Engine(ABC):
    """Works through the frames of runs in chunks, on this machine or on a cluster.

    Attributes:
        budget: the bytes that this process may use.
        remote: whether other processes read the frames.
    """

    budget: int
    remote = False

    @abstractmethod
    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function with each item, on a machine that has the files, and return the results in order."""

    @abstractmethod
    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        """Read the runs once, and yield a function's result for each chunk of frames, in order.

        `row_bytes` is the memory that the function needs for a frame, if that is much. It shortens the chunks.
        """

    @abstractmethod
    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        """Read the runs once, and keep the rows (frames, width) that a function makes of their frames.

        `reserve` bytes of the budget stay free, and frames up to `lag` apart stay together, to be paired.
        """

    @abstractmethod
    def copies(self) -> int:
        """Return how many partial sums can be in this process's memory at once."""


def spans(count: int, row_bytes: int, least_rows: int = 1, most_bytes: int = 0) -> list[tuple[int, int]]:
    """Divide `count` rows of `row_bytes` each into ranges (start, stop) of about equal length.

    A range takes up to `most_bytes`, by default CHUNK_BYTES; or up to `least_rows` rows, if that is more.
    """
    rows_that_fit = (most_bytes or CHUNK_BYTES) // max(row_bytes, 1)
    n_spans = math.ceil(count / max(least_rows, rows_that_fit, 1))
    edges = np.linspace(0, count, n_spans + 1).round().astype(int).tolist()
    return list(pairwise(edges))


def warning_once(results: Iterator[tuple[Result, str, int]]) -> Iterator[Result]:
    """Yield the result of each chunk's (result, fault, entry), and warn of the first fault in each entry.

    A fault is a message about the chunk's frames, or "". An entry is the number of the user's trajectory.
    """
    warned_entries = set()
    for result, fault, entry in results:
        if fault and entry not in warned_entries:
            warned_entries.add(entry)
            warn(fault)
        yield result


def progress_bar(items: Iterator[Item], sizes: Sequence[int], label: str, shown: bool) -> Iterator[Item]:
    """Yield the items. If `shown`, a bar on standard error counts each as its number of frames in `sizes`."""
    if not shown:
        yield from items
        return
    from tqdm import tqdm

    with tqdm(total=sum(sizes), desc=label, unit=" frames", leave=False) as bar:
        for item, size in zip(items, sizes, strict=True):
            bar.update(size)
            yield item


def exhaust(items: Iterable[object]) -> None:
    """Run through a lazy iterable for its side effects, and keep none of its items."""
    for _ in items:
        pass
