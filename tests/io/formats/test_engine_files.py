"""Files as engines write and name them."""

import shutil
import struct
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    amber,
    cli,
    gmx,
    needs_amber,
    needs_gromacs,
    projected,
    quietly_built,
    refused,
    saved,
    write_table,
    write_xyz,
)
from hypothesis import given
from hypothesis import strategies as st
from MDAnalysisTests import datafiles as real

from pcavars import PcavarsError
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.formats.trajectories.mdcrd import count_atoms
from pcavars.io.formats.trajectories.records import UnknownVariantError
from pcavars.io.trajectory.readers import BinaryReader
from pcavars.io.trajectory.sources import open_file

BINARY = ["DCD", "DCD_TRICLINIC", "DCD_NAMD_TRICLINIC", "DCD_NAMD_GBIS", "LAMMPSdcd2", "TRR", "TRR_sub_sol"]
BINARY += ["TRR_multi_frame", "NCDF", "PFncdf_Trj", "NCDFtruncoct", "CPPTRAJ_TRAJ"]
FIRST_ATOMS = ["--select", "index 0:5", "-n", 1]


@pytest.mark.parametrize("name", BINARY)
def test_our_binary_readers_agree_with_mdanalysis(name):
    path = Path(getattr(real, name))
    form = trajectory_format(path)
    ours = open_file(path, form)
    theirs = MDAnalysis.coordinates.core.get_reader_for(str(path), form)
    atoms = np.arange(0, ours.n_atoms, 7)
    found = ours.read(np.arange(ours.n_frames), atoms)
    with theirs(shutil.copy(path, path.name)) as trajectory:
        assert isinstance(ours, BinaryReader)
        assert len(trajectory) == ours.n_frames
        for n, step in enumerate(trajectory):
            assert np.allclose(10 * found.positions[n], step.positions[atoms], atol=1e-4)
            box = np.zeros((3, 3)) if found.boxes is None else 10 * found.boxes[n]
            edges = np.zeros((3, 3)) if step.dimensions is None else step.triclinic_dimensions
            assert np.allclose(box @ box.T, edges @ edges.T, atol=0.05)  # MDAnalysis turns CHARMM's cell upright


@needs_amber
@pytest.mark.parametrize(
    "files", [(real.PRM7, real.NCDFtruncoct), (real.PRM_NCBOX, real.TRJ_NCBOX)], ids=["oct", "cube"]
)
@pytest.mark.parametrize("cell", ["", "ucell"])
def test_cpptrajs_dcd_has_the_box_of_its_netcdf(files, cell):
    amber("cpptraj", "-p", files[0], input=f"trajin {files[1]}\ntrajout run.dcd {cell}\nrun\n")
    found = open_file(Path("run.dcd"), "DCD").read(np.arange(2), np.arange(3))
    expected = open_file(Path(files[1]), "NCDF").read(np.arange(2), np.arange(3))
    assert np.allclose(found.boxes, expected.boxes, atol=1e-5)


