"""Linear discriminant analysis, plain or harmonic."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator, Prepared, require_count
from pcavars.cv.estimators.discriminants import Moments, Recipe, discriminants, pair_tallies, separations
from pcavars.cv.estimators.labelling import Labels, label_frames
from pcavars.cv.estimators.moments import covariance_with, products, weighted_as
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.shrinkage import LEAST_OWN_SHRINKAGE, own_shrinkages, pooled_shrinkage
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.execution.engine import Dataset, Engine
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Mask, PathLike
from pcavars.support.errors import PcavarsError, number_of, warn

_BLOCKS = 4  # of each state, which are left out in turn
_GENTLEST = 0.0025  # nm: a bias that is narrower along the atoms' motion blows up a step of 2 fs
SEPARATED = 2.0  # standard deviations


@dataclass(eq=False, kw_only=True)
class LDA(Estimator):
    """Linear discriminant analysis: ``LDA(["a.xtc", "b.xtc"], topology="top.pdb", harmonic=True).run().model``.

    It finds the K - 1 directions that best tell K states apart. The scores have a mean variance of 1 inside the states.
    It also takes all keywords of `DataSettings`.

    Attributes:
        states: The name of the state of each entry of the data; by default each entry is a state. Or ranges of columns,
            as for `free_energy`.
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
    _labels: Labels | None = field(default=None, init=False, repr=False)
    _first_frames: Sequence[Snapshots] = field(default=(), init=False, repr=False)

    @property
    def separation(self) -> float:
        """The distance of the two closest states in standard deviations, on blocks of frames that were left out."""
        return float(min(pair["left_out"] for pair in self.model.info["separations"]))

    def _plan(self, setup: TrainingSetup, engine: Engine) -> tuple[int, int]:
        require_count(self.n_components)
        if self.shrinkage is not None and not (isinstance(self.shrinkage, int | float) and 0 <= self.shrinkage <= 1):
            raise PcavarsError(
                f"expected a shrinkage from 0 to 1, or None for the automatic one; found {self.shrinkage!r}"
            )
        self._labels = label_frames(self.states, self.colvar, self.weights, setup.runs, setup.judge(engine))
        readable = [run for run in setup.runs if run.reader and (run.reader.rereadable or run is setup.runs[0])]
        self._first_frames = engine.each(Run.first, readable[:8])
        count = len(self._labels.names)
        if self.n_components != "all" and self.n_components >= count:
            raise PcavarsError(
                f"{count} states give {number_of(count - 1, 'discriminant')}, not {self.n_components}. Lower -n"
            )
        return 8 * (5 * count + 6 + engine.copies()) * setup.solved_size**2 + 32 * setup.n_frames * (count + 3), 0

    def _pilot_settings(self) -> dict[str, Any]:
        return {"states": self._labels, "colvar": None}

    def _estimate(self, prepared: Prepared, engine: Engine) -> Model:
        assert self._labels is not None
        data, (names, numbers) = prepared.data, self._labels
        blocks = [_blocks(numbers == n, data.weights, name) for n, name in enumerate(names)]
        states = [_moments(data, of_state >= 0) for of_state in blocks]
        recipe = self._recipe(prepared, blocks, states)
        values, vectors = discriminants(states, recipe)
        if not len(values):
            raise PcavarsError("the states have the same mean. Are they the same frames?")
        count = len(values) if self.n_components == "all" else min(self.n_components, len(values))
        if count < (len(names) - 1 if self.n_components == "all" else self.n_components):
            warn(f"these features give only {number_of(count, 'discriminant')} for the {len(names)} states")
        vectors = vectors[:count]
        pairs = _separations(data, blocks, states, recipe, vectors, names)
        if "separations" in prepared.info:  # features that were chosen on all frames flatter those left out
            for pair, before in zip(pairs, prepared.info["separations"], strict=True):
                pair["left_out"] = min(pair["left_out"], before["left_out"])
        for pair in (pair for pair in pairs if pair["left_out"] < SEPARATED):
            warn(describe_separation(pair))
        covariances = covariance_with(data, vectors)
        info = {"states": list(names), "shrinkage": float(max(recipe.shrinkages)), "separations": pairs}
        info["state_means"] = [(vectors @ state.mean).tolist() for state in states]
        info["score_variances"] = (covariances * vectors).sum(axis=1).tolist()
        model = Model(
            method="hlda" if self.harmonic else "lda",
            space=prepared.space,
            origin=prepared.mean,
            components=vectors / np.sqrt(prepared.masses),
            eigenvalues=values[:count],
            masses=prepared.masses,
            spectrum=values,
            feature_variances=prepared.variances,
            patterns=np.linalg.solve(covariances @ vectors.T, covariances),
        )
        narrowest = np.min([((vectors @ state.covariance) * vectors).sum(axis=1) for state in states], axis=0)
        widths = np.maximum(np.sqrt(np.maximum(narrowest, 0)), _GENTLEST * self._steepness(model))
        return replace(model, info=prepared.info | info | {"widths": widths.tolist()})

    def _recipe(self, prepared: Prepared, blocks: Sequence[Any], states: Sequence[Moments]) -> Recipe:
        data, varies = prepared.data, ~prepared.is_constant(prepared.variances)
        bundle = 3 if isinstance(prepared.space, Coordinates) else 1
        if self.shrinkage is not None:
            shrinkages = [self.shrinkage] * (len(states) if self.harmonic else 1)
        elif self.harmonic:
            shrinkages = own_shrinkages(states, (_block_moments(data, of_state) for of_state in blocks), varies, bundle)
        else:
            means = [np.array([_mean(data, of_state == block) for block in range(_BLOCKS)]) for of_state in blocks]
            shrinkages = [pooled_shrinkage(states, means, varies)]
        return Recipe(self.harmonic, shrinkages, varies, bundle)

    def _steepness(self, model: Model) -> Floats:
        """(k,) the largest length of each score's gradient, per nm, in the runs' first frames."""
        gradients = [projector_of(model).derivatives(frame).atoms[0, :-1] for frame in self._first_frames]
        return np.linalg.norm(gradients, axis=(2, 3)).max(axis=0) if gradients else np.zeros(model.n_components)


