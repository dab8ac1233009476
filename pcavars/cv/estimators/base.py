"""What the methods share: the steps of a run, the choice of fewer features, and the results."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from pcavars.cv.estimators.choosing import MOST_SOLVED, choose_features, main_motions
from pcavars.cv.estimators.counts import require_feature_limit
from pcavars.cv.estimators.labelling import FrameStates
from pcavars.cv.estimators.moments import covariance_with
from pcavars.cv.estimators.preparation import CentredFeatures, ResourcePlan, load_features, read_options
from pcavars.cv.estimators.settings import DataSettings, changed_settings
from pcavars.cv.estimators.setup import TrainingSetup, set_up
from pcavars.cv.features.coordinates import with_origin_on_target
from pcavars.cv.features.requests import Contacts
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.spaces.base import ScalarSpace
from pcavars.energy.reweighting.frames import BiasWeights
from pcavars.geometry.jumps import describe_jumps
from pcavars.io.execution.choice import choose_engine
from pcavars.io.execution.engine import Engine
from pcavars.io.trajectory.origins import FrameOrigins, joined_origins
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats, Mask, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, collected_warnings, number_of, warn

_FRAMES_SHOWN = 10  # in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Results(Displayed):
    """What an estimator found on its T frames.

    Attributes:
        model: The collective variable.
        times: The time of each frame (T,) in ps, or its number where the files have no times.
        projections: The scores (T, k).
        residuals: Each frame's distance from the span of the components (T,).
        weights: Each frame's weight (T,), or None if the frames were not weighted.
    """

    model: Model
    times: Floats
    projections: Floats
    residuals: Floats
    weights: Floats | None
    _origins: FrameOrigins | None = None  # each frame's file and its number there; None where unknown
    _states: FrameStates | None = None

    def to_pandas(self) -> Any:
        """Return a pandas DataFrame with one row for each frame used.

        Its columns are `run` and `frame`, `time`, the scores under the model's labels, and `residual`; then `weight` if
        the frames were weighted, and `state` for `LDA`; and last `file`. Runs count from 0, and so do frames, among all
        those that their file, array or Universe holds.
        `state` is categorical, and NaN for a frame that is in no state.
        """
        import pandas as pd

        columns: dict[str, Any] = {}
        origins = self._origins
        if origins is not None:
            lengths = self.model.info["run_lengths"]
            columns["run"] = np.repeat(np.arange(len(lengths)), lengths)
            columns["frame"] = origins.frames
        columns |= self._measured_columns()
        if self._states is not None:
            columns["state"] = pd.Categorical.from_codes(self._states.numbers, self._states.names)
        if origins is not None:
            columns["file"] = pd.Categorical.from_codes(origins.file_numbers, origins.files)
        return pd.DataFrame(columns)

    def _measured_columns(self) -> dict[str, Floats]:
        """Return by name the frames' times, each score, the residuals, and the weights if there are any; all (T,)."""
        columns = {"time": self.times}
        columns.update(zip(self.model.labels, self.projections.T, strict=True))
        columns["residual"] = self.residuals
        if self.weights is not None:
            columns["weight"] = self.weights
        return columns

    def _headline(self) -> str:
        """Say how many scores of how many frames these are."""
        return f"{number_of(self.model.n_components, 'score')} of {number_of(len(self.times), 'frame')}"

    def _table(self) -> TextTable:
        """Return the times, scores, residuals and weights of the first frames as text, under a row of titles."""
        columns = self._measured_columns()
        table = [list(columns)]
        for row in range(min(len(self.times), _FRAMES_SHOWN)):
            table.append([f"{column[row]:.6g}" for column in columns.values()])
        return table

    def _notes(self) -> Sequence[str]:
        """Return a sentence on how to get all frames, if the table shows only the first."""
        if len(self.times) <= _FRAMES_SHOWN:
            return ()
        return (f"These are the first {_FRAMES_SHOWN} frames. to_pandas() gives all.",)


