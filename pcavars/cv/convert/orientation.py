"""Whether a plain matrix holds its vectors in rows or in columns, and from which end they count.

The principal components of fitted frames neither shift nor turn the molecule. Read the wrong way round, each vector of
a square matrix holds about as much rigid motion as a random one.
"""

from typing import NamedTuple

import numpy as np

from pcavars.geometry.superpose import rigid_motions
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, warn

# Shares of what a random vector holds. Random vectors pass each of these three tests about once in a million times.
_NO_TRANSLATION = 1e-4  # in the first vector
_NO_RIGID_MOTION = 0.006  # in the first vector
_LITTLE_RIGID_MOTION = 0.3  # in each of the leading vectors
_LEADING = 5

_ROUNDING = 1e-6  # of the largest eigenvalue
_FEWEST_RISING = 3  # eigenvalues that show a solver's order, rather than the user's choice
_IF_NORMAL_MODES = "If these are normal modes, save only those that you want, softest first, without their eigenvalues"


class MeanStructure(NamedTuple):
    """The structure whose rigid motions the vectors are tested against.

    Attributes:
        positions: The mean (N, 3), in any unit.
        vector_masses: The masses (N,) by which the vectors are weighted, or ones.
        atom_masses: The masses (N,) with which the frames may have been fitted; ones where they are unknown.
    """

    positions: Floats
    vector_masses: Floats
    atom_masses: Floats


def ordered_vectors(
    matrix: Floats, eigenvalues: Floats | None, mean: MeanStructure, name: str
) -> tuple[Floats, Floats | None]:
    """Return the vectors (k, N, 3) of a plain array with their eigenvalues (k,), and warn of any rearrangement.

    Args:
        matrix: The vectors as (k, N, 3), (k, 3N) or (3N, k), or a single one.
        eigenvalues: The variances along them, or None. There may be more than vectors.
        mean: Their mean structure.
        name: What messages call the array.
    """
    rows = _as_rows(matrix, mean.positions.size, name)
    if eigenvalues is not None:
        eigenvalues = _one_for_each(eigenvalues, len(rows), name)
    if len(rows) == mean.positions.size:
        rows, eigenvalues = _read_square(rows, eigenvalues, mean, name, is_by_atom=matrix.ndim > 2)
    elif eigenvalues is not None and _are_rising(eigenvalues):
        warn(f"the eigenvalues of {name} rise, so its last vector is taken as the first. {_IF_NORMAL_MODES}")
        rows = rows[::-1]
        eigenvalues = eigenvalues[::-1]
    return rows.reshape(len(rows), -1, 3), eigenvalues


def _as_rows(matrix: Floats, size: int, name: str) -> Floats:
    """Return the vectors as rows (k, size), as far as the array's shape tells. A square matrix stays as it is."""
    if matrix.size == size:
        return matrix.reshape(1, size)
    if matrix.ndim >= 2 and matrix[:1].size == size:
        return matrix.reshape(len(matrix), size)
    if matrix.ndim == 2 and len(matrix) == size and matrix.size:
        warn(f"{name} has the shape {matrix.shape}, so its columns are taken as the vectors")
        return matrix.T
    raise PcavarsError(
        f"{name}: expected vectors of shape (k, {size // 3}, 3), (k, {size}) or ({size}, k), as the mean has "
        f"{size // 3} atoms; found {matrix.shape}. Give the vectors and the mean of the same atoms"
    )


def _one_for_each(eigenvalues: Floats, count: int, name: str) -> Floats:
    """Return the eigenvalues of `count` vectors: the first of a longer spectrum. Raise if they cannot be paired."""
    if len(eigenvalues) < count:
        raise PcavarsError(f"expected {count} eigenvalues, found {len(eigenvalues)}")
    if len(eigenvalues) > count and _are_rising(eigenvalues):
        raise PcavarsError(
            f"{name} has {count} vectors, and it is unclear which of the {len(eigenvalues)} rising eigenvalues are "
            "theirs. Give one for each vector, in the same order"
        )
    return eigenvalues[:count]


