"""The grids on which weighted frames are tallied: one that holds them all, the one that is shown, and finer ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.energy.surfaces.blocks import Cells
from pcavars.energy.surfaces.smoothing import Smoother
from pcavars.energy.surfaces.states import Basins
from pcavars.energy.surfaces.surface import Surface
from pcavars.geometry.grids import Axis, cells_of
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_ROWS_AT_ONCE = 1 << 18
_MOST_BINS = {1: 100, 2: 100, 3: 40}  # along each variable, by default
_FINEST = {1: 140, 2: 100, 3: 40}  # for finding basins
_SMOOTH_POINTS = {1: 200, 2: 100, 3: 40}
_USUAL_WIDTH = 0.5  # of a default bin


@dataclass(frozen=True, eq=False)
class Histograms:
    """Along the variables `names`. `bins`, `spans` and kernel `widths` are the user's; empty widths are the usual."""

    sampled: WeightedFrames
    names: tuple[str, ...]
    bins: Sequence[int] | None
    spans: Sequence[Sequence[float]] | None
    widths: Sequence[float] | None

    @cached_property
    def usual_bins(self) -> int:
        frames, count = self.sampled.n_frames, len(self.names)
        return int(
            np.clip(2 * frames ** (1 / 3) if count == 1 else 2.5 * frames ** (1 / (count + 2)), 12, _MOST_BINS[count])
        )

    @cached_property
    def whole(self) -> list[Axis]:
        """Axes that hold all frames. States and barriers are found on them, whatever is shown."""
        return self._axes(self.bins if self.spans is None else None, None)

    @cached_property
    def axes(self) -> list[Axis]:
        """Those of the surface."""
        return self._axes(
            self.bins or (None if self.widths is None else [_SMOOTH_POINTS[len(self.names)]] * 3), self.spans
        )

    @cached_property
    def smoother(self) -> Smoother | None:
        return (
            None if self.widths is None else Smoother.onto(self.axes, self.widths or self._usual_widths(), self.whole)
        )

    @cached_property
    def cells(self) -> list[Cells]:
        """Those of the whole axes; and of the surface, if they are others."""
        shown = self.axes if self.smoother is None else list(self.smoother.fine)
        cells = [self._cells(axes) for axes in [self.whole, shown][: 1 + (shown != self.whole)]]
        if min(map(np.min, cells[-1].labels)) == cells[-1].size:
            raise PcavarsError(f"no frame lies in the range asked for {listing(self.names)}. Widen --range")
        return cells

    def smoothed(self, thermal_energy: float) -> Surface:
        """A kernel estimate without errors, for plots of a histogram."""
        axes = self._axes([_SMOOTH_POINTS[len(self.names)]] * 3, self.spans)
        smoother = Smoother.onto(axes, [_USUAL_WIDTH * axis.step for axis in self.axes], self.whole)
        cells = self._cells(smoother.fine)
        weights, visits = (
            smoother(self._tally(cells, power)).reshape([axis.size for axis in axes]) for power in (1, 0)
        )
        # Far from every frame a kernel's tail would pass for a free energy.
        is_shown = (visits > min(0.3, visits.max() / 2)) & (weights > 0)
        free = thermal_energy * np.log(weights.max() / np.where(is_shown, weights, np.nan))
        return Surface(self.names, tuple(axes), free, np.full(free.shape, np.nan))

    def basins(self) -> Basins:
        """Those of the whole histogram; or of a finer one, if that shows more which stand out from its noise."""
        found = [self._basins(self.whole, self.cells[0], tests_noise=False)]
        for bins in sorted({min(factor * self.usual_bins, _FINEST[len(self.names)]) for factor in (3, 9)}):
            if bins > 1.5 * max(axis.size for axis in self.whole):
                axes = self._axes([bins] * len(self.names), None)
                found.append(self._basins(axes, self._cells(axes), tests_noise=True))
        return max(found, key=lambda basins: len(basins.bottoms))

    def _basins(self, axes: list[Axis], cells: Cells, tests_noise: bool) -> Basins:
        from scipy.ndimage import gaussian_filter

        shape, modes = [axis.size for axis in axes], ["wrap" if axis.periodic else "reflect" for axis in axes]
        width, radius = (1.2, 3) if tests_noise else (0.8, 1)
        density, noise = gaussian_filter(self._tally(cells, 1).reshape(shape), width, mode=modes, radius=radius), None
        with np.errstate(divide="ignore", invalid="ignore"):
            if tests_noise:  # the square of a Gaussian is a narrower one, with this much less weight
                squares = gaussian_filter(
                    self._tally(cells, 2).reshape(shape), width / np.sqrt(2), mode=modes, radius=radius
                )
                noise = squares / (2 * np.sqrt(np.pi) * width) ** len(axes) / density**2
                density = np.maximum(density, density[density > 0].min() / 1000)  # so that islands are tested too
            return Basins.find(self.names, axes, -np.log(density), self._tally(cells, 0), noise)

    def _usual_widths(self) -> list[float]:
        return [_USUAL_WIDTH * axis.step for axis in self._axes(None, None)]

    def _tally(self, cells: Cells, power: int) -> Floats:
        """(points,) the sum of the weights to this power, which is 0, 1 or 2."""
        total = np.zeros(cells.size + 1)
        for labels, series in zip(cells.labels, self.sampled.series, strict=True):
            total += sum_by_label(
                labels, cells.size, series.weights**2 if power == 2 else series.weights if power else None
            )
        return total[:-1]

    def _cells(self, axes: Sequence[Axis]) -> Cells:
        labels = [cells_of(axes, [series.values[name] for name in self.names]) for series in self.sampled.series]
        return Cells(labels, int(np.prod([axis.size for axis in axes])))

    @cached_property
    def _extremes(self) -> list[tuple[float, float]]:
        columns = ([series.values[name] for series in self.sampled.series] for name in self.names)
        return [(float(min(map(np.min, column))), float(max(map(np.max, column)))) for column in columns]

    def _axes(self, bins: Sequence[int] | None, spans: Sequence[Sequence[float]] | None) -> list[Axis]:
        axes = []
        for n, name in enumerate(self.names):
            count, domain = bins[n] if bins else self.usual_bins, self.sampled.domains[name]
            low, high = spans[n] if spans else domain or self._extremes[n]
            if low == high:
                raise PcavarsError(f"{name} is {low:g} in every row, so there is no free energy along it")
            is_whole_turn = domain is not None and np.allclose((low, high), domain, atol=0.002 * np.ptp(domain))
            axes.append(
                Axis.between(*domain, count, True) if domain and is_whole_turn else Axis.of_bins(low, high, count)
            )
        return axes


def sum_by_label(labels: Ints, size: int, weights: Floats | None = None) -> Any:
    """(size + 1,) as `bincount`, which would copy all labels at once."""
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(labels), _ROWS_AT_ONCE)]
    return sum(np.bincount(labels[part], None if weights is None else weights[part], size + 1) for part in parts)
