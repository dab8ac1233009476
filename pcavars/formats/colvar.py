"""PLUMED's COLVAR tables, and the same columns as CSV or .npy."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.formats.text import first_lines, is_number, parse_numbers, stream_lines
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, listing, warn
from pcavars.support.output import Content

_FIELDS = re.compile(r"\s*#!\s*FIELDS\s", re.IGNORECASE)
_BOUND = re.compile(r"\s*#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
_MULTIPLE_OF_PI = re.compile(r"([-+]?)(\d+\.?\d*)?\*?pi", re.IGNORECASE)
_ROWS_AT_ONCE = 4096


class Colvar(NamedTuple):
    """`values` (T, columns), and `periods` (columns,), zero for a column that is not periodic."""

    file: str
    names: tuple[str, ...]
    values: Floats
    periods: Floats

    def slots(self, names: Sequence[str]) -> list[int]:
        missing = [name for name in names if name not in self.names]
        if missing:
            raise PcavarsError(f"{self.file} has no column {listing(missing)}; it has {listing(self.names, 20)}")
        return [self.names.index(name) for name in names]

    def optional(self, name: str) -> Floats | None:
        return self.values[:, self.names.index(name)] if name in self.names else None

    @property
    def times(self) -> Floats | None:
        return self.optional("time")


def is_colvar(path: PathLike) -> bool:
    return any(_FIELDS.match(line) for line in first_lines(path))


def read_colvar(path: PathLike) -> Colvar:
    """Read a table, through restarts. Rows that a restart computed again and a last line cut short are dropped."""
    names: tuple[str, ...] = ()
    order: list[int] = []
    bounds: dict[tuple[str, str], float] = {}
    sections: list[list[Floats]] = []
    pending: list[tuple[int, str]] = []

    def flush(last: bool) -> None:
        if last and pending and _is_cut(pending, len(names)):
            warn(f"{path}, line {pending.pop()[0]}: dropped a line that was cut short")
        if pending:
            sections[-1].append(_rows(pending, len(names), path)[:, order])
            pending.clear()

    for number, line in enumerate(stream_lines(path), 1):
        if "#" in line:
            line, _, comment = line.partition("#")
            if header := _FIELDS.match("#" + comment):
                if line.strip() and names:
                    warn(f"{path}, line {number}: dropped a line that was cut short before a restart")
                flush(last=not line.strip())
                fields = tuple(comment[header.end() - 1 :].split())
                names = names or fields
                order = _column_order(names, fields, path, number)
                sections.append([])
                continue
            if bound := _BOUND.match("#" + comment):
                bounds[bound[1], bound[2]] = _bound(bound[3], path, number)
        if line.strip() and names:
            if len(pending) >= _ROWS_AT_ONCE:
                flush(last=False)
            pending.append((number, line))
        elif line.strip() and is_number(line.split()[0]) and is_number(line.split()[-1]):
            raise error_at(path, number, "found numbers before any '#! FIELDS time name ...' line. Add that line")
    flush(last=True)
    runs = [np.concatenate(section) for section in sections if section]
    if not runs:
        raise PcavarsError(f"{path}: expected a '#! FIELDS time ...' line and rows of numbers, found no rows")
    periods = [bounds.get(("max", name), math.nan) - bounds.get(("min", name), math.nan) for name in names]
    return Colvar(str(path), names, _joined(runs, names, path), np.abs(np.nan_to_num(periods)))


def format_colvar(names: Sequence[str], blocks: Iterable[Floats], csv: bool = False) -> Iterator[str]:
    """A header, and blocks of rows (T, columns) with ten significant digits."""
    yield ",".join(names) + "\n" if csv else f"#! FIELDS {' '.join(names)}\n"
    template = ("," if csv else " ").join(["%.10g"] * len(names)) + "\n"
    for block in blocks:
        for start in range(0, len(block), _ROWS_AT_ONCE):
            rows = block[start : start + _ROWS_AT_ONCE]
            yield (template * len(rows)) % tuple(rows.ravel().tolist())


def table_content(path: Path, names: Sequence[str], blocks: Iterable[Floats]) -> Content:
    """A table in the format that the path's extension asks for: .npy, .csv, else COLVAR."""
    if path.suffix.lower() != ".npy":
        return format_colvar(names, blocks, csv=path.suffix.lower() == ".csv")

    def save(file: Path) -> None:
        with file.open("wb") as stream:
            np.save(stream, np.concatenate(list(blocks)))

    return save


def _column_order(names: tuple[str, ...], fields: tuple[str, ...], path: PathLike, number: int) -> list[int]:
    if not fields or sorted(fields) != sorted(names):
        raise error_at(
            path,
            number,
            f"expected the columns {listing(names)}, found {listing(fields) or 'none'}. Split the file here",
        )
    return list(range(len(names))) if fields == names else [fields.index(name) for name in names]


def _is_cut(rows: list[tuple[int, str]], width: int) -> bool:
    """Whether the last row lacks columns, or ends inside a number that the rows before it write in full."""
    words = rows[-1][1].split()
    if len(words) != width or rows[-1][1].endswith("\n"):
        return len(words) < width
    decimals = [len(line.split()[-1].partition(".")[2]) for _, line in rows[-20:]]
    if not is_number(words[-1]):
        return "n" not in words[-1].lower()  # nan and inf are whole words
    return len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]


def _rows(lines: list[tuple[int, str]], width: int, path: PathLike) -> Floats:
    try:
        rows = np.loadtxt([line for _, line in lines], ndmin=2, comments=None)
        if rows.shape == (len(lines), width):
            return rows
    except ValueError:
        pass
    for number, line in lines:
        words = line.split()
        if len(words) != width:
            raise error_at(path, number, f"expected {width} columns, found {len(words)}. Mend or delete the line")
        parse_numbers([word for word in words if word.lower().lstrip("+-") not in ("nan", "inf")], path, number)
    return np.array([line.split() for _, line in lines], dtype=float)


def _joined(runs: list[Floats], names: tuple[str, ...], path: PathLike) -> Floats:
    """Join the sections between restarts. A restart from a checkpoint replaces the rows written after it."""
    if len(runs) == 1:
        return runs[0]
    joined, dropped = runs[0], 0
    for run in runs[1:]:
        # A clock that goes back to its start is a new run, not a checkpoint: keep both.
        if "time" in names and run[0, time := names.index("time")] > joined[0, time]:
            stale = int(np.argmin(np.append(joined[::-1, time] >= run[0, time], False)))
            joined, dropped = joined[: len(joined) - stale], dropped + stale
        joined = np.concatenate([joined, run])
    rows = f", and dropped {dropped} row(s) whose times the restart repeats" if dropped else ""
    warn(f"{path}: read through {len(runs) - 1} repeated header(s){rows}")
    return joined


def _bound(word: str, path: PathLike, number: int) -> float:
    if multiple := _MULTIPLE_OF_PI.fullmatch(word):
        return float(multiple[1] + (multiple[2] or "1")) * math.pi
    if not is_number(word):
        raise error_at(path, number, f"expected a number or a multiple of pi as the bound, found {excerpt(word)}")
    return float(word)
