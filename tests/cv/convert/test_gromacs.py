"""Imports, exports and overlaps, against a live GROMACS."""

import contextlib
import re
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    assert_keeps_promise,
    cli,
    gmx,
    in_kernel,
    needs_gromacs,
    needs_kernel,
    projected,
    read_xtc,
    read_xvg,
    refused,
    relative_error,
    write_xtc,
    written,
)
from MDAnalysisTests.datafiles import DCD, PSF, TPR, XTC

import pcavars

pytestmark = needs_gromacs
CA = "C-alpha"
BACKBONE = "Backbone"
PART = "Backbone_&_r_1-60"  # GROMACS takes long to diagonalise the whole backbone


def on_groups(tool, top, trajectory, fit, group, *flags):
    """Run a GROMACS tool, and answer its questions with the fit group, if there is one, and the analysed group."""
    index = ["-n", "index.ndx"] if top == TPR else []
    gmx(tool, "-s", top, "-f", trajectory, *index, *flags, answers=f"{fit}\n{group}\n" if fit else f"{group}\n")


def covar(top, trajectory, fit, group, *flags, name="eigenvec"):
    """Write NAME.trr with gmx covar, and return its eigenvalues."""
    on_groups("covar", top, trajectory, fit, group, "-v", f"{name}.trr", "-o", f"{name}.xvg", *flags)
    return read_xvg(f"{name}.xvg")[0][:, 1]


def anaeig(top, trajectory, vectors, fit, group):
    """Return the first two projections (T, 2) of gmx anaeig."""
    on_groups("anaeig", top, trajectory, fit, group, "-v", vectors, "-last", 2, "-proj", "proj.xvg")
    return np.column_stack([table[:, 1] for table in read_xvg("proj.xvg")])


@pytest.fixture(scope="module")
def shared_inputs(tmp_path_factory):
    """A folder with the solvated protein's run made whole, and an index file."""
    folder = tmp_path_factory.mktemp("whole")
    with contextlib.chdir(folder):
        gmx("trjconv", "-s", TPR, "-f", XTC, "-pbc", "whole", "-o", "whole.xtc", answers="System\n")
        gmx("make_ndx", "-f", TPR, "-o", "index.ndx", answers='"Backbone" & r 1-60\nq\n')
    return folder


@pytest.fixture
def whole(shared_inputs):
    """Put whole.xtc and index.ndx into the test's folder."""
    for name in ("whole.xtc", "index.ndx"):
        Path(name).symlink_to(shared_inputs / name)


@pytest.fixture
def opening():
    """The structure and the trajectory of the C-alpha atoms of a protein that opens."""
    atoms = MDAnalysis.Universe(PSF, DCD).select_atoms("name CA")
    atoms.write("ca.gro")
    return "ca.gro", write_xtc("run.xtc", atoms.universe.trajectory.timeseries(atoms, order="fac") / 10, 20 * np.eye(3))


def test_eigenvalues_equal_gmx_covars_under_the_same_fit(opening):
    theirs = covar(*opening, CA, CA)
    cli("build", *opening, "--target", "ca.gro", "-n", 10, "-o", "out")
    assert pcavars.load("out").eigenvalues * 97 / 98 == pytest.approx(theirs[:10], rel=1e-4)


@pytest.mark.parametrize(
    ("fit", "group", "flags"),
    [(CA, CA, []), (PART, PART, ["-mwa"]), (BACKBONE, CA, []), (None, CA, ["-nofit"])],
)
@needs_kernel
def test_imported_vectors_give_anaeigs_projections_offline_and_in_plumed(whole, fit, group, flags):
    values = covar(TPR, "whole.xtc", fit, group, "-last", 3, *flags)
    expected = anaeig(TPR, "whole.xtc", "eigenvec.trr", fit, group)
    words = ["convert", "eigenvec.trr", "--topology", TPR, "--index", "index.ndx", "--select", group]
    words += ["-n", 2, "-o", "out"]
    if fit not in (group, None):
        assert "--target" in refused(*words)
        words += ["--fit", fit, "--target", TPR]
    cli(*words)
    trajectory = XTC if fit else "whole.xtc"  # without a fit the image matters
    positions, boxes = read_xtc(trajectory)
    assert pcavars.load("out").eigenvalues == pytest.approx(values[:2], rel=1e-4)
    assert relative_error(projected("out", trajectory)[:, :2], expected) < 1e-3
    assert relative_error(in_kernel("out/plumed.dat", positions, boxes, ["pc1", "pc2"]).values, expected) < 1e-3
    assert_keeps_promise(pcavars.load("out"), "out/plumed.dat", positions[:2], boxes[:2])


