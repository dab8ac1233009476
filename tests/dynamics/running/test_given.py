"""`pcavars run` simulates the system that it was given, or refuses."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
from helpers import (
    ALA2,
    GROMACS,
    amber,
    atom_lines,
    attempt,
    columns_of,
    gmx,
    helix,
    needs,
    needs_amber,
    needs_gromacs,
    needs_kernel,
    process,
    refused,
    saved,
)
from MDAnalysis.lib.distances import calc_dihedrals
from molecules import butane, peptide
from openmm import app
from runs import PHI, alanine, run, water_box, write_pdb, write_sdf, write_system

from pcavars import PcavarsError
from pcavars.dynamics.running.bonds import Bonds
from pcavars.dynamics.running.checkpoint import read_checkpoint, write_checkpoint
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.stereo import Stereochemistry
from pcavars.dynamics.running.system import build_system

pytestmark = needs_kernel
ENERGY = "e: ENERGY\nPRINT ARG=e FILE=COLVAR\n"
AS_IT_IS = ["--equilibration", 0, "--force"]
CHIRAL_CENTRE = [6, 8, 14, 10]
AMIDES = [[1, 4, 6, 8], [8, 14, 16, 18]]


def torsion(positions, atoms):
    return calc_dihedrals(*positions[atoms])


def first_energy(structure, *words):
    """Return the energy that PLUMED gets for a structure as it is."""
    run(ENERGY, 2e-6, *AS_IT_IS, *words, structure=structure)
    return columns_of("job/COLVAR")["e"][0]


@pytest.mark.parametrize("seed", range(4))
def test_a_molecule_that_the_box_has_cut_stays_the_same_isomer(seed):
    topology, positions = alanine()
    shifted = positions - positions[8] + np.random.default_rng(seed).uniform(-0.1, 0.1, 3)
    run("", 0.0001, "--solvent", "vacuum", structure=write_pdb("cut.pdb", topology, shifted % 3, edge=3))
    found = np.load("job/run.chk")["positions"]
    assert torsion(found, CHIRAL_CENTRE) == pytest.approx(torsion(positions, CHIRAL_CENTRE), abs=0.5)
    assert all(np.cos(torsion(found, amide)) < -0.5 for amide in AMIDES)


def test_a_bond_that_no_box_explains_is_refused():
    topology, positions = alanine()
    positions[16:] += 0.5
    message = run("", 0.0001, structure=write_pdb("gap.pdb", topology, positions), call=refused)
    assert "C of ALA 2" in message
    assert not Path("job/run.chk").exists()


@needs_amber
def test_atoms_in_another_order_than_the_topology_are_refused():
    lines = peptide("ALA").read_text().splitlines(keepends=True)
    lines[9], lines[10] = lines[10], lines[9]
    swapped = saved("swapped.pdb", "".join(lines))
    assert "another order" in run("", 0.0001, "--topology", "m.prmtop", structure=swapped, call=refused)


@pytest.fixture(scope="module")
def isomer():
    """The stereochemistry of alanine dipeptide."""
    _, positions = alanine()
    return Stereochemistry(Bonds(build_system(SystemSettings(ALA2)), trusts_topology=True), positions)


def test_a_mirror_image_is_told_from_the_structure(isomer):
    _, positions = alanine()
    assert isomer.changes(positions * [1, 1, -1]) == ["the chiral centre CA of ALA 2 (atom 9)"]


def test_a_cis_amide_is_told_from_the_structure(isomer):
    _, positions = alanine()
    positions[[17, 18]] = positions[[18, 17]]
    assert isomer.changes(positions) == ["the amide bond from C of ALA 2 (atom 15) to N of NME 3 (atom 17)"]


def test_a_minimisation_that_inverts_a_centre_is_refused(monkeypatch):
    monkeypatch.setattr(Dynamics, "minimised", lambda self, positions: alanine()[1] * [1, 1, -1])
    assert "minimising inverted the chiral centre CA" in run("", 0.0001, call=refused)


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    """A cube of water of 1.9 nm as two PDB files: with its box, and without."""
    folder = tmp_path_factory.mktemp("water")
    topology, positions = water_box()
    without_box = write_pdb(folder / "without_box.pdb", topology, positions)
    in_box = write_pdb(folder / "in_box.pdb", topology, positions, edge=1.9)
    return SimpleNamespace(in_box=in_box, without_box=without_box)


def test_water_without_a_box_is_refused(water):
    assert "--box" in run("", 2e-6, structure=water.without_box, call=refused)


def test_water_gets_its_box_from_the_flag(water):
    assert "in a box with PME" in run("", 2e-6, *AS_IT_IS, "--box", 1.9, 1.9, 1.9, structure=water.without_box).err


def test_the_description_comes_before_a_run_that_fails():
    status, _, said = run("NO_SUCH_ACTION\n", 0.0001, call=attempt)
    assert status == 1
    assert said.startswith("Simulating 22 atoms with amber99sb.xml")


def test_the_cutoff_is_that_which_was_asked_for(water):
    forces = build_system(SystemSettings(water.in_box, cutoff=0.6)).system.getForces()
    (nonbonded,) = (force for force in forces if isinstance(force, openmm.NonbondedForce))
    assert nonbonded.getCutoffDistance()._value == pytest.approx(0.6)


def test_the_friction_sets_how_fast_the_molecule_diffuses():
    position = "p: POSITION ATOM=1 NOPBC\nPRINT ARG=p.* STRIDE=50 FILE=COLVAR\n"
    travelled = []
    for friction in (1, 1000):
        run(position, 0.002, "--friction", friction, "--force")
        travelled.append(np.mean(np.diff(np.loadtxt("job/COLVAR")[:, 1:], axis=0) ** 2))
    assert travelled[1] < 0.3 * travelled[0]


def test_a_system_with_an_sdf_file_is_that_of_the_force_field():
    topology, positions = alanine()
    system = write_system("s.xml", topology, constraints=app.HBonds)
    found = first_energy(write_sdf("m.sdf", topology, positions), "--system", system)
    assert found == pytest.approx(first_energy(ALA2), abs=0.01)


def test_an_sdf_file_in_another_order_than_the_system_is_refused():
    topology, positions = alanine()
    system = write_system("s.xml", topology, constraints=app.HBonds)
    structure = write_sdf("m.sdf", topology, positions, order=[0, 4, 2, 3, 1, *range(5, 22)])
    assert "bonds the atoms" in run("", 2e-6, "--system", system, structure=structure, call=refused)


def test_a_system_that_was_changed_does_not_continue_a_run():
    write_system("s.xml", alanine()[0], constraints=app.HBonds)
    run("", 0.0001, "--system", "s.xml")
    write_system("s.xml", alanine()[0], constraints=app.AllBonds)
    assert "content of its --system" in run("", 0.0002, "--system", "s.xml", call=refused)


@needs_amber
def test_a_mol2_file_with_gaff_types_goes_with_its_topology():
    butane()
    expected = first_energy("butane.rst7", "--topology", "butane.prmtop")
    assert first_energy("butane.mol2", "--topology", "butane.prmtop") == pytest.approx(expected, abs=0.01)


@needs_amber
def test_the_radii_that_tleap_gives_an_acid_suit_gbn2():
    peptide("ASH", solvate="set default PBRadii mbondi3")
    assert "warning" not in run("", 2e-6, "--topology", "m.prmtop", "--solvent", "gbn2", structure="m.rst7").err


def test_the_energy_reaches_plumed_in_the_units_of_the_input():
    expected = first_energy(ALA2) / 4.184
    run(f"UNITS ENERGY=kcal/mol\n{ENERGY}", 2e-6, *AS_IT_IS)
    assert columns_of("job/COLVAR")["e"][0] == pytest.approx(expected, abs=1e-3)


def test_a_bias_that_cancels_the_energy_leaves_no_force_on_virtual_sites_either():
    topology, positions = water_box("tip4pew", edge=0.8)
    structure = write_pdb("few.pdb", topology, positions)
    cancelling = "e: ENERGY\nRESTRAINT ARG=e AT=0 SLOPE=-1\n"
    words = ["--forcefield", "tip4pew.xml", "--temperature", 1e-6, "--platform", "Reference", *AS_IT_IS]
    speeds = []
    for ns in (4e-6, 4e-5):
        run(cancelling, ns, *words, "--friction", 1e-6, structure=structure)
        speeds.append(np.linalg.norm(np.load("job/run.chk")["velocities"]))
    assert speeds[1] == pytest.approx(speeds[0], rel=0.01)


def test_a_bias_with_a_stride_acts_on_the_barostat(water):
    text = "v: VOLUME\nRESTRAINT ARG=v AT=9 KAPPA=20000 STRIDE=2\nPRINT ARG=v STRIDE=50 FILE=COLVAR\n"
    run(text, 0.001, "--pressure", 1, "--cutoff", 0.6, *AS_IT_IS, structure=water.in_box)
    volumes = columns_of("job/COLVAR")["v"]
    assert (np.diff(volumes) >= 0).all()
    assert volumes[-1] > volumes[0] + 0.1


@needs(
    "OpenCL" in [openmm.Platform.getPlatform(n).getName() for n in range(openmm.Platform.getNumPlatforms())],
    "needs OpenCL",
)
def test_on_opencl_plumed_gets_molecules_where_they_are():
    """A plain cutoff makes OpenMM move molecules into the box as PME does, and has far fewer kernels to compile."""
    topology, positions = alanine()
    structure = write_pdb("far.pdb", topology, positions - 5, edge=2.5)
    write_system("s.xml", topology, nonbondedMethod=app.CutoffPeriodic, constraints=app.HBonds, removeCMMotion=False)
    saved("plumed.dat", "p: POSITION ATOM=9 NOPBC\nPRINT ARG=p.x STRIDE=10 FILE=COLVAR\n")
    words = ["--plumed", "plumed.dat", "--ns", 0.0001, "--equilibration", 0, "--platform", "OpenCL"]
    done = process(sys.executable, "-m", "pcavars", "run", structure, "--system", "s.xml", *words)
    assert done.returncode == 0, done.stderr
    assert columns_of("COLVAR")["p.x"] == pytest.approx(positions[8, 0] - 5, abs=0.1)


def test_a_run_goes_past_step_two_to_the_31():
    run(f"{PHI}PRINT ARG=phi STRIDE=50 FILE=COLVAR\n", 0.0001)
    last = 2**31 // 50 * 50
    write_checkpoint(Path("job/run.chk"), read_checkpoint(Path("job/run.chk"))._replace(step=last - 50))
    run(None, (last + 100) * 2e-6)
    assert columns_of("job/COLVAR")["time"][-3:] == pytest.approx(0.002 * (last + np.array([0, 50, 100])), abs=1e-3)


def energy_of(molecules):
    """Return OpenMM's potential energy in kJ/mol of a built system."""
    context = openmm.Context(molecules.system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatform("Reference"))
    context.setPositions(molecules.structure.positions)
    context.computeVirtualSites()
    return context.getState(energy=True).getPotentialEnergy()._value


