"""`plumed_input`, and the warning about slow inputs."""

from pathlib import Path

import pytest
from helpers import ALA2, HEAVY, RUNS, cli, needs_kernel, relative_error
from MDAnalysisTests.datafiles import DCD, PSF

import pcavars
from pcavars import PcavarsError, plumed_input
from pcavars.plumed.verification.kernel import run_kernel


@pytest.fixture(scope="module")
def pca():
    return pcavars.PCA(RUNS[0], topology=ALA2, select=HEAVY).run()


def texts_in(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def test_it_writes_and_returns_what_the_command_writes(folder):
    flags = ["--bias", "metad", "wall", "--on", "pc2", "--sigma", 0.02, "--units", "A", "--walkers", 2, "--restart"]
    cli("plumed", folder, "--action", "stock", *flags, "-o", "command/input.dat")
    settings = {"on": "pc2", "sigma": 0.02, "units": "A", "walkers": 2, "restart": True}
    texts = plumed_input(folder, "python/input.dat", action="stock", bias=("metad", "wall"), **settings)
    expected = texts_in("command")
    assert texts_in("python") == expected
    assert texts == [expected["input.0.dat"], expected["input.1.dat"]]


@needs_kernel
@pytest.mark.parametrize("action", ["stock", "pcavars"])
@pytest.mark.parametrize("given", ["folder", "model", "estimator"])
def test_without_an_output_the_text_runs_in_the_working_directory(given, action, folder, pca, ala2_frames):
    source = {"folder": folder, "model": pca.model, "estimator": pca}[given]
    model = pcavars.load(folder) if given == "folder" else pca.model
    without_bias = plumed_input(source, action=action, bias="metad").partition("# Well-tempered")[0]
    values = run_kernel(without_bias, Path(), ala2_frames, None, model.columns).values
    assert relative_error(values, model.project(ala2_frames)) < 1e-4


def test_an_estimator_gives_the_defaults_of_its_folder():
    pca = pcavars.PCA(RUNS, topology=ALA2, select=HEAVY).run()
    pcavars.write_folder(pca, "model")
    from_estimator = plumed_input(pca, "a/in.dat", action="stock", bias="opes")
    assert from_estimator == plumed_input("model", "b/in.dat", action="stock", bias="opes")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"action": "native"}, "expected an action"),
        ({"bias": "meta"}, "expected biases"),
        ({"bias": "metad", "pace": 2.5}, "whole number"),
        ({"bias": "metad", "walkers": 1}, "2 or more"),
        ({"bias": "metad", "bounds": [0, 1]}, "for each of pc1, pc2"),
        ({"bias": "steer", "range": [1]}, "two different"),
        ({"units": "A,nm"}, "at most one"),
    ],
)
def test_bad_settings_are_explained(folder, settings, message):
    with pytest.raises(PcavarsError, match=message):
        plumed_input(folder, "job/input.dat", **settings)
    assert not Path("job").exists()


def test_a_very_slow_input_gets_a_warning_with_a_figure():
    cli("build", PSF, DCD, "--distances", "--select", "name CA and resid 1:90", "-o", "many")
    warning = cli("plumed", "many", "--action", "stock").err
    assert "very slow" in warning
    assert "4,005 features" in warning
    assert " ms a step" in warning


def test_all_atoms_of_a_protein_get_no_warning_of_slowness():
    cli("build", PSF, DCD, "--select", "all", "-o", "few")
    assert not cli("plumed", "few", "--action", "stock").err
