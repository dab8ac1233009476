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
    reference_text,
    relative_error,
    saved,
)
from hypothesis import given
from hypothesis import strategies as st

import pcavars
from pcavars import PcavarsError, Reference
from pcavars.io.atoms import atom_table
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.plumed.verification.quieting import quiet_statements
from pcavars.pycv.python_cv import step_function

pytestmark = needs_kernel
LABELS = ["pc1", "pc2", "residual"]


def driver(input_file, trajectory, cwd="."):
    """`plumed driver` in a bare shell, with only the environment that the input's header asks for."""
    exports = [line[1:] for line in Path(cwd, input_file).read_text().splitlines() if line.startswith("#   export")]
    script = "\n".join([*exports, f"{PLUMED} driver --plumed {input_file} --ixtc {trajectory}"])
    return process("sh", "-c", script, cwd=cwd, env={"PATH": os.defpath, "HOME": os.environ.get("HOME", "")})


@given(
    st.integers(0, 2**32 - 1), st.integers(3, 20), st.sampled_from(["OPTIMAL", "SIMPLE"]), st.sampled_from([0, 1.2, 5])
)
def test_the_compiled_step_equals_the_plain_derivatives(seed, count, kind, edge):
    rng = np.random.default_rng(seed)
    atoms, weights = atom_table(np.arange(count)), rng.uniform(0.1, 9, (2, count))
    frames = [
        Frame(atoms, 0.3 * rng.normal(size=(count, 3)), *weights, name) for name in (kind, "DIRECTION", "DIRECTION")
    ]
    reference, box = Reference(tuple(frames)), edge * (np.eye(3) + np.tril(rng.uniform(-0.5, 0.5, (3, 3)), -1))
    positions = frames[0].positions + 0.2 * rng.normal(size=(count, 3)) + rng.integers(-2, 3, (count, 3)) @ box
    step, plain = step_function(reference, takes_atoms=True), reference.derivatives(positions, box=box)
    step.compute(positions, box)
    for fast, slow in zip((step.values, step.gradients, step.box_derivatives), plain, strict=False):
        assert np.allclose(fast, np.nan_to_num(slow[0]), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("kind", "flags"), [("OPTIMAL", []), ("OPTIMAL", ["--nopbc"]), ("SIMPLE", [])])
def test_a_reference_with_any_weights(frames, rng, kind, flags):
    occupancy, beta = rng.uniform(0, 9, (2, 12))
    saved("ref.pdb", reference_text(helix(12), rng.normal(size=(2, 12, 3)), occupancy=occupancy, beta=beta))
    cli("plumed", "ref.pdb", "--action", "python", "--type", kind, *flags, "-o", "python.dat")
    reference, box = Reference.read("ref.pdb", type=kind, pbc=not flags), 3 * np.eye(3)
    defined = (frames % 3)[np.isfinite(reference.project(frames % 3, box=box)[:, -1])][:4]
    assert_keeps_promise(reference, "python.dat", defined, np.array([box] * 4), 1e-5, 1e-6, LABELS)


@pytest.mark.parametrize("atoms", [False, True])
def test_a_reference_with_periodic_arguments_alone_or_beside_atoms(frames, rng, atoms):
    blocks = [atom_lines(x, beta=np.arange(1, 13)) if atoms else "" for x in (helix(12), rng.normal(size=(12, 3)))]
    saved(
        "ref.pdb",
        f"REMARK ARG=t,d t=3.0 d=0.5\n{blocks[0]}END\nREMARK TYPE=DIRECTION ARG=t,d t=0.7 d=-1\n{blocks[1]}END\n",
    )
    saved(
        "python.dat",
        "t: TORSION ATOMS=1,3,8,12\nd: DISTANCE ATOMS=1,7\n" + cli("plumed", "ref.pdb", "--action", "python").out,
    )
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
    both = Path("run/a.dat").read_text() + Path("run/b.dat").read_text()
    for text in (both, "RESTART\n" + both):
        saved("run/both.dat", text)
        done = driver("both.dat", RUNS[0], "run")
        assert done.returncode == 0, done.stderr
    first, second = np.loadtxt("run/COLVAR"), np.loadtxt("run/b_COLVAR")
    assert relative_error(first[:, 1:4], np.tile(projected(folder, RUNS[0]), (2, 1))) < 1e-5
    assert relative_error(second[:, 1:], np.tile(projected("other", RUNS[0]), (2, 1))) < 1e-5
    assert first[0, 4] == 0 and first[1000, 4] > 0  # the restart found the first run's hills


