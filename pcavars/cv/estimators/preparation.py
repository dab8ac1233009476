"""Reading the frames of an estimator, and turning them into weighted, fitted and centred features."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.common_atoms import residues_in_words
from pcavars.cv.estimators.moments import centre
from pcavars.cv.estimators.settings import DataSettings
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.features.coordinates import fit_frames, read_structure
from pcavars.cv.features.core import with_core_fit
from pcavars.cv.frames.own_box import features_of
from pcavars.cv.spaces.base import ScalarSpace, Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.energy.reweighting.frames import frame_weights
from pcavars.geometry.internal import typical_step
from pcavars.io.execution.engine import Dataset, Engine
from pcavars.io.execution.resources import INTERPRETER_BYTES, size_text
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.continuity import in_one_time_unit
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError
from pcavars.support.items import as_list

# What `info` keeps of how the trajectories were read, so that they can be read again.
RECORDED_OPTIONS = (
    "length_units",
    "match",
    "timestep",
    "format",
    "keep_repeats",
    "by_walker",
    "separate",
    "file_states",
)
_SINGLE_PRECISION = 3e-7  # relative noise of stored coordinates, with a margin
_DOUBLE_PRECISION = 1e-14  # relative noise of a feature from which its mean was subtracted


class ResourcePlan(NamedTuple):
    """What a method needs beside the frames.

    Attributes:
        working_bytes: The memory that must stay free for it.
        longest_lag: Frames up to this many apart must be kept together, to be paired.
    """

    working_bytes: int
    longest_lag: int = 0


class CentredFeatures(NamedTuple):
    """The D features of all frames, less their mean: what a method estimates its model from.

    Attributes:
        data: One row of centred features for each frame, with the frames' weights and times.
        space: What turns a frame into features.
        mean: The weighted mean (D,) that was subtracted.
        variances: The variance of each feature (D,).
        masses: The masses (D,) that weight the features.
        noise: The variance that the rounding of stored coordinates can give.
        info: What the model will record of the data.
    """

    data: Dataset
    space: Space
    mean: Floats
    variances: Floats
    masses: Floats
    noise: float
    info: dict[str, Any]

    def is_constant(self, variances: Floats) -> Mask:
        """Tell which features (D,), if they have these `variances` (D,), vary by no more than rounding."""
        return variances <= self.noise + (_DOUBLE_PRECISION * self.mean) ** 2


def score_bytes(n_frames: int, n_components: int) -> int:
    """Return an estimate of the memory that the scores of all frames take, with the few other numbers of each frame."""
    return 32 * n_frames * (n_components + 3)


def read_options(settings: DataSettings, frames: slice | Sequence[int], by_walker: bool) -> ReadOptions:
    """Return how to read these `frames` of the settings' data. `by_walker` parts the walkers of one table into runs."""
    return ReadOptions(
        frames,
        box=settings.box,
        length_units=settings.length_units,
        match=settings.match,
        timestep=settings.timestep,
        format=settings.format,
        keep_repeats=settings.keep_repeats,
        by_walker=by_walker,
        separate=settings.separate,
    )


def load_features(
    settings: DataSettings, setup: TrainingSetup, plan: ResourcePlan, options: ReadOptions, engine: Engine
) -> CentredFeatures:
    """Read all frames, weight and fit them, and return their centred features. The caller must close their `data`.

    Raise if the method's `plan` does not fit in the engine's memory, or if all frames are the same.
    """
    _require_memory(setup, plan, engine)
    weighing = None
    if settings.weights is not None:
        weighing = frame_weights(settings.weights, setup.runs, setup.judge(engine))
    runs = in_one_time_unit(setup.runs)
    space = setup.space
    target = setup.target
    if isinstance(space, Coordinates):
        if target is None and settings.target is not None:
            target = read_structure(settings.target, space, options)
        data = _load_positions(space, runs, plan, engine)
    else:
        data = engine.load(runs, partial(features_of, space), space.size, plan.working_bytes, plan.longest_lag)
    try:
        info = _data_info(settings, setup.runs, options, data) | dict(setup.info)
        if weighing is not None:
            data.weights = weighing.weights
            if weighing.rule:
                info["weighing"] = weighing.rule
        first_row = data.first_row()
        noise = 0.0
        if len(space.selection):
            noise = (_SINGLE_PRECISION * np.abs(first_row).max()) ** 2
        if isinstance(space, Coordinates):
            info["typical_step"] = typical_step(first_row.reshape(-1, 3))
            if settings.fit_core:
                space = with_core_fit(data, space)
                info["core"] = residues_in_words(space.selection.table, space.fit_weights > 0)
            space = fit_frames(data, space, target)
        mean, variances = centre(data)
        features = CentredFeatures(data, space, mean, variances, setup.masses, noise, info)
        _require_motion(features, runs)
    except BaseException:
        data.close()
        raise
    return features


