"""The weights with which frames are clustered, and what is said where a biased run has none."""

from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.picking.candidates import Candidates
from pcavars.energy.records.columns import bias_components
from pcavars.energy.reweighting.frames import frame_weights, require_valid_weights, warn_if_few_effective
from pcavars.energy.reweighting.notes import WEIGHT_COLUMN
from pcavars.io.formats.tables.colvar import table_fields
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, warn

_LOG_WEIGHT_COLUMNS = ("logweight", "logweights")
_UNWEIGHTED = "All frames count equally."


def cluster_weights(candidates: Candidates, given: Any, weighted_files: list[str]) -> tuple[Floats, str]:
    """Return the weights (T,) of the candidates, and sentences on where they come from.

    Args:
        candidates: The frames. Unless weights are given, those that their table states count.
        given: A `BiasWeights`, numbers, or None.
        weighted_files: Trajectories that are known to need weights, since the model was built with some for them.
    """
    if given is not None:
        found = frame_weights(given, candidates.runs, candidates.judge)
        weights = found.weights[candidates.places]
        require_valid_weights(weights)
        return weights, f"Weights: {found.rule or 'as given'}"
    table = candidates.table
    usual = [name for name in (WEIGHT_COLUMN, *_LOG_WEIGHT_COLUMNS) if name in table.names]
    name = table.settings.get("weights") or next(iter(usual), None)
    if name is not None:
        return _stated_weights(candidates, name), f"Weights: the column {name} of {table.file}"
    return np.ones(len(candidates)), _note_on_equal_weights(candidates, weighted_files)


def _stated_weights(candidates: Candidates, name: str) -> Floats:
    """Return the weights (T,) in the column of this name, which holds them or their logarithms."""
    weights = candidates.table.column(name)
    if name in _LOG_WEIGHT_COLUMNS:
        weights = np.exp(weights - weights.max())
    try:
        require_valid_weights(weights)
    except PcavarsError as error:
        raise PcavarsError(f"{candidates.table.file}, column {name}: {error}. Mend it, or pass --reweight") from None
    weights = weights / weights.max()
    warn_if_few_effective(float(weights.sum() ** 2 / (weights @ weights)), len(weights))
    return weights


def _note_on_equal_weights(candidates: Candidates, weighted_files: list[str]) -> str:
    """Return the sentences on frames that have no weights. Warn if they are plainly those of a biased run."""
    consequence = "the populations are those of the biased run"
    biases = bias_components(candidates.table.names)
    if biases:
        warn(
            f"{candidates.table.file} shows the bias {listing(biases)}, and its frames are clustered without weights, "
            f"so {consequence}. To undo the bias, give that file to --reweight too"
        )
        return _UNWEIGHTED
    files = [Path(file) for run in candidates.runs for file in run.origins().files if Path(file).is_file()]
    known = {Path(file).resolve() for file in weighted_files}
    reweighted = [file for file in files if file.resolve() in known]
    if reweighted:
        warn(
            f"{candidates.table.file} was built from {reweighted[0]} with weights, and its frames are clustered "
            f"without any, so {consequence}. Pass --reweight with the run's COLVAR file"
        )
        return _UNWEIGHTED
    for folder in dict.fromkeys(file.parent for file in files):
        for colvar in sorted(folder.glob("*COLVAR*")):
            if _shows_bias(colvar):
                return f"{_UNWEIGHTED} But {colvar} is of a biased run: if these are its frames, pass --reweight."
    return _UNWEIGHTED


def _shows_bias(file: Path) -> bool:
    """Tell whether a file is a table with the column of a bias."""
    try:
        return file.is_file() and bool(bias_components(table_fields(file)))
    except (PcavarsError, OSError):  # empty, or not ours to read
        return False
