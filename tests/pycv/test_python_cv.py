"""The Python CV inside PLUMED. test_export.py runs it on every kind of model."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    EXTERNAL,
    PLUMED,
    RUNS,
    assert_keeps_promise,
    atom_lines,
    cli,
    helix,
    in_kernel,
    needs_external,
    needs_kernel,
    process,
    projected,
    read_xtc,
    reference_text,
    relative_error,
    saved,
    write_xtc,
)
from hypothesis import given
from hypothesis import strategies as st

import pcavars
from pcavars import PcavarsError, Reference
from pcavars.io.atoms import atom_table
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.plumed.verification.kernel import run_kernel
from pcavars.plumed.verification.quieting import quiet_statements
from pcavars.pycv.python_cv import step_function

pytestmark = needs_kernel
LABELS = ["pc1", "pc2", "residual"]
THREE_DISTANCES = ["--distances", "2,19", "6,18", "5,15"]


def driver(input_file, trajectory, cwd="."):
    """`plumed driver` in a bare shell, with only the environment that the input's header asks for."""
    exports = [line[1:] for line in Path(cwd, input_file).read_text().splitlines() if line.startswith("#   export")]
    script = "\n".join([*exports, f"{PLUMED} driver --plumed {input_file} --ixtc {trajectory}"])
    return process("sh", "-c", script, cwd=cwd, env={"PATH": os.defpath, "HOME": os.environ.get("HOME", "")})


@given(
    seed=st.integers(0, 2**32 - 1),
    n_atoms=st.integers(3, 20),
    kind=st.sampled_from(["OPTIMAL", "SIMPLE"]),
    box_edge=st.sampled_from([0, 1.2, 5]),
)
def test_the_compiled_step_equals_the_plain_derivatives(seed, n_atoms, kind, box_edge):
    rng = np.random.default_rng(seed)
    atoms = atom_table(np.arange(n_atoms))
    weights = rng.uniform(0.1, 9, (2, n_atoms))
    frames = [
        Frame(atoms, 0.3 * rng.normal(size=(n_atoms, 3)), *weights, name) for name in (kind, "DIRECTION", "DIRECTION")
    ]
    reference = Reference(tuple(frames))
    box = box_edge * (np.eye(3) + np.tril(rng.uniform(-0.5, 0.5, (3, 3)), -1))
    positions = frames[0].positions + 0.2 * rng.normal(size=(n_atoms, 3)) + rng.integers(-2, 3, (n_atoms, 3)) @ box

    step = step_function(reference, takes_atoms=True)
    step.compute(positions, box)

    plain = reference.derivatives(positions, box=box)
    for fast, slow in zip((step.values, step.gradients, step.box_derivatives), plain, strict=False):
        assert np.allclose(fast, np.nan_to_num(slow[0]), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("kind", "flags"), [("OPTIMAL", []), ("OPTIMAL", ["--nopbc"]), ("SIMPLE", [])])
def test_a_reference_with_any_weights(frames, rng, kind, flags):
    occupancy, beta = rng.uniform(0, 9, (2, 12))
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(2, 12, 3)), occupancy=occupancy, beta=beta))
    cli("plumed", "ref.pdb", "--action", "python", "--type", kind, *flags, "-o", "python.dat")
    reference = Reference.read("ref.pdb", type=kind, pbc=not flags)
    box = 3 * np.eye(3)
    in_box = frames % 3
    has_residual = np.isfinite(reference.project(in_box, box=box)[:, -1])
    defined = in_box[has_residual][:4]
    assert_keeps_promise(reference, "python.dat", defined, np.array([box] * 4), values=1e-5, forces=1e-6, labels=LABELS)


