"""The pieces of lines that a killed PLUMED leaves in its tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.io.formats.text import stream_lines

_HEADER = b"#! FIELDS"


def torn_spans(path: Path) -> list[tuple[int, int]]:
    """Find the place and length of each piece: at the end, before the header of a restart, or on a line of its own."""
    return [(start, len(torn)) for start, _, torn in _lines(path) if torn.strip()]


def blank_spans(path: Path, spans: Sequence[tuple[int, int]]) -> None:
    """Overwrite them in place, since a job that is still running would lose all its later rows to a new file."""
    with path.open("r+b") as file:
        for start, length in spans:
            file.seek(start)
            file.write(b" " * length)


def count_rows(path: Path) -> int:
    """Count the whole rows of a table. A file that is not there has none."""
    if not path.is_file() or not path.stat().st_size:
        return 0
    if path.suffix == ".gz":
        return sum(bool(line.partition("#")[0].strip()) for line in stream_lines(path))
    return sum(bool(line.partition(b"#")[0].strip()) for _, line, torn in _lines(path) if not torn)


def _lines(path: Path) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each line's place, its bytes, and those at its start that belong to no whole row."""
    start, width = 0, 0
    with path.open("rb") as file:
        for line in file:
            before, header, fields = line.rpartition(_HEADER)
            if not line.endswith(b"\n"):
                torn = line
            elif header:
                torn, width = before, len(fields.split())
            else:
                is_whole = len(line.partition(b"#")[0].split()) in (0, width) and b"\0" not in line
                torn = b"" if is_whole else line[:-1]
            yield start, line, torn
            start += len(line)
