"""Finding the atoms of one structure in another, by aligning their sequences."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcavars.io.topology.by_shape import (
    MOST_OF_CHAIN,
    SAME_IDENTITY,
    PairedChains,
    Regrouping,
    Shapes,
    regrouped,
    with_gaps_settled,
)
from pcavars.io.topology.chain_alignment import ChainAlignment, align_chains
from pcavars.io.topology.residues import (
    Polymer,
    Residue,
    free_monomers,
    polymers_of,
    residues_of,
    standard_residue_name,
)
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, listing, number_of, warn

# What all amino acids share, in atoms or in a coarse-grained bead.
_BACKBONE = ("N", "CA", "C", "O", "OXT", "CB", "H", "HA", "H1", "H2", "H3", "BB")
_PHOSPHATE = ("P", "OP1", "OP2")


class ChainMatch(NamedTuple):
    """A chain of the wanted atoms, and the chain that stands for it.

    Attributes:
        ours: The name of the wanted chain, or "#2" for the second if it has none.
        theirs: The name of its counterpart, likewise.
        n_residues: How many residues are paired.
        identity: The share of those that are the same amino acid or nucleotide.
        is_renumbered: Whether any has another number there.
    """

    ours: str
    theirs: str
    n_residues: int
    identity: float
    is_renumbered: bool

    def __str__(self) -> str:
        text = f"chain {self.theirs} stands for {self.ours}"
        text += f" ({number_of(self.n_residues, 'residue')}, {self.identity:.0%} identical"
        return text + (", numbered differently)" if self.is_renumbered else ")")


@dataclass(frozen=True, eq=False)
class AtomMatch:
    """Where some wanted atoms are in a structure, and what was inferred to find them.

    Attributes:
        rows: The row (N,) of each wanted atom in the structure's table, or -1 if it has no such atom.
        chains: Which chain stands for which.
        mutations: The paired residues that differ, as in "LYS 13 is ALA 15".
        is_regrouped: Whether the coordinates chose other copies of the chains than their names or order would.
    """

    rows: Ints
    chains: tuple[ChainMatch, ...]
    mutations: tuple[str, ...]
    is_regrouped: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to tell, since the residues and their numbers and named chains are the same."""
        is_renamed = any(chain.ours != chain.theirs and "#" not in chain.ours + chain.theirs for chain in self.chains)
        return not (self.mutations or is_renamed or any(chain.is_renumbered for chain in self.chains))

    def __str__(self) -> str:
        """Say what was inferred, as a clause for a message."""
        text = listing(self.chains) or "there is no chain, so the residues' names decide"
        if self.mutations:
            text += f"; {listing(self.mutations)}"
        return text


def match_atoms(
    wanted: Table,
    table: Table,
    name: str,
    *,
    wanted_positions: Floats | None = None,
    positions: Floats | None = None,
    needs_all: bool = False,
) -> AtomMatch:
    """Find the `wanted` atoms in the `table` of the structure `name`, whatever their numbers and chains are called.

    Chains are paired by their sequences, and copies of a chain by their names, or else in order, unless other copies
    clearly fit better. Of a mutated residue only the backbone and CB match. Ligands and ions are paired by their names.
    A warning tells of any match that rests on weak evidence or on a free choice. Raise if the two share nothing.

    Args:
        wanted: The N atoms to find: a whole structure, or any part of one.
        table: The M atoms of the structure. Of alternate locations the first counts.
        name: What messages call the structure.
        wanted_positions: Those (N, 3) of the wanted atoms in nm, in whole molecules, if they are known. They show the
            gaps in a chain whose numbers run on.
        positions: Those (M, 3) of the structure's atoms, likewise. With both, the shapes settle what the sequences
            leave open.
        needs_all: Whether to guess at a residue whose place is in doubt, which is otherwise left out.
    """
    our_residues = residues_of(wanted)
    their_residues = residues_of(table, with_water=any(residue.name == "HOH" for residue in our_residues))
    our_chains = polymers_of(our_residues, wanted_positions)
    their_chains = polymers_of(their_residues, positions)
    chosen, passed_over = _paired_chains(our_chains, their_chains)
    if our_chains and not chosen:
        raise _unrelated_error(our_chains, their_chains, name)

    regrouping = None
    if wanted_positions is not None and positions is not None:
        shapes = Shapes(wanted_positions, positions)
        if regrouping := regrouped(chosen, their_chains, shapes):
            _warn_of_regrouping(regrouping, chosen, name)
            chosen = regrouping.chains
        chosen = [with_gaps_settled(candidate, shapes) for candidate in chosen]
    if regrouping is None:
        _warn_of_spare_copies(chosen, passed_over, name)

    pairs = []
    for ours, theirs, alignment in chosen:
        _warn_of_doubts(ours, theirs, alignment, name, needs_all)
        left_out = () if needs_all else alignment.unsettled
        pairs += [(ours.residues[i], theirs.residues[j]) for i, j in alignment.pairs if i not in left_out]
    mutations = tuple(dict.fromkeys(f"{ours} is {theirs}" for ours, theirs in pairs if ours.name != theirs.name))
    partners = {(candidate.ours.name, candidate.theirs.name) for candidate in chosen}
    our_ligands = _ligands(our_residues, our_chains, [residue for residue, _ in pairs])
    their_ligands = _ligands(their_residues, their_chains, [residue for _, residue in pairs])
    for resname, copies in our_ligands.items():
        pairs += _paired_ligands(copies, their_ligands.get(resname, []), partners, name)
    if not pairs:
        raise PcavarsError(f"{name} has none of the residues {listing(our_residues)}. Is it another molecule?")

    rows = np.full(len(wanted), -1, np.int64)
    for our_residue, their_residue in pairs:
        for our_row, their_row in _paired_atoms(our_residue, their_residue):
            rows[our_row] = their_row
    return AtomMatch(rows, tuple(map(_chain_match, chosen)), mutations, regrouping is not None)


