"""What a quick reader of a topology file gives, and the parsing that these readers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcavars.support.aliases import Floats, Ints

_PLAIN_BYTES = bytes(range(ord(" "), ord("~") + 1)) + b"\r\n"
_KEY_BYTES = 8  # texts up to this length can be sorted as integers


class TopologyColumns(NamedTuple):
    """What a quick reader has found in a topology file.

    Attributes:
        columns: arrays with one entry for each atom, under MDAnalysis's names.
        bonds: (B, 2) indices of atoms, or None.
        positions: (N, 3) in Angstrom, or None.
        cell: three lengths in Angstrom and three angles in degrees, or None.
    """

    columns: dict[str, Any]
    bonds: Ints | None = None
    positions: Floats | None = None
    cell: Floats | None = None


def require_plain(text: bytes) -> None:
    """Raise a ValueError unless the text is printable ASCII and line ends, so that a byte is a column."""
    if text.translate(None, _PLAIN_BYTES):
        raise ValueError("not plain text")


def text_fields(grid: Any, start: int, stop: int) -> Any:
    """Cut the columns from `start` to `stop` out of bytes (lines, width), and return one byte string for each line."""
    return np.ascontiguousarray(grid[:, start:stop]).view(f"S{stop - start}")[:, 0]


def parse_coordinates(grid: Any) -> Floats:
    """Parse bytes (lines, 24) into coordinates (lines, 3).

    Raise a ValueError unless each number takes eight columns, and has three decimals.
    """
    fields = grid.reshape(-1, 3, 8)
    point = 4  # its place in a field
    if not ((fields[..., point] == ord(".")) & (fields[..., point - 1] >= ord("0"))).all():
        raise ValueError("not three decimals")
    return parse_integers(np.delete(fields, point, axis=2)) / 1000


def parse_integers(fields: Any) -> Ints:
    """Parse bytes (..., width) into whole numbers (...), all at once, where NumPy would take them one by one.

    Raise a ValueError unless each field is blanks, perhaps a minus, and then digits to its end.
    """
    columns = np.ascontiguousarray(np.moveaxis(fields, -1, 0))
    digits = columns - np.uint8(ord("0"))  # smaller bytes wrap around, so only digits are below 10
    is_digit = digits < 10
    is_blank = columns == ord(" ")
    is_minus = columns == ord("-")
    leads_to_digit = (is_digit | is_minus)[:-1] & is_digit[1:]
    if not (is_digit[-1].all() and (is_blank[:-1] | leads_to_digit).all()):
        raise ValueError("not a whole number")
    numbers = np.zeros(columns.shape[1:], np.int64)
    for column in digits * is_digit:
        numbers = 10 * numbers + column
    return np.where(is_minus.any(axis=0), -numbers, numbers)


def parse_fields(fields: Any, parse: Callable[[str], Any], dtype: Any) -> Any:
    """Apply `parse` to each of an array of byte strings, and return the results as an array of this `dtype`.

    Most columns repeat a few values, so each distinct one is parsed only once.
    """
    if fields.itemsize <= _KEY_BYTES:  # numbers sort faster than texts
        keys, inverse = np.unique(fields.astype("S8").view(np.uint64), return_inverse=True)
        distinct = keys.view("S8")
    else:
        distinct, inverse = np.unique(fields, return_inverse=True)
    return np.array([parse(text.decode()) for text in distinct.tolist()], dtype)[inverse]
