"""Real MD engines, with the lines of docs/engines.md."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    GROMACS,
    HEAVY,
    KERNEL_2_9,
    KERNEL_2_10,
    LAMMPS,
    ROOT,
    RUNS,
    amber,
    cli,
    columns_of,
    engine_environment,
    gmx,
    helix,
    needs_amber,
    needs_gromacs,
    needs_kernel,
    needs_lammps,
    process,
    projected,
    read_xtc,
    relative_error,
    saved,
    write_xtc,
)

import pcavars

pytestmark = needs_kernel
PAGE = (ROOT / "docs/engines.md").read_text()
LEAP = "source leaprc.protein.ff14SB\nm = sequence {ACE ALA ALA NME}\nsaveamberparm m top.prmtop start.rst7\nquit\n"


def section(title, language):
    return re.search(rf"## {title}\n.*?```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def shell(lines, programs, **variables):
    """Run lines of the manual with the programs of one environment."""
    environment = engine_environment() | {"PATH": f"{programs}/bin:{os.environ['PATH']}"} | variables
    done = process("sh", "-ec", lines, env=environment)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def write_both_inputs(model, action, *flags):
    """Metadynamics, in plumed.dat and continue.dat, with a hill and a row every 100 steps."""
    words = ["plumed", model, "--action", action, "--bias", "metad", "--pace", 100, "--stride", 100, *flags]
    cli(*words, "-o", "plumed.dat")
    cli(*words, "--restart", "-o", "continue.dat")


def printed_scores(path="COLVAR"):
    """(rows, 3), with each time once: a continued run may print its first step again."""
    printed = columns_of(path)
    rows = np.unique(printed["time"], return_index=True)[1]
    return np.column_stack([printed[name][rows] for name in ("pc1", "pc2", "residual")])


def assert_the_last_row_felt_the_hills_of_both_parts(colvar="COLVAR", hills="HILLS"):
    printed, laid = columns_of(colvar), np.loadtxt(hills)
    laid = laid[laid[:, 0] < printed["time"][-1] - 1e-6]
    offsets = (np.array([printed["pc1"][-1], printed["pc2"][-1]]) - laid[:, 1:3]) / laid[:, 3:5]
    shapes = np.maximum(np.exp(-(offsets**2).sum(axis=1) / 2) - np.exp(-6.25), 0) / (1 - np.exp(-6.25))
    assert printed["metad.bias"][-1] == pytest.approx(0.9 * laid[:, 5] @ shapes, rel=0.02, abs=0.01)
    assert laid[0, 0] < printed["time"][-1] / 2 < laid[-1, 0]
    assert not list(Path().glob("bck.0.HILLS*"))


MDP = """
integrator = sd
tc-grps = System
tau-t = 1
ref-t = 300
constraints = h-bonds
dt = 0.002
nsteps = 1000
nstxout-compressed = 100
compressed-x-precision = 1e6
gen-vel = yes
"""


@needs_gromacs
@pytest.mark.parametrize(("action", "kernel"), [("stock", KERNEL_2_10), ("pcavars", None)])
def test_gromacs_runs_the_documented_lines_across_the_edge_of_its_box(action, kernel, monkeypatch):
    if kernel:
        monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    saved("g.pdb", ALA2.read_text().replace(" C   NME", " CH3 NME"))
    gmx("pdb2gmx", "-f", "g.pdb", "-o", "g.gro", "-ff", "amber99sb", "-water", "none", "-ignh")
    gmx("editconf", "-f", "g.gro", "-o", "box.gro", "-box", 3, "-center", 0, 0, 0)
    gmx("grompp", "-f", saved("md.mdp", MDP), "-c", "box.gro", "-o", "md.tpr")
    gmx("mdrun", "-s", "md.tpr", "-deffnm", "free", "-nt", 1, "-nsteps", 3000)
    cli("build", "box.gro", "free.xtc", "--select", HEAVY, "-o", "model")
    write_both_inputs("model", action)
    first, second = section("GROMACS", "sh").splitlines()

    shell(f"{first} -ntmpi 1", GROMACS)
    shell(f"gmx convert-tpr -s md.tpr -nsteps 2000 -o md.tpr; {second} -ntmpi 1", GROMACS)

    assert relative_error(printed_scores(), projected("model", "md.xtc")) < 1e-4
    assert len(printed_scores()) == 21
    assert_the_last_row_felt_the_hills_of_both_parts()


CHAIN = """
units real
atom_style bond
{start}
bond_style harmonic
bond_coeff 1 50 3.8
pair_style lj/cut 10
pair_coeff 1 1 0.5 4.0
timestep 5
fix move all nve
fix heat all langevin 300 300 1000 7
{fix}
dump frames all custom 100 {name}.lammpstrj id type xu yu zu
dump_modify frames sort id format float %.7f
run {steps}
write_restart {name}.restart
"""


def lammps(name, start, fix="", steps=1000):
    saved("in.lammps", CHAIN.format(name=name, start=start, fix=fix, steps=steps))
    shell("lmp -in in.lammps", LAMMPS, PLUMED_KERNEL=str(KERNEL_2_9))


@needs_lammps
@pytest.mark.parametrize("action", ["stock", "pcavars"])
def test_lammps_runs_the_documented_line_on_a_chain_of_beads(action):
    lines = ["a chain", "", "10 atoms", "9 bonds", "1 atom types", "1 bond types", ""]
    lines += [f"-30 30 {axis}lo {axis}hi" for axis in "xyz"]
    lines += ["", "Masses", "", "1 50", "", "Atoms", ""]
    lines += [f"{n} 1 1 {x} {y} {z}" for n, (x, y, z) in enumerate(10 * helix(10), 1)]
    lines += ["", "Bonds", "", *(f"{n} 1 {n} {n + 1}" for n in range(1, 10)), ""]
    saved("chain.data", "\n".join(lines))
    lammps("free", "read_data chain.data", steps=5000)
    cli("build", "chain.data", "free.lammpstrj", "--select", "type 1", "-o", "model")
    write_both_inputs("model", action, "--plumed-version", "2.9")
    fix = section("LAMMPS", "text")

    lammps("first", "read_restart free.restart\nreset_timestep 0", fix)
    lammps("second", "read_restart first.restart", fix.replace("plumed.dat", "continue.dat"))

    offline = np.concatenate([projected("model", "first.lammpstrj"), projected("model", "second.lammpstrj")[1:]])
    assert relative_error(printed_scores(), offline) < 1e-4
    assert len(offline) == 21
    assert_the_last_row_felt_the_hills_of_both_parts()


PLUGIN = """
import os, numpy as np, openmm, openmmplumed
from openmm import app

