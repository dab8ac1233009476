"""Enhanced sampling of alanine dipeptide along its principal components, with OpenMM and the Python CV.

Builds a model from the two unbiased example runs, biases it with OPES, reweights, and compares with an unbiased run
and with a reference that biases phi and psi: python examples/enhanced_sampling.py sampling
"""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from alanine_dipeptide import PHI, PSI, TEMPERATURE, TIMESTEP, simulate
from matplotlib.figure import Figure

import pcavars

DATA = Path(__file__).resolve().parent / "data"
STRIDE = 100  # steps between rows of a COLVAR
STATES = {"C7eq": {"phi": (np.radians(130), 0)}, "C7ax": {"phi": (0, np.radians(130))}}

ANGLES = "".join(
    f"{name}: TORSION ATOMS={','.join(str(i + 1) for i in atoms)}\n" for name, atoms in (("phi", PHI), ("psi", PSI))
)
REFERENCE_BIAS = f"opes: OPES_METAD ARG=phi,psi SIGMA=0.2,0.2 BARRIER=50 PACE=500 TEMP={TEMPERATURE}\n"


def run(folder: Path, bias_input: str, steps: int, seed: int) -> Any:
    """The free energy along phi, from a run that starts in the C7eq basin."""
    folder.mkdir()
    columns = "phi,psi,opes.bias" if bias_input else "phi,psi"
    text = f"{ANGLES}{bias_input}PRINT ARG={columns} STRIDE={STRIDE} FILE=ANGLES\n"
    with contextlib.chdir(folder):
        for _ in simulate("c7eq", 1, steps, seed, text):
            pass
    result = pcavars.free_energy(folder / "ANGLES", "phi", TEMPERATURE, states=STATES)
    pcavars.report(result, folder / "free-energy.html")
    return result


def plot(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplot_mosaic([[name, "profile"] for name in results])
    for colour, (name, result) in enumerate(results.items()):
        trace, degrees = result.traces[0], np.degrees(result.points[0])
        panels[name].plot(trace.times / 1000, np.degrees(trace.values), f"C{colour}.", markersize=0.7)
        panels[name].set(ylabel="φ (°)", ylim=(-180, 180), yticks=(-180, 0, 180))
        panels[name].set_title(f"{name}: {result.crossings} crossings", fontsize=10, loc="left")
        panels["profile"].plot(degrees, result.free, f"C{colour}", label=name)
        band = result.free - result.error, result.free + result.error
        panels["profile"].fill_between(degrees, *band, color=f"C{colour}", alpha=0.25, linewidth=0)
    panels[name].set_xlabel("time (ns)")
    panels["profile"].set(xlabel="φ (°)", ylabel="free energy (kJ/mol)")
    panels["profile"].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the runs")
    parser.add_argument("--nanoseconds", type=float, default=3.0, help="of each of the three runs")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder, steps = options.folder.resolve(), round(1000 * options.nanoseconds / TIMESTEP)
    if folder.exists():
        parser.error(f"{options.folder} exists; name a new folder")

    trajectories = [DATA / "c7eq.xtc", DATA / "c7ax.xtc"]
    pca = pcavars.PCA(trajectories, topology=DATA / "ala2.pdb", select="not name H*", n_components=3).run()
    pcavars.write_folder(pca, folder / "model")
    # With only two components biased, crossings in phi stay rare.
    pcavars.plumed_input(folder / "model", folder / "opes.dat", action="python", bias="opes", on="pc1,pc2,pc3")

    inputs = {"unbiased": "", "pc1-pc3": (folder / "opes.dat").read_text(), "phi, psi": REFERENCE_BIAS}
    runs = {name: run(folder / name.replace(", ", "-"), text, steps, options.seed) for name, text in inputs.items()}
    plot(runs, folder / "free-energy.png")

    for name, result in runs.items():
        print(f"--- {name}, {options.nanoseconds:g} ns\n{result}\n")
    (folder / "results.json").write_text(json.dumps({name: result.to_dict() for name, result in runs.items()}))


if __name__ == "__main__":
    main()
