"""The amide bonds that an exploration watches, since its bias could twist them."""

import numpy as np
from helpers import ALA2, RUNS, read_xtc

from pcavars.dynamics.exploring.torsional.choice import choose_torsions, stiff_beside
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology

PHI = [4, 6, 8, 14]
FIRST_OMEGA = [1, 4, 6, 8]


def watched_bonds(turned):
    topology = Topology(ALA2)
    structure = Snapshots(np.zeros(1), read_xtc(RUNS[0])[0][:1])
    stiff = stiff_beside(choose_torsions(topology, structure, None, turned), topology, structure)
    return [sorted(atoms[1:3]) for atoms in stiff.atoms.tolist()]


def test_both_amides_beside_phi_are_watched():
    assert watched_bonds([PHI]) == [[4, 6], [14, 16]]


def test_an_amide_that_is_turned_on_purpose_is_not_watched():
    assert watched_bonds([PHI, FIRST_OMEGA]) == [[14, 16]]
