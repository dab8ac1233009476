"""Gathering what is known about a model's frames: from a trajectory, or from what its folder recorded."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.pool import Pool
from pcavars.cv.estimators.preparation import RECORDED_OPTIONS, common_time_unit
from pcavars.cv.frames.opening import open_runs_for
from pcavars.cv.frames.own_box import features_of
from pcavars.cv.loading import MODEL_FILE, load, source_file, training_projection
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.execution.local import LocalEngine
from pcavars.io.formats.structures.survey import survey
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.continuity import in_one_time_unit
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_FEATURE_BYTES = 512 << 20  # beyond this, the features of every n-th frame are kept
_SAME_SCORES = 1e-4  # of the largest value


class Evidence(NamedTuple):
    """A model, and what is known of the T frames by which it is judged.

    Attributes:
        model: The model, with k components of D features.
        name: What to call it: its folder, or "model".
        lengths: The number of frames in each run.
        times: The time of each frame (T,); None without any frames.
        values: The scores and then the residual of each frame (T, k + 1); None without any frames.
        weights: The weight of each frame (T,); None if all count alike.
        time_unit: The unit of the times, "ps" or "frames".
        features: For each run, every `stride`-th frame's features less the model's origin; None without a trajectory.
        stride: More than 1 where the features of all frames would take too much memory.
        run_names: For an ensemble or several systems, the name of each run's structure or system; else empty.
        structure_runs: The numbers of the runs that are structures or NMR models, and so have no order in time.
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
    run_names: Sequence[str] = ()
    structure_runs: Sequence[int] = ()

    @property
    def feature_weights(self) -> list[Floats] | None:
        """For each run, the weights of the frames that have `features`."""
        if self.weights is None:
            return None
        return [run[:: self.stride] for run in np.split(self.weights, np.cumsum(self.lengths)[:-1])]

    @property
    def simulated_systems(self) -> list[str]:
        """The names of the systems whose trajectories are among the runs; empty if the runs have no names."""
        structures = set(self.structure_runs)
        return list(dict.fromkeys(name for run, name in enumerate(self.run_names) if run not in structures))

    def without_structures(self) -> "Evidence":
        """Return the evidence of the runs that have an order in time. It has no frames if all are structures."""
        if not self.structure_runs:
            return self
        kept_runs = np.setdiff1d(np.arange(len(self.lengths)), self.structure_runs)
        if not len(kept_runs) or self.values is None or self.times is None:
            return Evidence(self.model, self.name)
        is_kept = np.isin(np.repeat(np.arange(len(self.lengths)), self.lengths), kept_runs)
        return self._replace(
            lengths=[self.lengths[run] for run in kept_runs],
            times=self.times[is_kept],
            values=self.values[is_kept],
            weights=None if self.weights is None else self.weights[is_kept],
            features=None if self.features is None else [self.features[run] for run in kept_runs],
            run_names=[self.run_names[run] for run in kept_runs],
            structure_runs=(),
        )


def gather_evidence(source: Any, data: Data = None, options: ReadOptions | None = None) -> Evidence:
    """Return a model with the frames by which to judge it: those of `data`, or else its own, as far as they are known.

    `source` is a Model, its folder, or an estimator that has run. `options` say how to read `data`.
    """
    recorded = _recorded_evidence(source)
    if data is None:
        return _with_training_features(recorded)
    runs = open_runs_for(projector_of(recorded.model), data, options or ReadOptions(), LocalEngine())
    given = _read_frames(recorded, runs)
    structure_runs = [number for number, run in enumerate(runs) if _has_no_time(run)]
    if structure_runs:
        names = [run.name if _has_no_time(run) else "the trajectories" for run in runs]
        given = given._replace(run_names=names, structure_runs=structure_runs)
    if _same_frames(given, recorded):
        if list(given.lengths) == list(recorded.lengths):
            given = given._replace(run_names=recorded.run_names, structure_runs=recorded.structure_runs)
        return given._replace(weights=recorded.weights)
    if recorded.model.info.get("weighted"):
        warn("the model's weights belong to its own frames. These are others, and all count alike")
    return given


def _with_training_features(recorded: Evidence) -> Evidence:
    """Read again the trajectories from which the model was built, and add their features to what was `recorded`.

    Nothing is added if they are unknown or gone; nor, with a warning, if they cannot be read or have changed.
    """
    info = recorded.model.info
    paths = info.get("trajectories", [])
    # Without their weights, a biased run's frames would pass for the model's.
    lacks_weights = info.get("weighted") and recorded.weights is None
    if not paths or lacks_weights or not all(Path(path).is_file() for path in paths):
        return recorded
    try:
        with collected_warnings():  # the build gave them
            read_again = _read_frames(recorded, _training_runs(recorded.model))
    except PcavarsError as error:
        warn(f"cannot use the model's own trajectories: {error}")
        return recorded
    if recorded.values is None:
        return _with_run_names(read_again)
    if not _same_frames(read_again, recorded):
        warn("cannot use the model's own trajectories: they have changed since it was built")
        return recorded
    return recorded._replace(features=read_again.features, stride=read_again.stride, lengths=read_again.lengths)


