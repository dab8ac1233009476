"""Limiting a model to the atoms that all structures and systems have, and saying which were left out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.estimators.pool import Pool
from pcavars.cv.features.requests import Dihedrals
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints, Mask, Table
from pcavars.support.errors import PcavarsError, listing, number_of

LEFT_OUT = "Left out"  # how each remark on that begins
_LINKS = (("C", "N"), ("O3'", "P"))  # the bonds between the residues of a chain
_LONGEST_LINK = 0.25  # nm
_MOST_RANGES = 30
_MOST_LINES = 16


class LimitedTopology(Topology):
    """A topology whose selections pass over the atoms with the indices `excluded`."""

    def __init__(self, whole: Topology, excluded: Ints, reason: str) -> None:
        vars(self).update(vars(whole))
        self._whole = whole
        self._excluded = excluded
        self._reason = reason

    def select(self, choice: Any, within: Any = None) -> Ints:
        """Return the atoms that the user means, less the excluded ones. Raise if none is left."""
        return self.limited(self._whole.select(choice, within))

    def limited(self, indices: Ints) -> Ints:
        """Return these atom indices without the excluded ones. Raise if none is left."""
        kept = indices[~np.isin(indices, self._excluded)]
        if not len(kept):
            atoms = listing(map(describe, self.table(indices)), 3)
            raise PcavarsError(f"of the atoms {atoms} in {self.name}, none is left: {self._reason}")
        return kept


def why_lacking(pool: Pool, atoms: Ints) -> str:
    """Say which files lack any of these atoms, those that lack most first, and what to do about it."""
    counts = {name: int(np.isin(lacking, atoms).sum()) for name, lacking in pool.lacking().items()}
    files = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    lacks = listing(f"{name} lacks {counts[name]}" for name in files)
    return f"of the {len(atoms)} atoms asked for, {lacks}. Leave such files out, or choose other atoms"


def with_common_torsions(
    requests: Sequence[Any], space: Internal, pool: Pool, missing: Ints
) -> tuple[list[Any], list[str]]:
    """Replace the requests for dihedrals by one that lists those torsions of `space` that all members have.

    A member lacks a torsion if it lacks one of its atoms, which are then `missing`, or if its chain is broken or has
    an insertion there. Also return a remark on each file that has such a place.
    """
    table = space.selection.table
    torsions = table[space.part(TorsionAngles).quadruples]
    if not len(torsions) or not pool.has_foreign_members:
        return list(requests), []
    torsions = torsions[~np.isin(torsions["index"], missing).any(axis=1)]
    is_link = np.zeros((len(torsions), 3), bool)
    for tail, head in _LINKS:
        is_link |= (torsions["name"][:, :-1] == tail) & (torsions["name"][:, 1:] == head)

    remarks = []
    is_intact = np.ones(len(torsions), bool)
    if is_link.any():
        atoms = np.unique(torsions["index"])
        rows = np.searchsorted(atoms, torsions["index"])
        for name, frame in pool.foreign_frames(atoms):
            bonds = np.diff(frame.positions[0][rows], axis=1).reshape(1, -1, 3)
            lengths = np.linalg.norm(minimum_image(bonds, frame.boxes)[0], axis=1).reshape(-1, 3)
            is_broken = is_link & (lengths > _LONGEST_LINK)
            is_intact &= ~is_broken.any(axis=1)
            if is_broken.any():
                places = listing(dict.fromkeys(torsions[:, :-1][is_broken]["resid"].tolist()))
                remarks.append(
                    f"{LEFT_OUT} the torsions across a break or an insertion in {name}, after residue {places}"
                )
    if not is_intact.any():
        reasons = remarks or [why_lacking(pool, table["index"])]
        raise PcavarsError(f"no dihedral is in all structures and systems: {reasons[0]}")
    others = [request for request in requests if not isinstance(request, Dihedrals)]
    return [*others, Dihedrals(torsions["index"][is_intact])], remarks


def left_out_lines(pool: Pool) -> list[str]:
    """Say how many atoms were left out, and which: a line for each set of files that lack the same ones."""
    lacking = {name: atoms for name, atoms in pool.lacking().items() if len(atoms)}
    if not lacking:
        return []
    files_by_atoms: dict[tuple[int, ...], list[str]] = {}
    for name, atoms in sorted(lacking.items(), key=lambda pair: -len(pair[1])):
        files_by_atoms.setdefault(tuple(atoms.tolist()), []).append(name)
    n_missing = len(set().union(*files_by_atoms))
    first = Path(pool.topology.name).name
    lines = [f"{LEFT_OUT} {n_missing} of {number_of(len(pool.wanted), 'atom')}, by the residue numbers of {first}:"]
    table = pool.topology.table(pool.wanted)
    for indices, files in files_by_atoms.items():
        verb = "lacks" if len(files) == 1 else "lack"
        lines.append(f"  {listing(files)} {verb} {residues_in_words(table, np.isin(pool.wanted, indices))}")
    return lines


def residues_in_words(table: Table, is_marked: Mask) -> str:
    """Name the residues of the marked atoms of a table, as in "residues 1-3, 8 and some atoms of residue 12"."""
    keys = table[["chain", "resid", "icode"]]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    is_whole = np.logical_and.reduceat(is_marked, starts)
    is_partial = np.logical_or.reduceat(is_marked, starts) & ~is_whole
    phrases = []
    if is_whole.any():
        phrases.append(_ranges(table[starts], is_whole))
    if is_partial.any():
        phrases.append(f"some atoms of {_ranges(table[starts], is_partial)}")
    return " and ".join(phrases)


def _ranges(residues: Table, is_marked: Mask) -> str:
    """Name the marked ones of these residues (a row for each) as ranges, with their chains if there are several."""
    is_next = (residues["chain"][1:] == residues["chain"][:-1]) & np.isin(np.diff(residues["resid"]), (0, 1))
    continues = is_next & is_marked[1:] & is_marked[:-1]
    firsts = residues[is_marked & ~np.append(False, continues)]
    lasts = residues[is_marked & ~np.append(continues, False)]
    has_chains = len(set(residues["chain"].tolist())) > 1
    ranges = []
    for first, last in zip(firsts, lasts, strict=True):
        text = "-".join(dict.fromkeys(f"{end['resid']}{end['icode']}" for end in (first, last)))
        ranges.append(f"{first['chain']}:{text}" if has_chains else text)
    noun = "residue" if is_marked.sum() == 1 else "residues"
    return f"{noun} {listing(ranges, _MOST_RANGES)}"


def first_lines_of(lines: Sequence[str]) -> list[str]:
    """Return the first lines of a remark on many files, and then one that counts the others."""
    if len(lines) <= _MOST_LINES:
        return list(lines)
    return [*lines[: _MOST_LINES - 1], f"  and {len(lines) - _MOST_LINES + 1} more such lines, which the report has"]


def inference_lines(pool: Pool) -> list[str]:
    """Say which files were matched by sequence, which of their residues differ, and which have alternate locations."""
    foreign = {pool.name(member): member for member in pool.members if member.is_foreign}
    if not foreign:
        return []
    lines = [f"Matched by sequence to {pool.topology.name}, whose atom numbers the model has: {listing(foreign)}."]
    lines += [f"  in {name}, {listing(member.mutations, 4)}" for name, member in foreign.items() if member.mutations]
    with_alternates = [name for name, member in foreign.items() if member.has_alternates]
    if with_alternates:
        lines.append(f"Of the alternate locations in {listing(with_alternates)}, the most occupied were used.")
    return lines
