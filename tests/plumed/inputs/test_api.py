"""`plumed_input`, and the warning about slow inputs."""

from pathlib import Path

import pytest
from helpers import ALA2, HEAVY, RUNS, cli, in_kernel, needs_kernel, relative_error, saved
from MDAnalysisTests.datafiles import DCD, PSF

import pcavars
from pcavars import PcavarsError, plumed_input


def test_it_writes_what_the_command_writes(folder):
    flags = ["--bias", "metad", "wall", "--on", "pc2", "--sigma", 0.02, "--units", "A", "--walkers", 2, "--restart"]
    cli("plumed", folder, "--action", "stock", *flags, "-o", "a/input.dat")
    settings = {"on": "pc2", "sigma": 0.02, "units": "A", "walkers": 2, "restart": True}
    texts = plumed_input(folder, "b/input.dat", action="stock", bias=("metad", "wall"), **settings)
    first, second = ({path.name: path.read_text() for path in Path(name).iterdir()} for name in "ab")
    assert first == second and texts == [first["input.0.dat"], first["input.1.dat"]]


@needs_kernel
@pytest.mark.parametrize("action", ["stock", "pcavars"])
def test_without_an_output_the_text_runs_in_the_working_directory(folder, action, ala2_frames):
    pca = pcavars.PCA(RUNS[0], topology=ALA2, select=HEAVY).run()
    for source, model in ((folder, pcavars.load(folder)), (pca.model, pca.model), (pca, pca.model)):
        text = plumed_input(source, action=action, bias="metad").partition("# Well-tempered")[0]
        values = in_kernel(saved("input.dat", text), ala2_frames, None, model.columns).values
        assert relative_error(values, model.project(ala2_frames)) < 1e-4


def test_an_estimator_gives_the_defaults_of_its_folder():
    pca = pcavars.PCA(RUNS, topology=ALA2, select=HEAVY).run()
    pcavars.write_folder(pca, "model")
    assert plumed_input(pca, "a/in.dat", action="stock", bias="opes") == plumed_input(
        "model", "b/in.dat", action="stock", bias="opes"
    )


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
    assert "very slow" in warning and "4,005 features" in warning and " ms a step" in warning
    cli("build", PSF, DCD, "--select", "all", "-o", "few")
    assert not cli("plumed", "few", "--action", "stock").err
