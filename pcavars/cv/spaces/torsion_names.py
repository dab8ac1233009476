"""The torsions of proteins and nucleic acids, by name. '-' and '+' mark an atom of the residue before and after."""

from collections.abc import Sequence

# For each name, the ways in which a residue may have it; the first that it has counts.
TORSIONS: dict[str, Sequence[tuple[str, ...]]] = {
    "phi": [("-C", "N", "CA", "C")],
    "psi": [("N", "CA", "C", "+N")],
    "omega": [("CA", "C", "+N", "+CA")],
    "chi1": [("N", "CA", "CB", last) for last in ("CG", "CG1", "OG", "OG1", "SG")],
    "chi2": [("CA", "CB", "CG", last) for last in ("CD", "CD1", "OD1", "ND1", "SD", "SE")]
    + [("CA", "CB", "CG1", last) for last in ("CD1", "CD")],
    "chi3": [("CB", "CG", "CD", last) for last in ("NE", "OE1", "CE")] + [("CB", "CG", s, "CE") for s in ("SD", "SE")],
    "chi4": [("CG", "CD", "NE", "CZ"), ("CG", "CD", "CE", "NZ")],
    "chi5": [("CD", "NE", "CZ", "NH1")],
    "alpha": [("-O3'", "P", "O5'", "C5'")],
    "beta": [("P", "O5'", "C5'", "C4'")],
    "gamma": [("O5'", "C5'", "C4'", "C3'")],
    "delta": [("C5'", "C4'", "C3'", "O3'")],
    "epsilon": [("C4'", "C3'", "O3'", "+P")],
    "zeta": [("C3'", "O3'", "+P", "+O5'")],
    "chi": [("O4'", "C1'", "N9", "C4"), ("O4'", "C1'", "N1", "C2")],
}


def _hyphenated(atoms: Sequence[str]) -> str:
    """Join the names of a torsion's atoms without their marks for other residues, as in "C-N-CA-C"."""
    return "-".join(atom.lstrip("+-") for atom in atoms)


# A torsion's name, from the names of its four atoms joined by hyphens.
TORSION_OF_ATOMS = {_hyphenated(atoms): name for name, ways in TORSIONS.items() for atoms in ways}
