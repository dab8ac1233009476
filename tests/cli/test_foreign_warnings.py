"""The command line hides only those warnings of other libraries that it knows to be harmless."""

import sys
import warnings

import numpy as np
import pytest
from helpers import cli, process, saved
from MDAnalysisTests import datafiles

from pcavars.cli import env


def test_an_unknown_warning_is_shown_once_and_a_harmless_one_is_not(monkeypatch):
    def run(options):
        warnings.simplefilter("always")
        warnings.warn("Reader has no dt information, set to 1.0 ps", stacklevel=1)
        warnings.warn("This reader will go", DeprecationWarning, stacklevel=1)
        for _ in range(2):
            np.log(np.zeros(1))

    monkeypatch.setattr(env, "run", run)
    (line,) = cli("env").err.splitlines()
    assert line.startswith("warning: divide by zero encountered in log (RuntimeWarning at test_foreign_warnings.py:")


@pytest.mark.parametrize(
    "names",
    ["PSF DCD", "GRO XTC", "TPR TRR", "PRM TRJ", "PRMncdf NCDF", "PDB_multiframe", "TRZ_psf TRZ", "LAMMPSDUMP"],
)
def test_clean_input_gets_no_foreign_warning(names):
    files = [getattr(datafiles, name) for name in names.split()]
    words = ["build", *files, "--select", "index 0:11", "-n", 1, "--timestep", 1, "-o", "model"]
    done = process(sys.executable, "-m", "pcavars", *words)  # free of pytest's own filters
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


def test_a_reader_that_cannot_open_gives_one_message():
    done = process(sys.executable, "-m", "pcavars", "build", datafiles.PSF, saved("run.h5md", b"\0" * 99), "-o", "out")
    assert done.stderr.startswith("error: cannot read run.h5md")
    assert done.stderr.count("\n") == 1
