"""Periodic images. A box is a (3, 3) array whose rows are its vectors, in nm; all zeros means no box."""

from itertools import permutations, product

import numpy as np

from pcavars.geometry.matrices import determinants, inverses
from pcavars.support.aliases import Floats, Ints

_PLACEHOLDER_EDGE = 0.1001  # nm: PDB files without a crystal give a 1 Angstrom cube
_NEIGHBOUR_CELLS = np.array(list(product((0.0, -1.0, 1.0), repeat=3)))


def real_boxes(boxes: Floats | None) -> Floats | None:
    """Boxes (T, 3, 3) with placeholders and flat boxes zeroed, or None if no frame is periodic."""
    if boxes is None:
        return None
    real = (np.abs(boxes).max(axis=(1, 2)) > _PLACEHOLDER_EDGE) & (np.abs(determinants(boxes)) > 1e-12)
    return boxes * real[:, None, None] if real.any() else None


def box_widths(boxes: Floats) -> Floats:
    """The smallest distance between opposite faces of each box (..., 3, 3)."""
    return _widths(inverses(boxes))


def image_shifts(vectors: Floats, boxes: Floats | None) -> Floats | None:
    """The lattice vectors to add to vectors (T, n, 3) to make each as short as it can be; None if all are zero."""
    if boxes is None or vectors.size == 0:
        return None
    reciprocal, sure = _cells(boxes)
    if np.sqrt(3) * max(vectors.max(), -vectors.min()) < sure.min():
        return None
    return _shifts(vectors, boxes, reciprocal, sure)


def minimum_image(vectors: Floats, boxes: Floats | None) -> Floats:
    """The shortest periodic images of vectors (T, n, 3) in boxes (T, 3, 3)."""
    shifts = image_shifts(vectors, boxes)
    return vectors if shifts is None else vectors + shifts


def made_whole(positions: Floats, boxes: Floats | None) -> Floats:
    """Positions (T, n, 3) with each atom at the image nearest the one before it, as PLUMED places them."""
    count = positions.shape[1]
    if boxes is None or count < 2 or not len(positions):
        return positions
    reciprocal, sure = _cells(boxes)
    frames, atoms = _far_from_the_last(positions, sure.min() / np.sqrt(3))
    if not len(frames):
        return positions
    # Those few atoms part a frame into pieces, each of which moves as one. Frames with fewer get empty pieces.
    pieces = 1 + np.arange(len(frames)) - np.searchsorted(frames, frames)
    links = np.zeros((len(positions), pieces.max() + 1, 3))
    links[frames, pieces] = positions[frames, atoms] - positions[frames, atoms - 1]
    starts = np.full(links.shape[:2], count)
    starts[:, 0], starts[frames, pieces] = 0, atoms
    shifts = np.cumsum(_shifts(links, boxes, reciprocal, sure), axis=1)
    whole = np.repeat(shifts.reshape(-1, 3), np.diff(starts, append=count).ravel(), axis=0).reshape(positions.shape)
    whole += positions
    return whole


def whole_along_bonds(positions: Floats, bonds: Ints, box: Floats | None) -> Floats:
    """Move atoms (N, 3) so that each bond (B, 2) is at its nearest image. A molecule's first atom stays."""
    vectors = positions[bonds[:, 1]] - positions[bonds[:, 0]]
    shifts = None if box is None else image_shifts(vectors[None], box[None])
    if shifts is None or not shifts.any():
        return positions
    links: list[list[tuple[int, Floats]]] = [[] for _ in positions]
    for (first, second), shift in zip(bonds.tolist(), shifts[0], strict=True):
        links[first].append((second, shift))
        links[second].append((first, -shift))
    moves, is_placed = np.zeros_like(positions), [False] * len(positions)
    for root in range(len(positions)):
        waiting = [] if is_placed[root] else [root]
        is_placed[root] = True
        while waiting:
            atom = waiting.pop()
            for neighbour, shift in links[atom]:
                if not is_placed[neighbour]:
                    moves[neighbour], is_placed[neighbour] = moves[atom] + shift, True
                    waiting.append(neighbour)
    return positions + moves


