"""Finding a variable's atoms in a trajectory or a structure."""

from collections import Counter
from typing import TypeAlias

import numpy as np

from pcavars.io.atoms import UNNAMED, Selection, describe
from pcavars.io.topology.residues import NO_RESIDUE, standard_atom_name, standard_letter, standard_residue_name
from pcavars.io.topology.sequences import match_atoms
from pcavars.support.aliases import Floats, Ints, Mask, Table
from pcavars.support.errors import PcavarsError, collected_warnings, listing, warn

_Names: TypeAlias = np.ndarray[tuple[int], np.dtype[np.str_]]
_AtomKey: TypeAlias = tuple[int, str, str]  # residue number, insertion code and name
_Candidates: TypeAlias = list[list[int]]  # for each wanted atom, the rows of a structure that could be it

_SAME_IN_ALL_FORCE_FIELDS = ("N", "CA", "CB", "CG")


class MissingAtomsError(PcavarsError):
    """A structure lacks some of the wanted atoms.

    Attributes:
        atoms: Their rows of the wanted table.
        structure: What messages call the structure.
    """

    atoms: Table
    structure: str


def by_position(selection: Selection, n_atoms: int, name: str, trusted: bool = False) -> Ints:
    """Return the indices of the selection's atoms and helpers in a file of `n_atoms` atoms, without using names.

    The file must hold the selection's system, or a known stripped form of it; else this raises, and calls the file
    `name`. With `trusted` (--match position), the atoms are taken to have kept their places, or to be all that it has.
    """
    indices = selection.indices
    system_size = selection.system_size
    if trusted and is_selection_alone(selection, n_atoms):
        return np.arange(n_atoms)
    if n_atoms != system_size and not trusted:
        for stripped_form in selection.stripped:
            if stripped_form[0] == n_atoms:
                return stripped_form[1:]
        if system_size:
            raise PcavarsError(
                f"{name} has {n_atoms} atoms, but the system has {system_size}, and stripping its solvent does not "
                "explain that. If it is of another system, give that one's topology: as the first file of "
                "'pcavars build', or as in 'pcavars project --topology'. Pass --match position if the atoms in use "
                "kept their places, or are all that it has"
            )
    if indices.max() >= n_atoms:
        raise PcavarsError(
            f"{name} has {n_atoms} atoms, but atom {indices.max() + 1} is needed. A serial is a position in the "
            "simulated system: use that system's trajectory"
        )
    return indices


def is_selection_alone(selection: Selection, n_atoms: int) -> bool:
    """Return whether `n_atoms` atoms are just as many as the selection, and too few to have it at its own indices."""
    return bool(n_atoms == len(selection) and n_atoms <= selection.indices.max())


def agreeing_names(ours: Table, theirs: Table, residues: bool = True) -> Mask:
    """Return for each pair of rows of two atom tables whether their names could be those of one atom.

    Residue names are compared too, unless `residues` is false. Placeholder names agree with all.
    """
    agrees = _standard_atom_names(ours).astype("U4") == _standard_atom_names(theirs).astype("U4")
    if residues:
        agrees &= _agreeing_residues(ours, theirs)
    return agrees | _either_unnamed(ours, theirs)


def _agreeing_residues(ours: Table, theirs: Table) -> Mask:
    """Return for each pair of rows of two atom tables whether their residues have the same name, or either has none."""
    has_no_residue = np.isin(ours["resname"], NO_RESIDUE) | np.isin(theirs["resname"], NO_RESIDUE)
    return has_no_residue | (_standard_residue_names(ours) == _standard_residue_names(theirs))


def has_other_residues(ours: Table, theirs: Table) -> bool:
    """Return whether some pair of rows of two atom tables lies in two different amino acids or nucleotides."""
    pairs = set(zip(_standard_residue_names(ours).tolist(), _standard_residue_names(theirs).tolist(), strict=True))
    return any(first != second and standard_letter(first) and standard_letter(second) for first, second in pairs)


