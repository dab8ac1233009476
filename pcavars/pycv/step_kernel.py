"""One frame's values and derivatives, compiled: the fast path of `Projector.derivatives` for coordinates.

It calls no BLAS and starts no thread. Arrays over atoms are laid out (3, N), which lets the loops vectorise.
"""

import numpy as np

from pcavars.cv.spaces.projector import ABSOLUTE_NOISE, RELATIVE_NOISE
from pcavars.geometry.superpose import SINGULAR
from pcavars.support.aliases import Floats, Ints
from pcavars.support.jit import compiled, helper, inlined

FITS = ("none", "simple", "optimal")
_NONE, _SIMPLE, _OPTIMAL = range(3)
_MOST_SWEEPS = 30  # of Jacobi's method
_NEGLIGIBLE = 1e-17  # an off-diagonal element that is this small beside the diagonal counts as zero
_PLACEHOLDER_VOLUME = 1.004e-3  # nm^3: a box up to this size is none, or the placeholder of a PDB file


@helper
def _make_whole(positions: Floats, box: Floats, walk: Ints, whole: Floats) -> bool:
    """Copy the atoms into `whole`, each at its periodic image nearest the atom before it in `walk`.

    Args:
        positions: (n, 3) the atoms as the engine has them, in nm.
        box: (3, 3) the box vectors as rows. Without a box the atoms are copied as they are.
        walk: The order in which to visit the atoms. If it is empty, they are copied as they are.
        whole: (3, n) the array to fill.

    Returns:
        False if, in a skewed box, rounding may not have found the nearest image. `whole` is then unfinished.
    """
    dual = np.empty((3, 3))  # rows: the reciprocal vectors, times the volume
    for i in range(3):
        for a in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            b, c = (a + 1) % 3, (a + 2) % 3
            dual[i, a] = box[j, b] * box[k, c] - box[j, c] * box[k, b]
    volume = box[0, 0] * dual[0, 0] + box[0, 1] * dual[0, 1] + box[0, 2] * dual[0, 2]
    if len(walk) == 0 or abs(volume) <= _PLACEHOLDER_VOLUME:
        for atom in range(len(positions)):
            whole[0, atom], whole[1, atom], whole[2, atom] = positions[atom, 0], positions[atom, 1], positions[atom, 2]
        return True
    safe_square = np.inf  # of half the box's least height: no image is nearer than one within that distance
    is_skewed = False
    for i in range(3):
        safe_square = min(safe_square, volume**2 / (4 * (dual[i, 0] ** 2 + dual[i, 1] ** 2 + dual[i, 2] ** 2)))
        is_skewed = is_skewed or box[i, (i + 1) % 3] != 0 or box[i, (i + 2) % 3] != 0
    x, y, z = positions[walk[0], 0], positions[walk[0], 1], positions[walk[0], 2]
    shift_x = shift_y = shift_z = 0.0
    for atom in walk:
        dx, dy, dz = positions[atom, 0] - x, positions[atom, 1] - y, positions[atom, 2] - z
        x, y, z = positions[atom, 0], positions[atom, 1], positions[atom, 2]
        if dx * dx + dy * dy + dz * dz > safe_square:
            for i in range(3):
                boxes_away = np.rint((dx * dual[i, 0] + dy * dual[i, 1] + dz * dual[i, 2]) / volume)
                dx -= boxes_away * box[i, 0]
                dy -= boxes_away * box[i, 1]
                dz -= boxes_away * box[i, 2]
                shift_x -= boxes_away * box[i, 0]
                shift_y -= boxes_away * box[i, 1]
                shift_z -= boxes_away * box[i, 2]
            if is_skewed and dx * dx + dy * dy + dz * dz > safe_square:
                return False
        whole[0, atom], whole[1, atom], whole[2, atom] = x + shift_x, y + shift_y, z + shift_z
    return True


@helper
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Return the dot product of the first `count` elements of two vectors. NumPy's would call BLAS."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def _rotated(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    """Return the point (x, y), turned about the origin by the angle with this cosine and sine."""
    return cosine * x - sine * y, sine * x + cosine * y


