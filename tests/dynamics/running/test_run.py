"""`pcavars run`: what PLUMED is told, the kinds of system, and runs that are killed or blow up."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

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
from pcavars.dynamics.running import bridge, checkpoint, job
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


def assert_one_history(steps, hills_file="job/HILLS", start=lambda phi: 0.0):
    """Each row, hill and frame stands once, the frames are those of the rows, and the bias is the sum of the hills.

    `start` gives the bias with which the run began.
    """
    printed = columns_of("job/COLVAR")
    hills = np.loadtxt(hills_file)
    trajectory = frames().trajectory
    times = 0.1 * np.arange(steps // 50 + 1)
    assert printed["time"] == pytest.approx(times)
    assert hills[:, 0] == pytest.approx(times[1:])
    assert [frame.time for frame in trajectory] == pytest.approx(times[1:], abs=1e-3)

    angles = np.array([calc_dihedrals(*frame.positions[[4, 6, 8, 14]]) for frame in trajectory])
    assert np.abs(np.sin(angles - printed["phi"][1:])).max() < 0.05

    exponents = np.angle(np.exp(1j * (printed["phi"][:, None] - hills[:, 1]))) ** 2 / (2 * 0.3**2)
    shapes = np.maximum(np.exp(-exponents) - np.exp(-6.25), 0) / (1 - np.exp(-6.25))  # stretched, as PLUMED's are
    is_laid = hills[:, 0] < times[:, None] - 1e-6
    summed = (shapes * is_laid) @ hills[:, 3] * 7 / 8  # HILLS has the heights scaled by the bias factor
    assert printed["m.bias"] == pytest.approx(summed + start(printed["phi"]), abs=0.02)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """A run that prints what rests on the masses, the charges and the energy; with OpenMM's own system for it."""
    lines = "c: COM ATOMS=1-22\nd: DISTANCE ATOMS=c,1\nmu: DIPOLE GROUP=1-22\ne: ENERGY\n"
    system = app.ForceField("amber99sb.xml").createSystem(app.PDBFile(str(ALA2)).topology, constraints=app.HBonds)
    with chdir(tmp_path_factory.mktemp("measured")):
        said = run(f"{PHI}{lines}{METAD}\nPRINT ARG=d,mu,e STRIDE=50 FILE=COLVAR\n", 0.001).err
        return SimpleNamespace(
            said=said,
            system=system,
            positions=np.load("job/run.chk")["positions"],
            printed=columns_of("job/COLVAR"),
            log=Path("job/plumed.log").read_text(),
        )


def test_it_tells_the_system_and_the_speed_without_a_warning(measured):
    assert "in vacuum" in measured.said
    assert "ns/day" in measured.said
    assert "warning" not in measured.said


def test_plumed_gets_the_masses(measured):
    masses = [measured.system.getParticleMass(atom) / unit.dalton for atom in range(22)]
    centre = np.average(measured.positions, axis=0, weights=masses)
    assert measured.printed["d"][-1] == pytest.approx(np.linalg.norm(centre - measured.positions[0]), abs=1e-5)


def test_plumed_gets_the_charges(measured):
    (nonbonded,) = (force for force in measured.system.getForces() if isinstance(force, openmm.NonbondedForce))
    charges = np.array([nonbonded.getParticleParameters(atom)[0] / unit.elementary_charge for atom in range(22)])
    assert measured.printed["mu"][-1] == pytest.approx(np.linalg.norm(charges @ measured.positions), abs=1e-5)


def test_plumed_gets_the_energy(measured):
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(measured.system, openmm.VerletIntegrator(0.001), reference)
    context.setPositions(measured.positions)
    energy = context.getState(energy=True).getPotentialEnergy()._value
    assert measured.printed["e"][-1] == pytest.approx(energy, abs=1e-3)


def test_plumed_gets_the_thermal_energy(measured):
    assert "KbT: 2.494" in measured.log


