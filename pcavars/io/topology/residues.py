"""The residues and chains of an atom table, under names that do not depend on a force field."""

import re
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from pcavars.support.aliases import Floats, Table

_ResidueKey: TypeAlias = tuple[str, str, int, str, str]  # chain, segment, number, insertion code and name

NO_RESIDUE = ("", "UNK", "RES")  # what files without residues have in their place
UNKNOWN_LETTER = "X"

# Names that force fields give to protonation states, ions and the like.
_RESIDUE_ALIASES = {
    alias: name
    for name, aliases in {
        "HIS": "HSD HSE HSP HID HIE HIP HISA HISB HISD HISE HISH HISP HIS1",
        "CYS": "CYX CYM CYN CYS1 CYS2 CYSH",
        "ASP": "ASH ASPH ASPP",
        "GLU": "GLH GLUH GLUP",
        "LYS": "LYN LYSH LYSN LSN",
        "ARG": "ARGN",
        "ASN": "ASN1",
        "MET": "MSE",
        "A": "ADE",
        "C": "CYT",
        "G": "GUA",
        "T": "THY",
        "U": "URA",
        "NME": "NMA NAC",
        "HOH": "SOL WAT H2O TIP TIP3 TIP4 TIP5 T3P T4P T5P SPC SPCE OPC",
        "NA": "SOD NA+",
        "CL": "CLA CL-",
        "K": "POT K+",
        "MG": "MG2 MG2+",
        "ZN": "ZN2 ZN2+",
        "CA": "CAL CA2 CA2+",
    }.items()
    for alias in aliases.split()
}
_AMINO_ACIDS = dict(
    zip(
        "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL".split(),  # noqa: SIM905
        "ARNDCQEGHILKMFPSTWYV",
        strict=True,
    )
)
_NUCLEOTIDE = re.compile(r"[DR]?([ACGTU])[35]?")  # as in DA, RU5 and G3
_AMINO_ACID_ATOMS = {"HN": "H", "OT1": "O", "OC1": "O", "O1": "O", "OT2": "OXT", "OC2": "OXT", "O2": "OXT"}
_AMINO_ACID_ATOMS |= {"HT1": "H1", "HT2": "H2", "HT3": "H3"}
_SIDE_CHAIN_ATOMS = {("I", "CD"): "CD1", ("M", "SE"): "SD", ("S", "HG1"): "HG", ("C", "HG1"): "HG"}
_SIDE_CHAIN_ATOMS |= {("I", f"HD{number}"): f"HD1{number}" for number in (1, 2, 3)}
_NUCLEOTIDE_ATOMS = {"O1P": "OP1", "O2P": "OP2", "C5M": "C7"}
# The atoms that link a residue to the next, and their greatest distance in nm. A file may have only the later ones.
_LINKS = (("C", "N", 0.25), ("O3'", "P", 0.25), ("CA", "CA", 0.45), ("P", "P", 0.85))


class Residue(NamedTuple):
    """One residue of an atom table.

    Attributes:
        name: Its standard name.
        letter: Its letter in a sequence: a capital for an amino acid, a small one for a nucleotide, else empty.
        number: Its number and insertion code.
        chain: The name of its chain, or else of its segment; empty if it has neither.
        rows: The row in the table of each of its atoms, by the atom's standard name.
    """

    name: str
    letter: str
    number: tuple[int, str]
    chain: str
    rows: dict[str, int]

    def __str__(self) -> str:
        return f"{self.name} {self.number[0]}{self.number[1]}"


