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

_SECTOR_BYTES = 512  # the least that a file system loses, and then reads as zeros


def cut_short(path: Path, frame: int) -> str:
    """Return the sentence that says that a file ends inside this frame."""
    return f"{path} ends in the middle of frame {frame} (from 0)"


def damage_error(fault: str, sound: int) -> PcavarsError:
    """Make the error for a damaged trajectory, from the sentence `fault` and the count of `sound` frames before it."""
    if sound > 0:
        return PcavarsError(f"{fault}. Use its sound frames with --stop {sound}, or copy them to a new file")
    return PcavarsError(f"{fault}. Is it the right file?")


def hole_error(path: Path, frame: int) -> PcavarsError:
    """Make the error for a frame in which a crash has left a stretch of zero bytes."""
    return damage_error(f"{path}: frame {frame} (from 0) has a stretch of zero bytes, as a crash leaves it", frame)


def refuse_holes(path: Path, frames: Ints, starts: Ints, first_start: int, field: Field, numbers: Any) -> None:
    """Raise if a coordinate that was read is zero because a crash has wiped its whole sector of the disk.

    Coordinates that are zero in the file's first frame too are real: a flat sheet has whole sectors of them.

    Args:
        frames: (T,) the indices of the frames that were read.
        starts: (T,) the bytes at which these frames begin.
        first_start: the byte at which the file's first frame begins.
        field: where the coordinates lie in a frame.
        numbers: (T, n, 3) the coordinates, as they are stored.
    """
    is_zero = numbers.reshape(len(frames), -1).view(f"u{numbers.itemsize}") == 0
    if not is_zero.any():
        return
    file_size = path.stat().st_size
    if file_size < _SECTOR_BYTES:
        return
    (first_frame,) = read_fields(path, np.array([first_start]), field)
    is_zero &= first_frame.ravel() != 0

    rows, columns = np.divmod(np.flatnonzero(is_zero), is_zero.shape[1])
    offsets = starts[rows] + field.places.ravel()[columns]
    sector_of_zero = np.minimum(offsets - offsets % _SECTOR_BYTES, file_size - _SECTOR_BYTES)
    sectors, first_zeros = np.unique(sector_of_zero, return_index=True)
    (content,) = read_fields(path, sectors, Field.in_a_row(0, "u8", _SECTOR_BYTES // 8))
    wiped_rows = rows[first_zeros[~content.any(axis=1)]]
    if len(wiped_rows):
        raise hole_error(path, frames[wiped_rows[0]])


def first_hole(packed: Any) -> int | None:
    """Return an index into compressed bytes that lies in their first long stretch of zeros; None if they have none.

    No compression leaves such a stretch, so it is damage.
    """
    # For speed, only one word of 8 bytes in each quarter of a sector is probed at first.
    spacing = _SECTOR_BYTES // 4
    words = packed[: len(packed) - len(packed) % 8].view("u8")
    zero_probes = spacing * np.flatnonzero(words[:: spacing // 8] == 0)
    is_next_zero_too = np.diff(zero_probes) == spacing
    for start in zero_probes[:-1][is_next_zero_too].tolist():
        if not packed[start : start + spacing].any():
            return start
    return None


def whole_frames(file: FrameFile) -> int:
    """Return the number of frames in a file. Raise if anything but whole frames is in it."""
    if file.damage:
        raise PcavarsError(f"{file.damage}. Write the file again")
    return file.n_frames


def require_frames(count_written: Callable[[], int], expected: int) -> None:
    """Raise an OSError unless a file that a library has just written holds the `expected` number of frames.

    `count_written` counts the frames on the disk. Writers in C say nothing when the disk is full.
    """
    with suppress(PcavarsError):
        if count_written() == expected:
            return
    raise OSError(errno.ENOSPC, "only a part was written, so the disk or your quota may be full")