def test_a_bias_on_the_energy_scales_the_forces():
    """Taking off half of the energy is like doubling the temperature, so the mean energy rises by kT/2 a mode."""
    means = []
    for slope in (0, -0.5):
        restraint = f"RESTRAINT ARG=e AT=0 SLOPE={slope}\n" if slope else ""  # without it, ENERGY is seldom needed
        run(f"e: ENERGY\n{restraint}PRINT ARG=e STRIDE=10 FILE=COLVAR\n", 0.02, "--force")
        means.append(columns_of("job/COLVAR")["e"][300:].mean())
    assert np.diff(means)[0] == pytest.approx((66 - 12 - 6) * 2.494 / 2, rel=0.3)


def test_the_offline_projection_is_what_it_biased(folder):
    cli("plumed", folder, "--action", "stock", "--bias", "opes", "--stride", 50, "-o", "job/plumed.dat")
    run(None, 0.002)
    assert columns_of("job/COLVAR")["pc1"][1:] == pytest.approx(projected(folder, "job/run.xtc")[:, 0], abs=2e-3)
    assert "WARNING" not in Path("job/plumed.log").read_text()


def trajectory_size():
    """Return the bytes of job/run.xtc, or 0 if there is none yet."""
    path = Path("job/run.xtc")
    return path.stat().st_size if path.exists() else 0


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 130)])
def test_kills_at_random_times_leave_no_frame_or_hill_twice(rng, how, status):
    saved("job/plumed.dat", f"{PHI}{METAD} {GRID}{PRINT}")
    program = "import pcavars.dynamics.running.openmm_run as m; m._CHECKPOINT_SECONDS = 0.05; m._CHECKPOINT_SHARE = 1"
    words = [sys.executable, "-c", f"{program}; import pcavars.cli; pcavars.cli.console()", "run", ALA2, *QUICK]
    size = 0
    for _ in range(3):
        with subprocess.Popen([*map(str, words), "--plumed", "job/plumed.dat", "--ns", "10"]) as child:
            while child.poll() is None and trajectory_size() <= size:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.3))
            child.send_signal(how)
        assert child.returncode == status
        size = trajectory_size()
    steps = 50 * (size // 100 + 10)
    run(None, steps * 2e-6)
    assert_one_history(steps)
    assert {path.name.split(".", 2)[2] for path in Path("job").glob("bck.*")} == {"plumed.log"}
    assert not pcavars.free_energy("job/COLVAR", "phi", start=0).assumptions


@pytest.fixture(scope="module")
def grid_file(tmp_path_factory):
    """The grid that 1 ps of metadynamics leaves."""
    with chdir(tmp_path_factory.mktemp("grid")):
        run(f"{PHI}{METAD} {GRID} GRID_WFILE=grid GRID_WSTRIDE=500{PRINT}", 0.001)
        return Path("job/grid").absolute()


@pytest.mark.parametrize("writes", ["", "GRID_WFILE=start GRID_WSTRIDE=1000000"])
def test_a_bias_that_started_from_a_grid_goes_on_with_its_later_hills(grid_file, writes):
    grid = np.loadtxt(shutil.copy(grid_file, "job/start"))
    run(f"{PHI}{METAD} {GRID} GRID_RFILE=start {writes}{PRINT}", 0.001)
    run(None, 0.002)
    assert_one_history(1000, start=lambda phi: np.interp(phi, grid[:, 0], grid[:, 1], period=2 * np.pi))


def test_opes_goes_on_from_before_its_first_kernel():
    run(f"{PHI}m: OPES_METAD ARG=phi PACE=50 BARRIER=30{PRINT}", 0.0002)
    run(None, 0.002)
    run(None, 0.003)
    assert np.diff(np.loadtxt("job/KERNELS")[:, 0]) == pytest.approx(0.1)
    assert len(columns_of("job/COLVAR")["phi"]) == 31


@pytest.fixture(scope="module")
def _begun(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("begun")):
        run(f"{PHI}{METAD}{PRINT}", 0.001)
        return Path("job").absolute()


@pytest.fixture
def begun(_begun, job_folder):
    """Put a run of metadynamics that is at 1 ps into the folder job."""
    shutil.copytree(_begun, "job", dirs_exist_ok=True)


def test_a_run_that_is_at_its_end_says_so(begun):
    assert "already" in run(None, 0.001).err


def test_it_does_not_go_on_at_another_temperature(begun):
    assert "another temperature (300.0, and not 310.0)" in run(None, 0.002, "--temperature", 310, call=refused)


def test_it_does_not_go_on_with_another_input(begun):
    assert "another PLUMED input" in run(f"{PHI}{METAD}0{PRINT}", 0.002, call=refused)


def test_it_does_not_go_on_without_its_hills(begun):
    Path("job/HILLS").unlink()
    assert "HILLS is missing" in run(None, 0.002, call=refused)


def test_it_does_not_go_on_without_its_checkpoint(begun):
    Path("job/run.chk").unlink()
    assert "no checkpoint" in run(None, 0.003, call=refused)


def test_it_does_not_go_on_beside_another_process(begun, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LOCK_SECONDS", 0.1)
    with alone_in(Path("job/run.lock"), "it"):
        assert "another process" in run(None, 0.002, call=refused)


def test_it_goes_on_after_a_refusal_and_with_restart_added(begun):
    run(None, 0.002, "--temperature", 310, call=refused)
    run(f"RESTART\n{PHI}{METAD}{PRINT}", 0.002)
    assert_one_history(1000)


def test_force_keeps_the_earlier_files_as_backups(begun):
    earlier = {name: Path("job", name).read_bytes() for name in ("COLVAR", "run.xtc")}
    run(None, 0.0001, "--force")
    assert {name: Path("job", f"bck.0.{name}").read_bytes() for name in earlier} == earlier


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
    assert with_log.thermal_energy == pytest.approx(0.0083145 * 350, rel=1e-4)
    assert not with_log.assumptions
    assert "plumed.log" in with_log.biases[0].source
    assert np.allclose(with_log.free, with_input.free, equal_nan=True)


def test_a_run_that_blows_up_names_its_step_and_keeps_its_files():
    pull = "d: DISTANCE ATOMS=2,19\nm: MOVINGRESTRAINT ARG=d STEP0=500 AT0=0.6 KAPPA0=0 STEP1=510 AT1=0.1 KAPPA1=1e9"
    message = run(f"{PHI}{pull}{PRINT}", 0.002, call=refused)
    assert "blew up by step 5" in message
    assert len(frames().trajectory) >= 10
    assert columns_of("job/COLVAR")["time"][10] == 1


def test_an_error_of_plumed_in_a_run_names_its_step():
    narrow = "d: DISTANCE ATOMS=2,19\nm: METAD ARG=d SIGMA=0.01 HEIGHT=20 PACE=5 GRID_MIN=0.5 GRID_MAX=0.75"
    assert "PLUMED stopped at step" in run(f"{PHI}{narrow}{PRINT}", 0.01, call=refused)


def test_committor_stops_it():
    said = run(f"{PHI}COMMITTOR ARG=phi STRIDE=120 BASIN_LL1=-4 BASIN_UL1=4\n", 1).err
    assert "PLUMED asked to stop" in said


def test_a_residue_that_lacks_an_atom_is_named():
    lines = ALA2.read_text().splitlines(keepends=True)
    lacking = saved("lacking.pdb", "".join(line for line in lines if " HB2" not in line))
    assert "no template for ALA 2" in run(PHI, 0.001, structure=lacking, call=refused)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--pressure", 1], "needs a box, and /"),
        (["--pressure", 1, "--solvent", "vacuum"], "needs a box, and --solvent drops it"),
        (["--platform", "TPU"], "Reference"),
        (["--dt", 0.003], "whole number of steps"),
        (["--forcefield", "none.xml"], "none.xml"),
    ],
)
def test_a_bad_flag_gets_its_cause(words, cause):
    assert cause in run(PHI, 0.001, *words, call=refused)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{METAD} TEMP=310", "--temperature 310"),
        ("PRINT ARG=phi FILE=out/COLVAR", "no folder job/out"),
        ("MOLINFO STRUCTURE=elsewhere.pdb", "copy it to job"),
    ],
)
def test_an_input_that_does_not_fit_the_run_gets_its_cause(line, cause):
    shutil.copy(ALA2, "elsewhere.pdb")
    assert cause in run(f"{PHI}{line}\n", 0.001, call=refused)


