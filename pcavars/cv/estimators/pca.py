"""Principal component analysis."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator, Prepared, require_components, require_count, require_possible
from pcavars.cv.estimators.moments import covariance
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.solvers import SOLVERS, choose_solver, with_fixed_signs, working_bytes
from pcavars.cv.model.model import Model
from pcavars.io.execution.engine import Engine
from pcavars.support.aliases import Floats, Mask
from pcavars.support.errors import PcavarsError

_NULL = 1e-13  # eigenvalues below this share of the largest are zero
_FIRST_GUESS = 16  # components to try first where a share of the variance is asked for


@dataclass(eq=False, kw_only=True)
class PCA(Estimator):
    """Principal component analysis: ``PCA(universe, select="backbone", n_components=3).run().model``.

    It also takes all keywords of `DataSettings`, which say what to analyse.

    Attributes:
        n_components: How many components to keep, or "all". The default is 2.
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

    def _count(self, frames: int, features: int) -> int | None:
        """The components to compute, or None if the variance decides."""
        if self.n_components == "all":
            return min(frames - 1, features)
        return None if self.variance is not None else self.n_components or 2

    def _solver(self, frames: int, features: int, engine: Engine) -> str:
        if self.solver not in ("auto", *SOLVERS) or (self.solver == "gram" and engine.remote):
            raise PcavarsError(
                f"expected the solver auto, covariance, iterative or (without Dask) gram; found {self.solver!r}"
            )
        if self.solver != "auto":
            return self.solver
        return choose_solver(frames, features, self._count(frames, features), engine.remote)

    def _plan(self, setup: TrainingSetup, engine: Engine) -> tuple[int, int]:
        if self.variance is not None and (self.n_components is not None or not 0 < self.variance <= 1):
            raise PcavarsError("give either a number of components, or a share of the variance above 0 and up to 1")
        if self.n_components is not None:
            require_count(self.n_components)
            require_possible(self.n_components, setup)
        frames, features = setup.n_frames, setup.space.size
        count = min(self._count(frames, features) or _FIRST_GUESS, frames, features)
        solver = self._solver(frames, features, engine)
        return working_bytes(solver, frames, features, count, engine.copies()) + 32 * frames * (count + 3), 0

    def _of_all_features(self, prepared: Prepared, engine: Engine, varies: Mask) -> tuple[Model, Floats]:
        model = self._estimate(prepared, engine)  # it needs no matrix of all features
        return model, model.components

    def _on_chosen_features(self, prepared: Prepared, engine: Engine, full: Model, carried: Floats) -> Model:
        """The best fit to the full scores: a PCA of the chosen features alone would find other motions."""
        matrix = covariance(prepared.data)
        if self.n_components != "all":
            require_components(len(carried), len(matrix), len(prepared.data), len(matrix))
        spreads = np.sqrt(np.diag(matrix)) + 1e-300
        inverse = np.linalg.pinv(matrix / spreads / spreads[:, None], rcond=1e-10, hermitian=True)
        vectors = (carried / spreads @ inverse / spreads)[: len(matrix)]
        covariances = vectors @ matrix
        return Model(
            method="pca",
            space=prepared.space,
            origin=prepared.mean,
            components=vectors,
            eigenvalues=(covariances * vectors).sum(axis=1),
            masses=prepared.masses,
            feature_variances=prepared.variances,
            patterns=np.linalg.pinv(covariances @ vectors.T, hermitian=True) @ covariances,
            info=prepared.info | {"total_variance": full.total_variance},
        )

    def _estimate(self, prepared: Prepared, engine: Engine) -> Model:
        data, scales = prepared.data, np.sqrt(prepared.masses)
        most = min(len(data) - 1, data.width)
        solver, count = self._solver(len(data), data.width, engine), self._count(len(data), data.width)
        wanted = min(count or _FIRST_GUESS, most)
        while True:
            values, vectors = SOLVERS[solver](data, scales, wanted)
            floor = _NULL * values[0] + prepared.noise * prepared.masses.max()
            spectrum = values[:most][values[:most] > floor]
            complete = len(values) >= most or len(spectrum) < len(values)
            if self.variance is not None:
                target = self.variance * (prepared.masses @ prepared.variances) * (1 - 1e-12)
                count = int(np.searchsorted(np.cumsum(spectrum), target)) + 1
            assert count is not None
            if complete and (self.variance is not None or self.n_components == "all"):
                count = min(count, len(spectrum))
            if count <= len(vectors) or (complete and count > len(spectrum)):
                break
            wanted = count if complete else min(2 * wanted, most)
        require_components(count, len(spectrum), len(data), data.width)
        return Model(
            method="pca",
            space=prepared.space,
            origin=prepared.mean,
            components=with_fixed_signs(vectors[:count]),
            eigenvalues=spectrum[:count],
            masses=prepared.masses,
            spectrum=spectrum,
            feature_variances=prepared.variances,
            info=prepared.info | {"solver": solver, "complete_spectrum": complete},
        )
