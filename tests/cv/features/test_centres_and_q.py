"""Distances between the centres of groups, and the share Q of native contacts."""

import json
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    KERNEL_2_9,
    KERNEL_2_10,
    assert_keeps_promise,
    atom_lines,
    attempt,
    cli,
    helix,
    needs_gromacs,
    needs_kernel,
    needs_lammps,
    quietly_built,
    refused,
    relative_error,
    saved,
    tumbled,
    universe_of,
    wobbling,
    wrapped,
    write_xtc,
    written,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from MDAnalysis.analysis.contacts import soft_cut_q
from MDAnalysis.lib.distances import minimize_vectors
from MDAnalysis.lib.mdamath import triclinic_box
from MDAnalysisTests.datafiles import DCD, PSF, PDB_closed
from scipy.spatial.distance import pdist

import pcavars
from pcavars import PCA, Centres, NativeContacts
from pcavars.cv.spaces.kinds import native_shares
from pcavars.io.snapshots import Snapshots

BOX = np.array([[5.4, 0, 0], [1.5, 5.2, 0], [-1.2, 1.6, 5.0]])
# Two helices of 3.6 nm side by side, and a ligand that is nearer to their image than to them.
DIMER = np.vstack([helix(25), np.add(helix(25), [0.9, 0, 0]), [[0, 3.2, 1.8], [0, 3.3, 1.9]]])
ENDS = ("chainID A and resid 1:3", "chainID A and resid 23:25")
ACROSS = ("resid 1:3", "chainID A and resid 23:25")  # the first group is in both chains
LIGAND = ("protein", "resname LIG")
ALL_KINDS = ["--centres", *ACROSS, "--centres", *LIGAND, "--native-contacts", "tight.pdb", "--distances", "1,25"]
OXYGEN, CARBON = 15.999, 12.011


def dimer_pdb(path, positions, first_residue=1, cell=""):
    text = atom_lines(positions[:25], chain="A", first_residue=first_residue)
    text += atom_lines(positions[25:50], chain="B", first_residue=first_residue)
    for name, position in zip(("C1", "O1"), positions[50:], strict=True):
        text += atom_lines([position], chain="C", name=name, resname="LIG", first_residue=90)
    return saved(path, cell + text + "END\n")


def cell_record(box):
    return "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1\n".format(*triclinic_box(*10 * box))


@pytest.fixture
def dimer(rng):
    """30 whole frames of the dimer; run.xtc has them wrapped in a triclinic box."""
    whole = tumbled(wobbling(DIMER, 30, rng, size=0.02) + rng.normal(0, 0.1, (30, 52, 3)), rng)
    dimer_pdb("top.pdb", DIMER)
    whole[0] = DIMER  # build checks the bonds in the first frame
    dimer_pdb("tight.pdb", 0.7 * DIMER)  # its contacts are about to break, so Q exerts a force
    write_xtc("run.xtc", wrapped(whole, BOX), BOX)
    return whole


@pytest.fixture(scope="module")
def kinase():
    return MDAnalysis.Universe(PSF, DCD)


def features_of(model, *data, **options):
    return model.reconstruct(model.transform(*data, **options))


def learnt(features, data="run.xtc", topology="top.pdb", **options):
    """The features (T, D) of the frames, through a model that keeps them all."""
    estimator = PCA(data, topology=topology, features=features, n_components="all", **options).run()
    return estimator.model.reconstruct(estimator.projections)


def between(first, second):
    return np.linalg.norm(first.mean(axis=1) - second.mean(axis=1), axis=1)


def soft_q(native, frames, is_far, cutoff, tolerance):
    """Q by MDAnalysis, from whole positions in nm."""
    is_native = is_far & (pdist(native) <= cutoff)
    lengths = pdist(native)[is_native]
    return [soft_cut_q(pdist(frame)[is_native], lengths, 50, tolerance) for frame in frames]


def dimer_q(frames):
    is_far = pdist(np.r_[0:25, 100:125][:, None]) > 3
    return soft_q(DIMER[:50].round(4), frames[:, :50], is_far, 0.8, 1.5)


def test_centres_are_those_of_mass(kinase):
    groups = [kinase.select_atoms(choice) for choice in ("resid 30:59", "resid 122:159")]
    expected = [np.linalg.norm(groups[0].center_of_mass() - groups[1].center_of_mass()) for _ in kinase.trajectory]
    assert learnt(Centres(*groups), kinase, None)[:, 0] == pytest.approx(0.1 * np.array(expected), abs=1e-4)


def test_two_ends_of_a_molecule_may_be_over_half_a_box_apart(dimer):
    assert learnt(Centres(*ENDS))[:, 0] == pytest.approx(between(dimer[:, :3], dimer[:, 22:25]), abs=1e-4)


def test_a_group_in_two_chains_is_whole(dimer):
    expected = between(dimer[:, [0, 1, 2, 25, 26, 27]], dimer[:, 22:25])
    assert learnt(Centres(*ACROSS))[:, 0] == pytest.approx(expected, abs=1e-4)


