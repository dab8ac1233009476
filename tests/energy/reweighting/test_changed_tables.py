"""Tables of weighted frames that everyday pandas has changed, and that must not give a wrong number in silence."""

import warnings

import numpy as np
import pandas
import pytest
from biased import colvar, drawn
from helpers import ROOT
from langevin import double_well

from pcavars import PcavarsError, PcavarsWarning, free_energy, reweight

SIDES = ["left:x=:0", "right:x=0:"]


@pytest.fixture(scope="module")
def frames():
    """A metadynamics run in kcal/mol, on two periodic columns."""
    return reweight(ROOT / "docs/tutorials/metad-run/COLVAR")


@pytest.fixture
def table(frames):
    return frames.to_pandas()


@pytest.fixture
def long_and_short(rng):
    """The files of two independent runs of very different lengths."""
    samples = [drawn(lambda x: -0.8 * double_well(x), rng, count) for count in (4000, 100)]
    return [colvar(f"run{n}", x, b_bias=-0.8 * double_well(x)) for n, x in enumerate(samples)]


def test_the_frames_have_their_times_and_runs(long_and_short):
    frames = reweight(long_and_short, 300)
    assert frames.runs.tolist() == [0] * 4000 + [1] * 100
    assert np.array_equal(frames.times, np.concatenate([np.loadtxt(file)[:, 0] for file in long_and_short]))


def test_bias_energies_beside_a_table_in_kcal_must_state_their_unit(table):
    with pytest.raises(PcavarsError, match="does not show whether it is too"):
        free_energy(table, "phi", bias=2.494 * np.log(table["weight"]))


def test_bias_energies_in_the_stated_unit_give_the_free_energy_of_the_weights(table):
    in_kcal = 2.494339 / 4.184 * np.log(table["weight"])
    found = free_energy(table, "phi", bias=in_kcal, units="kcal/mol")
    assert np.allclose(found.free, free_energy(table, "phi").free, atol=1e-3, equal_nan=True)


@pytest.mark.parametrize("expected", ["the column weight is not used", "psi runs from -pi to pi"])
def test_a_merged_table_warns_of_what_it_has_lost(table, expected):
    merged = table[["time", "psi", "weight"]].merge(pandas.DataFrame({"time": table["time"].to_numpy()}))
    with pytest.warns(PcavarsWarning, match=expected):
        free_energy(merged, "psi", 300)


@pytest.mark.parametrize("join", [list, pandas.concat])
def test_runs_that_were_reweighted_one_by_one_are_refused(long_and_short, join):
    tables = join([reweight(file, 300).to_pandas() for file in long_and_short])
    with pytest.raises(PcavarsError, match="not on one scale"):
        free_energy(tables, "x", 300, states=SIDES)


@pytest.mark.parametrize("join", [list, pandas.concat])
def test_such_runs_count_by_their_lengths_as_repeats(long_and_short, join):
    tables = join([reweight(file, 300).to_pandas() for file in long_and_short])
    found = free_energy(tables, "x", 300, states=SIDES, repeats=True)
    expected = free_energy(long_and_short, "x", 300, states=SIDES, repeats=True)
    assert found.states[1].free_energy == pytest.approx(expected.states[1].free_energy, abs=0.02)


def test_labels_from_a_groupby_are_refused(frames, table):
    labels = table.groupby(table["psi"] > 0)["phi"].apply(lambda phi: phi > 0)
    with pytest.raises(PcavarsError, match="index of the labels"):
        free_energy(frames, "phi", states=labels)


def test_sorted_weights_beside_a_dict_of_series_are_refused(table):
    with pytest.raises(PcavarsError, match="another index"):
        free_energy({"phi": table["phi"]}, "phi", 300, weights=table["weight"].sort_values())


def test_series_in_different_orders_in_one_dict_are_refused(table):
    with pytest.raises(PcavarsError, match="different indexes"):
        free_energy({"phi": table["phi"], "w": table["weight"].sort_values()}, "phi", 300, weights="w")


def test_an_empty_first_category_is_not_the_zero_of_free_energy(table):
    result = free_energy(table, "phi", states=pandas.cut(table["phi"], [-5, -4, 0, 4]))
    assert result.states[0].name == "(-4, 0]"
    assert np.isfinite(result.states[1].free_energy)


def test_each_call_gets_its_warning(table):
    table.attrs.clear()
    with warnings.catch_warnings(record=True, action="default") as said:
        free_energy(table, "phi", 300)
        free_energy(table, "psi", 300)
    assert [warning.filename for warning in said if "lost the attrs" in str(warning.message)] == [__file__] * 2


def test_shuffled_rows_without_their_index_are_refused(table):
    shuffled = pandas.DataFrame(table.sample(frac=1, random_state=0).to_dict("list"))
    with pytest.raises(PcavarsError, match="not in the order of time"):
        free_energy(shuffled, "phi", 300, weights="weight", periodic={"phi": (-np.pi, np.pi)})


@pytest.mark.parametrize(("given", "cure"), [({"bias": "weight"}, "weights"), ({"weights": "metad.bias"}, "bias")])
def test_weights_and_energies_in_each_others_place_are_refused(table, given, cure):
    with pytest.raises(PcavarsError, match=f"Pass it as `{cure}`"):
        free_energy(table, "phi", units="kcal/mol", **given)


def test_a_csv_file_of_several_runs_gets_no_errors(long_and_short):
    reweight(long_and_short, 300).to_pandas().to_csv("frames.csv")
    result = free_energy(pandas.read_csv("frames.csv"), "x", 300, states=SIDES)
    assert np.isnan(result.states[1].error)


def test_intervals_that_leave_rows_out_are_the_same_ranges(table):
    found = free_energy(table, "phi", states=pandas.cut(table["phi"], [-2, 0, 2]))
    expected = free_energy(table, "phi", states=["a:phi=-2:0", "b:phi=0:2"])
    assert found.states[1].free_energy == pytest.approx(expected.states[1].free_energy)


def test_a_bias_column_that_is_named_twice_is_refused(long_and_short):
    with pytest.raises(PcavarsError, match="`columns` names a column twice"):
        reweight(long_and_short, 300, ["b.bias", "b.bias"])


def test_paths_may_come_from_a_generator(long_and_short):
    assert len(free_energy(iter(long_and_short), "x", 300).traces) == 2
