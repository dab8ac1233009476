"""The one place that turns a user's file into text, however it was saved."""

import codecs
import io
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt
from pcavars.support.output import scratch_folder

MAX_BYTES = 2 << 30  # for files that are read whole; a million atoms take 81 MB a frame
MAX_ATOMS = 10_000_000
_CHARACTERS_AT_ONCE = 1 << 22
_LONGEST_LINE = 16 * _CHARACTERS_AT_ONCE
_START_CHARACTERS = 1 << 16  # of a file, from which its format is told
_START_BYTES = 64  # of a file, from which its encoding is told
_MOST_COUNT_DIGITS = 15
_BYTE_ORDER_MARKS = (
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
_DOS_END_OF_FILE = "\x1a"
_UNPRINTABLE = re.compile("[^ -~]")
_COMPRESSED_SUFFIXES = (".gz", ".bz2")
_GZIP_MAGIC = b"\x1f\x8b"
_BZIP2_MAGIC = b"BZh"  # a digit follows

# A byte that is not UTF-8 is one Latin-1 character, which keeps fixed columns in place.
codecs.register_error(
    "pcavars-latin-1",
    lambda error: (error.object[error.start : error.end].decode("latin-1"), error.end),  # type: ignore[union-attr]
)


class DecodedText(NamedTuple):
    """A file's lines, and what had to be undone to get them.

    Attributes:
        lines: the lines without their newlines. The last is empty if the file ends with a newline.
        encoding: Python's name for the file's encoding.
        compressed: whether the file is compressed.
        bare_returns: whether lines end in CR alone.
        lookalikes: the number, from 1, of the first line with a typographic space or minus; 0 if there is none.
    """

    lines: list[str]
    encoding: str
    compressed: bool
    bare_returns: bool
    lookalikes: int


def existing(path: PathLike) -> Path:
    """Return the path of an input file. Raise if it is a folder, missing or empty."""
    file = Path(path)
    if file.is_dir():
        raise PcavarsError(f"{file} is a folder, expected a file")
    if not file.exists():
        raise PcavarsError(f"{file}: no such file")
    if file.is_file() and file.stat().st_size == 0:
        raise PcavarsError(f"{file} is empty")
    return file


def format_suffix(path: PathLike) -> str:
    """Return the extension that names a file's format, in lower case: ``.pdb`` for ``1AKE.PDB.gz``."""
    file = Path(path)
    if file.suffix.lower() in _COMPRESSED_SUFFIXES:
        file = Path(file.stem)
    return file.suffix.lower()


def read_text(path: PathLike) -> DecodedText:
    """Read a whole text file of at most MAX_BYTES, whatever its compression, its encoding and its line ends."""
    with _open_as_text(path) as (stream, compressed):
        text = _read_within_limit(stream, path).replace("\r\r\n", "\n").replace("\r\n", "\n")
    lines = text.replace("\r", "\n").split("\n")
    first_lookalike = 0
    if not text.isascii():
        plain_lines = [line.translate(_LOOKALIKES) for line in lines]
        first_lookalike = _first_different_line(lines, plain_lines)
        lines = plain_lines
    lines[-1] = lines[-1].rstrip(_DOS_END_OF_FILE)
    return DecodedText(lines, stream.encoding, compressed, bare_returns="\r" in text, lookalikes=first_lookalike)


def stream_lines(path: PathLike) -> Iterator[str]:
    """Yield the lines of a text file of any size, each with its newline if it has one.

    Typographic spaces and minus signs become plain ones.
    """
    with _open_as_text(path, newline=None) as (stream, _):
        while line := stream.readline(_LONGEST_LINE):
            if line.isascii() and _DOS_END_OF_FILE not in line:
                yield _without_zero_bytes(line, path)
            else:
                yield line.translate(_LOOKALIKES)


def first_lines(path: PathLike) -> list[str]:
    """Read the lines at the start of a file, to tell its format. The last may be cut, and a binary file has none."""
    with _open_as_text(path, newline=None) as (stream, _):
        start = stream.read(_START_CHARACTERS)
    if "\0" in start:
        return []
    return start.translate(_LOOKALIKES).split("\n")


@contextmanager
def temporary_copy(lines: Iterator[str], name: str) -> Iterator[Path]:
    """Write lines to a temporary ASCII file of this name, for libraries that read nothing else, and yield its path."""
    with scratch_folder() as folder:
        copy = folder / name
        with copy.open("w", encoding="ascii", errors="replace") as file:
            file.writelines(line.rstrip("\n") + "\n" for line in lines)
        yield copy


def parse_numbers(words: Sequence[str], file: object, line: int, what: str = "a number") -> Floats:
    """Convert words to finite numbers, or raise an error that names the first bad one.

    The error says that `what` was expected in this `line` of this `file`.
    """
    try:
        values = np.array(words, dtype=float)
        if np.isfinite(values).all() and "_" not in "".join(words):
            return values
    except ValueError:
        pass
    bad_word = next(word for word in words if not is_number(word)).strip()
    message = f"expected {what}, found {excerpt(bad_word)}"
    if re.fullmatch(r"[-+]?\d+,\d+", bad_word):
        message += ". Write decimals with a point"
    raise error_at(file, line, message)


def is_number(word: str) -> bool:
    """Return whether the word is a finite number, without the underscores that Python alone allows."""
    try:
        return math.isfinite(float(word)) and "_" not in word
    except ValueError:
        return False


def is_count(word: str) -> bool:
    """Return whether the word is a whole number, not negative, that an index can hold."""
    return word.isascii() and word.isdigit() and len(word) <= _MOST_COUNT_DIGITS


def is_atom_count(word: str, earlier_count: int) -> bool:
    """Return whether the word is a possible count of a frame's atoms, and equals `earlier_count` unless that is 0."""
    return is_count(word) and 0 < int(word) <= MAX_ATOMS and earlier_count in (0, int(word))


def one_line(text: object) -> str:
    """Replace all but printable ASCII by "?", so that the user's text cannot end a comment or a record."""
    return _UNPRINTABLE.sub("?", str(text))


@contextmanager
def _open_as_text(path: PathLike, newline: str | None = "") -> Iterator[tuple[io.TextIOWrapper, bool]]:
    """Open a file in the encoding that it seems to have, and yield the stream and whether the file is compressed.

    `newline` is as in `open`. A failure to read, also inside the `with` block, becomes a PcavarsError.
    """
    try:
        with existing(path).open("rb") as raw:
            binary = _decompressed(raw)
            encoding = _detect_encoding(binary.peek(_START_BYTES)[:_START_BYTES])
            errors = "pcavars-latin-1" if encoding.startswith("utf-8") else "replace"
            yield io.TextIOWrapper(binary, encoding, errors, newline), binary is not raw
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise PcavarsError(f"cannot read {path}: {cause}") from error


def _decompressed(raw: io.BufferedReader) -> io.BufferedReader:
    """Return a stream that unpacks a gzip or bzip2 file, told by its first bytes. Any other is returned as it is."""
    magic = raw.peek(4)[:4]
    if magic.startswith(_GZIP_MAGIC):
        import gzip

        return cast(io.BufferedReader, gzip.GzipFile(fileobj=raw))
    if magic.startswith(_BZIP2_MAGIC) and magic[3:].isdigit():
        import bz2

        return cast(io.BufferedReader, bz2.BZ2File(raw))
    return raw


def _detect_encoding(start: bytes) -> str:
    """Name the encoding of a file from its first bytes: by a byte order mark or the zeros of UTF-16, else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if _looks_like_utf16(high_bytes=start[1::2], low_bytes=start[::2]):
        return "utf-16-le"
    if _looks_like_utf16(high_bytes=start[::2], low_bytes=start[1::2]):
        return "utf-16-be"
    return "utf-8"


def _looks_like_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    """Return whether these are the two halves of Latin letters in UTF-16: most high bytes are zero, and no low one."""
    if not high_bytes or not low_bytes:
        return False
    return high_bytes.count(0) > 0.8 * len(high_bytes) and all(low_bytes)


def _read_within_limit(stream: io.TextIOWrapper, path: PathLike) -> str:
    """Read all text from the stream of the file `path`. Raise if the file or its unpacked text exceeds MAX_BYTES."""
    if Path(path).stat().st_size > MAX_BYTES:
        raise _too_large_error(path)
    pieces = []
    size = 0
    while piece := stream.read(_CHARACTERS_AT_ONCE):
        size += len(piece)
        if size > MAX_BYTES:
            raise _too_large_error(path)
        pieces.append(_without_zero_bytes(piece, path))
    return "".join(pieces)


def _first_different_line(lines: list[str], other_lines: list[str]) -> int:
    """Return the number, from 1, of the first line in which two texts of equal length differ; 0 if they do not."""
    for number, (line, other_line) in enumerate(zip(lines, other_lines, strict=True), 1):
        if line != other_line:
            return number
    return 0


def _without_zero_bytes(text: str, path: PathLike) -> str:
    """Replace zero bytes in text from the file `path` by spaces. Raise if over 5% are zero, as in a binary file."""
    if text.count("\0") > len(text) // 20:  # a few are stray bytes, as in GROMACS's element column
        raise PcavarsError(f"{path}: expected text, found binary data. Is it the right file?")
    return text.replace("\0", " ")


def _too_large_error(path: PathLike) -> PcavarsError:
    """Make the error for a file that holds more text than is read whole."""
    return PcavarsError(f"{path} holds over {MAX_BYTES >> 20} MiB of text, the limit for this format. Keep fewer modes")
