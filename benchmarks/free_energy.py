"""`pcavars fes` beside its peers, as whole processes in one run: python benchmarks/free_energy.py

`plumed sum_hills` is the installed one, or the executable that PLUMED_DRIVER names; take an optimised build.
"""

import os
import statistics
import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from workloads import PCAVARS, WORK, measure

KT = 0.00831446261815324 * 300
CENTRES, KAPPA = np.linspace(-2.35, 2.35, 48), 400 * KT
PYMBAR = f"""
import numpy as np, pandas, pymbar
x = np.concatenate([pandas.read_csv(f"window.{{n}}", sep=r"\\s+", skiprows=1, header=None)[1] for n in range(48)])
pymbar.MBAR({KAPPA / KT / 2} * (x - np.linspace(-2.35, 2.35, 48)[:, None]) ** 2, [50_000] * 48).weights()
"""
PANDAS = r"import pandas; pandas.read_csv('long.colvar', sep=r'\s+', comment='#', header=None)"


def write(name: str | Path, header: str, *columns: np.ndarray) -> None:
    rows, line = np.column_stack(columns), " %f" * len(columns) + "\n"
    with (WORK / name).open("w") as file:
        file.write(f"#! FIELDS {header}\n")
        for part in np.array_split(rows, 1 + len(rows) // 100_000):
            file.write(line * len(part) % tuple(part.ravel().tolist()))


def wandering(count: int, memory: float, rng: np.random.Generator) -> np.ndarray:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(count))


def generate() -> None:
    rng, ones = np.random.default_rng(0), np.ones(100_000)
    WORK.mkdir(parents=True, exist_ok=True)
    settings = "".join(f"\n#! SET min_{name} -pi\n#! SET max_{name} pi" for name in ("phi", "psi"))
    header = "time phi psi sigma_phi sigma_psi height biasf\n#! SET multivariate false"
    angles = [(2 * wandering(len(ones), 0.9, rng) + np.pi) % (2 * np.pi) - np.pi for _ in range(2)]
    header += "\n#! SET kerneltype stretched-gaussian" + settings
    write("hills", header, ones.cumsum(), *angles, 0.2 * ones, 0.2 * ones, 0.02 * ones, 10 * ones)
    for n, centre in enumerate(CENTRES):
        x = 0.99 * centre + 0.05 * wandering(50_000, 0.8, rng)
        write(f"window.{n}", "time x umbrella.bias", np.arange(len(x)), x, KAPPA / 2 * (x - centre) ** 2)
    x, y = (wandering(10_000_000, 0.99, rng) for _ in range(2))
    write("long.colvar", "time x y opes.bias", np.arange(len(x)), x, y, -20 + 4 * KT * np.cos(3 * x))


def main() -> None:
    if not (WORK / "long.colvar").exists():
        generate()
    plumed = os.environ.get("PLUMED_DRIVER", Path(sys.executable).with_name("plumed"))
    fes, along_x = [*PCAVARS, "fes", "-o", "fes.dat", "--force"], ["--on", "x", "--temperature", 300]
    windows = [f"window.{n}" for n in range(len(CENTRES))]
    jobs = {
        "100,000 hills in two variables": (
            [*fes, "hills"],
            "`plumed sum_hills`",
            [plumed, "sum_hills", "--hills", "hills"],
        ),
        "48 windows of 50,000 rows": ([*fes, *windows, *along_x], "pymbar", [sys.executable, "-c", PYMBAR]),
        "10 million rows": ([*fes, "long.colvar", *along_x], "pandas, reading alone", [sys.executable, "-c", PANDAS]),
    }
    print("| `fes` of | Seconds | MB | Peer | Seconds | Ratio |\n|---|---|---|---|---|---|")
    for name, (ours, peer, theirs) in jobs.items():
        runs, beside = [measure(ours) for _ in range(3)], measure(theirs).seconds
        seconds = statistics.median(run.seconds for run in runs)
        print(f"| {name} | {seconds:.1f} | {runs[0].megabytes:.0f} | {peer} | {beside:.1f} | {seconds / beside:.2f} |")


if __name__ == "__main__":
    main()
