"""Solving ``Ct v = l C0 v`` outside the null space of C0.

Both solvers return eigenvalues by descending real part, their vectors as rows, and the rank. Adding a null vector
changes no score, so each vector is the shortest of its kind, with its entries multiplied by `scales` (D,).
"""

from typing import Any

import numpy as np

from pcavars.support.aliases import Floats

_NULL = 1e-12  # of the largest eigenvalue of the correlation matrix
_DEPENDENT = 1e-10  # of a feature's variance: with less of its own, the others give it


def all_of_them(
    instant: Floats, lagged: Floats, scales: Floats, regularization: float, reversible: bool
) -> tuple[Any, Floats, int]:
    spreads = np.sqrt(np.diag(instant))
    # The rank is judged on correlations, so that features in very different units all count.
    sizes, axes = np.linalg.eigh(instant / spreads / spreads[:, None])
    null = sizes <= _NULL * sizes[-1]
    axes /= spreads[:, None]
    basis = _shortest(axes[:, ~null] / np.sqrt(sizes[~null]), axes[:, null], scales)
    if regularization:
        scaled = basis * scales[:, None]
        factor = np.linalg.cholesky(np.eye(basis.shape[1]) + regularization * scaled.T @ scaled)
        basis = np.linalg.solve(factor, basis.T).T
    values, mixtures = (np.linalg.eigh if reversible else np.linalg.eig)(basis.T @ lagged @ basis)
    order = np.lexsort((-values.imag, -values.real))
    values, mixtures = values[order].astype(complex), mixtures[:, order]
    return values, (basis @ np.where(values.imag < 0, mixtures.imag, mixtures.real)).T, len(values)


def slowest_only(instant: Floats, lagged: Floats, scales: Floats, count: int) -> tuple[Any, Floats, int]:
    """The fast path for a few of many, from symmetric matrices: a pivoted Cholesky factor does the whitening."""
    from scipy.linalg import eigh, lapack, solve_triangular

    spreads = np.sqrt(np.diag(instant))
    correlations = (instant / spreads / spreads[:, None]).T  # in Fortran's order, which spares LAPACK a copy
    factor, order, rank, _ = lapack.dpstrf(correlations, _DEPENDENT, lower=1, overwrite_a=1)
    independent, dependent = np.split(order - 1, [rank])
    square = np.asfortranarray(factor[:rank, :rank])
    chosen = (lagged[np.ix_(independent, independent)] / spreads[independent] / spreads[independent, None]).T
    whitened = lapack.dsygst(chosen, square, lower=1, overwrite_a=1)[0]
    top = (max(rank - count, 0), rank - 1)
    values, mixtures = eigh(whitened, lower=True, subset_by_index=top, overwrite_a=True, check_finite=False)
    columns = np.zeros((len(spreads), len(values) + len(dependent)))
    given = np.hstack([mixtures[:, ::-1], -factor[rank:, :rank].T])
    columns[independent] = solve_triangular(square, given, lower=True, trans="T", check_finite=False)
    columns[dependent, len(values) :] = np.eye(len(dependent))
    vectors, null = np.split(columns / spreads[:, None], [len(values)], axis=1)
    return values[::-1], _shortest(vectors, null, scales).T, int(rank)


def _shortest(vectors: Floats, null: Floats, scales: Floats) -> Floats:
    """Both hold columns."""
    idle = np.linalg.qr(null * scales[:, None])[0]
    return vectors - idle @ (idle.T @ (vectors * scales[:, None])) / scales[:, None]