def test_a_ligand_is_taken_at_its_nearest_image(dimer):
    vectors = np.average(dimer[:, 50:], axis=1, weights=[CARBON, OXYGEN]) - dimer[:, :50].mean(axis=1)
    expected = np.linalg.norm(minimize_vectors(vectors, triclinic_box(*BOX)), axis=1)
    assert learnt(Centres(*LIGAND))[:, 0] == pytest.approx(expected, abs=1e-4)


def test_beads_weigh_the_same(frames):
    written(universe_of([("LYS", ["BB", "SC1", "SC2"])] * 4, frames[0]), "beads.gro")
    found = learnt(Centres("resid 1", "resid 3:4"), frames, "beads.gro")
    assert found[:, 0] == pytest.approx(between(frames[:, :3], frames[:, 6:]))


def test_a_virtual_site_weighs_nothing(frames):
    water = universe_of([("SOL", ["OW", "HW1", "HW2", "MW"])] * 3, frames)
    water.add_TopologyAttr("masses", [10, 4, 4, 0] * 3)
    first, second = (np.average(frames[:, n : n + 3], axis=1, weights=[10, 4, 4]) for n in (0, 8))
    found = learnt(Centres("resid 1", "resid 3"), water, None)
    assert found[:, 0] == pytest.approx(np.linalg.norm(first - second, axis=1), abs=1e-5)


def test_a_group_that_drifts_apart_is_noticed(dimer):
    frames = np.tile(DIMER, (12, 1, 1))
    frames[:, 25:50, 0] += np.linspace(0, 2.1, 12)[:, None]
    write_xtc("apart.xtc", frames, 5.4 * np.eye(3))
    assert "half the box" in cli("build", "top.pdb", "apart.xtc", "--centres", *LIGAND, "-n", 1, "-o", "m").err


def test_q_is_that_of_best_hummer_and_eaton(kinase):
    heavy = kinase.select_atoms("not name H*")
    native = 0.1 * MDAnalysis.Universe(PDB_closed).atoms[heavy.indices].positions.astype(float)
    frames = [0.1 * heavy.positions for _ in kinase.trajectory[::20]]
    expected = soft_q(native, frames, pdist(heavy.resids[:, None]) > 3, 0.45, 1.8)
    model = quietly_built(PSF, DCD, "--native-contacts", PDB_closed, "--step", 20, "-n", 1)
    assert features_of(model, kinase)[::20, 0] == pytest.approx(expected, abs=1e-5)


def test_q_of_c_alpha_atoms_reaches_further(dimer):
    assert learnt(NativeContacts("top.pdb"))[:, 0] == pytest.approx(dimer_q(dimer), abs=1e-4)


def test_q_counts_only_the_selected_atoms(dimer):
    expected = soft_q(DIMER[25:50].round(4), dimer[:, 25:50], pdist(np.arange(25)[:, None]) > 3, 0.8, 1.5)
    assert learnt(NativeContacts("top.pdb"), select="chainID B")[:, 0] == pytest.approx(expected, abs=1e-4)


@settings(max_examples=8)
@given(st.tuples(*[st.floats(0, 5)] * 3))
def test_a_structure_may_be_cut_by_its_box(shift):
    frames = DIMER + np.random.default_rng(1).normal(0, 0.1, (4, 52, 3))
    dimer_pdb("top.pdb", DIMER)
    dimer_pdb("cut.pdb", wrapped(DIMER + shift, BOX), cell=cell_record(BOX))
    assert learnt(NativeContacts("cut.pdb"), frames)[:, 0] == pytest.approx(dimer_q(frames), abs=2e-3)


def test_a_crystal_s_neighbours_make_no_contacts(dimer):
    dimer_pdb("crystal.pdb", DIMER, cell=cell_record(np.diag([1.7, 0.5, 3.9])))
    assert learnt(NativeContacts("crystal.pdb"))[:, 0] == pytest.approx(dimer_q(dimer), abs=1e-4)


def test_a_structure_may_be_renumbered_and_lack_atoms(kinase):
    kept = "resid 1:60 and not resid 20:24 and not name H*"
    crystal = MDAnalysis.Merge(MDAnalysis.Universe(PDB_closed).select_atoms(kept))
    crystal.residues.resids += 7
    with pytest.warns(pcavars.PcavarsWarning, match=r"lacks \d+ of the .* numbered differently"):
        found = learnt(NativeContacts(written(crystal, "crystal.pdb")), kinase, None, select="resid 1:60")
    assert found == pytest.approx(learnt(NativeContacts(PDB_closed), kinase, None, select=kept))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--centres", "protein", "name CA"], "two different groups"),
        (["--centres", "protein", "resname ATP"], "matches no atom"),
        (["--native-contacts", "top.pdb", "--select", "chainID A and resid 1:4"], "no native contacts"),
        (["--native-contacts", PSF], "expected a structure"),
    ],
)
def test_what_cannot_be_measured_is_refused(dimer, flags, words):
    assert words in refused("build", "top.pdb", "run.xtc", *flags, "-o", "m")