def test_an_empty_input_gives_a_run_without_a_bias():
    assert "at 300 K" in run("", 0.0002).err
    assert len(frames().trajectory) == 2


def test_without_openmm_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(job, "find_spec", lambda name: None)
    assert "pip install 'openmm" in run(PHI, 0.001, call=refused)


def test_positions_are_read_the_quick_way():
    assert bridge.position_reader() is not bridge.read_positions


def test_positions_are_read_the_public_way_if_openmm_changes(begun, monkeypatch):
    quick = Path("job/COLVAR").read_text()
    original = openmm.State._getVectorAsNumpy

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
    assert outcome.status == 0, outcome.err
    assert "warning" not in outcome.err
    return columns_of("job/COLVAR")["e"][0]


def test_without_equilibration_the_run_starts_from_the_structure_as_it_is():
    universe = MDAnalysis.Universe(ALA2, RUNS[1])
    universe.trajectory[500]
    universe.atoms.write("frame.pdb")
    run(f"{PHI}PRINT ARG=phi FILE=COLVAR\n", 2e-6, "--equilibration", 0, structure="frame.pdb")
    angle = np.radians(universe.atoms[[4, 6, 8, 14]].dihedral.value())
    assert columns_of("job/COLVAR")["phi"][0] == pytest.approx(angle, abs=2e-3)


