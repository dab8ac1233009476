"""What the heights of well-tempered hills tell. Each is HEIGHT exp(-V / (kT (factor - 1))), so it records the bias V
that the run really felt: that gives the temperature, and shows a bias that the files lack or that the run forgot.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.description import Description
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import Action
from pcavars.support.errors import PcavarsError, listing

_FIRST_HILLS, _FEWEST_HILLS, _LAST_HILLS = 400, 10, 50
_MOST_RESTARTS = 40


def is_tempered(deposit: Deposit) -> bool:
    heights = deposit.hills.heights
    return bool(deposit.hills.bias_factors[0] > 1 and heights.min() < 0.99 * heights.max())


def implied_thermal_energy(deposits: Sequence[Deposit]) -> float | None:
    """kT in the files' unit, if the first hills shrink exactly with the bias under them. Several are of PBMETAD."""
    deposits, factor = deposits[:2], deposits[0].hills.bias_factors[0]
    first = np.arange(min(_FIRST_HILLS, *map(len, deposits)))
    for deposit in deposits:
        first = first[(deposit.hills.heights[first] > 0) & (deposit.hills.bias_factors[first] == factor)]
    if factor <= 1 or len(first) < _FEWEST_HILLS:
        return None
    beneath = [deposit.beneath(first) for deposit in deposits]
    logs = [np.log(deposit.hills.heights[first]) for deposit in deposits]
    # In the parallel form each hill also has its variable's share of exp(-V / kT), whose sum cancels between two.
    bias, shrinking = (beneath[0], logs[0]) if len(logs) == 1 else (beneath[0] - beneath[1], logs[0] - logs[1])
    if not np.ptp(bias) or not np.ptp(shrinking) or np.corrcoef(bias, shrinking)[0, 1] > -0.9999:
        return None
    return float(-(1 / (factor - 1) + (len(logs) > 1)) / np.polyfit(bias, shrinking, 1)[0])


def stands_alone(deposit: Deposit) -> bool:
    """Whether its heights prove that it felt all its own hills, and no others."""
    thermal_energy = implied_thermal_energy([deposit])
    return thermal_energy is not None and not (deposit.is_shared and _felt_more(deposit, thermal_energy))


def require_whole(deposit: Deposit, thermal_energy: float | None) -> None:
    """Refuse the hills of one METAD if their heights show that they are not the bias that the run felt."""
    if not is_tempered(deposit):
        return
    files, implied = listing(deposit.files), implied_thermal_energy([deposit])
    if len(deposit.hills.files) == 1 and (hill := _fresh_start(deposit)) is not None:
        raise PcavarsError(
            f"{files}: hill {hill} (from 0), at time {deposit.hills.times[hill]:g}, and those after it are as high "
            "as if there were none before. The run went on without a restart of its bias, so the file holds two "
            "biases. Split it there and give the parts as repeats; and put RESTART into the input that continues a run"
        )
    known = implied or thermal_energy
    is_lone_walker = len(deposit.hills.files) == 1 and implied is None
    if deposit.is_shared and (_felt_more(deposit, known) if known else is_lone_walker):
        raise PcavarsError(
            f"the heights in {files} show more bias than these hills give: they are of walkers, and other walkers' "
            "hills or the grid of a GRID_RFILE are missing. Give all their files, or name the energy unit with --units"
        )
    if implied is None and not deposit.is_shared and _lies_on_a_hidden_bias(deposit):
        raise PcavarsError(
            f"the heights in {files} show that the run began on top of an earlier bias, as after a restart from a grid "
            "(GRID_RFILE) or from other hills. Give the earlier hills first, or name the input that reads the grid "
            "with --input"
        )


