"""What hills say about a run whose COLVAR lacks `rbias`: its bias, the offset c(t), and the temperature."""

from collections.abc import Sequence

import numpy as np

from pcavars.core.timeline import rounding, stretches
from pcavars.formats.colvar import Colvar
from pcavars.formats.hills import Hills
from pcavars.sampling.grid import Axis
from pcavars.sampling.hill_sums import at_points, covering_axes, on_grid
from pcavars.support.aliases import Floats

_STAGES = 200  # at which c(t) is computed
_FIRST_HILLS = 400  # from which the temperature is read
_LAST_ROWS = 5


def misfit(parts: Sequence[Hills], table: Colvar, applied: Floats, thermal_energy: float) -> float:
    """How far the bias `applied` (T,) in the last rows is from that of the hills; below 1 it fits.

    One set of hills is metadynamics, and several are its parallel form. Energies are in the files' unit.
    """
    parts = [so_far(hills, table) for hills in parts]
    rows = table.values[-_LAST_ROWS:]
    sums = [at_points(hills, hills.deposited, rows[:, table.slots(hills.names)]) for hills in parts]
    expected = _combined(np.array(sums), thermal_energy)
    # The last rows precede the last hills, and walkers read each other's late.
    slack = 0.1 * expected.max() + 3 * max(np.abs(hills.deposited).max(initial=1e-12) for hills in parts)
    return float(np.median(np.abs(applied[-_LAST_ROWS:] - expected)) / slack)


def so_far(hills: Hills, table: Colvar) -> Hills:
    """Without the hills that came after the table's last row, where one clock shows that."""
    if not _share_a_clock(hills, table) or table.times is None:
        return hills
    return hills.take(hills.times <= table.times[-1] + rounding(table.times))


def offsets(hills: Hills, table: Colvar, thermal_energy: float) -> Floats | None:
    """c(t) of metadynamics for each row; None beyond two variables, or where the clocks start again."""
    if len(hills.names) > 2 or not _share_a_clock(hills, table) or table.times is None:
        return None
    count, factor = len(hills.heights), hills.bias_factors[-1]
    counts = np.unique(np.rint([*np.linspace(0, count, _STAGES), *np.geomspace(1, count, _STAGES // 4)]).astype(int))
    # exp(-F / kT) and exp(-(F + V) / kT), with F = -V factor / (factor - 1), as powers of exp(V / kT).
    free, biased = (factor / (factor - 1), 1 / (factor - 1)) if factor > 1 else (1.0, 0.0)
    values = []
    for grid in on_grid(hills, hills.deposited, covering_axes(hills, 6, 400), counts.tolist()):
        reduced = (grid - grid.max()) / thermal_energy
        values.append(
            grid.max() + thermal_energy * np.log(np.exp(free * reduced).sum() / np.exp(biased * reduced).sum())
        )
    deposited = np.searchsorted(np.maximum.accumulate(hills.times), table.times - rounding(table.times))
    return np.interp(deposited, counts, values)


def last_bias(parts: Sequence[Hills], table: Colvar, thermal_energy: float) -> Floats:
    """(T,) the bias of all hills at each row's variables."""
    sums = []
    for hills in (so_far(hills, table) for hills in parts):
        points = np.nan_to_num(table.values[:, table.slots(hills.names)])
        if len(hills.names) > 2:
            sums.append(at_points(hills, hills.deposited, points))
        else:
            axes = covering_axes(hills, 40 / len(hills.names), 4000)
            (grid,) = on_grid(hills, hills.deposited, axes, [len(hills.heights)])
            sums.append(_interpolated(grid, axes, points))
    return _combined(np.array(sums), thermal_energy)


def implied_thermal_energy(parts: Sequence[Hills]) -> float | None:
    """kT in the files' unit, from how the first well-tempered hills shrink with the bias under them, if clear."""
    parts = [hills.take(slice(_FIRST_HILLS)) for hills in parts[:2]]
    factor = parts[0].bias_factors[0]
    is_plain = all(len(hills.files) == 1 and (np.diff(hills.times) >= 0).all() for hills in parts)
    if factor <= 1 or not is_plain or len({len(hills.heights) for hills in parts}) > 1:
        return None
    usable = np.all([hills.heights > 0 for hills in parts], axis=0)
    beneath = [_bias_beneath(hills)[usable] for hills in parts]
    logs = [np.log(hills.heights[usable]) for hills in parts]
    # In the parallel form each hill also has its variable's share of exp(-V / kT), whose sum cancels between two.
    bias, shrinking = (beneath[0], logs[0]) if len(parts) == 1 else (beneath[0] - beneath[1], logs[0] - logs[1])
    if len(bias) < 10 or not np.ptp(bias) or not np.ptp(shrinking) or np.corrcoef(bias, shrinking)[0, 1] > -0.9999:
        return None
    return float(-(1 / (factor - 1) + (len(parts) > 1)) / np.polyfit(bias, shrinking, 1)[0])


def _bias_beneath(hills: Hills) -> Floats:
    earlier = (hills.take(hills.times < time) for time in hills.times)
    return np.array(
        [at_points(some, some.deposited, at[None])[0] for some, at in zip(earlier, hills.centres, strict=True)]
    )


def _share_a_clock(hills: Hills, table: Colvar) -> bool:
    return table.times is not None and len(stretches(table.times)) == 1 and len(hills.times) > 0


def _combined(sums: Floats, thermal_energy: float) -> Floats:
    """The parallel bias of the sums (n, T), which for one is that sum."""
    least = sums.min(axis=0)
    return least - thermal_energy * np.log(np.exp((least - sums) / thermal_energy).mean(axis=0))


def _interpolated(grid: Floats, axes: Sequence[Axis], points: Floats) -> Floats:
    from scipy.ndimage import map_coordinates

    places = []
    for n, (axis, values) in enumerate(zip(axes, points.T, strict=True)):
        place = (values - axis.low) / axis.step
        places.append(place % axis.size if axis.periodic else place)
        if axis.periodic:
            grid = np.concatenate([grid, grid.take([0], axis=n)], axis=n)
    return map_coordinates(grid, places, order=1, mode="nearest")
