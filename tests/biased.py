"""Biased runs of the particle in `langevin`: by the real kernel, or drawn exactly where the bias is static."""

import json
from pathlib import Path

import langevin
import numpy as np
from helpers import cli, refused, write_table
from langevin import KT

X = "d: DISTANCE ATOMS=1,2 COMPONENTS NOPBC\nx: COMBINE ARG=d.x PARAMETERS=5 PERIODIC=NO\n"
Y = "y: COMBINE ARG=d.y PERIODIC=NO\n"
METAD = "METAD ARG=x SIGMA=0.15 HEIGHT=1 PACE=25 BIASFACTOR=6 TEMP=300 GRID_MIN=-3 GRID_MAX=3 GRID_BIN=200"
SIDES = ["--state", "left:x=:0", "--state", "right:x=0:"]
EXACT = langevin.difference()


def printing(columns, file="COLVAR", stride=5):
    return f"PRINT ARG={columns} STRIDE={stride} FILE={file}\n"


def written(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    return Path(path)


def run(text, path="plumed.dat", steps=15_000, seed=1, **options):
    langevin.simulate([written(path, text)], "double_well", steps, seed, **options)


def remove(*patterns):
    for path in (path for pattern in patterns for path in list(Path().glob(pattern))):
        path.unlink()


def drawn(bias, rng, count=3000, thermal_energy=KT):
    """Independent values of x under a static bias."""
    x = np.linspace(-2.5, 2.5, 50_000)
    energies = (langevin.double_well(x) + bias(x)) / thermal_energy
    density = np.exp(energies.min() - energies)
    return rng.choice(x, count, p=density / density.sum())


def colvar(path, x, **columns):
    """A table with one row a ps. In the names of further columns an underscore stands for the dot."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    names = " ".join(name.replace("_", ".", 1) for name in ["time", "x", *columns])
    return write_table(path, names, np.arange(len(x)), x, *columns.values())


def fes(*words, states=SIDES):
    """The JSON of a call that has nothing to warn of."""
    outcome = cli("fes", *words, *states, "--json")
    assert not outcome.err
    return json.loads(outcome.out)


def refusal(*words, states=SIDES):
    return refused("fes", *words, *states)


def gap(result):
    return result["states"][1]["free_energy"]


def assert_right(result, expected=EXACT):
    """Within three of its errors, which are under half a kT; within 0.7 kT where there are none."""
    error = result["states"][1]["error"]
    assert abs(gap(result) - expected) < (3 * error if error else 0.7 * KT), result
    assert (error or 0) < 0.5 * KT, result
    return result
