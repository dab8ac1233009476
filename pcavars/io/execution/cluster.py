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

from pcavars.io.execution.engine import Dataset, Engine, Item, Result, progress_bar, spans, warning_once
from pcavars.io.execution.resources import memory_budget
from pcavars.io.execution.store import Chunk
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings, warn

SEGMENT_BYTES = 128 << 20  # what one task reads and keeps
_FAN_IN = 8  # partial sums added by one task
_IN_FLIGHT = 1024  # streamed results that may wait on the workers


class _Segment(NamedTuple):
    """`size` frames from row `first` of the dataset. `run` also has the frames that follow them, for pairs."""

    run: Run
    first: int
    size: int


class _Loaded(NamedTuple):
    """A segment's times and rows, with the first fault in its frames and their entry of the data."""

    times: Floats
    rows: Floats
    fault: str
    entry: int


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A Client for a scheduler's address, or for the path of its scheduler file."""
    try:
        from distributed import Client
    except ImportError:
        raise PcavarsError("--scheduler needs Dask. Install it with: pip install distributed") from None
    try:
        client = Client(scheduler_file=address) if Path(address).is_file() else Client(address)
    except (OSError, ValueError) as error:
        raise PcavarsError(
            f"cannot reach a Dask scheduler at {address}: {error}. Start one with 'dask scheduler'"
        ) from None
    with client:
        yield client


class ClusterEngine(Engine):
    remote = True

    def __init__(self, client: Any, memory: str | int | None, progress: bool) -> None:
        self.client, self.budget, self.progress = client, memory_budget(memory), progress

    def copies(self) -> int:
        return 2

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        shared = self.share(function)
        results = [
            self.result(future) for future in [self.submit(_noting_warnings, shared, _Opaque(item)) for item in items]
        ]
        for message in dict.fromkeys(message for _, caught in results for message in caught):
            warn(message)
        return [result for result, _ in results]

    def stream(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Result], row_bytes: int = 0
    ) -> Iterator[Result]:
        segments, shared = _segments(runs, row_bytes, 0), self.share(function)

        def results() -> Iterator[tuple[list[Result], str, int]]:
            pending: deque[Any] = deque()
            for segment in segments:
                pending.append(self.submit(_stream, segment.run, shared, row_bytes))
                if len(pending) > _IN_FLIGHT:
                    yield self.result(pending.popleft())
            while pending:
                yield self.result(pending.popleft())

        for chunks in progress_bar(
            warning_once(results()), [segment.size for segment in segments], "reading", self.progress
        ):
            yield from chunks

    def load(
        self, runs: Sequence[Run], function: Callable[[Snapshots], Floats], width: int, reserve: int, lag: int
    ) -> Dataset:
        segments, shared = _segments(runs, 8 * width, lag), self.share(function)
        loaded = [self.submit(_load, segment.run, shared, width) for segment in segments]
        data = ClusterDataset(self, segments, loaded, [len(run) for run in runs], width)
        data.times = data.gather([self.submit(_times, rows, s.size) for rows, s in zip(loaded, segments, strict=True)])
        faults = [self.submit(_fault, rows) for rows in loaded]
        deque(warning_once(map(self.result, faults)), maxlen=0)
        return data

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False)

    def share(self, value: Any) -> Any:
        """Send a value once for all tasks. As a task, unlike scattered data, it survives the loss of a worker."""
        return self.submit(operator.attrgetter("value"), _Opaque(value))

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker as error:
            raise PcavarsError("Dask workers keep dying on one task. See their logs; they may lack memory") from error


