"""The Run: chosen frames and atoms of one trajectory, read in chunks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcavars.core.snapshots import Snapshots
from pcavars.formats.colvar import Colvar
from pcavars.geometry.periodic import real_boxes
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError
from pcavars.trajectory.readers import Reader


@dataclass(frozen=True, eq=False)
class Run:
    """The chosen `frames` of one continuous trajectory: `atoms` from a reader, columns from a table, or both."""

    frames: Ints
    reader: Reader | None = None
    atoms: Ints | None = None
    table: Colvar | None = None
    columns: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def name(self) -> str:
        if self.reader:
            return self.reader.name
        return self.table.file if self.table else ""

    @property
    def length(self) -> int:
        """The number of frames before any were chosen."""
        if self.reader:
            return self.reader.n_frames
        return len(self.table.values) if self.table else 0

    @property
    def timed(self) -> bool:
        return self.reader.timed if self.reader else self.table is not None and self.table.times is not None

    @property
    def concurrent(self) -> bool:
        return self.reader is None or self.reader.concurrent

    @property
    def frame_bytes(self) -> int:
        """About what reading one frame takes: the atoms kept, and the packed ones before the last of them."""
        atoms = 0 if self.atoms is None else 24 * len(self.atoms) + 2 * int(self.atoms.max())
        return 8 + atoms + 8 * len(self.columns)

    def read(self, start: int, stop: int) -> Snapshots:
        frames = self.frames[start:stop]
        if self.reader is not None and self.atoms is not None:
            chunk = self.reader.read(frames, self.atoms)
            self._refuse_nan(chunk.positions, frames, self.reader.name, "a coordinate")
            if chunk.boxes is not None:
                self._refuse_nan(chunk.boxes, frames, self.reader.name, "a box")
            chunk = chunk._replace(boxes=real_boxes(chunk.boxes))
        else:
            times = None if self.table is None else self.table.times
            chunk = Snapshots(frames.astype(float) if times is None else times[frames], np.zeros((len(frames), 0, 3)))
        if self.table is not None:
            values = self.table.values[frames][:, list(self.columns)]
            self._refuse_nan(values, frames, self.table.file, "a value")
            chunk = chunk._replace(arguments=values, periods=self.table.periods[list(self.columns)])
        return chunk

    def first(self) -> Snapshots:
        try:
            return self.read(0, 1)
        finally:
            self.close()

    def close(self) -> None:
        if self.reader is not None:
            self.reader.close()

    @staticmethod
    def _refuse_nan(values: Floats, frames: Ints, name: str, what: str) -> None:
        broken = ~np.isfinite(values.reshape(len(frames), -1).sum(axis=1))
        if broken.any():
            raise PcavarsError(
                f"{name}: frame {frames[broken.argmax()]} (counting from 0) has {what} that is NaN or infinite. "
                "The run may have blown up: leave such frames out, with --stop for example"
            )
