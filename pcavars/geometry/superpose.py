"""Least-squares superposition, and gradients through it.

Positions are rows: a frame ``x`` of shape (N, 3) is rotated by ``x @ rotation``. Weights sum to one.
"""

import numpy as np

from pcavars.geometry.matrices import cofactors
from pcavars.support.aliases import Floats

# Below this share of the largest stiffness, a rotation of the fit counts as undetermined.
SINGULAR = 1e-10
_SEVERAL_FRAMES = 4  # from here on, one matrix product for each frame is the slower way
_MANY_FRAMES = 50  # from here on, one SVD for each frame is the slower way
_MOST_SQUARINGS = 14
_HALF_THE_DIGITS = 1e-8  # one more squaring then gives them all
_THINNEST = 1e-4  # of their length: atoms whose width is no more lie on a line
_FAR_OUT = 0.618  # of the largest distance from the centre


def centred(positions: Floats, weights: Floats) -> Floats:
    """Return positions (..., N, 3) relative to their weighted centre. The `weights` (N,) sum to one."""
    if positions.ndim < 3 or len(positions) < _SEVERAL_FRAMES:
        return positions - (weights @ positions)[..., None, :]
    # A product copies the centres to all atoms, since NumPy broadcasts slowly along an axis of three.
    centres = ((weights @ positions) @ np.tile(np.eye(3), len(weights))).reshape(positions.shape)
    return np.subtract(positions, centres, out=centres)


def best_rotations(positions: Floats, target: Floats, weights: Floats) -> Floats:
    """Return the proper rotations (..., 3, 3) that take positions (..., N, 3) closest to a centred target (N, 3).

    `weights` (N,) are the atoms' weights in the fit. Apply a rotation from the right, as ``positions @ rotation``.
    """
    overlaps = _overlaps(weights * target.T, positions)
    matrices = overlaps.reshape(-1, 3, 3)
    if len(matrices) >= _MANY_FRAMES:
        rotations = _rotations_by_squaring(matrices)
    else:
        rotations = _rotations_by_svd(matrices)
    return np.ascontiguousarray(rotations.swapaxes(1, 2)).reshape(overlaps.shape)


def _overlaps(weighted_target: Floats, positions: Floats) -> Floats:
    """Return the matrix products (..., 3, 3) of `weighted_target` (3, N) with each frame of positions (..., N, 3)."""
    if positions.ndim != 3 or len(positions) < _SEVERAL_FRAMES:
        return weighted_target @ positions
    # One product for all frames is quicker, even though two entries in three of its left factor are zero.
    padded_target = np.zeros((3, 3, *positions.shape[1:]))
    for axis in range(3):
        padded_target[:, axis, :, axis] = weighted_target
    flat_frames = positions.reshape(len(positions), -1)
    return (padded_target.reshape(9, -1) @ flat_frames.T).T.reshape(-1, 3, 3)


def _rotations_by_svd(matrices: Floats) -> Floats:
    """Return the proper rotation nearest each of the matrices (T, 3, 3), as in the Kabsch algorithm."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def _rotations_by_squaring(matrices: Floats) -> Floats:
    """Return the proper rotation nearest each of the matrices (T, 3, 3). For many, this is faster than an SVD.

    Scaled to a rotation's norm, M + cofactors(M) squares Horn's quaternion matrix of M, shifted so that its largest
    eigenvalue leads. So the steps converge to the nearest proper rotation, and each doubles the correct digits.
    """
    entries = np.ascontiguousarray(matrices.reshape(-1, 9).T)
    with np.errstate(all="ignore"):  # a zero matrix never converges
        for _ in range(_MOST_SQUARINGS):
            entries = entries * np.sqrt(3 / np.einsum("et,et->t", entries, entries))
            cofactor_entries = cofactors(entries)  # a rotation equals its cofactors
            has_converged = np.abs(cofactor_entries - entries).max(axis=0) < _HALF_THE_DIGITS
            entries += cofactor_entries
            if has_converged.all():
                break
    rotations = (entries.T / 2).reshape(-1, 3, 3)
    if not has_converged.all():  # the atoms lie nearly on a line
        rotations[~has_converged] = _rotations_by_svd(matrices[~has_converged])
    return rotations


def superposed(positions: Floats, target: Floats, weights: Floats) -> Floats:
    """Return positions (..., N, 3) centred and rotated onto a centred target (N, 3), in a fit with `weights` (N,)."""
    return centred(positions, weights) @ best_rotations(positions, target, weights)


def gradient_through_fit(slopes: Floats, positions: Floats, target: Floats, weights: Floats) -> Floats:
    """Turn gradients by the superposed positions into gradients (T, K, N, 3) by the raw positions (T, N, 3).

    `slopes` (T, K, N, 3) are the gradients of K variables after the fit onto the centred `target` (N, 3) with
    `weights` (N,). Where the fit leaves a rotation undetermined (collinear atoms), that rotation is held still.
    """
    rotations = best_rotations(positions, target, weights)
    fitted = centred(positions, weights) @ rotations
    overlap = (weights[:, None] * target).T @ fitted
    stiffness = np.trace(overlap, axis1=1, axis2=2)[:, None, None] * np.eye(3) - overlap
    torque = np.cross(fitted[:, None], slopes).sum(axis=2)
    turn = torque @ np.linalg.pinv(stiffness, rcond=SINGULAR, hermitian=True)
    rigid_part = slopes.sum(axis=2, keepdims=True) + np.cross(turn[:, :, None], target)
    return (slopes - weights[:, None] * rigid_part) @ rotations.swapaxes(1, 2)[:, None]


def is_collinear(positions: Floats, weights: Floats) -> bool:
    """Return whether the weighted atoms (N, 3) lie on one line, so that a fit to them leaves a rotation free."""
    extents = np.linalg.svd(np.sqrt(weights)[:, None] * centred(positions, weights), compute_uv=False)
    return len(extents) < 2 or bool(extents[1] <= _THINNEST * extents[0])


def standard_orientation(structure: Floats) -> Floats:
    """Return a centred structure (N, 3) turned into axes that its own atoms define, whatever orientation it came in."""
    axes = []
    remainder = structure  # the part of each position at right angles to the axes so far
    for _ in range(2):
        lengths = np.linalg.norm(remainder, axis=1)
        # The first atom that is far out, not the farthest: in a symmetric molecule that would be a tie.
        atom = np.argmax(lengths > _FAR_OUT * lengths.max())
        axis = remainder[atom] / lengths[atom]
        axes.append(axis)
        remainder = remainder - np.outer(remainder @ axis, axis)
    return structure @ np.column_stack([*axes, np.cross(*axes)])


def rigid_motions(structure: Floats, masses: Floats) -> Floats:
    """Return an orthonormal basis (3N, at most 6) of a structure's translations and rotations, mass-weighted."""
    arms = centred(structure, masses / masses.sum())
    translations = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)]
    rotations = [np.cross(axis, arms) for axis in np.eye(3)]
    columns = np.column_stack([(np.sqrt(masses)[:, None] * motion).ravel() for motion in translations + rotations])
    basis, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular_values > 1e-8 * singular_values[0]]
