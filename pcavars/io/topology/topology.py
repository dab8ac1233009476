"""Topologies: names, masses and selections."""

import os
import re
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from pcavars.geometry.periodic import box_widths
from pcavars.io.atoms import Selection, atom_table, describe
from pcavars.io.formats.modes.gromacs import read_index
from pcavars.io.formats.structures.pdb_atoms import rounded_weights
from pcavars.io.formats.structures.reading import main_locations
from pcavars.io.topology.bonds import bonded_pairs, modified_residues
from pcavars.io.topology.files import ATTRIBUTES, read_universe
from pcavars.io.topology.masses import guessed_masses, has_own_masses
from pcavars.io.topology.universes import box_of, has_names_and_residues
from pcavars.support.aliases import Floats, Ints, Mask, PathLike, Table
from pcavars.support.errors import PcavarsError, listing, third_party
from pcavars.support.items import is_mdanalysis

DEFAULT_SELECTION = "protein and name CA"
_WATER = (
    "SOL",
    "WAT",
    "HOH",
    "H2O",
    "TIP",
    "TIP2",
    "TIP3",
    "TIP4",
    "TIP5",
    "T3P",
    "T4P",
    "T5P",
    "SPC",
    "SPCE",
    "OPC",
    "W",
)
_BACKBONE_ANCHORS = ("CA", "BB", "C4'")  # one atom for each residue of a protein or a nucleic acid
_LEAST_MASS = 1e-3  # u
_NEEDS_NAMES = re.compile(r"\b(name|resname|protein|backbone|nucleic)\b")
# As keywords, and not as the name of a segment or of a molecule type.
_PROTEIN_WORD = re.compile(r"((?:^|\(|\b(?:and|or|not|as|byres|global|bonded)\s|\d\s)\s*)(protein|backbone)\b")
_WITH_MODIFIED_RESIDUES = {
    "protein": "(protein or group _modified)",
    "backbone": "(backbone or (group _modified and name N CA C O))",
}


