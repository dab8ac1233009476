"""Solving tICA's eigenproblem ``Ct v = l C0 v`` outside the null space of C0.

Adding a null vector changes no score. So each vector is the shortest of its kind, once its entries are multiplied by
`scales` (D,).
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pcavars.support.aliases import Floats

Complexes: TypeAlias = NDArray[np.complex128]

_NULL = 1e-12  # of the largest eigenvalue of the correlation matrix
_DEPENDENT = 1e-10  # of a feature's variance: with less of its own, the others give it


class SlowModes(NamedTuple):
    """Solutions of tICA's eigenproblem, the slowest first.

    Attributes:
        values: The eigenvalues (m,), by descending real part.
        vectors: Their real vectors (m, D). A complex pair is given as the real and the imaginary part of its vector.
        rank: How many solutions exist, which is the rank of C0.
    """

    values: Complexes
    vectors: Floats
    rank: int


def solve_all_modes(
    instant: Floats, lagged: Floats, scales: Floats, regularization: float, reversible: bool
) -> SlowModes:
    """Return all solutions of tICA's eigenproblem, by whitening with the eigenvectors of C0.

    Args:
        instant: The instantaneous covariance C0 (D, D).
        lagged: The time-lagged covariance Ct (D, D).
        scales: The unit of each feature (D,), in which lengths and the regularization are measured.
        regularization: What to add to the diagonal of C0, in those units squared.
        reversible: Whether Ct is symmetric.
    """
    spreads = np.sqrt(np.diag(instant))
    # The rank is judged on correlations, so that features in very different units all count.
    variances, axes = np.linalg.eigh(instant / spreads / spreads[:, None])
    is_null = variances <= _NULL * variances[-1]
    axes /= spreads[:, None]
    whitening = _without_null_part(axes[:, ~is_null] / np.sqrt(variances[~is_null]), axes[:, is_null], scales)
    if regularization:
        scaled = whitening * scales[:, None]
        factor = np.linalg.cholesky(np.eye(whitening.shape[1]) + regularization * scaled.T @ scaled)
        whitening = np.linalg.solve(factor, whitening.T).T
    diagonalise = np.linalg.eigh if reversible else np.linalg.eig
    values, mixtures = diagonalise(whitening.T @ lagged @ whitening)
    order = np.lexsort((-values.imag, -values.real))
    values = values[order].astype(complex)
    mixtures = mixtures[:, order]
    mixtures = np.where(values.imag < 0, mixtures.imag, mixtures.real)
    return SlowModes(values, (whitening @ mixtures).T, len(values))


def solve_slowest_modes(instant: Floats, lagged: Floats, scales: Floats, count: int) -> SlowModes:
    """Return the `count` slowest solutions of tICA's eigenproblem, by whitening with a pivoted Cholesky factor of C0.

    This is the fast way to a few modes of many features. Both covariances, the `instant` C0 and the `lagged` Ct (D, D),
    must be symmetric. `scales` (D,) are the units of the features, in which the vectors' lengths are measured.
    """
    from scipy.linalg import eigh, lapack, solve_triangular

    spreads = np.sqrt(np.diag(instant))
    correlations = (instant / spreads / spreads[:, None]).T  # in Fortran's order, which spares LAPACK a copy
    factor, pivots, rank, _ = lapack.dpstrf(correlations, _DEPENDENT, lower=1, overwrite_a=1)
    independent, dependent = np.split(pivots - 1, [rank])  # LAPACK counts from 1
    triangle = np.asfortranarray(factor[:rank, :rank])

    lagged_part = (lagged[np.ix_(independent, independent)] / spreads[independent] / spreads[independent, None]).T
    whitened, _ = lapack.dsygst(lagged_part, triangle, lower=1, overwrite_a=1)
    largest = (max(rank - count, 0), rank - 1)
    values, mixtures = eigh(whitened, lower=True, subset_by_index=largest, overwrite_a=True, check_finite=False)

    # One triangular solve gives the modes, and beside them a null vector for each dependent feature.
    n_modes = len(values)
    right_sides = np.hstack([mixtures[:, ::-1], -factor[rank:, :rank].T])
    columns = np.zeros((len(spreads), n_modes + len(dependent)))
    columns[independent] = solve_triangular(triangle, right_sides, lower=True, trans="T", check_finite=False)
    columns[dependent, n_modes:] = np.eye(len(dependent))
    vectors, null_vectors = np.split(columns / spreads[:, None], [n_modes], axis=1)
    return SlowModes(values[::-1].astype(complex), _without_null_part(vectors, null_vectors, scales).T, int(rank))


def _without_null_part(vectors: Floats, null_vectors: Floats, scales: Floats) -> Floats:
    """Return the columns of `vectors` (D, m), less their projections on the span of `null_vectors` (D, n).

    The projection is orthogonal once the entries are multiplied by `scales` (D,), so it leaves the shortest vectors.
    """
    null_basis = np.linalg.qr(null_vectors * scales[:, None])[0]
    overlaps = null_basis.T @ (vectors * scales[:, None])
    return vectors - null_basis @ overlaps / scales[:, None]