@dataclass(frozen=True, eq=False)
class Polymer:
    """A chain of amino acids or nucleotides, or a stretch of one.

    Attributes:
        residues: Its residues, in order.
        missing: How many residues seem to be missing before each.
        order: The chain's place among those of its table, from 0.
        whole_length: The number of residues in the whole chain.
    """

    residues: list[Residue]
    missing: list[int]
    order: int
    whole_length: int

    def __len__(self) -> int:
        return len(self.residues)

    @property
    def name(self) -> str:
        """The name of the chain; empty if it has none."""
        return self.residues[0].chain

    def as_numbered(self) -> "Polymer":
        """Return the chain with only the gaps that its numbers show."""
        return replace(self, missing=[0, *(_n_missing(*neighbours, None) for neighbours in pairwise(self.residues))])

    def stretch(self, start: int, stop: int) -> "Polymer":
        """Return the residues from place `start` up to `stop` as a stretch of the same chain."""
        return Polymer(self.residues[start:stop], [0, *self.missing[start + 1 : stop]], self.order, self.whole_length)


@cache
def standard_residue_name(name: str) -> str:
    """Return the PDB's name for a residue: protonation states (HSD, CYX) and ends (NALA, DA5) as the plain residue."""
    name = name.upper()
    if len(name) == 4 and name[0] in "NC" and _RESIDUE_ALIASES.get(name[1:], name[1:]) in _AMINO_ACIDS:
        name = name[1:]
    if nucleotide := _NUCLEOTIDE.fullmatch(name):
        return nucleotide[1]
    return _RESIDUE_ALIASES.get(name, name[:3])  # a PDB file has room for three letters


@cache
def standard_atom_name(name: str, letter: str) -> str:
    """Return the PDB's name for an atom (H for HN, O for OT1) of a residue that has this `letter` in a sequence."""
    if name[:1].isdigit() and name[1:2] == "H":
        name = name[1:] + name[0]
    if letter.islower():
        return _NUCLEOTIDE_ATOMS.get(name, name.replace("*", "'"))
    if letter:
        return _SIDE_CHAIN_ATOMS.get((letter, name)) or _AMINO_ACID_ATOMS.get(name, name)
    return "H" if name == "HN" else name


def standard_letter(name: str) -> str:
    """Return the letter of a usual amino acid or nucleotide with this standard name, and for others an empty text."""
    if name in ("A", "C", "G", "T", "U"):
        return name.lower()
    return _AMINO_ACIDS.get(name, "")


def residues_of(table: Table, with_water: bool = True) -> list[Residue]:
    """Group the atoms of a table into residues, in the order of their indices.

    Of an atom's alternate locations the first counts, as does the first of a residue's alternate identities.
    """
    order = np.argsort(table["index"], kind="stable")
    if not with_water:
        waters = [name for name in set(table["resname"].tolist()) if standard_residue_name(name) == "HOH"]
        order = order[~np.isin(table["resname"][order], waters)]
    columns = [table[column][order].tolist() for column in ("chain", "segid", "resid", "icode", "resname")]
    atoms = zip(order.tolist(), table["name"][order].tolist(), table["altloc"][order].tolist(), strict=True)

    groups: list[tuple[_ResidueKey, dict[str, int]]] = []
    for key, (row, name, altloc) in zip(zip(*columns, strict=True), atoms, strict=True):
        last_key, rows = groups[-1] if groups else ((), {})
        is_alternate = bool(altloc.strip()) and key[:-1] == last_key[:-1]
        if is_alternate and (key != last_key or name in rows):
            continue
        # A copy of a residue starts with its first atom. Any other name that comes again is an alternate location whose
        # letter was removed.
        if key == last_key and name in rows and name != next(iter(rows)):
            continue
        if key != last_key or name in rows:
            groups.append((key, {}))
        groups[-1][1][name] = row

    residues = []
    for (chain, segid, number, icode, resname), rows in _rejoined(groups):
        letter = _letter(resname, rows)
        standard_rows = {standard_atom_name(name, letter): row for name, row in rows.items()}
        if len(standard_rows) < len(rows):  # both spellings occur, so they are two atoms
            standard_rows = rows
        chain_name = chain.strip() or segid.strip()
        residues.append(
            Residue(standard_residue_name(resname), letter, (number, icode.strip()), chain_name, standard_rows)
        )
    return residues