def _require_memory(setup: TrainingSetup, plan: ResourcePlan, engine: Engine) -> None:
    """Raise if the program and the method need more memory than the engine's budget, even with the frames on disk."""
    needed = INTERPRETER_BYTES + plan.working_bytes
    if needed > engine.budget:
        raise PcavarsError(
            f"{setup.n_frames} frames of {setup.space.size} features need about {size_text(needed)} "
            f"of memory even with the frames on disk, {size_text(INTERPRETER_BYTES)} of it for the program itself, "
            f"and the budget is {size_text(engine.budget)}. Raise --memory, or ask for fewer atoms or components"
        )


def _load_positions(space: Coordinates, runs: list[Run], plan: ResourcePlan, engine: Engine) -> Dataset:
    """Read the whole, unfitted positions of the space's N atoms in the runs, as one row of 3N numbers a frame."""
    width = 3 * len(space.selection)

    def as_rows(frames: Snapshots) -> Floats:
        """Make the molecules of some frames whole, and return each frame's positions as one row."""
        return space.whole(frames).reshape(-1, width)

    return engine.load(runs, as_rows, width, plan.working_bytes, plan.longest_lag)


def _data_info(settings: DataSettings, runs: list[Run], options: ReadOptions, data: Dataset) -> dict[str, Any]:
    """Return what a model's `info` records of its data: the runs, and for a slice of files how to read them again."""
    info: dict[str, Any] = {
        "run_lengths": data.lengths,
        "weighted": settings.weights is not None,
        "time_unit": common_time_unit(runs),
    }
    entries = as_list(settings.data)
    are_files = all(isinstance(entry, str | os.PathLike) for entry in entries)
    if not are_files or not isinstance(options.frames, slice):
        return info
    info["trajectories"] = [os.path.abspath(entry) for entry in entries]
    if settings.chain is not None:
        info["chain"] = settings.chain
    info["slice"] = _slice_as_json(options.frames)
    for name in RECORDED_OPTIONS:
        value = getattr(options, name)
        if value or name in ("length_units", "separate"):
            info[name] = value
    return info


def common_time_unit(runs: list[Run]) -> str:
    """Return the unit in which the times of these runs are pooled: "ps" if all have such times, and else "frames"."""
    if all(run.timed for run in runs):
        return "ps"
    return "frames"


def _slice_as_json(frames: slice) -> list[int | None]:
    """Return a slice's start, stop and step, each as a plain int or None."""
    return [None if bound is None else int(bound) for bound in (frames.start, frames.stop, frames.step)]


def _require_motion(features: CentredFeatures, runs: list[Run]) -> None:
    """Raise if the frames differ by no more than rounding, or than the resolution of the runs' files."""
    resolution = max((run.reader.resolution for run in runs if run.reader), default=0.0)
    is_below_resolution = features.variances.mean() < (resolution / 2) ** 2
    if not is_below_resolution and not features.is_constant(features.variances).all():
        return
    sameness = f"all {len(features.data)} frames are the same"
    if features.space.is_fitted:
        sameness += ", at most rotated and shifted"
    elif isinstance(features.space, ScalarSpace):
        sameness += " in these features"
    raise PcavarsError(f"the variance is zero: {sameness}. There is no motion to find")
