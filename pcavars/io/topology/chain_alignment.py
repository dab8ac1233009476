"""Which residues of one chain are which of another, and how good the evidence for that is."""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pcavars.io.topology.residues import UNKNOWN_LETTER, Polymer

Pairs: TypeAlias = list[tuple[int, int]]  # a place in our chain, and its counterpart in theirs

_HOLE = "."  # stands for a missing residue, and scores nothing against any letter
_NUCLEOTIDES = "acgtu"
_MOST_HOLES = 1000  # in one gap
# BLAST's gap costs for BLOSUM62, and the constants of its estimate of how often chance gives a score.
_GAP_OPENING = 12
_GAP_EXTENSION = 1
_LEAST_IDENTITY_SCORE = 4
_LAMBDA = 0.267
_KAPPA = 0.041
_CHANCE_OF_SAME_AMINO_ACID = 0.06
_CHANCE_OF_SAME_NUCLEOTIDE = 0.25
_STRONG_EVIDENCE = 1e-3  # matches as good that chance would give
_WEAK_EVIDENCE = 0.05
_BEYOND_A_TAG = 1e-16  # the usual tags for purification, which unrelated proteins share, reach 1e-10
_HIS_TAG = "HHHHHH"
_DOMAIN_LENGTH = 50  # residues
_MOST_CHANGES_AT_END = 3  # more residues that differ at a chain's end are taken for a tag


class ChainAlignment(NamedTuple):
    """The residues that two chains share.

    Attributes:
        pairs: The places of the paired residues, in the order of our chain.
        n_identical: How many pairs have the same letter.
        is_weak: Whether chance could well have given so good a match.
        unsettled: The places in our chain whose counterparts could as well be others.
    """

    pairs: Pairs
    n_identical: int
    is_weak: bool = False
    unsettled: tuple[int, ...] = ()

    @property
    def identity(self) -> float:
        """The share of the pairs that have the same letter."""
        return self.n_identical / len(self.pairs)


def align_chains(ours: Polymer, theirs: Polymer) -> ChainAlignment | None:
    """Pair the residues of two chains, or return None if nothing shows that they are related.

    Numbers count where the residues bear them out. Otherwise the sequences are aligned, with a hole for each missing
    residue: so a residue beside a gap stays on its own side, and scattered residues keep their spacing.
    """
    numbered = counted(_same_numbers(ours, theirs), ours, theirs)
    if numbered.n_identical == len(ours):
        return numbered
    if _letters(ours) == _letters(theirs) and (ours.missing == theirs.missing or _one_lacks_gaps(ours, theirs)):
        in_order = ChainAlignment([(place, place) for place in range(len(ours))], len(ours))
        is_scattered = any(ours.missing + theirs.missing)
        return in_order._replace(is_weak=is_scattered and _chance_of(in_order, ours) > _STRONG_EVIDENCE)

    aligned, by_chance = _by_sequence(ours, theirs)
    numbers_hold = numbered.n_identical == len(numbered.pairs) and _chance_of(numbered, ours) < _STRONG_EVIDENCE
    if numbers_hold and numbered.n_identical >= aligned.n_identical:
        return numbered
    if _shows_kinship(aligned, by_chance, ours, theirs):
        return aligned
    if aligned.n_identical == len(ours) and by_chance < _WEAK_EVIDENCE and not aligned.unsettled:
        return aligned._replace(is_weak=True)
    if numbers_hold:
        return numbered
    if numbered.pairs and numbered.identity >= 0.5 and len(numbered.pairs) >= min(len(ours), len(theirs)) / 2:
        return numbered._replace(is_weak=True)
    return None


def _shows_kinship(alignment: ChainAlignment, by_chance: float, ours: Polymer, theirs: Polymer) -> bool:
    """Tell whether an alignment, which chance would give `by_chance` times, shows that two chains are related.

    It must cover most of the shorter chain's residues, or half of them almost without change, or a whole domain.
    """
    are_tagged = _HIS_TAG in _letters(ours) and _HIS_TAG in _letters(theirs)
    if by_chance >= (_BEYOND_A_TAG if are_tagged else _STRONG_EVIDENCE):
        return False
    coverage = len(alignment.pairs) / min(len(ours), len(theirs))
    if coverage >= 0.7 or (coverage >= 0.5 and alignment.identity >= 0.9):
        return True
    return len(alignment.pairs) >= _DOMAIN_LENGTH and by_chance < _BEYOND_A_TAG


