"""Finding a variable's atoms in a trajectory or a structure."""

from collections import Counter

import numpy as np

from pcavars.io.atoms import UNNAMED, Selection, describe
from pcavars.support.aliases import Ints, Mask, Table
from pcavars.support.errors import PcavarsError, listing, warn

# Names that force fields give to protonation states and the like.
_RESIDUE_ALIASES = {
    alias: name
    for name, aliases in {
        "HIS": "HSD HSE HSP HID HIE HIP HISA HISB HISD HISE HISH HIS1",
        "CYS": "CYX CYM CYS2 CYSH",
        "ASP": "ASH ASPH ASPP",
        "GLU": "GLH GLUH GLUP",
        "LYS": "LYN LYSH LSN",
        "MET": "MSE",
    }.items()
    for alias in aliases.split()
}
_NO_RESIDUE = ("", "UNK", "RES")
_SAME_EVERYWHERE = ("N", "CA", "CB", "CG")
_Key = tuple[int, str, str]  # residue number, insertion code and name
_ATOM_ALIASES = {"HN": "H", "OT1": "O", "OC1": "O", "O1": "O", "OT2": "OXT", "OC2": "OXT", "O2": "OXT"}


def by_position(selection: Selection, n_atoms: int, name: str, trusted: bool = False) -> Ints:
    """Where the selection's atoms and helpers stand among `n_atoms`, if that can be known; else an error."""
    indices, size = selection.indices, selection.system_size
    if trusted and is_selection_alone(selection, n_atoms):
        return np.arange(n_atoms)
    if n_atoms != size and not trusted:
        for row in selection.stripped:
            if row[0] == n_atoms:
                return row[1:]
    if size and n_atoms != size and not trusted:
        raise PcavarsError(
            f"{name} has {n_atoms} atoms, but the system has {size}, and stripping its solvent does not explain that. "
            "If it is of another system, give that one's topology: as the first file of 'pcavars build', or as in "
            "'pcavars project --topology'. Pass --match position if the atoms in use kept their places, or are all "
            "that it has"
        )
    if indices.max() >= n_atoms:
        raise PcavarsError(
            f"{name} has {n_atoms} atoms, but atom {indices.max() + 1} is needed. A serial is a position in the "
            "simulated system: use that system's trajectory"
        )
    return indices


def is_selection_alone(selection: Selection, n_atoms: int) -> bool:
    """Whether this many atoms are as many as the selection, and too few to have it in its places."""
    return bool(n_atoms == len(selection) <= selection.indices.max())


def agreeing_names(ours: Table, theirs: Table, residues: bool = True) -> Mask:
    """For each pair of rows, whether they could be one atom. Placeholder names agree with all."""
    no_residue = np.isin(ours["resname"], _NO_RESIDUE) | np.isin(theirs["resname"], _NO_RESIDUE) | (not residues)
    same_residue = no_residue | (_residue_names(ours) == _residue_names(theirs))
    return _unnamed(ours, theirs) | (
        same_residue & (_atom_names(ours).astype("U4") == _atom_names(theirs).astype("U4"))
    )


def agreeing_elements(ours: Table, theirs: Table) -> bool:
    """Whether the names could be the same atoms' in another force field's spelling, such as 1HB for HB2."""
    first, second = (np.strings.lstrip(table["name"], "0123456789").astype("U1") for table in (ours, theirs))
    heavy = (first != "H") & np.isin(ours["name"], _SAME_EVERYWHERE) & np.isin(theirs["name"], _SAME_EVERYWHERE)
    return bool((_unnamed(ours, theirs) | ((first == second) & (~heavy | (ours["name"] == theirs["name"])))).all())


def _unnamed(ours: Table, theirs: Table) -> Mask:
    return (ours["name"] == UNNAMED) | (theirs["name"] == UNNAMED)


