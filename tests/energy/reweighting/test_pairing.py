"""Which bias belongs to which frame."""

import warnings
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    atom_lines,
    breathing,
    cli,
    helix,
    needs_kernel,
    quietly_built,
    refused,
    relaxing,
    saved,
    write_table,
    write_timed_xtc,
)
from host import replay
from scipy.io import netcdf_file

import pcavars
from pcavars import PCA, BiasWeights
from pcavars.io.trajectory.agreement import ValueJudge

KT = 0.00831446261815324 * 300
AT_300 = ["--temperature", 300]


@pytest.fixture
def top():
    return saved("top.pdb", atom_lines(helix(8)))


@pytest.fixture
def biased(rng):
    """401 frames, their bias, and a variable that the frames give."""
    amounts = 2 * relaxing(401, 2, rng)
    frames = breathing(amounts, rng)
    return frames, -0.375 * KT * amounts**2, np.linalg.norm(frames[:, 0] - frames[:, 7], axis=1)


def weights_of(data, colvars, top="top.pdb", frames=(), **options):
    return PCA(data, topology=top, weights=BiasWeights(colvars, 300, **options)).run(*frames).results.weights


def assert_undoes(weights, bias):
    assert np.allclose(np.log(weights / weights[0]), (bias - bias[0]) / KT, atol=1e-5)


def test_equal_counts_with_other_times_are_paired_by_time(top, biased):
    frames, bias, _ = biased
    times = 10.0 * np.arange(401)
    run = write_timed_xtc("run.xtc", frames[1:], times[1:])
    table = "COLVAR"
    write_table(table, "time opes.bias", times[:-1], bias[:-1])
    weights = weights_of(run, table)
    assert_undoes(weights[:-1], bias[1:-1])
    assert weights[-1] == 0  # the last frame has no row


@pytest.mark.parametrize("chosen", [(), (7, 300, 3), (None, None, 2)], ids=str)
def test_a_clock_that_starts_again_in_both_files(top, biased, chosen):
    frames, bias, _ = biased
    times = np.tile(np.arange(200.0), 2)
    write_table("COLVAR", "time opes.bias", times[:200], bias[:200])
    write_table("COLVAR", "time opes.bias", times[200:], bias[200:400], mode="a")
    run = write_timed_xtc("run.xtc", frames[:400:2], times[::2])
    assert_undoes(weights_of(run, "COLVAR", frames=chosen), bias[:400:2][slice(*chosen or [None])])


@pytest.mark.parametrize("rows_a_frame", [1, 2])
def test_a_universe_of_two_files_takes_a_colvar_for_each(top, biased, rows_a_frame):
    frames, bias, _ = biased
    for n, part in enumerate((slice(200), slice(200, 400))):
        times = np.arange(200.0)
        write_timed_xtc(f"{n}.xtc", frames[part][::rows_a_frame], times[::rows_a_frame])
        write_table(f"C{n}", "time opes.bias", times, bias[part])
    universe = MDAnalysis.Universe(top, ["0.xtc", "1.xtc"])
    assert_undoes(weights_of(universe, ["C0", "C1"], top=None, walkers=True), bias[:400:rows_a_frame])


def test_timestep_does_not_move_the_pairing(top, biased):
    frames, bias, _ = biased
    write_table("COLVAR", "time opes.bias", np.arange(401.0), bias)
    run = write_timed_xtc("run.xtc", frames[2::2], np.arange(2.0, 401, 2))
    pca = PCA(run, topology=top, weights=BiasWeights("COLVAR", 300), timestep=1.0).run()
    assert_undoes(pca.results.weights, bias[2::2])


def test_a_printed_variable_proves_the_pairing_where_the_clocks_mislead(top, biased):
    frames, bias, length = biased
    write_table("COLVAR", "time d b.bias", np.arange(401.0), length, bias)
    run = write_timed_xtc("run.xtc", frames[1:], np.arange(400.0))  # a converter counted from zero
    assert_undoes(weights_of(run, "COLVAR"), bias[1:])


@pytest.fixture
def two_runs(top, biased):
    """The words of `build` for the runs 0.xtc and 1.xtc, whose tables are C0 and C1."""
    frames, bias, length = biased
    for n, part in enumerate((slice(200), slice(200, 400))):
        write_timed_xtc(f"{n}.xtc", frames[part], np.arange(200.0))
        write_table(f"C{n}", "time pc1 opes.bias", np.arange(200.0), length[part], bias[part])
    return [top, "0.xtc", "1.xtc"]


def test_runs_with_their_own_colvars_give_no_warning(two_runs):
    quietly_built(*two_runs, "--reweight", "C0", "C1", *AT_300)


def test_swapped_colvars_are_refused(two_runs):
    assert "order" in refused("build", *two_runs, "--reweight", "C1", "C0", *AT_300, "-o", "swapped")


def test_the_colvar_of_another_run_is_noticed(two_runs):
    assert "same run" in cli("build", *two_runs[:2], "--reweight", "C1", *AT_300, "-o", "other").err


@needs_kernel
@pytest.mark.parametrize(
    "lines",
    [
        "b: BIASVALUE ARG=v\nPRINT ARG=d,b.*",
        "b: BIASVALUE ARG=v\nPRINT ARG=d,b.bias,b.bias",
        "b: BIASVALUE ARG=v\nall: COMBINE ARG=b.bias PERIODIC=NO\nPRINT ARG=d,b.bias,all",
    ],
)
def test_an_energy_in_two_columns_counts_once(lines, rng):
    frames = np.zeros((300, 2, 3))
    shift = 2 * rng.normal(size=300)
    frames[:, 1, 0] = 20 + shift
    head = f"d: DISTANCE ATOMS=1,2\nv: CUSTOM ARG=d FUNC=-{0.375 * KT}*(x-20)^2 PERIODIC=NO\n"
    replay(saved("plumed.dat", f"{head}{lines} FILE=COLVAR\n").absolute(), frames)
    said = cli("build", "COLVAR", "--columns", "d", "-n", 1, "--reweight", "COLVAR", *AT_300, "-o", "out")
    expected = np.cov(shift, aweights=np.exp(-0.375 * shift**2))
    assert pcavars.load("out").eigenvalues[0] == pytest.approx(expected, rel=1e-3)
    assert "V = b.bias\n" in said.out


