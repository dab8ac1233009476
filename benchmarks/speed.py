"""Whole processes beside their peers, as ratios within one run: python benchmarks/speed.py [--repeats 5]

Needs `make programs`. `plumed driver` is the installed one, or the executable that PLUMED_DRIVER names.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

from workloads import PCAVARS, PROGRAMS, WORK, Workload, measure, protein, solvated

GMX = PROGRAMS / "gromacs/bin/gmx"
Job = tuple[list[object], str]  # a command, and the answers that it asks for


def jobs_for(name: str, data: Workload) -> dict[str, Job]:
    files = ["-s", data.topology, "-f", data.trajectory]
    return {
        f"build {name}": ([*PCAVARS, "build", *data, "-n", 10, "-o", name, "--force"], ""),
        f"project {name}": ([*PCAVARS, "project", f"{name}-2", data.trajectory, "-o", "projection", "--force"], ""),
        f"gmx covar {name}": ([GMX, "covar", *files, "-last", 10, "-v", f"{name}.trr"], "C-alpha\nC-alpha\n"),
        f"gmx anaeig {name}": (
            [GMX, "anaeig", *files, "-v", f"{name}.trr", "-last", 2, "-proj"],
            "C-alpha\nC-alpha\n",
        ),
        f"mdtraj + scikit-learn {name}": (peer("scikit-learn", data, "ca"), ""),
    }


def peer(job: str, data: Workload, atoms: str) -> list[object]:
    return [sys.executable, Path(__file__).resolve().with_name("peers.py"), job, *data, atoms]


def seconds_after_rest(job: Job) -> float:
    """A virtual machine returns free memory to its host within seconds, and getting it back is slow.

    Without a rest the first of two large jobs would pay for that, and the second would inherit its pages.
    """
    time.sleep(5)
    return measure(*job).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    workloads = {"protein": protein(), "solvated": solvated()}
    alone = workloads["protein"]
    driver = os.environ.get("PLUMED_DRIVER", Path(sys.executable).with_name("plumed"))
    jobs: dict[str, Job] = {}
    tica = ["-n", 10, "--method", "tica", "--lag", 10]
    context: dict[str, Job] = {
        "MDAnalysis PCA protein": (peer("mdanalysis", alone, "ca"), ""),
        "build tica heavy": (
            [*PCAVARS, "build", *alone, *tica, "--select", "not name H*", "-o", "slow", "--force"],
            "",
        ),
        "mdtraj + deeptime heavy": (peer("deeptime", alone, "heavy"), ""),
    }
    for name, data in workloads.items():
        measure([*PCAVARS, "build", *data, "-o", f"{name}-2", "--force"])
        measure([*PCAVARS, "plumed", f"{name}-2", "--action", "stock", "-o", f"{name}.dat", "--force"])
        jobs |= jobs_for(name, data)
        context[f"plumed driver {name}"] = (
            [driver, "driver", "--plumed", f"{name}.dat", "--ixtc", data.trajectory],
            "",
        )
    jobs |= {
        "build heavy": ([*PCAVARS, "build", *alone, "-n", 10, "--select", "not name H*", "-o", "heavy", "--force"], ""),
        "mdtraj + scikit-learn heavy": (peer("scikit-learn", alone, "heavy"), ""),
        "build tica": (
            [*PCAVARS, "build", *alone, *tica, "-o", "tica", "--force"],
            "",
        ),
        "mdtraj + deeptime": (peer("deeptime", alone, "ca"), ""),
        "report": ([*PCAVARS, "report", "protein", "--force"], ""),
        "--help": ([*PCAVARS, "--help"], ""),
        "check": ([*PCAVARS, "check", "protein-2/reference.pdb"], ""),
        "import numpy": ([sys.executable, "-c", "import numpy"], ""),
    }
    rounds = [{name: seconds_after_rest(job) for name, job in jobs.items()} for _ in range(repeats)]
    seconds = {name: statistics.median(times[name] for times in rounds) for name in jobs}

    print("| Job | Seconds | Peer | Seconds | Ratio |\n|---|---|---|---|---|")
    for name, peers in (
        ("build protein", ["gmx covar protein", "gmx anaeig protein"]),
        ("build solvated", ["gmx covar solvated", "gmx anaeig solvated"]),
        ("build heavy", ["mdtraj + scikit-learn heavy"]),
        ("build tica", ["mdtraj + deeptime"]),
        ("project protein", ["gmx anaeig protein"]),
        ("project solvated", ["gmx anaeig solvated"]),
        ("report", ["build protein"]),
        ("--help", ["import numpy"]),
        ("check", ["import numpy"]),
    ):
        theirs = sum(seconds[other] for other in peers)
        ratio = seconds[name] / theirs
        print(f"| {name} | {seconds[name]:.2f} | {' + '.join(peers)} | {theirs:.2f} | {ratio:.2f} |")
    print()
    for name in workloads:
        print(f"mdtraj + scikit-learn {name}: {seconds[f'mdtraj + scikit-learn {name}']:.2f} s", flush=True)
    with tempfile.TemporaryDirectory(dir=WORK) as empty:
        cold = measure(*jobs["project protein"], {"NUMBA_CACHE_DIR": empty}).seconds
    print(f"compiling the XTC decoder, once: {cold - seconds['project protein']:.1f} s", flush=True)
    for name, job in context.items():
        print(f"{name}: {measure(*job).seconds:.2f} s (one run)", flush=True)


if __name__ == "__main__":
    main()
