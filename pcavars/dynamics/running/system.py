"""From a structure and its parameters to the system that OpenMM simulates."""

from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from pcavars.dynamics.running.given_system import is_barostat, read_system, stated_box
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.structure import Structure, as_vectors, read_structure
from pcavars.dynamics.running.topologies import read_parameters
from pcavars.geometry.periodic import box_widths
from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES
from pcavars.io.formats.text import existing, format_suffix
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_USUAL_CUTOFF = 1.0  # nm
_CHARMM_CUTOFF = 1.2  # nm
_SWITCH_WIDTH = 0.2  # nm, over which CHARMM's van der Waals forces fall to zero
_SHORTEST_CUTOFF = 0.8  # nm
_ROOM = 0.47  # the share of the box's width that a cutoff may take, and still leave a barostat room


class Molecules(NamedTuple):
    """A system of N atoms that is ready to be simulated.

    Attributes:
        system: OpenMM's System.
        topology: OpenMM's topology, which names its atoms.
        structure: The positions and the box as the structure's file has them.
        box: The box (3, 3) in nm in which the system runs, or None.
        description: The system in words. Checkpoints store it, and a continued run must have the same.
    """

    system: Any
    topology: Any
    structure: Structure
    box: Floats | None
    description: str

    @property
    def cutting_box(self) -> Floats | None:
        """The box that may have cut the structure's molecules. Under --solvent it is the file's, and not the run's."""
        return self.structure.box if self.box is None else self.box

    @property
    def masses(self) -> Floats:
        """The masses (N,) in u."""
        masses = (self.system.getParticleMass(n) for n in range(self.system.getNumParticles()))
        return np.array([mass.value_in_unit(unit.dalton) for mass in masses])

    @property
    def charges(self) -> Floats | None:
        """The charges (N,) in e, or None if the system has no NonbondedForce."""
        for force in self.system.getForces():
            if isinstance(force, openmm.NonbondedForce):
                charges = (force.getParticleParameters(n)[0] for n in range(force.getNumParticles()))
                return np.array([charge.value_in_unit(unit.elementary_charge) for charge in charges])
        return None

    @property
    def virtual_sites(self) -> list[int]:
        """The indices of the particles that are virtual sites."""
        return [n for n in range(self.system.getNumParticles()) if self.system.isVirtualSite(n)]


def build_system(settings: SystemSettings, plain_cutoff: bool = False) -> Molecules:
    """Build the system with rigid bonds to hydrogen, and with PME if there is a box; or read the user's own System.

    `plain_cutoff` leaves out CHARMM's longer cutoff and its switch, for a stored run that began without them.
    """
    structure = read_structure(settings.structure)
    if settings.system is None:
        molecules = _build_from_parameters(settings, structure, plain_cutoff)
    else:
        molecules = _read_given_system(settings, structure)
    if any(isinstance(force, openmm.DrudeForce) for force in molecules.system.getForces()):
        raise PcavarsError("the system has Drude particles, which need another integrator than Langevin dynamics")
    _require_same_atom_count(molecules, settings)
    molecules.topology.setPeriodicBoxVectors(as_vectors(molecules.box))
    if molecules.box is not None:
        molecules.system.setDefaultPeriodicBoxVectors(*as_vectors(molecules.box))
    if settings.pressure is not None:
        _add_barostat(molecules, settings)
    return molecules._replace(description=f"{len(structure.positions):,} atoms with {molecules.description}")


def _require_same_atom_count(molecules: Molecules, settings: SystemSettings) -> None:
    """Raise if the System or the topology has another number of atoms than the structure."""
    expected = len(molecules.structure.positions)
    counts_by_file = [
        (settings.system or settings.topology, molecules.system.getNumParticles()),
        (settings.topology, molecules.topology.getNumAtoms()),
    ]
    for file, count in counts_by_file:
        if count != expected:
            raise PcavarsError(f"{settings.structure} has {expected} atoms, but {file} has {count}")


def _add_barostat(molecules: Molecules, settings: SystemSettings) -> None:
    """Add a Monte Carlo barostat at the settings' pressure to the system, or raise if that has no box."""
    if settings.solvent:
        raise PcavarsError("--pressure needs a box, and --solvent drops it")
    if molecules.box is None:
        raise PcavarsError(f"--pressure needs a box, and {settings.system or settings.structure} has none")
    molecules.system.addForce(openmm.MonteCarloBarostat(settings.pressure, settings.temperature))


