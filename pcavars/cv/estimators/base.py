"""What the methods share: from the user's data to centred features, and from a Model to results."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pcavars.cv.estimators.choosing import MOST_SOLVED, choose_features, main_motions
from pcavars.cv.estimators.moments import centre, covariance_with
from pcavars.cv.estimators.settings import DataSettings
from pcavars.cv.estimators.setup import TrainingSetup, set_up
from pcavars.cv.features.coordinates import fit_frames, read_structure, settled
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.spaces import Space
from pcavars.energy.reweighting.frames import frame_weights
from pcavars.geometry.internal import typical_step
from pcavars.geometry.jumps import describe_jumps
from pcavars.io.execution.choice import choose_engine
from pcavars.io.execution.engine import Dataset, Engine
from pcavars.io.execution.resources import INTERPRETER_BYTES, size_text
from pcavars.io.trajectory.continuity import in_one_time_unit
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats, Mask, PathLike
from pcavars.support.errors import PcavarsError, collected_warnings, warn
from pcavars.support.items import as_list

# What `info` keeps of how the trajectories were read, so that they can be read again.
RECORDED_OPTIONS = ("length_units", "match", "timestep", "format", "keep_repeats", "by_walker")
_SINGLE_PRECISION = 3e-7  # relative noise of stored coordinates, with a margin


class Prepared(NamedTuple):
    """Features less their `mean` (D,), with `variances` and `masses` (D,). Variances below `noise` are rounding."""

    data: Dataset
    space: Space
    mean: Floats
    variances: Floats
    masses: Floats
    noise: float
    info: dict[str, Any]

    def is_constant(self, variances: Floats) -> Mask:
        """Which features (D,) vary by no more than rounding."""
        return variances <= self.noise + (1e-14 * self.mean) ** 2


@dataclass(frozen=True, eq=False)
class Results:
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


@dataclass(eq=False)
class Estimator(DataSettings, ABC):
    """The base of `PCA`, `TICA` and `LDA`. It runs the method on the data, and keeps the results."""

    _needs_continuity: ClassVar[bool] = False  # whether it matters which frame follows which
    _results: Results | None = field(default=None, init=False, repr=False)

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
        """Read the frames and estimate the model. Returns the estimator itself.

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
        with self._prepared(slice(start, stop, step) if frames is None else frames, engine) as prepared:
            if self.max_features is None or self.max_features >= prepared.space.size:
                model = settled(self._estimate(prepared, engine))
            else:
                prepared, model = self._with_fewer_features(prepared, engine, self.max_features)
            shift, projector = prepared.mean - model.origin, projector_of(model)
            values = prepared.data.stack(lambda rows: projector.values_at(rows + shift))
            weights = None if self.weights is None else prepared.data.weights
            self._results = Results(model, prepared.data.times, values[:, :-1], values[:, -1], weights)
        if self._needs_continuity and (jumps := describe_jumps(values[:, :-1], prepared.data.lengths)):
            warn(f"{jumps}. Lagged pairs across them shorten the timescales: give each replica's own, continuous run")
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
        """The scores (T, k) of other frames, made whole and fitted in the same way."""
        return self.model.transform(data, box=box)

    @abstractmethod
    def _estimate(self, prepared: Prepared, engine: Engine) -> Model: ...

    @abstractmethod
    def _plan(self, setup: TrainingSetup, engine: Engine) -> tuple[int, int]:
        """Refuse what cannot work. Returns the bytes needed beside the frames, and the longest lag."""

    def _with_fewer_features(self, prepared: Prepared, engine: Engine, most: int) -> tuple[Prepared, Model]:
        space, data, varies = prepared.space, prepared.data, ~prepared.is_constant(prepared.variances)
        assert not isinstance(space, Coordinates)
        with collected_warnings():  # the method runs again, and warns then
            full, coefficients = self._of_all_features(prepared, engine, varies)
        choice = choose_features(data, coefficients, prepared.variances * varies, space.sources, most)
        carried, kept = covariance_with(data, coefficients)[:, choice.features], choice.features
        data.replace(lambda rows: rows[:, kept], len(kept))
        info = prepared.info | {"features_before": space.size, "kept_shares": choice.shares.tolist()}
        info |= {name: full.info[name] for name in ("separations",) if name in full.info}
        arrays = {name: getattr(prepared, name)[kept] for name in ("mean", "variances", "masses")}
        prepared = prepared._replace(space=space.subset(choice.sources), info=info, **arrays)
        return prepared, self._on_chosen_features(prepared, engine, full, carried)

    def _of_all_features(self, prepared: Prepared, engine: Engine, varies: Mask) -> tuple[Model, Floats]:
        """A model, and the coefficients (k, D) of its scores. Too many features are first cut to their main motions."""
        data = prepared.data
        if data.width <= MOST_SOLVED:
            model = self._estimate(prepared, engine)
            return model, model.components
        basis = main_motions(data, prepared.variances, varies)
        runs = np.split(data.stack(lambda rows: rows @ basis.T), np.cumsum(data.lengths)[:-1])
        bare: dict[str, Any] = vars(DataSettings(runs, weights=data.weights)) | self._pilot_settings()
        model = replace(self, **bare).run().model
        return model, model.components @ basis

    def _on_chosen_features(self, prepared: Prepared, engine: Engine, full: Model, carried: Floats) -> Model:
        """`carried` (k, K) is the covariance of the `full` model's scores with the features that are left."""
        return self._estimate(prepared, engine)

    def _pilot_settings(self) -> dict[str, Any]:
        """What a run of the same method on bare arrays of these frames needs."""
        return {}

    @contextmanager
    def _prepared(self, frames: slice | Sequence[int], engine: Engine) -> Iterator[Prepared]:
        shared = {name: getattr(self, name) for name in ("box", *RECORDED_OPTIONS) if name != "by_walker"}
        options = ReadOptions(frames, by_walker=self._needs_continuity, **shared)
        setup = set_up(self, options, engine)
        space, runs = setup.space, setup.runs
        if self.max_features is not None:
            _require_features(self.max_features, space)
            setup = setup._replace(most_solved=max(MOST_SOLVED, self.max_features))
        if setup.n_frames < 2:
            raise PcavarsError(
                f"{runs[0].name} gives 1 frame, and a variance needs 2. For one structure, see 'pcavars modes'"
            )
        reserve, lag = self._plan(setup, engine)
        if INTERPRETER_BYTES + reserve > engine.budget:
            raise PcavarsError(
                f"{setup.n_frames} frames of {space.size} features need about {size_text(INTERPRETER_BYTES + reserve)} "
                f"of memory even with the frames on disk, {size_text(INTERPRETER_BYTES)} of it for the program itself, "
                f"and the budget is {size_text(engine.budget)}. "
                "Raise --memory, or ask for fewer atoms or components"
            )
        weighing = None if self.weights is None else frame_weights(self.weights, runs, setup.judge(engine))
        runs = in_one_time_unit(runs)
        if isinstance(space, Coordinates):
            whole, width = space.whole, 3 * len(space.selection)
            given = None if self.target is None else read_structure(self.target, space, options)
            data = engine.load(runs, lambda chunk: whole(chunk).reshape(-1, width), width, reserve, lag)
        else:
            data = engine.load(runs, space.features, space.size, reserve, lag)
        try:
            if weighing is not None:
                data.weights = weighing.weights
            first = data.first_row()
            noise = (_SINGLE_PRECISION * np.abs(first).max()) ** 2 if len(space.selection) else 0.0
            info = self._info(setup, options, data) | (
                {"weighing": weighing.rule} if weighing and weighing.rule else {}
            )
            if isinstance(space, Coordinates):
                info["typical_step"] = typical_step(first.reshape(-1, 3))
                space = fit_frames(data, space, given)
            mean, variances = centre(data)
            prepared = Prepared(data, space, mean, variances, setup.masses, noise, info)
            resolution = max(run.reader.resolution if run.reader else 0.0 for run in runs)
            if prepared.is_constant(variances).all() or variances.mean() < (resolution / 2) ** 2:
                moved = (
                    ", at most rotated and shifted" if isinstance(space, Coordinates) and space.fit != "none" else ""
                )
                raise PcavarsError(
                    f"the variance is zero: all {len(data)} frames are the same{moved}. There is no motion to find"
                )
            yield prepared
        finally:
            data.close()

    def _info(self, setup: TrainingSetup, options: ReadOptions, data: Dataset) -> dict[str, Any]:
        frames = options.frames
        info: dict[str, Any] = {"run_lengths": data.lengths, "weighted": self.weights is not None}
        info["time_unit"] = "ps" if all(run.timed for run in setup.runs) else "frames"
        items = as_list(self.data)
        if isinstance(frames, slice) and all(isinstance(item, str | os.PathLike) for item in items):
            info["trajectories"] = [os.path.abspath(item) for item in items]
            info["slice"] = [
                None if bound is None else int(bound) for bound in (frames.start, frames.stop, frames.step)
            ]
            recorded = {name: getattr(options, name) for name in RECORDED_OPTIONS}
            info |= {name: value for name, value in recorded.items() if value or name == "length_units"}
        return info


