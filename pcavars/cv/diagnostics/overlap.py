"""How alike two models are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.geometry.superpose import best_rotations, centred
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, warn


@dataclass(frozen=True, eq=False)
class Comparison:
    """How alike two sets of modes are.

    Attributes:
        inner_products: Of the first model's n unit vectors with the second's m, shape (n, m).
        subspace_overlap: The share of the first model's subspace that the second's covers.
        rmsip: The root mean square inner product, over as many vectors as both have.
        covariance_overlap: From 0 to 1; NaN unless both models are variances along orthogonal vectors in one metric.
        truncated: Whether the covariance overlap used only a part of a spectrum.
    """

    inner_products: Floats
    subspace_overlap: float
    rmsip: float
    covariance_overlap: float
    truncated: bool

    def to_dict(self) -> dict[str, Any]:
        """What ``pcavars compare --json`` prints."""
        return {**vars(self), "inner_products": self.inner_products.tolist()}

    def __str__(self) -> str:
        shown = self.inner_products[:12, :12]
        lines = [
            "inner products (rows: first model, columns: second)",
            "    " + "".join(f"{n + 1:8d}" for n in range(shown.shape[1])),
        ]
        lines += [f"{n:4d}" + "".join(f"{value:8.3f}" for value in row) for n, row in enumerate(shown, 1)]
        lines += [f"subspace overlap    {self.subspace_overlap:.4f}", f"RMSIP               {self.rmsip:.4f}"]
        if np.isfinite(self.covariance_overlap):
            note = "  (of truncated spectra; build with -n all for the whole)" if self.truncated else ""
            lines.append(f"covariance overlap  {self.covariance_overlap:.4f}{note}")
        return "\n".join(lines)


def compare(first: Model, second: Model, *, n_components: int | None = None) -> Comparison:
    """Compare the motions of two models of the same atoms or features.

    Args:
        first: The model whose subspace is to be covered.
        second: The other model, which is first turned onto the fit target of `first`.
        n_components: How many vectors enter the inner products and the subspaces. The covariance overlap always uses
            all stored vectors.
    """
    if n_components is not None:
        first.truncated(n_components), second.truncated(n_components)  # refuses a number that either lacks
    scales = np.sqrt(first.masses)
    ours, theirs = (_unit(rows * scales) for rows in (first.displacements, _in_frame_of(first, second)))
    products = ours @ theirs.T
    keep = slice(n_components)
    bases = [np.linalg.qr(rows[keep].T)[0] for rows in (ours, theirs)]
    squares = (bases[0].T @ bases[1]) ** 2
    shared = min(squares.shape)
    overlap = np.nan
    if all(METHODS[model.method].has_covariance for model in (first, second)) and np.allclose(
        first.masses, second.masses, rtol=1e-3
    ):
        a, b = np.maximum(first.eigenvalues, 0), np.maximum(second.eigenvalues, 0)
        total = a.sum() + b.sum()
        overlap = 1 - np.sqrt(np.maximum(total - 2 * np.sqrt(a) @ products**2 @ np.sqrt(b), 0) / total)
    return Comparison(
        products[keep, keep],
        float(squares.sum() / len(squares)),
        float(np.sqrt(squares[:shared, :shared].sum() / shared)),
        float(overlap),
        not (_is_complete(first) and _is_complete(second)),
    )


def _is_complete(model: Model) -> bool:
    """Whether the stored vectors carry all the variance; where the trace is unknown, all but rigid motions."""
    if np.isnan(model.total_variance):
        return model.n_components >= model.space.size - 6
    return bool(model.explained_variance.sum() > 1 - 1e-6)


def _unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _in_frame_of(first: Model, second: Model) -> Floats:
    """The second model's displacements (m, D) in the first one's orientation."""
    ours, theirs = first.space, second.space
    if type(ours) is not type(theirs) or ours.size != theirs.size:
        raise PcavarsError(
            f"the models differ in their features: {ours.size} ({type(ours).__name__.lower()}) against {theirs.size} "
            f"({type(theirs).__name__.lower()}). Build both with the same selection"
        )
    if not isinstance(ours, Coordinates) or not isinstance(theirs, Coordinates):
        if ours.descriptions != theirs.descriptions:  # type: ignore[union-attr]
            warn("the models' features have different names; they are compared in their order")
        return second.displacements
    if (ours.selection.table["name"][ours.analysed] != theirs.selection.table["name"][theirs.analysed]).any():
        warn("the models' atoms have different names; they are compared in their order")
    if ours.fit == theirs.fit != "optimal":
        return second.displacements
    if np.array_equal(ours.fit_weights > 0, theirs.fit_weights > 0):
        rotation = best_rotations(theirs.target, ours.centred_target, ours.shares)
    else:
        even = np.full(ours.size // 3, 3 / ours.size)
        rotation = best_rotations(second.origin.reshape(-1, 3), centred(first.origin.reshape(-1, 3), even), even)
    return (second.displacements.reshape(second.n_components, -1, 3) @ rotation).reshape(second.n_components, -1)