def gromacs_energy(structure, topology):
    """Give the potential energy in kJ/mol without a cutoff that matters, and with rigid bonds to hydrogen."""
    settings = "nsteps=0\ncontinuation=yes\nconstraints=h-bonds\nrcoulomb=4\nrvdw=4\nepsilon-rf=1\n"
    saved("e.mdp", f"{settings}coulombtype=reaction-field\nvdw-modifier=none\nverlet-buffer-tolerance=-1\nrlist=4\n")
    gmx("grompp", "-f", "e.mdp", "-c", structure, "-p", topology, "-o", "e.tpr", "-maxwarn", 3)
    gmx("mdrun", "-deffnm", "e", "-nt", 1)
    gmx("energy", "-f", "e.edr", "-o", "e.xvg", answers="Potential\n")
    return np.loadtxt("e.xvg", comments=("#", "@"))[1]


@needs_amber
@needs_gromacs
@pytest.mark.parametrize(("force_field", "water"), [("oplsaa", "tip4p"), ("amber19sb", "opc"), ("charmm27", "tip3p")])
def test_a_gromacs_topology_gives_the_energy_of_gromacs(monkeypatch, force_field, water):
    monkeypatch.setenv("GMXLIB", str(GROMACS / "share/gromacs/top"))
    commands = "source leaprc.protein.ff14SB\nm = sequence {NALA GLY HIE CSER}\nsavepdb m m.pdb\nquit\n"
    amber("tleap", "-f", saved("leap.in", commands))
    saved("m.pdb", Path("m.pdb").read_text().replace("HIE", "HIS"))
    gmx("pdb2gmx", "-f", "m.pdb", "-o", "dry.gro", "-p", "m.top", "-ff", force_field, "-water", water, "-ignh")
    gmx("editconf", "-f", "dry.gro", "-o", "box.gro", "-box", 9)
    solvent = "spc216.gro" if water == "tip3p" else "tip4p.gro"
    gmx("solvate", "-cp", "box.gro", "-cs", solvent, "-shell", 0.3, "-p", "m.top", "-o", "wet.gro")
    gmx(
        "grompp", "-f", saved("min.mdp", "integrator=steep\nnsteps=50\n"), "-c", "wet.gro", "-p", "m.top", "-o", "m.tpr"
    )
    gmx("mdrun", "-deffnm", "m", "-nt", 1)
    molecules = build_system(SystemSettings(Path("m.gro"), topology=Path("m.top"), solvent="vacuum"))
    assert energy_of(molecules) == pytest.approx(gromacs_energy("m.gro", "m.top"), abs=0.02)


