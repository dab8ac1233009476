"""The plot of scores in which each structure and each system is marked by its name."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcavars.cv.model.model import Model
from pcavars.pages.canvas import figure_of, keep_as_text, one_panel
from pcavars.pages.labels import score_label
from pcavars.support.aliases import Floats

_MOST_POINTS = 3000  # of one system
_MOST_IN_LEGEND = 10  # as many as there are colours
_MOST_NAMES = 40  # beside single structures
_MOST_TRIED = 200  # structures, in the search for names that have room
_NAME_SIZE = 7  # points
# Where a name may stand: its offset from the structure in points, and how it is aligned there.
_SIDES = ((4, 2, "left", "bottom"), (-4, 2, "right", "bottom"), (4, -2, "left", "top"), (-4, -2, "right", "top"))
_FURTHER_OUT = (1, 5, 9)  # times the vertical offset


def named_scores(
    model: Model, values: Floats, lengths: Sequence[int], names: Sequence[str], structure_runs: Sequence[int]
) -> Figure:
    """Plot the first two scores against each other; or for one component, the score against the residual.

    Args:
        model: The model that gave the scores.
        values: The scores, and then the residual, of each frame (T, k + 1).
        lengths: The number of frames in each run.
        names: The name of each run's structure or system. Runs of one name share a colour.
        structure_runs: The numbers of the runs that are structures. Those of one frame get their name beside them.
    """
    short = _short_names(names)
    structures = {short[names[run]] for run in structure_runs}
    runs_by_name: dict[str, list[Floats]] = {}
    for name, points in zip(names, np.split(values[:, :2], np.cumsum(lengths)[:-1]), strict=True):
        runs_by_name.setdefault(short[name], []).append(points)
    groups = {name: np.concatenate(runs) for name, runs in runs_by_name.items()}
    clouds = {name: points for name, points in groups.items() if len(points) > 1}

    axes = one_panel(None, height=4.4)
    handles = []
    for name, points in clouds.items():
        shown = points[:: 1 + len(points) // _MOST_POINTS]
        size, alpha = (14, 0.9) if name in structures else (6, 0.5)
        handles.append(axes.scatter(*shown.T, s=size, alpha=alpha, linewidths=0))
    named = {name: points.mean(axis=0) for name, points in groups.items() if name not in clouds}
    if named:
        axes.scatter(*np.array(list(named.values())).T, s=16, color="black", edgecolors="white", linewidths=0.4)
    if len(clouds) > _MOST_IN_LEGEND:
        named |= {name: points.mean(axis=0) for name, points in clouds.items()}
    elif clouds:
        legend = axes.figure.legend(
            handles, list(clouds), loc="outside upper center", ncols=3, frameon=False, markerscale=2
        )
        keep_as_text(legend)
    second = score_label(model, 1) if model.n_components > 1 else "residual"
    axes.set(xlabel=score_label(model, 0), ylabel=second)
    axes.margins(0.12)
    if named:
        _write_names(axes, named)
    return figure_of(axes)


def _short_names(names: Sequence[str]) -> dict[str, str]:
    """Return for each path its file's name; or, if two are then called the same, as much of its end as parts them."""
    parts = {name: PurePath(name).parts for name in names}
    for depth in range(1, max(map(len, parts.values())) + 1):
        short = {name: "/".join(path[-depth:]) for name, path in parts.items()}
        if len(set(short.values())) == len(short):
            return short
    return {name: name for name in names}


def _write_names(axes: Any, points: dict[str, Floats]) -> None:
    """Write names beside their points (2,), those farthest out first, wherever they cover no other name or point."""
    axes.figure.draw_without_rendering()
    pixels = axes.transData.transform(np.array(list(points.values())))
    order = np.argsort(-np.linalg.norm(pixels - np.median(pixels, axis=0), axis=1))
    names = list(points)
    is_crowd = len(names) > _MOST_NAMES
    distances = _FURTHER_OUT[:1] if is_crowd else _FURTHER_OUT
    places = [(x, times * y, across, up) for times in distances for x, y, across, up in _SIDES]
    taken: list[Any] = []
    for name in (names[number] for number in order[:_MOST_TRIED]):
        text = axes.annotate(name, points[name], (0, 0), textcoords="offset points", fontsize=_NAME_SIZE)
        text.set(parse_math=False, in_layout=False)
        for x, y, horizontal, vertical in places:
            text.set(position=(x, y), ha=horizontal, va=vertical)
            box = text.get_window_extent()
            is_inside = axes.bbox.x0 <= box.x0 and box.x1 <= axes.bbox.x1
            if is_inside and not box.count_overlaps(taken) and not box.count_contains(pixels):
                taken.append(box.padded(1))
                _draw_leader(axes, points[name], x, y)
                break
        else:
            if is_crowd:
                text.remove()
        if len(taken) == _MOST_NAMES:
            return


def _draw_leader(axes: Any, point: Floats, x: float, y: float) -> None:
    """Draw a thin line from a point (2,) to its name, which stands `x` and `y` points away, if that is far."""
    if abs(y) > _NAME_SIZE:
        line = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.4", "shrinkA": 0}
        axes.annotate("", point, (x, y), textcoords="offset points", arrowprops=line)
