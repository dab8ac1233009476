"""Which atoms a model takes, and how it makes them whole."""

import shutil
from pathlib import Path
from types import SimpleNamespace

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


def assert_has_the_three_atoms(folder):
    assert serials(f"{folder}/reference.pdb") == ["5", "9", "15"]
    assert pcavars.load(folder).components.shape == (2, 9)


def test_three_atoms_of_a_selection_give_their_serials_and_nine_dimensions():
    cli("build", ALA2, RUNS[0], "--select", "bynum 5 9 15", "-o", "out")
    assert_has_the_three_atoms("out")


def test_three_atoms_of_an_atom_group_give_their_serials_and_nine_dimensions():
    pcavars.write_folder(PCA(MDAnalysis.Universe(ALA2, RUNS[0]).atoms[[4, 8, 14]]).run(), "out")
    assert_has_the_three_atoms("out")


def test_three_atoms_of_an_index_group_give_their_serials_and_nine_dimensions():
    index = saved("i.ndx", "[ System ]\n1 2\n[ my group ]\n5 9\n15\n")
    cli("build", ALA2, RUNS[0], "--index", index, "--select", "my group", "-o", "out")
    assert_has_the_three_atoms("out")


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
    assert "ref.pdb, line 4" in message
    assert cause in message


@pytest.fixture
def with_calcium(frames):
    """The topology and the trajectory of ten C-alpha atoms and two calcium ions, all named CA."""
    text = atom_lines(frames[0, :10]) + atom_lines(frames[0, 10:], serials=[11, 12], resname="CA", first_residue=11)
    return [saved("top.pdb", text), write_xtc("run.xtc", frames)]


def test_calcium_is_not_in_the_default_selection(with_calcium):
    cli("build", *with_calcium, "-o", "out")
    assert len(serials("out/reference.pdb")) == 10


def test_calcium_and_c_alpha_get_their_own_masses(with_calcium):
    cli("build", *with_calcium, "--select", "all", "--mass-weighted", "-o", "out")
    assert pcavars.load("out").masses[[0, -1]] == pytest.approx([12.011, 40.08], abs=0.01)


@pytest.fixture(scope="module")
def solvated(tmp_path_factory):
    """A folder with the model of a solvated protein, and its trajectory stripped in three ways."""
    folder = tmp_path_factory.mktemp("solvated")
    positions, boxes = read_xtc(XTC)
    dry = MDAnalysis.Universe(GRO).select_atoms("not resname SOL").indices
    for name, atoms in (("protein", np.arange(3341)), ("dry", dry), ("other", np.arange(4000))):
        write_xtc(folder / f"{name}.xtc", positions[:, atoms], boxes, 1000)
    cli("build", GRO, XTC, "-o", folder / "model")
    return folder


@pytest.fixture(scope="module")
def solvated_values(solvated):
    return projected(solvated / "model", XTC)


@pytest.mark.parametrize("name", ["protein.xtc", "dry.xtc"])
def test_a_stripped_trajectory_gives_the_values_of_the_whole_one(solvated, solvated_values, name):
    assert np.allclose(projected(solvated / "model", solvated / name), solvated_values, atol=1e-6)


def test_a_model_from_a_stripped_trajectory_is_of_the_whole_system(solvated, solvated_values):
    cli("build", GRO, solvated / "dry.xtc", "-o", "out")
    assert np.allclose(projected("out", XTC), solvated_values, atol=1e-6)


def test_an_atom_count_that_no_stripping_explains_is_refused(solvated):
    run = solvated / "other.xtc"
    for message in (refused("project", solvated / "model", run), refused("build", GRO, run, "-o", "out")):
        assert "4000" in message
        assert "47681" in message


def test_match_position_takes_an_atom_count_that_no_stripping_explains(solvated, solvated_values):
    found = projected(solvated / "model", solvated / "other.xtc", "--match", "position")
    assert np.allclose(found, solvated_values, atol=1e-6)


@pytest.fixture
def selection_alone(folder):
    """A trajectory of just the atoms of the example's model."""
    return write_xtc("heavy.xtc", read_xtc(RUNS[0])[0][:, pcavars.load(folder).atoms["index"]])


def test_a_trajectory_of_the_selection_alone_is_projected_only_with_match_position(folder, selection_alone):
    assert "--match position" in refused("project", folder, selection_alone)
    assert np.allclose(projected(folder, selection_alone, "--match", "position"), projected(folder, RUNS[0]), atol=1e-6)


def test_a_model_from_the_selection_alone_has_the_systems_serials(folder, selection_alone):
    cli("build", ALA2, selection_alone, "--select", HEAVY, "--match", "position", "-o", "out")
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


def test_a_given_mass_of_zero_is_named(frames):
    with pytest.raises(pcavars.PcavarsError, match="atom 3"):
        PCA(frames, mass_weighted=True, masses=[1, 1, 0] + [1] * 9).run()


@pytest.fixture
def boxes(frames, rng):
    """A triclinic box that changes its size from frame to frame."""
    return np.array([[4, 0, 0], [1.5, 4, 0], [-1, 1.2, 3.5]]) * rng.uniform(0.9, 1.1, (len(frames), 1, 1))


