"""Numbers at known places of a binary file. Only the bytes that are asked for are read."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_WIDEST_GAP = 1 << 15  # bytes between wanted atoms that are cheaper to read than to skip
_BATCH_BYTES = 1 << 19  # stays in the cache until the wanted atoms are taken from it


class UnknownVariantError(Exception):
    """A valid file, perhaps, but not in a layout that our own reader knows."""


class FrameFile(Protocol):
    """A trajectory whose frames can be read in any order. `times` (frames,) are None where it has none."""

    n_atoms: int
    n_frames: int
    times: Floats | None

    def read(self, frames: Ints, atoms: Ints) -> tuple[Floats, Floats | None]:
        """Positions (T, n, 3) and boxes (T, 3, 3) in nm."""
        ...


def read_at(path: Path, offsets: Ints, dtype: Any, count: int) -> Any:
    """(len(offsets), count): that many numbers from each offset."""
    rows = np.empty((len(offsets), count), dtype)
    with path.open("rb", buffering=0) as file:
        _fill(file, offsets, rows)
    return rows


def read_atoms(path: Path, offsets: Ints, dtype: Any, width: int, atoms: Ints) -> Floats:
    """(len(offsets), len(atoms), width), from blocks at the offsets that hold `width` numbers for every atom."""
    size = np.dtype(dtype).itemsize * width
    wanted, slots = np.unique(atoms, return_inverse=True)
    values = np.empty((len(offsets), len(wanted), width))
    groups = np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(wanted) * size > _WIDEST_GAP) + 1)
    with path.open("rb", buffering=0) as file:
        for group in groups:
            first, count = int(wanted[group[0]]), int(wanted[group[-1]] - wanted[group[0]]) + 1
            batch = np.empty((max(1, _BATCH_BYTES // (size * count)), count, width), dtype)
            for start in range(0, len(offsets), len(batch)):
                places = offsets[start : start + len(batch)] + size * first
                _fill(file, places, batch[: len(places)])
                chosen = batch[: len(places)].take(wanted[group] - first, axis=1)
                with np.errstate(invalid="ignore"):  # a signalling NaN, which the run will name
                    values[start : start + len(places), group[0] : group[-1] + 1] = chosen
    return values if np.array_equal(wanted, atoms) else values[:, slots]


def cut_file_error(path: Path, frame: int) -> PcavarsError:
    return PcavarsError(
        f"{path} ends in the middle of frame {frame}. Frames count from 0. Copy the frames before it to a new file"
    )


def require_frames(count_written: Callable[[], int], expected: int) -> None:
    """After a library's writer has run. Those written in C say nothing when the disk is full."""
    with suppress(PcavarsError):
        if count_written() == expected:
            return
    raise OSError("only a part was written, so the disk or your quota may be full")


def _fill(file: Any, offsets: Ints, rows: Any) -> None:
    for offset, row in zip(offsets.tolist(), rows, strict=True):
        file.seek(offset)
        if file.readinto(row) != row.nbytes:
            raise PcavarsError(f"{file.name} became shorter while it was read. Run again when nothing writes to it")
