"""One frame's values and derivatives, compiled: the fast path of `Projector.derivatives` for coordinates.

It calls no BLAS and starts no thread. Arrays over atoms are laid out (3, N), which lets the loops vectorise.
"""

import numpy as np

from pcavars.cv.spaces.projector import ABSOLUTE_NOISE, RELATIVE_NOISE
from pcavars.geometry.superpose import SINGULAR
from pcavars.support.aliases import Floats, Ints
from pcavars.support.jit import compiled, helper

FITS = ("none", "simple", "optimal")
_NONE, _SIMPLE, _OPTIMAL = range(3)
_MOST_SWEEPS = 30


@helper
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


@helper
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@helper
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


@helper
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


@helper
def _moments(left: Floats, right: Floats, count: int, out: Floats) -> None:
    """out = the sum over atoms of left (outer) right, in one sweep."""
    xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
    for i in range(count):
        x, y, z, u, v, w = left[0, i], left[1, i], left[2, i], right[0, i], right[1, i], right[2, i]
        xx, xy, xz = xx + x * u, xy + x * v, xz + x * w
        yx, yy, yz = yx + y * u, yy + y * v, yz + y * w
        zx, zy, zz = zx + z * u, zy + z * v, zz + z * w
    out[0, 0], out[0, 1], out[0, 2] = xx, xy, xz
    out[1, 0], out[1, 1], out[1, 2] = yx, yy, yz
    out[2, 0], out[2, 1], out[2, 2] = zx, zy, zz


@helper
def _product(left: Floats, right: Floats) -> Floats:
    """Of two 3 x 3 matrices. The @ operator would call BLAS."""
    out = np.zeros((3, 3))
    for a in range(3):
        for b in range(3):
            for c in range(3):
                out[a, b] += left[a, c] * right[c, b]
    return out


@helper
def _compliance(overlap: Floats) -> Floats:
    """The pseudo-inverse of trace(B) I - B for the fitted overlap B, which turns a torque into the fit's turn."""
    stiffness, compliance = np.empty((3, 3)), np.zeros((3, 3))
    trace = overlap[0, 0] + overlap[1, 1] + overlap[2, 2]
    for a in range(3):
        for b in range(3):
            stiffness[a, b] = (trace if a == b else 0.0) - (overlap[a, b] + overlap[b, a]) / 2
    axes = _diagonalise(stiffness)
    stiffest = max(stiffness[0, 0], stiffness[1, 1], stiffness[2, 2])
    for c in range(3):
        if stiffness[c, c] > SINGULAR * stiffest:
            for a in range(3):
                for b in range(3):
                    compliance[a, b] += axes[a, c] * axes[b, c] / stiffness[c, c]
    return compliance


@helper
def _pull_axis(
    row: Floats, turn: Floats, drift: float, slope: Floats, shares: Floats, pulls: Floats, out: Floats
) -> None:
    """One Cartesian component of the gradient. In a function of its own, the loop vectorises."""
    rx, ry, rz, cx, cy, cz = row[0], row[1], row[2], turn[0], turn[1], turn[2]
    u, v, w, x, y, z = slope[0], slope[1], slope[2], pulls[0], pulls[1], pulls[2]
    for i in range(len(shares)):
        out[i] = rx * u[i] + ry * v[i] + rz * w[i] - (drift * shares[i] + cx * x[i] + cy * y[i] + cz * z[i])


