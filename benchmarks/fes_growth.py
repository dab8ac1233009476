"""How the time of `pcavars fes` grows with the job, as whole processes: python benchmarks/fes_growth.py

Well-tempered hills are laid along made-up paths, with a row of the COLVAR at each.
"""

import statistics
from pathlib import Path

import numba
import numpy as np
from free_energy import KT, wandering, write
from workloads import PCAVARS, WORK, measure

SIGMA, HEIGHT, FACTOR = 0.2, 0.5, 10.0


@numba.njit(fastmath=True)
def lay_hills(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the height (H,) of each hill at these centres (H, n), and the bias beneath it, by PLUMED's rule."""
    heights, biases, floor = np.zeros(len(centres)), np.zeros(len(centres)), np.exp(-6.25)
    for new in range(len(centres)):
        for old in range(new):
            exponent = 0.0
            for axis in range(centres.shape[1]):
                exponent += 0.5 * ((centres[new, axis] - centres[old, axis]) / SIGMA) ** 2
            if exponent < 6.25:
                biases[new] += heights[old] * (np.exp(-exponent) - floor) / (1 - floor)
        heights[new] = HEIGHT * np.exp(-biases[new] / (KT * (FACTOR - 1)))
    return heights, biases


def run_files(names: str, hills: int, walkers: int) -> list[Path]:
    """Write the files of one run on the CVs of these one-letter names, unless they exist. Returns its tables."""
    folder = Path("fes_growth", f"{names}-{hills}-{walkers}")
    tables = [WORK / folder / f"COLVAR.{walker}" for walker in range(walkers)]
    if tables[-1].exists():
        return tables
    (WORK / folder).mkdir(parents=True, exist_ok=True)
    rng, times = np.random.default_rng(0), np.arange(1.0, hills // walkers + 1)
    paths = np.array([[wandering(len(times), 0.9, rng) for _ in names] for _ in range(walkers)])
    heights, biases = lay_hills(paths.transpose(2, 0, 1).reshape(hills, len(names)))
    variables, widths = " ".join(names), " ".join(f"sigma_{name}" for name in names)
    settings = "\n#! SET multivariate false\n#! SET kerneltype stretched-gaussian"
    bias = f"METAD ARG={','.join(names)} SIGMA={','.join([str(SIGMA)] * len(names))} HEIGHT={HEIGHT} PACE=1 TEMP=300"
    for walker, path in enumerate(paths):
        columns = [times, *path, *[SIGMA + 0 * times] * len(names)]
        columns += [heights[walker::walkers] * FACTOR / (FACTOR - 1), FACTOR + 0 * times]
        lines = [f"{name}: DISTANCE ATOMS=1,{atom}" for atom, name in enumerate(names, 2)]
        lines.append(f"m: {bias} BIASFACTOR={FACTOR}")
        if walkers == 1:
            write(folder / "HILLS", f"time {variables} {widths} height biasf{settings}", *columns)
        else:
            lines[-1] += f" WALKERS_N={walkers} WALKERS_ID={walker} WALKERS_DIR=. WALKERS_RSTRIDE=1"
            write(
                folder / f"HILLS.{walker}", f"time {variables} {widths} height biasf clock{settings}", *columns, times
            )
        lines.append(f"PRINT ARG={','.join(names)},m.bias FILE=COLVAR.{walker}\n")
        (WORK / folder / f"plumed.{walker}.dat").write_text("\n".join(lines))
        write(folder / f"COLVAR.{walker}", f"time {variables} m.bias", times, *path, biases[walker::walkers])
    return tables


def seconds(tables: list[Path]) -> float:
    return statistics.median(measure([*PCAVARS, "fes", *tables, "--on", "x"]).seconds for _ in range(3))


def main() -> None:
    three_cvs = [run_files("xyz", hills, 1) for hills in (10_000, 100_000)]
    walkers = [run_files("xy", 16_000, count) for count in (8, 80)]
    jobs = {
        "METAD in three CVs without `rbias`: 10,000 and 100,000 hills and rows": three_cvs,
        "16,000 hills in two CVs: from 8 and from 80 walkers": walkers,
        "the same from their HILLS alone": [[table.with_stem("HILLS") for table in tables] for tables in walkers],
    }
    print("| `fes` of | Seconds | Seconds at ten times | Ratio |\n|---|---|---|---|")
    for name, (small, large) in jobs.items():
        first, second = seconds(small), seconds(large)
        print(f"| {name} | {first:.1f} | {second:.1f} | {second / first:.1f} |", flush=True)


if __name__ == "__main__":
    main()
