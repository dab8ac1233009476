"""`fes` on series whose answer is known."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, needs_kernel, refused, relaxing, saved, write_table

import pcavars
from pcavars import free_energy, plots
from pcavars.io.formats.tables import number_blocks
from pcavars.io.formats.tables.colvar import read_colvar

KT = 0.00831446261815324 * 300
ALONG_X = ["--on", "x", "--temperature", 300]
STATES = ["A:x=:0", "B:x=0:"]
TWO_STATES = [*ALONG_X, "--state", STATES[0], "--state", STATES[1]]


def switching(count, stays, rng, noise=0.2):
    """Values around -1 and 1, where they stay for these mean numbers of rows."""
    first = int(rng.random() < stays[1] / sum(stays))
    states = (first + np.arange(10 * count // min(stays) + 50)) % 2
    levels = np.repeat(2.0 * states - 1, rng.geometric(1 / np.take(stays, states)))
    return levels[:count] + noise * rng.normal(size=count)


def table(name, x, **columns):
    return write_table(name, " ".join(["time x", *columns]).replace("_", "."), np.arange(len(x)), x, *columns.values())


def answer(*words):
    return json.loads(cli("fes", *words, "--json").out)


@pytest.mark.parametrize("crossings", [8, 20, 100])
def test_one_sigma_holds_the_truth_about_two_times_in_three(crossings):
    stay = 4000 // crossings
    hits = []
    for seed in range(50):
        x = switching(4000, (3 * stay // 2, stay // 2), np.random.default_rng(seed))
        state = free_energy(table("COLVAR", x, b_bias=KT * np.tanh(5 * x) / 2), "x", 300, states=STATES).states[1]
        hits.append(abs(state.free_energy - KT * (np.log(3) - 1)) < state.error)
    assert 0.55 <= np.mean(hits) <= 0.85, np.mean(hits)


def test_errors_allow_for_a_slow_memory_behind_quick_crossings(rng):
    runs = (relaxing(3000, 200, rng) + rng.normal(size=3000) for _ in range(250))
    states = [free_energy(x, "x", 300, states=STATES).states[1] for x in runs]
    assert 0.5 <= np.mean([abs(state.free_energy) < state.error for state in states]) <= 0.85


def windows(rng, centres, count=1500, memory=5):
    """A unit Gaussian in x under restraints; y follows x."""
    for n, (centre, rows) in enumerate(np.broadcast(centres, count)):
        x = (16 * centre + np.sqrt(17) * relaxing(rows, memory, rng)) / 17
        yield table(f"COLVAR.{n}", x, y=x + rng.normal(size=rows), r_bias=8 * KT * (x - centre) ** 2)


def test_the_errors_of_windows_are_honest_too():
    hits = []
    for seed in range(50):
        files = list(windows(np.random.default_rng(seed), np.linspace(-2.5, 2.5, 9), count=600))
        state = free_energy(files, "x", 300, states=["A:x=-2:-1", "B:x=1:2"]).states[1]
        hits.append(abs(state.free_energy) < state.error)
    assert 0.55 <= np.mean(hits) <= 0.85, np.mean(hits)


def test_windows_equal_pymbar(rng):
    from pymbar import MBAR

    centres = np.linspace(-3, 3, 13)
    counts = 1500 + 50 * np.arange(13)
    files = list(windows(rng, centres, counts))
    result = free_energy(files, ["x", "y"], 300)
    x, y = np.concatenate([np.loadtxt(file) for file in files])[:, 1:3].T
    judge = MBAR(8 * (x - centres[:, None]) ** 2, counts)
    assert np.allclose([window.free_energy / KT for window in result.windows], judge.f_k, atol=1e-4)
    assert np.allclose(result.overlap, judge.compute_overlap()["matrix"], atol=1e-5)
    edges = [np.append(p - (p[1] - p[0]) / 2, p[-1] + (p[1] - p[0]) / 2) for p in result.points]
    sums = np.histogram2d(x, y, edges, weights=1 / (np.exp(judge.f_k - 8 * (x[:, None] - centres) ** 2) @ counts))[0]
    expected = np.log(sums.max() / np.where(sums > 0, sums, np.nan))
    assert np.allclose(result.free / KT, expected, atol=1e-4, equal_nan=True)
    assert np.isnan(expected).any()
    assert result.converged
    assert result.windows[0].centre == {"x": pytest.approx(-3)}


def test_a_gap_between_windows_says_where_to_add_one(rng):
    found = answer(*windows(rng, [-3, -2.5, -2, 2, 2.5, 3]), *TWO_STATES)
    assert not found["converged"]
    assert found["states"][1]["free_energy"] is None
    assert abs(float(found["verdict"].partition("Add one at x = ")[2].split()[0].rstrip("."))) < 0.1


def test_one_crossing_is_never_converged_however_long_it_hovers(rng):
    x = np.concatenate([np.full(5000, -1.0), np.zeros(400), np.ones(5000)]) + 0.1 * rng.normal(size=10_400)
    for states in (TWO_STATES, ALONG_X):
        found = answer(table("COLVAR", x), *states)
        assert not found["converged"]
        assert found["crossings"] <= 2
        assert found["states"][1]["error"] is None
        assert "A reliable difference needs at least 10" in found["verdict"]


def test_runs_that_never_cross_have_no_difference_and_no_error_bar(rng):
    files = [table(name, centre + 0.2 * rng.normal(size=3000)) for name, centre in (("a", -1), ("b", 1))]
    found = answer(*files, *TWO_STATES, "-o", "fes.dat")
    assert found["states"][1] | {"place": ""} == {"name": "B", "free_energy": None, "error": None, "place": ""}
    assert found["crossings"] == 0
    assert not found["converged"]
    assert np.isnan(np.loadtxt("fes.dat")[:, 2]).all()


@pytest.mark.parametrize(("words", "expected"), [(TWO_STATES, "No frame is in B"), (ALONG_X, "only one basin")])
def test_a_run_that_stays_in_one_state_is_told_so(rng, words, expected):
    assert expected in answer(table("a", -1 + 0.2 * rng.normal(size=3000)), *words)["verdict"]


@pytest.fixture
def drifting(rng):
    return np.concatenate([switching(10_000, stays, rng) for stays in ((150, 50), (50, 150))])


def test_a_drift_is_named(drifting):
    assert "drifts" in answer(table("COLVAR", drifting), *TWO_STATES)["verdict"]


def test_few_effective_frames_are_named(drifting, rng):
    found = answer(table("COLVAR", drifting, b_bias=5 * KT * rng.normal(size=len(drifting))), *TWO_STATES)
    assert "The effective sample size is" in found["verdict"]
    assert found["effective_frames"] < 100


@pytest.mark.parametrize("second", [(50, 50), (25, 100)], ids=["agree", "disagree"])
def test_repeats_are_normalised_one_by_one_and_compared(rng, second):
    files = [
        table(f"C{n}", switching(20_000, stays, rng), opes_bias=-30.0 * n + 0.1 * rng.normal(size=20_000))
        for n, stays in enumerate([(50, 50), second])
    ]
    found = answer(*files, *TWO_STATES)
    share = (0.5 + second[1] / sum(second)) / 2
    assert found["states"][1]["free_energy"] == pytest.approx(KT * np.log(1 / share - 1), abs=0.5)
    assert ("repeats disagree" in found["verdict"]) == (second != (50, 50))
    assert found["converged"] == (second == (50, 50))
    if second != (50, 50):  # the error is then the standard error of the two shares' mean
        assert found["states"][1]["error"] == pytest.approx(KT * (share - 0.5) / (share * (1 - share)), rel=0.5)


def test_a_run_in_two_files_or_with_a_restart_is_the_same_run(rng):
    x = switching(6000, (60, 40), rng)
    times = np.arange(6000)
    rows = np.column_stack([times, x, np.sin(x) - 5])
    expected = answer(write_table("whole", "time x opes.bias", rows), *TWO_STATES)
    for name, part in (("one", rows[:2501]), ("two", rows[2500:])):
        write_table(name, "time x opes.bias", part)
        write_table("both", "time x opes.bias", part, mode="a")
    for files in (["one", "two"], ["both"]):
        assert answer(*files, *TWO_STATES)["states"] == expected["states"]


@pytest.mark.parametrize("order", ["C", "F"], ids=["taking turns", "one after another"])
def test_walkers_in_one_file_do_not_cross_into_each_other(rng, order):
    x = [-1.0, 1.0] + 0.1 * rng.normal(size=(1000, 2))
    times = np.column_stack([np.arange(1000)] * 2)
    assert answer(write_table("COLVAR", "time x", times.ravel(order), x.ravel(order)), *TWO_STATES)["crossings"] == 0


@pytest.fixture
def angles(rng):
    """Two basins in a periodic x, one of them across the seam."""
    x = (np.pi / 2 * (switching(20_000, (75, 25), rng) + 1) + np.pi) % (2 * np.pi) - np.pi
    fields = "time x $y<b>\n#! SET min_x -pi\n#! SET max_x pi"
    return write_table("COLVAR", fields, np.arange(len(x)), x, rng.normal(size=len(x)))


def test_a_basin_across_the_seam_is_one(angles):
    found, given = (
        free_energy(angles, ["x", "$y<b>"], 300, states=s) for s in (None, ["A:x=-1.5:1.5", "B:x=1.5:-1.5"])
    )
    assert len(found.states) == 2
    assert found.crossings == given.crossings
    assert found.converged
    assert found.states[1].free_energy == pytest.approx(given.states[1].free_energy, abs=0.02)
    assert abs(given.states[1].free_energy - KT * np.log(3)) < 3 * given.states[1].error
    assert given.running[-1, 2] == pytest.approx(given.states[1].free_energy)


@needs_kernel
def test_plumed_reads_the_table(angles):
    import plumed

    cli("fes", angles, "--on", "x,$y<b>", "--temperature", 300, "-o", "fes.dat", "--bins", "20,10")
    read = plumed.read_as_pandas("fes.dat")
    assert list(read) == ["x", "$y<b>", "free", "error"]
    assert len(read) == 200
    assert read["free"].min() == 0
    assert read["x"][0] == pytest.approx(-np.pi)
    assert Path("fes.dat").read_text().count("\n\n") == 10


def test_the_page_of_a_map_escapes_the_users_names(angles):
    cli("fes", angles, "--on", "x,$y<b>", "--temperature", 300, "--html", "map.html", "--state", "<i>$_:x=-1:1")
    text = Path("map.html").read_text()
    assert text.count("<img") == 4
    assert "<i>" not in text
    assert "&lt;i&gt;" in text
    assert "http" not in text[:400]


@pytest.fixture
def of_windows(rng):
    return free_energy(list(windows(rng, np.linspace(-2, 2, 9))), "y", 300, states=STATES)


def test_the_page_of_windows_has_four_plots(of_windows):
    assert pcavars.report(of_windows, "windows.html") is of_windows
    assert Path("windows.html").read_text().count("<img") == 4


def test_the_plot_of_a_profile_shows_its_free_energy(of_windows):
    line = plots.free_energy(of_windows).axes[0].lines[0]
    assert np.array_equal(line.get_ydata(), of_windows.free, equal_nan=True)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["COLVAR", "--on", "z", "--temperature", 300], "no column z"),
        (["COLVAR", "--on", "x"], "--temperature"),
        (["COLVAR", "--temperature", 300], "--on"),
        (["COLVAR", "--on", "x", "--temperature", -1], "temperature"),
        (["COLVAR", *ALONG_X, "--bias-column", "opes.bias"], "no column opes.bias"),
        (["COLVAR", *ALONG_X, "--start", 500], "too few"),
        (["COLVAR", *ALONG_X, "--state", "A:x=1"], "NAME:COLUMN"),
        (["COLVAR", *ALONG_X, "--state", "A:x=1:0"], "low end first"),
        (["COLVAR", *ALONG_X, "--state", "A:x=-2:1", "--state", "B:x=0:2"], "overlap"),
        (["COLVAR", *ALONG_X, "--range", 50, 60], "--range"),
        (["COLVAR", "./COLVAR", *ALONG_X], "twice"),
        (["nan", *ALONG_X], "row 7"),
        (["unprinted", *ALONG_X], "no bias column"),
        (["COLVAR", "bare", *ALONG_X], "no bias column"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(rng, words, expected):
    x = switching(500, (20, 20), rng)
    table("COLVAR", x, b_bias=np.sin(x))
    table("bare", x[::-1])
    table("unprinted", x, metad_rct=np.arange(500))
    table("nan", np.where(np.arange(500) == 7, np.nan, x))
    assert expected in refused("fes", *words, "-o", "out/fes.dat", "--html", "out/fes.html")
    assert not Path("out").exists()


@pytest.mark.parametrize("damage", ["", "3 nan 1\n", "3 1", "3 x 1\n", "3 1 1 1\n", "\n# note\n", "3\u00a01 1\n"])
def test_the_fast_path_for_long_tables_reads_as_the_plain_one(rng, monkeypatch, damage):
    lines = table("COLVAR", rng.normal(size=6000), y=rng.normal(size=6000)).read_text().splitlines(True)
    swapped = lines[0].replace("x y", "y x")
    saved("COLVAR", "".join([*lines[:3000], damage, swapped * (damage in ("", "3 1")), *lines[3000:]])[:-3])

    def outcome():
        try:
            return read_colvar("COLVAR", keep_repeats=True).values.round(12).tobytes()
        except pcavars.PcavarsError as error:
            return str(error)

    with warnings.catch_warnings(action="ignore"):
        expected = outcome()
        monkeypatch.setattr(number_blocks, "LONG", 0)
        monkeypatch.setattr(number_blocks, "_BLOCK", 50_000)
        assert outcome() == expected


@pytest.fixture
def x(rng):
    return switching(5000, (30, 30), rng)


def test_a_range_does_not_cut_the_states(x):
    assert answer(table("COLVAR", x), *ALONG_X, "--range", -2, 0.9)["states"] == answer("COLVAR", *ALONG_X)["states"]


def test_a_second_table_of_a_run_is_no_repeat(x):
    more = table("more", x, b_bias=np.sin(x))
    assert answer(table("COLVAR", x), more, *TWO_STATES)["states"] == answer(more, *TWO_STATES)["states"]


def test_a_copy_is_refused(x):
    assert "a copy" in refused("fes", table("COLVAR", x), table("again", x), *ALONG_X)
