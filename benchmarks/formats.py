"""Beside cpptraj on each format, as whole processes in one run: python benchmarks/formats.py [REPEATS [SUFFIX...]]"""

import sys

import numpy as np
from workloads import PCAVARS, Workload, converted, cpptraj, measure, protein, solvated

CASES = [("protein", "xtc"), ("solvated", "xtc"), ("solvated", "nc"), ("solvated", "dcd"), ("solvated", "trr")]
COPIES = 5  # of the trajectory in a long job
BUILD = """{trajectories}
strip !@CA
rms first
average crdset mean
createcrd frames
run
crdaction frames rms ref mean
crdaction frames matrix covar name matrix
runanalysis diagmatrix matrix out {name}.evecs vecs 10 name modes
crdaction frames projection P modes modes beg 1 end 10 out {name}.projection
crdout mean {name}.rst7
"""
PROJECT = """readdata {name}.evecs name modes
parm {name}.pdb name alphas
parmstrip !@CA parm alphas
reference {name}.rst7 parm alphas
{trajectories}
strip !@CA
rms reference
projection P modes modes beg 1 end 2 out {name}.projected
run
"""


def jobs(data: Workload, copies: int) -> list[tuple[list[object], str]]:
    """Our build, cpptraj's, our projection and cpptraj's."""
    files = [data.trajectory] * copies
    words = {"trajectories": "\n".join(f"trajin {file}" for file in files), "name": data.topology.stem}
    return [
        ([*PCAVARS, "build", data.topology, *files, "-n", 10, "-o", "ten", "--force"], ""),
        (cpptraj(data), BUILD.format(**words)),
        ([*PCAVARS, "project", "two", *files, "-o", "projection", "--force"], ""),
        (cpptraj(data), PROJECT.format(**words)),
    ]


def seconds(data: Workload, repeats: int) -> np.ndarray:
    """(2, 4): the medians of the jobs on one trajectory and on its COPIES, all run in turn."""
    measure([*PCAVARS, "build", *data, "-o", "two", "--force"])
    rounds = [[[measure(*job).seconds for job in jobs(data, copies)] for copies in (1, COPIES)] for _ in range(repeats)]
    return np.median(rounds, axis=0)


def main() -> None:
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    print(
        "| Trajectory | Job | Seconds | cpptraj | Ratio | A further frame (us) | cpptraj | Ratio |\n" + "|---" * 8 + "|"
    )
    for name, suffix in CASES:
        if len(sys.argv) > 2 and suffix not in sys.argv[2:]:
            continue
        data, frames = (protein(10_000), 10_000) if name == "protein" else (solvated(2_000), 2_000)
        once, several = seconds(converted(data, suffix), repeats)
        further = 1e6 * (several - once) / ((COPIES - 1) * frames)
        for job, (ours, theirs) in {"build": (0, 1), "project": (2, 3)}.items():
            cells = [f"{once[ours]:.2f} | {once[theirs]:.2f} | {once[ours] / once[theirs]:.2f}"]
            cells.append(f"{further[ours]:.0f} | {further[theirs]:.0f} | {further[ours] / further[theirs]:.2f}")
            print(f"| {name}, {suffix.upper()} | `{job}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
