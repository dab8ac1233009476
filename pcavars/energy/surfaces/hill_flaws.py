"""Why a sum of hills may be no free energy: adaptive widths, hills too narrow for a grid, and INTERVAL."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.energy.hills.sums import at_points, steps_in_widths
from pcavars.geometry.grids import Axis
from pcavars.io.formats.tables.hills import Hills
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import listing

ADAPTIVE = "The hills have adaptive widths, so their sum is not a free energy. Give the run's COLVAR instead"

_OFTEN = 0.1  # the share of the hills that have another width than the one before
_EVEN_WIDTHS = 0.2  # of the logarithm of the hills' volumes, which is about the error of their sum in kT
_COARSE = 1.5  # widths of a hill, from point to point of a grid
_PROBED = 300  # centres of hills
_MISSED = 0.05  # of the sum at the hills' centres, that a coarse grid may miss
_BEYOND = 0.05  # of a state, beyond INTERVAL


def has_adaptive_widths(hills: Hills) -> bool:
    """Return whether the widths follow the run, as under ADAPTIVE. A new SIGMA at a restart only changes them once."""
    log_volumes = np.log(np.diagonal(hills.factors, axis1=1, axis2=2)).sum(axis=1)
    if len(log_volumes) < 2:
        return False
    changes_often = np.mean(np.diff(log_volumes) != 0) > _OFTEN
    return bool(changes_often and np.ptp(np.quantile(log_volumes, [0.05, 0.95])) > _EVEN_WIDTHS)


def describe_narrow_hills(hills: Hills, axes: Sequence[Axis]) -> str | None:
    """Return a sentence without a full stop if the hills fall between the points of these `axes`; else None."""
    ratios = zip(hills.names, steps_in_widths(hills, axes), strict=True)
    coarse = [name for name, ratio in ratios if ratio > _COARSE]
    if not coarse:
        return None
    # Where hills lie densely their sum is smooth, and a coarse grid serves all the same.
    lows = np.array([axis.low for axis in axes])
    steps = np.array([axis.step for axis in axes])
    centres = hills.centres[:: len(hills.centres) // _PROBED + 1]
    at_centres = at_points(hills, hills.heights, centres)
    at_nearest_points = at_points(hills, hills.heights, lows + steps * np.rint((centres - lows) / steps))
    if np.mean(at_centres - at_nearest_points) < _MISSED * np.mean(at_centres):
        return None
    return (
        f"The hills are too narrow (SIGMA) for any grid that spans their range of {listing(coarse)}, so their sum "
        "cannot weigh states. Give the run's COLVAR instead"
    )


def describe_states_beyond_interval(
    hills: Hills, labels: Ints, names: Sequence[str], axis: Axis, reduced: Floats
) -> Iterator[str]:
    """Yield a sentence for each state that reaches beyond INTERVAL, where the bias is level whatever the free energy.

    Args:
        hills: Hills on one CV, which have an interval.
        labels: The number of the state of each hill's centre.
        names: The names of the states.
        axis: A grid along the CV.
        reduced: The free energy in kT on that grid.
    """
    assert hills.interval is not None
    low, high = hills.interval
    centres = hills.centres[:, 0]
    is_outside = (centres < low) | (centres > high)
    # The hills' centres are frames of the run, and the last bias reweights them.
    flattening = 1.0
    if hills.bias_factors[-1] > 1:
        flattening -= 1 / hills.bias_factors[-1]
    logs = -flattening * np.interp(centres, axis.points, reduced)
    for number, name in enumerate(names):
        is_in_state = labels == number
        if not is_in_state.any():
            continue
        weights = np.exp(logs[is_in_state] - logs[is_in_state].max())
        share = weights[is_outside[is_in_state]].sum() / weights.sum()
        if share > _BEYOND:
            yield (
                f"{share:.0%} of {name} lies beyond INTERVAL={low:g},{high:g}, where the bias is level, so the "
                "hills do not give its free energy. Give the run's COLVAR instead, or a --state within that."
            )