@pytest.mark.parametrize("atoms", [False, True])
def test_a_reference_with_periodic_arguments_alone_or_beside_atoms(frames, rng, atoms):
    first_frame = "REMARK ARG=t,d t=3.0 d=0.5\n"
    direction = "REMARK TYPE=DIRECTION ARG=t,d t=0.7 d=-1\n"
    if atoms:
        first_frame += atom_lines(helix(12), beta=np.arange(1, 13))
        direction += atom_lines(rng.normal(size=(12, 3)), beta=np.arange(1, 13))
    saved("ref.pdb", f"{first_frame}END\n{direction}END\n")
    definitions = "t: TORSION ATOMS=1,3,8,12\nd: DISTANCE ATOMS=1,7\n"
    saved("python.dat", definitions + cli("plumed", "ref.pdb", "--action", "python").out)
    result = pcavars.verify("ref.pdb", frames, input="python.dat", frames=20, tolerance=1e-6)
    assert result.ok, result


@needs_external
def test_plumeds_own_derivatives():
    source = EXTERNAL / "public/plumed/atoms"
    cli("plumed", source / "reference.pdb", "--action", "python", "-o", "python.dat")
    rows = [line.split()[1:] for line in (source / "pca-test.xyz").read_text().splitlines() if len(line.split()) == 4]
    run = in_kernel("python.dat", np.array(rows, dtype=float).reshape(-1, 22, 3) / 10, None, LABELS)
    atoms = Reference.read(source / "reference.pdb").atoms["index"]
    found = np.concatenate([run.gradients[:3, :, atoms], run.box_derivatives[:3]], axis=2).reshape(3, -1).T
    assert np.abs(found - np.loadtxt(source / "optimal.derivatives")[:, 2:]).max() <= 5.001e-5


def test_two_cvs_under_the_driver_from_another_folder_and_after_a_restart(folder):
    cli("build", ALA2, *RUNS, "--dihedrals", "-o", "other")
    os.mkdir("run")
    cli("plumed", folder, "--action", "python", "--bias", "metad", "--pace", 50, "--stride", 1, "-o", "run/a.dat")
    cli("plumed", "other", "--action", "python", "--prefix", "b_", "-o", "run/b.dat")
    trajectory = write_xtc(Path("short.xtc").absolute(), read_xtc(RUNS[0])[0][:200])
    both = Path("run/a.dat").read_text() + Path("run/b.dat").read_text()
    for text in (both, "RESTART\n" + both):
        saved("run/both.dat", text)
        done = driver("both.dat", trajectory, "run")
        assert done.returncode == 0, done.stderr
    first = np.loadtxt("run/COLVAR")
    second = np.loadtxt("run/b_COLVAR")
    assert relative_error(first[:, 1:4], np.tile(projected(folder, trajectory), (2, 1))) < 1e-5
    assert relative_error(second[:, 1:], np.tile(projected("other", trajectory), (2, 1))) < 1e-5
    assert first[0, 4] == 0
    assert first[200, 4] > 0  # the restart found the first run's hills


@pytest.mark.parametrize(
    ("features", "unit"),
    [(["--select", "not name H*"], "A"), (THREE_DISTANCES, "A"), (THREE_DISTANCES, "um")],
)
def test_other_length_units_are_refused_at_the_first_step(features, unit):
    cli("build", ALA2, *RUNS, *features, "-o", "out")
    saved("out/other.dat", f"UNITS LENGTH={unit}\n" + cli("plumed", "out", "--action", "python").out)
    done = driver("other.dat", RUNS[0], "out")
    assert done.returncode != 0
    assert "remove UNITS LENGTH" in done.stderr + done.stdout
    assert len(Path("out/COLVAR").read_text().splitlines()) <= 1


@pytest.fixture
def moved_input(folder):
    """The Python input of a model folder that was renamed to "moved" after the input was written."""
    cli("plumed", folder, "--action", "python", "-o", folder / "python.dat")
    shutil.move(folder, "moved")
    return Path("moved/python.dat").read_text()


def test_a_moved_folder_runs(moved_input, ala2_frames):
    values = run_kernel(moved_input, Path("moved"), ala2_frames, None, LABELS).values
    assert np.allclose(values, pcavars.load("moved").project(ala2_frames))


def test_a_replaced_model_is_refused(moved_input, ala2_frames):
    cli("build", ALA2, RUNS[0], "--select", "all", "-o", "moved", "--force")
    with pytest.raises(PcavarsError, match="not the file that this input was written for"):
        run_kernel(moved_input, Path("moved"), ala2_frames, None, LABELS)


