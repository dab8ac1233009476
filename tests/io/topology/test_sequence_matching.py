"""Atoms are found by sequence, whatever a file calls its residues and chains."""

import MDAnalysis
import numpy as np
import pytest
from Bio.SeqUtils import seq3
from MDAnalysisTests.datafiles import GRO, PSF

from pcavars.io.atoms import atom_table
from pcavars.io.topology.matching import by_name
from pcavars.io.topology.sequences import match_atoms
from pcavars.io.topology.topology import Topology
from pcavars.support.errors import PcavarsError, collected_warnings

UBIQUITIN = "MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
PROTEIN_G = "MTYKLILNGKTLKGETTTEAVDAATAEKVFKQYANDNGVDGEWTYDDATKTFTVTE"
TAG = "MGSSHHHHHHSSGLVPRGSH"
LYSINES = (26, 32)  # of ubiquitin, from 0: a gap from one up to the other leaves the same sequence either way


def chain(letters, numbers=None, name="A", atoms=("CA",)):
    resnames = [seq3(letter).upper() for letter in letters] if isinstance(letters, str) else letters
    numbers = np.arange(1, len(letters) + 1) if numbers is None else numbers
    columns = {"resname": np.repeat(resnames, len(atoms)), "resid": np.repeat(numbers, len(atoms))}
    return atom_table(np.arange(len(letters) * len(atoms)), name=list(atoms) * len(letters), chain=name, **columns)


def system(*parts):
    table = np.concatenate(parts)
    table["index"] = np.arange(len(table))
    return table


def matched(wanted, table, **positions):
    """The rows as a list, where no warning may be given."""
    with collected_warnings() as warnings:
        rows = match_atoms(wanted, table, "other.pdb", **positions).rows
    assert not warnings
    return rows.tolist()


def warning_of(wanted, table):
    with collected_warnings() as warnings:
        match_atoms(wanted, table, "other.pdb")
    return " ".join(warnings)


def places_in(kept, count):
    """For each of `count` residues its place among the `kept`, or -1."""
    return [kept.tolist().index(place) if place in kept else -1 for place in range(count)]


@pytest.mark.parametrize("seed", range(40))
def test_random_gaps_mutations_tags_and_shifts_are_undone(seed):
    rng = np.random.default_rng(seed)
    amino_acids = list("ACDEFGHIKLMNPQRSTVWY")
    letters = rng.choice(amino_acids, 150)
    mutant = letters.copy()
    mutant[rng.choice(np.arange(5, 145), 5)] = rng.choice(amino_acids, 5)
    ours, theirs = (
        np.setdiff1d(np.arange(150), [start + np.arange(8) for start in rng.choice(np.arange(10, 130), 3)])
        for _ in range(2)
    )
    shift = rng.integers(-30, 300)
    other = system(chain(TAG, np.arange(-20, 0) + shift, "Q"), chain("".join(mutant[theirs]), theirs + shift, "Q"))
    expected = [len(TAG) + theirs.tolist().index(place) if place in theirs else -1 for place in ours]
    assert matched(chain("".join(letters[ours]), ours + 1), other) == expected


@pytest.mark.parametrize("first_missing", [LYSINES[0], LYSINES[0] + 1])
def test_the_numbering_puts_a_residue_on_its_side_of_a_gap(first_missing):
    kept = np.delete(np.arange(76), first_missing + np.arange(6))
    gapped = chain(UBIQUITIN, np.arange(101, 177))[kept]
    assert matched(chain(UBIQUITIN), gapped) == places_in(kept, 76)


@pytest.mark.parametrize("first_missing", [LYSINES[0], LYSINES[0] + 1])
def test_a_chain_break_puts_a_residue_on_its_side_of_a_gap(first_missing):
    kept = np.delete(np.arange(76), first_missing + np.arange(6))
    renumbered = chain("".join(UBIQUITIN[place] for place in kept))
    positions = np.outer(kept, [0.38, 0, 0])
    assert matched(chain(UBIQUITIN), renumbered, positions=positions) == places_in(kept, 76)


def test_a_gap_that_nothing_settles_gets_a_warning():
    closed_up = chain(UBIQUITIN[: LYSINES[0]] + UBIQUITIN[LYSINES[1] :])
    assert "LYS 27" in warning_of(chain(UBIQUITIN), closed_up)


def test_a_chain_that_the_box_tears_loses_no_residue():
    positions = np.outer(np.arange(76), [0.38, 0, 0])
    positions[1:, 1] += 5
    assert matched(chain(UBIQUITIN)[:70], chain(UBIQUITIN, np.arange(5, 81)), positions=positions) == list(range(70))


def test_a_construct_shifted_by_one_is_not_matched_by_number():
    rows = by_name(chain(UBIQUITIN)[10:30], chain("G" + UBIQUITIN), "other.pdb")
    assert rows.tolist() == list(range(11, 31))


def test_an_insertion_shifts_only_the_residues_after_it():
    rows = by_name(chain(UBIQUITIN), chain(UBIQUITIN[:60] + "WW" + UBIQUITIN[60:]), "other.pdb")
    assert rows.tolist() == [*range(60), *range(62, 78)]


def test_insertion_codes_tell_residues_of_one_number_apart():
    coded = chain(UBIQUITIN, [*range(1, 31), 30, 30, *range(31, 75)])
    coded["icode"][30:32] = ["A", "B"]
    assert matched(chain(UBIQUITIN), coded) == list(range(76))