def _build_from_parameters(settings: SystemSettings, structure: Structure, plain_cutoff: bool) -> Molecules:
    """Create the system from the force field or the topology. `plain_cutoff` treats CHARMM like any force field."""
    parameters = read_parameters(settings, structure)
    box = None
    if not settings.solvent:
        box = _choose_box(settings, structure, parameters.box)
    is_charmm = parameters.is_charmm and not plain_cutoff
    cutoff = _choose_cutoff(settings, box, is_charmm)
    options: dict[str, Any] = {"constraints": app.HBonds}
    if cutoff is not None:
        options["nonbondedMethod"] = app.CutoffNonPeriodic if box is None else app.PME
        options["nonbondedCutoff"] = cutoff * unit.nanometer
        if is_charmm:
            options["switchDistance"] = (cutoff - _SWITCH_WIDTH) * unit.nanometer
    system = parameters.create_system(box, settings.solvent, options)
    if is_charmm and settings.topology is not None:
        _drop_dispersion_correction(system)
    description = f"{parameters.title}, {_surroundings_in_words(system, box, cutoff, settings)}"
    return Molecules(system, parameters.topology, structure, box, description)


def _surroundings_in_words(system: Any, box: Floats | None, cutoff: float | None, settings: SystemSettings) -> str:
    """Say whether a System is in a box, in implicit solvent or in vacuum, and with which `cutoff` in nm."""
    if box is not None:
        return f"in a box with PME and a cutoff of {cutoff:g} nm, at {_ensemble_in_words(settings)}"
    if not any(isinstance(force, openmm.GBSAOBCForce | openmm.CustomGBForce) for force in system.getForces()):
        return "in vacuum"
    if cutoff is None:
        return "in implicit solvent"
    return f"in implicit solvent with a cutoff of {cutoff:g} nm"


def _drop_dispersion_correction(system: Any) -> None:
    """Switch off the long-range dispersion correction of a System's nonbonded forces.

    CHARMM was fitted without one. OpenMM leaves it out for CHARMM's own files, but not for converted ones.
    """
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseDispersionCorrection(False)
        elif isinstance(force, openmm.CustomNonbondedForce):
            force.setUseLongRangeCorrection(False)


def _read_given_system(settings: SystemSettings, structure: Structure) -> Molecules:
    """Read the user's serialised System as it is, and find its box. A topology beside it only names the atoms."""
    assert settings.system is not None
    path = existing(settings.system)
    system = read_system(path, settings)
    topology = structure.topology
    if settings.topology is not None and format_suffix(settings.topology) in (*PDB_SUFFIXES, *CIF_SUFFIXES, ".gro"):
        topology = read_structure(settings.topology).topology
    elif settings.topology is not None:
        topology = read_parameters(settings, structure).topology
    if topology is None:
        raise PcavarsError(f"{settings.structure} names no atoms. Give its --topology too, or a PDB file")
    if not system.usesPeriodicBoundaryConditions():
        if settings.box is not None:
            raise PcavarsError(f"no force of {path} is periodic, so --box would have no effect. Leave it out")
        return Molecules(system, topology, structure, None, f"{path.name}, without a box")

    box = _choose_box(settings, structure, stated_box(system))
    if box is None:
        raise PcavarsError(f"{path} is periodic, but neither it nor {settings.structure} states the box. Pass --box")
    barostats = [type(force).__name__ for force in system.getForces() if is_barostat(force)]
    if barostats:
        ensemble = f"with its {barostats[0]}"
    else:
        ensemble = f"at {_ensemble_in_words(settings)}"
    return Molecules(system, topology, structure, box, f"{path.name}, in a box, {ensemble}")


def _choose_box(settings: SystemSettings, structure: Structure, fallback: Floats | None) -> Floats | None:
    """Return the box (3, 3) in nm that was asked for, or else the structure's, or else the `fallback`."""
    if settings.box is not None:
        return np.diag(np.array(settings.box, float))
    if structure.box is not None:
        return structure.box
    return fallback


def _choose_cutoff(settings: SystemSettings, box: Floats | None, is_charmm: bool) -> float | None:
    """Return the cutoff in nm that was asked for, or else the usual one as far as the box allows; without a box, None.

    Raise if the cutoff does not fit the box, or is asked for in vacuum.
    """
    if box is None:
        if settings.cutoff is not None and settings.solvent in (None, "vacuum"):
            raise PcavarsError("--cutoff needs a box or an implicit --solvent. In vacuum all atoms interact")
        return settings.cutoff
    width = float(box_widths(box))
    if settings.cutoff is not None:
        if settings.cutoff > width / 2:
            raise PcavarsError(
                f"expected a --cutoff in nm of at most half the box's width, {width / 2:.3g}; found {settings.cutoff:g}"
            )
        return settings.cutoff
    usual = _CHARMM_CUTOFF if is_charmm else _USUAL_CUTOFF
    cutoff = min(usual, round(_ROOM * width, 2))
    if cutoff < _SHORTEST_CUTOFF:
        raise PcavarsError(
            f"the box of {settings.structure} is {width:.2f} nm wide, and PME needs {_SHORTEST_CUTOFF / _ROOM:.1f} nm. "
            "Use a larger box; or, for a molecule on its own, pass --solvent vacuum or --solvent gbn2"
        )
    return cutoff


def _ensemble_in_words(settings: SystemSettings) -> str:
    """Return "constant volume", or the pressure, as in "1 bar"."""
    if settings.pressure is None:
        return "constant volume"
    return f"{settings.pressure:g} bar"
