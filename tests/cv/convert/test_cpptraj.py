"""Imports, against what cpptraj writes and projects."""

import contextlib

import numpy as np
import pytest
from helpers import amber, cli, needs_amber, projected, relative_error, saved
from MDAnalysisTests.datafiles import PRM, TRJ

import pcavars
from pcavars.io.snapshots import Snapshots

pytestmark = needs_amber
MASK = ":1-3@N,CA,C,O,H"
SELECTION = "resid 1-3 and name N CA C O H"
SCRIPT = """parm {top}
loadcrd {run} name run
crdaction run rms first {mask} {mass}
crdaction run average crdset mean
crdaction run rms ref mean {mask} {mass}
crdaction run matrix {kind} name matrix {mask}
runanalysis diagmatrix matrix out evecs.dat vecs 3 name modes nmwiz nmwizvecs 3 nmwizfile modes.nmd nmwizmask {mask}
crdaction run projection P modes modes beg 1 end 3 {mask} out projection.dat
"""


@pytest.fixture(scope="module", params=["covar", "mwcovar"])
def made(request, tmp_path_factory):
    """The folder of cpptraj's files, and our own model of the same frames."""
    folder = tmp_path_factory.mktemp(request.param)
    is_weighted = request.param == "mwcovar"
    with contextlib.chdir(folder):
        script = SCRIPT.format(top=PRM, run=TRJ, mask=MASK, mass="mass" if is_weighted else "", kind=request.param)
        amber("cpptraj", "-i", saved("script.in", script))
    own = pcavars.PCA(TRJ, topology=PRM, select=SELECTION, mass_weighted=is_weighted, n_components=3).run()
    return folder, own


@pytest.mark.parametrize("name", ["evecs.dat", "modes.nmd"])
def test_an_import_has_the_variances_and_scores_of_its_frames(made, name):
    folder, own = made
    assert not cli("convert", folder / name, "--topology", PRM, "--select", SELECTION, "-o", "out").err
    scores = projected("out", TRJ)[:, :3]
    count = len(own.projections)
    assert pcavars.load("out").eigenvalues == pytest.approx(own.eigenvalues * (count - 1) / count, rel=2e-3)
    assert relative_error(np.abs(scores), np.abs(own.projections)) < 5e-3


def test_cpptrajs_projection_leaves_the_root_of_the_masses_out(made):
    folder, _ = made
    model = pcavars.import_modes(folder / "evecs.dat", topology=PRM, select=SELECTION)
    complete = pcavars.PCA(
        TRJ, topology=PRM, select=SELECTION, mass_weighted=model.masses.max() > 1, n_components="all"
    )
    frames = complete.run().model.reconstruct(complete.projections)
    offsets = model.space.features(Snapshots.of(frames)) - model.origin
    assert relative_error((offsets * np.sqrt(model.masses)) @ model.components.T, model.transform(TRJ)) < 1e-3
    assert relative_error(offsets @ model.components.T, np.loadtxt(folder / "projection.dat")[:, 1:] / 10) < 5e-3
