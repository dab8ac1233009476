"""The Run: chosen frames and atoms of one continuous trajectory, read in chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from pcavars.geometry.periodic import real_boxes
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.clock import Clock, decimal_times
from pcavars.io.trajectory.origins import FrameOrigins
from pcavars.io.trajectory.parts_reader import spans_by_part
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner(Protocol):
    """Whatever calls a function where the files are: on this machine, or on `remote` workers."""

    remote: bool

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function with each item, on a machine that has the files, and return the results in order."""


class Watch(Protocol):
    """Whatever looks at frames as they are read."""

    def doubts_box(self, frames: Snapshots, n_atoms: int) -> str:
        """Return a warning if the frames' box may be a placeholder, and else "". Their file has `n_atoms` in all."""

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Return the frames to go on with, and a warning about one of them or "". They have these frame `numbers`."""


@dataclass(frozen=True, eq=False)
class Run:
    """The chosen frames of one continuous trajectory: atoms from a reader, columns from a table, or both.

    Attributes:
        frames: the numbers under which the source stores the chosen frames.
        reader: gives the positions and boxes.
        atoms: the indices of the atoms to read from it.
        table: gives the values of named arguments.
        columns: the indices of the columns to read from it.
        rows: the table's row for each frame, where that is not the frame's number.
        times: of each frame, where they are not those that the reader gives.
        stretches: the frames of each run in the same entry, before any were chosen.
        entry: which entry of the user's data it comes from; the lowest, if it was joined from several.
        timed: whether its times are in ps, and not frame numbers.
        watch: what looks at the frames as they are read.
        parts: if it was joined from several files, the run of each in the order of time, without the frames that the
            next one repeats. Its source then numbers all frames that they store, one file after another.
        part_starts: the number that this gives the first stored frame of each part.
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
    parts: tuple["Run", ...] = ()
    part_starts: Ints = field(default_factory=lambda: np.zeros(1, np.int64))

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def name(self) -> str:
        """What messages call the run: the name of its trajectory, or else that of its table."""
        if self.reader is not None:
            return self.reader.name
        if self.table is not None:
            return self.table.file
        return ""

    @property
    def files(self) -> tuple["Run", ...]:
        """The run of each of its files: its parts, or else itself."""
        return self.parts or (self,)

    @property
    def length(self) -> int:
        """The number of frames that the run's source stores, whether they are chosen or not."""
        if self.reader is not None:
            return self.reader.n_frames
        if self.table is not None:
            return len(self.table.values)
        return 0

    @property
    def places(self) -> Ints:
        """The number of each chosen frame among all frames of its entry, not counting those that a restart repeats."""
        counted_frames = np.sort(np.concatenate(self.stretches))
        return np.searchsorted(counted_frames, self.frames)

    @property
    def clock(self) -> Clock:
        """The clock of the run's trajectory, or else of its table, whatever `times` the user has set."""
        if self.reader is not None:
            return self.reader.clock
        if self.table is None:
            return Clock()
        clock = Clock.of(self.table.times)
        if not self.table.has_ps:
            return clock._replace(in_ps=False)
        return clock

    @property
    def concurrent(self) -> bool:
        """Whether several threads may read the run at once."""
        return self.reader is None or self.reader.concurrent

    @property
    def frame_bytes(self) -> int:
        """About how many bytes of memory it takes to read one frame."""
        time_and_columns = 8 * (1 + len(self.columns))
        if self.atoms is None:
            return time_and_columns
        positions = 24 * len(self.atoms)
        packed_atoms = 2 * int(self.atoms.max())  # all that come before the last one kept
        return time_and_columns + positions + packed_atoms

    def origins(self) -> FrameOrigins:
        """Return the file of each chosen frame, and its number in that file."""
        numbers = np.searchsorted(self.part_starts, self.frames, side="right") - 1
        names = tuple(file.name for file in self.files)
        return FrameOrigins(names, numbers, self.frames - self.part_starts[numbers])

    def by_part(self) -> list[tuple[int, "Run"]]:
        """Divide the chosen frames of a joined run by their files. Return each piece as its part's number and run."""
        pieces = []
        for number, span in spans_by_part(self.part_starts, self.frames):
            part = self.parts[number]
            frames = self.frames[span] - self.part_starts[number]
            times = None if self.times is None else self.times[span]
            piece = replace(part, frames=frames, times=times, timed=self.timed, stretches=(part.frames,))
            pieces.append((number, piece))
        return pieces

    def subset(self, which: Any) -> "Run":
        """Return the run with only some of its chosen frames, given by a slice, a mask or their indices among them."""
        rows = self.rows
        if rows is not None:
            rows = rows[which]
        times = self.times
        if times is not None:
            times = times[which]
        return replace(self, frames=self.frames[which], rows=rows, times=times)

    def read(self, start: int, stop: int) -> Snapshots:
        """Read the chosen frames from index `start` up to `stop`. Raise if one holds a NaN or an infinity."""
        frames = self.frames[start:stop]
        chunk = Snapshots(frames.astype(float), np.zeros((len(frames), 0, 3)))
        if self.reader is not None and self.atoms is not None:
            chunk = self.reader.read(frames, self.atoms)
            self._refuse_nan(chunk.positions, frames, "a coordinate")
            if chunk.boxes is not None:
                self._refuse_nan(chunk.boxes, frames, "a box")
            chunk = chunk._replace(times=decimal_times(chunk.times), boxes=real_boxes(chunk.boxes))
        if self.table is not None:
            rows = frames if self.rows is None else self.rows[start:stop]
            values = self.table.values[rows[:, None], self.columns]
            holder = self if self.reader is None else Run(rows, table=self.table)
            holder._refuse_nan(values, rows, "a value")  # noqa: SLF001
            chunk = chunk._replace(arguments=values, periods=self.table.periods[list(self.columns)])
        if self.times is not None:
            chunk = chunk._replace(times=self.times[start:stop])
        return chunk

    def inspected(self, chunk: Snapshots, start: int) -> tuple[Snapshots, str]:
        """Show the run's watch a chunk that was read from index `start` on.

        Return the frames as the watch gives them back, ready for their features, and a warning about them or "".
        """
        if self.watch is None:
            return chunk, ""
        box_doubt = ""
        if self.reader is not None:
            box_doubt = self.watch.doubts_box(chunk, self.reader.n_atoms)
        frames = self.frames[start : start + len(chunk.times)]
        inspected, fault = self.watch.inspect(chunk, frames)
        if box_doubt:
            return inspected, f"{self.name}: {box_doubt}"
        if not fault:
            return inspected, ""
        if not self.parts:
            return inspected, f"{self.name}: {fault}"
        for number, span in spans_by_part(self.part_starts, frames):  # look again, to name the file and its frame
            _, fault_in_part = self.watch.inspect(chunk.take(span), frames[span] - self.part_starts[number])
            if fault_in_part:
                return inspected, f"{self.parts[number].name}: {fault_in_part}"
        return inspected, f"{self.name}, counting all frames that these files store: {fault}"

    def first(self, count: int = 1) -> Snapshots:
        """Read the first `count` chosen frames, and close the file again."""
        try:
            return self.read(0, count)
        finally:
            self.close()

    def close(self) -> None:
        """Let go of any file that the run's reader holds open. Reading again opens it again."""
        if self.reader is not None:
            self.reader.close()

    def _refuse_nan(self, values: Floats, frames: Ints, what: str) -> None:
        """Raise if any of the values (T, ...) of these T frames of the run's source is NaN or infinite.

        `what` is the message's word for one value, such as "a coordinate".
        """
        is_broken = ~np.isfinite(values.reshape(len(frames), -1).sum(axis=1))
        if is_broken.any():
            files, (number,), (frame,) = replace(self, frames=frames[[is_broken.argmax()]]).origins()[:3]
            raise PcavarsError(
                f"{files[number]}: frame {frame} (counting from 0) has {what} that is NaN or infinite. "
                "The run may have blown up: leave such frames out, with --stop for example"
            )


def file_entries(runs: Sequence[Run]) -> list[int]:
    """List the entries of the user's data from which these runs come, in the order in which they were given."""
    return sorted({file.entry for run in runs for file in run.files})
