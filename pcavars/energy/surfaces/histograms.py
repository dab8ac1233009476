"""The grids on which weighted frames are tallied: one that holds them all, the one that is shown, and finer ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcavars.energy.reweighting.weighted import WeightedFrames, periods_of
from pcavars.energy.surfaces.blocks import Cells
from pcavars.energy.surfaces.smoothing import Smoother
from pcavars.energy.surfaces.states import Basins, Partition
from pcavars.energy.surfaces.surface import Surface, is_whole_turn
from pcavars.geometry.circular import nearest
from pcavars.geometry.grids import Axis, cells_of, mesh
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_ROWS_AT_ONCE = 1 << 18
_FEWEST_BINS = 12  # along each CV, by default
# Bins along each CV, by the number of CVs.
_MOST_BINS = {1: 100, 2: 100, 3: 40}  # by default
_FINEST = {1: 140, 2: 100, 3: 40}  # for finding basins
_SMOOTH_POINTS = {1: 200, 2: 100, 3: 40}

_USUAL_WIDTH = 0.5  # of a default bin
_FEWEST_VISITS = 0.3  # smoothed frames, at a point that a kernel estimate shows
_REFINEMENTS = (3, 9)  # of the default bins, for finding basins
_CLEARLY_FINER = 1.5
# The width and the reach, in bins, of the Gaussian that evens out a histogram before its basins are found.
_BLUR = (0.8, 1)
_BLUR_OF_FINE_GRID = (1.2, 3)
_FLOOR = 1000  # an empty point of a fine grid counts as this many times thinner than the thinnest other


@dataclass(frozen=True, eq=False)
class Histograms:
    """The histograms of weighted frames along some CVs.

    Attributes:
        frames: The weighted frames.
        names: The CVs.
        bins: The user's number of bins along each CV, if any.
        spans: The user's (low, high) along each CV, if any.
        widths: The user's width of a kernel along each CV; empty for the usual ones, and None for no smoothing.
    """

    frames: WeightedFrames
    names: tuple[str, ...]
    bins: Sequence[int] | None
    spans: Sequence[Sequence[float]] | None
    widths: Sequence[float] | None

    @cached_property
    def usual_bins(self) -> int:
        """The default number of bins along each CV, which grows as a root of the number of frames."""
        dimensions = len(self.names)
        if dimensions == 1:
            bins = 2 * self.frames.n_frames ** (1 / 3)
        else:
            bins = 2.5 * self.frames.n_frames ** (1 / (dimensions + 2))
        return int(np.clip(bins, _FEWEST_BINS, _MOST_BINS[dimensions]))

    @cached_property
    def whole(self) -> list[Axis]:
        """Axes that hold all frames. States and barriers are found on them, whatever is shown."""
        if self.spans is None:
            return self._axes(self.bins, None)
        return self._axes(None, None)

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes of the surface that is shown."""
        if not self.bins and self.widths is not None:
            return self._smooth_axes()
        return self._axes(self.bins, self.spans)

    @cached_property
    def smoother(self) -> Smoother | None:
        """The kernel density estimator for the surface, if the user asked for smoothing."""
        if self.widths is None:
            return None
        widths = self.widths or _usual_widths(self._axes(None, None))
        return Smoother.onto(self.axes, widths, self.whole)

    @cached_property
    def cells(self) -> list[Cells]:
        """The bin of each frame on the `whole` axes; and then on those of the surface, if they are others."""
        shown = self.axes
        if self.smoother is not None:
            shown = list(self.smoother.fine)
        cells = [self._cells(self.whole)]
        if shown != self.whole:
            cells.append(self._cells(shown))
        if min(map(np.min, cells[-1].labels)) == cells[-1].size:
            raise PcavarsError(f"no frame lies in the range asked for {listing(self.names)}. Widen --range")
        return cells

    def smoothed(self, thermal_energy: float) -> Surface:
        """Return the free energy from a kernel density estimate, without errors, for plots of a histogram."""
        axes = self._smooth_axes()
        shape = [axis.size for axis in axes]
        smoother = Smoother.onto(axes, _usual_widths(self.axes), self.whole)
        cells = self._cells(smoother.fine)
        weights = smoother(self._tally(cells, power=1)).reshape(shape)
        visits = smoother(self._tally(cells, power=0)).reshape(shape)
        # Far from every frame a kernel's tail would pass for a free energy.
        is_shown = (visits > min(_FEWEST_VISITS, visits.max() / 2)) & (weights > 0)
        free = thermal_energy * np.log(weights.max() / np.where(is_shown, weights, np.nan))
        return Surface(self.names, tuple(axes), free, np.full(free.shape, np.nan))

    def minima(self, partition: Partition, labels: Sequence[Ints]) -> Floats:
        """Return where each of S states has its lowest free energy (S, CVs), by a kernel density estimate.

        `labels` has, for each series, the state of each frame. A basin with two wells of like depth keeps the one by
        which it is described.
        """
        usual = self._axes(None, None)
        axes = self._axes([_SMOOTH_POINTS[len(self.names)]] * len(self.names), None)
        points = mesh(axes)
        smoother = Smoother.onto(axes, _usual_widths(usual), usual)
        cells = self._cells(smoother.fine)
        densest = []
        for state in range(len(partition.names)):
            pairs = zip(labels, cells.labels, strict=True)
            inside = [np.where(states == state, bins, cells.size) for states, bins in pairs]
            density = smoother(self._tally(Cells(inside, cells.size), power=1))
            if isinstance(partition, Basins):
                bottom = mesh(partition.axes)[partition.bottoms[state]]
                offsets = nearest(points - bottom, periods_of(self.frames, self.names))
                density *= (np.abs(offsets) <= [axis.step for axis in partition.axes]).all(axis=1)
            densest.append(density.argmax())
        return points[densest]

    def basins(self) -> Basins:
        """Find the basins of the whole histogram; or of a finer one, if more of them stand out from its noise."""
        found = [self._basins(self.whole, self.cells[0], tests_noise=False)]
        finest = _FINEST[len(self.names)]
        for bins in sorted({min(factor * self.usual_bins, finest) for factor in _REFINEMENTS}):
            if bins > _CLEARLY_FINER * max(axis.size for axis in self.whole):
                axes = self._axes([bins] * len(self.names), None)
                found.append(self._basins(axes, self._cells(axes), tests_noise=True))
        return max(found, key=lambda basins: len(basins.bottoms))

    def _basins(self, axes: list[Axis], cells: Cells, tests_noise: bool) -> Basins:
        """Find the basins of the blurred histogram on these `axes`, on which the frames are in these `cells`.

        With `tests_noise`, a basin must also stand out from the histogram's statistical noise.
        """
        width, radius = _BLUR
        if tests_noise:
            width, radius = _BLUR_OF_FINE_GRID
        density = _blurred(self._tally(cells, power=1), axes, width, radius)
        noise = None
        with np.errstate(divide="ignore", invalid="ignore"):
            if tests_noise:
                # The square of a Gaussian is a narrower one, with less weight.
                squares = _blurred(self._tally(cells, power=2), axes, width / np.sqrt(2), radius)
                noise = squares / (2 * np.sqrt(np.pi) * width) ** len(axes) / density**2
                density = np.maximum(density, density[density > 0].min() / _FLOOR)  # so that islands are tested too
            return Basins.find(self.names, axes, -np.log(density), self._tally(cells, power=0), noise)

    def _tally(self, cells: Cells, power: int) -> Floats:
        """Return for each of the `cells` the sum of its frames' weights to this `power`, which is 0, 1 or 2."""
        total = np.zeros(cells.size + 1)
        for labels, series in zip(cells.labels, self.frames.series, strict=True):
            if power == 0:
                total += sum_by_label(labels, cells.size)
            elif power == 1:
                total += sum_by_label(labels, cells.size, series.weights)
            else:
                total += sum_by_label(labels, cells.size, series.weights**2)
        return total[:-1]

    def _cells(self, axes: Sequence[Axis]) -> Cells:
        """Sort the frames into the bins of these axes."""
        labels = []
        for series in self.frames.series:
            labels.append(cells_of(axes, [series.values[name] for name in self.names]))
        return Cells(labels, int(np.prod([axis.size for axis in axes])))

    @cached_property
    def _extremes(self) -> list[tuple[float, float]]:
        """The lowest and the highest value of each CV, among all frames."""
        extremes = []
        for name in self.names:
            parts = [series.values[name] for series in self.frames.series]
            extremes.append((float(min(map(np.min, parts))), float(max(map(np.max, parts)))))
        return extremes

    def _smooth_axes(self) -> list[Axis]:
        """Return axes over the user's range that are fine enough to show a kernel density estimate."""
        return self._axes([_SMOOTH_POINTS[len(self.names)]] * len(self.names), self.spans)

    def _axes(self, bins: Sequence[int] | None, spans: Sequence[Sequence[float]] | None) -> list[Axis]:
        """Make an axis for each CV, with these numbers of `bins` over these `spans` (low, high).

        By default an axis spans its CV's whole period, or the extremes of the frames if the CV is not periodic.
        """
        counts = bins or [self.usual_bins] * len(self.names)
        axes = []
        for number, name in enumerate(self.names):
            domain = self.frames.domains[name]
            if spans:
                low, high = spans[number]
            else:
                low, high = domain or self._extremes[number]
            if low == high:
                raise PcavarsError(f"{name} is {low:g} in every row, so there is no free energy along it")
            if domain is not None and is_whole_turn((low, high), domain, domain[1] - domain[0]):
                axes.append(Axis.between(*domain, counts[number], periodic=True))
            else:
                axes.append(Axis.of_bins(low, high, counts[number]))
        return axes


def _usual_widths(axes: Sequence[Axis]) -> list[float]:
    """Return the default width of a kernel along each axis of a histogram."""
    return [_USUAL_WIDTH * axis.step for axis in axes]


def _blurred(tallies: Floats, axes: Sequence[Axis], width: float, radius: int) -> Floats:
    """Shape flat `tallies` as their grid, and blur them with a Gaussian of this `width` and `radius` in bins."""
    from scipy.ndimage import gaussian_filter

    modes = ["wrap" if axis.periodic else "reflect" for axis in axes]
    return gaussian_filter(tallies.reshape([axis.size for axis in axes]), width, mode=modes, radius=radius)


def sum_by_label(labels: Ints, size: int, weights: Floats | None = None) -> Any:
    """Return the sum of the `weights`, or else the count, for each label from 0 to `size`.

    It works in pieces, since `bincount` would copy all labels at once.
    """
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(labels), _ROWS_AT_ONCE)]
    if weights is None:
        return sum(np.bincount(labels[part], minlength=size + 1) for part in parts)
    return sum(np.bincount(labels[part], weights[part], size + 1) for part in parts)
