"""`pcavars run`: what PLUMED is told, the kinds of system, and runs that are killed or blow up."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import MDAnalysis
import numpy as np
import openmm
import pytest
from helpers import (
    ALA2,
    AMBER,
    GROMACS,
    RUNS,
    attempt,
    cli,
    columns_of,
    gmx,
    needs_amber,
    needs_gromacs,
    needs_kernel,
    projected,
    refused,
    saved,
)
from MDAnalysis.lib.distances import calc_dihedrals
from molecules import peptide
from openmm import app, unit
from runs import METAD, PHI, QUICK, run

import pcavars
from pcavars.dynamics.running import bridge, job
from pcavars.dynamics.running.checkpoint import alone_in
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import build_system

pytestmark = needs_kernel
GRID = "GRID_MIN=-pi GRID_MAX=pi GRID_BIN=400"
PRINT = "\nPRINT ARG=phi,m.bias STRIDE=50 FILE=COLVAR FMT=%.8f\n"


@pytest.fixture(autouse=True)
def job_folder():
    Path("job").mkdir()


def frames(topology=ALA2):
    return MDAnalysis.Universe(topology, "job/run.xtc")


def assert_one_history(steps, hills="job/HILLS", start=lambda phi: 0.0):
    """Each row, hill and frame stands once, the frames are those of the rows, and the bias is the sum of the hills."""
    printed, laid, universe = columns_of("job/COLVAR"), np.loadtxt(hills), frames()
    expected = 0.1 * np.arange(steps // 50 + 1)
    assert printed["time"] == pytest.approx(expected) and laid[:, 0] == pytest.approx(expected[1:])
    assert [ts.time for ts in universe.trajectory] == pytest.approx(expected[1:], abs=1e-3)
    angles = np.array([calc_dihedrals(*ts.positions[[4, 6, 8, 14]]) for ts in universe.trajectory])
    assert np.abs(np.sin(angles - printed["phi"][1:])).max() < 0.05
    squares = np.angle(np.exp(1j * (printed["phi"][:, None] - laid[:, 1]))) ** 2 / (2 * 0.3**2)
    shapes = np.maximum(np.exp(-squares) - np.exp(-6.25), 0) / (1 - np.exp(-6.25))
    summed = (shapes * (laid[:, 0] < expected[:, None] - 1e-6)) @ laid[:, 3] * 7 / 8
    assert printed["m.bias"] == pytest.approx(summed + start(printed["phi"]), abs=0.02)


def test_plumed_gets_masses_charges_kt_and_the_energy():
    lines = "c: COM ATOMS=1-22\nd: DISTANCE ATOMS=c,1\nmu: DIPOLE GROUP=1-22\ne: ENERGY\n"
    said = run(f"{PHI}{lines}{METAD}\nPRINT ARG=d,mu,e STRIDE=50 FILE=COLVAR\n", 0.001).err
    assert "ns/day" in said and "warning" not in said and "in vacuum" in said
    system = app.ForceField("amber99sb.xml").createSystem(app.PDBFile(str(ALA2)).topology, constraints=app.HBonds)
    (nonbonded,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    charges = np.array([nonbonded.getParticleParameters(n)[0] / unit.elementary_charge for n in range(22)])
    masses = np.array([system.getParticleMass(n) / unit.dalton for n in range(22)])
    positions, printed = np.load("job/run.chk")["positions"], columns_of("job/COLVAR")
    assert printed["d"][-1] == pytest.approx(np.linalg.norm(masses @ positions / masses.sum() - positions[0]), abs=1e-5)
    assert printed["mu"][-1] == pytest.approx(np.linalg.norm(charges @ positions), abs=1e-5)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    assert printed["e"][-1] == pytest.approx(context.getState(energy=True).getPotentialEnergy()._value, abs=1e-3)
    assert "KbT: 2.494" in Path("job/plumed.log").read_text()


def test_a_bias_on_the_energy_scales_the_forces():
    """Taking off half of the energy is like doubling the temperature, so the mean energy rises by kT/2 a mode."""
    means = []
    for slope in (0, -0.5):
        run(f"e: ENERGY\nRESTRAINT ARG=e AT=0 SLOPE={slope}\nPRINT ARG=e STRIDE=10 FILE=COLVAR\n", 0.02, "--force")
        means.append(columns_of("job/COLVAR")["e"][300:].mean())
    assert np.diff(means)[0] == pytest.approx((66 - 12 - 6) * 2.494 / 2, rel=0.3)
    assert Path("job/bck.0.COLVAR").is_file() and Path("job/bck.0.run.xtc").is_file()


def test_the_offline_projection_is_what_it_biased(folder):
    cli("plumed", folder, "--action", "stock", "--bias", "opes", "--stride", 50, "-o", "job/plumed.dat")
    run(None, 0.002)
    assert columns_of("job/COLVAR")["pc1"][1:] == pytest.approx(projected(folder, "job/run.xtc")[:, 0], abs=2e-3)
    assert "WARNING" not in Path("job/plumed.log").read_text()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_kills_at_random_times_leave_no_frame_or_hill_twice(rng, how):
    saved("job/plumed.dat", f"{PHI}{METAD} {GRID}{PRINT}")
    program = "import pcavars.dynamics.running.openmm_run as m; m._CHECKPOINT_SECONDS = 0.05; m._CHECKPOINT_SHARE = 1"
    words = [sys.executable, "-c", f"{program}; import pcavars.cli; pcavars.cli.console()", "run", ALA2, *QUICK]
    size = 0
    for _ in range(3):
        with subprocess.Popen([*map(str, words), "--plumed", "job/plumed.dat", "--ns", "10"]) as child:
            while child.poll() is None and not (
                Path("job/run.xtc").exists() and Path("job/run.xtc").stat().st_size > size
            ):
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.3))
            child.send_signal(how)
        assert child.returncode == (130 if how == signal.SIGTERM else -how)
        size = Path("job/run.xtc").stat().st_size
    steps = 50 * (size // 100 + 10)
    run(None, steps * 2e-6)
    assert_one_history(steps)
    assert {path.name.split(".", 2)[2] for path in Path("job").glob("bck.*")} == {"plumed.log"}
    assert not pcavars.free_energy("job/COLVAR", "phi", start=0).assumptions


@pytest.mark.parametrize("writes", ["", "GRID_WFILE=start GRID_WSTRIDE=1000000"])
def test_a_bias_that_started_from_a_grid_goes_on_with_its_later_hills(writes):
    run(f"{PHI}{METAD} {GRID} GRID_WFILE=../grid GRID_WSTRIDE=500{PRINT}", 0.001)
    shutil.rmtree("job")
    Path("job").mkdir()
    grid = np.loadtxt(shutil.copy("grid", "job/start"))
    run(f"{PHI}{METAD} {GRID} GRID_RFILE=start {writes}{PRINT}", 0.001)
    run(None, 0.002)
    assert_one_history(1000, start=lambda phi: np.interp(phi, grid[:, 0], grid[:, 1], period=2 * np.pi))


def test_opes_goes_on_from_before_its_first_kernel():
    run(f"{PHI}m: OPES_METAD ARG=phi PACE=50 BARRIER=30{PRINT}", 0.0002)
    run(None, 0.002)
    run(None, 0.003)
    assert np.diff(np.loadtxt("job/KERNELS")[:, 0]) == pytest.approx(0.1) and len(columns_of("job/COLVAR")["phi"]) == 31


def test_it_refuses_to_mix_runs():
    run(f"{PHI}{METAD}{PRINT}", 0.001)
    assert "already" in run(None, 0.001).err
    assert "another temperature (300.0, and not 310.0)" in run(None, 0.002, "--temperature", 310, call=refused)
    assert "another PLUMED input" in run(f"{PHI}{METAD}0{PRINT}", 0.002, call=refused)
    hills = Path("job/HILLS").rename("HILLS")
    assert "HILLS is missing" in run(f"RESTART\n{PHI}{METAD}{PRINT}", 0.002, call=refused)
    hills.rename("job/HILLS")
    with alone_in(Path("job/run.lock"), "it"):
        assert "another process" in run(None, 0.002, call=refused)
    run(None, 0.002)
    assert_one_history(1000)
    Path("job/run.chk").unlink()
    assert "no checkpoint" in run(f"{PHI}{METAD}{PRINT}", 0.003, call=refused)


def test_a_mistake_in_the_input_can_be_put_right():
    assert "does not know the action TORSON" in run("phi: TORSON ATOMS=5,7,9,15\n", 0.001, call=refused)
    run(f"{PHI}{METAD}{PRINT}", 0.001)
    assert_one_history(500)


def test_windows_in_one_folder_keep_their_own_frames(folder):
    cli("plumed", folder, "--action", "stock", "--bias", "umbrella", "--windows", 2, "-o", "job/u.dat")
    for n in (0, 1):
        cli("run", ALA2, "--plumed", f"job/u.{n}.dat", "--ns", 0.0004, *QUICK)
        assert len(projected(folder, f"job/run.{n}.xtc")) == 4


def test_the_logs_of_a_continued_run_vouch_for_each_part_and_an_earlier_run_does_not_confuse_them():
    run(f"{PHI}m: RESTRAINT ARG=phi AT=-2 KAPPA=5{PRINT}", 0.002)
    run(f"{PHI}m: RESTRAINT ARG=phi AT=-1.4 KAPPA=20{PRINT}", 0.002, "--force")
    for ns in (0.004, 0.006):
        run(None, ns)
        assert not pcavars.free_energy("job/COLVAR", "phi").assumptions


def test_its_log_tells_the_biases_and_the_temperature():
    run(f"{PHI}m: RESTRAINT ARG=phi AT=-1.4 KAPPA=20{PRINT}", 0.01, "--temperature", 350)
    with_input = pcavars.free_energy("job/COLVAR", "phi")
    Path("job/plumed.dat").unlink()
    with_log = pcavars.free_energy("job/COLVAR", "phi")
    assert with_log.thermal_energy == pytest.approx(0.0083145 * 350, rel=1e-4) and not with_log.assumptions
    assert "plumed.log" in with_log.biases[0].source
    assert np.allclose(with_log.free, with_input.free, equal_nan=True)


def test_a_run_that_blows_up_names_its_step_and_keeps_its_files():
    pull = "d: DISTANCE ATOMS=2,19\nm: MOVINGRESTRAINT ARG=d STEP0=500 AT0=0.6 KAPPA0=0 STEP1=510 AT1=0.1 KAPPA1=1e9"
    message = run(f"{PHI}{pull}{PRINT}", 0.002, call=refused)
    assert "blew up by step 5" in message and len(frames().trajectory) >= 10
    assert columns_of("job/COLVAR")["time"][10] == 1
    narrow = (
        f"{PHI}d: DISTANCE ATOMS=2,19\nm: METAD ARG=d SIGMA=0.01 HEIGHT=20 PACE=5 GRID_MIN=0.5 GRID_MAX=0.75{PRINT}"
    )
    assert "PLUMED stopped at step" in run(narrow, 0.01, "--force", call=refused)


def test_committor_stops_it():
    said = run(f"{PHI}COMMITTOR ARG=phi STRIDE=120 BASIN_LL1=-4 BASIN_UL1=4\n", 1).err
    assert "PLUMED asked to stop" in said


def test_bad_systems_get_their_cause(monkeypatch):
    text = ALA2.read_text()
    lacking = saved("lacking.pdb", "".join(line for line in text.splitlines(True) if " HB2" not in line))
    assert "no template for ALA 2" in run(PHI, 0.001, structure=lacking, call=refused)
    assert "needs a box" in run(PHI, 0.001, "--pressure", 1, call=refused)
    assert "Reference" in run(PHI, 0.001, "--platform", "TPU", call=refused)
    assert "whole number of steps" in run(PHI, 0.001, "--dt", 0.003, call=refused)
    assert "none.xml" in run(PHI, 0.001, "--forcefield", "none.xml", call=refused)
    assert "--temperature 310" in run(f"{PHI}{METAD} TEMP=310\n", 0.001, call=refused)
    assert "no folder job/out" in run(f"{PHI}PRINT ARG=phi FILE=out/COLVAR\n", 0.001, call=refused)
    assert "copy it to job" in run("MOLINFO STRUCTURE=lacking.pdb\n", 0.001, call=refused)
    assert "at 300 K" in run("", 0.0002).err and len(frames().trajectory) == 2
    monkeypatch.setattr(job, "find_spec", lambda name: None)
    assert "pip install 'openmm" in run(PHI, 0.001, call=refused)


def test_positions_are_read_the_public_way_if_openmm_changes(monkeypatch):
    run(f"{PHI}{METAD}{PRINT}", 0.001)
    quick, original = Path("job/COLVAR").read_text(), openmm.State._getVectorAsNumpy
    assert bridge.position_reader() is not bridge.read_positions

    def renamed(state, kind, output):
        assert sys._getframe(1).f_globals["__name__"].startswith("openmm"), "it is gone for others"
        return original(state, kind, output)

    monkeypatch.setattr(openmm.State, "_getVectorAsNumpy", renamed)
    assert bridge.position_reader() is bridge.read_positions
    run(None, 0.001, "--force")
    assert Path("job/COLVAR").read_text() == quick


ENERGY = "e: ENERGY\nPRINT ARG=e FILE=COLVAR\n"


def minimum(structure, *words):
    """The energy after the minimisation, and an equilibration of less than a step."""
    outcome = run(ENERGY, 2e-6, *words, "--equilibration", 1e-6, "--force", structure=structure, call=attempt)
    assert outcome.status == 0 and "warning" not in outcome.err, outcome.err
    return columns_of("job/COLVAR")["e"][0]


def test_without_equilibration_the_run_starts_from_the_structure_as_it_is():
    universe = MDAnalysis.Universe(ALA2, RUNS[1])
    universe.trajectory[500]
    universe.atoms.write("frame.pdb")
    run(f"{PHI}PRINT ARG=phi FILE=COLVAR\n", 2e-6, "--equilibration", 0, structure="frame.pdb")
    angle = np.radians(universe.atoms[[4, 6, 8, 14]].dihedral.value())
    assert columns_of("job/COLVAR")["phi"][0] == pytest.approx(angle, abs=2e-3)


@needs_amber
@needs_gromacs
def test_one_force_field_gives_one_energy_from_each_kind_of_file(monkeypatch):
    monkeypatch.setenv("GMXLIB", str(GROMACS / "share/gromacs/top"))
    pdb = app.PDBFile(str(peptide("ALA")))
    with open("m.cif", "w") as file:
        app.PDBxFile.writeFile(pdb.topology, pdb.positions, file)
    saved("g.pdb", Path("m.pdb").read_text().replace(" C   NME", " CH3 NME"))
    gmx("pdb2gmx", "-f", "g.pdb", "-o", "g.gro", "-p", "g.top", "-ff", "amber99sb", "-water", "none", "-ignh")
    vacuum = minimum("m.pdb")
    assert minimum("m.cif") == pytest.approx(vacuum, abs=0.5)
    assert minimum("m.rst7", "--topology", "m.prmtop") == pytest.approx(vacuum, abs=0.5)
    assert "--solvent vacuum" in run(ENERGY, 0.001, "--topology", "g.top", structure="g.gro", call=refused)
    assert minimum("g.gro", "--topology", "g.top", "--solvent", "vacuum") == pytest.approx(vacuum, abs=0.5)
    solvated = minimum("m.pdb", "--solvent", "obc2")
    assert solvated < vacuum - 20
    assert (
        "mbondi2" in run(ENERGY, 2e-6, "--topology", "m.prmtop", "--solvent", "obc2", "--force", structure="m.pdb").err
    )
    peptide("ALA", solvate="set default PBRadii mbondi2")
    assert minimum("m.pdb", "--topology", "m.prmtop", "--solvent", "obc2") == pytest.approx(solvated, abs=2)


@needs_amber
def test_a_charmm_topology_takes_its_parameter_files():
    from MDAnalysisTests.datafiles import waterDCD, waterPSF

    waters = MDAnalysis.Universe(waterPSF, waterDCD)
    waters.dimensions = None
    waters.atoms.write("waters.crd")
    parameters = AMBER / "dat/chamber/toppar_water_ions.str"
    files = ",".join(map(str, [parameters.with_name("par_all36_prot.prm"), parameters]))
    assert -40 < minimum("waters.crd", "--topology", waterPSF, "--forcefield", files) / 5 < -10  # kJ/mol a water
    assert "parameter files" in run(ENERGY, 0.001, "--topology", waterPSF, structure="waters.crd", call=refused)


@needs_amber
def test_a_box_that_the_barostat_shrinks_too_far_is_named_as_the_cause():
    peptide("ALA", solvate="solvatebox m TIP3PBOX 5.5 iso 1.3")
    edge = min(map(float, Path("m.rst7").read_text().splitlines()[-1].split()[:3])) / 10
    system = ["--topology", "m.prmtop", "--pressure", 20_000, "--equilibration", 0, "--cutoff", 0.495 * edge]
    assert "in a larger box" in (said := run("", 0.02, *system, structure="m.rst7", call=refused))
    assert "barostat" in said


@needs_amber
def test_in_water_at_constant_pressure_plumed_gets_the_box_and_updates_once_a_step():
    peptide("ALA", solvate="solvatebox m TIP3PBOX 7 iso")
    lines = "v: VOLUME\nfar: DISTANCE ATOMS=2,602\nr: RESTRAINT ARG=far AT=0 KAPPA=1\n"
    text = f"{PHI}{lines}{METAD.replace('=50', '=1')}\nPRINT ARG=phi,v,far FILE=COLVAR\n"
    for ns in (0.0002, 0.0003):
        said = run(text, ns, "--topology", "m.prmtop", "--pressure", 1, "--equilibration", 0, structure="m.rst7").err
    printed, universe = columns_of("job/COLVAR"), frames("m.prmtop")
    assert "PME" in said and "warning" not in said and np.ptp(printed["v"]) > 0
    assert printed["time"] == pytest.approx(0.002 * np.arange(151)) and len(np.loadtxt("job/HILLS")) == 149
    assert sorted(np.load("job/run.chk")["biased"]) == [1, 4, 6, 8, 14, 601]
    for row, ts in zip((50, 100, 150), universe.trajectory, strict=True):
        far = MDAnalysis.lib.distances.calc_bonds(*ts.positions[[1, 601]], box=ts.dimensions) / 10
        assert (printed["v"][row], printed["far"][row]) == pytest.approx((ts.volume / 1000, far), abs=3e-3)


def test_a_walker_goes_on_before_the_others_have_started():
    run(f"{PHI}{METAD} WALKERS_N=3 WALKERS_ID=1 WALKERS_DIR=. WALKERS_RSTRIDE=50{PRINT}", 0.001)
    run(None, 0.002)
    assert_one_history(1000, "job/HILLS.1")


def test_kernels_after_the_checkpoint_go_although_the_state_has_them(folder):
    cli("plumed", folder, "--action", "stock", "--bias", "opes", "--pace", 50, "-o", "job/plumed.dat")
    run(None, 0.001)
    earlier = Path("job/run.chk").read_bytes()
    run(None, 0.002)
    Path("job/run.chk").write_bytes(earlier)
    assert "warning" not in run(None, 0.0015).err
    assert np.loadtxt("job/KERNELS")[:, 0] == pytest.approx(0.1 * np.arange(1, 16))


def test_masses_and_charges_hold_when_a_continued_run_starts_between_rows():
    lines = "c: COM ATOMS=1-22\nd: DISTANCE ATOMS=c,1\nmu: DIPOLE GROUP=1-22\nPRINT ARG=d,mu STRIDE=50 FILE=COLVAR\n"
    run(lines, 0.00003)
    run(None, 0.0002)
    molecules, positions = build_system(SystemSettings(ALA2)), np.load("job/run.chk")["positions"]
    expected = np.average(positions, 0, molecules.masses) - positions[0], molecules.charges @ positions
    assert np.loadtxt("job/COLVAR")[-1, 1:] == pytest.approx(np.linalg.norm(expected, axis=1), abs=1e-5)