@dataclass(eq=False, repr=False)
class Estimator(Displayed, DataSettings):
    """The base of `PCA`, `TICA` and `LDA`. It runs the method on the data, and keeps the results."""

    _needs_continuity: ClassVar[bool] = False  # whether it matters which frame follows which
    _results: Results | None = field(default=None, init=False, repr=False)

    @names_arguments(BiasWeights, Contacts)
    def run(
        self,
        start: int | None = None,
        stop: int | None = None,
        step: int | None = None,
        frames: Sequence[int] | None = None,
        *,
        workers: int | None = None,
        memory: str | int | None = None,
        scratch: PathLike | None = None,
        client: Any = None,
        progress: bool = False,
    ) -> Self:
        """Read the frames, estimate the model, and return the estimator itself.

        Args:
            start: The first frame of each entry of the data, from 0.
            stop: The frame before which each entry ends.
            step: Use every n-th frame.
            frames: A list of frames, in place of those three.
            workers: The number of threads; by default one for each core, up to 16.
            memory: The memory budget, such as "4GB"; by default half of the machine's.
            scratch: The folder for frames that do not fit in the budget.
            client: A dask.distributed Client whose workers read the files.
            progress: Show a progress bar.
        """
        if frames is not None and (start, stop, step) != (None, None, None):
            raise PcavarsError("give either frames, or start, stop and step")
        engine = choose_engine(client, workers, memory, scratch, progress)
        choice = slice(start, stop, step) if frames is None else frames
        options = read_options(self, choice, by_walker=self._needs_continuity)
        setup = self._checked_setup(options, engine)
        features = load_features(self, setup, self._plan(setup, engine), options, engine)
        with closing(features.data):
            if self.max_features is None or self.max_features >= features.space.size:
                model = with_origin_on_target(self._estimate(features, engine))
            else:
                features, model = self._estimate_with_fewer_features(features, engine, self.max_features)
            self._results = self._project(model, features, setup)
        if self._needs_continuity:
            _warn_of_jumps(self._results.projections, features.data.lengths)
        return self

    @property
    def results(self) -> Results:
        """The model, with the time, scores, residual and weight of each frame used."""
        if self._results is None:
            raise PcavarsError("there are no results yet. Call run() first")
        return self._results

    @property
    def model(self) -> Model:
        """The collective variable that `run` found."""
        return self.results.model

    @property
    def projections(self) -> Floats:
        """The scores of the frames used, shape (T, k)."""
        return self.results.projections

    @property
    def components(self) -> Floats:
        """The vectors of the model, shape (k, D)."""
        return self.model.components

    @property
    def eigenvalues(self) -> Floats:
        """The eigenvalues of the model, shape (k,)."""
        return self.model.eigenvalues

    def transform(self, data: Data, *, box: Any = None) -> Floats:
        """Return the scores (T, k) of other frames, made whole and fitted in the same way."""
        return self.model.transform(data, box=box)

    def to_pandas(self) -> Any:
        """Return the projections as a pandas DataFrame with one row for each frame, as `Results.to_pandas` does."""
        return self.results.to_pandas()

    @abstractmethod
    def _plan(self, setup: TrainingSetup, engine: Engine) -> ResourcePlan:
        """Refuse what cannot work before the frames are read, and return what the method needs beside them."""

    @abstractmethod
    def _estimate(self, features: CentredFeatures, engine: Engine) -> Model:
        """Return the model that this method finds in the centred features of all frames."""

    def _frame_states(self) -> FrameStates | None:
        """Return the state of each frame in use, or None for a method that knows no states."""
        return None

    def _checked_setup(self, options: ReadOptions, engine: Engine) -> TrainingSetup:
        """Choose the features and open the runs. Raise if `max_features` cannot apply, or there is only one frame."""
        setup = set_up(self, options, engine)
        if self.max_features is not None:
            require_feature_limit(self.max_features, setup.space)
            setup = setup._replace(most_solved=max(MOST_SOLVED, self.max_features))
        if setup.n_frames < 2:
            raise PcavarsError(
                f"{setup.runs[0].name} gives 1 frame, and a variance needs 2. For one structure, see 'pcavars modes'"
            )
        return setup

    def _project(self, model: Model, features: CentredFeatures, setup: TrainingSetup) -> Results:
        """Project the frames from which the model was made on it, and return their scores with what else is known."""
        data = features.data
        projector = projector_of(model)
        shift = features.mean - model.origin
        values = data.stack(lambda rows: projector.values_at(rows + shift))
        return Results(
            model,
            times=data.times,
            projections=values[:, :-1],
            residuals=values[:, -1],
            weights=None if self.weights is None else data.weights,
            _origins=joined_origins([run.origins() for run in setup.runs]),
            _states=self._frame_states(),
        )

    def _estimate_with_fewer_features(
        self, features: CentredFeatures, engine: Engine, most: int
    ) -> tuple[CentredFeatures, Model]:
        """Choose at most `most` features that best carry the method's scores, and return them with their model.

        The other features are dropped from the data, in place.
        """
        space = features.space
        assert isinstance(space, ScalarSpace)  # _checked_setup has refused all others
        data = features.data
        varies = ~features.is_constant(features.variances)
        with collected_warnings():  # the method runs again, and warns then
            full, coefficients = self._estimate_on_all_features(features, engine, varies)
        choice = choose_features(data, coefficients, features.variances * varies, space.sources, most)
        kept = choice.features
        score_covariances = covariance_with(data, coefficients)[:, kept]
        data.replace(lambda rows: rows[:, kept], len(kept))

        info = features.info | {"features_before": space.size, "kept_shares": choice.shares.tolist()}
        if "separations" in full.info:
            info["separations"] = full.info["separations"]
        chosen = features._replace(
            space=space.subset(choice.sources),
            mean=features.mean[kept],
            variances=features.variances[kept],
            masses=features.masses[kept],
            info=info,
        )
        return chosen, self._estimate_on_chosen_features(chosen, engine, full, score_covariances)

    def _estimate_on_all_features(
        self, features: CentredFeatures, engine: Engine, varies: Mask
    ) -> tuple[Model, Floats]:
        """Return the model by which features are chosen, and the coefficients (k, D) that give its scores from them.

        If they are too many to solve, a pilot run of the method sees only the main motions of those that are marked in
        `varies` (D,).
        """
        data = features.data
        if data.width <= MOST_SOLVED:
            model = self._estimate(features, engine)
            return model, model.components
        basis = main_motions(data, features.variances, varies)
        motions = data.stack(lambda rows: rows @ basis.T)
        runs = np.split(motions, np.cumsum(data.lengths)[:-1])
        settings = vars(DataSettings(runs, weights=data.weights)) | self._pilot_settings()
        model = replace(self, **settings).run().model
        return model, model.components @ basis

    def _estimate_on_chosen_features(
        self, features: CentredFeatures, engine: Engine, full: Model, score_covariances: Floats
    ) -> Model:
        """Return the model of the K features that were chosen. By default the method simply runs on them.

        `full` is the model by which they were chosen, and `score_covariances` (k, K) the covariance of its scores with
        them.
        """
        return self._estimate(features, engine)

    def _pilot_settings(self) -> dict[str, Any]:
        """Return the method's own settings that must change for a pilot run on bare arrays of the same frames."""
        return {}

    def _headline(self) -> str:
        """Say that the estimator has not run yet, or how many components it found from how much data."""
        if self._results is None:
            return "not run yet"
        components = number_of(self.model.n_components, "component")
        features = number_of(self.model.space.size, "feature")
        return f"{components} of {features}, from {number_of(len(self.projections), 'frame')}"

    def _table(self) -> TextTable:
        """Return a table of the settings that the user chose; or after a run, of the components that it found."""
        if self._results is None:
            return [("setting", "value"), *changed_settings(self).items()]
        return self.model._table()  # noqa: SLF001

    def _notes(self) -> Sequence[str]:
        """Return a sentence on what to do next, and after a run also those on the model's units."""
        if self._results is None:
            return ("Call run() to read the frames and estimate the model.",)
        return (*self.model._notes(), "to_pandas() gives the scores of each frame.")  # noqa: SLF001


def _warn_of_jumps(scores: Floats, lengths: Sequence[int]) -> None:
    """Warn if the scores (T, k) jump inside one of the runs, which have these `lengths`."""
    jumps = describe_jumps(scores, lengths)
    if jumps:
        warn(f"{jumps}. Lagged pairs across them shorten the timescales: give each replica's own, continuous run")
