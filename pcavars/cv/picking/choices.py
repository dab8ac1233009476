"""The four ways to choose frames: at points, for umbrella windows, far apart, and at the hearts of clusters."""

import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.picking.candidates import Candidates
from pcavars.cv.picking.clustering import find_clusters
from pcavars.cv.picking.distances import ScaledColumns
from pcavars.cv.picking.spreading import spread_frames
from pcavars.cv.picking.windows import RestrainedWindow
from pcavars.io.formats.tables.colvar import parse_bound
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, excerpt, listing, warn

# How far a frame may lie, in the mean over its n columns, before the user is warned.
_FAR_FROM_POINT = 0.25  # in scaled distance, that is, standard deviations of the frames
_FAR_FROM_WINDOW = 2.0  # kT, or two thermal widths: where by default the next window has its centre
_BEYOND_PRECISION = 1e12  # a scaled distance at which rounding hides the differences between frames


class Choice(NamedTuple):
    """The frames that were chosen.

    Attributes:
        stems: The name of each one's structure file, without its extension.
        indices: Each one's index among the candidates.
        columns: The names of the columns that decided.
        details: Further columns of picked.csv by their titles, with an entry for each frame.
        notes: Sentences on how they were chosen.
    """

    stems: list[str]
    indices: list[int]
    columns: Sequence[str]
    details: Mapping[str, Sequence[Any]]
    notes: list[str]


def read_points(at: Any) -> list[dict[str, float]]:
    """Read the user's points: one or a list of them, each a text such as "phi=-0.5pi,psi=1" or a dictionary."""
    points = at if isinstance(at, list | tuple) else [at]
    return [_read_point(point) for point in points]


def _read_point(point: Any) -> dict[str, float]:
    """Read one point, and return its value by the name of each column."""
    problem = PcavarsError(
        f"--at expects NAME=VALUE for one or more different columns, as in pc1=0.5,pc2=-1; found {excerpt(str(point))}"
    )
    if isinstance(point, Mapping):
        entries = [(str(name), str(value)) for name, value in point.items()]
    else:
        entries = [(name, value) for name, _, value in (entry.rpartition("=") for entry in str(point).split(","))]
    try:
        values = {name.strip(): parse_bound(value.strip()) for name, value in entries}
    except ValueError:
        raise problem from None
    if not values or "" in values or len(values) < len(entries) or not all(map(math.isfinite, values.values())):
        raise problem
    return values


def at_points(candidates: Candidates, points: Sequence[Mapping[str, float]]) -> Choice:
    """Choose the frame nearest each point, and warn of a point that no frame is near."""
    indices = []
    notes = []
    for point in points:
        columns = ScaledColumns.of(candidates, list(point))
        with np.errstate(over="ignore", invalid="ignore"):
            distances = columns.distances(np.array(list(point.values())))
        if not distances.min() < _BEYOND_PRECISION:
            raise PcavarsError(f"--at {_point_in_words(point)} is too far from all frames to tell which is nearest")
        index = int(distances.argmin())
        indices.append(index)
        if len(set(columns.scales)) > 1:
            notes.append(columns.describe())
        if distances[index] > _FAR_FROM_POINT * np.sqrt(len(point)):
            found = _point_in_words(dict(zip(point, columns.values[index], strict=True)))
            warn(
                f"no frame is near {_point_in_words(point)}: the nearest is at {found}, which is "
                f"{distances[index]:.3g} standard deviations of the frames away. Give frames that go there, such as "
                "those of a steered run from the nearest: 'pcavars plumed --bias steer --from STRUCTURE --to VALUE'"
            )
    names = list(dict.fromkeys(name for point in points for name in point))
    details = {"at": [_point_in_words(point) for point in points]}
    return Choice(_numbered("point", len(points)), indices, names, details, list(dict.fromkeys(notes)))


def far_apart(candidates: Candidates, names: Sequence[str], count: int) -> Choice:
    """Choose `count` frames that lie far apart in the columns with these names, as starts for walkers."""
    columns = ScaledColumns.of(candidates, names)
    return Choice(_numbered("start", count), spread_frames(columns, count), names, {}, [columns.describe()])