class ClusterDataset(Dataset):
    """Each segment is a future of a _Loaded."""

    def __init__(
        self, engine: ClusterEngine, segments: list[_Segment], loaded: list[Any], lengths: list[int], width: int
    ) -> None:
        super().__init__(lengths, width)
        self.engine, self.segments, self.loaded = engine, segments, loaded

    def total(self, function: Callable[[Chunk], Floats], least_rows: int = 1) -> Floats:
        shared, submit = self.engine.share(function), self.engine.submit
        even = np.ptp(self.weights) == 0  # then one number does for all
        sums = [
            submit(
                _total, rows, shared, self.weights[:1] if even else self.weights[first : first + size], size, least_rows
            )
            for rows, (_, first, size) in zip(self.loaded, self.segments, strict=True)
        ]
        while len(sums) > 1:
            sums = [submit(_added, *sums[start : start + _FAN_IN]) for start in range(0, len(sums), _FAN_IN)]
        return self.engine.result(sums[0])

    def first_row(self) -> Floats:
        return self.engine.result(self.engine.submit(_first_row, self.loaded[0]))

    def stack(self, function: Callable[[Floats], Floats]) -> Floats:
        shared = self.engine.share(function)
        pairs = zip(self.loaded, self.segments, strict=True)
        return self.gather([self.engine.submit(_stacked, rows, shared, segment.size) for rows, segment in pairs])

    def replace(self, function: Callable[[Floats], Floats], width: int) -> None:
        shared = self.engine.share(function)
        self.loaded, self.width = [self.engine.submit(_replaced, rows, shared) for rows in self.loaded], width

    def gather(self, futures: list[Any]) -> Floats:
        sizes = [segment.size for segment in self.segments]
        return np.concatenate(
            list(progress_bar(map(self.engine.result, futures), sizes, "computing", self.engine.progress))
        )

    def close(self) -> None:
        self.loaded = []  # the workers free what no future refers to


class _Opaque:
    """Keeps Dask from looking into a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _segments(runs: Sequence[Run], row_bytes: int, lag: int) -> list[_Segment]:
    segments, before = [], 0
    for run in runs:
        for start, stop in spans(len(run), max(run.frame_bytes, row_bytes), lag, SEGMENT_BYTES):
            segments.append(
                _Segment(replace(run, stretches=()).subset(slice(start, stop + lag)), before + start, stop - start)
            )
        before += len(run)
    return segments


def _noting_warnings(function: Callable[[Any], Any], item: _Opaque) -> tuple[Any, list[str]]:
    with collected_warnings() as caught:
        return function(item.value), caught


def _stream(run: Run, function: Callable[[Snapshots], Result], row_bytes: int) -> tuple[list[Result], str, int]:
    """The chunks' results, their first fault, and the run's entry."""
    run = replace(run, reader=copy(run.reader))  # tasks in one worker must not share an open file
    results, first_fault = [], ""
    try:
        for start, stop in spans(len(run), max(run.frame_bytes, row_bytes)):
            frames, fault = run.inspected(run.read(start, stop), start)
            results.append(function(frames))
            first_fault = first_fault or fault
    finally:
        run.close()
    return results, first_fault, run.entry


def _load(run: Run, function: Callable[[Snapshots], Floats], width: int) -> _Loaded:
    chunks, fault, entry = _stream(run, lambda frames: (frames.times, function(frames)), 24 * width)
    times, rows = map(np.concatenate, zip(*chunks, strict=True))
    return _Loaded(times, rows, fault, entry)


def _fault(loaded: _Loaded) -> tuple[None, str, int]:
    return None, loaded.fault, loaded.entry


def _times(loaded: _Loaded, count: int) -> Floats:
    return loaded.times[:count]


def _first_row(loaded: _Loaded) -> Floats:
    return loaded.rows[0].copy()


def _total(loaded: _Loaded, function: Callable[[Chunk], Floats], weights: Floats, size: int, least_rows: int) -> Floats:
    rows, weights = loaded.rows, np.broadcast_to(weights, size)
    plan = spans(size, rows[0].nbytes, least_rows)
    chunks = (Chunk(rows, rows.shape[1], start, stop, len(rows), weights[start:stop]) for start, stop in plan)
    return reduce(operator.iadd, map(function, chunks))


def _added(*sums: Floats) -> Floats:
    return reduce(operator.add, sums)


def _stacked(loaded: _Loaded, function: Callable[[Floats], Floats], count: int) -> Floats:
    return np.concatenate([function(loaded.rows[start:stop]) for start, stop in spans(count, loaded.rows[0].nbytes)])


def _replaced(loaded: _Loaded, function: Callable[[Floats], Floats]) -> _Loaded:
    return loaded._replace(rows=_stacked(loaded, function, len(loaded.rows)))
