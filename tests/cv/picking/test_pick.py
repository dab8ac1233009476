"""`pick` at points, far apart and by clusters, from models and from tables."""

import csv
import json
from itertools import combinations
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    RUNS,
    atom_lines,
    attempt,
    breathing,
    cli,
    projected,
    read_xtc,
    refused,
    saved,
    wrapped,
    write_colvar,
    write_table,
    write_xtc,
)

from pcavars import PcavarsError, load
from pcavars.cv.picking.api import pick
from pcavars.cv.picking.traces import read_traces, traced_rows
from pcavars.io.formats.tables.colvar import format_colvar
from pcavars.io.trajectory.origins import FrameOrigins, origin_comments
from pcavars.io.trajectory.readers import ArrayReader
from pcavars.io.trajectory.runs import Run

KT = 0.0083144626 * 300
PERIODIC = "\n#! SET min_phi -pi\n#! SET max_phi pi"


def rows_of(folder="out"):
    with open(f"{folder}/picked.csv", newline="") as file:
        return list(csv.DictReader(file))


def numbers(name, folder="out"):
    return [float(row[name]) for row in rows_of(folder)]


def helix_run(amounts, name="md.xtc"):
    """The words for a run of a helix that stretches by `amounts`, a frame each ps."""
    frames = breathing(np.asarray(amounts, float), np.random.default_rng(1))
    write_xtc(name, frames)
    return name, "--topology", saved("helix.pdb", atom_lines(frames[0]) + "END\n"), "-o", "out"


def from_table(names, rows, *words, header=""):
    """Pick by a table with one row for each frame."""
    return cli("pick", write_colvar("table", names, rows, header), *helix_run(np.zeros(len(rows))), *words)


def test_a_point_gets_the_nearest_frame_of_all_files(folder):
    values = projected(folder, RUNS[1])
    cli("pick", folder, *RUNS, "--topology", ALA2, "--at", f"pc1={values[77, 0]},pc2={values[77, 1]}", "-o", "out")
    (row,) = rows_of()
    assert (row["file"], row["frame"]) == (str(RUNS[1]), "77")


def test_the_frame_and_the_time_are_those_in_the_file_whatever_the_choice_of_frames(rng):
    write_colvar("table", ["x"], np.arange(40.0))
    cli("pick", "table", *helix_run(np.zeros(40)), "--at", "x=21.4", "--start", 5, "--step", 3)
    assert numbers("frame") + numbers("time") + numbers("x") == [20, 20, 20]


@pytest.mark.parametrize(("kind", "tolerance"), [("pdb", 3e-4), ("gro", 3e-3)])
def test_project_of_a_written_structure_gives_the_listed_values_across_the_box(folder, kind, tolerance):
    box = np.array([[2.0, 0, 0], [0.5, 2, 0], [0.3, 0.4, 2]])
    frames = read_xtc(RUNS[0])[0][:30]
    write_xtc("split.xtc", wrapped(frames - frames.mean(axis=1, keepdims=True), box), box)
    cli("pick", folder, "split.xtc", "--topology", ALA2, "--spread", 3, "--format", kind, "-o", "out")
    for row in rows_of():
        values = projected(folder, f"out/{row['structure']}", "--nopbc").ravel()
        assert values[:2] == pytest.approx([float(row["pc1"]), float(row["pc2"])], abs=tolerance)


def test_a_point_that_no_frame_is_near_gets_a_warning():
    assert "no frame is near x=0:" in from_table(["x"], [-1.1, -1, 1, 1.2], "--at", "x=0").err


def test_a_point_among_the_frames_gets_no_warning():
    assert not from_table(["x"], np.linspace(-1, 1, 20), "--at", "x=0").err


def test_a_periodic_column_is_measured_the_short_way_round():
    from_table(["phi"], [-3.1, 0, 2.5], "--at", "phi=pi", header=PERIODIC)
    assert numbers("phi") == [-3.1]


def test_a_column_counts_the_same_in_any_unit(rng):
    values = rng.normal(size=(50, 2))
    from_table(["d", "energy"], values, "--spread", 5)
    first = numbers("frame")
    from_table(["d", "energy"], values * [1, 1000], "--spread", 5, "--force")
    assert numbers("frame") == first


def test_the_scores_of_one_model_keep_their_sizes(rng):
    values = np.column_stack([np.linspace(0, 1, 41), rng.normal(0, 1e-4, 41)])
    from_table(["pc1", "pc2"], values, "--spread", 5)
    assert numbers("pc1") == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("seed", range(3))
