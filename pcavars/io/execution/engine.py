"""The two things that any job does with frames: stream them once, or keep them for several passes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pcavars.io.execution.store import Chunk
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import warn

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNK_BYTES = 4 << 20  # large enough for BLAS, small enough for the cache


class Dataset(ABC):
    """T rows of `width` numbers, one row a frame. `weights` (T,) sum to one; `times` (T,) are in ps."""

    def __init__(self, lengths: Sequence[int], width: int) -> None:
        self.lengths, self.width = list(lengths), width
        # `least_rows` for a function that copies no rows: longer chunks take no more memory, and give fewer results.
        self.rows_in_view = 2 * CHUNK_BYTES // (8 * max(width, 1))
        self.times: Floats = np.zeros(len(self))
        self.weights: Floats = np.full(len(self), 1 / len(self))

    def __len__(self) -> int:
        return sum(self.lengths)

    @abstractmethod
    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        """The sum of the function over all chunks. Costly results ask for chunks of at least `least_rows`."""

    @abstractmethod
    def first_row(self) -> Floats: ...

    @abstractmethod
    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        """The function's rows for all frames."""

    @abstractmethod
    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        """Replace all rows by the function's, which may be narrower."""

    @abstractmethod
    def close(self) -> None: ...


class Engine(ABC):
    budget: int  # bytes that this process may use
    remote = False

    @abstractmethod
    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function where the files are."""

    @abstractmethod
    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        """The function of each chunk of frames, in order. `row_bytes` is what it needs a frame, if that is much."""

    @abstractmethod
    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        """Keep the function's rows. `reserve` bytes stay free, and pairs up to `lag` frames apart stay together."""

    @abstractmethod
    def copies(self) -> int:
        """How many partial sums can be in this process at once."""


def spans(count: int, row_bytes: int, least_rows: int = 1, most_bytes: int = 0) -> list[tuple[int, int]]:
    """Ranges of about equal length that cover `count` rows, by default of CHUNK_BYTES each."""
    rows = max(least_rows, (most_bytes or CHUNK_BYTES) // max(row_bytes, 1), 1)
    edges = np.linspace(0, count, -(-count // rows) + 1).round().astype(int).tolist()
    return list(pairwise(edges))


def warning_once(results: Iterator[tuple[Result, str, int]]) -> Iterator[Result]:
    """From each chunk's result, fault and entry of the data: the results; warns of each entry's first fault."""
    told = set()
    for result, fault, entry in results:
        if fault and entry not in told:
            told.add(entry)
            warn(fault)
        yield result


def progress_bar(items: Iterator[Item], sizes: Sequence[int], label: str, shown: bool) -> Iterator[Item]:
    """The items, with a bar on standard error that counts each as its number of frames."""
    if not shown:
        yield from items
        return
    from tqdm import tqdm

    with tqdm(total=sum(sizes), desc=label, unit=" frames", leave=False) as bar:
        for item, size in zip(items, sizes, strict=True):
            bar.update(size)
            yield item
