"""Numbers at known places of a binary file. Only the bytes that are asked for are read."""

import os
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_WORD_BYTES = 4
_WIDEST_GAP = 1 << 15  # bytes between wanted atoms that are cheaper to read than to skip
_BATCH_BYTES = 1 << 19  # stays in the cache until the wanted atoms are taken from it


class UnknownVariantError(Exception):
    """The file may be valid, but it is not in a layout that our own reader knows."""


class Field(NamedTuple):
    """Numbers that lie at the same places in each frame of a binary file.

    Attributes:
        places: the offset of each number from the frame's start, in bytes, as an array of any shape. Each is a
            multiple of four.
        dtype: NumPy's name for their type, with the byte order.
    """

    places: Ints
    dtype: str

    @classmethod
    def in_a_row(cls, first: int, dtype: str, count: int) -> "Field":
        """Describe `count` numbers that follow each other, from the byte `first` of a frame on."""
        return cls(first + np.dtype(dtype).itemsize * np.arange(count), dtype)

    @classmethod
    def of_atoms(cls, first: int, dtype: str, atoms: Ints) -> "Field":
        """Describe the coordinates (n, 3) of these atoms, in a block that starts at the byte `first` of a frame.

        The block has x, y and z of one atom after those of another.
        """
        indices = 3 * atoms.astype(np.int64)[:, None] + np.arange(3)
        return cls(first + np.dtype(dtype).itemsize * indices, dtype)


class FrameFile(Protocol):
    """A trajectory whose frames can be read in any order.

    Attributes:
        n_atoms: the atoms of each frame.
        n_frames: the number of whole frames.
        times: (n_frames,) in ps, or None if the file has none.
        damage: what is wrong with the file after its whole frames; empty if it ends there.
    """

    n_atoms: int
    n_frames: int
    times: Floats | None
    damage: str

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Read the positions (T, n, 3) of these atoms in these frames, and the boxes (T, 3, 3) or None, in nm."""
        ...


def read_fields(path: Path, starts: Ints, *fields: Field) -> list[Any]:
    """Read the numbers of several fields from the frames that begin at the bytes `starts` (T,) of a file.

    Return one array (T, *field.places.shape) for each field, in the field's own type.
    """
    # Only some stretches of each frame are read. They are laid end to end in one row of a batch of frames.
    field_words = [_word_indices(field) for field in fields]
    first_words, lengths = _covering_stretches(np.concatenate(field_words))
    first_columns = np.cumsum(lengths) - lengths
    field_columns = []
    for words in field_words:
        stretch_of_word = np.searchsorted(first_words, words, "right") - 1
        field_columns.append(words + (first_columns - first_words)[stretch_of_word])

    n_rows = max(1, min(_BATCH_BYTES // (_WORD_BYTES * int(lengths.sum())), len(starts)))
    batch = np.empty((n_rows, lengths.sum()), np.uint32)
    spans = list(zip(first_columns.tolist(), (first_columns + lengths).tolist(), strict=True))
    buffers = [[row.data[start:stop]] for row in batch for start, stop in spans]
    offsets = starts[:, None] + _WORD_BYTES * first_words

    results = [np.empty((len(starts), len(words)), np.uint32) for words in field_words]
    with path.open("rb", buffering=0) as file:
        prefetch(file, offsets, _WORD_BYTES * lengths)
        for first in range(0, len(starts), n_rows):
            filled = batch[: len(starts) - first]
            fill_buffers(file, buffers, offsets[first : first + n_rows].ravel().tolist(), filled.nbytes)
            for columns, result in zip(field_columns, results, strict=True):
                filled.take(columns, axis=1, out=result[first : first + n_rows], mode="clip")  # "raise" would copy
    return [
        result.view(field.dtype).reshape(len(starts), *field.places.shape)
        for result, field in zip(results, fields, strict=True)
    ]


def prefetch(file: Any, offsets: Ints, sizes: Ints) -> None:
    """Ask the system to load stretches of an open file all at once, unless the last of them is in memory already.

    A disk is slow to deliver one after the other. `offsets` and `sizes` are in bytes, and broadcast together.
    """
    if not hasattr(os, "posix_fadvise") or not offsets.size:
        return
    offsets, sizes = (array.ravel() for array in np.broadcast_arrays(offsets, sizes))
    last_byte = int(offsets[-1] + sizes[-1] - 1)
    with suppress(OSError, AttributeError):  # the byte is not in memory, or the system cannot tell
        os.preadv(file.fileno(), [bytearray(1)], last_byte, os.RWF_NOWAIT)
        return
    with suppress(OSError):
        for offset, size in zip(offsets.tolist(), sizes.tolist(), strict=True):
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)


def fill_buffers(file: Any, buffers: list[list[memoryview]], offsets: list[int], total_bytes: int) -> None:
    """Fill each buffer with the bytes of an open file from its offset on. Buffers beyond the offsets stay as they are.

    Each buffer is in a list of its own, as `os.preadv` takes it. `total_bytes` is the size of all that are filled.
    """
    if hasattr(os, "preadv"):
        bytes_read = sum(map(os.preadv, repeat(file.fileno()), buffers, offsets))
        if bytes_read == total_bytes:
            return
    # Windows has no preadv, and a network's file system may give less than was asked for.
    for (buffer,), offset in zip(buffers, offsets, strict=False):
        file.seek(offset)
        unfilled = buffer.cast("B")
        while len(unfilled):
            bytes_read = file.readinto(unfilled)
            if not bytes_read:
                raise PcavarsError(f"{file.name} became shorter while it was read. Run again when nothing writes to it")
            unfilled = unfilled[bytes_read:]


def in_double(numbers: Any, scale: float = 1.0) -> Floats:
    """Convert a file's numbers to native doubles, and multiply them by `scale`."""
    with np.errstate(invalid="ignore", over="ignore"):  # a signalling NaN or an infinity, which the run will name
        doubles = numbers.astype(float)
        if scale != 1:
            doubles *= scale
    return doubles


def _word_indices(field: Field) -> Ints:
    """Return the indices, in a flat array, of all words of four bytes that a field's numbers take in a frame."""
    words_per_number = np.dtype(field.dtype).itemsize // _WORD_BYTES
    first_words = field.places.reshape(-1, 1) // _WORD_BYTES
    return (first_words + np.arange(words_per_number)).ravel()


def _covering_stretches(words: Ints) -> tuple[Ints, Ints]:
    """Cover these indices of words with stretches that part only at wide gaps. Return their starts and lengths."""
    rising = np.sort(words)
    gaps = np.flatnonzero(np.diff(rising) > _WIDEST_GAP // _WORD_BYTES)
    firsts = rising[np.append(0, gaps + 1)]
    lasts = rising[np.append(gaps, -1)]
    return firsts, lasts + 1 - firsts
