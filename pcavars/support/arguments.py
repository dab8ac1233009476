"""Arguments that may be one value or several."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError


def as_words(value: str | Sequence[str] | None) -> list[str]:
    """Turn a text such as "phi,psi", a sequence of words, or None into a list of words."""
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return list(value or ())


def as_paths(value: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Turn one path, or a sequence of them, into a list of paths."""
    if isinstance(value, str | os.PathLike):
        return [value]
    if not isinstance(value, Iterable):
        raise PcavarsError(f"expected a path or a list of paths, found {type(value).__name__}")
    return list(value)


def as_path(value: PathLike, argument: str) -> Path:
    """Return the value of the named `argument` as a Path, or raise if it is something else, such as a Universe."""
    if not isinstance(value, str | os.PathLike):
        raise PcavarsError(f"expected the path of a file as `{argument}`, found {type(value).__name__}")
    return Path(value)
