"""The files of walkers who share their hills through them. Only such walkers write the column clock."""

import re
from collections.abc import Iterable
from pathlib import Path

from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import read_deposit
from pcavars.energy.records.finding import FileCache, sibling_folders

_WALKER_NUMBER = re.compile(r"\.\d+(?=(\.[A-Za-z]+)?$)")  # as in HILLS.3 and hills.3.dat


def walker_files(path: Path, files: FileCache) -> list[Path]:
    """Return this HILLS file and those of the walkers that shared their bias with it, sorted by name.

    The others are sought beside it. If none is there, and its heights show that it felt more than its own hills, they
    are sought in the sibling folders. `files` is the cache through which all are read.
    """
    columns = files.table(path).names
    if "clock" not in columns or not _WALKER_NUMBER.search(path.name):
        return [path]
    stem = path.with_name(_WALKER_NUMBER.sub("", path.name))
    family = files.once(("walkers", stem, columns), lambda: _sorted_if_sharing(_walkers_in_folder(path, files), files))
    if len(family) > 1 and path in family:
        return family
    if len(_walkers_in_folder(path, files)) > 1:
        return [path]

    deposit = read_deposit([path], files)
    if not heights.is_tempered(deposit) or heights.stands_alone(deposit):
        return [path]
    moved = [other for other in _numbered_alike(path, sibling_folders(path), files) if other != path]
    has_repeated_names = len({other.name for other in moved}) < len(moved)
    if has_repeated_names:
        return [path]
    return _sorted_if_sharing([path, *moved], files) or [path]


def _walkers_in_folder(path: Path, files: FileCache) -> list[Path]:
    """Return this HILLS file, and those in its folder that differ from it only in the walker's number."""
    return [path, *_numbered_alike(path, [path.parent], files)]


def _sorted_if_sharing(family: list[Path], files: FileCache) -> list[Path]:
    """Return walkers' HILLS files sorted by name; or none if they never read each other's, and so are repeats."""
    if all(heights.stands_alone(read_deposit([path], files)) for path in family):
        return []
    return sorted(family, key=lambda path: path.name)


def _numbered_alike(path: Path, folders: Iterable[Path], files: FileCache) -> list[Path]:
    """Return the tables in these folders that have the columns of `path`, and its name with another walker's number."""
    columns = files.table(path).names
    stem = _WALKER_NUMBER.sub("", path.name)
    alike = []
    for folder in folders:
        for other, header in files.tables_beside(folder / path.name).items():
            if header.names == columns and other.name != stem and _WALKER_NUMBER.sub("", other.name) == stem:
                alike.append(other)
    return alike
