"""Default widths, judged by the known width of the wells that the training frames come from."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import breathing, cli, helix, refused, relaxing, write_colvar
from MDAnalysisTests.datafiles import DCD, PSF

import pcavars
from pcavars.plumed.biases import training
from pcavars.plumed.biases.widths import Sampling, WidthSource, basin_width, plain_width

WIDTH = 0.1
DOUBT = "do not show how wide a basin"


def one_run(values, **known):
    return basin_width(values, Sampling([np.arange(len(values))], **known))


def steered(rng, count=600):
    return np.linspace(0, 3, count) + WIDTH * relaxing(count, 2, rng)


def flattened(rng, count=6000):
    """Free diffusion between -1.5 and 1.5, as under converged metadynamics."""
    return np.abs(np.cumsum(0.1 * rng.normal(size=count)) % 6 - 3) - 1.5


def sigma_in(text):
    return float(re.search(r"SIGMA=([\d.e-]+)", text)[1])


def statements(path):
    return [line for line in Path(path).read_text().splitlines() if line and line[0] != "#" and line != "RESTART"]


@pytest.fixture
def driven(rng):
    pcavars.write_folder(pcavars.PCA(breathing(steered(rng), rng)).run(), "driven")
    return "driven"


@pytest.mark.parametrize("memory", [0.1, 3, 30])
@pytest.mark.parametrize("centres", [[0], [0, 1, 0, 1]])
def test_frames_in_basins_keep_their_standard_deviation(rng, centres, memory):
    values = np.repeat(centres, 2000) + WIDTH * relaxing(2000 * len(centres), memory, rng)
    assert one_run(values) == plain_width(values)


@pytest.mark.parametrize("count", [60, 6000])
def test_steered_frames_give_the_fluctuation_about_their_path(rng, count):
    assert one_run(steered(rng, count)).value == pytest.approx(WIDTH, rel=0.35)


def test_an_interpolated_path_gets_a_share_of_its_range():
    assert one_run(np.linspace(0, 5, 100)).value == pytest.approx(5 / 50)


def test_weights_give_the_wells_of_uncorrelated_biased_frames(rng):
    values = rng.uniform(-1.5, 1.5, 4000)
    weights = np.exp(-0.5 * ((values + 1) / WIDTH) ** 2) + 0.03 * np.exp(-0.5 * ((values - 1) / WIDTH) ** 2)
    assert one_run(values, weights=weights).value == pytest.approx(WIDTH, rel=0.15)


def test_close_biased_frames_without_weights_get_a_share_of_their_range(rng):
    assert one_run(flattened(rng)).value == pytest.approx(3 / 20, rel=0.05)


def test_far_apart_biased_frames_without_weights_are_doubted(rng):
    assert one_run(rng.uniform(size=500)).source is WidthSource.BLURRED


def test_an_unbiased_run_among_biased_ones_gives_the_width(rng):
    values = np.concatenate([WIDTH * rng.normal(size=300), relaxing(3000, 20, rng)])
    width = basin_width(values, Sampling([np.arange(300), np.arange(300, 3300)]))
    assert width.value == pytest.approx(WIDTH, rel=0.45)


def test_slow_motion_by_more_than_a_basin_allows_is_taken_for_a_bias(rng):
    frames = helix(8) + 0.002 * rng.normal(size=(3000, 8, 3))
    frames[:, 4:, 0] += 0.5 * relaxing(3000, 20, rng)[:, None]
    with pytest.warns(pcavars.PcavarsWarning, match="as under a bias"):
        pcavars.plumed_input(pcavars.PCA(frames, fit=False).run(), bias="metad", on="pc1")


def test_sorted_structures_are_not_taken_for_a_drift(rng):
    values = np.sort(WIDTH * rng.normal(size=150))
    assert basin_width(values, Sampling([])) == (pytest.approx(WIDTH, rel=0.15), WidthSource.STRUCTURES)


def test_the_driven_kinase_gets_about_two_dozen_windows():
    cli("build", PSF, DCD, "-o", "adk")
    cli("plumed", "adk", "--bias", "umbrella", "-o", "windows/plumed.dat")
    assert 20 <= len(list(Path("windows").glob("plumed.*.dat"))) <= 30


def test_the_input_says_where_its_width_comes_from(driven):
    assert "about the local mean in time" in cli("plumed", driven, "--bias", "metad", "--on", "pc1").out


@pytest.mark.parametrize(("bias", "cure"), [("metad", "--sigma"), ("umbrella", "--windows"), ("steer", "--kappa")])
def test_a_doubtful_width_is_warned_of_only_where_it_is_used(driven, bias, cure):
    words = ["plumed", driven, "--bias", bias, "--on", "pc1", "--force"]
    assert cli(*words).err.count(DOUBT) == 1
    assert DOUBT not in cli(*words, cure, 5).err


def test_the_weights_of_a_training_table_count(driven, rng):
    values = rng.uniform(-1, 1, 3000)
    columns = [values, rng.normal(size=3000), rng.uniform(size=3000), np.exp(-0.5 * (values / WIDTH) ** 2)]
    write_colvar("scores.dat", ["pc1", "pc2", "residual", "weight"], np.column_stack(columns))
    text = cli("plumed", driven, "--bias", "opes", "--training", "scores.dat").out
    assert sigma_in(text) == pytest.approx(WIDTH, rel=0.15)


def test_negative_weights_are_refused(driven):
    write_colvar("scores.dat", ["pc1", "pc2", "residual", "weight"], [[0, 0, 0, 1], [1, 1, 1, -1]])
    assert "'weight'" in refused("plumed", driven, "--bias", "opes", "--training", "scores.dat")


@pytest.mark.parametrize("is_old", [True, False])
@pytest.mark.parametrize(("bias", "suffix"), [("metad", ".dat"), ("umbrella", ".4.dat")])
def test_a_continued_run_keeps_the_widths_that_it_began_with(driven, monkeypatch, bias, suffix, is_old):
    words = ["plumed", driven, "--bias", bias, "--on", "pc1"]
    with monkeypatch.context() as earlier_release:
        if is_old:
            earlier_release.setattr(training, "basin_width", lambda values, _: plain_width(values))
        cli(*words, "-o", "job/first.dat")
    cli(*words, "-o", "job/next.dat", "--restart")
    assert statements(f"job/next{suffix}") == statements(f"job/first{suffix}")
