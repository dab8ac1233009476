"""Unpacking XTC coordinates, compiled.

Atoms come in groups. The first of a group is packed in full, as one integer whose digits in the mixed radix
(size x, size y, size z) are its coordinates. One flag bit follows; if set, five more give the number of small steps
in this and later groups, and a change of the step size. Each small step is one more atom, relative to the one
before. Since the flags stand apart from the coordinates, a group without a wanted atom is skipped undecoded.
"""

from typing import Any

import numba
import numpy as np

from pcavars.support.jit import compiled, inlined

DECODED, DAMAGED, UNKNOWN = 0, 1, 2  # as xtc.py reads them

# Entry n is the radix of a small step that takes n bits: about the cube root of 2^n. The format fixes the table.
_FIRST_STEP = 9
_STEP_RADIX = np.array(
    [0] * _FIRST_STEP
    + [8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 101, 128, 161, 203, 256, 322, 406, 512, 645, 812, 1024, 1290]
    + [1625, 2048, 2580, 3250, 4096, 5060, 6501, 8192, 10321, 13003, 16384, 20642, 26007, 32768, 41285, 52015]
    + [65536, 82570, 104031, 131072, 165140, 208063, 262144, 330280, 416127, 524287, 660561, 832255, 1048576]
    + [1321122, 1664510]
)
_LAST_STEP = 73
_MOST_BITS = 62  # what a signed 64-bit integer holds with room to spare; wider numbers go to another decoder
_MOST_RADIX = 0xFFFFFF  # above it the format packs x, y and z apart


@inlined
def _word(data: Any, position: int) -> np.uint64:
    """The 64 bits from a bit position on. The compiler turns the loop into one load."""
    first, word = np.uint64(position >> 3), np.uint64(0)
    for byte in range(8):
        word |= np.uint64(data[first + np.uint64(byte)]) << np.uint64(56 - 8 * byte)
    offset = np.uint64(position & 7)
    return (word << offset) | (np.uint64(data[first + np.uint64(8)]) >> (np.uint64(8) - offset))


@inlined
def _bit_length(number: int) -> int:
    length = 0
    while number >> length:
        length += 1
    return length


@inlined
def _digits(data: Any, position: int, count: int, radix_y: int, radix_z: int) -> tuple[int, int, int]:
    """The digits of a packed integer of `count` bits, whose bytes come least significant first."""
    word, swapped = _word(data, position), np.uint64(0)
    for byte in range(8):
        swapped |= ((word >> np.uint64(8 * byte)) & np.uint64(255)) << np.uint64(56 - 8 * byte)
    whole = np.uint64((count - 1) & ~7)  # the bits in whole bytes; the last byte may be short
    last = (word << whole) >> (np.uint64(64 - count) + whole)
    number = np.int64((swapped & ((np.uint64(1) << whole) - np.uint64(1))) | (last << whole))
    rest = np.int64(np.uint64(number) // np.uint64(radix_z))
    x = np.int64(np.uint64(rest) // np.uint64(radix_y))
    return x, rest - x * radix_y, number - rest * radix_z  # type: ignore[return-value]


@inlined
def _decode(
    data: Any,
    start: int,
    packing: Any,
    precision: float,
    n_atoms: int,
    wanted: Any,
    n_wanted: int,
    out: Any,
    frame: int,
) -> int:
    head, first_row = 8 * frame, n_wanted * frame
    low_x, low_y, low_z, n_bytes = packing[head], packing[head + 1], packing[head + 2], packing[head + 7]
    size_x, size_y, size_z = packing[head + 3] - low_x + 1, packing[head + 4] - low_y + 1, packing[head + 5] - low_z + 1
    if size_x < 1 or size_y < 1 or size_z < 1 or n_bytes < 0 or not 0 < precision < np.inf:
        return DAMAGED
    if (size_x | size_y | size_z) > _MOST_RADIX:
        full_bits, known = _bit_length(size_x) + _bit_length(size_y) + _bit_length(size_z), False
    else:
        area = size_x * size_y  # the volume may pass 64 bits, so its low 24 are set aside
        high = (area >> 24) * size_z + ((area & 0xFFFFFF) * size_z >> 24)
        full_bits = 24 + _bit_length(high) if high else _bit_length(area * size_z)
        known = full_bits <= _MOST_BITS
    position, end = 8 * start, 8 * (start + n_bytes)
    step_bits = packing[head + 6]
    scale = 1 / precision
    atom = slot = steps = 0
    while slot < n_wanted:
        if not _FIRST_STEP <= step_bits <= _LAST_STEP:
            return DAMAGED
        known = known and step_bits <= _MOST_BITS
        group = position
        position += full_bits + 1
        if position > end:
            return DAMAGED
        change = 0
        flags: int = np.int64(_word(data, position - 1) >> np.uint64(58))  # type: ignore[assignment]
        if flags & 32:
            position += 5
            steps, change = (flags & 31) // 3, (flags & 31) % 3 - 1
        if position + steps * step_bits > end or atom + steps >= n_atoms:
            return DAMAGED
        if known and wanted[slot] <= atom + steps:
            radix = _STEP_RADIX[step_bits]
            x, y, z = _digits(data, group, full_bits, size_y, size_z)
            for member in range(steps + 1):
                if member:
                    dx, dy, dz = _digits(data, position + (member - 1) * step_bits, step_bits, radix, radix)
                    x, y, z = x + dx - radix // 2, y + dy - radix // 2, z + dz - radix // 2
                if not (0 <= x < size_x and 0 <= y < size_y and 0 <= z < size_z):
                    return DAMAGED
                # The first two atoms of a group are stored swapped, which suits water.
                index = atom + (1 - member if steps and member < 2 else member)
                row = slot
                while row < n_wanted - 1 and wanted[row] < index:
                    row += 1
                if wanted[row] == index:
                    out[3 * (first_row + row)] = (x + low_x) * scale
                    out[3 * (first_row + row) + 1] = (y + low_y) * scale
                    out[3 * (first_row + row) + 2] = (z + low_z) * scale
        while slot < n_wanted and wanted[slot] <= atom + steps:
            slot += 1
        position += steps * step_bits
        atom += steps + 1
        step_bits += change
    return DECODED if known else UNKNOWN


def _decode_frames(
    data: Any, starts: Any, packing: Any, precisions: Any, wanted: Any, out: Any, status: Any,
    n_frames: int, n_atoms: int, n_wanted: int,
) -> None:  # fmt: skip
    """From flat arrays or pointers. Fills `out` (T, n, 3) with the ascending atoms `wanted`, and `status` (T,).

    Frame t's bytes begin at `starts[t]`, and `packing[t]` holds the eight integers of its header. No read passes
    the last of those, the byte count, by more than nine bytes; `data` must be that much longer.
    """
    for n in range(n_frames):
        status[n] = _decode(data, starts[n], packing, precisions[n], n_atoms, wanted, n_wanted, out, n)


decode_arrays = compiled(_decode_frames)


def compile_for_pointers() -> Any:
    """The same as a C function, which a later process can call without Numba."""
    kinds = (numba.uint8, numba.int64, numba.int64, numba.float64, numba.int64, numba.float64, numba.int64)
    signature = numba.void(*map(numba.types.CPointer, kinds), *[numba.int64] * 3)
    return numba.cfunc(signature, error_model="numpy")(_decode_frames)
