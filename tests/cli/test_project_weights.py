"""`project --reweight` and `--features`, and the free energies that `fes` gets from their tables."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from biased import EXACT, colvar, drawn, fes, gap, refusal
from helpers import ALA2, ROOT, RUNS, cli, columns_of, read_xtc, refused, write_table, write_xtc
from langevin import KT, double_well
from MDAnalysis.lib.distances import calc_dihedrals

AT_300 = ["--temperature", 300]
METAD_RUN = ROOT / "docs/tutorials/metad-run/COLVAR"


def flattening(x):
    return -0.8 * double_well(x)


@pytest.fixture(scope="module")
def of_x(tmp_path_factory):
    """A model of the column x alone."""
    folder = tmp_path_factory.mktemp("of_x")
    cli("build", colvar(folder / "training", np.linspace(-1, 1, 50)), "-n", 1, "-o", folder / "model")
    return folder / "model"


@pytest.fixture
def windows(rng):
    """The files of 14 umbrella windows."""
    files = []
    for number, centre in enumerate(np.linspace(-1.3, 1.3, 14)):
        x = drawn(lambda x, centre=centre: 100 * (x - centre) ** 2, rng, 300)
        files.append(colvar(f"COLVAR.{number}", x, r_bias=100 * (x - centre) ** 2))
    return files


@pytest.fixture
def repeats(rng):
    """The files of two runs of different lengths, each under a growing bias of its own."""
    samples = [drawn(flattening, rng, count) for count in (3000, 500)]
    return [colvar(f"run{n}", x, opes_bias=flattening(x) - 10 * n) for n, x in enumerate(samples)]


def reweighted(model, files, *flags, output="scores.dat"):
    cli("project", model, *files, "--reweight", *files, "--features", *flags, "-o", output)
    return output


def test_the_weights_of_frames_are_the_exponentials_of_their_bias(folder, rng):
    bias = rng.normal(size=200)
    write_xtc("run.xtc", read_xtc(RUNS[0])[0][:100], timestep=2)
    write_table("COLVAR", "time b.bias", np.arange(200), bias)
    cli("project", folder, "run.xtc", "--reweight", "COLVAR", *AT_300, "-o", "scores.dat")
    columns = columns_of("scores.dat")
    assert list(columns) == ["time", "pc1", "pc2", "residual", "weight"]
    assert np.allclose(columns["weight"], np.exp(bias[::2] / KT) / np.exp(bias[::2] / KT).sum())


def test_the_features_are_distances_and_periodic_angles():
    cli("build", ALA2, *RUNS, "--dihedrals", "5,7,9,15", "--distances", "2,19", "-o", "model")
    cli("project", "model", RUNS[0], "--features", "-o", "scores.dat")
    columns = columns_of("scores.dat")
    positions = read_xtc(RUNS[0])[0].swapaxes(0, 1)
    assert np.allclose(columns["dist1"], np.linalg.norm(positions[1] - positions[18], axis=1))
    assert np.allclose(columns["angle1"], calc_dihedrals(*positions[[4, 6, 8, 14]]), atol=1e-5)
    assert "#! SET min_angle1 -pi\n#! SET max_angle1 pi\n" in Path("scores.dat").read_text()


def test_a_model_of_positions_has_no_features_to_print(folder):
    assert "Build a second model" in refused("project", folder, RUNS[0], "--features")


def test_the_header_traces_the_rows_of_several_files(folder):
    assert f'# rows 5-9: frames 0-4 of "{RUNS[1]}"' in cli("project", folder, *RUNS, "--stop", 5).out


def test_a_metadynamics_run_in_kcal_gives_what_its_own_file_gives():
    cli("build", METAD_RUN, "--columns", "phi,psi", "-o", "model")
    found = fes(reweighted("model", [METAD_RUN]), "--on", "phi", states=[])
    expected = fes(METAD_RUN, "--on", "phi", states=[])
    assert gap(found) == pytest.approx(gap(expected), abs=1e-6)
    assert found["states"][1]["error"] == pytest.approx(expected["states"][1]["error"], abs=1e-6)
    assert found["crossings"] == expected["crossings"]


def test_repeats_stay_repeats(of_x, repeats):
    found = fes(reweighted(of_x, repeats, *AT_300), "--on", "x")
    expected = fes(*repeats, "--on", "x", *AT_300)
    assert gap(found) == pytest.approx(gap(expected), abs=1e-6)
    assert found["states"][1]["error"] == pytest.approx(expected["states"][1]["error"], abs=1e-6)


def test_tables_of_separate_calls_count_by_their_lengths(of_x, repeats):
    tables = [reweighted(of_x, [file], *AT_300, output=f"{file}.dat") for file in repeats]
    assert gap(fes(*tables, "--on", "x")) == pytest.approx(gap(fes(*repeats, "--on", "x", *AT_300)), abs=1e-6)


@pytest.mark.parametrize("flags", [[], ["--start", 100]])
def test_windows_give_the_free_energy_and_the_error_of_their_own_files(of_x, windows, flags):
    found = fes(reweighted(of_x, windows, *AT_300), "--on", "x", *flags)
    expected = fes(*windows, "--on", "x", *AT_300, *flags)
    assert gap(found) == pytest.approx(gap(expected), abs=1e-4)
    assert found["states"][1]["error"] == pytest.approx(expected["states"][1]["error"], abs=1e-4)
    assert found["windows"][3]["kappa"] == {"restrained.x": pytest.approx(200)}


def test_windows_beside_an_unbiased_run_get_no_false_error(of_x, windows, rng):
    files = [*windows, colvar("free", drawn(lambda x: 0 * x, rng, 300))]
    found = fes(reweighted(of_x, files, *AT_300), "--on", "x")
    assert gap(found) == pytest.approx(gap(fes(*files, "--on", "x", *AT_300)), abs=1e-6)
    assert found["states"][1]["error"] is None
    assert "There are no errors" in found["verdict"]


def test_a_gap_between_windows_reaches_the_verdict(of_x, windows):
    table = reweighted(of_x, [*windows[:4], *windows[-4:]], *AT_300)
    assert "overlap" in fes(table, "--on", "x")["verdict"]


def test_another_temperature_is_refused(of_x, repeats):
    table = reweighted(of_x, repeats, *AT_300)
    assert "are for the temperature 300, and not 330" in refusal(table, "--on", "x", "--temperature", 330)


def test_a_bias_cannot_be_kept_after_the_reweighting(of_x, repeats):
    assert "reweighted already" in refusal(reweighted(of_x, repeats, *AT_300), "--on", "x", "--keep", "opes")


def test_the_weights_of_a_csv_file_are_read(of_x, rng):
    x = drawn(lambda x: flattening(x) - 3 * x, rng)
    table = reweighted(of_x, [colvar("COLVAR", x, b_bias=flattening(x) - 3 * x)], *AT_300, output="scores.csv")
    assert gap(fes(table, "--on", "x", *AT_300)) == pytest.approx(EXACT, abs=0.5)


def test_force_does_not_replace_the_colvar_of_the_weights(folder):
    shutil.copy(METAD_RUN, "COLVAR")
    assert "also an input" in refused("project", folder, RUNS[0], "--reweight", "COLVAR", "-o", "COLVAR", "--force")
