"""`fes --structures`, on a helix whose length is the CV, so that each written structure shows its own value."""

import csv
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import attempt, cli, helix, refused, saved, universe_of, write_table, write_timed_xtc, written

KT = 2.4943
SIDES = ["--state", "short:x=:0", "--state", "long:x=0:"]


def stretched(x):
    return helix(8) * (1 + 0.05 * x[:, None, None])


def x_of(path):
    positions = MDAnalysis.Universe(path).atoms.positions / 10
    return (np.linalg.norm(positions[-1] - positions[0]) / np.linalg.norm(helix(8)[-1] - helix(8)[0]) - 1) / 0.05


def two_wells(rng, count=2000):
    """Three quarters of the weight lie around -1, and the rest around 1."""
    return np.where(rng.random(count) < 0.75, -1, 1) + rng.normal(0, 0.2, count)


def store(x, name="", every=1, rows_every=1):
    times = np.arange(len(x), dtype=float)
    write_table(f"COLVAR{name}", "time x", times[::rows_every], x[::rows_every])
    write_timed_xtc(f"run{name}.xtc", stretched(x[::every]), times[::every])


def call(*words, tables=("COLVAR",), frames=("run.xtc",), states=SIDES):
    structures = ["--trajectory", *frames, "--topology", "helix.pdb", "--structures", "out"]
    return ["fes", *tables, "--on", "x", "--temperature", 300, *states, *structures, *words]


def picked():
    with open("out/picked.csv") as file:
        return list(csv.DictReader(file))


def assert_at_minima():
    rows = picked()
    assert [float(row["x"]) for row in rows] == pytest.approx([-1, 1], abs=0.15)
    assert [x_of(f"out/{row['structure']}") for row in rows] == pytest.approx(
        [float(row["x"]) for row in rows], abs=5e-3
    )


@pytest.fixture(autouse=True)
def topology():
    written(universe_of([("ALA", ["CA"])] * 8, helix(8)), "helix.pdb")


@pytest.mark.parametrize(("every", "rows_every"), [(1, 1), (5, 1), (1, 4), (2, 3)])
def test_each_state_gets_the_frame_at_its_minimum_at_any_strides(rng, every, rows_every):
    store(two_wells(rng), every=every, rows_every=rows_every)
    assert "warning" not in cli(*call()).err
    assert_at_minima()


def test_the_table_traces_each_basin_and_has_its_population(rng):
    x = two_wells(rng)
    store(x, every=2)
    cli(*call("--format", "gro", states=()))
    first = picked()[0]
    assert list(first) == ["structure", "file", "frame", "time", "x", "free_energy", "population", "state"]
    assert (first["structure"], first["file"]) == ("A.gro", "run.xtc")
    assert float(first["time"]) == 2 * int(first["frame"])
    assert float(first["x"]) == pytest.approx(x[2 * int(first["frame"])])
    assert float(first["population"]) == pytest.approx(np.mean(x < 0), abs=0.01)


def test_the_minimum_is_that_of_the_reweighted_surface(rng):
    x = rng.uniform(-2, 2, 2000)
    store(x)
    write_table("COLVAR", "time x flat.bias", np.arange(2000), x, -20 * (np.abs(x) - 1) ** 2)
    cli(*call("--bias-column", "flat.bias"))
    assert_at_minima()


def test_a_frame_of_negligible_weight_is_passed_over(rng):
    x = two_wells(rng, 4000)
    is_heavy = np.arange(4000) % 10 == 0
    store(x)
    write_table("COLVAR", "time x other.bias", np.arange(4000), x, np.where(is_heavy, 0, -10 * KT))
    cli(*call("--bias-column", "other.bias"))
    assert is_heavy[[int(row["frame"]) for row in picked()]].all()


def test_dropped_rows_give_no_structure(rng):
    store(two_wells(rng))
    cli(*call("--start", 1800))
    assert min(int(row["frame"]) for row in picked()) >= 1800