def _rejoined(groups: list[tuple[_ResidueKey, dict[str, int]]]) -> list[tuple[_ResidueKey, dict[str, int]]]:
    """Join groups of atoms that are parts of one residue, as where hydrogens were added at a file's end.

    Each group has its atoms' rows by name. One that repeats a name is a copy of the residue, and stays apart.
    """
    joined = []
    latest: dict[_ResidueKey, dict[str, int]] = {}
    for key, rows in groups:
        if key in latest and latest[key].keys().isdisjoint(rows):
            latest[key].update(rows)
        else:
            latest[key] = rows
            joined.append((key, rows))
    return joined


def polymers_of(residues: list[Residue], positions: Floats | None) -> list[Polymer]:
    """Group the amino acids and nucleotides among these residues into chains, and note their gaps.

    `positions` (N, 3) in nm are those of the table's atoms, if known. They show gaps that the numbering hides.
    """
    chains: list[list[Residue]] = []
    numbers: set[tuple[int, str]] = set()
    for residue in residues:
        if not residue.letter:
            continue
        if not chains or residue.number in numbers or _starts_chain(residue, chains[-1]):
            chains.append([])
            numbers = set()
        chains[-1].append(residue)
        numbers.add(residue.number)

    polymers = []
    for order, chain in enumerate(chains):
        missing = [_n_missing(before, after, positions) for before, after in pairwise(chain)]
        polymers.append(Polymer(chain, [0, *missing], order, len(chain)))
    return polymers


def free_monomers(chains: list[Polymer]) -> list[Residue]:
    """List the ligands that pass for part of a chain: lone residues that are modified (SAH), or have a free end."""
    monomers = []
    for chain in chains:
        is_apart = [True, *map(bool, chain.missing[1:]), True]
        for place, residue in enumerate(chain.residues):
            if is_apart[place] and is_apart[place + 1] and ("OXT" in residue.rows or not standard_letter(residue.name)):
                monomers.append(residue)
    return monomers


def _letter(resname: str, atoms: dict[str, int]) -> str:
    """Return the letter in a sequence of a residue with this name and these atoms; a modified one has its parent's."""
    name = standard_residue_name(resname)
    if letter := standard_letter(name):
        return letter
    if name in ("HOH", "CA"):  # calcium is no C-alpha
        return ""
    from Bio.Data.PDBData import nucleic_letters_3to1_extended, protein_letters_3to1_extended

    if "P" in atoms and "PA" not in atoms and (len(atoms) == 1 or "O3'" in atoms):
        return nucleic_letters_3to1_extended.get(resname.ljust(3), "").lower()
    has_backbone = "CA" in atoms and (len(atoms) == 1 or ("N" in atoms and "C" in atoms))
    if resname in protein_letters_3to1_extended and (has_backbone or resname not in NO_RESIDUE):
        return protein_letters_3to1_extended[resname]
    return UNKNOWN_LETTER if has_backbone else ""


def _starts_chain(residue: Residue, chain: list[Residue]) -> bool:
    """Tell whether a residue begins a new chain after the residues of `chain`.

    Inside a named chain the numbers may go back, as they do after a fused domain, but not to before its start.
    """
    last = chain[-1]
    if residue.chain != last.chain or residue.letter.islower() != last.letter.islower() or "OXT" in last.rows:
        return True
    lowest = chain[0] if residue.chain else last
    return residue.number[0] < min(lowest.number[0], last.number[0])


def _n_missing(before: Residue, after: Residue, positions: Floats | None) -> int:
    """Count the residues that are missing between two neighbours in a file, by their numbers and their distance."""
    skipped = max(after.number[0] - before.number[0] - 1, 0)
    if positions is not None:
        for tail, head, longest in _LINKS:
            if tail in before.rows and head in after.rows:
                if np.linalg.norm(positions[after.rows[head]] - positions[before.rows[tail]]) > longest:
                    return max(skipped, 1)
                return 0 if tail != head else skipped  # only a bond proves that nothing lies between
    return skipped