@pytest.mark.parametrize(
    ("features", "unit"),
    [(["--select", "not name H*"], "A"), *((["--distances", "2,19", "6,18", "5,15"], unit) for unit in ("A", "um"))],
)
def test_other_length_units_are_refused_at_the_first_step(features, unit):
    cli("build", ALA2, *RUNS, *features, "-o", "out")
    saved("out/other.dat", f"UNITS LENGTH={unit}\n" + cli("plumed", "out", "--action", "python").out)
    done = driver("other.dat", RUNS[0], "out")
    assert done.returncode != 0 and "remove UNITS LENGTH" in done.stderr + done.stdout
    assert len(Path("out/COLVAR").read_text().splitlines()) <= 1


def test_a_moved_folder_runs_and_a_replaced_model_is_refused(folder, ala2_frames):
    cli("plumed", folder, "--action", "python", "-o", folder / "python.dat")
    shutil.move(folder, "moved")
    assert np.allclose(
        in_kernel("moved/python.dat", ala2_frames, None, LABELS).values, pcavars.load("moved").project(ala2_frames)
    )
    cli("build", ALA2, RUNS[0], "--select", "all", "-o", "moved", "--force")
    with pytest.raises(PcavarsError, match="not the file that this input was written for"):
        in_kernel("moved/python.dat", ala2_frames, None, LABELS)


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
    done = process(
        sys.executable, "-c", THREADS, request, env={k: v for k, v in os.environ.items() if "THREADS" not in k}
    )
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

def total_energy(text, seed):
    settings = SystemSettings(Path(sys.argv[1]), dt=0.0005)
    molecules = build_system(settings)
    warm = Dynamics(molecules, settings, seed, None)
    warm.start_from(warm.minimised(molecules.structure.positions))
    warm.integrator.step(10_000)
    start = Checkpoint(0, seed, {}, warm.atoms(), np.zeros(0, int), {}, {})
    bridge = Bridge(list(own_statements(text.splitlines())), molecules, settings, Path("log"), start)
    platform = choose_platform(molecules, settings, None)
    molecules.system.addForce(bridge.force(bridge.needed_atoms(), *platform))
    integrator = openmm.VerletIntegrator(settings.dt)
    integrator.setConstraintTolerance(1e-8)
    context = openmm.Context(molecules.system, integrator, *platform)
    context.setPositions(warm.atoms().positions)
    context.setVelocities(warm.atoms().velocities)
    states = [integrator.step(25) or context.getState(energy=True) for _ in range(200)]
    bridge.close()
    return [(s.getPotentialEnergy() + s.getKineticEnergy())._value for s in states]

inputs = ["", open("restrained.dat").read()]
np.save("energies.npy", [[total_energy(text, seed) for seed in (1, 2, 3)] for text in inputs])
"""


def test_a_static_restraint_conserves_energy_as_well_as_no_bias():
    cli("build", ALA2, *RUNS, "--select", "all", "--mass-weighted", "-o", "out")
    start = projected("out", RUNS[0]).mean(axis=0)
    restraint = f"RESTRAINT ARG=pc1,pc2,residual AT={start[0] + 0.2},{start[1]},{start[2]} KAPPA=200,200,200\n"
    saved("restrained.dat", cli("plumed", "out", "--action", "python").out + restraint)
    done = process(sys.executable, "-c", DYNAMICS, ALA2)
    assert done.returncode == 0, done.stderr
    energies = np.load("energies.npy")
    drifts = np.abs(energies[..., -50:].mean(axis=-1) - energies[..., :50].mean(axis=-1)).mean(axis=1)
    noise = energies[0].std(axis=-1).mean()
    assert np.loadtxt("COLVAR")[:, 1].std() > 0.02  # the restraint does work on the molecule
    assert drifts[1] < drifts[0] + noise


def test_pyfunction_always_has_a_bias_on_it_also_inside_verify():
    cli("build", ALA2, *RUNS, "--dihedrals", "-o", "out")
    statements = list(read_statements(cli("plumed", "out", "--action", "python").out.splitlines(), Path()))
    assert any("RESTRAINT ARG=cv.py-" in line for line in quiet_statements(statements, LABELS))
