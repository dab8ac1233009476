"""How alike two models are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model, coordinates_of, require_model
from pcavars.cv.spaces.coordinates import RIGID_MOTIONS, Coordinates
from pcavars.geometry.superpose import best_rotations, centred
from pcavars.support.aliases import Floats
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, warn

_MOST_VECTORS_SHOWN = 12
_SAME_MASSES = 1e-3  # relative difference
_NEGLIGIBLE_VARIANCE = 1e-6  # of the total


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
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
        """Return the attributes as plain values, which is what ``pcavars compare --json`` prints."""
        return {**vars(self), "inner_products": self.inner_products.tolist()}

    def to_pandas(self) -> Any:
        """Return the inner products as a pandas DataFrame.

        It has a row for each vector of the first model, and a column for each of the second. Both count from 1.
        """
        import pandas as pd

        n_rows, n_columns = self.inner_products.shape
        rows = pd.RangeIndex(1, n_rows + 1, name="first")
        columns = pd.RangeIndex(1, n_columns + 1, name="second")
        return pd.DataFrame(self.inner_products, index=rows, columns=columns, copy=True)

    def __str__(self) -> str:
        lines = ["inner products (rows: first model, columns: second)"]
        for label, *cells in self._table():
            lines.append(label.rjust(4) + "".join(cell.rjust(8) for cell in cells))
        lines.append(f"subspace overlap    {self.subspace_overlap:.4f}")
        lines.append(f"RMSIP               {self.rmsip:.4f}")
        if np.isfinite(self.covariance_overlap):
            line = f"covariance overlap  {self.covariance_overlap:.4f}"
            if self.truncated:
                line += "  (of truncated spectra; build with -n all for the whole)"
            lines.append(line)
        return "\n".join(lines)

    def _headline(self) -> str:
        """Give the RMSIP and the overlaps in one line."""
        text = f"RMSIP {self.rmsip:.3f}, subspace overlap {self.subspace_overlap:.3f}"
        if np.isfinite(self.covariance_overlap):
            text += f", covariance overlap {self.covariance_overlap:.3f}"
            if self.truncated:
                text += " (truncated spectra)"
        return text

    def _table(self) -> TextTable:
        """Return the inner products of the first vectors as text, with the vectors' numbers above and to the left."""
        shown = self.inner_products[:_MOST_VECTORS_SHOWN, :_MOST_VECTORS_SHOWN]
        table = [["", *(str(column + 1) for column in range(shown.shape[1]))]]
        for number, row in enumerate(shown, 1):
            table.append([str(number), *(f"{value:.3f}" for value in row)])
        return table

    def _notes(self) -> Sequence[str]:
        """Return sentences that say what the table holds, and whether it leaves vectors out."""
        notes = ["These are the inner products of the first model's vectors (rows) with the second's (columns)."]
        if max(self.inner_products.shape) > _MOST_VECTORS_SHOWN:
            notes.append(f"Only the first {_MOST_VECTORS_SHOWN} of each are shown. to_pandas() gives all.")
        return notes


@names_arguments()
def compare(first: Model, second: Model, *, n_components: int | None = None) -> Comparison:
    """Compare the motions of two models of the same atoms or features.

    Args:
        first: The model whose subspace is to be covered.
        second: The other model, which is first turned onto the fit target of `first`.
        n_components: How many vectors enter the inner products and the subspaces. The covariance overlap always uses
            all stored vectors.
    """
    for model in (first, second):
        require_model(model)
    if n_components is not None:
        # Truncating refuses a number that the model lacks.
        first.truncated(n_components)
        second.truncated(n_components)
    root_masses = np.sqrt(first.masses)
    second_vectors = _unit_rows(_displacements_aligned_to(first, second) * root_masses)
    first_vectors = _unit_rows(first.displacements * root_masses)
    products = first_vectors @ second_vectors.T

    # The vectors need not be orthogonal, so the subspaces are compared by orthonormal bases.
    first_basis = np.linalg.qr(first_vectors[:n_components].T)[0]
    second_basis = np.linalg.qr(second_vectors[:n_components].T)[0]
    squares = (first_basis.T @ second_basis) ** 2
    shared = min(squares.shape)
    return Comparison(
        inner_products=products[:n_components, :n_components],
        subspace_overlap=float(squares.sum() / len(squares)),
        rmsip=float(np.sqrt(squares[:shared, :shared].sum() / shared)),
        covariance_overlap=_covariance_overlap(first, second, products),
        truncated=not (_has_all_vectors(first) and _has_all_vectors(second)),
    )


