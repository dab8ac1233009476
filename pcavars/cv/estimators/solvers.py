"""The largest eigenpairs of a covariance, by the route that suits the shape of the data.

Each solver takes centred rows and the square roots of the masses (D,), and returns descending eigenvalues and at
least `count` eigenvectors (k, D), or as many as exist.
"""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from pcavars.cv.estimators.moments import bessel_factor, covariance
from pcavars.io.execution.engine import Dataset, spans
from pcavars.io.execution.local import LocalDataset
from pcavars.io.execution.store import Chunk
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

Solver = Callable[[Dataset, Floats, int], tuple[Floats, Floats]]

_SMALL_COVARIANCE = 1500  # features
_FEW_FRAMES = 2500
_MANY_COMPONENTS = 1 / 8  # of all that can exist
_GRAM_BLOCK_BYTES = 64 << 20
_TOLERANCE = 1e-7  # on |C v - l v| / l
_ROUNDING = 1e-13  # of the largest eigenvalue: a residual this small is converged too
_MOST_PASSES = 500
_BLOCKS_IN_BASIS = 12
_BLOCKS_AFTER_RESTART = 4
_NEAR_TIE = 0.999  # of a vector's largest entry


def choose_solver(n_frames: int, n_features: int, count: int | None, remote: bool) -> str:
    """Return the name of the solver that suits data of this size: "gram", "covariance" or "iterative".

    `count` is the number of components, or None where a share of the variance decides it. `remote` frames lie on
    several workers, which rules out the Gram matrix: it needs all of them in one place.
    """
    wants_many = count is not None and count > _MANY_COMPONENTS * min(n_frames, n_features)
    if n_frames < n_features and not remote and (n_frames <= _FEW_FRAMES or wants_many):
        return "gram"
    if n_features <= _SMALL_COVARIANCE or (wants_many and n_frames >= n_features):
        return "covariance"
    return "iterative"


def working_bytes(solver: str, n_frames: int, n_features: int, count: int, copies: int) -> int:
    """Return an upper estimate of the memory that the named solver needs for `count` components, beside the frames.

    `copies` is the number of partial sums that the engine can hold at once.
    """
    vector_bytes = 8 * 6 * count * n_features  # as components, coefficients and their copies in the output
    if solver == "covariance":
        n_matrices = max(copies + 1, 5)
        return 8 * n_matrices * n_features**2 + vector_bytes
    if solver == "gram":
        block_bytes = min(_GRAM_BLOCK_BYTES, 8 * n_frames * n_features)
        return 8 * 5 * n_frames**2 + 2 * block_bytes + vector_bytes
    n_blocks = 4 * _BLOCKS_IN_BASIS + copies
    return 8 * n_blocks * _block_size(count, n_features) * n_features + vector_bytes


def by_covariance(data: Dataset, root_masses: Floats, count: int) -> tuple[Floats, Floats]:
    """Diagonalise the mass-weighted covariance of centred rows. Return all eigenvalues, descending, and vectors (D, D).

    All come at the price of a few, so `count` is not used.
    """
    matrix = covariance(data)
    matrix *= root_masses
    matrix *= root_masses[:, None]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors.T[::-1]


