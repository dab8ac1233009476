"""Langevin dynamics through the real kernel, under each bias that we write, gives the exact free energy."""

import re
from pathlib import Path

import langevin
import numpy as np
import pytest
from helpers import PLUMED, cli, needs_kernel, process, refused, saved, write_colvar
from langevin import KT, simulate

import pcavars

pytestmark = needs_kernel
DEFINITIONS = {
    "double_well": "d: DISTANCE ATOMS=1,2 COMPONENTS NOPBC\nx: COMBINE ARG=d.x PARAMETERS=5 PERIODIC=NO\n"
    "y: COMBINE ARG=d.y PERIODIC=NO\n",
    "periodic": "x: TORSION ATOMS=3,4,1,2 NOPBC\n",
}
STATES = {"left": {"x": (None, 0)}, "right": {"x": (0, None)}}


def biased_input(potential, bias, **flags):
    """Our inputs for a model of the coordinates. They also print x."""
    rng = np.random.default_rng(0)
    x = np.repeat([-1.0, 1.0], 500) + 0.16 * rng.normal(size=1000)
    if potential == "periodic":
        write_colvar("train", ["x"], (x + np.sign(x) * 0.57) * 1.0, "\n#! SET min_x -pi\n#! SET max_x pi")
    else:
        write_colvar("train", ["x", "y"], np.column_stack([np.tile(x, 2), np.repeat([0.35, -0.35], 1000)]))
    cli("build", "train", "-o", "model")
    own = saved("own.dat", DEFINITIONS[potential])
    pcavars.plumed_input("model", "run/plumed.dat", action="stock", bias=bias, include=own, stride=5, **flags)
    inputs = sorted(Path("run").glob("plumed*.dat"), key=lambda path: (len(path.name), path.name))
    for path in inputs:
        path.write_text(path.read_text().replace("PRINT ARG=", "PRINT ARG=x,"))
    return inputs


def assert_exact(result, potential):
    """The profile and the difference, within their stated errors."""
    (points,) = result.points
    exact = getattr(langevin, potential)
    inside = points[:, None] + (points[1] - points[0]) * np.linspace(-0.475, 0.475, 20)
    expected = -KT * np.log(np.exp(-exact(inside) / KT).mean(axis=1))
    seen = np.isfinite(result.free) & (expected < expected.min() + 7 * KT)
    level = np.log(np.exp(-result.free[seen] / KT).sum() / np.exp(-expected[seen] / KT).sum())
    misses = (result.free + KT * level - expected)[seen] / result.error[seen]
    assert seen.sum() > 20
    assert np.sqrt(np.mean(misses**2)) < 2
    assert np.median(result.error[seen]) < 0.3 * KT
    assert abs(result.states[1].free_energy - langevin.difference(potential)) < 3 * result.states[1].error < 1.5 * KT
    assert result.converged, result.verdict


def adaptive_run(potential, bias):
    flags = {"barrier": 20} if bias == "opes" else {"bias_factor": 5}
    simulate(biased_input(potential, bias, pace=50, sigma=[0.15, 0.15], **flags), potential, 40_000, seed=1)


@pytest.mark.parametrize("potential", DEFINITIONS)
@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes"])
class TestAnAdaptiveBias:
    @pytest.fixture(autouse=True)
    def finished_run(self, once, in_own_folder, potential, bias):
        once(adaptive_run, potential, bias)

    def test_gives_the_exact_answer_without_its_first_fifth(self, potential, bias):
        result = pcavars.free_energy("run/COLVAR", "x", 300, states=STATES)
        assert_exact(result, potential)
        assert "Dropped the first 20%" in result.verdict
        assert f"{bias}." in result.method

    def test_shows_two_basins(self):
        assert len(pcavars.free_energy("run/COLVAR", "x", 300).states) == 2

    def test_is_refused_at_another_temperature(self):
        assert " K, not 350 K" in refused("fes", "run/COLVAR", "--on", "x", "--temperature", 350, "-o", "fes.dat")


