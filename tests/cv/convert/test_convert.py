"""Importing and exporting modes."""

from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    EXTERNAL,
    HEAVY,
    RUNS,
    atom_lines,
    attempt,
    cli,
    helix,
    needs_external,
    needs_kernel,
    projected,
    refused,
    relative_error,
    saved,
)
from samples import cpptraj_text

import pcavars
from pcavars import PCA, TICA, Reference
from pcavars.io.formats.modes.cpptraj import read_evecs
from pcavars.plumed.verification.kernel import run_kernel

PUBLIC = EXTERNAL / "public"


@pytest.mark.parametrize(
    ("name", "flags"),
    [("modes.trr", ["--select", HEAVY]), ("modes.nmd", []), ("modes.npz", [])],  # an NMD file is matched by its names
)
def test_an_export_imports_as_the_same_variable(folder, name, flags):
    cli("convert", folder, "-o", name)
    cli("convert", name, "--topology", ALA2, *flags, "-o", "back")
    assert np.allclose(projected("back", RUNS[1]), projected(folder, RUNS[1]), atol=2e-5)
    assert np.allclose(pcavars.load("back").eigenvalues, pcavars.load(folder).eigenvalues)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--topology"),
        (["--topology", ALA2], "--select"),
        (["--topology", ALA2, "--select", "all"], "10 atoms, but the selection has 22"),
    ],
)
def test_the_atoms_that_a_format_lacks_are_asked_for(folder, flags, words):
    cli("convert", folder, "-o", "modes.trr")
    assert words in refused("convert", "modes.trr", *flags, "-o", "out")


@pytest.fixture
def heavy_group():
    """The flags that choose the heavy atoms by an index file."""
    return ["--index", saved("index.ndx", "[ heavy ]\n2 5 6 7 9 11 15 16 17 19\n"), "--select", "heavy"]


def test_an_index_file_gives_the_atoms_without_a_topology(folder, heavy_group):
    cli("convert", folder, "-o", "modes.trr")
    cli("convert", "modes.trr", *heavy_group, "-o", "out")
    assert np.allclose(projected("out", RUNS[1]), projected(folder, RUNS[1]), atol=2e-5)


def test_the_masses_that_a_format_lacks_are_asked_for(heavy_group):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "--mass-weighted", "-o", "massive")
    cli("convert", "massive", "-o", "massive.trr")
    assert "no masses" in refused("convert", "massive.trr", *heavy_group, "-o", "out")


@pytest.fixture
def pcarmsd_pair(folder):
    """Write the example as pair.pdb and pair-average.pdb, and return its model."""
    cli("convert", folder, "--style", "pcarmsd", "-o", "pair.pdb")
    return pcavars.load(folder)


@needs_kernel
def test_a_pcarmsd_pair_gives_the_scores_in_plumed(pcarmsd_pair, ala2_frames):
    text = "p: PCARMSD AVERAGE=pair-average.pdb EIGENVECTORS=pair.pdb"
    values = run_kernel(text, Path(), ala2_frames, None, ["p.eig-0", "p.eig-1"]).values
    assert relative_error(values, pcarmsd_pair.transform(ala2_frames)) < 1e-4


def test_a_pcarmsd_pair_imports_again(pcarmsd_pair, ala2_frames):
    cli("convert", "pair.pdb", "--average", "pair-average.pdb", "-o", "back")
    assert relative_error(pcavars.load("back").transform(ala2_frames), pcarmsd_pair.transform(ala2_frames)) < 1e-4


def test_structures_before_the_vectors_of_a_pcarmsd_file_are_left_out(pcarmsd_pair):
    saved("headed.pdb", 2 * Path("pair-average.pdb").read_text() + Path("pair.pdb").read_text())
    outcome = cli("convert", "headed.pdb", "--average", "pair-average.pdb", "-o", "headed")
    assert "starts with 2 structure" in outcome.err
    plain = pcavars.import_modes("pair.pdb", average="pair-average.pdb")
    assert np.array_equal(pcavars.load("headed").components, plain.components)


def test_end_points_are_written_on_request_with_a_warning(folder):
    assert "Do not bias" in cli("convert", folder, "--style", "end-points", "-o", "ends.pdb").err
    assert [frame.type for frame in Reference.read("ends.pdb").frames] == ["OPTIMAL"] * 3
    assert relative_error(projected("ends.pdb", RUNS[1]), projected(folder / "reference.pdb", RUNS[1])) < 1e-3
    assert attempt("check", "ends.pdb").status == 1


def test_fewer_components_keep_the_training_projection(folder):
    cli("convert", folder, "-n", 1, "-o", "one")
    assert np.allclose(np.loadtxt("one/projection.dat")[:, 1:], projected("one", *RUNS), atol=1e-8)


def assert_imports_from_cpptraj(model, kind, values, vectors):
    """An evecs.dat of this kind, with the model's mean and these values and vectors, must give the model back."""
    saved("evecs.dat", cpptraj_text(kind, 10 * model.origin, values, vectors))
    cli("convert", "evecs.dat", "--topology", ALA2, "--select", HEAVY, "-o", "out")
    back = pcavars.load("out")
    assert back.labels == model.labels
    assert np.allclose(back.eigenvalues, model.eigenvalues, rtol=1e-4)
    assert relative_error(back.project(RUNS[1]), model.project(RUNS[1])) < 2e-4


