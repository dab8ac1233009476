"""Periodic images. A box is a (3, 3) array whose rows are its vectors, in nm; all zeros means no box."""

from itertools import permutations, product

import numpy as np

from pcavars.geometry.matrices import determinants, inverses
from pcavars.support.aliases import Floats, Ints

_PLACEHOLDER_EDGE = 0.1001  # nm: PDB files without a crystal give a 1 Angstrom cube
_LEAST_VOLUME = 1e-12  # nm^3: a box with less is flat
_NEIGHBOUR_CELLS = np.array(list(product((0.0, -1.0, 1.0), repeat=3)))  # (27, 3), in box vectors
_NEIGHBOURS_IN_PLANE = _NEIGHBOUR_CELLS[:9, 1:]  # (9, 2), in two of the box vectors


def real_boxes(boxes: Floats | None) -> Floats | None:
    """Return the boxes (T, 3, 3) with placeholders and flat boxes zeroed, or None if no frame is periodic."""
    if boxes is None:
        return None
    is_large = np.abs(boxes).max(axis=(1, 2)) > _PLACEHOLDER_EDGE
    has_volume = np.abs(determinants(boxes)) > _LEAST_VOLUME
    is_real = is_large & has_volume
    if not is_real.any():
        return None
    return boxes * is_real[:, None, None]


def box_widths(boxes: Floats) -> Floats:
    """Return the smallest distance between opposite faces of each box (..., 3, 3)."""
    return _widths_from_inverses(inverses(boxes))


def image_shifts(vectors: Floats, boxes: Floats | None) -> Floats | None:
    """Return the lattice vectors to add to vectors (T, n, 3) to give their minimum images in boxes (T, 3, 3).

    Return None if there are no boxes, or if all vectors are plainly too short to need a shift.
    """
    if boxes is None or vectors.size == 0:
        return None
    inverse_boxes, half_widths = _inverses_and_half_widths(boxes)
    largest_component = max(vectors.max(), -vectors.min())
    if np.sqrt(3) * largest_component < half_widths.min():
        return None
    return _lattice_shifts(vectors, boxes, inverse_boxes, half_widths)


def minimum_image(vectors: Floats, boxes: Floats | None) -> Floats:
    """Return the shortest periodic images of vectors (T, n, 3) in boxes (T, 3, 3)."""
    shifts = image_shifts(vectors, boxes)
    if shifts is None:
        return vectors
    return vectors + shifts


def image_lengths(vectors: Floats, box: Floats | None) -> Floats:
    """Return the lengths (n,) of the shortest periodic images of vectors (n, 3) in one box (3, 3), or in none."""
    if box is not None:
        vectors = minimum_image(vectors[None], box[None])[0]
    return np.linalg.norm(vectors, axis=1)


def made_whole(positions: Floats, boxes: Floats | None) -> Floats:
    """Return positions (T, n, 3) with each atom at the image nearest the atom before it, as PLUMED places them."""
    n_atoms = positions.shape[1]
    if boxes is None or n_atoms < 2 or not len(positions):
        return positions
    inverse_boxes, half_widths = _inverses_and_half_widths(boxes)
    frames, atoms = _far_from_previous_atom(positions, half_widths.min() / np.sqrt(3))
    if not len(frames):
        return positions

    # Those few atoms part a frame into pieces, each of which moves as one. Frames with fewer get empty pieces.
    pieces = 1 + np.arange(len(frames)) - np.searchsorted(frames, frames)
    links = np.zeros((len(positions), pieces.max() + 1, 3))  # from the piece before to each piece
    links[frames, pieces] = positions[frames, atoms] - positions[frames, atoms - 1]
    piece_starts = np.full(links.shape[:2], n_atoms)
    piece_starts[:, 0] = 0
    piece_starts[frames, pieces] = atoms
    piece_sizes = np.diff(piece_starts, append=n_atoms)

    piece_shifts = np.cumsum(_lattice_shifts(links, boxes, inverse_boxes, half_widths), axis=1)
    whole = np.repeat(piece_shifts.reshape(-1, 3), piece_sizes.ravel(), axis=0).reshape(positions.shape)
    whole += positions
    return whole


