"""Test data, small file writers that owe nothing to the package, and judges."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import MDAnalysis
import numpy as np
import pytest
from flags import foreign_flags
from MDAnalysis.lib.formats.libmdaxdr import XTCFile
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import pcavars
from pcavars.cli import COMMANDS, main
from pcavars.plumed.verification.kernel import run_kernel

ROOT = Path(__file__).resolve().parents[1]
ALA2 = ROOT / "examples/data/ala2.pdb"
RUNS = [ROOT / "examples/data/c7eq.xtc", ROOT / "examples/data/c7ax.xtc"]
HEAVY = "not name H*"
# Data under other licences, which the repository does not hold.
EXTERNAL = Path(os.environ.get("PCAVARS_TEST_DATA", ROOT.parent / "shared/data"))
PLUMED = Path(sys.executable).with_name("plumed")
# The environments from conda-forge that `make programs` installs.
GROMACS, LAMMPS, AMBER = ((ROOT / ".programs" / name).resolve() for name in ("gromacs", "lammps", "amber"))
KERNEL_2_10, KERNEL_2_9 = GROMACS / "lib/libplumedKernel.so", LAMMPS / "lib/libplumedKernel.so"

needs_external = pytest.mark.skipif(not EXTERNAL.is_dir(), reason="no external test data; set PCAVARS_TEST_DATA")


def needs(is_there, reason):
    """In CI nothing skips, so a missing program fails."""
    return pytest.mark.skipif(not is_there and not os.environ.get("CI"), reason=reason)


needs_kernel = needs(find_spec("plumed"), "PLUMED is not installed")
needs_gromacs = needs(GROMACS.is_dir(), "needs GROMACS and PLUMED 2.10; 'make programs' installs them")
needs_lammps = needs(LAMMPS.is_dir(), "needs LAMMPS, openmm-plumed and PLUMED 2.9; 'make programs' installs them")
needs_amber = needs(AMBER.is_dir(), "needs AmberTools; 'make programs' installs it")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def attempt(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
    if status != 2 and words and words[0] in COMMANDS:  # so each test of a command checks the flags that it advises
        verdict = out.getvalue() if words[0] in ("fes", "explore") else ""
        assert not foreign_flags(words[0], f"{err.getvalue()}\n{verdict}")
    return Outcome(status, out.getvalue(), err.getvalue())


def cli(*words):
    outcome = attempt(*words)
    assert outcome.status == 0, outcome.out + outcome.err
    return outcome


def refused(*words):
    """The one message of a command that must fail on its input."""
    status, out, err = attempt(*words)
    errors = [line for line in err.splitlines() if not line.startswith(("warning:", "Simulating "))]
    assert (status, out, len(errors)) == (1, "", 1), out + err
    return errors[0]


def projected(*words):
    """The table of `pcavars project`, without the time."""
    return np.loadtxt(io.StringIO(cli("project", *words).out), ndmin=2)[:, 1:]


def process(*words, **options):
    return subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)


def gmx(*words, answers=""):
    done = process(GROMACS / "bin/gmx", "-quiet", *words, input=answers, env=os.environ | {"GMX_MAXBACKUP": "-1"})
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def amber(program, *words, **options):
    done = process(AMBER / "bin" / program, *words, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def read_xvg(path):
    """The data sets of an .xvg file."""
    sets = [block for block in Path(path).read_text().split("&") if block.strip()]
    return [np.loadtxt(io.StringIO(block), comments=("#", "@"), ndmin=2) for block in sets]


def relative_error(found, expected):
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


def columns_of(path):
    """A COLVAR file's columns by name, with every row."""
    names = Path(path).read_text().partition("\n")[0].split()[2:]
    return dict(zip(names, np.loadtxt(path, ndmin=2).T, strict=True))


def actions_in(text):
    lines = [line.partition("#")[0].split() for line in text.splitlines()]
    return {words[words[0].endswith(":")] for words in lines if words}


def engine_environment():
    """This process's variables after eval "$(pcavars env)"."""
    done = process("sh", "-c", cli("env").out + "env -0")
    return dict(entry.split("=", 1) for entry in done.stdout.split("\0") if entry)


def write_xtc(path, positions, boxes=None, precision=1e5, timestep=1.0):
    boxes = np.broadcast_to(np.zeros((3, 3)) if boxes is None else boxes, (len(positions), 3, 3))
    with XTCFile(str(path), "w") as file:
        for step, (frame, box) in enumerate(zip(positions, boxes, strict=True)):
            file.write(frame, box, step, step * timestep, precision)
    return Path(path)


def read_xtc(path):
    with XTCFile(str(path)) as file:
        frames = list(file)
    return np.array([frame.x for frame in frames], dtype=float), np.array([frame.box for frame in frames], dtype=float)


def write_xyz(path, positions, comment=""):
    frames = [
        f"{len(frame)}\n{comment}\n" + "".join(f"C {x:.8f} {y:.8f} {z:.8f}\n" for x, y, z in frame)
        for frame in positions
    ]
    Path(path).write_text("".join(frames))
    return Path(path)


def write_colvar(path, names, rows, header=""):
    table = np.column_stack([np.arange(len(rows)), rows])
    np.savetxt(path, table, header=f"#! FIELDS time {' '.join(names)}{header}", comments="", fmt="%.12f")
    return Path(path)


def atom_lines(positions, occupancy=1.0, beta=1.0, serials=None, chain=" ", name="CA", resname="ALA", first_residue=1):
    """ATOM records for positions in nm, one residue each."""
    occupancy, beta = (np.broadcast_to(weights, len(positions)) for weights in (occupancy, beta))
    serials = range(1, len(positions) + 1) if serials is None else serials
    return "".join(
        f"ATOM  {serial:>5}  {name:<3} {resname:>3} {chain}{n + first_residue:4d}    "
        f"{10 * x:8.3f}{10 * y:8.3f}{10 * z:8.3f}{occupancy[n]:6.2f}{beta[n]:6.2f}\n"
        for n, (serial, (x, y, z)) in enumerate(zip(serials, positions, strict=True))
    )


