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
    """Read a serialised OpenMM System, and raise if it does not fit the temperature or pressure of the settings."""
    text = "\n".join(read_text(path).lines).lstrip()
    if "<ForceField" in text[:2000]:
        raise PcavarsError(f"{path} is a force field, and no System. Give it as --forcefield")
    with third_party(f"cannot read {path} as a System of OpenMM's XmlSerializer"):
        system = openmm.XmlSerializer.deserialize(text)
    if not isinstance(system, openmm.System):
        raise PcavarsError(f"{path}: expected a serialised System, found a {type(system).__name__}")
    for force in system.getForces():
        _require_fit_to_ensemble(force, path, settings)
    _warn_of_fast_bonds(system, path, settings.dt)
    return system


def _require_fit_to_ensemble(force: Any, path: Path, settings: SystemSettings) -> None:
    """Raise if a force of the System at `path` is a second barostat, or has another temperature than the thermostat."""
    kind = type(force).__name__
    if is_barostat(force) and settings.pressure is not None:
        raise PcavarsError(f"{path} has a {kind} already. Leave --pressure out")
    if not hasattr(force, "getDefaultTemperature"):
        return
    stated = force.getDefaultTemperature().value_in_unit(unit.kelvin)
    if abs(stated - settings.temperature) > 1e-3 * stated:
        raise PcavarsError(
            f"the {kind} of {path} is at {stated:g} K, and the thermostat at {settings.temperature:g} K. Pass "
            f"--temperature {stated:g}, or write the System again"
        )


def is_barostat(force: Any) -> bool:
    """Return whether a force of OpenMM's is one of its barostats."""
    return type(force).__name__.endswith("Barostat")


def stated_box(system: Any) -> Floats | None:
    """Return the box (3, 3) in nm that was set for an OpenMM System, or None if it has only the default one."""
    box = as_box(system.getDefaultPeriodicBoxVectors())
    if box is None or np.array_equal(box, _UNSET_BOX):
        return None
    return box


def _warn_of_fast_bonds(system: Any, path: Path, dt: float) -> None:
    """Warn if a bond of the System at `path` vibrates too fast for a time step of `dt` ps.

    The systems that are built here get rigid bonds to hydrogen, on which the default time step rests.
    """
    period = _shortest_bond_period(system)
    if period < _FEWEST_STEPS_A_PERIOD * dt:
        warn(
            f"{path} has bonds that vibrate in {1000 * period:.0f} fs, which is too fast for steps of {1000 * dt:g} "
            "fs. Create the System with constraints=HBonds, or pass --dt 0.001"
        )


def _shortest_bond_period(system: Any) -> float:
    """Return the period in ps of the fastest harmonic bond of a System that is not rigid; infinite if it has none."""
    rigid = {frozenset(system.getConstraintParameters(number)[:2]) for number in range(system.getNumConstraints())}
    fastest = 0.0  # the square of an angular frequency, in 1/ps^2
    for force in system.getForces():
        if not isinstance(force, openmm.HarmonicBondForce):
            continue
        for bond in range(force.getNumBonds()):
            *atoms, _, stiffness = force.getBondParameters(bond)
            if frozenset(atoms) in rigid:
                continue
            masses = [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in atoms]
            inverse_reduced_mass = sum(1 / mass for mass in masses if mass > 0)
            fastest = max(fastest, stiffness.value_in_unit_system(unit.md_unit_system) * inverse_reduced_mass)
    if not fastest:
        return np.inf
    return 2 * np.pi / np.sqrt(fastest)
