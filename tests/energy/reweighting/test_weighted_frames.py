"""`reweight`, and the way back from its frames and their DataFrame into `free_energy`."""

import inspect
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from biased import EXACT, X, colvar, drawn, printing, written
from helpers import write_table
from langevin import KT, double_well

import pcavars
from pcavars import PcavarsError, PcavarsWarning, free_energy, reweight

SIDES = ["left:x=:0", "right:x=0:"]
CENTRES = np.linspace(-1.3, 1.3, 14)


def flattening(x):
    return -0.8 * double_well(x)


def write_windows(rng, centres=CENTRES):
    samples = [drawn(lambda x, at=at: 100 * (x - at) ** 2, rng, 300) for at in centres]
    pairs = enumerate(zip(samples, centres, strict=True))
    return [colvar(f"w{n}", x, r_bias=100 * (x - at) ** 2) for n, (x, at) in pairs]


def write_static_run(rng):
    x = drawn(flattening, rng, 2000)
    return [colvar("COLVAR", x, b_bias=flattening(x))]


def write_repeats(rng):
    samples = [drawn(flattening, rng, 1000) for _ in range(3)]
    return [colvar(f"r{n}", x, opes_bias=flattening(x) - 10 * n) for n, x in enumerate(samples)]


def write_parts(rng):
    """Write one run with a growing bias as two files, which share the time 400."""
    x = drawn(flattening, rng, 1000)
    rows = np.column_stack([np.arange(1000), x, flattening(x)])
    return [write_table("one", "time x opes.bias", rows[:401]), write_table("two", "time x opes.bias", rows[400:])]


def write_walkers(rng):
    """Write two walkers whose rows take turns in one file."""
    x = drawn(flattening, rng, 2000)
    return [write_table("COLVAR", "time x opes.bias", np.repeat(np.arange(1000), 2), x, flattening(x))]


def write_bias_apart(rng):
    """Write two repeats, each with its bias in a file of its own."""
    files = []
    for folder in ("a", "b"):
        x = drawn(flattening, rng, 500)
        files.append(colvar(f"{folder}/COLVAR", x))
        files.append(write_table(f"{folder}/BIAS", "time opes.bias", np.arange(500), flattening(x)))
    return files


def write_metadata(rng):
    files = write_windows(rng)
    return [written("metadata", "".join(f"{file} {at} 200\n" for file, at in zip(files, CENTRES, strict=True)))]


def write_angle(rng):
    """Write a periodic x with one basin at zero, and one across the seam."""
    x = (rng.choice([0, np.pi], 2000) + rng.normal(0, 0.3, 2000) + np.pi) % (2 * np.pi) - np.pi
    return [write_table("COLVAR", "time x b.bias\n#! SET min_x -pi\n#! SET max_x pi", np.arange(2000), x, np.cos(x))]


def write_stuck_runs(rng):
    """Write runs that each stay in one state, and whose clocks follow each other."""
    times = np.arange(1200).reshape(12, 100)
    return [write_table(f"s{n}", "time x", times[n], rng.normal((-1) ** n, 0.1, 100)) for n in range(12)]


KINDS = [write_static_run, write_windows, write_repeats, write_parts, write_walkers, write_bias_apart, write_metadata]


def numbers(result):
    return json.dumps([result.to_dict(), result.free.tolist(), result.error.tolist()])


@pytest.fixture
def frames(rng):
    return reweight(write_static_run(rng), 300)


@pytest.fixture
def angles(rng):
    return reweight(write_angle(rng), 300).to_pandas()


def test_the_arguments_are_those_of_bias_weights_and_start():
    expected = [(p.name, p.kind, p.default) for p in inspect.signature(pcavars.BiasWeights).parameters.values()]
    found = [(p.name, p.kind, p.default) for p in inspect.signature(reweight).parameters.values()]
    assert found[:-1] == expected


def test_the_weights_are_the_normalised_exponentials_of_the_bias(frames):
    expected = np.exp(np.loadtxt("COLVAR")[:, 2] / KT)
    assert frames.weights == pytest.approx(expected / expected.sum(), rel=1e-5)


def test_the_weights_of_windows_equal_pymbar(rng):
    from pymbar import MBAR

    frames = reweight(write_windows(rng), 300)
    reduced = 100 * (frames.column("x") - CENTRES[:, None]) ** 2 / KT
    expected = 1 / np.exp(MBAR(reduced, [300] * 14).f_k - reduced.T).sum(axis=1)
    assert frames.weights == pytest.approx(expected / expected.sum(), rel=1e-3)


@pytest.mark.parametrize("write", KINDS)
def test_frames_and_their_table_give_what_their_files_give(rng, write):
    files = write(rng)
    expected = numbers(free_energy(files, "x", 300, states=SIDES))
    frames = reweight(files, 300)
    assert numbers(free_energy(frames, "x", states=SIDES)) == expected
    assert numbers(free_energy(frames.to_pandas(), "x", 300, weights="weight", states=SIDES)) == expected


