"""Noticing, while frames stream by, that a selection is torn or jumps by a box vector.

One number a frame, the sum of the squared links between consecutive atoms, points to the few frames of a chunk that
are worth a look. Only those are examined link by link.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.geometry.periodic import image_shifts
from pcavars.io.atoms import describe
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints

_TEAR = 1.2  # nm: the least change of a link that a box can cause
_BONDED = 0.5  # nm, between C-alpha atoms too
_STIFF = 0.1  # nm: what most links of a molecule change by, at most
_NEAR, _FAR = 1.0, 2.5  # nm: a link shorter than the first, or a change longer than the second, is no hinge motion
_SUDDEN = 15  # times a link's usual change from frame to frame
_MARGIN = 1.1  # a link that would take another image if it were this much longer
_FEWEST_FRAMES = 8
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


@dataclass(frozen=True, eq=False)
class TearWatch:
    space: Coordinates | Internal

    def doubts_box(self, frames: Snapshots, n_atoms: int) -> str:
        """A warning if the box may be a placeholder, and changes the values. The file has `n_atoms` in all."""
        space = self.space
        if frames.boxes is None or not space.periodic or n_atoms in _LIQUID_IN_DEFAULT_BOX:
            return ""
        if np.abs(frames.boxes - _DEFAULT_EDGE * np.eye(3)).max() > 1e-5:
            return ""
        values = space.features if isinstance(space, Internal) else space.whole
        return "" if np.allclose(values(frames), values(frames._replace(boxes=None))) else _DEFAULT_BOX

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """The frames, with coordinates made whole; and what is wrong with one of them, which have these `numbers`."""
        space, count = self.space, len(self.space.selection)
        has_box = frames.boxes is not None and space.periodic
        if isinstance(space, Internal):
            if not has_box:
                return frames, self._torn(frames.positions[:, :count], np.arange(count), None, numbers)
            return frames, self._torn(*space.walked(frames), frames.boxes, numbers) if self._walks_one_molecule else ""
        walked, walk = space.walked(frames)
        fault = self._torn(walked, walk, frames.boxes if has_box else None, numbers)
        if space.fit == "none" and not fault:
            fault = _moved_by_a_box(walked[:, 0], numbers)
        return frames._replace(positions=space.from_walk(walked, walk), boxes=None), fault

    @cached_property
    def _walks_one_molecule(self) -> bool:
        """Between molecules a walk may take any image, since no distance depends on it."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        assert isinstance(self.space, Internal)
        distances = self.space.part(PairDistances)
        pairs, count = distances.pairs[distances.whole_pairs], len(self.space.selection)
        graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
        return len(np.unique(connected_components(graph, directed=False)[1][pairs])) == 1

    def _torn(self, positions: Floats, walk: Ints, boxes: Floats | None, numbers: Ints) -> str:
        """`positions` (T, n, 3) are those of the rows `walk` of the selection."""
        if len(walk) < 2:
            return ""
        rows = positions.reshape(len(positions), -1)
        ends = np.vecdot(rows[:, :3], rows[:, :3]) + np.vecdot(rows[:, -3:], rows[:, -3:])
        strain = 2 * (np.vecdot(rows, rows) - np.vecdot(rows[:, 3:], rows[:, :-3])) - ends
        worst = int(strain.argmax())
        found = None if boxes is None else _doubtful_image(positions, boxes, worst)
        cure = _WRAPPED if boxes is None else _APART
        if found is None:
            found = _broken_bond(positions, worst, self._usual_links(positions, walk, int(strain.argmin())))
            cure = _WRONG_BOX if found and boxes is not None else cure
        found = found or _sudden_change(positions, strain)
        if found is None:
            return ""
        frame, link, what = found
        first, second = (self._named(row) for row in walk[link : link + 2])
        return f"in frame {numbers[frame]} (from 0) {first} and {second} {what}. {cure}"

    def _usual_links(self, positions: Floats, walk: Ints, calmest: int) -> Floats:
        space = self.space
        has_target = isinstance(space, Coordinates) and space.fit != "none" and space.target.any()
        has_target = has_target and walk.max() < len(space.selection)
        return _links(space.target[walk] if isinstance(space, Coordinates) and has_target else positions[calmest])

    def _named(self, row: int) -> str:
        selection = self.space.selection
        return describe(selection.table[row]) if row < len(selection) else f"atom {selection.indices[row] + 1}"


_Found = tuple[int, int, str] | None  # a frame of the chunk, a link, and what is wrong with it


def _links(positions: Floats) -> Floats:
    return np.linalg.norm(np.diff(positions, axis=-2), axis=-1)


def _ranked(values: Floats, share: float = 0.5) -> float:
    """As np.quantile, which loads the masked arrays: that takes as long as 500 frames."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _broken_bond(positions: Floats, worst: int, usual: Floats) -> _Found:
    growth = _links(positions[worst]) - usual
    is_torn = (growth > _TEAR) & (usual < max(_BONDED, min(1.5 * _ranked(usual), _NEAR)))
    if not is_torn.any() or _ranked(np.abs(growth)) > _STIFF:
        return None
    link = int(is_torn.argmax())
    lengths = _links(positions[:, link : link + 2])[:, 0]
    frame = int(np.argmax(lengths > usual[link] + _TEAR))
    return frame, link, f"are torn apart: {lengths[frame]:.1f} nm, against {usual[link]:.2f} nm otherwise"


def _doubtful_image(positions: Floats, boxes: Floats, worst: int) -> _Found:
    shifts = image_shifts(_MARGIN * np.diff(positions[worst], axis=0)[None], boxes[[worst]])
    if shifts is None or not shifts.any():
        return None
    link = int(shifts[0].any(axis=1).argmax())
    length = _links(positions[worst, link : link + 2])[0]
    return worst, link, f"are {length:.1f} nm apart, about half the box, so the selection can jump by a box vector"


def _sudden_change(positions: Floats, strain: Floats) -> _Found:
    if len(positions) < _FEWEST_FRAMES:
        return None
    frame = int(np.abs(np.diff(strain)).argmax()) + 1
    before, after = _links(positions[frame - 1 : frame + 1])
    link = int(np.abs(after - before).argmax())
    change = abs(after[link] - before[link])
    if change < (_TEAR if min(before[link], after[link]) < _NEAR else _FAR):
        return None
    usual = _ranked(np.abs(np.diff(_links(positions[:, link : link + 2])[:, 0])), 0.25)
    if change < _SUDDEN * usual or _ranked(np.abs(after - before)) > _STIFF:
        return None
    return frame, link, f"jump from {before[link]:.1f} to {after[link]:.1f} nm apart, as if by a box vector"


def _moved_by_a_box(first_atom: Floats, numbers: Ints) -> str:
    """Without a fit the whole selection jumps when its first atom is wrapped."""
    steps = _links(first_atom)
    if len(steps) < _FEWEST_FRAMES or steps.max() < max(2 * _NEAR, _SUDDEN * _ranked(steps, 0.75)):
        return ""
    return (
        f"in frame {numbers[steps.argmax() + 1]} (from 0) the selection jumps by {steps.max():.1f} nm, as if wrapped "
        "across the box. Without a fit that counts as motion: fit, or unwrap the trajectory"
    )
