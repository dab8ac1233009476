"""`explore` beside PBMETAD on all torsions, for the same time: python benchmarks/exploring.py [MOLECULE]...

Runs that exist in benchmarks/work/exploring are not repeated. Use an optimised PLUMED_KERNEL.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import pcavars
from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.workers import run_side_by_side
from pcavars.io.formats.tables.colvar import read_colvar

HOME = Path(__file__).resolve().parent / "work/exploring"
KT = 2.494
# Residues, ns, the phi that tell the states apart, and the reference in kJ/mol.
MOLECULES = {
    "alanine": ("ALA", 3, ["phi_2"], [9.1]),
    "valine": ("VAL", 5, ["phi_2"], [8.5]),
    "tetrapeptide": ("ALA ALA ALA", 15, ["phi_3", "phi_4"], [3.1, 10.8, 13.8]),
}
POSITIVE, NEGATIVE = (0, 2.3), (2.3, 0)


def extended_structure(name: str) -> Path:
    folder = HOME / name
    if not (folder / "start.pdb").exists():
        folder.mkdir(parents=True, exist_ok=True)
        lines = (
            f"source oldff/leaprc.ff99SB\nm = sequence {{ACE {MOLECULES[name][0]} NME}}\nsavepdb m start.pdb\nquit\n"
        )
        (folder / "leap.in").write_text(lines)
        tleap = Path(sys.executable).with_name("tleap")
        subprocess.run([tleap, "-f", "leap.in"], cwd=folder, check=True, capture_output=True)
    return folder / "start.pdb"


def ensemble_differences(folder: Path, columns: list[str]) -> np.ndarray:
    """From the state with no positive phi."""
    table = read_colvar(folder / "ensemble.dat")
    signs = [(table.column(name) > POSITIVE[0]) & (table.column(name) < POSITIVE[1]) for name in columns]
    totals = np.bincount(sum(sign << n for n, sign in enumerate(signs)), table.column("weight"), 2 ** len(columns))
    return KT * np.log(totals[0] / totals[1:])


def parallel_bias(structure: Path, explored: Path, ns: float, seed: int, command: str | None) -> Path:
    torsions = re.findall(r"^(\w+)(: TORSION.*)", (explored / "round-1/plumed.dat").read_text(), re.MULTILINE)
    names, folder = ",".join(name for name, _ in torsions), explored.with_name(f"pbmetad-{explored.name}")
    each = {"SIGMA": "0.35", "GRID_MIN": "-pi", "GRID_MAX": "pi"}
    words = " ".join(f"{key}={','.join([value] * len(torsions))}" for key, value in each.items())
    lines = [*map("".join, torsions), f"pb: PBMETAD ARG={names} {words} HEIGHT=1.2 PACE=500 BIASFACTOR=10 TEMP=300"]
    folder.mkdir(exist_ok=True)
    (folder / "plumed.dat").write_text("\n".join([*lines, f"PRINT ARG={names},pb.bias STRIDE=100 FILE=COLVAR\n"]))
    job = RunJob(SystemSettings(structure), folder / "plumed.dat", round(1000 * ns, 1), seed, frame_interval=0.2)
    run_side_by_side([Order(job, command, Path.cwd())], at_once=1)
    return folder / "COLVAR"


def reweighted_differences(colvar: Path, columns: list[str]) -> np.ndarray:
    states = {
        str(state): {name: POSITIVE if state >> n & 1 else NEGATIVE for n, name in enumerate(columns)}
        for state in range(2 ** len(columns))
    }
    return np.array([state.free_energy for state in pcavars.free_energy(colvar, columns, states=states).states[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=list(MOLECULES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--run", help="another engine, as for explore")
    parser.add_argument("--alone", action="store_true", help="without PBMETAD")
    options = parser.parse_args()
    for name in options.molecules:
        (_, ns, columns, reference), structure = MOLECULES[name], extended_structure(name)
        for seed in options.seeds:
            folder = HOME / name / f"{'command' if options.run else 'openmm'}-{seed}"
            result = pcavars.explore(structure, folder, ns=ns, seed=seed, run=options.run)
            found = {"explore": ensemble_differences(folder, columns)}
            if not options.alone:
                colvar = parallel_bias(structure, folder, result.ns, seed, options.run)
                found["PBMETAD"] = reweighted_differences(colvar, columns)
            parts = [
                f"{key} {own.round(1)}, off by {abs(own - reference).max() / KT:.2f} kT" for key, own in found.items()
            ]
            verdict = "converged" if result.converged else "not converged"
            print(f"{name}, seed {seed}, {result.ns:.1f} ns, {verdict}: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    main()