@pytest.fixture(scope="module")
def leap(tmp_path_factory):
    """Alanine dipeptide as tleap writes it, and the minima that OpenMM's own force field gives for its PDB file."""
    with chdir(tmp_path_factory.mktemp("leap")):
        pdb = peptide("ALA").absolute()
        return SimpleNamespace(
            pdb=pdb,
            prmtop=pdb.with_suffix(".prmtop"),
            vacuum=minimum(pdb),
            solvated=minimum(pdb, "--solvent", "obc2"),
        )


@needs_amber
def test_an_mmcif_file_gives_the_energy_of_the_pdb_file(leap):
    pdb = app.PDBFile(str(leap.pdb))
    with open("m.cif", "w") as file:
        app.PDBxFile.writeFile(pdb.topology, pdb.positions, file)
    assert minimum("m.cif") == pytest.approx(leap.vacuum, abs=0.5)


@needs_amber
def test_an_amber_topology_gives_the_energy_of_the_force_field(leap):
    assert minimum(leap.pdb.with_suffix(".rst7"), "--topology", leap.prmtop) == pytest.approx(leap.vacuum, abs=0.5)


@needs_amber
@needs_gromacs
def test_a_gromacs_topology_gives_the_energy_of_the_force_field_once_its_tiny_box_is_dropped(leap, monkeypatch):
    monkeypatch.setenv("GMXLIB", str(GROMACS / "share/gromacs/top"))
    saved("g.pdb", leap.pdb.read_text().replace(" C   NME", " CH3 NME"))
    gmx("pdb2gmx", "-f", "g.pdb", "-o", "g.gro", "-p", "g.top", "-ff", "amber99sb", "-water", "none", "-ignh")
    assert "--solvent vacuum" in run(ENERGY, 0.001, "--topology", "g.top", structure="g.gro", call=refused)
    assert minimum("g.gro", "--topology", "g.top", "--solvent", "vacuum") == pytest.approx(leap.vacuum, abs=0.5)


@needs_amber
def test_implicit_solvent_lowers_the_energy(leap):
    assert leap.solvated < leap.vacuum - 20


@needs_amber
def test_radii_that_do_not_suit_the_solvent_are_named(leap):
    assert "mbondi2" in run(ENERGY, 2e-6, "--topology", leap.prmtop, "--solvent", "obc2", structure=leap.pdb).err


@needs_amber
def test_an_amber_topology_with_the_right_radii_gives_the_solvated_energy_of_the_force_field(leap):
    peptide("ALA", solvate="set default PBRadii mbondi2")
    assert minimum("m.pdb", "--topology", "m.prmtop", "--solvent", "obc2") == pytest.approx(leap.solvated, abs=2)