def test_one_feature_needs_no_other_flag_and_the_summary_relates_its_score_to_it(dimer):
    outcome = attempt("build", "top.pdb", "run.xtc", "--native-contacts", "top.pdb", "-o", "m")
    assert f"pc1 = q1 - {np.mean(dimer_q(dimer)):.6f}"[:-3] in outcome.out


def test_the_features_that_are_kept_keep_their_values(dimer):
    dimer_pdb("other.pdb", dimer[3])
    requests = [Centres(*LIGAND), Centres(*ENDS), NativeContacts("top.pdb"), NativeContacts("other.pdb")]
    space = PCA("run.xtc", topology="top.pdb", features=requests).run().model.space
    frames = Snapshots.of(wrapped(dimer, BOX)[:, space.selection.indices], np.tile(BOX, (30, 1, 1)))
    assert space.subset(np.array([1, 3])).features(frames) == pytest.approx(space.features(frames)[:, [1, 3]])


def test_a_model_without_the_box_opens_again(dimer):
    write_xtc("whole.xtc", dimer)
    model = quietly_built("top.pdb", "whole.xtc", "--centres", *ENDS, "--nopbc", "-n", 1)
    assert features_of(model, dimer)[:, 0] == pytest.approx(between(dimer[:, :3], dimer[:, 22:25]))


@pytest.mark.parametrize(("flags", "version"), [(ALL_KINDS, 4), (["--contacts", "1,5", "2,9"], 3)])
def test_only_the_new_kinds_need_version_4(dimer, flags, version):
    quietly_built("top.pdb", "run.xtc", *flags)
    assert json.loads(str(np.load("out/model.npz")["header"]))["version"] == version


def strain_slopes(model, frame, step=1e-6):
    """The box derivatives (K, 3, 3) of the values, by central differences."""
    strains = np.eye(3) + step * np.vstack([np.eye(9), -np.eye(9)]).reshape(18, 3, 3)
    values = model.project(frame @ strains, box=BOX @ strains)
    return ((values[9:] - values[:9]) / (2 * step)).T.reshape(-1, 3, 3)


def test_the_offline_derivatives_are_those_of_the_values(dimer):
    quietly_built("top.pdb", "run.xtc", *ALL_KINDS)
    for name, flags in ("analytic.dat", []), ("numerical.dat", ["--numerical"]):
        cli("project", "out", "run.xtc", "--stop", 2, "--derivatives", name, *flags)
    assert relative_error(np.loadtxt("analytic.dat")[:, 2:], np.loadtxt("numerical.dat")[:, 2:]) < 1e-5


@needs_kernel
@pytest.mark.parametrize(
    ("kernel", "flags"),
    [
        (None, ["--action", "stock", "--units", "A,kcal/mol", "--prefix", "my_"]),
        (None, ["--action", "python", "--units", "A"]),
        (None, ["--action", "pcavars"]),
        pytest.param(KERNEL_2_9, ["--action", "stock", "--units", "A"], marks=needs_lammps),
        pytest.param(KERNEL_2_9, ["--action", "pcavars"], marks=needs_lammps),
        pytest.param(KERNEL_2_10, ["--action", "stock"], marks=needs_gromacs),
    ],
)
def test_plumed_has_the_same_values_forces_and_virial(dimer, monkeypatch, kernel, flags):
    monkeypatch.setattr(native_shares, "_CONTACTS_AN_ACTION", 40)
    model = quietly_built("top.pdb", "run.xtc", *ALL_KINDS)
    cli("plumed", "out", *flags, "-o", "out/run.dat")
    if kernel:
        monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    prefix = "my_" if "--prefix" in flags else ""
    labels = [prefix + name for name in model.columns]
    frames = wrapped(dimer[:2], BOX)
    run = assert_keeps_promise(model, "out/run.dat", frames, np.tile(BOX, (2, 1, 1)), labels=labels, charges=False)
    assert relative_error(run.box_derivatives[:-1, -1], strain_slopes(model, frames[-1])) < 1e-4


def test_the_force_of_q_is_right_in_releases_that_take_1_over_r_0_for_beta(dimer):
    """2.8.0 and 2.9.0 do, and we have neither to run."""
    quietly_built("top.pdb", "run.xtc", "--native-contacts", "top.pdb", "-n", 1)
    assert "R_0=0.02 BETA=50 " in Path("out/plumed.dat").read_text()


@needs_kernel
def test_the_python_cv_lets_a_ligand_start_far_away(rng):
    bound = np.vstack([helix(25), [[0, 0.3, 1.8]]]) + rng.normal(0, 0.01, (10, 26, 3))
    model = PCA(bound, features=Centres(range(25), [25]), n_components=1).run().model
    pcavars.write_folder(model, "out")
    cli("plumed", "out", "--action", "python", "-o", "out/run.dat")
    bound[:, 25, 1] += 2
    cli("verify", "out", write_xtc("far.xtc", bound), "--input", "out/run.dat")