def agreeing_elements(ours: Table, theirs: Table) -> bool:
    """Return whether two atom tables could be the same atoms in two force fields' spellings, such as 1HB for HB2."""
    our_initials = np.strings.lstrip(ours["name"], "0123456789").astype("U1")
    their_initials = np.strings.lstrip(theirs["name"], "0123456789").astype("U1")
    has_one_spelling = np.isin(ours["name"], _SAME_IN_ALL_FORCE_FIELDS)
    has_one_spelling &= np.isin(theirs["name"], _SAME_IN_ALL_FORCE_FIELDS)
    is_another_atom = has_one_spelling & (ours["name"] != theirs["name"])
    agrees = (our_initials == their_initials) & ~is_another_atom
    return bool((agrees | _either_unnamed(ours, theirs)).all())


def _either_unnamed(ours: Table, theirs: Table) -> Mask:
    """Return for each pair of rows of two atom tables whether either has the placeholder for a name."""
    return (ours["name"] == UNNAMED) | (theirs["name"] == UNNAMED)


def by_name(
    wanted: Table, table: Table, name: str, wanted_positions: Floats | None = None, positions: Floats | None = None
) -> Ints:
    """Return the row of each `wanted` atom in a structure's `table`: by its number and names, or else by the sequence.

    A warning says what the sequence was needed for. Raise, calling the structure `name`, if an atom is missing or
    ambiguous. The positions are as for `match_atoms`. Of alternate locations the first listed counts, so take out the
    less occupied ones before.
    """
    try:
        with collected_warnings() as remarks:
            rows = by_number(wanted, table, name)
    except PcavarsError:
        if np.isin(wanted["resname"], NO_RESIDUE).all() or np.isin(table["resname"], NO_RESIDUE).all():
            raise
    else:
        if not _other_copies_fit_better(wanted, table, wanted_positions, positions):
            for remark in remarks:
                warn(remark)
            return rows
    match = match_atoms(wanted, table, name, wanted_positions=wanted_positions, positions=positions, needs_all=True)
    if (match.rows < 0).any():
        inferred = "" if match.is_plain else f" (by the sequence, {match})"
        raise _missing_error(wanted, match.rows < 0, name, inferred)
    is_told = match.is_regrouped and not match.mutations and not any(chain.is_renumbered for chain in match.chains)
    if not match.is_plain and not is_told:
        warn(f"{name} is matched to the CV's residues by its sequence: {match}")
    return match.rows


def _other_copies_fit_better(
    wanted: Table, table: Table, wanted_positions: Floats | None, positions: Floats | None
) -> bool:
    """Tell whether other chains of `table` clearly fit the `wanted` atoms better than those of the same names do."""
    if wanted_positions is None or positions is None:
        return False
    if len(np.unique(wanted[["chain", "segid"]])) < 2 and len(set(_atom_keys(wanted))) == len(wanted):  # one chain
        return False
    try:
        with collected_warnings():
            return match_atoms(wanted, table, "", wanted_positions=wanted_positions, positions=positions).is_regrouped
    except PcavarsError:
        return False


def by_number(wanted: Table, table: Table, name: str) -> Ints:
    """Return the row of each `wanted` atom in a structure's `table`, by chain, residue number, insertion code and name.

    Raise, without a warning, if an atom is missing or ambiguous, or lies in a residue of another name. A ligand may
    have another name, with a warning.
    """
    with collected_warnings() as remarks:
        rows = _rows_by_number(wanted, table, name)
    differs = ~_agreeing_residues(wanted, table[rows])
    if differs.any():
        pairs = zip(wanted[differs], table[rows[differs]], strict=True)
        changes = dict.fromkeys(f"{ours['resname']} {ours['resid']} is {theirs['resname']}" for ours, theirs in pairs)
        names = _standard_residue_names(np.concatenate([wanted[differs], table[rows[differs]]]))
        if any(map(standard_letter, set(names.tolist()))):
            raise PcavarsError(f"{name} has other residues at the CV's numbers: {listing(changes)}")
        remarks.append(f"{name}: some residues have other names than the CV's: {listing(changes)}")
    for remark in remarks:
        warn(remark)
    return rows


