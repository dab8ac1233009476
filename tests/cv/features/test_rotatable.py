"""--dihedrals rotatable."""

import contextlib
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, RUNS, cli, needs_amber, projected, refused, saved
from MDAnalysisTests.datafiles import GRO, XTC, mol2_molecules
from molecules import peptide
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

import pcavars
from pcavars.cv.features.rotatable import rotatable_torsions
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import build_system
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology

ROTATABLE_BONDS = {
    "VAL": "CA-N C-CA CA-CB",
    "PHE": "CA-N C-CA CA-CB CB-CG",
    "TRP": "CA-N C-CA CA-CB CB-CG",
    "MET": "CA-N C-CA CA-CB CB-CG CG-SD",
    "GLN": "CA-N C-CA CA-CB CB-CG CD-CG",
    "ARG": "CA-N C-CA CA-CB CB-CG CD-CG CD-NE",
    "PRO": "C-CA",
}


def rotatable_bonds(path, positions=None):
    """The rotatable bonds of a topology, each as in "CA-CB". `positions` in nm replace those of the file."""
    topology = Topology(path)
    if positions is None:
        positions = topology.atoms.positions / 10
    torsions = rotatable_torsions(topology, topology.select("all"), Snapshots.of(positions[None]))
    return {"-".join(sorted(topology.atoms.names[torsion[1:3]])) for torsion in torsions}


def test_in_a_dipeptide_they_are_phi_and_psi():
    cli("build", ALA2, *RUNS, "--dihedrals", "rotatable", "-o", "a")
    cli("build", ALA2, *RUNS, "--dihedrals", "5,7,9,15", "7,9,15,17", "-o", "b")
    assert projected("a", RUNS[0]) == pytest.approx(projected("b", RUNS[0]))


def test_a_selection_without_a_rotatable_bond_is_refused():
    message = refused("build", ALA2, *RUNS, "--dihedrals", "rotatable", "--select", "name CA", "-o", "out")
    assert "no rotatable bond" in message


@pytest.fixture(scope="module", params=ROTATABLE_BONDS)
def warm_residue(request, tmp_path_factory):
    """A residue's name, and a Universe of it between two caps after a short simulation."""
    with contextlib.chdir(tmp_path_factory.mktemp(request.param)):
        universe = MDAnalysis.Universe(peptide(request.param).resolve())
        settings = SystemSettings(Path("m.pdb"))
        dynamics = Dynamics(build_system(settings), settings, 1, None)
    dynamics.start_from(dynamics.minimised(universe.atoms.positions / 10))
    dynamics.integrator.step(500)
    universe.atoms.positions = 10 * dynamics.atoms().positions
    return request.param, universe


@needs_amber
@pytest.mark.parametrize("atoms", ["all", "not element H"])
def test_side_chains_turn_except_in_rings_amides_and_ends(warm_residue, atoms):
    residue, universe = warm_residue
    universe.select_atoms(atoms).write("x.pdb")
    assert rotatable_bonds("x.pdb") == set(ROTATABLE_BONDS[residue].split())


@pytest.fixture(scope="module")
def clashing(tmp_path_factory):
    """The PDB file, beside its prmtop, of tleap's extended tryptophan, whose ring runs into the backbone."""
    with contextlib.chdir(tmp_path_factory.mktemp("clash")):
        return peptide("TRP").resolve()


@needs_amber
def test_a_clash_is_no_bond_where_the_topology_lists_the_bonds(clashing):
    positions = MDAnalysis.Universe(clashing).atoms.positions / 10
    assert rotatable_bonds(clashing.with_suffix(".prmtop"), positions) == {"CA-N", "C-CA", "CA-CB", "CB-CG"}


@needs_amber
def test_a_clash_is_refused_where_bonds_are_found_by_distance(clashing):
    with pytest.raises(pcavars.PcavarsError, match="atoms overlap"):
        rotatable_bonds(clashing)


def rotatable_by_bond_orders(ligand):
    """The rotatable bonds of a mol2 file's molecule, by the file's own types of atoms and bonds."""
    heavy_bonds = [bond for bond in ligand.bonds if "H" not in bond.atoms.types]
    graph = np.zeros((len(ligand.atoms),) * 2)
    for bond in heavy_bonds:
        graph[bond.indices, bond.indices[::-1]] = 1
    rotatable = set()
    for bond in heavy_bonds:
        cut = graph.copy()
        cut[bond.indices, bond.indices[::-1]] = 0
        is_single = bond.order == "1" or "S.o2" in bond.atoms.types
        is_outside_rings = np.ptp(connected_components(cut)[1][bond.indices]) > 0
        leads_further = cut[bond.indices].any(axis=1).all()
        if is_single and is_outside_rings and leads_further:
            rotatable.add("-".join(sorted(bond.atoms.names)))
    return rotatable


def test_a_ligands_geometry_tells_the_bond_orders_of_its_mol2_file(rng):
    ligand = MDAnalysis.Universe(mol2_molecules)
    expected = rotatable_by_bond_orders(ligand)
    assert len(expected) > 3
    ligand.atoms.write("ligand.gro")
    for frame in ligand.trajectory[::40]:
        turned = Rotation.random(random_state=rng).apply(frame.positions / 10)
        shaken = turned + 0.001 * rng.normal(size=turned.shape)
        assert rotatable_bonds("ligand.gro", shaken) == expected


def test_double_and_triple_bonds_do_not_turn():
    """The carbons of hepta-2-en-5-yne with an ethyl end: C1-C2=C3-C4-C5#C6-C7-C8."""
    places = [(0, 0), (1.3, 0.75), (2.46, 0.08), (3.76, 0.83), (5.02, 0.1), (6.06, -0.5), (7.32, -1.23), (8.6, -0.4)]
    lines = [f"HETATM{n:5} C{n:<3} LIG A   1    {x:8.3f}{y:8.3f}{0:8.3f}\n" for n, (x, y) in enumerate(places, 1)]
    assert rotatable_bonds(saved("chain.pdb", "".join(lines))) == {"C3-C4"}


def features_in_water(torsions):
    """The features of these torsions, in the first 20 residues of a protein that lies across its box."""
    pca = pcavars.PCA(XTC, topology=GRO, features=pcavars.Dihedrals(torsions), select="resid 1:20", n_components=1)
    return set(pca.run().model.space.descriptions)


def test_in_a_wrapped_protein_they_are_the_named_torsions_outside_prolines_ring():
    named = features_in_water("phi,psi,chi1,chi2,chi3,chi4")
    assert features_in_water("rotatable") == {text for text in named if "PRO" not in text or "psi" in text}
