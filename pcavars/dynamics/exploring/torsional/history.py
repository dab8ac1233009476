"""The torsions in the frames of the rounds so far."""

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

_MOST_FRAMES_SEARCHED = 500  # of each run, for flipped bonds
_SAME_ANGLE = 0.2  # radians, for coordinates of 0.001 nm
_FLIPPED_COSINE = -0.5  # a bond that has turned by over 120 degrees is the other isomer


@dataclass(eq=False, kw_only=True)
class TorsionHistory(RoundHistory):
    """The frames of all rounds, and the wells of the torsions that they show.

    Attributes:
        torsions: The torsions that are biased.
        stiff: Amide and double bonds, which are not biased and should stay as they are in the structure.
        wells: The wells of each of the `torsions`, which are found anew after each stretch.
    """

    torsions: Torsions
    stiff: Torsions
    wells: list[Wells] = field(default_factory=list)

    def update(self, ledger: Ledger) -> None:
        """Read those rounds of the ledger that are new or have grown, and find each torsion's wells anew."""
        super().update(ledger)
        self.wells = [self.find_wells_of(label) for label in self.torsions.labels]

    def find_wells_of(self, label: str) -> Wells:
        """Find the wells of the torsion with this label, from the frames of all rounds."""
        return find_wells((frames.column(label), frames.weights) for frames in self.rounds)

    def frames_match(self, printed: dict[str, Floats], reader: Reader, frames: Ints) -> bool:
        """Return whether the torsions in these `frames` (F,) of a trajectory are those (F,) that PLUMED `printed`."""
        printed_angles = np.column_stack([printed[label] for label in self.torsions.labels])
        differences = self.torsions.angles(reader, frames) - printed_angles
        return bool(np.abs(nearest(differences, np.array(2 * np.pi))).max() < _SAME_ANGLE)

    def flipped_shares(self) -> dict[str, float]:
        """Return for each stiff bond, by its name, the share of the last round's frames that have the other isomer."""
        if not self.stiff.names:
            return {}
        structure = ArrayReader(self.structure.positions, self.structure.boxes)
        start_angles = self.stiff.angles(structure, np.zeros(1, np.int64))
        last_round = self.rounds[-1]
        angles = []
        for series in last_round.sampled.series:
            stride = len(series.rows) // _MOST_FRAMES_SEARCHED + 1
            frames = last_round.frame_numbers(series)[::stride]
            reader = open_frames(last_round.trajectories[series.run], self.n_atoms)
            angles.append(self.stiff.angles(reader, frames))
        is_flipped = np.cos(np.concatenate(angles) - start_angles) < _FLIPPED_COSINE
        return dict(zip(self.stiff.names, is_flipped.mean(axis=0).tolist(), strict=True))

    @property
    def slow(self) -> list[int]:
        """The indices of the torsions that have several wells."""
        return [torsion for torsion, wells in enumerate(self.wells) if len(wells) > 1]

    @property
    def stuck(self) -> list[int]:
        """The indices of the torsions that have not turned all the way round."""
        return [torsion for torsion, wells in enumerate(self.wells) if not wells.has_turned]
