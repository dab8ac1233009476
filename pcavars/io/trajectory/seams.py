"""Whether the frames of one file go on from those of another, judged by the structures or values on both sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcavars.geometry.circular import nearest
from pcavars.geometry.periodic import minimum_image, real_boxes
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Ints

# Levels of `Seam.jump`.
SMOOTH = 1.3  # up to here the step from one file to the next is like those inside them
BROKEN = 1.8  # beyond this the later file does not go on from the earlier

EDGE = 16  # frames on each side of a seam, from which the usual steps are taken
_BLOCK = 4  # frames, whose mean shows a slow motion under the fast ones
_FEWEST_STEPS = 8
_MARGIN = 1.5
_WIDER = 1.5  # that largest step, for few values or few steps
_MOST_ATOMS = 100
_MANY_VALUES = 9  # in a frame: a few numbers can agree by chance, and their steps vary more
_REPEAT = 0.05  # of a usual step; a restart may constrain or round the frame that it repeats
_REPEAT_OF_FEW_VALUES = 0.005
_MEETING = 0.5  # of the distance between unrelated frames


class Sample(NamedTuple):
    """A few frames of a run, by which to compare it with another.

    Attributes:
        values: (T, n, 3) positions of some of its atoms in nm, or (T, m) its columns.
        box: (3, 3) of the first of these frames, or None.
        periods: (m,) of the columns, zero for one that is not periodic.
        resolution: the step in nm to which the file rounds positions, or 0.
    """

    values: Floats
    box: Floats | None
    periods: Floats
    resolution: float = 0.0

    @classmethod
    def of(cls, run: Run, frames: Ints) -> "Sample":
        """Read these frames of a run's source, and close it again."""
        if run.reader is None or run.atoms is None:
            assert run.table is not None
            values = run.table.values[frames[:, None], run.columns]
            return cls(_finite(values), None, run.table.periods[list(run.columns)])
        atoms = run.atoms[:: -(-len(run.atoms) // _MOST_ATOMS)]
        try:
            chunk = run.reader.read(frames, atoms)
        finally:
            run.close()
        boxes = None if chunk.boxes is None else real_boxes(_finite(chunk.boxes[:1]))
        box = None if boxes is None else boxes[0]
        return cls(_finite(chunk.positions), box, np.zeros(0), run.reader.resolution)

    @property
    def has_many_values(self) -> bool:
        """Whether a frame has so many numbers that chance cannot make two frames alike."""
        return bool(self.values[0].size >= _MANY_VALUES)

    def shortest(self, differences: Floats) -> Floats:
        """Return differences (K, ...) between frames like these as their nearest periodic images."""
        if self.box is not None:
            return minimum_image(differences.reshape(1, -1, 3), self.box[None]).reshape(differences.shape)
        return nearest(differences, self.periods)

    def distances(self, others: Floats) -> Floats:
        """Return the root-mean-square distances (K,) of other frames (K, ...) from the first of these."""
        return _sizes(self.shortest(others - self.values[0]))

    def steps(self) -> Floats:
        """Return the root-mean-square distances (T - 1,) between consecutive frames."""
        if len(self.values) < 2:
            return np.zeros(0)
        return _sizes(self.shortest(np.diff(self.values, axis=0)))

    def repeat_tolerance(self, steps: Floats) -> float:
        """Return how far a frame may lie from another and be a repeat of it, where frames lie these `steps` apart."""
        if not len(steps):
            return self.resolution / 2
        share = _REPEAT if self.has_many_values else _REPEAT_OF_FEW_VALUES
        usual_step = float(np.median(steps))
        return max(share * usual_step, min(self.resolution / 2, usual_step / 4))


class Seam(NamedTuple):
    """How a later file goes on from an earlier one.

    Attributes:
        jump: the step across the seam, in units of the largest to expect inside the files; 0 for a repeated frame.
        n_kept: how many frames of the earlier file come before the first of the later.
    """

    jump: float
    n_kept: int


def judge_seam(earlier: Run, n_kept: int, head: Sample, other_steps: Floats) -> Seam:
    """Judge how a later file, whose first frames are `head`, goes on from the first `n_kept` frames of `earlier`.

    Any further frames of `earlier` would be dropped, so then the two must plainly meet, or the jump is infinite.
    `other_steps` are steps between frames in like files, for where these two are too short to show theirs.
    """
    around = Sample.of(earlier, earlier.frames[max(n_kept - EDGE, 0) : n_kept + 1])
    tail = around._replace(values=around.values[: min(n_kept, EDGE)])
    steps = np.concatenate([tail.steps(), head.steps()])
    if len(steps) < _FEWEST_STEPS:
        steps = np.concatenate([steps, other_steps])
    if n_kept < len(earlier):
        distances = head.distances(around.values[-2:])
        if distances[-1] <= head.repeat_tolerance(steps):
            return Seam(0.0, n_kept)
        if not n_kept or not _is_near(earlier, head, float(distances.min())):
            return Seam(np.inf, n_kept)
    return Seam(_jump(tail, head, steps), n_kept)


def some_steps(runs: Sequence[Run]) -> Floats:
    """Return the distances between a few consecutive frames of these runs, which come in the order of their times.

    Runs of one frame show no steps of their own. If all are such, the steps from each to the next serve.
    """
    longer = [run for run in runs if len(run) > 1]
    if not longer:
        samples = [Sample.of(run, run.frames) for run in runs[: 2 * EDGE]]
        return samples[0]._replace(values=np.concatenate([sample.values for sample in samples])).steps()
    steps: list[float] = []
    for run in longer:
        steps += Sample.of(run, run.frames[:EDGE]).steps().tolist()
        if len(steps) >= EDGE - 1:
            break
    return np.array(steps)


def _is_near(earlier: Run, head: Sample, distance: float) -> bool:
    """Tell whether a frame at this `distance` from the `head` is far nearer to it than most frames of `earlier`."""
    spread = Sample.of(earlier, earlier.frames[:: max(len(earlier) // EDGE, 1)])
    return head.has_many_values and bool(distance <= _MEETING * np.median(head.distances(spread.values)))


def _jump(tail: Sample, head: Sample, steps: Floats) -> float:
    """Return the step from the last frame of `tail` to the first of `head`, in units of the largest after `steps`.

    The same is done for the means of a few frames, and the larger result counts.
    """
    jump = _ratio(float(head.distances(tail.values[-1:])[0]), steps)
    if not head.has_many_values or len(steps) < _FEWEST_STEPS:
        return jump / _WIDER  # the largest of such steps says less about the next
    if len(tail.values) < EDGE or len(head.values) < EDGE:
        return jump
    frames = np.concatenate([tail.values, head.values])
    path = np.cumsum(head.shortest(np.diff(frames, axis=0, prepend=frames[:1])), axis=0)
    means = np.lib.stride_tricks.sliding_window_view(path, _BLOCK, axis=0).mean(axis=-1)
    block_steps = _sizes(means[_BLOCK:] - means[:-_BLOCK])  # the k-th spans the frames k to k + 2 * _BLOCK - 1
    inside = np.concatenate([block_steps[: EDGE - 2 * _BLOCK + 1], block_steps[EDGE:]])
    return max(jump, _ratio(float(block_steps[EDGE - _BLOCK]), inside))


def _ratio(step: float, usual_steps: Floats) -> float:
    """Return a step in units of the largest to expect after the `usual_steps`; infinity where those show no motion.

    Where one motion dominates, steps vary much, and a few do not show how large they can be. So the margin on the
    largest of them grows with their spread.
    """
    largest = usual_steps.max(initial=0.0)
    if largest == 0:
        return np.inf
    return float(step / (largest + _MARGIN * (largest - np.median(usual_steps))))


def _sizes(differences: Floats) -> Floats:
    """Return the root mean square (K,) of each of K differences (K, ...) between frames."""
    return np.sqrt((differences.reshape(len(differences), -1) ** 2).mean(axis=1))


def _finite(values: Floats) -> Floats:
    """Return the values with zero for each NaN or infinity. Those are refused later, if their frames are used."""
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)
