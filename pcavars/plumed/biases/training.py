"""What the training projections say about each variable, for the defaults of a bias."""

from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import LinearCV, projector_of, scalar_names
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import stretches
from pcavars.plumed.biases.widths import MOST_WIDTHS_IN_RANGE, Sampling, WidthSource, basin_width, plain_width
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_WIDEST_BASIN = 0.15  # nm of RMSD along one score: three times that of the closed adenylate kinase in beads
_GROWING_BIASES = ("metad.bias", "opes.bias")  # how the names of their columns end, in the output of our inputs


class TrainingRange(NamedTuple):
    """How one variable is distributed in the training frames, in its own unit.

    Attributes:
        low: Its smallest value.
        high: Its largest value.
        basin: Its standard deviation inside the narrowest basin.
        start: Its value in the first frame.
        source: Where `basin` comes from.
        plain_basin: What earlier releases took for `basin`, heeding neither the order of the frames nor their weights.
    """

    low: float
    high: float
    basin: float
    start: float
    source: WidthSource
    plain_basin: float

    def summary(self, label: str) -> str:
        """Return the sentence by which an input states this range. A continuation looks for these very words."""
        return f"{label}: range {self.low:.4g} to {self.high:.4g}, spread inside a basin {self.basin:.4g}."


def training_range_of(values: Floats, sampling: Sampling | None = None) -> TrainingRange:
    """Return the range and the basin width of a variable, from its `values` (frames,) in the training data.

    Without their `sampling`, the values are taken to fluctuate inside basins.
    """
    plain = plain_width(values)
    width = plain if sampling is None else basin_width(values, sampling)
    low, high, start = float(values.min()), float(values.max()), float(values[0])
    return TrainingRange(low, high, width.value, start, width.source, plain.value)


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
        label: TrainingRange(-3 * deviation, 3 * deviation, deviation, 0.0, WidthSource.VARIANCE, deviation)
        for label, deviation in zip(model.labels, deviations, strict=True)
        if deviation > 0
    }


def spreads_in(table: Colvar, variable: LinearCV, is_own: bool) -> dict[str, TrainingRange]:
    """Return the range of each score of `variable` and of its residual, by label. Constant ones are left out.

    Args:
        table: The output of `pcavars project`, or the COLVAR of one of our inputs.
        variable: The CV whose values the table holds.
        is_own: Whether its rows are the frames that `variable` was built from.
    """
    labels = (*scalar_names(variable), "residual")
    column_names = labels if labels[0] in table.names else variable.columns
    columns = table.values[:, table.slots(column_names)].T
    if not np.isfinite(columns[:-1]).all():
        raise PcavarsError(f"{table.file}: expected finite scores, found NaN or infinity")
    sampling = _sampling_of(table, variable if is_own and isinstance(variable, Model) else None)
    spreads = {}
    for label, values, widest in zip(labels[:-1], columns[:-1], _widest_basins(variable), strict=True):
        if np.ptp(values) > 0:
            spreads[label] = training_range_of(values, sampling._replace(widest_basin=widest))
    if np.ptp(columns[-1]) > 0:  # the residual's wall is as soft as all its values allow
        spreads["residual"] = training_range_of(columns[-1])
    if not isinstance(variable, Model):
        return spreads
    # A discriminant knows its states, also where its frames come from a biased run that blurs them.
    for label, state_width in zip(labels[:-1], variable.info.get("widths", ()), strict=False):
        if label in spreads:
            spread = spreads[label]
            width = max(state_width, (spread.high - spread.low) / MOST_WIDTHS_IN_RANGE)
            spreads[label] = spread._replace(basin=width, source=WidthSource.STATES, plain_basin=width)
    return spreads


def _widest_basins(variable: LinearCV) -> Floats:
    """Return the change (k,) in each score that moves its atoms as far as a basin allows; else infinity."""
    projector = projector_of(variable)
    if not isinstance(projector.atomic, Coordinates) or projector.argument_names:
        return np.full(len(projector.labels), np.inf)
    n_atoms = projector.coefficients.shape[1] / 3
    return _WIDEST_BASIN * np.sqrt(n_atoms) * np.linalg.norm(projector.coefficients, axis=1)


def _sampling_of(table: Colvar, model: Model | None) -> Sampling:
    """Return the runs and the weights of a table's rows. `model` is the one whose own training frames they are."""
    weights = table.optional("weight")
    if weights is not None:
        if not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
            raise PcavarsError(
                f"{table.file}: expected finite weights that are not negative, and not all zero; found "
                f"{weights.min():g} to {weights.max():g}. Mend or remove the column 'weight'"
            )
        weights = weights / weights.max()
    is_biased = any(name.endswith(_GROWING_BIASES) for name in table.names)
    return Sampling(_runs_of(table, model), weights, is_biased)


def _runs_of(table: Colvar, model: Model | None) -> list[Ints]:
    """Return the rows of each run in a table: as the `model` records them, or else as its walkers and times show."""
    lengths = [] if model is None else model.info.get("run_lengths", [])
    runs: list[Ints]
    if model is not None and sum(lengths) == len(table.values):
        runs = np.split(np.arange(len(table.values)), np.cumsum(lengths)[:-1])
        structures = set(model.info.get("structure_runs", ()))
        runs = [rows for number, rows in enumerate(runs) if number not in structures]
    elif table.times is None:
        runs = table.walkers()
    else:
        runs = [rows[stretch] for rows in table.walkers() for stretch in stretches(table.times[rows])]
    return [rows for rows in runs if len(rows) > 1]
