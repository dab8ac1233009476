"""Hybrid-36: decimal numbers while they fit their columns, then base 36 from A000..., then from a000...."""

import re

import numpy as np

_DECIMAL = re.compile(r"[-+]?[0-9]+")
_UPPER = re.compile(r"[A-Z][0-9A-Z]*")
_LOWER = re.compile(r"[a-z][0-9a-z]*")
_LONGEST_DECIMAL = 15  # characters


def encode(number: int, width: int) -> str:
    """Write a whole number in `width` columns, in hybrid-36. Raise a ValueError if it does not fit."""
    if -(10 ** (width - 1)) < number < 10**width:
        return f"{number:{width}d}"
    # After the decimal numbers comes a block that starts with a capital, and then one in lower case.
    leading_place = 36 ** (width - 1)
    block, rank = divmod(number - 10**width, 26 * leading_place)
    if block not in (0, 1):
        raise ValueError(f"{number} does not fit {width} columns")
    text = np.base_repr(rank + 10 * leading_place, 36)  # A is the digit 10
    return text.lower() if block else text


def decode(field: str, width: int) -> int:
    """Read a hybrid-36 number from a field of `width` columns. Raise a ValueError if it holds none."""
    text = field.strip()
    if _DECIMAL.fullmatch(text) and len(text) <= _LONGEST_DECIMAL:
        return int(text)
    # After the decimal numbers comes a block that starts with a capital, and then one in lower case.
    for block, pattern in enumerate((_UPPER, _LOWER)):
        if len(text) == width and pattern.fullmatch(text):
            leading_place = 36 ** (width - 1)
            rank = int(text, 36) - 10 * leading_place  # A is the digit 10
            return 10**width + block * 26 * leading_place + rank
    raise ValueError(f"{text!r} is not a hybrid-36 number")
