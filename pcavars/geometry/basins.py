"""Finding the basins of a variable from its values."""

import numpy as np

from pcavars.support.aliases import Floats

_BINS = 200


def split_basins(values: Floats, least: float) -> list[Floats]:
    """The values, parted wherever their smoothed density falls to under half of the peaks on both sides."""
    if np.ptp(values) == 0:
        return [values]
    bandwidth = 0.9 * values.std() * len(values) ** -0.2  # Silverman's rule
    counts, edges = np.histogram(values, _BINS)
    centres = (edges[1:] + edges[:-1]) / 2
    density = np.exp(-0.5 * ((centres[:, None] - centres) / bandwidth) ** 2) @ counts
    peak_below, peak_above = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    below = np.cumsum(counts)
    leaves_enough = (below >= least) & (len(values) - below >= least)
    depth = np.where(leaves_enough, density / np.minimum(peak_below, peak_above), np.inf)
    if depth.min() > 0.5:
        return [values]
    cut = edges[depth.argmin() + 1]
    return split_basins(values[values < cut], least) + split_basins(values[values >= cut], least)
