"""A run's checkpoint: its atoms, and how long each of its files was, so that a killed run can be put back to it."""

import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from pcavars.io.formats.language.plumed_input import action_of
from pcavars.io.formats.language.script import short_digest
from pcavars.io.formats.tables.torn_lines import blank_spans, torn_spans
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError
from pcavars.support.output import write_files

INPUT = "PLUMED input"  # the entry of an identity that has the `input_digest`
_VERSION = 1
_TAIL_BYTES = 4096  # at the end of a file, of which a checkpoint keeps the checksum
_NO_FILE = -1  # as a length
_LOCK_SECONDS = 5  # to wait for another process to end
GZIP_WBITS = 16 + zlib.MAX_WBITS  # makes zlib expect the header and the trailer of gzip
_EMPTY_LAST_BLOCK = b"\x03\x00"  # ends a stream of deflate


class Atoms(NamedTuple):
    """The state of N atoms at one step.

    Attributes:
        positions: The positions (N, 3) in nm.
        velocities: The velocities (N, 3) in nm/ps.
        box: The box vectors (3, 3) in nm.
    """

    positions: Floats
    velocities: Floats
    box: Floats


class Checkpoint(NamedTuple):
    """All that is needed to continue a run from one of its steps.

    Attributes:
        step: The number of steps that have been made.
        seed: The seed of the run.
        identity: The settings that must stay the same from one call to the next.
        atoms: The atoms at that step.
        biased: The indices of the atoms that PLUMED needs, once they are known.
        ends: For each growing file, its length and the checksum of its last bytes; a length of -1 if it did not exist.
        states: The content of each file that is written anew each time, such as a grid or a STATE.
    """

    step: int
    seed: int
    identity: dict[str, Any]
    atoms: Atoms
    biased: Ints
    ends: dict[str, list[int]]
    states: dict[str, bytes]


def first_checkpoint(seed: int, identity: dict[str, Any], atoms: Atoms) -> Checkpoint:
    """Return the checkpoint of a run at step 0, which knows of no files and no biased atoms yet."""
    return Checkpoint(0, seed, identity, atoms, biased=np.zeros(0, np.int64), ends={}, states={})


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint as an npz file, which replaces any earlier one whole or not at all."""
    facts = {
        "step": checkpoint.step,
        "seed": checkpoint.seed,
        "identity": checkpoint.identity,
        "ends": checkpoint.ends,
        "version": _VERSION,
        "states": list(checkpoint.states),
    }
    arrays: dict[str, Any] = {"facts": json.dumps(facts), "biased": checkpoint.biased, **checkpoint.atoms._asdict()}
    for number, content in enumerate(checkpoint.states.values()):
        arrays[f"state{number}"] = np.frombuffer(content, np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_files({path: buffer.getvalue()}, force=True)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint file, and raise if it is damaged or of a later release."""
    try:
        with np.load(path) as arrays:
            facts = json.loads(arrays["facts"].item())
            if facts["version"] > _VERSION:
                raise PcavarsError(f"{path} was written by a later release of pcavars. Go on with that one")
            states = {name: arrays[f"state{number}"].tobytes() for number, name in enumerate(facts["states"])}
            atoms = Atoms(arrays["positions"], arrays["velocities"], arrays["box"])
            return Checkpoint(
                facts["step"], facts["seed"], facts["identity"], atoms, arrays["biased"], facts["ends"], states
            )
    except PcavarsError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise PcavarsError(
            f"{path} is damaged, or no checkpoint of pcavars. Put back a copy, or start again in a new folder"
        ) from error


def input_digest(statements: Sequence[str]) -> str:
    """Return a checksum of those statements of a PLUMED input that must stay the same while a run goes on."""
    lines = [statement for statement in statements if action_of(statement) not in ("RESTART", "FLUSH")]
    return short_digest("\n".join(lines).encode())


def file_digest(path: Path | None) -> str | None:
    """Return a short checksum of a file's content, or None for no file."""
    if path is None:
        return None
    return short_digest(path.read_bytes())


def ends_of(names: Iterable[str]) -> dict[str, list[int]]:
    """Return for each file its length in bytes, or -1 if it does not exist, and the checksum of its last bytes."""
    ends = {}
    for name in names:
        size = os.path.getsize(name) if os.path.isfile(name) else _NO_FILE
        ends[name] = [size, _tail_checksum(name, size)]
    return ends


def require_files(checkpoint: Checkpoint, folder: Path, shown: Path) -> None:
    """Raise if a file in the `folder` lacks what it had at the checkpoint. Messages call that folder `shown`."""
    for name, (size, checksum) in checkpoint.ends.items():
        path = folder / name
        if size <= 0 or (path.is_file() and _tail_checksum(path, size) == checksum):
            continue
        problem = "is not what the run had written" if path.exists() else "is missing"
        raise PcavarsError(f"{shown / name} {problem}. Put the run's own file back, or start again in a new folder")


def roll_back(checkpoint: Checkpoint, shown: Path, shared: Sequence[str] = ()) -> None:
    """Put a run's files in the working directory back as they were at its checkpoint.

    Args:
        checkpoint: The checkpoint.
        shown: What messages call the working directory.
        shared: Files of hills that are not cut, but only lose torn lines. Other walkers have felt those hills, and
            read on from where they are in the file.
    """
    require_files(checkpoint, Path(), shown)
    for name, (size, _) in checkpoint.ends.items():
        path = Path(name)
        if not path.is_file():
            continue
        if name in shared:
            blank_spans(path, torn_spans(path))
        elif size == _NO_FILE:
            path.unlink()
        else:
            os.truncate(path, size)
            if path.suffix == ".gz":
                _close_last_member(path)
    write_files({Path(name): content for name, content in checkpoint.states.items()}, force=True)


def _close_last_member(path: Path) -> None:
    """End a gzip file that was cut just after a flush, so that another member can follow.

    A member ends with a last block, and then the checksum and the length of all its plain text.
    """
    inflater = zlib.decompressobj(GZIP_WBITS)
    checksum = length = 0
    is_open = False
    with path.open("r+b") as file:
        while packed := inflater.unused_data or file.read(1 << 20):
            if inflater.eof:  # the next member begins
                inflater = zlib.decompressobj(GZIP_WBITS)
                checksum = length = 0
            plain = inflater.decompress(packed)
            checksum = zlib.crc32(plain, checksum)
            length += len(plain)
            is_open = not inflater.eof
        if is_open:
            file.write(_EMPTY_LAST_BLOCK + struct.pack("<II", checksum, length % 2**32))


@contextmanager
def alone_in(lock: Path, what: str) -> Iterator[None]:
    """Hold a lock file during the block, or raise if another process holds it. The message says that it runs `what`.

    The system frees the lock when its process ends, however that happens.
    """
    try:
        held = FileLock(lock.absolute()).acquire(timeout=_LOCK_SECONDS)
    except Timeout:
        raise PcavarsError(f"another process is running {what}. Wait for it, or stop it") from None
    with held:
        yield


def _tail_checksum(name: str | Path, size: int) -> int:
    """Return the CRC-32 of the last few of a file's first `size` bytes, or 0 if `size` is not positive."""
    if size <= 0:
        return 0
    start = max(size - _TAIL_BYTES, 0)
    with open(name, "rb") as file:
        file.seek(start)
        return zlib.crc32(file.read(size - start))
