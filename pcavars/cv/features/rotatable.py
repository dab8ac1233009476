"""The torsions about rotatable bonds, in any molecule. Files seldom state bond orders, so the geometry tells them."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product

import numpy as np

from pcavars.cv.spaces.torsion_names import TORSION_OF_ATOMS
from pcavars.geometry.periodic import minimum_image
from pcavars.io.atoms import describe
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.bonds import bonded_pairs
from pcavars.io.topology.masses import element_symbols
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

# Covalent radii of single bonds in nm. Atoms of other elements, such as metal ions, count as bonded to nothing.
_RADII = {"H": 0.031, "B": 0.084, "C": 0.076, "N": 0.071, "O": 0.066, "F": 0.057, "SI": 0.111, "P": 0.107}
_RADII |= {"S": 0.105, "CL": 0.102, "SE": 0.120, "BR": 0.120, "I": 0.139}
_SATURATED_NEIGHBOURS = {"C": 4, "N": 3, "O": 2, "S": 2}  # of an atom whose bonds are all single
_MOST_NEIGHBOURS = {"H": 1, "C": 4, "N": 4, "O": 3}
_MOST_NEIGHBOURS_OF_OTHERS = 6
_SLACK = 0.04  # nm, by which a bond may exceed the sum of the radii
_DOUBLE_BOND_RATIO = 0.93  # a double bond is shorter than this share of that sum
_STRAIGHT_COSINE = np.cos(np.radians(155))  # a wider bond angle counts as straight


def rotatable_torsions(topology: Topology, selected: Ints, frame: Snapshots) -> Ints:
    """Find the atoms (Q, 4) of one torsion about each rotatable bond between two `selected` atoms.

    A bond is rotatable if it is single, joins heavy atoms that each have a further heavy neighbour, lies in no ring,
    and is no amide. The `frame` holds all atoms of the system.
    """
    if not topology.has_names:
        raise PcavarsError(f"{topology.name} names no atoms, so its bonds are unknown. Give a topology that does")
    graph = _BondGraph(topology, frame)
    chosen = set(selected.tolist())
    bonds = [(b, c) for b, c in graph.inner_bonds_outside_rings() if {b, c} <= chosen and graph.is_single(b, c)]
    torsions = graph.torsions_about(bonds)
    if not len(torsions):
        raise PcavarsError(
            f"found no rotatable bond between two selected atoms of {topology.name}. Select whole residues, or list "
            "the atoms of each torsion, as in --dihedrals 5,7,9,15"
        )
    return torsions


def stiff_torsions(topology: Topology, near: Ints, frame: Snapshots) -> Ints:
    """Find the atoms (Q, 4) of one torsion about each amide or double bond near some atoms, outside rings.

    A bond is near if it touches one of the atoms `near`, or a neighbour of one. The `frame` holds all atoms.
    """
    graph = _BondGraph(topology, frame)
    chosen = set(near.tolist())
    for atom in near.tolist():
        chosen.update(graph.neighbours[atom])
    bonds = [(b, c) for b, c in graph.inner_bonds_outside_rings() if {b, c} & chosen and not graph.is_single(b, c)]
    return graph.torsions_about(bonds)


class _BondGraph:
    """The atoms of a system with their bonds: those of the topology, and by distance where it lacks some.

    Atoms are indices in the system. A torsion a-b-c-d turns about the bond between `b` and `c`.

    Attributes:
        names: Each atom's name.
        symbols: Each atom's element, in capitals.
        radii: Each atom's covalent radius in nm; NaN where unknown.
        positions: The positions (atoms, 3) in nm.
        boxes: The box (1, 3, 3), or None.
        bonds: The two atoms (B, 2) of each bond, the lower index first.
        neighbours: For each atom, the atoms that are bonded to it.
    """

    def __init__(self, topology: Topology, frame: Snapshots) -> None:
        """Find the bonds in a `frame` of all atoms, and raise if atoms overlap so that distances cannot tell them."""
        table = topology.table(np.arange(len(topology)))
        self.names = table["name"].tolist()
        self.symbols = element_symbols(topology.atoms, table)
        self.radii = np.array([_RADII.get(symbol, np.nan) for symbol in self.symbols])
        self.positions = frame.positions[0]
        self.boxes = frame.boxes
        listed = bonded_pairs(topology.atoms)
        is_guessed = self._in_incomplete_residues(listed, topology.atoms.resindices)
        self.bonds = self._completed_bonds(listed, is_guessed)
        self.neighbours: list[list[int]] = [[] for _ in self.names]
        for first, second in self.bonds.tolist():
            self.neighbours[first].append(second)
            self.neighbours[second].append(first)
        for atom in np.flatnonzero(is_guessed).tolist():
            if len(self.neighbours[atom]) > _MOST_NEIGHBOURS.get(self.symbols[atom], _MOST_NEIGHBOURS_OF_OTHERS):
                raise PcavarsError(
                    f"atoms overlap around {describe(table[atom])} in {topology.name}, so distances do not tell the "
                    "bonds. Minimise the structure, or give a topology with bonds (.tpr, .psf, .prmtop)"
                )

    def inner_bonds_outside_rings(self) -> Iterator[tuple[int, int]]:
        """Yield the bonds in no ring whose two atoms are heavy, and each have a further heavy neighbour."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        inner = [(b, c) for b, c in self.bonds.tolist() if self._is_inner(b, c)]
        atoms, edges = np.unique(inner, return_inverse=True)
        edges = edges.reshape(-1, 2)
        for n, bond in enumerate(inner):
            # A bond is in no ring if its atoms fall into different pieces without it.
            others = np.delete(edges, n, axis=0)
            graph = coo_array((np.ones(len(others), bool), tuple(others.T)), shape=(len(atoms), len(atoms)))
            _, pieces = connected_components(graph, directed=False)
            if pieces[edges[n, 0]] != pieces[edges[n, 1]]:
                yield bond

    def is_single(self, b: int, c: int) -> bool:
        """Tell whether the bond between the atoms `b` and `c` is neither a multiple bond nor that of an amide."""
        return self._multiple_bond_partners.get(b) != c and not self._is_amide(b, c) and not self._is_amide(c, b)

    def torsions_about(self, bonds: Iterable[tuple[int, int]]) -> Ints:
        """Give the atoms (Q, 4) of one torsion about each of the bonds that has one."""
        torsions = [self._torsion_about(b, c) for b, c in bonds]
        return np.array([torsion for torsion in torsions if torsion is not None], np.int64).reshape(-1, 4)

    def _torsion_about(self, b: int, c: int) -> list[int] | None:
        """Choose four atoms for the torsion about the bond b-c: the usual ones, if the torsion has a name.

        It returns None where a straight bond angle, as at a triple bond, leaves the torsion undefined.
        """
        candidates = [
            [a, b, c, d] for a, d in product(self._off_axis_neighbours(b, c), self._off_axis_neighbours(c, b))
        ]
        if not candidates:
            return None
        backward = [atoms[::-1] for atoms in candidates]
        for atoms in candidates + backward:
            if "-".join(self.names[atom] for atom in atoms) in TORSION_OF_ATOMS:
                return atoms
        return candidates[0]

    def _heavy_neighbours(self, atom: int, but: int) -> list[int]:
        """List the atoms bonded to `atom`, leaving out hydrogens and the atom `but`."""
        return [other for other in self.neighbours[atom] if other != but and self.symbols[other] != "H"]

    def _is_inner(self, b: int, c: int) -> bool:
        """Tell whether the bonded atoms `b` and `c` are heavy, and each has a further heavy neighbour."""
        if "H" in (self.symbols[b], self.symbols[c]):
            return False
        return bool(self._heavy_neighbours(b, but=c) and self._heavy_neighbours(c, but=b))

    def _is_terminal(self, atom: int, partner: int) -> bool:
        """Tell whether `partner` is the only heavy atom that is bonded to `atom`."""
        return not self._heavy_neighbours(atom, but=partner)

    def _off_axis_neighbours(self, atom: int, partner: int) -> list[int]:
        """List the heavy neighbours of `atom` that lie off the line of its bond to `partner`, terminal ones last."""
        others = self._heavy_neighbours(atom, but=partner)
        others.sort(key=lambda other: (self._is_terminal(other, atom), other))
        directions = self._vectors(np.array([(atom, other) for other in (partner, *others)]))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        cosines = directions[1:] @ directions[0]
        return [other for other, cosine in zip(others, cosines, strict=True) if cosine > _STRAIGHT_COSINE]

    def _is_amide(self, carbon: int, nitrogen: int) -> bool:
        """Tell whether two bonded atoms are the C and the N of an amide, a thioamide, an amidine or a guanidine.

        The carbon must be flat, and have a terminal O, S or other N.
        """
        if (self.symbols[carbon], self.symbols[nitrogen]) != ("C", "N") or len(self.neighbours[carbon]) > 3:
            return False
        terminal_atoms = [
            other
            for other in self._heavy_neighbours(carbon, but=nitrogen)
            if self.symbols[other] in ("O", "S", "N") and self._is_terminal(other, carbon)
        ]
        if not terminal_atoms:
            return False
        # Hydrogens nearby show that the structure has them all. Then the carbon's three neighbours at most, counted
        # above, show that it is unsaturated. Without hydrogens it could have a hidden fourth, so a bond must be short.
        if any(self.symbols[other] == "H" for other in self._two_bonds_away(carbon)):
            return True
        bonds = np.array([(carbon, other) for other in terminal_atoms])
        return bool(self._relative_lengths(bonds).min() < _DOUBLE_BOND_RATIO)

    def _two_bonds_away(self, atom: int) -> Iterator[int]:
        """Yield the neighbours of each neighbour of `atom`, which include the atom itself."""
        for neighbour in self.neighbours[atom]:
            yield from self.neighbours[neighbour]

    @cached_property
    def _multiple_bond_partners(self) -> dict[int, int]:
        """Each atom's partner in a multiple bond. Of short bonds between unsaturated atoms, the shortest win."""
        is_unsaturated = np.array(
            [
                len(neighbours) < _SATURATED_NEIGHBOURS.get(symbol, 0)
                for neighbours, symbol in zip(self.neighbours, self.symbols, strict=True)
            ]
        )
        bonds = self.bonds[is_unsaturated[self.bonds].all(axis=1)]
        lengths = self._relative_lengths(bonds)
        n_short = np.count_nonzero(lengths < _DOUBLE_BOND_RATIO)
        partners: dict[int, int] = {}
        for first, second in bonds[np.argsort(lengths)[:n_short]].tolist():
            if first not in partners and second not in partners:
                partners[first] = second
                partners[second] = first
        return partners

    def _relative_lengths(self, bonds: Ints) -> Floats:
        """Give the length of each of the bonds (B, 2) as a share of a single bond's, the sum of the covalent radii."""
        return np.linalg.norm(self._vectors(bonds), axis=1) / self.radii[bonds].sum(axis=1)

    def _vectors(self, pairs: Ints) -> Floats:
        """Give the vector (P, 3) from the first atom of each pair to the nearest image of its second."""
        vectors = self.positions[pairs[:, 1]] - self.positions[pairs[:, 0]]
        return minimum_image(vectors[None], self.boxes)[0]

    def _in_incomplete_residues(self, listed: Ints, residues: Ints) -> Mask:
        """Mark the atoms of each residue in which an atom of a known element has none of the `listed` bonds (B, 2).

        `residues` gives each atom's residue. A PDB file lists few bonds or none.
        """
        accounted_for = [*listed.ravel(), *np.flatnonzero(np.isnan(self.radii))]
        return np.isin(residues, np.delete(residues, accounted_for))

    def _completed_bonds(self, listed: Ints, is_guessed: Mask) -> Ints:
        """Add bonds by distance to the `listed` ones (B, 2), for the atoms that `is_guessed` marks.

        Elsewhere a close contact is no further bond. Bonds to unknown elements are dropped, and so are repeats.
        """
        bonds = listed
        if is_guessed.any():
            close = self._pairs_within_bond_length()
            bonds = np.concatenate([listed, close[is_guessed[close].any(axis=1)]])
        bonds = np.sort(bonds, axis=1)
        has_known_elements = np.isfinite(self.radii[bonds].sum(axis=1))
        return np.unique(bonds[has_known_elements], axis=0)

    def _pairs_within_bond_length(self) -> Ints:
        """Find the pairs of atoms (P, 2) that are close enough to be bonded, other than two hydrogens."""
        from MDAnalysis.lib.distances import self_capped_distance
        from MDAnalysis.lib.mdamath import triclinic_box

        box = None
        if self.boxes is not None and self.boxes.any():
            box = triclinic_box(*self.boxes[0])
        reach = 2 * np.nanmax(self.radii, initial=0.0) + _SLACK
        pairs, lengths = self_capped_distance(self.positions, reach, box=box, method="pkdtree")
        is_close = lengths < self.radii[pairs].sum(axis=1) + _SLACK
        has_heavy_atom = (self.radii[pairs] > _RADII["H"]).any(axis=1)
        return pairs[is_close & has_heavy_atom].astype(np.int64)
