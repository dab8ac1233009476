"""Whether a table's values follow the frames: the proof of a pairing, without knowing what the table's variables are.

A variable is a smooth function of the frame. So with the right rows its changes from frame to frame are nearly linear
in those of the frame's main motions, and with rows that are one off they are not.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcavars.geometry.circular import nearest
from pcavars.geometry.periodic import minimum_image
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run, Runner
from pcavars.support.aliases import Floats, Ints, Mask

# Levels of `ValueJudge.evidence`, in margins. Half of one is 3.5 standard deviations of what chance gives one column.
PROOF = 1.0
HINT = 0.5

_FEWEST_FRAMES = 12
_FEWEST_FRAMES_TO_DOUBT = 100
_MOST_FRAMES = 300
_MOST_BYTES = 16 << 20
_MOST_MOTIONS = 40
_MOST_WITNESSES = 200  # atoms
_MOST_PAIRS = 2000
_CERTAIN = 5.0  # standard deviations of the difference that chance gives between two wrong alignments
_NEIGHBOURS = 1.5  # successive changes share a frame, which widens that chance by about this factor in variance


@dataclass(frozen=True)
class ValueJudge:
    """Judges which rows of a table belong to a run's frames, by whether the table's values follow their motions.

    Attributes:
        describe: turns frames into features (T, D).
        engine: reads the frames where their files are.
    """

    describe: Callable[[Snapshots], Floats]
    engine: Runner

    def best_alignment(self, run: Run, table: Colvar, alignments: list[Ints]) -> int | None:
        """Return the index of the one alignment that the table's values prove right, or None if they prove none.

        Each of the two or more `alignments` gives a row of the table, or -1, for every frame of the run.
        """
        usable, motions = self._first_motions(run, has_row=np.min(alignments, axis=0) >= 0)
        if motions is None:
            return None
        # One row for each alignment, and one column for each of the table's.
        unexplained = np.array([_unexplained_shares(motions, table, rows[usable]) for rows in alignments])
        best, second_best = np.log(np.sort(unexplained, axis=0)[:2])
        is_decisive = second_best - best > _margin(motions)
        winners = set(unexplained.argmin(axis=0)[is_decisive].tolist())
        if len(winners) != 1:
            return None
        return winners.pop()

    def evidence(self, run: Run, tables: Sequence[Colvar], rows: Ints) -> Iterator[float]:
        """Yield for each table how well its best column follows the run's frames; nothing if too few frames can tell.

        `rows` gives the tables' row for each frame, or -1. A value of 0 is chance, and over `PROOF` is certain. Only
        under `HINT` do the values speak against the table.
        """
        usable, motions = self._first_motions(run, has_row=rows >= 0)
        if motions is None or len(usable) < _FEWEST_FRAMES_TO_DOUBT:
            return
        n_changes, n_motions = motions.shape
        unexplained_by_chance = 1 - n_motions / n_changes
        for table in tables:
            if rows[usable].max() < len(table.values):
                unexplained = _unexplained_shares(motions, table, rows[usable]).min()
            else:
                unexplained = 1.0
            yield float(np.log(unexplained_by_chance / unexplained) / _margin(motions))

    def evidence_from_molecule(self, run: Run, tables: Sequence[Colvar], rows: Ints) -> Iterator[float]:
        """Yield the same as `evidence`, but judged by distances throughout the molecule, and not by the features.

        A few features need not show the motion that a table's variable follows. The molecule is taken to begin at the
        first atom, as a solute does, and to reach as far as the run's atoms. This yields nothing for a run of a table.
        """
        if run.atoms is None or not run.atoms.any():
            return iter(())
        witnesses = np.unique(np.linspace(0, run.atoms.max(), _MOST_WITNESSES).round().astype(np.int64))
        judge = distance_judge(len(witnesses), self.engine)
        return judge.evidence(replace(run, atoms=witnesses, watch=None), tables, rows)

    def _first_motions(self, run: Run, has_row: Mask) -> tuple[Ints, Floats | None]:
        """Return the places of the run's first T frames that have a row, and how their m main motions change.

        The changes are an orthonormal basis (T - 1, m), or None if the frames are too few or cannot be read ahead.
        """
        most = int(np.clip(_MOST_BYTES // run.frame_bytes, 4 * _FEWEST_FRAMES, _MOST_FRAMES))
        usable = np.flatnonzero(has_row)[:most]
        can_read_ahead = run.reader is None or run.reader.rereadable
        if len(usable) < _FEWEST_FRAMES or not can_read_ahead:
            return usable, None
        (motions,) = self.engine.each(partial(_changes_of_main_motions, self.describe), [run.subset(usable)])
        return usable, motions


def distance_judge(n_atoms: int, engine: Runner) -> ValueJudge:
    """Return a judge of frames of so many atoms that goes by some of their distances, and so needs no model."""
    pairs = np.column_stack(np.triu_indices(n_atoms, 1))
    chosen = np.random.default_rng(0).permutation(len(pairs))[:_MOST_PAIRS]
    return ValueJudge(partial(_pair_distances, pairs[chosen]), engine)


def _pair_distances(pairs: Ints, frames: Snapshots) -> Floats:
    """Return the distances (T, P) between the nearest images of these pairs (P, 2) of the frames' atoms."""
    vectors = frames.positions[:, pairs[:, 1]] - frames.positions[:, pairs[:, 0]]
    return np.linalg.norm(minimum_image(vectors, frames.boxes), axis=2)


def _margin(motions: Floats) -> float:
    """Return by how much the logarithms of two unexplained shares must differ for that to be no chance.

    The shares are those that a least-squares fit to `motions` (changes, motions) leaves.
    """
    n_changes, n_motions = motions.shape
    return float(_CERTAIN * np.sqrt(4 * _NEIGHBOURS * max(n_motions, 4)) / (n_changes - n_motions))


def _changes_of_main_motions(describe: Callable[[Snapshots], Floats], run: Run) -> Floats:
    """Return an orthonormal basis (T - 1, m) of how a run's m leading principal components change between frames.

    The components are those of the features (T, D) that `describe` makes of the run's T frames.
    """
    features = describe(run.first(len(run)))
    features = features - features.mean(axis=0)
    variances, scores = np.linalg.eigh(features @ features.T)  # the largest come last
    rank = int((variances > 1e-10 * variances[-1]).sum())
    n_motions = min(len(features) // 4, _MOST_MOTIONS, rank)
    changes = np.diff(scores[:, len(variances) - n_motions :], axis=0)
    return np.linalg.qr(changes).Q


def _unexplained_shares(motions: Floats, table: Colvar, rows: Ints) -> Floats:
    """Return for each column of a table the share of its squared changes that a linear fit to `motions` leaves.

    The changes are those between the T `rows`, and `motions` (T - 1, m) is orthonormal. A column that can tell nothing
    gets 1.
    """
    changes = nearest(np.nan_to_num(np.diff(table.values[rows], axis=0)), table.periods)
    changes -= changes.mean(axis=0)
    totals = (changes**2).sum(axis=0)
    # A wall changes in a few frames only, and any motions explain a few.
    changes_often = (changes**2).max(axis=0) < 0.5 * totals
    can_tell = changes_often & (np.array(table.names) != "time")
    explained = ((motions.T @ changes) ** 2).sum(axis=0) / np.where(can_tell, totals, np.inf)
    return np.maximum(1 - explained, 1e-12)
