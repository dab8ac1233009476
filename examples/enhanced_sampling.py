"""Enhanced sampling of alanine dipeptide along its principal components, with OpenMM and the Python CV.

Builds a model from the two unbiased example runs, biases it with OPES, reweights, and compares with an unbiased run
and with a reference that biases phi and psi: python examples/enhanced_sampling.py sampling
"""

import argparse
import contextlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from alanine_dipeptide import PHI, PSI, TEMPERATURE, TIMESTEP, Array, simulate
from matplotlib.figure import Figure

import pcavars

DATA = Path(__file__).resolve().parent / "data"
KT = 0.00831446 * TEMPERATURE  # kJ/mol
STRIDE = 100  # steps between rows of a COLVAR
SETTLING = 0.2  # the share of a biased run that is dropped while the bias still changes quickly
BLOCKS = 5

ANGLES = "".join(
    f"{name}: TORSION ATOMS={','.join(str(i + 1) for i in atoms)}\n" for name, atoms in (("phi", PHI), ("psi", PSI))
)
REFERENCE_BIAS = f"opes: OPES_METAD ARG=phi,psi SIGMA=0.2,0.2 BARRIER=50 PACE=500 TEMP={TEMPERATURE}\n"


def run(folder: Path, bias_input: str, steps: int, seed: int) -> tuple[Array, Array]:
    """Phi in degrees and each frame's weight, from a run that starts in the C7eq basin."""
    folder.mkdir()
    columns = "phi,psi,opes.bias" if bias_input else "phi,psi"
    text = f"{ANGLES}{bias_input}PRINT ARG={columns} STRIDE={STRIDE} FILE=ANGLES\n"
    with contextlib.chdir(folder):
        for _ in simulate("c7eq", 1, steps, seed, text):
            pass
    table = np.loadtxt(folder / "ANGLES")
    weights = np.exp((table[:, 3] - table[:, 3].max()) / KT) if bias_input else np.ones(len(table))
    weights[: int(SETTLING * len(weights))] = 0
    return np.degrees(table[:, 1]), weights


def crossings(phi: Array) -> int:
    """Passages from the core of one basin to the core of the other."""
    cores = np.select([(phi > 40) & (phi < 90), (phi > -170) & (phi < -50)], [1, -1])
    return int(np.count_nonzero(np.diff(cores[cores != 0])))


def free_energy_difference(phi: Array, weights: Array) -> tuple[float | None, float | None]:
    """F(C7ax) - F(C7eq) in kJ/mol, and its standard error by a jackknife over blocks; None for an unvisited basin."""
    blocks = np.array_split(np.flatnonzero(weights), BLOCKS)
    is_axial = (phi > 0) & (phi < 130)
    sums = np.array([[weights[rows] @ is_axial[rows], weights[rows] @ ~is_axial[rows]] for rows in blocks])
    total, without = sums.sum(axis=0), sums.sum(axis=0) - sums
    if not total.all():
        return None, None
    error = KT * np.log(without[:, 0] / without[:, 1]).std() * np.sqrt(BLOCKS - 1) if (without > 0).all() else None
    return -KT * np.log(total[0] / total[1]), error


def plot(runs: dict[str, tuple[Array, Array]], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplot_mosaic([[name, "profile"] for name in runs])
    for colour, (name, (phi, weights)) in enumerate(runs.items()):
        panels[name].plot(np.arange(len(phi)) * STRIDE * TIMESTEP / 1000, phi, f"C{colour}.", markersize=0.7)
        panels[name].set(ylabel="φ (°)", ylim=(-180, 180), yticks=(-180, 0, 180))
        panels[name].set_title(f"{name}: {crossings(phi)} crossings", fontsize=10, loc="left")
        density, edges = np.histogram(phi, 60, (-180, 180), weights=weights)
        energy = -KT * np.log(np.where(density > 0, density, np.nan) / density.max())
        panels["profile"].plot((edges[1:] + edges[:-1]) / 2, energy, f"C{colour}", label=name)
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
    flags = ["--action", "python", "--bias", "opes", "--on", "pc1,pc2,pc3", "-o", folder / "opes.dat"]
    subprocess.run([sys.executable, "-m", "pcavars", "plumed", folder / "model", *flags], check=True)

    inputs = {"unbiased": "", "pc1-pc3": (folder / "opes.dat").read_text(), "phi, psi": REFERENCE_BIAS}
    runs = {name: run(folder / name.replace(", ", "-"), text, steps, options.seed) for name, text in inputs.items()}
    plot(runs, folder / "free-energy.png")

    results = {}
    print(
        f"{options.nanoseconds:g} ns each, kT = {KT:.2f} kJ/mol\n{'bias':10}{'crossings':>10}   F(C7ax) - "
        "F(C7eq) in kJ/mol"
    )
    for name, (phi, weights) in runs.items():
        difference, error = free_energy_difference(phi, weights)
        results[name] = {"crossings": crossings(phi), "difference": difference, "error": error}
        text = "one basin only" if difference is None else f"{difference:.2f}" + (f" +- {error:.2f}" if error else "")
        print(f"{name:10}{crossings(phi):10d}   {text}")
    (folder / "results.json").write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
