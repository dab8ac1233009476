"""Gathering what is known about a model's frames: from a trajectory, or from what its folder recorded."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.base import RECORDED_OPTIONS
from pcavars.cv.frames.opening import open_runs_for
from pcavars.cv.loading import MODEL_FILE, load, source_file, training_projection
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.io.execution.local import LocalEngine
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.continuity import in_one_time_unit
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_FEATURE_BYTES = 512 << 20  # beyond this, the features of every n-th frame are kept


class Evidence(NamedTuple):
    """times (T,), `values` (T, k + 1) as from `project`, and frame `weights` (T,); None without any frames.

    features: for each run, every `stride`-th frame's features less the origin; None without a trajectory.
    """

    model: Model
    name: str
    lengths: Sequence[int] = ()
    times: Floats | None = None
    values: Floats | None = None
    weights: Floats | None = None
    time_unit: str = "ps"
    features: list[Floats] | None = None
    stride: int = 1

    @property
    def feature_weights(self) -> list[Floats] | None:
        """For each run, the weights of the frames that have `features`."""
        if self.weights is None:
            return None
        return [run[:: self.stride] for run in np.split(self.weights, np.cumsum(self.lengths)[:-1])]


def gather(source: Any, data: Data = None, options: ReadOptions | None = None) -> Evidence:
    """`source` is a Model, its folder, or a PCA or TICA that has run. Without `data`, its own frames are used."""
    recorded = _recorded(source)
    model = recorded.model
    if data is not None:
        given = _read(recorded, open_runs_for(projector_of(model), data, options or ReadOptions(), LocalEngine()))
        if _same_frames(given, recorded):
            return given._replace(weights=recorded.weights)
        if model.info.get("weighted"):
            warn("the model's weights belong to its own frames. These are others, and all count alike")
        return given
    paths = model.info.get("trajectories", [])
    # Without their weights, a biased run's frames would pass for the model's.
    lacks_weights = model.info.get("weighted") and recorded.weights is None
    if not paths or lacks_weights or not all(Path(path).is_file() for path in paths):
        return recorded
    try:
        settings = {name: model.info[name] for name in RECORDED_OPTIONS if name in model.info}
        options = ReadOptions(slice(*model.info["slice"]), **settings)
        with collected_warnings():  # the build gave them
            again = _read(recorded, open_runs_for(projector_of(model), paths, options, LocalEngine()))
        if recorded.values is None:
            return again
        if not _same_frames(again, recorded):
            raise PcavarsError("they have changed since it was built")
    except PcavarsError as error:
        warn(f"cannot use the model's own trajectories: {error}")
        return recorded
    return recorded._replace(features=again.features, stride=again.stride, lengths=again.lengths)


def _recorded(source: Any) -> Evidence:
    """What is known without reading a trajectory."""
    if isinstance(source, str | os.PathLike | Model):
        if isinstance(source, Model):
            evidence, place = Evidence(source, "model"), source.info.get("projection")
            table = None if place is None else training_projection(Path(place).with_name(MODEL_FILE))
        else:
            evidence, table = Evidence(load(source), str(source)), training_projection(source_file(source))
        model = evidence.model
        if table is None or not set(model.columns) <= set(table.names):
            return evidence
        values = table.values[:, table.slots(model.columns)]
        evidence = evidence._replace(times=table.times, values=values, weights=table.optional("weight"))
    else:
        results = source.results
        values = np.column_stack([results.projections, results.residuals])
        evidence = Evidence(results.model, "model", (), results.times, values, results.weights)
    info = evidence.model.info
    lengths = info.get("run_lengths", [])
    lengths = lengths if sum(lengths) == len(values) else [len(values)]
    return evidence._replace(lengths=lengths, time_unit=info.get("time_unit", "ps"))


def _same_frames(first: Evidence, second: Evidence) -> bool:
    """By their scores. The residual is left out, since a model may have been truncated."""
    if first.values is None or second.values is None or first.values.shape != second.values.shape:
        return False
    return bool(np.abs(first.values - second.values)[:, :-1].max() <= 1e-4 * np.abs(first.values).max())


def _read(evidence: Evidence, runs: list[Run]) -> Evidence:
    projector, engine = projector_of(evidence.model), LocalEngine()
    stride = -(-8 * evidence.model.space.size * sum(map(len, runs)) // _FEATURE_BYTES)

    def evaluate(frames: Snapshots) -> tuple[Floats, Floats, Floats]:
        offsets = projector.offsets(frames)
        return frames.times, projector.values_at(offsets), offsets

    times, values, features = [], [], []
    for run in in_one_time_unit(runs):
        kept, before = [], 0
        for chunk_times, chunk_values, offsets in engine.stream([run], evaluate):
            times.append(chunk_times)
            values.append(chunk_values)
            kept.append(offsets[-before % stride :: stride].copy())
            before += len(offsets)
        features.append(np.concatenate(kept))
    unit = "ps" if all(run.timed for run in runs) else "frames"
    lengths = [len(run) for run in runs]
    return Evidence(
        evidence.model,
        evidence.name,
        lengths,
        np.concatenate(times),
        np.concatenate(values),
        None,
        unit,
        features,
        stride,
    )