def _missing_error(wanted: Table, is_missing: Mask, name: str, inferred: str = "") -> MissingAtomsError:
    """Make the error for the structure `name`, which lacks these `wanted` atoms. `inferred` says how it was matched."""
    missing = wanted[is_missing]
    error = MissingAtomsError(
        f"{name} lacks {len(missing)} of the {len(wanted)} atoms: {listing(map(describe, missing))}{inferred}. Build "
        "the model with this structure among its files, so that it uses only the atoms that all have; or add the "
        "missing atoms; or pass --match position if only the names differ"
    )
    error.atoms = missing
    error.structure = name
    return error


def _rows_by_number(wanted: Table, table: Table, name: str) -> Ints:
    """Return the row of `table` with each `wanted` atom's chain, number and name. Raise unless there is just one."""
    candidates = _with_same_number_and_name(wanted, table)
    candidates = [_first_location(rows, table) for rows in candidates]
    candidates = _in_own_chains(wanted, table, candidates, name)
    candidates = _in_own_residues(wanted, table, candidates)
    candidates = _paired_in_order(candidates)

    is_missing = np.array([not rows for rows in candidates])
    if is_missing.any():
        raise _missing_error(wanted, is_missing, name)
    matched = np.array([rows[0] for rows in candidates])
    is_taken_twice = np.bincount(matched)[matched] > 1
    has_several = np.array([len(rows) > 1 for rows in candidates])
    ambiguous = wanted[has_several | is_taken_twice]
    if len(ambiguous):
        raise PcavarsError(
            f"{name}: chain, residue and name do not single out {listing(map(describe, ambiguous))}. Give each chain "
            "its own identifier"
        )
    return matched


def _with_same_number_and_name(wanted: Table, table: Table) -> _Candidates:
    """Return for each `wanted` atom the rows of `table` that have its residue number, insertion code and atom name."""
    rows_in_wanted_residues = np.flatnonzero(np.isin(table["resid"], wanted["resid"]))
    rows_by_key: dict[_AtomKey, list[int]] = {}
    for row, key in zip(rows_in_wanted_residues.tolist(), _atom_keys(table[rows_in_wanted_residues]), strict=True):
        rows_by_key.setdefault(key, []).append(row)
    return [rows_by_key.get(key, []) for key in _atom_keys(wanted)]


def _first_location(rows: list[int], table: Table) -> list[int]:
    """Return those of these rows of an atom table that have the first's alternate location, if all have one."""
    if len(rows) < 2 or not all(table["altloc"][rows]):
        return rows
    locations = table["altloc"]
    return [row for row in rows if locations[row] == locations[rows[0]]]


def _in_own_chains(wanted: Table, table: Table, candidates: _Candidates, name: str) -> _Candidates:
    """Of each wanted atom's candidate rows of `table`, keep those in the chain that stands for the atom's own.

    If the wanted atoms are of several chains, that is the chain of the same name; and where either side has no names
    for them, all candidates stay, so that order decides. `name` is the structure's, for messages.
    """
    our_chains = wanted["chain"].tolist()
    their_chains = table["chain"]
    atoms_per_chain = Counter[str]()
    for rows in candidates:
        atoms_per_chain.update(dict.fromkeys(their_chains[rows].tolist(), 1))

    has_repeated_atoms = len(set(_atom_keys(wanted))) < len(wanted)
    if len(set(our_chains)) <= 1 and not has_repeated_atoms:
        return _in_one_chain(wanted, table, candidates, atoms_per_chain, name)
    if set(our_chains) == {""} or set(atoms_per_chain) <= {""}:
        return candidates
    if not set(our_chains) <= set(atoms_per_chain):
        raise PcavarsError(
            f"{name} has these atoms in the chains {listing(map(repr, atoms_per_chain))}, but "
            f"{listing(map(repr, dict.fromkeys(our_chains)))} are needed. Rename them"
        )
    return [_in_chain(rows, their_chains, chain) for rows, chain in zip(candidates, our_chains, strict=True)]


