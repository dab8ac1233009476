"""Residue numbers of .tpr files, and trajectories whose atoms are in another order."""

import MDAnalysis
import numpy as np
import pytest
from helpers import cli, gmx, helix, needs_gromacs, saved, write_xtc, written
from MDAnalysisTests.datafiles import DCD, GRO, PSF, PDB_small, TPR2021_bonded

import pcavars
from pcavars.io.topology import tpr_numbers
from pcavars.io.topology.files import read_universe

NAMES = ["ALA", "GLY", "SER", "LEU", "LYS", "VAL", "THR", "ASP"]
OTHER_ORDER = "in another order"


def molecule(name, residues, first, atom="CA"):
    atoms = "".join(f"{n + 1} C {first + n} {residue} {atom} {n + 1} 0 12\n" for n, residue in enumerate(residues))
    return f"[ moleculetype ]\n{name} 1\n[ atoms ]\n{atoms}"


@pytest.fixture
def tpr(rng):
    """Two copies of a chain from residue 4, two ions, and a chain from residue 101; with their md.xtc."""
    kinds = molecule("A", NAMES, 4) + molecule("B", NAMES[::-1], 101) + molecule("NA", ["NA"], 1, "NA")
    head = "[ defaults ]\n1 2\n[ atomtypes ]\nC 6 12 0 A 0.3 0.1\n"
    saved("p.top", f"{head}{kinds}[ system ]\np\n[ molecules ]\nA 2\nNA 2\nB 1\n")
    positions = helix(26) + 3
    lines = [f"{1:5d}X{'CA':>9}{1:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for x, y, z in positions]
    saved("in.gro", "".join(["p\n26\n", *lines, "19 19 19\n"]))
    gmx("grompp", "-f", saved("md.mdp", "\n"), "-c", "in.gro", "-p", "p.top", "-o", "md.tpr", "-maxwarn", 5)
    write_xtc("md.xtc", positions + 0.01 * rng.normal(size=(30, 26, 3)))
    return "md.tpr"


@needs_gromacs
def test_a_tpr_has_the_residue_numbers_that_gromacs_writes(tpr):
    gmx("editconf", "-f", tpr, "-o", "md.gro")
    assert read_universe(tpr).atoms.resids.tolist() == MDAnalysis.Universe("md.gro").atoms.resids.tolist()


@needs_gromacs
@pytest.mark.parametrize("match", ["auto", "name"])
def test_a_model_with_the_former_numbers_still_finds_its_atoms(tpr, match):
    model = pcavars.PCA(MDAnalysis.Universe(tpr, "md.xtc")).run().model  # MDAnalysis counts from 1
    assert model.project("md.xtc", topology=tpr, match=match) == pytest.approx(model.project("md.xtc"))


def test_numbers_that_cannot_be_read_are_warned_of(monkeypatch):
    monkeypatch.setattr(tpr_numbers, "_read_molecules", lambda path: 1 / 0)
    with pytest.warns(pcavars.PcavarsWarning, match="counted from 1"):
        read_universe(TPR2021_bonded)


@pytest.fixture(scope="module")
def kinase():
    universe = MDAnalysis.Universe(PSF, DCD)
    return universe, universe.trajectory.timeseries(order="fac")[::20] / 10


def warnings_of(topology, frames):
    write_xtc("run.xtc", frames)
    return cli("build", topology, "run.xtc", "-o", "out").err


@pytest.mark.parametrize("topology", [PSF, PDB_small])
def test_hydrogens_in_other_places_are_noticed(kinase, topology):
    universe, frames = kinase
    order = np.lexsort(([name[0] == "H" for name in universe.atoms.names], universe.atoms.resindices))
    assert OTHER_ORDER in warnings_of(topology, frames[:, order])


def test_another_force_fields_order_is_noticed(kinase):
    in_opls = written(MDAnalysis.Universe(GRO).select_atoms("protein"), "opls.gro")
    assert OTHER_ORDER in warnings_of(in_opls, kinase[1])


def test_beads_in_another_order_are_noticed(kinase, rng):
    universe, frames = kinase
    beads = universe.select_atoms("name CA")
    assert OTHER_ORDER in warnings_of(written(beads, "beads.pdb"), frames[:, rng.permutation(beads.indices)])


@pytest.mark.parametrize("change", ["none", "cut", "mean"])
def test_the_right_order_is_not_doubted(kinase, change):
    _, frames = kinase
    changed = {"none": frames, "cut": frames % 7, "mean": 0.9 * frames.mean(axis=0) + 0.1 * frames}
    assert OTHER_ORDER not in warnings_of(PSF, changed[change])
