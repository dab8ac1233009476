"""The page on ensembles runs as it stands."""

from pathlib import Path

import numpy as np
from helpers import ROOT
from test_docs import assert_it_drew_its_pictures, follow, shown_outputs


def test_the_ensembles_page():
    page = ROOT / "docs/ensembles.md"
    printed = follow(page, shorten=str)
    assert_it_drew_its_pictures(page)
    for line in shown_outputs(page)[0].splitlines():
        assert line in printed
    assert '# row 1: frame 0 of "4ake.pdb"' in Path("crystals/projection.dat").read_text()
    closed, opened = np.loadtxt("crystals/projection.dat")[:2, 1]
    progress = (np.loadtxt("opening.dat")[:, 1] - closed) / (opened - closed)
    assert progress[0] < 0.1
    assert progress[-1] > 0.85
