"""The Run: chosen frames and atoms of one continuous trajectory, read in chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from pcavars.geometry.periodic import real_boxes
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.clock import Clock, decimal_times
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner(Protocol):
    """Whatever calls a function where the files are: on this machine, or on `remote` workers."""

    remote: bool

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]: ...


class Watch(Protocol):
    """Whatever looks at frames as they are read."""

    def doubts_box(self, frames: Snapshots, n_atoms: int) -> str:
        """Give a warning if the box may be a placeholder, or else nothing. The file has `n_atoms` in all."""

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Give the frames to go on with, and what is wrong with one of them, which have these `numbers`."""


@dataclass(frozen=True, eq=False)
class Run:
    """The chosen `frames`, by their stored numbers: `atoms` from a reader, `columns` from a table, or both.

    rows: the table's row for each frame. times: of each frame, where they are not those that the reader gives.
    entry: which entry of the user's data it comes from. stretches: the frames of each run in that entry, before any
        were chosen.
    timed: whether its times are in ps, and not frame numbers. watch: what looks at the frames as they are read.
    """

    frames: Ints
    reader: Reader | None = None
    atoms: Ints | None = None
    table: Colvar | None = None
    columns: Sequence[int] = ()
    rows: Ints | None = None
    times: Floats | None = None
    stretches: tuple[Ints, ...] = ()
    entry: int = 0
    timed: bool = False
    watch: Watch | None = None

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def name(self) -> str:
        if self.reader:
            return self.reader.name
        return self.table.file if self.table else ""

    @property
    def length(self) -> int:
        """The number of frames that its source stores."""
        if self.reader:
            return self.reader.n_frames
        return len(self.table.values) if self.table else 0

    @property
    def places(self) -> Ints:
        """Of its frames, among all those of the entry that count."""
        return np.searchsorted(np.sort(np.concatenate(self.stretches)), self.frames)

    @property
    def clock(self) -> Clock:
        """The source's own, whatever `times` the user has set."""
        if self.reader:
            return self.reader.clock
        clock = Clock.of(self.table.times if self.table else None)
        return clock._replace(in_ps=False) if self.table and not self.table.has_ps else clock

    @property
    def concurrent(self) -> bool:
        return self.reader is None or self.reader.concurrent

    @property
    def frame_bytes(self) -> int:
        """About what reading one frame takes: the atoms kept, and the packed ones before the last of them."""
        atoms = 0 if self.atoms is None else 24 * len(self.atoms) + 2 * int(self.atoms.max())
        return 8 + atoms + 8 * len(self.columns)

    def subset(self, which: Any) -> "Run":
        """Some of the chosen frames, by a slice, a mask or their places."""
        arrays = {name: getattr(self, name) for name in ("frames", "rows", "times")}
        return replace(self, **{name: array[which] for name, array in arrays.items() if array is not None})

    def read(self, start: int, stop: int) -> Snapshots:
        frames = self.frames[start:stop]
        chunk = Snapshots(frames.astype(float), np.zeros((len(frames), 0, 3)))
        if self.reader is not None and self.atoms is not None:
            chunk = self.reader.read(frames, self.atoms)
            _refuse_nan(chunk.positions, frames, self.reader.name, "a coordinate")
            if chunk.boxes is not None:
                _refuse_nan(chunk.boxes, frames, self.reader.name, "a box")
            chunk = chunk._replace(times=decimal_times(chunk.times), boxes=real_boxes(chunk.boxes))
        if self.table is not None:
            rows = frames if self.rows is None else self.rows[start:stop]
            values = self.table.values[rows[:, None], self.columns]
            _refuse_nan(values, rows, self.table.file, "a value")
            chunk = chunk._replace(arguments=values, periods=self.table.periods[list(self.columns)])
        return chunk if self.times is None else chunk._replace(times=self.times[start:stop])

    def inspected(self, chunk: Snapshots, start: int) -> tuple[Snapshots, str]:
        """A chunk that begins at this place, ready for its space; and a warning about it, or nothing."""
        if self.watch is None:
            return chunk, ""
        doubt = self.watch.doubts_box(chunk, self.reader.n_atoms) if self.reader else ""
        chunk, fault = self.watch.inspect(chunk, self.frames[start : start + len(chunk.times)])
        fault = doubt or fault
        return chunk, fault and f"{self.name}: {fault}"

    def first(self, count: int = 1) -> Snapshots:
        try:
            return self.read(0, count)
        finally:
            self.close()

    def close(self) -> None:
        if self.reader is not None:
            self.reader.close()


def _refuse_nan(values: Floats, frames: Ints, name: str, what: str) -> None:
    broken = ~np.isfinite(values.reshape(len(frames), -1).sum(axis=1))
    if broken.any():
        raise PcavarsError(
            f"{name}: frame {frames[broken.argmax()]} (counting from 0) has {what} that is NaN or infinite. "
            "The run may have blown up: leave such frames out, with --stop for example"
        )
