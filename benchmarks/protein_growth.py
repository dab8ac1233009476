"""How time and memory grow with the structures, files and frames of a protein: python benchmarks/protein_growth.py

Each job runs as a whole process, at its usual size and at ten times that.
"""

import warnings
from itertools import islice
from pathlib import Path

import MDAnalysis
import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import XTCFile
from workloads import PCAVARS, WORK, measure, protein

FOLDER = WORK / "protein_growth"
FRAMES_IN_A_PART = 500


def structures(count: int) -> list[Path]:
    """Write frames as PDB files, unless they exist. Each has a numbering of its own, and lacks a few residues."""
    files = [FOLDER / f"structure-{number}.pdb" for number in range(count)]
    if files[-1].exists():
        return files
    universe = MDAnalysis.Universe(*protein())
    numbers = universe.residues.resids.copy()
    rng = np.random.default_rng(0)
    for file, _ in zip(files, universe.trajectory[::10], strict=False):
        gap = rng.choice([1, 75, 140, 210])
        universe.residues.resids = numbers
        atoms = universe.select_atoms(f"not name H* and not resid {gap}:{gap + rng.integers(4)}")
        universe.residues.resids = numbers + rng.integers(100)
        with warnings.catch_warnings(action="ignore"):  # of the columns that MDAnalysis fills in
            atoms.write(file)
    return files


def parts(count: int) -> list[Path]:
    """Write one run as part files, unless they exist, and list them in the order of a shell's glob."""
    files = [FOLDER / f"md{number}.xtc" for number in range(count)]
    if not files[-1].exists():
        with XTCFile(str(protein(100_000).trajectory)) as whole:
            frames = iter(whole)
            for file in files:
                with XTCFile(str(file), "w") as part:
                    for frame in islice(frames, FRAMES_IN_A_PART):
                        part.write(frame.x, frame.box, frame.step, frame.time, 1000)
    return sorted(files)


def jobs(scale: int) -> dict[str, list[object]]:
    """Return the words of each job, at `scale` times its usual size."""
    run = protein(10_000 * scale)
    picking = ["pick", "growth-model", run.trajectory, "--topology", run.topology, "-o", "growth-picked"]
    return {
        "`build` of 100 structures with different gaps": ["build", *structures(100 * scale), "-o", "growth"],
        "`build` of one run in 20 files of 500 frames": ["build", run.topology, *parts(20 * scale), "-o", "growth"],
        "`build --fit-core` of 10,000 frames": ["build", *run, "--fit-core", "-o", "growth"],
        "`pick --spread 8` among 10,000 frames": [*picking, "--spread", 8],
        "`pick --clusters 8` among 10,000 frames": [*picking, "--clusters", 8],
    }


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    measure([*PCAVARS, "build", *protein(), "-o", "growth-model", "--force"])
    large = jobs(10)
    print("| Job | Seconds | At ten times the size | MB | At ten times the size |\n|---|---|---|---|---|")
    for name, words in jobs(1).items():
        usual = measure([*PCAVARS, *words, "--force"])
        tenfold = measure([*PCAVARS, *large[name], "--force"])
        seconds = f"{usual.seconds:.1f} | {tenfold.seconds:.1f}"
        print(f"| {name} | {seconds} | {usual.megabytes:.0f} | {tenfold.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