THREADS = """
import os, sys
from pcavars import pycv

class Action:
    getPositions = None

before = set(os.listdir("/proc/self/task"))
getattr(pycv, sys.argv[1])(Action())
started = set(os.listdir("/proc/self/task")) - before
print(len(started), *sorted({"MDAnalysis", "pandas", "matplotlib"} & set(sys.modules)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_starting_it_adds_no_thread_and_no_heavy_library(folder):
    request = cli("plumed", folder, "--action", "python").out.partition("INIT=")[2].split()[0]
    without_limits = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    done = process(sys.executable, "-c", THREADS, request, env=without_limits)
    assert done.stdout.split() == ["0"], done.stderr


DYNAMICS = """
import sys, numpy as np, openmm
from pathlib import Path
from pcavars.io.formats.language.plumed_input import own_statements
from pcavars.dynamics.running.bridge import Bridge
from pcavars.dynamics.running.checkpoint import Checkpoint
from pcavars.dynamics.running.dynamics import Dynamics, choose_platform
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import build_system

settings = SystemSettings(Path(sys.argv[1]), dt=0.0005)

def warm_atoms(seed):
    molecules = build_system(settings)
    warm = Dynamics(molecules, settings, seed, None)
    warm.start_from(warm.minimised(molecules.structure.positions))
    warm.integrator.step(10_000)
    return warm.atoms()

def total_energy(text, seed, atoms):
    molecules = build_system(settings)
    start = Checkpoint(0, seed, {}, atoms, np.zeros(0, int), {}, {})
    bridge = Bridge(list(own_statements(text.splitlines())), molecules, settings, Path("log"), start)
    platform = choose_platform(molecules, settings, None)
    molecules.system.addForce(bridge.force(bridge.needed_atoms(), *platform))
    integrator = openmm.VerletIntegrator(settings.dt)
    integrator.setConstraintTolerance(1e-8)
    context = openmm.Context(molecules.system, integrator, *platform)
    context.setPositions(atoms.positions)
    context.setVelocities(atoms.velocities)
    energies = []
    for _ in range(200):
        integrator.step(25)
        state = context.getState(energy=True)
        energies.append((state.getPotentialEnergy() + state.getKineticEnergy())._value)
    bridge.close()
    return energies

inputs = ["", open("restrained.dat").read()]
starts = [(seed, warm_atoms(seed)) for seed in (1, 2, 3)]
np.save("energies.npy", [[total_energy(text, *start) for start in starts] for text in inputs])
"""


def test_a_static_restraint_conserves_energy_as_well_as_no_bias():
    cli("build", ALA2, *RUNS, "--select", "all", "--mass-weighted", "-o", "out")
    start = projected("out", RUNS[0]).mean(axis=0)
    restraint = f"RESTRAINT ARG=pc1,pc2,residual AT={start[0] + 0.2},{start[1]},{start[2]} KAPPA=200,200,200\n"
    saved("restrained.dat", cli("plumed", "out", "--action", "python").out + restraint)
    done = process(sys.executable, "-c", DYNAMICS, ALA2)
    assert done.returncode == 0, done.stderr
    energies = np.load("energies.npy")
    free_drift, restrained_drift = np.abs(energies[..., -50:].mean(axis=-1) - energies[..., :50].mean(axis=-1)).mean(
        axis=1
    )
    noise = energies[0].std(axis=-1).mean()
    assert np.loadtxt("COLVAR")[:, 1].std() > 0.02  # the restraint does work on the molecule
    assert restrained_drift < free_drift + noise


def test_pyfunction_always_has_a_bias_on_it_also_inside_verify():
    cli("build", ALA2, *RUNS, "--dihedrals", "-o", "out")
    statements = list(read_statements(cli("plumed", "out", "--action", "python").out.splitlines(), Path()))
    assert any("RESTRAINT ARG=cv.py-" in line for line in quiet_statements(statements, LABELS))
