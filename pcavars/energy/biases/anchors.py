"""Hills and kernels prove to be a run's own by lying on its rows: at the time of a row, they have its variables."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.description import is_file
from pcavars.energy.records.file_kinds import backup_prefix
from pcavars.energy.records.finding import FileCache, folder_above, sibling_folders
from pcavars.energy.records.potentials import BiasArgument, Frames, resolution
from pcavars.energy.records.record import RunRecord
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import Hills, as_hills, gaussian_kind, hill_variables
from pcavars.io.timeline import rows_at, stretches
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError

_MOST_OFFSET = 0.02  # of a hill's width: so far may its centre lie from the row on which it was laid


class Anchors(NamedTuple):
    """The rows of a table on which hills were laid. Both arrays are empty for another run's hills.

    Attributes:
        rows: (A,) the numbers of those rows.
        hills: (A,) the number of the hill that was laid on each.
    """

    rows: Ints
    hills: Ints


def anchors_of(hills: Hills, record: RunRecord) -> Anchors | None:
    """Find the rows of a run's table on which these hills or kernels lie, in rising order.

    Return None if nothing can be told: their variables were not printed, or they share no time with the table.
    """
    variables = record.variables(hills.names)
    times = record.table.times
    if variables is None or times is None:
        return None
    found = []
    for stretch in stretches(times):
        clock = times[stretch] if len(stretch) < len(times) else times  # this spares a long run a copy
        places = rows_at(clock, hills.times)
        numbers = np.flatnonzero(places >= 0)
        if len(numbers):
            simultaneous = Anchors(stretch[places[numbers]], numbers)
            found.append(_confirmed(simultaneous, hills, record.table, variables))
    if not found:
        return None
    rows = np.concatenate([anchors.rows for anchors in found])
    numbers = np.concatenate([anchors.hills for anchors in found])
    order = np.argsort(rows, kind="stable")
    return Anchors(rows[order], numbers[order])


def _confirmed(pairs: Anchors, hills: Hills, table: Colvar, variables: Sequence[BiasArgument]) -> Anchors:
    """Of `pairs` of a row and a hill at one time, return those in which the hill's centre has the row's variables.

    None is kept unless they are more than half as many as the rows.
    """
    rows, inverse = np.unique(pairs.rows, return_inverse=True)
    points = Frames(table, rows).points(variables)
    widths = np.sqrt(np.einsum("hij,hij->hi", hills.factors, hills.factors))[pairs.hills]
    offsets = np.abs(nearest(points[inverse] - hills.centres[pairs.hills], hills.periods))
    agree = (offsets <= _MOST_OFFSET * widths + resolution(points.ravel())).all(axis=1)
    if 2 * agree.sum() <= len(rows):
        agree[:] = False
    return Anchors(pairs.rows[agree], pairs.hills[agree])


def lies_on_rows(path: Path, record: RunRecord) -> bool:
    """Tell whether the hills or kernels in a file are shown to lie on the rows of a run's table."""
    try:
        anchors = anchors_of(as_hills(record.files.table(path)), record)
    except PcavarsError:  # another run's file may be empty, or damaged
        return False
    return anchors is not None and len(anchors.rows) > 0


def own_files(
    record: RunRecord, kind: str, with_backups: bool = False, is_wanted: Callable[[Sequence[str]], bool] = bool
) -> list[Path]:
    """Find the files of hills or kernels that lie on the rows of a run's table: beside it, or else one folder up.

    Args:
        kind: "hills" or "kernels".
        with_backups: Whether PLUMED's backups count too.
        is_wanted: Tells by the names of a file's variables whether it is worth reading.
    """
    if not is_file(record.path):
        return []
    for neighbour in (record.path, folder_above(record.path) / record.path.name):
        found = []
        for names, paths in _files_by_variables(neighbour, kind, with_backups, record.files).items():
            if is_wanted(names) and record.variables(names):
                found += [path for path in paths if lies_on_rows(path, record)]
        if found:
            return sorted(found)
    return []


def _files_by_variables(
    table: Path, kind: str, with_backups: bool, files: FileCache
) -> dict[tuple[str, ...], list[Path]]:
    """Return the files of this `kind`, "hills" or "kernels", that lie beside a table, by their variables' names."""

    def group() -> dict[tuple[str, ...], list[Path]]:
        """Group the files of this kind beside the table by the variables in their headers."""
        groups: dict[tuple[str, ...], list[Path]] = {}
        for path, header in files.tables_beside(table, with_backups).items():
            if gaussian_kind(*header) == kind:
                groups.setdefault(hill_variables(header.names), []).append(path)
        return groups

    return files.once((kind, table.parent, with_backups, backup_prefix(table)), group)


def locate(name: str, variables: Sequence[str], action: Action, record: RunRecord, kind: str) -> Path | None:
    """Find the file of hills or kernels on these `variables` that a bias `action` calls `name`; None if it is gone.

    A file that lies on the rows of the run's table goes before one that only has that name. `kind` is "hills" or
    "kernels".
    """
    for path in named_files(name, action, record):
        if lies_on_rows(path, record):
            return path
    for path in own_files(record, kind, with_backups=True):
        if hill_variables(record.files.table(path).names) == tuple(variables):
            return path
    return next(record.places(name), None)


def named_files(name: str, action: Action, record: RunRecord) -> Iterator[Path]:
    """Yield the existing files that a bias `action` of a run may mean by the file name `name`."""
    yield from record.places(name)
    if action.has("WALKERS_MPI"):  # the first walker writes the file for all, in its own folder
        for folder in sibling_folders(record.path):
            if is_file(folder / name):
                yield folder / name
