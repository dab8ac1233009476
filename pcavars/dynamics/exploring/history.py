"""The weighted frames of the rounds so far, read from their folders."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.dynamics.exploring.ledger import FRAMES_FILE, INPUT_FILE, TABLE_FILE, Ledger, Round
from pcavars.dynamics.running.frames import open_frames
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.reweighting.weighted import Series, WeightedFrames, times_of
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_MOST_FRAMES_CHECKED = 50  # of each run, against the rows that PLUMED printed


@dataclass(frozen=True, eq=False)
class RoundFrames:
    """The weighted frames of one round.

    Attributes:
        sampled: The rows that PLUMED printed, with their weights. Each walker is one of its series.
        trajectories: The XTC file of each walker.
        interval: The time between frames in ps.
        is_cover: Whether the round was a cover.
    """

    sampled: WeightedFrames
    trajectories: list[Path]
    interval: float
    is_cover: bool

    @cached_property
    def weights(self) -> Floats:
        """The weights (T,) of the frames of all walkers, one walker after the other."""
        return self.sampled.weights

    def column(self, name: str) -> Floats:
        """Return the values (T,) of a printed column in the frames of all walkers, one walker after the other."""
        return np.concatenate([series.values[name] for series in self.sampled.series])

    def frame_numbers(self, series: Series) -> Ints:
        """Return for each row of a walker's series its frame in the trajectory; -1 for time zero, which has none."""
        times = times_of(self.sampled, series)
        return np.rint(times / self.interval).astype(np.int64) - 1


@dataclass(eq=False)
class RoundHistory(ABC):
    """The frames of all rounds of an exploration. A round is read again only if it has grown.

    Attributes:
        structure: The one frame at which the runs began.
        interval: The time between frames in ps.
        rounds: The weighted frames of each round that has been read.
    """

    structure: Snapshots
    interval: float
    rounds: list[RoundFrames] = field(default_factory=list)
    _lengths: list[float] = field(default_factory=list)  # of each round in ps, when it was read

    def update(self, ledger: Ledger) -> None:
        """Read those rounds of the ledger that are new or have grown."""
        for index, entry in enumerate(ledger.rounds):
            is_up_to_date = index < len(self._lengths) and self._lengths[index] == entry.until
            if not is_up_to_date:
                self.rounds[index:] = [self._read_round(entry, ledger.walker_folders(entry.number))]
                self._lengths[index:] = [entry.until]

    @property
    def n_atoms(self) -> int:
        """The number of atoms in each frame."""
        return int(self.structure.positions.shape[1])

    @abstractmethod
    def frames_match(self, printed: dict[str, Floats], reader: Reader, frames: Ints) -> bool:
        """Return whether these `frames` (F,) of a trajectory have the values (F,) that PLUMED `printed` for them."""

    def _read_round(self, entry: Round, folders: Sequence[Path]) -> RoundFrames:
        """Read and reweight the COLVAR in each walker's folder, and raise unless it fits the trajectory beside it."""
        tables = [read_colvar(folder / TABLE_FILE) for folder in folders]
        inputs = [folder / INPUT_FILE for folder in folders]
        trajectories = [folder / FRAMES_FILE for folder in folders]
        are_independent = len(folders) > 1
        request = ReweightingRequest.of(None, (), None, (), inputs, (), False, are_independent)
        columns = [name for name in tables[0].names[1:] if "." not in name]  # neither the time nor a bias
        is_cover = entry.kind == "cover"
        # A cover is weighed by its last bias, so its early rows serve too. They may hold a well that the rest lacks.
        skipped_rows = 0 if is_cover else len(tables[0].values) // 5
        try:
            sampled = weigh_tables(tables, columns, request, skipped_rows)
            readers = [open_frames(path, self.n_atoms) for path in trajectories]
        except PcavarsError as error:
            raise PcavarsError(
                f"cannot read round {entry.number}: {_without_cures(str(error))}. Put the run's own files back in "
                f"{listing(folders, 2)}, or start again in a new folder"
            ) from error
        round_frames = RoundFrames(sampled, trajectories, self.interval, is_cover)
        for series in sampled.series:
            self._require_matching_frames(round_frames, series, readers[series.run])
        return round_frames

    def _require_matching_frames(self, round_frames: RoundFrames, series: Series, reader: Reader) -> None:
        """Raise unless a walker's trajectory has a frame for each row, and a sample of them has the printed values."""
        frames = round_frames.frame_numbers(series)
        stride = len(frames) // _MOST_FRAMES_CHECKED + 1
        rows = np.flatnonzero(frames >= 0)[::stride]
        printed = {name: values[rows] for name, values in series.values.items()}
        if reader.n_frames > frames.max() and self.frames_match(printed, reader, frames[rows]):
            return
        raise PcavarsError(
            f"the frames of {round_frames.trajectories[series.run]} do not have the values that PLUMED printed beside "
            "it. With --run, the engine must keep the atoms' order, and store its frames at the steps of PLUMED's rows"
        )


def _without_cures(message: str) -> str:
    """Return an error message without its sentences that name flags, which are those of other commands."""
    sentences = [sentence for sentence in message.split(". ") if " --" not in sentence]
    if not sentences:
        return "files are missing"
    return ". ".join(sentences)
