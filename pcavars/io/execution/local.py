"""Running on this machine: chunks go to threads, since the decoder and NumPy release the GIL."""

import operator
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.execution.engine import (
    WORKING_BYTES,
    Dataset,
    Engine,
    Item,
    Result,
    exhaust,
    progress_bar,
    spans,
    warning_once,
)
from pcavars.io.execution.resources import INTERPRETER_BYTES, available_cores, memory_budget
from pcavars.io.execution.store import VALUE_BYTES, Chunk, Rows, ScratchRows
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import require_positive, warn
from pcavars.support.limits import require_counts

_MOST_DEFAULT_WORKERS = 16  # memory bandwidth, not cores, is the limit beyond this
_WORKER_BYTES = 24 << 20  # the temporaries of one chunk


class _ChunkTask(NamedTuple):
    """A chunk of frames for a thread to work on.

    Attributes:
        run: the run that has the frames.
        start: the place of the chunk's first frame in that run.
        stop: the place after its last.
        before: the number of frames in earlier runs.
        frames: the frames, if threads may not read them; else None.
    """

    run: Run
    start: int
    stop: int
    before: int
    frames: Snapshots | None


class LocalEngine(Engine):
    """Works through frames on this machine, with `workers` threads.

    Frames that do not fit into `memory` (bytes, or text such as "4GB") go to a file in the folder `scratch`.
    """

    def __init__(
        self,
        workers: int | None = None,
        memory: str | int | None = None,
        scratch: PathLike | None = None,
        progress: bool = False,
    ) -> None:
        require_positive(workers=workers)
        if workers is not None:
            require_counts(workers=int(workers))
        self.workers = workers or min(available_cores(), _MOST_DEFAULT_WORKERS)
        self.budget = memory_budget(memory)
        if scratch and not os.path.isdir(scratch):
            warn(f"the scratch folder {scratch} does not exist, so a job that outgrows its memory will fail. Make it")
        self.scratch = scratch
        self.progress = progress
        # Once glibc has seen a block this large freed, it reuses smaller ones. Until then every chunk's temporaries
        # go back to the system, and faulting them in again costs as much as the arithmetic.
        np.empty(31 << 20, np.uint8)
        self._blas: Any = None

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function with each item in turn, in this thread, and return the results."""
        return [function(item) for item in items]

    def copies(self) -> int:
        """Return how many partial sums can be in memory at once: one for each thread, one that waits, and the total."""
        return self.workers + 2

    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        """Read the runs once, and yield a function's result for each chunk of frames, in order.

        `row_bytes` is the memory that the function needs for a frame, if that is much.
        """
        return self._read(runs, lambda frames, _: function(frames), row_bytes)

    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        """Read the runs once, and keep the rows (frames, width) that a function makes of their frames.

        They stay in memory if that leaves `reserve` bytes of the budget free, and else go to a scratch file. All rows
        are in one place, so `lag` needs no care.
        """
        n_frames = sum(map(len, runs))
        # Doubles: converting singles in each pass would cost what their smaller memory saves.
        needed = INTERPRETER_BYTES + self.workers * _WORKER_BYTES + reserve + VALUE_BYTES * n_frames * width
        rows: Rows
        if needed <= self.budget:
            rows = np.empty((n_frames, width))
        else:
            rows = ScratchRows(n_frames, width, self.scratch)
        data = LocalDataset(self, rows, [len(run) for run in runs], width)

        def keep(frames: Snapshots, first_row: int) -> None:
            """Store the function's rows for these frames, and their times, from `first_row` on."""
            span = slice(first_row, first_row + len(frames.times))
            rows[span] = function(frames)
            data.times[span] = frames.times

        n_coordinates = 0  # a run's own estimate of its memory covers these
        if runs[0].atoms is not None:
            n_coordinates = 3 * len(runs[0].atoms)
        try:
            exhaust(self._read(runs, keep, WORKING_BYTES * (width - n_coordinates)))
        except BaseException:
            data.close()
            raise
        return data

    def map(self, function: Callable[[Item], Result], items: Iterable[Item], count: int) -> Iterator[Result]:
        """Call a function with each of the `count` items in threads, and yield the results in order.

        Only a few items are in flight, so memory stays bounded, and Ctrl-C is prompt.
        """
        if count < 2 or self.workers == 1:
            yield from map(function, items)
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        from threadpoolctl import ThreadpoolController

        self._blas = self._blas or ThreadpoolController()
        pending: deque[Future[Result]] = deque()
        with self._blas.limit(limits=1, user_api="blas"), ThreadPoolExecutor(self.workers) as pool:
            try:
                for item in items:
                    pending.append(pool.submit(function, item))
                    if len(pending) > self.workers:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    def _read(
        self, runs: Sequence[Run], function: Callable[[Snapshots, int], Result], row_bytes: int
    ) -> Iterator[Result]:
        """Read the runs in chunks, and yield ``function(frames, number of all frames before them)`` for each in order.

        `row_bytes` is the memory that the function needs for a frame, if that is much.
        """
        spans_by_run = [spans(len(run), max(run.frame_bytes, row_bytes)) for run in runs]

        def work(task: _ChunkTask) -> tuple[Result, str, int]:
            """Return the function's result for one chunk, any warning about its frames, and its run's entry."""
            frames = task.frames
            if frames is None:
                frames = task.run.read(task.start, task.stop)
            frames, fault = task.run.inspected(frames, task.start)
            return function(frames, task.before + task.start), fault, task.run.entry

        sizes = [stop - start for run_spans in spans_by_run for start, stop in run_spans]
        results = self.map(work, _chunk_tasks(runs, spans_by_run), len(sizes))
        return progress_bar(warning_once(results), sizes, "reading", self.progress)


