"""Empty figures of one size. None touches pyplot's state."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcavars.support.aliases import Floats

WIDTH = 5.0  # inches


def new_figure(height: float = 3.5) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots()


def matrix_figure(values: Floats, label: str, **colours: Any) -> tuple[Figure, Any]:
    figure, axes = new_figure(4.0)
    figure.set_layout_engine("compressed")
    image = axes.imshow(values, origin="lower", extent=(0.5, values.shape[1] + 0.5, 0.5, len(values) + 0.5), **colours)
    figure.colorbar(image, label=label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure, axes
