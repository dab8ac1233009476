"""Small tables with one row a component."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcavars.cv.estimators.lda import describe_separation
from pcavars.cv.model.model import Model
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing


def component_table(labels: Sequence[str], columns: Mapping[str, tuple[Floats | None, str]]) -> list[list[str]]:
    """A header and rows, from name: (values, format). A column without any value is left out."""
    cells = {
        name: [format(value, form) if np.isfinite(value) else "-" for value in values]
        for name, (values, form) in columns.items()
        if values is not None and np.isfinite(values).any()
    }
    return [["", *cells], *map(list, zip(labels, *cells.values(), strict=True))]


def table_lines(table: list[list[str]], most: int) -> list[str]:
    """Aligned text of the first rows; nothing for a table without columns."""
    widths = [max(map(len, column)) for column in zip(*table[: most + 1], strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table[: most + 1]]
    more = [f"... and {len(table) - 1 - most} more"] if len(table) > most + 1 else []
    return lines + more if len(widths) > 1 else []


def variance_unit(model: Model) -> str:
    """The square of the scores' unit; empty where they have none."""
    return {"nm": "nm^2", "nm u^1/2": "u nm^2"}.get(model.unit, "")


def eigenvalue_columns(model: Model) -> dict[str, tuple[Floats | None, str]]:
    """The columns that every table of a model starts with."""
    unit = variance_unit(model)
    return {
        "eigenvalue" + (f" ({unit})" if unit else ""): (model.eigenvalues, ".6g"),
        "explained": (model.explained_variance, ".1%"),
        "cumulative": (model.explained_variance.cumsum(), ".1%"),
        f"timescale ({model.info.get('time_unit', 'ps')})": (model.timescales, ".5g"),
    }


def method_lines(model: Model) -> list[str]:
    """What choosing features has cost, and how well a discriminant separates; the closest states first."""
    lines = []
    if "kept_shares" in model.info:
        shares = zip(model.labels, model.info["kept_shares"], strict=False)
        lost = listing(f"{1 - share:.2%} of the variance of {label}" for label, share in shares)
        lines.append(f"Kept {model.space.size} of {model.info['features_before']:,} features, which loses {lost}")
    pairs = sorted(model.info.get("separations", ()), key=lambda pair: pair["left_out"])
    lines += map(describe_separation, pairs[:6])
    if pairs:
        lines.append(f"The shrinkage is {model.info.get('shrinkage', 0):.2g}")
    return lines