def _are_rising(eigenvalues: Floats) -> bool:
    """Tell whether eigenvalues are in the rising order that `eigh` and `eigsh` give."""
    if len(eigenvalues) < _FEWEST_RISING:
        return False
    return bool(eigenvalues[-1] > eigenvalues[0] and (np.diff(eigenvalues) >= 0).all())


def _read_square(
    matrix: Floats, eigenvalues: Floats | None, mean: MeanStructure, name: str, is_by_atom: bool
) -> tuple[Floats, Floats | None]:
    """Return all 3N vectors of a square matrix as rows, the largest motion first, with their eigenvalues.

    `is_by_atom` says that the array came as (3N, N, 3), so that its rows count unless the data prove otherwise.
    """
    order = np.arange(len(matrix))
    if eigenvalues is not None:
        order = np.argsort(-eigenvalues, kind="stable")
    readings = {"rows": matrix, "columns": matrix.T}
    forward = [way for way, rows in readings.items() if _are_internal(rows[order[:_LEADING]], mean)]
    backward = [way for way, rows in readings.items() if _are_internal(rows[order[::-1][:_LEADING]], mean)]

    if eigenvalues is not None and backward and not forward:
        raise PcavarsError(
            f"the {backward[0]} of {name} with the largest eigenvalues shift or turn the molecule, and those with the "
            f"smallest do not. Give the eigenvalues in the order of the vectors. {_IF_NORMAL_MODES}"
        )
    ways = set(forward) if eigenvalues is not None else {*forward, *backward}
    if len(ways) != 1 and not is_by_atom:
        found = "both its rows and its columns are" if ways else "neither its rows nor its columns are"
        raise PcavarsError(
            f"{name} is square, and {found} free of rigid motion, so either could be the vectors. Save only the "
            "vectors that you need, as in matrix[:, :10] for the columns of MDAnalysis or matrix[:10] for the rows of "
            "scikit-learn"
        )
    way = "columns" if ways == {"columns"} else "rows"
    if eigenvalues is None and way in backward:
        if way in forward:
            raise PcavarsError(
                f"both the first and the last {way} of {name} are free of rigid motion, so either could be the largest "
                "motions. Give their variances with --eigenvalues"
            )
        order = order[::-1]

    if way == "columns":
        warn(
            f"the columns of {name} are taken as the vectors, since they are free of rigid motion and its rows are not"
        )
    if eigenvalues is None and order[0]:
        warn(f"the first {way} of {name} hold the rigid motions, so the last is taken as the first. {_IF_NORMAL_MODES}")
    if eigenvalues is not None and np.abs(eigenvalues[order] - eigenvalues).max() > _ROUNDING * eigenvalues.max():
        warn(f"the vectors of {name} are put in the order of falling eigenvalues. {_IF_NORMAL_MODES}")
    return readings[way][order], None if eigenvalues is None else eigenvalues[order]


def _are_internal(vectors: Floats, mean: MeanStructure) -> bool:
    """Tell whether the vectors (m, 3N) at one end of a matrix hold far less rigid motion than random ones would.

    A fit leaves its own centre exactly at rest. It leaves some rotation about the mean, if the frames were fitted to
    another structure.
    """
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths[0]:
        return False
    # With this length, a random vector has a mean square of 1 along any unit vector.
    scaled = np.sqrt(mean.positions.size) * vectors / np.maximum(lengths, 1e-300)
    for fit_masses in (mean.vector_masses, mean.atom_masses):
        weights = fit_masses / np.sqrt(mean.vector_masses)
        shift = weights @ scaled[0].reshape(-1, 3) / np.linalg.norm(weights)
        if (shift**2).mean() < _NO_TRANSLATION:
            return True
    rigid = ((scaled @ rigid_motions(mean.positions, mean.vector_masses)) ** 2).mean(axis=1)
    return bool(rigid[0] < _NO_RIGID_MOTION or rigid.max() < _LITTLE_RIGID_MOTION)
