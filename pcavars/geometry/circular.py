"""Variables that may be periodic. A period of zero means none."""

import numpy as np

from pcavars.support.aliases import Floats


def nearest(offsets: Floats, periods: Floats) -> Floats:
    """Differences (..., n) at their nearest images, for periods (n,)."""
    if not np.any(periods):
        return offsets
    return offsets - periods * np.rint(offsets / np.where(periods > 0, periods, np.inf))


def middle(values: Floats, periods: Floats, weights: Floats | None = None) -> Floats:
    """(n,) the mean of values (T, n), taken around the circle for periodic ones."""
    means = np.average(values, axis=0, weights=weights)
    if not np.any(periods):
        return means
    rates = 2 * np.pi / np.where(periods > 0, periods, 1.0)
    turns = np.average(np.exp(1j * rates * values), axis=0, weights=weights)
    return np.where(periods > 0, np.angle(turns) / rates, means)
