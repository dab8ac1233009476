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

_FEW_ATOMS = 64  # up to here the Reference platform is the fastest, since it starts no threads or kernels
_FASTEST_ATOM = 200.0  # nm/ps, 70 times a hydrogen atom's usual speed
_MINIMISER_TOLERANCE = 10.0  # kJ/mol/nm
_MINIMISER_ITERATIONS = 2000  # at most


class Dynamics:
    """Langevin dynamics in an OpenMM context, with the forces that the system has when this is made."""

    def __init__(self, molecules: Molecules, settings: SystemSettings, seed: int, threads: int | None) -> None:
        """Make the context. `threads` limits the CPU platform, unless it is None."""
        self.is_periodic = molecules.box is not None
        self.temperature = settings.temperature
        self.seed = seed
        self.integrator = openmm.LangevinMiddleIntegrator(settings.temperature, settings.friction, settings.dt)
        self.integrator.setRandomNumberSeed(seed)
        self._barostats = [force for force in molecules.system.getForces() if is_barostat(force)]
        self._trial_interval = 0  # steps; zero unless `time_barostat` has taken over the timing
        self._bias_stride = 0
        for force in molecules.system.getForces():
            if hasattr(force, "setRandomNumberSeed"):
                force.setRandomNumberSeed(seed)
        platform, properties = choose_platform(molecules, settings, threads)
        with third_party(f"OpenMM cannot run this system on {platform.getName()}; --platform chooses another"):
            self.context = openmm.Context(molecules.system, self.integrator, platform, properties)

    def place(self, atoms: Atoms, step: int, dt: float) -> None:
        """Set the box, the positions and the velocities, and set the clock to this `step` of `dt` ps."""
        self.context.setPeriodicBoxVectors(*atoms.box)
        self.context.setPositions(atoms.positions)
        self.context.setVelocities(atoms.velocities)
        self.context.setStepCount(step)
        self.context.setTime(step * dt)

    def minimised(self, positions: Floats) -> Floats:
        """Return the positions (N, 3) in nm of the minimum of the energy that is nearest to these positions."""
        self.context.setPositions(positions)
        self.context.computeVirtualSites()
        openmm.LocalEnergyMinimizer.minimize(self.context, _MINIMISER_TOLERANCE, _MINIMISER_ITERATIONS)
        return self.atoms().positions

    def start_from(self, positions: Floats) -> None:
        """Take these positions (N, 3) in nm, apply the constraints, and draw velocities for the temperature."""
        self.context.setPositions(positions)
        self.context.applyConstraints(self.integrator.getConstraintTolerance())
        self.context.computeVirtualSites()
        self.context.setVelocitiesToTemperature(self.temperature, self.seed)

    def time_barostat(self, bias_stride: int, least_interval: int) -> None:
        """Let any barostat try its moves only in steps in which all biases act, which come every `bias_stride` steps.

        The moves are at least `least_interval` steps apart.
        """
        usual_interval = max((barostat.getFrequency() for barostat in self._barostats), default=0)
        if usual_interval:
            self._trial_interval = bias_stride * math.ceil(max(usual_interval, least_interval) / bias_stride)
            self._bias_stride = bias_stride

    def advance(self, steps: int) -> None:
        """Integrate so many steps, with the barostat's trial moves where `time_barostat` has put them."""
        if not self._trial_interval:
            self.integrator.step(steps)
            return
        while steps:
            # A trial comes just before a round number of steps, at which rows and frames must show the same box.
            until_trial = -(self.context.getStepCount() + self._bias_stride) % self._trial_interval
            is_trial = until_trial == 0
            for barostat in self._barostats:
                barostat.setFrequency(int(is_trial))  # 1 is every step, and 0 is never
            count = 1 if is_trial else min(until_trial, steps)
            self.integrator.step(count)
            steps -= count

    def atoms(self, wrapped: bool = False) -> Atoms:
        """Return the present positions, velocities and box, or raise an ArithmeticError if the dynamics have blown up.

        `wrapped` moves each molecule, whole, into the box.
        """
        state = self.context.getState(positions=True, velocities=True, enforcePeriodicBox=wrapped and self.is_periodic)
        positions = state.getPositions(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        velocities = state.getVelocities(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        box = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        # Adding zero times the positions gives NaN, and so an infinite speed, to an atom whose position is not finite.
        speeds = np.nan_to_num(np.abs(velocities + 0 * positions).max(axis=1), nan=np.inf)
        if speeds.max() > _FASTEST_ATOM:
            raise ArithmeticError(f"atom {speeds.argmax() + 1} flew off")
        return Atoms(positions, velocities, box)


def describe_simulation(molecules: Molecules, settings: SystemSettings) -> str:
    """Say in words what is simulated, at which temperature, and on which of OpenMM's platforms."""
    platform, _ = choose_platform(molecules, settings, None)
    return f"{molecules.description}, at {settings.temperature:g} K, on {platform.getName()}"


def choose_platform(molecules: Molecules, settings: SystemSettings, threads: int | None) -> tuple[Any, dict[str, str]]:
    """Return OpenMM's platform that was asked for, or else the fastest for this system, and its properties.

    `threads` limits the CPU platform, unless it is None.
    """
    platforms = [openmm.Platform.getPlatform(number) for number in range(openmm.Platform.getNumPlatforms())]
    by_name = {platform.getName().lower(): platform for platform in platforms}
    if settings.platform:
        name = settings.platform
    elif _is_fastest_on_reference(molecules):
        name = "Reference"
    else:
        name = max(filter(_has_a_device, platforms), key=lambda platform: platform.getSpeed()).getName()
    if name.lower() not in by_name:
        known = listing(platform.getName() for platform in platforms)
        raise PcavarsError(f"expected a platform that this OpenMM has: {known}; found {name!r}")
    properties = {}
    if threads and name.lower() == "cpu":
        properties["Threads"] = str(threads)
    return by_name[name.lower()], properties


def _is_fastest_on_reference(molecules: Molecules) -> bool:
    """Return whether a system is so small and simple that OpenMM's Reference platform runs it fastest."""
    # That platform interprets the formulas of most models of implicit solvent, which is very slow.
    has_formulas = any(isinstance(force, openmm.CustomGBForce) for force in molecules.system.getForces())
    return molecules.system.getNumParticles() <= _FEW_ATOMS and molecules.box is None and not has_formulas


def _has_a_device(platform: Any) -> bool:
    """Return False for an OpenCL platform whose only driver is pocl, and True for any other of OpenMM's platforms.

    pocl only emulates a GPU, but OpenMM ranks OpenCL above the CPU platform all the same.
    """
    if platform.getName() != "OpenCL":
        return True
    return any(device["OpenCLPlatformName"] != "Portable Computing Language" for device in platform.getDevices())
