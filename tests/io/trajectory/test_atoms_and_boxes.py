"""Which atoms a model takes, and how it makes them whole."""

from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    assert_keeps_promise,
    atom_lines,
    attempt,
    cli,
    helix,
    needs_kernel,
    projected,
    read_xtc,
    reference_text,
    refused,
    saved,
    tumbled,
    wobbling,
    wrapped,
    write_xtc,
    write_xyz,
)
from MDAnalysisTests.datafiles import GRO, XTC

import pcavars
from pcavars import PCA


def serials(path):
    first = Path(path).read_text().split("END")[0]
    return [line[6:11].strip() for line in first.splitlines() if line.startswith("ATOM")]


def test_serials_are_positions_whatever_the_topology_says(frames):
    chains = atom_lines(frames[0, :6], chain="A"), atom_lines(frames[0, 6:], serials=range(8, 14), chain="B")
    cli("build", saved("top.pdb", "TER       7\n".join(chains)), write_xtc("run.xtc", frames), "-o", "out")
    assert serials("out/reference.pdb") == [str(n) for n in range(1, 13)]


def test_three_chosen_atoms_give_their_serials_and_nine_dimensions():
    cli("build", ALA2, RUNS[0], "--select", "bynum 5 9 15", "-o", "selected")
    pcavars.write_folder(PCA(MDAnalysis.Universe(ALA2, RUNS[0]).atoms[[4, 8, 14]]).run(), "group")
    cli(
        "build",
        ALA2,
        RUNS[0],
        "--index",
        saved("i.ndx", "[ System ]\n1 2\n[ my group ]\n5 9\n15\n"),
        "--select",
        "my group",
        "-o",
        "indexed",
    )
    for name in ("selected", "group", "indexed"):
        assert serials(f"{name}/reference.pdb") == ["5", "9", "15"]
        assert pcavars.load(name).components.shape == (2, 9)


@needs_kernel
def test_large_serials_and_residues_are_hybrid_36_and_plumed_reads_them(frames):
    universe = MDAnalysis.Universe.empty(100_005, 100_005, atom_resindex=np.arange(100_005))
    universe.add_TopologyAttr("resids", np.maximum(np.arange(100_005) - 89_999, 1))
    positions = np.zeros((8, 100_005, 3))
    positions[:, -12:] = frames[:8]
    pca = PCA(positions, topology=universe, select=np.arange(99_993, 100_005)).run()
    pcavars.write_folder(pca, "out")
    lines = Path("out/reference.pdb").read_text().splitlines()
    assert [(line[6:11], line[22:26]) for line in lines[6:8]] == [("99999", "9999"), ("A0000", "A000")]
    assert np.allclose(
        projected("out/reference.pdb", write_xtc("run.xtc", positions))[:, :2] * 12, pca.projections, atol=1e-4
    )
    run = pcavars.verify("out", positions, frames=1)
    assert run.ok, run


@pytest.mark.parametrize(("serial", "cause"), [("186a0", "hexadecimal"), ("*****", "asterisks"), ("0", "count from 1")])
def test_other_large_serials_are_named(frames, serial, cause):
    text = reference_text(frames[0, :3], frames[1:2, :3], serials=[99998, 99999, serial])
    message = refused("project", saved("ref.pdb", text), RUNS[0])
    assert "ref.pdb, line 4" in message and cause in message


def test_calcium_is_not_in_the_default_selection(frames):
    text = atom_lines(frames[0, :10]) + atom_lines(frames[0, 10:], serials=[11, 12], resname="CA", first_residue=11)
    cli("build", saved("top.pdb", text), write_xtc("run.xtc", frames), "-o", "out")
    assert len(serials("out/reference.pdb")) == 10
    cli("build", "top.pdb", "run.xtc", "--select", "all", "--mass-weighted", "-o", "all")
    assert pcavars.load("all").masses[[0, -1]] == pytest.approx([12.011, 40.08], abs=0.01)


def test_a_stripped_trajectory_is_accepted_only_where_the_atoms_are_provably_the_same():
    positions, boxes = read_xtc(XTC)
    dry = MDAnalysis.Universe(GRO).select_atoms("not resname SOL").indices
    cli("build", GRO, XTC, "-o", "full")
    expected = projected("full", XTC)
    for name, atoms in (("protein", np.arange(3341)), ("dry", dry)):
        write_xtc(f"{name}.xtc", positions[:, atoms], boxes, 1000)
        assert np.allclose(projected("full", f"{name}.xtc"), expected, atol=1e-6)
    cli("build", GRO, "dry.xtc", "-o", "stripped")
    assert np.allclose(projected("stripped", XTC), expected, atol=1e-6)
    write_xtc("other.xtc", positions[:, :4000], boxes, 1000)
    for message in (refused("project", "full", "other.xtc"), refused("build", GRO, "other.xtc", "-o", "out")):
        assert "4000" in message and "47681" in message
    assert np.allclose(projected("full", "other.xtc", "--match", "position"), expected, atol=1e-6)