@pytest.mark.parametrize("write", [write_parts, write_walkers, write_windows])
def test_the_index_leads_to_each_frames_row_in_its_file(rng, write):
    files = {str(file): np.loadtxt(file) for file in write(rng)}
    table = reweight(list(files), 300).to_pandas()
    assert [files[file][row, 1] for _, file, row in table.index] == pytest.approx(list(table["x"]), abs=1e-12)


def test_each_walker_of_one_file_is_a_run(rng):
    table = reweight(write_walkers(rng), 300).to_pandas().reset_index()
    assert (table["run"] == table["row"] % 2).all()


@pytest.mark.parametrize(("options", "first"), [({}, 200), ({"start": 0}, 0), ({"first_row": 50}, 50)])
def test_a_growing_bias_loses_a_fifth_unless_a_start_is_given(rng, options, first):
    assert reweight(write_repeats(rng)[0], 300, **options).column("time")[0] == first


def test_the_table_has_the_columns_and_the_weight(frames):
    assert list(frames.to_pandas()) == ["time", "x", "b.bias", "weight"]


def test_a_printed_column_named_weight_is_kept_apart(rng):
    x = rng.normal(size=100)
    table = reweight(colvar("COLVAR", x, weight=0 * x + 7, b_bias=np.sin(x)), 300).to_pandas()
    assert (table["printed_weight"] == 7).all()
    assert table["weight"].sum() == pytest.approx(1)


def test_a_table_that_states_its_weights_keeps_them(rng):
    weights = rng.random(100)
    write_table("ours", "time x weight\n#! SET weights weight", np.arange(100), rng.normal(size=100), weights)
    frames = reweight("ours", 300)
    assert frames.columns == ("time", "x", "weight")
    assert frames.weights == pytest.approx(weights / weights.sum(), rel=1e-3)


def test_a_column_that_one_run_lacks_is_nan_there(rng):
    x, y, z = rng.normal(size=(3, 100))
    table = reweight([colvar("a", x, y=y), colvar("b", z)], 300).to_pandas()
    assert list(table["y"].isna()) == [False] * 100 + [True] * 100


def test_the_arrays_are_read_only(frames):
    assert not frames.weights.flags.writeable
    assert not frames.column("x").flags.writeable


def test_changing_the_table_leaves_the_frames_alone(frames):
    table = frames.to_pandas()
    table.iloc[0] = 99
    assert frames.column("x")[0] != 99


def test_the_repr_is_one_line(frames):
    size = int(frames.effective_frames)
    assert repr(frames) == f"<WeightedFrames: 2,000 frames of 1 run, effective sample size {size:,}>"


def test_the_html_table_lists_the_runs(rng):
    assert reweight(write_repeats(rng), 300)._repr_html_().count("<td>800</td><td>0.333</td>") == 3


def test_a_gap_between_windows_is_a_warning(rng):
    with pytest.warns(PcavarsWarning, match="hardly overlap"):
        reweight(write_windows(rng, [-1.3, -1.2, 1.2, 1.3]), 300)


def test_a_fault_is_a_warning_and_stays_with_a_filtered_table(rng):
    x = (np.cumsum(rng.normal(0, 0.1, 20_000)) + 2) % 4 - 2
    with pytest.warns(PcavarsWarning, match="jumps by"):
        table = reweight(colvar("COLVAR", x, r_bias=0.1 * (x - 1) ** 2), 300).to_pandas()
    assert "jumps by" in free_energy(table.iloc[10:], "x").verdict


def test_a_table_without_any_bias_is_a_warning(rng):
    with pytest.warns(PcavarsWarning, match="all weights are equal"):
        reweight(colvar("COLVAR", rng.normal(size=100)), 300)


def test_a_good_run_and_its_table_give_no_warning(rng):
    files = write_angle(rng)
    with warnings.catch_warnings(action="error", category=PcavarsWarning):
        free_energy(reweight(files, 300).to_pandas(), "x")


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ("HILLS", {}, "no frames"),
        (np.ones(5), {}, "expected the paths"),
        (pandas.DataFrame({"x": [1.0]}), {}, "expected the paths"),
        ("HILLS", {"start": 1, "first_row": 2}, "both name"),
        ("HILLS", {"start": -1}, "whole number"),
    ],
)
def test_bad_calls_of_reweight_get_a_message(files, options, expected):
    write_table("HILLS", "time x sigma_x height biasf", np.ones((5, 5)))
    with pytest.raises(PcavarsError, match=expected):
        reweight(files, 300, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"start": 0}, "weighted already"), ({"weights": "x"}, "go with arrays"), ({"on": "y"}, "no column y")],
)
def test_bad_calls_with_frames_get_a_message(frames, options, expected):
    with pytest.raises(PcavarsError, match=expected):
        free_energy(frames, **{"on": "x"} | options)


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(
    ("options", "expected"),
    [({"temperature": 303}, "for 300 K, and not 303 K"), ({"units": "natural"}, "not in natural units")],
)
def test_another_temperature_or_unit_is_refused(frames, as_table, options, expected):
    with pytest.raises(PcavarsError, match=expected):
        free_energy(frames.to_pandas() if as_table else frames, "x", **options)


