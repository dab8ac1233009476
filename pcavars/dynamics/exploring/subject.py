"""What an exploration simulates, checked before anything is written."""

from typing import NamedTuple

import numpy as np

from pcavars.dynamics.running.job import require_openmm
from pcavars.dynamics.running.named import named_structure
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.io.formats.language.script import short_digest
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.support.errors import PcavarsError


class ExploredSystem(NamedTuple):
    """The molecules that an exploration simulates.

    Attributes:
        atoms: The names and the bonds of the atoms.
        structure: The one frame at which the runs begin.
        description: What will be simulated, in words.
        digest: A checksum of the positions as the file has them.
        is_in_box: Whether frames are stored as seldom as for a solvated run.
    """

    atoms: Topology
    structure: Snapshots
    description: str
    digest: str
    is_in_box: bool


def system_for_command(settings: SystemSettings) -> ExploredSystem:
    """Read the structure that the user's own engine gets, and raise for any flag that only OpenMM would heed."""
    for_openmm = {"--system": settings.system, "--cutoff": settings.cutoff, "--friction": settings.unusual_friction}
    for flag, value in for_openmm.items():
        if value is not None:
            raise PcavarsError(f"{flag} is for OpenMM, and would have no effect under --run. Set it in your command")
    atoms, structure = named_structure(settings)
    description = f"{len(atoms):,} atoms with your command"
    return ExploredSystem(atoms, structure, description, _digest(structure), is_in_box=structure.boxes is not None)


def system_for_openmm(settings: SystemSettings, is_new: bool) -> ExploredSystem:
    """Build the system in OpenMM, and return its atoms with its bonds, and its structure with whole molecules.

    Distances would not tell the bonds in a structure with clashes. The structure is checked only if the exploration
    `is_new`, since later rounds do not start from it.
    """
    require_openmm()
    from pcavars.dynamics.running.bonds import Bonds
    from pcavars.dynamics.running.dynamics import describe_simulation
    from pcavars.dynamics.running.start import starting_positions
    from pcavars.dynamics.running.system import build_system
    from pcavars.geometry.periodic import whole_along_bonds

    atoms, given = named_structure(settings)
    molecules = build_system(settings)
    bonds = Bonds(molecules, trusts_topology=settings.system is None)
    if is_new:
        starting_positions(molecules, bonds, settings)  # for its checks
    atoms.universe.add_bonds(bonds.pairs.tolist())
    whole = whole_along_bonds(given.positions[0], bonds.links(), molecules.cutting_box)
    boxes = None if molecules.box is None else molecules.box[None]
    if settings.system is None:
        # Stored explorations took the time between frames from the structure's own box.
        is_in_box = given.boxes is not None
    else:
        is_in_box = molecules.box is not None
    description = describe_simulation(molecules, settings)
    return ExploredSystem(atoms, Snapshots.of(whole[None], boxes), description, _digest(given), is_in_box)


def _digest(structure: Snapshots) -> str:
    """Return a short checksum of the positions, rounded to 0.0001 nm."""
    return short_digest(np.round(structure.positions, 4).tobytes())