@pytest.mark.parametrize("name", ["DCD_TRICLINIC", "TRR_multi_frame", "PFncdf_Trj"])
def test_a_damaged_binary_file_is_read_or_refused(name):
    source = Path(getattr(real, name))
    content = source.read_bytes()
    form = trajectory_format(source)

    @given(st.integers(0, 1200), st.binary(min_size=1, max_size=4), st.sampled_from([0, 0, 5, len(content) // 2]))
    def check(place, noise, cut):
        path = saved(source.name, (content[:place] + noise + content[place + len(noise) :])[: len(content) - cut])
        try:
            reader = BinaryReader(path, form)
            found = reader.read(np.arange(reader.n_frames), np.arange(reader.n_atoms))
        except PcavarsError as error:
            assert source.name in str(error)
        except UnknownVariantError:
            pass
        else:
            assert found.positions.shape == (reader.n_frames, reader.n_atoms, 3)

    check()


def converted_by_trjconv(name):
    """Write every 50th frame of the example's first run."""
    gmx("trjconv", "-s", ALA2, "-f", RUNS[0], "-skip", 50, "-o", name, answers="0\n")
    return name


@needs_gromacs
def test_trjconvs_g96_asks_for_a_format(folder):
    assert "--format" in refused("project", folder, converted_by_trjconv("run.g96"))


@needs_gromacs
@pytest.mark.parametrize("suffix", ["gro", "pdb", "trr"])
def test_all_frames_and_times_of_what_trjconv_writes_are_read(folder, suffix):
    found = cli("project", folder, converted_by_trjconv(f"run.{suffix}")).out
    expected = cli("project", folder, RUNS[0], "--step", 50).out
    assert np.allclose(np.loadtxt(found.splitlines()), np.loadtxt(expected.splitlines()), atol=2e-3)


@pytest.mark.parametrize(
    ("top", "source", "name", "form"),
    [
        (real.PRM, real.TRJ, "md.crd", "TRJ"),
        (real.PRM, real.TRJ, "mdcrd", "TRJ"),
        (real.PRMncdf, real.NCDF, "md.crd", "NCDF"),
        (real.LAMMPS_chain, real.LAMMPSDUMP_chain1, "md.lammpstrj", "LAMMPSDUMP"),
        (real.LAMMPS_chain, real.LAMMPSDUMP_chain1, "md.dump", "LAMMPSDUMP"),
        (real.DLP_HISTORY, real.DLP_HISTORY, "HISTORY", "HISTORY"),
    ],
    ids=lambda value: Path(value).name,
)
def test_formats_are_found_under_their_usual_names(top, source, name, form):
    shutil.copy(source, name)
    count = len(MDAnalysis.Universe(top, name, format=form, topology_format=form if top == source else None).trajectory)
    assert quietly_built(top, name, *FIRST_ATOMS).info["run_lengths"] == [count]


def test_extended_xyz_has_its_box(folder, ala2_frames):
    write_xyz("run.extxyz", 10 * (ala2_frames % 2), 'Lattice="20 0 0 0 20 0 0 0 20" Properties=species:S:1:pos:R:3')
    assert np.allclose(projected(folder, "run.extxyz"), projected(folder, write_xyz("run.xyz", 10 * ala2_frames)))


def test_an_unknown_format_asks_for_the_flag(folder):
    message = refused("project", folder, saved("run.what", "neither this nor that\n"))
    assert "--format" in message
    assert not message.endswith(("and", ":", ","))


@pytest.fixture
def rows(rng):
    return np.column_stack([np.arange(50), rng.normal(size=(50, 2))])


def test_a_csv_file_gives_the_model_of_the_same_colvar(rows):
    expected = quietly_built(write_table("COLVAR", "time a b", rows)).eigenvalues
    np.savetxt("table.csv", rows, delimiter=",", header="time,a,b", comments="")
    assert quietly_built("table.csv").eigenvalues == pytest.approx(expected)


def test_a_table_without_a_header_asks_for_one(rows):
    np.savetxt("bare", rows)
    assert "#! FIELDS" in refused("build", "bare", "-o", "other")


def test_an_xvg_table_asks_for_a_header(rows):
    np.savetxt("pull.xvg", rows, header='@ title "Pull"\n@TYPE xy', comments="")
    assert "#! FIELDS" in refused("build", "pull.xvg", "-o", "other")


def test_our_own_csv_serves_as_training(folder):
    for name in ("scores.csv", "scores.dat"):
        cli("project", folder, *RUNS, "-o", name)
    first, second = (cli("plumed", folder, "--bias", "metad", "--training", f"scores.{end}") for end in ("csv", "dat"))
    assert first.out == second.out


def test_a_selection_by_name_says_that_the_file_has_none():
    message = refused("build", real.LAMMPSdata2, real.LAMMPSdcd2, "--select", "name CA", "-o", "out")
    assert "names" in message
    assert "type" in message


def test_a_64_bit_xtc_is_named():
    saved("big.xtc", struct.pack(">i", 2023) + RUNS[0].read_bytes()[4:])
    assert "gmx trjconv" in refused("build", ALA2, "big.xtc", "--select", HEAVY, "-o", "out")


def test_the_atoms_of_an_amber_text_trajectory_are_counted_though_a_box_is_cut_short():
    frame = 3 * (10 * "   1.000" + "\n") + "  30.000  31.000  32.000\n"
    assert count_atoms(saved("mdcrd", "title\n" + frame + frame[:-9]), expected=0) == 10
