"""The spaces that a linear variable lives in: how frames become D features, and how gradients find their way back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from pcavars.cv.spaces.contacts import ContactSums
from pcavars.cv.spaces.torsion_names import TORSION_OF_ATOMS
from pcavars.geometry.circular import nearest
from pcavars.geometry.internal import dihedral_slopes, dihedrals, distance_slopes
from pcavars.geometry.periodic import made_whole, minimum_image
from pcavars.geometry.superpose import centred, gradient_through_fit, superposed
from pcavars.io.atoms import NO_ATOMS, Selection, describe, describe_residue
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

Fit: TypeAlias = Literal["optimal", "simple", "none"]


class _Walked:
    """A space whose atoms are made whole along its `walk`, as rows of `selection.indices`."""

    selection: Selection
    walk: Ints

    @cached_property
    def walks_in_order(self) -> bool:
        """Whether PLUMED's own rule, each atom beside the one before it, is the walk."""
        return np.array_equal(self.walk, np.arange(len(self.selection)))

    def walked(self, frames: Snapshots) -> tuple[Floats, Ints]:
        """Whole positions (T, steps, 3) along the walk, and the row of each step. Without a box, just the N atoms."""
        count = len(self.selection)
        if frames.boxes is None or not len(self.walk):
            return frames.positions[:, :count], np.arange(count)
        if self.walks_in_order:
            return made_whole(frames.positions[:, :count], frames.boxes), self.walk
        walk = self.walk[self.walk < frames.positions.shape[1]]  # a stripped trajectory lacks the helpers
        return made_whole(frames.positions[:, walk], frames.boxes), walk

    def from_walk(self, walked: Floats, walk: Ints) -> Floats:
        """Positions (T, N, 3): for each atom, where the walk places it last."""
        if np.array_equal(walk, np.arange(len(self.selection))):
            return walked
        steps = np.zeros(len(self.selection.indices), np.int64)
        np.maximum.at(steps, walk, np.arange(len(walk)))
        return walked[:, steps[: len(self.selection)]]

    def whole(self, frames: Snapshots) -> Floats:
        """Positions (T, N, 3)."""
        return self.from_walk(*self.walked(frames))


@dataclass(frozen=True, eq=False)
class Coordinates(_Walked):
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


@dataclass(frozen=True, eq=False)
class Internal(_Walked):
    """Distances in nm, then the sine and the cosine of each dihedral, then the `contacts`.

    pairs (P, 2) and quadruples (Q, 4) are rows of the selection.
    whole_pairs: the rows of `pairs` inside one molecule, which is made whole along the `walk` first. Any other
        pair, and each bond of a dihedral, takes the nearest image if the space is `periodic`.
    """

    selection: Selection
    pairs: Ints
    quadruples: Ints
    periodic: bool
    whole_pairs: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    walk: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    contacts: ContactSums = field(default_factory=ContactSums)

    @property
    def size(self) -> int:
        return len(self.pairs) + 2 * len(self.quadruples) + len(self.contacts)

    @cached_property
    def sources(self) -> Ints:
        """The distance, dihedral or contact behind each feature, numbered in that order."""
        counts = np.repeat([1, 2, 1], [len(self.pairs), len(self.quadruples), len(self.contacts)])
        return np.repeat(np.arange(len(counts)), counts)

    def subset(self, sources: Ints) -> "Internal":
        """With only these rising `sources`. The atoms stay, since the walk may need them."""
        ends = np.cumsum([len(self.pairs), len(self.quadruples)])
        pairs, angles, contacts = np.split(sources, np.searchsorted(sources, ends))
        whole_pairs = np.flatnonzero(np.isin(pairs, self.whole_pairs))
        walk = self.walk if len(whole_pairs) else self.walk[:0]
        quadruples, sums = self.quadruples[angles - ends[0]], self.contacts.subset(contacts - ends[1])
        return Internal(self.selection, self.pairs[pairs], quadruples, self.periodic, whole_pairs, walk, sums)

    @property
    def descriptions(self) -> list[str]:
        table = self.selection.table
        distances = [" to ".join(describe(atom) for atom in table[pair]) for pair in self.pairs]
        paths = ["-".join(table["name"][row]) for row in self.quadruples]
        angles = [
            f"{TORSION_OF_ATOMS.get(path, path)} of {describe_residue(table[row[1]])}"
            for path, row in zip(paths, self.quadruples, strict=True)
        ]
        groups = [
            [describe(table[g[0]]) + f" and {len(g) - 1} more" * (len(g) > 1) for g in two]
            for two in self.contacts.groups()
        ]
        contacts = ["contact of {} with {}".format(*two) for two in groups]
        return distances + [f"{function} {angle}" for angle in angles for function in ("sin", "cos")] + contacts

    def unit_scales(self, length: float) -> Floats:
        """(D,) what turns features into ours where their lengths come in units of `length` nm."""
        return np.where(np.arange(self.size) < len(self.pairs), length, 1.0)

    def features(self, frames: Snapshots) -> Floats:
        spans, bonds = self._bonds(frames)
        angles = dihedrals(bonds)
        circle = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(len(spans), -1)
        contacts = self.contacts.values(frames.positions, frames.boxes if self.periodic else None)
        return np.concatenate([np.linalg.norm(spans, axis=-1), circle, contacts], axis=1)

    def pull_back(self, frames: Snapshots, slopes: Floats) -> tuple[Floats, Floats]:
        """Gradients (T, K, N, 3) and box derivatives (T, K, 3, 3), from gradients by the features (T, K, D)."""
        spans, bonds = self._bonds(frames)
        angles, count = dihedrals(bonds)[:, None], len(self.pairs)
        end = self.size - len(self.contacts)
        by_angle = slopes[..., count:end:2] * np.cos(angles) - slopes[..., count + 1 : end : 2] * np.sin(angles)
        gaps, by_gap = self.contacts.gradients(frames.positions, frames.boxes if self.periodic else None)
        by_contact = slopes[..., end + self.contacts.owners, None] * by_gap[:, None]
        by_span = slopes[..., :count, None] * distance_slopes(spans)[:, None]
        by_bond = by_angle[..., None, None] * dihedral_slopes(bonds)[:, None]
        by_vector = np.concatenate([by_span, by_bond.reshape(*slopes.shape[:2], -1, 3), by_contact], axis=2)
        gradients = np.zeros((*slopes.shape[:2], len(self.selection), 3))
        for atoms, sign in zip(np.hstack([self._ends, self.contacts.pairs.T]), (-1, 1), strict=True):
            np.add.at(np.moveaxis(gradients, 2, 0), atoms, sign * np.moveaxis(by_vector, 2, 0))
        vectors = np.concatenate([spans, bonds.reshape(len(spans), -1, 3), gaps], axis=1)
        return gradients, -vectors.swapaxes(1, 2)[:, None] @ by_vector

    @cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        tails = np.concatenate([self.pairs[:, 0], self.quadruples[:, :3].ravel()])
        return tails, np.concatenate([self.pairs[:, 1], self.quadruples[:, 1:].ravel()])

    @cached_property
    def _imaged(self) -> Ints:
        return np.setdiff1d(np.arange(len(self._ends[0])), self.whole_pairs)

    def _with_whole_molecules(self, frames: Snapshots) -> Floats:
        if not len(self.walk):
            return frames.positions
        is_walked = np.isin(np.arange(len(self.selection)), self.walk)
        return np.where(is_walked[:, None], self.whole(frames), frames.positions[:, : len(self.selection)])

    def _bonds(self, frames: Snapshots) -> tuple[Floats, Floats]:
        tails, heads = self._ends
        boxes, count = frames.boxes if self.periodic else None, len(self.pairs)
        positions = frames.positions if boxes is None else self._with_whole_molecules(frames)
        vectors: Floats = positions[:, heads] - positions[:, tails]
        if len(self._imaged):
            vectors[:, self._imaged] = minimum_image(vectors[:, self._imaged], boxes)
        return vectors[:, :count], vectors[:, count:].reshape(len(vectors), len(self.quadruples), 3, 3)