def at_hearts(candidates: Candidates, names: Sequence[str], count: int, weights: Floats, rule: str) -> Choice:
    """Choose the frame at the heart of each of `count` clusters in the columns with these names.

    The frames have these `weights` (T,), and `rule` says where those come from.
    """
    columns = ScaledColumns.of(candidates, names)
    clusters = find_clusters(columns, weights, count)
    hearts = [cluster.heart for cluster in clusters]
    details = {"population": [cluster.population for cluster in clusters]}
    return Choice(_numbered("cluster", count), hearts, names, details, [columns.describe(), *rule.splitlines()])


def for_windows(candidates: Candidates, windows: Sequence[RestrainedWindow], notes: list[str]) -> Choice:
    """Choose for each window the frame with the least energy of its restraints. `notes` go into the result."""
    indices = []
    least_energies = []
    for window in windows:
        energies = window.energies(candidates.table)
        indices.append(int(energies.argmin()))
        least_energies.append(float(energies.min()))
    names = list(dict.fromkeys(name for window in windows for name in window.columns))
    details: dict[str, Sequence[Any]] = {
        "input": [str(window.source.file) for window in windows],
        "restraint_kT": least_energies,
    }
    return Choice([f"start.{window.number}" for window in windows], indices, names, details, notes)


def warn_of_far_windows(
    candidates: Candidates, windows: Sequence[RestrainedWindow], choice: Choice, starts: Sequence[Path], steers: str
) -> None:
    """Warn of the windows whose chosen frames are too far, and say how to fill the gap at the worst of them.

    Args:
        candidates: The frames that were chosen from.
        windows: All windows.
        choice: What `for_windows` gave for them.
        starts: The structure file of each.
        steers: The words of `pcavars plumed` that name the CV and its action; empty if it cannot steer that.
    """
    energies = choice.details["restraint_kT"]
    far = [n for n, window in enumerate(windows) if energies[n] > _FAR_FROM_WINDOW * len(window.columns)]
    if not far:
        return
    worst = max(far, key=lambda n: energies[n])
    window = windows[worst]
    places = listing((f"{windows[n].number} ({energies[n]:,.1f} kT)" for n in far), 12)
    if len(far) == 1:
        fault = f"the nearest frame is too far up the restraint of window {places}, which would pull it violently."
    else:
        fault = (
            f"the nearest frames are too far up the restraints of windows {places}, which would pull them violently."
        )
    cure = f"a MOVINGRESTRAINT from the values of {starts[worst]} to the AT of {window.source.file}"
    if steers and len(window.parabola.variables) == 1:
        end = _far_end_of_gap(candidates, window, choice.indices[worst], [windows[n] for n in far])
        cure = (
            f"'pcavars plumed {steers} --bias steer --on {window.columns[0].replace('eig-', 'pc')} "
            f"--from {shlex.quote(str(starts[worst]))} --to {end:.6g} "
            f"--kappa {window.parabola.kappas[0] * window.energy_unit:.6g} -o steer/plumed.dat'"
        )
    warn(
        f"{fault} Fill the gap at window {window.number} by steering: {cure}. Run that from {starts[worst]}, and pick "
        "again with the new trajectory too"
    )


def _far_end_of_gap(
    candidates: Candidates, window: RestrainedWindow, start: int, far_windows: Sequence[RestrainedWindow]
) -> float:
    """Return how far to steer from the frame `start` towards a window on one column, to pass all in the same gap.

    That is the last centre of the `far_windows` that comes before the next frame.
    """
    values = candidates.table.column(window.columns[0])
    direction = np.sign(window.parabola.centres[0] - values[start])
    ahead = direction * (values - values[start])
    width = ahead[ahead > 0].min(initial=np.inf)
    centres = np.array([other.parabola.centres[0] for other in far_windows if other.columns == window.columns])
    ways = direction * (centres - values[start])
    own_way = abs(window.parabola.centres[0] - values[start])
    return float(values[start] + direction * ways[ways < width].max(initial=own_way))


def _numbered(word: str, count: int) -> list[str]:
    """Return the names WORD.0, WORD.1 and so on. They count from 0, as the inputs of walkers do."""
    return [f"{word}.{number}" for number in range(count)]


def _point_in_words(point: Mapping[str, float]) -> str:
    """Write a point as in "pc1=0.5 pc2=-1"."""
    return " ".join(f"{name}={value:.6g}" for name, value in point.items())
