"""What `pick` and `fes` make of the tables that `project` writes."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import atom_lines, breathing, cli, columns_of, refused, saved, write_table, write_xtc

from pcavars.energy.records.columns import variable_columns

KT = 0.0083144626 * 300
TOPOLOGY = ("--topology", "helix.pdb")
OUT = (*TOPOLOGY, "-o", "out")
FILES = ("0.xtc", "1.xtc")
WEIGHED = ("--reweight", "COLVAR.0", "COLVAR.1", "--temperature", 300, "--walkers")
SIDES = ("--on", "pc1", "--state", "low:pc1=:0", "--state", "high:pc1=0:")


@pytest.fixture(autouse=True)
def walkers(rng):
    """Two walkers of OPES. Each has a heavy first fifth in one state, and then a quarter of its frames in that."""
    for number in range(2):
        is_long = np.concatenate([np.ones(20), rng.permutation(np.arange(80) < 20)])
        x = 2 * is_long - 1 + rng.normal(0, 0.05, 100)
        frames = breathing(x, rng)
        write_xtc(f"{number}.xtc", frames)
        bias = np.where(np.arange(100) < 20, KT * np.log(2), 0)
        write_table(f"COLVAR.{number}", "time x opes.bias", np.arange(100), x, bias)
    saved("helix.pdb", atom_lines(frames[0]) + "END\n")
    cli("build", "helix.pdb", *FILES, "-n", 1, "-o", "model")


def listed(name):
    with open("out/picked.csv", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def table(*words, model="model"):
    cli("project", model, *FILES, *words, "-o", "table")
    return "table"


def windows(*words):
    cli("plumed", "model", "--bias", "umbrella", "--windows", 1, *words, "-o", "w/plumed.dat")
    return *FILES, *OUT, "--force", "--windows", *Path("w").glob("plumed.*dat")


@pytest.mark.parametrize("units", ["nm,kj/mol", "A,kcal/mol"])
def test_windows_refuse_the_tables_of_another_model_only(units):
    call = windows("--action", "stock", "--units", units)
    cli("build", "helix.pdb", "0.xtc", "-n", 1, "-o", "other")
    assert "another model" in refused("pick", table(model="other"), *call)
    assert "another model" in refused("pick", "other/projection.dat", *call)
    assert "nothing shows" not in cli("pick", "model/projection.dat", *call).err


@pytest.mark.parametrize(("column", "warns"), [("y", True), ("umbrella.bias", False)])
def test_a_table_that_cannot_be_checked_gets_a_warning_unless_the_windows_printed_it(column, warns):
    scores = columns_of("model/projection.dat")["pc1"][:100]
    write_table("bare", f"time pc1 {column}", np.arange(100), scores, 0 * scores)
    assert ("nothing shows that bare" in cli("pick", "bare", "0.xtc", *windows()[2:]).err) == warns


def test_a_plain_table_of_one_file_has_only_its_names():
    assert cli("project", "model", "0.xtc").out.count("#") == 1


@pytest.mark.parametrize("files", [FILES, FILES[::-1], FILES[1:]])
def test_states_get_their_frames_from_a_table_of_walkers(files):
    cli("fes", table(*WEIGHED), *SIDES, "--trajectory", *files, *TOPOLOGY, "--structures", "out")
    scores = columns_of("model/projection.dat")["pc1"].reshape(2, 100)
    frames = zip(listed("file"), listed("frame"), strict=True)
    expected = [scores[FILES.index(file), int(frame)] for file, frame in frames]
    assert np.array(listed("pc1"), float) == pytest.approx(expected)


def test_walkers_of_one_length_are_paired_with_renamed_trajectories():
    table(*WEIGHED)
    files = [Path(file).rename(f"new{file}") for file in FILES]
    cli("fes", "table", *SIDES, "--trajectory", *files, *TOPOLOGY, "--structures", "out")
    assert listed("state") == ["low", "high"]


@pytest.mark.parametrize("is_table", [False, True])
@pytest.mark.parametrize(("start", "populations"), [((), [0.75, 0.25]), (("--start", 0), [0.5, 0.5])])
def test_clusters_drop_the_first_fifth_of_each_walker_unless_a_start_is_given(is_table, start, populations):
    source = [table(*WEIGHED)] if is_table else ["model", *WEIGHED]
    said = cli("pick", source[0], *FILES, *source[1:], *OUT, "--clusters", 2, *start).out
    assert np.array(listed("population"), float) == pytest.approx(populations)
    assert ("40 of 200 frames" in said) == (not start)


def test_a_table_from_a_chosen_start_loses_no_further_rows():
    assert "Dropped" not in cli("fes", table(*WEIGHED, "--start", 20), *SIDES).out


@pytest.mark.parametrize(("change", "message"), [(lambda rows: rows[:-1], "sum to"), (lambda rows: 2 * rows, "header")])
def test_a_cut_or_joined_table_of_weights_is_refused(change, message):
    saved("changed", "".join(change(Path(table(*WEIGHED)).read_text().splitlines(keepends=True))))
    assert message in refused("fes", "changed", *SIDES)


def test_a_table_with_sorted_rows_is_refused():
    lines = Path(table()).read_text().splitlines(keepends=True)
    saved("sorted", "".join(lines[:-200] + sorted(lines[-200:], key=lambda row: float(row.split()[1]))))
    assert "sorted?" in refused("pick", "sorted", *FILES, *OUT, "--spread", 2)


def test_a_table_with_another_timestep_is_not_taken_for_a_sorted_one():
    cli("pick", table("--timestep", 7), *FILES, *OUT, "--spread", 2)


def free_energies(*words):
    result = json.loads(cli("fes", *words, "--temperature", 300, "--json").out)
    return [(state["free_energy"], state["error"]) for state in result["states"][1:]]


def assert_table_gives_what_colvars_do(files):
    cli("build", files[0], "--columns", "x", "-n", 1, "-o", "of_x")
    cli("project", "of_x", *files, "--reweight", *files, "--temperature", 300, "--features", "-o", "table")
    sides = ("--on", "x", "--state", "low:x=:0", "--state", "high:x=0:")
    assert np.allclose(free_energies("table", *sides), free_energies(*files, *sides), rtol=0.05)


def test_windows_out_of_the_order_of_time_keep_their_errors(rng):
    for number, centre in enumerate([-0.2, 0, 0.2]):
        x = rng.normal(centre, np.sqrt(KT / 200), 300)
        write_table(f"w{number}", "time x r.bias", np.arange(300) + 300 * number, x, 100 * (x - centre) ** 2)
    assert_table_gives_what_colvars_do(["w2", "w0", "w1"])


@pytest.mark.parametrize("count", [1, 2])
def test_walkers_that_take_turns_in_a_file_can_be_read_from_its_table(rng, count):
    for number in range(count):
        x = rng.normal(size=600)
        write_table(f"turns{number}", "time x opes.bias", np.repeat(np.arange(300), 2), x, x)
    assert_table_gives_what_colvars_do([f"turns{number}" for number in range(count)])


def test_the_copies_of_restrained_columns_are_no_variables():
    assert variable_columns(["time", "pc1", "restrained.pc1", "walker"]) == ("pc1",)


def test_several_tables_get_advice_that_source_can_take():
    assert "SOURCE is one table" in refused("pick", "COLVAR.0", "COLVAR.1", *FILES, *OUT, "--spread", 2)
    assert "SOURCE is one table" in refused("pick", "COLVAR.0", *FILES, *OUT, "--spread", 2)


def test_an_unknown_format_names_the_flag_for_trajectories():
    odd = saved("frames.odd", "no frames\n")
    assert "--trajectory-format" in refused("pick", "model", odd, *OUT, "--spread", 2)
    structures = ("--trajectory", odd, *TOPOLOGY, "--structures", "out")
    assert "--trajectory-format" in refused("fes", "COLVAR.0", "--on", "x", *structures)


def test_a_point_beyond_all_precision_is_refused():
    assert "too far" in refused("pick", "model", *FILES, *OUT, "--at", "pc1=1e308")


def test_earlier_structures_of_another_format_are_pointed_out():
    cli("pick", "model", *FILES, *OUT, "--spread", 1)
    assert "start.0.pdb" in cli("pick", "model", *FILES, *OUT, "--spread", 1, "--format", "gro", "--force").err


def test_other_files_than_a_table_names_are_refused_if_its_scores_do_not_follow_them(rng):
    for number in range(2):
        write_xtc(FILES[number], breathing(rng.normal(size=200), rng))
    table()
    files = [Path(file).rename(f"new{file}") for file in FILES[::-1]]
    assert "written from 0.xtc" in refused("pick", "table", *files, *OUT, "--spread", 2)
    structures = ("--trajectory", *files, *TOPOLOGY, "--structures", "out")
    assert "written from 0.xtc" in refused("fes", "table", *SIDES, "--temperature", 300, *structures)
