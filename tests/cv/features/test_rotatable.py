"""--dihedrals rotatable."""

from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, RUNS, cli, needs_amber, projected, refused, saved
from MDAnalysisTests.datafiles import GRO, XTC, mol2_molecules
from molecules import peptide

import pcavars
from pcavars.cv.features.rotatable import rotatable_torsions
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import build_system
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology


def axes(path, select="all", positions=None):
    topology = Topology(path)
    frame = Snapshots.of(topology.atoms.positions[None] / 10 if positions is None else positions[None])
    found = rotatable_torsions(topology, topology.select(select), frame)
    return {"-".join(sorted(topology.atoms.names[torsion[1:3]])) for torsion in found}, found


def test_in_a_dipeptide_they_are_phi_and_psi():
    cli("build", ALA2, *RUNS, "--dihedrals", "rotatable", "-o", "a")
    cli("build", ALA2, *RUNS, "--dihedrals", "5,7,9,15", "7,9,15,17", "-o", "b")
    assert projected("a", RUNS[0]) == pytest.approx(projected("b", RUNS[0]))
    assert "no rotatable bond" in refused(
        "build", ALA2, *RUNS, "--dihedrals", "rotatable", "--select", "name CA", "-o", "c"
    )


@needs_amber
@pytest.mark.parametrize("hydrogens", [True, False])
@pytest.mark.parametrize(
    ("residue", "side_chain"),
    [
        ("VAL", "CA-CB"),
        ("PHE", "CA-CB CB-CG"),
        ("TRP", "CA-CB CB-CG"),
        ("MET", "CA-CB CB-CG CG-SD"),
        ("GLN", "CA-CB CB-CG CD-CG"),
        ("ARG", "CA-CB CB-CG CD-CG CD-NE"),
        ("PRO", None),
    ],
)
def test_side_chains_without_rings_amides_and_ends(residue, side_chain, hydrogens):
    universe, settings = MDAnalysis.Universe(peptide(residue)), SystemSettings(Path("m.pdb"))
    dynamics = Dynamics(build_system(settings), settings, 1, None)
    dynamics.start_from(dynamics.minimised(universe.atoms.positions / 10))
    dynamics.integrator.step(500)
    universe.atoms.positions = 10 * dynamics.atoms().positions
    universe.select_atoms("all" if hydrogens else "not element H").write("x.pdb")
    assert axes("x.pdb")[0] == ({"CA-N", "C-CA", *side_chain.split()} if side_chain else {"C-CA"})


@needs_amber
def test_a_clash_is_no_bond():
    """In tleap's extended tryptophan the ring runs into the backbone."""
    positions = MDAnalysis.Universe(peptide("TRP")).atoms.positions / 10
    assert axes("m.prmtop", positions=positions)[0] == {"CA-N", "C-CA", "CA-CB", "CB-CG"}
    with pytest.raises(pcavars.PcavarsError, match="atoms overlap"):
        axes("m.pdb")


def test_a_ligand_by_the_bond_orders_of_its_mol2_file(rng):
    """The geometry alone, turned at random and shaken, must give what the file's own bond types say."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial.transform import Rotation

    ligand = MDAnalysis.Universe(mol2_molecules)
    heavy = [bond for bond in ligand.bonds if "H" not in bond.atoms.types]
    graph = np.zeros((len(ligand.atoms),) * 2)
    for bond in heavy:
        graph[tuple(bond.indices)] = graph[tuple(bond.indices[::-1])] = 1
    expected = set()
    for bond in heavy:
        cut = graph.copy()
        cut[tuple(bond.indices)] = cut[tuple(bond.indices[::-1])] = 0
        if (
            (bond.order == "1" or "S.o2" in bond.atoms.types)
            and np.ptp(connected_components(cut)[1][bond.indices])
            and cut[bond.indices].any(axis=1).all()
        ):
            expected.add("-".join(sorted(bond.atoms.names)))
    ligand.atoms.write("ligand.gro")
    assert len(expected) > 3
    for ts in ligand.trajectory[::40]:
        shaken = Rotation.random(random_state=rng).apply(ts.positions / 10) + 0.001 * rng.normal(
            size=ts.positions.shape
        )
        assert axes("ligand.gro", positions=shaken)[0] == expected


def test_double_and_triple_bonds_do_not_turn():
    """The carbons of hepta-2-en-5-yne with an ethyl end: C1-C2=C3-C4-C5#C6-C7-C8."""
    places = [(0, 0), (1.3, 0.75), (2.46, 0.08), (3.76, 0.83), (5.02, 0.1), (6.06, -0.5), (7.32, -1.23), (8.6, -0.4)]
    lines = [f"HETATM{n:5} C{n:<3} LIG A   1    {x:8.3f}{y:8.3f}{0:8.3f}\n" for n, (x, y) in enumerate(places, 1)]
    assert axes(saved("chain.pdb", "".join(lines)))[0] == {"C3-C4"}


def test_a_protein_in_water_across_the_box():
    wanted = {"select": "resid 1:20", "n_components": 1}
    rotatable = pcavars.PCA(XTC, topology=GRO, features=pcavars.Dihedrals("rotatable"), **wanted).run().model
    named = (
        pcavars.PCA(XTC, topology=GRO, features=pcavars.Dihedrals("phi,psi,chi1,chi2,chi3,chi4"), **wanted).run().model
    )
    assert set(rotatable.space.descriptions) == {
        text for text in named.space.descriptions if "PRO" not in text or "psi" in text
    }