def test_spread_finds_the_widest_separation_on_a_line(seed):
    x = np.sort(np.random.default_rng(seed).random(14))
    from_table(["x"], x, "--spread", 4)
    best = max(np.diff(four).min() for four in combinations(x, 4))
    assert np.diff(numbers("x")).min() == pytest.approx(best, rel=1e-3)


def test_spread_goes_evenly_round_a_circle():
    from_table(["phi"], np.linspace(-np.pi, np.pi, 60, endpoint=False), "--spread", 3, header=PERIODIC)
    assert np.diff(numbers("phi")) == pytest.approx(2 * np.pi / 3)


def test_starts_are_numbered_as_the_inputs_of_walkers(folder):
    cli("plumed", folder, "--bias", "metad", "--walkers", 3, "-o", "out/plumed.dat")
    cli("pick", folder, RUNS[0], "--topology", ALA2, "--spread", 3, "-o", "out")
    starts = {path.suffixes[0] for path in Path("out").glob("start.*.pdb")}
    assert starts == {path.suffixes[0] for path in Path("out").glob("plumed.*.dat")}


@pytest.mark.parametrize("flag", ["--spread", "--clusters"])
def test_more_structures_than_different_frames_are_refused(flag):
    write_colvar("table", ["x"], [1, 1, 2, 2])
    assert "found 2" in refused("pick", "table", *helix_run(np.zeros(4)), flag, 3)


def test_clusters_come_by_falling_population(rng):
    from_table(["x"], np.repeat([0, 5, 9], [10, 30, 20]) + rng.normal(0, 0.1, 60), "--clusters", 3)
    assert numbers("population") == pytest.approx([1 / 2, 1 / 3, 1 / 6])
    assert numbers("x") == pytest.approx([5, 9, 0], abs=0.1)


def test_a_cluster_is_not_cut_at_the_end_of_a_period():
    from_table(["phi"], [3.0, 3.14, -3.0, -3.1, 3.1, 0.1, 0, -0.1], "--clusters", 2, header=PERIODIC)
    assert numbers("phi") == [3.14, 0]


def test_clusters_are_the_same_each_time(rng):
    values = rng.random((80, 2))
    assert len({from_table(["a", "b"], values, "--clusters", 7, "--force").out for _ in range(3)}) == 1


def test_the_weights_that_a_table_states_give_the_populations():
    rows = np.column_stack([[0, 0.1, 5, 5.1], [1, 1, 3, 5]])
    from_table(["x", "w"], rows, "--clusters", 2, header="\n#! SET weights w")
    assert numbers("population") == pytest.approx([0.8, 0.2])


def test_a_frame_of_negligible_weight_stands_for_no_cluster():
    from_table(["x", "weight"], np.column_stack([[-1, 0, 0.9], [1, 1e-6, 1]]), "--clusters", 1)
    assert numbers("x") != [0]


@pytest.fixture
def biased(rng):
    """Two states with equally many frames, of which the bias has raised the upper by kT ln 3."""
    x = np.tile([0.0, 1.0], 100) + rng.normal(0, 0.001, 200)
    slope = KT * np.log(3)
    write_table("COLVAR", "time x pull.bias", np.arange(200), x, slope * x)
    saved("plumed.dat", f"x: DISTANCE ATOMS=1,8\npull: RESTRAINT ARG=x AT=0 SLOPE={slope}\nPRINT ARG=* FILE=COLVAR\n")
    return helix_run(x)


def test_reweighting_undoes_the_bias(biased):
    cli("build", "helix.pdb", "md.xtc", "-n", 1, "-o", "model")
    cli("pick", "model", *biased, "--clusters", 2, "--reweight", "COLVAR", "--temperature", 300)
    assert numbers("population") == pytest.approx([0.75, 0.25], abs=1e-3)


def test_a_biased_run_without_weights_gets_a_warning(biased):
    assert "clustered without weights" in cli("pick", "COLVAR", *biased, "--clusters", 2).err


def test_a_biased_colvar_beside_the_trajectory_is_pointed_out(biased):
    cli("build", "helix.pdb", "md.xtc", "-n", 1, "-o", "model")
    assert "COLVAR is of a biased run" in cli("pick", "model", *biased, "--clusters", 2).out


def test_a_colvar_with_more_rows_than_frames_is_paired_by_its_values(rng):
    """The clocks agree, but the frames are those of one stride later, as from sander."""
    x = rng.normal(size=603)
    write_table("COLVAR", "time x", np.arange(603) / 3, x)
    cli("pick", "COLVAR", *helix_run(x[3::3]), "--at", f"x={x[300]}")
    assert numbers("frame") == [99]


def test_the_scores_of_another_run_get_a_warning(rng):
    write_colvar("table", ["pc1"], rng.normal(size=200))
    assert "does not follow" in cli("pick", "table", *helix_run(rng.normal(size=200)), "--spread", 2).err


