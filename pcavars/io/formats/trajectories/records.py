"""Numbers at known places of a binary file. Only the bytes that are asked for are read."""

import os
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_WORD = 4  # bytes
_WIDEST_GAP = 1 << 15  # bytes between wanted atoms that are cheaper to read than to skip
_BATCH_BYTES = 1 << 19  # stays in the cache until the wanted atoms are taken from it


class UnknownVariantError(Exception):
    """A valid file, perhaps, but not in a layout that our own reader knows."""


class Field(NamedTuple):
    """Numbers of one `dtype` in each frame, at `places` of any shape: bytes from the frame's start, in whole words."""

    places: Ints
    dtype: str

    @classmethod
    def in_a_row(cls, first: int, dtype: str, count: int) -> "Field":
        return cls(first + np.dtype(dtype).itemsize * np.arange(count), dtype)

    @classmethod
    def of_atoms(cls, first: int, dtype: str, atoms: Ints) -> "Field":
        """(n, 3), in a block that has x, y and z of one atom after those of another."""
        return cls(first + np.dtype(dtype).itemsize * (3 * atoms.astype(np.int64)[:, None] + np.arange(3)), dtype)


class FrameFile(Protocol):
    """A trajectory whose frames can be read in any order. `times` (frames,) are None where it has none.

    damage: what is wrong with the file after its `n_frames` whole frames; empty if it ends there.
    """

    n_atoms: int
    n_frames: int
    times: Floats | None
    damage: str

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Positions (T, n, 3) and boxes (T, 3, 3) in nm."""
        ...


def read_fields(path: Path, starts: Ints, *fields: Field) -> list[Any]:
    """For each field, its numbers (len(starts), *places.shape) in the frames that begin at the bytes `starts`."""
    words = [_words(field) for field in fields]
    firsts, lengths = _stretches(np.concatenate(words))
    homes = np.cumsum(lengths) - lengths  # where each stretch goes in a row of the batch
    columns = [word + (homes - firsts)[np.searchsorted(firsts, word, "right") - 1] for word in words]
    found = [np.empty((len(starts), len(word)), np.uint32) for word in words]
    rows = max(1, min(_BATCH_BYTES // (_WORD * int(lengths.sum())), len(starts)))
    batch = np.empty((rows, lengths.sum()), np.uint32)
    spans = list(zip(homes.tolist(), (homes + lengths).tolist(), strict=True))
    buffers = [[row.data[start:stop]] for row in batch for start, stop in spans]
    offsets = starts[:, None] + _WORD * firsts
    with path.open("rb", buffering=0) as file:
        prefetch(file, offsets, _WORD * lengths)
        for first in range(0, len(starts), rows):
            filled = batch[: len(starts) - first]
            fill(file, buffers, offsets[first : first + rows].ravel().tolist(), filled.nbytes)
            for column, numbers in zip(columns, found, strict=True):
                filled.take(column, axis=1, out=numbers[first : first + rows], mode="clip")  # "raise" would copy
    return [
        numbers.view(field.dtype).reshape(len(starts), *field.places.shape)
        for numbers, field in zip(found, fields, strict=True)
    ]


def prefetch(file: Any, offsets: Ints, sizes: Ints) -> None:
    """Unless these stretches are in memory, ask for all at once. A disk is slow to deliver one after the other."""
    if not hasattr(os, "posix_fadvise") or not offsets.size:
        return
    offsets, sizes = (array.ravel() for array in np.broadcast_arrays(offsets, sizes))
    with suppress(OSError, AttributeError):  # the byte is not in memory, or the system cannot tell
        os.preadv(file.fileno(), [bytearray(1)], int(offsets[-1] + sizes[-1] - 1), os.RWF_NOWAIT)
        return
    with suppress(OSError):
        for offset, size in zip(offsets.tolist(), sizes.tolist(), strict=True):
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)


def fill(file: Any, buffers: list[list[memoryview]], offsets: list[int], expected: int) -> None:
    """Fill as many buffers as there are offsets, with `expected` bytes in all."""
    if hasattr(os, "preadv") and sum(map(os.preadv, repeat(file.fileno()), buffers, offsets)) == expected:
        return
    # Windows has no preadv, and a network's file system may give less than was asked for.
    for (buffer,), offset in zip(buffers, offsets, strict=False):
        file.seek(offset)
        rest = buffer.cast("B")
        while len(rest):
            if not (count := file.readinto(rest)):
                raise PcavarsError(f"{file.name} became shorter while it was read. Run again when nothing writes to it")
            rest = rest[count:]


def in_double(numbers: Any, scale: float = 1.0) -> Floats:
    """A file's numbers as native doubles, times `scale`."""
    with np.errstate(invalid="ignore", over="ignore"):  # a signalling NaN or an infinity, which the run will name
        doubles = numbers.astype(float)
        return doubles if scale == 1 else np.multiply(doubles, scale, out=doubles)


def _words(field: Field) -> Ints:
    return (field.places.reshape(-1, 1) // _WORD + np.arange(np.dtype(field.dtype).itemsize // _WORD)).ravel()


def _stretches(words: Ints) -> tuple[Ints, Ints]:
    """The first word and the length of each stretch to read, so that all these words are in one."""
    rising = np.sort(words)
    gaps = np.flatnonzero(np.diff(rising) > _WIDEST_GAP // _WORD)
    firsts, lasts = rising[np.append(0, gaps + 1)], rising[np.append(gaps, -1)]
    return firsts, lasts + 1 - firsts
