"""Importing and exporting modes, and matching experimental structures."""

import gzip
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
    write_xtc,
)
from MDAnalysisTests import datafiles
from samples import cif_text, cpptraj_text

import pcavars
from pcavars import PCA, TICA, Reference
from pcavars.io.formats.modes.cpptraj import read_evecs
from pcavars.plumed.verification.kernel import run_kernel

PUBLIC = EXTERNAL / "public"


@pytest.mark.parametrize("name", ["modes.trr", "modes.nmd", "modes.npz"])
def test_an_export_imports_as_the_same_variable(folder, name):
    cli("convert", folder, "-o", name)
    atoms = ["--select", HEAVY] if name == "modes.trr" else []  # an NMD file is matched by its names
    cli("convert", name, "--topology", ALA2, *atoms, "-o", "back")
    assert np.allclose(projected("back", RUNS[1]), projected(folder, RUNS[1]), atol=2e-5)
    assert np.allclose(pcavars.load("back").eigenvalues, pcavars.load(folder).eigenvalues)


def test_what_a_format_lacks_is_asked_for(folder):
    cli("convert", folder, "-o", "modes.trr")
    assert "--topology" in refused("convert", "modes.trr", "-o", "out")
    assert "--select" in refused("convert", "modes.trr", "--topology", ALA2, "-o", "out")
    assert "10 atoms, but the selection has 22" in refused(
        "convert", "modes.trr", "--topology", ALA2, "--select", "all", "-o", "out"
    )
    index = saved("index.ndx", "[ heavy ]\n2 5 6 7 9 11 15 16 17 19\n")
    cli("convert", "modes.trr", "--index", index, "--select", "heavy", "-o", "out")
    assert np.allclose(projected("out", RUNS[1]), projected(folder, RUNS[1]), atol=2e-5)
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "--mass-weighted", "-o", "massive")
    cli("convert", "massive", "-o", "massive.trr")
    assert "no masses" in refused("convert", "massive.trr", "--index", index, "--select", "heavy", "-o", "bad")


@needs_kernel
def test_a_pcarmsd_pair_gives_the_scores_in_plumed_and_imports_again(folder, ala2_frames):
    cli("convert", folder, "--style", "pcarmsd", "-o", "pair.pdb")
    expected = pcavars.load(folder).transform(ala2_frames)
    text = "p: PCARMSD AVERAGE=pair-average.pdb EIGENVECTORS=pair.pdb"
    assert relative_error(run_kernel(text, Path(), ala2_frames, None, ["p.eig-0", "p.eig-1"]).values, expected) < 1e-4
    cli("convert", "pair.pdb", "--average", "pair-average.pdb", "-o", "back")
    assert relative_error(pcavars.load("back").transform(ala2_frames), expected) < 1e-4

    average = Path("pair-average.pdb").read_text()
    saved("headed.pdb", 2 * average + Path("pair.pdb").read_text())
    assert (
        "starts with 2 structure" in cli("convert", "headed.pdb", "--average", "pair-average.pdb", "-o", "headed").err
    )
    assert np.array_equal(pcavars.load("headed").components, pcavars.load("back").components)


def test_end_points_are_written_on_request_with_a_warning(folder):
    assert "Do not bias" in cli("convert", folder, "--style", "end-points", "-o", "ends.pdb").err
    assert [frame.type for frame in Reference.read("ends.pdb").frames] == ["OPTIMAL"] * 3
    assert relative_error(projected("ends.pdb", RUNS[1]), projected(folder / "reference.pdb", RUNS[1])) < 1e-3
    assert attempt("check", "ends.pdb").status == 1


def test_fewer_components_keep_the_training_projection(folder):
    cli("convert", folder, "-n", 1, "-o", "one")
    assert np.allclose(np.loadtxt("one/projection.dat")[:, 1:], projected("one", *RUNS), atol=1e-8)


@pytest.mark.parametrize("kind", ["plain", "mass-weighted", "tICA"])
def test_cpptraj_modes(kind):
    settings = {"topology": ALA2, "select": HEAVY, "mass_weighted": kind == "mass-weighted"}
    model = (TICA(RUNS, lag=1, **settings) if kind == "tICA" else PCA(RUNS, **settings)).run().model
    values, vectors = 100 * model.eigenvalues, model.components
    if kind == "mass-weighted":
        values, vectors = 108.59136 * np.sqrt(0.0019872 * 298.15 / values), vectors / np.sqrt(model.masses)
    elif kind == "tICA":
        values, vectors = model.eigenvalues, vectors / 10
    saved("evecs.dat", cpptraj_text("MWCOVAR" if model.mass_weighted else "COVAR", 10 * model.origin, values, vectors))
    cli("convert", "evecs.dat", "--topology", ALA2, "--select", HEAVY, "-o", "out")
    back = pcavars.load("out")
    assert back.labels == model.labels and np.allclose(back.eigenvalues, model.eigenvalues, rtol=1e-4)
    assert relative_error(back.project(RUNS[1]), model.project(RUNS[1])) < 2e-4


def test_cpptraj_numbers_that_fill_their_columns():
    mean = np.array([-1234.56789, -2345.6789, 3.0])
    assert np.allclose(read_evecs(saved("evecs.dat", cpptraj_text("COVAR", mean, [1.0], [[1.0, 0, 0]]))).mean, mean)


