"""How well variables sample alanine dipeptide: python benchmarks/sampling.py [first|refined|blind]...

Runs that exist in benchmarks/work/sampling are not repeated. An optimised PLUMED_KERNEL makes it three times as fast.
"""

import contextlib
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from workloads import WORK, write_xtc

import pcavars

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
sys.path.append(str(EXAMPLES))
HOME, SEEDS = WORK / "sampling", range(1, 6)
RUNS = [EXAMPLES / "data/c7eq.xtc", EXAMPLES / "data/c7ax.xtc"]
HEAVY = {"topology": EXAMPLES / "data/ala2.pdb", "select": "not name H*"}
STATES = {"C7eq": {"phi": (np.radians(130), 0)}, "C7ax": {"phi": (0, np.radians(130))}}
PHI = "phi: TORSION ATOMS=5,7,9,15\n"
REFERENCE = f"""{PHI}psi: TORSION ATOMS=7,9,15,17
opes: OPES_METAD ARG=phi,psi SIGMA=0.2,0.2 BARRIER=50 PACE=500 TEMP=300
PRINT ARG=phi,psi,opes.bias STRIDE=100 FILE=COLVAR
"""


def run(name: str, model: pcavars.Model | pcavars.LDA | None, nanoseconds: float, seed: int, **flags: object) -> Path:
    """OPES from C7eq on a variable, or else on phi and psi. Leaves COLVAR and run.xtc in the folder that it returns."""
    from alanine_dipeptide import simulate

    folder = HOME / name
    if not (folder / "run.xtc").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            text = REFERENCE
            if model is not None:
                ours = pcavars.plumed_input(model, action="stock", bias="opes", force=True, **flags)
                text = PHI + str(ours).replace("PRINT ARG=", "PRINT ARG=phi,")
            states = simulate("c7eq", round(1000 * nanoseconds), 500, seed, text)
            frames = [(np.asarray(state.getPositions(asNumpy=True)), np.zeros((3, 3))) for state in states]
        write_xtc(folder / "run.xtc", [frames[0], *frames])  # so that frame n has the time n ps
    return folder


def outcome(folder: Path) -> tuple[float, float, float]:
    """Crossings a ns over the whole run, between the cores in phi; and F(C7ax) - F(C7eq) with its error."""
    times, phi = np.loadtxt(folder / "COLVAR")[:, :2].T
    degrees = np.degrees(phi)
    cores = np.select([(degrees > 40) & (degrees < 90), (degrees > -170) & (degrees < -50)], [1, -1])
    state = pcavars.free_energy(folder / "COLVAR", "phi", 300, states=STATES).states[1]
    return 1000 * np.count_nonzero(np.diff(cores[cores != 0])) / times[-1], state.free_energy, state.error


def first(seed: int) -> Path:
    """One HLDA of the heavy atoms' positions."""
    return run(f"first-{seed}", pcavars.LDA(RUNS, **HEAVY, harmonic=True).run(), 2, seed)


def refined(seed: int) -> Path:
    """One LDA of the heavy atoms' positions, from the unweighted frames of `first`, parted by phi."""
    before = first(seed)
    return run(
        f"refined-{seed}",
        pcavars.LDA(before / "run.xtc", **HEAVY, states=STATES, colvar=before / "COLVAR").run(),
        2,
        seed,
    )


def blind(seed: int) -> Path:
    """From C7eq alone, three rounds of 1 ns on three PCs, each of all frames so far, unweighted."""
    files = RUNS[:1]
    for number in (1, 2, 3):
        folder = run(
            f"blind-{seed}-{number}", pcavars.PCA(files, **HEAVY, n_components=3).run(), 1, seed, on="pc1,pc2,pc3"
        )
        files.append(folder / "run.xtc")
    return folder


def main() -> None:
    warnings.simplefilter("ignore", pcavars.PcavarsWarning)
    print(
        "phi and psi, 10 ns: {:.0f} crossings a ns, {:.2f} +- {:.2f} kJ/mol".format(
            *outcome(run("reference", None, 10, 1))
        )
    )
    for recipe in (recipe for recipe in (first, refined, blind) if recipe.__name__ in sys.argv or len(sys.argv) == 1):
        with ProcessPoolExecutor() as pool:
            rates, energies, errors = zip(*map(outcome, pool.map(recipe, SEEDS)), strict=True)
        print(recipe.__doc__, f"\n  crossings a ns: {np.round(rates, 1)}, median {statistics.median(rates):.1f}")
        print(f"  kJ/mol: {np.round(energies, 1)} +- {np.round(errors, 1)}, mean {np.mean(energies):.2f}", flush=True)


if __name__ == "__main__":
    main()
