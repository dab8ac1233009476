"""What the heights of well-tempered hills tell.

Each is HEIGHT exp(-V / (kT (factor - 1))), so it records the bias V that the run really felt. That gives the
temperature, and shows a bias that the files lack or that the run forgot.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.description import RunDescription
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.hills import Hills
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_FIRST_HILLS = 400  # from which the temperature is fitted
_FEWEST_HILLS = 10  # for such a fit
_LAST_HILLS = 50  # in which missing walkers show
_MOST_RESTARTS = 40  # of each sort that are examined
_EXACT_CORRELATION = 0.9999
_LEAST_HEIGHT = 1e-300  # stands for a height of zero under a logarithm
_CLOSEST_SHARE = 0.3  # of the hills, which are compared with their nearest neighbours
_LEAST_HIDDEN_BIAS = 0.5  # kT


def is_tempered(deposit: Deposit) -> bool:
    """Return whether the hills are well-tempered, and have shrunk by over 1%."""
    heights = deposit.hills.heights
    return bool(deposit.hills.bias_factors[0] > 1 and heights.min() < 0.99 * heights.max())


def implied_thermal_energy(deposits: Sequence[Deposit]) -> float | None:
    """Return kT in the files' energy unit, fitted to how the first hills shrink with the bias beneath them.

    Give one deposit for METAD, and one for each variable for PBMETAD. Return None unless the hills are well-tempered
    and follow that law exactly.
    """
    deposits = deposits[:2]
    bias_factor = deposits[0].hills.bias_factors[0]
    first = np.arange(min(_FIRST_HILLS, *map(len, deposits)))
    for deposit in deposits:
        is_usable = (deposit.hills.heights[first] > 0) & (deposit.hills.bias_factors[first] == bias_factor)
        first = first[is_usable]
    if bias_factor <= 1 or len(first) < _FEWEST_HILLS:
        return None

    bias = deposits[0].beneath(first)
    log_heights = np.log(deposits[0].hills.heights[first])
    decay_per_kt = 1 / (bias_factor - 1)
    if len(deposits) > 1:
        # In the parallel form each hill also has its variable's share of exp(-V / kT), whose sum cancels between two.
        bias = bias - deposits[1].beneath(first)
        log_heights = log_heights - np.log(deposits[1].hills.heights[first])
        decay_per_kt += 1
    if not np.ptp(bias) or not np.ptp(log_heights):
        return None
    if np.corrcoef(bias, log_heights)[0, 1] > -_EXACT_CORRELATION:
        return None
    slope = np.polyfit(bias, log_heights, 1)[0]
    return float(-decay_per_kt / slope)


def stands_alone(deposit: Deposit) -> bool:
    """Return whether the heights of the hills prove that the run felt all of these hills, and no others."""
    thermal_energy = implied_thermal_energy([deposit])
    if thermal_energy is None:
        return False
    return not (deposit.is_shared and _felt_more_than_its_hills(deposit, thermal_energy))


def require_whole(deposit: Deposit, thermal_energy: float | None) -> None:
    """Raise if the heights of one METAD's hills show that these hills are not the bias that the run felt.

    `thermal_energy` is kT in the files' unit, if it is known. It serves only where the heights imply none.
    """
    if not is_tempered(deposit):
        return
    files = listing(deposit.files)
    implied = implied_thermal_energy([deposit])
    is_one_file = len(deposit.hills.files) == 1
    if is_one_file and (hill := _fresh_start(deposit)) is not None:
        raise PcavarsError(
            f"{files}: hill {hill} (from 0), at time {deposit.hills.times[hill]:g}, and those after it are as high "
            "as if there were none before. The run went on without a restart of its bias, so the file holds two "
            "biases. Split it there and give the parts as repeats; and put RESTART into the input that continues a run"
        )
    if deposit.is_shared:
        known_thermal_energy = implied or thermal_energy
        if known_thermal_energy:
            lacks_hills = _felt_more_than_its_hills(deposit, known_thermal_energy)
        else:
            lacks_hills = is_one_file and implied is None
        if lacks_hills:
            raise PcavarsError(
                f"the heights in {files} show more bias than these hills give: they are of walkers, and other walkers' "
                "hills or the grid of a GRID_RFILE are missing. Give all their files, or name the energy unit with "
                "--units"
            )
    elif implied is None and _lies_on_a_hidden_bias(deposit):
        raise PcavarsError(
            f"the heights in {files} show that the run began on top of an earlier bias, as after a restart from a grid "
            "(GRID_RFILE) or from other hills. Give the earlier hills first, or name the input that reads the grid "
            "with --input"
        )


def describe_missing_bias(deposit: Deposit, action: Action, description: RunDescription | None) -> str | None:
    """Say which walkers or starting grid the action names and the deposit lacks, in words that follow its name.

    `description` is the input or log of the action. Return None if nothing is lacking, or if the heights of the hills
    can show whether it is.
    """
    n_missing_walkers = action.number("WALKERS_N", 1) - len(deposit.hills.files)
    if n_missing_walkers > 0:
        heights_can_tell = is_tempered(deposit) and not action.facts.is_parallel
        if not heights_can_tell:
            return f"has {n_missing_walkers:g} more walkers than there are files of hills"
    grids = [*action.words("GRID_RFILE"), *action.words("GRID_RFILES")]
    missing_grids = [name for name in grids if description and not next(description.places(name), None)]
    if missing_grids and deposit.start is None and not stands_alone(deposit):
        return f"started from {listing(missing_grids)} (GRID_RFILE), which is missing"
    return None


def _fresh_start(deposit: Deposit) -> int | None:
    """Return the number of the first hill from which on the heights ignore all earlier hills, or None if none does."""
    hills = deposit.hills
    at_full_height = np.flatnonzero(np.isclose(hills.heights, hills.heights[0], rtol=1e-6, atol=0))
    after_setback = np.flatnonzero(np.diff(hills.times) < 0) + 1
    suspects = np.unique(
        [*at_full_height[-_MOST_RESTARTS:], *after_setback[-_MOST_RESTARTS:], _first_departure(deposit)]
    )
    lies_on_earlier_hills = deposit.beneath(suspects) > 3 * hills.deposited[0]
    for hill in suspects[lies_on_earlier_hills].tolist():
        later_hills_alone = Deposit(hills.take(slice(hill, hill + _FIRST_HILLS)))
        if implied_thermal_energy([later_hills_alone]):
            return hill
    return None


def _first_departure(deposit: Deposit) -> int:
    """Return the number of the first hill whose height breaks the well-tempered law that the earliest ones follow.

    That is the last hill if none before it does, and 0 if the earliest follow no such law.
    """
    hills = deposit.hills
    earliest = replace(deposit, hills=hills.take(slice(3 * _FEWEST_HILLS)))
    thermal_energy = implied_thermal_energy([earliest])
    if thermal_energy is None:
        return 0

    def log_untempered_height(hill: int) -> float:
        """Return the logarithm of the height that the hill with this number would have without any bias beneath it."""
        exponent = deposit.beneath(np.array([hill]))[0] / (thermal_energy * (hills.bias_factors[0] - 1))
        return float(np.log(max(hills.heights[hill], _LEAST_HEIGHT)) + exponent)

    expected = log_untempered_height(0)
    return bisect_left(
        range(len(deposit) - 1), True, key=lambda hill: abs(log_untempered_height(hill) - expected) > 0.1
    )


def _felt_more_than_its_hills(deposit: Deposit, thermal_energy: float) -> bool:
    """Return whether the heights of the last hills show more bias than all of the deposit's hills add up to.

    The sum of all hills is the limit, so the order in which walkers laid them does not matter. `thermal_energy` is
    kT in the files' unit.
    """
    hills = deposit.by_wall_clock.hills
    last_heights = np.maximum(hills.heights[-_LAST_HILLS:], _LEAST_HEIGHT)
    felt_bias = thermal_energy * (hills.bias_factors[-1] - 1) * np.log(hills.heights.max() / last_heights)
    final_bias = deposit.at(hills.centres[-_LAST_HILLS:])
    return bool(np.median(felt_bias - 1.1 * final_bias) > hills.deposited.max())


def _lies_on_a_hidden_bias(deposit: Deposit) -> bool:
    """Return whether the heights follow the hills beneath them plus some fixed function of the variables.

    Neighbouring hills have the same share of such a function, so it drops out of their differences.
    """
    hills = deposit.hills
    first = np.flatnonzero(hills.heights[: 3 * _FIRST_HILLS] > 0)
    if len(first) < 3 * _FEWEST_HILLS:
        return False
    bias = deposit.beneath(first)
    log_heights = np.log(hills.heights[first])
    close, neighbours = _closest_pairs(hills.centres[first], hills)
    rises = bias[close] - bias[neighbours]
    falls = log_heights[close] - log_heights[neighbours]
    if not rises.any() or not falls.any():
        return False
    if rises @ falls > -0.95 * np.linalg.norm(rises) * np.linalg.norm(falls):  # the heights do not follow the bias
        return False
    unexplained = log_heights - bias * (rises @ falls) / (rises @ rises)
    hidden_bias = unexplained * (hills.bias_factors[0] - 1)  # in kT, but for its sign
    return bool(np.ptp(np.quantile(hidden_bias, [0.05, 0.95])) > _LEAST_HIDDEN_BIAS)


def _closest_pairs(centres: Floats, hills: Hills) -> tuple[Ints, Ints]:
    """Return the rows of those centres (H, n) that have the nearest neighbours, and the rows of these neighbours.

    Distances are periodic, and in widths of the first of `hills`.
    """
    widths = hills.factors[0].diagonal()
    squared_distances = np.square(nearest(centres[:, None] - centres, hills.periods) / widths).sum(axis=2)
    np.fill_diagonal(squared_distances, np.inf)
    to_nearest = squared_distances.min(axis=1)
    close = np.flatnonzero(to_nearest <= np.quantile(to_nearest, _CLOSEST_SHARE))
    return close, squared_distances[close].argmin(axis=1)