def _paired_chains(
    ours: list[Polymer], theirs: list[Polymer]
) -> tuple[list[PairedChains], list[tuple[Polymer, Polymer]]]:
    """Choose counterparts for our chains, in our order. Also list each with any chain that would have done as well.

    One file may have as one chain what the other has as several. So what a pairing leaves of a chain stays on offer.
    """
    chosen = _evident_pairs(ours, theirs)
    taken_chains = {chain for candidate in chosen for chain in (candidate.ours, candidate.theirs)}
    ours = [chain for chain in ours if chain not in taken_chains]
    theirs = [chain for chain in theirs if chain not in taken_chains]
    candidates = _candidates(ours, theirs)
    passed_over = []
    while candidates:
        best, equals = _best_candidate(candidates, is_only_chain=len(ours) == 1 and not chosen)
        chosen.append(best)
        passed_over += [(best.theirs, other) for other in equals]
        ours.remove(best.ours)
        theirs.remove(best.theirs)
        our_rest = _outside(best.ours, [i for i, _ in best.alignment.pairs])
        their_rest = _outside(best.theirs, [j for _, j in best.alignment.pairs])
        candidates = [other for other in candidates if other.ours is not best.ours and other.theirs is not best.theirs]
        candidates += _candidates(our_rest, theirs + their_rest) + _candidates(ours, their_rest)
        ours += our_rest
        theirs += their_rest
    return sorted(chosen, key=lambda candidate: candidate.ours.order), passed_over


def _warn_of_spare_copies(chosen: list[PairedChains], passed_over: list[tuple[Polymer, Polymer]], name: str) -> None:
    """Warn of unused copies in the structure `name`. `passed_over` has pairs of a chosen chain and an equal one."""
    used = {candidate.theirs.order for candidate in chosen}
    unused = [(best, other) for best, other in passed_over if other.order not in used]
    if unused:
        taken = listing(dict.fromkeys(_label(best) for best, _ in unused))
        spare = listing(dict.fromkeys(_label(other) for _, other in unused))
        are_named = all(other.name and other.name != best.name for best, other in unused)
        cure = "Choose another with --chain" if are_named else "For another, give a file with that chain alone"
        warn(f"{name} has several copies of a chain; using {taken}, and not {spare}. {cure}")


def _warn_of_regrouping(regrouping: Regrouping, rejected: list[PairedChains], name: str) -> None:
    """Say which chains of the structure `name` the coordinates chose, in place of the `rejected` ones."""
    ours = listing((_label(pair.ours) for pair in regrouping.chains), 12)
    taken = listing((_label(pair.theirs) for pair in regrouping.chains), 12)
    others = listing((_label(pair.theirs) for pair in rejected), 12)
    warn(
        f"{name}: its chains {taken} are taken for {ours}, since they fit far better than {others}: the worst chain "
        f"has an RMSD of {regrouping.misfit:.2f} nm, against {regrouping.rejected_misfit:.2f} nm"
    )