def test_each_run_has_its_own_trajectory(rng):
    store(rng.normal(-1, 0.2, 500), "0")
    store(rng.normal(1, 0.2, 500), "1")
    cli(*call(tables=("COLVAR0", "COLVAR1"), frames=("run0.xtc", "run1.xtc")))
    assert [row["file"] for row in picked()] == ["run0.xtc", "run1.xtc"]
    assert_at_minima()


def test_walkers_that_take_turns_in_one_file_have_their_own_trajectories(rng):
    x = rng.normal([-1, 1], 0.2, (500, 2))
    store(x[:, 0], "0")
    store(x[:, 1], "1")
    write_table("COLVAR", "time x", np.repeat(np.arange(500), 2), x.ravel())
    cli(*call(frames=("run0.xtc", "run1.xtc")))
    assert_at_minima()


def test_a_frame_is_traced_to_its_part_of_the_run(rng):
    x = np.append(rng.normal(-1, 0.2, 500), rng.normal(1, 0.2, 500))
    store(x)
    write_timed_xtc("part1.xtc", stretched(x[:501]), np.arange(501))
    write_timed_xtc("part2.xtc", stretched(x[500:]), np.arange(500, 1000))
    cli(*call(frames=("part1.xtc", "part2.xtc")))
    assert [row["file"] for row in picked()] == ["part1.xtc", "part2.xtc"]
    assert_at_minima()


def test_a_trajectory_that_breaks_off_is_refused_with_a_cure_that_works(rng):
    store(two_wells(rng))
    Path("run.xtc").write_bytes(Path("run.xtc").read_bytes()[:-30])
    assert "--stop 1999" in refused(*call())
    cli(*call("--stop", 1999))
    assert_at_minima()


def test_one_trajectory_for_two_runs_is_refused(rng):
    store(two_wells(rng, 500), "0")
    store(two_wells(rng, 500), "1")
    assert "a trajectory for each COLVAR" in refused(*call(tables=("COLVAR0", "COLVAR1"), frames=("run1.xtc",)))


def test_a_pairing_that_nothing_shows_is_refused_until_the_first_row_is_given(rng):
    store(two_wells(rng, 200))
    write_timed_xtc("run.xtc", stretched(rng.normal(size=200)), np.zeros(200))
    assert "--first-row" in refused(*call("-o", "fes.dat"))
    assert not Path("fes.dat").exists()
    cli(*call("--first-row", 0))


def test_a_state_without_a_frame_is_named(rng):
    x = two_wells(rng)
    x[::2] = rng.normal(-1, 0.2, 1000)
    store(x, every=2)
    assert "the state long gets no structure" in cli(*call()).err
    assert [row["state"] for row in picked()] == ["short"]


def test_names_of_states_stay_harmless_and_apart(rng):
    store(two_wells(rng))
    cli(*call(states=["--state", "../a b:x=:0", "--state", "./A$B:x=0:"]))
    assert {path.name for path in Path("out").iterdir()} == {"_a_b.pdb", "_A_B.2.pdb", "picked.csv"}


def test_an_existing_structure_is_refused_before_any_file_is_read():
    Path("out").mkdir()
    saved("out/long.pdb", "mine")
    assert "long.pdb exists" in refused(*call())


def test_structures_need_a_trajectory():
    assert attempt("fes", "COLVAR", "--structures", "out").status == 2


def write_hills(times, x):
    ones = np.ones(len(x))
    write_table("HILLS", "time x sigma_x height biasf", times, x, 0.2 * ones, 0.05 * ones, -ones)


def test_hills_pair_with_frames_by_their_times(rng):
    x = two_wells(rng)
    store(x, every=2)
    write_hills(np.arange(3, 2000, 3), x[3::3])
    cli(*call(tables=("HILLS",)))
    assert_at_minima()


def test_hills_at_other_times_are_refused(rng):
    x = two_wells(rng, 500)
    store(x)
    write_hills(np.arange(500) + 0.5, x)
    assert "give the run's COLVAR" in refused(*call(tables=("HILLS",)))