def test_bookkeeping_columns_are_no_features(rng):
    x, y = rng.normal(size=(2, 500))
    offset = np.linspace(0, 40, 500)
    fields = "time d1 d2 metad.bias metad.rbias metad.rct metad.work metad.acc"
    write_table("COLVAR", fields, np.arange(500), x, y, offset - x**2, -(x**2), offset, offset, y**2)
    assert quietly_built("COLVAR", "--reweight", "COLVAR", *AT_300).space.names == ("d1", "d2")
    assert quietly_built("COLVAR", "--columns", "d1,metad.bias").space.names == ("d1", "metad.bias")


def test_umbrella_windows_give_the_unbiased_covariance(rng):
    stiffness = 16.0
    names = [f"COLVAR.{n}" for n in range(17)]
    for name, centre in zip(names, np.linspace(-4, 4, 17), strict=True):
        x = (stiffness * centre + np.sqrt(1 + stiffness) * rng.normal(size=3000)) / (1 + stiffness)
        bias = KT * stiffness / 2 * (x - centre) ** 2
        write_table(name, "time x y umbrella.bias", np.arange(3000), x, np.sqrt(2) * rng.normal(size=3000), bias)
    assert quietly_built(*names, "--reweight", *names, *AT_300).eigenvalues == pytest.approx([2, 1], rel=0.08)


def test_steering_is_refused(rng):
    centre = np.linspace(0, 5, 500)
    x = centre + 0.1 * rng.normal(size=500)
    y = rng.normal(size=500)
    write_table("COLVAR", "time x y pull.bias", np.arange(500), x, y, 100 * (x - centre) ** 2)
    assert "steering" in refused("build", "COLVAR", "--reweight", "COLVAR", *AT_300, "-o", "out")


def test_weights_follow_a_model_into_its_diagnostics(top, biased):
    frames, bias, _ = biased
    run = write_timed_xtc("run.xtc", frames, np.arange(401.0))
    pca = PCA(run, topology=top, weights=np.exp(bias / KT)).run()
    pcavars.write_folder(pca, "model")
    for arguments in (["model"], [pcavars.load("model")], ["model", run], [Path("model/model.npz")]):
        assert (pcavars.diagnose(*arguments).rmsf ** 2).sum() == pytest.approx(pca.model.total_variance, rel=1e-3)


@pytest.mark.parametrize("has_variable", [False, True])
def test_every_nth_frame_of_a_part_of_the_run(top, biased, has_variable):
    frames, bias, length = biased
    write_table("COLVAR", "time d opes.bias", np.arange(401.0), length * has_variable, bias)
    run = write_timed_xtc("run.xtc", frames[55:235:3], 1000.0 + 3 * np.arange(60))
    assert_undoes(weights_of(run, "COLVAR", first_row=None if has_variable else 55), bias[55:235:3])


def write_as_sander(name, frames, times):
    with netcdf_file(name, "w", version=2) as file:
        file.Conventions = "AMBER"
        file.program = "sander"
        for dimension, size in (("frame", None), ("spatial", 3), ("atom", frames.shape[1])):
            file.createDimension(dimension, size)
        time = file.createVariable("time", "f", ("frame",))
        coordinates = file.createVariable("coordinates", "f", ("frame", "atom", "spatial"))
        time[:] = times
        time.units = "picosecond"
        coordinates[:] = 10 * frames
        coordinates.units = "angstrom"
    return name


@pytest.mark.parametrize("start", [0, 1000])
def test_sander_continued_from_older_restart_files(top, biased, start):
    """PLUMED's clock starts at 0 each time, so the table keeps the rows of the frames that are dropped."""
    frames, bias, _ = biased
    files = []
    for n, (first, last) in enumerate([(0, 170), (150, 260), (200, 400)]):
        steps = np.arange(first, last + 1)
        write_table("COLVAR", "time opes.bias", steps - first, bias[steps], mode="a")
        files.append(write_as_sander(f"{n}.nc", frames[steps[1:]], start + steps[1:]))
    with pytest.warns(pcavars.PcavarsWarning, match="dropped its last"):
        assert_undoes(weights_of(files, "COLVAR"), bias[1:])


def test_clocks_that_never_meet_are_not_blamed_on_the_stride(top, biased):
    frames, bias, _ = biased
    write_table("COLVAR", "time opes.bias", np.arange(401.0), bias)
    run = write_timed_xtc("run.xtc", frames[:300], 1000.0 + np.arange(300))
    with pytest.raises(pcavars.PcavarsError, match=r"their times do not match.*first_row"):
        weights_of(run, "COLVAR")


@pytest.mark.parametrize(("evidence", "count"), [(0.2, 1), (0.6, 0), (1.5, 0)])
def test_only_values_near_chance_speak_against_a_table(top, biased, monkeypatch, evidence, count):
    frames, bias, length = biased
    write_table("COLVAR", "time pc1 opes.bias", np.arange(401.0), length, bias)
    monkeypatch.setattr(ValueJudge, "evidence", lambda *_: iter([evidence]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        weights_of(write_timed_xtc("run.xtc", frames, np.arange(401.0)), "COLVAR")
    assert sum("does not follow" in str(warning.message) for warning in caught) == count