def reference_text(structure, vectors, kind="OPTIMAL", later="DIRECTION", **weights):
    frames = [f"REMARK TYPE={kind}\n{atom_lines(structure, **weights)}END\n"]
    frames += [(f"REMARK TYPE={later}\n" if later else "") + f"{atom_lines(v, **weights)}END\n" for v in vectors]
    return "".join(frames)


def saved(path, text):
    Path(path).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Path(path)


def helix(count):
    """A C-alpha helix (count, 3) in nm."""
    turn = np.radians(100) * np.arange(count)
    return np.column_stack([0.23 * np.cos(turn), 0.23 * np.sin(turn), 0.15 * np.arange(count)])


def tumbled(frames, rng):
    """Each frame rotated and shifted at random."""
    return frames @ Rotation.random(len(frames), random_state=rng).as_matrix() + rng.normal(size=(len(frames), 1, 3))


def wobbling(structure, count, rng, size=0.03):
    """Frames around a structure, with a falling spectrum."""
    modes = rng.normal(size=(structure.size, structure.size)) / np.arange(1, structure.size + 1)[:, None]
    return structure + size * (rng.normal(size=(count, structure.size)) @ modes).reshape(count, -1, 3)


def wrapped(positions, boxes):
    return (positions @ np.linalg.inv(boxes) % 1) @ boxes


def central_differences(function, frame, atoms, step=1e-6):
    """(K, len(atoms), 3) for a function from frames (T, n, 3) to values (T, K)."""
    slopes = []
    for atom in atoms:
        frames = np.repeat(frame[None], 6, axis=0)
        frames[:, atom] += step * np.vstack([np.eye(3), -np.eye(3)])
        values = function(frames)
        slopes.append((values[:3] - values[3:]) / (2 * step))
    return np.transpose(slopes, (2, 0, 1))


def in_kernel(path, positions, boxes, labels, charges=True):
    """Run an input. Each label is pulled alone, and last all are pulled together."""
    pulls = [{label: 1.0} for label in labels] + [dict.fromkeys(labels, 1.0)]
    return run_kernel(Path(path).read_text(), Path(path).parent, positions, boxes, labels, pulls, charges=charges)


def assert_keeps_promise(variable, path, positions, boxes=None, values=1e-4, forces=1e-4, labels=None, charges=True):
    """In the real kernel the input gives the offline values, and forces equal to their central differences."""
    run = in_kernel(path, positions, boxes, labels or variable.columns, charges)
    offline = variable.project(positions, box=boxes)
    for column in range(offline.shape[1]):
        assert relative_error(run.values[:, column], offline[:, column]) < values, variable.columns[column]
    atoms = variable.atoms["index"]
    strongest = np.abs(run.gradients[:, -1]).max(axis=2).argmax(axis=1)
    probed = np.union1d(atoms[:: -(-len(atoms) // 12)], strongest)
    box = None if boxes is None else boxes[-1]
    expected = central_differences(lambda frames: variable.project(frames, box=box), positions[-1], probed)
    for found, wanted in zip(run.gradients[:, -1], [*expected, expected.sum(axis=0)], strict=True):
        assert relative_error(found[probed], wanted) < forces
        assert not np.delete(found, atoms, axis=0).any()
    return run


def write_table(path, fields, *columns, mode="w"):
    """A COLVAR with its own times, which are the first column."""
    with open(path, mode) as file:
        np.savetxt(file, np.column_stack(columns), header=f"#! FIELDS {fields}", comments="", fmt="%.8f")
    return Path(path)


def write_timed_xtc(path, positions, times):
    with XTCFile(str(path), "w") as file:
        for step, (frame, time) in enumerate(zip(positions, times, strict=True)):
            file.write(frame, np.zeros((3, 3)), step, time, 1e5)
    return Path(path)


def relaxing(count, time, rng):
    """A Gaussian series of variance 1 that forgets in `time` steps."""
    memory = np.exp(-1 / time)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count + 2000))[2000:]


def breathing(amounts, rng, atoms=8):
    """Frames of a helix that stretches by 2% for each unit of `amounts`."""
    return helix(atoms) * (1 + 0.02 * amounts[:, None, None]) + 0.001 * rng.normal(size=(len(amounts), atoms, 3)) + 2


def universe_of(residues, positions, box=None):
    """From (name, atom names) for each residue, and positions (atoms, 3) or frames of them, in nm."""
    sizes = [len(names) for _, names in residues]
    universe = MDAnalysis.Universe.empty(
        sum(sizes), len(sizes), atom_resindex=np.repeat(np.arange(len(sizes)), sizes), trajectory=True
    )
    universe.add_TopologyAttr("names", [name for _, names in residues for name in names])
    universe.add_TopologyAttr("resnames", [name for name, _ in residues])
    universe.add_TopologyAttr("resids", np.arange(len(sizes)) + 1)
    cell = None if box is None else [10 * box] * 3 + [90] * 3
    return universe.load_new(np.float32(10 * np.reshape(positions, (-1, sum(sizes), 3))), dimensions=cell)


def written(atoms, path, **options):
    with warnings.catch_warnings(action="ignore"):  # of the columns that MDAnalysis fills in
        atoms.atoms.write(path, **options)
    return Path(path)


def quietly_built(*words):
    """The model of a `pcavars build` that has nothing to warn of."""
    shutil.rmtree("out", ignore_errors=True)
    assert not cli("build", *words, "-o", "out").err
    return pcavars.load("out")
