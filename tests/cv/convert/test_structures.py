"""Experimental structures, whose atoms are matched to a model's by chain, residue and name."""

import contextlib
import gzip
from pathlib import Path

import numpy as np
import pytest
from helpers import atom_lines, cli, helix, projected, refused, saved, tumbled, wobbling, write_xtc
from MDAnalysisTests import datafiles
from samples import cif_text

import pcavars

_RNG = np.random.default_rng(20)
FRAMES = tumbled(wobbling(helix(12), 60, _RNG), _RNG).round(4)  # to the digits of a PDB file


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder of a model of the frames. Their topology top.pdb lies beside it."""
    parent = tmp_path_factory.mktemp("structures")
    with contextlib.chdir(parent):
        cli("build", saved("top.pdb", atom_lines(FRAMES[0], chain="A")), write_xtc("run.xtc", FRAMES), "-o", "out")
    return parent / "out"


@pytest.fixture(scope="module")
def expected(built):
    """The scores and the residual of each frame."""
    return pcavars.load(built).project(FRAMES)


def crystal(frame):
    """A frame as PDB records: other atoms first, the residues backwards, and frame 7 as a second chain."""
    backwards = atom_lines(FRAMES[frame], chain="A").splitlines(keepends=True)[::-1]
    return atom_lines(FRAMES[9], name="N", chain="A") + "".join(backwards) + atom_lines(FRAMES[7], chain="B")


def pdb_ensemble():
    cell = "CRYST1    9.000    9.000    9.000  90.00  90.00  90.00 P 1           1\n"
    return cell + "".join(f"MODEL {frame + 1}\n{crystal(frame)}ENDMDL\n" for frame in range(3))


def cif_ensemble():
    return cif_text([crystal(frame) for frame in range(3)])


def fifth_alpha_carbon(text):
    return next(line for line in text.splitlines() if line[13:26] == "CA  ALA A   5")


@pytest.mark.parametrize(("name", "ensemble"), [("x.pdb", pdb_ensemble), ("x.cif", cif_ensemble)])
def test_each_model_of_an_ensemble_is_a_frame(built, expected, name, ensemble):
    assert np.allclose(projected(built, saved(name, ensemble())), expected[:3], atol=1e-8)


@pytest.mark.parametrize(("name", "ensemble"), [("x.pdb.gz", pdb_ensemble), ("x.cif.gz", cif_ensemble)])
def test_an_ensemble_may_be_compressed(built, expected, name, ensemble):
    path = saved(name, gzip.compress(ensemble().encode()))
    assert np.allclose(projected(built, path), expected[:3], atol=1e-8)


def test_another_chain_can_be_chosen(built, expected):
    assert np.allclose(projected(built, saved("x.cif", cif_ensemble()), "--chain", "B")[0], expected[7], atol=1e-8)


def test_a_reference_file_matches_atoms_too(built, expected):
    scores = projected(built / "reference.pdb", saved("x.pdb", pdb_ensemble()))[:, :2]
    assert np.allclose(scores * 12, expected[:3, :2], atol=1e-4)


@pytest.fixture
def with_decoys():
    """A structure in which one atom also has a less occupied location, and a namesake with an insertion code."""
    text = crystal(0)
    line = fifth_alpha_carbon(text)
    decoy = line[:30] + "   9.000" * 3
    variants = [
        f"{decoy[:16]}A{decoy[17:]}  0.30  1.00",
        f"{line[:16]}B{line[17:54]}  0.70  1.00",
        f"{decoy[:26]}A{decoy[27:]}  1.00  1.00",
    ]
    return saved("x.pdb", text.replace(line, "\n".join(variants)))


def test_the_most_occupied_location_without_an_insertion_code_is_taken(built, expected, with_decoys):
    assert np.allclose(projected(built, with_decoys), expected[0], atol=1e-8)


def test_alternate_locations_give_a_warning(built, with_decoys):
    assert "alternate locations in ALA 5" in cli("project", built, with_decoys).err


def test_a_missing_atom_is_named(built):
    text = crystal(0)
    gap = saved("gap.pdb", text.replace(fifth_alpha_carbon(text) + "\n", ""))
    assert "lacks 1 of the 12 atoms: CA of ALA 5 in chain A" in refused("project", built, gap)


def test_other_residues_at_the_same_numbers_are_refused(built):
    assert "another molecule" in refused("project", built, saved("other.pdb", crystal(0).replace("ALA", "GLY")))


def test_a_direction_between_crystal_structures_has_the_systems_serials(built):
    start = saved("a.pdb", crystal(0))
    end = saved("b.cif", cif_text([crystal(1)]))
    cli("direction", start, end, "--topology", built.with_name("top.pdb"), "-o", "line")
    model = pcavars.load("line")
    assert model.atoms["index"].tolist() == list(range(12))
    assert np.allclose(model.project(FRAMES[:2]), [[0, 0], [model.info["length"], 0]], atol=1e-4)


def test_a_real_pdb_file_with_alternate_locations_lies_at_the_origin_of_its_modes():
    assert "alternate locations in GLU 34" in cli("modes", datafiles.PDB_full, "-o", "out").err
    assert len(pcavars.load("out").atoms) == 204
    assert np.abs(projected("out", datafiles.PDB_full, "--match", "name")).max() < 1e-3


def test_a_real_mmcif_file_with_alternate_locations_lies_at_the_origin_of_its_modes():
    entry = Path(datafiles.MMCIF, "5PTI.cif.gz")
    cli("modes", entry, "--select", "protein and not name H* D*", "--cutoff", 0.7, "-o", "out")
    assert np.abs(projected("out", entry, "--match", "name")).max() < 1e-3