def _letters(chain: Polymer) -> str:
    """Return a chain's sequence, without its gaps."""
    return "".join(residue.letter for residue in chain.residues)


def _one_lacks_gaps(ours: Polymer, theirs: Polymer) -> bool:
    """Tell whether either chain shows no gap, as one that was numbered anew does not."""
    return not any(ours.missing) or not any(theirs.missing)


def _same_numbers(ours: Polymer, theirs: Polymer) -> Pairs:
    """Pair the residues of two chains that have the same number and insertion code."""
    their_places = {residue.number: place for place, residue in enumerate(theirs.residues)}
    numbers = [residue.number for residue in ours.residues]
    return [(place, their_places[number]) for place, number in enumerate(numbers) if number in their_places]


def counted(pairs: Pairs, ours: Polymer, theirs: Polymer) -> ChainAlignment:
    """Make the alignment of these pairs, with the count of those that have the same letter."""
    return ChainAlignment(pairs, sum(ours.residues[i].letter == theirs.residues[j].letter for i, j in pairs))


def _chance_of(alignment: ChainAlignment, chain: Polymer) -> float:
    """Return the chance that as many residues of this chain's kind are identical in one arbitrary placement."""
    if chain.residues[0].letter.islower():
        return _CHANCE_OF_SAME_NUCLEOTIDE**alignment.n_identical
    return _CHANCE_OF_SAME_AMINO_ACID**alignment.n_identical


def _by_sequence(ours: Polymer, theirs: Polymer) -> tuple[ChainAlignment, float]:
    """Align two chains by their sequences. Also return how many matches as good chance would give."""
    score, leftmost, rightmost = _best_pairs(ours, theirs, _MOST_HOLES)
    our_numbered, their_numbered = ours.as_numbered(), theirs.as_numbered()
    if our_numbered.missing + their_numbered.missing != ours.missing + theirs.missing:
        as_numbered = _best_pairs(our_numbered, their_numbered, _MOST_HOLES)
        if as_numbered[0] >= score + _LEAST_IDENTITY_SCORE:  # a periodic box breaks a chain too
            score, leftmost, rightmost = as_numbered
            ours, theirs = our_numbered, their_numbered
    if max(ours.missing + theirs.missing) > 1:  # a jump in the numbers need not be a gap of that length
        closed_up = _best_pairs(ours, theirs, 1)
        if closed_up[0] > score + _GAP_OPENING:
            score, leftmost, rightmost = closed_up

    same_numbers = set(_same_numbers(ours, theirs))
    pairs, other = sorted([leftmost, rightmost], key=lambda tied: (-len(same_numbers.intersection(tied)), tied))
    unsettled: tuple[int, ...] = ()
    if not same_numbers.issuperset(pairs):  # numbers that agree only up to a gap say nothing of its edge
        unsettled = tuple(place for place, _ in sorted(set(pairs) - set(other)))
    alignment = counted(_with_ends(pairs, ours, theirs), ours, theirs)._replace(unsettled=unsettled)

    by_chance = _KAPPA * (len(ours) + sum(ours.missing)) * len(theirs) * math.exp(-_LAMBDA * score)
    shifts = {theirs.residues[j].number[0] - ours.residues[i].number[0] for i, j in alignment.pairs}
    if alignment.n_identical == len(ours) and len(shifts) == 1:
        by_chance = min(by_chance, len(theirs) * _chance_of(alignment, ours))
    return alignment, by_chance


def _best_pairs(ours: Polymer, theirs: Polymer, most_holes: int) -> tuple[float, Pairs, Pairs]:
    """Return the best score of two chains with at most `most_holes` holes in a gap, and two pairings that reach it.

    The two differ where the sequences leave a choice.
    """
    our_text, our_places = _with_holes(ours, most_holes)
    their_text, their_places = _with_holes(theirs, most_holes)
    score, forwards = _aligned_letters(our_text, their_text)
    _, backwards = _aligned_letters(our_text[::-1], their_text[::-1])
    backwards = [(len(our_text) - 1 - i, len(their_text) - 1 - j) for i, j in reversed(backwards)]
    return (
        score,
        [(our_places[i], their_places[j]) for i, j in forwards],
        [(our_places[i], their_places[j]) for i, j in backwards],
    )


