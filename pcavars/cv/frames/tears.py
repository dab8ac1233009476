"""Noticing, while frames stream by, that a selection is torn or jumps by a box vector.

A *link* is the distance between two consecutive atoms of the walk. One number a frame, the sum of the squared links,
points to the few frames of a chunk that are worth a look. Only those are examined link by link.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.geometry.periodic import image_shifts, molecule_numbers
from pcavars.io.atoms import describe
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints

_SMALLEST_TEAR = 1.2  # nm: the least change of a link that a box can cause
_BONDED_LINK = 0.5  # nm, between C-alpha atoms too
_TYPICAL_CHANGE = 0.1  # nm: what most links of a molecule change by, at most
_SHORT_LINK = 1.0  # nm: a shorter link takes part in no hinge motion
_LONGEST_HINGE_MOTION = 2.5  # nm
_SUDDEN = 15  # times a link's usual change from frame to frame
_MARGIN = 1.1  # a link is doubtful if it would take another image when this much longer
_FEWEST_FRAMES = 8  # from which to tell the usual change
_DEFAULT_EDGE = 2.0  # nm: OpenMM gives this cube to a system without a box, and some reporters write it
_LIQUID_IN_DEFAULT_BOX = range(500, 1500)  # atoms

_WRAPPED = "Is the trajectory wrapped? Use one that has its box, without --nopbc, or make the molecules whole first"
_WRONG_BOX = (
    "The file's box does not join them. Either parts of the selection drift apart, or that is not the box that wrapped "
    "them, as after a rotation or for an octahedron in Amber's text format: then use the run's own file"
)
_DEFAULT_BOX = (
    "its box is a cube of exactly 2 nm, which OpenMM also reports for a system without a box, and it changes the "
    "values. If the run was in vacuum or in implicit solvent, pass --nopbc"
)
_APART = (
    "Its image is then not sure, here or in PLUMED. Select only parts that stay together, or build from frames in "
    "which they are together, with --start"
)


class _Tear(NamedTuple):
    """A link that looks wrong.

    Attributes:
        frame: The frame's place in its chunk.
        link: The link's number. It joins that step of the walk to the next.
        problem: What is wrong, as words that follow the names of its two atoms.
    """

    frame: int
    link: int
    problem: str


@dataclass(frozen=True, eq=False)
class TearWatch(ABC):
    """Looks at each chunk of frames that is read for a `space`, and says if periodic wrapping has spoilt it."""

    space: Coordinates | Internal

    def doubts_box(self, frames: Snapshots, n_atoms: int) -> str:
        """Return a warning if the frames' box may be OpenMM's placeholder and changes the values; else "".

        `n_atoms` counts all atoms of the file, which tells whether they could fill such a box.
        """
        if frames.boxes is None or not self.space.periodic or n_atoms in _LIQUID_IN_DEFAULT_BOX:
            return ""
        if np.abs(frames.boxes - _DEFAULT_EDGE * np.eye(3)).max() > 1e-5:
            return ""
        if np.allclose(self._what_box_affects(frames), self._what_box_affects(frames._replace(boxes=None))):
            return ""
        return _DEFAULT_BOX

    @abstractmethod
    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Look for a tear in a chunk of frames, which have these `numbers` in their file.

        Returns:
            The frames, made whole if the space is of coordinates; and a warning about one of them, or "".
        """

    @abstractmethod
    def _what_box_affects(self, frames: Snapshots) -> Floats:
        """Compute the numbers through which the frames' box can change the values."""

    def _intact_structure(self, walk: Ints) -> Floats | None:
        """Give positions (steps, 3) of the rows `walk` that are known not to be torn, if the space has any."""
        return None

    def _tear_warning(self, positions: Floats, walk: Ints, boxes: Floats | None, numbers: Ints) -> str:
        """Return a warning with its cure if a link is torn, jumps, or spans about half the box; else "".

        Args:
            positions: The positions (T, steps, 3) along the walk, made whole already if there is a box.
            walk: Each step's row of the selection.
            boxes: The boxes (T, 3, 3), or None if they do not count.
            numbers: The frames' numbers in their file.
        """
        if len(walk) < 2:
            return ""
        strain = _summed_squared_links(positions)
        worst = int(strain.argmax())
        if boxes is not None:
            tear = _doubtful_image(positions, boxes, worst)
            if tear is not None:
                return self._in_words(tear, walk, numbers, _APART)
        intact = self._intact_structure(walk)
        if intact is None:
            intact = positions[strain.argmin()]
        tear = _broken_bond(positions, worst, _links(intact))
        if tear is not None:
            return self._in_words(tear, walk, numbers, _WRAPPED if boxes is None else _WRONG_BOX)
        tear = _sudden_change(positions, strain)
        if tear is not None:
            return self._in_words(tear, walk, numbers, _WRAPPED if boxes is None else _APART)
        return ""

    def _in_words(self, tear: _Tear, walk: Ints, numbers: Ints, cure: str) -> str:
        """Write the warning about a tear along the rows `walk`, in a chunk whose frames have these `numbers`."""
        first = self._atom_name(walk[tear.link])
        second = self._atom_name(walk[tear.link + 1])
        return f"in frame {numbers[tear.frame]} (from 0) {first} and {second} {tear.problem}. {cure}"

    def _atom_name(self, row: int) -> str:
        """Name the atom in this row of the selection. A helper atom has only its serial number."""
        selection = self.space.selection
        if row < len(selection):
            return describe(selection.table[row])
        return f"atom {selection.indices[row] + 1}"