def whole_along_bonds(positions: Floats, bonds: Ints, box: Floats | None) -> Floats:
    """Return positions (N, 3) moved so that each bond (B, 2) is its minimum image. A molecule's first atom stays."""
    if box is None:
        return positions
    vectors = positions[bonds[:, 1]] - positions[bonds[:, 0]]
    shifts = image_shifts(vectors[None], box[None])
    if shifts is None or not shifts.any():
        return positions

    # Each atom moves as its parent does, and by the shift between the two. Doubling sums that up to the roots.
    parents = _parents_along_bonds(bonds, len(positions))
    links = positions - positions[parents]
    moves = minimum_image(links[None], box[None])[0] - links
    while not np.array_equal(parents[parents], parents):
        moves = moves + moves[parents]
        parents = parents[parents]
    return positions + moves


def molecule_numbers(bonds: Ints, n_atoms: int) -> Ints:
    """Return a number (N,) from 0 for each atom, which is the same for atoms that these bonds (B, 2) connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(bonds), bool), tuple(bonds.T)), shape=(n_atoms, n_atoms))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def close_pairs(positions: Floats, box: Floats, reach: float) -> Ints:
    """Return the pairs (P, 2), lower index first, of atoms (N, 3) whose images lie within `reach` nm of each other.

    In a box that is narrower than twice the reach, a pair may come more than once.
    """
    from scipy.spatial import KDTree

    cell = _reduced_box(box)
    inverse = np.linalg.inv(cell)
    fractions = (positions @ inverse) % 1
    margins = reach * np.linalg.norm(inverse, axis=0)
    atoms = []
    images = []
    for offset in _NEIGHBOUR_CELLS:  # the box itself comes first
        near_box = np.flatnonzero((np.abs(fractions + offset - 0.5) <= 0.5 + margins).all(axis=1))
        atoms.append(near_box)
        images.append((fractions[near_box] + offset) @ cell)
    pairs = KDTree(np.concatenate(images)).query_pairs(reach, output_type="ndarray")
    pairs = np.concatenate(atoms)[pairs[pairs[:, 0] < len(positions)]]
    return pairs[pairs[:, 0] < pairs[:, 1]]  # across a face of the box, each pair was found from both sides


def nearest_pair(first: Floats, second: Floats, box: Floats) -> tuple[int, int]:
    """Return the indices of the two atoms, of `first` (n, 3) and of `second` (m, 3), whose images are nearest.

    Each of the two groups must be whole.
    """
    from scipy.spatial import KDTree

    offset = second.mean(axis=0) - first.mean(axis=0)
    centred = second - offset + minimum_image(offset[None, None], box[None])[0]
    images = centred + (_NEIGHBOUR_CELLS @ _reduced_box(box))[:, None]
    distances, partners = KDTree(first).query(images.reshape(-1, 3))
    nearest = int(distances.argmin())
    return int(partners[nearest]), nearest % len(second)


def _parents_along_bonds(bonds: Ints, n_atoms: int) -> Ints:
    """Return each atom's neighbour (N,) on a way along bonds (B, 2) to its molecule's first atom, which is its own."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    _, roots = np.unique(molecule_numbers(bonds, n_atoms), return_index=True)
    hub = n_atoms  # one more node, joined to each molecule, lets one search reach them all
    edges = np.concatenate([bonds, np.column_stack([np.full(len(roots), hub), roots])])
    graph = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(hub + 1, hub + 1))
    parents = breadth_first_order(graph.tocsr(), hub, directed=False)[1][:n_atoms].astype(np.int64)
    parents[roots] = roots
    return parents


def _far_from_previous_atom(positions: Floats, reach: float) -> tuple[Ints, Ints]:
    """Find the atoms in positions (T, n, 3) that lie `reach` or more from the atom before them along some axis.

    Return the frame and the atom of each find, sorted by frame and then by atom.
    """
    flat = positions.ravel()  # as one row, which NumPy passes through fastest
    steps = flat[3:] - flat[:-3]
    flat_atoms = np.flatnonzero(np.abs(steps, out=steps) >= reach) // 3 + 1
    distinct = flat_atoms[np.diff(flat_atoms, prepend=0) > 0]  # an atom may be far along several axes
    frames, atoms = np.divmod(distinct, positions.shape[1])
    has_previous = atoms > 0  # a frame's first atom was compared with the frame before
    return frames[has_previous], atoms[has_previous]


