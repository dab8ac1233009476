"""An HTML page that needs no other file. All text is escaped here."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; }
body { max-width: 76rem; margin: auto; padding: 1rem 1.5rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.verdict { border-left: 5px solid #1f77b4; background: #f1f6fb; padding: .3rem 1.2rem; }
.verdict.bad { border-color: #c2410c; background: #fdf3ec; }
.verdict p:first-child { font-weight: 600; font-size: 1.1rem; }
.facts > * { flex: 1 1 24rem; }
.facts { display: flex; flex-wrap: wrap; gap: 1rem 4rem; align-items: start; margin-top: 1.5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #d8dee4; text-align: right; }
.about th, .about td { text-align: left; overflow-wrap: anywhere; max-width: 30rem; vertical-align: top; }
.about th { white-space: nowrap; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)); gap: 2rem; }
figure { margin: 0; } img { width: 100%; } figcaption { font-size: .9rem; color: #4a535e; margin-bottom: .4rem; }
"""


class Plot(NamedTuple):
    """A figure on a page, with its title and a caption that says how to read it."""

    title: str
    caption: str
    figure: Figure


def page(
    title: str,
    verdict: Sequence[str],
    facts: Iterable[tuple[str, str]],
    table: Sequence[Sequence[str]],
    notes: Sequence[str],
    sections: Mapping[str, Iterable[Plot]],
    is_bad: bool = False,
) -> str:
    """Lay out a page, and return its HTML.

    Args:
        title: The heading.
        verdict: Paragraphs in a box at the top.
        facts: The title and the text of each line that tells what was analysed, and how.
        table: The rows of the table of results, of which the first is its header.
        notes: Paragraphs under that table.
        sections: The plots under each heading. A section without plots is left out.
        is_bad: Whether the verdict's box gets the colour of a warning.
    """
    header, *rows = table
    verdict_class = "verdict bad" if is_bad else "verdict"
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        f'<div class="{verdict_class}">{_elements("p", verdict)}</div>',
        '<div class="facts"><table class="about">',
        *(f"<tr>{_elements('th', [name])}{_elements('td', [text])}</tr>" for name, text in facts),
        f"</table><div><table><tr>{_elements('th', header).replace('^2', '²')}</tr>",
        *(f"<tr>{_elements('td', row).replace('+-', '±')}</tr>" for row in rows),
        f"</table>{_elements('p', notes).replace('+-', '±')}</div></div>",
    ]
    for section, plots in sections.items():
        cells = [_figure(*plot) for plot in plots]
        if cells:
            parts += [f'<h2>{escape(section)}</h2><div class="plots">', *cells, "</div>"]
    return "\n".join([*parts, "</body></html>\n"])


def _figure(title: str, caption: str, figure: Figure) -> str:
    """Write a plot as HTML, with its picture embedded."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    text = f"<figcaption><b>{escape(title)}.</b> {escape(caption)}</figcaption>"
    return f'<figure>{text}<img alt="{escape(title)}" src="{source}"></figure>'


def _elements(tag: str, texts: Iterable[str]) -> str:
    """Escape each text, and put it into an HTML element with this tag."""
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