def test_the_nmd_scale_is_read_as_its_writer_meant_it(frames):
    model, top = PCA(frames).run().model, saved("top.pdb", atom_lines(frames[0]))
    for scales in (10 * np.sqrt(model.eigenvalues), 1 / (100 * model.eigenvalues)):
        modes = [
            f"mode {n} {s} {' '.join(f'{x:.3f}' for x in v)}"
            for n, (s, v) in enumerate(zip(scales, model.components, strict=True), 1)
        ]
        saved("m.nmd", "\n".join(["chainids", f"coordinates {' '.join(map(str, 10 * model.origin))}", *modes]))
        back = pcavars.import_modes("m.nmd", topology=top)
        assert np.allclose(back.eigenvalues, model.eigenvalues) and np.allclose(
            np.linalg.norm(back.components, axis=1), 1
        )


def test_plain_arrays(frames):
    model, top = PCA(frames).run().model, saved("top.pdb", atom_lines(frames[0]))
    direct = pcavars.import_modes(model.components, average=model.origin, select=np.arange(12))
    assert np.allclose(direct.project(frames), model.project(frames), atol=2e-5)
    np.savez("all.npz", vectors=model.components.reshape(2, 12, 3), mean=model.origin, eigenvalues=model.eigenvalues)
    np.savetxt("vectors.csv", model.components, delimiter=","), np.save("mean.npy", 10 * model.origin)
    for words in (["all.npz"], ["vectors.csv", "--average", "mean.npy", "--length-units", "A"]):
        cli("convert", *words, "--topology", top, "-o", "out", "--force")
        assert np.allclose(pcavars.load("out").project(frames), direct.project(frames))
    assert "--average" in refused("convert", "vectors.csv", "--topology", top, "-o", "bad")


@needs_external
@needs_kernel
def test_plumeds_pcarmsd_regression_values():
    source = PUBLIC / "plumed/pcarmsd"
    assert "--average" in refused("convert", source / "eigenvec.pdb", "-o", "out")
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
    assert (model.method, len(model.atoms), model.mass_weighted) == (method, count, "tz2" in name)
    assert method == "tica" or np.allclose(model.components @ model.components.T, np.eye(model.n_components), atol=2e-3)
    assert method == "tica" or (np.diff(model.eigenvalues) < 0).all()


class TestStructures:
    @pytest.fixture(autouse=True)
    def model(self, frames):
        self.frames = frames.round(4)
        cli("build", saved("top.pdb", atom_lines(frames[0], chain="A")), write_xtc("run.xtc", frames), "-o", "out")
        self.expected = pcavars.load("out").project(self.frames)

    def crystal(self, frame):
        """Other atoms first, the residues backwards, and a second chain."""
        ours = atom_lines(self.frames[frame], chain="A").splitlines(keepends=True)[::-1]
        return atom_lines(self.frames[9], name="N", chain="A") + "".join(ours) + atom_lines(self.frames[7], chain="B")

    def test_pdb_ensembles_gzip_and_mmcif(self):
        ensemble = "CRYST1    9.000    9.000    9.000  90.00  90.00  90.00 P 1           1\n"
        ensemble += "".join(f"MODEL {n + 1}\n{self.crystal(n)}ENDMDL\n" for n in range(3))
        cif = cif_text([self.crystal(n) for n in range(3)])
        for name, text in (("x.pdb", ensemble), ("x.cif", cif)):
            for path in (saved(name, text), saved(f"{name}.gz", gzip.compress(text.encode()))):
                assert np.allclose(projected("out", path), self.expected[:3], atol=1e-8)
        assert np.allclose(projected("out", "x.cif", "--chain", "B")[0], self.expected[7], atol=1e-8)
        assert np.allclose(projected("out/reference.pdb", "x.pdb")[:, :2] * 12, self.expected[:3, :2], atol=1e-4)

    def test_alternate_locations_and_insertion_codes(self):
        text = self.crystal(0)
        line = next(line for line in text.splitlines() if line[13:26] == "CA  ALA A   5")
        decoy = line[:30] + "   9.000" * 3
        variants = [
            f"{decoy[:16]}A{decoy[17:]}  0.30  1.00",
            f"{line[:16]}B{line[17:54]}  0.70  1.00",
            f"{decoy[:26]}A{decoy[27:]}  1.00  1.00",
        ]
        saved("x.pdb", text.replace(line, "\n".join(variants)))
        assert np.allclose(projected("out", "x.pdb"), self.expected[0], atol=1e-8)
        assert "alternate locations in ALA 5" in cli("project", "out", "x.pdb").err
        saved("gap.pdb", text.replace(line + "\n", ""))
        assert "lacks 1 of the 12 atoms: CA of ALA 5 in chain A" in refused("project", "out", "gap.pdb")
        assert "numbered differently" in refused("project", "out", saved("other.pdb", text.replace("ALA", "GLY")))

    def test_a_direction_between_crystal_structures_has_the_systems_serials(self):
        cli(
            "direction",
            saved("a.pdb", self.crystal(0)),
            saved("b.cif", cif_text([self.crystal(1)])),
            "--topology",
            "top.pdb",
            "-o",
            "line",
        )
        model = pcavars.load("line")
        assert model.atoms["index"].tolist() == list(range(12))
        assert np.allclose(model.project(self.frames[:2]), [[0, 0], [model.info["length"], 0]], atol=1e-4)


def test_real_crystal_structures_with_alternate_locations():
    assert "alternate locations in GLU 34" in cli("modes", datafiles.PDB_full, "-o", "pdb").err
    assert len(pcavars.load("pdb").atoms) == 204
    entry = Path(datafiles.MMCIF, "5PTI.cif.gz")
    cli("modes", entry, "--select", "protein and not name H* D*", "--cutoff", 0.7, "-o", "cif")
    for model, path in (("pdb", datafiles.PDB_full), ("cif", entry)):
        assert np.abs(projected(model, path, "--match", "name")).max() < 1e-3