@dataclass(frozen=True, eq=False)
class Arguments:
    """Named PLUMED values, such as the columns of a COLVAR file.

    periods: (m,) an argument with a period gives two features, its sine and its cosine.
    centre: (m,) for a reference file, whose arguments PLUMED wraps around these values instead; else empty.
    may_wrap: False for the numbers of PLUMED 2.9, which refuses periodic arguments.
    """

    names: tuple[str, ...]
    periods: Floats
    centre: Floats
    may_wrap: bool = True

    selection = NO_ATOMS

    @property
    def size(self) -> int:
        return len(self.sources)

    @cached_property
    def sources(self) -> Ints:
        """The argument behind each feature."""
        return np.repeat(np.arange(len(self.names)), np.where(self.periods > 0, 2, 1))

    def subset(self, sources: Ints) -> "Arguments":
        """With only these arguments."""
        return replace(self, names=tuple(self.names[n] for n in sources), periods=self.periods[sources])

    @property
    def descriptions(self) -> list[str]:
        pairs = zip(self.names, self.periods, strict=True)
        return [text for name, period in pairs for text in ((f"sin {name}", f"cos {name}") if period else (name,))]

    def features(self, frames: Snapshots) -> Floats:
        values = frames.arguments
        if len(self.centre) and frames.periods.any():
            if not self.may_wrap:
                name = self.names[frames.periods.argmax()]
                raise PcavarsError(f"refused by PLUMED 2.9: the argument {name} is periodic. Use its sine and cosine")
            return self.centre + nearest(values - self.centre, frames.periods)
        return np.where(self._rates > 0, np.sin(self._phases(frames)), values[:, self.sources])

    def pull_back(self, frames: Snapshots, slopes: Floats) -> Floats:
        """Gradients by the arguments (T, K, m), from those by the features (T, K, D)."""
        chain = np.where(self._rates > 0, self._rates * np.cos(self._phases(frames)), 1.0)
        return np.add.reduceat(slopes * chain[:, None], np.flatnonzero(np.diff(self.sources, prepend=-1)), axis=2)

    @cached_property
    def _rates(self) -> Floats:
        return (2 * np.pi / np.where(self.periods > 0, self.periods, np.inf))[self.sources]

    def _phases(self, frames: Snapshots) -> Floats:
        is_cosine = np.diff(self.sources, prepend=-1) == 0
        return frames.arguments[:, self.sources] * self._rates + is_cosine * np.pi / 2


Space: TypeAlias = Coordinates | Internal | Arguments
