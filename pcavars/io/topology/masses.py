"""Masses for a topology that has none: from elements and names, where those can be believed."""

import re
from typing import Any

import numpy as np

from pcavars.io.atoms import describe
from pcavars.io.formats.text import format_suffix
from pcavars.io.topology.universes import has_names_and_residues
from pcavars.support.aliases import Floats, Mask, Table
from pcavars.support.errors import PcavarsError, listing, third_party, warn

_ORGANIC = "HCNOSP"
# Beads of Martini and SIRAH, virtual sites of GROMACS and of water models, lone pairs and Drude particles.
_NO_ATOM_IN_POLYMER = re.compile(r"BB\d?|SC\d|G[CNO]|B[A-Z]+\d?|M[CN][A-Z]*\d|MW\d?|EPW?\d?|LP\w*|D[CNOS]\w*")
_NO_ATOM_ELSEWHERE = ("BB", "PO4", "NC3", "GL1", "MW", "EPW")
_VIRTUAL_SITE = re.compile(r"MW\d?|EPW?\d?|LP\w*|OM")
_TWO_LETTER_ELEMENTS = ("CL", "BR", "SE", "FE", "ZN", "MG", "MN", "CU", "SI")
_ELEMENTS_LIKE_ATOM_NAMES = ("CA", "NA", "HG", "CD", "HE", "NE")
_ION_ELEMENTS = {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "CES": "CS", "LIT": "LI"}
_SUFFIXES_WITH_MASSES = (".tpr", ".psf", ".prmtop", ".parm7", ".top", ".itp", ".data", ".dms", ".gsd")
_CURE = "Use a topology with masses (.tpr, .psf, .prmtop)"


def has_own_masses(atoms: Any, is_users: bool) -> bool:
    """Return whether an AtomGroup has masses from its file or from the user, and not MDAnalysis's guess by types.

    `is_users` says that the user made the Universe. MDAnalysis guesses only in such a one, and has no public way to
    say that it did.
    """
    if not hasattr(atoms, "masses"):
        return False
    if not is_users or format_suffix(str(atoms.universe.filename or "")) in _SUFFIXES_WITH_MASSES:
        return True
    for attribute in ("types", "elements"):
        if hasattr(atoms, attribute):
            guess = _masses_of(list(getattr(atoms, attribute)))
            if np.allclose(np.nan_to_num(atoms.masses), guess):
                return False
    return True


def guessed_masses(atoms: Any, table: Table, name: str) -> Floats:
    """Guess the masses in u of an AtomGroup from the names and elements in its atom `table`; zero where nothing tells.

    Warn of doubtful guesses, and raise for beads and virtual sites. `name` is the topology's, for those messages.
    """
    in_polymer, alone = _polymer_and_lone_atoms(atoms)
    _refuse_other_particles(table, in_polymer, name)
    symbols = []
    doubts = []
    for atom, is_in_polymer, is_alone in zip(table, in_polymer, alone, strict=True):
        symbol, is_sure = _guess_element(atom, is_in_polymer, is_alone)
        symbols.append(symbol)
        if not is_sure:
            doubts.append(f"{describe(atom)} as {symbol.capitalize()}")
    if doubts:
        warn(f"{name} has no masses, and these are guesses: {listing(doubts)}. {_CURE} if one is wrong")
    if has_names_and_residues(atoms) and _has_united_atoms(atoms[in_polymer].residues.atoms):
        warn(f"{name} has no masses, and its carbons lack hydrogens. United atoms weigh more than the guess. {_CURE}")
    return _masses_of(symbols)


def element_symbols(atoms: Any, table: Table) -> list[str]:
    """Guess the elements of an AtomGroup from its atom `table`, in capitals; "" for an ion or a virtual site."""
    in_polymer, alone = _polymer_and_lone_atoms(atoms)
    symbols = []
    for atom, is_in_polymer, is_alone in zip(table, in_polymer, alone, strict=True):
        if is_alone or _VIRTUAL_SITE.fullmatch(atom["name"]):
            symbols.append("")
        else:
            symbol, _ = _guess_element(atom, is_in_polymer, is_alone=False)
            symbols.append(symbol)
    return symbols


