"""How alike two models are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcavars.cv.diagnostics.counterparts import Counterparts, counterparts
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model, require_model
from pcavars.cv.spaces.coordinates import RIGID_MOTIONS, Coordinates
from pcavars.geometry.superpose import best_rotations, centred, rigid_motions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, listing, warn

_MOST_VECTORS_SHOWN = 12
_SAME_MASSES = 1e-3  # relative difference
_NEGLIGIBLE_VARIANCE = 1e-6  # of the total
_NEGLIGIBLE_LENGTH = 1e-7  # of a unit vector
_LEAST_KEPT = 0.5  # of a leading vector's squared length
_LEADING_VECTORS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """How alike two sets of modes are.

    Attributes:
        inner_products: Of the first model's n unit vectors with the second's m, shape (n, m).
        subspace_overlap: The share of the first model's subspace that the second's covers.
        rmsip: The root mean square inner product, over as many vectors as both have.
        covariance_overlap: From 0 to 1; NaN unless both models are variances along orthogonal vectors in one metric.
        truncated: Whether the covariance overlap used only a part of a spectrum.
        n_shared: How many atoms, or features, both models have. Only those are compared.
        only_in_first: The atoms or features that were left out because the second model lacks them, in words.
        only_in_second: Those that were left out because the first model lacks them.
        matching: Which chain stands for which, and the mutations; empty if the residues and their numbers are the same.
    """

    inner_products: Floats
    subspace_overlap: float
    rmsip: float
    covariance_overlap: float
    truncated: bool
    n_shared: int = 0
    only_in_first: tuple[str, ...] = ()
    only_in_second: tuple[str, ...] = ()
    matching: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values, which is what ``pcavars compare --json`` prints."""
        left_out = {"only_in_first": list(self.only_in_first), "only_in_second": list(self.only_in_second)}
        return {**vars(self), "inner_products": self.inner_products.tolist(), **left_out}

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
        return "\n".join([*lines, *self._matching_notes()])

    def _matching_notes(self) -> list[str]:
        """Return sentences that say how the models were matched, and what was left out because of which."""
        notes = []
        if self.matching:
            notes.append(f"The residues are matched by sequence. In the second model, {self.matching}.")
        if self.only_in_first or self.only_in_second:
            notes.append(
                f"The models differ in their residues, atoms or features. Only the {self.n_shared:,} that both have "
                "are compared."
            )
        for left_out, lacking in ((self.only_in_first, "second"), (self.only_in_second, "first")):
            if left_out:
                notes.append(f"Left out, since the {lacking} model lacks them: {listing(left_out)}.")
        return notes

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
        return notes + self._matching_notes()


