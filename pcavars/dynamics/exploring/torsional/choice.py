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

_MOST = 40


class Torsions(NamedTuple):
    """`atoms` (Q, 4) from 0; `labels` of their columns, such as phi_2; and `names`, such as "phi of VAL 2"."""

    atoms: Ints
    labels: tuple[str, ...]
    names: tuple[str, ...]

    def angles(self, reader: Reader, frames: Ints) -> Floats:
        """(T, Q) in these frames."""
        atoms, slots = np.unique(self.atoms.ravel(), return_inverse=True)
        read = reader.read(frames, atoms)
        bonds = np.diff(read.positions[:, slots.reshape(-1, 4)], axis=2).reshape(len(frames), -1, 3)
        return dihedrals(minimum_image(bonds, read.boxes).reshape(len(frames), -1, 3, 3))


def choose_torsions(topology: Topology, structure: Snapshots, select: Any, wanted: Any) -> Torsions:
    """`wanted` is what `Dihedrals` takes; by default all rotatable bonds between the atoms of `select`."""

    def selected(usual: str = "all") -> Ints:
        return np.unique(topology.select(usual if select is None else select))

    def first_frame(atoms: Ints) -> Snapshots:
        return structure._replace(positions=structure.positions[:, atoms])

    space = internal_space(
        [Dihedrals("rotatable" if wanted is None else wanted)], topology, selected, True, first_frame
    )
    rows = space.selection.table[space.part(TorsionAngles).quadruples]
    if len(rows) > _MOST:
        raise PcavarsError(
            f"{topology.name} has {len(rows)} torsions to turn, and explore takes at most {_MOST}. Narrow them with "
            "--select, as in --select 'resid 10:13'"
        )
    return _named(rows)


def stiff_beside(torsions: Torsions, topology: Topology, structure: Snapshots) -> Torsions:
    """The amide and double bonds that a bias on these could twist."""
    turned = {frozenset(atoms[1:3]) for atoms in torsions.atoms.tolist()}
    found = stiff_torsions(topology, torsions.atoms.ravel(), structure)
    found = found[[frozenset(atoms[1:3]) not in turned for atoms in found.tolist()]].reshape(-1, 4)
    return _named(topology.table(found.ravel()).reshape(-1, 4))


def _named(rows: Table) -> Torsions:
    """From the (Q, 4) rows of an atom table."""
    has_chains = len(set(rows["chain"][:, 1])) > 1
    labels, names = [], []
    for row in rows:
        path, atom = "-".join(row["name"]), row[1]
        chain = atom["chain"] if has_chains else ""
        name = TORSION_OF_ATOMS.get(path, path)
        residue = f"{atom['resname']} {atom['resid']}{atom['icode']}"
        names.append(f"{name} of {residue} in chain {chain}" if chain else f"{name} of {residue}")
        stem = TORSION_OF_ATOMS.get(path) or "t_" + "_".join(row["name"][1:3])
        labels.append(re.sub(r"[^A-Za-z0-9_]", "", f"{stem}_{chain}{atom['resid']}{atom['icode']}"))
    unique = [label if labels.count(label) == 1 else f"{label}_{n}" for n, label in enumerate(labels, 1)]
    return Torsions(rows["index"], tuple(unique), tuple(names))
