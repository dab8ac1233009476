"""Kernel estimates, three variables, barriers, basins, and arrays in place of files."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from biased import EXACT, METAD, X, Y, colvar, drawn, fes, run
from helpers import PLUMED, cli, needs_kernel, process, refused, write_colvar
from langevin import KT, double_well

from pcavars import PcavarsError, free_energy, plots

ON_X = ["--on", "x", "--temperature", 300]
SIDES = ["left:x=:0", "right:x=0:"]


@pytest.fixture(scope="module")
def flattened():
    """x under a bias that takes off most of the barrier, and that bias."""
    x = drawn(lambda x: -0.8 * double_well(x), np.random.default_rng(20), 40_000)
    return x, -0.8 * double_well(x)


@pytest.mark.parametrize("period", [0, 2 * np.pi])
def test_a_smooth_surface_is_the_sum_of_its_kernels(rng, period):
    points = (rng.normal(size=(3000, 2)) * [1.5, 1] + np.pi) % (2 * np.pi) - np.pi
    weights = rng.random(3000)
    widths = np.array([0.3, 0.2])
    options = {"weights": weights, "periodic": {"x": (-np.pi, np.pi)} if period else None, "states": SIDES}
    result = free_energy(points, "x,y", 300, smooth=widths, bins=30, **options)
    offsets = [at[:, None] - values for at, values in zip(result.points, points.T, strict=True)]
    offsets[0] -= period * np.rint(offsets[0] / (2 * np.pi))
    along_x, along_y = (np.exp(-0.5 * (offset / width) ** 2) for offset, width in zip(offsets, widths, strict=True))
    density = (along_x * weights) @ along_y.T
    expected = KT * np.log(density.max() / density)
    assert np.abs(result.free - expected)[expected < KT].max() < 0.03 * KT
    assert (result.error[expected < KT] > 0).all()
    assert result.states == free_energy(points, "x,y", 300, **options).states


@pytest.fixture(scope="module")
def table(flattened, tmp_path_factory):
    x, bias = flattened
    return colvar(tmp_path_factory.mktemp("flattened") / "COLVAR", x, b_bias=bias)


@pytest.fixture(scope="module")
def plain(table):
    return fes(table, *ON_X, states=[])


@pytest.mark.parametrize("flags", [["--smooth"], ["--smooth", 0.4], ["--range", -1, 0.5]], ids=str)
def test_neither_states_nor_barriers_depend_on_what_is_shown(table, plain, flags):
    shown = fes(table, *ON_X, *flags, states=[])
    assert shown["states"] == plain["states"]
    assert shown["barriers"] == plain["barriers"]


def test_a_barrier_is_that_of_the_potential(plain):
    (barrier,) = plain["barriers"]
    x = np.linspace(-1.2, 1.2, 2001)
    top = double_well(x[abs(x) < 0.5]).max()
    assert barrier["between"] == ["A", "B"]
    assert 0 < barrier["error"] < 0.2 * KT
    assert barrier["forward"] == pytest.approx(top - double_well(x).min(), abs=3 * barrier["error"])
    assert barrier["backward"] == pytest.approx(top - double_well(x[x > 0]).min(), abs=3 * barrier["error"])


def test_two_widths_for_one_cv_are_refused(table):
    assert "width" in refused("fes", table, *ON_X, "--smooth", 0.1, 0.2)


def test_only_neighbours_have_a_barrier(rng):
    x = rng.uniform(-2.5, 2.5, 30_000)
    result = free_energy(x, temperature=300, weights=np.exp(2 * np.cos(np.pi * x) - 0.3 * x))
    assert [state.place[:11] for state in result.states] == ["around x = "] * 3
    assert [barrier.between for barrier in result.barriers] == [("A", "B"), ("B", "C")]


def test_basins_that_meet_only_at_a_summit_have_no_barrier(rng):
    angles = rng.uniform(-np.pi, np.pi, (200_000, 2))
    energies = np.cos(2 * angles[:, 0]) + np.cos(3 * angles[:, 1] + np.pi / 2)
    periodic = dict.fromkeys("xy", (-np.pi, np.pi))
    result = free_energy(angles, ["x", "y"], 300, weights=np.exp(-2 * energies), periodic=periodic)
    assert len(result.states) == 6  # three saddles along y on each side, and three along x
    assert [barrier.forward for barrier in result.barriers] == pytest.approx([4 * KT] * 9, abs=0.5 * KT)


def test_a_short_runs_third_basin_is_found(rng):
    x = rng.choice([-5.0, 4.0, 5.0], 400) + 0.12 * rng.normal(size=400)
    assert len(free_energy(x, temperature=300).states) == 3


def test_the_noise_of_a_short_run_makes_no_basin(rng):
    assert len(free_energy(rng.normal(size=(400, 2)), temperature=300).states) == 1


def test_a_product_far_up_is_found(rng):
    x = rng.uniform(-1.5, 1.5, 20_000)
    state = free_energy(x, temperature=300, bias=-KT * (30 * (x**2 - 1) ** 2 + 10 * np.tanh(3 * x))).states[1]
    assert state.free_energy == pytest.approx(20 * KT, abs=0.3 * KT)


@pytest.fixture(scope="module")
def three_cvs(tmp_path_factory):
    rng = np.random.default_rng(20)
    points = rng.normal(size=(20_000, 3)) + np.outer(rng.integers(0, 2, 20_000), [0, 0, 6])
    return write_colvar(tmp_path_factory.mktemp("three") / "COLVAR", "abc", points)


@pytest.fixture(scope="module")
def cube(three_cvs):
    return free_energy(three_cvs, "a,b,c", 300, bins=12)


def test_the_page_of_three_cvs_shows_each_pair(three_cvs):
    cli("fes", three_cvs, "--on", "a,b,c", "--temperature", 300, "--html", "page.html", "-o", "fes.dat")
    assert Path("page.html").read_text().count("The third CV is integrated out") == 3


def test_a_marginal_of_three_cvs_is_the_surface_of_two(three_cvs, cube):
    pair = free_energy(three_cvs, "a,c", 300, bins=12)
    assert np.allclose(cube.surface.marginal((0, 2), KT).free, pair.free, equal_nan=True)


def test_basins_are_found_in_three_cvs(cube):
    assert len(cube.states) == 2


def test_the_plot_of_three_cvs_shows_each_pair(cube):
    assert [axes.get_ylabel() for axes in plots.free_energy(cube).axes[:3]] == ["b", "c", "c"]


@pytest.fixture(scope="module")
def from_file(table):
    return free_energy(table, "x", 300, states=SIDES).states[1]


def test_a_file_gives_the_exact_difference(from_file):
    assert abs(from_file.free_energy - EXACT) < 3 * from_file.error


def data_frame(x, bias):
    return pandas.DataFrame({"x": x, "w": np.exp(bias / KT), "b.bias": bias, "note": "text"})


FORMS = {
    "bias": lambda x, bias: (x, {"bias": bias}),
    "weights": lambda x, bias: (x[:, None], {"weights": 7 * np.exp(bias / KT)}),
    "mapping in kcal": lambda x, bias: ({"x": x}, {"bias": bias / 4.184, "units": "kcal/mol"}),
    "two runs": lambda x, bias: ([x[:9000], x[9000:]], {"weights": np.exp(bias / KT)}),
    "printed bias": lambda x, bias: (data_frame(x, bias), {}),
    "column of weights": lambda x, bias: (data_frame(x, bias), {"weights": "w"}),
    "column of energies": lambda x, bias: (data_frame(x, bias)[["x", "w"]].assign(v=bias), {"bias": "v"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_and_data_frames_give_what_their_file_gives(flattened, from_file, form):
    data, options = FORMS[form](*flattened)
    state = free_energy(data, "x", 300, states=SIDES, **options).states[1]
    assert state.free_energy == pytest.approx(from_file.free_energy, abs=1e-5)


def test_given_weights_take_no_assumption_and_no_bias(flattened):
    x, bias = flattened
    result = free_energy(x, "x", 300, weights=np.exp(bias / KT))
    assert not result.assumptions
    assert not result.biases


def test_given_weights_refuse_an_input(rng):
    Path("plumed.dat").write_text(X + "PRINT ARG=x FILE=COLVAR\n")
    with pytest.raises(PcavarsError, match="taken as they are"):
        free_energy(rng.normal(size=50), "x", weights=rng.random(50), inputs="plumed.dat")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"temperature": None}, "needs the temperature"),
        ({"weights": np.ones(9)}, "one weight for each of the 50 frames"),
        ({"weights": -np.ones(50)}, "not negative"),
        ({"weights": np.ones(50), "bias": np.ones(50)}, "only one of"),
        ({"bias": np.full(50, np.nan)}, "NaN"),
        ({"on": "x,y"}, "expected an array"),
        ({"periodic": {"y": (0, 1)}}, "expected periodic"),
    ],
)
def test_bad_arrays_get_a_message(rng, options, expected):
    with pytest.raises(PcavarsError, match=expected):
        free_energy(rng.normal(size=50), **{"temperature": 300} | options)


def test_a_data_frame_of_hills_is_refused(rng):
    with pytest.raises(PcavarsError, match="holds hills"):
        free_energy(pandas.DataFrame(rng.random((50, 3)), columns=["x", "sigma_x", "height"]), "x", 300)


def test_energies_in_another_order_are_refused(rng):
    frame = pandas.DataFrame(rng.random((50, 2)), columns=["x", "v"])
    with pytest.raises(PcavarsError, match="another index"):
        free_energy(frame[["x"]][::-1], "x", 300, bias=frame["v"])


@needs_kernel
def test_tilted_hills_in_three_variables_equal_sum_hills():
    lines = X + Y + "z: CUSTOM ARG=x,y FUNC=sin(2*x)+y^3 PERIODIC=NO\n"
    run(lines + "m: METAD ARG=x,y,z ADAPTIVE=DIFF SIGMA=20 SIGMA_MIN=0.1,0.1,0.1 HEIGHT=1 PACE=10\n", steps=500)
    ours = free_energy("HILLS", bins=20, range=[-2, 2] * 3).free
    grid = ["--min", "-2,-2,-2", "--max", "2,2,2", "--bin", "20,20,20"]
    assert not process(PLUMED, "sum_hills", "--hills", "HILLS", "--mintozero", *grid).returncode
    assert np.abs(ours.ravel(order="F") - np.loadtxt("fes.dat")[:, 3]).max() < 0.01


@needs_kernel
def test_a_states_border_may_cut_the_grid_of_hills():
    run(X + f"m: {METAD}\n", steps=4000)
    coarse, fine = (
        free_energy("HILLS", states=["a:x=:-1.01"], bins=bins).states[1].free_energy for bins in (None, 20_000)
    )
    assert coarse == pytest.approx(fine, abs=0.03)
