"""Planning the order in which atoms are made whole.

PLUMED puts each atom at the image nearest the one before it. That fails between neighbours that can be over half a
box apart: the ends of two chains, or the two sides of a gap in the selection. A *walk* visits the wanted atoms in
order, with stepping stones in between that follow the chains and cross from one to another where they touch.
"""

from itertools import pairwise

import numpy as np

from pcavars.geometry.periodic import box_widths, minimum_image
from pcavars.support.aliases import Floats, Ints

_LINK = 1.0  # nm: consecutive atoms of one chain that lie closer are taken to be bonded, directly or not
_STRIDE = 0.4  # of the box's width: the longest stretch of chain in one step, safe even when pulled straight
_PADDING = 2.0  # nm: solvent that a box not yet known is assumed to add to the molecule's size


def plan_walk(positions: Floats, box: Floats | None, chains: Ints, wanted: Ints) -> Ints:
    """A walk through candidate atoms (n, 3), as rows of `positions`, that visits the ascending rows `wanted`.

    `chains` (n,) labels each candidate's chain. Without a box the positions must be whole.
    """
    width = float(np.ptp(positions, axis=0).max() + _PADDING if box is None else box_widths(box))
    pieces = close_pieces(positions, box, chains, min(_LINK, _STRIDE * width))
    contour = np.concatenate([[0.0], np.cumsum(_lengths(np.diff(positions, axis=0), box))])
    stride = _STRIDE * width
    unsafe = (np.diff(pieces[wanted]) != 0) | (np.diff(contour[wanted]) > stride)
    if not unsafe.any():
        return wanted
    contacts = _contacts(positions, box, pieces, root=pieces[wanted[0]])
    walk = [int(wanted[0])]
    for (start, end), needs_stones in zip(pairwise(wanted), unsafe, strict=True):
        if needs_stones:
            for leave, enter in _crossings(pieces[start], pieces[end], contacts, pieces):
                walk += [*_stones(walk[-1], leave, contour, stride), enter]
            walk += _stones(walk[-1], end, contour, stride)
        else:
            walk.append(int(end))
    return np.array(walk)


def close_pieces(positions: Floats, box: Floats | None, chains: Ints, link: float = _LINK) -> Ints:
    """A number for each atom (n, 3) that changes with the chain, and wherever the next atom is over a `link` away."""
    breaks = (_lengths(np.diff(positions, axis=0), box) > link) | (chains[1:] != chains[:-1])
    return np.concatenate([[0], np.cumsum(breaks)])


def _lengths(vectors: Floats, box: Floats | None) -> Floats:
    return np.linalg.norm(minimum_image(vectors[None], None if box is None else box[None])[0], axis=1)


def _stones(start: int, end: int, contour: Floats, stride: float) -> list[int]:
    """Stops along one piece of chain after `start`, up to and with `end`."""
    stones = []
    while start != end:
        if end > start:
            start = min(end, max(start + 1, int(np.searchsorted(contour, contour[start] + stride)) - 1))
        else:
            start = max(end, min(start - 1, int(np.searchsorted(contour, contour[start] - stride))))
        stones.append(int(start))
    return stones


def _contacts(positions: Floats, box: Floats | None, pieces: Ints, root: int) -> dict[int, tuple[int, int]]:
    """A minimum spanning tree of the pieces: for each but the root, its atom and the parent's atom that touch."""
    from scipy.spatial import KDTree

    if box is None:
        inside, shifts = positions, np.zeros((1, 3))
    else:
        inside = (positions @ np.linalg.inv(box) % 1) @ box
        shifts = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ box
    gap = np.full(len(positions), np.inf)
    nearest = np.zeros(len(positions), np.int64)
    outside = np.ones(len(positions), bool)
    contacts: dict[int, tuple[int, int]] = {}
    piece = root
    while True:
        members = np.flatnonzero(pieces == piece)
        outside[members] = False
        others = np.flatnonzero(outside)
        if not len(others):
            return contacts
        distances, images = KDTree((inside[members] + shifts[:, None]).reshape(-1, 3)).query(inside[others])
        # Pieces that touch as they are stored belong together, even if an image comes closer still.
        direct, partners = KDTree(positions[members]).query(positions[others], distance_upper_bound=_LINK)
        distances, images = (
            np.where(direct < _LINK, direct - _LINK, distances),
            np.where(direct < _LINK, partners, images),
        )
        closer = distances < gap[others]
        gap[others[closer]], nearest[others[closer]] = distances[closer], members[images[closer] % len(members)]
        atom = int(others[gap[others].argmin()])
        piece = int(pieces[atom])
        contacts[piece] = (atom, int(nearest[atom]))


def _crossings(start: int, end: int, contacts: dict[int, tuple[int, int]], pieces: Ints) -> list[tuple[int, int]]:
    """The contacts to cross from one piece to another, each as (atom left, atom entered)."""

    def to_root(piece: int) -> list[tuple[int, int]]:
        route = []
        while piece in contacts:
            route.append(contacts[piece])
            piece = int(pieces[route[-1][1]])
        return route

    up, down = to_root(int(start)), to_root(int(end))
    while up and down and up[-1] == down[-1]:
        del up[-1], down[-1]
    return up + [(parent, child) for child, parent in reversed(down)]
