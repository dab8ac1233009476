"""The bonds that the names of an amino acid's atoms allow. They hold where averaging has spoilt the distances."""

from functools import cache
from itertools import pairwise

import numpy as np

from pcavars.support.aliases import Ints, Mask, Table

# Each word is a path of bonded atoms. A path may list the names of several force fields.
_BACKBONE = "N-CA-C-O OXT-C-OT1 OT2-C-OC1 OC2-C-O1 C-O2 CA-CB"
_SIDE_CHAINS = {
    "ALA GLY": "",
    "ARG": "CB-CG-CD-NE-CZ-NH1 CZ-NH2",
    "ASN": "CB-CG-OD1 CG-ND2",
    "ASP ASH ASPH": "CB-CG-OD1 CG-OD2",
    "CYS CYX CYM CYS2 CYSH": "CB-SG",
    "GLN": "CB-CG-CD-OE1 CD-NE2",
    "GLU GLH GLUH": "CB-CG-CD-OE1 CD-OE2",
    "HIS HID HIE HIP HSD HSE HSP HISA HISB HISD HISE HISH": "CB-CG-ND1-CE1-NE2-CD2-CG",
    "ILE": "CG2-CB-CG1-CD1 CG1-CD",
    "LEU": "CB-CG-CD1 CG-CD2",
    "LYS LYN LYSH": "CB-CG-CD-CE-NZ",
    "MET": "CB-CG-SD-CE",
    "PHE": "CB-CG-CD1-CE1-CZ-CE2-CD2-CG",
    "PRO": "CB-CG-CD-N",
    "SER": "CB-OG",
    "THR": "OG1-CB-CG2",
    "TRP": "CB-CG-CD1-NE1-CE2-CZ2-CH2-CZ3-CE3-CD2-CG CD2-CE2",
    "TYR": "CB-CG-CD1-CE1-CZ-CE2-CD2-CG CZ-OH",
    "VAL": "CG1-CB-CG2",
}
_AMIDE_HYDROGENS = ("H", "HN", "H1", "H2", "H3", "HT1", "HT2", "HT3")


def is_standard(atoms: Table) -> Mask:
    """Tell which atoms (N,) have a standard name in a standard amino acid."""
    return np.array([bool(_partners(*names)) for names in atoms[["resname", "name"]].tolist()], bool)


def can_be_bonded(atoms: Table, pairs: Ints, residue_steps: Ints) -> Mask:
    """Tell for pairs (B, 2) of rising rows whether their names allow a bond. Names that are not standard always do.

    `residue_steps` (B,) says by how many residues the second atom comes after the first.
    """
    names = atoms[["resname", "name"]].tolist()
    allowed = np.ones(len(pairs), bool)
    for pair in np.flatnonzero(is_standard(atoms)[pairs].all(axis=1)):
        first, second = pairs[pair]
        resname, first_name = names[first]
        second_name = names[second][1]
        if residue_steps[pair] == 0:
            allowed[pair] = second_name in _partners(resname, first_name) or first_name in _partners(*names[second])
        else:  # a peptide bond, which may also close a ring, or a disulfide
            allowed[pair] = {first_name, second_name} in ({"C", "N"}, {"SG"})
    return allowed


@cache
def _partners(resname: str, name: str) -> frozenset[str]:
    """Return the heavy atoms of its own residue to which an atom is bonded; none if either name is not standard."""
    side_chain = next((paths for residues, paths in _SIDE_CHAINS.items() if resname in residues.split()), None)
    if side_chain is None:
        return frozenset()
    bonds = [set(bond) for path in f"{_BACKBONE} {side_chain}".split() for bond in pairwise(path.split("-"))]
    if name[:1].isdigit():  # 1HB is an older form of HB1
        name = name[1:] + name[0]
    if name in _AMIDE_HYDROGENS:
        return frozenset({"N"})
    if name.startswith("H"):  # HD21 is on the atom whose name ends in D2
        return frozenset(heavy for heavy in set().union(*bonds) if heavy[1:] and name[1:].startswith(heavy[1:]))
    return frozenset(other for bond in bonds if name in bond for other in bond - {name})