def test_a_trajectory_of_the_selection_alone_needs_the_users_word(folder):
    write_xtc("heavy.xtc", read_xtc(RUNS[0])[0][:, pcavars.load(folder).atoms["index"]])
    assert "--match position" in refused("project", folder, "heavy.xtc")
    assert np.allclose(projected(folder, "heavy.xtc", "--match", "position"), projected(folder, RUNS[0]), atol=1e-6)
    cli("build", ALA2, "heavy.xtc", "--select", HEAVY, "--match", "position", "-o", "out")
    assert serials("out/reference.pdb") == serials(folder / "reference.pdb")


def test_water_before_the_solute_moves_it_in_a_stripped_trajectory(frames):
    water = atom_lines(frames[0, :3], name="OW", resname="SOL")
    top = saved("top.pdb", water + atom_lines(frames[0], serials=range(4, 16), first_residue=4))
    cli("build", top, write_xtc("dry.xtc", frames), "-o", "out")
    assert serials("out/reference.pdb")[0] == "4"
    full = write_xtc("full.xtc", np.concatenate([frames[:, :3] + 1, frames], axis=1))
    assert np.allclose(projected("out", full), projected("out", "dry.xtc"), atol=1e-8)


def test_missing_masses_are_named(frames):
    text = atom_lines(frames[0, :11]) + atom_lines(frames[0, 11:], serials=[12], name="QQ", first_residue=12)
    message = refused(
        "build", saved("top.pdb", text), write_xtc("run.xtc", frames), "--select", "all", "--mass-weighted", "-o", "out"
    )
    assert "QQ of ALA 12" in message
    with pytest.raises(pcavars.PcavarsError, match="atom 3"):
        PCA(frames, mass_weighted=True, masses=[1, 1, 0] + [1] * 9).run()


def test_images_and_changing_triclinic_boxes_change_nothing(frames, rng):
    model = PCA(frames).run().model
    boxes = np.array([[4, 0, 0], [1.5, 4, 0], [-1, 1.2, 3.5]]) * rng.uniform(0.9, 1.1, (len(frames), 1, 1))
    moved = frames.copy()
    moved[:, 4] += boxes[:, 1] - 2 * boxes[:, 2]
    for broken in (moved, wrapped(frames, boxes)):
        assert np.allclose(model.project(broken, box=boxes), model.project(frames), atol=1e-10)
        assert np.allclose(PCA(broken, box=boxes).run().components, model.components, atol=1e-8)
    cli("build", saved("top.pdb", atom_lines(frames[0])), write_xtc("run.xtc", moved, boxes), "--nopbc", "-o", "out")
    assert "NOPBC" in Path("out/plumed.dat").read_text()
    assert pcavars.load("out").eigenvalues[0] > 2 * model.eigenvalues[0]


@needs_kernel
@pytest.mark.parametrize("action", ["pcavars", "pcarmsd", "python"])
@pytest.mark.parametrize("select", ["name CA", "resid 1:4 37:40"])
def test_a_multimer_with_far_chain_ends_is_whole_offline_and_in_plumed(rng, action, select):
    dimer = np.concatenate([helix(40), helix(40) + np.array([1.0, 0, 0])])  # each chain is 5.9 nm long
    whole = wobbling(dimer, 30, rng, 0.01) + rng.uniform(0, 8, (30, 1, 3))
    boxes = np.repeat(np.array([[[7.0, 0, 0], [1, 7, 0], [1, 1, 8.5]]]), 30, axis=0)
    top = saved("top.pdb", atom_lines(dimer[:40], chain="A") + "TER\n" + atom_lines(dimer[40:], chain="B"))
    cli("build", top, write_xtc("run.xtc", wrapped(whole, boxes), boxes), "--select", select, "-o", "out")
    model = pcavars.load("out")
    assert np.allclose(
        model.eigenvalues, PCA(whole, topology=top, select=select, pbc=False).run().eigenvalues, rtol=1e-3
    )
    cli("plumed", "out", "--action", action, "-o", "out/input.dat")
    assert_keeps_promise(model, "out/input.dat", wrapped(whole, boxes)[:4], boxes[:4])
    assert attempt("check", "out/reference.pdb").status == 0


def test_the_placeholder_box_is_no_box(frames):
    rounded = np.round(frames, 4)
    models = "".join(f"MODEL {n}\n{atom_lines(frame)}ENDMDL\n" for n, frame in enumerate(rounded, 1))
    saved("run.pdb", "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n" + models)
    cli("build", "run.pdb", "-o", "out")
    expected = PCA(rounded, pbc=False).run().projections
    assert np.allclose(projected("out", "run.pdb")[:, :2], expected, atol=2e-5)
    assert np.allclose(projected("out", write_xtc("run.xtc", rounded, 0.1 * np.eye(3)))[:, :2], expected, atol=2e-5)


def test_an_xyz_in_nm_with_its_box_needs_its_unit_and_warns_without(folder, ala2_frames, rng):
    frames = tumbled(ala2_frames, rng)
    write_xyz("nm.xyz", wrapped(frames, 2.5 * np.eye(3)), "2.5 2.5 2.5")
    assert np.allclose(
        projected(folder, "nm.xyz", "--length-units", "nm"), pcavars.load(folder).project(frames), atol=1e-6
    )
    assert "--length-units nm" in cli("project", folder, "nm.xyz").err
    assert "--length-units nm" in cli("build", ALA2, "nm.xyz", "--select", HEAVY, "-o", "out").err
    assert cli("project", folder, write_xyz("angstrom.xyz", 10 * frames)).err == ""