def test_cpptrajs_plain_modes_have_variances_in_square_angstrom():
    model = PCA(RUNS, topology=ALA2, select=HEAVY).run().model
    assert_imports_from_cpptraj(model, "COVAR", 100 * model.eigenvalues, model.components)


def test_cpptrajs_mass_weighted_modes_have_frequencies():
    model = PCA(RUNS, topology=ALA2, select=HEAVY, mass_weighted=True).run().model
    wavenumbers = 108.59136 * np.sqrt(0.0019872 * 298.15 / (100 * model.eigenvalues))
    assert_imports_from_cpptraj(model, "MWCOVAR", wavenumbers, model.components / np.sqrt(model.masses))


def test_cpptrajs_tica_modes_are_per_angstrom():
    model = TICA(RUNS, topology=ALA2, select=HEAVY, lag=1).run().model
    assert_imports_from_cpptraj(model, "COVAR", model.eigenvalues, model.components / 10)


def test_cpptraj_numbers_that_fill_their_columns():
    mean = np.array([-1234.56789, -2345.6789, 3.0])
    assert np.allclose(read_evecs(saved("evecs.dat", cpptraj_text("COVAR", mean, [1.0], [[1.0, 0, 0]]))).mean, mean)


@pytest.fixture
def helix_model(frames):
    """A model of the helix, whose first frame is written to top.pdb."""
    saved("top.pdb", atom_lines(frames[0]))
    return PCA(frames).run().model


@pytest.mark.parametrize("scale_of", [np.sqrt, np.reciprocal], ids=["ProDy", "cpptraj"])
def test_the_nmd_scale_is_read_as_its_writer_meant_it(helix_model, scale_of):
    scales = scale_of(100 * helix_model.eigenvalues)
    lines = ["chainids", "coordinates " + " ".join(map(str, 10 * helix_model.origin))]
    for row, vector in enumerate(helix_model.components):
        lines.append(f"mode {row + 1} {scales[row]} " + " ".join(f"{entry:.3f}" for entry in vector))
    back = pcavars.import_modes(saved("m.nmd", "\n".join(lines)), topology="top.pdb")
    assert np.allclose(back.eigenvalues, helix_model.eigenvalues)
    assert np.allclose(np.linalg.norm(back.components, axis=1), 1)


def imported_arrays(model):
    return pcavars.import_modes(model.components, average=model.origin, select=np.arange(12))


def test_plain_arrays_give_the_same_variable(helix_model, frames):
    assert np.allclose(imported_arrays(helix_model).project(frames), helix_model.project(frames), atol=2e-5)


def test_plain_arrays_are_read_from_one_npz_file(helix_model, frames):
    vectors = helix_model.components.reshape(2, 12, 3)
    np.savez("all.npz", vectors=vectors, mean=helix_model.origin, eigenvalues=helix_model.eigenvalues)
    cli("convert", "all.npz", "--topology", "top.pdb", "-o", "out")
    assert np.allclose(pcavars.load("out").project(frames), imported_arrays(helix_model).project(frames))


def test_plain_vectors_are_read_from_text_with_a_mean_in_angstrom(helix_model, frames):
    np.savetxt("vectors.csv", helix_model.components, delimiter=",")
    np.save("mean.npy", 10 * helix_model.origin)
    cli("convert", "vectors.csv", "--average", "mean.npy", "--length-units", "A", "--topology", "top.pdb", "-o", "out")
    assert np.allclose(pcavars.load("out").project(frames), imported_arrays(helix_model).project(frames))


def test_plain_vectors_without_a_mean_are_refused(helix_model):
    np.savetxt("vectors.csv", helix_model.components, delimiter=",")
    assert "--average" in refused("convert", "vectors.csv", "--topology", "top.pdb", "-o", "out")


@needs_external
def test_pcarmsd_vectors_from_gromacs_without_their_average_are_refused():
    assert "--average" in refused("convert", PUBLIC / "plumed/pcarmsd/eigenvec.pdb", "-o", "out")


@needs_external
@needs_kernel
def test_plumeds_pcarmsd_regression_values():
    source = PUBLIC / "plumed/pcarmsd"
    assert "eig-2" in cli("convert", source / "eigenvec.pdb", "--average", source / "average.pdb", "-o", "out").err
    expected = np.loadtxt(source / "expected.colvar")
    found = projected("out", PUBLIC / "plumed/diala_traj_nm.xyz", "--length-units", "nm")
    assert np.abs(found[:, :-1] - expected[:, 4:]).max() <= 5.1e-5
    cli("verify", "out", PUBLIC / "plumed/diala_traj_nm.xyz", "--length-units", "nm", "--frames", 2)


@needs_external
@pytest.mark.parametrize(
    ("name", "count", "method"),
    [
        ("cpptraj/evecs.dat", 67, "pca"),
        ("cpptraj/tz2.evecs.dat", 12, "pca"),
        ("cpptraj/crd.ticamodes.dat", 12, "tica"),
        ("prody/ubiquitin.nmd", 1231, "pca"),
    ],
)
def test_real_files_of_other_tools(name, count, method):
    cli("convert", PUBLIC / name, "--topology", saved("top.pdb", atom_lines(helix(count))), "-o", "out")
    model = pcavars.load("out")
    assert model.method == method
    assert len(model.atoms) == count
    assert model.mass_weighted == ("tz2" in name)
    if method == "pca":
        assert np.allclose(model.components @ model.components.T, np.eye(model.n_components), atol=2e-3)
        assert (np.diff(model.eigenvalues) < 0).all()
