"""The one place that turns a user's file into text, however it was saved."""

import codecs
import io
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import numpy as np

from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt
from pcavars.support.output import scratch_folder

MAX_BYTES = 2 << 30  # for files that are read whole; a million atoms take 81 MB a frame
MAX_ATOMS = 10_000_000
_BLOCK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages make of spaces and minus signs, and marks that joined files leave inside.
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_UNPRINTABLE = re.compile("[^ -~]")
_COMPRESSED = (".gz", ".bz2")

# A byte that is not UTF-8 is one Latin-1 character, which keeps fixed columns in place.
codecs.register_error(
    "pcavars-latin-1",
    lambda error: (error.object[error.start : error.end].decode("latin-1"), error.end),  # type: ignore[union-attr]
)


class Text(NamedTuple):
    """A file's lines, and what had to be undone to get them."""

    lines: list[str]
    encoding: str
    compressed: bool
    bare_returns: bool  # lines end in CR alone
    lookalikes: int  # the first line with a typographic space or minus, from 1; else 0


def existing(path: PathLike) -> Path:
    file = Path(path)
    if file.is_dir():
        raise PcavarsError(f"{file} is a folder, expected a file")
    if not file.exists():
        raise PcavarsError(f"{file}: no such file")
    if file.is_file() and file.stat().st_size == 0:
        raise PcavarsError(f"{file} is empty")
    return file


def format_suffix(path: PathLike) -> str:
    """The extension that names the format: ``.pdb`` for ``1AKE.PDB.gz``."""
    file = Path(path)
    return (Path(file.stem) if file.suffix.lower() in _COMPRESSED else file).suffix.lower()


def read_text(path: PathLike) -> Text:
    """Read a whole text file of at most MAX_BYTES."""
    with _opened(path) as (stream, compressed):
        if Path(path).stat().st_size > MAX_BYTES:
            raise _too_large(path)
        pieces, size = [], 0
        while piece := stream.read(_BLOCK):
            size += len(piece)
            if size > MAX_BYTES:
                raise _too_large(path)
            pieces.append(_checked(piece, path))
    text = "".join(pieces).replace("\r\r\n", "\n").replace("\r\n", "\n")
    lines = text.replace("\r", "\n").split("\n")
    lookalikes = 0
    if not text.isascii():
        plain = [line.translate(_LOOKALIKES) for line in lines]
        lookalikes = next((n for n, pair in enumerate(zip(lines, plain, strict=True), 1) if pair[0] != pair[1]), 0)
        lines = plain
    lines[-1] = lines[-1].rstrip("\x1a")
    return Text(lines, stream.encoding, compressed, "\r" in text, lookalikes)


def stream_lines(path: PathLike) -> Iterator[str]:
    """The lines of a text file of any size, each with its newline if it has one."""
    with _opened(path, newline=None) as (stream, _):
        while line := stream.readline(16 * _BLOCK):
            yield _checked(line, path) if line.isascii() and "\x1a" not in line else line.translate(_LOOKALIKES)


def first_lines(path: PathLike) -> list[str]:
    """The start of a file, to tell its format; nothing for a binary file."""
    with _opened(path, newline=None) as (stream, _):
        start = stream.read(1 << 16)
    return [] if "\0" in start else start.translate(_LOOKALIKES).split("\n")


@contextmanager
def temporary_copy(lines: Iterator[str], name: str) -> Iterator[Path]:
    """Lines as a plain ASCII file, for libraries that read nothing else."""
    with scratch_folder() as folder:
        copy = folder / name
        with copy.open("w", encoding="ascii", errors="replace") as file:
            file.writelines(line.rstrip("\n") + "\n" for line in lines)
        yield copy


def parse_numbers(words: Sequence[str], file: object, line: int, what: str = "a number") -> Floats:
    """Finite numbers from words, or an error that names the first bad one."""
    try:
        values = np.array(words, dtype=float)
        if np.isfinite(values).all() and "_" not in "".join(words):
            return values
    except ValueError:
        pass
    bad = next(word for word in words if not is_number(word))
    hint = ". Write decimals with a point" if re.fullmatch(r"[-+]?\d+,\d+", bad.strip()) else ""
    raise error_at(file, line, f"expected {what}, found {excerpt(bad.strip())}{hint}")


def is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word)) and "_" not in word
    except ValueError:
        return False


def is_count(word: str) -> bool:
    """Whether the word is a whole number, not negative, that an index can hold."""
    return word.isascii() and word.isdigit() and len(word) < 16


def one_line(text: object) -> str:
    """The user's text as printable ASCII that cannot end a comment or a record."""
    return _UNPRINTABLE.sub("?", str(text))


@contextmanager
def _opened(path: PathLike, newline: str | None = "") -> Iterator[tuple[io.TextIOWrapper, bool]]:
    try:
        with existing(path).open("rb") as raw:
            magic = raw.peek(4)[:4]
            binary: BinaryIO = raw
            if magic.startswith(b"\x1f\x8b"):
                import gzip

                binary = cast(BinaryIO, gzip.GzipFile(fileobj=raw))
            elif magic.startswith(b"BZh") and magic[3:].isdigit():
                import bz2

                binary = cast(BinaryIO, bz2.BZ2File(raw))
            encoding = _encoding(cast(io.BufferedReader, binary).peek(64)[:64])
            errors = "pcavars-latin-1" if encoding.startswith("utf-8") else "replace"
            yield io.TextIOWrapper(binary, encoding, errors, newline), binary is not raw
    except (OSError, EOFError, zlib.error) as error:
        raise PcavarsError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, letters, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros and letters and zeros.count(0) > 0.8 * len(zeros) and all(letters):
            return encoding
    return "utf-8"


def _checked(text: str, path: PathLike) -> str:
    if text.count("\0") > len(text) // 20:  # a few are stray bytes, as in GROMACS's element column
        raise PcavarsError(f"{path}: expected text, found binary data. Is it the right file?")
    return text.replace("\0", " ")


def _too_large(path: PathLike) -> PcavarsError:
    return PcavarsError(f"{path} holds over {MAX_BYTES >> 20} MiB of text, the limit for this format. Keep fewer modes")
