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
_TAIL = 4096  # bytes
_GZIP, _EMPTY_LAST_BLOCK = 16 + zlib.MAX_WBITS, b"\x03\x00"


class Atoms(NamedTuple):
    """`positions` and `velocities` (N, 3), and the `box` (3, 3), in nm and ps."""

    positions: Floats
    velocities: Floats
    box: Floats


class Checkpoint(NamedTuple):
    """After `step` steps.

    identity: what must stay the same from one call to the next. biased: the atoms that PLUMED needs, once known.
    ends: for each growing file, its length and the checksum of its last bytes; a length of -1 if it did not exist.
    states: the content of each file that is written anew each time.
    """

    step: int
    seed: int
    identity: dict[str, Any]
    atoms: Atoms
    biased: Ints
    ends: dict[str, list[int]]
    states: dict[str, bytes]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    facts = {name: getattr(checkpoint, name) for name in ("step", "seed", "identity", "ends")}
    facts |= {"version": _VERSION, "states": list(checkpoint.states)}
    arrays: dict[str, Any] = {"facts": json.dumps(facts), "biased": checkpoint.biased, **checkpoint.atoms._asdict()}
    arrays |= {f"state{n}": np.frombuffer(content, np.uint8) for n, content in enumerate(checkpoint.states.values())}
    np.savez(buffer := io.BytesIO(), **arrays)
    write_files({path: buffer.getvalue()}, force=True)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with np.load(path) as arrays:
            facts = json.loads(arrays["facts"].item())
            if facts["version"] > _VERSION:
                raise PcavarsError(f"{path} was written by a later release of pcavars. Go on with that one")
            states = {name: arrays[f"state{n}"].tobytes() for n, name in enumerate(facts["states"])}
            atoms = Atoms(*(arrays[name] for name in Atoms._fields))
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
    """Sum up the lines that must stay the same while a run goes on."""
    lines = [statement for statement in statements if action_of(statement) not in ("RESTART", "FLUSH")]
    return short_digest("\n".join(lines).encode())


def ends_of(names: Iterable[str]) -> dict[str, list[int]]:
    sizes = {name: os.path.getsize(name) if os.path.isfile(name) else -1 for name in names}
    return {name: [size, _tail_checksum(name, size)] for name, size in sizes.items()}


def require_files(checkpoint: Checkpoint, folder: Path, shown: Path) -> None:
    """Refuse a `folder` whose files are not those that the checkpoint has seen. Messages call it `shown`."""
    for name, (size, checksum) in checkpoint.ends.items():
        if size > 0 and not ((folder / name).is_file() and _tail_checksum(folder / name, size) == checksum):
            problem = "is not what the run had written" if (folder / name).exists() else "is missing"
            raise PcavarsError(f"{shown / name} {problem}. Put the run's own file back, or start again in a new folder")


def roll_back(checkpoint: Checkpoint, shown: Path, shared: Sequence[str] = ()) -> None:
    """Cut off what was written after it, in the working directory, which messages call `shown`.

    The `shared` hills stay: other walkers have felt them, and read on from where they are in the file.
    """
    require_files(checkpoint, Path(), shown)
    for name, (size, _) in checkpoint.ends.items():
        path = Path(name)
        if not path.is_file():
            continue
        if name in shared:
            blank_spans(path, torn_spans(path))
        elif size < 0:
            path.unlink()
        else:
            os.truncate(path, size)
            if path.suffix == ".gz":
                _close_last_member(path)
    write_files({Path(name): content for name, content in checkpoint.states.items()}, force=True)


def _close_last_member(path: Path) -> None:
    """End a gzip file that was cut just after a flush, so that another member can follow."""
    inflater, checksum, length, is_open = zlib.decompressobj(_GZIP), 0, 0, False
    with path.open("r+b") as file:
        while packed := inflater.unused_data or file.read(1 << 20):
            if inflater.eof:
                inflater, checksum, length = zlib.decompressobj(_GZIP), 0, 0
            plain = inflater.decompress(packed)
            checksum, length, is_open = zlib.crc32(plain, checksum), length + len(plain), not inflater.eof
        if is_open:
            file.write(_EMPTY_LAST_BLOCK + struct.pack("<II", checksum, length % 2**32))


@contextmanager
def alone_in(lock: Path, what: str) -> Iterator[None]:
    """The system frees the lock when its process ends, however that happens."""
    try:
        held = FileLock(lock.absolute()).acquire(timeout=5)
    except Timeout:
        raise PcavarsError(f"another process is running {what}. Wait for it, or stop it") from None
    with held:
        yield


def _tail_checksum(name: str | Path, size: int) -> int:
    if size <= 0:
        return 0
    with open(name, "rb") as file:
        file.seek(start := max(size - _TAIL, 0))
        return zlib.crc32(file.read(size - start))