@helper
def _pull_back(
    slope: Floats, total: Floats, shares: Floats, pulls: Floats, fitted: Floats, rotation: Floats, overlap: Floats,
    compliance: Floats, gradient: Floats, box_derivative: Floats,
) -> None:  # fmt: skip
    """As `gradient_through_fit` for one slope (3, N), whose sum over atoms, `total`, the centring takes away."""
    moments, turning = np.empty((3, 3)), np.zeros((3, 3))
    _moments(fitted, slope, len(shares), moments)
    for a in range(3):  # turning @ r = turn x r
        for b in range(3):
            turn = compliance[a, b] * (moments[(b + 1) % 3, (b + 2) % 3] - moments[(b + 2) % 3, (b + 1) % 3])
            turning[(a + 2) % 3, (a + 1) % 3] += turn
            turning[(a + 1) % 3, (a + 2) % 3] -= turn
    back = rotation.T.copy()
    # The sum of position (outer) gradient follows from the moments, with no further sweep over the atoms.
    box_derivative[:] = _product(back, _product(-moments - _product(overlap, turning), rotation))
    back_turning = _product(back, turning)
    for b in range(3):
        _pull_axis(back[b], back_turning[b], _dot(back[b], total, 3), slope, shares, pulls, gradient[b])


@compiled
def evaluate(
    positions: Floats, box: Floats, walk: Ints, fit: int, shares: Floats, pulls: Floats, origin: Floats,
    coefficients: Floats, totals: Floats, metric: Floats, gram: Floats, work: Floats, values: Floats,
    gradients: Floats, box_derivatives: Floats,
) -> bool:  # fmt: skip
    """Fill values (k + 1,), gradients (k + 1, 3, n) and box derivatives (k + 1, 3, 3), or return False.

    positions: (n, 3), the N atoms and then the helpers. shares, metric: (N,). origin: (3, N). work: (6, n).
    pulls: (3, N), the centred target times the shares.
    coefficients: (k, 3, N). totals: (k, 3), their sums over the atoms, or zero without a fit.
    A residual whose square is negative comes out as zero.
    """
    count, last = len(shares), len(coefficients)
    whole, fitted = work[0:3], work[3:6]
    if len(positions) != work.shape[1]:
        raise ValueError("ATOMS= is not the list that 'pcavars plumed' wrote")
    if not _make_whole(positions, box, walk, whole):
        return False
    centre = np.zeros(3)
    rotation: Floats = np.eye(3)
    overlap: Floats = np.zeros((3, 3))
    compliance: Floats = np.zeros((3, 3))
    for a in range(3 if fit != _NONE else 0):
        centre[a] = _dot(shares, whole[a], count)
    if fit == _OPTIMAL:
        _moments(whole, pulls, count, overlap)
        rotation = _best_rotation(overlap)
        overlap = _product(rotation, overlap)
        compliance = _compliance(overlap)
    for a in range(3):
        x, y, z, shift = rotation[a, 0], rotation[a, 1], rotation[a, 2], _dot(rotation[a], centre, 3)
        for i in range(count):
            fitted[a, i] = x * whole[0, i] + y * whole[1, i] + z * whole[2, i] - shift

    slope, squared_distance = whole, 0.0  # of the residual; the whole positions are not needed any more
    values[:] = 0.0
    for a in range(3):
        for i in range(count):
            slope[a, i] = fitted[a, i] - origin[a, i]
            squared_distance += metric[i] * slope[a, i] ** 2
        for k in range(last):
            values[k] += _dot(coefficients[k, a], slope[a], count)
    square, total = squared_distance, np.zeros(3)
    for k in range(last):
        square -= values[k] * _dot(gram[k], values, last)
    if square > RELATIVE_NOISE * squared_distance + ABSOLUTE_NOISE:
        values[last] = np.sqrt(square)
    scale = 1 / values[last] if values[last] > 0 else 0.0
    for a in range(3):
        shared = 0.0
        for i in range(count):
            slope[a, i] *= scale * metric[i]
            shared += slope[a, i]
        total[a] = shared if fit != _NONE else 0.0
        for k in range(last):
            inside = scale * _dot(gram[k], values, last)
            total[a] -= inside * totals[k, a]
            for i in range(count):
                slope[a, i] -= inside * coefficients[k, a, i]
    for k in range(last + 1):
        row, row_total = (coefficients[k], totals[k]) if k < last else (slope, total)
        _pull_back(
            row, row_total, shares, pulls, fitted, rotation, overlap, compliance, gradients[k], box_derivatives[k]
        )
    return True