def unproven_lack(deposit: Deposit, action: Action, description: Description | None) -> str | None:
    """What the input names and the deposit lacks, in words; None if nothing, or if its heights show it to be whole."""
    lacking = action.number("WALKERS_N", 1) - len(deposit.hills.files)
    if lacking > 0 and not (is_tempered(deposit) and not action.facts.is_parallel):
        return f"has {lacking:g} more walkers than there are files of hills"
    grids = [*action.words("GRID_RFILE"), *action.words("GRID_RFILES")]
    missing = [name for name in grids if description and not next(description.places(name), None)]
    if missing and deposit.start is None and not stands_alone(deposit):
        return f"started from {listing(missing)} (GRID_RFILE), which is missing"
    return None


def _fresh_start(deposit: Deposit) -> int | None:
    """The first hill from which on the heights ignore all earlier hills."""
    hills = deposit.hills
    full = np.flatnonzero(np.isclose(hills.heights, hills.heights[0], rtol=1e-6, atol=0))
    restarts = np.flatnonzero(np.diff(hills.times) < 0) + 1
    suspects = np.unique([*full[-_MOST_RESTARTS:], *restarts[-_MOST_RESTARTS:], _first_departure(deposit)])
    for hill in suspects[deposit.beneath(suspects) > 3 * hills.deposited[0]].tolist():
        if implied_thermal_energy([Deposit(hills.take(slice(hill, hill + _FIRST_HILLS)))]):
            return hill
    return None


def _first_departure(deposit: Deposit) -> int:
    """The first hill whose height breaks the rule that the earliest ones follow; else the last."""
    hills = deposit.hills
    thermal_energy = implied_thermal_energy([replace(deposit, hills=hills.take(slice(3 * _FEWEST_HILLS)))])
    if thermal_energy is None:
        return 0

    def full_height(hill: int) -> float:
        exponent = deposit.beneath(np.array([hill]))[0] / (thermal_energy * (hills.bias_factors[0] - 1))
        return float(np.log(max(hills.heights[hill], 1e-300)) + exponent)

    first = full_height(0)
    return bisect_left(range(len(deposit) - 1), True, key=lambda hill: abs(full_height(hill) - first) > 0.1)


def _felt_more(deposit: Deposit, thermal_energy: float) -> bool:
    """Whether the lowest of the late hills felt more than all hills give, in whichever order walkers laid them."""
    hills = deposit.by_wall_clock.hills
    heights, factor = np.maximum(hills.heights[-_LAST_HILLS:], 1e-300), hills.bias_factors[-1]
    felt = thermal_energy * (factor - 1) * np.log(hills.heights.max() / heights)
    return bool(np.median(felt - 1.1 * deposit.at(hills.centres[-_LAST_HILLS:])) > hills.deposited.max())


def _lies_on_a_hidden_bias(deposit: Deposit) -> bool:
    """Whether the heights follow the hills beneath them plus some fixed function of the variables.

    Neighbouring hills have the same share of such a function, so it drops out of their differences.
    """
    hills = deposit.hills
    first = np.flatnonzero(hills.heights[: 3 * _FIRST_HILLS] > 0)
    if len(first) < 3 * _FEWEST_HILLS:
        return False
    centres, beneath, logs = hills.centres[first], deposit.beneath(first), np.log(hills.heights[first])
    distances = np.square(nearest(centres[:, None] - centres, hills.periods) / hills.factors[0].diagonal()).sum(axis=2)
    np.fill_diagonal(distances, np.inf)
    near = np.flatnonzero(distances.min(axis=1) <= np.quantile(distances.min(axis=1), 0.3))
    rises, falls = (values[near] - values[distances[near].argmin(axis=1)] for values in (beneath, logs))
    if not rises.any() or not falls.any() or rises @ falls > -0.95 * np.linalg.norm(rises) * np.linalg.norm(falls):
        return False
    hidden = (logs - beneath * (rises @ falls) / (rises @ rises)) * (hills.bias_factors[0] - 1)  # in kT
    return bool(np.ptp(np.quantile(hidden, [0.05, 0.95])) > 0.5)
