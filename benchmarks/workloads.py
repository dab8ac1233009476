"""The benchmarks' inputs, generated from MDAnalysisTests' adenylate kinase, and the timing of whole processes."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import MDAnalysis
import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import XTCFile
from MDAnalysisTests import datafiles
from scipy.spatial.transform import Rotation

warnings.filterwarnings("ignore", module="MDAnalysis")
WORK = Path(os.environ.get("PCAVARS_BENCHMARK_DIR", Path(__file__).resolve().parent / "work"))
PROGRAMS = Path(__file__).resolve().parents[1] / ".programs"  # from `make programs`
PCAVARS = [str(Path(sys.executable).with_name("pcavars"))]


class Workload(NamedTuple):
    topology: Path
    trajectory: Path


class Measurement(NamedTuple):
    seconds: float
    megabytes: float


def write_xtc(path: Path, frames: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Frames of (positions, box) in nm, unless the file exists."""
    if path.exists():
        return
    partial = path.with_suffix(".partial")
    with XTCFile(str(partial), "w") as file:
        for step, (positions, box) in enumerate(frames):
            file.write(positions, box, step, float(step), 1000.0)
    partial.rename(path)


def write_structure(path: Path, atoms: MDAnalysis.AtomGroup) -> Path:
    WORK.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        atoms.write(path)
    return path


def protein(frames: int = 10_000) -> Workload:
    """3,341 atoms: a random walk along the opening of AdK, with 0.02 nm of noise and a random rotation."""
    universe = MDAnalysis.Universe(datafiles.PSF, datafiles.DCD)
    path = universe.trajectory.timeseries(order="fac") / 10
    path -= path.mean(axis=1, keepdims=True)
    universe.dimensions = [100, 100, 100, 90, 90, 90]
    workload = Workload(write_structure(WORK / "protein.gro", universe.atoms), WORK / f"protein-{frames}.xtc")

    def walk() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rng, place = np.random.default_rng(0), len(path) // 2
        for _ in range(frames):
            place = int(np.clip(place + rng.integers(-2, 3), 0, len(path) - 1))
            noisy = path[place] + 0.02 * rng.standard_normal(path[0].shape, dtype=np.float32)
            yield noisy @ Rotation.random(random_state=rng).as_matrix() + 5, 10 * np.eye(3)

    write_xtc(workload.trajectory, walk())
    return workload


def solvated(frames: int = 2_000) -> Workload:
    """47,681 atoms: the ten frames of solvated, wrapped AdK, repeated with 0.005 nm of noise."""
    with XTCFile(datafiles.XTC) as file:
        originals = [(frame.x, frame.box) for frame in file]
    rng, atoms = np.random.default_rng(0), MDAnalysis.Universe(datafiles.GRO).atoms
    workload = Workload(write_structure(WORK / "solvated.gro", atoms), WORK / f"solvated-{frames}.xtc")
    repeated = (originals[n % len(originals)] for n in range(frames))
    write_xtc(
        workload.trajectory, ((x + 0.005 * rng.standard_normal(x.shape, dtype=np.float32), box) for x, box in repeated)
    )
    return workload


def large(frames: int, n_atoms: int = 30_000) -> Workload:
    """A chain with 20 collective motions of falling size, and 0.02 nm of noise."""
    rng = np.random.default_rng(0)
    chain = np.cumsum(0.03 * rng.standard_normal((n_atoms, 3)), axis=0) + 20
    modes = rng.standard_normal((20, 3 * n_atoms)) * 0.05 / np.arange(1, 21)[:, None]
    universe = MDAnalysis.Universe.empty(n_atoms, trajectory=True)
    universe.atoms.positions = 10 * chain
    workload = Workload(write_structure(WORK / "large.gro", universe.atoms), WORK / f"large-{frames}.xtc")
    shifts = (rng.standard_normal(20) @ modes + 0.02 * rng.standard_normal(3 * n_atoms) for _ in range(frames))
    write_xtc(workload.trajectory, ((chain + shift.reshape(-1, 3), 40 * np.eye(3)) for shift in shifts))
    return workload


def measure(command: Iterable[object], answers: str = "", environment: dict[str, str] | None = None) -> Measurement:
    """Wall time and peak resident memory of one process, run in WORK."""
    # A child's peak counts its parent's memory from before it starts, so a small process does the starting.
    launcher = (
        "import os, sys, time; start = time.perf_counter(); "
        "_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0); "
        "open(sys.argv[1], 'w').write(f'{time.perf_counter() - start} {usage.ru_maxrss / 1024}'); "
        "sys.exit(bool(status))"
    )
    with tempfile.NamedTemporaryFile("r") as result:
        words = [sys.executable, "-S", "-c", launcher, result.name, *map(str, command)]
        variables = os.environ | {"GMX_MAXBACKUP": "-1", "PLUMED_MAXBACKUP": "0"} | (environment or {})
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        done = subprocess.run(words, cwd=WORK, env=variables, input=answers, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{' '.join(words[5:])} failed:\n{done.stderr[-2000:]}")
        return Measurement(*map(float, result.read().split()))


def with_topology(workload: Workload, suffix: str) -> Workload:
    """The same with a "pdb" or a "psf" file. cpptraj reads no GRO topology."""
    path = workload.topology.with_suffix(f".{suffix}")
    if not path.exists():
        if suffix == "pdb":
            write_structure(path, MDAnalysis.Universe(workload.topology).atoms)
        elif path.stem == "protein":
            shutil.copy(datafiles.PSF, path)
        else:
            path.write_text("".join(f"{line}\n" for line in psf_lines(MDAnalysis.Universe(datafiles.TPR))))
    return workload._replace(topology=path)


def psf_lines(universe: MDAnalysis.Universe) -> Iterator[str]:
    """As CHARMM writes them, with all bonds, angles and dihedrals."""
    yield from ("PSF EXT XPLOR", "", f"{1:10} !NTITLE", "* adenylate kinase", "", f"{len(universe.atoms):10} !NATOM")
    for atom in universe.atoms:
        yield (
            f"{atom.index + 1:10} {atom.moltype[:4].upper():8} {atom.resid:<8} {atom.resname:8} {atom.name:8} "
            f"{atom.type.removeprefix('opls_'):6} {atom.charge:14.6f}{atom.mass:14.4f}{0:8}"
        )
    sections = {"NBOND: bonds": 8, "NTHETA: angles": 9, "NPHI: dihedrals": 8, "NIMPHI: impropers": 8}
    for title, per_line in sections.items():
        groups = getattr(universe, title.split()[1])
        numbers = [f"{index + 1:10}" for index in groups.indices.ravel()] if len(groups) else []
        yield from ("", f"{len(groups):10} !{title}")
        yield from ("".join(numbers[start : start + per_line]) for start in range(0, len(numbers), per_line))
    yield ""


def cpptraj(workload: Workload) -> list[object]:
    return [PROGRAMS / "amber/bin/cpptraj", "-p", workload.topology]


def converted(workload: Workload, suffix: str) -> Workload:
    """The same in another format, as cpptraj writes it."""
    path = workload.trajectory.with_suffix(f".{suffix}")
    if not path.exists():
        measure(cpptraj(with_topology(workload, "pdb")), f"trajin {workload.trajectory}\ntrajout {path}\nrun\n")
    return workload._replace(trajectory=path)
