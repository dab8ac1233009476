"""Small tables with one row a component."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcavars.cv.estimators.validation import describe_separation
from pcavars.cv.model.model import Model
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing

_MOST_PAIRS_DESCRIBED = 6


def component_table(labels: Sequence[str], columns: Mapping[str, tuple[Floats | None, str]]) -> list[list[str]]:
    """Return a table of texts: a row of titles, then one row for each component, which starts with its label.

    `columns` maps each title to the components' values and their format, such as ".3f". A column without any finite
    value is left out, and a single missing value shows as "-".
    """
    titles = [""]
    rows = [[label] for label in labels]
    for title, (values, number_format) in columns.items():
        if values is None or not np.isfinite(values).any():
            continue
        titles.append(title)
        for row, value in zip(rows, values, strict=True):
            row.append(format(value, number_format) if np.isfinite(value) else "-")
    return [titles, *rows]


def table_lines(table: list[list[str]], most: int) -> list[str]:
    """Return a table's titles and its first `most` rows as aligned lines; none if it has only a column of labels."""
    shown = table[: most + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    if len(widths) <= 1:
        return []
    lines = []
    for row in shown:
        lines.append("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    if len(table) > len(shown):
        lines.append(f"... and {len(table) - len(shown)} more")
    return lines


def variance_unit(model: Model) -> str:
    """Return the unit of the variances of a model's scores, or an empty text where they have none."""
    return {"nm": "nm^2", "nm u^1/2": "u nm^2"}.get(model.unit, "")


def eigenvalue_columns(model: Model) -> dict[str, tuple[Floats | None, str]]:
    """Return the columns that every table of a model starts with: for each title, the values (k,) and their format."""
    eigenvalue_title = "eigenvalue"
    if variance_unit(model):
        eigenvalue_title += f" ({variance_unit(model)})"
    time_unit = model.info.get("time_unit", "ps")
    return {
        eigenvalue_title: (model.eigenvalues, ".6g"),
        "explained": (model.explained_variance, ".1%"),
        "cumulative": (model.explained_variance.cumsum(), ".1%"),
        f"timescale ({time_unit})": (model.timescales, ".5g"),
    }


def method_lines(model: Model) -> list[str]:
    """Return sentences on what choosing features has cost, and on how well a discriminant separates its states.

    The closest states come first. The sentences have no full stop, and there are none where neither applies.
    """
    lines = []
    if "kept_shares" in model.info:
        shares = zip(model.labels, model.info["kept_shares"], strict=False)
        lost = listing(f"{1 - share:.2%} of the variance of {label}" for label, share in shares)
        lines.append(f"Kept {model.space.size} of {model.info['features_before']:,} features, which loses {lost}")
    pairs = sorted(model.info.get("separations", ()), key=lambda pair: pair["left_out"])
    if pairs:
        lines.extend(describe_separation(pair) for pair in pairs[:_MOST_PAIRS_DESCRIBED])
        lines.append(f"The shrinkage is {model.info.get('shrinkage', 0):.2g}")
    return lines