class Topology:
    """A system's atoms, from a topology file or an MDAnalysis Universe.

    `index` is a GROMACS index file, whose group names can then stand for selections.

    Attributes:
        universe: the MDAnalysis Universe.
        atoms: the AtomGroup of all its atoms.
        name: what messages call the topology.
        groups: the atom indices of each group in the index file.
        index_name: what messages call the index file.
    """

    def __init__(self, source: Any, index: PathLike | None = None) -> None:
        self.groups = {} if index is None else read_index(index)
        self.index_name = str(index)
        self._is_users = is_mdanalysis(source)
        if self._is_users:
            self.universe = source.universe
            self.name = "the Universe"
        elif isinstance(source, str | os.PathLike):
            self.universe = read_universe(source)
            self.name = str(source)
        else:
            raise PcavarsError(f"expected a topology file or a Universe, found {type(source).__name__}")
        self.atoms = self.universe.atoms

    @classmethod
    def anonymous(cls, n_atoms: int) -> "Topology":
        """Make the topology for an array of positions: this many atoms, without names or masses."""
        import MDAnalysis

        topology = cls(MDAnalysis.Universe.empty(n_atoms))
        topology.name = "the array"
        return topology

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def has_names(self) -> bool:
        """Whether the atoms have names."""
        return hasattr(self.atoms, "names")

    def select(self, choice: Any, within: Any = None) -> Ints:
        """Return the atom indices that the user means by a selection string, a group name, an AtomGroup or indices.

        Only those of a selection string come sorted, and only they are limited to the AtomGroup `within`, if one is
        given. Raise if there are none, or if one is outside the system.
        """
        if is_mdanalysis(choice):
            indices = choice.atoms.indices
        elif not isinstance(choice, str):
            indices = np.asarray(choice)
            if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
                raise PcavarsError("expected a selection string, an AtomGroup or a list of atom indices")
        elif choice in self.groups:
            indices = self.groups[choice]
        else:
            indices = self._select_by_users_text(choice, within)

        if not len(indices):
            cure = "Choose atoms with --select" if choice is DEFAULT_SELECTION else "Check it against the file"
            raise PcavarsError(f"the selection {choice!r} matches no atom of {self.name}. {cure}")
        for extreme in (indices.max(), indices.min()):
            if not 0 <= extreme < len(self):
                raise PcavarsError(
                    f"the selection has atom {extreme + 1} (from 1), but {self.name} has {len(self)} atoms"
                )
        return indices.astype(np.int64)

    def table(self, indices: Ints) -> Table:
        """Return the atom table (names, residues, chains, elements) of the atoms with these indices.

        In a topology without chains, a segment whose name is one letter counts as a chain.
        """
        atoms = self.atoms[indices]
        columns = {ours: getattr(atoms, theirs) for ours, theirs in ATTRIBUTES.items() if hasattr(atoms, theirs)}
        table = atom_table(indices, **columns)
        if "chain" not in columns and hasattr(atoms, "segids"):
            table["chain"] = [segid if len(segid) == 1 else "" for segid in atoms.segids]
        return table

    def table_with_segments(self, indices: Ints) -> Table:
        """Return the atom table with the segments' names too, which tell chains apart in CHARMM's files.

        A name of over four letters is one that MDAnalysis has made up, and is left out.
        """
        table = self.table(indices)
        if hasattr(self.atoms, "segids"):
            table["segid"] = [segid if len(segid) <= 4 else "" for segid in self.atoms[indices].segids]
        return table

    def selection(self, indices: Ints, helpers: Ints | None = None) -> Selection:
        """Make a Selection of the atoms with these indices, and of `helpers`, which only serve to make them whole.

        It also records their places in each stripped form of the system that keeps them all.
        """
        if helpers is None:
            helpers = np.zeros(0, np.int64)
        needed = np.concatenate([indices, helpers])
        forms = set()  # each is the number of atoms left, followed by the places of the needed ones
        for kept in self.solutes:
            if len(kept) < len(self) and np.isin(needed, kept).all():
                forms.add((len(kept), *np.searchsorted(kept, needed).tolist()))
        # A file shows only its number of atoms, so two forms of one size cannot be told apart.
        forms_of_size = Counter(form[0] for form in forms)
        unambiguous = sorted(form for form in forms if forms_of_size[form[0]] == 1)
        stripped = np.array(unambiguous, np.int64).reshape(-1, 1 + len(needed))
        return Selection(self.table(indices), helpers, len(self), stripped)

    def masses(self, indices: Ints, given: Any = None) -> Floats:
        """Return the masses in u of the atoms with these indices, rounded as a reference file holds them.

        They come from `given`, which has one for each atom of the system; else from the topology; else from a guess.
        Raise if any is zero or unknown.
        """
        if given is not None:
            if np.shape(given) != (len(self),):
                raise PcavarsError(f"expected {len(self)} masses, one for each atom, found shape {np.shape(given)}")
            masses = np.asarray(given, dtype=float)[indices]
        elif has_own_masses(self.atoms[indices], is_users=self._is_users):
            masses = self.atoms.masses[indices]
        else:
            masses = guessed_masses(self.atoms[indices], self.table(indices), self.name)
        has_mass = masses >= _LEAST_MASS
        if not has_mass.all():
            lacking = listing(f"{describe(atom)} (atom {atom['index'] + 1})" for atom in self.table(indices[~has_mass]))
            raise PcavarsError(
                f"mass weighting needs masses, and {self.name} gives none, or zero, for {lacking}. "
                "Use a topology with masses (.tpr, .psf, .prmtop), or leave these atoms out"
            )
        return rounded_weights(masses)

    def box_width(self) -> float | None:
        """Return the least distance in nm between opposite faces of the topology's own box, or None if it has none."""
        trajectory = getattr(self.universe, "trajectory", None)
        if trajectory is None:
            return None
        box = box_of(trajectory.ts)
        if box is None:
            return None
        return float(box_widths(box))

    def chains(self, indices: Ints) -> Ints:
        """Return a chain number for each of the atoms with these indices, counting up from 0 in their order.

        A chain ends where the segment, chain or molecule changes, where residues are skipped, and where residue
        numbers go back.
        """
        atoms = self.atoms[indices]
        starts_chain = np.diff(atoms.resindices) > 1
        for attribute in ("segindices", "chainIDs", "molnums"):
            if hasattr(atoms, attribute):
                labels = getattr(atoms, attribute)
                starts_chain |= labels[1:] != labels[:-1]
        if hasattr(atoms, "resids"):
            starts_chain |= np.diff(atoms.resids) < 0
        return np.concatenate([[0], np.cumsum(starts_chain)])

    def molecules(self, indices: Ints, pieces: Ints) -> Ints:
        """Return a molecule number for each of the atoms with these ascending indices.

        Atoms are joined by the topology's bonds, along a polymer's chain, and within a residue where they have the
        same number in `pieces`, which marks consecutive atoms that lie close together.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        atoms = self.atoms[indices]
        is_joined_to_next = np.zeros(len(indices) - 1, bool)
        if has_names_and_residues(self.atoms):
            is_polymer = np.isin(indices, self._select_with_modified(atoms, "protein or nucleic"))
            in_one_chain = (np.diff(self.chains(indices)) == 0) & is_polymer[1:] & is_polymer[:-1]
            close_in_one_residue = (np.diff(atoms.resindices) == 0) & (np.diff(pieces) == 0)
            is_joined_to_next = in_one_chain | close_in_one_residue
        consecutive_links = np.column_stack([indices[:-1], indices[1:]])[is_joined_to_next]
        # MDAnalysis is slow to list bonds, and those of the other water molecules join nothing.
        bonds = bonded_pairs(self.atoms[np.union1d(indices, np.flatnonzero(~self.is_water))])
        tails, heads = np.concatenate([consecutive_links, bonds]).T
        graph = coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(len(self), len(self)))
        _, molecule_of_atom = connected_components(graph, directed=False)
        return molecule_of_atom[indices]

    def stepping_stones(self, indices: Ints) -> Ints:
        """Return the sorted indices of atoms that trace the molecules, so that the given atoms can be made whole.

        They are the given atoms, one backbone atom of each polymer residue, and all atoms of any other residue in use.
        """
        if not has_names_and_residues(self.atoms):
            return indices
        backbone = self.atoms[np.isin(self.atoms.names.astype("U4"), _BACKBONE_ANCHORS)]
        anchors = self.atoms[self._select_with_modified(backbone, "protein or nucleic")]
        anchored = anchors.resindices
        others_in_use = np.setdiff1d(self.atoms[indices].resindices, anchored)
        # Caps and unusual residues inside a chain have no anchor, and would break it.
        between_anchored = np.setdiff1d(np.intersect1d(anchored + 1, anchored - 1), anchored)
        whole_residues = self._atoms_of(np.union1d(others_in_use, between_anchored))
        return np.unique(np.concatenate([indices, anchors.indices, whole_residues]))

    def one_location_each(self, indices: Ints) -> Ints:
        """Return these atom indices with only the main one of each atom's alternate locations, if it has several."""
        if not hasattr(self.atoms, "altLocs") or not hasattr(self.atoms, "occupancies"):
            return indices
        atoms = self.atoms[indices]
        table = self.table(indices)
        table["altloc"] = atoms.altLocs
        return indices[main_locations(table, atoms.occupancies, self.name)]

    def _select_by_users_text(self, text: str, within: Any) -> Ints:
        """Return the indices of the atoms that a selection string picks from the AtomGroup `within`, or from all.

        Each atom comes in one location only. A string that cannot be evaluated raises a message for the user.
        """
        if not self.has_names and (text is DEFAULT_SELECTION or _NEEDS_NAMES.search(text)):
            raise PcavarsError(
                f"{self.name} names no atoms. Give a topology that does before the trajectories, or use --select with "
                "types or places, as in 'type 1 2' or 'index 0:99'"
            )
        if within is None:
            within = self.atoms
        failure = f"cannot select {text!r} in {self.name}"
        if self.groups:
            failure += f" (nor is it in {self.index_name}: {listing(self.groups, 20)})"
        with third_party(failure):
            indices = self._select_with_modified(within, text)
        return self.one_location_each(indices)

    def _select_with_modified(self, within: Any, text: str) -> Ints:
        """Return the indices of the atoms that an MDAnalysis selection string picks from the AtomGroup `within`.

        Unlike in MDAnalysis, "protein" and "backbone" include modified residues.
        """
        if not _PROTEIN_WORD.search(text) or not len(self._modified_atoms):
            return within.select_atoms(text).indices
        text = _PROTEIN_WORD.sub(lambda match: match[1] + _WITH_MODIFIED_RESIDUES[match[2]], text)
        return within.select_atoms(text, _modified=self._modified_atoms).indices

    def _atoms_of(self, residues: Ints) -> Ints:
        """Return the indices of all atoms in the residues with these indices."""
        # MDAnalysis would first make a list for each residue of the solvent.
        return np.flatnonzero(np.isin(self.atoms.resindices, residues))

    @cached_property
    def _modified_atoms(self) -> Any:
        """The AtomGroup of the protein's modified residues, which MDAnalysis does not count as protein."""
        return self.atoms[self._atoms_of(modified_residues(self.universe))]

    @cached_property
    def is_water(self) -> Mask:
        """For each atom of the system, whether its residue has one of the names of water."""
        if not hasattr(self.atoms, "resnames"):
            return np.zeros(len(self), bool)
        return np.isin(self.universe.residues.resnames.astype("U8"), _WATER)[self.atoms.resindices]

    @cached_property
    def is_polymer(self) -> Mask:
        """For each atom of the system, whether it is in a protein or a nucleic acid, modified residues included."""
        is_polymer = np.zeros(len(self), bool)
        if has_names_and_residues(self.atoms):
            is_polymer[self._select_with_modified(self.atoms, "protein or nucleic")] = True
        return is_polymer

    @cached_property
    def solutes(self) -> list[Ints]:
        """The indices of the atoms left in three stripped systems: without water, without ions too, and the protein."""
        if not hasattr(self.atoms, "resnames"):
            return []
        residues = self.atoms.resindices
        is_dry = ~self.is_water
        is_no_ion = np.bincount(residues)[residues] > 1
        protein = self._select_with_modified(self.atoms, "protein")
        return [np.flatnonzero(is_dry), np.flatnonzero(is_dry & is_no_ion), protein]
