"""The torsions that an exploration turns, with their names."""

import re
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.features.requests import Dihedrals, internal_space
from pcavars.cv.features.rotatable import stiff_torsions
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.cv.spaces.torsion_names import TORSION_OF_ATOMS
from pcavars.geometry.internal import dihedrals
from pcavars.geometry.periodic import minimum_image
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.readers import Reader
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError

_MOST_TORSIONS = 40


class Torsions(NamedTuple):
    """Q torsions of a molecule.

    Attributes:
        atoms: The indices (Q, 4) of their atoms, from 0.
        labels: Their labels in PLUMED's input and in COLVAR, such as phi_2.
        names: Their names in messages, such as "phi of VAL 2".
    """

    atoms: Ints
    labels: tuple[str, ...]
    names: tuple[str, ...]

    def angles(self, reader: Reader, frames: Ints) -> Floats:
        """Return the angles (T, Q) in radians of the torsions, in these frames (T,) of a trajectory."""
        atoms, slots = np.unique(self.atoms.ravel(), return_inverse=True)
        snapshots = reader.read(frames, atoms)
        quadruples = snapshots.positions[:, slots.reshape(-1, 4)]
        bonds = np.diff(quadruples, axis=2).reshape(len(frames), -1, 3)
        shortest_bonds = minimum_image(bonds, snapshots.boxes)
        return dihedrals(shortest_bonds.reshape(len(frames), -1, 3, 3))


def choose_torsions(topology: Topology, structure: Snapshots, select: str | None, wanted: Any) -> Torsions:
    """Return the torsions that an exploration is to turn, and raise if they are too many.

    Args:
        topology: The atoms of the system.
        structure: One frame of all of them.
        select: An MDAnalysis selection of the atoms among which torsions are looked for, or None.
        wanted: The torsions as `Dihedrals` takes them, or None for all rotatable bonds.
    """

    def selected_atoms(usual: str = "all") -> Ints:
        """Return the indices of the user's selection, or else those of the `usual` one."""
        return np.unique(topology.select(usual if select is None else select))

    def first_frame(atoms: Ints) -> Snapshots:
        """Return the structure with these atoms only."""
        return structure._replace(positions=structure.positions[:, atoms])

    if wanted is None:
        wanted = "rotatable"
    space = internal_space([Dihedrals(wanted)], topology, selected_atoms, True, first_frame)
    rows = space.selection.table[space.part(TorsionAngles).quadruples]
    if len(rows) > _MOST_TORSIONS:
        raise PcavarsError(
            f"{topology.name} has {len(rows)} torsions to turn, and explore takes at most {_MOST_TORSIONS}. Narrow "
            "them with --select, as in --select 'resid 10:13'"
        )
    return _named_torsions(rows)


def stiff_beside(torsions: Torsions, topology: Topology, structure: Snapshots) -> Torsions:
    """Return the amide and double bonds that a bias on these torsions could twist, and that are not among them."""
    turned_bonds = {frozenset(atoms[1:3]) for atoms in torsions.atoms.tolist()}
    stiff = stiff_torsions(topology, torsions.atoms.ravel(), structure)
    is_unbiased = [frozenset(atoms[1:3]) not in turned_bonds for atoms in stiff.tolist()]
    return _named_torsions(topology.table(stiff[is_unbiased].ravel()).reshape(-1, 4))


def _named_torsions(rows: Table) -> Torsions:
    """Return the torsions whose atoms are these rows (Q, 4) of an atom table, each with a name and a unique label."""
    has_chains = len(set(rows["chain"][:, 1])) > 1
    labels = []
    names = []
    for row in rows:
        atom = row[1]
        chain = atom["chain"] if has_chains else ""
        number = f"{atom['resid']}{atom['icode']}"
        atom_names = "-".join(row["name"])

        name = f"{TORSION_OF_ATOMS.get(atom_names, atom_names)} of {atom['resname']} {number}"
        if chain:
            name += f" in chain {chain}"
        names.append(name)

        stem = TORSION_OF_ATOMS.get(atom_names, "t_" + "_".join(row["name"][1:3]))
        labels.append(re.sub(r"[^A-Za-z0-9_]", "", f"{stem}_{chain}{number}"))
    return Torsions(rows["index"], _made_unique(labels), tuple(names))


def _made_unique(labels: list[str]) -> tuple[str, ...]:
    """Return the labels, with its place from 1 appended to each one that stands more than once."""
    unique = []
    for place, label in enumerate(labels, 1):
        if labels.count(label) > 1:
            label = f"{label}_{place}"
        unique.append(label)
    return tuple(unique)