def _polymer_and_lone_atoms(atoms: Any) -> tuple[Mask, Mask]:
    """Return two masks of an AtomGroup: its atoms in a protein or a nucleic acid, and those alone in their residue."""
    in_polymer = np.zeros(len(atoms), bool)
    if has_names_and_residues(atoms):
        in_polymer = np.isin(atoms.indices, atoms.select_atoms("protein or nucleic").indices)
    residue_sizes = np.bincount(atoms.universe.atoms.resindices)
    return in_polymer, residue_sizes[atoms.resindices] == 1


def _guess_element(atom: np.void, is_in_polymer: bool, is_alone: bool) -> tuple[str, bool]:
    """Return the element of one row of an atom table, in capitals, and whether that guess is beyond doubt.

    `is_in_polymer` says that the atom is of a protein or a nucleic acid, and `is_alone` that it is all of its residue.
    """
    name = atom["name"].upper()
    stated = atom["element"].upper()
    match = re.search(r"[A-Z]+", name)
    letters = match[0] if match else ""
    initial = letters[:1]

    is_selenium = letters == "SE" and atom["resname"] in ("MSE", "SEC")
    if is_in_polymer and initial in _ORGANIC and not is_selenium:
        return initial, stated in ("", initial)  # an element column can call CA calcium, and HG mercury
    if stated:
        may_be_the_name = stated in _ELEMENTS_LIKE_ATOM_NAMES and not is_alone
        return stated, not may_be_the_name
    if is_alone and atom["resname"].upper().rstrip("+-2") == letters:  # an ion: there CA is calcium, and NA sodium
        return _ION_ELEMENTS.get(letters, letters), True
    has_no_residue = atom["resname"] == "UNK"
    if letters[:2] in _TWO_LETTER_ELEMENTS:
        return letters[:2], letters == "SE" or (letters == name and has_no_residue)
    return initial, initial in _ORGANIC + "FI" or has_no_residue


def _refuse_other_particles(table: Table, in_polymer: Mask, name: str) -> None:
    """Raise if names in an atom table are those of beads or virtual sites, whose masses cannot be guessed.

    `in_polymer` marks the atoms of proteins and nucleic acids. `name` is the topology's, for the message.
    """
    particles = []
    for row, atom_name in enumerate(table["name"].tolist()):
        if in_polymer[row]:
            is_no_atom = bool(_NO_ATOM_IN_POLYMER.fullmatch(atom_name))
        else:
            is_no_atom = atom_name in _NO_ATOM_ELSEWHERE
        if is_no_atom:
            particles.append(describe(table[row]))
    if particles:
        raise PcavarsError(
            f"mass weighting needs masses, and {name} gives none. They cannot be guessed for beads or virtual sites, "
            f"such as {listing(particles)}. {_CURE}, or drop --mass-weighted"
        )


def _has_united_atoms(atoms: Any) -> bool:
    """Return whether an AtomGroup of whole residues has amide hydrogens, but none on its alpha and beta carbons."""
    names = set(atoms.names.tolist())
    has_amide_hydrogens = "H" in names or "HN" in names
    has_aliphatic_hydrogens = any(re.match(r"\d?H[AB]", name) for name in names)
    return "CB" in names and has_amide_hydrogens and not has_aliphatic_hydrogens


def _masses_of(symbols: list[str]) -> Floats:
    """Return the masses in u that MDAnalysis gives these element symbols, with zero for one that it does not know."""
    from MDAnalysis.guesser.default_guesser import DefaultGuesser

    with third_party("cannot guess masses"):
        guesser = DefaultGuesser(None)
        mass_of = {symbol: guesser.get_atom_mass(str(symbol)) for symbol in set(symbols)}
    return np.nan_to_num([mass_of[symbol] for symbol in symbols])
