"""The largest eigenpairs of a covariance, by the route that suits the shape of the data.

Each solver takes centred rows and the square roots of the masses (D,), and returns descending eigenvalues and at
least `count` eigenvectors (k, D), or as many as exist.
"""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from pcavars.cv.estimators.moments import covariance, unbiased
from pcavars.io.execution.engine import Dataset, spans
from pcavars.io.execution.local import LocalDataset
from pcavars.io.execution.store import Chunk
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

Solver = Callable[[Dataset, Floats, int], tuple[Floats, Floats]]

_SMALL_COVARIANCE = 1500  # features
_FEW_FRAMES = 2500
_GRAM_BLOCK_BYTES = 64 << 20
_TOLERANCE = 1e-7  # on |C v - l v| / l
_MOST_PASSES = 500
_BLOCKS_IN_BASIS = 12


def choose_solver(frames: int, features: int, count: int | None, remote: bool) -> str:
    """`count` is None where the variance decides it. The Gram matrix needs all frames in one place."""
    many = count is not None and 8 * count > min(frames, features)
    if frames < features and not remote and (frames <= _FEW_FRAMES or many):
        return "gram"
    return "covariance" if features <= _SMALL_COVARIANCE or (many and frames >= features) else "iterative"


def working_bytes(solver: str, frames: int, features: int, count: int, copies: int) -> int:
    """An upper estimate of the memory that a solver needs beside the frames."""
    vectors = 6 * count * features  # as components, coefficients and their copies in the output
    if solver == "covariance":
        return 8 * (max(copies + 1, 5) * features**2 + vectors)
    if solver == "gram":
        return 8 * (5 * frames**2 + vectors) + 2 * min(_GRAM_BLOCK_BYTES, 8 * frames * features)
    return 8 * ((4 * _BLOCKS_IN_BASIS + copies) * _block_size(count, features) * features + vectors)


def by_covariance(data: Dataset, scales: Floats, count: int) -> tuple[Floats, Floats]:
    matrix = covariance(data)
    matrix *= scales
    matrix *= scales[:, None]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors.T[::-1]


def by_gram_matrix(data: Dataset, scales: Floats, count: int) -> tuple[Floats, Floats]:
    assert isinstance(data, LocalDataset)
    blocks = [slice(*span) for span in spans(len(data), 8 * data.width, most_bytes=_GRAM_BLOCK_BYTES)]
    gram = np.zeros((len(data), len(data)))
    for n, rows in enumerate(blocks):
        block = data.rows[rows][:, : data.width] * scales**2
        for columns in blocks[: n + 1]:
            gram[rows, columns] = block @ data.rows[columns][:, : data.width].T
    roots = np.sqrt(data.weights * unbiased(data))
    values, mixtures = np.linalg.eigh(gram * roots * roots[:, None], UPLO="L")
    mixtures = mixtures[:, ::-1][:, :count] * roots[:, None]
    vectors = data.total(lambda chunk: mixtures[chunk.start : chunk.stop].T @ chunk.frames(), 4 * count) * scales
    return values[::-1], vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)


def by_iteration(data: Dataset, scales: Floats, count: int) -> tuple[Floats, Floats]:
    # BLAS threads woken by the small products between passes would spin through the next pass, and take a core from it.
    with threadpool_limits(1, "blas"):
        return _block_lanczos(data, scales, count)


def _block_lanczos(data: Dataset, scales: Floats, count: int) -> tuple[Floats, Floats]:
    """With restarts. One pass over the frames adds a block of vectors, until the residuals are small."""
    factor, size = unbiased(data), _block_size(count, data.width)

    def times_covariance(block: Floats) -> Floats:
        scaled = block * scales

        def product(chunk: Chunk) -> Floats:
            frames = chunk.frames()
            return ((scaled @ frames.T) * chunk.weights) @ frames

        return data.total(product, max(4 * size, data.rows_in_view)) * (factor * scales)

    basis = images = np.zeros((0, data.width))
    block = np.random.default_rng(0).standard_normal((size, data.width))
    for _ in range(_MOST_PASSES):
        for _ in range(2):  # once more, since near convergence the new block is mostly rounding error
            block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        block = block[: data.width - len(basis)]
        basis, images = np.concatenate([basis, block]), np.concatenate([images, times_covariance(block)])
        values, mixtures = np.linalg.eigh(basis @ images.T)
        values, mixtures = values[::-1], mixtures.T[::-1]
        vectors = mixtures[:size] @ basis
        block = mixtures[:size] @ images - values[:size, None] * vectors
        converged = np.linalg.norm(block[:count], axis=1) <= _TOLERANCE * values[:count] + 1e-13 * values[0]
        if converged.all() or len(basis) == data.width:
            return values[:count], vectors[:count]
        block = np.delete(block, np.flatnonzero(converged), axis=0)  # a narrower block makes a quicker pass
        if len(basis) >= _BLOCKS_IN_BASIS * size:
            basis, images = mixtures[: 4 * size] @ basis, mixtures[: 4 * size] @ images
    raise PcavarsError(f"the eigenvectors did not converge in {_MOST_PASSES} passes. Use --solver covariance or gram")


def with_fixed_signs(vectors: Floats) -> Floats:
    """Each row with its largest entry positive; of entries that all but tie, the first."""
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= 0.999 * sizes.max(axis=1, keepdims=True), axis=1)
    return vectors * np.sign(vectors[np.arange(len(vectors)), leading])[:, None]


def _block_size(count: int, features: int) -> int:
    return min(features, count + max(6, count // 4))


SOLVERS: dict[str, Solver] = {"covariance": by_covariance, "gram": by_gram_matrix, "iterative": by_iteration}
