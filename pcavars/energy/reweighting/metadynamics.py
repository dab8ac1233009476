"""The weights of metadynamics whose COLVAR lacks rbias: by its offset c(t), or else by its last bias."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from pcavars.energy.biases.kind import Bias, HillHistory
from pcavars.energy.hills.deposits import Deposit, parallel_bias
from pcavars.energy.hills.sums import steps_in_widths
from pcavars.geometry.grids import Axis
from pcavars.support.aliases import Floats, Ints


class _Fineness(NamedTuple):
    """A grid's points in a hill's reach, the most points along an axis, and its longest step in widths of a hill."""

    per_reach: int
    most: int
    longest_step: float


_STAGES = 200  # at which c(t) is computed
_FEWEST_HILLS_A_STAGE = 50  # for the applied bias
_EARLIER = np.linspace(0.5, 1, 9)  # shares of all hills, after which the bias could as well have been the last
_FINE_GRIDS = {1: _Fineness(80, 20_000, 0.4), 2: _Fineness(25, 1500, 0.4), 3: _Fineness(7, 250, 0.7)}  # by CVs
_OFFSET_POINTS_PER_REACH = 6
_OFFSET_MOST_POINTS = 400  # along an axis
_FEW_PAIRS = 20_000_000  # of a frame and a hill


def rebuilt_weights(biases: Sequence[Bias], thermal_energies: Sequence[float]) -> list[list[Floats]]:
    """Rebuild from its hills the energy (T,) with which each of these biases of metadynamics enters exp(V / kT).

    Walkers that share their hills are done together, so that those are added up only once.

    Args:
        biases: Biases whose weight is a HillHistory.
        thermal_energies: kT for each, in the unit of its run.

    Returns:
        For each bias a list that starts with that energy, in the run's unit. Where it is the last bias, earlier ones
        follow: they would serve as well, so their scatter is the noise of the bias itself.
    """
    histories = [cast(HillHistory, bias.weight) for bias in biases]
    groups: dict[Hashable, list[int]] = {}
    for number, history in enumerate(histories):
        lacks = history.points is None, history.felt is None, biases[number].energy is None
        groups.setdefault((*history.deposits, thermal_energies[number], lacks), []).append(number)
    results: list[list[Floats]] = [[] for _ in biases]
    for members in groups.values():
        shared = _joined_histories([histories[number] for number in members])
        applied = _joined([biases[number].energy for number in members])
        ends = np.cumsum([histories[number].rows for number in members])
        for energies in _weighing_energies(shared, applied, thermal_energies[members[0]]):
            for number, part in zip(members, np.split(energies, ends[:-1]), strict=True):
                results[number].append(part)
    return results


def _joined_histories(histories: Sequence[HillHistory]) -> HillHistory:
    """Join the rows of walkers that share their hills into one history."""
    points_by_deposit = zip(*(history.points or () for history in histories), strict=True)
    points = [_joined(of_walkers) for of_walkers in points_by_deposit]
    return HillHistory(histories[0].deposits, points or None, _joined([history.felt for history in histories]))


def _joined(parts: Sequence[Any]) -> Any:
    """Join arrays end to end; or return None for parts that are all None."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    return np.concatenate(parts)


