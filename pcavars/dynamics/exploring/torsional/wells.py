"""The wells of a torsion, from its free-energy profile."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pcavars.support.aliases import Floats, Ints

_BINS = 36
_BIN_WIDTH = 2 * np.pi / _BINS
_LEAST_DEPTH = 2.5  # kT, from the bottom of a well to its lower pass
_HIGHEST_WELL = 11.0  # kT, above the lowest well
_UNSEEN = 40.0  # kT, where no frame was
_WIDEST_GAP = np.radians(80)  # a well and its flanks take more, so none can hide in such a gap


@dataclass(frozen=True, eq=False)
class Wells:
    """The W free-energy wells of one torsion, in their order round the circle.

    Attributes:
        bottoms: The angle (W,) of each well's minimum, in radians.
        borders: The angle (W,) of the pass after each well, in radians.
        summit: The free energy in kT, above the lowest well, that lets all wells be reached.
        gap: The widest range of angles that no frame had, as (from, to) in radians.
    """

    bottoms: Floats
    borders: Floats
    summit: float
    gap: tuple[float, float]

    def __len__(self) -> int:
        return len(self.bottoms)

    @property
    def has_turned(self) -> bool:
        """Whether the frames go round the whole circle, but for gaps too narrow to hide a well."""
        start, end = self.gap
        return (end - start) % (2 * np.pi) < _WIDEST_GAP

    def assign(self, angles: Floats) -> Ints:
        """Return the index (T,) of the well in which each of these angles (T,) in radians lies."""
        start = self.borders[-1]  # of the first well
        inner_borders = (self.borders[:-1] - start) % (2 * np.pi)
        return np.searchsorted(inner_borders, (angles - start) % (2 * np.pi))

    def last_reached(self, angles: Floats) -> Ints:
        """Return for each angle of a time series (T,) the index of the well near whose bottom the series last was.

        Near means less than halfway from the bottom to the border. So hovering on a border changes nothing.
        """
        wells = self.assign(angles)
        from_bottom = (angles - self.bottoms[wells] + np.pi) % (2 * np.pi) - np.pi
        border_on_that_side = np.where(from_bottom > 0, self.borders[wells], self.borders[wells - 1])
        arc = np.abs(border_on_that_side - self.bottoms[wells])
        is_near_bottom = np.abs(from_bottom) < np.minimum(arc, 2 * np.pi - arc) / 2
        last_frame_near_bottom = np.maximum.accumulate(np.where(is_near_bottom, np.arange(len(wells)), 0))
        return wells[last_frame_near_bottom]

    def entries(self, angles: Floats) -> Ints:
        """Count (W,) how often a time series of angles (T,) came from another well to near the bottom of each well."""
        path = self.last_reached(angles)
        entered = path[1:][np.diff(path) != 0]
        return np.bincount(entered, minlength=len(self))


def profile_of(angles: Floats, weights: Floats) -> Floats:
    """Return the free energy (bins,) in kT of weighted angles (T,), from -pi to pi, with its minimum at zero."""
    bins = ((angles + np.pi) // _BIN_WIDTH).astype(int) % _BINS
    totals = np.bincount(bins, weights, _BINS)
    free = -np.log(np.maximum(totals / totals.max(), 1e-300))
    return np.minimum(free, _UNSEEN)


def find_wells(samples: Iterable[tuple[Floats, Floats]], depth: float = _LEAST_DEPTH) -> Wells:
    """Find the wells of a torsion that are at least `depth` kT deep, from the angles and the weights of each round.

    The lowest of the rounds' profiles keeps a well that the last round missed. But its noise lowers passes, so the
    last round's own profile counts if it shows more wells.
    """
    rounds = list(samples)
    profiles = [profile_of(angles, weights) for angles, weights in rounds]
    gap = _widest_gap(np.concatenate([angles for angles, _ in rounds]))
    of_all_rounds = _wells_of_profile(np.min(profiles, axis=0), depth, gap)
    of_last_round = _wells_of_profile(profiles[-1], depth, gap)
    if len(of_last_round) > len(of_all_rounds):
        return of_last_round
    return of_all_rounds


def _widest_gap(angles: Floats) -> tuple[float, float]:
    """Return the widest arc of the circle that holds none of these angles, as (from, to) in radians."""
    ordered = np.sort(angles)
    widest = int(np.diff(ordered, append=ordered[0] + 2 * np.pi).argmax())
    return float(ordered[widest]), float(ordered[(widest + 1) % len(ordered)])


def _wells_of_profile(profile: Floats, depth: float, gap: tuple[float, float]) -> Wells:
    """Smooth a free-energy profile (bins,) in kT, and return its wells that are `depth` kT deep, with this `gap`.

    Its lowest point is always a well.
    """
    from scipy.signal import find_peaks

    smoothed = (np.roll(profile, 1) + 2 * profile + np.roll(profile, -1)) / 4
    free = np.where(profile < _UNSEEN, smoothed, _UNSEEN)
    start = int(free.argmax())
    around = np.append(np.roll(free, -start), free[start]) - free.min()  # from the highest pass, back to it
    bottoms, _ = find_peaks(-around, height=-_HIGHEST_WELL, prominence=depth)
    if not (around[bottoms] == 0).any():
        bottoms = np.union1d(bottoms, [around.argmin()])
    passes = [left + int(around[left:right].argmax()) for left, right in pairwise(bottoms)]

    def angles_of(bins: Iterable[int]) -> Floats:
        """Return the centres in radians of these bins, which count from the highest pass."""
        return (start + np.array(list(bins)) + 0.5) % _BINS * _BIN_WIDTH - np.pi

    summit = float(around[passes].max(initial=0.0))
    return Wells(angles_of(bottoms), angles_of([*passes, _BINS]), summit, gap)