@pytest.fixture
def charmm_waters():
    """Write five water molecules to waters.crd, and return the path of their PSF file."""
    from MDAnalysisTests.datafiles import waterDCD, waterPSF

    waters = MDAnalysis.Universe(waterPSF, waterDCD)
    waters.dimensions = None
    waters.atoms.write("waters.crd")
    return waterPSF


@needs_amber
def test_a_charmm_topology_takes_its_parameter_files(charmm_waters):
    folder = AMBER / "dat/chamber"
    files = f"{folder}/par_all36_prot.prm,{folder}/toppar_water_ions.str"
    energy_per_water = minimum("waters.crd", "--topology", charmm_waters, "--forcefield", files) / 5
    assert -40 < energy_per_water < -10


def test_a_charmm_topology_without_parameter_files_is_refused(charmm_waters):
    assert "parameter files" in run(ENERGY, 0.001, "--topology", charmm_waters, structure="waters.crd", call=refused)


@needs_amber
def test_a_box_that_the_barostat_shrinks_too_far_is_named_as_the_cause():
    peptide("ALA", solvate="solvatebox m TIP3PBOX 5.5 iso 1.3")
    edge = min(map(float, Path("m.rst7").read_text().splitlines()[-1].split()[:3])) / 10
    system = ["--topology", "m.prmtop", "--pressure", 20_000, "--equilibration", 0, "--cutoff", 0.495 * edge]
    said = run("", 0.02, *system, structure="m.rst7", call=refused)
    assert "in a larger box" in said
    assert "barostat" in said


@pytest.fixture(scope="module")
def in_water(tmp_path_factory):
    """150 steps in water at constant pressure, made in two calls, with a row and a hill in each step."""
    lines = "v: VOLUME\nfar: DISTANCE ATOMS=2,602\nr: RESTRAINT ARG=far AT=0 KAPPA=1\n"
    text = f"{PHI}{lines}{METAD.replace('=50', '=1')}\nPRINT ARG=phi,v,far FILE=COLVAR\n"
    system = ["--topology", "m.prmtop", "--pressure", 1, "--equilibration", 0]
    with chdir(tmp_path_factory.mktemp("in_water")):
        peptide("ALA", solvate="solvatebox m TIP3PBOX 7 iso")
        run(text, 0.0002, *system, structure="m.rst7")
        said = run(text, 0.0003, *system, structure="m.rst7").err
        return SimpleNamespace(said=said, printed=columns_of("job/COLVAR"), job=Path("job").absolute())


@needs_amber
def test_water_runs_with_pme_and_without_a_warning(in_water):
    assert "PME" in in_water.said
    assert "warning" not in in_water.said


@needs_amber
def test_under_a_barostat_plumed_updates_once_a_step(in_water):
    assert in_water.printed["time"] == pytest.approx(0.002 * np.arange(151))
    assert len(np.loadtxt(in_water.job / "HILLS")) == 149


@needs_amber
def test_in_a_large_system_plumed_gets_only_the_atoms_that_it_needs(in_water):
    assert sorted(np.load(in_water.job / "run.chk")["biased"]) == [1, 4, 6, 8, 14, 601]


@needs_amber
def test_under_a_barostat_plumed_gets_the_box_of_each_frame(in_water):
    printed = in_water.printed
    assert np.ptp(printed["v"]) > 0
    universe = MDAnalysis.Universe(in_water.job.with_name("m.prmtop"), in_water.job / "run.xtc")
    for row, frame in zip((50, 100, 150), universe.trajectory, strict=True):
        far = MDAnalysis.lib.distances.calc_bonds(*frame.positions[[1, 601]], box=frame.dimensions) / 10
        assert printed["v"][row] == pytest.approx(frame.volume / 1000, abs=3e-3)
        assert printed["far"][row] == pytest.approx(far, abs=3e-3)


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
    molecules = build_system(SystemSettings(ALA2))
    positions = np.load("job/run.chk")["positions"]
    centre = np.average(positions, axis=0, weights=molecules.masses)
    printed = np.loadtxt("job/COLVAR")[-1]
    assert printed[1] == pytest.approx(np.linalg.norm(centre - positions[0]), abs=1e-5)
    assert printed[2] == pytest.approx(np.linalg.norm(molecules.charges @ positions), abs=1e-5)
