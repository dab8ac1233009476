"""Principal component analysis."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pcavars.cv.estimators.base import Estimator
from pcavars.cv.estimators.counts import require_components, require_count, require_possible
from pcavars.cv.estimators.moments import covariance
from pcavars.cv.estimators.preparation import CentredFeatures, ResourcePlan, score_bytes
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.solvers import SOLVERS, choose_solver, with_fixed_signs, working_bytes
from pcavars.cv.model.model import Model
from pcavars.io.execution.engine import Engine
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError

_DEFAULT_COUNT = 2
_NULL = 1e-13  # eigenvalues below this share of the largest are zero
_FIRST_GUESS = 16  # components to try first where a share of the variance is asked for


class _Eigenpairs(NamedTuple):
    """What a solver found of a covariance.

    Attributes:
        values: The descending eigenvalues that are more than rounding.
        vectors: The first eigenvectors, as rows. There may be more or fewer of them than of `values`.
        is_complete: Whether `values` holds every such eigenvalue.
    """

    values: Floats
    vectors: Floats
    is_complete: bool


@dataclass(eq=False, kw_only=True, repr=False)
class PCA(Estimator):
    """Principal component analysis: ``PCA(universe, select="backbone", n_components=3).run().model``.

    It also takes all keywords of `DataSettings`, which say what to analyse.

    Attributes:
        n_components: How many components to keep, or "all". The default is 2, or 1 for one feature or two frames.
        variance: In place of a number, keep the fewest components that explain this share of the variance (0 to 1).
        solver: The eigensolver. By default the shape of the data decides.
    """

    n_components: int | Literal["all"] | None = None
    variance: float | None = None
    solver: Literal["auto", "covariance", "gram", "iterative"] = "auto"

    @property
    def explained_variance(self) -> Floats:
        """Each component's share of the total variance, shape (k,)."""
        return self.model.explained_variance

    def _fixed_count(self, n_frames: int, n_features: int) -> int | None:
        """Return how many components to compute for data of this size, or None if a share of the variance decides."""
        if self.n_components == "all":
            return min(n_frames - 1, n_features)
        if self.variance is not None:
            return None
        return self.n_components or min(_DEFAULT_COUNT, n_features, n_frames - 1)

    def _solver_name(self, n_frames: int, n_features: int, engine: Engine) -> str:
        """Return the name of the eigensolver: the user's choice if it can run, or the one for data of this size."""
        if self.solver == "auto":
            return choose_solver(n_frames, n_features, self._fixed_count(n_frames, n_features), engine.remote)
        if self.solver not in list(SOLVERS) or (self.solver == "gram" and engine.remote):
            raise PcavarsError(
                f"expected the solver auto, covariance, iterative or (without Dask) gram; found {self.solver!r}"
            )
        return self.solver

    def _plan(self, setup: TrainingSetup, engine: Engine) -> ResourcePlan:
        """Check the number of components and the solver, and return the memory that the PCA needs."""
        if self.variance is not None and (self.n_components is not None or not 0 < self.variance <= 1):
            raise PcavarsError("give either a number of components, or a share of the variance above 0 and up to 1")
        if self.n_components is not None:
            require_count(self.n_components)
            require_possible(self.n_components, setup)
        n_frames = setup.n_frames
        n_features = setup.space.size
        count = min(self._fixed_count(n_frames, n_features) or _FIRST_GUESS, n_frames, n_features)
        solver = self._solver_name(n_frames, n_features, engine)
        solver_bytes = working_bytes(solver, n_frames, n_features, count, engine.copies())
        return ResourcePlan(solver_bytes + score_bytes(n_frames, count))

    def _estimate(self, features: CentredFeatures, engine: Engine) -> Model:
        """Return the model of the principal components, the largest eigenvectors of the features' covariance."""
        data = features.data
        solver = self._solver_name(len(data), data.width, engine)
        found, count = self._solve_for_enough(features, solver)
        require_components(count, len(found.values), len(data), data.width)
        return Model(
            method="pca",
            space=features.space,
            origin=features.mean,
            components=with_fixed_signs(found.vectors[:count]),
            eigenvalues=found.values[:count],
            masses=features.masses,
            spectrum=found.values,
            feature_variances=features.variances,
            info=features.info | {"solver": solver, "complete_spectrum": found.is_complete},
        )

    def _solve_for_enough(self, features: CentredFeatures, solver: str) -> tuple[_Eigenpairs, int]:
        """Ask the solver for ever more eigenvectors, until they suffice or no more exist.

        Return what it found last, and the number of components that the settings ask for.
        """
        data = features.data
        largest_rank = min(len(data) - 1, data.width)
        wanted = min(self._fixed_count(len(data), data.width) or _FIRST_GUESS, largest_rank)
        while True:
            found = _eigenpairs(features, solver, wanted, largest_rank)
            count = self._count_to_keep(features, found)
            has_enough = count <= len(found.vectors)
            cannot_have_enough = found.is_complete and count > len(found.values)
            if has_enough or cannot_have_enough:
                return found, count
            if found.is_complete:
                wanted = count
            else:
                wanted = min(2 * wanted, largest_rank)

    def _count_to_keep(self, features: CentredFeatures, found: _Eigenpairs) -> int:
        """Return how many components the settings ask for. It may be more than were `found` so far."""
        if self.variance is None:
            count = self._fixed_count(len(features.data), features.data.width)
            assert count is not None
        else:
            total_variance = features.masses @ features.variances
            target = self.variance * total_variance * (1 - 1e-12)  # so that rounding costs no further component
            count = int(np.searchsorted(np.cumsum(found.values), target)) + 1
        takes_what_exists = self.variance is not None or self.n_components == "all"
        if takes_what_exists and found.is_complete:
            return min(count, len(found.values))
        return count

    def _estimate_on_all_features(
        self, features: CentredFeatures, engine: Engine, varies: Mask
    ) -> tuple[Model, Floats]:
        """Return the PCA of all features and its components (k, D). However many they are, it needs no D x D matrix."""
        model = self._estimate(features, engine)
        return model, model.components

    def _estimate_on_chosen_features(
        self, features: CentredFeatures, engine: Engine, full: Model, score_covariances: Floats
    ) -> Model:
        """Return the model whose scores, from the chosen features, best fit those of the `full` model by least squares.

        A PCA of the chosen features alone would find other motions. `score_covariances` (k, K) is the covariance of the
        full model's scores with the K chosen features.
        """
        matrix = covariance(features.data)
        n_features = len(matrix)
        is_default = self.n_components is None and self.variance is None
        if self.n_components != "all" and not is_default:
            require_components(len(score_covariances), n_features, len(features.data), n_features)
        spreads = np.sqrt(np.diag(matrix)) + 1e-300
        inverse_correlations = np.linalg.pinv(matrix / spreads / spreads[:, None], rcond=1e-10, hermitian=True)
        regression = (score_covariances / spreads) @ inverse_correlations / spreads
        vectors = regression[:n_features]
        covariances = vectors @ matrix
        return Model(
            method="pca",
            space=features.space,
            origin=features.mean,
            components=vectors,
            eigenvalues=(covariances * vectors).sum(axis=1),
            masses=features.masses,
            feature_variances=features.variances,
            patterns=np.linalg.pinv(covariances @ vectors.T, hermitian=True) @ covariances,
            info=features.info | {"total_variance": full.total_variance},
        )


def _eigenpairs(features: CentredFeatures, solver: str, count: int, largest_rank: int) -> _Eigenpairs:
    """Run the named solver for at least `count` eigenvectors, and drop the eigenvalues that are only rounding.

    `largest_rank` is the number of eigenvalues that the numbers of frames and features allow.
    """
    values, vectors = SOLVERS[solver](features.data, np.sqrt(features.masses), count)
    rounding = _NULL * values[0] + features.noise * features.masses.max()
    possible = values[:largest_rank]
    significant = possible[possible > rounding]
    is_complete = len(values) >= largest_rank or len(significant) < len(values)
    return _Eigenpairs(significant, vectors, is_complete)
