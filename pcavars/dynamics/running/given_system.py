"""A System that the user has serialised with OpenMM's XmlSerializer. It is checked, and never changed."""

from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.structure import as_box
from pcavars.io.formats.text import read_text
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, third_party, warn

_UNSET_BOX = 2.0 * np.eye(3)  # nm: that of a new System
_FEWEST_STEPS_A_PERIOD = 6  # of a bond's vibration


def read_system(path: Path, settings: SystemSettings) -> Any:
    """Read it, and refuse one that does not fit the thermostat or the barostat that were asked for."""
    text = "\n".join(read_text(path).lines).lstrip()
    if "<ForceField" in text[:2000]:
        raise PcavarsError(f"{path} is a force field, and no System. Give it as --forcefield")
    with third_party(f"cannot read {path} as a System of OpenMM's XmlSerializer"):
        system = openmm.XmlSerializer.deserialize(text)
    if not isinstance(system, openmm.System):
        raise PcavarsError(f"{path}: expected a serialised System, found a {type(system).__name__}")
    for force in system.getForces():
        kind = type(force).__name__
        if is_barostat(force) and settings.pressure is not None:
            raise PcavarsError(f"{path} has a {kind} already. Leave --pressure out")
        if hasattr(force, "getDefaultTemperature"):
            stated = force.getDefaultTemperature().value_in_unit(unit.kelvin)
            if abs(stated - settings.temperature) > 1e-3 * stated:
                raise PcavarsError(
                    f"the {kind} of {path} is at {stated:g} K, and the thermostat at {settings.temperature:g} K. Pass "
                    f"--temperature {stated:g}, or write the System again"
                )
    _warn_of_fast_bonds(system, path, settings.dt)
    return system


def is_barostat(force: Any) -> bool:
    return type(force).__name__.endswith("Barostat")


def stated_box(system: Any) -> Floats | None:
    """Give the box (3, 3) in nm that was set for a System, if any."""
    box = as_box(system.getDefaultPeriodicBoxVectors())
    return None if box is None or np.array_equal(box, _UNSET_BOX) else box


def _warn_of_fast_bonds(system: Any, path: Path, dt: float) -> None:
    """Other systems get rigid bonds to hydrogen, on which the default time step rests."""
    rigid = {frozenset(system.getConstraintParameters(n)[:2]) for n in range(system.getNumConstraints())}
    fastest = 0.0  # the square of an angular frequency, in 1/ps^2
    for force in system.getForces():
        if not isinstance(force, openmm.HarmonicBondForce):
            continue
        for bond in range(force.getNumBonds()):
            *atoms, _, stiffness = force.getBondParameters(bond)
            masses = [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in atoms]
            if frozenset(atoms) not in rigid:
                mobility = sum(1 / mass for mass in masses if mass > 0)
                fastest = max(fastest, stiffness.value_in_unit_system(unit.md_unit_system) * mobility)
    if fastest and (period := 2 * np.pi / np.sqrt(fastest)) < _FEWEST_STEPS_A_PERIOD * dt:
        warn(
            f"{path} has bonds that vibrate in {1000 * period:.0f} fs, which is too fast for steps of {1000 * dt:g} "
            "fs. Create the System with constraints=HBonds, or pass --dt 0.001"
        )