def by_gram_matrix(data: Dataset, root_masses: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the descending eigenvalues of the mass-weighted covariance, and its first `count` vectors (count, D).

    They come from the Gram matrix (T, T) of the centred rows, which is the smaller one where frames are fewer than
    features. Its eigenvectors say how to mix the frames into each vector.
    """
    assert isinstance(data, LocalDataset)
    gram = _lower_gram_matrix(data, root_masses)
    root_weights = np.sqrt(data.weights * bessel_factor(data))
    values, mixtures = np.linalg.eigh(gram * root_weights * root_weights[:, None], UPLO="L")
    mixtures = mixtures[:, ::-1][:, :count] * root_weights[:, None]
    vectors = data.total(lambda chunk: mixtures[chunk.start : chunk.stop].T @ chunk.frames(), 4 * count) * root_masses
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return values[::-1], vectors / np.maximum(lengths, np.finfo(float).tiny)


def _lower_gram_matrix(data: LocalDataset, root_masses: Floats) -> Floats:
    """Return the mass-weighted inner products (T, T) of all pairs of frames. Only the lower triangle is complete."""
    blocks = [slice(*span) for span in spans(len(data), 8 * data.width, most_bytes=_GRAM_BLOCK_BYTES)]
    gram = np.zeros((len(data), len(data)))
    for number, rows in enumerate(blocks):
        weighted = data.rows[rows][:, : data.width] * root_masses**2
        for columns in blocks[: number + 1]:
            gram[rows, columns] = weighted @ data.rows[columns][:, : data.width].T
    return gram


def by_iteration(data: Dataset, root_masses: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the `count` largest eigenvalues of the mass-weighted covariance and their vectors, without forming it."""
    # BLAS threads woken by the small products between passes would spin through the next pass, and take a core from it.
    with threadpool_limits(1, "blas"):
        return _block_lanczos(data, root_masses, count)


def _block_lanczos(data: Dataset, root_masses: Floats, count: int) -> tuple[Floats, Floats]:
    """Find the `count` largest eigenvalues and vectors (count, D) of the covariance, by block Lanczos with restarts.

    Each pass over the frames adds a block of vectors to the basis, until the residuals are small.
    """
    size = _block_size(count, data.width)
    basis = np.zeros((0, data.width))
    images = np.zeros((0, data.width))  # each row of the basis times the covariance
    block: Floats = np.random.default_rng(0).standard_normal((size, data.width))
    for _ in range(_MOST_PASSES):
        block = _orthonormal_to(basis, block)
        basis = np.concatenate([basis, block])
        images = np.concatenate([images, _times_covariance(block, data, root_masses, 4 * size)])

        values, mixtures = np.linalg.eigh(basis @ images.T)
        values = values[::-1]
        mixtures = mixtures.T[::-1]
        vectors = mixtures[:size] @ basis
        residuals = mixtures[:size] @ images - values[:size, None] * vectors
        tolerances = _TOLERANCE * values[:count] + _ROUNDING * values[0]
        converged = np.linalg.norm(residuals[:count], axis=1) <= tolerances
        if converged.all() or len(basis) == data.width:
            return values[:count], vectors[:count]

        block = np.delete(residuals, np.flatnonzero(converged), axis=0)  # a narrower block makes a quicker pass
        if len(basis) >= _BLOCKS_IN_BASIS * size:
            best = mixtures[: _BLOCKS_AFTER_RESTART * size]
            basis = best @ basis
            images = best @ images
    raise PcavarsError(f"the eigenvectors did not converge in {_MOST_PASSES} passes. Use --solver covariance or gram")


def _orthonormal_to(basis: Floats, block: Floats) -> Floats:
    """Make the rows of `block` orthonormal to each other and to those of `basis`, and return as many as have room."""
    for _ in range(2):  # twice, since near convergence the new block is mostly rounding error
        block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
    room = basis.shape[1] - len(basis)
    return block[:room]


def _times_covariance(block: Floats, data: Dataset, root_masses: Floats, least_rows: int) -> Floats:
    """Multiply the rows of `block` (b, D) by the mass-weighted covariance, in one pass over the centred frames.

    The frames are taken in chunks of at least `least_rows`.
    """
    scaled = block * root_masses

    def sum_of_chunk(chunk: Chunk) -> Floats:
        """Return the weighted sum (b, D) of score times feature over one chunk of frames."""
        frames = chunk.frames()
        scores = scaled @ frames.T
        return (scores * chunk.weights) @ frames

    return data.total(sum_of_chunk, max(least_rows, data.rows_in_view)) * (bessel_factor(data) * root_masses)


def _block_size(count: int, n_features: int) -> int:
    """Return how many vectors a block of the iterative solver holds: the `count` that are wanted, and some spare."""
    spare = max(6, count // 4)
    return min(n_features, count + spare)


def with_fixed_signs(vectors: Floats) -> Floats:
    """Return the rows (k, D), each with the sign that makes its largest entry positive; of near ties, the first."""
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= _NEAR_TIE * sizes.max(axis=1, keepdims=True), axis=1)
    signs = np.sign(vectors[np.arange(len(vectors)), leading])
    return vectors * signs[:, None]


SOLVERS: dict[str, Solver] = {"covariance": by_covariance, "gram": by_gram_matrix, "iterative": by_iteration}
