"""Alternate locations whose letters a program has removed."""

from pcavars.io.atoms import atom_table
from pcavars.io.topology.residues import residues_of


def residues_named(*names):
    return residues_of(atom_table(range(len(names)), name=names, resname="ARG", resid=167))


def test_side_chain_atoms_that_stand_twice_are_of_one_residue():
    (residue,) = residues_named("N", "CA", "CD", "CD", "NE", "NE")
    assert residue.rows == {"N": 0, "CA": 1, "CD": 2, "NE": 4}


def test_a_residue_that_starts_again_is_a_copy():
    assert len(residues_named("N", "CA", "N", "CA")) == 2
