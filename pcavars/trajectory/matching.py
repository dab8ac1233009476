"""Finding a variable's atoms in a trajectory or a structure."""

import numpy as np

from pcavars.core.atoms import UNNAMED, Selection, describe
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
            "Use the trajectory of this system, or pass --match position if the atoms in use kept their "
            "places, or are all that it has"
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


def same_names(selection: Selection, table: Table) -> bool:
    """Whether a structure has the selection's atoms at their own positions, or no names to tell by."""
    try:
        found = table[by_position(selection, len(table), "")[: len(selection)]]
    except PcavarsError:
        return False
    return bool(agreeing_names(selection.table, found).mean() >= (0.9 if selection.system_size else 1))


def agreeing_names(ours: Table, theirs: Table) -> Mask:
    """For each pair of rows, whether they could be one atom. Placeholder names agree with all."""
    unnamed = (ours["name"] == UNNAMED) | (theirs["name"] == UNNAMED)
    no_residue = np.isin(ours["resname"], ("", "UNK", "RES")) | np.isin(theirs["resname"], ("", "UNK", "RES"))
    same_residue = no_residue | (_residue_names(ours) == _residue_names(theirs))
    return unnamed | (same_residue & (_atom_names(ours).astype("U4") == _atom_names(theirs).astype("U4")))


def by_name(wanted: Table, table: Table, name: str) -> Ints:
    """The rows of a structure's `table` that have the chain, residue number, insertion code and name of `wanted`."""
    chains = _chain_map(wanted, table, name)
    rows: dict[tuple[str, int, str, str], list[int]] = {}
    for row, key in enumerate(_keys(table, table["chain"].tolist())):
        rows.setdefault(key, []).append(row)
    found = [rows.get(key, []) for key in _keys(wanted, [chains[chain] for chain in wanted["chain"].tolist()])]
    for slot, candidates in enumerate(found):
        if len(candidates) > 1:  # a ligand or an ion may share a number with a residue
            found[slot] = [row for row in candidates if table["resname"][row] == wanted["resname"][slot]] or candidates
    missing = [describe(atom) for atom, candidates in zip(wanted, found, strict=True) if not candidates]
    if missing:
        raise PcavarsError(
            f"{name} lacks {len(missing)} of the {len(wanted)} atoms: {listing(missing)}. Model the missing atoms, "
            "build the variable without them, or pass --match position if only the names differ"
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
        warn(f"{name}: some residues differ from the variable's: {changes}")
    return matched


def _keys(table: Table, chains: list[str]) -> list[tuple[str, int, str, str]]:
    return list(zip(chains, table["resid"].tolist(), table["icode"].tolist(), _atom_names(table).tolist(), strict=True))


def _atom_names(table: Table) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    names = np.array([_ATOM_ALIASES.get(name, name) for name in table["name"].tolist()], dtype="U8")
    return np.where((table["resname"] == "ILE") & (names == "CD"), "CD1", names)


def _residue_names(table: Table) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    return np.array([_RESIDUE_ALIASES.get(name, name[:3]) for name in table["resname"].tolist()], dtype="U8")


def _chain_map(wanted: Table, table: Table, name: str) -> dict[str, str]:
    """The structure's chain for each of the variable's: the same letter, or the first chain for a lone one."""
    ours, theirs = (list(dict.fromkeys(atoms["chain"].tolist())) for atoms in (wanted, table))
    if set(ours) <= set(theirs):
        return {chain: chain for chain in ours}
    if len(ours) > 1:
        raise PcavarsError(
            f"{name} has the chains {listing(map(repr, theirs))}, but {listing(map(repr, ours))} are needed. "
            "Rename them"
        )
    if len(theirs) > 1:
        warn(f"{name} has the chains {listing(theirs)}; using {theirs[0]}. Choose another with --chain")
    return {ours[0]: theirs[0]}