def _in_one_chain(
    wanted: Table, table: Table, candidates: _Candidates, atoms_per_chain: Counter[str], name: str
) -> _Candidates:
    """For wanted atoms that are all of one chain, keep the candidate rows of `table` in the chain that stands for it.

    That is the chain of the same name if it has most of the atoms, and else the first with the most of them.
    `atoms_per_chain` counts the wanted atoms that each chain of `table` has. `name` is the structure's, for a warning.
    """
    if not atoms_per_chain:
        return candidates
    our_chain = str(wanted["chain"][0])
    their_chains = table["chain"]
    most_atoms = max(atoms_per_chain.values())
    fullest = [chain for chain in dict.fromkeys(their_chains.tolist()) if atoms_per_chain[chain] == most_atoms]
    if our_chain == "" and most_atoms < len(wanted) and all(len(rows) == 1 for rows in candidates):
        return candidates  # chains that are numbered through, in a variable that did not name them

    if our_chain in fullest or (our_chain != "" and atoms_per_chain[our_chain] > len(wanted) / 2):
        chosen = our_chain
    else:
        chosen = fullest[0]
        if len(fullest) > 1:
            warn(f"{name} has the chains {listing(fullest)}; using {chosen}. Choose another with --chain, or select it")
    return [_in_chain(rows, their_chains, chosen) for rows in candidates]


def _in_chain(rows: list[int], chains: _Names, chain: str) -> list[int]:
    """Return those of the rows at which the column `chains` has this `chain`."""
    return [row for row in rows if chains[row] == chain]


def _in_own_residues(wanted: Table, table: Table, candidates: _Candidates) -> _Candidates:
    """Where a wanted atom has several candidate rows of `table`, keep those with its residue name, if any has it.

    A ligand or an ion may share its number with a residue.
    """
    narrowed = []
    for resname, rows in zip(wanted["resname"], candidates, strict=True):
        if len(rows) > 1:
            rows = [row for row in rows if table["resname"][row] == resname] or rows
        narrowed.append(rows)
    return narrowed


def _paired_in_order(candidates: _Candidates) -> _Candidates:
    """Where n wanted atoms have the same n candidate rows, as in copies of a chain without a name, give each one."""
    n_sharing = Counter(map(tuple, candidates))
    n_taken = Counter[tuple[int, ...]]()
    paired = []
    for rows in map(tuple, candidates):
        if len(rows) > 1 and n_sharing[rows] == len(rows):
            paired.append([rows[n_taken[rows]]])
            n_taken[rows] += 1
        else:
            paired.append(list(rows))
    return paired


def _atom_keys(table: Table) -> list[_AtomKey]:
    """Return the residue number, insertion code and standard name of each atom in a table."""
    names = _standard_atom_names(table).tolist()
    return list(zip(table["resid"].tolist(), table["icode"].tolist(), names, strict=True))


def _standard_atom_names(table: Table) -> _Names:
    """Return the atom names of a table, with force fields' own spellings (HN, OT1, CD of ILE) replaced by the PDB's."""
    letters = map(standard_letter, _standard_residue_names(table).tolist())
    return np.array(list(map(standard_atom_name, table["name"].tolist(), letters)), dtype="U8")


def _standard_residue_names(table: Table) -> _Names:
    """Return the residue names of a table in three letters, with protonation states (HSD, CYX) as the plain residue."""
    return np.array(list(map(standard_residue_name, table["resname"].tolist())), dtype="U8")
