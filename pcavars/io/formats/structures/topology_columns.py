"""What a quick reader of a topology file gives, and the parsing that these readers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcavars.support.aliases import Floats, Ints

_PLAIN_BYTES = bytes(range(ord(" "), ord("~") + 1)) + b"\r\n"


class TopologyColumns(NamedTuple):
    """`columns` have one entry an atom, under MDAnalysis's names. Lengths are in Angstrom, and angles in degrees."""

    columns: dict[str, Any]
    bonds: Ints | None = None  # (B, 2)
    positions: Floats | None = None
    cell: Floats | None = None  # three lengths and three angles


def require_plain(text: bytes) -> None:
    """Raises ValueError unless this is printable ASCII, in which a byte is a column."""
    if text.translate(None, _PLAIN_BYTES):
        raise ValueError("not plain text")


def text_fields(grid: Any, start: int, stop: int) -> Any:
    """These columns of bytes (lines, width), as one byte string a line."""
    return np.ascontiguousarray(grid[:, start:stop]).view(f"S{stop - start}")[:, 0]


def coordinates(grid: Any) -> Floats:
    """(lines, 3) from bytes (lines, 24): three numbers of eight columns, each with three decimals."""
    fields = grid.reshape(-1, 3, 8)
    if not ((fields[..., 4] == ord(".")) & (fields[..., 3] >= ord("0"))).all():
        raise ValueError("not three decimals")
    return whole_numbers(np.delete(fields, 4, axis=2)) / 1000


def whole_numbers(fields: Any) -> Ints:
    """From bytes (..., width) that are blanks, perhaps a minus, and digits. NumPy would parse them one by one."""
    columns = np.ascontiguousarray(np.moveaxis(fields, -1, 0))
    digits = columns - np.uint8(ord("0"))
    is_digit, is_blank, is_minus = digits < 10, columns == ord(" "), columns == ord("-")
    leads_to_digit = (is_digit | is_minus)[:-1] & is_digit[1:]
    if not (is_digit[-1].all() and (is_blank[:-1] | leads_to_digit).all()):
        raise ValueError("not a whole number")
    numbers = np.zeros(columns.shape[1:], np.int64)
    for column in digits * is_digit:
        numbers = 10 * numbers + column
    return np.where(is_minus.any(axis=0), -numbers, numbers)


def parsed(fields: Any, parse: Callable[[str], Any], dtype: Any) -> Any:
    """For an array of byte strings. Most columns repeat a few values, so each of those is parsed once."""
    keys = fields.astype("S8").view(np.uint64) if fields.itemsize <= 8 else fields  # numbers sort faster
    distinct, places = np.unique(keys, return_inverse=True)
    texts = distinct.view("S8") if fields.itemsize <= 8 else distinct
    return np.array([parse(text.decode()) for text in texts.tolist()], dtype)[places]
