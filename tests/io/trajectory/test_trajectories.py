"""Reading trajectories: every format, damage, and our XTC decoder."""

import os
import shutil
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, HEAVY, RUNS, cli, projected, read_xtc, refused, saved, write_xtc, write_xyz
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from MDAnalysisTests import datafiles

from pcavars import PcavarsError
from pcavars.io.formats.trajectories import xtc


def decoded(path, atoms=None):
    index = xtc.index_frames(Path(path))
    if atoms is None:
        atoms = np.arange(index.n_atoms)
    return xtc.read_frames(index, np.arange(len(index.offsets) - 1), atoms)


def rewritten(suffix, frames=20):
    universe = MDAnalysis.Universe(ALA2, RUNS[0])
    universe.atoms.write(f"run{suffix}", frames=universe.trajectory[:frames])
    return Path(f"run{suffix}")


@pytest.mark.parametrize(
    "path",
    [datafiles.XTC, datafiles.COORDINATES_XTC, datafiles.XTC_sub_sol, datafiles.XTC_MEMPROT, RUNS[0]],
    ids=os.path.basename,
)
def test_the_decoder_equals_mdanalysis_on_real_files(path, rng):
    expected, boxes = read_xtc(path)
    n_atoms = expected.shape[1]
    for atoms in (np.arange(n_atoms), rng.permutation(n_atoms)[:5], np.array([0]), np.arange(0, n_atoms // 2, 2)):
        _, positions, found_boxes = decoded(path, atoms)
        assert np.allclose(positions, expected[:, atoms], rtol=2.4e-7, atol=0)
        assert np.array_equal(found_boxes, boxes)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=120)
@given(
    st.integers(0, 2**32 - 1), st.integers(1, 60), st.sampled_from([10, 1e3, 1e5, 1e7]), st.sampled_from([0.01, 0.1, 3])
)
def test_the_decoder_equals_mdanalysis_at_any_size_and_precision(seed, count, precision, step):
    rng = np.random.default_rng(seed)
    write_xtc("run.xtc", np.cumsum(step * rng.uniform(-1, 1, (3, count, 3)), axis=1), precision=precision)
    atoms = rng.integers(0, count, 4)
    assert np.allclose(decoded("run.xtc", atoms)[1], read_xtc("run.xtc")[0][:, atoms], rtol=2.4e-7, atol=0)


def test_numbers_too_wide_for_the_decoder_go_to_mdanalysis(frames):
    write_xtc("run.xtc", frames * 10, precision=1e6)
    assert len(xtc._decoded(xtc.index_frames(Path("run.xtc")), np.arange(60), np.arange(12))[2]) > 0
    assert np.allclose(decoded("run.xtc")[1], read_xtc("run.xtc")[0], rtol=2.4e-7, atol=0)


@pytest.fixture
def damaged_water():
    """A copy of a real XTC file whose first frame is damaged after the 3341 atoms of the protein."""
    data = bytearray(Path(datafiles.XTC).read_bytes())
    data[60_000:100_000] = b"\xff" * 40_000
    return saved("run.xtc", bytes(data))


def test_bytes_after_the_last_selected_atom_are_not_decoded(damaged_water):
    protein = np.arange(3341)
    assert np.array_equal(decoded(damaged_water, protein)[1], decoded(datafiles.XTC, protein)[1])


def test_damage_among_the_selected_atoms_is_named(damaged_water):
    with pytest.raises(PcavarsError, match="frame 0 are damaged"):
        decoded(damaged_water)


@pytest.mark.parametrize("suffix", [".xtc", ".trr", ".dcd", ".ncdf", ".xyz", ".pdb"])
def test_every_format_gives_the_same_values_and_no_index_files(folder, suffix):
    os.mkdir("data")
    shutil.move(rewritten(suffix), "data")
    assert np.allclose(projected(folder, f"data/run{suffix}"), projected(folder, RUNS[0], "--stop", 20), atol=2e-3)
    cli("build", ALA2, f"data/run{suffix}", "--select", HEAVY, "-o", "out")
    assert os.listdir("data") == [f"run{suffix}"]


@pytest.mark.parametrize("suffix", [".xtc", ".trr", ".dcd", ".xyz", ".pdb", ".ncdf"])
def test_a_cut_file_names_the_frame(folder, suffix):
    path = rewritten(suffix)
    n_cut = 10 * 81 if suffix == ".pdb" else 100  # ten whole lines of a PDB file
    path.write_bytes(path.read_bytes()[:-n_cut])
    for message in (
        refused("project", folder, path, "-o", "values"),
        refused("build", ALA2, path, "--select", HEAVY, "-o", "out"),
    ):
        assert path.name in message
        if suffix != ".ncdf":
            assert "frame 19" in message
    assert not Path("out").exists()
    assert not Path("values").exists()


@pytest.mark.parametrize("suffix", [".trr", ".dcd", ".xyz"])
def test_a_nan_names_its_file_and_frame(folder, ala2_frames, suffix):
    ala2_frames = ala2_frames.copy()
    ala2_frames[4, 8, 1] = np.nan
    if suffix == ".xyz":
        write_xyz("run.xyz", 10 * ala2_frames)
    else:
        MDAnalysis.Universe(ALA2).load_new(10 * ala2_frames).atoms.write(f"run{suffix}", frames="all")
    for message in (
        refused("project", folder, f"run{suffix}"),
        refused("build", ALA2, f"run{suffix}", "--select", HEAVY, "-o", "out"),
    ):
        assert f"run{suffix}" in message
        assert "frame 4" in message


def test_amber_files_without_an_atom_count_are_read():
    cli("build", datafiles.PRM, datafiles.TRJ, "-o", "out")
    assert np.allclose(projected("out", datafiles.TRJ), np.loadtxt("out/projection.dat")[:, 1:], atol=1e-8)


def test_project_writes_colvar_csv_and_npy(folder):
    for name in ("values", "values.csv", "values.npy"):
        cli("project", folder, *RUNS, "-o", name)
    assert Path("values").read_text().startswith("#! FIELDS time pc1 pc2 residual\n")
    assert Path("values.csv").read_text().startswith("time,pc1,pc2,residual\n")
    for table in (np.loadtxt("values"), np.loadtxt("values.csv", delimiter=",", skiprows=1)):
        assert np.allclose(table, np.load("values.npy"), rtol=1e-9, atol=0)
