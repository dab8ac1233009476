"""What the training projections say about each variable, for the defaults of a bias."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import LinearCV, scalar_names
from pcavars.geometry.basins import split_basins
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_LEAST_BASIN = 0.05  # of the frames
_LEAST_FRAMES = 20


class TrainingRange(NamedTuple):
    """The range of a variable, its standard deviation inside the narrowest basin, and where a run started."""

    low: float
    high: float
    basin: float
    start: float


def spread_of(values: Floats) -> TrainingRange:
    low, high = float(values.min()), float(values.max())
    if len(values) < _LEAST_FRAMES:  # too few to show a basin
        return TrainingRange(low, high, (high - low) / 10, float(values[0]))
    basins = split_basins(values, max(_LEAST_BASIN * len(values), _LEAST_FRAMES / 2))
    return TrainingRange(
        low, high, max(min(float(basin.std()) for basin in basins), (high - low) / 1000), float(values[0])
    )


def assumed_spreads(model: Model) -> dict[str, TrainingRange]:
    """For a model without training frames: three standard deviations each way, or from one structure to the other."""
    if "length" in model.info:
        return {model.labels[0]: spread_of(np.array([0.0, model.info["length"]]))}
    pairs = zip(model.labels, np.sqrt(np.maximum(model.score_variances, 0)).tolist(), strict=True)
    return {label: TrainingRange(-3 * sigma, 3 * sigma, sigma, 0.0) for label, sigma in pairs if sigma > 0}


def spreads_in(table: Colvar, variable: LinearCV) -> dict[str, TrainingRange]:
    """From the output of `pcavars project`, or from the COLVAR of one of our inputs."""
    labels = (*scalar_names(variable), "residual")
    columns = table.values[:, table.slots(labels if labels[0] in table.names else variable.columns)].T
    if not np.isfinite(columns[:-1]).all():
        raise PcavarsError(f"{table.file}: expected finite scores, found NaN or infinity")
    spreads = {label: spread_of(values) for label, values in zip(labels, columns, strict=True) if np.ptp(values) > 0}
    # A discriminant knows its states, also where its frames come from a biased run that blurs them.
    widths = variable.info.get("widths", ()) if isinstance(variable, Model) else ()
    for label, width in zip(labels[:-1], widths, strict=False):
        if spread := spreads.get(label):
            spreads[label] = spread._replace(basin=max(width, (spread.high - spread.low) / 1000))
    return spreads
