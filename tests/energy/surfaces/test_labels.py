"""States that are given as a label for each row, and a result in a notebook."""

import numpy as np
import pandas
import pytest
from biased import colvar, drawn
from langevin import double_well

from pcavars import PcavarsError, free_energy, reweight

SIDES = ["left:x=:0", "right:x=0:"]


@pytest.fixture(scope="module")
def table():
    x = drawn(lambda x: -0.8 * double_well(x), np.random.default_rng(1), 1000)
    return pandas.DataFrame({"x": x, "v": -0.8 * double_well(x), "side": np.where(x < 0, "left", "right")})


@pytest.fixture(scope="module")
def by_ranges(table):
    return estimate(table, SIDES)


def estimate(table, states, **options):
    return free_energy(table, "x", 300, bias="v", states=states, **options)


def names(result):
    return [state.name for state in result.states]


def numbers(result):
    return [state[1:3] for state in result.states], result.crossings, result.converged


FORMS = {
    "column": lambda side: "side",
    "series": lambda side: side,
    "list": list,
    "strings": lambda side: np.array(list(side)),
    "categorical": pandas.Categorical,
    "booleans": lambda side: side == "right",
    "integers": lambda side: np.where(side == "left", 2, 10),
    "floats": lambda side: np.where(side == "left", 0.0, 1.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_labels_give_what_ranges_give(table, by_ranges, form):
    assert numbers(estimate(table, FORMS[form](table["side"]))) == numbers(by_ranges)


def test_labels_follow_their_rows_past_a_start(table):
    assert numbers(estimate(table, "side", start=100)) == numbers(estimate(table, SIDES, start=100))


@pytest.mark.parametrize("is_split", [True, False])
def test_a_list_of_runs_takes_labels_for_each_run_or_for_all(table, is_split):
    runs = [table["x"].to_numpy()[:300], table["x"].to_numpy()[300:]]
    labels = [run >= 0 for run in runs] if is_split else table["side"].to_numpy()
    assert numbers(free_energy(runs, "x", 300, states=labels)) == numbers(free_energy(runs, "x", 300, states=SIDES))


def test_labels_follow_the_rows_of_walkers_that_take_turns(table):
    walkers = table.assign(time=np.repeat(np.arange(500), 2))
    assert numbers(estimate(walkers, "side")) == numbers(estimate(walkers, SIDES))


@pytest.mark.parametrize(
    "missing",
    [
        lambda x: [None if abs(value) < 0.5 else int(value > 0) for value in x],
        lambda x: [np.nan if abs(value) < 0.5 else "ab"[value > 0] for value in x],
        lambda x: np.where(abs(x) < 0.5, np.nan, x > 0),
        lambda x: np.where(abs(x) < 0.5, -1, x > 0),
        lambda x: (x > 0).astype("Int64").mask(abs(x) < 0.5),
    ],
    ids=["None", "NaN among strings", "NaN", "-1", "NA"],
)
def test_a_missing_label_is_no_state(table, missing):
    assert numbers(estimate(table, missing(table["x"]))) == numbers(estimate(table, ["a:x=:-0.5", "b:x=0.5:"]))


def test_taking_minus_one_for_no_state_is_an_assumption(table):
    (assumption,) = estimate(table, np.where(abs(table["x"]) < 0.5, -1, table["x"] > 0)).assumptions
    assert assumption.startswith("The label -1 (")


def test_a_lone_label_is_compared_with_the_rest(table):
    result = estimate(table, np.sign(table["x"]))
    assert names(result) == ["1", "not 1"]
    assert numbers(result) == numbers(estimate(table, ["right:x=0:"]))


def test_a_categorical_sets_the_order_and_may_have_an_empty_state(table):
    result = estimate(table, pandas.Categorical(table["side"], ["right", "left", "gone"]))
    assert names(result) == ["right", "left", "gone"]
    assert "No frame is in gone" in result.verdict


def test_the_bins_of_pandas_cut_are_states(table, by_ranges):
    assert numbers(estimate(table, pandas.cut(table["x"], [-9, 0, 9]))) == numbers(by_ranges)


def test_the_place_of_a_state_is_its_weighted_mean(table):
    assert float(estimate(table, "side").states[0].place.removeprefix("centred on x = ")) == pytest.approx(-1, abs=0.1)


def test_hovering_on_a_border_is_no_transition(rng):
    x = np.repeat([-1.0, 0.0, 1.0], [2000, 200, 2000]) + 0.1 * rng.normal(size=4200)
    assert free_energy(x, "x", 300, states=x > 0).crossings == 1


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        (lambda side: list(side)[1:], r"one label for each of the 1000 frames, found the shape \(999,\)"),
        (lambda side: side[::-1], "another index"),
        (lambda side: "sides", "The columns are: x, v, side"),
        (lambda side: "x", "at most 100 states"),
        (lambda side: np.full(1000, 0.5), "a string, an integer or a boolean"),
        (lambda side: [None] * 1000, "found none"),
        (lambda side: [1, "1"] * 500, "a name of its own"),
        (lambda side: ["left:x=0"], "NAME:COLUMN"),
    ],
)
def test_bad_labels_get_a_message(table, states, expected):
    with pytest.raises(PcavarsError, match=expected):
        estimate(table, states(table["side"]))


class TestWithFiles:
    @pytest.fixture
    def file(self, table):
        return colvar("COLVAR", table["x"], opes_bias=table["v"], state=1.0 * (table["x"] >= 0))

    def test_frames_take_a_label_for_each(self, file):
        frames = reweight(file, 300)
        expected = numbers(free_energy(frames, "x", states=SIDES))
        assert numbers(free_energy(frames, "x", states=frames.column("x") >= 0)) == expected
        assert numbers(free_energy(frames, "x", states=frames.to_pandas()["state"])) == expected

    def test_labels_follow_a_sorted_table(self, file):
        table = reweight(file, 300).to_pandas().sort_values("x")
        expected = numbers(free_energy(file, "x", 300, states=SIDES))
        assert numbers(free_energy(table, "x", 300, weights="weight", states=table["x"] >= 0)) == expected

    def test_frames_refuse_the_labels_of_a_sorted_table(self, file):
        frames = reweight(file, 300)
        with pytest.raises(PcavarsError, match="another order"):
            free_energy(frames, "x", states=frames.to_pandas().sort_values("x")["state"])

    def test_a_file_takes_the_name_of_its_column(self, file):
        expected = numbers(free_energy(file, "x", 300, states=SIDES))
        assert numbers(free_energy(file, "x", 300, states="state")) == expected

    def test_a_file_with_an_array_of_labels_points_to_reweight(self, file, table):
        with pytest.raises(PcavarsError, match="frames that reweight gives"):
            free_energy(file, "x", 300, states=table["side"])


def test_the_repr_of_a_result_is_one_line(by_ranges):
    assert repr(by_ranges) == "<FreeEnergy: 2 states along x, converged>"


def test_the_repr_of_a_trace_is_one_line(by_ranges):
    assert repr(by_ranges.traces[0]) == "<Trace: 1,000 rows of 1 CV, used from time 0>"


def test_the_html_of_a_result_has_its_states_and_its_verdict(by_ranges):
    html = by_ranges._repr_html_()
    assert "<td>right</td>" in html
    assert "Converged, as far as" in html


def test_the_data_frame_of_a_result_has_its_states(by_ranges):
    _, energy, error, place = by_ranges.states[1]
    assert by_ranges.to_pandas().loc["right"].to_dict() == {"free_energy": energy, "error": error, "place": place}
