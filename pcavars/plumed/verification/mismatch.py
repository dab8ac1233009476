"""The relative errors of PLUMED's values and forces.

Shapes count T frames of n atoms, K values (the scores, then the residual), P pulls and Q directions. A *pull* is a
linear bias on the values, so its force shows their gradient.
"""

import numpy as np

from pcavars.plumed.verification.kernel import KernelRun
from pcavars.support.aliases import Floats, Mask

_LEAST_RESIDUAL = 3e-3  # nm, or the like: differences with steps of 1e-5 cannot judge a smaller one
_KINK_SHARE = 0.01  # a residual below this share of the whole distance counts as zero
_RESIDUAL_SCALE_SHARE = 0.2  # a residual's error is relative to at least this share of the whole distance
_LEAST_SCALE_SHARE = 1e-3  # no value or force is judged on a scale below this share of the largest one's
_BOND_LENGTH = 0.1  # nm
_RANDOM_DIRECTIONS = 2


def pull_slopes(n_values: int) -> Floats:
    """Return the slopes (K + 1, K) of the linear biases that test K values: on each alone, and then on all together."""
    together = 1 + np.arange(n_values) / 2
    return np.vstack([np.eye(n_values), together])


def value_errors(found: Floats, offline: Floats, score_deviations: Floats, distance: float) -> Floats:
    """Return the largest error (K,) of each score and of the residual, relative to that value's size.

    Args:
        found: (T, K) PLUMED's values in T frames, with the residual last.
        offline: (T, K) the values that they should be.
        score_deviations: (K - 1,) the standard deviations of the scores in the training data; zeros if unknown.
        distance: The largest distance of a frame from the CV's origin.
    """
    # A value's size is its largest magnitude, but at least its typical one: the frames may all lie near zero.
    typical_sizes = np.append(score_deviations, _RESIDUAL_SCALE_SHARE * distance)
    scales = np.fmax(np.abs(offline).max(axis=0), typical_sizes)
    scales = np.maximum(scales, _LEAST_SCALE_SHARE * scales.max() + 1e-30)  # never zero
    errors = np.abs(found - offline) / scales
    # PLUMED gets the residual from a difference of squares, so a small one is judged by the error of its square:
    # |found^2 - offline^2| / (2 scale^2), which is the error above times the factor below.
    errors[:, -1] *= np.minimum(np.abs(found[:, -1] + offline[:, -1]) / (2 * scales[-1]), 1)
    return errors.max(axis=0)


def smooth_frames(slopes: Floats, residuals: Floats, distances: Floats) -> Mask:
    """Return which of T frames (P, T) can test the forces of each pull by central differences.

    The residual has a kink at zero, where differences say nothing.

    Args:
        slopes: (P, K) the slope of each pull on each value, with the residual last.
        residuals: (T,) the residual in each frame.
        distances: (T,) each frame's whole distance from the CV's origin.
    """
    is_at_kink = residuals <= np.maximum(_KINK_SHARE * distances, _LEAST_RESIDUAL)
    ignores_residual = slopes[:, -1:] == 0
    return ignores_residual | ~is_at_kink


def telling_directions(gradients: Floats, offline_gradients: Floats) -> Floats:
    """Return Q unit displacements (T, Q, n, 3) of each frame, along which a wrong force would show.

    They lie along each of PLUMED's `gradients` (P, T, n, 3), along its departure from the offline one, and at random.
    """
    gradients = np.nan_to_num(gradients)
    feels_force = (gradients != 0).any(axis=(0, 1, 3))[:, None]
    random = np.random.default_rng(0).standard_normal((_RANDOM_DIRECTIONS, *gradients.shape[1:])) * feels_force
    directions = np.concatenate([gradients, gradients - offline_gradients, random]).swapaxes(0, 1)
    lengths = np.linalg.norm(directions, axis=(2, 3), keepdims=True)
    return directions / np.maximum(lengths, 1e-300)


def force_errors(
    pulled: KernelRun, differences: KernelRun, directions: Floats, slopes: Floats, is_smooth: Mask
) -> tuple[Floats, Floats]:
    """Return the largest relative errors (P,) of the forces and of the virial, for each of P pulls.

    Args:
        pulled: The run that gave each pull's gradient and box derivative.
        differences: The run that gave central differences of the K values.
        directions: (T, Q, n, 3) the displacements along which those were taken.
        slopes: (P, K) the slope of each pull on each value.
        is_smooth: (P, T) which frames count for each pull.
    """
    along_by_forces = np.einsum("ptni,tqni->ptq", pulled.gradients, directions)
    along_by_differences = _for_each_pull(differences.slopes, slopes)
    force_sizes = np.linalg.norm(pulled.gradients, axis=(2, 3)).max(axis=1)
    force_sizes = np.maximum(force_sizes, _LEAST_SCALE_SHARE * np.nanmax(force_sizes, initial=1e-30))
    of_forces = _largest_magnitude(along_by_forces - along_by_differences, is_smooth) / force_sizes

    strain_slopes = _for_each_pull(differences.strain_slopes, slopes)  # each should be minus the box derivative
    # A box derivative can vanish by symmetry, so it is judged against at least the force times a bond's length.
    virial_sizes = np.maximum(_largest_magnitude(strain_slopes, is_smooth), _BOND_LENGTH * force_sizes)
    of_virial = _largest_magnitude(pulled.box_derivatives + strain_slopes, is_smooth) / virial_sizes
    return of_forces, of_virial


def _for_each_pull(derivatives: Floats, slopes: Floats) -> Floats:
    """Combine `derivatives` (..., K) of K values into those (P, ...) of P linear biases with these `slopes` (P, K).

    Only the residual can be NaN, and it must not spoil the pulls that leave it out. So zero slopes are skipped.
    """
    return np.array([derivatives[..., row != 0] @ row[row != 0] for row in slopes])


def _largest_magnitude(array: Floats, counts: Mask) -> Floats:
    """Return each pull's largest absolute entry (P,) of an `array` (P, T, ...), in the frames where `counts` (P, T)."""
    by_frame = np.abs(array).reshape(*counts.shape, -1).max(axis=2)
    return np.where(counts, by_frame, 0.0).max(axis=1)