def test_a_table_that_traces_its_rows_is_believed_whatever_the_order_of_the_files(rng):
    frames = breathing(np.array([0.0, 3, 1, 2]), rng)
    files = [saved(f"s{n}.pdb", atom_lines(frame[: 8 - n % 2]) + "END\n") for n, frame in enumerate(frames)]
    origins = FrameOrigins(tuple(map(str, files)), np.arange(4), np.zeros(4, int))
    rows = np.column_stack([np.zeros(4), [0, 3, 1, 2]])
    saved("table", "".join(format_colvar(["time", "pc1"], [rows], comments=origin_comments(origins))))
    cli("pick", "table", *files[::-1], "--at", "pc1=3", "-o", "out")
    assert rows_of()[0]["file"] == "s1.pdb"


@pytest.mark.parametrize("seed", range(5))
def test_traces_lead_back_to_the_rows(seed):
    rng = np.random.default_rng(seed)
    names = ('a "1".xtc', "b\n.xtc")
    pairs = rng.permutation(list(np.ndindex(2, 12)))[:15]
    if seed % 2:
        pairs = np.unique(pairs, axis=0)
    comments = origin_comments(FrameOrigins(names, *pairs.T))
    table = saved("table", "".join(format_colvar(["x"], [np.zeros((15, 1))], comments=comments)))
    runs = [Run(np.arange(12), ArrayReader(np.zeros((12, 1, 3)), name=name)) for name in names]
    expected = np.full((2, 12), -1)
    expected[tuple(pairs.T)] = np.arange(15)
    assert np.array_equal(traced_rows(read_traces(table), 15, runs), expected)


def test_rows_with_nan_are_left_out_with_a_warning():
    assert "left out 1 frame" in from_table(["x"], [0, np.nan, 1], "--spread", 2).err


def test_on_chooses_the_columns():
    from_table(["a", "b"], [[0, 1], [1, 0], [2, 3], [9, 2]], "--spread", 2, "--on", "b")
    assert numbers("b") == [0, 3]


def test_frames_with_names_need_no_topology(folder):
    cli("pick", folder, ALA2, "--spread", 1, "-o", "out")
    assert list(MDAnalysis.Universe("out/start.0.pdb").atoms.names) == list(MDAnalysis.Universe(ALA2).atoms.names)


def test_frames_without_names_ask_for_the_topology(folder):
    assert "--topology" in refused("pick", folder, RUNS[0], "--spread", 2, "-o", "out")


def test_a_refused_call_changes_no_file(folder):
    Path("out").mkdir()
    saved("out/start.1.pdb", "mine")
    assert "--force" in refused("pick", folder, RUNS[0], "--topology", ALA2, "--spread", 2, "-o", "out")
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


def test_structures_left_from_an_earlier_call_are_pointed_out():
    from_table(["x"], [0, 1, 2], "--spread", 3)
    assert "start.2.pdb" in from_table(["x"], [0, 1, 2], "--spread", 2, "--force").err


def test_a_file_name_is_no_formula_in_the_table():
    cli("pick", write_colvar("table", ["x"], [0, 1]), *helix_run([0, 1], "=1,2.xtc"), "--spread", 1)
    assert rows_of()[0]["file"] == "./=1,2.xtc"


@pytest.mark.parametrize("point", ["pc1", "pc1=", "=1", "pc1=a", "pc1=nan", "pc1=1,pc1=2"])
def test_a_malformed_point_is_refused(folder, point):
    assert "NAME=VALUE" in refused("pick", folder, ALA2, "--at", point, "-o", "out")


@pytest.mark.parametrize("words", ["", "--spread 2 --clusters 2", "--spread 2 --reweight C", "--at pc1=0 --on pc1"])
def test_flags_that_do_not_go_together_are_a_wrong_call(words):
    assert attempt("pick", "model", ALA2, "-o", "out", *words.split()).status == 2


def test_json_has_the_rows_of_the_table():
    printed = json.loads(from_table(["x"], [0, 1, 2], "--spread", 2, "--json").out)
    assert [row["frame"] for row in printed["picked"]] == numbers("frame")


def test_python_gives_the_table_without_writing(folder):
    picked = pick(load(folder), RUNS, clusters=2)
    assert repr(picked).startswith("<PickedFrames: 2 structures from ")
    assert set(picked.to_pandas()["file"]) == set(map(str, RUNS))


def test_python_is_told_of_arguments_and_not_of_flags(folder):
    with pytest.raises(PcavarsError, match="`at`, `windows`, `spread` and `clusters`"):
        pick(folder, RUNS)