structure = app.PDBFile({structure!r})
system = app.ForceField("amber99sb.xml").createSystem(structure.topology, constraints=app.HBonds)
{line}
integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
simulation = app.Simulation(structure.topology, system, integrator, openmm.Platform.getPlatformByName("Reference"))
if os.path.exists("state.chk"):
    simulation.loadCheckpoint("state.chk")
else:
    simulation.context.setPositions(structure.positions)
frames = []
for _ in range(10):
    frames.append(simulation.context.getState(getPositions=True).getPositions(asNumpy=True)._value)
    simulation.step(100)
simulation.saveCheckpoint("state.chk")
np.save({name!r}, frames)
del simulation
"""


@needs_lammps
@pytest.mark.parametrize("action", ["stock", "pcavars"])
def test_openmm_plumed_runs_the_documented_line(action, folder):
    write_both_inputs(folder, action, "--plumed-version", "2.9")

    for name, plumed_input in (("first", "plumed.dat"), ("second", "continue.dat")):
        line = section("OpenMM", "python").replace("plumed.dat", plumed_input)
        saved("script.py", PLUGIN.format(structure=str(ALA2), line=line, name=name))
        shell("python script.py", LAMMPS, PLUMED_KERNEL=str(KERNEL_2_9), PYTHONPATH="", LD_PRELOAD="")

    frames = np.concatenate([np.load("first.npy"), np.load("second.npy")])
    assert relative_error(printed_scores(), pcavars.load(folder).project(frames)) < 1e-4
    assert_the_last_row_felt_the_hills_of_both_parts()


@needs_gromacs
def test_walkers_under_mpi_share_their_hills_also_when_continued(folder):
    words = ["plumed", folder, "--action", "stock", "--bias", "metad", "--pace", 1, "--stride", 1, "--walkers", "mpi"]
    command = re.search(r"mpirun .*", PAGE)[0].replace("mpirun", "mpirun --oversubscribe")
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    frames = read_xtc(RUNS[0])[0][:80].reshape(2, 2, 20, -1, 3)  # walker, part, frame

    for part, flags in enumerate([[], ["--restart", "--force"]]):
        cli(*words, *flags, "-o", "plumed.dat")
        for walker in (0, 1):
            write_xtc(f"run.{walker}.xtc", frames[walker, part])
        shell(f"{command} --initial-step {20 * part}", GROMACS, PLUMED_KERNEL=str(KERNEL_2_10), **as_root)

    for walker in (0, 1):
        offline = pcavars.load(folder).project(np.concatenate(frames[walker]))
        assert relative_error(printed_scores(f"COLVAR.{walker}"), offline) < 1e-4
        assert_the_last_row_felt_the_hills_of_both_parts(f"COLVAR.{walker}")
    assert len(np.loadtxt("HILLS")) == 2 * 38  # a part's first step lays none


def sander(name, start, plumed_input=None, continued=True):
    """2,000 steps in the working directory, which leave NAME.nc and NAME.rst7."""
    settings = section("Amber", "fortran").replace("plumed.dat", plumed_input or "")
    settings = settings if plumed_input else re.sub(r".*plumed=1.*\n", "", settings)
    saved("md.in", "run\n" + settings.replace("&cntrl", f"&cntrl ig=7, {'irest=1, ntx=5,' * continued}"))
    files = ["-p", "../top.prmtop", "-c", start, "-x", f"{name}.nc", "-r", f"{name}.rst7", "-o", f"{name}.out"]
    amber("sander", "-O", "-i", "md.in", *files, env=engine_environment())


@needs_amber
@pytest.mark.parametrize(("action", "bias"), [("stock", "metad"), ("stock", "opes"), ("python", "steer")])
def test_sander_from_tleap_to_a_continued_run(action, bias, monkeypatch):
    amber("tleap", "-f", saved("leap.in", LEAP))
    Path("job").mkdir()
    monkeypatch.chdir("job")
    sander("warm", "../start.rst7", continued=False)
    sander("free", "warm.rst7")
    cli("build", "../top.prmtop", "free.nc", "--select", HEAVY, "--mass-weighted", "-o", "../model")
    flags = [
        "../model",
        "--action",
        action,
        "--bias",
        bias,
        *(["--steps", 4000] if bias == "steer" else ["--pace", 100]),
    ]
    cli("plumed", *flags, "-o", "plumed.dat")
    sander("first", "free.rst7", "plumed.dat")
    cli("plumed", *flags, "--restart", "-o", "continue.dat")
    sander("second", "first.rst7", "continue.dat")

    printed = columns_of("COLVAR")
    values = np.column_stack([printed[name] for name in ("pc1", "pc2", "residual")])
    assert not list(Path().glob("bck.0.*")) and len(values) == 40
    assert relative_error(values[1:], projected("../model", "first.nc", "second.nc")[:-1]) < 1e-4
    if bias == "steer":
        steps = np.diff(printed["steer_centre"])
        assert np.allclose(np.delete(steps, 19), steps[0]) and abs(steps[19]) < 1e-8
    elif bias == "metad":  # the second run starts under all the hills of the first
        hills = np.loadtxt("HILLS")[:19]
        squares = (((values[20, :2] - hills[:, 1:3]) / hills[:, 3:5]) ** 2).sum(axis=1) / 2
        expected = 0.9 * hills[:, 5] @ np.maximum((np.exp(-squares) - np.exp(-6.25)) / (1 - np.exp(-6.25)), 0)
        assert expected > 0.1 and printed["metad.bias"][20] == pytest.approx(expected, rel=0.02)
    else:
        assert printed["opes.bias"][0] == pytest.approx(-50) and printed["opes.bias"][20] > -49
        assert re.search(r"SET counter +39\n", Path("STATE").read_text())


@needs_amber
@pytest.mark.parametrize("suffix", ["nc", "crd"])
@pytest.mark.parametrize("continued", [True, False])
def test_sanders_frames_get_the_bias_of_their_own_step(suffix, continued, monkeypatch):
    amber("tleap", "-f", saved("leap.in", LEAP))
    Path("job").mkdir()
    monkeypatch.chdir("job")
    sander("warm", "../start.rst7", continued=False)
    lines = "d: DISTANCE ATOMS=2,29\nr: RESTRAINT ARG=d AT=0.8 KAPPA=20\nPRINT ARG=d,r.bias STRIDE=100 FILE=COLVAR\n"
    sander("run", "warm.rst7", saved("plumed.dat", lines).name, continued)
    amber("cpptraj", "-p", "../top.prmtop", "-y", "run.nc", "-x", "run.crd")
    weights = pcavars.BiasWeights("COLVAR", 300)
    features = pcavars.Distances([[1, 28], [4, 20]])
    pca = pcavars.PCA(f"run.{suffix}", topology="../top.prmtop", features=features, weights=weights)
    distances = pca.run().model.reconstruct(pca.projections)[:-1, 0]
    expected = np.exp(10 * (distances - 0.8) ** 2 / (0.00831446 * 300))
    assert pca.results.weights[:-1] == pytest.approx(expected / expected.sum(), rel=1e-3)


ASE = """
import ase.io, numpy as np
from ase.calculators.lj import LennardJones
from ase.md.verlet import VelocityVerlet

