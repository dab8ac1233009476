"""Langevin dynamics of one system in OpenMM."""

import math
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.dynamics.running.checkpoint import Atoms
from pcavars.dynamics.running.given_system import is_barostat
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import Molecules
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, third_party

_SMALL = 64  # atoms: up to here the Reference platform is the fastest, since it starts no threads or kernels
_FASTEST_ATOM = 200.0  # nm/ps, 70 times a hydrogen atom's usual speed


class Dynamics:
    """A context for the system with the forces that it has now. `threads` limits the CPU platform."""

    def __init__(self, molecules: Molecules, settings: SystemSettings, seed: int, threads: int | None) -> None:
        self.is_periodic, self.temperature, self.seed = molecules.box is not None, settings.temperature, seed
        self.integrator = openmm.LangevinMiddleIntegrator(settings.temperature, settings.friction, settings.dt)
        self.integrator.setRandomNumberSeed(seed)
        self._barostats = [force for force in molecules.system.getForces() if is_barostat(force)]
        self._trial_interval = self._bias_stride = 0
        for force in molecules.system.getForces():
            if hasattr(force, "setRandomNumberSeed"):
                force.setRandomNumberSeed(seed)
        platform, properties = choose_platform(molecules, settings, threads)
        with third_party(f"OpenMM cannot run this system on {platform.getName()}; --platform chooses another"):
            self.context = openmm.Context(molecules.system, self.integrator, platform, properties)

    def place(self, atoms: Atoms, step: int, dt: float) -> None:
        self.context.setPeriodicBoxVectors(*atoms.box)
        self.context.setPositions(atoms.positions)
        self.context.setVelocities(atoms.velocities)
        self.context.setStepCount(step)
        self.context.setTime(step * dt)

    def minimised(self, positions: Floats) -> Floats:
        """Find the minimum of the energy that is nearest to positions (N, 3) in nm."""
        self.context.setPositions(positions)
        self.context.computeVirtualSites()
        openmm.LocalEnergyMinimizer.minimize(self.context, 10.0, 2000)
        return self.atoms().positions

    def start_from(self, positions: Floats) -> None:
        """Take these positions (N, 3) in nm, and draw velocities."""
        self.context.setPositions(positions)
        self.context.applyConstraints(self.integrator.getConstraintTolerance())
        self.context.computeVirtualSites()
        self.context.setVelocitiesToTemperature(self.temperature, self.seed)

    def time_barostat(self, bias_stride: int, least_interval: int) -> None:
        """Let the barostat try its moves only in steps in which all biases act, and at least so many steps apart."""
        if usual := max((barostat.getFrequency() for barostat in self._barostats), default=0):
            self._trial_interval = bias_stride * math.ceil(max(usual, least_interval) / bias_stride)
            self._bias_stride = bias_stride

    def advance(self, steps: int) -> None:
        if not self._trial_interval:
            return self.integrator.step(steps)
        while steps:
            # A trial comes just before a round number of steps, at which rows and frames must show the same box.
            until_trial = -(self.context.getStepCount() + self._bias_stride) % self._trial_interval
            for barostat in self._barostats:
                barostat.setFrequency(0 if until_trial else 1)
            self.integrator.step(count := min(until_trial or 1, steps))
            steps -= count

    def atoms(self, wrapped: bool = False) -> Atoms:
        """Raises an ArithmeticError if the dynamics have blown up. `wrapped` puts whole molecules into the box."""
        state = self.context.getState(positions=True, velocities=True, enforcePeriodicBox=wrapped and self.is_periodic)
        arrays = (state.getPositions, state.getVelocities, state.getPeriodicBoxVectors)
        atoms = Atoms(*(get(asNumpy=True).value_in_unit_system(unit.md_unit_system) for get in arrays))
        speeds = np.nan_to_num(np.abs(atoms.velocities + 0 * atoms.positions).max(axis=1), nan=np.inf)
        if speeds.max() > _FASTEST_ATOM:
            raise ArithmeticError(f"atom {speeds.argmax() + 1} flew off")
        return atoms


def described(molecules: Molecules, settings: SystemSettings) -> str:
    """Say what is simulated, and on which platform."""
    platform = choose_platform(molecules, settings, None)[0]
    return f"{molecules.description}, at {settings.temperature:g} K, on {platform.getName()}"


def choose_platform(molecules: Molecules, settings: SystemSettings, threads: int | None) -> tuple[Any, dict[str, str]]:
    """Give the platform that was asked for, or else the fastest, with its properties."""
    platforms = [openmm.Platform.getPlatform(n) for n in range(openmm.Platform.getNumPlatforms())]
    by_name = {platform.getName().lower(): platform for platform in platforms}
    # The Reference platform interprets the formulas of most models of implicit solvent, which is very slow.
    has_formulas = any(isinstance(force, openmm.CustomGBForce) for force in molecules.system.getForces())
    if settings.platform:
        name = settings.platform
    elif molecules.system.getNumParticles() <= _SMALL and molecules.box is None and not has_formulas:
        name = "Reference"
    else:
        name = max(filter(_has_a_device, platforms), key=lambda platform: platform.getSpeed()).getName()
    if name.lower() not in by_name:
        known = listing(platform.getName() for platform in platforms)
        raise PcavarsError(f"expected a platform that this OpenMM has: {known}; found {name!r}")
    return by_name[name.lower()], {"Threads": str(threads)} if threads and name.lower() == "cpu" else {}


def _has_a_device(platform: Any) -> bool:
    """OpenMM ranks OpenCL above the CPU platform, even where its only driver is pocl, which emulates a GPU."""
    if platform.getName() != "OpenCL":
        return True
    return any(device["OpenCLPlatformName"] != "Portable Computing Language" for device in platform.getDevices())
