"""The torsions of proteins and nucleic acids, by name. '-' and '+' mark an atom of the residue before and after."""

from collections.abc import Sequence

_NUCLEIC_CHAIN = ("-O3'", "P", "O5'", "C5'", "C4'", "C3'", "O3'", "+P", "+O5'")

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
    **{
        name: [_NUCLEIC_CHAIN[n : n + 4]]
        for n, name in enumerate(("alpha", "beta", "gamma", "delta", "epsilon", "zeta"))
    },
    "chi": [("O4'", "C1'", "N9", "C4"), ("O4'", "C1'", "N1", "C2")],
}

# From the four atoms' names, joined by hyphens.
TORSION_OF_ATOMS = {
    "-".join(atom.lstrip("+-") for atom in atoms): name for name, ways in TORSIONS.items() for atoms in ways
}