def _evident_pairs(ours: list[Polymer], theirs: list[Polymer]) -> list[PairedChains]:
    """Pair the chains that are nearly the same and have the same name; or, if no names agree, all of them in order.

    That spares a large assembly the comparison of each chain with each.
    """
    counts = Counter(chain.name for chain in theirs)
    by_name = {chain.name: chain for chain in theirs if chain.name and counts[chain.name] == 1}
    guesses = [(chain, by_name.pop(chain.name)) for chain in ours if chain.name in by_name]
    is_by_order = not guesses and len(ours) == len(theirs)
    if is_by_order:
        guesses = list(zip(ours, theirs, strict=True))
    pairs = []
    for our_chain, their_chain in guesses:
        alignment = align_chains(our_chain, their_chain)
        least = MOST_OF_CHAIN * max(len(our_chain), len(their_chain))
        if alignment is not None and alignment.identity >= 1 - SAME_IDENTITY and len(alignment.pairs) >= least:
            pairs.append(PairedChains(our_chain, their_chain, alignment))
        elif is_by_order:
            return []
    return pairs


def _candidates(ours: list[Polymer], theirs: list[Polymer]) -> list[PairedChains]:
    """Align each of our chains with each of theirs, and list the related pairs.

    What is left of a chain must account for most of a whole chain. Else a loop that one copy lacks would be taken
    from another copy.
    """
    candidates = []
    for our_chain in ours:
        for their_chain in theirs:
            is_rest = len(our_chain) < our_chain.whole_length or len(their_chain) < their_chain.whole_length
            least = MOST_OF_CHAIN * min(our_chain.whole_length, their_chain.whole_length) if is_rest else 1
            if min(len(our_chain), len(their_chain)) < least:
                continue
            alignment = align_chains(our_chain, their_chain)
            if alignment is not None and len(alignment.pairs) >= least:
                candidates.append(PairedChains(our_chain, their_chain, alignment))
    return candidates


def _best_candidate(candidates: list[PairedChains], is_only_chain: bool) -> tuple[PairedChains, list[Polymer]]:
    """Choose the next pair of chains. Also return the chains of theirs that would have done as well.

    Of the pairs that are about the most alike, one with equal names comes first, and then the first in order. For our
    only chain the fullest copy comes before the first.
    """
    most_paired = Counter[Polymer]()
    for candidate in candidates:
        most_paired[candidate.ours] = max(most_paired[candidate.ours], candidate.alignment.n_identical)
    extensive = [other for other in candidates if 2 * len(other.alignment.pairs) > most_paired[other.ours]]
    highest = max(other.alignment.identity for other in extensive)
    alike = [other for other in extensive if other.alignment.identity >= highest - SAME_IDENTITY]

    for candidate in alike:
        if candidate.ours.name and candidate.ours.name == candidate.theirs.name:
            return candidate, []
    best = min(alike, key=lambda other: (other.ours.order, other.theirs.order))
    if is_only_chain:
        best = max(alike, key=lambda other: (other.alignment.n_identical, -other.theirs.order))
    return best, [other.theirs for other in alike if other.ours is best.ours and other is not best]


def _outside(chain: Polymer, places: list[int]) -> list[Polymer]:
    """Return the stretches of a chain before and after all these places, where there are any."""
    stretches = [chain.stretch(0, min(places)), chain.stretch(max(places) + 1, len(chain))]
    return [stretch for stretch in stretches if len(stretch)]


def _ligands(residues: list[Residue], chains: list[Polymer], paired: list[Residue]) -> dict[str, list[Residue]]:
    """Group by name the residues that belong to no chain (ligands, ions, caps and water) and are not yet `paired`."""
    taken = set(map(id, paired))
    groups = defaultdict(list)
    for residue in [residue for residue in residues if not residue.letter] + free_monomers(chains):
        if id(residue) not in taken:
            groups[residue.name].append(residue)
    return groups


def _paired_ligands(
    ours: list[Residue], theirs: list[Residue], partners: set[tuple[str, str]], name: str
) -> list[tuple[Residue, Residue]]:
    """Pair the copies of one ligand: chain by chain if each has as many as its partner, and else all at once.

    `partners` are the names of the chains that stand for each other, and `name` is that of their structure.
    """
    partner_of = dict(sorted(partners))
    our_copies = _by_chain(ours)
    their_copies = _by_chain(theirs)
    offered = [their_copies.pop(partner_of[chain], []) if chain in partner_of else [] for chain in our_copies]
    if list(map(len, offered)) != list(map(len, our_copies.values())):
        return _paired_copies(ours, theirs, partners, name)
    pairs = []
    for copies, counterparts in zip(our_copies.values(), offered, strict=True):
        pairs += _paired_copies(copies, counterparts, partners, name)
    return pairs


def _by_chain(residues: list[Residue]) -> dict[str, list[Residue]]:
    """Group residues by the names of their chains."""
    groups = defaultdict(list)
    for residue in residues:
        groups[residue.chain].append(residue)
    return groups


