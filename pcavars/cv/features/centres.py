"""Finding the atoms and the weights of groups, for the distance between their centres."""

from contextlib import suppress
from typing import Any

import numpy as np

from pcavars.cv.spaces.kinds.centres import CentreDistances
from pcavars.io.atoms import describe
from pcavars.io.topology.masses import element_symbols
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn


def centre_distance(first: Any, second: Any, topology: Topology) -> CentreDistances:
    """Give the distance between the centres of two selections, with their atoms as indices in the system."""
    groups = [np.unique(topology.select(choice)) for choice in (first, second)]
    if np.array_equal(groups[0], groups[1]):
        raise PcavarsError(
            f"expected two different groups for a distance of centres, but both are the same {len(groups[0])} atoms "
            f"of {topology.name}. Change one of the selections"
        )
    atoms, weights = zip(*(_with_weights(group, topology) for group in groups), strict=True)
    owners = np.repeat([0, 1], [len(group) for group in atoms])
    return CentreDistances(np.concatenate(atoms), owners, np.concatenate(weights))


def _with_weights(group: Ints, topology: Topology) -> tuple[Ints, Floats]:
    """Return those atoms of a group that have mass, and their masses; or, if these are unknown, all with weight 1."""
    if len(group) == 1:
        return group, np.ones(1)
    with suppress(PcavarsError):
        return group, topology.masses(group)
    atoms = topology.atoms[group]
    if hasattr(atoms, "masses") and (atoms.masses > 0).any():
        massive = group[atoms.masses > 0]  # without the virtual sites
        with suppress(PcavarsError):
            return massive, topology.masses(massive)
    table = topology.table(group)
    has_hydrogens = "H" in element_symbols(atoms, table)
    if has_hydrogens:  # then these are no beads, and the user expects masses
        warn(
            f"{topology.name} does not tell the mass of each atom in the group that begins with {describe(table[0])}, "
            "so this takes its centre of geometry. Use a topology with masses (.tpr, .psf, .prmtop)"
        )
    return group, np.ones(len(group))
