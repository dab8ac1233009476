"""Running on dask.distributed. Workers read their own files and keep the frames; only sums and scores travel.

Every task is a pure function of files and earlier tasks, so the scheduler redoes whatever a lost worker held.
"""

import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import reduce
from pathlib import Path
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
from pcavars.io.execution.resources import memory_budget
from pcavars.io.execution.store import VALUE_BYTES, Chunk
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings, warn

SEGMENT_BYTES = 128 << 20  # what one task reads and keeps
_FAN_IN = 8  # partial sums added by one task
_IN_FLIGHT = 1024  # streamed results that may wait on the workers


class _Segment(NamedTuple):
    """The frames that one task reads.

    Attributes:
        run: the segment's own frames, followed by those that are their partners in time-lagged pairs.
        first: the row of its first frame in the whole dataset.
        size: the number of its own frames.
    """

    run: Run
    first: int
    size: int


class _LoadedSegment(NamedTuple):
    """What a worker keeps of a segment.

    Attributes:
        times: (T,) of its frames, in ps.
        rows: (T, width) their values.
        fault: the first warning about its frames, or "".
        entry: the number of the user's trajectory that they are from.
    """

    times: Floats
    rows: Floats
    fault: str
    entry: int


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a Dask Client for a scheduler's address, or for the path of its scheduler file, and close it afterwards."""
    try:
        from distributed import Client
    except ImportError:
        raise PcavarsError("--scheduler needs Dask. Install it with: pip install distributed") from None
    try:
        if Path(address).is_file():
            client = Client(scheduler_file=address)
        else:
            client = Client(address)
    except (OSError, ValueError) as error:
        raise PcavarsError(
            f"cannot reach a Dask scheduler at {address}: {error}. Start one with 'dask scheduler'"
        ) from None
    with client:
        yield client


class ClusterEngine(Engine):
    """Works through frames on the workers of a Dask `client`. `memory` limits only this process."""

    remote = True

    def __init__(self, client: Any, memory: str | int | None, progress: bool) -> None:
        self.client = client
        self.budget = memory_budget(memory)
        self.progress = progress

    def copies(self) -> int:
        """Return how many partial sums can be in this process at once. They are few, since the workers add them up."""
        return 2

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function with each item on the workers, and return the results in order. Its warnings appear here."""
        shared = self.share(function)
        futures = [self.submit(_call_collecting_warnings, shared, _Opaque(item)) for item in items]
        results = []
        messages = []
        for future in futures:
            result, caught = self.result(future)
            results.append(result)
            messages += caught
        for message in dict.fromkeys(messages):
            warn(message)
        return results

    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        """Have the workers read the runs once, and yield a function's result for each chunk of frames, in order.

        `row_bytes` is the memory that the function needs for a frame, if that is much.
        """
        segments = _segments(runs, row_bytes, lag=0)
        shared = self.share(function)

        def segment_results() -> Iterator[tuple[list[Result], str, int]]:
            """Yield each segment's (results, fault, entry) in order, with a bounded number of tasks in flight."""
            pending: deque[Any] = deque()
            for segment in segments:
                pending.append(self.submit(_stream_run, segment.run, shared, row_bytes))
                if len(pending) > _IN_FLIGHT:
                    yield self.result(pending.popleft())
            while pending:
                yield self.result(pending.popleft())

        sizes = [segment.size for segment in segments]
        for results in progress_bar(warning_once(segment_results()), sizes, "reading", self.progress):
            yield from results

    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        """Have the workers read the runs, and keep the rows (frames, width) that a function makes of their frames.

        Each segment also holds the `lag` frames after it, for pairs. No rows come here, so `reserve` is not used.
        """
        segments = _segments(runs, VALUE_BYTES * width, lag)
        shared = self.share(function)
        loaded = [self.submit(_load_run, segment.run, shared, width) for segment in segments]
        data = ClusterDataset(self, segments, loaded, [len(run) for run in runs], width)
        times = [self.submit(_times, future, segment.size) for future, segment in zip(loaded, segments, strict=True)]
        data.times = data.gather(times)
        faults = [self.submit(_fault, future) for future in loaded]
        exhaust(warning_once(map(self.result, faults)))
        return data

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start ``function(*arguments)`` as a new task on the workers, and return its future."""
        return self.client.submit(function, *arguments, pure=False)

    def share(self, value: Any) -> Any:
        """Send a value to the workers once, and return a future by which all tasks can use it.

        As a task, unlike scattered data, it survives the loss of a worker.
        """
        return self.submit(operator.attrgetter("value"), _Opaque(value))

    def result(self, future: Any) -> Any:
        """Wait for a task's future, and return its result. Raise our own error if the task keeps killing workers."""
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker as error:
            raise PcavarsError("Dask workers keep dying on one task. See their logs; they may lack memory") from error


