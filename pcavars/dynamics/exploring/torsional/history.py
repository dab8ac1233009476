"""What the rounds so far have seen of the torsions."""

from dataclasses import dataclass, field

import numpy as np

from pcavars.dynamics.exploring.history import RoundHistory
from pcavars.dynamics.exploring.ledger import Ledger
from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.wells import Wells, find_wells
from pcavars.dynamics.running.frames import open_frames
from pcavars.geometry.circular import nearest
from pcavars.io.trajectory.readers import ArrayReader, Reader
from pcavars.support.aliases import Floats, Ints

_SEARCHED = 500  # frames of each run
_SAME_ANGLE = 0.2  # radians, for coordinates of 0.001 nm


@dataclass(eq=False, kw_only=True)
class TorsionHistory(RoundHistory):
    """It finds the `wells` of each of the `torsions` anew after each stretch.

    stiff: amide and double bonds, which are not biased and should stay as they are in the structure.
    """

    torsions: Torsions
    stiff: Torsions
    wells: list[Wells] = field(default_factory=list)

    def update(self, ledger: Ledger) -> None:
        super().update(ledger)
        self.wells = [
            find_wells((seen.column(label), seen.weights) for seen in self.rounds) for label in self.torsions.labels
        ]

    def are_frames_of(self, printed: dict[str, Floats], reader: Reader, frames: Ints) -> bool:
        misses = self.torsions.angles(reader, frames) - np.column_stack(
            [printed[name] for name in self.torsions.labels]
        )
        return bool(np.abs(nearest(misses, np.array(2 * np.pi))).max() < _SAME_ANGLE)

    def flipped(self) -> dict[str, float]:
        """Give for each stiff bond the share of the last round's frames that have the other isomer."""
        if not self.stiff.names:
            return {}
        start = self.stiff.angles(ArrayReader(self.structure.positions, self.structure.boxes), np.zeros(1, np.int64))
        seen, angles = self.rounds[-1], []
        for series in seen.sampled.series:
            frames = seen.frames_of(series)[:: len(series.rows) // _SEARCHED + 1]
            angles.append(self.stiff.angles(open_frames(seen.trajectories[series.run], self.n_atoms), frames))
        return dict(
            zip(self.stiff.names, np.mean(np.cos(np.concatenate(angles) - start) < -0.5, axis=0).tolist(), strict=True)
        )

    @property
    def slow(self) -> list[int]:
        """The torsions with several wells."""
        return [n for n, wells in enumerate(self.wells) if len(wells) > 1]

    @property
    def stuck(self) -> list[int]:
        return [n for n, wells in enumerate(self.wells) if not wells.has_turned]
