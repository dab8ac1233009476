"""Fitted Cartesian coordinates as the features of a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from pcavars.cv.spaces.stored import Stored, StoredArray, require, selection_entries
from pcavars.cv.spaces.walked import Walked
from pcavars.geometry.superpose import centred, gradient_through_fit, superposed
from pcavars.io.atoms import Selection
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask

Fit: TypeAlias = Literal["optimal", "simple", "none"]


@dataclass(frozen=True, eq=False)
class Coordinates(Walked):
    """Whole, fitted positions in nm, flattened atom by atom.

    selection: N atoms, each analysed, fitted or both.
    analysed: (N,) which of them give features.
    fit: "optimal" centres and rotates, "simple" only centres, "none" leaves positions as they are.
    fit_weights (N,) and target (N, 3): as in the first frame of a reference file, neither normalised nor centred.
    walk: the order in which atoms are made whole, as rows of `selection.indices`; empty to ignore the box.
    """

    selection: Selection
    analysed: Mask
    fit: Fit
    fit_weights: Floats
    target: Floats
    walk: Ints

    name: ClassVar[str] = "coordinates"
    unit: ClassVar[str] = "nm"
    first_format: ClassVar[int] = 1

    @property
    def size(self) -> int:
        return 3 * int(self.analysed.sum())

    @property
    def periodic(self) -> bool:
        return len(self.walk) > 0

    @cached_property
    def shares(self) -> Floats:
        """The fit weights, summing to one."""
        return self.fit_weights / self.fit_weights.sum()

    @cached_property
    def centred_target(self) -> Floats:
        return centred(self.target, self.shares)

    def fitted(self, whole: Floats) -> Floats:
        """Whole positions (..., N, 3) after the fit."""
        if self.fit == "optimal":
            return superposed(whole, self.centred_target, self.shares)
        return centred(whole, self.shares) if self.fit == "simple" else whole

    def flattened(self, positions: Floats) -> Floats:
        """The analysed atoms of positions (..., N, 3), as (..., D)."""
        chosen = positions if self.analysed.all() else positions[..., self.analysed, :]
        return chosen.reshape(*positions.shape[:-2], self.size)

    def scattered(self, vectors: Floats) -> Floats:
        """Vectors (..., D) as (..., N, 3), zero on the atoms that are only fitted."""
        full = np.zeros((*vectors.shape[:-1], len(self.selection), 3))
        full[..., self.analysed, :] = vectors.reshape(*vectors.shape[:-1], self.size // 3, 3)
        return full

    def features(self, frames: Snapshots) -> Floats:
        return self.flattened(self.fitted(self.whole(frames)))

    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Gradients (T, K, N, 3) and box derivatives (T, K, 3, 3), from gradients by the features (T, K, D)."""
        whole, gradients = self.whole(frames), self.scattered(slopes)
        if self.fit == "optimal":
            gradients = gradient_through_fit(gradients, whole, self.centred_target, self.shares)
        elif self.fit == "simple":
            gradients -= self.shares[:, None] * gradients.sum(axis=2, keepdims=True)
        return gradients, -whole.swapaxes(1, 2)[:, None] @ gradients

    def without_box(self) -> "Coordinates":
        return replace(self, walk=self.walk[:0])

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its part of a model file's header, and its arrays."""
        header = {"system_size": self.selection.system_size, "space": self.name, "fit": self.fit}
        entries = {name: StoredArray(getattr(self, name)) for name in ("analysed", "fit_weights", "target", "walk")}
        return header, selection_entries(self.selection) | entries

    @classmethod
    def from_stored(cls, stored: Stored) -> "Coordinates":
        selection, fit = stored.selection(), stored.header["fit"]
        count = len(selection)
        require(fit in ("optimal", "simple", "none"), "space")
        weights, walk = (
            stored.take("fit_weights", "f", count),
            stored.take("walk", "i", -1, below=len(selection.indices)),
        )
        require(weights.sum() > 0, "fit_weights")
        require(len(walk) == 0 or np.bincount(walk, minlength=count)[:count].all(), "walk")
        return cls(
            selection, stored.take("analysed", "b", count), fit, weights, stored.take("target", "f", count, 3), walk
        )