def _inverses_and_half_widths(boxes: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of boxes (T, 3, 3), and half their widths (T,), which are infinite where there is no box.

    Within half the width of the box a vector is its own shortest image, and rounding finds it from any other.
    """
    is_periodic = np.abs(boxes).reshape(-1, 9) @ np.ones(9) > 0
    inverse_boxes = inverses(np.where(is_periodic[:, None, None], boxes, np.eye(3)))
    half_widths = np.where(is_periodic, _widths_from_inverses(inverse_boxes) / 2, np.inf)
    return inverse_boxes, half_widths


def _widths_from_inverses(inverse_boxes: Floats) -> Floats:
    """Return the smallest distance between opposite faces of each box, given the boxes' inverses (..., 3, 3)."""
    squared_column_norms = np.einsum("...ij,...ij->j...", inverse_boxes, inverse_boxes, order="C")
    return 1 / np.sqrt(squared_column_norms.max(axis=0))


def _lattice_shifts(vectors: Floats, boxes: Floats, inverse_boxes: Floats, half_widths: Floats) -> Floats:
    """Return the lattice vectors (T, n, 3) to add to vectors (T, n, 3) to give their minimum images.

    Rounding in box coordinates finds them, except in a triclinic box for an image that is longer than half the
    box's width (`half_widths`, (T,)). Those are searched for.
    """
    shifts = np.rint(vectors @ inverse_boxes) @ -boxes
    images = vectors + shifts
    is_doubtful = np.square(images, out=images) @ np.ones(3) > half_widths[:, None] ** 2
    if is_doubtful.any():
        is_triclinic = (boxes * (1 - np.eye(3))).any(axis=(1, 2))
        for frame in np.flatnonzero(is_doubtful.any(axis=1) & is_triclinic):
            doubtful = (frame, is_doubtful[frame])
            shifts[doubtful] += _searched_shifts(vectors[doubtful] + shifts[doubtful], boxes[frame])
    return shifts


def _searched_shifts(vectors: Floats, box: Floats) -> Floats:
    """Return the lattice vectors (n, 3) that take vectors (n, 3) to their minimum images, by trying 27 cells."""
    cell = _reduced_box(box)
    shifts = -np.rint(vectors @ np.linalg.inv(cell)) @ cell
    neighbours = _NEIGHBOUR_CELLS @ cell
    growth_of_square = 2 * (vectors + shifts) @ neighbours.T + (neighbours**2).sum(axis=1)
    return shifts + neighbours[growth_of_square.argmin(axis=1)]


def _reduced_box(box: Floats) -> Floats:
    """Return the shortest box vectors of the same lattice, for which a minimum image lies in a neighbouring cell."""
    cell = box.astype(float)
    while True:
        size_before = (cell**2).sum()
        for i, j, k in permutations(range(3)):
            cell[i] -= np.rint(cell[i] @ cell[j] / (cell[j] @ cell[j])) * cell[j]
            options = cell[i] + _NEIGHBOURS_IN_PLANE @ cell[[j, k]]
            cell[i] = options[(options**2).sum(axis=1).argmin()]
        has_stopped_shrinking = (cell**2).sum() > size_before * (1 - 1e-12)
        if has_stopped_shrinking:
            return cell


def box_vectors(lengths: Floats, angles: Floats) -> Floats:
    """Return boxes (T, 3, 3) from edge lengths (T, 3) and the angles alpha, beta and gamma (T, 3) in degrees.

    A box is all zeros if no cell has those lengths and angles.
    """
    a, b, c = lengths.T
    cos_alpha, cos_beta, cos_gamma = np.where(angles == 90, 0.0, np.cos(np.radians(angles))).T
    boxes = np.zeros((len(lengths), 3, 3))
    with np.errstate(invalid="ignore", divide="ignore"):
        sin_gamma = np.sqrt(1 - cos_gamma**2)
        boxes[:, 0, 0] = a
        boxes[:, 1, 0] = b * cos_gamma
        boxes[:, 1, 1] = b * sin_gamma
        boxes[:, 2, 0] = c * cos_beta
        boxes[:, 2, 1] = c * (cos_alpha - cos_beta * cos_gamma) / sin_gamma
        boxes[:, 2, 2] = np.sqrt(c**2 - boxes[:, 2, 0] ** 2 - boxes[:, 2, 1] ** 2)
    is_number = np.isfinite(lengths + angles).all(axis=1)  # a NaN stays, to be named
    has_valid_angles = ((angles > 0) & (angles < 180)).all(axis=1)
    is_possible = (lengths > 0).all(axis=1) & has_valid_angles & (boxes[:, 2, 2] > 0)
    boxes[is_number & ~is_possible] = 0.0
    return boxes
