"""Hills and kernels prove to be a run's own by lying on its rows: at the time of a row, they have its variables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.description import is_file
from pcavars.energy.records.finding import Files, backup_prefix, folder_above, sibling_folders
from pcavars.energy.records.potentials import Frames, resolution
from pcavars.energy.records.scene import Scene
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.hills import Hills, as_hills, gaussian_kind, hill_variables
from pcavars.io.timeline import rows_at, stretches
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError


class Anchors(NamedTuple):
    """The `rows` at which the `hills` with these numbers were laid. Both are empty for another run's hills."""

    rows: Ints
    hills: Ints


def anchors_of(hills: Hills, scene: Scene) -> Anchors | None:
    """None if nothing can be told: their variables were not printed, or they share no time with the table."""
    variables, times = scene.variables(hills.names), scene.table.times
    if variables is None or times is None:
        return None
    found = []
    for stretch in stretches(times):
        places = rows_at(times[stretch] if len(stretch) < len(times) else times, hills.times)
        probed = np.flatnonzero(places >= 0)
        if len(probed):
            rows = stretch[places[probed]]
            distinct, inverse = np.unique(rows, return_inverse=True)
            points = Frames(scene.table, distinct, scene.definitions).points(variables)
            widths = np.sqrt(np.einsum("hij,hij->hi", hills.factors, hills.factors))[probed]
            offsets = np.abs(nearest(points[inverse] - hills.centres[probed], hills.periods))
            agree = (offsets <= 0.02 * widths + resolution(points.ravel())).all(axis=1)
            agree &= 2 * agree.sum() > len(distinct)
            found.append((rows[agree], probed[agree]))
    if not found:
        return None
    rows, numbers = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(rows, kind="stable")
    return Anchors(rows[order], numbers[order])


def is_own(path: Path, scene: Scene) -> bool | None:
    """Whether this file's hills or kernels lie on the table's rows; None if nothing can be told."""
    with suppress(PcavarsError):  # another run's may be empty, or damaged
        anchors = anchors_of(as_hills(scene.request.files.table(path)), scene)
        return None if anchors is None else len(anchors.rows) > 0
    return False


def own_files(
    scene: Scene, kind: str, with_backups: bool = False, is_wanted: Callable[[Sequence[str]], bool] = bool
) -> list[Path]:
    """Find the files of "hills" or "kernels" that lie on the table's rows: beside it, or else one folder up.

    is_wanted: tells by their variables which are worth reading.
    """
    if not is_file(scene.path):
        return []
    for neighbour in (scene.path, folder_above(scene.path) / scene.path.name):
        found = []
        for names, paths in _by_variables(neighbour, kind, with_backups, scene.request.files).items():
            if is_wanted(names) and scene.variables(names):
                found += [path for path in paths if is_own(path, scene)]
        if found:
            return sorted(found)
    return []


def _by_variables(table: Path, kind: str, with_backups: bool, files: Files) -> dict[tuple[str, ...], list[Path]]:
    """Sort the files of this kind beside a table by their variables."""

    def sort() -> dict[tuple[str, ...], list[Path]]:
        groups: dict[tuple[str, ...], list[Path]] = {}
        for path, header in files.tables_beside(table, with_backups).items():
            if gaussian_kind(*header) == kind:
                groups.setdefault(hill_variables(header.names), []).append(path)
        return groups

    return files.once((kind, table.parent, with_backups, backup_prefix(table)), sort)


def locate(name: str, variables: Sequence[str], action: Action, scene: Scene, kind: str) -> Path | None:
    """The file that an action calls `name`. One that lies on the rows goes before one that only has that name."""
    if on_rows := next((path for path in named_files(name, action, scene) if is_own(path, scene)), None):
        return on_rows
    for path in own_files(scene, kind, with_backups=True):
        if hill_variables(scene.request.files.table(path).names) == tuple(variables):
            return path
    return next(scene.places(name), None)


def named_files(name: str, action: Action, scene: Scene) -> Iterator[Path]:
    """Those that an action may mean by this name. Under MPI the first walker writes it for all, in its own folder."""
    yield from scene.places(name)
    if action.has("WALKERS_MPI"):
        yield from filter(is_file, (folder / name for folder in sibling_folders(scene.path)))