atoms = ase.Atoms("C22", positions=10 * np.load("start.npy"))
atoms.calc = LennardJones(sigma=0.8, epsilon=0.01)
{lines}
frames = []
dynamics = VelocityVerlet(atoms, 2 * units.fs)
dynamics.attach(lambda: frames.append(atoms.get_positions() / 10))
dynamics.run(120)
atoms.calc.plumed.finalize()
np.save("frames.npy", frames)
"""


def test_ase_runs_the_documented_lines_and_feels_the_bias(folder):
    np.save("start.npy", read_xtc(RUNS[0])[0][0])
    start = projected(folder, RUNS[0])[0, 0]
    pull = {"bias": "steer", "range": (start, start + 0.1), "steps": 20, "kappa": 5e5}
    pcavars.plumed_input(folder, "plumed.dat", action="stock", stride=1, units="A,eV", **pull)
    done = process(sys.executable, "-c", ASE.format(lines=section("ASE", "python")))
    assert done.returncode == 0, done.stderr
    scores = pcavars.load(folder).project(np.load("frames.npy"))
    assert relative_error(np.loadtxt("COLVAR")[:, 1:4], scores) < 1e-5
    assert scores[20:, 0].mean() == pytest.approx(start + 0.1, abs=0.01)  # over several swings of the spring


def test_ase_goes_on_with_the_input_for_a_restart(folder):
    np.save("start.npy", read_xtc(RUNS[0])[0][0])
    words = ["plumed", folder, "--action", "stock", "--bias", "metad", "--pace", 10, "--stride", 1]
    lines, parts = section("ASE", "python"), []

    for name, flags in (("plumed.dat", []), ("continue.dat", ["--restart"])):
        cli(*words, *flags, "-o", name)
        done = process(sys.executable, "-c", ASE.format(lines=lines.replace("plumed.dat", name)))
        assert done.returncode == 0, done.stderr
        parts.append(np.load("frames.npy"))

    assert relative_error(np.loadtxt("COLVAR")[:, 1:4], pcavars.load(folder).project(np.concatenate(parts))) < 1e-5
    assert columns_of("COLVAR")["metad.bias"][len(parts[0])] > 0.1  # the same start, now under the first part's hills