def with_one_atom_moved(frames, boxes):
    moved = frames.copy()
    moved[:, 4] += boxes[:, 1] - 2 * boxes[:, 2]
    return moved


@pytest.mark.parametrize("break_up", [with_one_atom_moved, wrapped])
def test_images_and_changing_triclinic_boxes_change_nothing(frames, boxes, break_up):
    model = PCA(frames).run().model
    broken = break_up(frames, boxes)
    assert np.allclose(model.project(broken, box=boxes), model.project(frames), atol=1e-10)
    assert np.allclose(PCA(broken, box=boxes).run().components, model.components, atol=1e-8)


def test_nopbc_leaves_an_atom_at_its_image(frames, boxes):
    run = write_xtc("run.xtc", with_one_atom_moved(frames, boxes), boxes)
    cli("build", saved("top.pdb", atom_lines(frames[0])), run, "--nopbc", "-o", "out")
    assert "NOPBC" in Path("out/plumed.dat").read_text()
    assert pcavars.load("out").eigenvalues[0] > 2 * PCA(frames).run().eigenvalues[0]


@pytest.fixture(scope="module", params=["name CA", "resid 1:4 37:40"])
def dimer(request, tmp_path_factory):
    """The model of some atoms of two wrapped chains, each 5.9 nm long, with all that it was built from."""
    rng = np.random.default_rng(20)
    home = tmp_path_factory.mktemp("dimer")
    structure = np.concatenate([helix(40), helix(40) + np.array([1.0, 0, 0])])
    whole = wobbling(structure, 30, rng, 0.01) + rng.uniform(0, 8, (30, 1, 3))
    boxes = np.repeat(np.array([[[7.0, 0, 0], [1, 7, 0], [1, 1, 8.5]]]), 30, axis=0)
    chains = [atom_lines(structure[:40], chain="A"), atom_lines(structure[40:], chain="B")]
    top = saved(home / "top.pdb", "TER\n".join(chains))
    run = write_xtc(home / "run.xtc", wrapped(whole, boxes), boxes)
    cli("build", top, run, "--select", request.param, "-o", home / "model")
    return SimpleNamespace(folder=home / "model", top=top, select=request.param, whole=whole, boxes=boxes)


def test_a_multimer_with_far_chain_ends_is_whole_offline(dimer):
    expected = PCA(dimer.whole, topology=dimer.top, select=dimer.select, pbc=False).run().eigenvalues
    assert np.allclose(pcavars.load(dimer.folder).eigenvalues, expected, rtol=1e-3)


def test_the_reference_of_such_a_multimer_passes_the_check(dimer):
    assert attempt("check", dimer.folder / "reference.pdb").status == 0


@needs_kernel
@pytest.mark.parametrize("action", ["pcavars", "pcarmsd", "python"])
def test_a_multimer_with_far_chain_ends_is_whole_in_plumed(dimer, action):
    shutil.copytree(dimer.folder, "out")
    cli("plumed", "out", "--action", action, "-o", "out/input.dat")
    boxes = dimer.boxes[:4]
    assert_keeps_promise(pcavars.load("out"), "out/input.dat", wrapped(dimer.whole[:4], boxes), boxes)


def test_the_placeholder_box_is_no_box(frames):
    rounded = np.round(frames, 4)
    models = "".join(f"MODEL {n}\n{atom_lines(frame)}ENDMDL\n" for n, frame in enumerate(rounded, 1))
    saved("run.pdb", "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n" + models)
    cli("build", "run.pdb", "-o", "out")
    expected = PCA(rounded, pbc=False).run().projections
    assert np.allclose(projected("out", "run.pdb")[:, :2], expected, atol=2e-5)
    assert np.allclose(projected("out", write_xtc("run.xtc", rounded, 0.1 * np.eye(3)))[:, :2], expected, atol=2e-5)


@pytest.fixture
def tumbling_ala2(ala2_frames, rng):
    return tumbled(ala2_frames, rng)


@pytest.fixture
def xyz_in_nm(tumbling_ala2):
    return write_xyz("nm.xyz", wrapped(tumbling_ala2, 2.5 * np.eye(3)), "2.5 2.5 2.5")


def test_an_xyz_in_nm_is_read_with_its_box_given_its_unit(folder, tumbling_ala2, xyz_in_nm):
    found = projected(folder, xyz_in_nm, "--length-units", "nm")
    assert np.allclose(found, pcavars.load(folder).project(tumbling_ala2), atol=1e-6)


def test_an_xyz_in_nm_without_its_unit_gets_a_warning(folder, xyz_in_nm):
    assert "--length-units nm" in cli("project", folder, xyz_in_nm).err
    assert "--length-units nm" in cli("build", ALA2, xyz_in_nm, "--select", HEAVY, "-o", "out").err


def test_an_xyz_in_angstrom_gets_no_warning(folder, tumbling_ala2):
    assert cli("project", folder, write_xyz("angstrom.xyz", 10 * tumbling_ala2)).err == ""
