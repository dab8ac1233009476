"""What is bonded, and selections that are torn."""

import struct

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    atom_lines,
    cli,
    helix,
    quietly_built,
    saved,
    tumbled,
    universe_of,
    wobbling,
    write_xtc,
    write_xyz,
    written,
)
from MDAnalysis.transformations import NoJump
from MDAnalysisTests.datafiles import DCD, PSF

from pcavars import PCA


def dihedral_count(*files):
    return len(quietly_built(*files, "--dihedrals").origin) // 2


@pytest.mark.parametrize(
    ("kept", "numbers", "count"),
    [("2-11 41-50", np.arange(1, 21), 36), ("2-21", np.r_[1:11, 31:41], 38), ("2-21", np.r_[1:11, 10:20], 38)],
    ids=["a gap that the numbers hide", "a gap in the numbers alone", "a number used twice"],
)
def test_backbone_dihedrals_follow_the_bonds(kept, numbers, count):
    atoms = MDAnalysis.Universe(PSF, DCD).select_atoms(f"resid {kept}")
    piece = MDAnalysis.Merge(atoms)
    piece.residues.resids = numbers
    frames = [atoms.positions / 10 for _ in atoms.universe.trajectory]
    assert dihedral_count(written(piece, "top.gro"), write_xtc("run.xtc", frames)) == count


@pytest.mark.parametrize("top", ["top.pdb", "top.gro"], ids=["with bonds", "by distance"])
def test_a_cyclic_peptide_closes(rng, top):
    turn = np.linspace(0, 2 * np.pi, 18, endpoint=False)
    ring = np.column_stack([0.35 * np.cos(turn), 0.35 * np.sin(turn), 0.04 * np.cos(9 * turn)])
    universe = universe_of([("GLY", ["N", "CA", "C"])] * 6, ring)
    universe.add_bonds([(n, (n + 1) % 18) for n in range(18)])
    assert dihedral_count(written(universe, top), write_xtc("run.xtc", wobbling(ring, 30, rng, 0.003))) == 12


def test_a_ligand_that_is_far_away_at_first_is_named_with_its_frame(rng):
    site = np.array([[0.6, 0, 3.0], [0.7, 0, 3.1], [0.6, 0.1, 3.1]])
    whole = wobbling(np.vstack([helix(22), site]), 40, rng, 0.005)
    whole[0, 22:, 2] = -0.8
    frames = tumbled(whole, rng) % 5
    written(universe_of([("ALA", ["CA"])] * 22 + [("LIG", ["C1", "C2", "C3"])], frames, box=5), "top.gro")
    words = ["top.gro", write_xtc("run.xtc", frames, 5 * np.eye(3)), "--select", "resname LIG", "--fit", "protein"]
    said = cli("build", *words, "-o", "all").err
    assert "in frame" in said and "LIG" in said and "box" in said
    assert quietly_built(*words, "--start", 1).eigenvalues[0] < 0.01


def test_a_wrapped_dump_without_a_box_is_named_with_its_frame(rng):
    frames = wobbling(helix(12) + 1, 40, rng, 0.005)
    frames[17:, 8:, 2] -= 3.0
    said = cli("build", write_xyz("run.xyz", 10 * frames), "--select", "all", "-o", "out").err
    assert "in frame 17" in said and "wrapped" in said


def test_one_cryst1_holds_for_all_models(rng):
    frames = wobbling(helix(12) + np.array([2.9, 1, 1]), 30, rng)
    cell = "CRYST1   30.000   30.000   30.000  90.00  90.00  90.00 P 1           1\n"
    saved("run.pdb", cell + "".join(f"MODEL\n{atom_lines(frame % 3)}ENDMDL\n" for frame in frames))
    assert quietly_built("run.pdb").eigenvalues == pytest.approx(PCA(frames).run().eigenvalues, rel=1e-2)


def test_a_trr_without_a_box_has_none(frames):
    with open("run.trr", "wb") as file:
        for n, frame in enumerate(frames):
            sizes = [0] * 7 + [frame.size * 4, 0, 0]
            file.write(struct.pack(">3i12s13i2f", 1993, 13, 12, b"GMX_trn_file", *sizes, 12, n, 0, n, 0))
            file.write(frame.astype(">f4").tobytes())
    model = PCA(frames).run().model
    litter = [np.tile(np.eye(3, dtype=kind) * 0.3, (len(frames), 1, 1)) for kind in "fd" * 50]
    del litter
    assert np.allclose(model.project("run.trr"), model.project(frames), atol=1e-5)


def test_a_transformation_sees_the_frames_in_order_once(rng):
    frames = rng.uniform(1, 4, (300, 3)) + np.arange(600)[:, None, None] * [0.02, 0, 0]
    frames += 0.01 * rng.normal(size=frames.shape)
    written(universe_of([("ALA", ["CA"])] * 300, frames[0]), "top.gro")
    universe, seen = MDAnalysis.Universe("top.gro", write_xtc("run.xtc", frames % 5, 5 * np.eye(3))), []
    universe.trajectory.add_transformations(NoJump(), lambda step: seen.append(step.frame) or step)
    seen.clear()
    found = PCA(universe, fit=False, pbc=False).run().eigenvalues
    assert found == pytest.approx(PCA(frames, fit=False).run().eigenvalues, rel=1e-3) and seen == list(range(600))


def test_a_box_that_is_not_the_one_that_wrapped_the_atoms(rng):
    frames = wobbling(helix(12) + 1, 40, rng, 0.005)
    frames[1::2, 8:] -= [0, 2.0, 5.0]
    top = saved("top.pdb", atom_lines(frames[0]))
    assert "torn apart" in cli("build", top, write_xtc("run.xtc", frames, 5 * np.eye(3)), "-o", "out").err


@pytest.mark.parametrize(("edge", "count", "is_doubted"), [(2.0, 30, True), (2.01, 30, False), (2.0, 4, False)])
def test_openmms_placeholder_box_is_named_where_it_changes_the_values(rng, edge, count, is_doubted):
    frames, top = wobbling(helix(count), 20, rng), saved("top.pdb", atom_lines(helix(count)))
    run = write_xtc("run.xtc", frames, edge * np.eye(3))
    assert ("exactly 2 nm" in cli("build", top, run, "--contacts", "-o", "out").err) == is_doubted
    assert not cli("build", top, run, "--contacts", "--nopbc", "-o", "plain").err
