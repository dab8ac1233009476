"""Finding the basins of a variable from its values."""

import numpy as np

from pcavars.support.aliases import Floats

_BINS = 200
_HIGHEST_VALLEY = 0.5  # of the lower of the peaks on its two sides


def split_basins(values: Floats, least: float) -> list[Floats]:
    """Split a variable's values (T,) into basins, and return the values of each basin, from the lowest up.

    A cut is made wherever the smoothed density falls to under half of the peaks on both sides, and at least `least`
    values lie on each side.
    """
    if np.ptp(values) == 0:
        return [values]
    bandwidth = 0.9 * values.std() * len(values) ** -0.2  # Silverman's rule
    counts, edges = np.histogram(values, _BINS)
    centres = (edges[1:] + edges[:-1]) / 2
    density = np.exp(-0.5 * ((centres[:, None] - centres) / bandwidth) ** 2) @ counts

    peak_below = np.maximum.accumulate(density)
    peak_above = np.maximum.accumulate(density[::-1])[::-1]
    n_below = np.cumsum(counts)
    leaves_enough = (n_below >= least) & (len(values) - n_below >= least)
    relative_density = np.where(leaves_enough, density / np.minimum(peak_below, peak_above), np.inf)
    if relative_density.min() > _HIGHEST_VALLEY:
        return [values]
    cut = edges[relative_density.argmin() + 1]
    return split_basins(values[values < cut], least) + split_basins(values[values >= cut], least)
