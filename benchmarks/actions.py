"""The cost of one step of each native input: PLUMED_KERNEL=libplumedKernel.so python benchmarks/actions.py

Name an optimised kernel that has PCAVARS. The scores, and in a second round the residual too, are under one restraint.
"""

import contextlib
import statistics
import warnings

import MDAnalysis
from stepping import describe_kernel, stepper
from workloads import WORK, protein

import pcavars

warnings.simplefilter("ignore", pcavars.PcavarsWarning)  # about slow inputs
ROUNDS, STEPS = 60, 20  # short rounds in turn, so that a change of the machine's speed hits all alike


def microseconds(
    model: pcavars.Model, actions: list[str], labels: list[str], positions: object, rounds: int
) -> list[float]:
    with contextlib.chdir(WORK / "actions"):
        texts = [pcavars.plumed_input(model, action=action).partition("PRINT")[0] for action in actions]
        runs = [stepper(text, labels, positions) for text in texts]
    return list(map(statistics.median, zip(*([run(STEPS) for run in runs] for _ in range(rounds)), strict=True)))


def main() -> None:
    universe = MDAnalysis.Universe(*protein())
    (WORK / "actions").mkdir(exist_ok=True)
    print("| Atoms | Components | Biased | `stock` | `pcavars` | Ratio |\n" + "|---" * 6 + "|")
    for selection in ("name CA", "not name H*"):
        # A system of only these atoms, so that copying the others does not hide the difference.
        frames = universe.trajectory.timeseries(universe.select_atoms(selection), stop=200, order="fac") / 10.0
        for count, with_residual in ((2, False), (2, True), (10, False)):
            model = pcavars.PCA(frames, n_components=count).run().model
            labels = list(model.columns if with_residual else model.labels)
            stock, native = microseconds(model, ["stock", "pcavars"], labels, frames[0].astype(float), ROUNDS)
            biased = "scores and residual" if with_residual else "scores"
            print(f"| {frames.shape[1]:,} | {count} | {biased} | {stock:,.0f} | {native:,.0f} | {stock / native:.2f} |")
    print("\n| Distances | `stock` |\n|---|---|")
    for residues in (45, 90):
        atoms = universe.select_atoms("name CA")[:residues]
        frames = universe.trajectory.timeseries(atoms, stop=200, order="fac") / 10.0
        model = pcavars.PCA(frames, features=pcavars.Distances()).run().model
        (stock,) = microseconds(model, ["stock"], list(model.labels), frames[0].astype(float), 5)
        print(f"| {len(model.origin):,} | {stock:,.0f} |")
    print(f"\nMicroseconds a step. {describe_kernel()}")


if __name__ == "__main__":
    main()
