"""Distances between frames, over columns that may be periodic and may have different units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcavars.cv.picking.candidates import SCORE_NAME, Candidates
from pcavars.geometry.circular import nearest, periodic_mean
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing


@dataclass(frozen=True, eq=False)
class ScaledColumns:
    """n columns of T frames, each with the scale by which its differences are divided in a distance.

    Attributes:
        names: The names of the columns.
        values: (T, n) in the columns' own units.
        periods: (n,) zero for a column that is not periodic.
        scales: (n,) in the columns' own units.
    """

    names: Sequence[str]
    values: Floats
    periods: Floats
    scales: Floats

    @classmethod
    def of(cls, candidates: Candidates, names: Sequence[str]) -> "ScaledColumns":
        """Take these columns of the candidates, and scale each by its standard deviation.

        Columns that are known to share a unit get the largest scale among them, so that the noise in a narrow one
        does not count as much as the motion in a wide one.
        """
        values = candidates.values(names)
        periods = candidates.periods(names)
        offsets = nearest(values - periodic_mean(values, periods), periods)
        deviations = np.sqrt((offsets**2).mean(axis=0))
        deviations[np.ptp(values, axis=0) == 0] = 0  # and not the rounding of the mean
        units = np.array([_unit_of(name, period, candidates) for name, period in zip(names, periods, strict=True)])
        scales = np.array([deviations[units == unit].max() for unit in units])
        return cls(names, values, periods, np.where(scales > 0, scales, 1.0))

    @property
    def mean(self) -> Floats:
        """The mean (n,) of the frames, which is circular in a periodic column."""
        return periodic_mean(self.values, self.periods)

    def distances(self, point: Floats) -> Floats:
        """Return each frame's scaled distance (T,) from a point (n,), the short way round in a periodic column."""
        offsets = nearest(self.values - point, self.periods) / self.scales
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    def embedded(self) -> Floats:
        """Return the frames as points (T, m) of a flat space, in which near frames have their scaled distance.

        A periodic column becomes the two coordinates of a circle whose circumference is its period.
        """
        coordinates = []
        for values, period, scale in zip(self.values.T, self.periods, self.scales, strict=True):
            if period:
                radius = period / (2 * np.pi)
                coordinates += [radius / scale * np.cos(values / radius), radius / scale * np.sin(values / radius)]
            else:
                coordinates.append((values - values.mean()) / scale)
        return np.column_stack(coordinates)

    def describe(self) -> str:
        """Say in a sentence which columns the distances are measured in, and on which scales if those differ."""
        if len(set(self.scales)) == 1:
            return f"Distances are measured in {listing(self.names, 12)}."
        scaled = [f"{name} / {scale:.3g}" for name, scale in zip(self.names, self.scales, strict=True)]
        return f"Distances are measured in {listing(scaled, 12)}, so that each unit counts by its spread."


def _unit_of(name: str, period: float, candidates: Candidates) -> str:
    """Return a key that columns of one unit share: those of one period, and one model's scores with its residual."""
    if period:
        return f"period {period:.5g}"
    if name == "residual" and candidates.scores:
        name = candidates.scores[0]
    if name not in candidates.scores:
        return f"column {name}"
    numbered = SCORE_NAME.fullmatch(name)
    if numbered is None:
        return "scores"
    return f"scores {numbered[1]}"