class ClusterDataset(Dataset):
    """A Dataset whose rows stay on Dask workers. `loaded` has the future of a _LoadedSegment for each of `segments`."""

    def __init__(
        self, engine: ClusterEngine, segments: list[_Segment], loaded: list[Any], lengths: list[int], width: int
    ) -> None:
        super().__init__(lengths, width)
        self.engine = engine
        self.segments = segments
        self.loaded = loaded

    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        """Return the sum of a function over all chunks, added up in a tree on the workers.

        Costly results ask for chunks of at least `least_rows` rows.
        """
        shared = self.engine.share(function)
        has_equal_weights = np.ptp(self.weights) == 0
        sums = []
        for future, segment in zip(self.loaded, self.segments, strict=True):
            if has_equal_weights:
                weights = self.weights[:1]  # one number does for all
            else:
                weights = self.weights[segment.first : segment.first + segment.size]
            sums.append(self.engine.submit(_segment_total, future, shared, weights, segment.size, least_rows))
        while len(sums) > 1:
            groups = [sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN)]
            sums = [self.engine.submit(_added, *group) for group in groups]
        return self.engine.result(sums[0])

    def first_row(self) -> Floats:
        """Fetch the values (width,) of the first frame from its worker."""
        return self.engine.result(self.engine.submit(_first_row, self.loaded[0]))

    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to the rows (frames, width) on the workers, and return its rows for all frames, in order."""
        shared = self.engine.share(function)
        futures = [
            self.engine.submit(_stacked, future, shared, segment.size)
            for future, segment in zip(self.loaded, self.segments, strict=True)
        ]
        return self.gather(futures)

    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        """Replace the rows on the workers by what a function makes of them, which is rows of `width` values."""
        shared = self.engine.share(function)
        self.loaded = [self.engine.submit(_replaced, future, shared) for future in self.loaded]
        self.width = width

    def gather(self, futures: list[Any]) -> Floats:
        """Wait for one future of an array for each segment, and return the arrays joined in order."""
        sizes = [segment.size for segment in self.segments]
        arrays = progress_bar(map(self.engine.result, futures), sizes, "computing", self.engine.progress)
        return np.concatenate(list(arrays))

    def close(self) -> None:
        """Let the workers free the rows, which they do once no future refers to them."""
        self.loaded = []


class _Opaque:
    """Keeps Dask from looking into a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _segments(runs: Sequence[Run], row_bytes: int, lag: int) -> list[_Segment]:
    """Divide runs into segments for one task each, which also get the `lag` frames that follow them in their run.

    `row_bytes` is the memory that the work needs for a frame.
    """
    segments = []
    before = 0
    for run in runs:
        light_run = replace(run, stretches=())  # workers do not need them
        for start, stop in spans(len(run), max(run.frame_bytes, row_bytes), lag, SEGMENT_BYTES):
            with_partners = light_run.subset(slice(start, stop + lag))
            segments.append(_Segment(with_partners, first=before + start, size=stop - start))
        before += len(run)
    return segments


# The functions below run on the workers.


def _call_collecting_warnings(function: Callable[[Any], Any], item: _Opaque) -> tuple[Any, list[str]]:
    """Call a function with the wrapped item, and return its result and the texts of its warnings."""
    with collected_warnings() as caught:
        return function(item.value), caught


def _stream_run(run: Run, function: Callable[[Snapshots], Result], row_bytes: int) -> tuple[list[Result], str, int]:
    """Apply a function, which needs `row_bytes` for a frame, to each chunk of a run.

    Return its results, the first warning about the frames (or ""), and the number of the run's entry in the data.
    """
    run = replace(run, reader=copy(run.reader))  # tasks in one worker must not share an open file
    results = []
    first_fault = ""
    try:
        for start, stop in spans(len(run), max(run.frame_bytes, row_bytes)):
            frames, fault = run.inspected(run.read(start, stop), start)
            results.append(function(frames))
            first_fault = first_fault or fault
    finally:
        run.close()
    return results, first_fault, run.entry


def _load_run(run: Run, function: Callable[[Snapshots], Floats], width: int) -> _LoadedSegment:
    """Read a run, and return its times with the rows (frames, width) that a function makes of its frames."""
    chunks, fault, entry = _stream_run(run, lambda frames: (frames.times, function(frames)), WORKING_BYTES * width)
    times, rows = zip(*chunks, strict=True)
    return _LoadedSegment(np.concatenate(times), np.concatenate(rows), fault, entry)


def _fault(loaded: _LoadedSegment) -> tuple[None, str, int]:
    """Return a segment's warning and entry without its rows, as the (result, fault, entry) of `warning_once`."""
    return None, loaded.fault, loaded.entry


def _times(loaded: _LoadedSegment, count: int) -> Floats:
    """Return the times of a segment's first `count` frames."""
    return loaded.times[:count]


def _first_row(loaded: _LoadedSegment) -> Floats:
    """Return a copy of the values of a segment's first frame."""
    return loaded.rows[0].copy()


def _segment_total(
    loaded: _LoadedSegment, function: Callable[[Chunk], Floats], weights: Floats, size: int, least_rows: int
) -> Floats:
    """Return the sum of a function over the chunks of a segment's first `size` frames.

    `weights` has one for each of those frames, or one for all. `least_rows` asks for longer chunks than usual.
    """
    rows = loaded.rows
    weights = np.broadcast_to(weights, size)
    chunks = (
        Chunk(rows, rows.shape[1], start, stop, len(rows), weights[start:stop])
        for start, stop in spans(size, rows[0].nbytes, least_rows)
    )
    return reduce(operator.iadd, map(function, chunks))


def _added(*sums: Floats) -> Floats:
    """Return the sum of these arrays, and leave them as they are."""
    return reduce(operator.add, sums)


def _stacked(loaded: _LoadedSegment, function: Callable[[Floats], Floats], count: int) -> Floats:
    """Apply a function to a segment's first `count` rows, chunk by chunk, and return its rows joined."""
    return np.concatenate([function(loaded.rows[start:stop]) for start, stop in spans(count, loaded.rows[0].nbytes)])


def _replaced(loaded: _LoadedSegment, function: Callable[[Floats], Floats]) -> _LoadedSegment:
    """Return the segment with all its rows replaced by what a function makes of them."""
    return loaded._replace(rows=_stacked(loaded, function, len(loaded.rows)))
