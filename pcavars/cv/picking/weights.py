"""The weights with which frames are clustered, and what is said where a biased run has none."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.picking.candidates import Candidates
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.frames import FrameWeights, frame_weights, require_valid_weights, warn_if_few_effective
from pcavars.energy.reweighting.notes import WEIGHT_COLUMN
from pcavars.energy.reweighting.series import SETTLING
from pcavars.energy.reweighting.sources import SourceRun
from pcavars.energy.reweighting.stated import stated_frames, states_its_weighing
from pcavars.io.formats.tables.colvar import Colvar, table_fields
from pcavars.io.timeline import setbacks
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError, listing, warn

_LOG_WEIGHT_COLUMNS = ("logweight", "logweights")
_UNWEIGHTED = "All frames count equally."


def cluster_weights(
    candidates: Candidates, given: Any, weighted_files: list[str], has_start: bool
) -> tuple[Floats, str]:
    """Return the weights (T,) of the candidates, and sentences on where they come from.

    Args:
        candidates: The frames. Unless weights are given, those that their table states count.
        given: A `BiasWeights`, numbers, or None.
        weighted_files: Trajectories that are known to need weights, since the model was built with some for them.
        has_start: Whether the user chose the first frame. If not, a run whose bias grew loses its first fifth.
    """
    if given is not None:
        found = frame_weights(given, candidates.runs, candidates.judge)
        require_valid_weights(found.weights[candidates.places])
        settled = found.weights if has_start else _settled_weights(found)
        rule = f"Weights: {found.rule or 'as given'}"
        return _with_note_on_dropped(settled[candidates.places], found.weights[candidates.places], rule)
    table = candidates.table
    if candidates.source is not None and candidates.source_rows is not None and states_its_weighing(table):
        column = table.settings["weights"]
        settled = _weights_as_in_fes(candidates.source, has_start)[candidates.source_rows[candidates.places]]
        rule = f"Weights: the column {column} of {table.file}"
        return _with_note_on_dropped(settled, _stated_weights(candidates, column), rule)
    usual = [name for name in (WEIGHT_COLUMN, *_LOG_WEIGHT_COLUMNS) if name in table.names]
    name = table.settings.get("weights") or next(iter(usual), None)
    if name is not None:
        return _stated_weights(candidates, name), f"Weights: the column {name} of {table.file}"
    return np.ones(len(candidates)), _note_on_equal_weights(candidates, weighted_files)


def _settled_weights(found: FrameWeights) -> Floats:
    """Return the weights (T,) with none in the first fifth of a growing bias. Each repeat counts by what it keeps."""
    weighing = found.weighing
    if weighing is None or found.rows is None or found.run_numbers is None or not weighing.has_growing_bias:
        return found.weights
    is_kept = found.rows >= 0
    for number, run in enumerate(weighing.runs):
        own = np.flatnonzero(is_kept & (found.run_numbers == number))
        is_kept[own] = ~_is_early(run)[found.rows[own]]
    weights = np.zeros(len(is_kept))
    for group in weighing.groups:
        own = np.flatnonzero(is_kept & np.isin(found.run_numbers, group))
        if found.weights[own].any():
            weights[own] = found.weights[own] / found.weights[own].mean()
    return weights


def _is_early(run: SourceRun) -> Mask:
    """Tell for each row of a run's table whether it is in the first fifth, or in that of a further run in the file.

    Such a run starts where the clock does, with a bias that is as in the first row.
    """
    n_rows = len(run.table.values)
    starts = setbacks(run.table.times) + 1 if run.table.times is not None else np.zeros(0, np.int64)
    walls = [id(energy) for energies in run.confinements.values() for energy in energies]
    biases = [energy for energy in run.energies if id(energy) not in walls]
    fresh_starts = [start for start in starts if any(energy[start] == energy[0] for energy in biases)]
    is_early = np.zeros(n_rows, bool)
    for start, stop in pairwise([0, *fresh_starts, n_rows]):
        is_early[start : start + int(SETTLING * (stop - start))] = True
    return is_early


def _weights_as_in_fes(table: Colvar, keeps_all: bool) -> Floats:
    """Return the weight that `fes` gives each row of a table that states its weighing; zero for one that it drops."""
    frames = stated_frames([table], ReweightingRequest(), 0 if keeps_all else None)
    weights = np.zeros(len(table.values))
    for series in frames.series:
        _, rows = frames.weighing.runs[series.run].locate(series.rows)
        weights[rows] = series.weights
    return weights


def _with_note_on_dropped(settled: Floats, unsettled: Floats, rule: str) -> tuple[Floats, str]:
    """Return the `settled` weights (T,), and their `rule` with a sentence on the frames that lost their weight."""
    early = f"the first {SETTLING:.0%} of each run with a growing bias"
    if not settled.any():
        raise PcavarsError(f"all chosen frames lie in {early}, which is dropped. Pass --start 0 to use them")
    n_dropped = np.count_nonzero((settled == 0) & (unsettled > 0))
    if n_dropped:
        rule += f"\nDropped {early}, {n_dropped:,} of {len(settled):,} frames; --start changes that."
    return settled, rule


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
