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
from pcavars.io.execution import engine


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


@pytest.fixture
def late_ligand(rng):
    """The arguments of a build on a ligand that is bound in all frames but the first."""
    site = np.array([[0.6, 0, 3.0], [0.7, 0, 3.1], [0.6, 0.1, 3.1]])
    whole = wobbling(np.vstack([helix(22), site]), 40, rng, 0.005)
    whole[0, 22:, 2] = -0.8
    frames = tumbled(whole, rng) % 5
    written(universe_of([("ALA", ["CA"])] * 22 + [("LIG", ["C1", "C2", "C3"])], frames, box=5), "top.gro")
    return ["top.gro", write_xtc("run.xtc", frames, 5 * np.eye(3)), "--select", "resname LIG", "--fit", "protein"]


def test_a_ligand_that_is_far_away_at_first_is_named_with_its_frame(late_ligand):
    said = cli("build", *late_ligand, "-o", "all").err
    assert "in frame" in said
    assert "LIG" in said
    assert "box" in said


def test_that_ligand_is_whole_without_its_first_frame(late_ligand):
    assert quietly_built(*late_ligand, "--start", 1).eigenvalues[0] < 0.01


def test_a_wrapped_dump_without_a_box_is_named_with_its_frame(rng):
    frames = wobbling(helix(12) + 1, 40, rng, 0.005)
    frames[17:, 8:, 2] -= 3.0
    said = cli("build", write_xyz("run.xyz", 10 * frames), "--select", "all", "-o", "out").err
    assert "in frame 17" in said
    assert "wrapped" in said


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
    # Freed memory that looks like boxes, in case the reader leaves its own array of them unset.
    litter = [np.tile(np.eye(3, dtype=kind) * 0.3, (len(frames), 1, 1)) for kind in "fd" * 50]
    del litter
    assert np.allclose(model.project("run.trr"), model.project(frames), atol=1e-5)


def test_a_transformation_sees_the_frames_in_order_once(rng, monkeypatch):
    monkeypatch.setattr(engine, "CHUNK_BYTES", 30_000)  # several chunks
    drift = np.arange(200)[:, None, None] * [0.06, 0, 0]
    frames = rng.uniform(1, 4, (30, 3)) + drift
    frames += 0.01 * rng.normal(size=frames.shape)
    written(universe_of([("ALA", ["CA"])] * 30, frames[0]), "top.gro")
    universe = MDAnalysis.Universe("top.gro", write_xtc("run.xtc", frames % 5, 5 * np.eye(3)))
    seen = []

    def record(timestep):
        seen.append(timestep.frame)
        return timestep

    universe.trajectory.add_transformations(NoJump(), record)
    seen.clear()
    found = PCA(universe, fit=False, pbc=False).run().eigenvalues
    assert found == pytest.approx(PCA(frames, fit=False).run().eigenvalues, rel=1e-3)
    assert seen == list(range(200))


def test_a_box_that_is_not_the_one_that_wrapped_the_atoms_gets_a_warning(rng):
    frames = wobbling(helix(12) + 1, 40, rng, 0.005)
    frames[1::2, 8:] -= [0, 2.0, 5.0]
    top = saved("top.pdb", atom_lines(frames[0]))
    assert "torn apart" in cli("build", top, write_xtc("run.xtc", frames, 5 * np.eye(3)), "-o", "out").err


@pytest.mark.parametrize(("edge", "count", "is_doubted"), [(2.0, 30, True), (2.01, 30, False), (2.0, 4, False)])
def test_openmms_placeholder_box_is_named_where_it_changes_the_values(rng, edge, count, is_doubted):
    frames = wobbling(helix(count), 20, rng)
    top = saved("top.pdb", atom_lines(helix(count)))
    run = write_xtc("run.xtc", frames, edge * np.eye(3))
    assert ("exactly 2 nm" in cli("build", top, run, "--contacts", "-o", "out").err) == is_doubted
    assert not cli("build", top, run, "--contacts", "--nopbc", "-o", "plain").err
