"""What `pick` returns, and the same as the table picked.csv."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcavars.cv.diagnostics.tables import table_lines
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import number_of

if TYPE_CHECKING:
    import pandas

TABLE_FILE = "picked.csv"
_PATH_COLUMNS = ("structure", "file", "input")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would compute a cell that begins so


@dataclass(frozen=True, eq=False, repr=False)
class PickedFrames(Displayed):
    """The frames that `pick` chose, with one row for each.

    Attributes:
        columns: The entries of each column, by its title. `structure` is the name of the written file, `file` the
            trajectory, `frame` the number from 0 in that file, and `time` is in ps. The frame's values follow. Last
            come `at` for points; `input` and `restraint_kT` for windows; or `population` for clusters.
        n_candidates: How many frames they were chosen from.
        folder: Where the structures and picked.csv were written, or None if nothing was.
        notes: Sentences on how the frames were chosen, and on what was assumed.
    """

    columns: Mapping[str, Sequence[Any]]
    n_candidates: int
    folder: Path | None
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.columns["frame"])

    @property
    def structures(self) -> list[Path]:
        """The paths of the written structures, in the order of the rows; none if nothing was written."""
        if self.folder is None:
            return []
        return [self.folder / name for name in self.columns["structure"]]

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of picked.csv as a DataFrame."""
        import pandas

        return pandas.DataFrame(dict(self.columns))

    def to_dict(self) -> dict[str, Any]:
        """Return what --json prints. Under "picked" it has a dictionary for each row."""
        return {
            "folder": None if self.folder is None else str(self.folder),
            "n_candidates": self.n_candidates,
            "picked": [dict(zip(self.columns, row, strict=True)) for row in zip(*self.columns.values(), strict=True)],
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        lines = table_lines([list(row) for row in self._table()], len(self))
        return "\n".join([*lines, "", f"Picked {self._headline()}.", *self.notes])

    def _headline(self) -> str:
        """Say how many frames were picked, and where they are."""
        headline = f"{number_of(len(self), 'structure')} from {number_of(self.n_candidates, 'frame')}"
        if self.folder is None:
            return headline
        return f"{headline}, listed in {self.folder / TABLE_FILE}"

    def _table(self) -> TextTable:
        """Give the rows as text, with short numbers. Times keep their digits, since they identify a frame."""
        columns = []
        for title, entries in self.columns.items():
            digits = 10 if title == "time" else 4
            columns.append([title, *(_as_text(entry, digits) for entry in entries)])
        return list(zip(*columns, strict=True))

    def _notes(self) -> Sequence[str]:
        """Give the sentences on how the frames were chosen."""
        return self.notes


def csv_text(entries_by_title: Mapping[str, Sequence[Any]]) -> str:
    """Write the columns of picked.csv as its text, in which no name of the user's is a formula to a spreadsheet."""
    columns = []
    for title, entries in entries_by_title.items():
        guard = "./" if title in _PATH_COLUMNS else "'"  # a path still leads to its file
        cells = [_guarded(entry, guard) if isinstance(entry, str) else _as_text(entry, 10) for entry in entries]
        columns.append([_guarded(title, "'"), *cells])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue()


def _guarded(text: str, guard: str) -> str:
    """Put `guard` before a text that a spreadsheet would take for a formula."""
    if text.startswith(_FORMULA_STARTS):
        return guard + text
    return text


def _as_text(entry: Any, digits: int) -> str:
    """Write an entry of the table; a real number with so many significant digits."""
    if isinstance(entry, float):
        return f"{entry:.{digits}g}"
    return str(entry)
