"""Variables that may be periodic. A period of zero means none."""

import numpy as np

from pcavars.support.aliases import Floats


def nearest(offsets: Floats, periods: Floats) -> Floats:
    """Wrap differences (..., n) of n variables to their nearest images. A variable whose period is 0 is left alone."""
    if not np.any(periods):
        return offsets
    return offsets - periods * np.rint(offsets / np.where(periods > 0, periods, np.inf))


def periodic_mean(values: Floats, periods: Floats, weights: Floats | None = None) -> Floats:
    """Return the means (n,) of values (T, n), weighted by `weights` (T,).

    A variable with a period gets its circular mean, within half a period of zero. A period of 0 means none.
    """
    means = np.average(values, axis=0, weights=weights)
    if not np.any(periods):
        return means
    to_radians = 2 * np.pi / np.where(periods > 0, periods, 1.0)
    mean_phasors = np.average(np.exp(1j * to_radians * values), axis=0, weights=weights)
    return np.where(periods > 0, np.angle(mean_phasors) / to_radians, means)