def _weighing_energies(history: HillHistory, applied: Floats | None, thermal_energy: float) -> list[Floats]:
    """Return a list of V - c(t) for each row (T,); or, if c(t) cannot be had, of the last bias and some earlier ones.

    `applied` (T,) is the bias V that each row felt, if that was printed.
    """
    if not history.has_offsets:
        first = history.deposits[0]
        level = 0.0
        if len(history.deposits) == 1 and len(first.hills.names) <= 2:  # it may be pooled with walkers that have a c(t)
            (level,) = _offsets(first, np.array([len(first)]), thermal_energy)
        return [bias - level for bias in reversed(_late_biases(history, thermal_energy))]
    (deposit,) = history.deposits
    assert history.felt is not None
    evenly = np.linspace(0, len(deposit), _STAGES)
    early = np.geomspace(1, len(deposit), _STAGES // 4)
    counts = np.unique(np.rint([*evenly, *early]).astype(int))
    if applied is None:
        assert history.points is not None
        applied = applied_bias(deposit, history.points[0], history.felt)
    return [applied - np.interp(history.felt, counts, list(_offsets(deposit, counts, thermal_energy)))]


def applied_bias(deposit: Deposit, points: Floats, felt: Ints) -> Floats:
    """Return the bias (T,) at points (T, n), each of which `felt` only so many of the first hills.

    A grid holds the older hills, and the newest are added one by one.
    """
    axes = _fine_axes(deposit)
    if axes is None:
        return deposit.at(points, felt)
    starts = np.arange(0, len(deposit) + 1, max(len(deposit) // _STAGES, _FEWEST_HILLS_A_STAGE))
    order = np.argsort(felt, kind="stable")
    rows_by_stage = np.split(order, np.searchsorted(felt[order], starts[1:]))
    grids = deposit.on_grid(axes, starts.tolist())
    energy = np.empty(len(points))
    for start, rows, grid in zip(starts.tolist(), rows_by_stage, grids, strict=True):
        newest = Deposit(deposit.hills.take(slice(start, felt[rows].max(initial=start))))
        energy[rows] = _interpolated(grid, axes, points[rows]) + newest.at(points[rows], felt[rows] - start)
    return energy


def _offsets(deposit: Deposit, counts: Ints, thermal_energy: float) -> Iterator[float]:
    """Yield the offset c(t) of metadynamics after each of these rising `counts` of hills.

    It is kT times the log of the integral of exp(-F / kT) over that of exp(-(F + V) / kT).
    """
    # With F = -V factor / (factor - 1), both integrands are powers of exp(V / kT).
    factor = deposit.bias_factor
    unbiased_power = 1.0
    biased_power = 0.0
    if factor > 1:
        unbiased_power = factor / (factor - 1)
        biased_power = 1 / (factor - 1)
    axes = deposit.axes(_OFFSET_POINTS_PER_REACH, _OFFSET_MOST_POINTS)
    for grid in deposit.on_grid(axes, counts.tolist()):
        reduced = (grid - grid.max()) / thermal_energy
        ratio = np.exp(unbiased_power * reduced).sum() / np.exp(biased_power * reduced).sum()
        yield grid.max() + thermal_energy * np.log(ratio)


def _late_biases(history: HillHistory, thermal_energy: float) -> list[Floats]:
    """Return the bias (T,) on all rows as it stood at some times in the second half of the run, the last one last."""
    assert history.points is not None
    stages_by_deposit = []
    for deposit, points in zip(history.deposits, history.points, strict=True):
        last = len(deposit)
        if history.felt is not None:
            last = min(int(history.felt.max()) + 1, last)
        stages_by_deposit.append(_at_stages(deposit, points, np.ceil(_EARLIER * last).astype(int).tolist()))
    return [parallel_bias(np.array(biases), thermal_energy) for biases in zip(*stages_by_deposit, strict=True)]


def _at_stages(deposit: Deposit, points: Floats, counts: Sequence[int]) -> Iterator[Floats]:
    """Yield the bias (T,) at points (T, n) after each of these rising counts of hills."""
    is_worth_a_grid = len(deposit.hills.names) <= 2 or len(points) * len(deposit) > _FEW_PAIRS
    if is_worth_a_grid and (axes := _fine_axes(deposit)):
        yield from (_interpolated(grid, axes, points) for grid in deposit.on_grid(axes, counts))
        return
    total = deposit.at(points, np.zeros(len(points), np.int64))
    for start, stop in pairwise([0, *counts]):
        total = total + Deposit(deposit.hills.take(slice(start, stop))).at(points)
        yield total


def _fine_axes(deposit: Deposit) -> list[Axis] | None:
    """Return a grid between whose points the bias of these hills can be interpolated; None if it would be too large."""
    fineness = _FINE_GRIDS.get(len(deposit.hills.names))
    if fineness is None:
        return None
    axes = deposit.axes(fineness.per_reach, fineness.most)
    if steps_in_widths(deposit.hills, axes).max() <= fineness.longest_step:
        return axes
    return None


def _interpolated(grid: Floats, axes: Sequence[Axis], points: Floats) -> Floats:
    """Interpolate a bias on a `grid` at points (T, n): linearly, or by a cubic spline on the coarser grid of 3 CVs."""
    from scipy.ndimage import map_coordinates

    places = np.array([(values - axis.low) / axis.step for axis, values in zip(axes, points.T, strict=True)])
    for axis, place in zip(axes, places, strict=True):
        if not axis.periodic:  # the hills have ended before the edge, so that wrapping around does no harm
            np.clip(place, 0, axis.size - 1, out=place)
    order = 3 if len(axes) == 3 else 1
    return map_coordinates(grid, places, order=order, mode="grid-wrap")
