"""Running on this machine: chunks go to threads, since the decoder and NumPy release the GIL."""

import operator
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from pcavars.io.execution.engine import Dataset, Engine, Item, Result, progress_bar, spans, warning_once
from pcavars.io.execution.resources import INTERPRETER_BYTES, available_cores, memory_budget
from pcavars.io.execution.store import Chunk, Rows, ScratchRows
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import require_positive, warn
from pcavars.support.limits import require_counts

_MOST_DEFAULT_WORKERS = 16  # memory bandwidth, not cores, is the limit beyond this
_WORKER_BYTES = 24 << 20  # the temporaries of one chunk


class _Task(NamedTuple):
    """Frames `start` to `stop` of a run, with `before` frames in earlier runs. `frames` if they are read already."""

    run: Run
    start: int
    stop: int
    before: int
    frames: Snapshots | None


class LocalEngine(Engine):
    def __init__(
        self,
        workers: int | None = None,
        memory: str | int | None = None,
        scratch: PathLike | None = None,
        progress: bool = False,
    ) -> None:
        require_positive(workers=workers)
        require_counts(workers=workers and int(workers))
        self.workers = workers or min(available_cores(), _MOST_DEFAULT_WORKERS)
        self.budget = memory_budget(memory)
        if scratch and not os.path.isdir(scratch):
            warn(f"the scratch folder {scratch} does not exist, so a job that outgrows its memory will fail. Make it")
        self.scratch, self.progress = scratch, progress
        # Once glibc has seen a block this large freed, it reuses smaller ones. Until then every chunk's temporaries
        # go back to the system, and faulting them in again costs as much as the arithmetic.
        np.empty(31 << 20, np.uint8)
        self._blas: Any = None

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return [function(item) for item in items]

    def copies(self) -> int:
        return self.workers + 2

    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        return self._read(runs, lambda frames, _: function(frames), row_bytes)

    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        count = sum(map(len, runs))
        fits = INTERPRETER_BYTES + self.workers * _WORKER_BYTES + reserve + 8 * count * width <= self.budget
        # Doubles: converting singles in each pass would cost what their smaller memory saves.
        rows = np.empty((count, width)) if fits else ScratchRows(count, width, self.scratch)
        data = LocalDataset(self, rows, [len(run) for run in runs], width)

        positions = 0 if runs[0].atoms is None else 3 * len(runs[0].atoms)  # which a run's own estimate covers

        def keep(frames: Snapshots, start: int) -> None:
            span = slice(start, start + len(frames.times))
            rows[span], data.times[span] = function(frames), frames.times

        try:
            deque(self._read(runs, keep, 24 * (width - positions)), maxlen=0)
        except BaseException:
            data.close()
            raise
        return data

    def map(self, function: Callable[[Item], Result], items: Iterable[Item], count: int) -> Iterator[Result]:
        """Results in order, with only a few items in flight: memory stays bounded, and Ctrl-C is prompt."""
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
        """Call the function with each chunk and the number of frames before it."""
        plans = [spans(len(run), max(run.frame_bytes, row_bytes)) for run in runs]

        def tasks() -> Iterator[_Task]:
            for run, plan, before in zip(runs, plans, accumulate(map(len, runs), initial=0), strict=False):
                try:
                    for start, stop in plan:
                        yield _Task(run, start, stop, before, None if run.concurrent else run.read(start, stop))
                finally:
                    run.close()

        def work(task: _Task) -> tuple[Result, str, int]:
            frames, fault = task.run.inspected(task.frames or task.run.read(task.start, task.stop), task.start)
            return function(frames, task.before + task.start), fault, task.run.entry

        sizes = [stop - start for plan in plans for start, stop in plan]
        results = self.map(work, tasks(), len(sizes))
        return progress_bar(warning_once(results), sizes, "reading", self.progress)


class LocalDataset(Dataset):
    def __init__(self, engine: LocalEngine, rows: Rows, lengths: Sequence[int], width: int) -> None:
        super().__init__(lengths, width)
        self.engine, self.rows, self.stored_width = engine, rows, width

    def chunks(self, least_rows: int = 1) -> list[Chunk]:
        return [
            Chunk(self.rows, self.width, first + start, first + stop, end, self.weights[first + start : first + stop])
            for first, end in pairwise(accumulate(self.lengths, initial=0))
            for start, stop in spans(end - first, 8 * self.stored_width, least_rows)
        ]

    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        return reduce(operator.iadd, self._map(function, least_rows))

    def first_row(self) -> Floats:
        return self.rows[0:1][0, : self.width].copy()

    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.concatenate(list(self._map(lambda chunk: function(chunk.frames()))))

    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        def rewrite(chunk: Chunk) -> None:
            values, spare = function(chunk.frames()), self.stored_width - width
            self.rows[chunk.start : chunk.stop] = np.pad(values, ((0, 0), (0, spare))) if spare else values

        deque(self._map(rewrite), maxlen=0)
        self.width = width

    def close(self) -> None:
        if isinstance(self.rows, ScratchRows):
            self.rows.close()
        self.rows = np.zeros((0, 0))

    def _map(self, function: Callable[[Chunk], Result], least_rows: int = 1) -> Iterator[Result]:
        chunks = self.chunks(least_rows)
        sizes = [chunk.stop - chunk.start for chunk in chunks]
        return progress_bar(self.engine.map(function, chunks, len(chunks)), sizes, "computing", self.engine.progress)
