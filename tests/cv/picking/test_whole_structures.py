"""Frames as whole structures, judged by MDAnalysis, OpenMM, GROMACS and Amber."""

import re
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    amber,
    gmx,
    helix,
    needs_amber,
    needs_gromacs,
    saved,
    universe_of,
    wrapped,
    write_xtc,
    written,
)
from MDAnalysis.lib.distances import distance_array
from MDAnalysis.lib.mdamath import triclinic_box
from openmm import app, unit

from pcavars.cv.picking.structures import SystemWriter
from pcavars.geometry.periodic import close_pairs
from pcavars.support.errors import PcavarsError, collected_warnings
from pcavars.support.output import write_files

BOX = np.array([[4.0, 0, 0], [1.3, 3.8, 0], [-1.3, 1.8, 3.3]])
WATER = ("SOL", ["OW", "HW1", "HW2", "MW"])
WATER_SHAPE = np.array([[0, 0, 0], [0.1, 0, 0], [-0.03, 0.09, 0], [0.01, 0.01, 0]])


def structure(topology, trajectory, ending="gro", frame=0):
    path = Path(f"out.{ending}")
    write_files({path: SystemWriter(topology, ending).content(trajectory, frame)}, force=True)
    return path


def positions_in(path):
    return MDAnalysis.Universe(path).atoms.positions / 10


def rebuilt(residues, whole):
    """The written positions of a system without bonds, whose frame was wrapped atom by atom."""
    topology = written(universe_of(residues, whole), "system.gro")
    return positions_in(structure(topology, write_xtc("torn.xtc", wrapped(whole, BOX)[None], BOX)))


def assert_moved_as_one(found, whole):
    assert np.ptp(found - whole, axis=0).max() < 3e-3


def rod(count, step, start):
    return np.add(start, np.outer(np.arange(count), step))


def test_close_pairs_are_those_of_mdanalysis(rng):
    positions = rng.uniform(-6, 6, (600, 3))
    distances = distance_array(positions, positions, triclinic_box(*BOX))
    expected = np.argwhere(np.triu(distances < 0.55, 1))
    assert sorted(close_pairs(positions, BOX, 0.55).tolist()) == expected.tolist()


def test_each_water_comes_whole_with_its_virtual_site(rng):
    whole = rng.uniform(0, 4, (300, 1, 3)) + WATER_SHAPE
    found = rebuilt([WATER] * 300, whole.reshape(-1, 3)).reshape(whole.shape)
    assert found - found[:, :1] == pytest.approx(whole - whole[:, :1], abs=2e-3)


def test_a_chain_of_beads_longer_than_half_the_box_comes_whole():
    whole = rod(9, [0.38, 0, 0], [2, 0.1, 0.1])
    assert_moved_as_one(rebuilt([("ALA", ["BB"])] * 9, whole), whole)


def test_a_ligand_that_lists_its_hydrogens_last_comes_whole():
    carbons = rod(20, [0.15, 0, 0], [2.5, 1, 1])
    whole = np.concatenate([carbons, carbons + np.array([0, 0.1, 0])])
    names = [f"{element}{number}" for element in "CH" for number in range(20)]
    assert_moved_as_one(rebuilt([("LIG", names)], whole), whole)


def test_a_complex_stays_together_by_its_largest_interfaces():
    first = rod(8, [0.38, 0, 0], [2, 0, 0])
    second = first + np.array([1.14, -0.45, 0])  # its end also touches the next image of the first
    ligand = rod(3, [0, 0, -0.15], [4.6, 0, -0.35])
    whole = np.concatenate([first, ligand, second])
    chain = [("ALA", ["CA"])] * 8
    assert_moved_as_one(rebuilt([*chain, ("LIG", ["C1", "C2", "C3"]), *chain], whole), whole)


def test_a_ligand_that_touches_nothing_goes_to_its_nearest_image():
    whole = np.concatenate([rod(4, [0.38, 0, 0], [2.7, 1, 1]), [[4.8, 1, 1]]])
    assert_moved_as_one(rebuilt([*[("ALA", ["CA"])] * 4, ("MG", ["MG"])], whole), whole)


def test_a_whole_frame_keeps_its_positions(rng):
    waters = (rng.uniform(0, 4, (50, 1, 3)) + WATER_SHAPE).reshape(-1, 3)
    whole = np.concatenate([helix(8) + 3, waters])
    topology = written(universe_of([("ALA", ["CA"])] * 8 + [WATER] * 50, whole), "system.gro")
    assert positions_in(structure(topology, write_xtc("a.xtc", whole[None], BOX))) == pytest.approx(whole, abs=1e-3)


def test_water_that_has_diffused_far_fits_the_columns_of_a_restart_file():
    topology = written(universe_of([WATER], WATER_SHAPE), "system.gro")
    path = structure(topology, write_xtc("a.xtc", WATER_SHAPE[None] - 150, BOX), "rst7")
    assert np.abs(app.AmberInpcrdFile(str(path)).positions.value_in_unit(unit.nanometer)).max() < 6


def test_chains_insertion_codes_and_elements_are_kept():
    saved("a.pdb", ALA2.read_text().replace("NME A   3 ", "NME B   2A"))
    atoms = MDAnalysis.Universe(structure(None, "a.pdb", "pdb")).atoms
    assert (atoms[-1].chainID, atoms[-1].resid, atoms[-1].icode) == ("B", 2, "A")
    assert atoms.elements.tolist() == MDAnalysis.Universe(ALA2).atoms.elements.tolist()