@names_arguments()
def compare(first: Model, second: Model, *, n_components: int | None = None) -> Comparison:
    """Compare the motions of two models, on the atoms or features that both have.

    Residues are matched by sequence. If any atoms are left out, the vectors are cut down to the others, freed of the
    rigid motion that this gives them, and normalised again.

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
    shared = counterparts(first.space, second.space)
    _warn_of_one_weighted(first, second)
    first_columns = _columns(first, shared.first)
    second_columns = _columns(second, shared.second)
    masses = first.masses[first_columns]
    first_rows = first.displacements[:, first_columns] * np.sqrt(masses)
    second_rows = _turned_onto(first, second, shared, second.displacements[:, second_columns]) * np.sqrt(masses)
    if shared.only_in_first or shared.only_in_second:
        rigid = _fitted_motions(first, second, first_columns)
        first_rows = first_rows - first_rows @ rigid @ rigid.T
        second_rows = second_rows - second_rows @ rigid @ rigid.T
        _warn_of_lost_motion(first, first_rows[:n_components] / np.sqrt(masses), first_columns, "first")
        _warn_of_lost_motion(second, second_rows[:n_components] / np.sqrt(masses), second_columns, "second")

    covariance_overlap = np.nan
    have_covariances = METHODS[first.method].has_covariance and METHODS[second.method].has_covariance
    have_variances = np.isfinite(first.eigenvalues).all() and np.isfinite(second.eigenvalues).all()
    if have_covariances and have_variances and np.allclose(masses, second.masses[second_columns], rtol=_SAME_MASSES):
        first_units = first_rows / _lengths(first)[:, None]
        second_units = second_rows / _lengths(second)[:, None]
        covariance_overlap = _covariance_overlap(first_units, first.eigenvalues, second_units, second.eigenvalues)
    first_vectors = _unit_rows(first_rows[:n_components])
    second_vectors = _unit_rows(second_rows[:n_components])
    n_both = min(len(first_vectors), len(second_vectors))
    squares = _squared_overlaps(first_vectors, second_vectors)
    leading_squares = _squared_overlaps(first_vectors[:n_both], second_vectors[:n_both])
    return Comparison(
        inner_products=first_vectors @ second_vectors.T,
        subspace_overlap=float(squares.sum() / len(squares)),
        rmsip=float(np.sqrt(leading_squares.sum() / min(leading_squares.shape))),
        covariance_overlap=covariance_overlap,
        truncated=not (_has_all_vectors(first) and _has_all_vectors(second)),
        n_shared=len(shared.first),
        only_in_first=shared.only_in_first,
        only_in_second=shared.only_in_second,
        matching=shared.inferred,
    )


def _warn_of_one_weighted(first: Model, second: Model) -> None:
    """Warn if just one of two models of coordinates is mass-weighted."""
    is_weighted = [
        isinstance(model.space, Coordinates) and bool((model.masses != 1).any()) for model in (first, second)
    ]
    if is_weighted[0] != is_weighted[1]:
        which, how = ("first", "with") if is_weighted[0] else ("second", "without")
        warn(
            f"only the {which} model is mass-weighted, so the motions are compared {how} masses, and there is no "
            "covariance overlap. Build both with --mass-weighted, or both without"
        )


def _columns(model: Model, sites: Ints) -> Ints:
    """Return the numbers of the features of these sites of a model: three for an atom, and otherwise one."""
    return np.arange(model.space.size).reshape(-1, model.space.features_per_site)[sites].ravel()


def _fitted_motions(first: Model, second: Model, columns: Ints) -> Floats:
    """Return an orthonormal basis (d, r) of the rigid motions that a fit would remove from the first's `columns` (d,).

    Fits on different atoms leave different rigid motions in the atoms that both have, so those are not compared.
    """
    if not isinstance(first.space, Coordinates) or not isinstance(second.space, Coordinates):
        return np.zeros((len(columns), 0))
    masses = first.masses[columns][::3]
    fits = (first.space.fit, second.space.fit)
    if "optimal" in fits:
        _require_atoms(len(masses), 3)
        return rigid_motions(first.origin[columns].reshape(-1, 3), masses)
    if "simple" in fits:
        _require_atoms(len(masses), 2)
        return np.kron(np.sqrt(masses / masses.sum())[:, None], np.eye(3))
    return np.zeros((len(columns), 0))


def _require_atoms(n_shared: int, least: int) -> None:
    """Raise unless the models share the `least` number of atoms that their fit needs."""
    if n_shared < least:
        raise PcavarsError(
            f"the models share only {n_shared} of their atoms, and a fit needs {least}. Build both on the same residues"
        )


def _warn_of_lost_motion(model: Model, kept: Floats, columns: Ints, which: str) -> None:
    """Warn if most of a leading vector is lost in its cut displacements `kept` (k, d), and raise if all vectors are.

    `columns` (d,) are the features that are kept, and `which` is the model's place, "first" or "second".
    """
    shares = (kept**2 @ model.masses[columns]) / _lengths(model)[: len(kept)] ** 2
    if shares.min() < _NEGLIGIBLE_LENGTH**2:
        raise PcavarsError(
            f"{model.labels[shares.argmin()]} of the {which} model moves nothing that both models have. Build both on "
            "the same atoms or features, or compare fewer components"
        )
    leading = zip(model.labels, shares[:_LEADING_VECTORS], strict=False)
    faint = [f"{share:.0%} of {label}" for label, share in leading if share < _LEAST_KEPT]
    if faint:
        warn(f"what both models have holds only {listing(faint)} of the {which} model; the rest is not compared")


def _squared_overlaps(first: Floats, second: Floats) -> Floats:
    """Return the squared inner products between orthonormal bases of the spans of two sets of unit rows."""
    return (_principal_axes(first)[1] @ _principal_axes(second)[1].T) ** 2


def _principal_axes(rows: Floats) -> tuple[Floats, Floats]:
    """Return the singular values (r,) of rows (k, D), and an orthonormal basis (r, D) of their span.

    Cut vectors need not be orthogonal, nor even independent.
    """
    _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    is_real = lengths > _NEGLIGIBLE_LENGTH * lengths[0]
    return lengths[is_real], axes[is_real]


def _covariance_overlap(first: Floats, first_variances: Floats, second: Floats, second_variances: Floats) -> float:
    """Return the overlap, from 0 to 1, of two covariances, each given as rows (k, D) and the variances along them."""
    first_widths, first_axes = _principal_axes(np.sqrt(np.maximum(first_variances, 0))[:, None] * first)
    second_widths, second_axes = _principal_axes(np.sqrt(np.maximum(second_variances, 0))[:, None] * second)
    total = (first_widths**2).sum() + (second_widths**2).sum()
    shared = first_widths @ (first_axes @ second_axes.T) ** 2 @ second_widths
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


def _lengths(model: Model) -> Floats:
    """Return the mass-weighted lengths (k,) of a model's whole displacements."""
    return np.sqrt(model.displacements**2 @ model.masses)


def _turned_onto(first: Model, second: Model, shared: Counterparts, displacements: Floats) -> Floats:
    """Turn the second model's `displacements` (m, d) of the `shared` atoms as its structure must be to fit the first's.

    They stay as they are if they are not of coordinates, or if both models have the same fit and it does not rotate.
    """
    first_space = first.space
    second_space = second.space
    if not isinstance(first_space, Coordinates) or not isinstance(second_space, Coordinates):
        return displacements
    if first_space.fit == second_space.fit and first_space.fit != "optimal":
        return displacements
    are_in_order = not shared.only_in_first and np.array_equal(shared.second, np.arange(second_space.size // 3))
    if are_in_order and np.array_equal(first_space.fit_weights > 0, second_space.fit_weights > 0):
        rotation = best_rotations(second_space.target, first_space.centred_target, first_space.shares)
    else:  # superpose the means of the shared atoms
        equal_shares = np.full(len(shared.first), 1 / len(shared.first))
        first_mean = centred(first.origin.reshape(-1, 3)[shared.first], equal_shares)
        rotation = best_rotations(second.origin.reshape(-1, 3)[shared.second], first_mean, equal_shares)
    by_atom = displacements.reshape(second.n_components, -1, 3)
    return (by_atom @ rotation).reshape(second.n_components, -1)
