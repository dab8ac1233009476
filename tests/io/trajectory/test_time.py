"""A run's clock, and how sure it is."""

from contextlib import chdir

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    atom_lines,
    breathing,
    cli,
    helix,
    quietly_built,
    refused,
    relaxing,
    saved,
    write_table,
    write_timed_xtc,
)
from MDAnalysis.lib.formats.libdcd import DCDFile
from MDAnalysisTests import datafiles

import pcavars

TICA = ["--method", "tica", "-n", 1, "--lag"]


@pytest.fixture
def top():
    return saved("top.pdb", atom_lines(helix(8)))


def times_of(*words):
    return np.loadtxt(cli("project", *words).out.splitlines())[:, 0]


@pytest.mark.parametrize(
    ("title", "stride", "delta"), [("Written by LAMMPS", 1000, 2.0), ("Created by DCD plugin", 1, 1.0)]
)
def test_a_dcd_that_does_not_know_its_time_counts_frames(top, rng, title, stride, delta):
    with DCDFile("run.dcd", "w") as file:
        file.write_header(title, natoms=8, istart=0, nsavc=stride, delta=delta, is_periodic=0)
        for frame in breathing(relaxing(500, 10, rng), rng):
            file.write(np.float32(10 * frame), None)
    assert "--timestep" in cli("build", top, "run.dcd", *TICA, 3, "-o", "frames").err
    in_frames = pcavars.load("frames")
    in_ps = quietly_built(top, "run.dcd", *TICA, 3, "--timestep", 2)
    assert in_frames.info["time_unit"] == "frames"
    assert in_ps.info["time_unit"] == "ps"
    assert in_ps.timescales == pytest.approx(2 * in_frames.timescales)


@pytest.mark.parametrize(
    "files",
    [(datafiles.LAMMPSdata2, datafiles.LAMMPSdcd2), (datafiles.LAMMPS_chain, datafiles.LAMMPSDUMP_chain1)],
    ids=["dcd", "dump"],
)
def test_real_lammps_files_are_not_given_ps(files):
    model = quietly_built(*files, "--select", "index 0:9", "-n", 1)
    assert model.info["time_unit"] == "frames"
    count = model.info["run_lengths"][0]
    assert times_of("out", files[1]).tolist() == list(range(count))
    assert times_of("out", files[1], "--timestep", 0.5) == pytest.approx(0.5 * np.arange(count))


@pytest.mark.parametrize(
    "files",
    [(datafiles.PSF, datafiles.DCD), (datafiles.PSF_TRICLINIC, datafiles.DCD_TRICLINIC)],
    ids=["charmm", "charmm-triclinic"],
)
def test_a_dcd_that_knows_its_time_keeps_it(files):
    assert quietly_built(*files, "--select", "index 0:8", "--nopbc", "-n", 1).info["time_unit"] == "ps"
    expected = [step.time for step in MDAnalysis.Universe(*files).trajectory]
    assert times_of("out", files[1]) == pytest.approx(expected, rel=1e-5)


def test_the_titles_of_a_pdb_give_its_times(frames):
    models = [f"TITLE     run t= {5 * n:.5f} step= {n}\nMODEL\n{atom_lines(x)}ENDMDL\n" for n, x in enumerate(frames)]
    assert quietly_built(saved("run.pdb", "".join(models))).info["time_unit"] == "ps"
    assert times_of("out", "run.pdb").tolist() == list(range(0, 300, 5))


@pytest.fixture
def restarted_frames(rng):
    return breathing(relaxing(1000, 10, rng), rng)


@pytest.fixture(params=["one file", "two files"])
def restarted(request, restarted_frames):
    """The files of a run that got to frame 600, and went on from a checkpoint at frame 300."""
    parts = [np.arange(600), np.arange(300, 1000)]
    if request.param == "one file":
        parts = [np.concatenate(parts)]
    return [write_timed_xtc(f"{n}.xtc", restarted_frames[part], 2.0 * part) for n, part in enumerate(parts)]


def test_frames_that_a_restart_repeats_count_once(top, restarted, restarted_frames):
    clean = write_timed_xtc("clean.xtc", restarted_frames, 2.0 * np.arange(1000))
    assert "300" in cli("build", top, *restarted, "-o", "once").err
    assert pcavars.load("once").eigenvalues == pytest.approx(quietly_built(top, clean).eigenvalues)


def test_keep_repeats_keeps_the_frames_that_a_restart_repeats(top, restarted):
    assert sum(quietly_built(top, *restarted, "--keep-repeats").info["run_lengths"]) == 1300


