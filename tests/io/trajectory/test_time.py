"""A run's clock, and how sure it is."""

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


@pytest.mark.parametrize(("title", "delta"), [("Written by LAMMPS", 2.0), ("Created by DCD plugin", 1.0)])
def test_a_dcd_that_does_not_know_its_time_counts_frames(top, rng, title, delta):
    with DCDFile("run.dcd", "w") as file:
        file.write_header(title, natoms=8, istart=0, nsavc=1000 if delta == 2 else 1, delta=delta, is_periodic=0)
        for frame in breathing(relaxing(500, 10, rng), rng):
            file.write(np.float32(10 * frame), None)
    assert "--timestep" in cli("build", top, "run.dcd", *TICA, 3, "-o", "frames").err
    in_frames, in_ps = pcavars.load("frames"), quietly_built(top, "run.dcd", *TICA, 3, "--timestep", 2)
    assert (in_frames.info["time_unit"], in_ps.info["time_unit"]) == ("frames", "ps")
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


@pytest.mark.parametrize("in_parts", [False, True])
def test_frames_that_a_restart_repeats_count_once(top, rng, in_parts):
    frames, parts = breathing(relaxing(1000, 10, rng), rng), [np.arange(600), np.arange(300, 1000)]
    parts = parts if in_parts else [np.concatenate(parts)]
    files = [write_timed_xtc(f"{n}.xtc", frames[part], 2.0 * part) for n, part in enumerate(parts)]
    expected = quietly_built(top, write_timed_xtc("clean.xtc", frames, 2.0 * np.arange(1000))).eigenvalues
    assert "300" in cli("build", top, *files, "-o", "once").err
    assert pcavars.load("once").eigenvalues == pytest.approx(expected)
    assert sum(quietly_built(top, *files, "--keep-repeats").info["run_lengths"]) == 1300


def test_runs_that_only_share_their_times_are_all_kept(top, rng):
    frames = breathing(np.concatenate([relaxing(400, 50, rng), relaxing(400, 50, rng)]), rng)
    write_timed_xtc("run.xtc", frames, np.tile(np.arange(400.0), 2))
    cli("build", top, "run.xtc", *TICA, 3, "-o", "out")
    assert pcavars.load("out").info["run_lengths"] == [400, 400]
    # Another run that starts in the middle of this one's times, and far from its structure.
    first, later = (breathing(relaxing(400, 50, rng) + shift, rng) for shift in (0, 10))
    files = write_timed_xtc("a.xtc", first, np.arange(400.0)), write_timed_xtc("b.xtc", later, np.arange(200.0, 600))
    assert quietly_built(top, *files).info["run_lengths"] == [400, 400]


def test_runs_of_two_strides_are_refused_for_tica_alone(rng):
    for name, stride in (("fine", 2), ("coarse", 6)):
        write_table(name, "time a b", stride * np.arange(900), *(relaxing(900, t / stride, rng) for t in (60, 6)))
    assert "2 ps (fine), 6 ps (coarse)" in refused("build", "fine", "coarse", *TICA, 6, "-o", "out")
    assert quietly_built("fine", "coarse").info["run_lengths"] == [900, 900]


@pytest.mark.parametrize("step", [1, 3])
def test_beside_a_run_without_times_all_runs_count_frames(top, rng, step):
    runs = [breathing(relaxing(600, 20, rng), rng) for _ in range(2)]
    write_timed_xtc("timed.xtc", runs[0], 100 + 2.0 * np.arange(600))
    write_timed_xtc("untimed.xtc", runs[1], np.zeros(600))
    done = cli("build", top, "timed.xtc", "untimed.xtc", *TICA, 2, "--step", step, "-o", "out")
    model = pcavars.load("out")
    assert "in frames" in done.err and "evenly" not in done.err and model.info["time_unit"] == "frames"
    assert model.timescales == pytest.approx(-2 * step / np.log(model.eigenvalues))
    assert np.loadtxt("out/projection.dat")[:, 0].tolist() == 2 * list(range(0, 600, step))


@pytest.mark.parametrize("layout", ["appended", "interleaved", "column"])
def test_walkers_in_one_file_are_told_apart(rng, layout):
    walkers = np.array([[relaxing(1000, time, rng) for time in (20, 2)] for _ in range(4)])
    for n, walker in enumerate(walkers):
        write_table(f"C.{n}", "time a b", np.arange(1000), *walker)
        write_table("appended", "time a b", np.arange(1000), *walker, mode="a")
    times, mixed = np.repeat(np.arange(1000), 4), walkers.transpose(1, 2, 0).reshape(2, -1)
    write_table("interleaved", "time a b", times, *mixed)
    write_table("column", "time walker a b", times, np.tile(np.arange(4), 1000), *mixed)
    expected = quietly_built("C.0", "C.1", "C.2", "C.3", *TICA, 5).timescales
    cli("build", layout, *TICA, 5, "-o", "joint")
    assert pcavars.load("joint").timescales == pytest.approx(expected)


def test_the_swaps_of_a_replica_exchange_are_named(top, rng):
    replicas = np.array([breathing(relaxing(4000, 200, rng), rng) for _ in range(4)])
    swapped = replicas[np.repeat(rng.integers(0, 4, 200), 20), np.arange(4000)]
    quietly_built(top, write_timed_xtc("one.xtc", replicas[0], np.arange(4000.0)), *TICA, 10)
    said = cli("build", top, write_timed_xtc("run.xtc", swapped, np.arange(4000.0)), *TICA, 10, "-o", "mixed").err
    assert "jump" in said and "replica exchange" in said


def test_quick_crossings_between_basins_are_no_swaps(top, rng):
    sides = np.repeat([-8, 8] * 3, [401, 613, 557, 389, 701, 339])
    run = write_timed_xtc("run.xtc", breathing(sides + relaxing(3000, 20, rng), rng), np.arange(3000.0))
    assert "jump" not in cli("build", top, run, *TICA, 10, "-o", "out").err
