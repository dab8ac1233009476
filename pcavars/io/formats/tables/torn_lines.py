"""The pieces of lines that a killed PLUMED leaves in its tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.io.formats.text import stream_lines

_HEADER = b"#! FIELDS"


def torn_spans(path: Path) -> list[tuple[int, int]]:
    """Find the pieces of rows that a killed run has left in a table, and return the offset and length of each in bytes.

    Such a piece is at the file's end, before the header of a restart, or on a line of its own.
    """
    return [(offset, len(torn)) for offset, _, torn in _scan_lines(path) if torn.strip()]


def blank_spans(path: Path, spans: Sequence[tuple[int, int]]) -> None:
    """Overwrite spans of a file, each an offset and a length in bytes, with spaces.

    This is done in place, since a job that is still running would lose all its later rows to a new file.
    """
    with path.open("r+b") as file:
        for offset, length in spans:
            file.seek(offset)
            file.write(b" " * length)


def count_rows(path: Path) -> int:
    """Count the whole rows of a table. A file that is not there has none."""
    if not path.is_file() or not path.stat().st_size:
        return 0
    if path.suffix == ".gz":
        return sum(bool(line.partition("#")[0].strip()) for line in stream_lines(path))
    return sum(bool(line.partition(b"#")[0].strip()) for _, line, torn in _scan_lines(path) if not torn)


def _scan_lines(path: Path) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield for each line of a table its offset, its bytes, and those at its start that belong to no whole row."""
    offset = 0
    n_columns = 0
    with path.open("rb") as file:
        for line in file:
            before_header, header, fields = line.rpartition(_HEADER)
            if not line.endswith(b"\n"):
                torn = line
            elif header:
                torn = before_header
                n_columns = len(fields.split())
            elif len(line.partition(b"#")[0].split()) in (0, n_columns) and b"\0" not in line:
                torn = b""
            else:
                torn = line[:-1]
            yield offset, line, torn
            offset += len(line)
