"""What the rounds so far have seen."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.dynamics.exploring.ledger import Ledger, Round
from pcavars.dynamics.running.frames import open_frames
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.reweighting.weighted import Series, WeightedFrames
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

INPUT_FILE, TABLE_FILE, FRAMES_FILE = "plumed.dat", "COLVAR", "run.xtc"
_CHECKED = 50  # frames of each run


@dataclass(frozen=True, eq=False)
class Seen:
    """The weighted frames of one round. Each walker is a series of `sampled`, with one of the `trajectories`."""

    sampled: WeightedFrames
    trajectories: list[Path]
    interval: float
    is_cover: bool

    @cached_property
    def weights(self) -> Floats:
        return self.sampled.weights

    def column(self, name: str) -> Floats:
        return np.concatenate([series.values[name] for series in self.sampled.series])

    def frames_of(self, series: Series) -> Ints:
        """Its frames' numbers in its file; -1 for the row at time zero, which has none."""
        times = self.sampled.times(series)
        return np.rint(times / self.interval).astype(np.int64) - 1


@dataclass(eq=False)
class RoundHistory(ABC):
    """It reads each finished stretch once. The runs began at the `structure`, and have a frame every `interval` ps."""

    structure: Snapshots
    interval: float
    rounds: list[Seen] = field(default_factory=list)
    _lengths: list[float] = field(default_factory=list)

    def update(self, ledger: Ledger) -> None:
        """Read the rounds that are new or have grown."""
        for n, entry in enumerate(ledger.rounds):
            if self._lengths[n : n + 1] != [entry.until]:
                self.rounds[n:] = [self._read(entry, ledger.walker_folders(entry.number))]
                self._lengths[n:] = [entry.until]

    @property
    def n_atoms(self) -> int:
        return int(self.structure.positions.shape[1])

    @abstractmethod
    def are_frames_of(self, printed: dict[str, Floats], reader: Reader, frames: Ints) -> bool:
        """Whether these `frames` (F,) of a trajectory have the values (F,) that PLUMED `printed` for them."""

    def _read(self, entry: Round, folders: Sequence[Path]) -> Seen:
        tables = [read_colvar(folder / TABLE_FILE) for folder in folders]
        inputs = [folder / INPUT_FILE for folder in folders]
        request = ReweightingRequest.of(None, (), None, (), inputs, (), False, len(folders) > 1)
        columns = [name for name in tables[0].names[1:] if "." not in name]
        # A cover is weighed by its last bias, so its early rows serve too. They may hold a well that the rest lacks.
        skipped = 0 if entry.kind == "cover" else len(tables[0].values) // 5
        try:
            sampled = weigh_tables(tables, columns, request, skipped)
            readers = [open_frames(folder / FRAMES_FILE, self.n_atoms) for folder in folders]
        except PcavarsError as error:
            # Its cures are in the flags of other commands.
            findings = [sentence for sentence in str(error).split(". ") if " --" not in sentence] or [
                "files are missing"
            ]
            raise PcavarsError(
                f"cannot read round {entry.number}: {'. '.join(findings)}. Put the run's own files back in "
                f"{listing(folders, 2)}, or start again in a new folder"
            ) from error
        seen = Seen(sampled, [folder / FRAMES_FILE for folder in folders], self.interval, entry.kind == "cover")
        for series in sampled.series:
            self._require_own_frames(seen, series, readers[series.run])
        return seen

    def _require_own_frames(self, seen: Seen, series: Series, reader: Reader) -> None:
        frames, path = seen.frames_of(series), seen.trajectories[series.run]
        rows = np.flatnonzero(frames >= 0)[:: len(frames) // _CHECKED + 1]
        printed = {name: values[rows] for name, values in series.values.items()}
        if reader.n_frames > frames.max() and self.are_frames_of(printed, reader, frames[rows]):
            return
        raise PcavarsError(
            f"the frames of {path} do not have the values that PLUMED printed beside it. With --run, the engine must "
            "keep the atoms' order, and store its frames at the steps of PLUMED's rows"
        )
