"""The files of walkers who share their hills through them. Only such walkers write the column clock."""

import re
from collections.abc import Iterable
from pathlib import Path

from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import read_deposit
from pcavars.energy.records.finding import Files, sibling_folders

_NUMBER = re.compile(r"\.\d+(?=(\.[A-Za-z]+)?$)")


def walker_files(path: Path, files: Files) -> list[Path]:
    """With those of its fellows: beside it, or moved to folders of their own if its heights show that it had any."""
    if "clock" not in files.table(path).names or not _NUMBER.search(path.name):
        return [path]
    stem = path.with_name(_NUMBER.sub("", path.name))
    family = files.once(("walkers", stem, files.table(path).names), lambda: _sharing(_beside(path, files), files))
    if len(family) > 1 and path in family:
        return family
    if len(_beside(path, files)) > 1:
        return [path]
    deposit = read_deposit([path], files)
    if not heights.is_tempered(deposit) or heights.stands_alone(deposit):
        return [path]
    moved = [other for other in _fellows(path, sibling_folders(path), files) if other != path]
    are_distinct = len({other.name for other in moved}) == len(moved)
    return (are_distinct and _sharing([path, *moved], files)) or [path]


def _beside(path: Path, files: Files) -> list[Path]:
    return [path, *_fellows(path, [path.parent], files)]


def _sharing(family: list[Path], files: Files) -> list[Path]:
    """Sort these files by name; or give none if the walkers never got to read each other's, and so are repeats."""
    if all(heights.stands_alone(read_deposit([path], files)) for path in family):
        return []
    return sorted(family, key=lambda path: path.name)


def _fellows(path: Path, folders: Iterable[Path], files: Files) -> list[Path]:
    names, stem = files.table(path).names, _NUMBER.sub("", path.name)
    return [
        other
        for folder in folders
        for other, header in files.tables_beside(folder / path.name).items()
        if header.names == names and other.name != stem and _NUMBER.sub("", other.name) == stem
    ]