def _covariance_overlap(first: Model, second: Model, products: Floats) -> float:
    """Return the overlap of two models' covariances, from 0 to 1, given the inner `products` of their unit vectors.

    It is NaN unless both models describe a covariance, and with the same masses.
    """
    if not METHODS[first.method].has_covariance or not METHODS[second.method].has_covariance:
        return np.nan
    if not np.allclose(first.masses, second.masses, rtol=_SAME_MASSES):
        return np.nan
    first_variances = np.maximum(first.eigenvalues, 0)
    second_variances = np.maximum(second.eigenvalues, 0)
    total = first_variances.sum() + second_variances.sum()
    shared = np.sqrt(first_variances) @ products**2 @ np.sqrt(second_variances)
    squared_distance = np.maximum(total - 2 * shared, 0)
    return float(1 - np.sqrt(squared_distance / total))


def _has_all_vectors(model: Model) -> bool:
    """Tell whether a model's vectors carry all the variance; or, where that is unknown, span all but rigid motions."""
    if np.isnan(model.total_variance):
        return model.n_components >= model.space.size - RIGID_MOTIONS
    return bool(model.explained_variance.sum() > 1 - _NEGLIGIBLE_VARIANCE)


def _unit_rows(rows: Floats) -> Floats:
    """Return the rows of a matrix, each scaled to length 1."""
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _displacements_aligned_to(first: Model, second: Model) -> Floats:
    """Return the second model's displacements (m, D) in the orientation of the first.

    Raise if the models differ in the kind or the number of their features, and warn if only in their names.
    """
    first_space = first.space
    second_space = second.space
    if first_space.name != second_space.name or first_space.size != second_space.size:
        raise PcavarsError(
            f"the models differ in their features: {first_space.size} ({first_space.name}) against "
            f"{second_space.size} ({second_space.name}). Build both with the same selection"
        )
    if isinstance(first_space, Coordinates):
        return _rotated_displacements(first, second)
    everything = np.ones(first_space.size, bool)
    if first_space.names_of(everything) != second_space.names_of(everything):
        warn("the models' features have different names; they are compared in their order")
    return second.displacements


def _rotated_displacements(first: Model, second: Model) -> Floats:
    """Return the second model's atomic displacements (m, D), turned as its structure must be to fit the first's.

    They stay as they are if both models have the same kind of fit, and it does not rotate. Warn if the atoms' names
    differ.
    """
    first_space = coordinates_of(first, "a rotation")
    second_space = coordinates_of(second, "a rotation")
    first_names = first_space.selection.table["name"][first_space.analysed]
    second_names = second_space.selection.table["name"][second_space.analysed]
    if (first_names != second_names).any():
        warn("the models' atoms have different names; they are compared in their order")
    if first_space.fit == second_space.fit and first_space.fit != "optimal":
        return second.displacements
    fit_same_atoms = np.array_equal(first_space.fit_weights > 0, second_space.fit_weights > 0)
    if fit_same_atoms:
        rotation = best_rotations(second_space.target, first_space.centred_target, first_space.shares)
    else:  # superpose the means of the analysed atoms
        n_atoms = first_space.size // 3
        equal_shares = np.full(n_atoms, 1 / n_atoms)
        first_mean = centred(first.origin.reshape(-1, 3), equal_shares)
        rotation = best_rotations(second.origin.reshape(-1, 3), first_mean, equal_shares)
    by_atom = second.displacements.reshape(second.n_components, -1, 3)
    return (by_atom @ rotation).reshape(second.n_components, -1)
