"""Models and frames that many tests of PLUMED inputs share, so that each is made only once."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ALA2, RUNS, cli, read_xtc, wrapped
from kinds import EXAMPLE, PROTEIN
from MDAnalysisTests.datafiles import TPR, XTC


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """A function that returns the folder of a kind of model, of the example or of the protein. Do not change it."""
    folders = {}

    def folder_of(kind, protein=False):
        if (kind, protein) not in folders:
            words = [TPR, XTC, *PROTEIN[kind]] if protein else [ALA2, *RUNS, *EXAMPLE[kind]]
            folder = tmp_path_factory.mktemp("built") / "model"
            cli("build", *words, "-o", folder)
            folders[kind, protein] = folder
        return folders[kind, protein]

    return folder_of


@pytest.fixture
def copy_model(built):
    """A function that puts a kind of model into the folder "out", to change at will."""

    def copy(kind, protein=False):
        return Path(shutil.copytree(built(kind, protein), "out"))

    return copy


@pytest.fixture(scope="session")
def in_skewed_box(ala2_frames):
    """Positions and boxes of the example, wrapped into a triclinic box."""
    boxes = np.repeat([[[2.5, 0, 0], [0.6, 2.4, 0], [-0.5, 0.7, 2.3]]], len(ala2_frames), axis=0)
    return wrapped(ala2_frames, boxes), boxes


@pytest.fixture(scope="session")
def protein_frames():
    """Positions and boxes of four frames of a solvated protein, which its box breaks."""
    positions, boxes = read_xtc(XTC)
    return positions[::3].copy(), boxes[::3].copy()