def _training_runs(model: Model) -> list[Run]:
    """Open the files from which a model was built, as its `info` has recorded them."""
    info = model.info
    paths = info["trajectories"]
    # Folders that do not say whether files were joined are from a release that never joined them.
    settings: dict[str, Any] = {"separate": True} | {name: info[name] for name in RECORDED_OPTIONS if name in info}
    options = ReadOptions(slice(*info["slice"]), **settings)
    if "topologies" not in info or not isinstance(model.space, Coordinates | Internal):
        return open_runs_for(projector_of(model), paths, options, LocalEngine())
    pairs = zip(paths, info["topologies"], strict=True)
    topologies = [os.path.normpath(Path(path).parent / topology) for path, topology in pairs]
    pool = Pool(paths, topologies, Topology(topologies[0]), options, LocalEngine(), info.get("chain"))
    if len(pool.match(model.space.selection.table["index"])):
        raise PcavarsError("they have changed since it was built")
    return pool.open(model.space)


def _has_no_time(run: Run) -> bool:
    """Tell whether a run is a single structure, or the models of an experiment."""
    structure = survey(run.name)
    return structure is not None and (structure.is_single or structure.is_experimental)


def _with_run_names(evidence: Evidence) -> Evidence:
    """Add what the model has recorded of its runs' structures and systems, if the evidence has those very runs."""
    info = evidence.model.info
    if "run_names" not in info or list(evidence.lengths) != info["run_lengths"]:
        return evidence
    return evidence._replace(run_names=info["run_names"], structure_runs=info["structure_runs"])


def _recorded_evidence(source: Any) -> Evidence:
    """Return what is known of a Model, a model folder or an estimator without reading a trajectory."""
    if isinstance(source, Model):
        evidence = Evidence(source, "model")
        projection_file = source.info.get("projection")
        if projection_file is not None:
            evidence = _with_stored_projection(evidence, Path(projection_file).with_name(MODEL_FILE))
    elif isinstance(source, str | os.PathLike):
        evidence = _with_stored_projection(Evidence(load(source), str(source)), source_file(source))
    else:
        results = source.results
        values = np.column_stack([results.projections, results.residuals])
        evidence = Evidence(results.model, "model", times=results.times, values=values, weights=results.weights)
    if evidence.values is None:
        return evidence
    info = evidence.model.info
    lengths = info.get("run_lengths", [])
    if sum(lengths) != len(evidence.values):
        lengths = [len(evidence.values)]
    return _with_run_names(evidence._replace(lengths=lengths, time_unit=info.get("time_unit", "ps")))


def _with_stored_projection(evidence: Evidence, model_file: Path) -> Evidence:
    """Add the times, scores and weights of the training projection beside `model_file`, if it is this model's."""
    columns = evidence.model.columns
    table = training_projection(model_file)
    if table is None or not set(columns) <= set(table.names):
        return evidence
    values = table.values[:, table.slots(columns)]
    return evidence._replace(times=table.times, values=values, weights=table.optional("weight"))


def _same_frames(first: Evidence, second: Evidence) -> bool:
    """Tell by their scores whether both hold the same frames. Residuals are left out: truncating changes them."""
    if first.values is None or second.values is None or first.values.shape != second.values.shape:
        return False
    score_differences = np.abs(first.values - second.values)[:, :-1]
    return bool(score_differences.max() <= _SAME_SCORES * np.abs(first.values).max())


def _read_frames(evidence: Evidence, runs: list[Run]) -> Evidence:
    """Read the frames of the runs, and return their times, scores and features, for the model of `evidence`."""
    model = evidence.model
    projector = projector_of(model)
    engine = LocalEngine()
    lengths = [len(run) for run in runs]
    stride = math.ceil(8 * model.space.size * sum(lengths) / _FEATURE_BYTES)

    def evaluate(frames: Snapshots) -> tuple[Floats, Floats, Floats]:
        """Return the times of some frames, their scores and residuals, and their features less the origin."""
        offsets = features_of(model.space, frames) - model.origin
        return frames.times, projector.values_at(offsets), offsets

    times = []
    values = []
    features = []
    for run in in_one_time_unit(runs):
        kept = []
        n_read = 0
        for chunk_times, chunk_values, offsets in engine.stream([run], evaluate):
            times.append(chunk_times)
            values.append(chunk_values)
            first_kept = -n_read % stride  # the stride runs on from the chunk before
            kept.append(offsets[first_kept::stride].copy())
            n_read += len(offsets)
        features.append(np.concatenate(kept))
    return Evidence(
        model,
        evidence.name,
        lengths=lengths,
        times=np.concatenate(times),
        values=np.concatenate(values),
        time_unit=common_time_unit(runs),
        features=features,
        stride=stride,
    )