def test_openmm_does_not_bond_two_chains_that_have_no_names():
    glycine = np.array([[0, 0, 0], [0.14, 0, 0], [0.28, 0, 0]])
    whole = np.concatenate([glycine + np.array([start, 0, 0]) for start in (0, 0.41, 1.0, 1.41)])
    topology = written(universe_of([("GLY", ["N", "CA", "C"])] * 4, whole), "system.gro")
    chains = app.PDBFile(str(structure(None, topology, "pdb"))).topology.chains()
    assert [len(chain) for chain in chains] == [2, 2]


def test_openmm_finds_the_bonds_of_a_ligand():
    universe = universe_of([("LIG", ["C1", "C2", "C3"])], rod(3, [0.15, 0, 0], [0, 0, 0]))
    universe.add_bonds([(0, 1), (1, 2)])
    path = structure(universe, write_xtc("a.xtc", universe.atoms.positions[None] / 10), "pdb")
    assert app.PDBFile(str(path)).topology.getNumBonds() == 2


def test_residues_beyond_9999_stay_apart_in_a_pdb_file(rng):
    positions = rng.uniform(0, 30, (10_050, 3))
    path = structure(universe_of([("NA", ["NA"])] * 10_050, positions), write_xtc("a.xtc", positions[None]), "pdb")
    assert len(MDAnalysis.Universe(path).residues) == 10_050


@pytest.fixture
def solvated():
    return universe_of([("ALA", ["CA"])] * 8 + [WATER], np.concatenate([helix(8), WATER_SHAPE]))


def test_a_trajectory_without_water_is_written_as_it_is_with_a_warning(solvated):
    with collected_warnings() as said:
        path = structure(solvated, write_xtc("dry.xtc", helix(8)[None]))
    assert MDAnalysis.Universe(path).atoms.names.tolist() == ["CA"] * 8
    assert "without SOL" in said[0]


def test_a_trajectory_of_unknown_atoms_is_refused(solvated):
    with pytest.raises(PcavarsError, match="has 5 atoms, and the Universe has 12"):
        SystemWriter(solvated).check(write_xtc("a.xtc", helix(5)[None]))


def test_a_structure_in_another_order_keeps_its_own_names():
    reversed_atoms = written(MDAnalysis.Universe(ALA2).atoms[::-1], "reversed.gro")
    found = MDAnalysis.Universe(structure(ALA2, reversed_atoms))
    assert found.atoms.names.tolist() == MDAnalysis.Universe(reversed_atoms).atoms.names.tolist()


@needs_gromacs
def test_gromacs_gives_a_torn_frame_and_its_structure_one_energy():
    gmx("solvate", "-cs", "tip4p", "-box", 1.9, "-o", "water.gro")
    water = MDAnalysis.Universe("water.gro")
    includes = '#include "oplsaa.ff/forcefield.itp"\n#include "oplsaa.ff/tip4p.itp"\n'
    saved("topol.top", f"{includes}[ system ]\nw\n[ molecules ]\nSOL {len(water.residues)}\n")
    box = np.diag(water.dimensions[:3]).astype(float) / 10
    write_xtc("torn.xtc", wrapped(water.atoms.positions / 10 + 0.7, box)[None], box)
    path = structure("water.gro", "torn.xtc")
    gmx(
        "grompp",
        "-f",
        saved("a.mdp", "rcoulomb=0.8\nrvdw=0.8\ncoulombtype=reaction-field\n"),
        "-c",
        path,
        "-o",
        "a.tpr",
    )

    def energy(frames):
        gmx("mdrun", "-s", "a.tpr", "-rerun", frames, "-nt", 1, "-g", "a.log")
        return float(re.search(r"Potential\s*\n.*?(\S+)\s*\n", Path("a.log").read_text())[1])

    assert energy(path) == pytest.approx(energy("torn.xtc"), rel=1e-4)


@needs_amber
def test_sander_gives_the_structure_of_a_torn_octahedron_the_energy_of_the_whole():
    build = "m = sequence {ACE ALA NME}\nsolvateoct m TIP3PBOX 9\nsaveamberparm m a.prmtop a.rst7\nquit\n"
    amber("tleap", "-f", saved("leap.in", f"source leaprc.protein.ff14SB\nsource leaprc.water.tip3p\n{build}"))
    whole = app.AmberInpcrdFile("a.rst7")
    box = np.array([vector.value_in_unit(unit.nanometer) for vector in whole.boxVectors])
    positions = np.array(whole.positions.value_in_unit(unit.nanometer))
    write_xtc("torn.xtc", wrapped(positions - positions[8], box)[None], box, precision=1e6)
    saved("a.in", "energy\n&cntrl imin=1, maxcyc=0, ntb=1, cut=7 /\n")

    def energy(path):
        amber("sander", "-O", "-i", "a.in", "-p", "a.prmtop", "-c", path, "-o", "a.out")
        return float(re.search(r"NSTEP +ENERGY.*\n +\d+ +(\S+)", Path("a.out").read_text())[1])

    assert energy(structure("a.prmtop", "torn.xtc", "rst7")) == pytest.approx(energy("a.rst7"), rel=1e-3)
