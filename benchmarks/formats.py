"""Beside cpptraj on each trajectory format, as whole processes in one run: python benchmarks/formats.py [REPEATS]"""

import statistics
import sys

from workloads import PCAVARS, Workload, converted, cpptraj, measure, protein, solvated

FEW_FRAMES = 100
BUILD = """trajin {trajectory}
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
trajin {trajectory}
strip !@CA
rms reference
projection P modes modes beg 1 end 2 out {name}.projected
run
"""


def seconds(data: Workload, repeats: int) -> list[float]:
    """The medians for our build, cpptraj's, our projection and cpptraj's, run in turn."""
    words = {"trajectory": data.trajectory, "name": data.topology.stem}
    measure([*PCAVARS, "build", *data, "-o", "two", "--force"])
    jobs = [
        ([*PCAVARS, "build", *data, "-n", 10, "-o", "ten", "--force"], ""),
        (cpptraj(data), BUILD.format(**words)),
        ([*PCAVARS, "project", "two", data.trajectory, "-o", "projection", "--force"], ""),
        (cpptraj(data), PROJECT.format(**words)),
    ]
    rounds = [[measure(*job).seconds for job in jobs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    print(
        "| Trajectory | `build` | cpptraj | Ratio | `project` | cpptraj | Ratio | A further frame |\n"
        + "|---" * 8
        + "|"
    )
    for name, suffix in (("protein", "xtc"), *(("solvated", suffix) for suffix in ("xtc", "nc", "dcd", "trr"))):
        data = protein() if name == "protein" else solvated()
        whole = seconds(converted(data, suffix), repeats)
        cells = [f"{ours:.2f} | {theirs:.2f} | {ours / theirs:.2f}" for ours, theirs in (whole[:2], whole[2:])]
        part = seconds(converted(data, suffix, FEW_FRAMES), repeats)
        further = (whole[2] - part[2]) / (whole[3] - part[3])
        print(f"| {name}, {suffix.upper()} | {' | '.join(cells)} | {further:.2f} |", flush=True)


if __name__ == "__main__":
    main()
