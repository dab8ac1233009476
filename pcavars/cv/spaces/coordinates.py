"""Fitted Cartesian coordinates as the features of a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from pcavars.cv.spaces.stored import Stored, StoredArray, require, selection_entries
from pcavars.cv.spaces.walked import AtomSpace
from pcavars.geometry.superpose import centred, gradient_through_fit, superposed
from pcavars.io.atoms import Selection, describe
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask

Fit: TypeAlias = Literal["optimal", "simple", "none"]

RIGID_MOTIONS = 6  # three translations and three rotations
_FITS_IN_WORDS = {"optimal": "centred and rotated", "simple": "centred only", "none": "none"}


@dataclass(frozen=True, eq=False)
class Coordinates(AtomSpace):
    """The space of whole, fitted positions in nm, flattened atom by atom.

    Attributes:
        selection: N atoms, each of which is analysed, fitted or both.
        analysed: Which atoms (N,) give features.
        fit: "optimal" centres and rotates, "simple" only centres, and "none" leaves positions as they are.
        fit_weights: Each atom's weight in the fit (N,), not normalised.
        target: The structure (N, 3) that frames are fitted to, as in a reference file's first frame: not centred.
        walk: The order in which atoms are made whole, as rows of `selection.indices`; empty to ignore the box.
    """

    selection: Selection
    analysed: Mask
    fit: Fit
    fit_weights: Floats
    target: Floats
    walk: Ints

    name: ClassVar[str] = "coordinates"
    site_shape: ClassVar[tuple[int, ...]] = (3,)
    error_unit: ClassVar[str] = "nm RMSD"

    @property
    def size(self) -> int:
        """The number of features: three for each analysed atom."""
        return 3 * int(self.analysed.sum())

    @property
    def periodic(self) -> bool:
        """Whether the periodic box counts."""
        return len(self.walk) > 0

    @property
    def is_fitted(self) -> bool:
        return self.fit != "none"

    @property
    def degrees_of_freedom(self) -> int:
        """The number of features, less six if the frames are superposed on analysed atoms alone."""
        if self.fit == "optimal" and self.analysed.all():
            return self.size - RIGID_MOTIONS
        return self.size

    @cached_property
    def are_lengths(self) -> Mask:
        return np.ones(self.size, bool)

    @cached_property
    def shares(self) -> Floats:
        """The fit weights (N,), normalised to a sum of one."""
        return self.fit_weights / self.fit_weights.sum()

    @cached_property
    def centred_target(self) -> Floats:
        """The target (N, 3) with its weighted centre at the origin."""
        return centred(self.target, self.shares)

    def fitted(self, whole: Floats) -> Floats:
        """Fit whole positions (..., N, 3): superpose them on the target, centre them, or leave them, as `fit` says."""
        if self.fit == "optimal":
            return superposed(whole, self.centred_target, self.shares)
        if self.fit == "simple":
            return centred(whole, self.shares)
        return whole

    def flattened(self, positions: Floats) -> Floats:
        """Take the analysed atoms from positions (..., N, 3), and flatten them to features (..., D)."""
        if not self.analysed.all():
            positions = positions[..., self.analysed, :]
        return positions.reshape(*positions.shape[:-2], self.size)

    def scattered(self, vectors: Floats) -> Floats:
        """Spread vectors (..., D) over all atoms (..., N, 3), with zeros on the atoms that are only fitted."""
        full = np.zeros((*vectors.shape[:-1], len(self.selection), 3))
        full[..., self.analysed, :] = vectors.reshape(*vectors.shape[:-1], self.size // 3, 3)
        return full

    def features(self, frames: Snapshots) -> Floats:
        """Make the frames whole, fit them, and flatten their analysed atoms to (T, D)."""
        return self.flattened(self.fitted(self.whole(frames)))

    def rough_features(self, frames: Snapshots) -> Floats:
        """Compute the features (T, D) with the first of these frames as the target of the fit."""
        first = self.whole(frames.take([0]))[0]
        return replace(self, target=first).features(frames)

    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Take gradients by the features (T, K, D) back through the fit, to the atoms (T, K, N, 3) and the box."""
        whole = self.whole(frames)
        gradients = self.scattered(slopes)
        if self.fit == "optimal":
            gradients = gradient_through_fit(gradients, whole, self.centred_target, self.shares)
        elif self.fit == "simple":
            gradients -= self.shares[:, None] * gradients.sum(axis=2, keepdims=True)
        by_box = -whole.swapaxes(1, 2)[:, None] @ gradients
        return gradients, by_box

    def without_box(self) -> Self:
        """Return the same space without a walk, so that it ignores the periodic box."""
        return replace(self, walk=self.walk[:0])

    def names_of(self, chosen: Mask) -> list[str]:
        """Name no feature, since a single Cartesian component depends on the orientation of the target."""
        return []

    def report_rows(self) -> list[tuple[str, str]]:
        """Describe the analysed atoms and the fit for a report, as pairs of a title and a text."""
        atoms = self.selection.table[self.analysed]
        fit = _FITS_IN_WORDS[self.fit]
        if self.is_fitted:
            fit += f", on {np.count_nonzero(self.fit_weights)} atoms"
        return [("Atoms", f"{len(atoms)}, from {describe(atoms[0])} to {describe(atoms[-1])}"), ("Fit", fit)]

    def to_store(self) -> tuple[dict[str, Any], dict[str, StoredArray]]:
        """Give its entries for a model file's header, and its arrays by name."""
        header = {"system_size": self.selection.system_size, "space": self.name, "fit": self.fit}
        entries = {name: StoredArray(getattr(self, name)) for name in ("analysed", "fit_weights", "target", "walk")}
        return header, selection_entries(self.selection) | entries

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Check and take the atoms, the fit and the walk from what was read from a model file."""
        selection = stored.selection()
        n_atoms = len(selection)
        fit = stored.header["fit"]
        require(fit in ("optimal", "simple", "none"), "space")
        weights = stored.take("fit_weights", "f", n_atoms)
        walk = stored.take("walk", "i", -1, below=len(selection.indices))
        require(weights.sum() > 0, "fit_weights")
        if len(walk):
            visits = np.bincount(walk, minlength=n_atoms)
            require(visits[:n_atoms].all(), "walk")
        analysed = stored.take("analysed", "b", n_atoms)
        target = stored.take("target", "f", n_atoms, 3)
        return cls(selection, analysed, fit, weights, target, walk)