def test_runs_in_one_file_that_only_share_their_times_are_all_kept(top, rng):
    frames = breathing(np.concatenate([relaxing(400, 50, rng), relaxing(400, 50, rng)]), rng)
    write_timed_xtc("run.xtc", frames, np.tile(np.arange(400.0), 2))
    cli("build", top, "run.xtc", *TICA, 3, "-o", "out")
    assert pcavars.load("out").info["run_lengths"] == [400, 400]


def test_a_run_that_starts_within_anothers_times_but_far_from_its_structure_is_no_restart(top, rng):
    first = write_timed_xtc("a.xtc", breathing(relaxing(400, 50, rng), rng), np.arange(400.0))
    later = write_timed_xtc("b.xtc", breathing(relaxing(400, 50, rng) + 10, rng), np.arange(200.0, 600))
    assert quietly_built(top, first, later).info["run_lengths"] == [400, 400]


@pytest.fixture
def two_strides(rng):
    """The tables of two runs, printed every 2 ps and every 6 ps."""
    for name, stride in (("fine", 2), ("coarse", 6)):
        columns = [relaxing(900, time / stride, rng) for time in (60, 6)]
        write_table(name, "time a b", stride * np.arange(900), *columns)
    return ["fine", "coarse"]


def test_runs_of_two_strides_are_refused_for_tica(two_strides):
    assert "2 ps (fine), 6 ps (coarse)" in refused("build", *two_strides, *TICA, 6, "-o", "out")


def test_runs_of_two_strides_are_taken_for_pca(two_strides):
    assert quietly_built(*two_strides).info["run_lengths"] == [900, 900]


@pytest.mark.parametrize("step", [1, 3])
def test_beside_a_run_without_times_all_runs_count_frames(top, rng, step):
    runs = [breathing(relaxing(600, 20, rng), rng) for _ in range(2)]
    write_timed_xtc("timed.xtc", runs[0], 100 + 2.0 * np.arange(600))
    write_timed_xtc("untimed.xtc", runs[1], np.zeros(600))
    done = cli("build", top, "timed.xtc", "untimed.xtc", *TICA, 2, "--step", step, "-o", "out")
    model = pcavars.load("out")
    assert "in frames" in done.err
    assert "evenly" not in done.err
    assert model.info["time_unit"] == "frames"
    assert model.timescales == pytest.approx(-2 * step / np.log(model.eigenvalues))
    assert np.loadtxt("out/projection.dat")[:, 0].tolist() == 2 * list(range(0, 600, step))


@pytest.fixture(scope="module")
def walker_tables(tmp_path_factory):
    """A folder with four walkers in one table, in three layouts; and the timescales that their own files give."""
    rng = np.random.default_rng(20)
    folder = tmp_path_factory.mktemp("walkers")
    walkers = np.array([[relaxing(1000, 20, rng), relaxing(1000, 2, rng)] for _ in range(4)])
    with chdir(folder):
        for n, walker in enumerate(walkers):
            write_table(f"C.{n}", "time a b", np.arange(1000), *walker)
            write_table("appended", "time a b", np.arange(1000), *walker, mode="a")
        times = np.repeat(np.arange(1000), 4)
        mixed = walkers.transpose(1, 2, 0).reshape(2, -1)
        write_table("interleaved", "time a b", times, *mixed)
        write_table("column", "time walker a b", times, np.tile(np.arange(4), 1000), *mixed)
        return folder, quietly_built("C.0", "C.1", "C.2", "C.3", *TICA, 5).timescales


@pytest.mark.parametrize("layout", ["appended", "interleaved", "column"])
def test_walkers_in_one_file_are_told_apart(walker_tables, layout):
    folder, expected = walker_tables
    cli("build", folder / layout, *TICA, 5, "-o", "joint")
    assert pcavars.load("joint").timescales == pytest.approx(expected)


@pytest.fixture
def replicas(rng):
    return np.array([breathing(relaxing(4000, 200, rng), rng) for _ in range(4)])


def test_one_replica_has_no_jumps(top, replicas):
    quietly_built(top, write_timed_xtc("one.xtc", replicas[0], np.arange(4000.0)), *TICA, 10)


def test_the_swaps_of_a_replica_exchange_are_named(top, replicas, rng):
    swapped = replicas[np.repeat(rng.integers(0, 4, 200), 20), np.arange(4000)]
    said = cli("build", top, write_timed_xtc("run.xtc", swapped, np.arange(4000.0)), *TICA, 10, "-o", "mixed").err
    assert "jump" in said
    assert "replica exchange" in said


def test_quick_crossings_between_basins_are_no_swaps(top, rng):
    sides = np.repeat([-8, 8] * 3, [401, 613, 557, 389, 701, 339])
    run = write_timed_xtc("run.xtc", breathing(sides + relaxing(3000, 20, rng), rng), np.arange(3000.0))
    assert "jump" not in cli("build", top, run, *TICA, 10, "-o", "out").err