def _with_holes(chain: Polymer, most_holes: int) -> tuple[str, dict[int, int]]:
    """Write a chain's sequence with holes for missing residues. Also give the place in the chain of each letter."""
    alphabet = _aligner().substitution_matrix.alphabet
    letters: list[str] = []
    places = {}
    for place, (residue, n_missing) in enumerate(zip(chain.residues, chain.missing, strict=True)):
        letters += _HOLE * min(n_missing, most_holes)
        places[len(letters)] = place
        letters.append(residue.letter if residue.letter in alphabet else UNKNOWN_LETTER)
    return "".join(letters), places


@lru_cache(maxsize=256)  # an ensemble, and the copies of a chain, repeat a few sequences
def _aligned_letters(ours: str, theirs: str) -> tuple[float, Pairs]:
    """Return the score of the best local alignment of two sequences, and its pairs of places, without any holes."""
    alignments = _aligner().align(ours, theirs)
    if alignments.score <= 0:
        return 0.0, []
    pairs: Pairs = []
    for our_block, their_block in zip(*alignments[0].aligned.tolist(), strict=True):
        pairs += zip(range(*our_block), range(*their_block), strict=True)
    return alignments.score, [(i, j) for i, j in pairs if _HOLE not in (ours[i], theirs[j])]


def _with_ends(pairs: Pairs, ours: Polymer, theirs: Polymer) -> Pairs:
    """Add the mutated residues at both ends, which a local alignment leaves out."""
    if not pairs:
        return pairs
    return _beyond(pairs[0], -1, ours, theirs)[::-1] + pairs + _beyond(pairs[-1], 1, ours, theirs)


def _beyond(last: tuple[int, int], step: int, ours: Polymer, theirs: Polymer) -> Pairs:
    """Pair the residues past the `last` pair, in the direction `step`, that lie equally far from it in both chains.

    There are none if both chains go on for more than a few residues.
    """
    our_places = _places_by_distance(ours, last[0], step)
    their_places = _places_by_distance(theirs, last[1], step)
    if min(len(our_places), len(their_places)) > _MOST_CHANGES_AT_END:
        return []
    shift = theirs.residues[last[1]].number[0] - ours.residues[last[0]].number[0]
    pairs = []
    for count, (distance, place) in enumerate(our_places.items(), 1):
        counterpart = their_places.get(distance)
        if counterpart is None:
            continue
        is_unbroken = distance == count == abs(counterpart - last[1])
        keeps_numbering = theirs.residues[counterpart].number[0] - ours.residues[place].number[0] == shift
        if is_unbroken or (keeps_numbering and not _hides_gap(ours) and not _hides_gap(theirs)):
            pairs.append((place, counterpart))
    return pairs


def _hides_gap(chain: Polymer) -> bool:
    """Tell whether a chain has a gap across which its numbers just run on, so that the gap's length is unknown."""
    steps = np.diff([residue.number[0] for residue in chain.residues])
    return bool(((steps <= 1) & (np.array(chain.missing[1:]) > 0)).any())


def _places_by_distance(chain: Polymer, start: int, step: int) -> dict[int, int]:
    """Map the distance from place `start`, in residues with the missing ones, to each place in the direction `step`."""
    places = {}
    distance = 0
    for place in range(start + step, len(chain) if step > 0 else -1, step):
        distance += 1 + chain.missing[max(place, place - step)]
        places[distance] = place
    return places


@cache
def _aligner() -> Any:
    """Make Biopython's local aligner, with BLOSUM62 for amino acids, and scores of that scale for nucleotides."""
    from Bio.Align import PairwiseAligner, substitution_matrices

    blosum = substitution_matrices.load("BLOSUM62")
    n_amino = len(blosum.alphabet)
    size = n_amino + len(_NUCLEOTIDES) + 1
    scores = np.full((size, size), -6.0)
    np.fill_diagonal(scores, 4.0)
    scores[:n_amino, :n_amino] = np.array(blosum)
    scores[-1, :] = scores[:, -1] = 0.0
    matrix = substitution_matrices.Array(blosum.alphabet + _NUCLEOTIDES + _HOLE, dims=2, data=scores)
    return PairwiseAligner(
        mode="local", substitution_matrix=matrix, open_gap_score=-_GAP_OPENING, extend_gap_score=-_GAP_EXTENSION
    )