ONE_WATER = """#define _FF_CHARMM
[ defaults ]
1 2 yes 1.0 1.0
[ atomtypes ]
OT 8 16.0 0.0 A 0.315 0.636
HT 1 1.0 0.0 A 0.04 0.192
[ moleculetype ]
SOL 2
[ atoms ]
1 OT 1 SOL OW 1 -0.834 16
2 HT 1 SOL HW1 1 0.417 1
3 HT 1 SOL HW2 1 0.417 1
[ settles ]
1 1 0.09572 0.15139
{}
[ system ]
water
[ molecules ]
SOL 1
"""


def one_water(section="", **options):
    """Run one step of a water molecule, from a GROMACS topology that has this further section."""
    rows = zip(("OW", "HW1", "HW2"), [(1, 1), (1.096, 1), (0.976, 1.093)], strict=True)
    atoms = "".join(f"    1SOL  {name:>5}{n:5d}{x:8.3f}{y:8.3f}   1.000\n" for n, (name, (x, y)) in enumerate(rows, 1))
    structure = saved("w.gro", f"w\n3\n{atoms}3 3 3\n")
    topology = saved("w.top", ONE_WATER.format(section))
    return run("", 2e-6, "--topology", topology, *AS_IT_IS, structure=structure, **options)


def test_charmm_in_a_gromacs_topology_gets_its_cutoff():
    assert "cutoff of 1.2 nm" in one_water().err