def test_the_table_of_a_run_in_kcal_gives_kj(rng):
    x = drawn(flattening, rng, 2000)
    written("plumed.dat", "UNITS ENERGY=kcal/mol\n" + X + "b: BIASVALUE ARG=d.y\n" + printing("x,b.bias"))
    table = reweight(colvar("COLVAR", x, b_bias=flattening(x) / 4.184), 300).to_pandas().iloc[1:]
    by_weights = free_energy(table, "x", states=SIDES).states[1]
    assert abs(by_weights.free_energy - EXACT) < 3 * by_weights.error
    assert free_energy(table, "x", bias="b.bias", states=SIDES).states[1][1:3] == pytest.approx(by_weights[1:3])


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.iloc[100:],
        lambda table: table[["x", "weight"]].reset_index(drop=True),
        lambda table: pickle.loads(pickle.dumps(table)),
    ],
    ids=["filtered", "without index", "pickled"],
)
def test_a_periodic_column_stays_periodic(angles, change):
    assert len(free_energy(change(angles), "x", 300, weights="weight").states) == 2


def test_the_attrs_can_be_stored_as_json(angles):
    assert json.loads(json.dumps(angles.attrs))["pcavars"]["periodic"] == {"x": [-np.pi, np.pi]}


def test_a_table_from_csv_warns_that_its_periods_are_lost(angles):
    angles.to_csv("table.csv")
    with pytest.warns(PcavarsWarning, match="lost the attrs"):
        free_energy(pandas.read_csv(Path("table.csv")), "x", 300, weights="weight")


def test_a_periodic_column_in_another_unit_is_refused(angles):
    with pytest.raises(PcavarsError, match="was periodic"):
        free_energy(angles.assign(x=np.degrees(angles["x"])), "x")


def test_a_renamed_periodic_column_is_a_warning(angles):
    with pytest.warns(PcavarsWarning, match="spans the range of a periodic column"):
        free_energy(angles.rename(columns={"x": "phi"}), "phi")


def test_a_column_of_the_users_own_in_a_sorted_table_has_the_errors_of_the_windows(rng):
    frames = reweight(write_windows(rng), 300)
    table = frames.to_pandas().sort_values("x")
    found = free_energy(table.assign(y=2 * table["x"]), "y", states=["left:y=:0", "right:y=0:"]).states[1]
    assert found[1:3] == pytest.approx(free_energy(frames, "x", states=SIDES).states[1][1:3])


def test_filtered_windows_have_a_free_energy_but_no_false_error(rng):
    table = reweight(write_windows(rng), 300).to_pandas().query("x > -1.2")
    result = free_energy(table, "x", states=SIDES)
    left, right = table.groupby(table["x"] >= 0)["weight"].sum()
    assert result.states[1].free_energy == pytest.approx(KT * np.log(left / right), rel=1e-5)
    assert np.isnan([result.states[1].error, *result.error, result.barriers[0].error]).all()
    assert result.verdict.startswith("Not converged.\nThere are no errors")


def test_stored_repeats_keep_their_errors(rng):
    frames = reweight(write_repeats(rng), 300)
    found = free_energy(pickle.loads(pickle.dumps(frames.to_pandas())), "x", states=SIDES)
    assert found.states[1][1:3] == pytest.approx(free_energy(frames, "x", states=SIDES).states[1][1:3])
    assert "independent repeats" in found.method


def test_the_seams_between_runs_are_no_transitions(rng):
    table = reweight(write_stuck_runs(rng), 300).to_pandas()
    assert free_energy(table.sample(frac=0.9, random_state=0), "x", states=SIDES).crossings == 0


def test_runs_whose_seams_were_lost_are_not_converged(rng):
    table = reweight(write_stuck_runs(rng), 300).to_pandas().iloc[1:].reset_index(drop=True)
    assert "There are no errors" in free_energy(table, "x", states=SIDES).verdict


def test_rows_that_stand_twice_are_refused(frames):
    with pytest.raises(PcavarsError, match="stand twice"):
        free_energy(pandas.concat([frames.to_pandas()] * 2), "x")


def test_changed_weights_are_used(frames):
    table = frames.to_pandas()
    changed = table.assign(weight=table["weight"] * np.where(table["x"] < 0, np.e, 1))
    before, after = (free_energy(data, "x", states=SIDES).states[1].free_energy for data in (table, changed))
    assert after - before == pytest.approx(KT, rel=1e-5)
