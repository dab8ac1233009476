"""Variables that may be periodic. A period of zero means none."""

import numpy as np

from pcavars.support.aliases import Floats


def nearest(offsets: Floats, periods: Floats) -> Floats:
    """Differences (..., n) at their nearest images, for periods (n,)."""
    if not np.any(periods):
        return offsets
    return offsets - periods * np.rint(offsets / np.where(periods > 0, periods, np.inf))


def middle(values: Floats, periods: Floats) -> Floats:
    """(n,) the mean of values (T, n), taken around the circle for periodic ones."""
    if not np.any(periods):
        return values.mean(axis=0)
    rates = 2 * np.pi / np.where(periods > 0, periods, 1.0)
    return np.where(periods > 0, np.angle(np.exp(1j * rates * values).mean(axis=0)) / rates, values.mean(axis=0))