def test_position_restraints_are_named():
    assert "[ position_restraints ]" in one_water("[ position_restraints ]\n1 1 1000 1000 1000").err


def test_a_section_that_openmm_would_pass_over_is_refused():
    assert "[ polarization ]" in one_water("[ polarization ]\n1 2 1 0.001", call=refused)


def test_atoms_beyond_the_system_are_refused_before_plumed_spells_them_out():
    assert "the system has 22 atoms" in run("c: COM ATOMS=1-2000000000\n", 0.0001, call=refused)


CHAIN = """[ defaults ]
1 2 yes 0.5 0.5
[ atomtypes ]
A 6 12.0 0.0 A 0.3 0.4
B 6 12.0 0.0 A 0.3 0.4
[ dihedraltypes ]
{types}
[ moleculetype ]
M {reach}
[ atoms ]
1 A 1 MOL C1 1 0.3 12
2 B 1 MOL C2 1 -0.3 12
3 B 1 MOL C3 1 -0.3 12
4 A 1 MOL C4 1 0.3 12
[ bonds ]
1 2 1 0.15 1000
2 3 1 0.15 1000
3 4 1 0.15 1000
[ pairs ]
{pairs}
[ dihedrals ]
1 2 3 4 {function}
[ system ]
chain
[ molecules ]
M 1
{end}
"""