def describe_separation(pair: Mapping[str, Any]) -> str:
    """For an entry of a model's ``info["separations"]``."""
    figures = "{left_out:.1f} standard deviations apart on left-out blocks ({fitted:.1f} as fitted)".format(**pair)
    states = "The states {} and {}".format(*pair["states"])
    if pair["left_out"] >= SEPARATED:
        return f"{states} lie {figures}"
    return (
        f"{states} are not separated: they lie {figures}, so the discriminant may be only noise. If they are one "
        "state, give them one name with --states; else use longer runs, other features, or all discriminants"
    )


def _blocks(is_member: Mask, weights: Floats, name: str) -> Any:
    """(T,) the block of each of a state's frames, in their order; -1 for other frames."""
    rows = np.flatnonzero(is_member & (weights > 1e-12 * weights[is_member].max()))
    if len(rows) < 2 * _BLOCKS:
        raise PcavarsError(f"the state {name} has only {number_of(len(rows), 'frame')} with any weight. Run longer")
    blocks = np.full(len(weights), -1)
    blocks[rows] = np.arange(len(rows)) * _BLOCKS // len(rows)
    return blocks


def _mean(data: Dataset, chosen: Mask) -> Floats:
    with weighted_as(data, data.weights * chosen) as weights:
        return data.total(lambda chunk: chunk.weights @ chunk.frames()) / weights.sum()


def _moments(data: Dataset, chosen: Mask) -> Moments:
    mean = _mean(data, chosen)
    with weighted_as(data, data.weights * chosen) as weights:
        return Moments(weights.sum(), float(weights @ weights), weights.sum() * mean, products(data))


def _block_moments(data: Dataset, blocks: Any) -> Iterator[Moments]:
    """One at a time, since each holds D x D numbers."""
    return (_moments(data, blocks == block) for block in range(_BLOCKS))


def _separations(
    data: Dataset,
    blocks: Sequence[Any],
    states: Sequence[Moments],
    recipe: Recipe,
    vectors: Floats,
    names: Sequence[str],
) -> list[dict[str, Any]]:
    least = LEAST_OWN_SHRINKAGE if recipe.harmonic else 1e-8  # what is left of a state may have too few frames
    tallies, recipe = [], recipe._replace(shrinkages=[max(shrinkage, least) for shrinkage in recipe.shrinkages])
    for block in range(_BLOCKS):
        left_out = [_moments(data, of_state == block) for of_state in blocks]
        trained = [state.without(part) for state, part in zip(states, left_out, strict=True)]
        tallies.append(pair_tallies(trained, left_out, discriminants(trained, recipe)[1][: len(vectors)]))
    rows = zip(
        combinations(names, 2),
        separations(np.mean(tallies, axis=0)),
        separations(pair_tallies(states, states, vectors)),
        strict=True,
    )
    return [{"states": list(pair), "left_out": float(held), "fitted": float(fit)} for pair, held, fit in rows]
