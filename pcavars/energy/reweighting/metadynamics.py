"""The weights of metadynamics whose COLVAR lacks rbias: by its offset c(t), or else by its last bias."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from pcavars.energy.biases.kind import Bias, HillHistory
from pcavars.energy.hills.deposits import Deposit, parallel_bias
from pcavars.energy.hills.sums import steps_in_widths
from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints

_STAGES = 200  # at which c(t) is computed
_EARLIER = np.linspace(0.5, 1, 9)  # shares of all hills, after which the bias could as well have been the last
# For each number of variables: the points in a hill's reach, the most along an axis, and the longest step in widths.
_FINE_GRIDS = {1: (80, 20_000, 0.4), 2: (25, 1500, 0.4), 3: (7, 250, 0.7)}
_FEW_PAIRS = 20_000_000  # of a frame and a hill


def rebuilt_weights(biases: Sequence[Bias], thermal_energies: Sequence[float]) -> list[list[Floats]]:
    """Give for each of these biases, whose weight is a History, its part (T,) of the weight in the run's unit.

    For the last bias, earlier ones follow: they would serve as well, so their scatter is the noise of the bias itself.
    Walkers that share their hills are done together, so that those are added up only once.
    """
    histories = [cast(HillHistory, bias.weight) for bias in biases]
    groups: dict[Hashable, list[int]] = {}
    for n, history in enumerate(histories):
        lacks = history.points is None, history.felt is None, biases[n].energy is None
        groups.setdefault((*history.deposits, thermal_energies[n], lacks), []).append(n)
    results: list[list[Floats]] = [[] for _ in biases]
    for members in groups.values():
        first = histories[members[0]]
        points = [
            _joined([(histories[n].points or [])[slot] for n in members]) for slot in range(len(first.points or []))
        ]
        whole = HillHistory(first.deposits, points or None, _joined([histories[n].felt for n in members]))
        ends = np.cumsum([histories[n].rows for n in members])
        for weights in _weights(whole, _joined([biases[n].energy for n in members]), thermal_energies[members[0]]):
            for n, part in zip(members, np.split(weights, ends[:-1]), strict=True):
                results[n].append(part)
    return results


def _joined(parts: Sequence[Any]) -> Any:
    """Join arrays end to end; or give None for parts that are all None."""
    return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts)


def _weights(history: HillHistory, energy: Floats | None, thermal_energy: float) -> list[Floats]:
    """`energy` (T,) is the bias as applied, if that was printed."""
    if not history.has_offsets:
        first, level = history.deposits[0], 0.0
        if len(history.deposits) == 1 and len(first.hills.names) <= 2:  # it may be pooled with walkers that have a c(t)
            (level,) = _offsets(first, np.array([len(first)]), thermal_energy)
        return [bias - level for bias in _last_biases(history, thermal_energy)[::-1]]
    (deposit,), felt = history.deposits, history.felt
    assert felt is not None
    count = len(deposit)
    counts = np.unique(np.rint([*np.linspace(0, count, _STAGES), *np.geomspace(1, count, _STAGES // 4)]).astype(int))
    if energy is None:
        assert history.points is not None
        energy = applied_bias(deposit, history.points[0], felt)
    return [energy - np.interp(felt, counts, list(_offsets(deposit, counts, thermal_energy)))]


def applied_bias(deposit: Deposit, points: Floats, felt: Ints) -> Floats:
    """(T,) at points (T, n) that each felt so many hills. A grid holds the older hills, and the newest are added."""
    axes, energy = _fine_axes(deposit), np.empty(len(points))
    if axes is None:
        return deposit.at(points, felt)
    starts = np.arange(0, len(deposit) + 1, max(len(deposit) // _STAGES, 50))
    order = np.argsort(felt, kind="stable")
    parts = np.split(order, np.searchsorted(felt[order], starts[1:]))
    for start, rows, grid in zip(starts.tolist(), parts, deposit.on_grid(axes, starts.tolist()), strict=True):
        newest = Deposit(deposit.hills.take(slice(start, felt[rows].max(initial=start))))
        energy[rows] = _interpolated(grid, axes, points[rows]) + newest.at(points[rows], felt[rows] - start)
    return energy


def _offsets(deposit: Deposit, counts: Ints, thermal_energy: float) -> Iterator[float]:
    # exp(-F / kT) and exp(-(F + V) / kT), with F = -V factor / (factor - 1), as powers of exp(V / kT).
    factor = deposit.bias_factor
    free, biased = (factor / (factor - 1), 1 / (factor - 1)) if factor > 1 else (1.0, 0.0)
    for grid in deposit.on_grid(deposit.axes(6, 400), counts.tolist()):
        reduced = (grid - grid.max()) / thermal_energy
        yield grid.max() + thermal_energy * np.log(np.exp(free * reduced).sum() / np.exp(biased * reduced).sum())


def _last_biases(history: HillHistory, thermal_energy: float) -> list[Floats]:
    assert history.points is not None
    stages = []
    for deposit, points in zip(history.deposits, history.points, strict=True):
        last = len(deposit) if history.felt is None else min(int(history.felt.max()) + 1, len(deposit))
        stages.append(_at_stages(deposit, points, np.ceil(_EARLIER * last).astype(int).tolist()))
    return [parallel_bias(np.array(biases), thermal_energy) for biases in zip(*stages, strict=True)]


def _at_stages(deposit: Deposit, points: Floats, counts: Sequence[int]) -> Iterator[Floats]:
    """Yield the bias (T,) at points (T, n) after each of these rising counts of hills."""
    is_worth_a_grid = len(deposit.hills.names) <= 2 or len(points) * len(deposit) > _FEW_PAIRS
    if is_worth_a_grid and (axes := _fine_axes(deposit)):
        yield from (_interpolated(grid, axes, points) for grid in deposit.on_grid(axes, counts))
        return
    total = deposit.at(points, np.zeros(len(points), np.int64))
    for start, stop in zip([0, *counts], counts, strict=False):
        total = total + Deposit(deposit.hills.take(slice(start, stop))).at(points)
        yield total


def _fine_axes(deposit: Deposit) -> list[Axis] | None:
    """Give a grid between whose points the bias can be interpolated; None if that would be too large."""
    if len(deposit.hills.names) not in _FINE_GRIDS:
        return None
    per_reach, most, longest_step = _FINE_GRIDS[len(deposit.hills.names)]
    axes = deposit.axes(per_reach, most)
    return axes if steps_in_widths(deposit.hills, axes).max() <= longest_step else None


def _interpolated(grid: Floats, axes: Sequence[Axis], points: Floats) -> Floats:
    """(T,) at points (T, n): linearly, or by a cubic spline on the coarser grid of three variables."""
    from scipy.ndimage import map_coordinates

    places = np.array([(values - axis.low) / axis.step for axis, values in zip(axes, points.T, strict=True)])
    for axis, place in zip(axes, places, strict=True):
        if not axis.periodic:  # the hills have ended before the edge, so that wrapping around does no harm
            np.clip(place, 0, axis.size - 1, out=place)
    return map_coordinates(grid, places, order=3 if len(axes) == 3 else 1, mode="grid-wrap")
