"""Arguments that may be one value or several."""

import os
from collections.abc import Sequence

from pcavars.support.aliases import PathLike


def as_words(value: str | Sequence[str] | None) -> list[str]:
    """Turn a text such as "phi,psi", a sequence of words, or None into a list of words."""
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return list(value or ())


def as_paths(value: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Turn one path, or a sequence of them, into a list of paths."""
    if isinstance(value, str | os.PathLike):
        return [value]
    return list(value)
