"""One frame's values and derivatives, compiled: the fast path of `Projector.derivatives` for coordinates.

It calls no BLAS and starts no thread. Arrays over atoms are laid out (3, N), which lets the loops vectorise.
"""

import numpy as np

from pcavars.aliases import Floats, Ints
from pcavars.geometry.superpose import SINGULAR
from pcavars.jit import compiled
from pcavars.projector import ABSOLUTE_NOISE, RELATIVE_NOISE

FITS = ("none", "simple", "optimal")
_NONE, _SIMPLE, _OPTIMAL = range(3)
_MOST_SWEEPS = 30


@compiled
def _make_whole(positions: Floats, box: Floats, walk: Ints, whole: Floats) -> bool:
    """Fill `whole` (3, n). Returns False where rounding may not have found the nearest image."""
    dual = np.empty((3, 3))  # rows: the reciprocal vectors, times the volume
    for i in range(3):
        for a in range(3):
            j, k, b, c = (i + 1) % 3, (i + 2) % 3, (a + 1) % 3, (a + 2) % 3
            dual[i, a] = box[j, b] * box[k, c] - box[j, c] * box[k, b]
    volume = box[0, 0] * dual[0, 0] + box[0, 1] * dual[0, 1] + box[0, 2] * dual[0, 2]
    if len(walk) == 0 or abs(volume) <= 1.004e-3:  # no box, or the placeholder of a PDB file
        for atom in range(len(positions)):
            whole[0, atom], whole[1, atom], whole[2, atom] = positions[atom, 0], positions[atom, 1], positions[atom, 2]
        return True
    sure, skewed = np.inf, False
    for i in range(3):
        sure = min(sure, volume**2 / (4 * (dual[i, 0] ** 2 + dual[i, 1] ** 2 + dual[i, 2] ** 2)))
        skewed = skewed or box[i, (i + 1) % 3] != 0 or box[i, (i + 2) % 3] != 0
    x, y, z = positions[walk[0], 0], positions[walk[0], 1], positions[walk[0], 2]
    shift_x = shift_y = shift_z = 0.0
    for atom in walk:
        dx, dy, dz = positions[atom, 0] - x, positions[atom, 1] - y, positions[atom, 2] - z
        x, y, z = positions[atom, 0], positions[atom, 1], positions[atom, 2]
        if dx * dx + dy * dy + dz * dz > sure:
            for i in range(3):
                turns = np.rint((dx * dual[i, 0] + dy * dual[i, 1] + dz * dual[i, 2]) / volume)
                dx, dy, dz = dx - turns * box[i, 0], dy - turns * box[i, 1], dz - turns * box[i, 2]
                shift_x, shift_y, shift_z = (
                    shift_x - turns * box[i, 0],
                    shift_y - turns * box[i, 1],
                    shift_z - turns * box[i, 2],
                )
            if skewed and dx * dx + dy * dy + dz * dz > sure:
                return False
        whole[0, atom], whole[1, atom], whole[2, atom] = x + shift_x, y + shift_y, z + shift_z
    return True


@compiled
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@compiled
def _diagonalise(matrix: Floats) -> Floats:
    """Jacobi rotations: leaves the eigenvalues on the diagonal, and returns the eigenvectors as columns."""
    size = len(matrix)
    vectors = np.eye(size)
    for _ in range(_MOST_SWEEPS):
        done = True
        for p in range(size):
            for q in range(p):
                if abs(matrix[p, q]) <= 1e-17 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                done = False
                ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio * ratio + 1))
                c = 1 / np.sqrt(tangent * tangent + 1)
                s = tangent * c
                for i in range(size):
                    matrix[i, p], matrix[i, q] = (
                        c * matrix[i, p] - s * matrix[i, q],
                        s * matrix[i, p] + c * matrix[i, q],
                    )
                    vectors[i, p], vectors[i, q] = (
                        c * vectors[i, p] - s * vectors[i, q],
                        s * vectors[i, p] + c * vectors[i, q],
                    )
                for i in range(size):
                    matrix[p, i], matrix[q, i] = (
                        c * matrix[p, i] - s * matrix[q, i],
                        s * matrix[p, i] + c * matrix[q, i],
                    )
                matrix[p, q] = matrix[q, p] = 0.0
        if done:
            break
    return vectors