def chain(**changes):
    """Write four carbons, and give the settings for them."""
    parts = {"types": "B B 9 0 5 1", "reach": 3, "pairs": "1 4 1", "function": 9, "end": ""} | changes
    places = [(4, 4.14, 4), (4.05, 4, 4), (4.2, 4, 4), (4.25, 4.07, 4.12)]
    atoms = "".join(f"    1MOL     C{n}{n:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for n, (x, y, z) in enumerate(places, 1))
    return SystemSettings(
        saved("m.gro", f"m\n4\n{atoms}9 9 9\n"), topology=saved("m.top", CHAIN.format(**parts)), solvent="vacuum"
    )


@needs_gromacs
@pytest.mark.parametrize(
    ("function", "types"),
    [
        (9, "A B B X 9 0 3 2\nX B B X 9 0 5 1"),
        (9, "B B 9 0 5 1\nB B 9 0 2 3\nB B 9 0 5 1"),
        (9, "B B 9 0 5 1\nA A 9 0 1 1\nB B 9 0 5 1"),
        (2, "A A 2 0 9\nB B 2 0 90"),
    ],
)
def test_a_dihedral_gets_the_type_that_grompp_gives_it(function, types):
    molecules = build_system(chain(function=function, types=types))
    assert energy_of(molecules) == pytest.approx(gromacs_energy("m.gro", "m.top"), abs=0.01)


@pytest.mark.parametrize(
    "changes", [{"reach": 2}, {"pairs": ""}, {"end": "[ intermolecular_interactions ]\n[ bonds ]\n1 4 6 0.2 9"}]
)
def test_a_topology_that_openmm_would_read_otherwise_is_refused(changes):
    with pytest.raises(PcavarsError, match="Run it in GROMACS"):
        build_system(chain(**changes))


def test_drude_particles_from_a_force_field_are_refused():
    topology, positions = water_box(edge=0.8)
    modeller = app.Modeller(topology, [openmm.Vec3(*row) for row in positions] * openmm.unit.nanometer)
    modeller.addExtraParticles(app.ForceField("swm4ndp.xml"))
    structure = write_pdb("w.pdb", modeller.topology, np.array(modeller.positions.value_in_unit(openmm.unit.nanometer)))
    assert "Drude" in run("", 2e-6, "--forcefield", "swm4ndp.xml", structure=structure, call=refused)


def beads(is_custom, order=slice(None)):
    """Write a periodic System of 20 beads, and their helix as a box has cut it. Returns the flags for them."""
    system = openmm.System()
    repulsion = openmm.CustomNonbondedForce("(0.4/r)^12")
    if is_custom:
        springs = openmm.CustomBondForce("4000*(r-0.38)^2")
        spring_parameters = [[]]
    else:
        springs = openmm.HarmonicBondForce()
        spring_parameters = [0.38, 8000]
    repulsion.setNonbondedMethod(repulsion.CutoffPeriodic)
    for bead in range(20):
        system.addParticle(110)
        repulsion.addParticle([])
        if bead:
            springs.addBond(bead - 1, bead, *spring_parameters)
            repulsion.addExclusion(bead - 1, bead)
    system.addForce(springs)
    system.addForce(repulsion)
    box = "CRYST1   60.000   60.000   60.000  90.00  90.00  90.00 P 1           1\n"
    saved("beads.pdb", box + atom_lines(helix(20)[order] % 6))
    return "--system", saved("beads.xml", openmm.XmlSerializer.serialize(system))


@pytest.mark.parametrize("is_custom", [False, True])
def test_a_coarse_grained_chain_is_made_whole_and_takes_long_steps(is_custom):
    run(ENERGY, 0.0002, *beads(is_custom), "--dt", 0.02, *AS_IT_IS, structure="beads.pdb")
    assert columns_of("job/COLVAR")["e"][0] < 10


@pytest.mark.parametrize("is_custom", [False, True])
def test_beads_in_another_order_are_refused(rng, is_custom):
    assert "order" in run("", 2e-6, *beads(is_custom, rng.permutation(20)), structure="beads.pdb", call=refused)


def test_a_methyl_carbon_that_is_lighter_than_its_hydrogens_is_still_a_carbon():
    topology, positions = alanine()
    system = write_system("s.xml", topology, constraints=app.HBonds, hydrogenMass=4 * openmm.unit.dalton)
    assert "warning" not in run("", 2e-6, "--system", system, structure=write_sdf("m.sdf", topology, positions)).err
