"""Linear discriminant analysis, plain or harmonic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator
from pcavars.cv.estimators.counts import require_count
from pcavars.cv.estimators.discriminants import DiscriminantSettings, StateMoments, discriminants
from pcavars.cv.estimators.labelling import FrameStates, label_frames, state_names
from pcavars.cv.estimators.moments import covariance_with, variances_along
from pcavars.cv.estimators.preparation import CentredFeatures, ResourcePlan, score_bytes
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.shrinkage import harmonic_shrinkages, pooled_shrinkage
from pcavars.cv.estimators.validation import (
    SEPARATED,
    block_means,
    block_moments,
    block_numbers,
    cross_validate,
    describe_separation,
    moments_of,
)
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.io.execution.engine import Engine
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, number_of, warn

_GENTLEST = 0.0025  # nm: a bias that is narrower along the atoms' motion blows up a step of 2 fs
_MOST_PROBED_RUNS = 8  # whose first frames show how steep the scores are


@dataclass(eq=False, kw_only=True, repr=False)
class LDA(Estimator):
    """Linear discriminant analysis: ``LDA(["a.xtc", "b.xtc"], topology="top.pdb", harmonic=True).run().model``.

    It finds the K - 1 directions that best tell K states apart. The scores have a mean variance of 1 inside the states.
    It also takes all keywords of `DataSettings`.

    Attributes:
        states: The name of the state of each entry of the data; by default each entry is a state, or each run that was
            joined from part files. Or ranges of columns, as for `free_energy`.
        colvar: The COLVAR files that hold those columns. By default they are sought in the data or the `BiasWeights`.
        harmonic: True for harmonic LDA (HLDA), which favours what is stiff in any one state.
        shrinkage: How far each covariance is shrunk towards its diagonal, from 0 to 1. By default the data decide.
        n_components: How many discriminants to keep, or "all".
    """

    states: Sequence[Any] | Mapping[str, Any] | str | None = field(default=None, repr=False)
    colvar: PathLike | Sequence[PathLike] | None = None
    harmonic: bool = False
    shrinkage: float | None = None
    n_components: int | Literal["all"] = "all"
    _labels: FrameStates | None = field(default=None, init=False, repr=False)
    _first_frames: Sequence[Snapshots] = field(default=(), init=False, repr=False)

    @property
    def separation(self) -> float:
        """The distance of the two closest states in standard deviations, on blocks of frames that were left out."""
        return float(min(pair["left_out"] for pair in self.model.info["separations"]))

    def _checked_setup(self, options: ReadOptions, engine: Engine) -> TrainingSetup:
        """Choose the features and open the runs, without joining files that the user has put into different states."""
        return super()._checked_setup(replace(options, file_states=state_names(self.states)), engine)

    def _plan(self, setup: TrainingSetup, engine: Engine) -> ResourcePlan:
        """Check the settings, find each frame's state, keep the runs' first frames, and return the memory needed."""
        require_count(self.n_components)
        _require_shrinkage(self.shrinkage)
        self._labels = label_frames(self.states, self.colvar, self.weights, setup.runs, setup.judge(engine))
        readable = [run for run in setup.runs if run.reader and (run.reader.rereadable or run is setup.runs[0])]
        self._first_frames = engine.each(Run.first, readable[:_MOST_PROBED_RUNS])
        n_states = len(self._labels.names)
        if self.n_components != "all" and self.n_components >= n_states:
            raise PcavarsError(
                f"{n_states} states give {number_of(n_states - 1, 'discriminant')}, not {self.n_components}. Lower -n"
            )
        n_matrices = 5 * n_states + 6 + engine.copies()
        return ResourcePlan(n_matrices * setup.matrix_bytes + score_bytes(setup.n_frames, n_states))

    def _pilot_settings(self) -> dict[str, Any]:
        """Return the states as they were found, since bare arrays have no files to find them from."""
        return {"states": self._labels, "colvar": None}

    def _frame_states(self) -> FrameStates | None:
        """Return the state of each frame in use."""
        return self._labels

    def _estimate(self, features: CentredFeatures, engine: Engine) -> Model:
        """Return the model of the discriminants, and warn of each pair of states that they do not separate."""
        assert self._labels is not None
        data = features.data
        names, numbers = self._labels
        blocks = [block_numbers(numbers == number, data.weights, name) for number, name in enumerate(names)]
        states = [moments_of(data, state_blocks >= 0) for state_blocks in blocks]
        settings = self._discriminant_settings(features, blocks, states)
        values, vectors = discriminants(states, settings)
        count = self._count_to_keep(len(values), len(names))
        vectors = vectors[:count]

        pairs = cross_validate(data, blocks, states, settings, vectors, names)
        if "separations" in features.info:  # features that were chosen on all frames flatter those left out
            for pair, of_all_features in zip(pairs, features.info["separations"], strict=True):
                pair["left_out"] = min(pair["left_out"], of_all_features["left_out"])
        for pair in pairs:
            if pair["left_out"] < SEPARATED:
                warn(describe_separation(pair))

        covariances = covariance_with(data, vectors)
        model = Model(
            method="hlda" if self.harmonic else "lda",
            space=features.space,
            origin=features.mean,
            components=vectors / np.sqrt(features.masses),
            eigenvalues=values[:count],
            masses=features.masses,
            spectrum=values,
            feature_variances=features.variances,
            patterns=np.linalg.solve(covariances @ vectors.T, covariances),
        )
        info = {
            "states": list(names),
            "shrinkage": float(max(settings.shrinkages)),
            "separations": pairs,
            "state_means": [(vectors @ state.mean).tolist() for state in states],
            "score_variances": (covariances * vectors).sum(axis=1).tolist(),
            "widths": self._bias_widths(model, vectors, states).tolist(),
        }
        if state_names(self.states):  # so that the files are joined alike when they are read again
            info["file_states"] = state_names(self.states)
        return replace(model, info=features.info | info)

    def _discriminant_settings(
        self, features: CentredFeatures, blocks: Sequence[Ints], states: Sequence[StateMoments]
    ) -> DiscriminantSettings:
        """Return how to compute the discriminants: with the user's shrinkage, or else with the one that suits the data.

        For each state, `blocks` holds the number of each frame's block (T,), and `states` its moments.
        """
        varies = ~features.is_constant(features.variances)
        group_size = features.space.features_per_site
        if self.shrinkage is not None and self.harmonic:
            shrinkages = [self.shrinkage] * len(states)
        elif self.shrinkage is not None:
            shrinkages = [self.shrinkage]
        elif self.harmonic:
            moments = [block_moments(features.data, state_blocks) for state_blocks in blocks]
            shrinkages = harmonic_shrinkages(states, moments, varies, group_size)
        else:
            means = [block_means(features.data, state_blocks) for state_blocks in blocks]
            shrinkages = [pooled_shrinkage(states, means, varies)]
        return DiscriminantSettings(self.harmonic, shrinkages, varies, group_size)

    def _count_to_keep(self, n_found: int, n_states: int) -> int:
        """Return how many of the `n_found` discriminants to keep. Warn if they are fewer than were asked for."""
        if n_found == 0:
            raise PcavarsError("the states have the same mean. Are they the same frames?")
        asked = n_states - 1 if self.n_components == "all" else self.n_components
        if n_found < asked:
            warn(f"these features give only {number_of(n_found, 'discriminant')} for the {n_states} states")
        return min(asked, n_found)

    def _bias_widths(self, model: Model, vectors: Floats, states: Sequence[StateMoments]) -> Floats:
        """Return the default width (k,) of a bias on each score along `vectors` (k, D), the model's discriminants.

        It is the standard deviation in the narrowest state, unless the dynamics could not follow so narrow a bias.
        """
        least_variances = np.min([variances_along(vectors, state.covariance) for state in states], axis=0)
        narrowest = np.sqrt(np.maximum(least_variances, 0))
        return np.maximum(narrowest, _GENTLEST * self._steepness(model))

    def _steepness(self, model: Model) -> Floats:
        """Return the largest length (k,) of each score's gradient per nm in the runs' first frames, if any."""
        if not self._first_frames:
            return np.zeros(model.n_components)
        projector = projector_of(model)
        gradients = [projector.derivatives(frame).atoms[0, :-1] for frame in self._first_frames]
        return np.linalg.norm(gradients, axis=(2, 3)).max(axis=0)


def _require_shrinkage(shrinkage: object) -> None:
    """Raise unless the shrinkage is None, or a number from 0 to 1."""
    if shrinkage is None:
        return
    if not isinstance(shrinkage, int | float) or not 0 <= shrinkage <= 1:
        raise PcavarsError(f"expected a shrinkage from 0 to 1, or None for the automatic one; found {shrinkage!r}")
