"""Masses for a topology that has none: from elements and names, where those can be believed."""

import re
from typing import Any

import numpy as np

from pcavars.io.atoms import describe
from pcavars.io.formats.text import format_suffix
from pcavars.support.aliases import Floats, Mask, Table
from pcavars.support.errors import PcavarsError, listing, third_party, warn

_ORGANIC = "HCNOSP"
# Beads of Martini and SIRAH, virtual sites of GROMACS and of water models, lone pairs and Drude particles.
_NO_ATOM = re.compile(r"BB\d?|SC\d|G[CNO]|B[A-Z]+\d?|M[CN][A-Z]*\d|MW\d?|EPW?\d?|LP\w*|D[CNOS]\w*")
_TWO_LETTERS = ("CL", "BR", "SE", "FE", "ZN", "MG", "MN", "CU", "SI")
_SUFFIXES_WITH_MASSES = (".tpr", ".psf", ".prmtop", ".parm7", ".top", ".itp", ".data", ".dms", ".gsd")
_CURE = "Use a topology with masses (.tpr, .psf, .prmtop)"


def has_own_masses(atoms: Any, is_users: bool) -> bool:
    """Whether they have masses from their file or from the user, and not MDAnalysis's guess by their types.

    MDAnalysis guesses only in a Universe that the user has made, and has no public way to say that it did.
    """
    if not hasattr(atoms, "masses"):
        return False
    if not is_users or format_suffix(str(atoms.universe.filename or "")) in _SUFFIXES_WITH_MASSES:
        return True
    symbols = [getattr(atoms, name) for name in ("types", "elements") if hasattr(atoms, name)]
    return not any(np.allclose(np.nan_to_num(atoms.masses), _masses_of(list(column))) for column in symbols)


def guessed_masses(atoms: Any, table: Table, name: str) -> Floats:
    """For an AtomGroup and its `table`, in u. Zero where nothing tells."""
    has_residues = hasattr(atoms, "resnames") and hasattr(atoms, "names")
    standard, alone = _kinds_of_residue(atoms)
    _refuse_other_particles(table, standard, name)
    symbols, doubts = [], []
    for atom, is_standard, is_alone in zip(table, standard, alone, strict=True):
        symbol, is_sure = _element(atom, is_standard, is_alone)
        symbols.append(symbol)
        doubts += [] if is_sure else [f"{describe(atom)} as {symbol.capitalize()}"]
    if doubts:
        warn(f"{name} has no masses, and these are guesses: {listing(doubts)}. {_CURE} if one is wrong")
    if has_residues and _has_united_atoms(atoms[standard].residues.atoms):
        warn(f"{name} has no masses, and its carbons lack hydrogens. United atoms weigh more than the guess. {_CURE}")
    return _masses_of(symbols)


def element_symbols(atoms: Any, table: Table) -> list[str]:
    """In capitals; empty for an ion, and for a particle that is no atom."""
    return [
        ""
        if is_alone or re.fullmatch(r"MW\d?|EPW?\d?|LP\w*|OM", atom["name"])
        else _element(atom, is_standard, False)[0]
        for atom, is_standard, is_alone in zip(table, *_kinds_of_residue(atoms), strict=True)
    ]


def _kinds_of_residue(atoms: Any) -> tuple[Mask, Mask]:
    """Which atoms are of a protein or a nucleic acid, and which are alone in their residue."""
    has_residues = hasattr(atoms, "resnames") and hasattr(atoms, "names")
    standard = np.isin(atoms.indices, atoms.select_atoms("protein or nucleic").indices if has_residues else [])
    return standard, np.bincount(atoms.universe.atoms.resindices)[atoms.resindices] == 1


def _element(atom: np.void, is_standard: bool, is_alone: bool) -> tuple[str, bool]:
    """Its symbol, and whether that is beyond doubt."""
    letters, column = re.sub(r"[^A-Z]+", " ", atom["name"].upper()).split() or [""], atom["element"].upper()
    word = letters[0]
    if is_standard and word[:1] in _ORGANIC and not (word == "SE" and atom["resname"] in ("MSE", "SEC")):
        return word[:1], column in ("", word[:1])  # a column can call CA calcium, and HG mercury
    if column:
        return column, not (column != word[:1] and column in ("CA", "NA", "HG", "CD", "HE", "NE") and not is_alone)
    if is_alone and atom["resname"].upper().rstrip("+-2") == word:  # an ion: there CA is calcium, and NA sodium
        return {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "CES": "CS", "LIT": "LI"}.get(word, word), True
    if word[:2] in _TWO_LETTERS:
        return word[:2], word == "SE" or (word == atom["name"].upper() and atom["resname"] == "UNK")
    return word[:1], word[:1] in _ORGANIC + "FI" or atom["resname"] == "UNK"


def _refuse_other_particles(table: Table, standard: Mask, name: str) -> None:
    names = table["name"].tolist()
    is_odd = [
        _NO_ATOM.fullmatch(word) if is_standard else word in ("BB", "PO4", "NC3", "GL1", "MW", "EPW")
        for word, is_standard in zip(names, standard, strict=True)
    ]
    if any(is_odd):
        odd = listing(describe(atom) for atom, found in zip(table, is_odd, strict=True) if found)
        raise PcavarsError(
            f"mass weighting needs masses, and {name} gives none. They cannot be guessed for beads or virtual sites, "
            f"such as {odd}. {_CURE}, or drop --mass-weighted"
        )


def _has_united_atoms(atoms: Any) -> bool:
    names = set(atoms.names.tolist())
    return {"CB"} <= names and bool(names & {"H", "HN"}) and not any(re.match(r"\d?H[AB]", name) for name in names)


def _masses_of(symbols: list[str]) -> Floats:
    from MDAnalysis.guesser.default_guesser import DefaultGuesser

    with third_party("cannot guess masses"):
        guesser = DefaultGuesser(None)
        known = {symbol: guesser.get_atom_mass(str(symbol)) for symbol in set(symbols)}
    return np.nan_to_num([known[symbol] for symbol in symbols])
