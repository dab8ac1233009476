"""The atoms that a trajectory stores, and what a structure file says of them."""

from functools import cached_property

import numpy as np

from pcavars.cv.picking.molecules import CONTACT, COVALENT, Connectivity
from pcavars.io.topology.bonds import bonded_pairs
from pcavars.io.topology.topology import Topology
from pcavars.io.topology.universes import has_names_and_residues
from pcavars.support.aliases import Floats, Ints, Mask, Table

_SEGMENT_WIDTH = 4  # in a PDB file


class StoredAtoms:
    """The N atoms of a topology that a trajectory stores, given by their ascending `indices`; by default all.

    Everything here numbers them by their places among these.
    """

    def __init__(self, topology: Topology, indices: Ints | None = None) -> None:
        self.topology = topology
        self.indices = np.arange(len(topology)) if indices is None else indices
        self._atoms = topology.atoms[self.indices]

    @cached_property
    def table(self) -> Table:
        """The atoms' names, residues, chains, segments and elements."""
        atoms = self._atoms
        table = self.topology.table(self.indices)
        table["index"] = np.arange(len(table))
        if hasattr(atoms, "molnums"):  # a .tpr has the name of the molecule in place of a chain that it lacks
            table["chain"][np.strings.str_len(table["chain"]) > 1] = ""
        if hasattr(atoms, "segids"):
            segments = atoms.segids.astype(str)
            is_own = (np.strings.str_len(segments) <= _SEGMENT_WIDTH) & (segments != table["chain"])
            table["segid"] = np.where(is_own, segments, "")
        if hasattr(atoms, "altLocs"):
            table["altloc"] = atoms.altLocs
        if hasattr(atoms, "record_types"):
            table["hetero"] = (atoms.record_types == "HETATM") & ~self.topology.is_polymer[self.indices]
        return table

    @cached_property
    def connectivity(self) -> Connectivity:
        """How the atoms hang together. Water needs no bonds for that, and MDAnalysis is slow to list them."""
        topology = self.topology
        bonds = bonded_pairs(topology.atoms[~topology.is_water])
        return Connectivity(
            bonds=np.searchsorted(self.indices, bonds[np.isin(bonds, self.indices).all(axis=1)]),
            residues=self._atoms.resindices,
            chains=topology.chains(self.indices),
            kinds=np.unique(self.table["resname"], return_inverse=True)[1],
            is_polymer=topology.is_polymer[self.indices],
            is_water=topology.is_water[self.indices],
        )

    @cached_property
    def unusual_bonds(self) -> Ints:
        """The topology's bonds (B, 2) that no reader knows by the residues' names: of ligands, disulfides and rings."""
        bonds = self.connectivity.bonds
        is_standard = np.zeros(len(self.indices), bool)
        if has_names_and_residues(self._atoms):
            is_standard = np.isin(self.indices, self._atoms.select_atoms("protein or nucleic").indices)
        is_local = np.ptp(self.connectivity.residues[bonds], axis=1) <= 1
        return bonds[~(is_standard[bonds].all(axis=1) & is_local)]

    def chain_ends(self, positions: Floats) -> Mask:
        """Return for each atom whether it is the last of a protein's or a nucleic acid's chain.

        `positions` (N, 3) in nm, of whole molecules, show the ends that the topology does not name.
        """
        connectivity = self.connectivity
        bounds = np.flatnonzero(np.diff(connectivity.residues, prepend=-1, append=-1))
        is_end = np.zeros(len(positions), bool)
        is_end[-1] = connectivity.is_polymer[-1]
        for residue in np.flatnonzero(connectivity.is_polymer[bounds[:-2]]):
            start, following, stop = bounds[residue : residue + 3]
            is_end[following - 1] = not self._continues(slice(start, following), slice(following, stop), positions)
        return is_end

    def _continues(self, residue: slice, following: slice, positions: Floats) -> bool:
        """Return whether the `following` atoms go on with the chain of the atoms of a `residue`."""
        atoms = self.table[residue]
        next_atoms = self.table[following]
        is_polymer = self.connectivity.is_polymer[following.start]
        in_one_chain = self.connectivity.chains[residue.start] == self.connectivity.chains[following.start]
        if is_polymer and in_one_chain and atoms["chain"][0]:  # it does even across missing residues
            return True
        distances = np.linalg.norm(positions[residue, None] - positions[following], axis=2)
        peptide_bonds = distances[np.ix_(atoms["name"] == "C", next_atoms["name"] == "N")]
        if peptide_bonds.size:
            return bool(peptide_bonds.min() < COVALENT)
        return bool(is_polymer and in_one_chain and distances.min() < CONTACT)
