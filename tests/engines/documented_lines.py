"""Running the lines of docs/engines.md in real MD engines, and judging what PLUMED printed there."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ROOT,
    cli,
    columns_of,
    engine_environment,
    process,
)

PAGE = (ROOT / "docs/engines.md").read_text()
_CUTOFF = 6.25  # PLUMED cuts a hill off where its exponent reaches this


def section(title, language):
    """The first block of code in this language under a title of the page."""
    return re.search(rf"## {title}\n.*?```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def shell(lines, programs, **variables):
    """Run lines of the manual with the programs of one environment."""
    environment = engine_environment() | {"PATH": f"{programs}/bin:{os.environ['PATH']}"} | variables
    done = process("sh", "-ec", lines, env=environment)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def write_both_inputs(model, action, *flags):
    """Metadynamics, in plumed.dat and continue.dat, with a hill and a row every 100 steps."""
    words = ["plumed", model, "--action", action, "--bias", "metad", "--pace", 100, "--stride", 100, *flags]
    cli(*words, "-o", "plumed.dat")
    cli(*words, "--restart", "-o", "continue.dat")


def printed_scores(path="COLVAR"):
    """(rows, 3), with each time once: a continued run may print its first step again."""
    printed = columns_of(path)
    rows = np.unique(printed["time"], return_index=True)[1]
    return np.column_stack([printed[name][rows] for name in ("pc1", "pc2", "residual")])


def bias_of_hills(scores, hills):
    """The bias at pc1 and pc2, from rows of a HILLS file with a bias factor of 10."""
    offsets = (scores - hills[:, 1:3]) / hills[:, 3:5]
    gaussians = np.exp(-(offsets**2).sum(axis=1) / 2)
    stretched = np.maximum(gaussians - np.exp(-_CUTOFF), 0) / (1 - np.exp(-_CUTOFF))
    return 0.9 * hills[:, 5] @ stretched


def assert_the_last_row_felt_the_hills_of_both_parts(colvar="COLVAR"):
    """The last printed bias is that of all earlier hills, from both halves of the run, and HILLS was never replaced."""
    last_row = {name: column[-1] for name, column in columns_of(colvar).items()}
    hills = np.loadtxt("HILLS")
    earlier = hills[hills[:, 0] < last_row["time"] - 1e-6]
    expected = bias_of_hills(np.array([last_row["pc1"], last_row["pc2"]]), earlier)
    assert last_row["metad.bias"] == pytest.approx(expected, rel=0.02, abs=0.01)
    assert earlier[0, 0] < last_row["time"] / 2 < earlier[-1, 0]
    assert not list(Path().glob("bck.0.HILLS*"))