@compiled
def _best_rotation(overlap: Floats) -> Floats:
    """R with fitted = R @ centred, from overlap = sum of weight * centred (outer) target, by Horn's quaternion."""
    key = np.empty((4, 4))
    key[0, 0] = trace = overlap[0, 0] + overlap[1, 1] + overlap[2, 2]
    for a in range(3):
        key[0, a + 1] = key[a + 1, 0] = overlap[(a + 1) % 3, (a + 2) % 3] - overlap[(a + 2) % 3, (a + 1) % 3]
        for b in range(3):
            key[a + 1, b + 1] = overlap[a, b] + overlap[b, a] - (trace if a == b else 0.0)
    vectors = _diagonalise(key)
    best = 0
    for i in range(4):
        best = i if key[i, i] > key[best, best] else best
    w, rotation = vectors[0, best], np.empty((3, 3))
    for a in range(3):
        for b in range(3):
            rotation[a, b] = 2 * vectors[a + 1, best] * vectors[b + 1, best] + (2 * w * w - 1 if a == b else 0.0)
    for a in range(3):
        rotation[(a + 1) % 3, (a + 2) % 3] -= 2 * w * vectors[a + 1, best]
        rotation[(a + 2) % 3, (a + 1) % 3] += 2 * w * vectors[a + 1, best]
    return rotation