@dataclass(frozen=True, eq=False)
class _CoordinatesWatch(TearWatch):
    """The watch for Cartesian coordinates. It hands on the frames that it has made whole, so that is done once."""

    space: Coordinates

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Return the frames made whole, and a warning if one of them, which have these `numbers`, is torn or jumps."""
        space = self.space
        boxes = frames.boxes if space.periodic else None
        walked, walk = space.walked(frames)
        warning = self._tear_warning(walked, walk, boxes, numbers)
        if not space.is_fitted and not warning:
            warning = _jump_warning(walked[:, 0], numbers)
        return frames._replace(positions=space.from_walk(walked, walk), boxes=None), warning

    def _what_box_affects(self, frames: Snapshots) -> Floats:
        return self.space.whole(frames)

    def _intact_structure(self, walk: Ints) -> Floats | None:
        """Give the fit target along the walk, if there is one yet and the walk has no helper atoms."""
        space = self.space
        if space.is_fitted and space.target.any() and walk.max() < len(space.selection):
            return space.target[walk]
        return None


@dataclass(frozen=True, eq=False)
class _InternalWatch(TearWatch):
    """The watch for internal coordinates. It leaves the frames as they are."""

    space: Internal

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Return the frames as they are, and a warning if one of them, which have these `numbers`, is torn."""
        if frames.boxes is None or not self.space.periodic:
            n_atoms = len(self.space.selection)
            return frames, self._tear_warning(frames.positions[:, :n_atoms], np.arange(n_atoms), None, numbers)
        walked, walk = self.space.walked(frames)
        is_there = self.space.walk < frames.positions.shape[1]  # a stripped trajectory lacks the helpers
        places = np.cumsum(is_there) - 1
        for first, last in self._stretches:
            steps = slice(places[first], places[last] + 1)
            warning = self._tear_warning(walked[:, steps], walk[steps], frames.boxes, numbers)
            if warning:
                return frames, warning
        return frames, ""

    def _what_box_affects(self, frames: Snapshots) -> Floats:
        return self.space.features(frames)

    @cached_property
    def _stretches(self) -> list[tuple[int, int]]:
        """The first and the last step of each stretch of the walk that joins atoms which are kept whole together.

        Between two stretches the walk may take any image, since no feature depends on it.
        """
        pairs = self.space.pairs_kept_whole
        walk = self.space.walk
        if not len(pairs) or not len(walk):
            return []
        steps = np.flatnonzero(np.isin(walk, pairs))
        pieces = molecule_numbers(pairs, len(self.space.selection))[walk[steps]]
        last_steps = np.zeros(pieces.max() + 1, np.int64)
        np.maximum.at(last_steps, pieces, steps)
        ends_stretch = np.maximum.accumulate(last_steps[pieces]) == steps
        starts_stretch = np.roll(ends_stretch, 1)
        return list(zip(steps[starts_stretch].tolist(), steps[ends_stretch].tolist(), strict=True))


def tear_watch_for(space: Space) -> TearWatch | None:
    """Make the watch that suits a space, or return None for a space that reads no atoms."""
    match space:
        case Coordinates():
            return _CoordinatesWatch(space)
        case Internal():
            return _InternalWatch(space)
    return None


def _links(positions: Floats) -> Floats:
    """Give the distances (..., n - 1) between consecutive positions (..., n, 3)."""
    return np.linalg.norm(np.diff(positions, axis=-2), axis=-1)


