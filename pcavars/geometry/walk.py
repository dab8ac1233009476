"""Planning the order in which atoms are made whole.

PLUMED puts each atom at the image nearest the one before it. That fails between neighbours that can be over half a
box apart: the ends of two chains, or the two sides of a gap in the selection. A *walk* visits the wanted atoms in
order, with stepping stones in between that follow the chains and cross from one to another where they touch.
"""

from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pcavars.geometry.periodic import box_widths, image_lengths
from pcavars.support.aliases import Floats, Ints

# For each piece of chain but the root: its atom, and the atom of its parent piece, that touch.
_ContactTree: TypeAlias = dict[int, tuple[int, int]]

_LINK = 1.0  # nm: consecutive atoms of one chain that lie closer are taken to be bonded, directly or not
_STRIDE = 0.4  # of the box's width: the longest stretch of chain in one step, safe even when pulled straight
_PADDING = 2.0  # nm: solvent that a box not yet known is assumed to add to the molecule's size


def plan_walk(positions: Floats, box: Floats | None, chains: Ints, wanted: Ints) -> Ints:
    """Return an order of atoms that visits the `wanted` ones in steps short enough to make them whole.

    Args:
        positions: (n, 3) in nm, of all atoms that the walk may use. Without a `box` they must be whole.
        box: (3, 3) in nm, or None.
        chains: (n,) a label for each atom's chain.
        wanted: ascending rows of `positions`. The result consists of such rows too, and may repeat some.
    """
    if box is None:
        width = float(np.ptp(positions, axis=0).max() + _PADDING)
    else:
        width = float(box_widths(box))
    stride = _STRIDE * width
    pieces = close_pieces(positions, box, chains, min(_LINK, stride))
    contour = np.concatenate([[0.0], np.cumsum(image_lengths(np.diff(positions, axis=0), box))])
    is_unsafe = (np.diff(pieces[wanted]) != 0) | (np.diff(contour[wanted]) > stride)
    if not is_unsafe.any():
        return wanted

    contacts = _contact_tree(positions, box, pieces, root=pieces[wanted[0]])
    walk = [int(wanted[0])]
    for (start, end), needs_stones in zip(pairwise(wanted), is_unsafe, strict=True):
        if not needs_stones:
            walk.append(int(end))
            continue
        for atom_left, atom_entered in _crossings(pieces[start], pieces[end], contacts, pieces):
            walk += _stops_along_chain(walk[-1], atom_left, contour, stride)
            walk.append(atom_entered)
        walk += _stops_along_chain(walk[-1], end, contour, stride)
    return np.array(walk)


def close_pieces(positions: Floats, box: Floats | None, chains: Ints, link: float = _LINK) -> Ints:
    """Divide atoms (n, 3) into unbroken pieces of chain, and return the number (n,) of each atom's piece.

    A piece ends where the label in `chains` (n,) changes, or where the next atom is over `link` nm away.
    """
    is_gap = image_lengths(np.diff(positions, axis=0), box) > link
    is_new_chain = chains[1:] != chains[:-1]
    return np.concatenate([[0], np.cumsum(is_gap | is_new_chain)])


def _stops_along_chain(start: int, end: int, contour: Floats, stride: float) -> list[int]:
    """Return the atoms at which to stop on the way along a chain, after the atom `start` and up to and with `end`.

    `contour` gives each atom's distance along the chain. Stops are neighbours, or at most `stride` apart along it.
    """
    stops = []
    atom = start
    while atom != end:
        if end > atom:
            farthest = int(np.searchsorted(contour, contour[atom] + stride)) - 1
            atom = min(end, max(atom + 1, farthest))
        else:
            farthest = int(np.searchsorted(contour, contour[atom] - stride))
            atom = max(end, min(atom - 1, farthest))
        stops.append(int(atom))
    return stops


def _contact_tree(positions: Floats, box: Floats | None, pieces: Ints, root: int) -> _ContactTree:
    """Join the pieces of chain in a minimum spanning tree, grown from the piece `root` by Prim's algorithm.

    `pieces` (n,) numbers the piece of each atom (n, 3). For each piece but the root, the result holds its atom and
    its parent's atom that are closest.
    """
    from scipy.spatial import KDTree

    if box is None:
        wrapped = positions
        cell_shifts = np.zeros((1, 3))
    else:
        wrapped = (positions @ np.linalg.inv(box) % 1) @ box
        cell_shifts = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ box
    gap_to_tree = np.full(len(positions), np.inf)
    nearest_in_tree = np.zeros(len(positions), np.int64)
    is_outside = np.ones(len(positions), bool)
    contacts: _ContactTree = {}
    piece = root
    while True:
        members = np.flatnonzero(pieces == piece)
        is_outside[members] = False
        others = np.flatnonzero(is_outside)
        if not len(others):
            return contacts

        member_images = (wrapped[members] + cell_shifts[:, None]).reshape(-1, 3)
        gaps, partners = KDTree(member_images).query(wrapped[others])
        # Pieces that touch as they are stored belong together, even if an image comes closer still.
        stored_gaps, stored_partners = KDTree(positions[members]).query(positions[others], distance_upper_bound=_LINK)
        touches_as_stored = stored_gaps < _LINK
        gaps = np.where(touches_as_stored, stored_gaps - _LINK, gaps)
        partners = np.where(touches_as_stored, stored_partners, partners)

        is_closer = gaps < gap_to_tree[others]
        gap_to_tree[others[is_closer]] = gaps[is_closer]
        nearest_in_tree[others[is_closer]] = members[partners[is_closer] % len(members)]
        atom = int(others[gap_to_tree[others].argmin()])
        piece = int(pieces[atom])
        contacts[piece] = (atom, int(nearest_in_tree[atom]))


def _crossings(start: int, end: int, contacts: _ContactTree, pieces: Ints) -> list[tuple[int, int]]:
    """Return the contacts to cross on the way from the piece `start` to the piece `end`, as (atom left, atom entered).

    `contacts` is the spanning tree of the pieces, and `pieces` numbers the piece of each atom.
    """
    up = _route_to_root(int(start), contacts, pieces)
    down = _route_to_root(int(end), contacts, pieces)
    while up and down and up[-1] == down[-1]:  # the part that both routes share
        up.pop()
        down.pop()
    return up + [(parent_atom, child_atom) for child_atom, parent_atom in reversed(down)]


def _route_to_root(piece: int, contacts: _ContactTree, pieces: Ints) -> list[tuple[int, int]]:
    """Return the contacts from a piece up to the root of their tree, as (child's atom, parent's atom).

    `pieces` numbers the piece of each atom.
    """
    route = []
    while piece in contacts:
        child_atom, parent_atom = contacts[piece]
        route.append((child_atom, parent_atom))
        piece = int(pieces[parent_atom])
    return route
