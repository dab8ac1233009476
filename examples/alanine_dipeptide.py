"""Alanine dipeptide in vacuum with OpenMM, and optionally a PLUMED input acting on it.

Run as a script, it simulates the example data: python examples/alanine_dipeptide.py OUTPUT_FOLDER
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import MDAnalysis
import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import app, unit

TEMPERATURE = 300.0  # K
TIMESTEP = 0.002  # ps
PHI, PSI = (4, 6, 8, 14), (6, 8, 14, 16)  # atom indices from 0
BASINS = {"c7eq": (-80.0, 75.0), "c7ax": (62.0, -45.0)}  # phi and psi in degrees

Array = NDArray[np.float64]


def internal_coordinates(phi: float, psi: float) -> list[tuple[str, str, int, int, int, float, float, float]]:
    """For each atom: residue, name, the three atoms that place it, and its bond (nm), angle and dihedral (degrees).

    The placing atoms -3, -2 and -1 are fixed points that start the chain.
    """
    return [
        ("ACE", "H1", -1, -2, -3, 0.109, 109.5, 180.0),
        ("ACE", "CH3", 0, -1, -2, 0.109, 109.5, 180.0),
        ("ACE", "H2", 1, 0, -1, 0.109, 109.5, 60.0),
        ("ACE", "H3", 1, 0, -1, 0.109, 109.5, -60.0),
        ("ACE", "C", 1, 0, -1, 0.152, 109.5, 180.0),
        ("ACE", "O", 4, 1, 0, 0.123, 120.5, 0.0),
        ("ALA", "N", 4, 1, 0, 0.134, 116.6, 180.0),
        ("ALA", "H", 6, 4, 1, 0.101, 119.8, 0.0),
        ("ALA", "CA", 6, 4, 1, 0.145, 121.9, 180.0),
        ("ALA", "HA", 8, 6, 4, 0.109, 109.5, phi + 120),
        ("ALA", "CB", 8, 6, 4, 0.153, 111.1, phi - 120),
        ("ALA", "HB1", 10, 8, 6, 0.109, 109.5, 60.0),
        ("ALA", "HB2", 10, 8, 6, 0.109, 109.5, 180.0),
        ("ALA", "HB3", 10, 8, 6, 0.109, 109.5, -60.0),
        ("ALA", "C", 8, 6, 4, 0.152, 111.1, phi),
        ("ALA", "O", 14, 8, 6, 0.123, 120.5, psi + 180),
        ("NME", "N", 14, 8, 6, 0.134, 116.6, psi),
        ("NME", "H", 16, 14, 8, 0.101, 119.8, 0.0),
        ("NME", "C", 16, 14, 8, 0.145, 121.9, 180.0),
        ("NME", "H1", 18, 16, 14, 0.109, 109.5, 0.0),
        ("NME", "H2", 18, 16, 14, 0.109, 109.5, 120.0),
        ("NME", "H3", 18, 16, 14, 0.109, 109.5, -120.0),
    ]


def molecule(basin: str) -> tuple[app.Topology, Array]:
    """The topology, and positions (22, 3) in nm in one of the BASINS."""
    topology = app.Topology()
    chain, residues = topology.addChain(), {}
    positions = np.vstack([np.zeros((22, 3)), [[0.1, 0.1, 0.0], [0.1, 0.0, 0.0], [0.0, 0.0, 0.0]]])
    for n, (residue, name, a, b, c, bond, angle, dihedral) in enumerate(internal_coordinates(*BASINS[basin])):
        if residue not in residues:
            residues[residue] = topology.addResidue(residue, chain)
        topology.addAtom(name, app.Element.getBySymbol(name[0]), residues[residue])
        axis = (positions[a] - positions[b]) / np.linalg.norm(positions[a] - positions[b])
        normal = np.cross(positions[b] - positions[c], axis)
        normal /= np.linalg.norm(normal)
        angle, dihedral = np.radians([angle, dihedral])
        sideways = np.cos(dihedral) * np.cross(normal, axis) + np.sin(dihedral) * normal
        positions[n] = positions[a] + bond * (np.sin(angle) * sideways - np.cos(angle) * axis)
    topology.createStandardBonds()
    return topology, positions[:22]


class PlumedBias:
    """A PLUMED input as the function of an OpenMM PythonForce. It reads and writes in the working directory."""

    def __init__(self, text: str, n_atoms: int, timestep: float) -> None:
        import plumed

        self.kernel = plumed.Plumed()
        self.kernel.cmd("setNatoms", n_atoms)
        self.kernel.cmd("setMDEngine", "OpenMM")
        self.kernel.cmd("setTimestep", timestep)
        self.kernel.cmd("setLogFile", "plumed.log")
        self.kernel.cmd("init")
        self.kernel.cmd("readInputLines", text)
        self.ones, self.no_box, self.last_step = np.ones(n_atoms), np.zeros((3, 3)), -1

    def compute(self, state: openmm.State) -> tuple[float, Array]:
        positions = np.ascontiguousarray(state.getPositions(asNumpy=True)._value)
        forces, virial, energy, step = np.zeros_like(positions), np.zeros((3, 3)), np.zeros(1), state.getStepCount()
        self.kernel.cmd("setStep", step)
        self.kernel.cmd("setPositions", positions)
        self.kernel.cmd("setMasses", self.ones)
        self.kernel.cmd("setBox", self.no_box)  # without one, PLUMED logs a warning in every step
        self.kernel.cmd("setForces", forces)
        self.kernel.cmd("setVirial", virial)
        self.kernel.cmd("prepareCalc")
        self.kernel.cmd("performCalcNoUpdate")
        self.kernel.cmd("getBias", energy)
        if step != self.last_step:  # OpenMM may ask twice in one step, and a hill must be added once
            self.kernel.cmd("update")
            self.last_step = step
        return float(energy[0]), forces


def simulate(
    basin: str | tuple[app.Topology, Array],
    frames: int,
    stride: int,
    seed: int,
    plumed_input: str = "",
    thermostat: bool = True,
    timestep: float = TIMESTEP,
) -> Iterator[openmm.State]:
    """A state with positions and energies every `stride` steps, after 20 ps of unbiased equilibration.

    basin: one of the BASINS, or another molecule and its positions in nm.
    """
    topology, positions = molecule(basin) if isinstance(basin, str) else basin
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    platform = openmm.Platform.getPlatformByName("Reference")  # the fastest for 22 atoms

    def langevin(seed: int) -> openmm.Integrator:
        integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1.0, timestep)
        integrator.setRandomNumberSeed(seed)
        return integrator

    warm = openmm.Context(system, langevin(seed), platform)
    warm.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(warm)
    warm.setVelocitiesToTemperature(TEMPERATURE, seed)
    warm.getIntegrator().step(10_000)
    start = warm.getState(positions=True, velocities=True)

    bias = PlumedBias(plumed_input, len(positions), timestep) if plumed_input else None
    if bias is not None:
        system.addForce(openmm.PythonForce(lambda state: bias.compute(state)))
    integrator = langevin(seed + 1000) if thermostat else openmm.VerletIntegrator(timestep)
    integrator.setConstraintTolerance(1e-8)
    context = openmm.Context(system, integrator, platform)
    context.setPositions(start.getPositions())
    context.setVelocities(start.getVelocities())
    try:
        for _ in range(frames):
            integrator.step(stride)
            yield context.getState(positions=True, energy=True)
    finally:
        if bias is not None:
            bias.kernel.finalize()


def write_xtc(path: Path, states: Iterable[openmm.State], first_time: int) -> None:
    """States of alanine dipeptide that lie a picosecond apart."""
    warnings.filterwarnings("ignore", module="MDAnalysis")
    universe = MDAnalysis.Universe.empty(len(molecule("c7eq")[1]), trajectory=True)
    with MDAnalysis.Writer(str(path), len(universe.atoms), format="XTC", precision=4) as writer:
        for time, state in enumerate(states, first_time):
            universe.atoms.positions = state.getPositions(asNumpy=True).value_in_unit(unit.angstrom)
            universe.trajectory.ts.time = time
            writer.write(universe.atoms)


def write_example_data(folder: Path, frames: int) -> None:
    """ala2.pdb, and for each basin a run with one frame a picosecond."""
    folder.mkdir(parents=True, exist_ok=True)
    topology, positions = molecule("c7eq")
    with (folder / "ala2.pdb").open("w") as file:
        app.PDBFile.writeModel(topology, 10 * positions, file)
        app.PDBFile.writeFooter(topology, file)
    for seed, basin in enumerate(BASINS, 1):
        write_xtc(folder / f"{basin}.xtc", simulate(basin, frames, round(1 / TIMESTEP), seed), first_time=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", type=int, default=1000, help="in each basin, one a picosecond")
    options = parser.parse_args()
    write_example_data(options.folder, options.frames)
