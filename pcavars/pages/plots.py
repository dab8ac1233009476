"""Plots. Each function returns a matplotlib Figure, and none touches pyplot's state. Components count from 1.

To draw into a figure of your own, pass its Axes as `ax`. A plot of several panels takes a list with one for each.
"""

from pcavars.pages.fes_plots import free_energy, free_energy_error, history, running_difference, window_overlap
from pcavars.pages.mode_plots import correlation, loadings, overlap, rmsf, spectrum, timescales
from pcavars.pages.porcupine import porcupine
from pcavars.pages.sampling_plots import cosine, landscape, scores, separation

__all__ = [
    "correlation",
    "cosine",
    "free_energy",
    "free_energy_error",
    "history",
    "landscape",
    "loadings",
    "overlap",
    "porcupine",
    "rmsf",
    "running_difference",
    "scores",
    "separation",
    "spectrum",
    "timescales",
    "window_overlap",
]