@pytest.mark.parametrize(("group", "flags"), [(CA, []), (BACKBONE, ["--mass-weighted"])])
def test_anaeig_reads_our_export_and_agrees(whole, group, flags):
    cli("build", TPR, XTC, "--index", "index.ndx", "--select", group, *flags, "-o", "out")
    cli("convert", "out", "-o", "ours.trr")
    assert relative_error(anaeig(TPR, "whole.xtc", "ours.trr", group, group), projected("out", XTC)[:, :2]) < 1e-3


def test_overlaps_equal_gromacss(opening):
    positions, boxes = read_xtc("run.xtc")
    for name, part in (("a", slice(0, 60)), ("b", slice(38, 98))):
        covar("ca.gro", write_xtc(f"{name}.xtc", positions[part], boxes[part]), CA, CA, name=name)
        cli("build", "ca.gro", f"{name}.xtc", "--target", "ca.gro", "-n", "all", "-o", name)
    log = gmx("anaeig", "-v", "a.trr", "-v2", "b.trr", "-eig", "a.xvg", "-eig2", "b.xvg", "-first", 1, "-last", 59)
    gmx("anaeig", "-v", "a.trr", "-v2", "b.trr", "-first", 1, "-last", 5, "-over", "over.xvg")
    ours = pcavars.compare(pcavars.load("a"), pcavars.load("b"), n_components=5)
    assert ours.subspace_overlap == pytest.approx(read_xvg("over.xvg")[0][4, 1], abs=1e-3)
    assert ours.rmsip == pytest.approx(np.sqrt(ours.subspace_overlap))
    assert ours.covariance_overlap == pytest.approx(float(re.search(r"normalized: +(\S+)", log)[1]), abs=1e-3)
    assert not ours.truncated


def test_cosine_content_equals_gromacss():
    walk = np.random.default_rng(0).normal(size=(4000, 5)).cumsum(axis=0)
    scores = pcavars.PCA(walk, n_components=3).run().projections
    np.savetxt("scores.xvg", np.column_stack([np.arange(len(scores)), scores]))
    gmx("analyze", "-f", "scores.xvg", "-n", 1, "-cc", "cc.xvg")
    # GROMACS sums where we integrate, which differs by about one part in the number of frames.
    assert pcavars.cosine_content(scores) == pytest.approx(read_xvg("cc.xvg")[0][:, 1], abs=2e-3)


def test_a_complete_set_of_vectors_is_imported_without_a_warning():
    atoms = MDAnalysis.Universe(PSF, DCD).select_atoms("name CA and resid 1:10")
    files = written(atoms, "ca.pdb"), written(atoms, "ca.trr", frames="all")
    values = covar(*files, "System", "System", "-nopbc")
    assert not cli("convert", "eigenvec.trr", "--topology", "ca.pdb", "-o", "out").err
    assert pcavars.load("out").eigenvalues[:24] == pytest.approx(values[:24], rel=1e-4)


@pytest.mark.parametrize(("fit", "flags"), [(BACKBONE, []), (CA, ["--mass-weighted"]), (BACKBONE, ["--mass-weighted"])])
def test_an_export_with_a_fit_group_warns_only_if_anaeig_differs(whole, fit, flags):
    choice = ["--index", "index.ndx", "--select", PART, "--fit", fit, "--target", TPR]
    cli("build", TPR, XTC, *choice, *flags, "-o", "out")
    said = cli("convert", "out", "-o", "ours.trr").err
    error = relative_error(anaeig(TPR, "whole.xtc", "ours.trr", fit, PART), projected("out", XTC)[:, :2])
    assert ("differ" in said) == (error > 1e-3)
    assert "-s structure.pdb" not in said
