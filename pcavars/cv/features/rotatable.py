"""The torsions about rotatable bonds, in any molecule. Files seldom state bond orders, so the geometry tells them."""

from collections.abc import Iterator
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
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

# Covalent radii of single bonds in nm, and how many neighbours an atom has when all its bonds are single.
_RADII = {"H": 0.031, "B": 0.084, "C": 0.076, "N": 0.071, "O": 0.066, "F": 0.057, "SI": 0.111, "P": 0.107}
_RADII |= {"S": 0.105, "CL": 0.102, "SE": 0.120, "BR": 0.120, "I": 0.139}
_SATURATED = {"C": 4, "N": 3, "O": 2, "S": 2}
_MOST_NEIGHBOURS = {"H": 1, "C": 4, "N": 4, "O": 3}
_SLACK = 0.04  # nm, by which a bond may exceed the sum of the radii
_DOUBLE = 0.93  # a double bond is shorter than this share of that sum
_STRAIGHT = np.cos(np.radians(155))


def rotatable_torsions(topology: Topology, selected: Ints, frame: Snapshots) -> Ints:
    """(Q, 4) one for each rotatable bond between two `selected` atoms. The `frame` holds all atoms of the system.

    A bond is rotatable if it is single, joins heavy atoms that each have a further heavy neighbour, lies in no ring,
    and is no amide.
    """
    if not topology.has_names:
        raise PcavarsError(f"{topology.name} names no atoms, so its bonds are unknown. Give a topology that does")
    molecules, chosen = _Bonded(topology, frame), set(selected.tolist())
    axes = [(b, c) for b, c in molecules.outside_rings() if b in chosen and c in chosen]
    found = [torsion for b, c in axes if molecules.is_single(b, c) and (torsion := molecules.torsion(b, c))]
    if not found:
        raise PcavarsError(
            f"found no rotatable bond between two selected atoms of {topology.name}. Select whole residues, or list "
            "the atoms of each torsion, as in --dihedrals 5,7,9,15"
        )
    return np.array(found)


def stiff_torsions(topology: Topology, near: Ints, frame: Snapshots) -> Ints:
    """(Q, 4) about the amide and double bonds outside rings that touch these atoms, or their neighbours."""
    molecules = _Bonded(topology, frame)
    chosen = {*near.tolist(), *(other for atom in near.tolist() for other in molecules.neighbours[atom])}
    axes = [(b, c) for b, c in molecules.outside_rings() if {b, c} & chosen and not molecules.is_single(b, c)]
    return np.array([torsion for axis in axes if (torsion := molecules.torsion(*axis))], np.int64).reshape(-1, 4)


