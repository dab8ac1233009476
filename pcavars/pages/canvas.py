"""Where plots are drawn: in the caller's Axes, or in a new figure of the usual size. Nothing touches pyplot's state."""

import io
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

WIDTH = 5.0  # inches

# The argument `ax` of a plot with several panels: one Axes for each, as `pyplot.subplots` returns them.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray[Any, Any]


class NotebookFigure(Figure):
    """A Figure that a notebook shows as a picture. A plain one shows as text until pyplot has been used."""

    def _repr_png_(self) -> bytes:
        """Give the picture that Jupyter shows."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(height: float, width: float = WIDTH, layout: str = "constrained") -> Figure:
    """Make an empty figure of this size in inches, with one of matplotlib's layout engines."""
    return NotebookFigure(figsize=(width, height), layout=cast(Any, layout))


def one_panel(ax: Panels | None, height: float = 3.5, layout: str = "constrained") -> Any:
    """Return the Axes to draw in: the caller's `ax`, or else those of a new figure of this `height` in inches."""
    if ax is None:
        return new_figure(height, layout=layout).subplots()
    return given_panels(ax, 1)[0]


def stacked_panels(ax: Panels | None, count: int, height: float) -> list[Any]:
    """Return `count` Axes to draw in: the caller's `ax`, or else a new figure's, stacked along a shared x axis."""
    if ax is None:
        return list(new_figure(height).subplots(count, sharex=True, squeeze=False)[:, 0])
    return given_panels(ax, count)


def given_panels(ax: Panels, count: int) -> list[Any]:
    """Return the caller's `ax` as a list, or raise if it is not `count` Axes."""
    panels = list(np.ravel(np.asarray(ax, dtype=object)))
    for panel in panels:
        if not isinstance(panel, Axes):
            raise PcavarsError(f"expected matplotlib Axes as `ax`, found {type(panel).__name__}")
    if len(panels) != count:
        raise PcavarsError(f"expected {count} Axes as `ax`, one for each panel of this plot; found {len(panels)}")
    return panels


def figure_of(axes: Any) -> Figure:
    """Return the whole Figure that holds these Axes, also if they lie in a subfigure."""
    figure = axes.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def draw_matrix(ax: Axes | None, values: Floats, label: str, **colours: Any) -> Any:
    """Draw a matrix as an image whose rows and columns count from 1, and return its Axes.

    Args:
        ax: The caller's Axes, or None for a new figure.
        values: The matrix.
        label: The title of the colour bar.
        colours: The `cmap`, `vmin` and `vmax` of `imshow`.
    """
    axes = one_panel(ax, height=4.0, layout="compressed")
    n_rows, n_columns = values.shape
    image = axes.imshow(values, origin="lower", extent=(0.5, n_columns + 0.5, 0.5, n_rows + 0.5), **colours)
    axes.figure.colorbar(image, ax=axes, label=label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return axes


def keep_as_text(legend: Legend) -> None:
    """Show the user's names in a legend as they are. Matplotlib would read "$...$" as a formula."""
    for text in legend.get_texts():
        text.set_parse_math(False)
