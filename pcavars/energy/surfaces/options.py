"""Checking what the user asks of a surface's grid: its bins, its range, and the widths of a kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcavars.support.errors import PcavarsError, listing, require_positive

_MOST_POINTS = 4_000_000


def as_bins(bins: Any, names: Sequence[str]) -> list[int] | None:
    """Return the number of bins along each of the CVs `names`, from one number or one for each; None for None."""
    if bins is None:
        return None
    counts = np.ravel(bins)
    if len(counts) == 1:
        counts = np.repeat(counts, len(names))
    are_whole = len(counts) == len(names) and counts.dtype.kind == "i"
    if not are_whole or counts.min() < 2 or np.prod(counts, dtype=float) > _MOST_POINTS:
        raise PcavarsError(
            f"expected 2 or more bins for each of {listing(names)}, and at most {_MOST_POINTS:,} in all; found {bins}"
        )
    return counts.tolist()


def as_spans(spans: Any, names: Sequence[str]) -> list[list[float]] | None:
    """Return the [low, high] along each of the CVs `names`, from pairs or from a flat list; None for None."""
    if spans is None:
        return None
    ends = np.ravel(np.asarray(spans, float))
    if len(ends) != 2 * len(names) or not np.isfinite(ends).all() or (ends[::2] >= ends[1::2]).any():
        raise PcavarsError(f"expected a low end and then a high one for each of {listing(names)}, found {spans}")
    return ends.reshape(-1, 2).tolist()


def as_widths(smooth: Any, names: Sequence[str]) -> list[float] | None:
    """Return the width of a Gaussian kernel along each of the CVs `names`, from one width or one for each.

    True gives an empty list, which stands for the usual widths. False and None give None, for no smoothing.
    """
    if smooth is True:
        return []
    if smooth is None or smooth is False:
        return None
    widths = np.ravel(np.asarray(smooth, float))
    if len(widths) not in (1, len(names)) or not (np.isfinite(widths) & (widths > 0)).all():
        raise PcavarsError(
            f"expected one positive width to smooth by, or one for each of {listing(names)}; found {smooth}"
        )
    require_positive(smooth=widths.max())
    return np.broadcast_to(widths, len(names)).tolist()
