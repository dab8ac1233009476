"""Gathering what is known about a model's frames: from a trajectory, or from what its folder recorded."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.core.snapshots import Snapshots
from pcavars.loading import load, source_file, training_projection
from pcavars.model.model import Model
from pcavars.model.variable import projector_of
from pcavars.support.aliases import Data, Floats
from pcavars.support.errors import PcavarsError, warn
from pcavars.trajectory.local import LocalEngine
from pcavars.trajectory.opening import open_runs_for
from pcavars.trajectory.runs import Run
from pcavars.trajectory.sources import ReadOptions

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


def gather(source: Any, data: Data = None, options: ReadOptions | None = None) -> Evidence:
    """`source` is a Model, its folder, or a PCA or TICA that has run. Without `data`, its own frames are used."""
    if isinstance(source, str | os.PathLike):
        evidence = Evidence(load(source), str(source))
        table = training_projection(source_file(source)) if data is None else None
        if table is not None:
            values = table.values[:, table.slots(evidence.model.columns)]
            evidence = evidence._replace(times=table.times, values=values, weights=table.optional("weight"))
    elif isinstance(source, Model):
        evidence = Evidence(source, "model")
    else:
        results = source.results
        values = np.column_stack([results.projections, results.residuals])
        evidence = Evidence(results.model, "model", (), results.times, values, results.weights)
    model, info = evidence.model, evidence.model.info
    if data is not None:
        return _read(
            Evidence(model, evidence.name),
            open_runs_for(projector_of(model), data, options or ReadOptions(), LocalEngine()),
        )
    if evidence.values is not None:
        count, lengths = len(evidence.values), info.get("run_lengths", [])
        evidence = evidence._replace(
            lengths=lengths if sum(lengths) == count else [count], time_unit=info.get("time_unit", "ps")
        )
    paths = info.get("trajectories", [])
    if not paths or not all(Path(path).is_file() for path in paths):
        return evidence
    try:
        recorded = ReadOptions(slice(*info["slice"]), length_units=info["length_units"], match=info["match"])
        again = _read(evidence, open_runs_for(projector_of(model), paths, recorded, LocalEngine()))
        assert again.values is not None
        if evidence.values is None:
            return again
        if (
            again.values.shape != evidence.values.shape
            or np.abs(again.values - evidence.values).max() > 1e-4 * np.abs(again.values).max()
        ):
            raise PcavarsError("they have changed since it was built")
    except PcavarsError as error:
        warn(f"cannot use the model's own trajectories: {error}")
        return evidence
    return evidence._replace(features=again.features, stride=again.stride)


def _read(evidence: Evidence, runs: list[Run]) -> Evidence:
    projector, engine = projector_of(evidence.model), LocalEngine()
    stride = -(-8 * evidence.model.space.size * sum(map(len, runs)) // _FEATURE_BYTES)

    def evaluate(frames: Snapshots) -> tuple[Floats, Floats, Floats]:
        offsets = projector.offsets(frames)
        return frames.times, projector.values_at(offsets), offsets

    times, values, features = [], [], []
    for run in runs:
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
