"""What the coordinates settle where sequences cannot: which copy of a chain is which, and the residues beside a gap."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pcavars.geometry.superpose import best_rotations
from pcavars.io.topology.chain_alignment import ChainAlignment, Pairs, align_chains, counted
from pcavars.io.topology.residues import Polymer, Residue
from pcavars.support.aliases import Floats

SAME_IDENTITY = 0.1  # chains whose identities differ by less count as copies
MOST_OF_CHAIN = 0.7
# A pairing is clearly worse than another if its misfit is twice as large, and larger by this share of a chain's radius
# of gyration. A wrong copy lies about a diameter off, and a real motion between chains must not pass for that.
_CLEAR_LOSS = 0.5
_LEAST_FITTED = 6  # residues
_LOCAL_FIT = 30  # residues
_SHORT_RUN = 4  # residues, so few that a chance likeness can draw them across a gap
_SAME_PLACE = 0.4  # nm


class PairedChains(NamedTuple):
    """Two chains, or stretches of them, that may stand for each other, with their alignment."""

    ours: Polymer
    theirs: Polymer
    alignment: ChainAlignment


class Shapes(NamedTuple):
    """The positions in nm of the atoms in two tables: ours (N, 3) and theirs (M, 3)."""

    ours: Floats
    theirs: Floats

    def points(self, chains: PairedChains, pairs: Pairs) -> Floats:
        """Return both positions (n, 2, 3) of an atom, the C-alpha if possible, of each pair of residues sharing one."""
        shared = (_shared_atom(chains.ours.residues[i], chains.theirs.residues[j]) for i, j in pairs)
        rows = np.array([pair for pair in shared if pair], int).reshape(-1, 2)
        return np.stack([self.ours[rows[:, 0]], self.theirs[rows[:, 1]]], axis=1)


class Regrouping(NamedTuple):
    """A pairing of chains that the coordinates chose, with its misfit and that of the one it replaces, in nm."""

    chains: list[PairedChains]
    misfit: float
    rejected_misfit: float


def _shared_atom(ours: Residue, theirs: Residue) -> tuple[int, int] | None:
    """Return the rows of an atom that two residues have, the C-alpha if possible; or None if they share none."""
    for atom in ("CA", *ours.rows):
        if atom in ours.rows and atom in theirs.rows:
            return ours.rows[atom], theirs.rows[atom]
    return None


def _distances(points: Floats, fitted: Floats) -> Floats:
    """Return the distances (n,) within the pairs of `points` (n, 2, 3), after a fit on the pairs `fitted` (m, 2, 3)."""
    our_centre, their_centre = fitted.mean(axis=0)
    shares = np.full(len(fitted), 1 / len(fitted))
    rotation = best_rotations(fitted[:, 1] - their_centre, fitted[:, 0] - our_centre, shares)
    return np.linalg.norm((points[:, 1] - their_centre) @ rotation - (points[:, 0] - our_centre), axis=1)


def _misfit(by_chain: list[Floats]) -> float:
    """Return the largest RMSD in nm of any chain's pairs of points (n, 2, 3), after a fit on all chains."""
    points = np.concatenate(by_chain)
    squares = np.split(_distances(points, points) ** 2, np.cumsum(list(map(len, by_chain)))[:-1])
    return float(np.sqrt(max(map(np.mean, squares))))


def regrouped(chosen: list[PairedChains], theirs: list[Polymer], shapes: Shapes) -> Regrouping | None:
    """Pair our chains with other copies among `theirs`, if the `chosen` ones clearly fit worse. Else return None.

    Each copy of our longest chain is tried as a start. Of the pairings that fit about as well as the best, the one
    that keeps most of the chosen pairs is taken.
    """
    points = [shapes.points(pair, pair.alignment.pairs) for pair in chosen]
    if len(chosen) < 2 or not all(map(len, points)) or max(map(len, points)) < _LEAST_FITTED:
        return None
    longest = int(np.argmax([len(own) for own in points]))
    margin = _CLEAR_LOSS * np.sqrt(points[longest][:, 0].var(axis=0).sum())
    chosen_misfit = _misfit(points)
    if chosen_misfit <= margin:
        return None

    used = {pair.theirs.order for pair in chosen}
    offered = [pair.theirs for pair in chosen] + [chain for chain in theirs if chain.order not in used]
    offered.sort(key=lambda chain: chain.order)
    centres = np.array([own[:, 0].mean(axis=0) for own in points])
    outwards = np.argsort(np.linalg.norm(centres - centres[longest], axis=1), kind="stable")
    order = [longest, *(place for place in outwards if place != longest)]
    copies = [_copies(chosen[place], offered, shapes) for place in order]
    trials = [trial for start in copies[0] if (trial := _grown(start, copies[1:]))]

    least = min([chosen_misfit, *(misfit for _, misfit in trials)])
    if chosen_misfit <= max(least + margin, 2 * least):
        return None
    close = [trial for trial in trials if trial[1] <= least + margin]
    chains, misfit = max(close, key=lambda trial: _kept(chosen, trial[0]))
    return Regrouping(sorted(chains, key=lambda pair: pair.ours.order), misfit, chosen_misfit)


def _kept(chosen: list[PairedChains], trial: list[PairedChains]) -> tuple[int, list[bool]]:
    """Count the `chosen` pairs that a `trial` keeps. Also mark them, so that the earlier ones win a tie."""
    partners = {pair.ours: pair.theirs for pair in trial}
    is_kept = [partners[pair.ours] is pair.theirs for pair in chosen]
    return sum(is_kept), is_kept


