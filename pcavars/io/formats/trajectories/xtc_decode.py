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

# The status of a frame, as xtc.py reads it.
DECODED = 0
DAMAGED = 1
TOO_WIDE = 2  # sound, but its numbers are too wide for this decoder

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
# Of the six bits after a group's first atom, the highest says whether the other five count.
_HAS_RUN_CODE = 32
_RUN_CODE = 31


@inlined
def _read_64_bits(data: Any, position: int) -> np.uint64:
    """Return the 64 bits of the bytes `data` from the bit `position` on, the first as the most significant."""
    first_byte = np.uint64(position >> 3)
    word = np.uint64(0)
    for byte in range(8):  # the compiler turns the loop into one load
        word |= np.uint64(data[first_byte + np.uint64(byte)]) << np.uint64(56 - 8 * byte)
    offset = np.uint64(position & 7)
    return (word << offset) | (np.uint64(data[first_byte + np.uint64(8)]) >> (np.uint64(8) - offset))


@inlined
def _bit_length(number: int) -> int:
    """Return how many bits a number takes that is not negative."""
    length = 0
    while number >> length:
        length += 1
    return length


@inlined
def _unpack_triple(data: Any, position: int, n_bits: int, radix_y: int, radix_z: int) -> tuple[int, int, int]:
    """Read the integer (x * radix_y + y) * radix_z + z from the bytes `data`, and return x, y and z.

    It takes `n_bits` from the bit `position` on, and its bytes come least significant first.
    """
    word = _read_64_bits(data, position)
    swapped = np.uint64(0)
    for byte in range(8):
        swapped |= ((word >> np.uint64(8 * byte)) & np.uint64(255)) << np.uint64(56 - 8 * byte)
    low_bits = np.uint64((n_bits - 1) & ~7)  # those in whole bytes; the last byte may be short
    last_byte = (word << low_bits) >> (np.uint64(64 - n_bits) + low_bits)
    packed = np.int64((swapped & ((np.uint64(1) << low_bits) - np.uint64(1))) | (last_byte << low_bits))
    packed_xy = np.int64(np.uint64(packed) // np.uint64(radix_z))
    x = np.int64(np.uint64(packed_xy) // np.uint64(radix_y))
    return x, packed_xy - x * radix_y, packed - packed_xy * radix_z  # type: ignore[return-value]


@inlined
def _decode_frame(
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
    """Unpack the wanted atoms of one XTC frame into `out`, and return DECODED, DAMAGED or TOO_WIDE.

    All arrays are flat, and may be bare pointers. This is the innermost loop of reading, so it is kept in one piece.

    Args:
        data: bytes, in which the frame's packed coordinates begin at `start`.
        packing: (T, 8) for each frame the least and the greatest integer coordinates, the bits of its first small
            step, and its count of bytes.
        precision: the integer steps in one nm.
        n_atoms: all atoms of the frame.
        wanted: (n_wanted,) the rising indices of the atoms to unpack.
        out: (T, n_wanted, 3) receives their positions in nm.
        frame: this frame's row in `packing` and in `out`.
    """
    head = 8 * frame
    first_row = n_wanted * frame
    low_x = packing[head]
    low_y = packing[head + 1]
    low_z = packing[head + 2]
    n_bytes = packing[head + 7]
    size_x = packing[head + 3] - low_x + 1
    size_y = packing[head + 4] - low_y + 1
    size_z = packing[head + 5] - low_z + 1
    if size_x < 1 or size_y < 1 or size_z < 1 or n_bytes < 0 or not 0 < precision < np.inf:
        return DAMAGED

    # The bits of an atom that is packed in full. A frame that we cannot unpack is still walked, to find damage.
    if (size_x | size_y | size_z) > _MOST_RADIX:
        full_bits = _bit_length(size_x) + _bit_length(size_y) + _bit_length(size_z)
        can_unpack = False
    else:
        area = size_x * size_y  # the volume may pass 64 bits, so its low 24 are set aside
        high_volume = (area >> 24) * size_z + ((area & 0xFFFFFF) * size_z >> 24)
        full_bits = 24 + _bit_length(high_volume) if high_volume else _bit_length(area * size_z)
        can_unpack = full_bits <= _MOST_BITS

    position = 8 * start  # in bits, as is the end
    end = 8 * (start + n_bytes)
    step_bits = packing[head + 6]
    scale = 1 / precision
    first_atom = 0  # of the group in hand
    next_wanted = 0
    steps = 0  # the small steps of a group, each of which is one further atom
    while next_wanted < n_wanted:
        if not _FIRST_STEP <= step_bits <= _LAST_STEP:
            return DAMAGED
        can_unpack = can_unpack and step_bits <= _MOST_BITS

        # Skip the group's first atom, and read the flags behind it.
        group_start = position
        position += full_bits + 1
        if position > end:
            return DAMAGED
        step_bits_change = 0
        flags: int = np.int64(_read_64_bits(data, position - 1) >> np.uint64(58))  # type: ignore[assignment]
        if flags & _HAS_RUN_CODE:
            position += 5
            steps = (flags & _RUN_CODE) // 3
            step_bits_change = (flags & _RUN_CODE) % 3 - 1
        if position + steps * step_bits > end or first_atom + steps >= n_atoms:
            return DAMAGED

        # Unpack the group only if it holds a wanted atom.
        if can_unpack and wanted[next_wanted] <= first_atom + steps:
            radix = _STEP_RADIX[step_bits]
            x, y, z = _unpack_triple(data, group_start, full_bits, size_y, size_z)
            for member in range(steps + 1):
                if member:
                    dx, dy, dz = _unpack_triple(data, position + (member - 1) * step_bits, step_bits, radix, radix)
                    x = x + dx - radix // 2
                    y = y + dy - radix // 2
                    z = z + dz - radix // 2
                if not (0 <= x < size_x and 0 <= y < size_y and 0 <= z < size_z):
                    return DAMAGED
                # The first two atoms of a group are stored swapped, which suits water.
                atom = first_atom + (1 - member if steps and member < 2 else member)
                row = next_wanted
                while row < n_wanted - 1 and wanted[row] < atom:
                    row += 1
                if wanted[row] == atom:
                    out[3 * (first_row + row)] = (x + low_x) * scale
                    out[3 * (first_row + row) + 1] = (y + low_y) * scale
                    out[3 * (first_row + row) + 2] = (z + low_z) * scale

        # Move on to the next group.
        while next_wanted < n_wanted and wanted[next_wanted] <= first_atom + steps:
            next_wanted += 1
        position += steps * step_bits
        first_atom += steps + 1
        step_bits += step_bits_change
    return DECODED if can_unpack else TOO_WIDE


def _decode_frames(
    data: Any, starts: Any, packing: Any, precisions: Any, wanted: Any, out: Any, status: Any,
    n_frames: int, n_atoms: int, n_wanted: int,
) -> None:  # fmt: skip
    """Unpack the atoms `wanted` (n,), whose indices rise, from T frames of an XTC file into `out` (T, n, 3), in nm.

    All arrays are flat, and may be bare pointers. `status` (T,) receives DECODED, DAMAGED or TOO_WIDE for each frame.
    Frame t's bytes begin at `data[starts[t]]`. Its header gives `precisions[t]` and the eight integers `packing[t]`.
    No read passes the last of those, the byte count, by more than nine bytes; `data` must be that much longer.
    """
    for n in range(n_frames):
        status[n] = _decode_frame(data, starts[n], packing, precisions[n], n_atoms, wanted, n_wanted, out, n)


decode_arrays = compiled(_decode_frames)


def compile_for_pointers() -> Any:
    """Compile `_decode_frames` as a C function on pointers, which a later process can call without Numba."""
    array_types = (numba.uint8, numba.int64, numba.int64, numba.float64, numba.int64, numba.float64, numba.int64)
    count_types = [numba.int64] * 3
    signature = numba.void(*map(numba.types.CPointer, array_types), *count_types)
    return numba.cfunc(signature, error_model="numpy")(_decode_frames)
