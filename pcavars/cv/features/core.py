"""Finding the rigid core of a molecule, on which to fit its frames.

As in Bio3D's core.find (Grant et al., Bioinformatics 22, 2695), the frames are fitted again and again, each time
without the residues that moved most. Bio3D stops at a fixed volume, which suits crystal structures but not thermal
motion. Here the core shrinks to a small nucleus, and then takes back all residues that are about as still as that.
"""

from dataclasses import replace

import numpy as np

from pcavars.cv.features.coordinates import require_plane
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.geometry.superpose import centred, superposed
from pcavars.io.execution.engine import Dataset
from pcavars.io.execution.store import Chunk
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

_KEPT_EACH_ROUND = 0.9  # of the residues
_NUCLEUS = 0.3  # of the residues
_FEWEST_RESIDUES = 4  # in the nucleus
_TOLERANCE = 2.0  # times the median fluctuation in the core
_STILL = 0.02  # nm: a residue that fluctuates less is in the core, however still the others are
_MOST_GROWTHS = 10


def with_core_fit(data: Dataset, space: Coordinates) -> Coordinates:
    """Return the space with its fit limited to the rigid core among its fit atoms.

    The rows of `data` are the whole, unfitted positions (3 N) of the frames, which count by their weights. It is passed
    through at most some 25 times, whatever its size.
    """
    parts = _parts(space)
    n_parts = int(parts.max()) + 1
    if n_parts <= _FEWEST_RESIDUES:
        raise PcavarsError(
            f"--fit-core needs more than {_FEWEST_RESIDUES} atoms to choose from, and the fit has {n_parts}"
        )
    mean = data.first_row().reshape(-1, 3)
    in_core = np.ones(n_parts, bool)
    nucleus_size = max(round(_NUCLEUS * n_parts), _FEWEST_RESIDUES)
    while True:
        mean, fluctuations = _fit(data, _fitted_on(space, parts, in_core), mean, parts)
        if in_core.sum() == nucleus_size:
            break
        size = max(int(_KEPT_EACH_ROUND * in_core.sum()), nucleus_size)
        in_core = np.isin(np.arange(n_parts), np.argsort(fluctuations)[:size])

    for _ in range(_MOST_GROWTHS):
        limit = max(_TOLERANCE * float(np.median(fluctuations[in_core])), _STILL)
        grown = in_core | (fluctuations <= limit)
        if (grown == in_core).all():
            break
        in_core = grown
        mean, fluctuations = _fit(data, _fitted_on(space, parts, in_core), mean, parts)
    return _fitted_on(space, parts, in_core)


def _parts(space: Coordinates) -> Ints:
    """Number the residue of each fit atom (N,), with -1 for other atoms. In a small molecule, number the atoms."""
    is_fitted = space.fit_weights > 0
    residues = space.selection.table[["chain", "resid", "icode"]][is_fitted]
    numbers = np.concatenate([[0], np.cumsum(residues[1:] != residues[:-1])])
    if numbers[-1] < 2 * _FEWEST_RESIDUES:
        numbers = np.arange(len(residues))
    parts = np.full(len(is_fitted), -1)
    parts[is_fitted] = numbers
    return parts


def _fitted_on(space: Coordinates, parts: Ints, in_core: Mask) -> Coordinates:
    """Return the space with no weight in the fit for atoms whose number in `parts` (N,) is not marked `in_core`."""
    return replace(space, fit_weights=space.fit_weights * in_core[parts])


def _fit(data: Dataset, space: Coordinates, target: Floats, parts: Ints) -> tuple[Floats, Floats]:
    """Fit all frames to a `target` (N, 3). Return their mean (N, 3), and each part's fluctuation about it in nm."""
    shares = space.shares
    target = centred(target, shares)
    require_plane(target, space)

    def moments(chunk: Chunk) -> Floats:
        """Sum the weighted deviations from the target, and their squares, over a chunk's frames (2, 3 N)."""
        frames = chunk.frames().reshape(len(chunk.weights), -1, 3)
        deviations = (superposed(frames, target, shares) - target).reshape(len(frames), -1)
        return np.array([chunk.weights @ deviations, chunk.weights @ deviations**2])

    shifts, squares = data.total(moments).reshape(2, -1, 3)
    variances = np.maximum(squares - shifts**2, 0).sum(axis=1)
    is_candidate = parts >= 0
    summed = np.bincount(parts[is_candidate], variances[is_candidate])
    return target + shifts, np.sqrt(summed / np.bincount(parts[is_candidate]))