def test_a_fused_domain_with_its_own_numbers_is_passed_over():
    numbers = [*range(11, 51), *range(1001, 1057), *range(51, 87)]
    fusion = chain(UBIQUITIN[:40] + PROTEIN_G + UBIQUITIN[40:], numbers)
    assert matched(chain(UBIQUITIN), fusion) == [*range(40), *range(96, 132)]


def test_a_mutated_residue_matches_only_as_far_as_its_beta_carbon():
    atoms = ("CA", "CB", "CG")
    rows = matched(chain(UBIQUITIN, atoms=atoms), chain(UBIQUITIN.replace("MQIFV", "MQILV"), atoms=atoms))
    assert rows[9:12] == [9, 10, -1]


def test_mutations_are_named_even_at_the_ends():
    mutant = chain("P" + UBIQUITIN[1:-1] + "W", np.arange(3, 79))
    assert match_atoms(chain(UBIQUITIN), mutant, "other.pdb").mutations == ("MET 1 is PRO 3", "GLY 76 is TRP 78")


def test_modified_residues_keep_their_side_chains():
    plain = chain(UBIQUITIN, atoms=("N", "CA", "C", "OG"))
    modified = chain(UBIQUITIN, np.arange(3, 79), atoms=("N", "CA", "C", "OG"))
    modified["resname"][modified["resname"] == "SER"] = "SEP"
    assert matched(plain, modified) == list(range(len(plain)))


def test_proteins_that_share_only_a_tag_are_refused():
    with pytest.raises(PcavarsError, match="another molecule"):
        match_atoms(chain(TAG + UBIQUITIN), chain(TAG + PROTEIN_G), "other.pdb")


def test_chains_are_paired_by_sequence_before_their_names():
    swapped = system(chain(PROTEIN_G, name="A"), chain(UBIQUITIN, name="B"))
    wanted = system(chain(UBIQUITIN, name="A"), chain(PROTEIN_G, name="B"))
    assert matched(wanted, swapped) == [*range(56, 132), *range(56)]


def test_a_dimer_matches_one_that_is_numbered_through_without_chains():
    dimer = system(chain(UBIQUITIN, name="A"), chain(UBIQUITIN, name="B"))
    through = chain(UBIQUITIN + UBIQUITIN, name="")
    assert matched(dimer, through) == list(range(152))
    assert matched(through, dimer) == list(range(152))


def test_an_end_that_one_copy_lacks_is_not_taken_from_another():
    copies = system(chain(UBIQUITIN, name="A")[25:], chain(UBIQUITIN, name="B"))
    assert matched(chain(UBIQUITIN), copies) == [-1] * 25 + list(range(51))


def test_a_free_choice_between_copies_gets_a_warning():
    copies = system(chain(UBIQUITIN, name="C"), chain(UBIQUITIN, name="D"))
    assert "using C, and not D" in warning_of(chain(UBIQUITIN), copies)


def test_scattered_atoms_are_placed_by_their_spacing():
    places = [3, 17, 30, 44, 58, 67]
    assert matched(chain(UBIQUITIN)[places], chain(UBIQUITIN, np.arange(2, 78))) == places


def test_three_scattered_atoms_are_weak_evidence():
    assert "weak evidence" in warning_of(chain(UBIQUITIN)[[3, 30, 58]], chain(UBIQUITIN, np.arange(2, 78)))


def test_two_scattered_atoms_with_other_numbers_are_refused():
    with pytest.raises(PcavarsError, match="too few"):
        match_atoms(chain(UBIQUITIN)[[3, 58]], chain(UBIQUITIN, np.arange(2, 78)), "other.pdb")


def test_nucleotides_match_across_force_fields():
    bases = "GATTACAGGCTTAACG"
    amber = chain([f"D{base}" for base in bases], atoms=("OP1", "C1'"))
    names = {"A": "ADE", "C": "CYT", "G": "GUA", "T": "THY"}
    charmm = chain([names[base] for base in "CC" + bases], atoms=("C1*", "O1P"), name="")
    assert matched(amber, charmm) == (np.arange(4, 36) ^ 1).tolist()


def test_ligands_and_ions_follow_their_chains():
    def complex_of(letters, name, number, ion):
        ligand = chain(["ATP"], [number], name, ("PG", "N1"))
        return system(chain(letters, name=name), ligand, chain([ion], [number + 1], name, (ion,)))

    ours = system(complex_of(UBIQUITIN, "A", 301, "NA"), complex_of(PROTEIN_G, "B", 301, "NA"))
    theirs = system(complex_of(PROTEIN_G, "A", 500, "SOD"), complex_of(UBIQUITIN, "B", 600, "SOD"))
    assert matched(ours, theirs) == [*range(59, 138), *range(59)]


def test_all_heavy_atoms_of_a_charmm_protein_are_found_in_its_opls_system():
    charmm, opls = Topology(PSF), Topology(GRO)
    heavy = charmm.select("not name H*")
    rows = matched(charmm.table(heavy), opls.table(np.arange(len(opls))))
    found = MDAnalysis.Universe(GRO).atoms[rows]
    assert sorted(rows) == found.universe.select_atoms("protein and not name H*").indices.tolist()
    assert np.array_equal(found.resids, charmm.atoms[heavy].resids)