class _Copy(NamedTuple):
    """A chain that could stand for one of ours, with the positions (n, 2, 3) of the pairs and their means (2, 3)."""

    chains: PairedChains
    points: Floats
    centres: Floats


def _copies(chosen: PairedChains, offered: list[Polymer], shapes: Shapes) -> list[_Copy]:
    """List the `offered` chains whose sequences suit our chain about as well as that of its `chosen` partner does."""
    copies = []
    for chain in offered:
        alignment = chosen.alignment if chain is chosen.theirs else align_chains(chosen.ours, chain)
        if alignment is None or alignment.identity < chosen.alignment.identity - SAME_IDENTITY:
            continue
        pair = PairedChains(chosen.ours, chain, alignment)
        points = shapes.points(pair, alignment.pairs)
        if len(points) and len(alignment.pairs) >= MOST_OF_CHAIN * len(chosen.alignment.pairs):
            copies.append(_Copy(pair, points, points.mean(axis=0)))
    return copies


def _grown(start: _Copy, further: list[list[_Copy]]) -> tuple[list[PairedChains], float] | None:
    """Add to `start`, from each `further` list, the free copy that lies nearest its place after a fit on those before.

    Return the pairing and its misfit in nm, or None if the copies run out.
    """
    chains = [start.chains]
    points = [start.points]
    for copies in further:
        taken = {pair.theirs for pair in chains}
        free = [copy for copy in copies if copy.chains.theirs not in taken]
        if not free:
            return None
        nearest = free[_distances(np.array([copy.centres for copy in free]), np.concatenate(points)).argmin()]
        chains.append(nearest.chains)
        points.append(nearest.points)
    return chains, _misfit(points)


def with_gaps_settled(chains: PairedChains, shapes: Shapes) -> PairedChains:
    """Place the residues beside gaps, for which the sequences are poor evidence, by a fit on their surroundings.

    Each takes the nearest of the partners that the sequence and the chain on either side suggest. If none is near, it
    counts as unsettled.
    """
    ours, theirs, alignment = chains
    doubtful = set(alignment.unsettled) | _torn_off(chains)
    if not doubtful:
        return chains
    sure = [pair for pair in alignment.pairs if pair[0] not in doubtful]
    anchors = shapes.points(chains, sure)
    if len(anchors) < _LEAST_FITTED:
        return chains

    partners = dict(sure)
    suggested = {i: j for i, j in alignment.pairs if i in doubtful}
    bounds = pairwise([-1, *partners, len(ours)])
    between = [range(start + 1, stop) for start, stop in bounds]
    for place in (place for places in between if not doubtful.isdisjoint(places) for place in places):
        before = max((pair for pair in partners.items() if pair[0] < place), default=(-1, -1))
        after = min((pair for pair in partners.items() if pair[0] > place), default=(len(ours), len(theirs)))
        options = [suggested[place]] if place in suggested else []
        options += [j + place - i for i, j in (before, after) if _run_on(chains, (i, j), place - i)]
        options = [other for other in options if before[1] < other < after[1]]
        nearest = _nearest(chains, shapes, anchors, place, options)
        if nearest is not None:
            partners[place] = nearest
    taken = set(partners.values())
    unsettled = {i: j for i, j in suggested.items() if i not in partners and j not in taken}
    settled = counted(sorted((partners | unsettled).items()), ours, theirs)
    return chains._replace(alignment=settled._replace(is_weak=alignment.is_weak, unsettled=tuple(unsettled)))


def _nearest(chains: PairedChains, shapes: Shapes, anchors: Floats, place: int, options: list[int]) -> int | None:
    """Return which of their places `options` coincides with our `place`, after a fit on the `anchors` (n, 2, 3) nearby.

    Return None if none does.
    """
    distances = {}
    for option in options:
        point = shapes.points(chains, [(place, option)])
        if len(point):
            nearby = np.argsort(np.linalg.norm(anchors[:, 0] - point[0, 0], axis=1))[:_LOCAL_FIT]
            distances[option] = _distances(point, anchors[nearby])[0]
    near = [option for option in distances if distances[option] < _SAME_PLACE]
    return min(near, key=distances.__getitem__, default=None)


def _run_on(chains: PairedChains, pair: tuple[int, int], steps: int) -> bool:
    """Tell whether both chains go on without a gap for so many `steps` from a `pair` of places; back, if negative."""
    return _is_unbroken(chains.ours, pair[0], steps) and _is_unbroken(chains.theirs, pair[1], steps)


def _is_unbroken(chain: Polymer, place: int, steps: int) -> bool:
    """Tell whether a chain goes on without a gap for so many `steps` from a `place`; backwards, if negative."""
    first, last = sorted((place, place + steps))
    return first >= 0 and last < len(chain) and not any(chain.missing[first + 1 : last + 1])


def _torn_off(chains: PairedChains) -> set[int]:
    """Return our places in the short runs of pairs that the alignment parts from a residue to which they are bonded."""
    pairs = chains.alignment.pairs
    runs = [[pairs[0][0]]]
    is_torn = [False]  # before each run
    for (i, j), (next_i, next_j) in pairwise(pairs):
        is_bonded_in_ours = next_i == i + 1 and _is_unbroken(chains.ours, i, 1)
        is_bonded_in_theirs = next_j == j + 1 and _is_unbroken(chains.theirs, j, 1)
        if not (is_bonded_in_ours and is_bonded_in_theirs):
            runs.append([])
            is_torn.append((is_bonded_in_ours or is_bonded_in_theirs) and next_i - i != next_j - j)
        runs[-1].append(next_i)
    ends = pairwise([*is_torn, False])
    return {
        place for run, torn in zip(runs, ends, strict=True) if len(run) <= _SHORT_RUN and any(torn) for place in run
    }
