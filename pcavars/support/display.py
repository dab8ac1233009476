"""How results show themselves in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import TypeAlias

# The cells of a table as text, row by row. The first row holds the titles of the columns.
TextTable: TypeAlias = Sequence[Sequence[str]]

_MOST_ROWS_SHOWN = 20


class Displayed(ABC):
    """Base of the public results. It gives them a repr of one line, and an HTML table for notebooks.

    A dataclass that derives from it needs `repr=False`, or else it writes a repr of its own.
    """

    @abstractmethod
    def _headline(self) -> str:
        """Say in a few words what this result holds, as in "2 states along phi, converged"."""

    @abstractmethod
    def _table(self) -> TextTable:
        """Give the table that a notebook shows."""

    def _notes(self) -> Sequence[str]:
        """Give the sentences that a notebook shows under the table, such as a verdict."""
        return ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"

    def _repr_html_(self) -> str:
        """Give the HTML that Jupyter shows for this result."""
        titles, *rows = self._table()
        parts = [f"<p><b>{type(self).__name__}</b>: {_as_html(self._headline())}</p>"]
        if rows:
            parts.append(_html_table(titles, rows[:_MOST_ROWS_SHOWN]))
        if len(rows) > _MOST_ROWS_SHOWN:
            parts.append(f"<p>These are the first {_MOST_ROWS_SHOWN} of {len(rows):,} rows.</p>")
        parts.extend(f"<p>{_as_html(note)}</p>" for note in self._notes())
        # The classes stop MathJax 2 and 3 from reading a user's "$...$" as a formula.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _html_table(titles: Sequence[str], rows: TextTable) -> str:
    """Write a table as HTML."""
    head = _html_row(titles, "th")
    body = "\n".join(_html_row(row, "td") for row in rows)
    return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Write one row of a table, with each cell in the element `tag`."""
    return "<tr>" + "".join(f"<{tag}>{_as_html(cell)}</{tag}>" for cell in cells) + "</tr>"


def _as_html(text: str) -> str:
    """Escape a text, which may hold the user's own names, and keep its line breaks."""
    return escape(text).replace("\n", "<br>")
