"""Topologies: names, masses and selections."""

import os
import re
from functools import cached_property
from typing import Any

import numpy as np

from pcavars.geometry.periodic import box_widths, real_boxes
from pcavars.io.atoms import Selection, atom_table, describe
from pcavars.io.formats.modes.gromacs import read_index
from pcavars.io.formats.structures.pdb_atoms import rounded_weights
from pcavars.io.formats.structures.reading import main_locations
from pcavars.io.topology.bonds import bonded_pairs, modified_residues
from pcavars.io.topology.files import ATTRIBUTES, read_universe
from pcavars.io.topology.masses import guessed_masses, has_own_masses
from pcavars.support.aliases import Floats, Ints, Mask, PathLike, Table
from pcavars.support.errors import PcavarsError, listing, third_party
from pcavars.support.items import is_mdanalysis
from pcavars.support.units import ANGSTROM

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
_BY_NAME = re.compile(r"\b(name|resname|protein|backbone|nucleic)\b")
# As keywords, and not as the name of a segment or of a molecule type.
_PROTEIN_WORD = re.compile(r"((?:^|\(|\b(?:and|or|not|as|byres|global|bonded)\s|\d\s)\s*)(protein|backbone)\b")


class Topology:
    """A system's atoms. `index` is a GROMACS index file, whose group names can then stand for selections."""

    def __init__(self, source: Any, index: PathLike | None = None) -> None:
        self.groups = {} if index is None else read_index(index)
        self.index_name = str(index)
        self._is_users = is_mdanalysis(source)
        if self._is_users:
            self.universe, self.name = source.universe, "the Universe"
        elif isinstance(source, str | os.PathLike):
            self.universe, self.name = read_universe(source), str(source)
        else:
            raise PcavarsError(f"expected a topology file or a Universe, found {type(source).__name__}")
        self.atoms = self.universe.atoms

    @classmethod
    def anonymous(cls, n_atoms: int) -> "Topology":
        """For arrays: atoms without names or masses."""
        import MDAnalysis

        topology = cls(MDAnalysis.Universe.empty(n_atoms))
        topology.name = "the array"
        return topology

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def has_names(self) -> bool:
        return hasattr(self.atoms, "names")

    def select(self, choice: Any, within: Any = None) -> Ints:
        """Indices for a selection string, a group name, an AtomGroup or indices; only a string's come sorted."""
        within = self.atoms if within is None else within
        if is_mdanalysis(choice):
            indices = choice.atoms.indices
        elif not isinstance(choice, str):
            indices = np.asarray(choice)
            if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
                raise PcavarsError("expected a selection string, an AtomGroup or a list of atom indices")
        elif choice in self.groups:
            indices = self.groups[choice]
        elif not self.has_names and (choice is DEFAULT_SELECTION or _BY_NAME.search(choice)):
            raise PcavarsError(
                f"{self.name} names no atoms. Give a topology that does before the trajectories, or use --select with "
                "types or places, as in 'type 1 2' or 'index 0:99'"
            )
        else:
            groups = f" (nor is it in {self.index_name}: {listing(self.groups, 20)})" if self.groups else ""
            with third_party(f"cannot select {choice!r} in {self.name}{groups}"):
                indices = self._selected(within, choice)
            indices = self.one_location_each(indices)
        if not len(indices):
            cure = "Choose atoms with --select" if choice is DEFAULT_SELECTION else "Check it against the file"
            raise PcavarsError(f"the selection {choice!r} matches no atom of {self.name}. {cure}")
        if indices.min() < 0 or indices.max() >= len(self):
            outside = indices.max() if indices.max() >= len(self) else indices.min()
            raise PcavarsError(f"the selection has atom {outside + 1} (from 1), but {self.name} has {len(self)} atoms")
        return indices.astype(np.int64)

    def table(self, indices: Ints) -> Table:
        atoms = self.atoms[indices]
        columns = {ours: getattr(atoms, theirs) for ours, theirs in ATTRIBUTES.items() if hasattr(atoms, theirs)}
        table = atom_table(indices, **columns)
        if "chain" not in columns and hasattr(atoms, "segids"):
            table["chain"] = [segid if len(segid) == 1 else "" for segid in atoms.segids]
        return table

    def selection(self, indices: Ints, helpers: Ints | None = None) -> Selection:
        """These atoms, with their places in each stripped form of the system that keeps them all."""
        helpers = np.zeros(0, np.int64) if helpers is None else helpers
        needed = np.concatenate([indices, helpers])
        rows = {
            (len(kept), *np.searchsorted(kept, needed).tolist())
            for kept in self._solutes
            if np.isin(needed, kept).all()
        }
        counts = [row[0] for row in rows]
        certain = sorted(row for row in rows if counts.count(row[0]) == 1 and row[0] < len(self))
        stripped = np.array(certain, np.int64).reshape(-1, 1 + len(needed))
        return Selection(self.table(indices), helpers, len(self), stripped)

    def masses(self, indices: Ints, given: Any = None) -> Floats:
        """Masses in u, rounded as a reference file holds them. `given` has one for each atom of the system."""
        if given is not None:
            if np.shape(given) != (len(self),):
                raise PcavarsError(f"expected {len(self)} masses, one for each atom, found shape {np.shape(given)}")
            masses = np.asarray(given, dtype=float)[indices]
        elif has_own_masses(self.atoms[indices], is_users=self._is_users):
            masses = self.atoms.masses[indices]
        else:
            masses = guessed_masses(self.atoms[indices], self.table(indices), self.name)
        lacking = self.table(indices[~(masses >= 1e-3)])
        if len(lacking):
            atoms = listing(f"{describe(atom)} (atom {atom['index'] + 1})" for atom in lacking)
            raise PcavarsError(
                f"mass weighting needs masses, and {self.name} gives none, or zero, for {atoms}. "
                "Use a topology with masses (.tpr, .psf, .prmtop), or leave these atoms out"
            )
        return rounded_weights(masses)

    def box_width(self) -> float | None:
        """The width in nm of the topology's own box, if it has one."""
        frames = getattr(self.universe, "trajectory", None)
        box = None if frames is None else frames.ts.triclinic_dimensions
        boxes = None if box is None else real_boxes(ANGSTROM * box[None].astype(float))
        return None if boxes is None else float(box_widths(boxes[0]))

    def chains(self, indices: Ints) -> Ints:
        """A number for each atom that changes where the topology says that a new chain or molecule starts."""
        atoms = self.atoms[indices]
        changes = np.zeros(len(indices) - 1, bool)
        for attribute in ("segindices", "chainIDs", "molnums"):
            if hasattr(atoms, attribute):
                labels = getattr(atoms, attribute)
                changes |= labels[1:] != labels[:-1]
        changes |= (np.diff(atoms.resindices) > 1) | (np.diff(atoms.resids) < 0 if hasattr(atoms, "resids") else False)
        return np.concatenate([[0], np.cumsum(changes)])

    def molecules(self, indices: Ints, pieces: Ints) -> Ints:
        """A number for each of these ascending atoms, the same within a molecule. `pieces` join those close by."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        atoms = self.atoms[indices]
        joined = np.zeros(len(indices) - 1, bool)
        if self.has_names and hasattr(self.atoms, "resnames"):
            is_polymer = np.isin(indices, self._selected(atoms, "protein or nucleic"))
            in_chain = (np.diff(self.chains(indices)) == 0) & is_polymer[1:] & is_polymer[:-1]
            joined = in_chain | ((np.diff(atoms.resindices) == 0) & (np.diff(pieces) == 0))
        # MDAnalysis is slow to list bonds, and those of the other water molecules join nothing.
        linkers = self.atoms[np.union1d(indices, np.flatnonzero(~self._is_water))]
        links = [np.column_stack([indices[:-1], indices[1:]])[joined], bonded_pairs(linkers)]
        tails, heads = np.concatenate(links).T
        graph = coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(len(self), len(self)))
        return connected_components(graph, directed=False)[1][indices]

    def stepping_stones(self, indices: Ints) -> Ints:
        """Atoms that trace the molecules: these, one for each polymer residue, and all of any other residue in use."""
        if not hasattr(self.atoms, "names") or not hasattr(self.atoms, "resnames"):
            return indices
        backbone = self.atoms[np.isin(self.atoms.names.astype("U4"), ("CA", "BB", "C4'"))]
        anchors = self.atoms[self._selected(backbone, "protein or nucleic")]
        others = np.setdiff1d(self.atoms[indices].resindices, anchors.resindices)
        # Caps and unusual residues inside a chain have no anchor, and would break it.
        inside = np.setdiff1d(np.intersect1d(anchors.resindices + 1, anchors.resindices - 1), anchors.resindices)
        return np.unique(np.concatenate([indices, anchors.indices, self._atoms_of(np.union1d(others, inside))]))

    def _atoms_of(self, residues: Ints) -> Ints:
        """MDAnalysis would first make a list for each residue of the solvent."""
        return np.flatnonzero(np.isin(self.atoms.resindices, residues))

    def _selected(self, within: Any, text: str) -> Ints:
        """As MDAnalysis selects, but with modified residues in the protein."""
        if not _PROTEIN_WORD.search(text) or not len(self._modified):
            return within.select_atoms(text).indices
        wider = {
            "protein": "(protein or group _modified)",
            "backbone": "(backbone or (group _modified and name N CA C O))",
        }
        text = _PROTEIN_WORD.sub(lambda match: match[1] + wider[match[2]], text)
        return within.select_atoms(text, _modified=self._modified).indices

    @cached_property
    def _modified(self) -> Any:
        return self.atoms[self._atoms_of(modified_residues(self.universe))]

    def one_location_each(self, indices: Ints) -> Ints:
        """A crystal structure lists an atom once for each of its alternate locations."""
        if not hasattr(self.atoms, "altLocs") or not hasattr(self.atoms, "occupancies"):
            return indices
        table, atoms = self.table(indices), self.atoms[indices]
        table["altloc"] = atoms.altLocs
        return indices[main_locations(table, atoms.occupancies, self.name)]

    @cached_property
    def _is_water(self) -> Mask:
        if not hasattr(self.atoms, "resnames"):
            return np.zeros(len(self), bool)
        return np.isin(self.universe.residues.resnames.astype("U8"), _WATER)[self.atoms.resindices]

    @cached_property
    def _solutes(self) -> list[Ints]:
        """What is left without water, without water and ions, and as protein alone."""
        if not hasattr(self.atoms, "resnames"):
            return []
        residues = self.atoms.resindices
        dry = ~self._is_water
        molecular = np.bincount(residues)[residues] > 1
        return [np.flatnonzero(dry), np.flatnonzero(dry & molecular), self._selected(self.atoms, "protein")]
