"""Our inputs in ASE, with the lines of docs/engines.md."""

import sys

import numpy as np
import pytest
from documented_lines import section
from helpers import (
    RUNS,
    cli,
    columns_of,
    needs_kernel,
    process,
    projected,
    read_xtc,
    relative_error,
)

import pcavars

pytestmark = needs_kernel

ASE = """
import ase.io, numpy as np
from ase.calculators.lj import LennardJones
from ase.md.verlet import VelocityVerlet

atoms = ase.Atoms("C22", positions=10 * np.load("start.npy"))
atoms.calc = LennardJones(sigma=0.8, epsilon=0.01)
{lines}
frames = []
dynamics = VelocityVerlet(atoms, 2 * units.fs)
dynamics.attach(lambda: frames.append(atoms.get_positions() / 10))
dynamics.run(120)
atoms.calc.plumed.finalize()
np.save("frames.npy", frames)
"""


def test_ase_runs_the_documented_lines_and_feels_the_bias(folder):
    np.save("start.npy", read_xtc(RUNS[0])[0][0])
    start = projected(folder, RUNS[0])[0, 0]
    pull = {"bias": "steer", "range": (start, start + 0.1), "steps": 20, "kappa": 5e5}
    pcavars.plumed_input(folder, "plumed.dat", action="stock", stride=1, units="A,eV", **pull)
    done = process(sys.executable, "-c", ASE.format(lines=section("ASE", "python")))
    assert done.returncode == 0, done.stderr
    scores = pcavars.load(folder).project(np.load("frames.npy"))
    assert relative_error(np.loadtxt("COLVAR")[:, 1:4], scores) < 1e-5
    assert scores[20:, 0].mean() == pytest.approx(start + 0.1, abs=0.01)  # over several swings of the spring


def test_ase_goes_on_with_the_input_for_a_restart(folder):
    np.save("start.npy", read_xtc(RUNS[0])[0][0])
    words = ["plumed", folder, "--action", "stock", "--bias", "metad", "--pace", 10, "--stride", 1]
    lines = section("ASE", "python")
    parts = []

    for name, flags in (("plumed.dat", []), ("continue.dat", ["--restart"])):
        cli(*words, *flags, "-o", name)
        done = process(sys.executable, "-c", ASE.format(lines=lines.replace("plumed.dat", name)))
        assert done.returncode == 0, done.stderr
        parts.append(np.load("frames.npy"))

    assert relative_error(np.loadtxt("COLVAR")[:, 1:4], pcavars.load(folder).project(np.concatenate(parts))) < 1e-5
    assert columns_of("COLVAR")["metad.bias"][len(parts[0])] > 0.1  # the same start, now under the first part's hills
