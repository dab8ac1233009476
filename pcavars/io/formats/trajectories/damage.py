"""What a killed run, a crash or a full disk does to a binary trajectory."""

import errno
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.formats.trajectories.records import Field, FrameFile, read_fields
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError

_SECTOR = 512  # bytes: the least that a file system loses, and then reads as zeros


def cut_short(path: Path, frame: int) -> str:
    return f"{path} ends in the middle of frame {frame} (from 0)"


def damage_error(fault: str, sound: int) -> PcavarsError:
    """For a file whose first frames, so many, are `sound`."""
    cure = (
        f"Use its sound frames with --stop {sound}, or copy them to a new file"
        if sound > 0
        else "Is it the right file?"
    )
    return PcavarsError(f"{fault}. {cure}")


def hole_error(path: Path, frame: int) -> PcavarsError:
    return damage_error(f"{path}: frame {frame} (from 0) has a stretch of zero bytes, as a crash leaves it", frame)


def refuse_holes(path: Path, frames: Ints, starts: Ints, first_start: int, field: Field, numbers: Any) -> None:
    """Refuse `numbers` (T, n, 3) of a field that are zero because their whole sector is.

    Those that are zero in the frame at the byte `first_start` too are real: a flat sheet has whole sectors of them.
    """
    zeros = numbers.reshape(len(frames), -1).view(f"u{numbers.itemsize}") == 0
    if not zeros.any() or (size := path.stat().st_size) < _SECTOR:
        return
    zeros &= read_fields(path, np.array([first_start]), field)[0].ravel() != 0
    rows, columns = np.divmod(np.flatnonzero(zeros), zeros.shape[1])
    places = starts[rows] + field.places.ravel()[columns]
    sectors, firsts = np.unique(np.minimum(places - places % _SECTOR, size - _SECTOR), return_index=True)
    (content,) = read_fields(path, sectors, Field.in_a_row(0, "u8", _SECTOR // 8))
    for row in rows[firsts[~content.any(axis=1)]]:
        raise hole_error(path, frames[row])


def first_hole(packed: Any) -> int | None:
    """A place in compressed bytes that lies in a long stretch of zeros, which no compression leaves."""
    step = _SECTOR // 4
    marks = step * np.flatnonzero(packed[: len(packed) - len(packed) % 8].view("u8")[:: step // 8] == 0)
    return next(
        (mark for mark in marks[:-1][np.diff(marks) == step].tolist() if not packed[mark : mark + step].any()), None
    )


def whole_frames(file: FrameFile) -> int:
    """Their number, in a file that must hold nothing else."""
    if file.damage:
        raise PcavarsError(f"{file.damage}. Write the file again")
    return file.n_frames


def require_frames(count_written: Callable[[], int], expected: int) -> None:
    """After a library's writer has run. Those written in C say nothing when the disk is full."""
    with suppress(PcavarsError):
        if count_written() == expected:
            return
    raise OSError(errno.ENOSPC, "only a part was written, so the disk or your quota may be full")
