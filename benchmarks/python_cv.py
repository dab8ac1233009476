"""The cost of one step of the Python CV, beside an empty callback and native PCAVARS: python benchmarks/python_cv.py

Two components and the residual are under one restraint. PLUMED is given the protein's atoms in a box.
"""

import contextlib
import statistics
import sys
import types
from pathlib import Path

import MDAnalysis
import numpy as np
import plumed
from stepping import describe_kernel, stepper
from workloads import PCAVARS, WORK, measure, protein

ROUNDS, STEPS = 150, 40  # short rounds in turn, so that a change of the machine's speed hits all alike
LABELS = ("pc1", "pc2", "residual")


def empty_module(n_atoms: int) -> None:
    """A PYCV module that reads the positions and returns arrays that it made once."""
    module = sys.modules[f"empty{n_atoms}"] = types.ModuleType("empty")
    result = {label: (1.0, np.ones((n_atoms, 3)), np.ones((3, 3))) for label in LABELS}

    def calculate(action: object) -> dict:
        action.getPositions()
        return result

    module.plumedInit = {"COMPONENTS": {label: {"period": None, "derivative": True} for label in LABELS}}
    module.plumedCalculate = calculate


def main() -> None:
    data = protein()
    universe = MDAnalysis.Universe(*data)
    print(
        "| Atoms | Python CV | Empty callback | Ratio | Empty, without the scalars | Ratio | Native PCAVARS |\n"
        + "|---" * 7
        + "|"
    )
    for selection in ("name CA", "not name H*"):
        atoms, folder = universe.select_atoms(selection), WORK / "step"
        # A system of only these atoms, so that copying the others does not hide the difference.
        atoms.write(WORK / "step.gro")
        atoms.write(WORK / "step.xtc", frames=universe.trajectory[:200])
        measure([*PCAVARS, "build", "step.gro", "step.xtc", "--select", "all", "-o", folder, "--force"])
        measure([*PCAVARS, "plumed", folder, "--action", "python", "-o", folder / "python.dat", "--force"])
        python, native = (Path(folder, name).read_text().partition("PRINT")[0] for name in ("python.dat", "plumed.dat"))
        empty_module(len(atoms))
        bare = f"LOAD FILE={plumed.get_pycv_path()}\ncv: PYCVINTERFACE IMPORT=empty{len(atoms)} ATOMS=1-{len(atoms)}\n"
        scalars = "".join(f"{label}: COMBINE ARG=cv.py-{label} PERIODIC=NO\n" for label in LABELS)
        inputs = [(text, list(LABELS)) for text in (python, bare + scalars, native)]
        inputs.insert(2, (bare, [f"cv.py-{label}" for label in LABELS]))
        with contextlib.chdir(folder):
            runs = [stepper(*entry, atoms.positions.astype(float) / 10) for entry in inputs]
        rounds = [[run(STEPS // 10 if run is runs[-1] else STEPS) for run in runs] for _ in range(ROUNDS)]
        ours, empty, barest, theirs = map(statistics.median, zip(*rounds, strict=True))
        print(
            f"| {len(atoms)} | {ours:.0f} | {empty:.0f} | {ours / empty:.2f} | {barest:.0f} | "
            f"{ours / barest:.2f} | {theirs:.0f} |"
        )
    print(f"\nMicroseconds a step. {describe_kernel()}")


if __name__ == "__main__":
    main()
