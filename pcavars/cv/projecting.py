"""The table that `pcavars project` writes: each frame's time and scores, and if asked its features and its weight."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcavars.cv.frames.opening import time_unit_of
from pcavars.cv.model.table_fingerprints import fingerprint_settings
from pcavars.cv.model.variable import LinearCV
from pcavars.cv.spaces.base import ScalarSpace
from pcavars.cv.spaces.projector import Projector
from pcavars.io.execution.engine import Engine
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.origins import joined_origins, origin_comments
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

if TYPE_CHECKING:
    from pcavars.energy.reweighting.frames import BiasWeights


class ProjectedTable(NamedTuple):
    """The values of T frames, with all that goes into the header of their COLVAR file.

    Attributes:
        names: The names of the columns.
        values: (T, columns) the numbers.
        time_unit: The unit of the first column, as `time_unit_of` names it.
        settings: The '#! SET' lines: the ends of periodic columns, what is known of the weights, and of which CV it is.
        comments: Lines that describe the features, and trace the rows to their files; none in a plain table.
        remarks: Sentences for the user on how the weights were found.
    """

    names: tuple[str, ...]
    values: Floats
    time_unit: str
    settings: dict[str, str]
    comments: list[str]
    remarks: list[str]


def printed_space(projector: Projector) -> ScalarSpace:
    """Return the space whose features can be printed beside a projector's values. Raise if those are coordinates."""
    space = projector.atomic or projector.arguments
    if not isinstance(space, ScalarSpace):
        raise PcavarsError(
            "--features prints distances, angles, contacts or columns, and this CV is made of the atoms' positions. "
            "Build a second model of the features that you want, and project on that"
        )
    return space


def project_runs(
    variable: LinearCV,
    projector: Projector,
    runs: list[Run],
    engine: Engine,
    features: ScalarSpace | None = None,
    weights: "BiasWeights | None" = None,
    has_start: bool = False,
) -> ProjectedTable:
    """Compute the table of the runs' frames for a CV, with its `projector`.

    Its columns are the time and the projector's values; then the `features`, if a space is given; and then, under
    `weights`, those that `stated_columns` gives, of which the weight is the last. A plain table of one file has no
    header but its names. Any other says which CV it is of. `has_start` tells that the user chose the first frame.
    """
    names: tuple[str, ...] = ("time", *projector.columns)
    settings: dict[str, str] = {}
    comments: list[str] = []
    remarks: list[str] = []
    if features is not None:
        names += tuple(features.printed_names)
        settings |= _period_settings(features, runs[0])
        comments += _feature_comments(features)

    last_columns: dict[str, Floats] = {}
    if weights is not None:  # before the frames are read, since this may be refused
        last_columns, weight_settings, rule = _weight_columns(projector, runs, engine, weights, has_start)
        settings |= weight_settings
        remarks.append(f"Weights: {rule}")

    values = np.concatenate(list(engine.stream(runs, partial(_values_of, projector, features))))
    if last_columns:
        values = np.column_stack([values, *last_columns.values()])
    origins = joined_origins([run.origins() for run in runs])
    if len(origins.files) > 1 or weights is not None or features is not None:
        comments += origin_comments(origins)
        settings |= fingerprint_settings(variable)
    return ProjectedTable((*names, *last_columns), values, time_unit_of(runs), settings, comments, remarks)


def _values_of(projector: Projector, features: ScalarSpace | None, frames: Snapshots) -> Floats:
    """Return a row for each frame, with its time, the projector's values, and the printed values of any features."""
    columns = [frames.times, projector.values(frames)]
    if features is not None:
        columns.append(features.printed_values(frames))
    return np.column_stack(columns)


def _period_settings(features: ScalarSpace, run: Run) -> dict[str, str]:
    """Return the ends of the periodic features as '#! SET' lines. A column keeps those of the `run`'s table."""
    settings = {}
    for number in np.flatnonzero(features.printed_periods):
        ends = ("-pi", "pi")
        if run.table is not None and features.argument_names:
            domain = run.table.domain(features.argument_names[number])
            if domain is not None:
                ends = (f"{domain[0]:.10g}", f"{domain[1]:.10g}")
        name = features.printed_names[number]
        settings[f"min_{name}"], settings[f"max_{name}"] = ends
    return settings


def _feature_comments(features: ScalarSpace) -> list[str]:
    """Say in a line for each printed feature what it is, as in "angle1: phi of ALA 2"."""
    first_features = np.unique(features.sources, return_index=True)[1]
    descriptions = features.descriptions
    comments = []
    for name, feature in zip(features.printed_names, first_features, strict=True):
        # An angle enters the model as its sine and then its cosine. No line break of a user's text may end the comment.
        words = descriptions[feature].removeprefix("sin ").split()
        comments.append(f"{name}: {' '.join(words)}")
    return comments


def _weight_columns(
    projector: Projector, runs: Sequence[Run], engine: Engine, weights: "BiasWeights", has_start: bool
) -> tuple[dict[str, Floats], dict[str, str], str]:
    """Reweight the runs' frames.

    Returns:
        The columns and the '#! SET' lines of `stated_columns`, and the rule of the weights in words.
    """
    from pcavars.energy.reweighting.frames import frame_weights
    from pcavars.energy.reweighting.stated import stated_columns
    from pcavars.io.trajectory.agreement import ValueJudge

    found = frame_weights(weights, runs, ValueJudge(projector.offsets, engine))
    assert found.weighing is not None
    assert found.run_numbers is not None
    assert found.rows is not None
    trajectory_numbers = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    columns, settings = stated_columns(
        found.weighing, found.weights, found.run_numbers, found.rows, trajectory_numbers, has_start
    )
    return columns, settings, found.rule
