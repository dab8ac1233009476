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


@pytest.fixture
def flattened(rng):
    """x under a bias that takes off most of the barrier, and that bias."""
    x = drawn(lambda x: -0.8 * double_well(x), rng, 40_000)
    return x, -0.8 * double_well(x)


@pytest.mark.parametrize("period", [0, 2 * np.pi])
def test_a_smooth_surface_is_the_sum_of_its_kernels(rng, period):
    points = (rng.normal(size=(3000, 2)) * [1.5, 1] + np.pi) % (2 * np.pi) - np.pi
    weights, widths = rng.random(3000), np.array([0.3, 0.2])
    options = {"weights": weights, "periodic": {"x": (-np.pi, np.pi)} if period else None, "states": SIDES}
    result = free_energy(points, "x,y", 300, smooth=widths, bins=30, **options)
    offsets = [at[:, None] - own for at, own in zip(result.points, points.T, strict=True)]
    offsets[0] -= period * np.rint(offsets[0] / (2 * np.pi))
    along_x, along_y = (np.exp(-0.5 * (own / width) ** 2) for own, width in zip(offsets, widths, strict=True))
    density = (along_x * weights) @ along_y.T
    expected = KT * np.log(density.max() / density)
    assert np.abs(result.free - expected)[expected < KT].max() < 0.03 * KT and (result.error[expected < KT] > 0).all()
    assert result.states == free_energy(points, "x,y", 300, **options).states


def test_neither_states_nor_barriers_depend_on_what_is_shown(flattened):
    table = colvar("COLVAR", flattened[0], b_bias=flattened[1])
    plain, *others = (
        fes(table, *ON_X, *flags, states=[]) for flags in ([], ["--smooth"], ["--smooth", 0.4], ["--range", -1, 0.5])
    )
    assert all((own["states"], own["barriers"]) == (plain["states"], plain["barriers"]) for own in others)
    (barrier,), x = plain["barriers"], np.linspace(-1.2, 1.2, 2001)
    top, left, right = double_well(x[abs(x) < 0.5]).max(), double_well(x).min(), double_well(x[x > 0]).min()
    assert barrier["between"] == ["A", "B"] and 0 < barrier["error"] < 0.2 * KT
    assert (barrier["forward"], barrier["backward"]) == pytest.approx(
        (top - left, top - right), abs=3 * barrier["error"]
    )
    assert "width" in refused("fes", table, *ON_X, "--smooth", 0.1, 0.2)


def test_only_neighbours_have_a_barrier(rng):
    x = rng.uniform(-2.5, 2.5, 30_000)
    result = free_energy(x, temperature=300, weights=np.exp(2 * np.cos(np.pi * x) - 0.3 * x))
    assert [own.place[:11] for own in result.states] == ["around x = "] * 3
    assert [own.between for own in result.barriers] == [("A", "B"), ("B", "C")]


def test_basins_that_meet_only_at_a_summit_have_no_barrier(rng):
    angles = rng.uniform(-np.pi, np.pi, (200_000, 2))
    energies = np.cos(2 * angles[:, 0]) + np.cos(3 * angles[:, 1] + np.pi / 2)
    periodic = dict.fromkeys("xy", (-np.pi, np.pi))
    result = free_energy(angles, ["x", "y"], 300, weights=np.exp(-2 * energies), periodic=periodic)
    assert len(result.states) == 6  # three saddles along y on each side, and three along x
    assert [own.forward for own in result.barriers] == pytest.approx([4 * KT] * 9, abs=0.5 * KT)


def test_a_short_runs_third_basin_and_products_far_up_are_found(rng):
    x = rng.choice([-5.0, 4.0, 5.0], 400) + 0.12 * rng.normal(size=400)
    assert len(free_energy(x, temperature=300).states) == 3
    assert len(free_energy(rng.normal(size=(400, 2)), temperature=300).states) == 1
    x = rng.uniform(-1.5, 1.5, 20_000)
    state = free_energy(x, temperature=300, bias=-KT * (30 * (x**2 - 1) ** 2 + 10 * np.tanh(3 * x))).states[1]
    assert state.free_energy == pytest.approx(20 * KT, abs=0.3 * KT)


def test_three_variables_are_shown_as_their_marginals(rng):
    points = rng.normal(size=(20_000, 3)) + np.outer(rng.integers(0, 2, 20_000), [0, 0, 6])
    table = write_colvar("COLVAR", "abc", points)
    cli("fes", table, "--on", "a,b,c", "--temperature", 300, "--html", "page.html", "-o", "fes.dat")
    assert Path("page.html").read_text().count("The third CV is integrated out") == 3
    result, pair = (free_energy(table, names, 300, bins=12) for names in ("a,b,c", "a,c"))
    assert np.allclose(result.surface.marginal((0, 2), KT).free, pair.free, equal_nan=True)
    assert len(result.states) == 2 and [axes.get_ylabel() for axes in plots.free_energy(result).axes[:3]] == [
        "b",
        "c",
        "c",
    ]


def test_arrays_and_data_frames_give_what_their_file_gives(flattened):
    x, bias = flattened
    expected = free_energy(colvar("COLVAR", x, b_bias=bias), "x", 300, states=SIDES).states[1]
    assert abs(expected.free_energy - EXACT) < 3 * expected.error
    frame = pandas.DataFrame({"x": x, "w": np.exp(bias / KT), "b.bias": bias, "note": "text"})
    for data, options in [
        (x, {"bias": bias}),
        (x[:, None], {"weights": 7 * np.exp(bias / KT)}),
        ({"x": x}, {"bias": bias / 4.184, "units": "kcal/mol"}),
        ([x[:9000], x[9000:]], {"weights": np.exp(bias / KT)}),
        (frame, {}),
        (frame, {"weights": "w"}),
        (frame[["x", "w"]].assign(v=bias), {"bias": "v"}),
    ]:
        assert free_energy(data, "x", 300, states=SIDES, **options).states[1].free_energy == pytest.approx(
            expected.free_energy, abs=1e-5
        )
    assert not free_energy(x, "x", 300, weights=np.exp(bias / KT)).assumptions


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


def test_hills_and_rows_in_another_order_are_no_frames(rng):
    frame = pandas.DataFrame(rng.random((50, 3)), columns=["x", "sigma_x", "height"])
    with pytest.raises(PcavarsError, match="holds hills"):
        free_energy(frame, "x", 300)
    with pytest.raises(PcavarsError, match="another index"):
        free_energy(frame[["x"]][::-1], "x", 300, bias=frame["height"])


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