class _Bonded:
    """The atoms of a system with their neighbours: by the topology's bonds, or else by distance."""

    def __init__(self, topology: Topology, frame: Snapshots) -> None:
        table = topology.table(np.arange(len(topology)))
        self.names, self.symbols = table["name"].tolist(), element_symbols(topology.atoms, table)
        self.positions, self.boxes = frame.positions[0], frame.boxes
        self.radii = np.array([_RADII.get(symbol, np.nan) for symbol in self.symbols])
        listed, owners = bonded_pairs(topology.atoms), topology.atoms.resindices
        # A PDB file lists few bonds or none. Where a residue's are all there, a close contact is no further bond.
        is_guessed = np.isin(owners, np.delete(owners, [*listed.ravel(), *np.flatnonzero(np.isnan(self.radii))]))
        close = self._close_pairs() if is_guessed.any() else listed[:0]
        pairs = np.sort(np.concatenate([listed, close[is_guessed[close].any(axis=1)]]), axis=1)
        self.pairs = np.unique(pairs[np.isfinite(self.radii[pairs].sum(axis=1))], axis=0)
        self.neighbours: list[list[int]] = [[] for _ in self.names]
        for first, second in self.pairs.tolist():
            self.neighbours[first].append(second)
            self.neighbours[second].append(first)
        for atom in np.flatnonzero(is_guessed).tolist():
            if len(self.neighbours[atom]) > _MOST_NEIGHBOURS.get(self.symbols[atom], 6):
                raise PcavarsError(
                    f"atoms overlap around {describe(table[atom])} in {topology.name}, so distances do not tell the "
                    "bonds. Minimise the structure, or give a topology with bonds (.tpr, .psf, .prmtop)"
                )

    def heavy(self, atom: int, but: int) -> list[int]:
        return [other for other in self.neighbours[atom] if other != but and self.symbols[other] != "H"]

    def outside_rings(self) -> Iterator[tuple[int, int]]:
        """The bonds whose loss would cut a molecule in two, between heavy atoms with further heavy neighbours."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        inner = [(b, c) for b, c in self.pairs.tolist() if "H" not in (self.symbols[b], self.symbols[c])]
        pairs = np.array([(b, c) for b, c in inner if self.heavy(b, c) and self.heavy(c, b)]).reshape(-1, 2)
        atoms, ends = np.unique(pairs, return_inverse=True)
        ends = ends.reshape(-1, 2)
        for n, (b, c) in enumerate(pairs.tolist()):
            others = np.delete(ends, n, axis=0)
            graph = coo_array((np.ones(len(others), bool), tuple(others.T)), shape=(len(atoms), len(atoms)))
            if np.ptp(connected_components(graph, directed=False)[1][ends[n]]):
                yield b, c

    def is_single(self, b: int, c: int) -> bool:
        return self._doubles.get(b) != c and not self._is_amide(b, c) and not self._is_amide(c, b)

    def torsion(self, b: int, c: int) -> list[int] | None:
        """The usual four atoms where the torsion has a name; none where a triple bond leaves the angle undefined."""
        ways = [[a, b, c, d] for a, d in product(self._bent(b, c), self._bent(c, b))]
        both = [*ways, *(way[::-1] for way in ways)]
        named = (way for way in both if "-".join(self.names[atom] for atom in way) in TORSION_OF_ATOMS)
        return next(named, ways[0] if ways else None)

    def _bent(self, atom: int, partner: int) -> list[int]:
        """Its other heavy neighbours that lie off the axis, those that lead further first."""
        others = sorted(self.heavy(atom, partner), key=lambda other: (not self.heavy(other, atom), other))
        vectors = self._vectors(np.array([(atom, other) for other in (partner, *others)]))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return [other for other, cosine in zip(others, vectors[1:] @ vectors[0], strict=True) if cosine > _STRAIGHT]

    def _is_amide(self, carbon: int, nitrogen: int) -> bool:
        """Also a thioamide, an amidine or a guanidine: a flat carbon that ends in O, S or another N."""
        if (self.symbols[carbon], self.symbols[nitrogen]) != ("C", "N") or len(self.neighbours[carbon]) > 3:
            return False
        partners = [other for other in self.heavy(carbon, nitrogen) if self.symbols[other] in ("O", "S", "N")]
        ends = [other for other in partners if not self.heavy(other, carbon)]
        has_hydrogens = any(self.symbols[other] == "H" for other in self._near(carbon))
        return bool(ends) and (
            has_hydrogens or self._shortness(np.array([(carbon, end) for end in ends])).min() < _DOUBLE
        )

    def _near(self, atom: int) -> Iterator[int]:
        return (far for near in self.neighbours[atom] for far in self.neighbours[near])

    @cached_property
    def _doubles(self) -> dict[int, int]:
        """Each atom's partner in a multiple bond. Of those between atoms with few neighbours, the shortest win."""
        is_open = [
            len(bonded) < _SATURATED.get(symbol, 0)
            for bonded, symbol in zip(self.neighbours, self.symbols, strict=True)
        ]
        pairs = self.pairs[np.array(is_open)[self.pairs].all(axis=1)]
        shortness, partners = self._shortness(pairs), dict[int, int]()
        for first, second in pairs[np.argsort(shortness)][: np.count_nonzero(shortness < _DOUBLE)].tolist():
            if first not in partners and second not in partners:
                partners |= {first: second, second: first}
        return partners

    def _shortness(self, pairs: Ints) -> Floats:
        return np.linalg.norm(self._vectors(pairs), axis=1) / self.radii[pairs].sum(axis=1)

    def _vectors(self, pairs: Ints) -> Floats:
        return minimum_image((self.positions[pairs[:, 1]] - self.positions[pairs[:, 0]])[None], self.boxes)[0]

    def _close_pairs(self) -> Ints:
        from MDAnalysis.lib.distances import self_capped_distance
        from MDAnalysis.lib.mdamath import triclinic_box

        box = None if self.boxes is None or not self.boxes.any() else triclinic_box(*self.boxes[0])
        reach = 2 * np.nanmax(self.radii, initial=0.0) + _SLACK
        pairs, lengths = self_capped_distance(self.positions, reach, box=box, method="pkdtree")
        is_bond = (lengths < self.radii[pairs].sum(axis=1) + _SLACK) & (self.radii[pairs] > _RADII["H"]).any(axis=1)
        return pairs[is_bond].astype(np.int64)
