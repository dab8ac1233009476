"""The Model: a linear collective variable in physical units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model_file import ARRAY_FIELDS, decode, encode
from pcavars.cv.model.variable import LinearCV
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.projector import Projector
from pcavars.cv.spaces.walked import AtomSpace
from pcavars.support.aliases import Data, Floats, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, number_of
from pcavars.support.output import write_files


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model(LinearCV, Displayed):
    """A frozen linear collective variable: k vectors in a space of D features.

    Its scores are ``components @ (sqrt(masses) * (features - origin))``. Models come from `PCA`, `TICA`, `LDA`,
    `normal_modes`, `direction`, `import_modes` and `load`; the constructor and `space` are not public.

    Attributes:
        method: "pca", "tica", "lda", "hlda", "modes" (normal modes), "direction", or "imported" without eigenvalues.
        origin: The mean (D,). Coordinates are in nm, atom by atom, in the frame of the fit target.
        components: The eigenvectors, one in each row (k, D).
        eigenvalues: The variances of the scores (k,), or for tICA their autocorrelations at the lag; NaN where unknown.
        masses: The mass of each feature (D,) in u; all ones unless the model is mass-weighted.
        spectrum: All eigenvalues that were computed, also beyond the first k.
        feature_variances: The variance of each feature (D,), without masses; empty where unknown.
        patterns: For vectors that are not orthonormal, the mean displacement (k, D) that goes with a unit of each
            score; otherwise empty.
        info: How the model was made, as plain JSON values.
    """

    method: str
    space: Space
    origin: Floats
    components: Floats
    eigenvalues: Floats
    masses: Floats
    spectrum: Floats = field(default_factory=lambda: np.zeros(0))
    feature_variances: Floats = field(default_factory=lambda: np.zeros(0))
    patterns: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    info: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Freeze copies of the arrays and of `info`, and raise if they do not make a model."""
        for name in ARRAY_FIELDS:
            array = np.array(getattr(self, name), dtype=float, order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "info", MappingProxyType(dict(self.info)))
        self._check_shapes()
        self._check_values()

    def _check_shapes(self) -> None:
        """Raise unless the arrays' shapes agree with the space and with the number of eigenvalues."""
        size = self.space.size
        count = self.eigenvalues.size
        shapes: dict[str, tuple[int, ...]] = {
            "origin": (size,),
            "masses": (size,),
            "components": (count, size),
            "eigenvalues": (count,),
            "spectrum": (self.spectrum.size,),
        }
        if self.feature_variances.size:
            shapes["feature_variances"] = (size,)
        if self.patterns.size:
            shapes["patterns"] = (count, size)
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise PcavarsError(f"expected {name} of shape {shape}, found {getattr(self, name).shape}")

    def _check_values(self) -> None:
        """Raise unless the origin and the vectors are finite, the masses positive, and no vector is zero."""
        if not all(np.isfinite(array).all() for array in (self.origin, self.components, self.masses)):
            raise PcavarsError("expected a finite origin, vectors and masses, found NaN or infinity")
        if not (self.masses > 0).all():
            raise PcavarsError("expected positive masses")
        if self.n_components == 0 or not self.components.any(axis=1).all():
            raise PcavarsError("expected one or more vectors, none of them zero")

    def __repr__(self) -> str:
        return f"<Model {self.method}: {self.n_components} components of {self.space.size} features>"

    def __getstate__(self) -> dict[str, Any]:
        """Give the state for pickle, with `info` as a plain dict, since its read-only view cannot be pickled."""
        return {**self.__dict__, "info": dict(self.info)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def n_components(self) -> int:
        """The number of vectors, k."""
        return len(self.components)

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the scores: pc1, pc2, ...; or tic1, ... for tICA, and ld1, ... for discriminants."""
        return tuple(f"{METHODS[self.method].label}{n + 1}" for n in range(self.n_components))

    @property
    def mass_weighted(self) -> bool:
        """Whether the scores are weighted by the masses."""
        return bool((self.masses != 1).any())

    @property
    def unit(self) -> str:
        """The unit of the scores; empty for pure numbers and for mixed or unknown units."""
        return "" if is_unitless(self) else self.residual_unit

    @property
    def residual_unit(self) -> str:
        """The unit of the residual."""
        return "nm u^1/2" if self.mass_weighted else self.space.unit

    @property
    def score_variances(self) -> Floats:
        """The variance of each score (k,) in the training data; NaN where unknown."""
        if "score_variances" in self.info:
            return np.array(self.info["score_variances"][: self.n_components])
        if METHODS[self.method].has_timescales:
            return np.full(self.n_components, 1.0 if self.feature_variances.size else np.nan)
        return self.eigenvalues

    @property
    def total_variance(self) -> float:
        """The trace of the covariance; NaN where unknown."""
        if "total_variance" in self.info:  # of all features, before some were chosen
            return float(self.info["total_variance"])
        if not self.feature_variances.size:
            return float("nan")
        return float(self.masses @ self.feature_variances)

    @property
    def explained_variance(self) -> Floats:
        """Each component's share of the total variance (k,); NaN for tICA and LDA, and where the total is unknown."""
        if is_unitless(self):
            return np.full(self.n_components, np.nan)
        return self.eigenvalues / self.total_variance

    @property
    def timescales(self) -> Floats:
        """The implied timescales of tICA (k,), in ``info["time_unit"]``; NaN where there is no finite one."""
        is_complex = np.isin(np.arange(self.n_components), self.info.get("complex", []))
        real_eigenvalues = np.where(is_complex, np.nan, self.eigenvalues)
        return implied_timescales(real_eigenvalues, self.info.get("lag_time", np.nan))

    @cached_property
    def displacements(self) -> Floats:
        """The change of the features (k, D) that goes with a unit of each score."""
        if self.patterns.size:
            return self.patterns
        return self._projector.gram @ self.components / np.sqrt(self.masses)

    @names_arguments()
    def transform(self, data: Data, *, box: Any = None) -> Floats:
        """Compute the scores (T, k) of the frames, which is `project` without the residual."""
        return self.project(data, box=box)[:, :-1]

    def reconstruct(self, scores: Any) -> Floats:
        """Give the features that have these scores (..., k): positions (..., analysed atoms, 3) in nm, or (..., D)."""
        scores = np.asarray(scores, dtype=float)
        if scores.shape[-1:] != (self.n_components,):
            raise PcavarsError(f"expected {self.n_components} scores a frame, found shape {scores.shape}")
        return self.space.by_site(self.origin + scores @ self.displacements)

    def truncated(self, n_components: int) -> "Model":
        """Return the same model with only its first `n_components` components."""
        if not 0 < n_components <= self.n_components:
            raise PcavarsError(
                f"{n_components} components were asked for, but the model has {self.n_components}. "
                f"Ask for 1 to {self.n_components}, or build it again with more"
            )
        arrays = {name: getattr(self, name)[:n_components] for name in ("components", "eigenvalues", "patterns")}
        info = dict(self.info)
        if n_components < self.n_components:
            info.pop("separations", None)  # fewer discriminants separate less
        return replace(self, **arrays, info=info)

    @names_arguments()
    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write model.npz alone. `write_folder` adds PLUMED's files, and `load` reads either."""
        write_files({Path(path): model_bytes(self)}, force)

    def to_pandas(self) -> Any:
        """Give a DataFrame with a row for each component, indexed by `labels`.

        Its columns are `eigenvalue`, `score_variance`, `explained_variance` and `timescale`, with NaN where the method
        has no such number.
        """
        import pandas as pd

        return pd.DataFrame(self._component_numbers(), index=pd.Index(self.labels, name="component"))

    def _component_numbers(self) -> dict[str, Floats]:
        """Give the numbers (k,) that describe the components, by the title of their column."""
        return {
            "eigenvalue": self.eigenvalues,
            "score_variance": self.score_variances,
            "explained_variance": self.explained_variance,
            "timescale": self.timescales,
        }

    def _headline(self) -> str:
        components = number_of(self.n_components, METHODS[self.method].component)
        return f"{components} of {number_of(self.space.size, 'feature')}"

    def _table(self) -> TextTable:
        """Tabulate for a notebook those numbers of each component that the method has."""
        columns = {title: values for title, values in self._component_numbers().items() if np.isfinite(values).any()}
        table = [["component", *columns]]
        for n, label in enumerate(self.labels):
            table.append([label, *(f"{values[n]:.4g}" for values in columns.values())])
        return table

    def _notes(self) -> list[str]:
        """State the units of the scores and of the timescales, where they have any."""
        notes = []
        if self.unit:
            notes.append(f"The scores are in {self.unit}.")
        if np.isfinite(self.timescales).any() and "time_unit" in self.info:
            notes.append(f"The timescales are in {self.info['time_unit']}.")
        return notes

    @cached_property
    def _projector(self) -> Projector:
        """The calculation behind `project`, whose residual is the mass-weighted distance from the vectors' span."""
        lengths = np.linalg.norm(self.components, axis=1)
        directions = self.components / lengths[:, None]
        gram = np.linalg.pinv(directions @ directions.T, rcond=1e-12, hermitian=True) / np.outer(lengths, lengths)
        coefficients = self.components * np.sqrt(self.masses)
        atomic = self.space if isinstance(self.space, AtomSpace) else None
        arguments = self.space if isinstance(self.space, Arguments) else None
        return Projector(atomic, arguments, self.origin, coefficients, self.masses, gram, self.labels)


def require_model(model: object) -> None:
    """Raise unless a Python caller has passed a Model, and not its estimator or its folder."""
    if not isinstance(model, Model):
        raise PcavarsError(
            f"expected a Model, found {type(model).__name__}. Pass an estimator's `model`, or what `load` gives"
        )


def is_unitless(model: Model) -> bool:
    """Tell whether a model's scores are pure numbers, and its eigenvalues no variances, as for tICA and LDA."""
    return METHODS[model.method].is_unitless


def model_bytes(model: Model) -> bytes:
    """Give the content of the model's model.npz."""
    return encode(model.method, model.space, {name: getattr(model, name) for name in ARRAY_FIELDS}, model.info)


def read_model(path: PathLike) -> Model:
    """Read a model.npz as it is stored. `load` also takes a folder, and resolves the paths in its `info`."""
    return decode(path, Model)


def implied_timescales(eigenvalues: Floats, lag_time: float) -> Floats:
    """Compute tICA's implied timescales, ``-lag_time / ln(eigenvalue)``; NaN unless 0 < eigenvalue < 1."""
    is_decaying = (eigenvalues > 0) & (eigenvalues < 1)
    return -lag_time / np.log(np.where(is_decaying, eigenvalues, np.nan))


def coordinates_of(model: Model, purpose: str) -> Coordinates:
    """Return the model's space if it is of Cartesian coordinates, or else raise that `purpose` needs such a model."""
    if not isinstance(model.space, Coordinates):
        raise PcavarsError(f"{purpose} needs a model of atomic coordinates; this one has distances, angles or columns")
    return model.space