def hide_columns(old, new):
    """Leave the run without its input and log, and with other names in the header of its table."""
    Path("run/plumed.dat").unlink()
    Path("run/plumed.log").unlink()
    header, _, rows = Path("run/COLVAR").read_text().partition("\n")
    saved("run/COLVAR", header.replace(old, new) + "\n" + rows)


@pytest.mark.parametrize("potential", DEFINITIONS)
def test_without_rbias_the_hills_give_the_offsets(once, potential):
    once(adaptive_run, potential, "metad")
    hide_columns("metad.rbias", "other")
    result = pcavars.free_energy("run/COLVAR", "x", 300, states=STATES)
    assert_exact(result, potential)
    assert "c(t) from HILLS" in result.method


@pytest.mark.parametrize("potential", DEFINITIONS)
@pytest.mark.parametrize("files", ["run/COLVAR", ["run/COLVAR", "run/HILLS"]], ids=["found", "named"])
def test_without_any_bias_column_the_hills_give_the_bias(once, potential, files):
    once(adaptive_run, potential, "metad")
    hide_columns(".", "-")
    assert_exact(pcavars.free_energy(files, "x", 300, states=STATES), potential)


@pytest.mark.parametrize("potential", DEFINITIONS)
def test_umbrella_windows(potential):
    reach = 1.6 if potential == "double_well" else 1.2
    inputs = biased_input(potential, "umbrella", range=(-reach, reach), windows=13, kappa=120)
    if potential == "periodic":  # pc1 is the sine, which leaves two branches: restrain the angle itself
        for path, centre in zip(inputs, np.linspace(-np.pi, np.pi, 13, endpoint=False), strict=True):
            path.write_text(re.sub("umbrella: .*", f"umbrella: RESTRAINT ARG=x AT={centre} KAPPA=50", path.read_text()))
    reach = np.pi if potential == "periodic" else 1.3
    simulate(inputs, potential, 5000, seed=1, starts=np.linspace(-reach, reach, 13, endpoint=potential != "periodic"))
    result = pcavars.free_energy(sorted(Path("run").glob("COLVAR.*")), "x", 300, states=STATES)
    assert_exact(result, potential)
    expected = {"x": 50} if potential == "periodic" else {"pc1": 120}
    assert result.windows[0].kappa == pytest.approx(expected, rel=1e-4)


def test_a_wall_comes_off_a_variable_that_it_holds():
    lines = DEFINITIONS["double_well"] + "w: UPPER_WALLS ARG=y AT=0 KAPPA=10\nPRINT ARG=y,w.bias STRIDE=5 FILE=HELD\n"
    simulate([saved("held.dat", lines)], "double_well", 30_000, seed=1)
    state = pcavars.free_energy("HELD", "y", 300, states=["low:y=:0", "high:y=0:"]).states[1]
    assert abs(state.free_energy) < 3 * state.error < 0.3 * KT


def test_steering_is_refused():
    simulate(biased_input("double_well", "steer", range=(-1, 1), steps=2000), "double_well", 2000, seed=1)
    assert "steering" in refused("fes", "run/COLVAR", "--on", "x", "--temperature", 300, "-o", "fes.dat")
    assert not Path("fes.dat").exists()


METAD = "m: METAD ARG={} HEIGHT=1 PACE=10 BIASFACTOR=6 TEMP=300 {}\n"


def short_run(potential, line):
    simulate([saved("plumed.dat", DEFINITIONS[potential] + line)], potential, 3001, seed=2)


def sum_hills_on_the_grid_of(path, *flags):
    settings = [line.split()[-1] for line in Path(path).read_text().splitlines() if line.startswith("#! SET")]
    lows, highs, sizes, periodic = (settings[n::4] for n in range(4))
    bins = [str(int(size) - (word == "false")) for size, word in zip(sizes, periodic, strict=True)]
    grid = ["--min", ",".join(lows), "--max", ",".join(highs), "--bin", ",".join(bins)]
    assert not process(PLUMED, "sum_hills", "--hills", "HILLS", "--mintozero", *grid, *flags).returncode


