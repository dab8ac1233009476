"""The page of a model."""

import numpy as np
from helpers import RUNS, read_xtc
from scipy.spatial.distance import pdist

import pcavars
from pcavars import plots


def test_the_arrows_are_drawn_on_a_frame_of_the_trajectory(folder, monkeypatch):
    drawn = []
    porcupine = plots.porcupine

    def noting_the_frame(model, frame):
        drawn.append(frame.reshape(-1, 3))
        return porcupine(model, frame=frame)

    monkeypatch.setattr(plots, "porcupine", noting_the_frame)
    pcavars.report(folder, "report.html", RUNS[0])

    frames = read_xtc(RUNS[0])[0][:, pcavars.load(folder).atoms["index"]]
    assert min(np.abs(pdist(frame) - pdist(drawn[0])).max() for frame in frames) < 1e-5