@helper
def _diagonalise(matrix: Floats) -> Floats:
    """Diagonalise a small symmetric matrix in place by Jacobi rotations, and return its eigenvectors as columns.

    The eigenvalues are left on the diagonal of `matrix`, unsorted.
    """
    size = len(matrix)
    vectors = np.eye(size)
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for p in range(size):
            for q in range(p):
                if abs(matrix[p, q]) <= _NEGLIGIBLE * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                is_diagonal = False
                ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio * ratio + 1))
                cosine = 1 / np.sqrt(tangent * tangent + 1)
                sine = tangent * cosine
                for i in range(size):
                    matrix[i, p], matrix[i, q] = _rotated(matrix[i, p], matrix[i, q], cosine, sine)
                    vectors[i, p], vectors[i, q] = _rotated(vectors[i, p], vectors[i, q], cosine, sine)
                for i in range(size):
                    matrix[p, i], matrix[q, i] = _rotated(matrix[p, i], matrix[q, i], cosine, sine)
                matrix[p, q] = matrix[q, p] = 0.0
        if is_diagonal:
            break
    return vectors


@helper
def _best_rotation(overlap: Floats) -> Floats:
    """Return the rotation R (3, 3) of the least-squares fit, with fitted = R @ centred, by Horn's quaternion method.

    `overlap` (3, 3) is the sum over the atoms of weight * centred position (outer) centred target.
    """
    horn = np.empty((4, 4))  # its eigenvector with the largest eigenvalue is the rotation's quaternion
    trace = overlap[0, 0] + overlap[1, 1] + overlap[2, 2]
    horn[0, 0] = trace
    for a in range(3):
        horn[0, a + 1] = horn[a + 1, 0] = overlap[(a + 1) % 3, (a + 2) % 3] - overlap[(a + 2) % 3, (a + 1) % 3]
        for b in range(3):
            horn[a + 1, b + 1] = overlap[a, b] + overlap[b, a]
        horn[a + 1, a + 1] -= trace
    quaternions = _diagonalise(horn)
    best = 0
    for i in range(4):
        if horn[i, i] > horn[best, best]:
            best = i
    w = quaternions[0, best]  # the scalar part
    rotation = np.empty((3, 3))
    for a in range(3):
        for b in range(3):
            rotation[a, b] = 2 * quaternions[a + 1, best] * quaternions[b + 1, best]
        rotation[a, a] += 2 * w * w - 1
    for a in range(3):
        rotation[(a + 1) % 3, (a + 2) % 3] -= 2 * w * quaternions[a + 1, best]
        rotation[(a + 2) % 3, (a + 1) % 3] += 2 * w * quaternions[a + 1, best]
    return rotation


@helper
def _moments(left: Floats, right: Floats, count: int, out: Floats) -> None:
    """Fill `out` (3, 3) with the sum of left (outer) right over the first `count` atoms of two arrays (3, n).

    The nine sums are taken in one sweep over the atoms.
    """
    xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
    for i in range(count):
        x, y, z = left[0, i], left[1, i], left[2, i]
        u, v, w = right[0, i], right[1, i], right[2, i]
        xx, xy, xz = xx + x * u, xy + x * v, xz + x * w
        yx, yy, yz = yx + y * u, yy + y * v, yz + y * w
        zx, zy, zz = zx + z * u, zy + z * v, zz + z * w
    out[0, 0], out[0, 1], out[0, 2] = xx, xy, xz
    out[1, 0], out[1, 1], out[1, 2] = yx, yy, yz
    out[2, 0], out[2, 1], out[2, 2] = zx, zy, zz


@helper
def _product(left: Floats, right: Floats) -> Floats:
    """Return the product of two 3 x 3 matrices. The @ operator would call BLAS."""
    out = np.zeros((3, 3))
    for a in range(3):
        for b in range(3):
            for c in range(3):
                out[a, b] += left[a, c] * right[c, b]
    return out


