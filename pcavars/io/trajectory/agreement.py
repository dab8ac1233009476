"""Whether a table's values follow the frames: the proof of a pairing, without knowing what the table's variables are.

A variable is a smooth function of the frame. So with the right rows its changes from frame to frame are nearly linear
in those of the frame's main motions, and with rows that are one off they are not.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcavars.geometry.circular import nearest
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run, Runner
from pcavars.support.aliases import Floats, Ints, Mask

_FEWEST_FRAMES, _MOST_FRAMES, _MOST_BYTES = 12, 300, 16 << 20
_MOST_MOTIONS, _FEWEST_TO_DOUBT = 40, 100
PROOF, HINT = 1.0, 0.5  # in margins; half of one is 3.5 standard deviations of what chance gives one column
_CERTAIN = 5.0  # standard deviations of the difference that chance gives between two wrong ways
_NEIGHBOURS = 1.5  # successive changes share a frame, which widens that chance by about this factor in variance


@dataclass(frozen=True)
class ValueJudge:
    """`describe` turns frames into features (T, D)."""

    describe: Callable[[Snapshots], Floats]
    engine: Runner

    def best_way(self, run: Run, table: Colvar, ways: list[Ints]) -> int | None:
        """Of several ways to give the run's frames rows of the table, the one that their values prove, if any."""
        usable, motions = self._motions(run, np.min(ways, axis=0) >= 0)
        if motions is None:
            return None
        misses = np.array([_unexplained(motions, table, rows[usable]) for rows in ways])
        best, second = np.log(np.sort(misses, axis=0)[:2])
        winners = set(misses.argmin(axis=0)[second - best > _margin(motions)].tolist())
        return winners.pop() if len(winners) == 1 else None

    def evidence(self, run: Run, tables: Sequence[Colvar], rows: Ints) -> Iterator[float]:
        """For each table in turn, how well a column follows the frames on these rows; nothing if too few tell.

        0 is chance, and over `PROOF` is certain. Only under `HINT` do the values speak against the table.
        """
        usable, motions = self._motions(run, rows >= 0)
        if motions is None or len(usable) < _FEWEST_TO_DOUBT:
            return
        chance = 1 - motions.shape[1] / len(motions)
        for table in tables:
            misses = _unexplained(motions, table, rows[usable]) if rows[usable].max() < len(table.values) else 1
            yield float(np.log(chance / np.min(misses)) / _margin(motions))

    def _motions(self, run: Run, has_row: Mask) -> tuple[Ints, Floats | None]:
        """The first frames that have a row, and their `_main_changes` if they can be read ahead."""
        most = int(np.clip(_MOST_BYTES // run.frame_bytes, 4 * _FEWEST_FRAMES, _MOST_FRAMES))
        usable = np.flatnonzero(has_row)[:most]
        if len(usable) < _FEWEST_FRAMES or (run.reader is not None and not run.reader.rereadable):
            return usable, None
        return usable, self.engine.each(partial(_main_changes, self.describe), [run.subset(usable)])[0]


def _margin(motions: Floats) -> float:
    """By how much the logarithms of two unexplained shares must differ."""
    count, rank = motions.shape
    return float(_CERTAIN * np.sqrt(4 * _NEIGHBOURS * max(rank, 4)) / (count - rank))


def _main_changes(describe: Callable[[Snapshots], Floats], run: Run) -> Floats:
    """An orthonormal basis (T - 1, m) of how the largest motions change from frame to frame."""
    features = describe(run.first(len(run)))
    features = features - features.mean(axis=0)
    sizes, scores = np.linalg.eigh(features @ features.T)
    count = min(len(features) // 4, _MOST_MOTIONS, int((sizes > 1e-10 * sizes[-1]).sum()))
    return np.linalg.qr(np.diff(scores[:, len(sizes) - count :], axis=0))[0]


def _unexplained(motions: Floats, table: Colvar, rows: Ints) -> Floats:
    """For each column, the share of its squared changes that the motions leave; 1 for one that tells nothing."""
    changes = nearest(np.nan_to_num(np.diff(table.values[rows], axis=0)), table.periods)
    changes -= changes.mean(axis=0)
    totals = (changes**2).sum(axis=0)
    # A wall changes in a few frames only, and any motions explain a few.
    tells = ((changes**2).max(axis=0) < 0.5 * totals) & (np.array(table.names) != "time")
    explained = ((motions.T @ changes) ** 2).sum(axis=0) / np.where(tells, totals, np.inf)
    return np.maximum(1 - explained, 1e-12)