def largest_difference(ours, theirs):
    without_error = np.loadtxt(ours)[:, :-1]
    return np.abs(without_error - np.loadtxt(theirs)[:, : without_error.shape[1]]).max()


TWO_CVS = METAD.format("x,y", "SIGMA=0.15,0.2")


@pytest.mark.parametrize(
    ("potential", "line", "flags"),
    [
        ("double_well", TWO_CVS, []),
        ("double_well", METAD.format("x,y", "SIGMA=20 ADAPTIVE=DIFF SIGMA_MIN=0.05,0.05"), ["--bins", 80]),
        ("double_well", "m: METAD ARG=x HEIGHT=0.3 PACE=10 SIGMA=0.15\n", []),
        ("periodic", METAD.format("x", "SIGMA=0.3"), []),
    ],
    ids=["two", "tilted", "untempered", "periodic"],
)
def test_hills_and_their_stages_equal_sum_hills(once, potential, line, flags):
    once(short_run, potential, line)
    cli("fes", "HILLS", "-o", "ours.dat", "--stages", 3, *flags)
    sum_hills_on_the_grid_of("ours.dat", "--stride", 100, "--outfile", "stage")
    assert largest_difference("ours.1.dat", "stage0.dat") < 0.01
    assert largest_difference("ours.dat", max(Path().glob("stage*.dat"))) < 0.01


def test_projected_hills_equal_sum_hills(once):
    once(short_run, "double_well", TWO_CVS)
    cli("fes", "HILLS", "-o", "whole.dat")
    cli("fes", "HILLS", "-o", "ours.dat", "--on", "y")
    sum_hills_on_the_grid_of("whole.dat", "--idw", "y", "--kt", KT, "--outfile", "theirs.dat")
    assert largest_difference("ours.dat", "theirs.dat") < 0.01


def test_the_hills_of_repeats_are_averaged_and_not_added():
    for seed in (1, 2, 3):
        Path(str(seed)).mkdir()
        path = saved(f"{seed}/plumed.dat", DEFINITIONS["periodic"] + METAD.format("x", "SIGMA=0.3"))
        simulate([path], "periodic", 15_000, seed)
    result = pcavars.free_energy(["1/HILLS", "2/HILLS", "3/HILLS"], states=STATES)
    assert "3 independent repeats" in result.method
    assert "300 K" in result.method
    assert result.states[1].error > 0
    assert np.ptp(result.free - langevin.periodic(result.points[0])) < KT


def test_hills_are_refused_at_another_temperature(once):
    once(short_run, "periodic", METAD.format("x", "SIGMA=0.3"))
    assert "300 K, not 400 K" in refused("fes", "HILLS", "--temperature", 400)


def unlabelled_run_in_kcal():
    lines = "UNITS ENERGY=kcal/mol\n" + DEFINITIONS["periodic"] + METAD.format("x", "SIGMA=0.3").removeprefix("m: ")
    simulate([saved("plumed.dat", lines + "PRINT ARG=* STRIDE=5 FILE=COLVAR\n")], "periodic", 3000, seed=1)


def test_a_bias_without_a_label_is_reweighted_in_its_unit(once):
    once(unlabelled_run_in_kcal)
    assert "c(t) from HILLS, in units of 4.184" in pcavars.free_energy("COLVAR", "x", 300).method


def test_hills_in_kcal_have_their_temperature(once):
    once(unlabelled_run_in_kcal)
    assert "at 300 K" in pcavars.free_energy("HILLS").method


def test_the_log_tells_the_unit_of_hills(once):
    once(unlabelled_run_in_kcal)
    Path("plumed.dat").unlink()
    assert "in units of 4.184" in pcavars.free_energy("HILLS").method


def test_bare_hills_in_kcal_ask_for_their_unit(once):
    once(unlabelled_run_in_kcal)
    Path("plumed.dat").unlink()
    Path("plumed.log").unlink()
    assert "--units kcal/mol" in refused("fes", "HILLS")