@helper
def _compliance(overlap: Floats) -> Floats:
    """Return the matrix (3, 3) that turns a torque on the fitted atoms into the small rotation of their fit.

    It is the pseudo-inverse of trace(B) I - B, where B is the `overlap` (3, 3) of the fitted atoms with the target.
    """
    stiffness = np.empty((3, 3))
    compliance = np.zeros((3, 3))
    trace = overlap[0, 0] + overlap[1, 1] + overlap[2, 2]
    for a in range(3):
        for b in range(3):
            stiffness[a, b] = -(overlap[a, b] + overlap[b, a]) / 2
        stiffness[a, a] += trace
    axes = _diagonalise(stiffness)
    stiffest = max(stiffness[0, 0], stiffness[1, 1], stiffness[2, 2])
    for c in range(3):
        if stiffness[c, c] > SINGULAR * stiffest:
            for a in range(3):
                for b in range(3):
                    compliance[a, b] += axes[a, c] * axes[b, c] / stiffness[c, c]
    return compliance


@helper
def _gradient_along_axis(
    row: Floats, turn: Floats, drift: float, slope: Floats, shares: Floats, weighted_target: Floats, out: Floats
) -> None:
    """Fill `out` with one Cartesian component of a value's gradient by the positions of N atoms before their fit.

    In a function of its own, the loop vectorises.

    Args:
        row: (3,) this axis's row of the rotation that undoes the fit.
        turn: (3,) its row of the correction for the change in the fit's rotation.
        drift: Its component of the net slope, which the centring takes away.
        slope: (3, N) the value's gradient by the fitted positions.
        shares: (N,) the fit weights, with a sum of one.
        weighted_target: (3, N) the centred target times the shares.
        out: The array whose first N elements are filled.
    """
    rx, ry, rz = row[0], row[1], row[2]
    tx, ty, tz = turn[0], turn[1], turn[2]
    u, v, w = slope[0], slope[1], slope[2]
    x, y, z = weighted_target[0], weighted_target[1], weighted_target[2]
    for i in range(len(shares)):
        out[i] = rx * u[i] + ry * v[i] + rz * w[i] - (drift * shares[i] + tx * x[i] + ty * y[i] + tz * z[i])


@helper
def _pull_back(
    slope: Floats, net_slope: Floats, shares: Floats, weighted_target: Floats, fitted: Floats, rotation: Floats,
    overlap: Floats, compliance: Floats, gradient: Floats, box_derivative: Floats,
) -> None:  # fmt: skip
    """Carry a value's gradient by the fitted positions of N atoms back through the fit, like `gradient_through_fit`.

    Args:
        slope: (3, N) the gradient by the fitted positions.
        net_slope: (3,) its sum over the atoms, which the centring takes away; zero without a fit.
        shares: (N,) the fit weights, with a sum of one.
        weighted_target: (3, N) the centred target times the shares.
        fitted: (3, N) the fitted positions.
        rotation: (3, 3) the fit's rotation.
        overlap: (3, 3) the sum of fitted position (outer) weighted target; zero without a rotational fit.
        compliance: (3, 3) turns a torque into the fit's rotation; zero without a rotational fit.
        gradient: (3, N) is filled with the gradient by the positions before the fit.
        box_derivative: (3, 3) is filled with minus the sum of position (outer) gradient.
    """
    moments = np.empty((3, 3))
    turning = np.zeros((3, 3))  # turning @ r = turn x r, for the turn that the slope's torque gives the fit
    _moments(fitted, slope, len(shares), moments)
    for a in range(3):
        for b in range(3):
            torque = moments[(b + 1) % 3, (b + 2) % 3] - moments[(b + 2) % 3, (b + 1) % 3]
            turn = compliance[a, b] * torque
            turning[(a + 2) % 3, (a + 1) % 3] += turn
            turning[(a + 1) % 3, (a + 2) % 3] -= turn
    back = rotation.T.copy()
    # The sum of position (outer) gradient follows from the moments, with no further sweep over the atoms.
    in_fitted_frame = _product(overlap, turning)
    for a in range(3):
        for b in range(3):
            in_fitted_frame[a, b] = -moments[a, b] - in_fitted_frame[a, b]
    box_derivative[:] = _product(back, _product(in_fitted_frame, rotation))
    back_turning = _product(back, turning)
    for b in range(3):
        drift = back[b, 0] * net_slope[0] + back[b, 1] * net_slope[1] + back[b, 2] * net_slope[2]
        _gradient_along_axis(back[b], back_turning[b], drift, slope, shares, weighted_target, gradient[b])