def _far_from_the_last(positions: Floats, reach: float) -> tuple[Ints, Ints]:
    """The frames and the atoms, in order, that lie beyond `reach` of the atom before them along some axis."""
    flat = positions.ravel()  # as one row, which NumPy passes through fastest
    steps = flat[3:] - flat[:-3]
    found = np.flatnonzero(np.abs(steps, out=steps) >= reach) // 3 + 1
    frames, atoms = np.divmod(found[np.diff(found, prepend=0) > 0], positions.shape[1])
    return frames[atoms > 0], atoms[atoms > 0]


def _cells(boxes: Floats) -> tuple[Floats, Floats]:
    """The boxes' inverses, and half their widths (T,), which are infinite where there is no box.

    Within half the width of the box a vector is its own shortest image, and rounding finds it from any other.
    """
    periodic = np.abs(boxes).reshape(-1, 9) @ np.ones(9) > 0
    reciprocal = inverses(np.where(periodic[:, None, None], boxes, np.eye(3)))
    return reciprocal, np.where(periodic, _widths(reciprocal) / 2, np.inf)


def _widths(reciprocal: Floats) -> Floats:
    squares = np.einsum("...ij,...ij->j...", reciprocal, reciprocal, order="C")
    return 1 / np.sqrt(squares.max(axis=0))


def _shifts(vectors: Floats, boxes: Floats, reciprocal: Floats, sure: Floats) -> Floats:
    shifts = np.rint(vectors @ reciprocal) @ -boxes
    images = vectors + shifts
    doubtful = np.square(images, out=images) @ np.ones(3) > sure[:, None] ** 2
    if doubtful.any():
        skewed = (boxes * (1 - np.eye(3))).any(axis=(1, 2))
        for frame in np.flatnonzero(doubtful.any(axis=1) & skewed):
            places = frame, doubtful[frame]
            shifts[places] += _searched_shifts(vectors[places] + shifts[places], boxes[frame])
    return shifts


def _searched_shifts(vectors: Floats, box: Floats) -> Floats:
    cell = _reduced(box)
    shifts = -np.rint(vectors @ np.linalg.inv(cell)) @ cell
    neighbours = _NEIGHBOUR_CELLS @ cell
    growth = 2 * (vectors + shifts) @ neighbours.T + (neighbours**2).sum(axis=1)
    return shifts + neighbours[growth.argmin(axis=1)]


def _reduced(box: Floats) -> Floats:
    """The same lattice with its shortest vectors, so that the nearest image lies in a neighbouring cell."""
    cell = box.astype(float)
    while True:
        before = (cell**2).sum()
        for i, j, k in permutations(range(3)):
            cell[i] -= np.rint(cell[i] @ cell[j] / (cell[j] @ cell[j])) * cell[j]
            options = cell[i] + _NEIGHBOUR_CELLS[:9, 1:] @ cell[[j, k]]
            cell[i] = options[(options**2).sum(axis=1).argmin()]
        if (cell**2).sum() > before * (1 - 1e-12):
            return cell


def box_vectors(lengths: Floats, angles: Floats) -> Floats:
    """Boxes (T, 3, 3) from edge lengths (T, 3) and the angles (T, 3) in degrees opposite them; zero if impossible."""
    cosines = np.where(angles == 90, 0.0, np.cos(np.radians(angles)))
    (a, b, c), (of_alpha, of_beta, of_gamma) = lengths.T, cosines.T
    boxes = np.zeros((len(lengths), 3, 3))
    with np.errstate(invalid="ignore", divide="ignore"):
        sine = np.sqrt(1 - of_gamma**2)
        boxes[:, 0, 0], boxes[:, 1, 0], boxes[:, 1, 1] = a, b * of_gamma, b * sine
        boxes[:, 2, 0], boxes[:, 2, 1] = c * of_beta, c * (of_alpha - of_beta * of_gamma) / sine
        boxes[:, 2, 2] = np.sqrt(c**2 - boxes[:, 2, 0] ** 2 - boxes[:, 2, 1] ** 2)
    is_number = np.isfinite(lengths + angles).all(axis=1)  # a NaN stays, to be named
    is_possible = (lengths > 0).all(axis=1) & ((angles > 0) & (angles < 180)).all(axis=1) & (boxes[:, 2, 2] > 0)
    boxes[is_number & ~is_possible] = 0.0
    return boxes
