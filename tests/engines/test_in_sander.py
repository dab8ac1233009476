"""Our inputs in Amber's sander, with the lines of docs/engines.md."""

import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from documented_lines import bias_of_hills, section
from helpers import (
    HEAVY,
    amber,
    cli,
    columns_of,
    engine_environment,
    needs_amber,
    needs_kernel,
    projected,
    relative_error,
    saved,
)

import pcavars

pytestmark = [needs_kernel, needs_amber]

LEAP = "source leaprc.protein.ff14SB\nm = sequence {ACE ALA ALA NME}\nsaveamberparm m top.prmtop start.rst7\nquit\n"


def sander(name, start, plumed_input=None, continued=True):
    """Make 2,000 steps in the working directory, which leave NAME.nc and NAME.rst7."""
    settings = section("Amber", "fortran")
    if plumed_input:
        settings = settings.replace("plumed.dat", plumed_input)
    else:
        settings = re.sub(r".*plumed=1.*\n", "", settings)
    opening = "&cntrl ig=7, "
    if continued:
        opening += "irest=1, ntx=5,"
    saved("md.in", "run\n" + settings.replace("&cntrl", opening))
    files = ["-p", "top.prmtop", "-c", start, "-x", f"{name}.nc", "-r", f"{name}.rst7", "-o", f"{name}.out"]
    amber("sander", "-O", "-i", "md.in", *files, env=engine_environment())


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with top.prmtop from tleap, with the ends of a warm-up and of a free run, and with a model of that."""
    with chdir(tmp_path_factory.mktemp("amber")):
        amber("tleap", "-f", saved("leap.in", LEAP))
        sander("warm", "start.rst7", continued=False)
        sander("free", "warm.rst7")
        cli("build", "top.prmtop", "free.nc", "--select", HEAVY, "--mass-weighted", "-o", "model")
        return Path.cwd()


def run_in_two_parts(prepared, *flags):
    """Start and continue a biased run, and check that it printed the offline values. Return its columns."""
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    cli("plumed", "model", *flags, "-o", "plumed.dat")
    sander("first", "free.rst7", "plumed.dat")
    cli("plumed", "model", *flags, "--restart", "-o", "continue.dat")
    sander("second", "first.rst7", "continue.dat")

    printed = columns_of("COLVAR")
    values = np.column_stack([printed[name] for name in ("pc1", "pc2", "residual")])
    assert not list(Path().glob("bck.0.*"))
    assert len(values) == 40
    assert relative_error(values[1:], projected("model", "first.nc", "second.nc")[:-1]) < 1e-4
    return printed


def test_continued_metadynamics_starts_under_all_hills_of_the_first_part(prepared):
    printed = run_in_two_parts(prepared, "--action", "stock", "--bias", "metad", "--pace", 100)
    start = np.array([printed["pc1"][20], printed["pc2"][20]])
    expected = bias_of_hills(start, np.loadtxt("HILLS")[:19])
    assert expected > 0.1
    assert printed["metad.bias"][20] == pytest.approx(expected, rel=0.02)


def test_continued_opes_keeps_the_kernels_of_the_first_part(prepared):
    printed = run_in_two_parts(prepared, "--action", "stock", "--bias", "opes", "--pace", 100)
    assert printed["opes.bias"][0] == pytest.approx(-50)
    assert printed["opes.bias"][20] > -49
    assert re.search(r"SET counter +39\n", Path("STATE").read_text())


def test_continued_steering_of_the_python_cv_goes_on_from_its_last_centre(prepared):
    printed = run_in_two_parts(prepared, "--action", "python", "--bias", "steer", "--steps", 4000)
    moves = np.diff(printed["steer_centre"])
    assert np.allclose(np.delete(moves, 19), moves[0])
    assert abs(moves[19]) < 1e-8


@pytest.fixture(scope="module", params=[True, False], ids=["continued", "new velocities"])
def restrained_run(request, prepared, tmp_path_factory):
    """The folder of a run under a restraint on one distance, with its frames in run.nc and in run.crd."""
    lines = "d: DISTANCE ATOMS=2,29\nr: RESTRAINT ARG=d AT=0.8 KAPPA=20\nPRINT ARG=d,r.bias STRIDE=100 FILE=COLVAR\n"
    with chdir(shutil.copytree(prepared, tmp_path_factory.mktemp("restrained"), dirs_exist_ok=True)):
        sander("run", "warm.rst7", saved("plumed.dat", lines).name, continued=request.param)
        amber("cpptraj", "-p", "top.prmtop", "-y", "run.nc", "-x", "run.crd")
        return Path.cwd()


@pytest.mark.parametrize("suffix", ["nc", "crd"])
def test_sanders_frames_get_the_bias_of_their_own_step(suffix, restrained_run, monkeypatch):
    monkeypatch.chdir(restrained_run)
    weights = pcavars.BiasWeights("COLVAR", 300)
    features = pcavars.Distances([[1, 28], [4, 20]])
    pca = pcavars.PCA(f"run.{suffix}", topology="top.prmtop", features=features, weights=weights)
    distances = pca.run().model.reconstruct(pca.projections)[:-1, 0]
    expected = np.exp(10 * (distances - 0.8) ** 2 / (0.00831446 * 300))
    assert pca.results.weights[:-1] == pytest.approx(expected / expected.sum(), rel=1e-3)