@inlined
def _fit(
    whole: Floats, fit: int, shares: Floats, weighted_target: Floats, fitted: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fill `fitted` with the first N atoms of `whole` (3, n), centred and rotated onto the target as `fit` asks.

    Args:
        whole: The positions, with whole molecules.
        fit: The index in `FITS` of the kind of fit.
        shares: (N,) the fit weights, with a sum of one.
        weighted_target: (3, N) the centred target times the shares.
        fitted: (3, n) the array to fill.

    Returns:
        Three matrices (3, 3): the rotation, the overlap of the fitted atoms with the target, and the fit's compliance.
        Without a rotational fit the last two are zero.
    """
    n_atoms = len(shares)
    centre = np.zeros(3)
    rotation: Floats = np.eye(3)
    overlap: Floats = np.zeros((3, 3))
    compliance: Floats = np.zeros((3, 3))
    if fit != _NONE:
        for a in range(3):
            centre[a] = _dot(shares, whole[a], n_atoms)
    if fit == _OPTIMAL:
        _moments(whole, weighted_target, n_atoms, overlap)
        rotation = _best_rotation(overlap)
        overlap = _product(rotation, overlap)
        compliance = _compliance(overlap)
    for a in range(3):
        x, y, z = rotation[a, 0], rotation[a, 1], rotation[a, 2]
        shift = x * centre[0] + y * centre[1] + z * centre[2]
        for i in range(n_atoms):
            fitted[a, i] = x * whole[0, i] + y * whole[1, i] + z * whole[2, i] - shift
    return rotation, overlap, compliance


@inlined
def _project(
    fitted: Floats, origin: Floats, coefficients: Floats, metric: Floats, gram: Floats, offsets: Floats, values: Floats
) -> None:
    """Fill `offsets` with the fitted positions of N atoms less the origin, and `values` with k scores and the residual.

    Args:
        fitted: (3, n) the fitted positions, of which the first N count.
        origin: (3, N) the positions at which the scores are zero.
        coefficients: (k, 3, N) those of each score.
        metric: (N,) each atom's weight in a squared distance.
        gram: (k, k) turns the scores into the squared distance within their subspace.
        offsets: (3, n) the array whose first N columns are filled.
        values: (k + 1,) the array to fill. A residual whose square is negative or rounding noise is set to zero.
    """
    n_atoms = len(metric)
    n_scores = len(coefficients)
    squared_distance = 0.0
    values[:] = 0.0
    for a in range(3):
        for i in range(n_atoms):
            offsets[a, i] = fitted[a, i] - origin[a, i]
            squared_distance += metric[i] * offsets[a, i] ** 2
        for k in range(n_scores):
            values[k] += _dot(coefficients[k, a], offsets[a], n_atoms)
    squared_residual = squared_distance
    for k in range(n_scores):
        squared_residual -= values[k] * _dot(gram[k], values, n_scores)
    if squared_residual > RELATIVE_NOISE * squared_distance + ABSOLUTE_NOISE:
        values[n_scores] = np.sqrt(squared_residual)


@inlined
def _to_residual_slope(
    offsets: Floats, values: Floats, fit: int, coefficients: Floats, net_coefficients: Floats, metric: Floats,
    gram: Floats,
) -> Floats:  # fmt: skip
    """Overwrite N atoms' `offsets` from the origin with the residual's gradient by their fitted positions.

    That is (metric * offsets - scores @ gram @ coefficients) / residual, and zero where the residual is zero.

    Args:
        offsets: (3, n) the fitted positions less the origin, in the first N columns.
        values: (k + 1,) the scores and the residual.
        fit: The index in `FITS` of the kind of fit.
        coefficients: (k, 3, N) those of each score.
        net_coefficients: (k, 3) their sums over the atoms; zero without a fit.
        metric: (N,) each atom's weight in a squared distance.
        gram: (k, k) turns the scores into the squared distance within their subspace.

    Returns:
        (3,) the gradient's sum over the atoms; zero without a fit.
    """
    n_atoms = len(metric)
    n_scores = len(coefficients)
    net_slope = np.zeros(3)
    inverse_residual = 0.0
    if values[n_scores] > 0:
        inverse_residual = 1 / values[n_scores]
    for a in range(3):
        net = 0.0
        for i in range(n_atoms):
            offsets[a, i] *= inverse_residual * metric[i]
            net += offsets[a, i]
        if fit != _NONE:
            net_slope[a] = net
        for k in range(n_scores):
            in_subspace = inverse_residual * _dot(gram[k], values, n_scores)
            net_slope[a] -= in_subspace * net_coefficients[k, a]
            for i in range(n_atoms):
                offsets[a, i] -= in_subspace * coefficients[k, a, i]
    return net_slope


@compiled
def evaluate(
    positions: Floats, box: Floats, walk: Ints, fit: int, shares: Floats, weighted_target: Floats, origin: Floats,
    coefficients: Floats, net_coefficients: Floats, metric: Floats, gram: Floats, work: Floats, values: Floats,
    gradients: Floats, box_derivatives: Floats,
) -> bool:  # fmt: skip
    """Compute the k scores and the residual of one frame, with their derivatives, into the last three arguments.

    With d = fitted positions - origin, the scores are p = coefficients . d, and residual^2 = metric . d^2 - p.gram.p.
    A residual whose square is negative comes out as zero.

    Args:
        positions: (n, 3) in nm: the CV's N atoms, and then those that only help to make it whole.
        box: (3, 3) the box vectors as rows, or zeros.
        walk: The order in which the atoms are made whole; empty to leave them as they are.
        fit: The index in `FITS` of the kind of fit.
        shares: (N,) the fit weights, with a sum of one.
        weighted_target: (3, N) the centred target times the shares.
        origin: (3, N) the fitted positions at which the scores are zero.
        coefficients: (k, 3, N) those of each score.
        net_coefficients: (k, 3) their sums over the atoms; zero without a fit.
        metric: (N,) each atom's weight in a squared distance.
        gram: (k, k) turns the scores into the squared distance within their subspace.
        work: (6, n) scratch space.
        values: (k + 1,) gets the scores and the residual.
        gradients: (k + 1, 3, n) gets their gradients by the positions.
        box_derivatives: (k + 1, 3, 3) gets their box derivatives.

    Returns:
        False if the atoms could not be made whole for certain. Nothing is computed then.
    """
    whole = work[0:3]
    fitted = work[3:6]
    if len(positions) != work.shape[1]:
        raise ValueError("ATOMS= is not the list that 'pcavars plumed' wrote")
    if not _make_whole(positions, box, walk, whole):
        return False
    rotation, overlap, compliance = _fit(whole, fit, shares, weighted_target, fitted)
    # The whole positions are not needed any more. Their space takes the offsets, and then the residual's slope.
    residual_slope = whole
    _project(fitted, origin, coefficients, metric, gram, residual_slope, values)
    net_residual_slope = _to_residual_slope(residual_slope, values, fit, coefficients, net_coefficients, metric, gram)
    for k in range(len(values)):
        if k < len(coefficients):
            slope = coefficients[k]
            net_slope = net_coefficients[k]
        else:
            slope = residual_slope
            net_slope = net_residual_slope
        _pull_back(
            slope, net_slope, shares, weighted_target, fitted, rotation, overlap, compliance, gradients[k],
            box_derivatives[k],
        )  # fmt: skip
    return True
