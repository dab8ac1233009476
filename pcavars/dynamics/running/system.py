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
from pcavars.io.formats.text import existing
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_CUTOFF, _CHARMM_CUTOFF, _SWITCH_WIDTH = 1.0, 1.2, 0.2  # nm
_SHORTEST_CUTOFF = 0.8  # nm
_ROOM = 0.47  # the share of the box's width that a cutoff may take, and still leave a barostat room


class Molecules(NamedTuple):
    """A `system` and its `topology`, in a `box` (3, 3) in nm or in none, and the `structure` as its file has it."""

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
        """(N,) in u."""
        masses = (self.system.getParticleMass(n) for n in range(self.system.getNumParticles()))
        return np.array([mass.value_in_unit(unit.dalton) for mass in masses])

    @property
    def charges(self) -> Floats | None:
        """(N,) in e."""
        for force in self.system.getForces():
            if isinstance(force, openmm.NonbondedForce):
                charges = (force.getParticleParameters(n)[0] for n in range(force.getNumParticles()))
                return np.array([charge.value_in_unit(unit.elementary_charge) for charge in charges])
        return None

    @property
    def virtual_sites(self) -> list[int]:
        return [n for n in range(self.system.getNumParticles()) if self.system.isVirtualSite(n)]


def build_system(settings: SystemSettings, plain_cutoff: bool = False) -> Molecules:
    """Build the system with rigid bonds to hydrogen, and with PME if there is a box; or read the user's own.

    plain_cutoff: leave out CHARMM's longer cutoff and its switch, for a stored run that began without them.
    """
    structure = read_structure(settings.structure)
    if settings.system is None:
        molecules = _built(settings, structure, plain_cutoff)
    else:
        molecules = _given(settings, structure)
    if any(isinstance(force, openmm.DrudeForce) for force in molecules.system.getForces()):
        raise PcavarsError("the system has Drude particles, which need another integrator than Langevin dynamics")
    count = len(structure.positions)
    for source, other in (
        (settings.system or settings.topology, molecules.system.getNumParticles()),
        (settings.topology, molecules.topology.getNumAtoms()),
    ):
        if other != count:
            raise PcavarsError(f"{settings.structure} has {count} atoms, but {source} has {other}")
    molecules.topology.setPeriodicBoxVectors(as_vectors(molecules.box))
    if molecules.box is not None:
        molecules.system.setDefaultPeriodicBoxVectors(*as_vectors(molecules.box))
    if settings.pressure is not None:
        if molecules.box is None:
            reason = "--solvent drops it" if settings.solvent else f"{settings.system or settings.structure} has none"
            raise PcavarsError(f"--pressure needs a box, and {reason}")
        molecules.system.addForce(openmm.MonteCarloBarostat(settings.pressure, settings.temperature))
    return molecules._replace(description=f"{count:,} atoms with {molecules.description}")


def _built(settings: SystemSettings, structure: Structure, plain_cutoff: bool) -> Molecules:
    parameters = read_parameters(settings, structure)
    box = None if settings.solvent else _chosen_box(settings, structure, parameters.box)
    is_charmm = parameters.is_charmm and not plain_cutoff
    cutoff = _cutoff(settings, box, is_charmm)
    options: dict[str, Any] = {"constraints": app.HBonds}
    if cutoff is not None:
        options["nonbondedMethod"] = app.CutoffNonPeriodic if box is None else app.PME
        options["nonbondedCutoff"] = cutoff * unit.nanometer
        if is_charmm:
            options["switchDistance"] = (cutoff - _SWITCH_WIDTH) * unit.nanometer
    system = parameters.create_system(box, settings.solvent, options)
    if is_charmm and settings.topology is not None:
        _drop_dispersion_correction(system)

    if box is not None:
        surroundings = f"in a box with PME and a cutoff of {cutoff:g} nm, at {_ensemble(settings)}"
    elif any(isinstance(force, openmm.GBSAOBCForce | openmm.CustomGBForce) for force in system.getForces()):
        surroundings = (
            "in implicit solvent" if cutoff is None else f"in implicit solvent with a cutoff of {cutoff:g} nm"
        )
    else:
        surroundings = "in vacuum"
    return Molecules(system, parameters.topology, structure, box, f"{parameters.title}, {surroundings}")


def _drop_dispersion_correction(system: Any) -> None:
    """CHARMM was fitted without one. OpenMM leaves it out for CHARMM's own files, but not for converted ones."""
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseDispersionCorrection(False)
        elif isinstance(force, openmm.CustomNonbondedForce):
            force.setUseLongRangeCorrection(False)


def _given(settings: SystemSettings, structure: Structure) -> Molecules:
    """Take the System as it is. A topology beside it only names the atoms."""
    assert settings.system is not None
    path = existing(settings.system)
    system = read_system(path, settings)
    topology = structure.topology if settings.topology is None else read_parameters(settings, structure).topology
    if topology is None:
        raise PcavarsError(f"{settings.structure} names no atoms. Give its --topology too, or a PDB file")
    if not system.usesPeriodicBoundaryConditions():
        if settings.box is not None:
            raise PcavarsError(f"no force of {path} is periodic, so --box would have no effect. Leave it out")
        return Molecules(system, topology, structure, None, f"{path.name}, without a box")

    box = _chosen_box(settings, structure, stated_box(system))
    if box is None:
        raise PcavarsError(f"{path} is periodic, but neither it nor {settings.structure} states the box. Pass --box")
    barostats = [type(force).__name__ for force in system.getForces() if is_barostat(force)]
    ensemble = f"with its {barostats[0]}" if barostats else f"at {_ensemble(settings)}"
    return Molecules(system, topology, structure, box, f"{path.name}, in a box, {ensemble}")


def _chosen_box(settings: SystemSettings, structure: Structure, of_parameters: Floats | None) -> Floats | None:
    if settings.box is not None:
        return np.diag(np.array(settings.box, float))
    return of_parameters if structure.box is None else structure.box


def _cutoff(settings: SystemSettings, box: Floats | None, is_charmm: bool) -> float | None:
    """Choose the cutoff in nm: the one that was asked for, or else the usual one as far as the box allows."""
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
    cutoff = min(_CHARMM_CUTOFF if is_charmm else _CUTOFF, round(_ROOM * width, 2))
    if cutoff < _SHORTEST_CUTOFF:
        raise PcavarsError(
            f"the box of {settings.structure} is {width:.2f} nm wide, and PME needs {_SHORTEST_CUTOFF / _ROOM:.1f} nm. "
            "Use a larger box; or, for a molecule on its own, pass --solvent vacuum or --solvent gbn2"
        )
    return cutoff


def _ensemble(settings: SystemSettings) -> str:
    return "constant volume" if settings.pressure is None else f"{settings.pressure:g} bar"