def _summed_squared_links(positions: Floats) -> Floats:
    """Sum the squared distances between consecutive positions (T, n, 3) in each frame (T,).

    The squares are expanded into dot products, so that no array of differences is needed.
    """
    rows = positions.reshape(len(positions), -1)
    of_ends = np.vecdot(rows[:, :3], rows[:, :3]) + np.vecdot(rows[:, -3:], rows[:, -3:])
    return 2 * (np.vecdot(rows, rows) - np.vecdot(rows[:, 3:], rows[:, :-3])) - of_ends


def _quantile(values: Floats, share: float) -> float:
    """Do as np.quantile, which would load NumPy's masked arrays: that takes as long as 500 frames."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _median(values: Floats) -> float:
    """Give the median, without loading NumPy's masked arrays."""
    return _quantile(values, 0.5)


def _broken_bond(positions: Floats, worst: int, usual: Floats) -> _Tear | None:
    """Find a link that is usually short, but far longer in the frame `worst` while most links keep their lengths.

    `positions` (T, n, 3) lie along the walk, and `usual` (n - 1,) are the links of an intact structure. The tear is
    reported in the first frame that has it.
    """
    growth = _links(positions[worst]) - usual
    longest_bond = max(_BONDED_LINK, min(1.5 * _median(usual), _SHORT_LINK))
    is_torn = (growth > _SMALLEST_TEAR) & (usual < longest_bond)
    if not is_torn.any() or _median(np.abs(growth)) > _TYPICAL_CHANGE:
        return None
    link = int(is_torn.argmax())
    lengths = _links(positions[:, link : link + 2])[:, 0]
    frame = int(np.argmax(lengths > usual[link] + _SMALLEST_TEAR))
    return _Tear(frame, link, f"are torn apart: {lengths[frame]:.1f} nm, against {usual[link]:.2f} nm otherwise")


def _doubtful_image(positions: Floats, boxes: Floats, worst: int) -> _Tear | None:
    """Find a link that spans about half the box in the frame `worst`, among whole positions (T, n, 3) along a walk."""
    stretched = _MARGIN * np.diff(positions[worst], axis=0)
    shifts = image_shifts(stretched[None], boxes[[worst]])
    if shifts is None or not shifts.any():
        return None
    link = int(shifts[0].any(axis=1).argmax())
    length = _links(positions[worst, link : link + 2])[0]
    problem = f"are {length:.1f} nm apart, about half the box, so the selection can jump by a box vector"
    return _Tear(worst, link, problem)


def _sudden_change(positions: Floats, strain: Floats) -> _Tear | None:
    """Find a link that changes from one frame to the next by far more than it usually does, while most links stay.

    `positions` (T, n, 3) lie along the walk. Only the step is examined at which `strain` (T,), the sum of the squared
    links, changes most.
    """
    if len(positions) < _FEWEST_FRAMES:
        return None
    frame = int(np.abs(np.diff(strain)).argmax()) + 1
    before, after = _links(positions[frame - 1 : frame + 1])
    changes = np.abs(after - before)
    link = int(changes.argmax())
    is_short = min(before[link], after[link]) < _SHORT_LINK
    smallest_jump = _SMALLEST_TEAR if is_short else _LONGEST_HINGE_MOTION
    if changes[link] < smallest_jump:
        return None
    lengths = _links(positions[:, link : link + 2])[:, 0]
    usual_change = _quantile(np.abs(np.diff(lengths)), 0.25)
    if changes[link] < _SUDDEN * usual_change or _median(changes) > _TYPICAL_CHANGE:
        return None
    return _Tear(frame, link, f"jump from {before[link]:.1f} to {after[link]:.1f} nm apart, as if by a box vector")


def _jump_warning(first_atom: Floats, numbers: Ints) -> str:
    """Return a warning if the positions (T, 3) of a selection's first atom jump as if wrapped; else "".

    Without a fit, the whole selection jumps with that atom. `numbers` are the frames' numbers in their file.
    """
    steps = _links(first_atom)
    if len(steps) < _FEWEST_FRAMES or steps.max() < max(2 * _SHORT_LINK, _SUDDEN * _quantile(steps, 0.75)):
        return ""
    return (
        f"in frame {numbers[steps.argmax() + 1]} (from 0) the selection jumps by {steps.max():.1f} nm, as if wrapped "
        "across the box. Without a fit that counts as motion: fit, or unwrap the trajectory"
    )