def _require_features(most: object, space: Space) -> None:
    if isinstance(space, Coordinates):
        raise PcavarsError(
            "--max-features chooses among distances, dihedrals, contacts or columns. For atoms, use --select"
        )
    if not isinstance(most, int | np.integer) or most < 1:
        raise PcavarsError(f"expected a whole number of features from 1, found {most!r}")


def require_count(n_components: object) -> None:
    if n_components != "all" and not (isinstance(n_components, int | np.integer) and n_components > 0):
        raise PcavarsError(f"expected a whole number of components from 1, or 'all'; found {n_components!r}")


def require_components(asked: int, existing: int, frames: int, features: int) -> None:
    if asked > existing:
        raise PcavarsError(
            f"{asked} components were asked for, but only {existing} exist: there are {frames} frames of {features} "
            f"features, and a fit or a constant feature takes some away. Ask for at most {existing} with -n"
        )


def require_possible(asked: object, setup: TrainingSetup) -> None:
    """Before the frames are read: refuse more components than their number and their features allow."""
    space = setup.space
    is_self_fitted = isinstance(space, Coordinates) and space.fit == "optimal" and space.analysed.all()
    if isinstance(asked, int | np.integer):
        possible = min(setup.n_frames - 1, space.size - (6 if is_self_fitted else 0))
        require_components(int(asked), possible, setup.n_frames, space.size)