def _chunk_tasks(runs: Sequence[Run], spans_by_run: Sequence[list[tuple[int, int]]]) -> Iterator[_ChunkTask]:
    """Yield a task for each range (start, stop) of each run's frames, and close each run after its last.

    The frames of a run that threads may not read are read here, in order.
    """
    before = 0
    for run, run_spans in zip(runs, spans_by_run, strict=True):
        try:
            for start, stop in run_spans:
                if run.concurrent:
                    yield _ChunkTask(run, start, stop, before, frames=None)
                else:
                    yield _ChunkTask(run, start, stop, before, run.read(start, stop))
        finally:
            run.close()
        before += len(run)


class LocalDataset(Dataset):
    """A Dataset whose `rows` are in this machine's memory, or in a scratch file.

    They keep their `stored_width` when `replace` leaves fewer columns in use.
    """

    def __init__(self, engine: LocalEngine, rows: Rows, lengths: Sequence[int], width: int) -> None:
        super().__init__(lengths, width)
        self.engine = engine
        self.rows = rows
        self.stored_width = width

    def chunks(self, least_rows: int = 1) -> list[Chunk]:
        """Divide the rows into chunks, none of which spans two runs. `least_rows` asks for longer ones than usual."""
        chunks = []
        for run_start, run_end in pairwise(accumulate(self.lengths, initial=0)):
            for start, stop in spans(run_end - run_start, VALUE_BYTES * self.stored_width, least_rows):
                span = slice(run_start + start, run_start + stop)
                chunks.append(Chunk(self.rows, self.width, span.start, span.stop, run_end, self.weights[span]))
        return chunks

    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        """Return the sum of a function over all chunks. Costly results ask for chunks of at least `least_rows` rows."""
        return reduce(operator.iadd, self._map(function, least_rows))

    def first_row(self) -> Floats:
        """Return a copy of the values (width,) of the first frame."""
        return self.rows[0:1][0, : self.width].copy()

    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to the rows (frames, width) of each chunk, and return its rows for all frames, in order."""
        return np.concatenate(list(self._map(lambda chunk: function(chunk.frames()))))

    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        """Overwrite each chunk's rows with what a function makes of them, which is rows of a `width` no greater."""
        n_spare_columns = self.stored_width - width

        def rewrite(chunk: Chunk) -> None:
            """Store the function's rows in place of one chunk's, padded with zeros to the stored width."""
            values = function(chunk.frames())
            if n_spare_columns:
                values = np.pad(values, ((0, 0), (0, n_spare_columns)))
            self.rows[chunk.start : chunk.stop] = values

        exhaust(self._map(rewrite))
        self.width = width

    def close(self) -> None:
        """Free the memory or the scratch file that holds the rows."""
        if isinstance(self.rows, ScratchRows):
            self.rows.close()
        self.rows = np.zeros((0, 0))

    def _map(self, function: Callable[[Chunk], Result], least_rows: int = 1) -> Iterator[Result]:
        """Yield a function's result for each chunk in order, computed in threads. `least_rows` lengthens the chunks."""
        chunks = self.chunks(least_rows)
        sizes = [chunk.stop - chunk.start for chunk in chunks]
        return progress_bar(self.engine.map(function, chunks, len(chunks)), sizes, "computing", self.engine.progress)