def _paired_copies(
    ours: list[Residue], theirs: list[Residue], partners: set[tuple[str, str]], name: str
) -> list[tuple[Residue, Residue]]:
    """Pair the copies of one ligand by their numbers; or in order, with a warning, if both sides have equally many."""
    by_number = defaultdict(list)
    for copy in theirs:
        by_number[copy.number].append(copy)
    pairs = []
    for copy in ours:
        numbered = by_number[copy.number]
        in_partner = [other for other in numbered if (copy.chain, other.chain) in partners]
        choice = in_partner or [other for other in numbered if other.chain == copy.chain or not partners]
        if choice:
            pairs.append((copy, choice[0]))
            numbered.remove(choice[0])
    if len(pairs) == len(ours) or len(ours) != len(theirs):
        return pairs
    if len(ours) > 1 and ours[0].name not in ("ACE", "NME", "NH2"):
        warn(f"{name} has other numbers for its {len(ours)} copies of {ours[0].name}, so they are paired in order")
    return list(zip(ours, theirs, strict=True))


def _paired_atoms(ours: Residue, theirs: Residue) -> list[tuple[int, int]]:
    """Pair the rows of the atoms that two corresponding residues share."""
    if not ours.letter and len(ours.rows) == len(theirs.rows) == 1 and _is_ion(ours) and _is_ion(theirs):
        return list(zip(ours.rows.values(), theirs.rows.values(), strict=True))
    pairs = []
    for atom, row in ours.rows.items():
        if ours.letter != theirs.letter and not (atom in _BACKBONE or atom in _PHOSPHATE or "'" in atom):
            continue
        if atom not in theirs.rows and ours.letter:
            atom = _other_methylene_name(atom, ours, theirs)
        if atom in theirs.rows:
            pairs.append((row, theirs.rows[atom]))
    return pairs


def _is_ion(residue: Residue) -> bool:
    """Tell whether a residue's first atom is called as the residue is, in any force field's spelling."""
    return standard_residue_name(next(iter(residue.rows))) == residue.name


def _other_methylene_name(atom: str, ours: Residue, theirs: Residue) -> str:
    """Return what `theirs` calls a hydrogen of `ours`, where one numbers a CH2 group 1 and 2, and the other 2 and 3."""
    other = atom[:-1] + {"1": "3", "3": "1"}.get(atom[-1:], atom[-1:])
    is_on_carbon = "C" + atom[1:-1] in theirs.rows
    if atom.startswith("H") and len(atom) > 2 and is_on_carbon and other not in ours.rows:
        return other
    return atom


def _warn_of_doubts(ours: Polymer, theirs: Polymer, alignment: ChainAlignment, name: str, needs_all: bool) -> None:
    """Warn if the alignment of two chains in the structure `name` rests on few residues, or on a free choice.

    `needs_all` is as for `match_atoms`.
    """
    pairs = dict(alignment.pairs)
    if alignment.is_weak:
        taken = listing(f"{theirs.residues[j]} for {ours.residues[i]}" for i, j in pairs.items())
        warn(f"{name}: so few residues are weak evidence for a match. Check that it is right to take {taken}")
    if alignment.unsettled and needs_all:
        taken = listing(f"its {theirs.residues[pairs[i]]} for the CV's {ours.residues[i]}" for i in alignment.unsettled)
        warn(
            f"{name}: nothing settles on which side of a gap some residues belong. Check that it is right to take "
            f"{taken}, or build the CV without those residues"
        )
    elif alignment.unsettled:
        residues = listing(ours.residues[i] for i in alignment.unsettled)
        warn(f"{name} has no sure counterpart of {residues} (chain {_label(ours)}), beside a gap. That is left out")


def _chain_match(candidate: PairedChains) -> ChainMatch:
    """Sum up a pair of chains."""
    ours, theirs, alignment = candidate
    is_renumbered = any(ours.residues[i].number != theirs.residues[j].number for i, j in alignment.pairs)
    return ChainMatch(_label(ours), _label(theirs), len(alignment.pairs), alignment.identity, is_renumbered)


def _label(chain: Polymer) -> str:
    """Return a chain's name; or, if it has none, its place, as in "#2"."""
    return chain.name or f"#{chain.order + 1}"


def _unrelated_error(ours: list[Polymer], theirs: list[Polymer], name: str) -> PcavarsError:
    """Make the error for the structure `name`, none of whose chains matches any of ours."""
    expected = listing((residue for chain in ours for residue in chain.residues), 4)
    found = listing((residue for chain in theirs for residue in chain.residues), 4) or "no chain"
    return PcavarsError(
        f"{name} matches neither by its residue numbers nor by its sequence: expected {expected}; found {found}. "
        "It is another molecule, or these residues are too few to be recognised; in that case give them the same "
        "numbers in both"
    )
