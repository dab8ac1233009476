"""What an exploration simulates, checked before anything is written."""

from typing import NamedTuple

import numpy as np

from pcavars.dynamics.running.job import require_openmm
from pcavars.dynamics.running.named import named_structure
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings
from pcavars.io.formats.language.script import short_digest
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.support.errors import PcavarsError


class Subject(NamedTuple):
    """The `atoms` and their `structure`, with a `description` of what will be simulated.

    digest: of the positions as the file has them. is_in_box: whether frames are stored as seldom as for a solvated run.
    """

    atoms: Topology
    structure: Snapshots
    description: str
    digest: str
    is_in_box: bool


def subject_of_command(settings: SystemSettings) -> Subject:
    """Read the structure that the user's own engine gets."""
    friction = None if settings.friction == USUAL_FRICTION else settings.friction
    for flag, value in {"--system": settings.system, "--cutoff": settings.cutoff, "--friction": friction}.items():
        if value is not None:
            raise PcavarsError(f"{flag} is for OpenMM, and would have no effect under --run. Set it in your command")
    atoms, structure = named_structure(settings)
    description = f"{len(atoms):,} atoms with your command"
    return Subject(atoms, structure, description, _digest(structure), structure.boxes is not None)


def subject_in_openmm(settings: SystemSettings, is_new: bool) -> Subject:
    """Build the system, and give the atoms its bonds, which distances would not tell in a structure with clashes.

    The structure is checked only if the exploration `is_new`, since later rounds do not start from it.
    """
    require_openmm()
    from pcavars.dynamics.running.bonds import Bonds
    from pcavars.dynamics.running.dynamics import described
    from pcavars.dynamics.running.start import starting_positions
    from pcavars.dynamics.running.system import build_system
    from pcavars.geometry.periodic import whole_along_bonds

    atoms, given = named_structure(settings)
    molecules = build_system(settings)
    bonds = Bonds(molecules, trusts_topology=settings.system is None)
    if is_new:
        starting_positions(molecules, bonds, settings)
    atoms.universe.add_bonds(bonds.pairs.tolist())
    whole = whole_along_bonds(given.positions[0], bonds.links(), molecules.cutting_box)
    structure = Snapshots.of(whole[None], None if molecules.box is None else molecules.box[None])
    # Stored explorations took the time between frames from the structure's own box.
    is_in_box = given.boxes is not None if settings.system is None else molecules.box is not None
    return Subject(atoms, structure, described(molecules, settings), _digest(given), is_in_box)


def _digest(structure: Snapshots) -> str:
    return short_digest(np.round(structure.positions, 4).tobytes())