@compiled
def _fit(fit: int, shares: Floats, target: Floats, whole: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """Centre `whole` in place, and fill `fitted`. Returns the rotation, and the map from a torque to the fit's turn."""
    count, overlap, compliance = len(shares), np.zeros((3, 3)), np.zeros((3, 3))
    for a in range(3):
        centre = _dot(shares, whole[a], count) if fit != _NONE else 0.0
        x = y = z = 0.0
        for i in range(count):
            whole[a, i] -= centre
            weighted = shares[i] * whole[a, i]
            x, y, z = x + weighted * target[0, i], y + weighted * target[1, i], z + weighted * target[2, i]
        overlap[a, 0], overlap[a, 1], overlap[a, 2] = x, y, z
    rotation = _best_rotation(overlap) if fit == _OPTIMAL else np.eye(3)
    stiffness = np.zeros((3, 3))
    for a in range(3):
        x, y, z = rotation[a, 0], rotation[a, 1], rotation[a, 2]
        for i in range(count):
            fitted[a, i] = x * whole[0, i] + y * whole[1, i] + z * whole[2, i]
        for b in range(3):
            turned = x * overlap[0, b] + y * overlap[1, b] + z * overlap[2, b]
            stiffness[a, b] -= turned / 2
            stiffness[b, a] -= turned / 2
            for c in range(3 if a == b else 0):
                stiffness[c, c] += turned
    if fit == _OPTIMAL:
        axes = _diagonalise(stiffness)
        stiffest = max(stiffness[0, 0], stiffness[1, 1], stiffness[2, 2])
        for c in range(3):
            for a in range(3 if stiffness[c, c] > SINGULAR * stiffest else 0):
                for b in range(3):
                    compliance[a, b] += axes[a, c] * axes[b, c] / stiffness[c, c]
    return rotation, compliance


@compiled
def _pull_back(
    slope: Floats, fit: int, shares: Floats, target: Floats, whole: Floats, fitted: Floats, rotation: Floats,
    compliance: Floats, by_axis: Floats, box_derivative: Floats,
) -> None:  # fmt: skip
    """As `gradient_through_fit` for one slope (3, N). Fills the gradient `by_axis` (3, N) and `box_derivative`."""
    sx = sy = sz = mx = my = mz = 0.0
    for i in range(len(shares) if fit != _NONE else 0):
        x, y, z, u, v, w = fitted[0, i], fitted[1, i], fitted[2, i], slope[0, i], slope[1, i], slope[2, i]
        sx, sy, sz = sx + u, sy + v, sz + w
        mx, my, mz = mx + y * w - z * v, my + z * u - x * w, mz + x * v - y * u
    tx = compliance[0, 0] * mx + compliance[0, 1] * my + compliance[0, 2] * mz
    ty = compliance[1, 0] * mx + compliance[1, 1] * my + compliance[1, 2] * mz
    tz = compliance[2, 0] * mx + compliance[2, 1] * my + compliance[2, 2] * mz
    for b in range(3):
        # Column b of the rotation, applied to the three terms of the formula.
        rx, ry, rz = rotation[0, b], rotation[1, b], rotation[2, b]
        drift, cx, cy, cz = rx * sx + ry * sy + rz * sz, ry * tz - rz * ty, rz * tx - rx * tz, rx * ty - ry * tx
        x = y = z = 0.0
        for i in range(len(shares)):
            g = rx * slope[0, i] + ry * slope[1, i] + rz * slope[2, i]
            g -= shares[i] * (drift + cx * target[0, i] + cy * target[1, i] + cz * target[2, i])
            by_axis[b, i] = g
            x, y, z = x + whole[0, i] * g, y + whole[1, i] * g, z + whole[2, i] * g
        box_derivative[0, b], box_derivative[1, b], box_derivative[2, b] = -x, -y, -z


@compiled
def evaluate(
    positions: Floats, box: Floats, walk: Ints, fit: int, shares: Floats, target: Floats, origin: Floats,
    coefficients: Floats, metric: Floats, gram: Floats, work: Floats, values: Floats, gradients: Floats,
    box_derivatives: Floats,
) -> bool:  # fmt: skip
    """Fill values (k + 1,), gradients (k + 1, 3, n) and box derivatives (k + 1, 3, 3), or return False.

    positions: (n, 3), the N atoms and then the helpers. target, origin: (3, N). coefficients: (k, 3, N).
    shares, metric: (N,). work: (9, n). A residual whose square is negative comes out as zero.
    """
    count, last = len(shares), len(coefficients)
    whole, fitted, slope = work[0:3], work[3:6], work[6:9]
    if len(positions) != work.shape[1]:
        raise ValueError("ATOMS= is not the list that 'pcavars plumed' wrote")
    if not _make_whole(positions, box, walk, whole):
        return False
    rotation, compliance = _fit(fit, shares, target, whole, fitted)
    squared_distance = 0.0
    values[:] = 0.0
    for a in range(3):
        for i in range(count):
            slope[a, i] = fitted[a, i] - origin[a, i]
            squared_distance += metric[i] * slope[a, i] ** 2
        for k in range(last):
            values[k] += _dot(coefficients[k, a], slope[a], count)
        for i in range(count):
            slope[a, i] *= metric[i]
    square = squared_distance
    for k in range(last):
        inside = _dot(gram[k], values, last)
        square -= inside * values[k]
        for a in range(3):
            for i in range(count):
                slope[a, i] -= inside * coefficients[k, a, i]
    if square > RELATIVE_NOISE * squared_distance + ABSOLUTE_NOISE:
        values[last] = np.sqrt(square)
    scale = 1 / values[last] if values[last] > 0 else 0.0
    for a in range(3):
        for i in range(count):
            slope[a, i] *= scale
    for k in range(last + 1):
        by_fitted = coefficients[k] if k < last else slope
        _pull_back(
            by_fitted, fit, shares, target, whole, fitted, rotation, compliance, gradients[k], box_derivatives[k]
        )
    return True
