"""Least-squares superposition, and gradients through it.

Positions are rows: a frame ``x`` of shape (N, 3) is rotated by ``x @ rotation``. Weights sum to one.
"""

import numpy as np

from pcavars.geometry.matrices import cofactors
from pcavars.support.aliases import Floats

# Below this share of the largest stiffness, a rotation of the fit counts as undetermined.
SINGULAR = 1e-10
_SEVERAL, _MANY = 4, 50  # frames, from which one product and one SVD for each are the slower way
_MOST_SQUARINGS, _HALF_THE_DIGITS = 14, 1e-8


def centred(positions: Floats, weights: Floats) -> Floats:
    """Positions (..., N, 3) relative to their weighted centre."""
    if positions.ndim < 3 or len(positions) < _SEVERAL:
        return positions - (weights @ positions)[..., None, :]
    # A product copies the centres to all atoms, since NumPy broadcasts slowly along an axis of three.
    centres = ((weights @ positions) @ np.tile(np.eye(3), len(weights))).reshape(positions.shape)
    return np.subtract(positions, centres, out=centres)


def best_rotations(positions: Floats, target: Floats, weights: Floats) -> Floats:
    """The proper rotations (..., 3, 3) that take positions (..., N, 3) closest to a centred target (N, 3)."""
    overlaps = _overlaps(weights * target.T, positions)
    nearest = _rotations_by_squaring if overlaps.size >= 9 * _MANY else _rotations_by_svd
    return np.ascontiguousarray(nearest(overlaps.reshape(-1, 3, 3)).swapaxes(1, 2)).reshape(overlaps.shape)


def _overlaps(rows: Floats, positions: Floats) -> Floats:
    """rows (3, N) @ positions (..., N, 3). One product for all frames is quicker, even with two zeros in three."""
    if positions.ndim != 3 or len(positions) < _SEVERAL:
        return rows @ positions
    spread = np.zeros((3, 3, *positions.shape[1:]))
    for axis in range(3):
        spread[:, axis, :, axis] = rows
    return (spread.reshape(9, -1) @ positions.reshape(len(positions), -1).T).T.reshape(-1, 3, 3)


def _rotations_by_svd(matrices: Floats) -> Floats:
    """The proper rotation nearest each of the matrices (T, 3, 3)."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def _rotations_by_squaring(matrices: Floats) -> Floats:
    """The fast path for many matrices.

    Scaled to a rotation's norm, M + cofactors(M) squares Horn's quaternion matrix of M, shifted so that its largest
    eigenvalue leads. So the steps converge to the nearest proper rotation, and each doubles the correct digits.
    """
    entries = np.ascontiguousarray(matrices.reshape(-1, 9).T)
    with np.errstate(all="ignore"):  # a zero matrix stays unsettled
        for _ in range(_MOST_SQUARINGS):
            entries = entries * np.sqrt(3 / np.einsum("et,et->t", entries, entries))
            partners = cofactors(entries)  # a rotation is its own
            settled = np.abs(partners - entries).max(axis=0) < _HALF_THE_DIGITS
            entries += partners
            if settled.all():
                break
    rotations = (entries.T / 2).reshape(-1, 3, 3)
    if not settled.all():  # the atoms lie nearly on a line
        rotations[~settled] = _rotations_by_svd(matrices[~settled])
    return rotations


def superposed(positions: Floats, target: Floats, weights: Floats) -> Floats:
    """Positions (..., N, 3), centred and rotated onto a centred target."""
    return centred(positions, weights) @ best_rotations(positions, target, weights)


def gradient_through_fit(slopes: Floats, positions: Floats, target: Floats, weights: Floats) -> Floats:
    """Gradients (T, K, N, 3) by the raw positions (T, N, 3), from `slopes`, those by the superposed positions.

    Where the fit leaves a rotation undetermined (collinear atoms), that rotation is held still.
    """
    rotations = best_rotations(positions, target, weights)
    fitted = centred(positions, weights) @ rotations
    overlap = (weights[:, None] * target).T @ fitted
    stiffness = np.trace(overlap, axis1=1, axis2=2)[:, None, None] * np.eye(3) - overlap
    torque = np.cross(fitted[:, None], slopes).sum(axis=2)
    turn = torque @ np.linalg.pinv(stiffness, rcond=SINGULAR, hermitian=True)
    rigid = slopes.sum(axis=2, keepdims=True) + np.cross(turn[:, :, None], target)
    return (slopes - weights[:, None] * rigid) @ rotations.swapaxes(1, 2)[:, None]


def is_collinear(positions: Floats, weights: Floats) -> bool:
    """Whether the weighted atoms (N, 3) lie on one line, so that a fit to them leaves a rotation free."""
    extents = np.linalg.svd(np.sqrt(weights)[:, None] * centred(positions, weights), compute_uv=False)
    return len(extents) < 2 or bool(extents[1] <= 1e-4 * extents[0])


def standard_orientation(structure: Floats) -> Floats:
    """A centred structure (N, 3) turned into axes that its own atoms define, whatever orientation it came in."""
    axes, rest = [], structure
    for _ in range(2):
        lengths = np.linalg.norm(rest, axis=1)
        # The first atom that is far out, not the farthest: in a symmetric molecule that would be a tie.
        atom = np.argmax(lengths > 0.618 * lengths.max())
        axes.append(rest[atom] / lengths[atom])
        rest = rest - np.outer(rest @ axes[-1], axes[-1])
    return structure @ np.column_stack([*axes, np.cross(*axes)])


def rigid_motions(structure: Floats, masses: Floats) -> Floats:
    """An orthonormal basis (3N, at most 6) of translations and rotations, in mass-weighted coordinates."""
    arms = centred(structure, masses / masses.sum())
    motions = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)] + [np.cross(axis, arms) for axis in np.eye(3)]
    columns = np.column_stack([(np.sqrt(masses)[:, None] * motion).ravel() for motion in motions])
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes[0]]
