"""Many 3 x 3 matrices at once, by formula: LAPACK takes far longer to start on one than to finish it."""

import numpy as np

from pcavars.support.aliases import Floats

_ROWS, _COLUMNS = np.divmod(np.arange(9), 3)
# For each of the nine entries, the four whose products a * b - c * d are its cofactor.
_FACTORS = np.array(
    [3 * ((_ROWS + row) % 3) + (_COLUMNS + column) % 3 for row, column in ((1, 1), (2, 2), (1, 2), (2, 1))]
)


def cofactors(entries: Floats) -> Floats:
    """Return the cofactors (9, ...) of 3 x 3 matrices whose nine entries, row by row, lie along the first axis."""
    a, b, c, d = entries[_FACTORS]
    return a * b - c * d


def determinants(matrices: Floats) -> Floats:
    """Return the determinants (T,) of matrices (T, 3, 3)."""
    a, b, c, d, e, f, g, h, i = matrices.reshape(-1, 9).T
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


def inverses(matrices: Floats) -> Floats:
    """Return the inverses of invertible matrices (..., 3, 3), by Cramer's rule."""
    scaled_cofactors = cofactors(matrices.reshape(-1, 9).T) / determinants(matrices)
    return np.ascontiguousarray(scaled_cofactors.reshape(3, 3, -1).T).reshape(matrices.shape)