def by_name(wanted: Table, table: Table, name: str) -> Ints:
    """The rows of a structure's `table` that have the chain, residue number, insertion code and name of `wanted`.

    Of alternate locations the first listed counts, so take out the less occupied ones before.
    """
    rows: dict[_Key, list[int]] = {}
    for row, key in zip(*_near(wanted, table), strict=True):
        rows.setdefault(key, []).append(row)
    found = [rows.get(key, []) for key in _keys(wanted)]
    for slot, candidates in enumerate(found):
        if len(candidates) > 1 and all(table["altloc"][candidates]):
            found[slot] = [row for row in candidates if table["altloc"][row] == table["altloc"][candidates[0]]]
    found = _in_own_chains(wanted, table, found, name)
    for slot, candidates in enumerate(found):
        if len(candidates) > 1:  # a ligand or an ion may share a number with a residue
            found[slot] = [row for row in candidates if table["resname"][row] == wanted["resname"][slot]] or candidates
    found = _in_their_order(found)
    missing = [describe(atom) for atom, candidates in zip(wanted, found, strict=True) if not candidates]
    if missing and (in_order := _by_sequence(wanted, table)) is not None:  # a .tpr numbers its chains on
        return in_order
    if missing:
        raise PcavarsError(
            f"{name} lacks {len(missing)} of the {len(wanted)} atoms: {listing(missing)}. Model the missing atoms, "
            "build the CV without them, or pass --match position if only the names differ"
        )
    matched = np.array([candidates[0] for candidates in found])
    shared = np.bincount(matched)[matched] > 1
    doubtful = [
        describe(atom) for atom, hits, twice in zip(wanted, found, shared, strict=True) if len(hits) > 1 or twice
    ]
    if doubtful:
        raise PcavarsError(
            f"{name}: chain, residue and name do not single out {listing(doubtful)}. Give each chain its own identifier"
        )
    differs = _residue_names(table[matched]) != _residue_names(wanted)
    if differs.any():
        pairs = zip(wanted[differs], table[matched[differs]], strict=True)
        changes = listing(
            dict.fromkeys(f"{atom['resname']} {atom['resid']} is {other['resname']}" for atom, other in pairs)
        )
        if differs.mean() > 0.5 and (wanted["resname"] != "UNK").all():
            raise PcavarsError(
                f"{name} is numbered differently, or is another molecule: {changes}. Renumber its residues"
            )
        warn(f"{name}: some residues differ from the CV's: {changes}")
    return matched


def _by_sequence(wanted: Table, table: Table) -> Ints | None:
    """The rows that have the names of `wanted`, if they are just these, in this order, whatever their numbers."""
    ours, theirs = (np.strings.add(np.strings.add(_residue_names(t), " "), _atom_names(t)) for t in (wanted, table))
    rows = np.flatnonzero(np.isin(theirs, ours))
    return rows if np.array_equal(theirs[rows], ours) and not np.isin(wanted["resname"], _NO_RESIDUE).any() else None


def _keys(table: Table) -> list[_Key]:
    return list(zip(table["resid"].tolist(), table["icode"].tolist(), _atom_names(table).tolist(), strict=True))


def _near(wanted: Table, table: Table) -> tuple[list[int], list[_Key]]:
    """The rows with one of the wanted residue numbers, and their keys."""
    rows = np.flatnonzero(np.isin(table["resid"], wanted["resid"]))
    return rows.tolist(), _keys(table[rows])


def _in_own_chains(wanted: Table, table: Table, found: list[list[int]], name: str) -> list[list[int]]:
    """Keep the candidates in the chain that stands for each atom's own.

    That is the chain of the same name, if it has any of the atoms. A variable's only chain may go by another name,
    and is then the first with the most of them. Where either side has no names for its several chains, order decides.
    """
    ours, labels = wanted["chain"].tolist(), table["chain"]
    hits = Counter(chain for rows in found for chain in dict.fromkeys(labels[rows].tolist()))
    is_several = len(set(_keys(wanted))) < len(wanted)
    if len(set(ours)) > 1 or is_several:
        if set(ours) == {""} or set(hits) <= {""}:
            return found
        if not set(ours) <= set(hits):
            raise PcavarsError(
                f"{name} has these atoms in the chains {listing(map(repr, hits))}, but "
                f"{listing(map(repr, dict.fromkeys(ours)))} are needed. Rename them"
            )
        return [[row for row in rows if labels[row] == chain] for rows, chain in zip(found, ours, strict=True)]
    fullest = [chain for chain in dict.fromkeys(labels.tolist()) if hits[chain] == max(hits.values(), default=-1)]
    if not fullest:
        return found
    if ours[0] == "" and hits[fullest[0]] < len(wanted) and all(len(rows) == 1 for rows in found):
        return found  # chains that are numbered through, in a variable that did not name them
    is_own = ours[0] in fullest or (ours[0] != "" and hits[ours[0]] > len(wanted) / 2)
    if not is_own and len(fullest) > 1:
        warn(f"{name} has the chains {listing(fullest)}; using {fullest[0]}. Choose another with --chain, or select it")
    return [[row for row in rows if labels[row] == (ours[0] if is_own else fullest[0])] for rows in found]


def _in_their_order(found: list[list[int]]) -> list[list[int]]:
    """Where n atoms have the same n candidates, as in copies of a chain without a name, pair them in order."""
    sharing, taken = Counter(map(tuple, found)), Counter[tuple[int, ...]]()
    paired = []
    for rows in map(tuple, found):
        paired.append([rows[taken[rows]]] if sharing[rows] == len(rows) > 1 else list(rows))
        taken[rows] += 1
    return paired


def _atom_names(table: Table) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    names = np.array([_ATOM_ALIASES.get(name, name) for name in table["name"].tolist()], dtype="U8")
    return np.where((table["resname"] == "ILE") & (names == "CD"), "CD1", names)


def _residue_names(table: Table) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    return np.array([_RESIDUE_ALIASES.get(name, name[:3]) for name in table["resname"].tolist()], dtype="U8")
