"""What the training projections say about each variable, for the defaults of a bias."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import LinearCV, scalar_names
from pcavars.geometry.basins import split_basins
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_LEAST_BASIN_SHARE = 0.05  # of the frames
_LEAST_FRAMES = 20  # fewer are too few to show a basin
_MOST_WIDTHS_IN_RANGE = 1000  # no basin counts as narrower than the range divided by this


class TrainingRange(NamedTuple):
    """How one variable is distributed in the training frames, in its own unit.

    Attributes:
        low: Its smallest value.
        high: Its largest value.
        basin: Its standard deviation inside the narrowest basin.
        start: Its value in the first frame.
    """

    low: float
    high: float
    basin: float
    start: float


def training_range_of(values: Floats) -> TrainingRange:
    """Return the range and the basin width of a variable, from its `values` (frames,) in the training data."""
    low = float(values.min())
    high = float(values.max())
    start = float(values[0])
    if len(values) < _LEAST_FRAMES:
        return TrainingRange(low, high, (high - low) / 10, start)
    least_frames_in_basin = max(_LEAST_BASIN_SHARE * len(values), _LEAST_FRAMES / 2)
    basins = split_basins(values, least_frames_in_basin)
    narrowest = min(float(basin.std()) for basin in basins)
    return TrainingRange(low, high, max(narrowest, (high - low) / _MOST_WIDTHS_IN_RANGE), start)


def assumed_training_ranges(model: Model) -> dict[str, TrainingRange]:
    """Return a range for each score of a model that has no training frames, by label.

    A direction between two structures ranges from one to the other. Any other score ranges three standard deviations
    each way, and is left out if it has no variance.
    """
    if "length" in model.info:
        both_structures = np.array([0.0, model.info["length"]])
        return {model.labels[0]: training_range_of(both_structures)}
    deviations = np.sqrt(np.maximum(model.score_variances, 0)).tolist()
    return {
        label: TrainingRange(low=-3 * deviation, high=3 * deviation, basin=deviation, start=0.0)
        for label, deviation in zip(model.labels, deviations, strict=True)
        if deviation > 0
    }


def spreads_in(table: Colvar, variable: LinearCV) -> dict[str, TrainingRange]:
    """Return the range of each score of `variable` and of its residual, by label. Constant ones are left out.

    Args:
        table: The output of `pcavars project`, or the COLVAR of one of our inputs.
        variable: The CV whose values the table holds.
    """
    labels = (*scalar_names(variable), "residual")
    column_names = labels if labels[0] in table.names else variable.columns
    columns = table.values[:, table.slots(column_names)].T
    if not np.isfinite(columns[:-1]).all():
        raise PcavarsError(f"{table.file}: expected finite scores, found NaN or infinity")
    spreads = {
        label: training_range_of(values) for label, values in zip(labels, columns, strict=True) if np.ptp(values) > 0
    }
    if not isinstance(variable, Model):
        return spreads
    # A discriminant knows its states, also where its frames come from a biased run that blurs them.
    for label, state_width in zip(labels[:-1], variable.info.get("widths", ()), strict=False):
        if label in spreads:
            spread = spreads[label]
            least_width = (spread.high - spread.low) / _MOST_WIDTHS_IN_RANGE
            spreads[label] = spread._replace(basin=max(state_width, least_width))
    return spreads
