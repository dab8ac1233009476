"""The wells of a torsion, from its free-energy profile."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pcavars.support.aliases import Floats, Ints

_BINS = 36
_STEP = 2 * np.pi / _BINS
_LEAST_DEPTH, _HIGHEST = 2.5, 11.0  # kT: from a well to its lower pass, and above the lowest well
_UNSEEN = 40.0  # kT, where no frame was
_WIDEST_GAP = np.radians(80)  # a well and its flanks take more, so none can hide in such a gap


@dataclass(frozen=True, eq=False)
class Wells:
    """For each well its `bottoms` and the `borders` after it, in radians; `summit` in kT lets all be reached.

    gap: the widest range of angles that no frame had, as (from, to).
    """

    bottoms: Floats
    borders: Floats
    summit: float
    gap: tuple[float, float]

    def __len__(self) -> int:
        return len(self.bottoms)

    @property
    def has_turned(self) -> bool:
        return (self.gap[1] - self.gap[0]) % (2 * np.pi) < _WIDEST_GAP

    def of(self, angles: Floats) -> Ints:
        """The well of each angle."""
        turns = (np.append(angles, self.borders) - self.borders[-1]) % (2 * np.pi)
        return np.searchsorted(turns[len(angles) : -1], turns[: len(angles)])

    def last_reached(self, angles: Floats) -> Ints:
        """The well near whose bottom a series last was, so that hovering on a border changes nothing."""
        wells = self.of(angles)
        offsets = (angles - self.bottoms[wells] + np.pi) % (2 * np.pi) - np.pi
        rooms = np.abs(np.where(offsets > 0, self.borders[wells], self.borders[wells - 1]) - self.bottoms[wells])
        is_deep = np.abs(offsets) < np.minimum(rooms, 2 * np.pi - rooms) / 2
        return wells[np.maximum.accumulate(np.where(is_deep, np.arange(len(wells)), 0))]


def profile_of(angles: Floats, weights: Floats) -> Floats:
    """(bins,) the free energy in kT from -pi to pi, with its minimum at zero."""
    totals = np.bincount(((angles + np.pi) // _STEP).astype(int) % _BINS, weights, _BINS)
    return np.minimum(-np.log(np.maximum(totals / totals.max(), 1e-300)), _UNSEEN)


def find_wells(samples: Iterable[tuple[Floats, Floats]], depth: float = _LEAST_DEPTH) -> Wells:
    """From the angles and weights of each round.

    Their lowest profile keeps a well that the last round missed. But its noise lowers passes, so the last round's own
    profile counts if it shows more wells.
    """
    rounds = list(samples)
    profiles, seen = (
        [profile_of(*sample) for sample in rounds],
        np.sort(np.concatenate([angles for angles, _ in rounds])),
    )
    widest = int(np.diff(seen, append=seen[0] + 2 * np.pi).argmax())
    gap = float(seen[widest]), float(seen[(widest + 1) % len(seen)])
    return max((_wells_in(profile, depth, gap) for profile in (np.min(profiles, axis=0), profiles[-1])), key=len)


def _wells_in(rough: Floats, depth: float, gap: tuple[float, float]) -> Wells:
    from scipy.signal import find_peaks

    free = np.where(rough < _UNSEEN, (np.roll(rough, 1) + 2 * rough + np.roll(rough, -1)) / 4, _UNSEEN)
    start = int(free.argmax())
    around = np.append(np.roll(free, -start), free[start]) - free.min()  # from the highest pass, back to it
    found = find_peaks(-around, height=-_HIGHEST, prominence=depth)[0]
    bottoms = np.union1d(found, [] if (around[found] == 0).any() else [around.argmin()]).astype(int)
    passes = [low + int(around[low:high].argmax()) for low, high in pairwise(bottoms)]

    def angles_of(bins: Iterable[int]) -> Floats:
        return (start + np.array(list(bins)) + 0.5) % _BINS * _STEP - np.pi

    return Wells(angles_of(bottoms), angles_of([*passes, _BINS]), float(around[passes].max(initial=0.0)), gap)
