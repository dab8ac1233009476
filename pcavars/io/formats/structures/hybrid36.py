"""Hybrid-36: decimal numbers while they fit their columns, then base 36 from A000..., then from a000...."""

import re

import numpy as np

_DECIMAL = re.compile(r"[-+]?[0-9]+")
_UPPER = re.compile(r"[A-Z][0-9A-Z]*")
_LOWER = re.compile(r"[a-z][0-9a-z]*")


def encode(number: int, width: int) -> str:
    if -(10 ** (width - 1)) < number < 10**width:
        return f"{number:{width}d}"
    block, rest = divmod(number - 10**width, 26 * 36 ** (width - 1))
    if block not in (0, 1):
        raise ValueError(f"{number} does not fit {width} columns")
    text = np.base_repr(rest + 10 * 36 ** (width - 1), 36)
    return text.lower() if block else text


def decode(field: str, width: int) -> int:
    text = field.strip()
    if _DECIMAL.fullmatch(text) and len(text) < 16:
        return int(text)
    for block, pattern in enumerate((_UPPER, _LOWER)):
        if len(text) == width and pattern.fullmatch(text):
            return int(text, 36) + (26 * block - 10) * 36 ** (width - 1) + 10**width
    raise ValueError(f"{text!r} is not a hybrid-36 number")
