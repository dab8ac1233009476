"""Distances between the weighted centres of two groups of atoms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pcavars.cv.spaces.kinds.kind import FeatureKind, describe_group
from pcavars.cv.spaces.stored import Stored, StoredArray, require
from pcavars.geometry.internal import distance_slopes
from pcavars.geometry.periodic import minimum_image
from pcavars.io.formats.language.script import Script, numbers, serials
from pcavars.support.aliases import Floats, Ints, Table


@dataclass(frozen=True, eq=False)
class CentreDistances(FeatureKind):
    """G distances in nm. The distance n is from the centre of the group 2 n to that of the group 2 n + 1.

    The space makes each group whole.

    Attributes:
        atoms: The atoms (A,) of all groups, one group after another.
        groups: The group of each of them (A,), rising from 0.
        weights: The weight of each (A,) in its group's centre: its mass in u, or 1.
        whole_members: The distances whose two groups share a molecule, and so are whole together.
            The others take the nearest image.
    """

    atoms: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    groups: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    weights: Floats = field(default_factory=lambda: np.zeros(0))
    whole_members: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    stem: ClassVar[str] = "centres"
    is_length: ClassVar[bool] = True
    needs_molecules: ClassVar[bool] = True
    first_format: ClassVar[int] = 4

    def __len__(self) -> int:
        return len(self._group_starts) // 2

    @property
    def ends(self) -> Ints:
        """For each atom (A, 2), the first atom of its distance's first group, and then the atom itself."""
        first_atoms = self.atoms[self._group_starts[::2]]
        return np.column_stack([first_atoms[self._owners], self.atoms])

    def values(self, positions: Floats, boxes: Floats | None) -> Floats:
        """Compute the distances (T, G) in nm from positions (T, N, 3) in which the groups are whole."""
        return np.linalg.norm(self._imaged(self._separations(positions), boxes), axis=-1)

    def pull_back(self, positions: Floats, boxes: Floats | None, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the vectors (T, A, 3) between the `ends`, and the gradients (T, K, A, 3) from `slopes` (T, K, G)."""
        separations = self._separations(positions)
        imaged = self._imaged(separations, boxes)
        tails, heads = self.ends.T
        vectors = positions[:, heads] - positions[:, tails]
        is_second = self.groups % 2 == 1  # that group moves to its image as one
        vectors[:, is_second] += (imaged - separations)[:, self._owners[is_second]]
        by_separation = slopes[..., None] * distance_slopes(imaged)[:, None]
        return vectors, by_separation[:, :, self._owners] * self._signed_shares[:, None]

    def extended(self, more: Self) -> Self:
        """Return these distances followed by those of `more`."""
        return replace(
            self,
            atoms=np.append(self.atoms, more.atoms),
            groups=np.append(self.groups, more.groups + 2 * len(self)),
            weights=np.append(self.weights, more.weights),
            whole_members=np.append(self.whole_members, more.whole_members + len(self)),
        )

    def subset(self, kept: Ints) -> Self:
        """Return only the distances with these rising numbers, and their groups."""
        is_kept = np.isin(self._owners, kept)
        return replace(
            self,
            atoms=self.atoms[is_kept],
            groups=np.unique(self.groups[is_kept], return_inverse=True)[1],
            weights=self.weights[is_kept],
            whole_members=np.flatnonzero(np.isin(kept, self.whole_members)),
        )

    def with_rows(self, indices: Ints) -> Self:
        """Renumber the atoms, from indices in the system to places among these rising `indices`."""
        return replace(self, atoms=np.searchsorted(indices, self.atoms))

    def with_molecules(self, molecules: Ints) -> Self:
        """Return the same distances, of which those whose groups share one of the `molecules` (N,) take no image."""
        of_groups = [molecules[atoms] for atoms, _ in self._each_group()]
        pairs = zip(of_groups[::2], of_groups[1::2], strict=True)
        return replace(self, whole_members=np.flatnonzero([np.isin(first, second).any() for first, second in pairs]))

    @property
    def pairs_kept_whole(self) -> Ints:
        """Each atom with the next of its group (P, 2), and the last of a group with the first of one that it joins."""
        is_in_one_group = np.diff(self.groups) == 0
        is_in_whole_member = (np.diff(self._owners) == 0) & np.isin(self._owners[1:], self.whole_members)
        return np.column_stack([self.atoms[:-1], self.atoms[1:]])[is_in_one_group | is_in_whole_member]

    def descriptions(self, atoms: Table) -> list[str]:
        """Name each distance by its two centres, with the selection's table of `atoms`."""
        centres = [_describe_centre(atoms, group, weights) for group, weights in self._each_group()]
        return [f"{first} to {second}" for first, second in zip(centres[::2], centres[1::2], strict=True)]

    def add_lines(self, script: Script, atoms: Table, is_periodic: bool) -> list[str]:
        """Add a CENTER line for each group and a DISTANCE line for each two, and return the labels of the latter."""
        notes = self.descriptions(atoms)
        groups = self._each_group()
        labels = []
        for n, name in enumerate(self.member_names):
            centres = []
            for side, (group, weights) in zip("ab", groups[2 * n : 2 * n + 2], strict=True):
                line = f"CENTER ATOMS={serials(atoms['index'][group])}"
                if np.ptp(weights) > 0:  # not MASS: the engine's masses may differ from ours
                    line += f" WEIGHTS={numbers(weights)}"
                centres.append(script.action(f"{name}_{side}", f"{line} NOPBC"))
            line = f"DISTANCE ATOMS={','.join(centres)}"
            if not is_periodic or n in self.whole_members:
                line += " NOPBC"
            labels.append(script.action(name, line, notes[n]))
        return labels

    def to_store(self) -> dict[str, StoredArray]:
        """Give its arrays for a model file, by name."""
        names = ("atoms", "groups", "weights", "whole_members")
        return {f"centre_{name}": StoredArray(getattr(self, name), self.first_format) for name in names}

    @classmethod
    def from_stored(cls, stored: Stored, n_atoms: int) -> Self:
        """Check and take the distances from a model file whose selection has `n_atoms` atoms."""
        atoms = stored.take("centre_atoms", "i", -1, below=n_atoms)
        groups = stored.take("centre_groups", "i", len(atoms))
        weights = stored.take("centre_weights", "f", len(atoms))
        count = len(np.unique(groups)) // 2
        require((np.diff(groups) >= 0).all(), "centre_groups")
        require(np.array_equal(np.unique(groups), np.arange(2 * count)), "centre_groups")
        require((weights > 0).all(), "centre_weights")
        return cls(atoms, groups, weights, stored.take("centre_whole_members", "i", -1, below=count))

    @cached_property
    def _group_starts(self) -> Ints:
        """The place in `atoms` at which each group (2 G,) starts."""
        return np.flatnonzero(np.diff(self.groups, prepend=-1))

    @cached_property
    def _owners(self) -> Ints:
        """The distance that each atom (A,) counts toward."""
        return self.groups // 2

    @cached_property
    def _signed_shares(self) -> Floats:
        """Each atom's share (A,) of its group's weight, which is negative in the first group of a distance."""
        shares = self.weights / np.bincount(self.groups, self.weights)[self.groups]
        return np.where(self.groups % 2 == 1, shares, -shares)

    def _each_group(self) -> list[tuple[Ints, Floats]]:
        """List the atoms and the weights of each group."""
        atoms = np.split(self.atoms, self._group_starts)[1:]
        weights = np.split(self.weights, self._group_starts)[1:]
        return list(zip(atoms, weights, strict=True))

    def _separations(self, positions: Floats) -> Floats:
        """Give the vectors (T, G, 3) from each first centre to the second, as the positions (T, N, 3) lie."""
        separations = np.zeros((len(positions), len(self), 3))
        for n, places in enumerate(np.split(np.arange(len(self.atoms)), self._group_starts[::2])[1:]):
            separations[:, n] = self._signed_shares[places] @ positions.take(self.atoms[places], axis=1)
        return separations

    def _imaged(self, separations: Floats, boxes: Floats | None) -> Floats:
        """Give the nearest images of the `separations` (T, G, 3), but leave those of the `whole_members` alone."""
        is_whole = np.isin(np.arange(len(self)), self.whole_members)
        return np.where(is_whole[:, None], separations, minimum_image(separations, boxes))


def _describe_centre(atoms: Table, group: Ints, weights: Floats) -> str:
    """Name the centre of the rows `group` of the table `atoms`, and say whether its `weights` differ."""
    if len(group) == 1:
        return describe_group(atoms, group)
    kind = "mass" if np.ptp(weights) > 0 else "geometry"
    return f"centre of {kind} of {describe_group(atoms, group)}"
